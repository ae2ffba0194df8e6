"""Zero-sum polynomial games in mixed strategies (Laraki and Lasserre, 2012, section 5)."""

import math
from dataclasses import dataclass

import numpy as np

from ...model.arrays import Array
from ..autodiff.graph import casadi
from ..autodiff.kernel import Kernel
from ..autodiff.symbolic import Symbolic, pick, stack, symbols
from . import conic
from .atoms import Atoms, extract
from .bounds import cone
from .polynomial import Polynomial, keys
from .rational_program import RationalProgram
from .relaxation import Relaxation

_NEIGHBOURS, _BINDING = 0.02, 1e-5
"""Shares of the box within which two atoms may be one, and within which an atom is held to a constraint."""
_FLAT, _SINGULAR = 1e-30, 1e-11
"""An equation this much smaller than the largest says nothing, nor does so small a singular value."""


@dataclass(frozen=True)
class SaddleSolution:
    """The hierarchy is not monotone, so this `value` bounds nothing."""

    value: float
    atoms: tuple[Atoms, ...]


@dataclass(frozen=True)
class Mixture:
    weights: Array
    points: Array


def relaxed_saddle(
    top: Polynomial, bottom: Polynomial, sides: list[Relaxation], solver: str, seconds: float
) -> SaddleSolution | None:
    """The value of `top` over `bottom`, whose first variables maximize: the root of the value of top - v
    bottom.
    """
    cp, (ours, theirs) = conic.cvxpy(), sides
    tables = [np.zeros((len(theirs.keys), len(ours.keys))) for _ in range(2)]
    for table, polynomial in zip(tables, (top, bottom), strict=True):
        first, second = np.split(polynomial.powers, [ours.region.variables], axis=1)
        table[theirs.place(keys(second)), ours.place(keys(first))] = polynomial.coefficients
    moments, floor, guess = cp.Variable(len(ours.keys)), cp.Variable(), cp.Parameter()
    # Against these moments the payoff, less its floor, is a sum of squares on the minimizer's set.
    squares = [
        each.T @ cp.vec(cp.Variable((math.isqrt(each.shape[0]),) * 2, PSD=True), "C")
        for each in theirs.blocks
    ]
    squares += [
        each.T @ cp.Variable(each.shape[0], nonneg=each is theirs.rows)
        for each in (theirs.rows, theirs.equations)
        if each.shape[0]
    ]
    scale = np.abs(tables[0] - top.offset / bottom.offset * tables[1]).max() or 1.0
    match = (tables[0] / scale) @ moments - guess * (tables[1] / scale @ moments) == floor * np.eye(
        1, len(theirs.keys)
    )[0] + sum(squares)
    problem = cp.Problem(
        cp.Maximize(floor), [moments[0] == 1, match, *(each for _, each in cone(ours, moments))]
    )
    value, low, high = top.offset / bottom.offset, -math.inf, math.inf
    other = np.empty(0)
    for _ in range(30):
        guess.value = value
        if conic.solve(problem, solver, seconds, 1e-8) == "failed" or moments.value is None:
            return None
        other = match.dual_value / match.dual_value[0]
        step = scale * float(floor.value) / float(other @ tables[1] @ moments.value)
        low, high = (value, high) if step > 0 else (low, value)
        value = value + step if low <= value + step <= high else (low + high) / 2
        if abs(step) < 1e-7 * scale or not bottom.degree:
            break
    return SaddleSolution(value, (extract(ours, moments.value), extract(theirs, other)))


def polished(
    payoff: Symbolic, sets: list[RationalProgram], mixtures: list[Mixture], value: float
) -> list[Mixture] | None:
    """Newton's method on the conditions that every atom is stationary and earns the value.

    `payoff` maps both players' points to the numerator and the denominator. `sets` are the players' problems
    against each other's mixtures.
    """
    mixtures, level = [_merged(*each) for each in zip(mixtures, sets, strict=True)], symbols("value", 1)
    weights = [symbols("weight", len(each.weights)) for each in mixtures]
    points = [[symbols("point", len(point)) for point in each.points] for each in mixtures]
    unknowns, start = [*weights, *points[0], *points[1], level], [each.weights for each in mixtures]
    start += [*mixtures[0].points, *mixtures[1].points, [value]]
    equations = [casadi.sum1(each) - 1 for each in weights]
    for side, form in enumerate(sets):
        for x, near in zip(points[side], mixtures[side].points, strict=True):
            pairs = (payoff(*(x, y)[:: 1 - 2 * side]) for y in points[1 - side])
            net = casadi.dot(weights[1 - side], stack([top - level * bottom for top, bottom in pairs]))
            rows = stack([form.function.call([x])[2], form.lower - x, x - form.upper])
            excess, slopes = Kernel([x], [rows], [casadi.jacobian(rows, x)])(near[None])
            held = pick(
                rows, np.flatnonzero(excess[0] >= -_BINDING * slopes.magnitudes().times(form.size[None])[0])
            )
            prices = symbols("price", held.numel())
            equations += [net, held, casadi.gradient(net + casadi.dot(prices, held), x)]
            unknowns, start = [*unknowns, prices], [*start, np.zeros(held.numel())]
    system = Kernel(
        [stack(unknowns)], [stack(equations)], [casadi.jacobian(stack(equations), stack(unknowns))]
    )
    point = np.concatenate(start)
    sizes = [np.ones(len(each.weights)) for each in mixtures]
    for form, each in zip(sets, mixtures, strict=True):
        # A variable at a bound stays there, so that its slope, however steep, hides no other.
        sizes.append((form.size * ((each.points > form.lower) & (each.points < form.upper))).ravel())
    size = np.concatenate(sizes)
    for _ in range(15):
        residual, slopes = system(point[None])
        if not np.isfinite(slopes.values).all() or not np.abs(residual).max() < 1e100:
            return None
        point = point - _newton_step(slopes.dense()[0], residual[0], size)
    cuts = np.cumsum([*(len(each.weights) for each in mixtures), *(each.points.size for each in mixtures)])
    parts, found = np.split(point, cuts), []
    for side, form in enumerate(sets):
        kept = parts[side] > 1e-12
        atoms = parts[2 + side].reshape(len(kept), -1).clip(form.lower, form.upper)[kept]
        if parts[side].min() < -1e-9 or not kept.any() or not np.isfinite(atoms).all():
            return None
        if len(atoms := form.restored(form.snapped(atoms))) < kept.sum():
            return None
        found.append(Mixture(parts[side][kept] / parts[side][kept].sum(), atoms))
    return found


def _newton_step(matrix: Array, residual: Array, size: Array) -> Array:
    """In the least squares. The last unknowns, which have no `size`, are in the units of their rows."""
    reach = np.abs(matrix[:, : len(size)] * size).max(axis=1)
    rows = 1 / np.where(reach > _FLAT * reach.max(), reach, reach.max() or 1.0)
    others = np.abs(matrix[:, len(size) :] * rows[:, None]).max(axis=0)
    columns = np.append(size, 1 / np.where(others > 0, others, 1.0))
    return columns * np.linalg.lstsq(matrix * rows[:, None] * columns, residual * rows, rcond=_SINGULAR)[0]


def _merged(mixture: Mixture, form: RationalProgram) -> Mixture:
    """Neighbours with no ridge between them stand for one atom, and one that is near a bound is put on it."""
    points, costs = mixture.points, form.values(mixture.points)
    halfway = form.values(((points[:, None] + points) / 2).reshape(-1, points.shape[1]))
    near = (np.abs(points[:, None] - points) <= _NEIGHBOURS * form.size).all(axis=2)
    near &= halfway.reshape(near.shape) <= np.maximum(costs[:, None], costs)
    shares = (np.unique(near.argmax(axis=1))[:, None] == near.argmax(axis=1)) * mixture.weights
    shares = shares[shares.sum(axis=1) > 1e-7]
    points = shares @ points / shares.sum(axis=1)[:, None]
    for edge in (form.lower, form.upper):
        points = np.where(np.abs(points - edge) <= _BINDING * form.size, edge, points)
    return Mixture(shares.sum(axis=1), points)
