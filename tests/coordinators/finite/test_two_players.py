"""Pivoting in games of two players, against Qhull's vertices and against regrets."""

import numpy as np
import pytest
from pytest import approx
from scipy.spatial import HalfspaceIntersection
from support.games import seeds

from equiplay.coordinators import SupportEnumeration, solve
from equiplay.sim import FiniteGame
from equiplay.sim.numerics.finite import lemke_howson


def game(first, second, **options):
    return FiniteGame.of({"row": first, "column": second}, **options)


def regret(first, second, x, y):
    return max((first @ y).max() - x @ first @ y, (x @ second).max() - x @ second @ y)


def strategies(found):
    return [np.array(each["probabilities"]) for each in found.strategies.values()]


def vertices(payoffs):
    """The vertices of {z >= 0: payoffs @ z <= 1} but the origin, scaled to probabilities."""
    rows, size = payoffs.shape
    halfspaces = np.block([[payoffs, -np.ones((rows, 1))], [-np.eye(size), np.zeros((size, 1))]])
    points = HalfspaceIntersection(halfspaces, np.full(size, 0.5 / payoffs.sum(axis=1).max())).intersections
    return [point / point.sum() for point in points if point.sum() > 1e-9]


@pytest.mark.parametrize("seed", seeds(60))
@pytest.mark.parametrize("values", [2, 4, 1000])
def test_the_extreme_equilibria_are_those_among_qhulls_vertices(seed, values):
    random = np.random.default_rng(seed)
    first, second = random.integers(1, values + 1, (2, *random.integers(3, 7, 2))).astype(float)
    pairs = [
        (x, y) for x in vertices(second.T) for y in vertices(first) if regret(first, second, x, y) < 1e-9
    ]
    expected = {tuple(np.append(*pair).round(7)) for pair in pairs}
    found = [tuple(np.append(*strategies(each)).round(7)) for each in solve(game(first, second)).equilibria]
    assert sorted(found) == sorted(expected)


def test_a_degenerate_game_says_which_corners_span_each_set():
    """With payoffs only in one cell, either player can make the other indifferent by avoiding that cell."""
    result = solve(game([[-1, 0], [0, 0]], [[-2, 0], [0, 0]]))
    corners = [tuple(int(own.argmax()) for own in strategies(each)) for each in result.equilibria]
    table = result.tables["equilibrium_sets"]
    sets = {
        frozenset(
            corners[corner - 1]
            for own, corner in zip(table["set"], table["equilibrium"], strict=True)
            if own == number
        )
        for number in table["set"]
    }
    assert sets == {frozenset({(0, 1), (1, 1)}), frozenset({(1, 0), (1, 1)})}


@pytest.mark.parametrize("seed", seeds(40))
@pytest.mark.parametrize(("size", "values"), [(300, 10**6), (30, 3), (8, 2)])
def test_one_equilibrium_is_found_where_none_is_pure(seed, size, values):
    first, second = np.random.default_rng(seed).integers(0, values, (2, size, size)).astype(float)
    second[first == first.max(axis=0)] = -1
    result = solve(game(first, second, find="one"))
    assert result.certificate.level == "global" and regret(first, second, *strategies(result)) < 1e-9 * values


def test_a_path_through_every_action_ends_at_the_only_equilibrium():
    """The row player wants to match, and the column player to be one step ahead."""
    result = solve(game(np.eye(60), 2 * np.roll(np.eye(60), 1, axis=1), find="one"))
    assert np.array(strategies(result)) == approx(1 / 60)


def test_the_search_for_one_equilibrium_stops_at_its_time_limit():
    result = solve(
        game(np.eye(60), np.roll(np.eye(60), 1, axis=1), find="one"), SupportEnumeration(time_limit=1e-9)
    )
    assert result.status == "not-converged" and "time_limit" in result.message


@pytest.mark.parametrize("excess", [-1e-15, 0, 1e-15])
def test_a_tie_is_told_from_a_difference_in_the_last_digit(excess):
    """Matching pennies, with a third row that pays the mean of the others, or a little less or more."""
    result = solve(game([[1, 0], [0, 1], [0.5 + excess] * 2], [[0, 1], [1, 0], [1, 0]]))
    supports = [np.flatnonzero(strategies(each)[0]).tolist() for each in result.equilibria]
    assert sorted(supports) == [[0, 1]] * (excess <= 0) + [[0, 2]] * (excess >= 0)
    assert result.certificate.complete == (excess != 0)


@pytest.mark.slow
def test_a_large_zero_sum_game_with_ties_has_its_value():
    """Each number beats the 200 below it, around a circle. The game is symmetric, so it is worth nothing."""
    steps = (np.arange(401)[:, None] - np.arange(401)) % 401
    payoffs = np.where(steps > 200, -1.0, np.sign(steps))
    result = solve(game(payoffs, -payoffs, find="one"))
    assert result.value == approx(0, abs=1e-12) and np.array(strategies(result)) == approx(1 / 401)


@pytest.mark.parametrize("seed", seeds(6))
@pytest.mark.parametrize("size", [100, pytest.param(350, marks=pytest.mark.slow)])
def test_a_zero_sum_game_with_huge_penalties_has_its_one_equilibrium(seed, size):
    """Probabilities near 1e-11 deter the rows with penalties. Each player's guarantee bounds the value."""
    random = np.random.default_rng(seed)
    payoffs = random.random((size, size))
    for row in payoffs[5:]:
        row[random.choice(size, 3, replace=False)] = -1e9
    result = solve(game(payoffs, -payoffs), SupportEnumeration(time_limit=20))
    x, y = strategies(result)
    assert [(x @ payoffs).min(), (payoffs @ y).max()] == approx([result.value] * 2, rel=1e-9)
    assert result.certificate.complete


def test_the_value_of_a_diagonal_game_is_harmonic_over_twelve_orders_of_magnitude():
    prizes = np.geomspace(1e-3, 1e9, 30)
    result = solve(game(np.diag(prizes), -np.diag(prizes)), SupportEnumeration(time_limit=20))
    value = 1 / (1 / prizes).sum()
    assert result.certificate.complete and strategies(result)[0] == approx(value / prizes, rel=1e-9, abs=0)


@pytest.mark.parametrize("seed", [20, 72, 121, 142, *seeds(20, quick=2)])
def test_small_games_with_ties_and_huge_stakes_get_an_equilibrium_and_no_false_claim(seed):
    """The walk of the vertices says whether it is the only one. It runs if the sum is not constant.

    Where stakes of 1e9 cancel, rounding leaves about 1e-7 in the value.
    """
    random = np.random.default_rng(seed)
    payoffs = random.integers(-2, 3, (6, 6)) / 8
    payoffs = np.where(random.random((6, 6)) < 0.3, random.choice([-1e9, 1e9], (6, 6)), payoffs)
    one, every = solve(game(payoffs, -payoffs, find="one")), solve(game(payoffs, -2 * payoffs))
    assert one.value == approx(every.objectives["row"], abs=1e-6)
    assert every.certificate.complete or not one.certificate.complete


@pytest.mark.parametrize("seed", seeds(20))
def test_exact_pivots_take_over_where_floating_point_fails(seed, monkeypatch):
    monkeypatch.setattr(lemke_howson, "one_equilibrium", lambda *_: None)
    first, second = np.random.default_rng(seed).integers(0, 3, (2, 9, 12)).astype(float)
    second[first == first.max(axis=0)] = -1
    result = solve(game(first, second, find="one"))
    assert result.ok and regret(first, second, *strategies(result)) < 1e-14


def test_a_third_player_without_a_choice_leaves_a_game_of_two():
    first, second = np.eye(60), 2 * np.roll(np.eye(60), 1, axis=1)
    tables = {"row": first[:, None], "idle": np.ones((60, 1, 60)), "column": second[:, None]}
    x, idle, y = strategies(solve(FiniteGame.of(tables, find="one")))
    assert np.append(x, y) == approx(1 / 60) and idle == [1]
    tables = {"idle": [[[1, 2], [3, 4]]], "row": [[[-1, 0], [0, 0]]], "column": [[[-2, 0], [0, 0]]]}
    result = solve(FiniteGame.of(tables))
    assert [each.objectives["idle"] for each in result.equilibria] == [2, 3, 4]
    assert list(result.tables["equilibrium_sets"]["equilibrium"]) == [1, 3, 2, 3]
