"""State a parametric program for SCIP: size its variables, remove big-M terms, and exclude assignments.

An *assignment* gives a value to every integer variable. In a *big-M* row such as `q <= 1e9*open`, a binary's
term dwarfs all others, so a solver's tolerance on the row or on the binary is worth much.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ...model.arrays import Array, Mask, magnitude
from ..autodiff.graph import casadi
from ..autodiff.kernel import Kernel
from ..autodiff.symbolic import Symbolic, as_scalars, depends, gradient, jacobian
from ..autodiff.tape import Tape
from ..tolerances import CANCELLATION, FEASIBILITY, ROUNDING
from .active_set import NlpBounds
from .scip import GlobalProgram, GlobalSolution, minimize_globally

_BIG = 1e3
"""A binary's term that is this many times the rest of its row is a big-M term."""
_SMALL_TERMS = 0.5
"""Linear terms of the cost whose ranges sum to at most this share of the gap are not given to SCIP."""
_SIZING_PASSES = 3
"""Sizes spread this many rows far, from the variables that have one."""


@dataclass(frozen=True)
class Limits:
    """When a global solve stops. The fields are the arguments of `minimize_globally`."""

    gap: float
    nodes: int
    deadline: float = np.inf
    needs_proof: bool = False


class MixedIntegerProgram:
    """Minimize `cost(x, context)` globally, subject to bounds on x and `rows`. `integers` may mark none."""

    def __init__(
        self, x: Symbolic, context: Symbolic, cost: Symbolic, rows: Symbolic, integers: Mask
    ) -> None:
        self._integers, self._is_affine = integers, ~depends(rows, x, order=2)
        marginal = gradient(cost, x)
        self._is_linear = ~depends(marginal, x)
        self._local = Kernel([x, context], [marginal, rows], [jacobian(marginal, x), jacobian(rows, x)])
        (self._x, self._context), (self._cost, self._rows) = as_scalars([x, context], [cost, rows])

    def sizes(self, x: Array, context: Array, bounds: NlpBounds) -> Array:
        """A typical magnitude for each variable, even one that is switched off at x. Zero if there is none.

        It is the least of its range, its Newton step, and the values at which it balances the other terms of
        a row that limits it. Failing those, rows that only push it away from zero count too.
        """
        marginal, rows, hessian, slopes = self._local(x[None], context[None])
        row, column, slope = slopes.rows, slopes.columns, magnitude(slopes.values[0])
        reach, diagonal = bounds.upper - bounds.lower, hessian.rows == hessian.columns
        own = hessian.rows[diagonal]
        step = np.abs(x[own] - marginal[0, own] / hessian.values[0, diagonal])
        reach[own] = np.fmin(reach[own], np.where(step > 0, step, np.inf))
        constants = magnitude(rows[0] - slopes.times(x[None])[0])
        is_outward = np.where(slopes.values[0] > 0, bounds.upper[column] > 0, bounds.lower[column] < 0)
        limits, known = is_outward | np.isfinite(bounds.row_lower[row]), reach

        def size() -> Array:
            return np.maximum(np.abs(x), np.where(self._integers, 1.0, np.nan_to_num(known, posinf=0.0)))

        for _ in range(_SIZING_PASSES):
            terms = slope * size()[column]
            totals = (np.bincount(row, terms, len(constants)) + constants)[row]
            balance = np.where(totals - terms > ROUNDING * totals, (totals - terms) / slope, np.inf)
            limited, pushed = reach.copy(), np.full(len(x), np.inf)
            np.fmin.at(limited, column[limits], balance[limits])
            np.fmin.at(pushed, column, balance)
            known = np.where(np.isfinite(limited), limited, pushed)
        return size()

    def minimize(
        self,
        context: Array,
        bounds: NlpBounds,
        size: Array,
        limits: Limits,
        incumbent: Array | None = None,
        excluded: Sequence[Array] = (),
    ) -> GlobalSolution:
        """Minimize over all assignments but the `excluded` ones. `incumbent` is a feasible point."""
        near = np.clip(0.0 if incumbent is None else incumbent, bounds.lower, bounds.upper)
        marginal = self._local(near[None], context[None])[0][0]
        # Rows hold only to this share of their terms, so SCIP would branch in vain to close a smaller gap.
        gap = max(
            limits.gap, FEASIBILITY * float(magnitude(marginal) @ (size * (bounds.lower < bounds.upper)))
        )
        model = _Extended(self._x, self._rows, bounds, size, self._integers, incumbent)
        cost, least = self._cost, 0.0
        if self._integers.any():
            _, constants, _, slopes = self._local(np.zeros((1, len(size))), context[None])
            matrix = sparse.csr_array((slopes.values[0], (slopes.rows, slopes.columns)), slopes.shape)
            model.remove_big_m(matrix, constants[0], self._is_affine)
            affine = np.flatnonzero(self._is_affine)
            box = _implied_box(matrix[affine], (bounds.row_upper - constants[0])[affine], bounds)
            ends = np.sort(marginal * np.array(box), axis=0)
            spans = np.where(self._is_linear & (marginal != 0), ends[1] - ends[0], np.inf)
            # SCIP cannot hold coefficients that are far apart, so the least terms are bounded by their range.
            order = np.argsort(spans)
            small = order[np.cumsum(spans[order]) <= _SMALL_TERMS * gap]
            least = ends[0, small].sum()
            for index in small.tolist():
                cost = cost - marginal[index] * self._x[index]
        for assignment in excluded:
            model.exclude(assignment)
        program, start = model.program(cost, self._context, context)
        found = minimize_globally(program, gap, limits.nodes, start, limits.deadline, limits.needs_proof)
        return replace(found, x=None if found.x is None else found.x[: len(size)], bound=found.bound + least)


def _implied_box(matrix: Any, limits: Array, bounds: NlpBounds) -> tuple[Array, Array]:
    """The bounds, tightened by what each row of `matrix @ x <= limits` implies."""
    row, column, slope = sparse.find(matrix)
    lows = slope * np.where(slope > 0, bounds.lower[column], bounds.upper[column])
    own = np.where(np.isfinite(lows), lows, 0.0)
    is_known = np.bincount(row, np.isinf(lows), len(limits))[row] == np.isinf(lows)
    edge = (limits[row] - np.bincount(row, own, len(limits))[row] + own) / slope
    lower, upper = np.full(len(bounds.lower), -np.inf), np.full(len(bounds.upper), np.inf)
    np.fmax.at(lower, column[is_known & (slope < 0)], edge[is_known & (slope < 0)])
    np.fmin.at(upper, column[is_known & (slope > 0)], edge[is_known & (slope > 0)])
    return np.maximum(lower, bounds.lower), np.minimum(upper, bounds.upper)


class _Extended:
    """A program's variables and rows, with those that its reformulations add."""

    def __init__(
        self, x: Any, rows: Any, bounds: NlpBounds, size: Array, integers: Mask, incumbent: Array | None
    ) -> None:
        self._x, self._bounds, self._size, self._integers = x, bounds, size, integers
        self._rows, self._incumbent = casadi.vertsplit(rows) if rows.numel() else [], incumbent
        self._added: list[tuple[Any, float, float, float]] = []
        """Each new variable, which is not negative, with its upper bound, size and value at the incumbent."""
        self._row_ends: list[tuple[float, float]] = []
        self._pairs: list[tuple[int, int, float, float]] = []

    def remove_big_m(self, matrix: Any, constants: Array, is_affine: Mask) -> None:
        """Restate each affine inequality that has a big-M term, without changing the feasible set.

        M is lowered to the most that the rest of the row can reach within the bounds. If it is still big, the
        term becomes a slack of at most M, which is zero unless the binary has the value that relaxes the row.
        """
        lower, upper, size = self._bounds.lower, self._bounds.upper, self._size
        is_binary = self._integers & (upper - lower == 1)
        for row in np.flatnonzero(is_affine & np.isinf(self._bounds.row_lower)).tolist():
            entries = slice(*matrix.indptr[row : row + 2])
            columns, slopes = matrix.indices[entries], matrix.data[entries]
            if not (terms := np.abs(slopes) * is_binary[columns]).any():
                continue
            place = int(terms.argmax())
            binary, big, is_other = int(columns[place]), terms[place], np.arange(len(columns)) != place
            tight, loose = (lower[binary], upper[binary])[:: 1 if slopes[place] < 0 else -1]
            constant = constants[row] + slopes[place] * tight
            columns, slopes = (each[is_other & (slopes != 0)] for each in (columns, slopes))
            if not 0 < _BIG * (rest := np.abs(slopes) @ size[columns]) < big:
                continue
            peaks = np.maximum(slopes * lower[columns], slopes * upper[columns])
            most = max(peaks.sum() + constant, 0.0) + CANCELLATION * (np.abs(peaks).sum() + abs(constant))
            if (big := min(big, most)) <= _BIG * rest:
                slack = float(big * (loose - tight)) * (self._x[binary] - float(tight))
            else:
                given = self._incumbent
                excess = 0.0 if given is None else slopes @ given[columns] + constant
                is_loose = given is not None and given[binary] == loose
                index, slack = self._variable(big, rest, np.clip(excess, 0.0, big) * is_loose)
                self._pairs.append((index, binary, 0.0, loose))
            self._rows[row] = casadi.dot(casadi.DM(slopes), self._x[columns.tolist()]) + constant - slack

    def exclude(self, assignment: Array) -> None:
        """Require the integers to be at a distance of at least 1 from `assignment`."""
        lower, upper, distance = self._bounds.lower, self._bounds.upper, casadi.SX(0.0)
        for index, value in zip(np.flatnonzero(self._integers).tolist(), assignment.tolist(), strict=True):
            move = self._x[index] - value
            if value in (lower[index], upper[index]):
                distance += move if value == lower[index] else -move
                continue
            first, up = self._variable(upper[index] - value, 1.0)
            second, down = self._variable(value - lower[index], 1.0)
            self._pairs.append((first, second, 0.0, 0.0))
            self._row(move - up + down, 0.0, 0.0)
            distance += up + down
        self._row(distance, 1.0, np.inf)

    def program(self, cost: Any, symbols: Any, context: Array) -> tuple[GlobalProgram, Array | None]:
        """The whole program at this value of the context's `symbols`, and the incumbent in it."""
        bounds, count = self._bounds, len(self._added)
        x = casadi.vertcat(self._x, *(each[0] for each in self._added))
        upper, size, value = np.reshape([each[1:] for each in self._added], (-1, 3)).T
        low, high = np.reshape(self._row_ends, (-1, 2)).T
        pairs = np.reshape(self._pairs, (-1, 4)).T
        return GlobalProgram(
            Tape([x, symbols], casadi.vertcat(cost, *self._rows)),
            NlpBounds(
                np.append(bounds.lower, np.zeros(count)),
                np.append(bounds.upper, upper),
                np.append(bounds.row_lower, low),
                np.append(bounds.row_upper, high),
            ),
            np.append(self._size, size),
            context,
            np.append(self._integers, np.zeros(count, dtype=bool)),
            (pairs[:2].astype(np.intp), pairs[2:]) if self._pairs else None,
        ), None if self._incumbent is None else np.append(self._incumbent, value)

    def _variable(self, upper: float, size: float, value: float = 0.0) -> tuple[int, Any]:
        self._added.append((casadi.SX.sym("added"), upper, size, value))
        return len(self._size) + len(self._added) - 1, self._added[-1][0]

    def _row(self, formula: Any, low: float, high: float) -> None:
        self._rows.append(formula)
        self._row_ends.append((low, high))
