"""Games of benchmarks/planted.py at the edges of the solvers, each with its independent check."""

from functools import cache
from importlib import import_module
from pathlib import Path

import pytest
from pytest import approx

from equiplay.coordinators import certify, solve
from equiplay.sim import FiniteGame, Market


@pytest.fixture
def checked(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")

    def run(kind, name, first=0):
        case = cases(kind, first)[name]
        case.check(result := solve(case.game, case.method))
        assert result.ok and result.certificate.level == "global"
        return result

    return run


@cache
def cases(kind, first):
    return {case.name: case for case in import_module("planted").KINDS[kind](first)}


@pytest.mark.parametrize(("name", "count"), [("twins 0", 3), ("twins 1", 2), ("wide 4", 3), ("odd fixed", 2)])
def test_minimizers_that_ranks_would_merge_are_all_listed(checked, name, count):
    assert f"these {count} are all the global minimizers" in checked("minmax", name).message


def test_a_flat_minimum_in_a_wide_box_is_listed_once(checked):
    assert len(checked("minmax", "odd flat and steep", first=2).minimizers) == 2


def test_a_well_that_is_slightly_higher_between_steep_walls_is_no_minimizer(checked):
    assert len(checked("minmax", "far wells 2").minimizers) == 1


@pytest.mark.parametrize("name", ["odd point", "odd disc"])
def test_a_set_that_is_thin_or_far_out_is_not_called_empty(checked, name):
    checked("minmax", name, first=1)


def test_wide_bounds_do_not_widen_the_tolerance_of_a_polynomial_game(checked):
    checked("polynomial", "wide 5")


def test_a_response_that_only_a_relaxation_finds_is_not_forgotten(checked):
    checked("polynomial", "wide 8", first=8)


def test_a_huge_payoff_that_is_never_paid_does_not_hide_a_better_punishment(checked):
    checked("finite", "punished ruinous 1")


@pytest.mark.parametrize("name", ["loomis 13", "absorbing 13"])
def test_a_large_constant_in_a_ratio_loses_no_equilibrium(checked, name):
    checked("finite", name, first=9)


def test_a_large_constant_in_a_ratio_hides_no_gain():
    game = FiniteGame.of({"a": [1e9 + 0.5, 2e9]}, denominators={"a": [1, 2]})
    assert certify(game, {"a": {"probabilities": [0, 1]}}).gap == approx(0.5)
    assert certify(game, {"a": {"probabilities": [0, 1]}}).level == "refuted"


@pytest.mark.parametrize("name", ["convex 1", "convex 3", "convex 4", "convex 8"])
def test_the_robust_residual_is_the_planted_one_in_any_units(checked, name):
    checked("expected-residual", name)


def test_the_sampled_residual_is_least_even_if_the_start_is_far_worse(checked):
    checked("expected-residual", "sampled 18", first=14)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "first"), [("sampled 59", 56), ("convex 73", 70), ("convex 93", 84)])
def test_a_residual_game_whose_set_lies_far_from_the_start_is_solved(checked, name, first):
    checked("expected-residual", name, first)


def test_the_robust_residual_far_from_the_origin_is_half_the_variance():
    market = Market()
    shock, player = market.random("shock", mean=2, covariance=1), market.player("a")
    x = player.variable("x")
    player.minimize((x - 1e7) ** 2 - shock * x)
    assert solve(market.build_residual()).value == approx(0.5, rel=1e-6)


def test_huge_multipliers_of_a_follower_do_not_make_a_leader_infeasible(checked):
    checked("leader-follower", "bilevel 25")
