from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize, minimize_scalar
from support.games import decisions, run, written

from equiplay.coordinators import evaluate
from equiplay.scenarios import load
from equiplay.sim import InputError

FREE = "random: {xi: {mean: 1, covariance: 4}}\nplayers: {a: {variables: {x: {}}, minimize: x^2 - xi*x}}"


def solved(text, overrides=None):
    return run(written(text, kind="expected-residual"), overrides)


def test_the_thesis_game_has_the_value_of_its_conic_form():
    result = run("expected-residual", {"ambiguity.gamma1": 0.5, "ambiguity.gamma2": 2})
    assert result.ok and result.value == approx(5.40283, abs=1e-5) and "upper bound" in result.message
    assert decisions(result) == approx([0.802034, -0.302034, -0.725122, 0.185193], abs=1e-4)


@pytest.mark.parametrize(
    ("changes", "second_moment"),
    [
        ({}, 4),
        ({"ambiguity.type": "exact"}, 4),
        ({"ambiguity.gamma2": 3}, 12),
        ({"random.xi.lower": 0, "random.xi.upper": 2}, 1),
        ({"random.xi.ellipsoids": [{"centre": 1, "shape": 0.25}]}, 0.25),
    ],
)
def test_without_constraints_the_value_is_half_the_largest_variance(changes, second_moment):
    result = solved(FREE, changes)
    assert result.certificate.level == "global" and decisions(result) == approx([0.5], abs=1e-3)
    assert result.value == approx(second_moment / 2, rel=1e-6)


def test_moments_are_estimated_from_a_csv():
    Path("xi.csv").write_text("xi\n-1\n1\n3\n")
    changes = {"random.xi": {"samples": "xi.csv"}}
    assert solved(FREE, changes).value == approx(2, rel=1e-6)
    assert solved(FREE, changes | {"method.name": "sample-residual"}).value == approx(4 / 3)


def test_a_nonlinear_game_takes_convex_steps_to_the_closed_form():
    result = solved(FREE, {"players.a.minimize": "x^4/4 + xi*x^2/2 - 5*x"})
    best = minimize_scalar(lambda x: ((x**3 + x - 5) ** 2 + 4 * x**2) / 2, (0, 2))
    assert result.ok and result.certificate.level == "local"
    assert (result.value, *decisions(result)) == approx((best.fun, best.x), rel=1e-3)


def test_a_small_alpha_under_constraints_is_local_and_agrees_with_a_direct_search():
    method = {"name": "robust-residual", "alpha": 0.1, "multipliers": "constant"}
    result = solved(FREE, {"players.a.variables.x.lower": 0.8, "method": method})
    best = minimize(
        lambda z: 0.05 * ((2 * z[0] - 1 - z[1]) ** 2 + 4) + z[1] * (z[0] - 0.8),
        [1, 1],
        bounds=[(0.8, None), (0, None)],
    )
    assert result.ok and result.certificate.level == "local" and result.value == approx(best.fun, rel=1e-4)


@pytest.mark.slow
def test_the_bound_covers_the_mean_residual_and_the_sampled_baseline_beats_both():
    scenario, random = load("expected-residual"), np.random.default_rng(0)
    outcomes = {"xi": random.multivariate_normal(np.zeros(6), 0.4 * np.eye(6) + 1.6, 600)}
    results = [
        run("expected-residual", {"method.name": name})
        for name in ("sample-residual", "robust-residual", "expected-value")
    ]
    means = [evaluate(scenario.game, each.strategies, outcomes).payoffs["residual"].mean for each in results]
    assert all(each.ok for each in results) and means[0] < min(means[1:]) and means[1] < results[1].value
    assert means[0] == approx(results[0].value, rel=0.15)
    assert (
        evaluate(scenario.game, results[2].strategies, {"xi": np.zeros((1, 6))}).payoffs["residual"].mean
        < 1e-9
    )


@pytest.mark.parametrize(
    ("changes", "says"),
    [
        ({"players.a.minimize": "x^2 - xi^2*x"}, "affine in the random"),
        ({"players.a.constraints": ["x <= xi"]}, "constraints here are linear"),
        ({"random.xi.covariance": -1}, "semidefinite"),
        ({"random.xi.lower": 2}, "mean lies outside"),
        ({"ambiguity.gamma2": 0.5}, "at least 1"),
    ],
)
def test_bad_input_names_its_cause(changes, says):
    with pytest.raises(InputError, match=says):
        solved(FREE, changes)
