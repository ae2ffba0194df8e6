"""Min-max problems with planted minimizers, and polynomial games checked by grids of responses."""

import math
from collections.abc import Iterator
from functools import reduce
from typing import Any

import numpy as np
from planted_case import Case, Units, expect, lowest, random_polynomial, units_for

from equiplay.coordinators import Moment
from equiplay.sim import Market, Result

METHOD = Moment(time_limit=60)


def minmax_case(
    name: str,
    width: int,
    cost: Any,
    units: Units,
    *,
    terms: Any = lambda _: [],
    rows: Any = lambda _: [],
    box: Any = (-1.0, 1.0),
    planted: Any = None,
) -> Case:
    """`planted` are global minimizers. Without them the set is the box, and a grid finds the minimum."""
    market = Market()
    player = market.player("p")
    lower, upper = (None, None) if box is None else np.multiply(box, units.amount)
    x = player.variable("x", width, lower=lower, upper=upper) / units.amount
    player.minimize(units.stated(cost(x)))
    for row in rows(x):
        player.subject_to(row)

    def total(z: Any) -> Any:
        return cost(z) + reduce(np.maximum, terms(z) or [0.0])

    def check(result: Result) -> None:
        expect(result.status != "infeasible", "the set is not empty", True)
        expect(result.minimizers, "nothing was found")
        least = lowest(total, width, box[1]) if planted is None else total(np.array(planted[0], dtype=float))
        slack, bound = units.slack * (1 + abs(least)), units.drawn(result.bounds[0])
        expect(bound <= least + slack / 100, f"the bound {bound} is above {least}", True)
        found = np.array([each["x"] for each in result.minimizers]) / units.amount
        for point in found:
            expect(abs(total(point) - least) < slack, f"{point} has {total(point)}, and the least is {least}")
        expect(abs(units.drawn(result.value) - least) < slack, "the value is not the minimum")
        if planted is None or "global minimizer" not in result.message:
            return
        expect(len(found) <= len(planted), f"{found.tolist()} are more than the {len(planted)} minimizers")
        for point in planted:
            apart = np.abs(np.array(planted, dtype=float) - point).max(axis=1)
            near = apart[apart > 0].min(initial=0.1) / 3
            expect(
                np.abs(found - point).max(axis=1).min() < near, f"{point} is missing from {found.tolist()}"
            )

    return Case(name, market.build_minmax([units.money * each for each in terms(x)]), check, METHOD)


def wells(points: Any) -> Any:
    """Zero at these points, and positive elsewhere."""
    return lambda x: math.prod(sum((x[axis] - at) ** 2 for axis, at in enumerate(each)) for each in points)


def minmax(first: int = 0) -> Iterator[Case]:
    for seed in range(first, first + 7):
        random, units, width = np.random.default_rng(seed), units_for(seed), 1 + seed % 2
        points = random.uniform(-0.9, 0.9, (4 - width, width)).tolist()
        yield minmax_case(f"wells {seed}", width, wells(points), units, planted=points)
        reach = 10.0 ** (1 + seed % 3)
        yield minmax_case(f"wide {seed}", width, wells(points), units, box=(-reach, reach), planted=points)
        twins = [points[0], [each + 10.0 ** -(2 + seed % 3) for each in points[0]], *points[2:]]
        yield minmax_case(f"twins {seed}", width, wells(twins), units, planted=twins)
        cost, *tops = (random_polynomial(random, width, degree) for degree in (4, 2, 2))

        def ratios(x: Any, tops: Any = tops) -> Any:
            return [tops[0](x) / (1.5 + x[0]), tops[1](x) / (1 + x[0] ** 2)]

        yield minmax_case(f"rational {seed}", width, cost, units, terms=ratios)
        yield minmax_case(
            f"far wells {seed}",
            1,
            lambda x, at=10 * reach: ((x[0] - at) * (x[0] + at) / at) ** 2 + x[0] / at / 100,
            Units(units.money, units.amount),
            box=(-20 * reach, 20 * reach),
        )
    odd = {
        "constant": (1, lambda x: 0 * x[0] + 3, {"planted": [[0], [1]]}),
        "ring": (2, lambda x: (x @ x - 0.25) ** 2, {"planted": [[0.5, 0], [0, 0.5], [-0.3, 0.4]]}),
        "unused": (2, lambda x: x[0] ** 2, {"planted": [[0, 0], [0, 1]]}),
        "fixed": (
            2,
            wells([[0.5, 1], [-0.5, 1]]),
            {"box": [[-1, 1], [1, 1]], "planted": [[0.5, 1], [-0.5, 1]]},
        ),
        "all fixed": (1, lambda x: x[0] ** 3, {"box": (2, 2), "planted": [[2]]}),
        "circle": (
            2,
            lambda x: -(x[0] ** 2),
            {"box": None, "rows": lambda x: [x @ x == 1], "planted": [[1, 0], [-1, 0]]},
        ),
        "binary": (2, lambda x: x[0] * x[1], {"rows": lambda x: [x * x == 1], "planted": [[1, -1], [-1, 1]]}),
        "point": (2, lambda x: x[0], {"rows": lambda x: [x[0] + x[1] == 2], "planted": [[1, 1]]}),
        "flat and steep": (1, lambda x: x[0] ** 6 * (1 - x[0]), {"planted": [[0], [1]]}),
        "disc": (
            2,
            lambda x: x[0],
            {"box": None, "rows": lambda x: [(x - 3) @ (x - 3) <= 1], "planted": [[2, 3]]},
        ),
        "kink": (
            1,
            lambda x: 0 * x[0],
            {"terms": lambda x: [x[0] ** 2 - 1, 1 - x[0] ** 2], "box": (-1e3, 1e3), "planted": [[1], [-1]]},
        ),
        "pole": (1, lambda x: (x[0] - 0.5) ** 2 / (x[0] + 1.000001), {"planted": [[0.5]]}),
    }
    for seed, (name, (width, cost, keys)) in enumerate(odd.items(), first):
        yield minmax_case(f"odd {name}", width, cost, units_for(seed), **keys)


def polynomial_case(
    name: str, payoff: Any, units: Units, reach: float = 1.0, width: int = 1, termination: Any = None
) -> Case:
    """The maximizer has `width` variables and the minimizer one. `termination` makes the game absorbing."""
    market, edge = Market(), reach * units.amount
    x, y = (
        market.player(player).variable("x", size, lower=-edge, upper=edge) / units.amount
        for player, size in (("max", width), ("min", 1))
    )
    now, stays, later = termination or (1.0, lambda _: 0.0, lambda _: 0.0)
    z = [*(x[axis] for axis in range(width)), y[0]]
    keys = {"discount": now, "continuation": stays(z), "absorbing_payoff": units.stated(later(z))}
    game = market.build_polynomial(units.stated(payoff(z)), **(keys if termination else {}))

    def mean(pairs: Any) -> Any:
        top = sum(w * (now * payoff(z) + (1 - now) * (1 - stays(z)) * later(z)) for w, z in pairs)
        return top / sum(w * (1 - (1 - now) * stays(z)) for w, z in pairs)

    def check(result: Result) -> None:
        expect(result.strategies, "nothing was found")
        ours, theirs = (
            [(each["weight"], np.divide(each["point"]["x"], units.amount)) for each in own["atoms"]]
            for own in result.strategies.values()
        )
        for atoms in (ours, theirs):
            expect(abs(sum(w for w, _ in atoms) - 1) < 1e-9, "the weights do not add up")
            expect(all(w >= 0 and np.abs(at).max() <= reach * (1 + 1e-9) for w, at in atoms), "no mixture")
        most = -lowest(lambda x: -mean([(w, [*x, *at]) for w, at in theirs]), width, reach)
        least = lowest(lambda y: mean([(w, [*at, *y]) for w, at in ours]), 1, reach)
        (low, high), value = units.drawn(result.bounds), units.drawn(result.value)
        slack = units.slack * (1 + abs(value))
        expect(low <= least + slack / 100 and high >= most - slack / 100, "a response passes a bound", True)
        expect(max(most - value, value - least) < slack, f"responses reach {least} and {most} from {value}")

    return Case(name, game, check, METHOD)


def polynomial(first: int = 0) -> Iterator[Case]:
    for seed in range(first, first + 7):
        random, units = np.random.default_rng(seed), units_for(seed)
        quartic, cubic, later = (random_polynomial(random, 2, degree) for degree in (4, 3, 2))
        yield polynomial_case(f"quartic {seed}", quartic, units)
        yield polynomial_case(
            f"wide {seed}",
            lambda z, cubic=cubic: cubic(z) - z[0] ** 4 + z[1] ** 4,
            units,
            reach=10.0 ** (1 + seed % 3),
        )
        if seed % 2:
            yield polynomial_case(f"plane {seed}", random_polynomial(random, 3, 3), units, width=2)
        else:
            termination = 0.2, lambda z: (1 + z[0] * z[1]) / 2, later
            yield polynomial_case(f"absorbing {seed}", cubic, units, termination=termination)
    odd = {
        "constant": lambda z: 0 * z[0] + 2,
        "maximizer alone": lambda z: z[0] ** 2,
        "minimizer alone": lambda z: z[1] ** 3 - z[1],
        "bilinear": lambda z: z[0] * z[1],
        "distance": lambda z: (z[0] - z[1]) ** 2,
        "flat": lambda z: z[1] ** 4 - z[0] ** 4,
    }
    for seed, (name, payoff) in enumerate(odd.items(), first):
        yield polynomial_case(f"odd {name}", payoff, units_for(seed))
    yield polynomial_case("odd fixed", odd["distance"], Units(), reach=0.0)
