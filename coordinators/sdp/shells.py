"""Confine the global minimizers to ever smaller boxes around the known ones.

A relaxation is exact only to a share of the objective's range on its box, and its ranks merge minimizers that
are close. So a ball is cut out around each good point, a bound shows that the rest of the box is worse, and
each ball becomes a box of its own, in which the solver's error is smaller too.
"""

import math
from dataclasses import replace

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.moments.form import Form
from ...sim.numerics.moments.polynomial import Polynomial
from ...sim.numerics.moments.relaxation import Region
from .client import Sdp
from .enclosure import Empty
from .lifting import bound_on, lifted
from .view import View

_RADII, _RETRIES, _MAX_BOXES, _MAX_HOLES = (0.1, 0.3), 4, 200, 16
_RESOLUTION, ROUNDING = 1e-5, 1e-13


class Shells:
    """`points` gains what is found on the way.

    A box is done once its bound reaches the `target`, or is within `enough` of the best value. Without
    either, it must be above that value.
    """

    def __init__(
        self, sdp: Sdp, form: Form, points: Array, order: int, target: float | None, enough: float | None
    ) -> None:
        self._sdp, self._form, self._order, self._target, self._enough = sdp, form, order, target, enough
        self.points, self._budget = points, _MAX_BOXES
        self.left: list[Form] = []
        """The boxes that may hold a minimizer."""

    @property
    def value(self) -> float:
        return float(self._form.values(self.points).min())

    def lower(self, box: Form, known: float = -math.inf) -> float:
        """A bound on the box, which is `known` already to be no lower."""
        self._budget -= 1
        try:
            view, level = View(self._sdp, box), self.value
            objective, region = lifted(view, level)
        except Empty:
            return math.inf
        reach = objective.reach / view.least_denominator(view.cost)
        known = max(known, bound_on(view, level, objective.offset - objective.reach))
        if self._is_ruled_out(known, reach):
            return known
        self._search(box, self.points)
        scale = np.maximum(np.abs(view.centre), 1e-3 * np.minimum(self._form.size, self._form.unit))
        is_point = (view.radius <= _RESOLUTION * np.minimum(self._form.size, scale)).all()
        is_last = is_point or reach <= ROUNDING * abs(self.value) or self._budget < 0
        if not is_last and (split := self._split(view, reach)):
            outside, balls = split
            return max(known, min([outside, *(self.lower(each, known) for each in balls)]))
        self.left.append(box)
        (bound,) = self._sdp.bounds([objective], region, region.least_order(objective))
        return max(known, bound_on(view, level, bound.proven)) if bound.proven < math.inf else known

    def _split(self, view: View, reach: float) -> tuple[float, list[Form]] | None:
        """A bound outside the balls that rules out a minimizer there, and their boxes."""
        for radius in _RADII:
            order, retries = 0, _RETRIES
            while order <= self._order and retries:
                centres, level = self._centres(view, reach, radius), self.value
                if len(centres) > _MAX_HOLES:
                    return None
                objective, region = lifted(view, level)
                region = _pierced(region, view, centres, radius)
                order = max(order, region.least_order(objective))
                (bound,) = self._sdp.bounds([objective], region, order)
                if self._is_ruled_out(outside := bound_on(view, level, bound.proven), reach):
                    middles, half = view.centre + view.radius * centres, radius * view.radius
                    return outside, [view.form.within(each - half, each + half) for each in middles]
                if bound.atoms:
                    self._search(view.form, view.points(bound.atoms.points[:12]))
                is_new = self.value < level - 1e-6 * reach
                if is_new or len(self._centres(view, reach, radius)) > len(centres):
                    retries -= 1
                else:
                    order += 1
            if not retries:
                break
        return None

    def _is_ruled_out(self, bound: float, reach: float) -> bool:
        if self._target is not None:
            return bound >= self._target or self.value < self._target
        if self._enough is not None:
            return bound >= self.value - self._enough
        return bound > self.value + 1e-7 * reach + 1e-15 * abs(self.value)

    def _search(self, box: Form, starts: Array) -> None:
        """A descent that ends on a face of the small box goes on beyond it."""
        inside = _within(box, starts)
        inside = inside[np.unique(((inside - box.lower) / box.size).round(2), axis=0, return_index=True)[1]]
        reached = box.descend(inside[np.argsort(box.values(inside))[:_MAX_HOLES]])
        on_face = ((reached <= box.lower) & (box.lower > self._form.lower)) | (
            (reached >= box.upper) & (box.upper < self._form.upper)
        )
        is_cut, wider = on_face.any(axis=1), self._form.within(box.lower - box.size, box.upper + box.size)
        self.points = np.vstack([self.points, reached[~is_cut], wider.descend(reached[is_cut])])

    def _centres(self, view: View, reach: float, radius: float) -> Array:
        """On the unit box, points whose balls cover all that the solver cannot tell from the best."""
        values = self._form.values(self.points)
        good = self.points[np.argsort(values)][: (values <= self.value + 1e-4 * reach).sum()]
        scaled, centres = (good - view.centre) / np.where(view.radius > 0, view.radius, 1.0), []
        for point in scaled[np.abs(scaled).max(axis=1) <= 1 + radius / 2].clip(-1, 1):
            if all(np.linalg.norm(point - each) > radius / 2 for each in centres):
                centres.append(point)
        return np.reshape(centres, (-1, len(view.centre)))


def _within(box: Form, points: Array) -> Array:
    return points[((points >= box.lower) & (points <= box.upper)).all(axis=1)]


def _pierced(region: Region, view: View, centres: Array, radius: float) -> Region:
    axes, holes = Polynomial.coordinates(region.variables), []
    for centre in centres.tolist():
        offsets = [axes[at] - centre[at] for at in np.flatnonzero(view.radius > 0)]
        holes.append(sum((each * each for each in offsets), Polynomial.constant(-(radius**2), len(axes))))
    return replace(region, inequalities=(*region.inequalities, *holes))
