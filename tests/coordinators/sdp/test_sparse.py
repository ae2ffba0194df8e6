"""Chains, trees and networks, which sparse moment relaxations solve at the cost of their cliques."""

from importlib import import_module
from pathlib import Path
from threading import Event

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize
from support.games import game_of, run, written

from equiplay.coordinators import Moment, certify, solve
from equiplay.coordinators.api import prepare
from equiplay.coordinators.sdp import box_search
from equiplay.coordinators.sdp.service import SdpService
from equiplay.sim import InputError
from equiplay.sim.record.events import Checkpointed
from equiplay.sim.runtime.checkpoint_schedule import CheckpointSchedule
from equiplay.sim.runtime.local import LocalRuntime

slow = pytest.mark.slow
ROSENBROCK = "sum(100*(x[1:] - x[:-1]^2)^2 + (1 - x[:-1])^2)"


@pytest.fixture
def planted(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "benchmarks")
    return import_module("planted_sparse")


def minimized(size, cost, box="lower: -2, upper: 2", more=""):
    return run(written(f"variables: {{x: {{size: {size}, {box}}}}}\nminimize: {cost}\n{more}", kind="minmax"))


def proven(case):
    case.check(result := solve(case.game, case.method))
    assert result.ok and result.certificate.level == "global"
    return result


@pytest.mark.parametrize("size", [10, pytest.param(150, marks=slow)])
def test_rosenbrocks_chain_has_one_minimizer(size):
    result = minimized(size, ROSENBROCK)
    assert result.certificate.level == "global" and "the one global minimizer" in result.message
    assert result.minimizers == [{"x": approx([1] * size)}]


def test_a_tree_agrees_with_dynamic_programming_where_local_searches_do_not(planted):
    case = planted.tree(1, 20, False)
    result, searched = proven(case), solve(case.game, Moment(max_order=1))
    assert "the one global minimizer" in result.message
    assert searched.certificate.level == "local" and searched.value > result.value + 1e-3 * abs(result.value)


@pytest.mark.parametrize(
    ("family", "arguments"),
    [
        ("circles", (0, 8)),
        pytest.param("tree", (5, 120, True), marks=slow),
        pytest.param("ramps", (3, 16), marks=slow),
        pytest.param("largest_step", (1, 12), marks=slow),
        pytest.param("budget", (1,), marks=slow),
        pytest.param("network", (2, 4, 1, 1e-4), marks=slow),
    ],
)
def test_constraints_terms_and_units_keep_the_proof(planted, family, arguments):
    assert "the one global minimizer" in proven(getattr(planted, family)(*arguments)).message


@pytest.mark.parametrize(
    ("family", "arguments", "count"),
    [("twins", (0, 7), 2), pytest.param("network", (1, 3, 2, 0.0), 4, marks=slow)],
)
def test_several_minimizers_are_all_listed(planted, family, arguments, count):
    assert f"these {count} are all" in proven(getattr(planted, family)(*arguments)).message


@pytest.mark.parametrize("cost", ["sum((x^2 - 1)^2) + 1", "sum((x[1:] - x[:-1])^4 + (x[1:] - x[:-1])^2) + 1"])
def test_too_many_minimizers_are_not_called_all(cost):
    result = minimized(8, cost)
    assert result.ok and result.value == approx(1) and "there may be more" in result.message


@slow
def test_an_empty_chain_is_proven_empty():
    rows = "constraints: ['x[1:]*x[:-1] >= 1', 'x[0]*x[2] <= -0.1']"
    assert minimized(12, "sum(x^4)", more=rows).status == "infeasible"


@slow
def test_a_chain_without_bounds_is_proven():
    # By symmetry and the tilt, the minimizer has equal entries, where 4 t^3 - 4 t = 0.1.
    result = minimized(20, "sum(x^4 - 2*x^2 - 0.1*x) + sum((x[1:] - x[:-1])^2)", box="start: -1")
    assert result.certificate.level == "global"
    assert result.minimizers == [{"x": approx([np.roots([4, 0, -4, -0.1]).max()] * 20)}]


@slow
def test_a_search_that_runs_out_of_boxes_keeps_a_true_bound(planted, monkeypatch):
    monkeypatch.setattr(box_search, "_MAX_BOXES", 1)
    cost = planted.Wells.on_tree(np.random.default_rng(1), 26, True)
    feasible = planted.polished(cost, cost.on_grid(), lambda x: x.mean() - 0.3, "eq")
    case = planted.case("budget", 0, cost, [feasible], rows=lambda x: [x.sum() == 0.3 * 26])
    result = solve(case.game)
    assert result.certificate.level == "local" and "reached its limit" in result.message
    assert -np.inf < result.bounds[0] < cost(feasible)


@slow
def test_another_solver_takes_sparse_relaxations(planted):
    case = planted.tree(0, 8, True)
    case.check(result := solve(case.game, Moment(solver="SCS")))
    assert result.certificate.level == "global"


def test_a_product_that_would_fill_the_memory_is_refused():
    with pytest.raises(InputError, match="too many terms"):
        minimized(700, "sum(x)^2")


HOURS = 30
PRICES = 25 + 12 * np.sin(np.arange(HOURS) * np.pi / 12)


def plant_loss(q):
    """A plant whose average cost falls and then rises, and which pays for ramping."""
    return ((50 - PRICES) * q - 0.9 * q**2 + 0.008 * q**3).sum() + 0.05 * (np.diff(q) ** 2).sum()


def plant_schedules():
    """The best schedule by dynamic programming over whole outputs, and the local optimum of staying off."""
    grid, choices = np.arange(101.0), []
    hourly = (50 - PRICES[:, None]) * grid - 0.9 * grid**2 + 0.008 * grid**3
    total = hourly[0]
    for own in hourly[1:]:
        table = total[:, None] + 0.05 * (grid[:, None] - grid) ** 2
        total, choices = own + table.min(axis=0), [table.argmin(axis=0), *choices]
    path = [total.argmin()]
    for choice in choices:
        path.append(choice[path[-1]])
    options = {"ftol": 1e-15, "gtol": 1e-9}
    best = minimize(plant_loss, grid[path[::-1]], jac="3-point", bounds=[(0, 100)] * HOURS, options=options)
    return best.x, np.zeros(HOURS)


@pytest.mark.parametrize("box", ["lower: 0, upper: 100", pytest.param("lower: 0", marks=slow)])
def test_a_player_with_linked_hours_is_proven_or_refuted(box):
    game = game_of(
        f"""
        parameters: {{price: {PRICES.tolist()}}}
        players:
          plant:
            variables: {{q: {{size: {HOURS}, {box}}}}}
            minimize: sum((50 - price)*q - 0.9*q^2 + 0.008*q^3) + 0.05*sum((q[1:] - q[:-1])^2)
        """
    )
    best, off = plant_schedules()
    assert certify(game, {"plant": {"q": best}}).level == "global"
    # Running through the second trough of prices is a local optimum too.
    other = minimize(plant_loss, off + 60, jac="3-point", bounds=[(0, 100)] * HOURS).x
    assert plant_loss(other) > plant_loss(best) + 1
    assert certify(game, {"plant": {"q": other}}).level == "refuted"


@slow
def test_a_two_stage_player_with_many_scenarios_is_proven():
    tilts = np.linspace(0.1, 0.5, 40)
    game = game_of(
        f"""
        scenarios: {{table: {[{"tilt": each} for each in tilts.tolist()]}}}
        players:
          firm:
            variables: {{x: {{lower: -2, upper: 2, start: 1}}}}
            minimize: (x^2 - 1)^2
            recourse:
              variables: {{y: {{lower: -2, upper: 2, start: 1}}}}
              minimize: (y^2 - 1)^2 - tilt*y + (x - y)^2
        """,
        "two-stage",
    )

    def cost(z):
        return (z[0] ** 2 - 1) ** 2 + ((z[1:] ** 2 - 1) ** 2 - tilts * z[1:] + (z[0] - z[1:]) ** 2).mean()

    # Positive signs lower every term, and with them the cost is convex in the squares.
    result, best = solve(game), minimize(cost, np.ones(41), tol=1e-10).x
    assert result.certificate.level == "global"
    assert result.strategies["firm"]["x"] == approx(best[0], abs=1e-4)


@slow
def test_a_sparse_search_resumes_from_its_stored_replies(planted, monkeypatch):
    def job():
        return prepare(planted.tree(0, 10, True).game, Moment(), 2, 0, {})

    events, schedule = [], CheckpointSchedule(interval=0.0, is_recorded=True)
    first = job().run(LocalRuntime(), events.append, Event(), schedule)
    saved = [each.state for each in events if isinstance(each, Checkpointed)][-1]
    monkeypatch.delattr(SdpService, "handle")
    again = job().run(LocalRuntime(), lambda _: None, Event(), CheckpointSchedule(saved))
    assert again.ok and (again.bounds, again.minimizers) == (first.bounds, first.minimizers)
