import casadi
import numpy as np
import pytest
from pytest import approx
from scipy import sparse

from equiplay.sim.numerics.autodiff.tape import Tape
from equiplay.sim.numerics.complementarity.functions import FUNCTIONS
from equiplay.sim.numerics.linalg.arrowhead import Arrowhead
from equiplay.sim.numerics.verification.convexity import Convexity
from equiplay.sim.numerics.verification.intervals import enclose

DEFINITIONS = {  # Dutang (2012), section 2.1
    "min": np.minimum,
    "fischer-burmeister": lambda a, b: np.hypot(a, b) - a - b,
    "mangasarian": lambda a, b: np.abs(a - b) ** 3 - a**3 - b**3,
    "luo-tseng": lambda a, b: (a**4 + b**4) ** 0.25 - a - b,
    "kanzow-kleinmichel": lambda a, b: (np.sqrt((a - b) ** 2 + 3 * a * b) - a - b) / 0.5,
}


@pytest.mark.parametrize("name", DEFINITIONS)
def test_complementarity_functions_match_their_definitions_and_difference_quotients(name):
    a, b = np.random.default_rng(0).normal(size=(2, 50))
    value, by_a, by_b = FUNCTIONS[name](a, b)
    phi, step = DEFINITIONS[name], 1e-6
    assert value == approx(phi(a, b))
    assert by_a == approx((phi(a + step, b) - phi(a - step, b)) / (2 * step), abs=1e-6)
    assert by_b == approx((phi(a, b + step) - phi(a, b - step)) / (2 * step), abs=1e-6)
    assert np.isfinite(FUNCTIONS[name](np.zeros(1), np.zeros(1))).all()


@pytest.mark.parametrize("size", [20, 400])
def test_an_arrowhead_solve_equals_a_dense_one(size):
    random = np.random.default_rng(size)
    core, left, right = (
        np.diag(random.uniform(1, 2, size)),
        random.random((size, 2)),
        random.random((2, size)),
    )
    matrix, target = Arrowhead(*map(sparse.csr_matrix, (core, left, right))), random.normal(size=size)
    dense = core + left @ right
    assert matrix.solve(target) == approx(np.linalg.solve(dense, target), abs=1e-8)
    damped = np.linalg.solve(dense.T @ dense + 0.1 * np.eye(size), dense.T @ target)
    assert matrix.solve_damped(target, 0.1) == approx(damped, abs=1e-7)


X = casadi.SX.sym("x", 2)


@pytest.mark.parametrize(
    "formula",
    [
        X[0] * X[1] - X[0] ** 3,
        casadi.exp(X[0]) / X[1],
        casadi.fabs(X[0]) ** 1.5 - casadi.fmin(X[0], X[1]) ** -2,
    ],
)
def test_intervals_hold_every_sampled_value(formula):
    random, function = np.random.default_rng(0), casadi.Function("f", [X], [formula])
    low, high = np.sort(random.normal(size=(2, 200, 2)), axis=0)
    ranges = enclose(Tape([X], formula), low, high)
    for _ in range(20):
        values = function.map(200)(random.uniform(low, high).T).full().T
        assert ((ranges.low <= values) & (values <= ranges.high)).all()


@pytest.mark.parametrize(
    ("formula", "lower", "convex"),
    [
        (X[0] ** 2 + X[0] * X[1] + X[1] ** 2, -np.inf, True),
        (X[0] ** 2 + 2.001 * X[0] * X[1] + X[1] ** 2, -np.inf, False),
        (1e12 * X[0] ** 2 - 1e-9 * X[1] ** 2, -np.inf, False),
        (casadi.exp(X[0] + X[1]) - casadi.log(X[1]), 0, True),
        (X[0] ** 3, 0, True),
        (X[0] ** 3, -1, False),
        (X[0] ** -2, -1, False),
    ],
)
def test_convexity_is_proven_only_where_it_holds(formula, lower, convex):
    proof = Convexity(X, casadi.SX(0, 1), formula)
    assert proof.holds(np.full((1, 2), float(lower)), np.full((1, 2), np.inf), np.empty((1, 0)))[0] == convex
