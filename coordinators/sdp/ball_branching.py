"""Branch and bound that confines the global minimizers to ever smaller boxes around the known ones.

A relaxation is accurate only to a share of the objective's range on its box, and its ranks merge minimizers
that are close. So a ball is cut out around each good point, a bound shows that the rest of the box is worse,
and each ball becomes a box of its own. That box is shrunk to its good points, which shrinks the solver's
error too.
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
from .box_search import HEADROOM, SHRINKS, BoxSearch, points_in
from .client import SdpClient
from .incumbents import Incumbents
from .lifting import lift, program_bound
from .narrowing import narrow_box
from .scaled_program import ScaledProgram

_RADII, _RETRIES = (0.1, 0.3), 4
"""The radii of balls to try on the unit box, and how often new points may restart a split at each."""
_MAX_BALLS = 16
"""The most balls in one split."""
VALUE_ROUNDING = 1e-13
"""The relative rounding error that is allowed in an optimal value."""
_VISIBLE = 1e-4
"""Below this share of its range on a box, a change of the value is too small to split by."""
_IMPROVEMENT = 1e-6
"""A fall of the best value counts if it is this share of the objective's range."""


class BallBranching(BoxSearch):
    """A `BoxSearch` on dense relaxations. `order` limits the relaxations of a split."""

    def __init__(
        self,
        sdp: SdpClient,
        program: RationalProgram,
        incumbents: Incumbents,
        order: int,
        target: Callable[[], float] | None,
    ) -> None:
        super().__init__(sdp, program, incumbents, target)
        self._order = order

    def bound(self, box: RationalProgram, known: float = -math.inf) -> float:
        """Return a lower bound on `box`, branching as needed. `known` is one that is already proven."""
        self._budget -= 1
        try:
            return self._branch(ScaledProgram(self._sdp, box), max(known, box.interval_bound))
        except EmptySet:
            return self._seems_empty(box, known)

    def _branch(self, scaled: ScaledProgram, known: float) -> float:
        """Prune the box, or else shrink it, split it or make it a leaf, and return its bound."""
        box, level = scaled.program, self.value
        objective = lift(scaled, level)[0]
        variation = objective.variation / scaled.least_denominator(scaled.cost)
        known = max(known, program_bound(scaled, level, objective.lower_bound))
        if self._is_ruled_out(known, scaled, variation):
            return known
        inside = points_in(box, self._incumbents.points)
        self._search(box, inside[np.argsort(box.values(inside))[:1]] if len(inside) else scaled.centre[None])
        if self._target is not None:
            known = self._relax(scaled, known)
            if self._is_ruled_out(known, scaled, variation):
                return known
        if self._is_resolved(box):
            return self._leaf(scaled, known, True)
        if self._budget < 0:
            return self._leaf(scaled, known, False)
        cutoff = self.value + HEADROOM * self._rounding(scaled)
        closer = narrow_box(self._sdp, scaled, cutoff)
        is_wide, effects = ~self._resolved_axes(box), _sensitivities(scaled)
        # A variable with a large effect must shrink beyond its resolution, until the others' effects show.
        counts = is_wide | ((effects > _VISIBLE) & (effects[is_wide] > 0).any())
        if (closer.upper - closer.lower < scaled.radius)[counts].any():
            return max(known, min(cutoff, self.bound(closer, known)))
        if self._is_small(box):
            core = narrow_box(self._sdp, scaled, cutoff := self.value + self._rounding(scaled))
            has_shrunk = core.upper - core.lower < SHRINKS * (closer.upper - closer.lower)
            if (has_shrunk | self._resolved_axes(core)).all():
                return max(known, min(cutoff, self._leaf(ScaledProgram(self._sdp, core), known, True)))
        if split := self._split(scaled, variation):
            outside, balls = split
            return max(known, min([outside, *(self.bound(each, known) for each in balls)]))
        return self._leaf(scaled, known, False)

    def _leaf(self, scaled: ScaledProgram, known: float, is_point: bool) -> float:
        """Bound a box that is not divided, and record it."""
        return self._record_leaf(scaled, self._relax(scaled, known), is_point)

    def _relax(self, scaled: ScaledProgram, known: float) -> float:
        """The better of `known` and the bound from the relaxation of lowest order."""
        objective, region = lift(scaled, level := self.value)
        (bound,) = self._sdp.bounds([objective], region, region.least_order(objective))
        if bound.proven == math.inf:
            raise EmptySet
        return max(known, program_bound(scaled, level, bound.proven))

    def _split(self, scaled: ScaledProgram, variation: float) -> tuple[float, list[RationalProgram]] | None:
        """Cut balls out around the good points. Return the bound outside them and a box around each.

        Returns None if no radius and order gives a bound that prunes the outside.
        """
        axes = self._sensitive_axes(scaled)
        for radius in _RADII:
            order, retries = 0, _RETRIES
            while order <= self._order and retries:
                centres, level = self._centres(scaled, variation, radius, axes), self.value
                if len(centres) > _MAX_BALLS:
                    return None
                objective, region = lift(scaled, level)
                region = _without_balls(region, axes, centres, radius)
                order = max(order, region.least_order(objective))
                (bound,) = self._sdp.bounds([objective], region, order)
                outside = program_bound(scaled, level, bound.proven)
                if self._is_ruled_out(outside, scaled, variation):
                    middles = scaled.centre + scaled.radius * centres
                    half = np.where(axes, radius * scaled.radius, np.inf)
                    return outside, [scaled.program.within(each - half, each + half) for each in middles]
                if bound.atoms:
                    self._search(scaled.program, scaled.points(bound.atoms.points[:12]))
                is_new = self.value < level - _IMPROVEMENT * variation
                if is_new or len(self._centres(scaled, variation, radius, axes)) > len(centres):
                    retries -= 1
                else:
                    order += 1
            if not retries:
                break
        return None

    def _sensitive_axes(self, scaled: ScaledProgram) -> Mask:
        """The unresolved variables that visibly change the value, or all unresolved ones if none does.

        No bound can separate points along another variable, so a ball extends over its whole range.
        """
        is_wide = ~self._resolved_axes(scaled.program)
        sensitive = is_wide & (_sensitivities(scaled) > _VISIBLE)
        return sensitive if sensitive.any() else is_wide

    def _centres(self, scaled: ScaledProgram, variation: float, radius: float, axes: Mask) -> Array:
        """Centres on the unit box whose balls cover the known points that are nearly as good as the best."""
        values = self._program.values(self._incumbents.points)
        count = (values <= self.value + _VISIBLE * variation).sum()
        good = self._incumbents.points[np.argsort(values)][:count]
        points, centres = (good - scaled.centre) / np.where(scaled.radius > 0, scaled.radius, 1.0), []
        for point in points[np.abs(points).max(axis=1) <= 1 + radius / 2].clip(-1, 1):
            if all(np.linalg.norm((point - each)[axes]) > radius / 2 for each in centres):
                centres.append(point)
        return np.reshape(centres, (-1, len(scaled.centre)))


def _sensitivities(scaled: ScaledProgram) -> Array:
    """Each variable's largest effect on the cost or a term, relative to the strongest variable's there."""
    tops = [each.numerator for each in (scaled.cost, *scaled.terms)]
    effects = np.array([np.abs(top.coefficients) @ (top.powers > 0) for top in tops])
    return (effects / effects.max(axis=1, keepdims=True).clip(min=np.finfo(float).tiny)).max(axis=0)


def _without_balls(region: SemialgebraicSet, along: Mask, centres: Array, radius: float) -> SemialgebraicSet:
    """The region without the open balls around `centres`. Distance counts only the variables `along`."""
    axes, holes = Polynomial.coordinates(region.variables), []
    for centre in centres.tolist():
        offsets = [axes[at] - centre[at] for at in np.flatnonzero(along)]
        holes.append(sum((each * each for each in offsets), Polynomial.constant(-(radius**2), len(axes))))
    return replace(region, inequalities=(*region.inequalities, *holes))
