"""SCIP's back end, against closed forms and enumeration."""

import itertools
import os
import signal
import subprocess
import time

import casadi as ca
import numpy as np
import pytest

from equiplay.sim.numerics.autodiff.tape import Tape
from equiplay.sim.numerics.nlp.active_set import NlpBounds
from equiplay.sim.numerics.nlp.scip import GlobalProgram, minimize_globally

INF = np.inf


def program(formulas, lower, upper, rows=(), size=1.0, **more):
    """`formulas(x)` gives the cost and then the constraints, whose ranges are `rows`."""
    x = ca.SX.sym("x", len(lower))
    ends = np.array(rows, dtype=float).reshape(-1, 2).T
    bounds = NlpBounds(np.array(lower, dtype=float), np.array(upper, dtype=float), *ends)
    return GlobalProgram(Tape([x], ca.vertcat(*formulas(x))), bounds, np.full(len(lower), size), **more)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x: x**4 - 3 * x**2 + x,
        lambda x: ca.sin(3 * x) + ca.cos(x) / 2,
        lambda x: ca.exp(-x) * x + ca.log(x + 3),
        lambda x: ca.sqrt(x + 2) - (x + 2) ** 1.5 / 4 + 2**x / 9,
        lambda x: ca.fmin(ca.fabs(x - 1), ca.fmax(x, -1) + 0.5),
        lambda x: x / (1 + x**2),
    ],
)
@pytest.mark.parametrize(("unit", "money"), [(1, 1), (1e6, 1e-5), (1e-4, 1e9)])
def test_the_bound_meets_the_least_value_on_a_grid_in_any_units(cost, unit, money, capfd):
    least = float(np.min(cost(ca.DM(np.linspace(-2, 2, 40001))).full()))
    scaled = program(lambda x: [money * cost(x / unit)], [-2 * unit], [2 * unit], size=unit)
    found = minimize_globally(scaled, 1e-6 * money, 10_000)
    assert found.status == "optimal"
    assert least - 2e-6 <= found.bound / money <= least
    assert float(cost(found.x[0] / unit)) == pytest.approx(least, abs=2e-6)
    assert capfd.readouterr() == ("", "")


def test_integers_agree_with_enumeration():
    matrix = np.random.default_rng(0).normal(size=(4, 4))
    points = [np.array(each) for each in itertools.product(range(-2, 3), repeat=4) if sum(each) <= 1]
    least = min(each @ matrix @ each for each in points)
    whole = program(
        lambda x: [ca.bilin(matrix, x, x), ca.sum1(x)],
        [-2] * 4,
        [2] * 4,
        [(-INF, 1)],
        integers=np.ones(4, bool),
    )
    found = minimize_globally(whole, 1e-6, 10_000)
    assert found.x @ matrix @ found.x == pytest.approx(least)
    assert least - 2e-6 <= found.bound <= least


def test_a_variable_may_be_paired_at_both_of_its_bounds():
    # The pairs make x the projection of 5 on [1, 3], whatever the cost prefers.
    pairs = np.array([[0, 0], [1, 2]]), np.array([[1.0, 3.0], [0.0, 0.0]])
    paired = program(
        lambda x: [x[0], x[0] - 5 - x[1] + x[2]], [1, 0, 0], [3, INF, INF], [(0, 0)], pairs=pairs
    )
    assert minimize_globally(paired, 1e-6, 100).x == pytest.approx([3, 0, 2])


def test_an_incumbent_is_proven_best():
    convex = program(lambda x: [(x[0] - 1) ** 2 + (x[1] - 1) ** 2 + 1], [-INF] * 2, [INF] * 2)
    found = minimize_globally(convex, 1e-6, 100, incumbent=np.ones(2))
    assert found.status == "optimal"
    assert 1 - 2e-6 <= found.bound <= 1


def test_infeasibility_is_proven_unless_an_incumbent_contradicts_it():
    empty = program(lambda x: [x[0], x[0] * x[1]], [0, 0], [1, 1], [(2, INF)])
    assert minimize_globally(empty, 1e-6, 100).status == "infeasible"
    assert minimize_globally(empty, 1e-6, 100, incumbent=np.ones(2)).status == "failed"


@pytest.mark.parametrize(
    "doubtful",
    [
        program(lambda x: [x[0] - 1e-12 * x[0] ** 2], [0], [INF]),
        program(lambda x: [ca.log(x[0])], [0], [1]),
        program(lambda x: [x[0], x[0] * x[1]], [0, 0], [1e-30, INF], [(1, INF)]),
        program(lambda x: [-x[0], x[0] - 1e-20 * x[1]], [0, 0], [1, INF], [(-INF, 0)]),
        program(lambda x: [-x[0]], [0], [INF]),
        program(lambda x: [ca.sign(x[0])], [-1], [1]),
    ],
)
def test_nothing_is_claimed_where_tolerances_could_hide_a_better_point(doubtful):
    found = minimize_globally(doubtful, 1e-6, 100)
    assert (found.status, found.bound) == ("failed", -INF)


def market_split():
    """A small problem that is very hard for branch and bound (Cornuejols and Dawande, 1999)."""
    weights = np.random.default_rng(0).integers(0, 100, (6, 50))
    rows = [(half, half) for half in weights.sum(axis=1) // 2]
    return program(lambda x: [x[0], weights @ x], [0] * 50, [1] * 50, rows, integers=np.ones(50, bool))


def test_limits_stop_the_search():
    assert minimize_globally(market_split(), 1e-6, 3).status == "stopped"
    assert minimize_globally(market_split(), 1e-6, 10**9, deadline=time.monotonic() + 0.1).status == "stopped"


def test_ctrl_c_is_passed_on():
    hard, previous = market_split(), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with (
            subprocess.Popen(["sh", "-c", f"sleep 0.3; kill -INT {os.getpid()}"]),
            pytest.raises(KeyboardInterrupt),
        ):
            minimize_globally(hard, 1e-6, 10**9, deadline=time.monotonic() + 20)
    finally:
        signal.signal(signal.SIGINT, previous)
