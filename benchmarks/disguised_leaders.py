"""Leader-follower games with known answers, in disguises that change no answer."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from disguise import Outcome

from equiplay.coordinators import certify
from equiplay.sim import Market

PLAINLY = 0.02
"""A wrong profile leaves a gain of this share of the payoff, or of 1 if that is more."""


@dataclass(frozen=True)
class Known:
    """Each leader has one decision, in x, and one follower chooses y >= 0. Everyone minimizes.

    The functions take lists of formulas or of numbers. A row is a constraint that is at most zero.
    """

    name: str
    box: tuple[float, float]
    leader_costs: Callable[[Any, Any], list[Any]]
    follower_cost: Callable[[Any, Any], Any]
    follower_rows: Callable[[Any, Any], list[Any]]
    response: Callable[[Any], list[float]]
    right: list[float]
    wrong: list[list[float]]


def bard(_: np.random.Generator) -> Known:
    """Bard (1988): the optimum is x = 1, and x = 5 is a local one."""
    return Known(
        "Bard",
        (0, 8),
        lambda x, y: [(x[0] - 5) ** 2 + (2 * y[0] + 1) ** 2],
        lambda x, y: (y[0] - 1) ** 2 - 1.5 * x[0] * y[0],
        lambda x, y: [3 - 3 * x[0] + y[0], x[0] - 0.5 * y[0] - 4, x[0] + y[0] - 7],
        lambda x: [min(1 + 0.75 * x[0], 3 * x[0] - 3, 7 - x[0])],
        [1.0],
        [[5.0], [1.5]],
    )


def stackelberg(random: np.random.Generator) -> Known:
    """The follower halves the margin, which leaves the leaders a Cournot game."""
    count, margin = int(random.integers(1, 3)), random.uniform(6, 20)
    each = margin / (count + 1)
    return Known(
        "Stackelberg",
        (0, margin),
        lambda x, y: [-(margin - sum(x) - y[0]) * own for own in x],
        lambda x, y: -(margin - sum(x) - y[0]) * y[0],
        lambda x, y: [],
        lambda x: [max(0.0, (margin - sum(x)) / 2)],
        [each] * count,
        [[share * each] + [each] * (count - 1) for share in (0.5, 1.3)],
    )


def toll(random: np.random.Generator) -> Known:
    """Drivers take the tolled road until it costs what the free one does, and the tie goes to the leader."""
    saving, demand = random.uniform(2, 8), random.uniform(2, 12)
    return Known(
        "toll",
        (0, 2 * saving),
        lambda x, y: [-x[0] * y[0]],
        lambda x, y: (x[0] - saving) * y[0],
        lambda x, y: [y[0] - demand],
        lambda x: [demand * (x[0] <= saving)],
        [saving],
        [[saving / 2], [1.5 * saving]],
    )


def hinges(random: np.random.Generator) -> Known:
    """With y = max(0, ax + b), the leader's cost is a parabola between kinks. At times its least is zero."""
    count = int(random.integers(2, 4))
    slopes = random.uniform(0.5, 2, count) * random.choice([-1, 1], count)
    kinks = random.uniform(-1.6, 1.6, count)
    bend, tilt, (prices, cross) = random.uniform(0.2, 2), random.normal(), 2 * random.normal(size=(2, count))

    def response(x: Any) -> list[float]:
        return np.maximum(0.0, slopes * (x[0] - kinks)).tolist()

    def cost(x: Any, y: Any) -> Any:
        return (
            bend * x[0] ** 2 + tilt * x[0] + sum((prices[i] + cross[i] * x[0]) * y[i] for i in range(count))
        )

    def value(x: float) -> float:
        return cost([x], response([x]))

    places = [-2.0, *sorted(kinks), 2.0]
    for low, high in list(pairwise(places)):
        three = np.linspace(low, high, 3)
        a, b, _ = np.polyfit(three, [value(each) for each in three], 2)
        places += [-b / (2 * a)] if a > 0 and low < -b / (2 * a) < high else []
    best, *others = sorted(places, key=value)
    least, constant = value(best), -value(best) * (random.random() < 0.3)
    return Known(
        "hinges",
        (-2, 2),
        lambda x, y: [cost(x, y) + constant],
        lambda x, y: sum((y[i] - slopes[i] * (x[0] - kinks[i])) ** 2 for i in range(count)),
        lambda x, y: [],
        response,
        [best],
        [[each] for each in others if value(each) - least > PLAINLY * max(1.0, abs(least))][:2],
    )


class Disguised:
    """A known game in other coordinates, with terms and constraints that change nothing."""

    def __init__(self, known: Known, random: np.random.Generator) -> None:
        self._known, self._random, self._market = known, random, Market()
        self._values: list[tuple[str, str, Callable[[Any, Any], float]]] = []
        self.worn: list[str] = []
        names = [f"leader{index}" for index in range(len(known.right))]
        players = {name: self._market.player(name, leads=True) for name in names}
        players["follower"] = self._market.player("follower")
        self._players = players
        x = [self._variable(name, "x", lambda x, _, i=i: x[i], *known.box) for i, name in enumerate(names)]
        y = [
            self._variable("follower", f"y{i}", lambda _, y, i=i: y[i], 0)
            for i in range(len(known.response(known.right)))
        ]
        for i, (name, cost) in enumerate(zip(names, known.leader_costs(x, y), strict=True)):
            players[name].minimize(self._power(-6, 6) * (cost + self._idle_terms(name, i, x[i])))
            if self._wears("redundant constraint"):
                players[name].subject_to(x[i] <= known.box[1] + self._power(0, 6))
        cost, rows = known.follower_cost(x, y), known.follower_rows(x, y)
        if self._wears("idle follower's variable"):
            far = self._power(0, 6)
            cost += (self._variable("follower", "idle", lambda *_: far) - far) ** 2
        if self._wears("redundant follower's constraint"):
            rows.append(y[0] - self._power(2, 6))
        if rows and self._wears("repeated constraint"):
            rows.append(rows[0])
        players["follower"].minimize(self._power(-6, 6) * cost)
        for row in rows:
            players["follower"].subject_to(self._power(-3, 3) * row <= 0)
        self.game = self._market.build()

    def profile(self, x: list[float], y: list[float] | None = None) -> dict[str, dict[str, float]]:
        """The disguised strategies, with the follower's true response unless another is given."""
        profile: dict[str, dict[str, float]] = {name: {} for name in self._players}
        for player, name, value in self._values:
            profile[player][name] = float(value(x, y or self._known.response(x)))
        return profile

    def _idle_terms(self, name: str, index: int, own: Any) -> Any:
        terms: Any = 0.0
        if self._wears("idle variable"):
            far = self._power(0, 7)
            terms += (self._variable(name, "idle", lambda *_: far) - far) ** 2
        if self._wears("stiff coupling"):
            terms += self._power(2, 8) * (self._variable(name, "copy", lambda x, _: x[index]) - own) ** 2
        if self._wears("idle penalty"):
            terms += self._power(3, 10) * self._variable(name, "shortfall", lambda *_: 0.0, 0, shifts=False)
        return terms

    def _variable(
        self,
        player: str,
        name: str,
        value: Callable[[Any, Any], float],
        lower: float = -np.inf,
        upper: float = np.inf,
        shifts: bool = True,
    ) -> Any:
        """A formula for the plain variable, in terms of one with a unit and an origin of its own."""
        unit = 2.0 ** int(self._random.integers(-14, 15)) if self._wears(f"unit of {name}") else 1.0
        shift = 0.0
        if shifts and self._wears(f"shift of {name}"):
            shift = round(self._power(1, 6)) * float(self._random.choice([-1, 1]))
        self._values.append((player, name, lambda x, y: (value(x, y) + shift) * unit))
        stated = self._players[player].variable(
            name, lower=(lower + shift) * unit, upper=(upper + shift) * unit
        )
        return stated / unit - shift

    def _wears(self, disguise: str) -> bool:
        if chosen := self._random.random() < 0.35:
            self.worn.append(disguise)
        return chosen

    def _power(self, low: float, high: float) -> float:
        return float(10 ** self._random.uniform(low, high))


def leaders(seed: int) -> Outcome:
    """Certify the right profile of one disguised game, and some wrong ones."""
    random = np.random.default_rng(seed)
    known = (bard, hinges, stackelberg, hinges, toll)[seed % 5](random)
    disguised = Disguised(known, random)
    label = f"{known.name} with {', '.join(disguised.worn) or 'no disguise'}"
    right = certify(disguised.game, disguised.profile(known.right))
    if right.level == "refuted":
        return Outcome(False, f"{label}: the right profile is refuted. {right.message}")
    for x in known.wrong:
        if certify(disguised.game, disguised.profile(x)).level == "global":
            return Outcome(right.level == "global", f"{label}: the wrong profile {x} is called global.")
    return Outcome(right.level == "global", "")
