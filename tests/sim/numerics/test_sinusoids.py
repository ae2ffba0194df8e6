import numpy as np
import pytest

from equiplay.sim.numerics.autodiff.derivatives import gradient, jacobian
from equiplay.sim.numerics.autodiff.expression import Expression, apply
from equiplay.sim.numerics.autodiff.graph import NOT_QUADRATIC, Graph, casadi
from equiplay.sim.numerics.autodiff.symbolic import as_scalars, degrees
from equiplay.sim.numerics.autodiff.tape import Tape
from equiplay.sim.numerics.moments.polynomial import NotPolynomial, Polynomial
from equiplay.sim.numerics.moments.rational import rationals
from equiplay.sim.numerics.verification.convexity import Convexity
from equiplay.sim.numerics.verification.graph_intervals import GraphRanges
from equiplay.sim.numerics.verification.interval_branch_and_bound import IntervalBranchAndBound
from equiplay.sim.numerics.verification.intervals import enclose
from equiplay.sim.numerics.verification.rays import is_ray_of_descent
from equiplay.sim.numerics.verification.rounding import rounding_errors

both = pytest.mark.parametrize("op", ["sin", "cos"])


def enclosures(op, low, high):
    """The bounds from a graph, and those from a tape."""
    x, boxes = (
        Expression.symbols(1),
        (np.array(low, dtype=float)[:, None], np.array(high, dtype=float)[:, None]),
    )
    inputs, (output,) = as_scalars([x], [apply(op, x)])
    on_graph = GraphRanges(Graph.of([x], [apply(op, x)]), *boxes).output
    on_tape = enclose(Tape(inputs, output), *boxes)
    return [(on_graph[0][0], on_graph[1][0]), (on_tape.low[:, 0], on_tape.high[:, 0])]


def test_values_and_derivatives_survive_the_way_to_casadi_and_back():
    x, t = Expression.symbols(1), np.linspace(-7, 7, 29)
    value = apply("sin", 2 * x) + apply("cos", x * x)
    slope = gradient(value, x, Expression.of(1.0))
    jet = Expression.stacked([value, slope, jacobian(slope, x).entries])
    inputs, (scalars,) = as_scalars([x], [jet])
    expected = [
        np.sin(2 * t) + np.cos(t**2),
        2 * np.cos(2 * t) - 2 * t * np.sin(t**2),
        -4 * np.sin(2 * t) - 2 * np.sin(t**2) - 4 * t**2 * np.cos(t**2),
    ]
    for graph in (Graph.of([x], [jet]), Graph.of_scalars(inputs, scalars)):
        assert pytest.approx(np.array(expected), abs=1e-12) == graph.evaluate(t[:, None])[0].T


@both
@pytest.mark.parametrize("scale", [1, 10, 1e9, 1e15])
def test_enclosures_hold_dense_samples_and_little_more(op, scale):
    random = np.random.default_rng(0)
    low = np.append(scale * random.normal(size=300), np.arange(-50, 50) * np.pi / 2)
    high = low + np.append(random.uniform(0, 8, 200), random.choice([0, 1e-9, np.pi, 2 * np.pi], 200))
    # Angles are added by formula, so that samples lie between the floats near a large one.
    start, steps = (
        low.astype(np.longdouble),
        np.linspace(0, 1, 1001)[:, None] * (high.astype(np.longdouble) - low),
    )
    first, second = (np.sin(start), np.cos(start)) if op == "sin" else (np.cos(start), -np.sin(start))
    samples = (first * np.cos(steps) + second * np.sin(steps)).astype(float)
    for lower, upper in enclosures(op, low, high):
        slack = np.array([samples.min(axis=0) - lower, upper - samples.max(axis=0)])
        assert slack.min() >= -1e-18 and slack.max() < 1e-5


@both
def test_enclosures_of_unbounded_empty_and_exact_arguments(op):
    low, high = [-np.inf, 0, np.inf, -1e308, np.nan, 0], [np.inf, np.inf, np.inf, 1e308, np.nan, 0]
    at_zero = float(op == "cos")
    for found in enclosures(op, low, high):
        np.testing.assert_array_equal(found, [[-1] * 4 + [np.nan, at_zero], [1] * 4 + [np.nan, at_zero]])


@both
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("bend", [0, 1, -1])
def test_what_is_proven_convex_is_convex(op, sign, bend):
    x, random = Expression.symbols(1), np.random.default_rng(1)
    low = random.uniform(-4, 4, (400, 1))
    high = low + random.uniform(0, 1, (400, 1))
    formula = sign * apply(op, x + bend * x * x)
    proven = Convexity(x, Expression.symbols(0), formula).holds(low, high, np.empty((400, 0)))
    t = low + (high - low) * np.linspace(0, 1, 200)
    is_convex = (np.diff(sign * getattr(np, op)(t + bend * t * t), 2) >= -1e-14).all(axis=1)
    assert is_convex[proven].all() and proven.sum() > (0.5 if bend else 0.95) * is_convex.sum()


def test_a_sine_is_proven_concave_on_its_whole_arch():
    x = Expression.symbols(2)
    proof = Convexity(x, Expression.symbols(0), -apply("sin", x[0] + x[1]))
    upper = np.array([[np.pi / 2, np.pi / 2], [1.6, 1.6]])
    assert proof.holds(np.zeros((2, 2)), upper, np.empty((2, 0))).tolist() == [True, False]


@both
def test_the_rounding_estimate_grows_with_the_angle(op):
    x, t = Expression.symbols(1), np.array([1.0, 1e6, 1e12])
    graph = Graph.of([x], [apply(op, 0.1 * x)])
    error = np.abs(graph.evaluate(t[:, None])[0][:, 0] - getattr(np, op)(np.longdouble(0.1) * t))
    estimate = rounding_errors(graph, t[:, None])[:, 0]
    assert (error <= estimate).all() and (estimate < 1e-15 * t).all()


@both
def test_a_sinusoid_of_a_variable_is_not_rational(op):
    x, given = Expression.symbols(1), Expression.symbols(1)
    assert degrees(Expression.stacked([apply(op, x), x * apply(op, given)]), x).tolist() == [NOT_QUADRATIC, 1]
    inputs, (output,) = as_scalars([x], [apply(op, x)])
    with pytest.raises(NotPolynomial, match=f"the {op} of a variable"):
        rationals(Tape(inputs, output), Polynomial.coordinates(1))


def test_branch_and_bound_leaves_a_local_minimum_for_the_global_one():
    x, centre = casadi.SX.sym("x"), casadi.SX.sym("centre")
    search = IntervalBranchAndBound(x, centre, (x - centre) ** 2 / 50 + casadi.sin(x))
    troughs, ones = np.pi * np.array([-0.5, 3.5, 19.5]), np.ones(3)  # where both terms are least
    best, bound = search.minimize(
        4.7 * ones, -np.inf * ones, np.inf * ones, troughs[:, None], ones, 1e-8 * ones
    )
    assert best == pytest.approx(troughs) and ((bound >= -1 - 1e-8) & (bound <= -1)).all()


def test_a_periodic_cost_has_no_ray_of_descent():
    ends = np.random.default_rng(2).uniform(1, 1e6, (3000, 1))
    assert not any(is_ray_of_descent(np.zeros(1), far, lambda x: np.sin(x[0])) for far in ends)
    assert is_ray_of_descent(np.zeros(1), ends[0], lambda x: np.sin(x[0]) - np.log(x[0]))
