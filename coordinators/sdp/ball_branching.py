"""Confine the global minimizers to ever smaller boxes around the known ones.

A relaxation is exact only to a share of the objective's range on its box, and its ranks merge minimizers that
are close. So a ball is cut out around each good point, a bound shows that the rest of the box is worse, and
each ball becomes a box of its own. That is shrunk to its good points, so the solver's error falls with it.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...sim.model.arrays import Array, Mask
from ...sim.numerics.moments.polynomial import Polynomial
from ...sim.numerics.moments.propagation import EmptySet
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.numerics.moments.relaxation import SemialgebraicSet
from .client import SdpClient
from .incumbents import Incumbents
from .lifting import bound_on, lifted
from .narrowing import narrowed
from .scaled_program import ScaledProgram

_RADII, _RETRIES, _MAX_BOXES, _MAX_HOLES = (0.1, 0.3), 4, 200, 16
ROUNDING = 1e-13
_VISIBLE = 1e-4
"""Below this share of its range on a box, a change of the value is too small to split by."""
_SMALL = 2e-4
"""A box that is wider than this share of the set's is never taken for one minimizer."""
_HEADROOM, _SHRINKS = 300.0, 0.8
"""The points within one rounding error of an isolated minimum fill less than this share of the range of those
within so many. Along a continuum both ranges are the same."""


class BallBranching:
    """`found` gains the points that turn up on the way.

    A box is done once its bound reaches `target()`. Without one, it must be above the best value.
    """

    def __init__(
        self,
        sdp: SdpClient,
        form: RationalProgram,
        found: Incumbents,
        order: int,
        target: Callable[[], float] | None,
    ) -> None:
        self._sdp, self._form, self._found, self._order, self._target = sdp, form, found, order, target
        self._budget = _MAX_BOXES
        self._left: list[tuple[RationalProgram, bool]] = []
        """The boxes that may hold a minimizer, and for each whether that is isolated."""
        self.at_minimizers = math.inf
        """A bound on the boxes that count as the same decision as a minimizer, which `lower` leaves out."""

    @property
    def value(self) -> float:
        return self._found.value

    @property
    def has_all(self) -> bool:
        """Whether each box that is left is a point, and one that is listed."""
        return bool(self._left) and all(is_point and self._listed_near(box) for box, is_point in self._left)

    @property
    def is_confined(self) -> bool:
        """Whether each box that is left is small. If it is no point, a higher order would not make it one."""
        return bool(self._left) and all(
            self._is_small(box) and self._listed_near(box) for box, _ in self._left
        )

    def lower(self, box: RationalProgram, known: float = -math.inf) -> float:
        """A bound on the box, which is `known` already to be no lower."""
        self._budget -= 1
        try:
            return self._lower(ScaledProgram(self._sdp, box), max(known, box.floor))
        except EmptySet:
            if not len(inside := _within(box, self._form.feasible(self._found.points))):
                return math.inf
            if box.values(inside).min() > self.value:
                return max(known, self.value)
            self._left.append((box, False))
            return known

    def _lower(self, view: ScaledProgram, known: float) -> float:
        box, level = view.form, self.value
        objective = lifted(view, level)[0]
        reach = objective.reach / view.least_denominator(view.cost)
        if self._is_ruled_out(known := max(known, bound_on(view, level, objective.least)), view, reach):
            return known
        inside = _within(box, self._found.points)
        self._search(box, inside[np.argsort(box.values(inside))[:1]] if len(inside) else view.centre[None])
        if self._target is not None and self._is_ruled_out(known := self._relaxed(view, known), view, reach):
            return known
        if self._is_resolved(box):
            return self._leaf(view, known, True)
        if self._budget < 0:
            return self._leaf(view, known, False)
        ceiling = self.value + _HEADROOM * self._noise(view)
        closer = narrowed(self._sdp, view, ceiling)
        is_wide, shares = ~self._is_fine(box), _shares(view)
        # A stiff variable must shrink beyond its resolution, until it no longer hides the others.
        counts = is_wide | ((shares > _VISIBLE) & (shares[is_wide] > 0).any())
        if (closer.upper - closer.lower < view.radius)[counts].any():
            return max(known, min(ceiling, self.lower(closer, known)))
        if self._is_small(box):
            core = narrowed(self._sdp, view, ceiling := self.value + self._noise(view))
            if (
                (core.upper - core.lower < _SHRINKS * (closer.upper - closer.lower)) | self._is_fine(core)
            ).all():
                return max(known, min(ceiling, self._leaf(ScaledProgram(self._sdp, core), known, True)))
        if split := self._split(view, reach):
            outside, balls = split
            return max(known, min([outside, *(self.lower(each, known) for each in balls)]))
        return self._leaf(view, known, False)

    def _leaf(self, view: ScaledProgram, known: float, is_point: bool) -> float:
        self._left.append((view.form, is_point))
        bound = self._relaxed(view, known)
        spread = lifted(view, self.value)[0].reach / view.least_denominator(view.cost)
        is_exact = self.value - bound <= self._found.precision.tolerance * spread
        if is_exact and self._is_resolved(view.form) and self._listed_near(view.form):
            self.at_minimizers = min(self.at_minimizers, bound)
            return math.inf
        return bound

    def _relaxed(self, view: ScaledProgram, known: float) -> float:
        objective, region = lifted(view, level := self.value)
        (bound,) = self._sdp.bounds([objective], region, region.least_order(objective))
        if bound.proven == math.inf:
            raise EmptySet
        return max(known, bound_on(view, level, bound.proven))

    def _noise(self, view: ScaledProgram) -> float:
        """The rounding error in comparing values in this box with the best."""
        precision, best = self._found.precision, self._found.best
        assert best is not None
        return precision.rounding(best) + precision.rounding(view.centre)

    def _is_fine(self, box: RationalProgram) -> Mask:
        """For each variable, whether all its values in the box count as the same."""
        return box.upper - box.lower <= self._found.precision.resolution(box.lower)

    def _is_small(self, box: RationalProgram) -> bool:
        return bool((box.upper - box.lower <= 2 * _SMALL * self._form.size).all())

    def _is_resolved(self, box: RationalProgram) -> bool:
        return bool(self._is_fine(box).all())

    def _listed_near(self, box: RationalProgram) -> bool:
        margin = np.maximum(box.upper - box.lower, self._found.precision.resolution(box.lower))
        listed = self._found.minimizers
        return bool(
            ((listed >= box.upper - 2 * margin) & (listed <= box.lower + 2 * margin)).all(axis=1).any()
        )

    def _split(self, view: ScaledProgram, reach: float) -> tuple[float, list[RationalProgram]] | None:
        """A bound outside the balls that rules out a minimizer there, and their boxes."""
        axes = self._telling_axes(view)
        for radius in _RADII:
            order, retries = 0, _RETRIES
            while order <= self._order and retries:
                centres, level = self._centres(view, reach, radius, axes), self.value
                if len(centres) > _MAX_HOLES:
                    return None
                objective, region = lifted(view, level)
                region = _pierced(region, axes, centres, radius)
                order = max(order, region.least_order(objective))
                (bound,) = self._sdp.bounds([objective], region, order)
                if self._is_ruled_out(outside := bound_on(view, level, bound.proven), view, reach):
                    middles = view.centre + view.radius * centres
                    half = np.where(axes, radius * view.radius, np.inf)
                    return outside, [view.form.within(each - half, each + half) for each in middles]
                if bound.atoms:
                    self._search(view.form, view.points(bound.atoms.points[:12]))
                is_new = self.value < level - 1e-6 * reach
                if is_new or len(self._centres(view, reach, radius, axes)) > len(centres):
                    retries -= 1
                else:
                    order += 1
            if not retries:
                break
        return None

    def _telling_axes(self, view: ScaledProgram) -> Mask:
        """Those that move the value visibly. No bound can cut along another, so a hole spans all of it."""
        is_wide = ~self._is_fine(view.form)
        telling = is_wide & (_shares(view) > _VISIBLE)
        return telling if telling.any() else is_wide

    def _is_ruled_out(self, bound: float, view: ScaledProgram, reach: float) -> bool:
        if self._target is not None:
            return bound >= self._target() or self.value < self._target()
        return bound > self.value + 1e-7 * reach + self._noise(view)

    def _search(self, box: RationalProgram, starts: Array) -> None:
        """A descent that ends on a face of the small box goes on beyond it."""
        inside = _within(box, starts)
        inside = inside[np.unique(((inside - box.lower) / box.size).round(2), axis=0, return_index=True)[1]]
        reached = box.descend(inside[np.argsort(box.values(inside))[:_MAX_HOLES]])
        on_face = ((reached <= box.lower) & (box.lower > self._form.lower)) | (
            (reached >= box.upper) & (box.upper < self._form.upper)
        )
        is_cut, wider = on_face.any(axis=1), self._form.within(box.lower - box.size, box.upper + box.size)
        reached = np.vstack([reached[~is_cut], wider.descend(reached[is_cut])])
        self._found.add(np.vstack([self._form.feasible(self._form.snapped(reached)), reached]))

    def _centres(self, view: ScaledProgram, reach: float, radius: float, axes: Mask) -> Array:
        """On the unit box, points whose balls cover all that the solver cannot tell from the best."""
        values = self._form.values(self._found.points)
        good = self._found.points[np.argsort(values)][: (values <= self.value + _VISIBLE * reach).sum()]
        scaled, centres = (good - view.centre) / np.where(view.radius > 0, view.radius, 1.0), []
        for point in scaled[np.abs(scaled).max(axis=1) <= 1 + radius / 2].clip(-1, 1):
            if all(np.linalg.norm((point - each)[axes]) > radius / 2 for each in centres):
                centres.append(point)
        return np.reshape(centres, (-1, len(view.centre)))


def _shares(view: ScaledProgram) -> Array:
    """How much each variable moves the cost or a term, as a share of what the strongest one does."""
    tops = [each.numerator for each in (view.cost, *view.terms)]
    effects = np.array([np.abs(top.coefficients) @ (top.powers > 0) for top in tops])
    return (effects / effects.max(axis=1, keepdims=True).clip(min=np.finfo(float).tiny)).max(axis=0)


def _within(box: RationalProgram, points: Array) -> Array:
    return points[((points >= box.lower) & (points <= box.upper)).all(axis=1)]


def _pierced(region: SemialgebraicSet, along: Mask, centres: Array, radius: float) -> SemialgebraicSet:
    axes, holes = Polynomial.coordinates(region.variables), []
    for centre in centres.tolist():
        offsets = [axes[at] - centre[at] for at in np.flatnonzero(along)]
        holes.append(sum((each * each for each in offsets), Polynomial.constant(-(radius**2), len(axes))))
    return replace(region, inequalities=(*region.inequalities, *holes))
