"""Seeded games with integer decisions, each with the players' gains by enumeration."""

import itertools

import numpy as np

from equiplay.sim import Market


class Lattice:
    """Two players with two integers each, indefinite quadratic payoffs and a knapsack constraint."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.scales = 10.0 ** random.choice([-6, -3, 0, 4, 9], 2)
        self.terms, self.weights = random.integers(-6, 7, (2, 3, 2, 2)), random.integers(1, 4, (2, 2))
        self.shift = int(random.choice([0, 0, -2, 1000]))
        grid = [np.array(each) for each in itertools.product(range(7), repeat=2)]
        self.actions = [[each for each in grid if weights @ each <= 9] for weights in self.weights]
        market = Market()
        players = [market.player(name) for name in "ab"]
        box = {"lower": self.shift, "upper": self.shift + 6}
        x = [each.variable("x", size=2, integer=True, **box) - self.shift for each in players]
        for own, player in enumerate(players):
            player.maximize(self.payoff(own, x[own], x[1 - own]))
            player.subject_to((self.weights[own] * x[own]).sum() * 0.1 <= 0.9)
        self.game = market.build()

    def payoff(self, player, own, other):
        square, cross, linear = self.terms[player]
        return self.scales[player] * (own * (square @ own + 2 * (cross @ other) + 3 * linear[0])).sum()

    def gains(self, profile):
        x = [np.array(profile[name]["x"]) - self.shift for name in "ab"]
        best = [max(self.payoff(own, each, x[1 - own]) for each in self.actions[own]) for own in (0, 1)]
        return np.array([best[own] - self.payoff(own, x[own], x[1 - own]) for own in (0, 1)])

    def profiles(self):
        for pair in itertools.product(*self.actions):
            yield {name: {"x": (each + self.shift).tolist()} for name, each in zip("ab", pair, strict=True)}


class Entry:
    """Two firms may each enter all but one of several Cournot markets, whose sizes differ by far."""

    def __init__(self, seed, markets=3):
        random = np.random.default_rng(seed)
        self.size = 10.0 ** (random.choice([-3, 0, 5]) + random.choice([0, 0, 1, 4], markets))
        self.margin = random.uniform(40, 90, (2, markets)) * 10.0 ** random.choice([-3, 0, 3])
        self.slope = self.margin.mean() / self.size
        self.fixed = random.uniform(0.02, 0.3, (2, markets)) * self.margin**2 / self.slope
        self.least = self.size * random.choice([0, 0.1, 0.4], (2, markets))
        self.most = self.size * random.choice([0.45, 2, 1e3, 1e6, 1e9], (2, markets))
        self.assignments = [np.array(each) for each in itertools.product((0, 1), repeat=markets)][:-1]
        market = Market()
        players = [market.player(name) for name in "ab"]
        on = [each.variable("on", size=markets, lower=0, upper=1, integer=True) for each in players]
        q = [each.variable("q", size=markets, lower=0) for each in players]
        for own, player in enumerate(players):
            player.maximize(self.payoff(own, on[own], q[own], q[1 - own]))
            player.subject_to(q[own] <= self.most[own] * on[own])
            player.subject_to(q[own] >= self.least[own] * on[own])
            player.subject_to(on[own].sum() <= markets - 1)
        self.game = market.build()

    def payoff(self, player, on, q, other):
        return ((self.margin[player] - self.slope * (q + other)) * q - self.fixed[player] * on).sum()

    def response(self, player, on, other):
        free = (self.margin[player] / self.slope - other) / 2
        return on * np.clip(free, self.least[player], self.most[player])

    def gains(self, profile):
        on, q = ([np.array(profile[name][key]) for name in "ab"] for key in ("on", "q"))
        gains = []
        for own in (0, 1):
            other = q[1 - own]
            best = max(
                self.payoff(own, each, self.response(own, each, other), other) for each in self.assignments
            )
            gains.append(best - self.payoff(own, on[own], q[own], other))
        return np.array(gains)

    def profiles(self):
        """For each pair of assignments, the Cournot equilibrium among those who have entered."""
        for on in itertools.product(self.assignments, repeat=2):
            q = [0 * self.size, 0 * self.size]
            for own in (0, 1) * 40:
                q[own] = self.response(own, on[own], q[1 - own])
            yield {name: {"on": on[own].tolist(), "q": q[own].tolist()} for own, name in enumerate("ab")}
