"""The Jacobian of KKT conditions, which may have both dense rows and dense columns."""

import numpy as np

from ..autodiff.graph import casadi
from ..autodiff.symbolic import Symbolic, pick

_LONG_ROW = 64
"""A row with more entries than this is differentiated apart from the short ones."""


def kkt_jacobian(equations: Symbolic, by: Symbolic) -> Symbolic:
    """CasADi's Jacobian, computed in two parts if some rows are long.

    CasADi takes one sweep for each entry of the longest row or of the longest column, whichever is less.
    A constraint matrix and its transpose make both long, but neither part does.
    """
    if by.numel() <= _LONG_ROW:
        return casadi.jacobian(equations, by)
    rows = np.array(casadi.jacobian_sparsity(equations, by).row(), dtype=np.intp)
    is_long = np.bincount(rows, minlength=equations.numel()) > _LONG_ROW
    if is_long.all() or not is_long.any():
        return casadi.jacobian(equations, by)
    parts = np.flatnonzero(is_long), np.flatnonzero(~is_long)
    joined = casadi.vertcat(*(casadi.jacobian(pick(equations, part), by) for part in parts))
    return joined[np.argsort(np.concatenate(parts)).tolist(), :]
