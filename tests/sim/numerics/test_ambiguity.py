"""Each built-in set against the same worst case as a CVXPY model."""

import cvxpy as cp
import numpy as np
import pytest
from pytest import approx
from scipy.spatial.distance import cdist
from support.extensive_form import KINDS, random_set

from equiplay.sim import (
    KL,
    Candidates,
    ChiSquare,
    CVaR,
    InputError,
    Scenarios,
    TotalVariation,
    Wasserstein,
    WorstCase,
)

BALLS = [KL, ChiSquare, TotalVariation, Wasserstein]


def members(ambiguity, p, scenarios):
    """The constraints that put p in the set, straight from its definition."""
    nominal = scenarios.probabilities
    held, void = nominal > 0, nominal == 0
    match ambiguity:
        case KL(radius):
            return [cp.sum(cp.rel_entr(p[held], nominal[held])) <= radius, void @ p == 0]
        case ChiSquare(radius):
            return [
                cp.sum_squares((p[held] - nominal[held]) / np.sqrt(nominal[held])) <= radius,
                void @ p == 0,
            ]
        case TotalVariation(radius):
            return [cp.norm1(p - nominal) <= 2 * radius]
        case CVaR(level):
            return [p <= nominal / (1 - level)]
        case Candidates(rows):
            return [p == cp.Variable(len(rows), nonneg=True) @ np.array(rows)]
        case Wasserstein(radius, norm):
            plan = cp.Variable((len(nominal),) * 2, nonneg=True)
            far = cdist(
                scenarios.values, scenarios.values, {1: "cityblock", 2: "euclidean", "max": "chebyshev"}[norm]
            )
            return [
                cp.sum(plan, 1) == nominal,
                cp.sum(plan, 0) == p,
                cp.sum(cp.multiply(far, plan)) <= radius,
            ]
    return []


def check(ambiguity, costs, scenarios, scale=1.0, shift=0.0):
    found = ambiguity.worst_case(shift + scale * costs, scenarios)
    p = cp.Variable(len(costs), nonneg=True)
    inside = [cp.sum(p) == 1, *members(ambiguity, p, scenarios)]
    assert found @ costs == approx(cp.Problem(cp.Maximize(costs @ p), inside).solve(cp.CLARABEL), abs=2e-6)
    assert cp.Problem(cp.Minimize(cp.norm1(p - found)), inside).solve(cp.CLARABEL) < 2e-6


def drawn(random, zeros=0):
    nominal = np.append(np.zeros(zeros), random.dirichlet(np.full(9 - zeros, 3.0)))
    return Scenarios.of({"probability": nominal, "xi": random.random((9, 2))})


@pytest.mark.parametrize("kind", KINDS[1:])
@pytest.mark.parametrize("case", ["plain", "ties", "zeros", "billions", "billions and cents"])
def test_the_worst_case_is_that_of_a_conic_model(kind, case):
    for seed in range(3):
        random = np.random.default_rng(seed)
        costs = random.integers(0, 3, 9).astype(float) if case == "ties" else random.normal(size=9)
        costs[0] += 5 * (case == "zeros")
        scale, shift = {"billions": (1e9, 0), "billions and cents": (1, 1e9)}.get(case, (1, 0))
        check(random_set(kind, random, 9), costs, drawn(random, 2 * (case == "zeros")), scale, shift)


@pytest.mark.parametrize("norm", [1, "max"])
def test_wasserstein_takes_other_norms(norm):
    random = np.random.default_rng(0)
    check(Wasserstein(0.2, norm), random.normal(size=9), drawn(random))


@pytest.mark.parametrize("ball", [*BALLS, CVaR])
def test_radius_zero_is_the_nominal_distribution(ball):
    scenarios = drawn(np.random.default_rng(0))
    assert ball(0).worst_case(np.arange(9.0), scenarios) == approx(scenarios.probabilities, abs=1e-15)


@pytest.mark.parametrize("ambiguity", [*(ball(1e3) for ball in BALLS), CVaR(0.9999), WorstCase()])
def test_past_the_point_mass_only_the_worst_scenario_counts(ambiguity):
    assert ambiguity.worst_case(np.arange(9.0), drawn(np.random.default_rng(0))) == approx(np.eye(9)[-1])


@pytest.mark.parametrize("make", [lambda: KL(-1), lambda: CVaR(1), lambda: Candidates([[0.5, 0.6]])])
def test_a_set_that_makes_no_sense_is_refused(make):
    with pytest.raises(InputError):
        make()
