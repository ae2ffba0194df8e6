import numpy as np
import pytest
from pytest import approx
from support.brute_force import Bilevel
from support.games import decisions, seeds

from equiplay.coordinators import Auto, certify, solve


def gains(problem, z):
    x = z[: problem.N.shape[1]]
    assert z[len(x) :] == approx(problem.response(x), abs=1e-7)
    return [problem.cost(leader, z) - problem.least_cost(leader, x) for leader in range(len(problem.Q))]


@pytest.mark.parametrize("seed", seeds(12))
@pytest.mark.parametrize("method", ["auto", "gauss-seidel", "gauss-seidel-penalty"])
def test_one_leader_reaches_the_least_cost_over_all_active_sets(method, seed):
    problem = Bilevel.random(seed, leaders=1)
    result = solve(problem.game(), method)
    assert (result.status, result.certificate.level) == ("converged", "global")
    assert gains(problem, decisions(result)) == approx([0], abs=1e-6)


@pytest.mark.parametrize("seed", seeds(100, 112))
def test_with_two_leaders_the_verdict_and_the_gains_are_those_of_enumeration(seed):
    problem = Bilevel.random(seed, leaders=2)
    result = solve(problem.game(), Auto(max_iterations=40))
    found = gains(problem, decisions(result))
    assert [result.certificate.gaps[f"leader{index}"] for index in (0, 1)] == approx(found, abs=1e-6)
    assert result.certificate.level == ("global" if max(found) < 1e-6 else "refuted")


@pytest.mark.parametrize("seed", seeds(200, 206))
@pytest.mark.parametrize("units", [(1, 1, 1), (1e9, 1e-6, 1), (1e-6, 1e9, 1e5), (1, 1, 1e-5)])
def test_the_gain_at_any_profile_is_that_of_enumeration_in_any_units(seed, units):
    problem = Bilevel.random(seed, leaders=2)
    x = np.random.default_rng(seed).uniform(-1, 1, (2, problem.width))
    y = problem.response(x.ravel())
    profile = {
        "leader0": {"x": x[0] * units[2]},
        "leader1": {"x": x[1] * units[2]},
        "follower": {"y": y * units[2]},
    }
    gaps = certify(problem.game(*units), profile).gaps
    assert [gaps["leader0"] / units[0], gaps["leader1"] / units[0]] == approx(
        gains(problem, np.append(x, y)), abs=1e-6
    )


def test_tiny_quantities_that_rest_at_zero_do_not_widen_the_tolerance():
    problem = Bilevel.random(1055, leaders=2)
    for part in (problem.Q, problem.c, problem.M, problem.N, problem.q):
        part[:] = part.round()
    problem.M += 2 * np.eye(len(problem.q))
    result = solve(problem.game(quantity_unit=1e-6))
    assert result.ok and gains(problem, decisions(result) * 1e6) == approx([0, 0], abs=1e-6)
