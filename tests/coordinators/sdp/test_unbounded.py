"""Min-max problems and polynomial games on unbounded sets. A bound must hold on the whole set."""

import math

import numpy as np
import pytest
from pytest import approx
from support.games import game_of, run, written

from equiplay.coordinators import Moment, solve
from equiplay.coordinators.sdp import sets
from equiplay.sim import InputError
from equiplay.sim.numerics.moments.leading_forms import LeadingForms

LINE, PLANE = "variables: {x: {}}\n", "variables: {x: {}, y: {}}\n"
QUADRANT = "variables: {x: {lower: 0}, y: {lower: 0}}\n"
FREE, HALF, UNIT = "{}", "{lower: 0}", "{lower: -1, upper: 1}"


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def minimized(text):
    return run(written(text, kind="minmax"))


def played(maximizer, minimizer, payoff):
    sets = f"maximizer: {{variables: {{x: {maximizer}}}}}\nminimizer: {{variables: {{y: {minimizer}}}}}\n"
    return run(written(f"{sets}payoff: {payoff}", kind="polynomial"))


@pytest.mark.parametrize(
    ("text", "least", "places"),
    [
        (LINE + "minimize: x^2 - 2*x + 5", 4, [1]),
        slow("variables: {x: {lower: 0}}\nminimize: x^2", 0, [0]),
        slow(LINE + "minimize: (x - 1e6)^2 + 3", 3, [1e6]),
        slow(LINE + "minimize: (x^2 - 1)^2", 0, [-1, 1]),
        slow(LINE + "minimize: x^2/(1 + x^2)", 0, [0]),
        slow(LINE + "minimize: x/(1 + x^2)", -0.5, [-1]),
        slow(LINE + "minimize: x^2*(x - 1e4)^2/1e8 - 1e-4*x", -1, [1e4]),
        slow("variables: {x: {lower: 1}}\nminimize: x + 4/x", 4, [2]),
        slow(QUADRANT + "constraints: [x + y >= 1]\nminimize: 2*x + 3*y", 2, [1]),
        slow(PLANE + "plus_max_of: [x + y, x - y, 1 - x]", 0.5, [0.5]),
        slow(PLANE + "constraints: [x*y == 1]\nminimize: x^2 + y^2", 2, [-1, 1]),
        slow("variables: {x: {}, y: {lower: 0, upper: 1}}\nconstraints: [x*y >= 1]\nminimize: x", 1, [1]),
    ],
)
def test_a_bounded_sublevel_set_gives_all_minimizers(text, least, places):
    result = minimized(text)
    assert result.certificate.level == "global" and result.bounds == approx([least, least], abs=1e-6)
    assert [each["x"] for each in result.minimizers] == approx(
        places
    ) and "global minimizer" in result.message


@pytest.mark.parametrize(
    ("text", "least"),
    [
        (PLANE + "minimize: x^4*y^2 + x^2*y^4 - 3*x^2*y^2 + 1", 0),  # Motzkin's polynomial
        slow(PLANE + "minimize: (x - y)^2 + 1", 1),
        slow(PLANE + "minimize: x^2 - 0.2*x*y + 0.01*y^2 + 1", 1),
        slow(PLANE + "minimize: x^2*y^2 - 2*x*y + 3", 2),
        slow(PLANE + "minimize: 100*y^2 - 200*y*x^2 + 100*x^4 + x^2 - 2*x + 2", 1),
        slow(PLANE + "minimize: (x*y - 1)^2 + 1 - 0.5/(1 + (x - 3e4)^2)", 0.5),
        slow(PLANE + "plus_max_of: [x, 1 - x, x - y^2]", 0.5),
        slow(QUADRANT + "constraints: [y <= x + 0.7]\nminimize: x - y", -0.7),
        slow("variables: {x: {size: 20}}\nminimize: sum(x^2) + sum(x)^2 - x[0]", -5 / 21),
        slow("variables: {x: {size: 30}}\nminimize: sum(100*(x[1:] - x[:-1]^2)^2 + (1 - x[:-1])^2)", 0),
    ],
)
def test_the_minimum_is_proven_where_leading_forms_are_degenerate_or_many(text, least):
    result = minimized(text)
    assert result.certificate.level == "global" and result.bounds == approx([least, least], abs=2e-6)
    assert result.bounds[0] <= least + 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("cost", ["x^2 + (x*y - 1)^2", "x^2 + x^2*y^2 - 2*x*y + 1", "1/(1 + x^2 + y^2)"])
def test_an_infimum_that_is_not_attained_is_bounded(cost):
    result = minimized(PLANE + f"minimize: {cost}")
    assert result.status == "not-converged" and "may not be attained" in result.message
    assert result.bounds[0] == 0 and 0 < result.bounds[1] < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cost", "least"),
    [("1 - 1/(1 + x^2) - 1.5/(1 + (x - 1e9)^2) + y^2", -0.5), ("x^2 + 1 - 2*x^2*y^2/(1e20 + x^2*y^2)", -1)],
)
def test_a_well_that_no_search_finds_still_keeps_the_bound_down(cost, least):
    result = minimized(PLANE + f"minimize: {cost}")
    assert result.bounds[0] <= least + 1e-9 and (not result.ok or result.value == approx(least))


@pytest.mark.parametrize(
    "text",
    [
        LINE + "minimize: x^2 + 1e-20*x^3",
        slow(LINE + "minimize: x^2/(1 + x^2) - 1e-12*x"),
        slow(PLANE + "minimize: x^2 - 2*x*y + 0.999999999999*y^2"),
        slow(PLANE + "minimize: x^2*(1 + y)^3 + y^2"),
        slow(PLANE + "constraints: [x == 2*y + 0.1]\nminimize: x + y"),
        slow(QUADRANT + "constraints: [y <= x + 0.7]\nminimize: x - 2*y"),
    ],
)
def test_a_ray_proves_that_there_is_no_minimum(text):
    result = minimized(text)
    assert result.status == "unbounded" and "along the ray" in result.message and result.value is None


@pytest.mark.slow
def test_constraints_that_rounding_reconciles_far_out_are_infeasible():
    assert (
        minimized(PLANE + "constraints: [x + y >= 1, x + y <= 0.999999]\nminimize: x").status == "infeasible"
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "says"),
    [
        (PLANE + "constraints: [y >= x^2]\nminimize: x", "neither a lower bound"),
        (PLANE + "minimize: (y - x^2)^2 - 1e-9*x", "neither a lower bound"),
        (LINE + "minimize: x^2 + 1/(1e12 - x)", "denominator is not positive"),
        ("variables: {x: {lower: 0}}\nminimize: x + 1/x", "denominator is not positive"),
    ],
)
def test_what_has_neither_a_bound_nor_a_ray_is_refused(text, says):
    with pytest.raises(InputError, match=says):
        minimized(text)


@pytest.mark.parametrize(
    ("maximizer", "minimizer", "payoff", "value", "means"),
    [
        (HALF, HALF, "y^2 - x^2 + x*y + 5*x - 7*y", 2.2, [3.4, 1.8]),
        slow(UNIT, FREE, "(x - y)^2", 1, [0, 0]),
        slow(FREE, FREE, "y^2 + x*y - (x^2 - 0.25)^2", 0, [0, 0]),
        slow(FREE, FREE, "(y - 300)^2 - (x - 1e6)^2 + 3*(x - 1e6)*(y - 300) + 2", 2, [1e6, 300]),
        slow(FREE, FREE, "3*x*y + x - 2*y", 2 / 3, [2 / 3, -1 / 3]),
        slow(FREE, UNIT, "x*(y - 0.37) - y^2", -1, [0, 0.37]),
        slow(UNIT, FREE, "(x - y)^2\ndiscount: 0.5\ncontinuation: x^2\nabsorbing_payoff: y^2", 1, [0, 0]),
    ],
)
def test_a_game_on_lines_and_half_lines_has_its_value(maximizer, minimizer, payoff, value, means):
    result = played(maximizer, minimizer, payoff)
    assert result.certificate.level == "global" and result.bounds == approx([value, value], abs=2e-6)
    atoms = [own["atoms"] for own in result.strategies.values()]
    found = [sum(each["weight"] * np.sum([*each["point"].values()]) for each in own) for own in atoms]
    assert found == approx(means, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("payoff", ["(x - y)^2", "y^2 - x^2 + 1e-9*x^3"])
def test_a_player_who_gains_without_limit_is_named(payoff):
    result = played(FREE, FREE, payoff)
    assert result.status == "not-converged" and result.bounds[1] == math.inf
    assert "maximizer gains without limit along the ray" in result.message


@pytest.mark.slow
def test_a_probability_must_hold_on_the_whole_line():
    with pytest.raises(InputError, match="this is a probability"):
        played(UNIT, FREE, "(x - y)^2\ndiscount: 0.5\ncontinuation: 1e-12*y^2\nabsorbing_payoff: y^2")


@pytest.mark.parametrize(
    "text",
    [
        QUADRANT + "constraints: [x <= 0.57*y]\nminimize: 50*0.57*y - 50*x",
        slow(QUADRANT + "constraints: [x <= y]\nminimize: 3.3e12*y - 1.1*3e12*x"),
    ],
)
def test_a_tie_that_rounding_breaks_is_no_ray(text):
    with pytest.raises(InputError, match="The least value found is 0"):
        minimized(text)


def test_a_ray_shows_its_slope_which_may_be_rounding_error():
    slope = 0.1 + 0.2 - 0.3
    assert f"by about {slope:.3g}*t after" in minimized(LINE + "minimize: (0.1 + 0.2 - 0.3)*x").message


def test_large_data_that_differ_by_rounding_do_not_empty_the_set():
    result = minimized(PLANE + "constraints: [x + y >= 1.1*3e9, x + y <= 3.3e9]\nminimize: (x - y)^2")
    assert result.ok and result.minimizers == [approx({"x": 1.65e9, "y": 1.65e9})]


@pytest.mark.slow
def test_a_small_contradiction_among_large_quantities_empties_the_set():
    result = minimized(PLANE + "constraints: [x - y >= 1e-3, x - y <= 0, x >= 1e9]\nminimize: x")
    assert result.status == "infeasible"


def test_a_ray_may_start_as_far_out_as_the_constraints_force():
    variables = "variables: {x: {size: 3, lower: 0}}\n"
    result = minimized(variables + "constraints: ['0.3*x[0] + 0.7*x[1] == 1e9/3']\nminimize: x[0] - x[2]")
    assert result.status == "unbounded" and "direction {'x': [0.0, 0.0, 1.0]}" in result.message


@pytest.mark.slow
def test_no_proof_is_begun_after_the_time_limit(monkeypatch):
    monkeypatch.delattr(LeadingForms, "recession_tests")
    text = PLANE + "minimize: x^2 + (x*y - 1)^2"
    # The set itself is looked at before the clock starts.
    monkeypatch.setattr(sets, "prove_box", lambda *_: None)
    result = solve(game_of(text, "minmax"), Moment(time_limit=1e-9))
    assert result.bounds[0] == 0 and "the time for proofs ran out" in result.message


@pytest.mark.slow
def test_no_window_moves_after_the_time_limit():
    players = "maximizer: {variables: {x: {}}}\nminimizer: {variables: {y: {}}}\n"
    game = game_of(players + "payoff: y^2 - (x - 1e6)^2", "polynomial")
    result = solve(game, Moment(time_limit=1e-9))
    assert "time_limit was reached" in result.message and result.bounds[0] <= 0 <= result.bounds[1]


def test_close_bounds_are_told_apart():
    assert sets.describe_bounds(5.0, 5.00000008) == "between 5 and 5.0000001"
