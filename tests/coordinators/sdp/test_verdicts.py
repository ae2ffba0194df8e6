"""Moment bounds prove what they claim: on a proven box, from feasible points, and by the one allowance."""

from fractions import Fraction

import casadi
import numpy as np
import pytest
from pytest import approx
from support.games import game_of, run, written

from equiplay.coordinators import certify, solve
from equiplay.sim.numerics.autodiff.graph import Graph
from equiplay.sim.numerics.autodiff.tape import Tape
from equiplay.sim.numerics.verification.graph_intervals import GraphRanges
from equiplay.sim.numerics.verification.intervals import enclose

PLANE = "variables: {x: {}, y: {}}\n"
slow = pytest.mark.slow


def minimized(text, overrides=None):
    return run(written(text, kind="minmax"), overrides)


def alone(cost):
    return game_of(f"players: {{a: {{variables: {{x: {{}}, y: {{}}}}, minimize: '{cost}'}}}}")


def test_a_far_piece_of_the_set_is_searched():
    result = minimized("variables: {x: {}}\nconstraints: [(x^2 - 1)*((x - 100)^2 - 1) <= 0]\nminimize: -x")
    assert result.value == approx(-101) and result.certificate.level == "global"


def test_a_set_that_lies_far_out_is_not_empty():
    result = minimized("variables: {x: {}}\nconstraints: [(x^2 + 1)*((x - 100)^2 - 1) <= 0]\nminimize: x")
    assert result.value == approx(99) and result.certificate.level == "global"


def test_a_far_well_refutes_the_near_one():
    game = alone("(x^2 + y^2)*((x - 100)^2 + (y - 100)^2)/1e4 - 0.01*(x + y)")
    # On the diagonal the cost is 4 t^2 (t - 100)^2 / 1e4 - 0.02 t.
    near, _, far = np.sort(np.roots([16e-4, -0.24, 8, -0.02]))
    certificate = certify(game, {"a": {"x": near, "y": near}})
    assert certificate.level == "refuted" and certificate.deviation.strategy == approx({"x": far, "y": far})
    assert certify(game, {"a": {"x": far, "y": far}}).level == "global"


@pytest.mark.parametrize(
    ("rows", "least"),
    [
        ("x + y <= 1, x - y <= 1, y - x <= 1, -x - y <= 1", -1),
        ("x >= 0, y >= 0, x + y == 1", 0),
        ("y >= x^2, y <= x + 2", -1),
        pytest.param("x^2 + x*y + y^2 <= 3", -2, marks=slow),
        pytest.param("(x + y)^4 + (x - y)^2 <= 5", -1.5, marks=slow),
        pytest.param("x^2 + y^2 <= 2/(1 + x^2)", -1, marks=slow),
    ],
)
def test_a_set_that_only_its_constraints_bound_is_proven(rows, least):
    result = minimized(PLANE + f"constraints: [{rows}]\nminimize: x")
    assert result.certificate.level == "global" and result.value == approx(least, abs=1e-7)


@pytest.mark.parametrize(
    "cost",
    [
        "100*(y - x^2)^2 + (1 - x)^2",
        pytest.param("100*(y - x^2)^2 + x^2 - 2*x", marks=slow),
        pytest.param("x^4 - 2*x^2 + (y - x)^2 + (y - 1)^2", marks=slow),
    ],
)
def test_a_coercive_cost_without_bounds_is_proven(cost):
    assert certify(alone(cost), {"a": {"x": 1, "y": 1}}).level == "global"


def test_an_empty_set_without_bounds_is_proven_empty():
    assert (
        minimized(PLANE + "constraints: [x^2 + x*y + y^2 <= 1, x + y >= 3]\nminimize: x").status
        == "infeasible"
    )


@pytest.mark.slow
def test_a_box_that_is_only_guessed_proves_nothing(monkeypatch):
    monkeypatch.setattr("equiplay.coordinators.sdp.sets.prove_box", lambda *_: None)
    monkeypatch.setattr("equiplay.coordinators.sdp.unbounded.prove_box", lambda *_: None)
    monkeypatch.setattr("equiplay.coordinators.sdp.unbounded.Identity.of", lambda *_: None)
    result = minimized(PLANE + "constraints: [x^2 + y^2 <= 1]\nminimize: x")
    assert result.certificate.level == "local" and result.bounds == [-np.inf, approx(-1)]
    assert minimized(PLANE + "constraints: [x^2 + y^2 <= -1]\nminimize: x").status == "not-converged"


@pytest.mark.parametrize("shift", [1e3, pytest.param(0, marks=slow), pytest.param(1e6, marks=slow)])
def test_a_shift_does_not_tie_two_wells(shift):
    result = minimized(
        f"variables: {{x: {{lower: {shift - 1000}, upper: {shift + 1000}}}}}\n"
        f"minimize: (x - {shift})^2*(x - {shift + 2})^2 + 0.1*({shift + 2} - x)"
    )
    deeper = np.roots([4, -12, 8, -0.1]).max()
    assert [each["x"] - shift for each in result.minimizers] == approx([deeper])
    (allowance,) = result.certificate.allowances.values()
    assert result.ok and result.certificate.gap <= allowance < 2e-9


@slow
def test_the_upper_bound_at_a_cusp_comes_from_a_feasible_point():
    result = minimized(
        "variables: {x: {lower: -2, upper: 2}, y: {lower: -2, upper: 2}}\n"
        "constraints: [x - y <= (1 - x - y)^3, y <= x]\nminimize: -x - y",
        {"method": {"name": "moment", "max_order": 2}},
    )
    assert result.bounds[0] <= -1 + 1e-12 and result.bounds[1] == approx(-1, abs=2e-5)


def test_the_tip_of_a_cusp_is_proven():
    result = minimized(
        "variables: {x: {lower: -2, upper: 2}, y: {lower: 0, upper: 2}}\n"
        "constraints: [y <= (1 - x)^3]\nminimize: -x"
    )
    assert result.ok and result.bounds == approx([-1, -1], abs=1e-6) and result.value >= -1 - 1e-12


@pytest.mark.parametrize("cost", ["x^2 - x^3 + x*y + y^2", pytest.param("x^4 - x^5 + y^2", marks=slow)])
def test_a_minimum_of_exactly_zero_is_proven(cost):
    result = minimized(
        f"variables: {{x: {{lower: -1, upper: 0.5}}, y: {{lower: -1, upper: 2}}}}\nminimize: {cost}"
    )
    assert result.ok and result.bounds == approx([0, 0], abs=1e-20)


def test_a_short_continuum_in_a_wide_box_is_not_one_minimizer():
    result = minimized("variables: {x: {lower: 0, upper: 2e6}}\nplus_max_of: [0*x, (x - 1e6)^2 - 1]")
    assert result.value == 0 and "continuum" in result.message


def test_a_shifted_game_of_value_zero_is_proven():
    result = solve(
        game_of(
            """
            maximizer: {variables: {x: {lower: 0, upper: 2000}}}
            minimizer: {variables: {y: {lower: 0, upper: 2000}}}
            payoff: -((x - 1000)^2 - 4)^2 + (y - 1000)^2 + (x - 1000)*(y - 1000)
            """,
            "polynomial",
        )
    )
    certificate, atoms = result.certificate, result.strategies["maximizer"]["atoms"]
    assert certificate.level == "global" and result.bounds == approx([0, 0], abs=1e-9)
    assert sorted(each["point"]["x"] for each in atoms) == approx([998, 1002])
    assert all(certificate.gaps[name] <= each < 1e-9 for name, each in certificate.allowances.items())


def enclosures(formula, points):
    """By the tape and by the graph, on boxes of one point."""
    x = casadi.SX.sym("x", 2)
    by_tape = enclose(Tape([x], formula(x[0], x[1])), points, points)
    low, high = GraphRanges(Graph.of_scalars([x], formula(x[0], x[1])), points, points).output
    return [(by_tape.low[:, 0], by_tape.high[:, 0]), (low[0], high[0])]


@pytest.mark.parametrize(
    "formula",
    [lambda a, b: 3 * a - b + 7, lambda a, b: a * b - a**2, lambda a, b: a / b, lambda a, b: a**5 + b],
)
def test_intervals_hold_the_exact_value(formula):
    points = np.random.default_rng(0).normal(size=(200, 2))
    exact = [formula(Fraction(a), Fraction(b)) for a, b in points.tolist()]
    for low, high in enclosures(formula, points):
        assert all(a <= value <= b for a, value, b in zip(low.tolist(), exact, high.tolist(), strict=True))
        assert low == approx(high, rel=1e-13, abs=1e-13)


def test_intervals_keep_exact_results_exact():
    def formula(a, b):
        return a / b + casadi.sqrt(a - b) + casadi.exp(a - 4 * b) + casadi.log(a - 11) - b**2.0

    for low, high in enclosures(formula, np.array([[12.0, 3.0]])):
        assert low == high == 4 + 3 + 1 + 0 - 9
