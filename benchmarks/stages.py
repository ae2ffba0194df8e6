"""Two-stage games: rounds against the thesis, growth with the scenarios, and mpi-sppy on the farmer."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from measure import Figure, cost_of, peer

from equiplay.coordinators import solve
from equiplay.scenarios import load
from equiplay.sim import Market

UNIFORM = {"type": "uniform", "lower": -1, "upper": 1}
ACCURACY = 1e-3
SOWING, SELLING, BUYING, FEED = (
    np.array(each) for each in ([150, 230, 260], [170, 150, 36, 10], [238, 210], [200, 240])
)


def solve_cournot(count: int) -> None:
    scenarios = {"count": count, "sample": {"xi1": UNIFORM, "xi2": UNIFORM}}
    assert solve(load("robust-cournot", {"scenarios": scenarios}).game).certificate.level == "global"


def solve_farmer(yields: np.ndarray, expected: np.ndarray) -> None:
    market = Market()
    crops, farmer = market.scenarios({"crops": yields}).crops, market.player("farmer")
    acres = farmer.variable("acres", 3, lower=0)
    bought, sold = (farmer.variable(*each, lower=0, recourse=True) for each in (("bought", 2), ("sold", 4)))
    farmer.maximize(SELLING @ sold - BUYING @ bought - SOWING @ acres)
    farmer.subject_to(acres.sum() <= 500, (crops * acres)[:2] + bought - sold[:2] >= FEED)
    farmer.subject_to(sold[2] + sold[3] <= crops[2] * acres[2], sold[2] <= 6000)
    result = solve(market.build())
    assert result.ok and np.allclose(result.strategies["farmer"]["acres"], expected, rtol=ACCURACY)


def extensive_farmer(yields: np.ndarray) -> np.ndarray:
    acres, bought, sold = (
        cp.Variable(shape, nonneg=True) for shape in (3, (len(yields), 2), (len(yields), 4))
    )
    grown = yields @ cp.diag(acres)
    rules = [cp.sum(acres) <= 500, grown[:, :2] + bought - sold[:, :2] >= FEED[None]]
    rules += [sold[:, 2] + sold[:, 3] <= grown[:, 2], sold[:, 2] <= 6000]
    cp.Problem(cp.Maximize(cp.mean(sold @ SELLING - bought @ BUYING) - SOWING @ acres), rules).solve(cp.HIGHS)
    return acres.value


def figures() -> Iterator[Figure]:
    rounds = solve(load("robust-cournot").game).iterations
    yield Figure(
        "Robust Cournot, radii (1, 1): rounds", f"{rounds}", "at most 327, a third of 982", rounds <= 327
    )

    small = cost_of(solve_cournot, 1_000)
    for count, gigabytes in ((10_000, 1), (100_000, 4)):
        large, case = cost_of(solve_cournot, count, repeats=2), f"Robust Cournot, {count:,} scenarios"
        yield Figure.of_memory(case, large, 1000 * gigabytes)
        yield Figure.of_growth(f"{case}: time against {count // 10:,}", large.seconds, small.seconds, 12)
        small = large

    yields = np.random.default_rng(0).uniform(0.8, 1.2, (300, 3)) * [2.5, 3, 20]
    acres = extensive_farmer(yields)
    task = {"yields": yields.tolist(), "acres": acres.tolist(), "accuracy": ACCURACY, "patience": 90}
    runs = [peer("farmer_hedging", task | {"rho": rho}) for rho in (1, 10)]
    case = "Farmer, 300 scenarios: against mpi-sppy at its better of two weights"
    case += ", stopped short of the accuracy" * all(run["error"] > ACCURACY for run in runs)
    theirs = min(run["seconds"] for run in runs)
    yield Figure.of_speed(case, cost_of(solve_farmer, yields, acres).seconds, theirs, 5)
