"""Min-max problems on chains, trees and networks, checked by dynamic programming or planted minimizers.

Each variable has two wells, so there are up to 2^n local minima, and local searches end in wrong ones.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from planted_case import Case, Units, expect, units_for
from scipy.optimize import minimize

from equiplay.coordinators import Moment
from equiplay.sim import Market, Result

METHOD, REACH = Moment(time_limit=100), 2.0
GRID = np.linspace(-REACH, REACH, 401)


@dataclass(frozen=True)
class Wells:
    """The cost sum((x^2 - 1)^2 + tilts x) + sum(weights x[tails] x[heads]), of numbers or of formulas."""

    tails: np.ndarray
    heads: np.ndarray
    weights: np.ndarray
    tilts: np.ndarray

    @classmethod
    def on_tree(cls, random: np.random.Generator, count: int, is_chain: bool) -> "Wells":
        """Edge k joins variable k + 1 to an earlier one."""
        heads = np.arange(1, count)
        tails = heads - 1 if is_chain else random.integers(0, heads)
        return cls(tails, heads, random.normal(size=count - 1), 0.3 * random.normal(size=count))

    def __call__(self, x: Any) -> Any:
        tails, heads = self.ends(x)
        return ((x**2 - 1) ** 2).sum() + self.tilts @ x + self.weights @ (tails * heads)

    def ends(self, x: Any) -> tuple[Any, Any]:
        picks = np.eye(len(self.tilts))
        return picks[self.tails] @ x, picks[self.heads] @ x

    def on_grid(self, allows: Callable[[Any, Any], Any] = lambda *_: True) -> np.ndarray:
        """The best grid point of a tree whose edges all meet `allows(tail, head)`, by dynamic programming."""
        costs, choices = (GRID**2 - 1) ** 2 + self.tilts[:, None] * GRID, {}
        barrier = np.where(allows(GRID[:, None], GRID), 0.0, np.inf)
        for tail, head, weight in zip(self.tails[::-1], self.heads[::-1], self.weights[::-1], strict=True):
            table = weight * np.outer(GRID, GRID) + costs[head] + barrier
            costs[tail] += table.min(axis=1)
            choices[head] = table.argmin(axis=1)
        places = [costs[0].argmin()]
        for tail, head in zip(self.tails, self.heads, strict=True):
            places.append(choices[head][places[tail]])
        return GRID[places]


def polished(cost: Any, start: np.ndarray, rows: Any = None, kind: str = "ineq") -> np.ndarray:
    """SciPy's local minimum from `start`, subject to `rows(x) >= 0`, or to `rows(x) == 0` for kind "eq"."""
    constraints = [{"type": kind, "fun": rows}] if rows else []
    bounds, options = [(-REACH, REACH)] * len(start), {"ftol": 1e-13, "maxiter": 500}
    return minimize(cost, start, method="SLSQP", bounds=bounds, constraints=constraints, options=options).x


def case(
    name: str,
    seed: int,
    cost: Any,
    known: list[np.ndarray],
    *,
    rows: Any = lambda _: [],
    terms: Any = lambda _: [],
    is_planted: bool = False,
) -> Case:
    """`known` are feasible points, which no bound may exceed. If `is_planted`, they are all the minimizers.

    Odd seeds shift each variable and give it a unit of its own. Every third widens the box a hundredfold.
    """
    random, count, units = np.random.default_rng(seed), len(known[0]), units_for(seed)
    unit = units.amount * 10 ** (random.uniform(-3, 3, count) * (seed % 2))
    shift, reach = unit * random.uniform(-50, 50, count) * (seed % 2), REACH * (100 if seed % 3 == 2 else 1)
    market, units = Market(), Units(units.money, offset=units.offset)
    player = market.player("p")
    x = (player.variable("x", count, lower=shift - reach * unit, upper=shift + reach * unit) - shift) / unit
    player.minimize(units.stated(cost(x)))
    for row in rows(x):
        player.subject_to(row)

    def total(point: np.ndarray) -> float:
        return cost(point) + max(terms(point), default=0.0)

    def check(result: Result) -> None:
        expect(result.minimizers, "nothing was found")
        least = min(map(total, known))
        slack, bound = units.slack * (1 + abs(least)), units.drawn(result.bounds[0])
        expect(bound <= least + slack / 100, f"the bound {bound} is above {least}", True)
        found = (np.array([each["x"] for each in result.minimizers]) - shift) / unit
        expect(max(map(total, found)) < least + slack, f"a listed point is above {least}")
        expect(abs(units.drawn(result.value) - total(found[0])) < slack, "the value is not that of the point")
        if is_planted and "global minimizer" in result.message:
            expect(len(found) == len(known), f"{len(found)} are listed of {len(known)} minimizers")
            apart = np.abs(found[:, None] - known).max(axis=2)
            expect(apart.min(axis=0).max() < 1e-3, "a minimizer is missing")

    return Case(
        f"{name} {seed}", market.build_minmax([units.money * each for each in terms(x)]), check, METHOD
    )


def tree(seed: int, count: int, is_chain: bool) -> Case:
    cost = Wells.on_tree(np.random.default_rng(seed), count, is_chain)
    return case("chain" if is_chain else "tree", seed, cost, [polished(cost, cost.on_grid())])


def ramps(seed: int, count: int) -> Case:
    """Neighbours differ by at most 1.5, so a change of wells takes two steps."""
    cost = Wells.on_tree(np.random.default_rng(seed), count, True)
    start = cost.on_grid(lambda tail, head: abs(tail - head) <= 1.5)
    best = polished(cost, start, lambda x: 1.5**2 - np.diff(x) ** 2)
    return case("ramps", seed, cost, [best], rows=lambda x: [x[1:] - x[:-1] <= 1.5, x[:-1] - x[1:] <= 1.5])


def circles(seed: int, count: int) -> Case:
    """Neighbours lie on a circle, which leaves one magnitude to choose, and every sign."""
    cost, best = Wells.on_tree(np.random.default_rng(seed), count, True), []
    for angle in np.linspace(0, np.pi / 2, 61):
        sizes = 1.5 * np.resize([np.cos(angle), np.sin(angle)], count)
        signs = Wells(cost.tails, cost.heads, cost.weights * sizes[1:] * sizes[:-1], cost.tilts * sizes)
        best.append(
            sizes
            * signs.on_grid(
                lambda *ends: np.isclose(np.abs(ends[0] * ends[1]), 1) & np.isclose(abs(ends[0]), 1)
            )
        )
    point = polished(cost, min(best, key=cost), lambda x: x[1:] ** 2 + x[:-1] ** 2 - 2.25, "eq")
    return case("circles", seed, cost, [point], rows=lambda x: [x[1:] ** 2 + x[:-1] ** 2 == 2.25])


def largest_step(seed: int, count: int) -> Case:
    """The largest squared step is added. For each limit on it, the rest is a chain."""
    cost = Wells.on_tree(np.random.default_rng(seed), count, True)

    def terms(x: Any) -> list[Any]:
        return [(x[at + 1] - x[at]) ** 2 for at in range(count - 1)]

    starts = (cost.on_grid(lambda a, b, most=most: abs(a - b) <= most) for most in np.linspace(0.1, 4, 14))
    start = min(starts, key=lambda x: cost(x) + max(terms(x)))
    lifted = np.append(start, max(terms(start)) / 10)
    best = polished(lambda z: cost(z[:-1]) + 10 * z[-1], lifted, lambda z: 10 * z[-1] - np.diff(z[:-1]) ** 2)
    return case("largest step", seed, cost, [best[:-1]], terms=terms)


def budget(seed: int, count: int = 10) -> Case:
    """One equation joins all variables. A local search starts from each choice of wells that is promising."""
    cost, share = Wells.on_tree(np.random.default_rng(seed), count, True), 0.3
    corners = np.array(list(product((-1.0, 1.0), repeat=count)))
    starts = sorted(corners - corners.mean(axis=1, keepdims=True) + share, key=cost)[:20]
    points = [polished(cost, each, lambda x: x.mean() - share, "eq") for each in starts]
    return case("budget", seed, cost, points, rows=lambda x: [x.sum() == share * count])


def network(seed: int, side: int, parts: int, tilt: float) -> Case:
    """Square grids with a few more edges. All edges and tilts favour planted signs.

    So giving a point those signs never raises its cost, and with them the cost is convex in the squares.
    Without tilts, each of the `parts` may flip all its signs.
    """
    random, nodes = np.random.default_rng(seed), np.arange(parts * side**2).reshape(parts, side, side)
    tails = np.concatenate([nodes[:, 1:], nodes[:, :, 1:], nodes[:, 0, 0]], axis=None)
    heads = np.concatenate([nodes[:, :-1], nodes[:, :, :-1], nodes[:, -1, -1]], axis=None)
    signs = random.choice([-1.0, 1.0], nodes.size)
    weights = -random.uniform(0.1, 0.6, len(tails)) * signs[tails] * signs[heads]
    cost = Wells(tails, heads, weights, -tilt * signs)
    flips = [np.ones(parts)] if tilt else product((1.0, -1.0), repeat=parts)
    known = [polished(cost, signs * np.repeat(each, side**2)) for each in flips]
    name = "near tie" if tilt else "grid" if parts == 1 else "two grids"
    return case(name, seed, cost, known, is_planted=True)


def twins(seed: int, count: int) -> Case:
    """Two minimizers differ by 0.01 in each variable, which the ranks of a moment matrix do not show."""
    centre = np.random.default_rng(seed).uniform(-1, 1, count)

    def cost(x: Any) -> Any:
        z = x - centre
        return 1e3 * ((z[0] - 0.01) * z[0]) ** 2 + ((z[1:] - z[:-1]) ** 2).sum() + 1e-3

    return case("twins", seed, cost, [centre, centre + 0.01], is_planted=True)


def sparse(first: int = 0) -> Iterator[Case]:
    for seed in range(first, first + 7):
        yield from (tree(seed, 40, True), tree(seed, 40, False), ramps(seed, 16), circles(seed, 12))
        yield from (largest_step(seed, 12), budget(seed), twins(seed, 12))
        yield from (network(seed, 5, 1, 0.0), network(seed, 3, 2, 0.0), network(seed, 4, 1, 1e-4))
