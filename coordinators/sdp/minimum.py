"""The global minimum of a form, by the moment hierarchy (Laraki and Lasserre, 2012, section 3).

A ratio p / q is minimized as p - v q, with v the best value so far. Any lower bound b of that gives the bound
v + b / min q, and the atoms give a better v.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...sim.model.arrays import Array, magnitude
from ...sim.numerics.moments.form import Form
from ...sim.numerics.moments.polynomial import Polynomial
from ...sim.numerics.moments.relaxation import Region
from .client import Sdp, TooLarge
from .enclosure import Empty, narrowed
from .lifting import bound_on, lifted
from .shells import ROUNDING, Shells
from .view import NotPositive, View

_EXTRA_ORDERS, _ZOOMS, _STARTS, _PEELS = 4, 6, 6, 3
_SHARES = np.array([0.146, 0.382, 0.5, 0.618, 0.854])
"""Places along a segment, uneven so that evenly spaced minimizers do not hide the ridges between them."""


@dataclass(frozen=True)
class Goal:
    subject: str
    tolerance: float = 1e-6
    threshold: float | None = None
    """If given, stop once the minimum is known to lie above it, or below."""
    wants_all: bool = False
    max_order: int | None = None
    allowed: float | None = None
    """If given, the gap that is forgiven, in place of a share of the value."""


class Hierarchy:
    """For a form with bounds. `lower`, `value` and `minimizers` hold the best so far, whatever stops it."""

    def __init__(self, sdp: Sdp, form: Form, goal: Goal, known: Array | None = None) -> None:
        self._sdp, self._form, self._goal = sdp, form, goal
        self._points = np.empty((0, len(form.lower))) if known is None else known
        self.lower, self.is_flat, self.order, self.obstacle = -math.inf, False, 0, ""
        self.has_all = False
        """Whether bounds rule out a minimizer away from those listed."""

    @property
    def value(self) -> float:
        return float(self._form.values(self._points).min(initial=math.inf))

    @property
    def best(self) -> Array | None:
        return self._points[np.argmin(self._form.values(self._points))] if len(self._points) else None

    @property
    def allowed(self) -> float:
        """A share of the value, and a smaller one of what moves of the best point's own size change it by."""
        return self._forgiven(self._goal.tolerance, 0.1 * self._goal.tolerance)

    @property
    def _tie(self) -> float:
        return self._forgiven(self._goal.tolerance / 100, 1e-12)

    @property
    def _is_settled(self) -> bool:
        """Closed without the share of the swing, which may dwarf the value, and with all that is wanted."""
        if self._goal.threshold is not None:
            return self.is_closed
        is_tight = self.value - self.lower <= self._forgiven(self._goal.tolerance, 1e-12)
        return self.has_all or (is_tight and not self._goal.wants_all)

    def _forgiven(self, of_value: float, of_swing: float) -> float:
        if (best := self.best) is None:
            return 0.0
        if self._goal.allowed is not None:
            return self._goal.allowed * of_value / self._goal.tolerance
        form, value = self._form, abs(self.value)
        swing = float(np.quantile(magnitude(form.values(form.moves_around(best)) - self.value), 0.9))
        return of_value * min(value, 10 * swing) + of_swing * swing + ROUNDING * value

    @property
    def is_closed(self) -> bool:
        if (threshold := self._goal.threshold) is not None:
            return self.lower >= threshold or self.value < threshold
        return self.value - self.lower <= self.allowed

    @property
    def minimizers(self) -> Array:
        """The best point of each basin that ties with the minimum."""
        values, found = self._form.values(self._points), []
        ties = self._points[np.argsort(values, kind="stable")][: (values <= self.value + self._tie).sum()]
        for point in ties:
            if not any(self._share_a_basin(point, better) for better in found):
                found.append(point)
        found.sort(key=lambda point: point.round(6).tolist())
        return np.reshape(found, (-1, len(self._form.lower)))

    def _share_a_basin(self, point: Array, better: Array) -> bool:
        """Whether they are near on the scale of the box, with no ridge or hole between them."""
        form, gap = self._form, self._distances(point, better[None])[0]
        if gap < 1e-6:
            return True
        if (np.abs(better - point) >= 0.03 * form.size).any():
            return False
        between = point + _SHARES[:, None] * (better - point)
        ridge = form.values(between).max() - form.values(point[None])[0]
        return ridge <= 1e-15 * abs(self.value) and (gap < 1e-4 or form.violations(between).max() < 1e-9)

    def _distances(self, point: Array, others: Array) -> Array:
        scale = np.minimum(self._form.size, np.maximum(np.abs(point), self._form.unit))
        return (np.abs(others - point) / scale).max(axis=1)

    def run(self) -> "Hierarchy":
        self._try(self._form.starts(_STARTS, self.best))
        try:
            self._climb()
        except TooLarge as refusal:
            self.obstacle = str(refusal)
        except Empty:
            self.lower = self.lower if len(self._points) else math.inf
        except NotPositive:
            self.obstacle = "a denominator could not be shown to keep its sign"
        self.lower = min(self.lower, self.value)
        return self

    def _climb(self) -> None:
        if self.is_closed:
            return
        view, zooms, peels, goal = View(self._sdp, self._form), 0, 0, self._goal
        objective, region = lifted(view, self.value)
        self.order = order = least = region.least_order(objective, view.cost.denominator)
        last = least + _EXTRA_ORDERS if goal.max_order is None else goal.max_order
        self.lower = self._level() + min(0.0, objective.offset - objective.reach) / view.least_denominator(
            view.cost
        )
        self.lower = self.lower if len(self._points) else -math.inf
        while order <= last:
            before, scale = self.value, view.least_denominator(view.cost)
            self._relax(view, objective, region, order)
            self.order = order
            is_rounding = self.value - self.lower < 1e-4 * objective.reach / scale
            is_ripe = is_rounding or self.is_flat or order == last
            if is_ripe and len(self._points) and not self._is_settled and peels < _PEELS:
                peels += 1
                self._peel(view.form, min(order + 1, last))
            if self.is_closed and (self.has_all or not goal.wants_all):
                return
            last = min(last, order + 2) if self.is_closed else last
            if is_rounding and zooms < _ZOOMS and (closer := self._zoomed(view, order - least)):
                view, zooms = closer, zooms + 1
            elif not self.value < before - self.allowed / 10:  # a better value deserves the same order again
                order += 1
            objective, region = lifted(view, self.value)
        self.obstacle = f"order {max(last + 1, least)} is above max_order"

    def _relax(self, view: View, objective: Polynomial, region: Region, order: int) -> None:
        level = self._level()
        (bound,) = self._sdp.bounds([objective], region, order)
        if bound.proven == math.inf:
            raise Empty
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

    def _peel(self, box: Form, order: int) -> None:
        goal = self._goal
        enough = None if goal.wants_all else self._forgiven(goal.tolerance, 1e-12) / 2
        shells = Shells(self._sdp, self._form, self._points, order, goal.threshold, enough)
        try:
            self.lower = shells.lower(box, min(self.lower, self.value))
        finally:
            self._points = shells.points
        listed = self.minimizers
        self.has_all = (
            goal.wants_all
            and self.is_closed
            and bool(shells.left)
            and all(
                np.maximum(*(self._distances(corner, listed) for corner in (each.lower, each.upper))).min()
                < 2e-4
                for each in shells.left
            )
        )

    def _zoomed(self, view: View, extra_orders: int) -> View | None:
        """A smaller box around all that is as good as the best, where the solver's error counts for less."""
        form = narrowed(self._sdp, view, self.value + self.allowed, min(extra_orders, 1))
        return View(self._sdp, form) if (form.upper - form.lower < view.radius).any() else None

    def _level(self) -> float:
        return self.value if len(self._points) else 0.0

    def _try(self, starts: Array) -> Array:
        reached = self._form.descend(starts)
        self._points = np.vstack([self._points, reached])
        return reached
