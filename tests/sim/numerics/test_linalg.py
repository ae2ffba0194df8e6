import numpy as np
import pytest
from pytest import approx
from scipy import sparse
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import spsolve

from equiplay.sim.numerics.linalg import factorization
from equiplay.sim.numerics.linalg.arrowhead import Arrowhead
from equiplay.sim.numerics.linalg.factorization import Factorization, SingularMatrix, pivoted_solver
from equiplay.sim.numerics.linalg.semidefinite import is_semidefinite


def banded(random, size, symmetric):
    rows = np.repeat(np.arange(size), 2)
    columns = (rows + random.integers(1, 6, len(rows))) % size
    matrix = sparse.coo_array((random.uniform(-1, 1, len(rows)), (rows, columns)), (size, size))
    return sparse.coo_array(matrix + (1 if symmetric else -0.5) * matrix.T)


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("size", [40, 400, 8000])
def test_one_ordering_serves_many_matrices(size, symmetric):
    random = np.random.default_rng(size)
    matrix = banded(random, size, symmetric)
    factors = Factorization(size, matrix.row.astype(np.intp), matrix.col.astype(np.intp), symmetric)
    for scale in (1.0, -0.3):
        diagonal, targets = random.uniform(8, 9, size), random.normal(size=(size, 2))
        expected = spsolve(sparse.csc_array(scale * matrix + sparse.diags_array(diagonal)), targets)
        assert factors.factor(scale * matrix.data, diagonal)(targets) == approx(expected, abs=1e-12)


def test_superlu_never_gets_a_structurally_singular_matrix(monkeypatch):
    """With one, it passes BLAS a bad leading dimension, and BLAS writes to standard output."""
    seen, splu = [], factorization.splu
    monkeypatch.setattr(
        factorization, "splu", lambda matrix: seen.append(structural_rank(matrix)) or splu(matrix)
    )
    with pytest.raises(SingularMatrix):
        pivoted_solver(sparse.csr_array([[1.0, 1, 1], [1, 0, 0], [1, 0, 0]]))
    assert seen == [3]


def test_a_wide_border_is_solved_sparsely_and_agrees_with_a_dense_solve():
    random = np.random.default_rng(0)
    left = sparse.csr_matrix(sparse.random(2400, 300, 0.003, random_state=random))
    matrix, target = (
        Arrowhead(sparse.identity(2400, format="csr"), left, left.T.tocsr()),
        random.normal(size=2400),
    )
    assert matrix.solve(target) == approx(np.linalg.solve(np.eye(2400) + (left @ left.T).toarray(), target))


@pytest.mark.parametrize("order", [3, 30, 300])
@pytest.mark.parametrize("margin", [-1e-6, 0, 1e-6])
def test_semidefiniteness_follows_the_least_eigenvalue_whatever_the_units(order, margin):
    random = np.random.default_rng(order)
    block = banded(random, order + 6, symmetric=True).toarray()
    block += (margin - np.linalg.eigvalsh(block)[0]) * np.eye(len(block))
    units = 10 ** random.uniform(-6, 6, len(block))
    matrix = sparse.coo_array(sparse.block_diag([[[2, 1], [1, 2]], block * np.outer(units, units), [[0.0]]]))
    entries = matrix.data[None]
    assert is_semidefinite(matrix.shape[0], matrix.row, matrix.col, entries, entries)[0] == (margin >= 0)
