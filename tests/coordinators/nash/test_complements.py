"""Players with complements in a Nash game: markets that clear, and plain complementarity problems."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from equiplay.coordinators import Newton, certify, solve
from equiplay.sim import InputError, Market, exp, maximum
from equiplay.sim.tracing.assemble import trace


def problem(function, size=1, **variable):
    """The plain problem in which `function(x)` is complementary to the bounds of x."""
    market = Market()
    system = market.player("system")
    x = system.variable("x", size=size, **variable)
    system.complement("x", function(x))
    return market.build()


def competitive(supply=(20.0, 70.0), demand=lambda p: 100 - p):
    """Price takers with the marginal costs q and 20 + q/2, and a price that clears the market."""
    market = Market()
    operator = market.player("market")
    p, total = operator.variable("p", lower=0), 0
    for name, cost, rise, capacity in zip(("coal", "gas"), (0, 20), (1, 0.5), supply, strict=True):
        plant = market.player(name)
        q = plant.variable("q", lower=0, upper=capacity)
        plant.maximize((p - cost) * q - rise / 2 * q**2)
        total = total + q
    operator.complement("p", total - demand(p))
    return market, p


def josephy(x, a=3, b=3, c=1):
    return [
        3 * x[0] ** 2 + 2 * x[0] * x[1] + 2 * x[1] ** 2 + x[2] + 3 * x[3] - 6,
        2 * x[0] ** 2 + x[0] + x[1] ** 2 + a * x[2] + 2 * x[3] - 2,
        3 * x[0] ** 2 + x[0] * x[1] + 2 * x[1] ** 2 + 2 * x[2] + b * x[3] - c,
        x[0] ** 2 + 3 * x[1] ** 2 + 2 * x[2] + 3 * x[3] - 3,
    ]


ROOT = [6**0.5 / 2, 0, 0, 0.5]
POOR_STARTS = [0, *(pytest.param(start, marks=pytest.mark.slow) for start in (1, 100, 1e4))]


@pytest.mark.parametrize("start", POOR_STARTS)
@pytest.mark.parametrize(
    ("function", "solutions"),
    [
        (josephy, [ROOT]),
        (lambda x: josephy(x, 10, 9, 9), [ROOT, [1, 0, 3, 0]]),
        (lambda x: (x - 1) ** 2 - 1.01, [[1 + 1.01**0.5]]),
    ],
    ids=["josephy", "kojima-shindo", "billups"],
)
def test_problems_from_the_literature_are_solved_from_poor_starts(function, solutions, start):
    result = solve(problem(function, len(solutions[0]), lower=0, start=start))
    assert (result.status, result.certificate.level, result.objectives) == ("converged", "global", {})
    assert "gain" not in result.certificate.message
    assert any(result.strategies["system"]["x"] == pytest.approx(each, abs=1e-6) for each in solutions)


@pytest.mark.parametrize("start", [1, *POOR_STARTS[2:], pytest.param(0.01, marks=pytest.mark.slow)])
def test_mathiesens_economy_has_its_relative_prices(start):
    def conditions(x):
        y, p1, p2, p3 = (x[index] for index in range(4))
        income = 5 * p2 + 3 * p3
        return [p2 + p3 - p1, y - 0.9 * income / p1, 5 - y - 0.1 * income / p2, 3 - y]

    y, *prices = solve(problem(conditions, 4, lower=0, start=start)).strategies["system"]["x"]
    assert [y, *np.divide(prices, prices[1])] == pytest.approx([3, 6, 1, 5])


def test_a_cournot_firm_and_price_takers_share_a_market():
    market = Market()
    firm, fringe, operator = market.player("firm"), market.player("fringe"), market.player("market")
    q, z, p = firm.variable("q", lower=0), fringe.variable("z", lower=0), operator.variable("p", lower=0)
    firm.maximize((100 - q - z - 10) * q)
    fringe.maximize(p * z - z**2 / 2)
    operator.complement("p", q + z - (100 - p))
    # z = p and q = p - 10, so 2p - 10 = 100 - p.
    assert solve(market.build()).strategies["market"]["p"] == pytest.approx(110 / 3)


@pytest.mark.slow
def test_a_player_with_complements_is_an_actor_on_ray(ray_runtime):
    game = dispatch(6, 3, is_group=True)[0]
    here, there = solve(game), solve(game, runtime=ray_runtime)
    assert there.ok and (there.strategies, there.multipliers) == (here.strategies, here.multipliers)


def test_a_group_may_have_complements():
    market = Market()
    firm = market.group("firm", table={"cost": [10, 20, 95]})
    q = firm.variable("q", lower=0)
    firm.complement("q", firm.cost + q.sum() + q - 100)
    assert [own["q"] for own in solve(market.build()).strategies.values()] == pytest.approx(
        [100 / 3, 70 / 3, 0]
    )


def test_a_long_sum_in_a_complement_keeps_the_problem_sparse():
    count, cost = 2000, np.linspace(1, 2, 2000)
    game = problem(lambda q: cost + 1e4 * q - 1e6 / q.sum(), count, lower=0)
    total = np.roots([1e4, cost.sum(), -1e6 * count]).max()
    assert trace(game).lifted_sums == 1
    assert solve(game).strategies["system"]["x"] == pytest.approx((1e6 / total - cost) / 1e4)


def test_a_complement_may_have_a_kink():
    result = solve(competitive(demand=lambda p: maximum(100 - p, 70))[0].build())
    assert result.ok and result.strategies["market"]["p"] == pytest.approx(45)


@pytest.mark.slow
def test_several_starts_find_several_solutions():
    result = solve(problem(lambda x: (x - 1) * (x - 2) * (x - 3), lower=0, upper=4), Newton(starts=12))
    assert sorted(each.strategies["system"]["x"][0] for each in result.equilibria) == pytest.approx([1, 2, 3])


@pytest.mark.parametrize(
    "method",
    [
        "gauss-seidel",
        "jacobi",
        "price-coordination",
        "partial-regularization",
        "coordinator-regularization",
        "play",
    ],
)
def test_methods_that_need_an_objective_are_refused(method):
    with pytest.raises(InputError, match="'market' has complements"):
        solve(competitive()[0].build(), method)


def test_a_shared_constraint_cannot_bind_a_player_with_complements():
    market, p = competitive()
    market.share("cap", p <= 30)
    with pytest.raises(InputError, match="cannot answer a shadow price"):
        solve(market.build())


@pytest.mark.parametrize(
    ("function", "bounds", "right", "wrong"),
    [
        (lambda x: x - 1e9, {}, [1e9], [1e9 + 1]),
        (lambda x: 1 + 0 * x, {"lower": 1e9}, [1e9], [1e9 + 1]),
        (lambda x: [x[0] - x[1] - 1, x[1] - 1e9], {}, [1e9 + 1, 1e9], [1e9, 1e9]),
        (lambda x: [x[0] + x[1] - 1e9 - 1e-3, x[1] - 1e-3], {}, [1e9, 1e-3], [1e9, 1.01e-3]),
        (lambda x: 1e-12 * (x - 5), {}, [5], [5.001]),
        (lambda x: 1 - 1 / x, {"start": 2}, [1], [1e-9]),
        (lambda x: 1 - 1 / x**2, {"lower": 0}, [1], [1e-9]),
        (lambda x: -exp(-x) * (x - 1), {}, [1], [1000]),
        (lambda x: 0.5**x * (x - 1), {}, [1], [2000]),
        (lambda x: exp(-x) - 0.5, {"lower": -1, "upper": 50}, [50], [40]),
        (lambda x: [1e9 * x[1] - x[0], 1 + 0 * x[1]], {"lower": 0}, [0, 0], [10, 1e-8]),
    ],
)
def test_a_violated_condition_never_passes(function, bounds, right, wrong):
    game = problem(function, len(right), **bounds)
    assert certify(game, {"system": {"x": right}}).level == "global"
    certificate = certify(game, {"system": {"x": wrong}})
    assert certificate.level == "unchecked" and "the complement of 'x'" in certificate.message


def test_a_tiny_price_is_not_taken_for_zero_if_a_player_answers_it():
    market = Market()
    plant, operator = market.player("plant"), market.player("market")
    q, p = plant.variable("q", lower=0, upper=10), operator.variable("p", lower=0)
    plant.maximize((p - 1e-7) * q)
    operator.complement("p", q - 5)
    game = market.build()
    assert certify(game, {"plant": {"q": 5}, "market": {"p": 1e-7}}).level == "global"
    assert certify(game, {"plant": {"q": 10}, "market": {"p": 2e-7}}).level == "refuted"


@pytest.mark.slow
@pytest.mark.parametrize(
    "game",
    [
        lambda: competitive(demand=lambda p: 90.01)[0].build(),
        lambda: competitive((2e8, 7e8), lambda p: 9e8 + 1)[0].build(),
        lambda: problem(lambda x: -1 / (1 + x), lower=0),
        lambda: problem(lambda x: [x[0] - x[1] + 1, x[1] - x[0] + 1], 2),
        lambda: problem(lambda x: -exp(-x), lower=0),
    ],
)
def test_a_market_that_cannot_clear_does_not_converge(game):
    result = solve(game())
    assert result.status == "not-converged" and "gauss-seidel" not in result.message


def dispatch(plants, hours, is_group, unit=1.0):
    """Price takers with tied linear costs and limited energy, and the duals of the equivalent LP."""
    random = np.random.default_rng(0)
    cost, capacity = random.integers(5, 60, plants) * 1.0, unit * 10 ** random.uniform(-1, 3, plants)
    energy = capacity * hours * np.where(cost < 12, random.uniform(0.3, 0.7, plants), 2.0)
    demand, market = capacity.sum() * random.uniform(0.3, 0.8, hours), Market()
    operator = market.player("market")
    p = operator.variable("p", size=hours, lower=0)
    if is_group:
        plant = market.group("plant", table={"cost": cost, "capacity": capacity, "energy": energy})
        q = plant.variable("q", size=hours, lower=0, upper=plant.capacity)
        plant.maximize(((p - plant.each.cost) * plant.each.q).sum())
        plant.subject_to(plant.each.q.sum() <= plant.each.energy, name="energy")
    else:
        plant = market.player("plant")
        q = plant.variable("q", size=(plants, hours), lower=0, upper=np.outer(capacity, np.ones(hours)))
        plant.maximize(((p - cost[:, None]) * q).sum())
        plant.subject_to(q.sum(axis=1) <= energy, name="energy")
    operator.complement("p", q.sum(axis=0) - demand)
    rows = [
        -sparse.kron(np.ones((1, plants)), sparse.eye(hours)),
        sparse.kron(sparse.eye(plants), np.ones((1, hours))),
    ]
    bounds = np.column_stack([np.zeros(plants * hours), capacity.repeat(hours) / unit])
    program = linprog(
        cost.repeat(hours), sparse.vstack(rows), np.append(-demand, energy) / unit, bounds=bounds
    )
    return market.build(), *np.split(-program.ineqlin.marginals, [hours])


@pytest.mark.parametrize("is_group", [True, False])
@pytest.mark.parametrize(
    "size",
    [
        (40, 6, 1.0),
        *(pytest.param(each, marks=pytest.mark.slow) for each in [(2000, 24, 1.0), (300, 24, 1e6)]),
    ],
)
def test_a_competitive_market_has_the_duals_of_its_linear_program(size, is_group):
    game, prices, rents = dispatch(*size[:2], is_group, size[2])
    result = solve(game)
    assert (result.status, result.certificate.level) == ("converged", "global")
    assert result.strategies["market"]["p"] == pytest.approx(prices, rel=1e-7)
    assert np.ravel([own["energy"] for own in result.multipliers.values()]) == pytest.approx(rents, abs=1e-6)
