from dataclasses import replace
from threading import Event

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize_scalar
from support.games import decisions, game_of, run

from equiplay.coordinators import Auto, GaussSeidelPenalty, certify, solve
from equiplay.coordinators.api import prepare
from equiplay.scenarios import load
from equiplay.sim import InputError, Market
from equiplay.sim.numerics.mpcc.reformulation import Reformulation
from equiplay.sim.record.events import Iterated, Noted
from equiplay.sim.runtime.local import LocalRuntime

THESIS = {  # Hori (2023), examples 3.6.1 to 3.6.7, to the digits that exact best responses give
    "two-node-electricity": [0.540266, 0.551681, 0.639998, 0.645335, 0.587741, 0.612259, 0.80285, 0.99715],
    "complementarity-2": [-0.26175, 0.806761, 2.69422, -0.364024, 7.153487, 8.519052],
    "complementarity-3": [
        -0.710475,
        0.999767,
        -0.113713,
        -0.55146,
        0.046958,
        0.510554,
        0.306966,
        0.54867,
        0.512393,
    ],
    "complementarity-3-corner": [
        -0.705351,
        1.004602,
        -0.11212,
        -0.534909,
        0.044663,
        0.531353,
        0.153449,
        0,
        0.675658,
    ],
    "quadratic-2": [0.186154, -0.329359, 0.418284, -0.142164, -0.712778, -0.380232, 0.64692],
    "quadratic-3": [
        0.096709,
        -0.186088,
        0.177553,
        -0.058561,
        0.084876,
        0.188739,
        0.107441,
        0.155104,
        -0.008549,
        -0.085501,
        -0.293713,
        -0.08962,
    ],
}
METHODS = ["auto", "gauss-seidel", "gauss-seidel-penalty"]


def bilevel(text):
    return game_of(text, kind="leader-follower")


def events_of(game, method):
    events = []
    return prepare(game, method, None, 0, {}).run(LocalRuntime(), events.append, Event()), events


@pytest.mark.parametrize("name", THESIS)
@pytest.mark.parametrize("method", [*METHODS, GaussSeidelPenalty(schedule="linear")])
def test_the_thesiss_examples_are_reproduced_and_proven(name, method):
    result = solve(load(name).game, method)
    assert (result.status, result.certificate.level, result.concept) == (
        "converged",
        "global",
        "leader-follower",
    )
    assert decisions(result) == approx(THESIS[name], abs=1e-5)
    assert set(result.certificate.stationarity.values()) == {"strong"}


@pytest.mark.parametrize(
    ("zeta", "ratios"),
    [
        ([0.05, 0.05], [1.36601, 1.62862]),
        ([0.05, 0.5], [1.38229, 1.61336]),
        ([0.5, 0.05], [1.3823, 1.6134]),
        ([0.5, 0.5], [1.39730, 1.59831]),
    ],
)
def test_table_3_1_of_the_thesis_from_the_market_that_takes_tables(zeta, ratios):
    nodes = [{"alpha": 1.5, "beta": 0.6, "zeta": zeta[0]}, {"alpha": 1.8, "beta": 0.7, "zeta": zeta[1]}]
    firms = [
        {"capacity": 1.2, "bid_cap": 1, "tau": [1.2, 1]},
        {"capacity": 1.8, "bid_cap": 1, "tau": [1.3, 1.5]},
    ]
    result = run("wholesale-electricity", {"tables.node": nodes, "leaders.firm.table": firms})
    first, second = np.array(result.strategies["operator"]["purchase"])
    assert result.certificate.level == "global" and second / first == approx(ratios, abs=5e-5)


def test_a_cost_that_is_convex_along_the_response_is_proven_without_spatial_branching(monkeypatch):
    monkeypatch.setattr(Reformulation, "solve", lambda *_: pytest.fail("SCIP cannot close this gap"))
    nodes = [{"alpha": 1.5 + 0.05 * node, "beta": 0.6, "zeta": 0.2} for node in range(6)]
    firms = [{"capacity": 2 + 0.2 * firm, "bid_cap": 1, "tau": [1 + 0.1 * firm] * 6} for firm in range(4)]
    result = run("wholesale-electricity", {"tables.node": nodes, "leaders.firm.table": firms})
    assert result.certificate.level == "global"


def test_the_penalty_method_reports_its_phases_and_measures():
    _, events = events_of(load("two-node-electricity").game, GaussSeidelPenalty(schedule="linear"))
    steps = [event for event in events if isinstance(event, Iterated)]
    penalty = [step.measures for step in steps if step.phase.endswith("penalty")]
    assert [each["penalty weight"] for each in penalty] == [20 * (k + 1) for k in range(len(penalty))]
    assert penalty[-1]["infeasibility"] < 0.01 < penalty[0]["infeasibility"]
    assert (
        steps[-1].phase.endswith("refinement")
        and steps[-1].measures["disagreement"] < 1e-7 < penalty[-1]["disagreement"]
    )


def test_leaders_who_identify_different_active_sets_still_converge():
    # y = max(0, a + b - 0.4) is 0.6 at the equilibrium. A light penalty lets a pull its copy to zero.
    game = bilevel("""
        leaders:
          a: {variables: {x: {}}, minimize: (x - 1)^2 + 2*f.y}
          b: {variables: {x: {start: 1}}, minimize: x^2 - 2*f.y}
        followers:
          f: {variables: {y: {lower: 0}}, minimize: (y - a.x - b.x + 0.4)^2}
    """)
    light = GaussSeidelPenalty(
        schedule="linear", penalty_weight=1.5, switch_tolerance=0.9, active_tolerance=0.4
    )
    result, events = events_of(game, light)
    assert any(isinstance(event, Noted) and "differently" in event.text for event in events)
    assert result.ok and decisions(result) == approx([0, 1, 0.6], abs=1e-7)


def test_bards_local_optimum_is_stationary_and_refuted():
    game = load("bard").game
    certificate = certify(game, {"leader": {"x": 5}, "follower": {"y": 2}})
    assert (certificate.level, certificate.gap) == ("refuted", approx(25 - 17))
    assert certificate.stationarity == {"leader": "strong"}
    assert certificate.deviation.response == {"follower": {"y": approx(0)}}
    assert decisions(solve(load("bard", {"leaders.leader.variables.x.start": 5}).game)) == approx([1, 0])


@pytest.mark.slow
def test_a_spent_budget_gives_a_local_certificate_and_says_why():
    certificate = solve(load("bard").game, Auto(branch_budget=0)).certificate
    assert certificate.level == "local" and "branch_budget" in certificate.message


@pytest.mark.parametrize(
    ("slopes", "kind"),
    [((1, 1), "strong"), ((0, -1), "mordukhovich"), ((-1, -1), "clarke"), ((1, -1), "weak"), (None, "none")],
)
def test_biactive_points_are_classified_by_the_signs_of_their_multipliers(slopes, kind):
    # At the origin both y and its complement y + x are zero, and their multipliers are the slopes.
    cost = f"{slopes[0]}*f.y + {slopes[1]}*(f.y + x) + z^2" if slopes else "z + x^2"
    game = bilevel(f"""
        leaders: {{l: {{variables: {{x: {{lower: -1, upper: 1}}, z: {{lower: -1}}}}, minimize: {cost}}}}}
        followers: {{f: {{variables: {{y: {{lower: 0}}}}, complements: {{y: y + l.x}}}}}}
    """)
    certificate = certify(game, {"l": {"x": 0, "z": 0}, "f": {"y": 0}})
    assert certificate.stationarity == {"l": kind}
    assert certificate.level == ("global" if kind == "strong" else "refuted")


def test_a_global_optimum_need_not_be_strongly_stationary():
    # One of y and w is zero, so z <= 0 and the cost is at least 0. Yet their multipliers add up to -2.
    game = bilevel("""
        leaders:
          l: {variables: {w: {}, z: {}}, minimize: f.y + w - z, constraints: [z <= 4*f.y, z <= 4*w]}
        followers: {f: {variables: {y: {lower: 0}}, complements: {y: l.w}}}
    """)
    certificate = certify(game, {"l": {"w": 0, "z": 0}, "f": {"y": 0}})
    assert (certificate.level, certificate.stationarity) == ("global", {"l": "mordukhovich"})


@pytest.mark.parametrize("method", METHODS)
def test_a_nonlinear_market_is_solved_with_a_local_certificate(method):
    result = run("stackelberg-oligopoly", {"method.name": method})  # the values are from a scalar search
    assert (result.status, result.certificate.level) == ("converged", "local")
    assert decisions(result) == approx([42.53825, 41.077241, 43.115853, 42.195067, 38.823882], rel=1e-6)


@pytest.mark.parametrize("followers", [1, 60])
def test_two_leaders_over_linear_cournot_match_the_closed_form(followers):
    market = Market()
    leaders, rivals = market.group("leader", count=2, leads=True), market.group("rival", count=followers)
    x, y = leaders.variable("q", lower=0), rivals.variable("q", lower=0)
    margin = 12 - x.sum() - y.sum()
    leaders.maximize(margin * x)
    rivals.maximize(margin * y)
    result = solve(market.build())
    assert result.certificate.level == "global"
    assert decisions(result) == approx([4, 4] + [4 / (followers + 1)] * followers)


def test_a_leader_foresees_the_shadow_price_of_a_cap_that_followers_share():
    # Below a tax of 4 the cap binds at 4, and revenue 4t rises; above, t(10 - t)2/3 peaks at 5.
    game = bilevel("""
        leaders: {state: {variables: {tax: {lower: 0}}, maximize: tax*sum(firm.q) - 2*tax^2/3}}
        followers: {firm: {count: 2, variables: {q: {lower: 0}}, maximize: (10 - sum(firm.q) - state.tax)*q}}
        shared: {cap: sum(firm.q) <= 4}
    """)
    result = solve(game)  # with the cost of collecting, 4t - 2t^2/3 peaks at 3
    assert result.certificate.level == "global" and decisions(result) == approx([3, 2, 2])
    assert result.shadow_prices == approx({"cap": 1})


@pytest.mark.parametrize("method", METHODS)
def test_a_tie_among_a_linear_followers_answers_goes_to_the_leader_and_the_result_says_so(method):
    game = bilevel("""
        leaders: {road: {variables: {toll: {lower: 0}}, maximize: toll*driver.tolled}}
        followers:
          driver:
            variables: {tolled: {lower: 0}, free: {lower: 0}}
            minimize: (2 + road.toll)*tolled + 7*free
            constraints: [tolled + free == 10]
    """)
    result = solve(game, method)
    assert (result.certificate.level, result.concept) == ("global", "optimistic")
    assert decisions(result) == approx([5, 10, 0], abs=1e-7) and "optimistically" in result.message


def test_kinks_in_a_leaders_cost_may_bend_either_way():
    game = bilevel("""
        leaders:
          l: {variables: {x: {lower: -2, upper: 3}}, minimize: x^2/4 - abs(f.y - 0.5) + abs(x - 1)/4}
        followers: {f: {variables: {y: {}}, minimize: (y - l.x)^2 + abs(y)/2}}
    """)
    # y shrinks x by 1/4. Left of -1/4 the cost is x^2/4 + 3x/4, least at -3/2; on the right it stays higher.
    result = solve(game)
    assert result.certificate.level == "global" and decisions(result) == approx([-1.5, -1.25])


@pytest.mark.parametrize("method", [pytest.param("auto", marks=pytest.mark.slow), "gauss-seidel"])
def test_a_game_without_an_equilibrium_reports_its_cycle_and_a_profile_of_less_gain(method):
    result = run("no-equilibrium", {"method.name": method})
    assert (result.status, result.certificate.level, result.concept) == ("cycling", "refuted", None)
    corners = sorted((round(each["one"]["x"], 6), round(each["two"]["x"], 6)) for each in result.cycle)
    assert corners == [(0, 0), (1, 1)]
    assert result.certificate.gap <= 0.25 + 1e-9  # a corner leaves 1/2 to gain, and the centre 1/4


FOLLOWER = """
    leaders: {l: {variables: {x: {lower: 0, upper: 2}}, minimize: (x - 1)^2 + f.y}}
    followers: {f: {variables: {y: {lower: -2, upper: 2}}, %s}}
"""


@pytest.mark.parametrize(
    ("follower", "says"),
    [
        ("minimize: l.x*y - y^2", "not convex"),
        ("minimize: l.x*y - abs(y)", "bends the wrong way"),
        ("minimize: y, constraints: [y^2 == l.x]", "not linear"),
        ("minimize: y^2, complements: {y: y}", "take the place of an objective"),
        ("complements: {z: y}", "no variable 'z'"),
    ],
)
def test_a_follower_that_leaders_cannot_foresee_is_refused(follower, says):
    with pytest.raises(InputError, match=says):
        solve(bilevel(FOLLOWER % follower))


def test_a_false_stationary_answer_of_a_follower_is_never_certified():
    # The follower's true answer lies near +1, and the leader would rather have the worse well near -1.
    game = bilevel(FOLLOWER % "minimize: (y^2 - 1)^2 - (0.1 + l.x/10)*y")

    def wells(x):
        return np.sort(np.roots([4, 0, -4, -0.1 - x / 10]).real)[[0, 2]]

    false = certify(game, {"l": {"x": 1}, "f": {"y": wells(1)[0]}})
    assert (false.level, false.deviation.player) == ("refuted", "f")
    best = minimize_scalar(lambda x: (x - 1) ** 2 + wells(x)[1], bounds=(0, 2), method="bounded").x
    result = solve(game)
    assert "not convex everywhere" in result.message
    assert (result.status, result.certificate.level) == ("converged", "local")
    assert decisions(result) == approx([best, wells(best)[1]], abs=1e-4)
    # The gain at the false well stays on record, since nothing bounds the true one below it.
    assert result.certificate.gaps["l"] == approx(2, abs=0.01)


@pytest.mark.parametrize(
    ("leader", "status"),
    [("maximize: x + f.y", "unbounded"), ("minimize: x, constraints: [f.y <= x - 1]", "infeasible")],
)
def test_unbounded_and_infeasible_leaders_get_that_status(leader, status):
    game = bilevel(f"""
        leaders: {{l: {{variables: {{x: {{lower: 0}}}}, {leader}}}}}
        followers: {{f: {{variables: {{y: {{}}}}, minimize: (y - l.x)^2}}}}
    """)
    assert solve(game).status == status


def test_a_follower_who_is_off_its_response_refutes_a_profile():
    certificate = certify(load("bard").game, {"leader": {"x": 2}, "follower": {"y": 0}})
    assert (certificate.level, certificate.deviation.player) == ("refuted", "follower")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", pytest.param("gauss-seidel-penalty", marks=pytest.mark.slow)])
def test_ray_and_packing_give_the_same_digits(ray_runtime, method):
    runs = [
        run("wholesale-electricity", {"method.name": method}, **how)
        for how in ({}, {"actors": 4}, {"runtime": ray_runtime, "actors": 2})
    ]
    assert runs[0].ok and all(replace(each, seconds=0) == replace(runs[0], seconds=0) for each in runs)
