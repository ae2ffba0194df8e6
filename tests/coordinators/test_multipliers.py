"""Named constraints' multipliers, shadow prices in expressions, and labels, in every kind with formulas."""

import numpy as np
import pytest
import yaml
from scipy.optimize import linprog

from equiplay.coordinators import Play, certify, solve
from equiplay.scenarios import load
from equiplay.sim.numerics.linalg.triplets import Triplets
from equiplay.sim.numerics.nlp.multipliers import FirstOrder, least_multipliers


@pytest.fixture
def game(tmp_path):
    def build(text, **parameters):
        path = tmp_path / "game.yaml"
        path.write_text(yaml.safe_dump(yaml.safe_load(text) | {"parameters": parameters}, sort_keys=False))
        return load(path).game

    return build


ZONES = """
kind: nash
tables:
  zone: [{name: north, choke: 20, line: 4, cap: 1}, {name: south, choke: 12, line: 50, cap: .inf}]
expressions: {price: zone.choke - a.q - b.q, rent: grid*zone.line}
players:
  a:
    variables: {q: {over: zone, lower: 0}}
    maximize: price @ q
    constraints: {cap: q <= zone.cap}
    weight: 3
  b:
    variables: {q: {over: zone, lower: 0}}
    minimize: -price @ q
    constraints: {contract: "q['south'] == 2"}
shared: {grid: a.q + b.q <= zone.line}
""".replace(".inf", "inf")


@pytest.mark.parametrize(
    "method",
    [
        "newton",
        "price-coordination",
        *(
            pytest.param(f"{each}-regularization", marks=pytest.mark.slow)
            for each in ("partial", "coordinator")
        ),
    ],
)
def test_multipliers_are_unweighted_and_net_of_the_shadow_price(game, method):
    # In the north a sells 1 and b 3 at a price of 16. So b pays 13 for the line, and a a third of that.
    result = solve(game(ZONES), method)
    assert result.shadow_prices["grid"] == pytest.approx({"north": 13, "south": 0}, abs=1e-5)
    assert result.expressions["rent"] == pytest.approx({"north": 52, "south": 0}, abs=1e-4)
    assert result.multipliers["a"]["cap"] == pytest.approx({"north": 15 - 13 / 3, "south": 0}, abs=1e-5)
    assert result.multipliers["b"]["contract"] == pytest.approx(12 - 5 - 2 * 2, abs=1e-5)


@pytest.mark.parametrize(("method", "reason"), [("gauss-seidel", "normalized"), ("play", "simulation")])
def test_an_expression_is_left_out_where_there_are_no_prices(game, method, reason):
    result = solve(game(ZONES), Play(rounds=2) if method == "play" else method)
    assert list(result.expressions) == ["price"]
    assert reason in result.message.split("Left out for want of shadow prices")[1]


def test_a_failed_run_has_neither_prices_nor_multipliers(game):
    result = solve(game(ZONES.replace("== 2", "== 60")))
    assert (result.status, result.multipliers, list(result.expressions)) == ("infeasible", None, ["price"])
    assert "'rent'" in result.message and "no multipliers for 'cap' of a" in result.message


def test_messages_name_labels(game):
    profile = {"a": {"q": {"north": 2, "south": 0}}, "b": {"q": {"north": 0, "south": 2}}}
    assert "constraint 'cap' at [north] of a" in certify(game(ZONES), profile).message


ALONE = """
kind: nash
players:
  firm:
    variables: {x: {lower: 0, upper: 9}, y: {lower: 0, upper: 9}}
    maximize: %s
    constraints: {limit: "%s"}
"""


@pytest.mark.parametrize(
    ("objective", "constraint", "method"),
    [
        ("log(1 + x) + 2*log(1 + y)", "x + y <= 3 + room", "jacobi"),
        ("-(x - 5)^2 - (y - 6)^2", "max(x, y) <= 2 + room", "newton"),
        ("-(x - 5)^2 - (y - 1.5)^2", "abs(x - 1) + abs(y - 1) <= 1 + room", "newton"),
        ("-(x - 5)^2 - (y - 8)^2", "min(x, y) <= 2 + room", "gauss-seidel"),
        ("-x^2 - 2*y^2", "x + y >= 3 - room", "gauss-seidel"),
        ("-x^2 - 2*y^2", "x + y == 3 + room", "newton"),
        ("3*x - y", "x <= room", "newton"),
        ("3*x - y", "y <= room", "newton"),
        ("3*x - y", "x <= 9 + room", "newton"),
        ("1e9*x + 1e-3*y", "1e6*y <= 1 + room", "newton"),
    ],
)
def test_a_multiplier_is_the_slope_of_the_optimal_value(game, objective, constraint, method):
    here, there = (solve(game(ALONE % (objective, constraint), room=room), method) for room in (0, 1e-4))
    slope = (there.objectives["firm"] - here.objectives["firm"]) / 1e-4
    expected = 1e-9 if "1e9" in objective else slope  # that difference drowns in rounding
    assert here.multipliers["firm"]["limit"] == pytest.approx(expected, rel=1e-3, abs=1e-12)


@pytest.mark.parametrize(("slope", "expected"), [(2.0, 0.5), (-2.0, np.nan), (0.0, np.nan)])
def test_a_multiplier_is_given_only_if_it_makes_the_point_stationary(slope, expected):
    one, free, first = np.ones(1), np.full(1, np.inf), np.zeros(1, dtype=np.intp)
    point = FirstOrder(-one, one, free, free, Triplets((1, 1), first, first, slope * one), 0 * one, one < 0)
    assert least_multipliers(point, one > 0) == pytest.approx([expected], nan_ok=True)


def test_a_leaders_multiplier_allows_for_the_response(game):
    text = """
    kind: leader-follower
    expressions: {price: 20 - top.q - small.q - big.q, toll: pipe}
    leaders:
      top: {variables: {q: {lower: 0}}, maximize: price*q, constraints: {cap: q <= 4, idle: q <= 50}}
    followers:
      small: {variables: {q: {lower: 0}}, maximize: price*q, constraints: {cap: q <= 2}}
      big: {variables: {q: {lower: 0}}, maximize: price*q}
    shared: {pipe: small.q + big.q <= 100}
    """
    # big sells (18 - q)/2, so the leader earns q(18 - q)/2, and the price is 7.
    result = solve(game(text))
    assert result.multipliers == {
        "top": pytest.approx({"cap": 5, "idle": 0}),
        "small": {"cap": pytest.approx(5)},
    }
    assert result.expressions["toll"] == 0


STAGES = """
kind: two-stage
tables:
  good: [{name: tea, margin: 4}, {name: rum, margin: 7}]
scenarios:
  table: [{name: low, demand: 1, probability: 0.2}, {name: mid, demand: 4, probability: 0.3},
          {name: high, demand: 9, probability: 0.5}]
expressions: {sales: shop.sold}
players:
  shop:
    variables: {stock: {over: good, lower: 0}}
    maximize: -sum(stock)
    constraints: {space: sum(stock) <= 7 + space_room}
    weight: 2
    ambiguity: %s
    recourse:
      variables: {sold: {over: good, lower: 0}}
      maximize: good.margin @ sold
      constraints: {stocked: sold <= stock, wanted: sold <= demand + demand_room}
"""


def test_two_stage_multipliers_are_the_duals_of_the_extensive_form(game, tmp_path):
    result = solve(game(STAGES % "{type: none}", space_room=0, demand_room=0), out=tmp_path / "run")
    sold = np.hstack([np.zeros((6, 2)), np.eye(6)])
    rows = np.vstack([[1, 1, *[0] * 6], sold - np.tile(np.eye(2, 8), (3, 1)), sold])
    limits = np.concatenate([[7], np.zeros(6), np.repeat([1, 4, 9], 2)]) + 1e-6 * (np.arange(13) > 6)
    duals = -linprog(np.append([1, 1], -np.outer([0.2, 0.3, 0.5], [4, 7])), rows, limits).ineqlin.marginals
    table = result.tables["scenario_multipliers"]
    assert result.multipliers["shop"]["space"] == pytest.approx(duals[0])
    assert table["value"][table["constraint"] == "wanted"] == pytest.approx(duals[7:], abs=1e-7)
    assert (table["good"][:2].tolist(), table["worst_case"][0]) == (["tea", "rum"], pytest.approx(0.2))
    assert list(result.expressions["sales"]) == list(result.multipliers["shop"]["wanted"]) == ["tea", "rum"]


@pytest.mark.parametrize(
    "ambiguity", ["{type: kl, radius: 0.1}", pytest.param("{type: cvar, level: 0.3}", marks=pytest.mark.slow)]
)
def test_two_stage_multipliers_are_slopes_of_the_worst_case_payoff(game, ambiguity):
    here, *moved = (
        solve(game(STAGES % ambiguity, space_room=space, demand_room=demand))
        for space, demand in [(0, 0), (1e-4, 0), (0, 1e-4)]
    )
    slopes = [(each.objectives["shop"] - here.objectives["shop"]) / 1e-4 for each in moved]
    found = here.multipliers["shop"]
    assert [found["space"], sum(found["wanted"].values())] == pytest.approx(slopes, abs=2e-3)


def test_a_minmax_multiplier_follows_the_minimizer_that_gains_most(game):
    text = """
    kind: minmax
    variables: {x: {lower: -5, upper: 5}}
    plus_max_of: [-x^2, -3 - x]
    constraints: {right: x <= 1, left: 2*x >= -2}
    """
    assert solve(game(text)).multipliers == {"minimizer": pytest.approx({"right": 2, "left": 1})}


def test_mixed_strategies_say_that_they_have_no_multipliers(game):
    text = """
    kind: polynomial
    maximizer: {variables: {x: {lower: -1, upper: 1}}, constraints: {cap: x <= 0.5}}
    minimizer: {variables: {y: {lower: -1, upper: 1}}}
    payoff: x + y^2
    """
    result = solve(game(text))
    assert result.ok and result.multipliers is None and "no multipliers for 'cap'" in result.message


def test_a_two_stage_expression_takes_each_scenarios_own_price(game):
    text = """
    kind: two-stage
    scenarios: {table: [{demand: 10, probability: 0.25}, {demand: 4, probability: 0.75}]}
    expressions: {product: pipe*demand}
    players:
      firm:
        count: 2
        variables: {k: {lower: 0}}
        maximize: -k^2
        recourse:
          variables: {q: {lower: 0}}
          maximize: (demand - sum(firm.q))*q
          constraints: {cap: q <= 5 + k}
    shared: {pipe: sum(firm.q) <= 4}
    """
    # Only high demand fills the pipe, at a price of 10 - 3*2.
    result = solve(game(text))
    assert result.expressions["product"] == pytest.approx(0.25 * 4 * 10)
    assert list(result.multipliers.values()) == [{"cap": 0}, {"cap": 0}]
