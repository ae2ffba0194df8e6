import numpy as np
import pytest
from pytest import approx
from support.games import game_of, seeds

from equiplay.coordinators import Newton, certify, solve
from equiplay.scenarios import load
from equiplay.sim import InputError


def test_the_gain_from_deviating_is_that_of_the_best_response():
    # Against 4, the best response is 6 and earns 36, where 4 earns 32.
    certificate = certify(load("duopoly").game, {"north": {"q": 4}, "south": {"q": 4}})
    assert certificate.level == "refuted"
    assert certificate.gaps == approx({"north": 4, "south": 4})
    assert certificate.deviation.strategy == approx({"q": 6})


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("offset", [0, 1e6])
def test_neither_units_nor_a_large_constant_hide_a_gain(unit, offset):
    game = game_of(f"players: {{a: {{variables: {{x: {{}}}}, minimize: {unit}*((x - 1)^2 + {offset})}}}}")
    assert certify(game, {"a": {"x": 1.0}}).level == "global"
    assert certify(game, {"a": {"x": 1.05}}).level == "refuted"


def test_a_narrow_distant_well_refutes_a_local_minimum():
    game = game_of("players: {a: {variables: {x: {}}, minimize: x^2/1000 - 5*exp(-1000*(x - 40)^2)}}")
    certificate = certify(game, {"a": {"x": 0}})
    assert certificate.level == "refuted" and certificate.deviation.strategy["x"] == approx(40, abs=1e-3)


def test_a_player_whose_problem_is_not_proven_convex_gets_only_a_local_certificate():
    game = game_of(
        "players: {a: {variables: {x: {size: 2}}, minimize: '(x[0]*x[1] - 1)^2 + exp((x[0] - x[1])^2)'}}"
    )
    assert certify(game, {"a": {"x": [1, 1]}}).level == "local"
    assert certify(game, {"a": {"x": [0, 0]}}).level == "refuted"


def test_a_point_next_to_a_singularity_is_not_excused_by_its_huge_derivatives():
    game = load("oligopoly").game
    assert certify(game, {f"firm{index}": {"q": 3.7e-14} for index in range(1, 6)}).level == "refuted"


@pytest.mark.parametrize(("profile", "says"), [((1, 1), "'budget'"), ((-5, 0.5), None)])
def test_only_feasible_profiles_are_judged(profile, says):
    certificate = certify(
        load("shared-budget").game, {name: {"x": x} for name, x in zip("ab", profile, strict=True)}
    )
    assert certificate.level == ("unchecked" if says else "refuted")
    assert (says or "a gains") in certificate.message


def test_switching_the_check_off_says_unchecked():
    assert solve(load("duopoly").game, Newton(certify=False)).certificate.level == "unchecked"


@pytest.mark.parametrize(
    ("profile", "says"),
    [
        ({"north": {"q": 1}}, "'south' is missing"),
        ({"nort": {"q": 1}, "south": {"q": 1}}, "Did you mean 'north'"),
        ({"north": {"q": [1, 2]}, "south": {"q": 1}}, "expected a single number"),
        ({"north": {"q": float("nan")}, "south": {"q": 1}}, "expected a single number"),
    ],
)
def test_a_malformed_profile_is_refused(profile, says):
    with pytest.raises(InputError, match=says):
        certify(load("duopoly").game, profile)


@pytest.mark.parametrize("seed", seeds(12))
def test_gains_of_random_polynomial_players_match_the_roots_of_their_derivatives(seed):
    random = np.random.default_rng(seed)
    cost = np.polynomial.Polynomial(random.normal(size=7).round(3))
    formula = " + ".join(f"({value})*x^{power}" for power, value in enumerate(cost.coef))
    game = game_of(f"players: {{a: {{variables: {{x: {{lower: -2, upper: 2}}}}, minimize: {formula}}}}}")
    points = [root.real for root in cost.deriv().roots() if abs(root.imag) < 1e-9 and abs(root) < 2] + [-2, 2]
    least = min(map(cost, points))
    for point in points:
        certificate = certify(game, {"a": {"x": point}})
        assert certificate.level == ("global" if cost(point) == least else "refuted")
        assert certificate.gap == approx(cost(point) - least, rel=1e-5, abs=1e-9)


def test_a_variable_that_only_a_rival_pulls_on_is_measured_on_that_rivals_scale():
    game = game_of("""
        players:
          a: {variables: {x: {}}, minimize: (x - 1e-9)^2}
          b: {variables: {x: {}}, minimize: (x - a.x)^2}
    """)
    assert certify(game, {"a": {"x": 1e-9}, "b": {"x": 0}}).level == "refuted"


def test_a_large_stake_in_one_variable_does_not_excuse_another():
    game = game_of("""
        players:
          a: {variables: {q: {}, s: {lower: 0, upper: 1}}, maximize: (2e5 - q)*q + 100*(s - 0.45)^2}
    """)
    assert certify(game, {"a": {"q": 1e5, "s": 0.45}}).level == "refuted"


def test_a_game_that_is_infeasible_by_a_hair_is_not_certified():
    game = game_of("""
        players: {p: {count: 3, variables: {q: {lower: 0, upper: 1e6}}, minimize: q^2}}
        shared: {demand: sum(p.q) >= 3000001}
    """)
    assert solve(game).status == "infeasible"
