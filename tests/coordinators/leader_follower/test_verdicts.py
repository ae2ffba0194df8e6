import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq
from support.games import decisions, game_of

from equiplay.coordinators import certify, solve
from equiplay.sim.numerics.autodiff.graph import casadi
from equiplay.sim.numerics.autodiff.symbolic import stack, symbols
from equiplay.sim.numerics.nlp.active_set import NlpBounds
from equiplay.sim.numerics.nlp.program import Program
from equiplay.sim.tracing.leader_follower import trace_leader_follower


def bilevel(text):
    return game_of(text, kind="leader-follower")


def bard(term, shift=0):
    """Bard (1988): the leader pays 17 at x = 1, and 25 at the local optimum x = 5."""
    x = f"(l.x - {shift})"
    return bilevel(f"""
        leaders:
          l:
            variables: {{x: {{lower: {shift}, start: {shift + 5}}}, z: {{}}}}
            minimize: (x - {shift} - 5)^2 + (2*f.y + 1)^2 + {term}
        followers:
          f:
            variables: {{y: {{lower: 0}}}}
            minimize: (y - 1)^2 - 1.5*{x}*y
            constraints: [3*{x} - y >= 3, {x} - 0.5*y <= 4, {x} + y <= 7]
    """)


@pytest.mark.parametrize(
    ("term", "shift", "z"),
    [
        ("(z - 1e6)^2", 0, lambda x: 1e6),
        ("z^2 + 1e9*max(0, x - 20)", 0, lambda x: 0),
        ("1e8*(z - x)^2", 0, lambda x: x),
        ("z^2", 1_000_000, lambda x: 0),
    ],
    ids=["large decision", "inactive penalty", "stiff coupling", "shift"],
)
def test_what_is_not_at_stake_widens_no_allowance(term, shift, z):
    game = bard(term, shift)
    wrong = certify(game, {"l": {"x": shift + 5, "z": z(5)}, "f": {"y": 2}})
    assert (wrong.level, wrong.gap) == ("refuted", approx(25 - 17))
    result = solve(game)
    assert (result.certificate.level, result.objectives["l"]) == ("global", approx(17))
    assert result.certificate.allowances["l"] == approx(17e-6, rel=0.01)


def test_a_shift_does_not_excuse_a_broken_constraint():
    game = bilevel("""
        leaders: {l: {variables: {x: {}}, maximize: f.y, constraints: [x <= 1e6 + 1]}}
        followers: {f: {variables: {y: {}}, minimize: (y - l.x + 1e6)^2}}
    """)
    assert certify(game, {"l": {"x": 1e6 + 1}, "f": {"y": 1}}).level == "global"
    assert certify(game, {"l": {"x": 1e6 + 1.5}, "f": {"y": 1.5}}).level == "unchecked"


@pytest.mark.parametrize(("error", "level"), [(0, "global"), (1e-10, "global"), (1e-3, "refuted")])
def test_at_a_payoff_of_zero_only_the_resolution_is_forgiven(error, level):
    game = bilevel("""
        leaders: {l: {variables: {x: {}}, minimize: (x - 1)^2 + (f.y - 1)^2}}
        followers: {f: {variables: {y: {lower: 0}}, minimize: (y - l.x)^2}}
    """)
    assert certify(game, {"l": {"x": 1 + error}, "f": {"y": 1 + error}}).level == level


@pytest.mark.slow
def test_a_large_multiplier_is_not_an_unbounded_leader():
    # Gumus and Floudas (2001), example 5: x falls until the follower has no feasible point.
    game = bilevel("""
        leaders: {l: {variables: {x: {lower: 0.1, upper: 10}}, minimize: x}}
        followers:
          f:
            variables: {y: {size: 2, lower: 0.1, upper: 10.0001}}
            minimize: -y[0] + 0.5864*y[0]^(2/3)
            constraints:
              - 0.0332333/y[1] + 0.1*y[0] <= 1
              - 4*l.x/y[1] + 2*l.x^(-0.71)/y[1] + 0.0332333*l.x^(-1.3) <= 1
    """)
    least = brentq(lambda x: (4 * x + 2 * x**-0.71) / 10.0001 + 0.0332333 * x**-1.3 - 1, 0.1, 1)
    result = solve(game)
    assert (result.status, result.objectives["l"]) == ("converged", approx(least, abs=1e-6))


def test_a_leader_is_unchecked_if_no_other_move_can_be_evaluated():
    game = bilevel("""
        leaders: {l: {variables: {x: {start: 0}}, minimize: -sqrt(1e-20 - x^2) + f.y^2}}
        followers: {f: {variables: {y: {}}, minimize: (y - l.x)^2}}
    """)
    certificate = certify(game, {"l": {"x": 0}, "f": {"y": 0}})
    assert certificate.level == "unchecked" and "no other move" in certificate.message


@pytest.mark.slow
def test_a_follower_without_multipliers_does_not_make_a_bad_move_look_best():
    # The follower must play 0, so x = 1 is best. Its first-order conditions hold only at x = 0.
    game = bilevel("""
        leaders: {l: {variables: {x: {lower: -10, upper: 10}}, minimize: (x - 1)^2 + f.y^2}}
        followers: {f: {variables: {y: {lower: -10, upper: 10}}, minimize: l.x^2*y, constraints: [y^2 <= 0]}}
    """)
    certificate = certify(game, {"l": {"x": 0}, "f": {"y": 0}})
    assert certificate.level == "refuted" and 0 < certificate.deviation.strategy["x"] < 2


@pytest.mark.parametrize(
    ("constraint", "is_qualified"),
    [("y <= l.x", True), ("y^2 <= 1", True), ("y^2 <= 0", False), ("y^2 <= l.x", False)],
)
def test_a_proof_needs_followers_whose_answers_all_have_multipliers(constraint, is_qualified):
    game = bilevel(f"""
        leaders: {{l: {{variables: {{x: {{lower: 0, upper: 2}}}}, minimize: x + f.y}}}}
        followers: {{f: {{variables: {{y: {{}}}}, minimize: (y - l.x)^2, constraints: [{constraint}]}}}}
    """)
    assert trace_leader_follower(game).reaction.is_qualified == is_qualified


def test_a_deviation_that_the_follower_rejects_hides_no_lesser_one():
    # The follower's true well is near +1. The leader would most like x = 0 and the false well near -1,
    # but x = 2 with the true one also beats its local optimum at x = 0.
    game = bilevel("""
        leaders: {l: {variables: {x: {lower: 0, upper: 2}}, minimize: (3 - x)*f.y + 4*x - 1.75*x^2}}
        followers: {f: {variables: {y: {lower: -2, upper: 2}}, minimize: (y^2 - 1)^2 - 0.1*y}}
    """)
    well = np.roots([4, 0, -4, -0.1]).real.max()
    certificate = certify(game, {"l": {"x": 0}, "f": {"y": well}})
    assert (certificate.level, certificate.deviation.strategy) == ("refuted", {"x": approx(2)})
    assert certificate.deviation.gain == approx(2 * well - 1)


def test_a_square_root_at_its_bound_is_survived():
    # Bansal, Perkins and Pistikopoulos (2002), example 1. The worst inputs are both 3 + d.
    game = bilevel("""
        leaders:
          l:
            variables: {t: {size: 2, lower: 0, upper: 6}, d: {lower: 0, upper: 3}}
            minimize: d
            constraints: [f.u == 0, 3 - d <= t <= 3 + d]
        followers:
          f:
            variables: {z: {lower: -100, upper: 100}, u: {lower: -10, upper: 10}}
            minimize: u
            constraints:
              - 0.08*z^2 - l.t[0] - l.t[1]/20 - 11 <= u
              - 11.1 + 1/3 - z - sqrt(l.t[0])/3 <= u
              - exp(0.21*z) + l.t[0] + l.t[1]/20 - 13.1 <= u
    """)
    worst = brentq(lambda t: np.exp(0.21 * (11.1 + 1 / 3 - t**0.5 / 3)) + 1.05 * t - 13.1, 3, 6)
    result = solve(game)
    assert result.ok and decisions(result)[2] == approx(worst - 3, abs=1e-6)


@pytest.mark.parametrize(("start", "shift"), [(0.0, 0.0), (1.0, -5.0), (1.0, np.inf), (np.nan, 0.0)])
def test_a_program_whose_derivatives_are_not_finite_fails_and_claims_nothing(start, shift):
    x, given = symbols("x", 2), symbols("given", 1)
    program = Program(x, given, x[1] ** 2, stack([casadi.sqrt(x[0] + given) + x[1]]))
    limits = NlpBounds(np.array([0.0, -9]), np.array([0.0, 9]), np.ones(1), np.ones(1))
    assert program.solve(np.array([0.0, start]), np.array([shift]), limits, np.ones(2)).status == "failed"
