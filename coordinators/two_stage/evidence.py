"""The proof that no first stage is feasible, and the ray along which a payoff has no limit."""

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.autodiff.expression import Expression
from ...sim.numerics.autodiff.graph import Graph
from ...sim.numerics.autodiff.symbolic import depends, dot, is_sparse, opened, stack
from ...sim.numerics.nlp.active_set import NlpBounds
from ...sim.numerics.nlp.program import Program
from ...sim.numerics.verification.convexity import Convexity
from ...sim.numerics.verification.rays import is_ray_of_descent
from ...sim.tracing.two_stage import TracedTwoStage
from .outcome import violations
from .pool import StochasticProblem
from .unilateral import UnilateralProblem

_FEASIBLE = 1e-8
"""The excess of a constraint that a solver may leave, relative to its size."""


def is_proven_infeasible(problem: StochasticProblem, points: Array) -> bool:
    """Whether the constraints of all scenarios are convex, and their least squared excess is above zero."""
    system, count = problem.system, len(problem.data)
    width, start = system.strategies, problem.padded(points[:, : system.strategies])
    is_first = np.isin(np.arange(width), system.first)
    cells = np.arange(count * width).reshape(count, width)
    kept, places = np.unique(np.where(is_first, cells[:1], cells), return_inverse=True)
    x, none = Expression.symbols(len(kept)), Expression.symbols(0)
    (rows,) = _constraints(problem).call([x[places.ravel()], Expression.of(problem.data)], count)
    stated = np.delete(
        np.arange(width, len(system.unit)),
        slice(system.aggregates.start - width, system.aggregates.stop - width),
    )
    equal, scale = (
        np.tile(np.isinf(system.lower[stated]), count),
        np.tile(problem.scales(start).force[stated], count),
    )
    lower, upper, unit = (side[kept % width] for side in (system.lower, system.upper, system.unit))
    if (
        depends(rows[equal], x, 2).any()
        or not Convexity(x, none, rows).holds(lower[None], upper[None], np.empty((1, 0)))[0]
    ):
        return False
    excess, free = Expression.symbols(len(equal)), np.full(len(equal), np.inf)
    program = Program(stack([x, excess]), none, dot(excess, excess) / 2, rows / scale - excess)
    limits = NlpBounds(
        np.append(lower, -free), np.append(upper, free), np.where(equal, 0.0, -np.inf), np.zeros(len(equal))
    )
    unit = np.append(unit, np.ones(len(equal)))
    best = program.solve(np.pad(start[:, :width].ravel()[kept], (0, len(equal))), np.empty(0), limits, unit)
    left = best.x[len(kept) :]
    least = float(left @ left) / 2
    return (
        np.abs(left).max(initial=0.0) > _FEASIBLE
        and program.bound(best.x, best.multipliers, np.empty(0), limits, unit, least / 4) <= least / 2
    )


def has_ray(traced: TracedTwoStage, game: StochasticProblem, origin: Array, far: Array, player: int) -> bool:
    """Whether a player's worst mean cost falls without limit from `origin` through its part of `far`."""
    players = traced.players
    own, alone = players.owner == player, UnilateralProblem(traced, origin)
    apart = StochasticProblem(game.copies, traced.apart, False, alone.rests, game.nominal, game.beliefs)
    is_own_row = traced.apart.owner[traced.apart.strategies :] == player

    def cost(strategies: Array) -> float:
        points = alone.tightened(np.where(own, strategies, origin))
        costs, is_inside = (
            alone.costs(points)[:, player],
            (players.lower <= points) & (points <= players.upper),
        )
        if not (is_inside[:, own & players.is_decision].all() and np.isfinite(costs).all()):
            return -np.inf if (costs == -np.inf).all() else np.nan
        if (violations(apart, points)[:, is_own_row] > _FEASIBLE).any():
            return np.nan
        return float(game.beliefs[player].worst_case(costs) @ costs)

    return is_ray_of_descent(origin, np.where(own, far, origin), cost)


def _constraints(problem: StochasticProblem) -> Graph:
    """From a scenario's strategies and data to its rows, with the aggregates written out."""
    system = problem.system
    inputs, outputs = opened(system.function)
    whole = Graph.of(inputs, outputs[:1]) if is_sparse(inputs[0]) else Graph.of_scalars(inputs, outputs[0])
    profile, data = Expression.symbols(system.strategies), Expression.symbols(problem.data.shape[1])
    others, places = np.zeros(len(system.unit) - system.strategies), np.arange(len(system.unit))

    def conditions(multipliers: Expression) -> Expression:
        return whole.call([stack([profile, multipliers]), data, Expression.of(0.0)])[0]

    aggregates = places[system.aggregates]
    totals = -conditions(Expression.of(others))[aggregates].summed(
        aggregates - system.strategies, len(others)
    )
    return Graph.of(
        [profile, data], [-conditions(totals)[np.setdiff1d(places[system.strategies :], aggregates)]]
    )
