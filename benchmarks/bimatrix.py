"""Large games of two players: against QuantEcon, and a zero-sum game against one linear program."""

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


def count_equilibria(tables: np.ndarray, find: str) -> int:
    result = solve(FiniteGame.of({"row": tables[0], "column": tables[1]}, find=find))
    assert result.certificate.level == "global" and (find == "one" or result.certificate.complete)
    return len(result.equilibria or [result])


def solve_program(payoffs: np.ndarray) -> None:
    ones = np.ones(len(payoffs))
    assert linprog(ones, -payoffs.T, -ones).success


def against_quantecon(case: str, tables: np.ndarray, find: str, most: float) -> Figure:
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "game.npy", tables)
        theirs = peer("bimatrix_games", {"path": str(path), "find": find})
    ours = cost_of(count_equilibria, tables, find)
    assert ours.answer == theirs["count"]
    return Figure.of_growth(f"{case}: against QuantEcon", ours.seconds, theirs["seconds"], most)


def figures() -> Iterator[Figure]:
    for digits in (6, 17):  # exact pivots cost more for longer numbers
        tables = without_pure_equilibrium(12).round(digits)
        yield against_quantecon(f"All equilibria, 12 by 12, payoffs of {digits} digits", tables, "all", 20)
    yield against_quantecon("One equilibrium, 1,000 by 1,000", without_pure_equilibrium(1000), "one", 5)
    payoffs = np.random.default_rng(0).random((1200, 1200))
    ours = cost_of(count_equilibria, np.array([payoffs, -payoffs]), "one", repeats=1)
    program = cost_of(solve_program, payoffs, repeats=1)
    yield Figure.of_growth(
        "Zero-sum, 1,200 by 1,200: against one linear program", ours.seconds, program.seconds, 1.5
    )
