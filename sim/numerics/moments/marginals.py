"""The range of every variable over the good points of a problem, from the multipliers of one relaxation.

The multipliers write the objective as its bound, plus a sum of squares m'Qm in each clique's monomials m,
plus terms that are nonnegative on the set. So no m'Qm is large at a good point. Its least value over all
monomials but the powers of one variable is a polynomial in that variable alone, which confines it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...model.arrays import Array, Mask
from .relaxation import CliqueBasis, Relaxation

_LEAST_SHIFT = 1e-12
"""At least this share of a Gram matrix's norm is added to its diagonal, so that its inverse is accurate."""
_REDUCTION_ERROR = 1e-12
"""A power of a variable must be a combination of basis monomials and equations to this accuracy."""
_MARGIN, _ROUNDING = 1.05, 1e-10
"""The factor, and the share of the coefficients, by which a range's limit is raised for those errors."""
_PARTS, _DEPTH, _MAX_CELLS = 16, 6, 48
"""A cell of a range is cut into this many parts, at most this often, while no more than this many remain."""


@dataclass(frozen=True)
class Marginals:
    """For each variable z_i of a set in the unit box, what a relaxation shows of it.

    On the set the objective is at least `floors[i] + |factors[i] @ (1, z_i, ..., z_i^order)|^2`. `means` and
    `variances` are those of the relaxation's moments, and prove nothing.
    """

    means: Array
    variances: Array
    floors: Array
    factors: Array

    @classmethod
    def of(cls, relaxation: Relaxation, moments: Array, grams: list[Array], error: float) -> Marginals:
        """The marginals of an objective whose proven bound is zero.

        `grams` are the positive semidefinite multipliers of the blocks, and `error` is the duality gap.
        """
        count, width = relaxation.region.variables, relaxation.order + 1
        means, squares, floors = np.zeros((3, count))
        factors = np.zeros((count, width, width))
        for basis in relaxation.bases:
            variables, matrix = list(basis.variables), relaxation.matrix(moments, basis, 1)
            means[variables], squares[variables] = matrix[0, 1:], matrix.diagonal()[1:]
            if basis.block is None:
                continue
            values, vectors = np.linalg.eigh(grams[basis.block])
            # No monomial exceeds 1 on the unit box, so the shift adds at most its trace to m'Qm.
            shift = max(abs(error) / len(values), _LEAST_SHIFT * max(values[-1], _LEAST_SHIFT))
            powers, is_exact = _powers_in_basis(basis)
            whitened = powers[is_exact] @ (vectors / np.sqrt(values.clip(min=0) + shift))
            # With u = W w, the least |w|^2 is at least |B u|^2 for any B with |B W| <= 1.
            left, singular, _ = np.linalg.svd(whitened, full_matrices=False)
            singular = np.maximum(singular, math.sqrt(_LEAST_SHIFT) * singular[:, :1])
            singular = np.maximum(singular, 1 / math.sqrt(values[-1] + shift))
            own = np.zeros((len(whitened), singular.shape[1], width))
            own[:, :, : basis.order + 1] = (left / singular[:, None]).transpose(0, 2, 1)
            known = np.array(variables)[is_exact]
            factors[known] = np.linalg.qr(np.concatenate([factors[known], own], axis=1), mode="r")
            floors[known] -= shift * len(values)
        return cls(means, (squares - means**2).clip(min=0), floors, factors)

    def scaled(self, scale: float, offset: float) -> Marginals:
        """The marginals of the objective times a positive `scale`, plus `offset`."""
        return replace(self, floors=offset + scale * self.floors, factors=math.sqrt(scale) * self.factors)

    def ranges(self, variable: int, level: float) -> Array:
        """Disjoint intervals in rising order, shape (intervals, 2), that hold all values of a variable.

        That is, at the points of the set where the objective is at most `level`.
        """
        factor, exponents = self.factors[variable], np.arange(self.factors.shape[2])
        if level < self.floors[variable]:
            return np.empty((0, 2))
        sizes = np.linalg.norm(factor, axis=0)
        limit = _MARGIN * math.sqrt(level - self.floors[variable]) + _ROUNDING * sizes.sum()
        cells, width, slope = np.zeros(1, dtype=np.int64), 2.0, sizes @ exponents
        for _ in range(_DEPTH):
            cells, width = (_PARTS * cells[:, None] + np.arange(_PARTS)).ravel(), width / _PARTS
            middles = (cells + 0.5) * width - 1
            heights = np.linalg.norm(middles[:, None] ** exponents @ factor.T, axis=1)
            cells = cells[~(heights - slope * width / 2 > limit)]
            if not 0 < len(cells) <= _MAX_CELLS * _PARTS or slope * width < limit / _PARTS:
                break
        firsts, lasts = np.diff(cells, prepend=-2) > 1, np.diff(cells, append=cells[-1:] + 2) > 1
        return np.column_stack([cells[firsts], cells[lasts] + 1]).astype(float) * width - 1


def _powers_in_basis(basis: CliqueBasis) -> tuple[Array, Mask]:
    """Each variable's powers from 0 to the order, as combinations of the moment matrix's monomials.

    Returns an array of shape (variables, powers, monomials), and for each variable whether it is accurate.
    """
    kept, ideal = basis.reduced[-1], basis.ideal(basis.order)
    exponents = basis.powers[: ideal.shape[1]]
    degrees = exponents.sum(axis=1)
    is_power = (degrees == exponents.T)[:, None] & (degrees == np.arange(basis.order + 1)[:, None])
    if not len(ideal):
        return is_power * 1.0, np.ones(len(is_power), dtype=bool)
    spanning = np.vstack([np.eye(ideal.shape[1])[kept], ideal])
    weights = is_power @ np.linalg.pinv(spanning)
    errors = np.abs(weights @ spanning - is_power).sum(axis=2).max(axis=1)
    return weights[:, :, : len(kept)], errors <= _REDUCTION_ERROR
