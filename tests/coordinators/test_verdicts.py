"""Every verdict on Nash and two-stage games needs its evidence, and the allowance follows one rule."""

import pytest
from pytest import approx
from support.games import game_of

from equiplay.coordinators import certify, solve


def player(cost, variables, constraints=()):
    return game_of(
        f"players: {{a: {{variables: {variables}, minimize: '{cost}', constraints: {list(constraints)}}}}}"
    )


def test_a_stiff_balance_penalty_leaves_the_cournot_equilibrium():
    game = game_of("""
        players:
          firm:
            count: 2
            variables: {made: {lower: 0}, sold: {lower: 0}}
            maximize: (10 - 1e-6*sum(firm.sold))*sold - 4*made - 1e4*(made - sold)^2
    """)
    result = solve(game)
    assert result.certificate.level == "global" and list(result.objectives.values()) == approx([4e6] * 2)
    assert (
        certify(game, {name: {"made": 0.13, "sold": 0.13} for name in result.objectives}).level == "refuted"
    )


@pytest.mark.parametrize("upper", [1e6, ".inf"])
def test_a_narrow_valley_hides_no_gain(upper):
    game = player(
        "1e4*(x - y)^2 - x - y", f"{{x: {{lower: 0, upper: {upper}}}, y: {{lower: 0, upper: {upper}}}}}"
    )
    certificate = certify(game, {"a": {"x": 2e5, "y": 2e5}})
    assert certificate.level == "refuted" and certificate.gap >= 1.6e6 * (1 - 1e-9)


def test_a_best_response_outside_the_domain_proves_nothing():
    game = player("(abs(x) - 1)^2.5 + (x - 0.1)^2 + (y - 5)^2", "{x: {}, y: {}}")
    assert certify(game, {"a": {"x": -3, "y": 0}}).level == "refuted"


def test_the_gap_of_a_proof_is_a_bound_on_the_gain():
    certificate = certify(player("10*x^2 + y^2 - 2*y", "{x: {}, y: {}}"), {"a": {"x": 0, "y": 1.0005}})
    assert (
        certificate.level == "global"
        and 0.0005**2 * (1 - 1e-6) <= certificate.gap <= certificate.allowances["a"]
    )
    assert certificate.allowances["a"] == approx(1e-6, rel=1e-2)


@pytest.mark.parametrize(
    ("cost", "x"),
    [
        ("(x - 1e6)*(x - 1e6 - 4)", 1e6 + 2),
        ("(1e-9*x)*(1e-9*x - 4)", 2e9),
        ("x*(x - 4) + (y - 1e8)^2", 2),
        ("x*(x - 4) + 1e9*max(x - 3, 0)", 2),
        ("x*(x - 4) + 1e6*(x - y + 1e8 - 2)^2", 2),
    ],
)
def test_shifts_units_and_idle_terms_leave_the_allowance(cost, x):
    certificate = certify(player(cost, "{x: {}, y: {}}"), {"a": {"x": x, "y": 1e8}})
    assert certificate.level == "global" and certificate.allowances["a"] == approx(4e-6, rel=0.05)


def test_a_constraint_far_from_zero_forgives_no_profitable_excess():
    game = player("(x - 1000002)^2", "{x: {}}", ["x <= 1000001"])
    assert [certify(game, {"a": {"x": 1e6 + x}}).level for x in (1, 1.5)] == ["global", "unchecked"]


def test_an_unbounded_convex_block_does_not_spoil_the_proof_of_a_nonconvex_one():
    game = player(
        "exp(z) - z + (x*y - 1)^2 + (x - y)^2 + 5*x",
        "{x: {lower: 1, upper: 2}, y: {lower: -2, upper: 2}, z: {}}",
    )
    assert certify(game, {"a": {"x": 1, "y": 1, "z": 0}}).level == "global"
    assert certify(game, {"a": {"x": 1, "y": 1, "z": 0.1}}).level == "refuted"


def test_a_search_that_misses_a_small_feasible_set_does_not_call_it_empty():
    bump = "(x/100)^2 + (y/100)^2 + 1 <= 3*exp(-((x - 70)^2 + (y - 40)^2))"
    result = solve(player("x + y", "{x: {lower: 0, upper: 100}, y: {lower: 0, upper: 100}}", [bump]))
    assert result.ok or (result.status == "not-converged" and "found no profile" in result.message)


@pytest.mark.parametrize(
    ("cost", "is_unbounded"), [("-x", True), ("-log(x)", True), ("1/x", False), ("(x/1e16 - 1)^2", False)]
)
def test_unbounded_needs_a_ray(cost, is_unbounded):
    assert (solve(player(cost, "{x: {lower: 1}}"), "gauss-seidel").status == "unbounded") == is_unbounded


def test_an_inactive_recourse_penalty_hides_no_gain_in_the_first_stage():
    game = game_of(
        """
        scenarios: {table: [{d: 80}, {d: 100}]}
        players:
          firm:
            variables: {cap: {lower: 0}, effort: {lower: 0}}
            minimize: 0.1*cap + (effort - 3)^2
            recourse: {variables: {q: {lower: 0}}, minimize: 1e6*(q - d)^2, constraints: [q <= cap]}
        """,
        "two-stage",
    )
    assert certify(game, {"firm": {"cap": 100, "effort": 0}}).gap == approx(9)
    right = certify(game, {"firm": {"cap": 100, "effort": 3}})
    assert right.level == "global" and right.allowances["firm"] == approx(1e-5, rel=0.05)
