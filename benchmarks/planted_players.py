"""Nash, leader-follower, two-stage and expected-residual games, with planted or enumerated solutions."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from planted_case import Case, Units, expect, lowest, random_polynomial, units_for

from equiplay.coordinators import Auto, RobustResidual, SampleResidual
from equiplay.sim import Market, Result


def from_tests(module: str) -> Any:
    """The tests hold the enumeration of active sets, and the extensive form in CVXPY."""
    if (folder := str(Path(__file__).parents[1] / "tests")) not in sys.path:
        sys.path.append(folder)
    return import_module(module)


def decisions(result: Result, units: Units) -> Any:
    expect(result.strategies, "nothing was found")
    values = [np.ravel(value) for own in result.strategies.values() for value in own.values()]
    return np.concatenate(values) / units.amount


@dataclass(frozen=True)
class Monotone:
    """Each player has one decision x >= 0 and the gradient `slopes @ x + linear`. All obey one limit."""

    slopes: Any
    linear: Any
    usage: Any
    solution: Any

    @classmethod
    def random(cls, seed: int, is_degenerate: bool) -> "Monotone":
        """In a degenerate game, the bounds and the limit that are active have no price."""
        random, count = np.random.default_rng(seed), 1 + seed % 4
        root, skew = random.normal(size=(2, count, count))
        slopes = 0.3 * root @ root.T + np.eye(count) + 0.3 * (skew - skew.T)
        solution, usage = random.uniform(0.5, 2, (2, count))
        solution[1:] *= random.random(count - 1) > 0.4
        prices = 0.0 if is_degenerate else (solution == 0) - usage
        return cls(slopes, prices - slopes @ solution, usage, solution)

    def market(self, units: Units, shocks: Any = lambda _: None, is_equation: bool = False) -> Market:
        market = Market()
        players, shock = [market.player(f"p{at}") for at in range(len(self.usage))], shocks(market)
        x = [each.variable("x", lower=0) / units.amount for each in players]
        for at, player in enumerate(players):
            pull = sum(self.slopes[at, other] * each / (1 + (other == at)) for other, each in enumerate(x))
            player.minimize(
                units.stated((pull + self.linear[at] + (0 if shock is None else shock[at])) * x[at])
            )
        used = sum(share * each for share, each in zip(self.usage.tolist(), x, strict=True))
        limit = float(self.usage @ self.solution)
        market.share("limit", used == limit if is_equation else used <= limit)
        return market


def monotone(seed: int) -> Case:
    drawn, units = Monotone.random(seed, seed % 3 == 0), units_for(seed)

    def check(result: Result) -> None:
        error = np.abs(decisions(result, units) - drawn.solution).max()
        expect(error < 1e-4, f"the planted solution is {error} away")

    return Case(f"monotone {seed}", drawn.market(units, is_equation=seed % 5 == 4).build(), check)


def nonconvex(seed: int, is_wide: bool) -> Case:
    """Each cost is a common potential and a part of the player's own, so an equilibrium exists."""
    random, units, width = np.random.default_rng(seed), units_for(seed), 1 + seed % 2
    own, joint = [random_polynomial(random, width, 4 - is_wide) for _ in range(2)], random.normal()
    reach = 10.0 ** (1 + seed % 3) if is_wide else 1.0

    def cost(player: int, x: Any, rival: Any) -> Any:
        walls = sum(x[axis] ** 4 - 2 * x[axis] ** 2 for axis in range(width)) if is_wide else 0
        return own[player](x) + walls + joint * x[0] * rival[0]

    market, edge = Market(), None if is_wide and seed % 3 == 2 else reach * units.amount
    players = [market.player(f"p{at}") for at in range(2)]
    x = [each.variable("x", width, lower=edge and -edge, upper=edge) / units.amount for each in players]
    for at, player in enumerate(players):
        player.minimize(units.stated(cost(at, x[at], x[1 - at])))

    def check(result: Result) -> None:
        found = decisions(result, units).reshape(2, width)
        expect(np.abs(found).max() <= reach * (1 + 1e-6), "a bound is broken")
        for at in range(2):
            paid = cost(at, found[at], found[1 - at])
            gain = paid - lowest(lambda x, at=at: cost(at, x, found[1 - at]), width, reach)
            expect(gain < units.slack * (1 + abs(paid)), f"p{at} gains {gain}")

    return Case(f"{'wide' if is_wide else 'nonconvex'} {seed}", market.build(), check)


def nash(first: int = 0) -> Iterator[Case]:
    yield from (monotone(seed) for seed in range(first, first + 28))
    yield from (nonconvex(seed, is_wide) for is_wide in (False, True) for seed in range(first, first + 14))


def bilevel(seed: int) -> Case:
    """Whole numbers make every third one degenerate. With two leaders there may be no equilibrium."""
    drawn, units = (
        from_tests("support.brute_force").Bilevel.random(seed, 1 + (seed % 4 == 3)),
        units_for(seed),
    )
    if seed % 3 == 0:
        for part in (drawn.Q, drawn.c, drawn.M, drawn.N, drawn.q):
            part[:] = part.round()
        drawn.M += 2 * np.eye(len(drawn.q))

    def check(result: Result) -> None:
        z = decisions(result, units)
        x, y = np.split(z, [drawn.N.shape[1]])
        expect(np.abs(y - drawn.response(x)).max() < 1e-5, "that is not the follower's response")
        for leader in range(len(drawn.Q)):
            gain = drawn.cost(leader, z) - drawn.least_cost(leader, x)
            expect(abs(gain) < units.slack * (1 + abs(drawn.cost(leader, z))), f"a leader gains {gain}")

    game = drawn.game(units.money, units_for(seed // 2).money, units.amount)
    return Case(f"bilevel {seed}", game, check, Auto(max_iterations=40))


def leaders(first: int = 0) -> Iterator[Case]:
    return (bilevel(seed) for seed in range(first, first + 35))


def plants(seed: int) -> Case:
    module, units, firms = from_tests("support.extensive_form"), units_for(seed), 1 + seed % 3 // 2
    drawn = module.Plants.random(seed, firms, module.KINDS[seed % 8], linear=seed % 5 == 4, count=5)

    def check(result: Result) -> None:
        expect(result.ok, "nothing was found")
        sales, built = drawn.sales(result) / units.amount, decisions(result, units).reshape(firms, -1)
        for firm, paid in enumerate(result.objectives.values()):
            rivals = sales.sum(axis=1) - sales[:, firm]
            for least in (
                drawn.least_cost(firm, rivals),
                drawn.least_cost(firm, rivals, built[firm].clip(0)),
            ):
                gain = paid / units.money - least
                expect(abs(gain) < units.slack * (1 + abs(least)), f"a firm gains {gain}")

    return Case(f"plants {seed}", drawn.game(units.money, units.amount), check)


def stages(first: int = 0) -> Iterator[Case]:
    return (plants(seed) for seed in range(first, first + 24))


def shocked(seed: int, family: str) -> Case:
    """With shocks added to the gradients, Hori's bound is least at the mean game's solution.

    There it is alpha/2 times the shocks' largest second moment. The tighter bound is at most that. Each
    sample's own gap is at most its part of that, so the sampled minimum is no higher.
    """
    drawn, units, random = Monotone.random(seed, seed % 3 == 0), units_for(seed), np.random.default_rng(seed)
    count, alpha = len(drawn.usage), 0.1 if family == "local" else 1.0
    spread = 1e-3 if seed % 5 == 3 else 0.3
    samples = spread * random.normal(size=(8, count))
    samples -= samples.mean(axis=0)
    moments = {"mean": np.zeros(count), "covariance": samples.T @ samples / len(samples)}
    keys, gamma2 = ({"samples": samples}, 1) if family == "sampled" else (moments, 1 + seed % 2)
    market = drawn.market(units, lambda market: market.random("shock", **keys), seed % 5 == 4)
    planted = alpha / 2 * gamma2 * np.trace(moments["covariance"])

    def gap(x: Any, shock: Any) -> float:
        """The best step is a projection, whose price is found by bisection."""
        force, limit = drawn.slopes @ x + drawn.linear + shock, drawn.usage @ drawn.solution
        low, high = -1e3 * (seed % 5 == 4), 1e3
        for _ in range(70):
            y = (x - alpha * (force + (price := (low + high) / 2) * drawn.usage)).clip(min=0)
            low, high = (price, high) if drawn.usage @ y > limit else (low, price)
        return force @ (x - y) - (x - y) @ (x - y) / (2 * alpha)

    def check(result: Result) -> None:
        x, value = decisions(result, units), result.value / units.money
        expect(x.min() > -1e-6 and drawn.usage @ (x - drawn.solution) < 1e-5, f"{x} is not feasible")
        mean, slack = np.mean([gap(x, gamma2**0.5 * each) for each in samples]), 1e-4 * planted + 1e-9
        expect(value > mean - slack, f"a distribution has the mean residual {mean}, above {value}", result.ok)
        least = np.mean([gap(drawn.solution, each) for each in samples]) if family == "sampled" else planted
        expect(value < least + slack, f"the planted profile has {least}, below {value}")

    stated = alpha * units.amount**2 / units.money
    method = (SampleResidual if family == "sampled" else RobustResidual)(alpha=stated)
    return Case(f"{family} {seed}", market.build_residual(0.2 * (seed % 2), gamma2), check, method)


def residual(first: int = 0) -> Iterator[Case]:
    for family, count in (("convex", 14), ("local", 7), ("sampled", 7)):
        yield from (shocked(seed, family) for seed in range(first, first + count))
