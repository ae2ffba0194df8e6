"""Evidence for the statuses `infeasible` and `unbounded` of a two-stage game."""

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.autodiff.expression import Expression
from ...sim.numerics.autodiff.graph import Graph
from ...sim.numerics.autodiff.symbolic import depends, dot, inputs_and_outputs, is_sparse, stack
from ...sim.numerics.nlp.active_set import NlpBounds
from ...sim.numerics.nlp.program import Program
from ...sim.numerics.verification.convexity import Convexity
from ...sim.numerics.verification.rays import is_ray_of_descent
from ...sim.tracing.two_stage import TracedTwoStage
from .outcome import violations
from .pool import StochasticProblem
from .unilateral import UnilateralProblem

_SOLVER_VIOLATION = 1e-8
"""A relative violation up to this may be left by a solver, so it does not show infeasibility."""


def is_proven_infeasible(problem: StochasticProblem, points: Array) -> bool:
    """Whether it can be proven that no first stage leaves every scenario feasible.

    The proof needs convex inequalities and affine equations. It minimizes the sum of squared violations from
    `points`, which has a row for each scenario, and shows by a dual bound that the minimum is positive.
    """
    system, count = problem.system, len(problem.data)
    width, start = system.strategies, problem.full_points(points[:, : system.strategies])
    is_first = np.isin(np.arange(width), system.first)
    cells = np.arange(count * width).reshape(count, width)
    kept, places = np.unique(np.where(is_first, cells[:1], cells), return_inverse=True)
    x, none = Expression.symbols(len(kept)), Expression.symbols(0)
    (constraints,) = _constraint_graph(problem).call([x[places.ravel()], Expression.of(problem.data)], count)
    aggregates = slice(system.aggregates.start - width, system.aggregates.stop - width)
    stated = np.delete(np.arange(width, len(system.unit)), aggregates)
    equal = np.tile(np.isinf(system.lower[stated]), count)
    scale = np.tile(problem.scales(start).condition[stated], count)
    lower, upper, unit = (side[kept % width] for side in (system.lower, system.upper, system.unit))
    if (
        depends(constraints[equal], x, 2).any()
        or not Convexity(x, none, constraints).holds(lower[None], upper[None], np.empty((1, 0)))[0]
    ):
        return False
    violation, free = Expression.symbols(len(equal)), np.full(len(equal), np.inf)
    program = Program(
        stack([x, violation]), none, dot(violation, violation) / 2, constraints / scale - violation
    )
    least_values, zeros = np.where(equal, 0.0, -np.inf), np.zeros(len(equal))
    bounds = NlpBounds(np.append(lower, -free), np.append(upper, free), least_values, zeros)
    unit = np.append(unit, np.ones(len(equal)))
    best = program.solve(np.pad(start[:, :width].ravel()[kept], (0, len(equal))), np.empty(0), bounds, unit)
    remaining = best.x[len(kept) :]
    least = float(remaining @ remaining) / 2
    return (
        np.abs(remaining).max(initial=0.0) > _SOLVER_VIOLATION
        and program.bound(best.x, best.multipliers, np.empty(0), bounds, unit, least / 4) <= least / 2
    )


def has_descent_ray(
    traced: TracedTwoStage, game: StochasticProblem, origin: Array, far: Array, player: int
) -> bool:
    """Whether a player's worst-case expected cost falls without limit along a feasible ray.

    The ray starts at `origin` and passes through the player's own entries of `far`, while the rivals stay at
    `origin`. Both have a profile for each scenario.
    """
    players = traced.players
    own, unilateral = players.owner == player, UnilateralProblem(traced, origin)
    apart = StochasticProblem(
        game.copies, traced.unilateral, False, unilateral.rests, game.nominal, game.beliefs
    )
    is_own_constraint = traced.unilateral.owner[traced.unilateral.strategies :] == player

    def cost(strategies: Array) -> float:
        points = unilateral.with_exact_extras(np.where(own, strategies, origin))
        costs = unilateral.costs(points)[:, player]
        is_inside = (players.lower <= points) & (points <= players.upper)
        if not (is_inside[:, own & players.is_decision].all() and np.isfinite(costs).all()):
            return -np.inf if (costs == -np.inf).all() else np.nan
        if (violations(apart, points)[:, is_own_constraint] > _SOLVER_VIOLATION).any():
            return np.nan
        return float(game.beliefs[player].worst_case(costs) @ costs)

    return is_ray_of_descent(origin, np.where(own, far, origin), cost)


def _constraint_graph(problem: StochasticProblem) -> Graph:
    """The graph from a scenario's profile and data to its constraints, with aggregates substituted."""
    system = problem.system
    inputs, outputs = inputs_and_outputs(system.function)
    whole = Graph.of(inputs, outputs[:1]) if is_sparse(inputs[0]) else Graph.of_scalars(inputs, outputs[0])
    profile, data = Expression.symbols(system.strategies), Expression.symbols(problem.data.shape[1])
    others, places = np.zeros(len(system.unit) - system.strategies), np.arange(len(system.unit))

    def conditions(multipliers: Expression) -> Expression:
        return whole.call([stack([profile, multipliers]), data, Expression.of(0.0)])[0]

    aggregates = places[system.aggregates]
    sums = conditions(Expression.of(others))[aggregates]
    totals = -sums.summed(aggregates - system.strategies, len(others))
    stated = np.setdiff1d(places[system.strategies :], aggregates)
    return Graph.of([profile, data], [-conditions(totals)[stated]])
