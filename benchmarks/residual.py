"""The robust expected residual on the manual's example, judged by a linear program over a grid of demands."""

from collections.abc import Iterator

import numpy as np
from measure import Figure
from planted_players import from_tests
from scipy.optimize import minimize_scalar

from equiplay.coordinators import RobustResidual, solve

FIRMS = 200


def figures() -> Iterator[Figure]:
    market = from_tests("support.random_markets").RandomMarket.cournot(FIRMS)
    # The worst case is convex in the firms' common quantity.
    best = minimize_scalar(lambda total: market.worst_case(np.full(FIRMS, total / FIRMS)), bounds=(0, 40)).fun
    for multipliers in ("affine", "constant"):
        result = solve(market.game(), RobustResidual(multipliers=multipliers))
        worst = market.worst_case(np.hstack([each["q"] for each in result.strategies.values()]))
        is_default = multipliers == RobustResidual().multipliers
        yield Figure(
            f"Worst expected residual of {FIRMS} firms, {multipliers} multipliers",
            f"{worst:,.1f} with the bound {result.value:,.1f}; the best symmetric profile has {best:,.1f}",
            "within 10%, and under the bound" if is_default else "under the bound",
            result.ok and worst <= result.value * (1 + 1e-6) and (worst <= 1.1 * best or not is_default),
        )
