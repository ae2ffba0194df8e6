"""Sparse expressions against CasADi, which differentiates the same formulas by itself."""

import pickle

import casadi
import numpy as np
import pytest
from pytest import approx

from equiplay.sim import InputError
from equiplay.sim.numerics.autodiff import affine
from equiplay.sim.numerics.autodiff.expression import Expression, apply
from equiplay.sim.numerics.autodiff.graph import Graph
from equiplay.sim.numerics.autodiff.kernel import Kernel
from equiplay.sim.numerics.autodiff.symbolic import degrees, gradient, jacobian, pick, stack, summed
from equiplay.sim.numerics.verification.graph_intervals import GraphRanges

WIDTH = 6


def call(op, *args):
    return apply(op, *args) if isinstance(args[0], Expression) else getattr(casadi, op)(*args)


STEPS = [
    lambda a, b: 2 * a - b / 3 + 1,
    lambda a, b: a * b,
    lambda a, b: a * a - b,
    lambda a, b: a / (1 + b**2),
    lambda a, b: (2 + a**2) ** (b / (1 + b**2)),
    lambda a, b: (1 + a**2) ** 1.5 + b**3 / 9,
    lambda a, b: call("log", 1 + a**2) - call("sqrt", 1 + b**2),
    lambda a, b: call("exp", -(a**2)) * b,
    lambda a, b: call("fabs", a) + call("fmin", a, b) - call("fmax", b, 0.3 * a),
    lambda a, b: summed(a, np.arange(WIDTH) // 2, WIDTH) + 0 * b,
]


def random_formulas(seed, x):
    random, made = np.random.default_rng(seed), [x]
    for step in random.permutation(len(STEPS))[:6]:
        other = pick(made[random.integers(len(made))], random.integers(WIDTH, size=WIDTH))
        made.append(STEPS[step](made[-1], other))
    return made[-1]


def derivatives(seed, x, weights, points):
    values = random_formulas(seed, x)
    slope = gradient(values, x, weights)
    *vectors, first, second = Kernel(
        [x, weights], [values, slope], [jacobian(values, x), jacobian(slope, x)]
    )(*points)
    return [*vectors, first.dense(), second.dense()]


@pytest.mark.parametrize("seed", range(12))
def test_values_and_two_derivatives_are_casadis(seed):
    points = np.random.default_rng(seed).normal(size=(2, 5, WIDTH))
    ours = derivatives(seed, Expression.symbols(WIDTH), Expression.symbols(WIDTH), points)
    theirs = derivatives(seed, casadi.SX.sym("x", WIDTH), casadi.SX.sym("w", WIDTH), points)
    for own, other in zip(ours, theirs, strict=True):
        assert own == approx(other, rel=1e-9, abs=1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_a_graph_keeps_its_values_when_it_is_sent_repeated_or_converted(seed):
    x, scalars = Expression.symbols(WIDTH), casadi.SX.sym("x", WIDTH)
    points = np.random.default_rng(seed).normal(size=(3, WIDTH))
    expected = Kernel([scalars], [random_formulas(seed, scalars)])(points)[0]
    graph = pickle.loads(pickle.dumps(Graph.of([x], [random_formulas(seed, x)])))
    assert graph.evaluate(points)[0] == approx(expected)
    assert Graph.of_scalars([scalars], random_formulas(seed, scalars)).evaluate(points)[0] == approx(expected)
    for many in (Expression.symbols(points.size), casadi.SX.sym("x", points.size)):
        assert Kernel([many], graph.call([many], 3))(points.reshape(1, -1))[0][0] == approx(expected.ravel())


@pytest.mark.parametrize("seed", range(4))
def test_ranges_hold_every_sampled_value(seed):
    random, x = np.random.default_rng(seed), Expression.symbols(WIDTH)
    graph, (low, high) = (
        Graph.of([x], [random_formulas(seed, x)]),
        np.sort(random.normal(size=(2, 40, WIDTH)), axis=0),
    )
    least, most = GraphRanges(graph, low, high).output
    for _ in range(20):
        values = graph.evaluate(random.uniform(low, high))[0].T
        assert ((least <= values) & (values <= most)).all()


def test_a_quadratic_has_a_constant_hessian_and_no_layer_for_its_gradient():
    x, cost = Expression.symbols(1000), Expression.symbols(1000)
    profit = summed((9 - x - cost) * x, np.zeros(1000), 1)
    assert degrees(stack([profit, cost * x[::-1], x**3]), x)[[0, 1, -1]].tolist() == [2, 1, 3]
    assert Graph.of([x, cost], [gradient(profit, x)]).layers == ()
    assert jacobian(gradient(profit, x), x).entries.form.constant.tolist() == [-2] * 1000


def test_a_dense_derivative_is_refused_with_its_size_before_it_is_built(monkeypatch):
    monkeypatch.setattr(affine, "MAX_COEFFICIENTS", 100_000)
    x = Expression.symbols(1000)
    spread = apply("log", apply("sum", summed(apply("exp", x), np.zeros(1000), 1)))
    with pytest.raises(InputError, match="1,000,000 coefficients"):
        jacobian(gradient(spread, x), x)
