"""The global minimum of a rational program, by the moment hierarchy (Laraki and Lasserre, 2012, section 3).

A ratio p / q is minimized as p - v q, with v the best value so far. A lower bound b <= 0 of that gives the
bound v + b / min q, and local searches from the atoms give a better v.
"""

import math
from dataclasses import dataclass

from ...sim.model.arrays import Array
from ...sim.numerics.moments.polynomial import Polynomial
from ...sim.numerics.moments.propagation import EmptySet
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.numerics.moments.relaxation import SemialgebraicSet
from ...sim.numerics.moments.sparsity import Level, sparse_levels
from .ball_branching import BallBranching
from .box_search import SOLVER_ERROR, BoxSearch
from .client import SdpClient, TooLarge
from .incumbents import Incumbents
from .lifting import lift, program_bound
from .narrowing import narrow_box
from .range_branching import RangeBranching
from .scaled_program import NotPositive, ScaledProgram

_EXTRA_ORDERS, _STARTS = 4, 6
"""The orders tried above the lowest unless `max_order` is given, and the number of first local searches."""
_MAX_ZOOMS, _MAX_BRANCHINGS = 6, 3
"""How often the box may be shrunk to the good points, and how often `BallBranching` may run."""
MAX_DENSE_VARIABLES = 24
"""Beyond this many variables, dense relaxations are not tried in a certificate or after sparse ones."""


@dataclass(frozen=True)
class MinimizationOptions:
    """When a `MomentHierarchy` stops. `subject` names the problem in progress events."""

    subject: str
    tolerance: float = 1e-6
    threshold: float | None = None
    """If given, stop once the minimum is known to lie above it, or below."""
    wants_all: bool = False
    """Whether to go on after the gap has closed, to prove that no minimizer is missing."""
    max_order: int | None = None
    allowed: float | None = None
    """If given, the absolute gap that is tolerated, in place of the one derived from `tolerance`."""


class MomentHierarchy:
    """Minimize a program with finite bounds globally. `known` are feasible points to begin with.

    The attributes hold the best result so far, whatever stops `run`. `lower` is a proven bound, which is +inf
    for an empty set, and `value` is attained at `best`. `order` is that of the last relaxation, and `is_flat`
    tells whether it was flat with atoms that all lead to minimizers. `obstacle` says what ended the search
    early.
    """

    def __init__(
        self,
        sdp: SdpClient,
        program: RationalProgram,
        options: MinimizationOptions,
        known: Array | None = None,
    ) -> None:
        self._sdp, self._program, self._options = sdp, program, options
        self._incumbents = Incumbents(program, options.tolerance, known)
        self._elsewhere = -math.inf
        """A lower bound on all points but those within the resolution of a minimizer."""
        self.lower, self.is_flat, self.order, self.obstacle = -math.inf, False, 0, ""
        self._is_confined = self.has_all = False
        """Whether bounds rule out a minimizer away from those listed."""

    @property
    def value(self) -> float:
        return self._incumbents.value

    @property
    def best(self) -> Array | None:
        return self._incumbents.best

    @property
    def minimizers(self) -> Array:
        return self._incumbents.minimizers

    @property
    def allowed(self) -> float:
        """The tolerated gap between `value` and the lower bound."""
        return self._incumbents.allowed if self._options.allowed is None else self._options.allowed

    @property
    def is_closed(self) -> bool:
        """Whether the gap is within the allowance, or the minimum's side of a given threshold is known."""
        lower = max(self.lower, self._elsewhere)
        if (threshold := self._options.threshold) is not None:
            return lower >= threshold or self.value < threshold
        return self.value - lower <= self.allowed

    @property
    def _is_done(self) -> bool:
        return self.is_closed and (self.has_all or self._is_confined or not self._options.wants_all)

    def run(self) -> "MomentHierarchy":
        """Search locally, then solve relaxations until done or out of budget or orders. Returns self."""
        self._search(self._program.starts(_STARTS, self.best))
        try:
            self._solve_orders()
        except TooLarge as refusal:
            self.obstacle = str(refusal)
        except EmptySet:
            self.lower = self.lower if len(self._incumbents.points) else math.inf
        except NotPositive:
            self.obstacle = "a denominator could not be shown to keep its sign"
        self.lower = min(self.lower, self.value)
        return self

    def _solve_orders(self) -> None:
        """Solve relaxations of rising order. Branch or shrink the box where solver error limits them."""
        self.lower = self._program.interval_bound
        if self._is_done:
            return
        scaled, zooms, branchings, options = ScaledProgram(self._sdp, self._program), 0, 0, self._options
        objective, region = lift(scaled, self.value)
        self.order = order = least = region.least_order(objective, scaled.cost.denominator)
        last = least + _EXTRA_ORDERS if options.max_order is None else options.max_order
        self.lower = max(self.lower, program_bound(scaled, self._level(), objective.lower_bound))
        if levels := sparse_levels(region, [objective], range(least, last + 1)):
            self._branch_sparsely(scaled, levels)
            if self.is_closed or self.lower == math.inf:
                return
            if len(scaled.centre) > MAX_DENSE_VARIABLES:
                self.obstacle = "branching on sparse relaxations reached its limit"
                return
            objective, region = lift(scaled, self.value)
        while order <= last:
            before, scale = self.value, scaled.least_denominator(scaled.cost)
            self._relax(scaled, objective, region, order)
            self.order = order
            is_tight = self.value - self.lower < SOLVER_ERROR * objective.variation / scale
            may_branch = (is_tight or self.is_flat or order == last) and branchings < _MAX_BRANCHINGS
            if may_branch and len(self._incumbents.points) and not self._is_done:
                branchings += 1
                self._branch(scaled.program, min(order + 1, last))
            if self._is_done:
                return
            last = min(last, order + 2) if self.is_closed else last
            if is_tight and zooms < _MAX_ZOOMS and (closer := self._zoom(scaled, order - least)):
                scaled, zooms = closer, zooms + 1
            elif not self.value < before - self.allowed / 10:
                # After a clearly better value, the same order is solved again.
                order += 1
            objective, region = lift(scaled, self.value)
        self.obstacle = f"order {max(last + 1, least)} is above max_order"

    def _relax(
        self, scaled: ScaledProgram, objective: Polynomial, region: SemialgebraicSet, order: int
    ) -> None:
        """Solve one relaxation, update the lower bound, and search locally from its atoms."""
        level = self._level()
        (bound,) = self._sdp.bounds([objective], region, order)
        if bound.proven == math.inf:
            raise EmptySet
        self.lower, atoms = max(self.lower, program_bound(scaled, level, bound.proven)), bound.atoms
        self._sdp.report(self._options.subject, order, self.lower, atoms.ranks if atoms else ())
        if atoms:
            starts = scaled.points(atoms.points[:60])
            reached = self._search(starts)
            self.is_flat = atoms.is_flat and len(reached) == len(starts)
            if self.is_flat:
                self.is_flat = bool((self._program.values(reached) <= self.value + self.allowed).all())

    def _branch(self, box: RationalProgram, order: int) -> None:
        options = self._options
        target = None if options.wants_all else self._target
        branching = BallBranching(self._sdp, self._program, self._incumbents, order, target)
        self._conclude(branching, branching.bound(box, min(self.lower, self.value)))

    def _branch_sparsely(self, scaled: ScaledProgram, levels: list[tuple[Level, float]]) -> None:
        options = self._options
        target = None if options.wants_all else self._target
        branching = RangeBranching(self._sdp, self._program, self._incumbents, levels, target)
        try:
            branching.run(scaled, self.lower, options.subject)
        finally:
            self.order = branching.order
            self._conclude(branching, branching.bound)

    def _conclude(self, branching: BoxSearch, elsewhere: float) -> None:
        """Take over what a search has proven. `elsewhere` is its bound away from the minimizers."""
        self._elsewhere = max(self._elsewhere, elsewhere)
        self.lower = max(self.lower, min(elsewhere, branching.at_minimizers))
        self.has_all = self._options.wants_all and self.is_closed and branching.has_all
        self._is_confined = branching.is_confined

    def _target(self) -> float:
        """The lower bound that would close the gap."""
        return self.value - self.allowed if self._options.threshold is None else self._options.threshold

    def _zoom(self, scaled: ScaledProgram, extra_orders: int) -> ScaledProgram | None:
        """The program on a box around the points as good as the best, or None unless some width halves."""
        cutoff = self.value + self.allowed + self._incumbents.allowance.rounding(scaled.centre)
        box = narrow_box(self._sdp, scaled, cutoff, min(extra_orders, 1))
        return ScaledProgram(self._sdp, box) if (box.upper - box.lower < scaled.radius).any() else None

    def _level(self) -> float:
        return self.value if len(self._incumbents.points) else 0.0

    def _search(self, starts: Array) -> Array:
        """Search locally from these starts, and record and return the points reached."""
        reached = self._program.descend(starts)
        self._incumbents.add(reached)
        return reached
