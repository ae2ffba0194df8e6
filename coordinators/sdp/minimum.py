"""The global minimum of a form, by the moment hierarchy (Laraki and Lasserre, 2012, section 3).

A ratio p / q is minimized as p - v q, with v the best value so far. Any lower bound b of that gives the bound
v + b / min q, and the atoms give a better v.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.kernel import magnitude
from ...sim.numerics.moments.form import Form
from ...sim.numerics.moments.polynomial import Polynomial
from ...sim.numerics.moments.relaxation import Region
from .client import Sdp, TooLarge
from .enclosure import Empty, narrowed
from .view import NotPositive, View

_EXTRA_ORDERS, _ZOOMS, _STARTS = 4, 6, 6


@dataclass(frozen=True)
class Goal:
    subject: str
    tolerance: float = 1e-6
    threshold: float | None = None
    """If given, stop once the minimum is known to lie above it, or below."""
    wants_all: bool = False
    max_order: int | None = None


class Hierarchy:
    """For a form with bounds. `lower`, `value` and `minimizers` hold the best so far, whatever stops it."""

    def __init__(self, sdp: Sdp, form: Form, goal: Goal, known: Array | None = None) -> None:
        self._sdp, self._form, self._goal = sdp, form, goal
        self._points = np.empty((0, len(form.lower))) if known is None else known
        self.lower, self.is_flat, self.order, self.obstacle = -math.inf, False, 0, ""

    @property
    def value(self) -> float:
        return float(self._form.values(self._points).min(initial=math.inf))

    @property
    def best(self) -> Array | None:
        return self._points[np.argmin(self._form.values(self._points))] if len(self._points) else None

    @property
    def allowed(self) -> float:
        """A share of the value, but of no more than moves of the best point's own size change it by."""
        form, random = self._form, np.random.default_rng(0)
        if (best := self.best) is None:
            return 0.0
        size = np.minimum(form.size, np.maximum(np.abs(best), form.unit))
        moved = np.clip(best + size * random.uniform(-1, 1, (16, len(best))), form.lower, form.upper)
        swing, value = magnitude(form.values(moved) - self.value).max(), abs(self.value)
        return float(self._goal.tolerance * (min(value, 10 * swing) + 0.1 * swing) + 1e-13 * value)

    @property
    def is_closed(self) -> bool:
        if (threshold := self._goal.threshold) is not None:
            return self.lower >= threshold or self.value < threshold
        return self.value - self.lower <= self.allowed

    @property
    def minimizers(self) -> Array:
        """The best point of each basin that ties with the minimum."""
        form, values, found = self._form, self._form.values(self._points), []
        level = self.value + self.allowed / 100
        for point in self._points[np.argsort(values, kind="stable")][: (values <= level).sum()]:
            gaps = [
                (np.abs(point - each) / np.minimum(form.size, np.maximum(np.abs(each), form.unit))).max()
                for each in found
            ]
            if not any(
                gap < 1e-5 or (gap < 0.03 and form.values((point + each)[None] / 2)[0] <= level)
                for gap, each in zip(gaps, found, strict=True)
            ):
                found.append(point)
        return np.reshape(sorted(found, key=lambda point: point.round(6).tolist()), (-1, len(form.lower)))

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
        view, zooms, goal = View(self._sdp, self._form), 0, self._goal
        objective, region = self._lifted(view)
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
            if self.is_closed and (self.is_flat or not goal.wants_all):
                return
            last = min(last, order + 2) if self.is_closed else last
            is_rounding = self.value - self.lower < 1e-4 * objective.reach / scale
            if is_rounding and zooms < _ZOOMS and (closer := self._zoomed(view, order - least)):
                view, zooms = closer, zooms + 1
            elif not self.value < before - self.allowed / 10:  # a better value deserves the same order again
                order += 1
            objective, region = self._lifted(view)
        self.obstacle = f"order {max(last + 1, least)} is above max_order"

    def _relax(self, view: View, objective: Polynomial, region: Region, order: int) -> None:
        level = self._level()
        (bound,) = self._sdp.bounds([objective], region, order)
        if bound.proven == math.inf:
            raise Empty
        bottom = view.cost.denominator
        size = view.least_denominator(view.cost) if bound.proven < 0 else bottom.offset + bottom.reach
        self.lower, atoms = max(self.lower, level + bound.proven / size), bound.atoms
        self._sdp.report(self._goal.subject, order, self.lower, atoms.ranks if atoms else ())
        if atoms:
            starts = view.points(atoms.points[:60])
            reached = self._try(starts)
            self.is_flat = (
                atoms.is_flat
                and len(reached) == len(starts)
                and bool((self._form.values(reached) <= self.value + self.allowed).all())
            )

    def _lifted(self, view: View) -> tuple[Polynomial, Region]:
        """With terms, one more variable stands for their maximum."""
        level, region, (top, bottom) = (
            self._level(),
            view.region,
            (view.cost.numerator, view.cost.denominator),
        )
        if not view.terms:
            return top - level * bottom, region
        ranges = np.array([view.range_of(each) for each in view.terms])
        if not np.isfinite(ranges).all():
            raise Empty
        low, high = ranges.max(axis=0)
        high = max(low, min(high, self.value - view.range_of(view.cost)[0]))
        axis = Polynomial.coordinates(region.variables + 1)[-1]
        most = axis * float(0.51 * (high - low)) + float(low + high) / 2
        above = [most * each.denominator.padded() - each.numerator.padded() for each in view.terms]
        inequalities = (*(each.padded() for each in region.inequalities), 1.0 - axis * axis, *above)
        lifted = Region(region.variables + 1, inequalities, tuple(each.padded() for each in region.equations))
        return top.padded() + (most - level) * bottom.padded(), lifted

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
