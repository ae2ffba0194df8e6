import numpy as np
import pytest
from pytest import approx
from support.games import game_of

from equiplay.coordinators import solve
from equiplay.scenarios import load
from equiplay.sim.numerics.mpcc.reaction import FollowerKktSystem
from equiplay.sim.tracing.leader_follower import trace_leader_follower

BRAESS = """
    parameters: {free: [0, 50, 50, 0, 10], slope: [10, 1, 1, 10, 1]}
    expressions: {flow: drivers.cars + drivers.vans}
    leaders:
      city:
        variables: {toll: {lower: 0, upper: 100, start: 0}}
        minimize: flow @ (free + slope*flow)
    followers:
      drivers:
        variables: {cars: {size: 5, lower: 0}, vans: {size: 5, lower: 0}}
        minimize: flow @ (free + slope*flow/2) + city.toll*flow[4]
        constraints:
          - "[cars[0] + cars[1], vans[0] + vans[1]] == [4, 2]"
          - "[cars[0] - cars[2] - cars[4], cars[1] + cars[4] - cars[3]] == 0"
          - "[vans[0] - vans[2] - vans[4], vans[1] + vans[4] - vans[3]] == 0"
"""


@pytest.mark.slow
def test_a_toll_closes_the_bridge_of_braess():
    """Each of six drivers takes 92 minutes with the bridge, and 83 without."""
    result = solve(game_of(BRAESS, kind="leader-follower"))
    assert result.ok and result.objectives["city"] == approx(6 * 83)


def test_an_interior_path_answers_where_newton_fails(monkeypatch):
    traced, newton, calls = (
        trace_leader_follower(game_of(BRAESS, kind="leader-follower")),
        FollowerKktSystem._newton,
        [],
    )

    def fail_twice(*arguments):
        calls.append(arguments)
        return newton(*arguments) if len(calls) > 2 else None

    monkeypatch.setattr(FollowerKktSystem, "_newton", fail_twice)
    response = traced.reaction.solve(np.zeros(len(traced.reaction.unit)), np.zeros(traced.whole.signals))
    assert response[:5] + response[5:10] == approx([4, 2, 2, 4, 2])


def test_the_search_restarts_from_a_followers_better_answer():
    text = """
        leaders: {boss: {variables: {x: {lower: -10, upper: 10}}, minimize: x, constraints: [x >= worker.y]}}
        followers: {worker: {variables: {y: {lower: -1, upper: 1}}, minimize: y^3}}
    """
    result = solve(game_of(text, kind="leader-follower"))
    assert result.ok and result.objectives["boss"] == approx(-1) and "fell back" not in result.message


@pytest.mark.slow
def test_tolls_on_nine_nodes_reach_the_system_optimum():
    result = solve(load("tolls").game)
    assert result.ok and result.objectives["city"] == approx(2253.917938)
    assert "fell back" not in result.message
