"""Min-max problems, polynomial games, and moment bounds in the certificates of other kinds."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import linprog
from support.games import decisions, game_of, run, seeds, written

from equiplay.coordinators import Moment, certify, solve
from equiplay.sim import InputError, Market

SQUARE = "variables: {x: {lower: -2, upper: 2}, y: {lower: -2, upper: 2}}\n"


def minimized(text, overrides=None):
    return run(written(text, kind="minmax"), overrides)


@pytest.mark.parametrize("solver", [None, "scs"])
def test_the_largest_of_three_ratios(solver):
    result = run("rational-minmax", {"method": {"name": "moment", "solver": solver}})
    assert result.value == approx(-2.33306755) and result.certificate.level == "global"
    assert result.minimizers == [approx({"x": 0.2066289, "y": -0.4693427}, abs=1e-6)]


def test_all_four_minimizers_are_found():
    result = minimized(SQUARE + "minimize: (x^2 - 1)^2 + (y^2 - 2)^2")
    assert "these 4 are all" in result.message
    assert np.abs([list(each.values()) for each in result.minimizers]) == approx(np.tile([1, 2**0.5], (4, 1)))


def test_equations_and_a_set_that_only_its_constraints_bound():
    result = minimized("variables: {x: {}, y: {}}\nconstraints: [x^2 + y^2 == 1e6]\nminimize: x*y")
    assert result.value == approx(-5e5) and len(result.minimizers) == 2 and result.ok


def test_a_continuum_of_minimizers_is_said_to_be_possible():
    result = minimized(SQUARE + "minimize: (x^2 + y^2 - 1)^2")
    assert result.ok and result.value == approx(0, abs=1e-9) and "continuum" in result.message


def test_a_wide_box_does_not_blur_two_near_minima():
    result = minimized("variables: {x: {lower: -1000, upper: 1000}}\nminimize: (x^2 - 1)^2 + 0.01*x")
    assert result.ok and [each["x"] for each in result.minimizers] == approx(
        [np.roots([4, 0, -4, 0.01]).min()]
    )


@pytest.mark.parametrize("seed", seeds(5))
def test_random_ratios_with_negative_numerators_agree_with_a_grid(seed):
    numbers, market = np.random.default_rng(seed).normal(size=(3, 6)), Market()
    player = market.player("p")
    point = player.variable("x", 2, lower=-1, upper=1)

    def ratios(x, y):
        return [
            (a * x * x + b * x * y + c * y**3 + d * x + e - 3) / (1.2 + np.tanh(f) * x)
            for a, b, c, d, e, f in numbers.tolist()
        ]

    first, *terms = ratios(*point)
    player.minimize(first)
    result = solve(market.build_minmax(terms))
    first, *terms = ratios(*np.meshgrid(*[np.linspace(-1, 1, 801)] * 2))
    least = (first + np.maximum(*terms)).min()
    assert (
        result.ok
        and result.bounds[0] <= result.value <= least + 1e-9
        and result.value == approx(least, abs=0.02)
    )


def test_without_flatness_the_bounds_are_returned():
    triangle = (
        "variables: {x: {size: 3}}\nconstraints: [x^2 == 1]\nminimize: x[0]*x[1] + x[1]*x[2] + x[0]*x[2]"
    )
    result = minimized(triangle, {"method": {"name": "moment", "max_order": 1}})
    assert result.status == "not-converged" and result.certificate.level == "local"
    assert result.bounds == approx([-1.5, -1]) and "max_order" in result.message
    assert len(minimized(triangle).minimizers) == 6


def test_a_relaxation_of_many_variables_is_refused_before_it_is_built():
    # The product joins all variables, and is flat where the rest is least.
    cost = "sum(x^6) - sum(x) + 1e-3*" + "*".join(f"(x[{at}] - 6^-0.2)" for at in range(12))
    result = minimized(f"variables: {{x: {{size: 12, lower: -1, upper: 1}}}}\nminimize: {cost}")
    assert "2,704,156 moments" in result.message and result.value == approx(12 * (6**-1.2 - 6**-0.2))


@pytest.mark.parametrize(
    ("text", "says"),
    [
        (SQUARE + "minimize: 1/(x + 1)", "denominator is not positive"),
        (SQUARE + "plus_max_of: [y, 1/x^2]", "denominator is not positive"),
        (SQUARE + "minimize: exp(x)", "exp of a variable"),
    ],
)
def test_what_the_hierarchy_cannot_take_is_refused_with_the_reason(text, says):
    with pytest.raises(InputError, match=says):
        minimized(text)


def test_a_denominator_need_only_be_positive_on_the_set():
    assert minimized(SQUARE + "constraints: [x^2 + y^2 <= 0.25]\nminimize: 1/(x + 1)").value == approx(2 / 3)


def test_an_empty_set_is_reported():
    assert minimized(SQUARE + "constraints: [x^2 + y^2 >= 9]\nminimize: x").status == "infeasible"


def test_parrilos_game_has_its_published_atoms():
    result = run("polynomial-mixed")
    assert result.value == approx(-0.48) and result.certificate.level == "global"
    assert [(each["weight"], each["point"]["y"]) for each in result.strategies["minimizer"]["atoms"]] == [
        approx((0.78, 1)),
        approx((0.22, -1)),
    ]


def test_the_absorbing_game_has_the_value_of_a_fine_grid():
    assert run("polynomial-absorbing").value == approx(0.309285, abs=1e-5)


@pytest.mark.parametrize("seed", seeds(5))
def test_random_polynomial_games_agree_with_a_matrix_game_on_a_grid(seed):
    numbers, market, grid = np.random.default_rng(seed).normal(size=(5, 4)), Market(), np.linspace(-1, 1, 201)
    x, y = (market.player(name).variable(name, lower=-1, upper=1) for name in "xy")
    result = solve(
        market.build_polynomial(sum(c * x**i * y**j for (i, j), c in np.ndenumerate(numbers))), Moment()
    )
    table = np.polynomial.polynomial.polygrid2d(grid, grid, numbers)
    value = 1 / -linprog(-np.ones(201), table - table.min() + 1, np.ones(201)).fun + table.min() - 1
    assert result.ok and result.value == approx(value, abs=1e-3) and np.ptp(result.bounds) < 1e-4


def test_a_continuation_that_is_no_probability_is_refused():
    with pytest.raises(InputError, match="probability"):
        run("polynomial-absorbing", {"continuation": "x + y"})


def test_a_nash_player_who_is_not_convex_is_certified_globally():
    game = game_of(
        """
        players:
          a:
            variables: {x: {size: 2}}
            minimize: sum((x^2 - 1)^2) + b.y*x[0]*x[1] + 0.1*x[0]
          b: {variables: {y: {}}, minimize: (y - 0.5)^2}
        """
    )
    result = solve(game)
    assert result.certificate.level == "global" and decisions(result)[0] < -1 < 1 < decisions(result)[1]


def test_a_needle_that_no_search_finds_is_extracted():
    game = game_of(
        "players: {a: {variables: {x: {size: 2, lower: -1, upper: 1}}, minimize: 'x @ x - 1e-10/(1e-10 "
        "+ sum((x - 0.6)^2))'}}"
    )
    certificate = certify(game, {"a": {"x": [1e-10 / 0.864] * 2}})
    assert certificate.level == "refuted" and certificate.deviation.strategy["x"] == approx(
        [0.6, 0.6], abs=1e-4
    )


def test_a_leader_with_a_cubic_cost_is_certified_globally():
    text = """
        leaders: {a: {variables: {x: {lower: 0, upper: 4}}, maximize: (6 - x - b.y)*x - x^3/6}}
        followers: {b: {variables: {y: {lower: 0}}, maximize: (6 - a.x - y)*y}}
        """
    result = solve(game_of(text, "leader-follower"))
    assert result.certificate.level == "global" and decisions(result)[0] == approx(7**0.5 - 1)
