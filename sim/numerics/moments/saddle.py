"""Zero-sum polynomial games in mixed strategies (Laraki and Lasserre, 2012, section 5)."""

import math
from dataclasses import dataclass

import numpy as np

from ...model.arrays import Array
from ..autodiff.graph import casadi
from ..autodiff.kernel import Kernel
from ..autodiff.symbolic import Symbolic, pick, stack, symbols
from ..tolerances import FEASIBILITY, ROUNDING
from . import conic
from .atoms import Atoms, extract
from .exact import simplest_near
from .moment_sdp import cone_constraints
from .polynomial import Polynomial, keys
from .rational_program import RationalProgram
from .relaxation import Relaxation

_ACCURACY, _VALUE_STEP = 1e-8, 1e-7
"""The SDP solver's tolerance, and the relative change of the value at which the search for it stops."""
_MERGE_DISTANCE, _ACTIVE_DISTANCE = 0.02, 1e-5
"""Shares of the box within which two atoms may be merged, and within which a constraint counts as active."""
_LEAST_WEIGHT = 1e-7
"""An atom with no more probability than this is dropped before Newton's method."""
_SIMPLE_ERROR = 1e-11
"""The share of the box by which an atom may move to become a simple fraction."""
_ZERO_ROW, _RANK_CUTOFF = 1e-30, 1e-11
"""Relative sizes below which a row of the Jacobian, and a singular value of it, count as zero."""


@dataclass(frozen=True)
class SaddleSolution:
    """A relaxation's estimate of the game's value, and the atoms of the maximizer and of the minimizer.

    The hierarchy is not monotone, so `value` is neither an upper nor a lower bound.
    """

    value: float
    atoms: tuple[Atoms, ...]


@dataclass(frozen=True)
class Mixture:
    """A mixed strategy with finite support: probabilities, and points of shape (atoms, variables)."""

    weights: Array
    points: Array


def response_program(
    payoff: Symbolic, side: int, feasible: RationalProgram, rival: Mixture
) -> RationalProgram:
    """The best-response problem of the maximizer (`side` 0) or the minimizer (1), as a minimization.

    `payoff` is a CasADi function from both players' points to the numerator and the denominator.
    """
    x, weights = symbols("point", len(feasible.lower)), casadi.DM(rival.weights)
    pairs = [payoff(at, x) if side else payoff(x, at) for at in map(casadi.DM, rival.points)]
    numerator, denominator = (casadi.dot(weights, stack(each)) for each in zip(*pairs, strict=True))
    return feasible.with_cost(x, (2 * side - 1) * numerator / denominator)


def relaxed_saddle(
    numerator: Polynomial, denominator: Polynomial, relaxations: list[Relaxation], solver: str, seconds: float
) -> SaddleSolution | None:
    """Solve the relaxed game with the payoff E[numerator] / E[denominator]. None if the solver fails.

    `relaxations` are those of the maximizer's set and of the minimizer's, and the maximizer's variables come
    first. The value is the v at which the game numerator - v * denominator has value zero. Newton's method
    finds it, safeguarded by bisection, with one SDP for each step.
    """
    cp, (ours, theirs) = conic.cvxpy(), relaxations
    tables = [np.zeros((len(theirs.keys), len(ours.keys))) for _ in range(2)]
    for table, polynomial in zip(tables, (numerator, denominator), strict=True):
        first, second = np.split(polynomial.powers, [ours.region.variables], axis=1)
        table[theirs.index_of(keys(second)), ours.index_of(keys(first))] = polynomial.coefficients
    moments, guarantee, guess = cp.Variable(len(ours.keys)), cp.Variable(), cp.Parameter()
    # Against these moments the payoff less `guarantee` is a weighted sum of squares on the minimizer's set.
    grams = [cp.Variable((math.isqrt(each.shape[0]),) * 2, PSD=True) for each in theirs.blocks]
    squares = [each.T @ cp.vec(gram, "C") for each, gram in zip(theirs.blocks, grams, strict=True)]
    for matrix in (theirs.scalars, theirs.equations):
        if matrix.shape[0]:
            squares.append(matrix.T @ cp.Variable(matrix.shape[0], nonneg=matrix is theirs.scalars))
    scale = np.abs(tables[0] - numerator.offset / denominator.offset * tables[1]).max() or 1.0
    payoff = (tables[0] / scale) @ moments - guess * (tables[1] / scale @ moments)
    match = payoff == guarantee * np.eye(1, len(theirs.keys))[0] + sum(squares)
    constraints = [moments[0] == 1, match, *(each for _, each in cone_constraints(ours, moments))]
    problem = cp.Problem(cp.Maximize(guarantee), constraints)
    value, low, high = numerator.offset / denominator.offset, -math.inf, math.inf
    other = np.empty(0)
    for _ in range(30):
        guess.value = value
        if conic.solve(problem, solver, seconds, _ACCURACY) == "failed" or moments.value is None:
            return None
        other = match.dual_value / match.dual_value[0]
        step = scale * float(guarantee.value) / float(other @ tables[1] @ moments.value)
        low, high = (value, high) if step > 0 else (low, value)
        value = value + step if low <= value + step <= high else (low + high) / 2
        if abs(step) < _VALUE_STEP * scale or not denominator.degree:
            break
    return SaddleSolution(value, (extract(ours, moments.value), extract(theirs, other)))


def polish_mixtures(
    payoff: Symbolic, sets: list[RationalProgram], mixtures: list[Mixture], value: float
) -> list[Mixture] | None:
    """Refine both mixtures by Newton's method, so that each atom is a KKT point and earns the value.

    `payoff` is a CasADi function from both players' points to the numerator and the denominator. `sets` are
    the players' best-response problems against the given mixtures. Returns None if the iteration diverges, or
    ends with a negative weight or an infeasible atom. Convergence is not checked.
    """
    mixtures, level = [_merge_atoms(*each) for each in zip(mixtures, sets, strict=True)], symbols("value", 1)
    weights = [symbols("weight", len(each.weights)) for each in mixtures]
    points = [[symbols("point", len(point)) for point in each.points] for each in mixtures]
    unknowns, start = [*weights, *points[0], *points[1], level], [each.weights for each in mixtures]
    start += [*mixtures[0].points, *mixtures[1].points, [value]]
    equations = [casadi.sum1(each) - 1 for each in weights]
    for side, program in enumerate(sets):
        for x, near in zip(points[side], mixtures[side].points, strict=True):
            pairs = (payoff(*(x, y)[:: 1 - 2 * side]) for y in points[1 - side])
            net = casadi.dot(weights[1 - side], stack([p - level * q for p, q in pairs]))
            constraints = stack([program.function.call([x])[2], program.lower - x, x - program.upper])
            values, jacobian = Kernel([x], [constraints], [casadi.jacobian(constraints, x)])(near[None])
            margin = -_ACTIVE_DISTANCE * jacobian.magnitudes().times(program.size[None])[0]
            active = pick(constraints, np.flatnonzero(values[0] >= margin))
            multipliers = symbols("price", active.numel())
            equations += [net, active, casadi.gradient(net + casadi.dot(multipliers, active), x)]
            unknowns, start = [*unknowns, multipliers], [*start, np.zeros(active.numel())]
    variables, residuals = stack(unknowns), stack(equations)
    system = Kernel([variables], [residuals], [casadi.jacobian(residuals, variables)])
    point = np.concatenate(start)
    sizes = [np.ones(len(each.weights)) for each in mixtures]
    for program, each in zip(sets, mixtures, strict=True):
        # A variable at a bound stays there, so that a steep derivative in it does not swamp the others.
        sizes.append((program.size * ((each.points > program.lower) & (each.points < program.upper))).ravel())
    size = np.concatenate(sizes)
    for _ in range(15):
        residual, jacobian = system(point[None])
        if not np.isfinite(jacobian.values).all() or not np.abs(residual).max() < 1e100:
            return None
        point = point - _newton_step(jacobian.dense()[0], residual[0], size)
    cuts = np.cumsum([*(len(each.weights) for each in mixtures), *(each.points.size for each in mixtures)])
    parts, found = np.split(point, cuts), []
    for side, program in enumerate(sets):
        kept = parts[side] > ROUNDING
        atoms = parts[2 + side].reshape(len(kept), -1).clip(program.lower, program.upper)[kept]
        if parts[side].min() < -FEASIBILITY or not kept.any() or not np.isfinite(atoms).all():
            return None
        if len(atoms := program.restore(program.snap_to_zero(atoms))) < kept.sum():
            return None
        found.append(Mixture(parts[side][kept] / parts[side][kept].sum(), atoms))
    return found


def simplified(mixture: Mixture, feasible: RationalProgram, is_pure: bool) -> Mixture | None:
    """The mixture, or its mean if `is_pure`, rounded to simple fractions. None if that leaves the set."""
    weights, points = mixture.weights, mixture.points
    if is_pure:
        weights, points = np.ones(1), (weights @ points)[None]
    rounded = np.vectorize(lambda value, error: float(simplest_near(value, error)))
    points = rounded(points, _SIMPLE_ERROR * feasible.size).clip(feasible.lower, feasible.upper)
    weights = rounded(weights, _SIMPLE_ERROR)
    return Mixture(weights / weights.sum(), points) if len(feasible.feasible(points)) == len(points) else None


def _newton_step(matrix: Array, residual: Array, size: Array) -> Array:
    """A least-squares Newton step, with rows and columns equilibrated.

    `size` scales the first unknowns. The others (the value and the multipliers) are scaled by their columns.
    """
    norms = np.abs(matrix[:, : len(size)] * size).max(axis=1)
    rows = 1 / np.where(norms > _ZERO_ROW * norms.max(), norms, norms.max() or 1.0)
    others = np.abs(matrix[:, len(size) :] * rows[:, None]).max(axis=0)
    columns = np.append(size, 1 / np.where(others > 0, others, 1.0))
    return columns * np.linalg.lstsq(matrix * rows[:, None] * columns, residual * rows, rcond=_RANK_CUTOFF)[0]


def _merge_atoms(mixture: Mixture, program: RationalProgram) -> Mixture:
    """Merge near atoms whose midpoint is no worse than the worse of them, and snap atoms to near bounds."""
    points, costs = mixture.points, program.values(mixture.points)
    halfway = program.values(((points[:, None] + points) / 2).reshape(-1, points.shape[1]))
    near = (np.abs(points[:, None] - points) <= _MERGE_DISTANCE * program.size).all(axis=2)
    near &= halfway.reshape(near.shape) <= np.maximum(costs[:, None], costs)
    shares = (np.unique(near.argmax(axis=1))[:, None] == near.argmax(axis=1)) * mixture.weights
    shares = shares[shares.sum(axis=1) > _LEAST_WEIGHT]
    points = shares @ points / shares.sum(axis=1)[:, None]
    for edge in (program.lower, program.upper):
        points = np.where(np.abs(points - edge) <= _ACTIVE_DISTANCE * program.size, edge, points)
    return Mixture(shares.sum(axis=1), points)
