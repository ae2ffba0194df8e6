from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from support.extensive_form import KINDS, Plants
from support.games import decisions, game_of, run, written

from equiplay.coordinators import ProgressiveHedging, certify, evaluate, solve
from equiplay.scenarios import load
from equiplay.sim import Ambiguity, InputError, Market

NEWSVENDOR = """
scenarios:
  table: [{name: low, demand: 2}, {name: mid, demand: 4}, {name: high, demand: 9}]
players:
  shop:
    variables: {stock: {lower: 0}}
    maximize: -stock
    recourse:
      variables: {sold: {lower: 0, upper: demand}}
      maximize: 2*sold
      constraints: [sold <= stock]
"""


def staged(text, overrides=None):
    return run(written(text, kind="two-stage"), overrides)


@pytest.mark.parametrize(
    ("sets", "capacities", "profits"),
    [
        ([{"type": "kl", "radius": 1}] * 2, [1.95704276, 1.65378029], [9.70508892, 6.61771289]),
        (["none", {"type": "kl", "radius": 2}], [4.12314045, 1.34297625], [25.5177886, 3.99130208]),
        (
            [{"type": "cvar", "level": each} for each in (0.5, 0.8)],
            [2.58075165, 1.37862023],
            [14.53453285, 4.47769675],
        ),
    ],
)
def test_the_robust_cournot_game_agrees_with_root_finding_on_its_first_stage(sets, capacities, profits):
    result = run("robust-cournot", {f"players.firm{n}.ambiguity": each for n, each in enumerate(sets, 1)})
    assert result.certificate.level == "global" and decisions(result) == approx(capacities, rel=1e-6)
    assert list(result.objectives.values()) == approx(profits, rel=1e-6)


def test_the_literal_algorithms_reach_the_same_point():
    options = ProgressiveHedging(accelerate=False, proximal_weight=0.8, damping=0, tolerance=1e-7)
    result = solve(load("robust-cournot").game, options)
    assert result.ok and decisions(result) == approx([1.95704276, 1.65378029], rel=1e-5)


def test_the_farmer_sows_as_in_birge_and_louveaux():
    result = run("farmer")
    assert decisions(result) == approx([170, 80, 250]) and result.objectives["farmer"] == approx(108390)


def test_worst_cases_at_vertices_do_not_make_the_pigs_oscillate():
    result = run("boxed-pigs")
    assert result.certificate.level == "global" and decisions(result) == approx([0, 0], abs=1e-7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("firms", "linear", "units"), [(1, True, (1e9, 1)), (3, False, (1e-3, 1e3))])
def test_each_players_plan_is_optimal_in_its_extensive_form(kind, firms, linear, units):
    plants = Plants.random(KINDS.index(kind), firms, kind, linear)
    result = solve(plants.game(*units))
    assert result.ok and result.certificate.level == "global"
    sales = plants.sales(result) / units[1]
    for firm, name in enumerate(result.strategies):
        rivals, built = sales.sum(axis=1) - sales[:, firm], np.array(result.strategies[name]["x"]) / units[1]
        best = plants.least_cost(firm, rivals)
        assert result.objectives[name] / units[0] == approx(best, rel=1e-5, abs=1e-5)
        assert plants.least_cost(firm, rivals, built) == approx(best, rel=1e-5, abs=1e-5)


def test_a_scenario_binds_even_where_its_player_gives_it_no_weight():
    result = staged(
        """
        scenarios: {table: [{need: 5, fee: 0}, {need: 1, fee: 100}]}
        players:
          a:
            variables: {x: {lower: 0}}
            minimize: x + fee
            recourse: {variables: {y: {lower: need}}, constraints: [y <= x]}
            ambiguity: worst-case
        """
    )
    assert result.ok and decisions(result) == approx([5]) and result.objectives["a"] == approx(105)


def test_the_tables_hold_the_recourse_its_prices_and_the_worst_case():
    result = staged(NEWSVENDOR, {"players.shop.ambiguity": {"type": "total-variation", "radius": 0.1}})
    assert decisions(result) == approx([4])
    assert result.tables["recourse"]["value"] == approx([2, 4, 4])
    assert result.tables["distributions"]["worst_case"][0] == approx(1 / 3 + 0.1)
    prices = result.tables["shadow_prices"]
    assert prices["value"][prices["constraint"] == "recourse.constraints[0]"][[0, 2]] == approx(
        [0, 2], abs=1e-6
    )


SHARED = """
scenarios: {table: [{a: 10, line: 4}, {a: 16, line: 100}]}
players:
  firm:
    count: 2
    variables: {x: {lower: 0}}
    maximize: 10*x - x^2/2
    recourse:
      variables: {q: {lower: 0}}
      maximize: (a - sum(firm.q))*q
shared:
  land: sum(firm.x) <= 6
  grid: sum(firm.q) <= line
"""


def test_shared_constraints_have_one_price_in_the_first_stage_and_one_a_scenario_in_the_second():
    result = staged(SHARED)
    assert result.certificate.level == "global" and decisions(result) == approx([3, 3])
    assert result.tables["recourse"]["value"] == approx([2, 2, 16 / 3, 16 / 3])
    assert result.shadow_prices == approx({"land": 7, "grid": (4 + 0) / 2})


def test_one_stage_with_a_kink_finds_the_median():
    game = (
        "scenarios: {table: [{d: 1}, {d: 3}, {d: 10}]}\nplayers: {a: {variables: {x: {}}, minimize: abs(x "
        "- d)}}"
    )
    result = staged(game)
    assert result.certificate.level == "global" and decisions(result) == approx([3])


def test_nonlinear_costs_meet_their_first_order_condition():
    game = (
        "scenarios: {table: [{d: 1}, {d: 3}]}\nplayers: {a: {variables: {x: {lower: 0.01}}, maximize: "
        "d*log(x) - x^3/3}}"
    )
    result = staged(game)
    assert result.certificate.level == "global" and decisions(result) == approx([2 ** (1 / 3)])


@pytest.mark.parametrize(("added", "level"), [("", "global"), (" + 1e-12*exp(x)", "local")])
def test_a_problem_that_is_not_convex_is_certified_globally_only_if_it_is_polynomial(added, level):
    result = staged(
        "scenarios: {table: [{d: 0.1}, {d: 0.3}]}\n"
        "players: {a: {variables: {x: {lower: -2, upper: 2, start: 1}}, minimize: (x^2 - 1)^2 + d*x"
        + added
        + "}}"
    )
    assert result.certificate.level == level and decisions(result) == approx(
        [np.roots([4, 0, -4, 0.2]).min()]
    )


def test_infeasible_recourse_names_the_scenario_and_the_player():
    changes = {"players.shop.recourse.constraints": ["sold <= stock", "sold >= demand"]}
    result = staged(NEWSVENDOR, changes | {"players.shop.variables.stock.upper": 5})
    assert result.status == "infeasible" and "of shop in scenario high" in result.message


def test_a_payoff_without_limit_is_reported():
    result = staged(NEWSVENDOR, {"players.shop.maximize": "stock"})
    assert result.status == "unbounded" and "shop" in result.message


def test_certify_measures_the_gain_of_a_better_first_stage():
    game = game_of(NEWSVENDOR, "two-stage")
    assert certify(game, {"shop": {"stock": 4}}).level == "global"
    refuted = certify(game, {"shop": {"stock": 2}})
    assert refuted.level == "refuted" and refuted.gap == approx(2 / 3)
    assert refuted.deviation.strategy["stock"] == approx(4)


def test_a_first_stage_is_evaluated_on_unseen_scenarios():
    spread = evaluate(
        game_of(NEWSVENDOR, "two-stage"), {"shop": {"stock": 4}}, {"demand": [0, 1, 3, 5, 20]}
    ).payoffs["shop"]
    assert (spread.mean, spread.quantiles["0.5"], spread.worst) == approx((0.8, 2, -4), abs=1e-7)


def test_evaluation_lists_the_scenarios_that_the_first_stage_cannot_serve():
    game = game_of(NEWSVENDOR.replace("sold <= stock", "sold <= stock, sold >= demand"), "two-stage")
    evaluation = evaluate(game, {"shop": {"stock": 4}})
    assert evaluation.infeasible == ["high"] and evaluation.payoffs["shop"].mean == approx(2)


class Band(Ambiguity):
    """Two scenarios, the first with a probability between 0.2 and 0.4."""

    def worst_case(self, costs, scenarios):
        return np.array([0.4, 0.6] if costs[0] > costs[1] else [0.2, 0.8])


def guarded(ambiguity):
    market = Market()
    target, player = market.scenarios({"d": [0, 10]}).d, market.player("a")
    player.minimize((player.variable("x") - target) ** 2)
    player.guard_against(ambiguity)
    return market.build()


def test_a_users_own_ambiguity_set_is_used():
    assert decisions(solve(guarded(Band()))) == approx([6])


def test_a_users_set_that_gives_no_distribution_is_refused():
    class Broken(Ambiguity):
        def worst_case(self, costs, scenarios):
            return costs * 3

    with pytest.raises(InputError, match="gave no distribution"):
        solve(guarded(Broken()))


@pytest.mark.parametrize("sobol", [False, True])
@pytest.mark.parametrize(
    "law",
    [
        "{type: uniform, lower: 3.268, upper: 6.732}",
        "{type: normal, mean: 5, std: 1}",
        "{type: lognormal, mean: 5, std: 1}",
    ],
)
def test_samples_are_seeded_and_have_the_stated_moments(law, sobol):
    name = written(
        f"scenarios: {{count: 4096, sobol: {sobol}, sample: {{d: {law}}}}}\nplayers: "
        f"{{a: {{variables: {{x: {{}}}}, minimize: (x - d)^2}}}}",
        kind="two-stage",
    )
    first, again, other = (load(name, {"seed": seed}).game.scenarios.values for seed in (1, 1, 2))
    assert (first == again).all() and (first != other).all()
    assert (first.mean(), first.std()) == approx((5, 1), abs=0.005 if sobol else 0.06)


@pytest.mark.parametrize(
    ("changes", "says"),
    [
        ({"players.shop.ambiguity": {"type": "kl"}}, "'radius' is missing"),
        ({"players.shop.ambiguity": {"type": "cvar", "radius": 1}}, "cvar takes level"),
        (
            {"players.shop.ambiguity": {"type": "candidates", "distributions": [[0.5, 0.5]]}},
            "there are 3 scenarios",
        ),
        ({"players.shop.recourse.minimize": "sold"}, "same sense"),
        ({"scenarios.table": [{"demand": 1, "probability": 0.4}]}, "add up to 0.4"),
        ({"method.name": "newton"}, "other kinds"),
    ],
)
def test_bad_input_names_its_cause(changes, says):
    with pytest.raises(InputError, match=says):
        staged(NEWSVENDOR, changes)


def test_a_csv_of_scenarios_may_carry_probabilities():
    Path("demand.csv").write_text("Name;Probability;demand\nlow;0,1;2\nmid;0,1;4\nhigh;0,8;9\n")
    assert decisions(staged(NEWSVENDOR, {"scenarios.table": "demand.csv"})) == approx([9])


def test_ray_and_packing_change_no_digit(ray_runtime):
    results = [
        run("robust-cournot"),
        run("robust-cournot", actors=7),
        run("robust-cournot", runtime=ray_runtime),
    ]
    assert all(replace(each, seconds=0) == replace(results[0], seconds=0) for each in results)
