"""Nash players with integer decisions, and proofs by spatial branching."""

import numpy as np
import pytest
from support.games import game_of, seeds
from support.integer_games import Entry, Lattice

from equiplay.coordinators import GaussSeidel, Newton, certify, solve
from equiplay.coordinators.nash.uniqueness import may_start_from_neighbours
from equiplay.sim import InputError, Market, exp, sin

ENTRY = """
players:
  firm:
    table: [{name: lean, fixed: 500}, {name: heavy, fixed: 1500}]
    variables:
      open: {integer: true, lower: 0, upper: 1}
      q: {lower: 0}
    maximize: (90 - sum(firm.q))*q - fixed*open
    constraints:
      limit: q <= 100*open
"""
MONOPOLY = {"lean": {"open": 1, "q": 45}, "heavy": {"open": 0, "q": 0}}


def entry(big=100):
    return game_of(ENTRY.replace("100*", f"{big}*"))


def alone(objective, *constraints, variables="{n: {integer: true, lower: 0}}"):
    player = f"variables: {variables}, maximize: '{objective}', constraints: {list(constraints)}"
    return game_of(f"players: {{a: {{{player}}}}}")


@pytest.mark.parametrize("family", [Lattice, Entry])
@pytest.mark.parametrize("seed", seeds(20, quick=1))
def test_equilibria_and_gains_agree_with_enumeration(family, seed):
    planted = family(seed)
    profiles = list(planted.profiles())
    gains = np.array([planted.gains(each) for each in profiles])
    result = solve(planted.game)
    assert result.ok == (gains <= 1e-12 * gains.max(axis=0)).all(axis=1).any()
    wrong = profiles[np.random.default_rng(seed).integers(len(profiles))]
    for profile, found in ((result.strategies, result.certificate), (wrong, certify(planted.game, wrong))):
        true, allowances = planted.gains(profile), np.array([*found.allowances.values()])
        assert found.level == ("refuted" if (true > allowances).any() else "global")
        assert (np.abs([*found.gaps.values()] - true) <= allowances + 1e-9 * true).all()


@pytest.mark.parametrize("big", [100, 1e6, 1e12])
def test_a_big_m_hides_neither_a_gain_nor_a_violation(big):
    game = entry(big)
    result = solve(game)
    assert result.certificate.level == "global"
    assert result.strategies == {name: pytest.approx(own) for name, own in MONOPOLY.items()}
    idle = {"open": 0, "q": 0}
    assert certify(game, {"lean": idle, "heavy": idle}).gaps == pytest.approx({"lean": 1525, "heavy": 525})
    assert certify(game, {"lean": {"open": 0, "q": 45}, "heavy": idle}).level == "unchecked"
    assert certify(game, {"lean": {"open": 1e-7, "q": 45}, "heavy": idle}).level == "unchecked"


@pytest.mark.parametrize("seed", seeds(12, quick=1))
def test_linear_choices_of_very_different_sizes_are_proven(seed):
    """Each site that is built sells all its demand, so the three of most value are best."""
    random, market = np.random.default_rng(seed), Market()
    demand, margin = 10.0 ** random.choice([-3, 0, 3, 9], 7), random.uniform(1, 5, 7)
    fixed, big = margin * demand * random.uniform(0.3, 1.4, 7), demand * random.choice([1, 1e3, 1e9], 7)
    player = market.player("a")
    built, q = player.variable("built", 7, lower=0, upper=1, integer=True), player.variable("q", 7, lower=0)
    player.maximize((margin * q - fixed * built).sum())
    for constraint in (q <= big * built, q <= demand, built.sum() <= 3):
        player.subject_to(constraint)
    result, best = solve(market.build()), np.sort((margin * demand - fixed).clip(min=0))[-3:].sum()
    assert result.certificate.level == "global"
    assert result.objectives["a"] == pytest.approx(best, rel=1e-6)


def test_a_profile_that_is_not_whole_is_infeasible():
    found = certify(entry(), MONOPOLY | {"lean": {"open": 0.45, "q": 45}})
    assert found.level == "unchecked" and "integer decision is 0.45" in found.message


def test_a_warm_start_is_rounded():
    result = solve(entry(), start=MONOPOLY | {"lean": {"open": 0.7, "q": 45}})
    assert result.ok and result.strategies["lean"]["open"] == 1


def test_a_cycle_comes_with_its_profile_of_least_gain():
    """After a round b has responded, and a gains 1 by matching a 0, or 5 by matching a 1."""
    game = game_of("""
    players:
      a: {variables: {x: {integer: true, lower: 0, upper: 1}}, maximize: 5*x*b.y + (1 - x)*(1 - b.y)}
      b: {variables: {y: {integer: true, lower: 0, upper: 1}}, maximize: (y - a.x)^2}
    """)
    for start in (0, 1):
        result = solve(game, "gauss-seidel", start={"a": {"x": start}, "b": {"y": start}})
        assert result.status == "cycling" and len(result.cycle) == 2
        assert result.strategies == {"a": {"x": 1}, "b": {"y": 0}}
        assert result.certificate.gap == pytest.approx(1)


def test_ties_at_a_payoff_of_zero_are_proven():
    game = alone("-(n - 3)*(n - 4)")
    assert [certify(game, {"a": {"n": n}}).level for n in (3, 4, 5)] == ["global", "global", "refuted"]


def test_multipliers_hold_at_fixed_integers():
    """The monopolist's marginal profit at its limit of 40 is 90 - 2*40."""
    result = solve(entry(40))
    assert result.multipliers["lean"]["limit"] == pytest.approx(10)
    assert "integer decisions fixed" in result.message


def test_a_shared_constraint_gives_a_generalized_equilibrium_from_an_infeasible_start():
    result = solve(
        game_of("""
    players:
      firm: {count: 3, variables: {n: {integer: true, lower: 0, upper: 3}}, minimize: n^2}
    shared:
      need: sum(firm.n) >= 7.5
    """)
    )
    assert (result.concept, result.certificate.level, result.shadow_prices) == ("generalized", "global", {})
    assert sum(own["n"] for own in result.strategies.values()) == 8


def test_infeasibility_in_whole_numbers_is_proven():
    assert solve(alone("-n", "2*n >= 1", "3*n <= 2")).status == "infeasible"


def test_an_unbounded_integer_problem_is_reported():
    assert solve(alone("n"), "gauss-seidel").status == "unbounded"
    switched = alone("q*(2*n - 1) - n", variables="{n: {integer: true, lower: 0, upper: 1}, q: {lower: 0}}")
    assert solve(switched, "gauss-seidel").status == "unbounded"


@pytest.mark.parametrize(
    "objective, best",
    [("-abs(n - 2.4)", 2), ("abs(n - 4.4) - n/2", 0), ("n*exp(-n/3.2)", 3), ("max(n - 7, 1 - n)", 9)],
)
def test_kinks_and_other_formulas(objective, best):
    result = solve(alone(objective, variables="{n: {integer: true, lower: 0, upper: 9}}"))
    assert (result.strategies["a"]["n"], result.certificate.level) == (best, "global")


@pytest.mark.parametrize(
    "extra, method, reason",
    [
        ("", "newton", "needs derivatives"),
        ("", "price-coordination", "needs derivatives"),
        ("", GaussSeidel(damping=0.5), "not a whole number"),
        ("", "play", "continuous actions"),
        ("    behavior: gradient", "gauss-seidel", "continuous actions"),
        ("  m: {variables: {p: {}}, complements: {p: p - 1}}", "auto", "complements has none"),
        ("parameters: {t: 1}\nexpressions: {e: t}\nsensitivities: [t]", "auto", "no derivatives"),
    ],
)
def test_what_would_relax_the_integers_is_refused(extra, method, reason):
    with pytest.raises(InputError, match=reason):
        solve(game_of(ENTRY + extra), method)


def test_a_monotone_relaxation_proves_no_uniqueness():
    assert not may_start_from_neighbours(alone("-(n - 0.5)^2"), Newton())


def two_decisions(cost):
    market = Market()
    player = market.player("a")
    player.minimize(cost(*(player.variable(name, lower=-4, upper=4) for name in "xy")))
    return market.build()


def test_spatial_branching_proves_a_nonconvex_player():
    """With s = x^2 + y^2, the last term is at least -min(s/20, 1/10), which 1 - exp(-s) outweighs."""
    game = two_decisions(lambda x, y: 2 - exp(-(x**2) - y**2) + sin(x) * sin(y) / 10)
    assert certify(game, {"a": {"x": 0, "y": 0}}, branch_budget=0).level == "local"
    assert certify(game, {"a": {"x": 0, "y": 0}}).level == "global"


def test_spatial_branching_finds_a_well_that_samples_miss():
    """The well at (3, -2) is 20 deep and 1e-3 wide, and the bowl is 13 high there."""
    game = two_decisions(
        lambda x, y: 1 + x**2 + y**2 - 20 / (1 + 1e6 * (x - 3) ** 2 + 1e6 * sin(y / 2 + 1) ** 2)
    )
    found = certify(game, {"a": {"x": 0, "y": 0}})
    assert found.level == "refuted" and found.gap == pytest.approx(7, abs=1e-3)
