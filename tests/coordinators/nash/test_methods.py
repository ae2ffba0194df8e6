import numpy as np
import pytest
from pytest import approx
from support.games import METHODS, QUICK_METHODS, RIVER_BASIN, decisions, game_of, run

from equiplay.coordinators import GaussSeidel, Jacobi, PartialRegularization, solve
from equiplay.scenarios import load
from equiplay.sim import InputError, Market


@pytest.mark.parametrize("method", [*METHODS, "gauss-seidel", "jacobi", "auto"])
def test_every_method_finds_the_cournot_quantities(method):
    result = run("duopoly", {"method.name": method})
    assert (result.status, result.certificate.level, result.concept) == ("converged", "global", "nash")
    assert decisions(result) == approx([16 / 3] * 2, rel=1e-7)
    assert result.objectives["north"] == approx(256 / 9)
    assert result.expressions["price"] == approx(28 / 3)


@pytest.mark.parametrize("method", METHODS)
def test_the_river_basin_has_its_published_normalized_equilibrium(method):
    result = run("river-basin", {"method.name": method})
    assert (result.certificate.level, result.concept) == ("global", "normalized")
    assert decisions(result) == approx(RIVER_BASIN, rel=1e-6)
    assert result.shadow_prices == approx({"station1": 0.57436, "station2": 0}, abs=1e-5)


@pytest.mark.parametrize("method", QUICK_METHODS)
def test_weights_move_the_normalized_equilibrium(method):
    # 3 * 2(1 - a) = 2(1/2 - b) = price, with a + b = 1.
    result = run("shared-budget", {"method.name": method, "players.a.weight": 3})
    assert decisions(result) == approx([0.875, 0.125], rel=1e-6)
    assert result.shadow_prices["budget"] == approx(0.75, rel=1e-6)


@pytest.mark.parametrize("method", QUICK_METHODS)
def test_a_shared_equation_may_have_a_negative_price(method):
    game = game_of("""
        players:
          a: {variables: {x: {}}, minimize: (x - 1)^2}
          b: {variables: {x: {}}, minimize: (x - 2)^2}
        shared: {balance: a.x + b.x == 5}
    """)
    result = solve(game, method)
    assert decisions(result) == approx([2, 3], rel=1e-6)
    assert result.shadow_prices["balance"] == approx(-2, rel=1e-6)


@pytest.mark.parametrize("method", ["gauss-seidel", "jacobi"])
def test_best_responses_under_shared_constraints_do_not_claim_the_normalized_equilibrium(method):
    result = run("shared-budget", {"method.name": method})
    a, b = decisions(result)
    assert a + b == approx(1) and 0.5 - 1e-7 <= a <= 1 + 1e-7
    assert (result.ok, result.concept, result.shadow_prices) == (True, "generalized", {})
    assert "need not be the normalized one" in result.message


@pytest.mark.parametrize(
    ("capacity", "quantities"),
    [
        (75, [10.40384808, 13.03588333, 15.40739053, 17.38154966, 18.7713284]),
        (1000, [36.93251082, 41.81814166, 43.70657852, 42.65923974, 39.17895252]),
    ],
)
@pytest.mark.parametrize("method", ["newton", "price-coordination"])
def test_the_oligopoly_of_murphy_sherali_and_soyster(method, capacity, quantities):
    result = run("oligopoly", {"method.name": method, "parameters.capacity": capacity})
    assert result.ok and decisions(result) == approx(quantities, rel=1e-6)


def test_internet_switching_has_its_closed_form():
    assert decisions(run("internet-switching")) == approx([9 / 100] * 10)


def test_a_large_group_meets_the_first_order_conditions_of_linear_cournot():
    costs, market = np.random.default_rng(1).uniform(1, 2, 3000), Market()
    firms = market.group("firm", table={"cost": costs})
    q = firms.variable("q", lower=0)
    firms.maximize((100 - 0.01 * q.sum() - firms.cost) * q - q**2)
    market.share("cap", q.sum() <= 4000)
    result = solve(market.build())
    margin = (4000 * 2.01 + costs.sum()) / 3000  # the price less the shadow price
    assert result.certificate.level == "global"
    assert decisions(result) == approx((margin - costs) / 2.01)
    assert result.shadow_prices["cap"] == approx(60 - margin)


@pytest.mark.slow
def test_the_tangent_cone_is_what_makes_partial_regularization_quick():
    game = load("river-basin").game
    with_cone, without = (
        solve(game, PartialRegularization(proximal_weight=0.01, tangent_cone=cone, max_iterations=150))
        for cone in (True, False)
    )
    assert with_cone.ok and decisions(with_cone) == approx(RIVER_BASIN, rel=1e-6)
    assert without.status == "not-converged"


CHASE = """
    players:
      cat: {variables: {x: {lower: 0, upper: 1, start: 0.2}}, minimize: (x - mouse.x)^2}
      mouse: {variables: {x: {lower: 0, upper: 1, start: 0.1}}, maximize: (x - cat.x)^2}
"""


@pytest.mark.parametrize("method", [GaussSeidel(damping=0), Jacobi(damping=0), "auto"])
def test_a_game_without_an_equilibrium_is_reported_as_cycling(method):
    result = solve(game_of(CHASE), method)
    assert (result.status, result.ok, result.certificate.level) == ("cycling", False, "refuted")


def test_jacobi_raises_its_damping_when_many_firms_overshoot():
    game = game_of("players: {firm: {count: 6, variables: {q: {lower: 0}}, maximize: (14 - sum(firm.q))*q}}")
    assert not solve(game, Jacobi(damping=0)).ok
    assert decisions(solve(game, Jacobi())) == approx([2] * 6, rel=1e-6)


@pytest.mark.parametrize("method", [*METHODS, "gauss-seidel", "auto"])
def test_an_infeasible_game_names_the_constraint(method):
    game = game_of("""
        players: {p: {count: 2, variables: {x: {lower: 1}}, minimize: x^2}}
        shared: {limit: sum(p.x) <= 1}
    """)
    result = solve(game, method)
    assert (result.status, result.certificate.level) == ("infeasible", "unchecked")
    assert "'limit'" in result.message


@pytest.mark.parametrize("method", ["newton", "gauss-seidel", "jacobi", "auto"])
def test_an_unbounded_game_names_the_player(method):
    game = game_of("""
        players:
          calm: {variables: {x: {}}, minimize: x^2}
          greedy: {variables: {x: {lower: 0}}, maximize: (1 + calm.x^2)*x}
    """)
    result = solve(game, method)
    assert result.status == "unbounded" and "greedy" in result.message


def test_a_run_out_of_iterations_is_not_called_converged():
    result = run("duopoly", {"method": {"name": "jacobi", "max_iterations": 3}})
    assert (result.status, result.iterations, result.certificate.level) == ("not-converged", 3, "refuted")


def test_a_stationary_start_that_is_no_equilibrium_is_left_behind():
    game = game_of("""
        players:
          one: {variables: {x: {lower: -1, upper: 1, start: 0}}, minimize: -x^2}
          two: {variables: {x: {lower: -1, upper: 1, start: 0}}, minimize: (x - one.x)^2}
    """)
    one, two = decisions(solve(game, "newton"))
    assert abs(one) == approx(1) and two == approx(one)


@pytest.mark.parametrize("method", ["newton", "price-coordination", "gauss-seidel"])
def test_convex_kinks_get_an_epigraph_form(method):
    # Soft thresholding: a = 3 - 1/2, and b stays at the kink because its pull of 1 is below 2.
    game = game_of("""
        players:
          a: {variables: {x: {}}, minimize: (x - 3)^2 + abs(x - b.x)}
          b: {variables: {x: {}}, minimize: "(x - 1/2)^2 + 2*max(x, -x)"}
    """)
    result = solve(game, method)
    assert result.certificate.level == "global" and decisions(result) == approx([2.5, 0], abs=1e-7)


def test_a_kink_that_bends_the_wrong_way_is_refused_by_smooth_methods_and_solved_by_auto():
    game = game_of("players: {a: {variables: {x: {lower: -1, upper: 3}}, minimize: (x - 0.2)^2 - abs(x)}}")
    with pytest.raises(InputError, match="no epigraph form"):
        solve(game, "newton")
    result = solve(game)
    assert decisions(result) == approx([0.7]) and "auto chose gauss-seidel" in result.message


def test_regularization_refuses_constraints_that_name_rivals():
    with pytest.raises(InputError, match="name rivals"):
        solve(load("four-equilibria").game, "partial-regularization")
