"""Support enumeration for three players and more, against planted equilibria and a root search."""

from dataclasses import replace
from pathlib import Path
from threading import Event

import numpy as np
import planted_finite
import pytest
from pytest import approx
from support.games import decisions, seeds

from equiplay.coordinators import SupportEnumeration, solve
from equiplay.coordinators.api import prepare
from equiplay.sim import FiniteGame
from equiplay.sim.record.events import Advanced
from equiplay.sim.runtime.local import LocalRuntime


def game(tables):
    return FiniteGame.of(dict(zip("abcde", tables, strict=False)))


def distance(result, profile):
    return min(np.abs(decisions(each) - profile).max() for each in result.equilibria)


def planted(random, shape, sizes):
    """Random payoffs, shifted by action so that a profile with supports of these sizes is an equilibrium."""
    tables = random.normal(size=(len(shape), *shape))
    profile = [
        random.permutation(np.pad(random.dirichlet(np.full(size, 0.7)), (0, count - size)))
        for count, size in zip(shape, sizes, strict=True)
    ]
    for player, own in enumerate(profile):
        shift = planted_finite.means(tables[player], profile, player) + 0.01 * (own == 0)
        np.moveaxis(tables[player], player, -1)[...] -= shift
    return tables, np.concatenate(profile)


@pytest.mark.parametrize("seed", seeds(10))
@pytest.mark.parametrize(
    ("shape", "sizes"),
    [
        ((3, 3, 3), (3, 3, 3)),
        ((3, 2, 3, 2), (2, 2, 3, 1)),
        pytest.param((4, 4, 4), (4, 4, 4), marks=pytest.mark.slow),
        pytest.param((5, 3, 4), (3, 2, 4), marks=pytest.mark.slow),
    ],
)
def test_a_planted_equilibrium_is_listed_in_any_units_and_the_count_is_odd(seed, shape, sizes):
    tables, profile = planted(np.random.default_rng(seed), shape, sizes)
    result = solve(game([table * unit for table, unit in zip(tables, (1e-3, 1e9, 1, 7), strict=False)]))
    assert result.certificate.complete and len(result.equilibria) % 2 == 1
    assert distance(result, profile) < 1e-7


@pytest.mark.parametrize("seed", seeds(30, quick=1))
@pytest.mark.parametrize("values", [4, 10**6])
def test_a_complete_list_has_all_that_a_root_search_finds(seed, values):
    tables = np.random.default_rng(seed).integers(0, values, (3, 3, 2, 3)).astype(float)
    result = solve(game(tables))
    assert result.ok and (result.certificate.complete or values < 10)
    roots = np.array(list(planted_finite.equilibria(tables, np.ones_like(tables))))
    assert not result.certificate.complete or all(distance(result, each) < 1e-6 for each in roots)


def test_ties_leave_a_list_complete_where_weak_dominance_isolates_the_equilibria():
    """Entering pays 1 for each rival who enters too, and staying out pays nothing."""
    tables = np.zeros((3, 2, 2, 2))
    for player, table in enumerate(tables):
        np.moveaxis(table, player, 0)[0] = [[2, 1], [1, 0]]
    result = solve(game(tables))
    assert [decisions(each).tolist() for each in result.equilibria] == [[1, 0] * 3, [0, 1] * 3]
    assert result.certificate.complete


def test_a_search_that_runs_out_of_time_claims_no_complete_list():
    tables = np.random.default_rng(0).random((3, 7, 7, 7))
    result = solve(game(tables), SupportEnumeration(time_limit=0.2))
    assert result.ok and result.certificate.complete is False and "time_limit" in result.message


def test_an_interrupted_search_keeps_the_equilibria_that_it_has_found():
    tables, profile = planted(np.random.default_rng(0), (7, 7, 7), (1, 1, 1))
    stop = Event()
    job = prepare(game(tables), SupportEnumeration(), None, 0, {})
    result = job.run(LocalRuntime(), lambda event: isinstance(event, Advanced) and stop.set(), stop)
    assert result.status == "interrupted" and result.certificate.complete is False
    assert distance(result, profile) == approx(0, abs=1e-12)


@pytest.mark.slow
def test_supports_that_are_spread_over_actors_give_the_same_digits(ray_runtime):
    made = game(np.random.default_rng(0).random((3, 4, 4, 4)))
    here, there = solve(made), solve(made, runtime=ray_runtime, actors=2, out="run")
    assert replace(here, seconds=0) == replace(there, seconds=0) and here.certificate.complete
    assert "supports 2" in Path("run/log.jsonl").read_text()


def test_the_number_of_searching_agents_changes_no_digit():
    made = game(np.random.default_rng(0).random((3, 4, 4, 4)))
    assert replace(solve(made), seconds=0) == replace(solve(made, actors=2), seconds=0)


def test_a_search_that_runs_out_of_time_lists_every_pure_equilibrium():
    """Each of three players is paid for every player who makes the same choice, so all choose alike."""
    choices = np.indices((12, 12, 12))
    result = solve(
        game([(choices == own).sum(axis=0) for own in choices]), SupportEnumeration(time_limit=1e-9)
    )
    assert [decisions(each).tolist() for each in result.equilibria] == np.tile(np.eye(12), 3).tolist()
    assert not result.certificate.complete and "time_limit" in result.message
