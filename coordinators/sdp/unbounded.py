"""Minimize a program whose feasible set is unbounded, with a bound that holds on the whole set.

Local searches give a first value. Where the points that are as good lie in a box, the problem is a bounded
one. Otherwise the bound comes from interval arithmetic, from a box around the points below some lower level,
or from an exact sum-of-squares identity.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.moments.exact import ExactPolynomial, ExactProgram, ExactRatio, simplest_near
from ...sim.numerics.moments.far_search import far_points, is_near, reliable_best
from ...sim.numerics.moments.global_minimum import GlobalMinimum
from ...sim.numerics.moments.polynomial import NotPolynomial
from ...sim.numerics.moments.positivstellensatz import Identity
from ...sim.numerics.moments.program_allowance import ProgramAllowance
from ...sim.numerics.moments.propagation import EmptySet
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.numerics.moments.recession import descending_ray, redundant_variables
from ...sim.numerics.moments.relaxation import RelaxationSize
from ...sim.numerics.written import as_written
from .client import SdpClient, TooLarge
from .enclosure import prove_box, tighten_box
from .incumbents import Incumbents
from .minimum import MinimizationOptions, MomentHierarchy
from .service import FindGram

_HEADROOM = 1e3
"""The box holds all points within this many allowances above the best value, so that it has an interior."""
_FEW_VARIABLES, _WIDE = 12, 1e3
"""With more variables than the first, a box is tightened only above the second times their size."""
_LOOSER_LEVELS = (1e-5, 1e-3, 1.0, 1e3)
"""If the gap stays open, bounds are tried up to so far below the value, relative to its size."""
_VALUE_ERROR = 1e-3
"""The share of the allowance by which a local search may miss a value that is a simple fraction."""
_MAX_IMPROVEMENTS = 3
"""How often a better point, found while proving a bound, starts the proof anew."""
_EXTRA_DEGREES = 4
"""How far the degree of a sum-of-squares identity may exceed that of the objective."""


@dataclass(frozen=True)
class Reduction:
    """What is known of a minimum before the moment hierarchy runs, and the box that is left to search."""

    known: GlobalMinimum
    box: RationalProgram | None = None
    is_proven: bool = True
    """Whether the box is proven to hold a minimizer, if there is one. If not, it is a guess."""
    has_lines: bool = False
    """Whether the minimizers form lines, of which the box holds only one point each."""


class WholeSetSearch:
    """Finish a `Reduction`: run the moment hierarchy on its box, and join what the two have proven."""

    def __init__(self, sdp: SdpClient, reduction: Reduction, options: MinimizationOptions) -> None:
        self._reduction = reduction
        box, known = reduction.box, reduction.known.minimizers
        self._hierarchy = box and MomentHierarchy(sdp, box, options, known)

    def run(self) -> GlobalMinimum:
        if self._hierarchy:
            self._hierarchy.run()
        return self.found

    @property
    def found(self) -> GlobalMinimum:
        """The best result so far, whatever stopped `run`."""
        reduction, search = self._reduction, self._hierarchy
        if not search:
            return reduction.known
        found = GlobalMinimum(search.minimizers, search.value, reduction.known.lower, search.allowed)
        if not reduction.is_proven:
            return found
        return replace(
            found,
            lower=search.lower,
            is_closed=search.is_closed,
            has_all=search.has_all and not reduction.has_lines,
            flat_order=search.order if search.is_flat else None,
            obstacle=search.obstacle,
        )


def minimize_globally(
    sdp: SdpClient, program: RationalProgram, options: MinimizationOptions, known: Array
) -> GlobalMinimum:
    """The minimum on any set, on which the denominators must be positive. `known` are feasible points."""
    return WholeSetSearch(sdp, reduce_program(sdp, program, options, known), options).run()


def reduce_program(
    sdp: SdpClient, program: RationalProgram, options: MinimizationOptions, known: Array
) -> Reduction:
    """Reduce the program to a box, or else bound it as closely as can be proven, or find a ray."""
    if program.is_bounded:
        return Reduction(GlobalMinimum(known), program)
    return _Reducer(sdp, program, options).reduce(known)


class _Reducer:
    """The steps of `reduce_program`, from the cheapest to the dearest."""

    def __init__(self, sdp: SdpClient, program: RationalProgram, options: MinimizationOptions) -> None:
        self._sdp, self._program, self._options = sdp, program, options
        self._allowance = ProgramAllowance(program, options.tolerance)

    def reduce(self, known: Array) -> Reduction:
        program = self._program
        # A local search down a ray runs to its iteration limit, so the known points are tried for one first.
        if len(known) and (falling := self._falling(known)):
            return falling
        points = far_points(program, self._allowance, known)
        # Far enough out, rounding error hides the gap between constraints that contradict each other.
        may_be_empty = not len(known) and not is_near(program, points).any()
        if may_be_empty and self._has_identity(program.sublevel_set(math.inf), Fraction(1), None):
            return Reduction(GlobalMinimum(points[:0], lower=math.inf))
        if not len(points):
            return Reduction(GlobalMinimum(points))
        if falling := self._falling(points):
            return falling
        found = self._at(reliable_best(program, self._allowance, points), program.interval_bound)
        if found.is_closed and not self._options.wants_all:
            return Reduction(found)
        if len(program.lower) > _FEW_VARIABLES and not found.is_closed:
            # An identity takes a few semidefinite programs, and a box takes two for each variable.
            for level in self._closing_levels(found):
                if self._has_identity(program, level, found.minimizers[0]):
                    return Reduction(self._at(found.minimizers[0], float(level)))
        redundant = np.zeros(len(program.lower), dtype=bool)
        with suppress(NotPolynomial):
            redundant = redundant_variables(program)
        for _ in range(_MAX_IMPROVEMENTS + 1):
            best, before = found.minimizers[0], found.value
            part = program.within(np.where(redundant, best, -np.inf), np.where(redundant, best, np.inf))
            with suppress(EmptySet):  # only rounding can empty a set that holds the best point
                if box := self._sublevel_box(part, best, found.value + _HEADROOM * found.allowed):
                    # In a tiny box, the resolution of the decisions would be tiny too.
                    lower, upper = (
                        np.minimum(box.lower, best - part.unit),
                        np.maximum(box.upper, best + part.unit),
                    )
                    return Reduction(found, part.within(lower, upper), has_lines=bool(redundant.any()))
            if (found := self._raise_bound(part, found)).value == before:
                break
        if found.is_closed:
            return Reduction(self._with_ties(found, points))
        is_late = self._sdp.seconds_left() <= 0
        return Reduction(replace(found, obstacle="the time for proofs ran out" if is_late else ""))

    def _falling(self, points: Array) -> Reduction | None:
        """The result with a ray of descent from one of these feasible points, or None if none is proven."""
        if self._program.interval_bound > -math.inf or not (ray := descending_ray(self._program, points)):
            return None
        found = self._at(reliable_best(self._program, self._allowance, points), -math.inf)
        return Reduction(replace(found, is_closed=False, ray=ray))

    def _with_ties(self, found: GlobalMinimum, points: Array) -> GlobalMinimum:
        """The result with all distinct minimizers among the points whose values are reliable."""
        errors = np.array([self._allowance.rounding(each) for each in points])
        reliable = points[is_near(self._program, points) & (errors <= found.allowed)]
        ties = Incumbents(self._program, self._options.tolerance, np.vstack([found.minimizers, reliable]))
        return replace(
            found, minimizers=ties.minimizers, value=ties.value, lower=min(found.lower, ties.value)
        )

    def _at(self, best: Array, lower: float) -> GlobalMinimum:
        """The result with this best point and this proven bound."""
        value, threshold = float(self._program.values(best[None])[0]), self._options.threshold
        allowed = self._allowance.allowed(best) + self._allowance.rounding(best)
        is_closed = value - lower <= allowed if threshold is None else lower >= threshold or value < threshold
        return GlobalMinimum(best[None], value, min(lower, value), allowed, is_closed)

    def _sublevel_box(self, part: RationalProgram, around: Array, level: float) -> RationalProgram | None:
        """A proven box around the points of at most this value, or None. Raises `EmptySet` if none exists."""
        if (box := prove_box(self._sdp, part, around, level)) is None or (box.size <= box.unit).all():
            return box
        is_worthwhile = len(around) <= _FEW_VARIABLES or (box.size > _WIDE * box.unit).any()
        return tighten_box(self._sdp, box, level) if is_worthwhile else box

    def _raise_bound(self, part: RationalProgram, found: GlobalMinimum) -> GlobalMinimum:
        """Prove the highest level that can be proven, or return early with a better point."""
        best = found.minimizers[0]
        for level in dict.fromkeys([*self._closing_levels(found), *self._looser_levels(found)]):
            if found.is_closed or level <= found.lower or self._sdp.seconds_left() <= 0:
                break
            try:
                box = self._sublevel_box(part, best, float(level))
            except EmptySet:
                return self._at(best, float(level))
            if box:
                options = replace(self._options, threshold=float(level), wants_all=False)
                search = MomentHierarchy(self._sdp, box, options).run()
                lower = max(found.lower, min(float(level), search.lower))
                if search.best is not None and search.value < level:
                    return self._at(
                        reliable_best(part, self._allowance, np.vstack([best, search.best])), lower
                    )
                found = self._at(best, lower)
            if found.lower < float(level) and self._has_identity(part, level, best):
                return self._at(best, float(level))
        return found

    def _closing_levels(self, found: GlobalMinimum) -> list[Fraction]:
        """Two bounds that would close the gap: the value as a simple fraction, and one that leaves room."""
        threshold = self._options.threshold
        room = found.allowed if threshold is None else found.value - threshold
        error = max(_VALUE_ERROR * room, 2 * self._allowance.rounding(found.minimizers[0]))
        return [
            simplest_near(found.value, min(error, room)),
            simplest_near(found.value - 0.8 * room, room / 10),
        ]

    def _looser_levels(self, found: GlobalMinimum) -> list[Fraction]:
        """Simple fractions ever further below the value. With a threshold they would be of no use."""
        gaps = [
            share * max(abs(found.value), 1.0) for share in _LOOSER_LEVELS if self._options.threshold is None
        ]
        return [simplest_near(found.value - gap / 2, gap / 2) for gap in gaps]

    def _has_identity(self, program: RationalProgram, level: Fraction, best: Array | None) -> bool:
        """Whether an exact identity shows that no feasible value is below `level`.

        The origin keeps the formulas sparse, and the best point keeps their coefficients small. So the
        variables are centred at each in turn.
        """
        centres = [np.clip(0.0, program.lower, program.upper)]
        if best is not None and (np.abs(best - centres[0]) > program.unit).any():
            centres.append(np.where(program.lower == program.upper, best, best.round()))
        free = np.cumsum(is_free := program.lower < program.upper).tolist()
        with suppress(TooLarge, NotPolynomial):
            for centre in centres:
                places = zip(centre.tolist(), (program.unit * is_free).tolist(), free, strict=True)
                inputs = [
                    ExactPolynomial.of([((), as_written(at)), ((count - 1,), as_written(unit))])
                    for at, unit, count in places
                ]
                exact = ExactProgram.of(program, inputs)
                targets = [(each - ExactRatio.constant(level)).numerator for each in exact.totals]
                # A constant constraint could only say that rounding has emptied the set.
                rows = [
                    [each.numerator for each in own if each.numerator.degree]
                    for own in (exact.inequalities, exact.equations)
                ]
                least = max(1, *(each.degree for each in targets))
                for degree in sorted({least, *range(least + least % 2, least + _EXTRA_DEGREES + 1, 2)}):
                    identity = Identity.of(targets, rows[0], rows[1], free[-1], degree)
                    if identity and identity.is_proven(self._solve_gram):
                        return True
        return False

    def _solve_gram(self, equations: Any, sides: list[int]) -> Array | None:
        size = RelaxationSize(equations.shape[0], sides, equations.nnz)
        return self._sdp.ask(FindGram(equations, sides), size, "a sum-of-squares identity")
