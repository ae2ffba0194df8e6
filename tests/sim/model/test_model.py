import numpy as np
import pytest
from pytest import approx
from support.games import decisions, game_of

from equiplay.coordinators import certify, solve
from equiplay.scenarios import load
from equiplay.sim import InputError, Market


def test_python_and_a_file_build_the_same_game():
    market = Market("River basin pollution game")
    table = {
        "name": ["upper", "middle", "lower"],
        "c1": [0.1, 0.12, 0.15],
        "c2": [0.01, 0.05, 0.01],
        "e": [0.5, 0.25, 0.75],
        "u1": [6.5, 5, 5.5],
        "u2": [4.583, 6.25, 3.75],
    }
    plants = market.group("plant", table=table)
    x = plants.variable("x", lower=0)
    price = market.report("price", 3 - 0.01 * x.sum())
    plants.maximize((price - plants.c1 - plants.c2 * x) * x)
    market.share("station1", (plants.u1 * plants.e * x).sum() <= 100)
    market.share("station2", (plants.u2 * plants.e * x).sum() <= 100)
    assert market.build() == load("river-basin").game
    assert market.build() != load("river-basin", {"parameters.d1": 4}).game


WEIGHTS = np.array([1.0, 2.0, 0.5])
COUPLINGS = {
    "sum(g.x)": lambda x, i: x.sum(),
    "sum(g.w[:]*g.x[:, 0])": lambda x, i: WEIGHTS @ x[:, 0],
    "sum(g.w @ g.x)": lambda x, i: (WEIGHTS @ x).sum(),
    "sum((g.x - x)^2)": lambda x, i: ((x - x[i]) ** 2).sum(),
    "sum(exp(g.x*x))": lambda x, i: np.exp(x * x[i]).sum(),
    "g.x[0, 1]*x[0]": lambda x, i: x[0, 1] * x[i, 0],
    "sum(g.x, axis=0) @ x": lambda x, i: x.sum(axis=0) @ x[i],
    "max(g.x[:, 0])*w": lambda x, i: x[:, 0].max() * WEIGHTS[i],
    "sum(g.x[1:] - g.x[:-1])^2": lambda x, i: (x[1:] - x[:-1]).sum() ** 2,
}


@pytest.mark.parametrize("formula", COUPLINGS)
def test_a_members_deviation_moves_its_own_part_of_every_aggregate(formula):
    game = game_of(f"""
        players:
          g:
            table: [{{w: 1}}, {{w: 2}}, {{w: 0.5}}]
            variables: {{x: {{size: 2, lower: 0, upper: 1}}}}
            minimize: {formula} + 5*sum((x - 0.3*w)^2)
    """)

    def cost(x, member):
        return COUPLINGS[formula](x, member) + 5 * ((x[member] - 0.3 * WEIGHTS[member]) ** 2).sum()

    x = np.random.default_rng(0).random((3, 2))
    deviation = certify(game, {f"g{row + 1}": {"x": x[row]} for row in range(3)}).deviation
    member, moved = int(deviation.player[1]) - 1, x.copy()
    moved[member] = deviation.strategy["x"]
    assert deviation.gain == approx(cost(x, member) - cost(moved, member))


def test_bounds_come_from_a_tables_columns_and_constraints_bind_each_member():
    market = Market()
    firms = market.group("firm", table={"cap": [1, 5], "budget": [9, 6]})
    q = firms.variable("q", 2, lower=0, upper=firms.each.cap)
    firms.minimize(((q - 4) ** 2).sum(axis=1))
    firms.subject_to(q.sum(axis=1) <= firms.budget)
    assert decisions(solve(market.build())) == approx([1, 1, 3, 3])


@pytest.mark.parametrize(
    ("mistake", "says"),
    [
        (lambda player, x: player.minimize(x), "single number"),
        (lambda player, x: player.subject_to(0 <= x <= 1), "two constraints"),
        (lambda player, x: player.minimize(max(x[0], x[1])), "use maximum"),
        (lambda player, x: x + np.ones(3), "cannot be combined"),
        (lambda player, x: x[2], "count from 0"),
        (lambda player, x: player.variable("y", lower=x[0]), "cannot depend on a variable"),
        (lambda player, x: player.variable("x"), "already has"),
        (lambda player, x: player.weigh(0), "positive"),
        (lambda player, x: x / 0, "divides by zero"),
    ],
)
def test_modelling_mistakes_are_refused_where_they_are_made(mistake, says):
    player = Market().player("a")
    with pytest.raises(InputError, match=says):
        mistake(player, player.variable("x", 2))
