"""The kinds of stationarity of Scheel and Scholtes (2000).

They differ only at pairs that have both sides on their bounds, in the signs that the two multipliers may
have. Multipliers need not be unique, so each kind is a search for some that fit.
"""

import numpy as np
from scipy import sparse

from ...model.arrays import Array, Indices
from ...model.result import Stationarity
from ..nlp.convex_program import ConvexProgram
from .problem import MpccInstance

_ON_BOUND, _TOLERANCE, _BUDGET = 1e-7, 1e-6, 300
_DENSE_LIMIT = 100
_ANY, _ZERO, _PLUS, _MINUS = (-np.inf, np.inf), (0.0, 0.0), (0.0, np.inf), (-np.inf, 0.0)
_SIGNS: dict[Stationarity, list[tuple[tuple[float, float], tuple[float, float]]]] = {
    "strong": [(_PLUS, _PLUS)],
    "mordukhovich": [(_PLUS, _PLUS), (_ZERO, _ANY), (_ANY, _ZERO)],
    "clarke": [(_PLUS, _PLUS), (_MINUS, _MINUS), (_ZERO, _ANY), (_ANY, _ZERO)],
    "weak": [(_ANY, _ANY)],
}


def classify(instance: MpccInstance, point: Array) -> Stationarity:
    """The strongest kind that a feasible point is shown to have."""
    if not np.isfinite(instance.at(point)[1]).all():
        return "none"
    search = _Multipliers(instance, point)
    for kind in _SIGNS:
        if search.exist(kind):
            return kind
    return "none"


class _Multipliers:
    """Searches over the multipliers of the equations, which fix those of the bounds: the forces."""

    def __init__(self, instance: MpccInstance, point: Array) -> None:
        pairs, size = instance.pairs, instance.size
        _, gradient, _, jacobian, _ = instance.at(point)
        on_bound = pairs.gaps(point, size) <= _ON_BOUND
        low = np.where((instance.upper - point) / size <= _ON_BOUND, -np.inf, 0.0)
        high = np.where((point - instance.lower) / size <= _ON_BOUND, np.inf, 0.0)
        low[pairs.places[on_bound]], high[pairs.places[on_bound]] = -np.inf, np.inf
        self._limits = np.array([low, high])
        both = on_bound.all(axis=0)
        self._places, self._signs = pairs.places[:, both].T, pairs.signs[:, both].T
        entries = jacobian.values[0] * size[jacobian.columns] / instance.row_size[jacobian.rows]
        entries, steep = np.nan_to_num(entries, posinf=1e12, neginf=-1e12), np.ones(len(point))
        np.maximum.at(steep, jacobian.columns, np.abs(entries))
        # The unknowns are the equations' multipliers, then by how much each force is corrected.
        count, every = jacobian.shape[0], np.arange(len(point))
        cells = np.append(jacobian.columns, every), np.append(jacobian.rows, count + every)
        rows = sparse.coo_matrix((np.append(entries / steep[jacobian.columns], np.ones(len(point))), cells))
        weights = np.append(np.zeros(count), np.full(len(point), 1 / _TOLERANCE))
        is_small = len(weights) <= _DENSE_LIMIT
        self._rows, self._count = rows.toarray() if is_small else rows.tocsr(), count
        self._program = ConvexProgram(
            np.diag(weights) if is_small else sparse.diags(weights), 0 * weights, self._rows
        )
        self._gradient = gradient * size / instance.cost_size / steep
        self._solves = 0

    def exist(self, kind: Stationarity) -> bool:
        self._solves, limits = 0, self._limits
        if len(_SIGNS[kind]) == 1:
            for pair in range(len(self._places)):
                limits = self._restricted(limits, pair, _SIGNS[kind][0])
            return self._forces(limits) is not None
        return self._search(kind, limits)

    def _search(self, kind: Stationarity, limits: Array) -> bool:
        """Find forces, and try each allowed choice of signs at the first pair whose forces fit none."""
        self._solves += 1
        if self._solves > _BUDGET or (forces := self._forces(limits)) is None:
            return False
        allowed = np.array(_SIGNS[kind])
        for pair, (places, signs) in enumerate(zip(self._places, self._signs, strict=True)):
            beyond = np.maximum(
                allowed[..., 0] - signs * forces[places], signs * forces[places] - allowed[..., 1]
            )
            if beyond.max(axis=1).min() > _TOLERANCE:
                return any(self._search(kind, self._restricted(limits, pair, each)) for each in _SIGNS[kind])
        return True

    def _restricted(self, limits: Array, pair: int, ranges: tuple[tuple[float, float], ...]) -> Array:
        places: Indices = self._places[pair]
        limits = limits.copy()
        limits[:, places] = np.sort(np.array(ranges) * self._signs[pair][:, None], axis=1).T
        return limits

    def _forces(self, limits: Array) -> Array | None:
        """Forces within the limits, by least squares on how far they are outside."""
        answer = self._program.solve(*(limits - self._gradient))
        fits = answer.status == "optimal" and np.abs(answer.x[self._count :]).max() <= _TOLERANCE
        return self._gradient + self._rows @ answer.x if fits else None
