"""A player's part of the certificate: its best deviation, found from the model and the profile alone."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..sim.model.arrays import Array, Mask, magnitude
from ..sim.numerics.autodiff.graph import Graph
from ..sim.numerics.autodiff.rounding import rounding_errors
from ..sim.numerics.autodiff.symbolic import as_scalars, depends, gradient, jacobian, stack
from ..sim.numerics.dual_bound import greatest_descent
from ..sim.numerics.kernel import Blocks, Kernel
from ..sim.numerics.scalar_search import ScalarSearch
from .calculus import Calculus
from .messages import Audit, Differentiate, Findings, Outcome
from .subproblem import Subproblem

_CLOSE_ENOUGH = 1e-2
"""A bound within this share of the allowance is not tightened further."""
_SEARCHED_VARIABLES = 2400
"""Over all starts of one player, so that a large problem gets fewer."""
_BLUR = 1e-2
"""The profile counts as known to this share of the tolerance, relative to each variable's size."""


class Auditor:
    def __init__(self, calculus: Calculus, subproblem: Subproblem) -> None:
        self._calculus, self._subproblem, self._members = calculus, subproblem, calculus.members
        parts, self._template = calculus.parts, calculus.template
        self._x, self._context = parts.x[: self._template.decisions], stack([parts.rest, parts.data])
        marginal = gradient(parts.cost, parts.x)
        matrices = [jacobian(part, by) for part in (marginal, parts.rows) for by in (parts.x, parts.rest)]
        self._local = Kernel([parts.x, self._context], [marginal, parts.rows], matrices)
        self._exact = Kernel([self._x, self._context], [parts.exact_cost, parts.exact_rows])
        self._is_scalar = (
            self._template.decisions == 1 and not depends(parts.exact_rows, self._x, order=2).any()
        )

    def audit(self, message: Audit) -> Findings:
        members, subproblem, decisions = self._members, self._subproblem, self._template.decisions
        context = self._calculus.context(message.situation)
        x, stated = message.situation.x, self._template.stated_rows
        size, spread = (
            self._calculus.size(x),
            np.broadcast_to(message.situation.spread, (len(x), len(self._template.reads))),
        )
        cost, rows = self._exact(x[:, :decisions], context)
        marginal, lifted_rows, hessian, cross, rows_by_x, rows_by_signals = self._local(x, context)
        row_size = rows_by_x.magnitudes().times(size) + rows_by_signals.magnitudes().times(spread)
        cost_swing, row_swing = self._swings(x[:, :decisions], size[:, :decisions], spread, context)
        row_size = np.minimum(row_size[:, stated], 10 * row_swing)
        excess = np.where(self._template.exact_equal, np.abs(rows), rows)
        violation = np.nan_to_num(np.where(excess <= 0, 0.0, excess / row_size), nan=np.inf)
        forgiven = _allowance(
            message.tolerance, x, size, spread, cost[:, 0], cost_swing, marginal, hessian, cross
        )

        deviation, bound, searched = x.copy(), np.full(len(x), np.inf), np.zeros(len(x), dtype=bool)
        goal = forgiven(x) + self._rounding(x, context)
        if self._is_scalar:
            lower, upper = self._interval(x[:, 0], rows, self._row_slopes(x[:, :1], context)[0])
            deviation[:, 0], least = self._search.minimize(
                x[:, 0], lower, upper, context, size[:, 0], goal / 2
            )
            bound, searched[:] = cost[:, 0] - least, True
        convex, settled = np.zeros(len(x), dtype=bool), np.isfinite(bound)
        if not settled.all():
            convex[~settled] = subproblem.is_convex(context[~settled], ~settled)
        if message.multipliers is not None and convex.any():
            terms = magnitude(marginal) + hessian.magnitudes().times(size) + cross.magnitudes().times(spread)
            limits = subproblem.loosened(slice(None), x, context)
            descent = greatest_descent(
                x, marginal, lifted_rows, rows_by_x, message.multipliers, limits, size, terms
            )
            closed = convex & (descent <= _CLOSE_ENOUGH * goal)
            bound[closed], settled, searched = descent[closed], settled | closed, searched | closed

        starts = min(message.starts, max(1, _SEARCHED_VARIABLES // x.shape[1]))

        def consider(member: int, found: Array) -> None:
            pair = np.array([deviation[member], found])
            deviation[member] = pair[np.argmin(subproblem.cost(pair, context[[member, member]]))]

        for member in np.flatnonzero(~settled & (convex | ~searched)).tolist():
            problem = member, x[member], context[member]
            response = subproblem.best_response(*problem, 0 if convex[member] else starts, auditing=True)
            consider(member, response.x)
            if convex[member] and response.outcome is not Outcome.UNBOUNDED:
                gain = cost[member, 0] - subproblem.cost(response.x[None], context[None, member])[0]
                bound[member] = subproblem.gain_bound(*problem, response, gain + _CLOSE_ENOUGH * goal[member])
                if gain <= goal[member] < bound[member]:
                    response = subproblem.best_response(*problem, starts, auditing=True)
                    consider(member, response.x)
            searched[member] |= response.outcome in (Outcome.OPTIMAL, Outcome.UNBOUNDED)
        for member, hint in message.hints.items():
            consider(
                member,
                subproblem.best_response(
                    member, x[member], context[member], 0, auditing=True, hints=[hint]
                ).x,
            )

        deviation = np.clip(subproblem.tighten(deviation, context), members.lower, members.upper)
        gain = (cost[:, 0] - subproblem.cost(deviation, context)).clip(min=0)
        allowed = forgiven(deviation) + self._rounding(x, context) + self._rounding(deviation, context)
        proven = bound <= np.maximum(goal, allowed)
        searched &= np.isfinite(cost[:, 0])
        return Findings(gain, np.maximum(bound, gain), allowed, deviation, proven, searched, violation)

    def _swings(self, x: Array, size: Array, spread: Array, context: Array) -> tuple[Array, Array]:
        """How far the cost and the rows really move when the profile moves by its own size.

        Next to a singularity the derivatives promise far more than that, and would excuse anything.
        """
        random, reads = np.random.default_rng(0), spread.shape[1]
        lower, upper = self._members.lower[:, : x.shape[1]], self._members.upper[:, : x.shape[1]]
        cost, rows = self._exact(x, context)
        cost_swing, row_swing = np.zeros_like(cost), np.zeros_like(rows)
        for own_way, rivals_way in ((1, 0), (-1, 0), (1, 1), (-1, -1)):
            moved, around = (
                np.clip(x + own_way * size * random.random(x.shape[1]), lower, upper),
                context.copy(),
            )
            around[:, :reads] += rivals_way * spread * random.random(reads)
            there, rows_there = self._exact(moved, around)
            cost_swing = np.maximum(cost_swing, magnitude(there - self._exact(x, around)[0]))
            row_swing = np.maximum(row_swing, magnitude(rows_there - rows))
        return cost_swing[:, 0], row_swing

    def _interval(self, x: Array, rows: Array, slopes: Blocks) -> tuple[Array, Array]:
        """The values of a scalar decision that break no affine constraint by more than x does."""
        slope, equal = slopes.dense()[:, :, 0], self._template.exact_equal
        edge = x[:, None] - np.where(equal, 0.0, rows.clip(max=0)) / slope
        from_below: Mask = (slope < 0) | (equal & (slope > 0))
        from_above: Mask = (slope > 0) | (equal & (slope < 0))
        lower = np.maximum(self._members.lower[:, 0], np.max(edge, axis=1, where=from_below, initial=-np.inf))
        upper = np.minimum(self._members.upper[:, 0], np.min(edge, axis=1, where=from_above, initial=np.inf))
        return np.minimum(lower, x), np.maximum(upper, x)

    def _rounding(self, x: Array, context: Array) -> Array:
        return 2 * rounding_errors(self._cost_graph, np.hstack([x, context]))[:, 0]

    @cached_property
    def _cost_graph(self) -> Graph:
        parts = self._template.sparse_parts()
        return Graph.of(parts[:3], [parts.exact_cost])

    @cached_property
    def _row_slopes(self) -> Kernel:
        return Kernel([self._x, self._context], [], [jacobian(self._calculus.parts.exact_rows, self._x)])

    @cached_property
    def _search(self) -> ScalarSearch:
        inputs, (cost,) = as_scalars([self._x, self._context], [self._calculus.parts.exact_cost])
        return ScalarSearch(*inputs, cost=cost)


class ConditionAuditor:
    """For a follower who has no payoff to gain: how far it is from its complementarity conditions."""

    def __init__(self, calculus: Calculus) -> None:
        self._calculus = calculus

    def audit(self, message: Audit) -> Findings:
        calculus, x = self._calculus, message.situation.x
        here = calculus.differentiate(Differentiate(message.situation, np.empty((len(x), 0)), None))
        size, members = calculus.size(x), calculus.members
        push = np.where(here.force == 0, 0.0, -here.force / here.slope)
        violation = np.abs(np.clip(push, (members.lower - x) / size, (members.upper - x) / size))
        nothing, done = np.zeros(len(x)), np.ones(len(x), dtype=bool)
        return Findings(nothing, nothing, nothing, x, done, done, np.nan_to_num(violation, nan=np.inf))


def _allowance(
    tolerance: float,
    x: Array,
    size: Array,
    spread: Array,
    cost: Array,
    swing: Array,
    marginal: Array,
    hessian: Blocks,
    cross: Blocks,
) -> Callable[[Array], Array]:
    """The gain that is forgiven for each deviation. It scales with the units of cost.

    It is a share of the payoff, but of no more than the player's own decisions put at stake, so that a
    large constant hides nothing. To that comes what a slight blur of the profile would explain, which
    matters where the payoff is zero.
    """
    slope, curvature, blur = magnitude(marginal), hessian.magnitudes(), _BLUR * tolerance
    stakes = (slope + curvature.times(np.abs(x))) * np.abs(x)
    bend, tilt = blur**2 * curvature.times(size) * size, blur * cross.magnitudes().times(spread)

    def forgiven(deviation: Array) -> Array:
        move = np.abs(deviation - x)
        blurred = (bend + slope * np.minimum(move, blur * size) + tilt * move).sum(axis=1)
        # A variable that stays put lends its stake to no other.
        steps = move / size
        weights = np.nan_to_num(
            steps / np.minimum(tolerance, steps.max(axis=1, keepdims=True)), nan=1.0
        ).clip(max=1)
        share = tolerance * np.minimum(
            magnitude(cost), np.minimum((stakes * weights).sum(axis=1), 10 * swing)
        )
        return share + np.minimum(blurred, tolerance * swing)

    return forgiven
