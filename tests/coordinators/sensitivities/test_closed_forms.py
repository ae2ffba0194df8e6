"""Sensitivities against closed forms: at regular points, at degenerate ones, and in the other kinds."""

import json

import pytest
from pytest import approx
from support.games import game_of

from equiplay.coordinators import Auto, Newton, solve
from equiplay.sim import InputError, Market


def sensitivities(text, method="auto", kind="nash"):
    result = solve(game_of(text, kind), method)
    assert result.ok and json.loads(result.to_json())["sensitivities"] == result.sensitivities
    return result.sensitivities


def single(objective, variable="{}", value=0, more=""):
    return sensitivities(f"""
        parameters: {{t: {value}}}
        players: {{a: {{variables: {{x: {variable}}}, minimize: "{objective}"}}}}
        sensitivities: [t]
        {more}
    """)["t"]


def by_side(found, *path):
    values = [found["left"], found, found["right"]]
    for key in path:
        values = [each[key] for each in values]
    return values


DUOPOLY = """
    parameters: {a: 20, room: ROOM, cost: [4, 6]}
    expressions: {price: a - sum(firm.q)}
    players:
      firm:
        table: [{name: north, first: 1}, {name: south, first: 0}]
        variables: {q: {lower: 0}}
        maximize: (price - first*cost[0] - (1 - first)*cost[1])*q
    shared: {pipe: sum(firm.q) <= room}
    sensitivities: [a, room, cost]
"""


@pytest.mark.parametrize("method", ["newton", "gauss-seidel", "jacobi", "price-coordination"])
def test_cournot_has_the_textbook_derivatives_whichever_method_solved_it(method):
    found = sensitivities(DUOPOLY.replace("ROOM", "100"), method)
    assert found["a"]["method"] == "kkt" and not found["a"]["message"] and "left" not in found["a"]
    assert found["a"]["expressions"]["price"] == approx(1 / 3)
    assert found["cost"]["strategies"]["north"]["q"] == approx([-2 / 3, 1 / 3])
    assert found["cost"]["objectives"]["north"] == approx([-8, 4])  # the profit is q^2, at q = 6
    assert found["room"]["strategies"]["south"]["q"] == 0


def test_a_shadow_price_and_a_rent_move_with_the_limit():
    # The price of the pipe is 15 - 1.5*room.
    text = DUOPOLY.replace("ROOM", "8").replace("expressions: {", "expressions: {rent: pipe*room, ")
    found = sensitivities(text)["room"]
    assert found["shadow_prices"]["pipe"] == approx(-1.5) and found["expressions"]["rent"] == approx(-9)


def test_a_limit_that_just_binds_gives_each_side_its_own_value():
    found = sensitivities(DUOPOLY.replace("ROOM", "10"))["room"]
    assert found["method"] == "kkt" and "degenerate" in found["message"]
    assert by_side(found, "shadow_prices", "pipe") == [approx(-1.5), None, 0]


def test_a_generalized_equilibrium_on_a_continuum_has_none():
    found = sensitivities(DUOPOLY.replace("ROOM", "8"), "gauss-seidel")["a"]
    assert found["method"] == "none" and "continuum" in found["message"] and not found["strategies"]


def test_sides_that_agree_give_a_value_at_a_degenerate_point():
    found = single("(x - t)^2 + 3*t", "{lower: 0}")
    assert by_side(found, "strategies", "a", "x") == [0, None, approx(1)]
    assert found["objectives"]["a"] == approx(3)


def test_a_bound_carries_its_variable_along():
    found = single("(x - 9)^2", "{lower: 0, upper: t^2}", 2)
    assert found["strategies"]["a"]["x"] == approx(4) and found["objectives"]["a"] == approx(-40)


def test_a_variable_stays_on_its_kink():
    found = single("5*abs(x - t) + x^2", value=1)
    assert found["method"] == "kkt" and found["strategies"]["a"]["x"] == approx(1)


def test_a_kink_without_an_epigraph_form_is_held_to_its_piece():
    found = single("(x - t)^2 - abs(x)", "{start: 3}", 3)
    assert found["method"] == "kkt" and found["objectives"]["a"] == approx(-1)


def test_a_kink_in_an_expression_is_one_sided():
    found = single(
        "(x - t)^2", value=2, more="expressions: {excess: 'max(a.x, 2)', top: 'min([a.x, 4 - a.x])'}"
    )
    assert by_side(found, "expressions", "excess") == [0, None, approx(1)]
    assert by_side(found, "expressions", "top") == [approx(1), None, approx(-1)]


def test_a_kink_in_the_parameter_is_noticed():
    found = single("(x - max(t, 2))^2", value=2)
    assert found["method"] == "finite-differences"
    assert by_side(found, "strategies", "a", "x") == [0, None, approx(1, rel=1e-3)]


MERIT_ORDER = """
    parameters: {tax: 0, levy: 0, demand: DEMAND}
    expressions: {total: sum(plant.q), revenue: "tax*plant.q[1]"}
    players:
      plant:
        table:
          - {name: hydro, cost: 5, capacity: 10, levied: 0}
          - {name: east, cost: 20, capacity: 30, levied: 1}
          - {name: west, cost: 20, capacity: 30, levied: 0}
        variables: {q: {lower: 0, upper: capacity}}
        maximize: (market.p - cost - tax - levied*levy)*q
      market: {variables: {p: {}}, complements: {p: CLEARING}}
    sensitivities: [tax, levy, demand]
"""


def merit_order(demand, clearing="sum(plant.q) - (demand - p)"):
    return sensitivities(MERIT_ORDER.replace("DEMAND", str(demand)).replace("CLEARING", clearing))


def test_tied_plants_leave_the_price_and_the_total_determined():
    found = merit_order(50)
    tax = found["tax"]
    assert tax["method"] == "kkt" and "singular" in tax["message"] and "left" not in tax
    assert tax["strategies"] == {
        "hydro": {"q": 0},
        "east": {"q": None},
        "west": {"q": None},
        "market": {"p": approx(1)},
    }
    assert tax["expressions"] == {"total": approx(-1), "revenue": None}
    assert found["demand"]["objectives"] == {"hydro": 0, "east": 0, "west": 0}


def test_a_levy_that_breaks_a_tie_moves_the_price_on_one_side_only():
    found = merit_order(50)["levy"]
    assert by_side(found, "strategies", "market", "p") == [approx(1, rel=1e-3), None, 0]
    assert by_side(found, "strategies", "east", "q") == [None] * 3


def test_tied_plants_that_are_about_to_start_share_the_new_demand_in_no_determined_way():
    found = merit_order(30)["demand"]
    assert by_side(found, "strategies", "market", "p") == [approx(1), None, 0]
    assert by_side(found, "strategies", "east", "q") == [0, None, None]
    assert by_side(found, "expressions", "total") == [0, None, approx(1)]


def test_a_price_on_a_step_of_the_supply_curve_has_no_derivative():
    found = merit_order(10, "sum(plant.q) - demand")
    assert found["tax"]["strategies"]["market"]["p"] is None and found["tax"]["strategies"]["hydro"]["q"] == 0
    assert by_side(found["demand"], "strategies", "hydro", "q") == [approx(1, rel=1e-3), None, 0]
    assert by_side(found["demand"], "strategies", "market", "p") == [None] * 3
    assert by_side(found["demand"], "strategies", "east", "q") == [0, None, None]


def test_each_equilibrium_has_its_own_derivatives():
    game = game_of("""
        parameters: {t: 4}
        players: {a: {variables: {x: {lower: -5, upper: 5}}, minimize: (x^2 - t)^2}}
        sensitivities: [t]
    """)
    found = solve(game, Newton(starts=8)).equilibria
    slopes = {
        round(each.strategies["a"]["x"]): each.sensitivities["t"]["strategies"]["a"]["x"] for each in found
    }
    assert slopes == approx({2: 0.25, -2: -0.25})


def test_a_parameter_over_a_table_adds_its_labels_last():
    market = Market("zones")
    zone = market.table("zone", {"name": ["north", "south"], "choke": [10, 20]})
    choke, firm = market.parameter("choke", zone.choke), market.player("firm")
    q = firm.variable("q", over=zone, lower=0)
    firm.maximize(((choke - q) * q).sum())
    found = solve(market.build()).sensitivities["choke"]
    assert found["axes"] == ["zone"] and found["objectives"]["firm"] == approx({"north": 5, "south": 10})
    assert found["strategies"]["firm"]["q"]["south"] == approx({"north": 0, "south": 0.5})


def test_a_long_sum_with_a_variable_of_its_own():
    found = sensitivities("""
        parameters: {t: 3}
        players: {a: {variables: {x: {size: 300}}, minimize: (sum(x) - t)^2 + sum(x^2)}}
        sensitivities: [t]
    """)["t"]
    assert found["method"] == "kkt" and found["strategies"]["a"]["x"] == approx([1 / 301] * 300)


def test_a_leader_is_differentiated_by_finite_differences():
    found = sensitivities(
        """
        parameters: {a: 12}
        leaders: {big: {variables: {q: {lower: 0}}, maximize: (a - q - small.q)*q}}
        followers: {small: {variables: {q: {lower: 0}}, maximize: (a - q - big.q)*q}}
        sensitivities: [a]
    """,
        kind="leader-follower",
    )["a"]
    assert found["method"] == "finite-differences" and "left" not in found
    assert found["strategies"]["small"]["q"] == approx(1 / 4, rel=1e-4)
    assert found["objectives"] == approx({"big": 3, "small": 1.5}, rel=1e-4)


def test_a_two_stage_game_is_differentiated_by_finite_differences():
    market = Market("investment")
    cost, demand = market.parameter("cost", 1.0), market.scenarios({"demand": [8, 12]}).demand
    firm = market.player("firm")
    size, q = firm.variable("size", lower=0), firm.variable("q", lower=0, recourse=True)
    firm.subject_to(q <= size)
    firm.maximize((demand - q) * q - cost * size)
    # Only the high demand fills the plant, so (12 - 2*size)/2 = cost.
    found = solve(market.build()).sensitivities["cost"]
    assert found["strategies"]["firm"]["size"] == approx(-1, rel=1e-3)
    assert found["objectives"]["firm"] == approx(-5, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, text, slope",
    [
        ("minmax", "variables: {x: {lower: -3, upper: 3}}\nminimize: x^2 - t*x", -1),
        (
            "polynomial",
            "maximizer: {variables: {x: {lower: -3, upper: 3}}}\n"
            "minimizer: {variables: {y: {lower: -3, upper: 3}}}\npayoff: t*x - x^2 + y^2",
            1,
        ),
    ],
)
def test_the_value_of_a_polynomial_problem_follows_the_envelope_theorem(kind, text, slope):
    found = sensitivities(f"{text}\nparameters: {{t: 2}}\nsensitivities: [t]", kind=kind)["t"]
    assert found["value"] == approx(slope, rel=1e-3)


def test_a_run_that_is_not_ok_has_none():
    result = solve(game_of(DUOPOLY.replace("ROOM", "-1")), Auto(max_iterations=20))
    assert not result.ok and result.sensitivities["a"]["method"] == "none"


def test_play_and_enormous_requests_are_refused():
    with pytest.raises(InputError, match="no equilibrium to differentiate"):
        solve(game_of(DUOPOLY.replace("ROOM", "8")), "play")
    market = Market("wide")
    aim, player = market.parameter("aim", [1.0] * 3000), market.player("a")
    player.minimize(((player.variable("x", 3000) - aim) ** 2).sum())
    with pytest.raises(InputError, match="Ask for fewer"):
        solve(market.build())
