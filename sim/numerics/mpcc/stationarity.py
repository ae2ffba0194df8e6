"""Classify a point of an MPCC by the kinds of stationarity of Scheel and Scholtes (2000).

The kinds differ only at *biactive* pairs, which have both sides at their bounds, in the signs that the two
sides' multipliers may have. Multipliers need not be unique, so each kind takes a search for some that fit.
"""

import numpy as np
from scipy import sparse

from ...model.arrays import Array
from ...model.result import Stationarity
from ..nlp.convex_program import ConvexProgram
from .problem import MpccInstance

_AT_BOUND = 1e-7
"""A variable counts as at its bound within this share of its size."""
_TOLERANCE = 1e-6
"""How far a scaled multiplier may lie outside the range that a kind allows it."""
_MAX_SOLVES = 300
"""The search for one kind gives up after this many least-squares problems."""
_DENSE_LIMIT = 100
"""The most unknowns of a least-squares problem that is kept in dense matrices."""
_ANY, _ZERO, _PLUS, _MINUS = (-np.inf, np.inf), (0.0, 0.0), (0.0, np.inf), (-np.inf, 0.0)
_SIGNS: dict[Stationarity, list[tuple[tuple[float, float], tuple[float, float]]]] = {
    "strong": [(_PLUS, _PLUS)],
    "mordukhovich": [(_PLUS, _PLUS), (_ZERO, _ANY), (_ANY, _ZERO)],
    "clarke": [(_PLUS, _PLUS), (_MINUS, _MINUS), (_ZERO, _ANY), (_ANY, _ZERO)],
    "weak": [(_ANY, _ANY)],
}
"""For each kind, the strongest first, the alternative ranges of a biactive pair's two multipliers."""


def classify(instance: MpccInstance, point: Array) -> Stationarity:
    """The strongest kind of stationarity for which multipliers are found at a feasible point."""
    if not np.isfinite(instance.at(point)[1]).all():
        return "none"
    search = _MultiplierSearch(instance, point)
    for kind in _SIGNS:
        if search.succeeds(kind):
            return kind
    return "none"


class _MultiplierSearch:
    """A search over the equations' multipliers, which determine those of the bounds by stationarity.

    Throughout, `limits` has the shape (2, variables): the least and the greatest multiplier of each bound.
    """

    def __init__(self, instance: MpccInstance, point: Array) -> None:
        pairs, size = instance.pairs, instance.size
        _, gradient, _, jacobian, _ = instance.at(point)
        at_bound = pairs.gaps(point, size) <= _AT_BOUND
        low = np.where((instance.upper - point) / size <= _AT_BOUND, -np.inf, 0.0)
        high = np.where((point - instance.lower) / size <= _AT_BOUND, np.inf, 0.0)
        low[pairs.indices[at_bound]], high[pairs.indices[at_bound]] = -np.inf, np.inf
        low[instance.mpcc.is_integer], high[instance.mpcc.is_integer] = -np.inf, np.inf
        self._limits = np.array([low, high])
        biactive = at_bound.all(axis=0)
        self._indices, self._signs = pairs.indices[:, biactive].T, pairs.signs[:, biactive].T
        entries = jacobian.values[0] * size[jacobian.columns] / instance.equation_size[jacobian.rows]
        entries, norms = np.nan_to_num(entries, posinf=1e12, neginf=-1e12), np.ones(len(point))
        np.maximum.at(norms, jacobian.columns, np.abs(entries))
        # The unknowns are the equations' multipliers, then a correction to each bound's multiplier.
        count, every = jacobian.shape[0], np.arange(len(point))
        cells = np.append(jacobian.columns, every), np.append(jacobian.rows, count + every)
        matrix = sparse.coo_matrix((np.append(entries / norms[jacobian.columns], np.ones(len(point))), cells))
        weights = np.append(np.zeros(count), np.full(len(point), 1 / _TOLERANCE))
        is_small = len(weights) <= _DENSE_LIMIT
        self._matrix, self._equations = matrix.toarray() if is_small else matrix.tocsr(), count
        hessian = np.diag(weights) if is_small else sparse.diags(weights)
        self._program = ConvexProgram(hessian, 0 * weights, self._matrix)
        self._gradient = gradient * size / instance.cost_size / norms
        self._solves = 0

    def succeeds(self, kind: Stationarity) -> bool:
        """Whether multipliers of this kind are found."""
        self._solves, limits = 0, self._limits
        if len(_SIGNS[kind]) == 1:
            for pair in range(len(self._indices)):
                limits = self._restrict(limits, pair, _SIGNS[kind][0])
            return self._bound_multipliers(limits) is not None
        return self._search(kind, limits)

    def _search(self, kind: Stationarity, limits: Array) -> bool:
        """Find multipliers, and branch on the allowed signs of the first pair that fits none of them."""
        self._solves += 1
        if self._solves > _MAX_SOLVES or (multipliers := self._bound_multipliers(limits)) is None:
            return False
        ranges = np.array(_SIGNS[kind])
        for pair, values in enumerate(self._signs * multipliers[self._indices]):
            violation = np.maximum(ranges[..., 0] - values, values - ranges[..., 1])
            if violation.max(axis=1).min() > _TOLERANCE:
                return any(self._search(kind, self._restrict(limits, pair, each)) for each in _SIGNS[kind])
        return True

    def _restrict(self, limits: Array, pair: int, ranges: tuple[tuple[float, float], ...]) -> Array:
        """A copy of the limits in which one biactive pair has these ranges."""
        limits = limits.copy()
        limits[:, self._indices[pair]] = np.sort(np.array(ranges) * self._signs[pair][:, None], axis=1).T
        return limits

    def _bound_multipliers(self, limits: Array) -> Array | None:
        """Multipliers within the limits, by least squares on the corrections; None if those are too large."""
        answer = self._program.solve(*(limits - self._gradient))
        fits = answer.status == "optimal" and np.abs(answer.x[self._equations :]).max() <= _TOLERANCE
        return self._gradient + self._matrix @ answer.x if fits else None
