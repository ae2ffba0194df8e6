"""Games and shorthands that several test files use."""

import textwrap
from pathlib import Path

import numpy as np
import pytest

from equiplay.coordinators import solve
from equiplay.scenarios import load
from equiplay.sim import Market

METHODS = ["newton", "price-coordination", "partial-regularization", "coordinator-regularization"]
"""Those that find the normalized equilibrium."""
QUICK_METHODS = [
    pytest.param(name, marks=[pytest.mark.slow] * ("regularization" in name)) for name in METHODS
]
"""The same, with the two that take seconds for any game left to `make test-all`."""
RIVER_BASIN = [21.14479602, 16.02785345, 2.7259627]
"""Krawczyk and Uryasev (2000), recomputed to more digits. The first station's price is 0.57436."""


def seeds(*limits, quick=2):
    """A range of seeds. All but the first few are left to `make test-all`."""
    return [
        pytest.param(seed, marks=[pytest.mark.slow] * (place >= quick))
        for place, seed in enumerate(range(*limits))
    ]


def written(text, name="game.yaml", kind="nash"):
    Path(name).write_text(f"kind: {kind}\n{textwrap.dedent(text).strip()}\n", encoding="utf-8")
    return name


def game_of(text, kind="nash"):
    return load(written(text, kind=kind)).game


def run(source, overrides=None, **options):
    scenario = load(source, overrides)
    return solve(scenario.game, scenario.method, **options)


def decisions(point):
    return np.hstack(
        [np.ravel(value) for strategy in point.strategies.values() for value in strategy.values()]
    )


def planted(seed, order=None, cost_unit=1.0, shared=True):
    """A random strongly monotone game, with the solution and the prices that it was built around."""
    random = np.random.default_rng(seed)
    sizes = random.integers(1, 4, random.integers(2, 5))
    total, owner = sizes.sum(), np.repeat(np.arange(len(sizes)), sizes)
    root, skew = random.normal(size=(2, total, total))
    own = owner[:, None] == owner
    slopes = 0.3 * root @ root.T / total + np.eye(total) + 0.15 * (skew - skew.T) * ~own
    solution = random.uniform(0.5, 2, total) * (random.random(total) > 0.25)
    rows = random.uniform(0.2, 1, (2, total))
    prices = np.array([random.uniform(0.5, 2), 0.0]) * shared
    solution[0] = 1.0
    linear = (solution == 0) * random.uniform(0.5, 1, total) - slopes @ solution - rows.T @ prices

    market, order = Market(), range(len(sizes)) if order is None else order(range(len(sizes)))
    players = {index: market.player(f"p{index}") for index in order}
    x = {index: player.variable("x", int(sizes[index]), lower=0) for index, player in players.items()}
    for index, player in players.items():
        mine = owner == index
        pull = sum(slopes[mine][:, owner == other] @ x[other] * (0.5 if other == index else 1) for other in x)
        player.minimize(cost_unit * (pull + linear[mine]) @ x[index])
    if shared:
        usage = sum(rows[:, owner == index] @ x[index] for index in x)
        market.share("limits", usage <= rows @ solution + [0, 1])
    return market.build(), {f"p{index}": solution[owner == index] for index in x}, prices * cost_unit
