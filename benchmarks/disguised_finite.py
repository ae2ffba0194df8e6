"""Finite games with known equilibria, in disguises that change none of them."""

from fractions import Fraction
from itertools import combinations, product
from typing import Any

import numpy as np
from disguise import Outcome

from equiplay.coordinators import certify, solve
from equiplay.sim import FiniteGame

PLAINLY = 0.05
"""A wrong profile leaves this gain, among payoffs from 0 to 1."""
Profile = list[np.ndarray]


def _by_action(table: np.ndarray, profile: Profile, player: int) -> np.ndarray:
    for axis in reversed(range(table.ndim)):
        table = table if axis == player else np.tensordot(table, profile[axis], (axis, 0))
    return table


def _regret(tables: np.ndarray, profile: Profile) -> float:
    payoffs = [_by_action(table, profile, player) for player, table in enumerate(tables)]
    return max(float(each.max() - each @ own) for each, own in zip(payoffs, profile, strict=True))


def _bimatrix(random: np.random.Generator, is_constant_sum: bool) -> tuple[np.ndarray, list[Profile]]:
    """A generic game, and its equilibria by the textbook's support enumeration."""
    tables = random.integers(1, 2**20, (2, *random.integers(2, 5, 2))) / 2**20
    tables[1] = 1 - tables[0] if is_constant_sum else tables[1]
    (height, width), found = tables[0].shape, []
    for size in range(1, min(height, width) + 1):
        for rows, columns in product(combinations(range(height), size), combinations(range(width), size)):
            x, y = np.zeros(height), np.zeros(width)
            x[list(rows)] = np.linalg.solve(tables[1][np.ix_(rows, columns)].T, np.ones(size))
            y[list(columns)] = np.linalg.solve(tables[0][np.ix_(rows, columns)], np.ones(size))
            profile = [x / x.sum(), y / y.sum()]
            found += [profile] if min(*x, *y) >= 0 and _regret(tables, profile) < 1e-10 else []
    return tables, found


def _ring(random: np.random.Generator) -> tuple[np.ndarray, list[Profile]]:
    """Two players would match the next, and the third would not. Each leaves the one before indifferent."""
    odds, actions = random.integers(2, 15, 3) / 16, np.indices((2, 2, 2))
    tables = np.array(
        [(actions[own] == 0) * ((actions[(own + 1) % 3] == 0) - odds[(own + 1) % 3]) for own in range(3)]
    )
    tables[2] *= -1
    return tables, [[np.array([each, 1 - each]) for each in odds]]


def _continuum(random: np.random.Generator) -> tuple[np.ndarray, list[Profile]]:
    """Matching pennies with a row that is the mean of the others. These are the ends of its segment."""
    prize, half = random.integers(4, 9) / 8, np.array([0.5, 0.5])
    tables = np.array([[[prize, 0], [0, prize], [prize / 2, prize / 2]], [[0, 1], [1, 0], [0, 0]]])
    return tables, [[np.array([0.5, 0.5, 0]), half], [np.array([0.0, 0, 1]), half]]


def _disguised(tables: np.ndarray, random: np.random.Generator) -> tuple[FiniteGame, list[np.ndarray]]:
    """The game, and for each player the old number of each action. Numbers beyond the old ones are new."""
    count, cells = len(tables), np.vectorize(Fraction, otypes=[object])(tables)
    for player in np.flatnonzero(random.random(count) < 0.6).tolist():
        # A dominated action, whose huge fine goes to the rivals.
        fine = np.full_like(np.take(cells, [0], player + 1), Fraction(10 ** int(random.integers(3, 19))))
        fine[player] = np.take(cells[player], [0], player) - fine[player]
        cells = np.concatenate([cells, fine], axis=player + 1)
    orders = [random.permutation(size) for size in cells.shape[1:]]
    payoffs: dict[str, Any] = {}
    for player, table in enumerate(cells):
        unit = Fraction(10) ** int(random.integers(-9, 10)) / int(random.choice([1, 3, 10_007, 999_983]))
        shift = 10 ** int(random.integers(0, 13)) * int(random.choice([-1, 0, 1]))
        payoffs[f"p{player}"] = ((table + shift) * unit)[np.ix_(*orders)]
    return FiniteGame.of(payoffs), orders


def finite(seed: int) -> Outcome:
    """Certify right and wrong profiles of one disguised game, and check the list of its equilibria."""
    random, kind = np.random.default_rng(seed), seed % 5
    tables, known = _bimatrix(random, kind == 2) if kind < 3 else (_ring, _continuum)[kind - 3](random)
    (game, orders), is_finite = _disguised(tables, random), kind != 4

    def stated(profile: Profile) -> Profile:
        return [np.pad(own, (0, 1))[order] for own, order in zip(profile, orders, strict=True)]

    def level(profile: Profile) -> str:
        named = zip(game.actions, stated(profile), strict=True)
        return certify(game, {name: {"probabilities": own.tolist()} for name, own in named}).level

    if any(level(each) != "global" for each in known):
        return Outcome(False, "An equilibrium is refuted.")
    for _ in range(4):
        wrong = [random.dirichlet(np.full(size, 0.5)) for size in tables.shape[1:]]
        if _regret(tables, wrong) > PLAINLY and level(wrong) == "global":
            return Outcome(True, f"The wrong profile {wrong} is called global.")
    result = solve(game)
    listed = [
        np.concatenate([own["probabilities"] for own in each.strategies.values()])
        for each in result.equilibria or []
    ]
    matches = np.array([[np.abs(np.concatenate(stated(a)) - b).max() < 1e-6 for b in listed] for a in known])
    if result.certificate.complete and not (is_finite and matches.any(axis=1).all()):
        return Outcome(True, "A list that lacks an equilibrium is called complete.")
    if is_finite and not matches.any(axis=0).all():
        return Outcome(True, "A listed profile is no equilibrium.")
    return Outcome(bool(result.certificate.complete) or not is_finite, "")
