"""Large finite games: against QuantEcon and Gambit, and a zero-sum game against one linear program."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from measure import Figure, cost_of, peer
from scipy.optimize import linprog

from equiplay.coordinators import solve
from equiplay.sim import FiniteGame


def without_pure_equilibrium(size: int) -> np.ndarray:
    """The first seeded random game of this size that has none."""
    random = np.random.default_rng(0)
    while True:
        first, second = tables = random.random((2, size, size))
        if not ((first == first.max(axis=0)) & (second == second.max(axis=1, keepdims=True))).any():
            return tables


def equilibria(tables: np.ndarray, find: str) -> np.ndarray:
    """A row of all players' probabilities for each equilibrium."""
    result = solve(FiniteGame.of(dict(zip("abc", tables, strict=False)), find=find))
    assert result.certificate.level == "global" and (find == "one" or result.certificate.complete)
    profiles = (each.strategies.values() for each in result.equilibria or [result])
    return np.array([np.concatenate([own["probabilities"] for own in each]) for each in profiles])


def solve_program(payoffs: np.ndarray) -> None:
    ones = np.ones(len(payoffs))
    assert linprog(ones, -payoffs.T, -ones).success


def against_quantecon(case: str, tables: np.ndarray, find: str, most: float) -> Figure:
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "game.npy", tables)
        theirs = peer("bimatrix_games", {"path": str(path), "find": find})
    ours = cost_of(equilibria, tables, find)
    assert len(ours.answer) == theirs["count"]
    return Figure.of_growth(f"{case}: against QuantEcon", ours.seconds, theirs["seconds"], most)


def against_gambit(size: int, most: float | None) -> Figure:
    """Five random games of three players. Each equilibrium of Gambit's must be among ours."""
    seconds, counts = np.zeros(2), np.zeros(2, dtype=int)
    for seed in range(5):
        tables = np.random.default_rng(seed).integers(0, 10**6, (3, size, size, size))
        ours, theirs = cost_of(equilibria, tables, "all"), peer("finite_games", {"tables": tables.tolist()})
        assert all(np.abs(ours.answer - each).max(axis=1).min() < 1e-5 for each in theirs["profiles"])
        seconds += ours.seconds, theirs["seconds"]
        counts += len(ours.answer), theirs["count"]
    case = (
        f"All equilibria of five {size}x{size}x{size} games: against Gambit ({counts[0]} found, {counts[1]})"
    )
    return Figure.of_growth(case, *seconds, most) if most else Figure.of_speed(case, *seconds, None)


def figures() -> Iterator[Figure]:
    yield against_quantecon("All equilibria, 12 by 12", without_pure_equilibrium(12), "all", 20)
    yield against_gambit(3, None)
    yield against_gambit(4, 3)
    yield against_quantecon("One equilibrium, 1,000 by 1,000", without_pure_equilibrium(1000), "one", 5)
    payoffs = np.random.default_rng(0).random((1200, 1200))
    ours = cost_of(equilibria, np.array([payoffs, -payoffs]), "one", repeats=1)
    program = cost_of(solve_program, payoffs, repeats=1)
    yield Figure.of_growth(
        "Zero-sum, 1,200 by 1,200: against one linear program", ours.seconds, program.seconds, 1.5
    )
