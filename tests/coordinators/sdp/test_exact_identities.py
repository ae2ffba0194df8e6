"""A sum-of-squares identity is accepted only if it holds exactly, whatever the solver suggests."""

from fractions import Fraction

import numpy as np
import pytest

from equiplay.sim.numerics.moments.exact import ExactPolynomial, is_semidefinite
from equiplay.sim.numerics.moments.gram import most_definite
from equiplay.sim.numerics.moments.positivstellensatz import Identity
from equiplay.sim.numerics.written import as_written

TINY = Fraction(1, 10**30)


def quadratic(last):
    """x^2 - 2 x y + last y^2 + 1, which is bounded below exactly if last >= 1."""
    return ExactPolynomial.of([((0, 0), 1), ((0, 1), -2), ((1, 1), last), ((), 1)])


@pytest.mark.parametrize(("last", "holds"), [(2, True), (1, True), (1 - TINY, False)])
def test_a_defect_far_below_the_solvers_accuracy_is_seen(last, holds):
    identity = Identity.of([quadratic(last)], [], [], 2, 2)
    assert identity.is_proven(lambda *problem: most_definite(*problem, "CLARABEL", 10)) == holds


def test_the_solution_of_a_nearby_problem_proves_nothing():
    suggested = []

    def record(*problem):
        suggested.append(most_definite(*problem, "CLARABEL", 10))
        return suggested[-1]

    assert Identity.of([quadratic(Fraction(101, 100))], [], [], 2, 2).is_proven(record)
    false = Identity.of([quadratic(Fraction(99, 100))], [], [], 2, 2)
    assert not false.is_proven(lambda equations, _: np.resize(suggested[0], equations.shape[1]))


@pytest.mark.parametrize(
    ("matrix", "holds"),
    [
        ([[1, 2], [2, 4]], True),
        ([[1, 2], [2, 4 - TINY]], False),
        ([[0, TINY], [TINY, 1]], False),
        ([[0, 0], [0, 1]], True),
    ],
)
def test_semidefiniteness_is_decided_exactly(matrix, holds):
    assert is_semidefinite([[Fraction(each) for each in row] for row in matrix]) == holds


def test_numbers_are_read_as_written():
    assert [as_written(each) for each in (0.1, 1 / 3, 1e-20)] == [Fraction(1, n) for n in (10, 3, 10**20)]
    assert as_written(0.9999999999999999) < 1
