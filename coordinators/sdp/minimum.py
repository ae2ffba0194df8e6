"""The global minimum of a form, by the moment hierarchy (Laraki and Lasserre, 2012, section 3).

A ratio p / q is minimized as p - v q, with v the best value so far. Any lower bound b of that gives the bound
v + b / min q, and the atoms give a better v.
"""

import math
from dataclasses import dataclass

from ...sim.model.arrays import Array
from ...sim.numerics.moments.polynomial import Polynomial
from ...sim.numerics.moments.propagation import EmptySet
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.numerics.moments.relaxation import SemialgebraicSet
from .ball_branching import BallBranching
from .client import SdpClient, TooLarge
from .incumbents import Incumbents
from .lifting import bound_on, lifted
from .narrowing import narrowed
from .scaled_program import NotPositive, ScaledProgram

_EXTRA_ORDERS, _ZOOMS, _STARTS, _PEELS = 4, 6, 6, 3


@dataclass(frozen=True)
class MinimizationOptions:
    subject: str
    tolerance: float = 1e-6
    threshold: float | None = None
    """If given, stop once the minimum is known to lie above it, or below."""
    wants_all: bool = False
    max_order: int | None = None
    allowed: float | None = None
    """If given, the gap that is forgiven, in place of the rule's."""


class MomentHierarchy:
    """For a form with bounds. `lower`, `value` and `minimizers` hold the best so far, whatever stops it."""

    def __init__(
        self, sdp: SdpClient, form: RationalProgram, goal: MinimizationOptions, known: Array | None = None
    ) -> None:
        self._sdp, self._form, self._goal = sdp, form, goal
        self._found = Incumbents(form, goal.tolerance, known)
        self._elsewhere = -math.inf
        """A bound on all points but those that count as the same decision as a minimizer."""
        self.lower, self.is_flat, self.order, self.obstacle = -math.inf, False, 0, ""
        self._is_confined = self.has_all = False
        """Whether bounds rule out a minimizer away from those listed."""

    @property
    def value(self) -> float:
        return self._found.value

    @property
    def best(self) -> Array | None:
        return self._found.best

    @property
    def minimizers(self) -> Array:
        return self._found.minimizers

    @property
    def allowed(self) -> float:
        return self._found.allowed if self._goal.allowed is None else self._goal.allowed

    @property
    def is_closed(self) -> bool:
        lower = max(self.lower, self._elsewhere)
        if (threshold := self._goal.threshold) is not None:
            return lower >= threshold or self.value < threshold
        return self.value - lower <= self.allowed

    @property
    def _is_settled(self) -> bool:
        return self.is_closed and (self.has_all or self._is_confined or not self._goal.wants_all)

    def run(self) -> "MomentHierarchy":
        self._try(self._form.starts(_STARTS, self.best))
        try:
            self._climb()
        except TooLarge as refusal:
            self.obstacle = str(refusal)
        except EmptySet:
            self.lower = self.lower if len(self._found.points) else math.inf
        except NotPositive:
            self.obstacle = "a denominator could not be shown to keep its sign"
        self.lower = min(self.lower, self.value)
        return self

    def _climb(self) -> None:
        self.lower = self._form.floor
        if self._is_settled:
            return
        view, zooms, peels, goal = ScaledProgram(self._sdp, self._form), 0, 0, self._goal
        objective, region = lifted(view, self.value)
        self.order = order = least = region.least_order(objective, view.cost.denominator)
        last = least + _EXTRA_ORDERS if goal.max_order is None else goal.max_order
        self.lower = max(self.lower, bound_on(view, self._level(), objective.least))
        while order <= last:
            before, scale = self.value, view.least_denominator(view.cost)
            self._relax(view, objective, region, order)
            self.order = order
            is_rounding = self.value - self.lower < 1e-4 * objective.reach / scale
            is_ripe = is_rounding or self.is_flat or order == last
            if is_ripe and len(self._found.points) and not self._is_settled and peels < _PEELS:
                peels += 1
                self._peel(view.form, min(order + 1, last))
            if self._is_settled:
                return
            last = min(last, order + 2) if self.is_closed else last
            if is_rounding and zooms < _ZOOMS and (closer := self._zoomed(view, order - least)):
                view, zooms = closer, zooms + 1
            elif not self.value < before - self.allowed / 10:  # a better value deserves the same order again
                order += 1
            objective, region = lifted(view, self.value)
        self.obstacle = f"order {max(last + 1, least)} is above max_order"

    def _relax(
        self, view: ScaledProgram, objective: Polynomial, region: SemialgebraicSet, order: int
    ) -> None:
        level = self._level()
        (bound,) = self._sdp.bounds([objective], region, order)
        if bound.proven == math.inf:
            raise EmptySet
        self.lower, atoms = max(self.lower, bound_on(view, level, bound.proven)), bound.atoms
        self._sdp.report(self._goal.subject, order, self.lower, atoms.ranks if atoms else ())
        if atoms:
            starts = view.points(atoms.points[:60])
            reached = self._try(starts)
            self.is_flat = (
                atoms.is_flat
                and len(reached) == len(starts)
                and bool((self._form.values(reached) <= self.value + self.allowed).all())
            )

    def _peel(self, box: RationalProgram, order: int) -> None:
        goal = self._goal
        shells = BallBranching(
            self._sdp, self._form, self._found, order, None if goal.wants_all else self._target
        )
        elsewhere = shells.lower(box, min(self.lower, self.value))
        self._elsewhere = max(self._elsewhere, elsewhere)
        self.lower = max(self.lower, min(elsewhere, shells.at_minimizers))
        self.has_all = goal.wants_all and self.is_closed and shells.has_all
        self._is_confined = shells.is_confined

    def _target(self) -> float:
        """The bound that closes the search."""
        return self.value - self.allowed if self._goal.threshold is None else self._goal.threshold

    def _zoomed(self, view: ScaledProgram, extra_orders: int) -> ScaledProgram | None:
        """A smaller box around all that is as good as the best, where the solver's error counts for less."""
        ceiling = self.value + self.allowed + self._found.precision.rounding(view.centre)
        form = narrowed(self._sdp, view, ceiling, min(extra_orders, 1))
        return ScaledProgram(self._sdp, form) if (form.upper - form.lower < view.radius).any() else None

    def _level(self) -> float:
        return self.value if len(self._found.points) else 0.0

    def _try(self, starts: Array) -> Array:
        reached = self._form.descend(starts)
        self._found.add(reached)
        return reached
