"""The box around a set, or around its points that are good enough."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from ...sim.model.arrays import Array, magnitude
from ...sim.numerics.moments.form import Form
from ...sim.numerics.moments.polynomial import Polynomial
from ...sim.numerics.moments.rational import Rational
from .client import Sdp
from .view import View

_PASSES, _FAR_DECADES, _THINNEST = 3, 15, 1e-5


class NotBounded(Exception):
    """The argument is the place of a variable for which no bound was found."""


class Empty(Exception):
    """The relaxation has no point, so the set has none."""


def boxed(sdp: Sdp, form: Form, around: Array | None = None, ceiling: float = math.inf) -> Form:
    """With bounds on every variable that lose no feasible point whose value is at most `ceiling`."""
    found = form
    for attempt in range(_PASSES):
        if found.is_bounded:
            break
        view = View(sdp, found, around)
        try:
            found = narrowed(sdp, view, ceiling, attempt)
        except Empty:
            # Without a box, the solver takes a set that lies far out for an empty one.
            if attempt or around is not None or (around := _far_point(found)) is None:
                raise
            found = replace(found, unit=np.maximum(found.unit, np.abs(around).max()))
            continue
        if not found.is_bounded and attempt == 0:
            # The sizes may be so far off that the solver cannot tell. Extreme points suggest better ones.
            found = replace(found, unit=np.maximum(found.unit, _extent(found, view.centre, ceiling)))
    if not found.is_bounded:
        raise NotBounded(int(np.argmin(np.isfinite(found.upper - found.lower))))
    if not form.is_bounded:
        # A relaxation without a box holds only to the solver's tolerance, which a far point can slip through.
        random, centre = np.random.default_rng(0), (found.lower + found.upper) / 2
        ways = random.normal(size=(4096, len(centre))) * (random.random((4096, len(centre))) < 0.7)
        far = form.feasible(
            np.clip(
                centre + ways * found.size * 10 ** random.uniform(0, _FAR_DECADES, (4096, 1)),
                form.lower,
                form.upper,
            )
        )
        outside = ((far < found.lower) | (far > found.upper))[form.values(far) < ceiling]
        if outside.any():
            raise NotBounded(int(outside.any(axis=0).argmax()))
    return found


def narrowed(sdp: Sdp, view: View, ceiling: float, extra_orders: int = 0) -> Form:
    region, form = view.region, view.form
    if math.isfinite(ceiling):
        level = Rational(Polynomial.constant(ceiling, region.variables), Counter())
        cuts = [
            (level + -total).numerator for total in [view.cost + each for each in view.terms] or [view.cost]
        ]
        region = replace(region, inequalities=(*region.inequalities, *(each for each in cuts if each.degree)))
    axes = Polynomial.coordinates(region.variables)
    bounds = sdp.bounds([*axes, *(each * -1.0 for each in axes)], region, region.least_order() + extra_orders)
    low, high = np.split(np.array([each.proven for each in bounds]), 2)
    if (low + high > 1e-6).any() or np.isposinf([low, high]).any():
        raise Empty
    margin = 1e-6 + (1e-3 if region.is_boxed else 2e-2) * np.where(
        np.isfinite(low + high), -(low + high), 1.0
    )
    # A set of one point must not shrink until rounding error empties it.
    lower, upper = view.centre + view.radius * low, view.centre - view.radius * high
    margin = np.maximum(view.radius * margin, _THINNEST * np.minimum(magnitude(lower), magnitude(upper)))
    return form.within(lower - margin, upper + margin)


def _far_point(form: Form) -> Array | None:
    for decades in range(0, _FAR_DECADES, 3):
        wider = replace(form, unit=form.unit * 10.0**decades)
        if len(points := form.feasible(wider.descend(wider.starts(3)))):
            return points[0]
    return None


def _extent(form: Form, centre: Array, ceiling: float) -> Array:
    """How far local searches get from the centre along each axis."""
    if math.isfinite(ceiling):
        return np.zeros(len(centre))
    x, points = form.parts()[0], [centre[None]]
    for axis in np.flatnonzero(np.isinf(form.upper - form.lower)).tolist():
        points += [form.minimizing(x, way * x[axis]).descend(centre[None] + form.unit / 7) for way in (1, -1)]
    reach = np.abs(np.vstack(points)).max(axis=0)
    if (reach > 1e12 * form.unit).any():
        raise NotBounded(int(np.argmax(reach / form.unit)))
    return reach
