import pytest
from pytest import approx
from support.games import QUICK_METHODS, planted, seeds

from equiplay.coordinators import solve


def assert_finds(method, game, solution, prices):
    result = solve(game, method)
    assert (result.status, result.certificate.level) == ("converged", "global")
    for name, x in solution.items():
        assert result.strategies[name]["x"] == approx(x, abs=1e-6)
    if prices.any():
        assert result.shadow_prices["limits"] == approx(prices, abs=1e-5 * prices.max())


@pytest.mark.parametrize("seed", seeds(4))
@pytest.mark.parametrize("method", QUICK_METHODS)
def test_methods_agree_on_random_monotone_games(method, seed):
    assert_finds(method, *planted(seed))


@pytest.mark.parametrize("seed", seeds(10, 14))
@pytest.mark.parametrize("method", ["gauss-seidel", "jacobi"])
def test_best_responses_agree_with_them_without_shared_constraints(method, seed):
    assert_finds(method, *planted(seed, shared=False))


@pytest.mark.parametrize("seed", seeds(20, 23))
@pytest.mark.parametrize("method", ["newton", "price-coordination"])
def test_the_order_of_players_changes_nothing(method, seed):
    assert_finds(method, *planted(seed, order=reversed))


@pytest.mark.parametrize("unit", [1e-6, 1e9])
@pytest.mark.parametrize("method", QUICK_METHODS)
def test_the_unit_of_cost_changes_nothing(method, unit):
    assert_finds(method, *planted(30, cost_unit=unit))
