from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError
from pytest import approx
from scipy.optimize import minimize_scalar
from support.games import decisions, run, seeds, written
from support.random_markets import RandomMarket

from equiplay.coordinators import RobustResidual, solve
from equiplay.sim.numerics.moments import residual

GRID_ERROR = {1: 1e-4, 2: 1e-2}
"""The share by which a grid of outcomes may understate a worst case, by the number of random entries."""


def checked(market, money=1.0, amount=1.0, **options):
    """The result, once its bounds are seen to enclose the worst case on a grid."""
    alpha = market.alpha * amount**2 / money
    result = solve(market.game(money, amount), RobustResidual(alpha=alpha, **options))
    worst, (lower, upper) = market.worst_case(decisions(result) / amount), np.divide(result.bounds, money)
    assert lower * (1 - GRID_ERROR[len(market.mean)]) - 1e-9 <= worst <= upper * (1 + 2e-6) + 1e-9
    assert result.value == result.bounds[1]
    return result


def test_many_firms_reach_the_best_symmetric_profile_where_constant_multipliers_do_not():
    market = RandomMarket.cournot(40)
    best = minimize_scalar(lambda q: market.worst_case(np.full(40, q), 401), bounds=(0, 1)).fun
    tight, loose = checked(market), checked(market, multipliers="constant")
    assert tight.ok and tight.bounds == approx([best, best], rel=2e-3)
    assert best * 0.998 < float(tight.certificate.message.split("below ")[1].split(". ")[0]) <= best * 1.001
    assert loose.value == approx(40 * 1.5 * 9 / 2, rel=1e-6) and loose.value > 1.4 * best


@pytest.mark.parametrize("seed", seeds(12, quick=1))
def test_the_bounds_meet_around_the_worst_case_of_random_markets_in_any_units(seed):
    units = [(1e9, 1e3), (1e-3, 1e-3), (1, 1e9)][seed % 3]
    result = checked(RandomMarket.random(seed, 3 + seed, 1 + seed % 2), *units)
    assert result.ok and result.certificate.level == "global"
    assert result.bounds[0] >= 0.98 * result.value - 1e-9 * units[0]


@pytest.mark.parametrize("seed", seeds(6, quick=0))
def test_convex_steps_tighten_the_bound_too(seed):
    change = [{"alpha": 0.1}, {"curve": 0.05}, {"tilt": 0.03}][seed % 3]
    result = checked(RandomMarket.random(seed, 4 + seed, 1, **change))
    assert (
        result.ok and result.certificate.level == "local" and result.bounds[0] >= 0.99 * result.value - 1e-9
    )


def test_an_inexact_solver_still_gives_true_bounds(monkeypatch):
    monkeypatch.setattr(residual, "_ACCURACY", 1e-2)
    checked(replace(RandomMarket.cournot(4), cap=5.0), solver="SCS", max_regions=1)


def test_convex_steps_reach_quantities_far_from_the_start():
    """The gap is half the squared gradient, whose least mean is half the variance."""
    text = "random: {d: {mean: 100, covariance: 4}}\n"
    text += "players: {a: {variables: {q: {lower: 0}}, maximize: (d - 5e-8*q)*q}}"
    result = run(written(text, kind="expected-residual"))
    assert result.ok and result.value == approx(2, rel=1e-5) and decisions(result) == approx([1e9], rel=1e-4)


def test_regions_need_affine_multipliers():
    with pytest.raises(ValidationError, match="max_regions needs"):
        RobustResidual(multipliers="constant", max_regions=2)


@pytest.mark.parametrize("sign", ["", pytest.param("-", marks=pytest.mark.slow)])
@pytest.mark.parametrize("method", ["robust-residual", "sample-residual, samples: 128"])
def test_a_descent_leaves_a_stationary_start_that_is_no_minimum(method, sign):
    """The gap is half of (q^3 - d)^2, which is flat at zero and falls on one side only."""
    text = f"random: {{d: {{mean: {sign}8, covariance: 1}}}}\nmethod: {{name: {method}}}\n"
    text += "players: {a: {variables: {q: {start: 0}}, maximize: d*q - q^4/4}}"
    result = run(written(text, kind="expected-residual"))
    assert result.ok and decisions(result) == approx([float(f"{sign}2")], rel=1e-3)
    assert result.value == approx(0.5, rel=0.05 if "samples" in method else 1e-6)
