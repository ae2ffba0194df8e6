"""A player's part of the certificate: its best deviation, found from the model and the profile alone."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..sim.model.arrays import Array, Mask
from ..sim.numerics.kernel import Blocks, Kernel, casadi, depends, magnitude, stack
from ..sim.numerics.scalar_search import ScalarSearch
from ..sim.numerics.tape import Tape
from .calculus import Calculus
from .messages import Audit, Differentiate, Findings, Outcome
from .subproblem import Subproblem

_BLUR = 1e-2
"""The profile counts as known to this share of the tolerance, relative to each variable's size."""


class Auditor:
    def __init__(self, calculus: Calculus, subproblem: Subproblem) -> None:
        self._calculus, self._subproblem, self._members = calculus, subproblem, calculus.members
        parts, self._template = calculus.parts, calculus.template
        self._x, self._context = parts.x[: self._template.decisions], stack([parts.rest, parts.data])
        gradient = casadi.gradient(parts.exact_cost, self._x)
        matrices = [
            casadi.jacobian(part, by) for part in (gradient, parts.exact_rows) for by in (self._x, parts.rest)
        ]
        self._local = Kernel(
            [self._x, self._context], [parts.exact_cost, gradient, parts.exact_rows], matrices
        )
        self._is_scalar = (
            self._template.decisions == 1 and not depends(parts.exact_rows, self._x, order=2).any()
        )

    def audit(self, message: Audit) -> Findings:
        members, subproblem, decisions = self._members, self._subproblem, self._template.decisions
        context = self._calculus.context(message.situation)
        full = message.situation.x
        x, size = full[:, :decisions], self._calculus.size(full)[:, :decisions]
        spread = np.broadcast_to(message.situation.spread, (len(x), len(self._template.reads)))
        cost, gradient, rows, hessian, cross, rows_by_x, rows_by_signals = self._local(x, context)
        row_size = rows_by_x.magnitudes().times(size) + rows_by_signals.magnitudes().times(spread)
        cost_swing, row_swing = self._swings(x, size, spread, context)
        row_size = np.minimum(row_size, 10 * row_swing)
        excess = np.where(self._template.exact_equal, np.abs(rows), rows)
        violation = np.nan_to_num(np.where(excess <= 0, 0.0, excess / row_size), nan=np.inf)
        forgiven = _allowance(
            message.tolerance, x, size, spread, cost[:, 0], cost_swing, gradient, hessian, cross
        )

        deviation, proven, searched = full.copy(), np.zeros(len(x), dtype=bool), np.zeros(len(x), dtype=bool)
        if self._is_scalar:
            slack = (forgiven(x) + self._rounding(x, context)) / 2
            lower, upper = self._interval(x[:, 0], rows, rows_by_x)
            deviation[:, 0], proven = self._search.minimize(x[:, 0], lower, upper, context, size[:, 0], slack)
            searched[:] = True
        convex = np.zeros(len(x), dtype=bool)
        if not proven.all():
            convex[~proven] = subproblem.is_convex(context[~proven], ~proven)
        for member in np.flatnonzero(convex | ~searched).tolist():
            response = subproblem.best_response(
                member, full[member], context[member], 0 if convex[member] else message.starts, auditing=True
            )
            proven[member] = convex[member] and response.outcome is Outcome.OPTIMAL
            if convex[member] and response.outcome is Outcome.FAILED:
                response = subproblem.best_response(
                    member, full[member], context[member], message.starts, auditing=True
                )
            searched[member] |= response.outcome in (Outcome.OPTIMAL, Outcome.UNBOUNDED)
            pair = np.array([deviation[member], response.x])
            deviation[member] = pair[np.argmin(subproblem.cost(pair, context[[member, member]]))]
        for member, hint in message.hints.items():
            found = subproblem.best_response(
                member, full[member], context[member], 0, auditing=True, hints=[hint]
            )
            pair = np.array([deviation[member], found.x])
            deviation[member] = pair[np.argmin(subproblem.cost(pair, context[[member, member]]))]

        gain, allowed = cost[:, 0] - subproblem.cost(deviation, context), forgiven(deviation[:, :decisions])
        if (gain > allowed).any():
            allowed = allowed + self._rounding(x, context) + self._rounding(deviation[:, :decisions], context)
        deviation = np.clip(subproblem.tighten(deviation, context), members.lower, members.upper)
        return Findings(
            gain.clip(min=0), allowed, deviation, proven, searched & np.isfinite(cost[:, 0]), violation
        )

    def _swings(self, x: Array, size: Array, spread: Array, context: Array) -> tuple[Array, Array]:
        """How far the cost and the rows really move when the profile moves by its own size.

        Next to a singularity the derivatives promise far more than that, and would excuse anything.
        """
        random, reads = np.random.default_rng(0), spread.shape[1]
        lower, upper = self._members.lower[:, : x.shape[1]], self._members.upper[:, : x.shape[1]]
        cost, _, rows = self._local(x, context)[:3]
        cost_swing, row_swing = np.zeros_like(cost), np.zeros_like(rows)
        for own_way, rivals_way in ((1, 0), (-1, 0), (1, 1), (-1, -1)):
            moved, around = (
                np.clip(x + own_way * size * random.random(x.shape[1]), lower, upper),
                context.copy(),
            )
            around[:, :reads] += rivals_way * spread * random.random(reads)
            there, _, rows_there = self._local(moved, around)[:3]
            cost_swing = np.maximum(cost_swing, magnitude(there - self._local(x, around)[0]))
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
        return 2 * self._tape.rounding_error(np.hstack([x, context]))

    @cached_property
    def _tape(self) -> Tape:
        return Tape([self._x, self._context], self._calculus.parts.exact_cost)

    @cached_property
    def _search(self) -> ScalarSearch:
        return ScalarSearch(self._x, self._context, self._calculus.parts.exact_cost)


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
        return Findings(nothing, nothing, x, done, done, np.nan_to_num(violation, nan=np.inf))


def _allowance(
    tolerance: float,
    x: Array,
    size: Array,
    spread: Array,
    cost: Array,
    swing: Array,
    gradient: Array,
    hessian: Blocks,
    cross: Blocks,
) -> Callable[[Array], Array]:
    """The gain that is forgiven for each deviation. It scales with the units of cost.

    It is a share of the payoff, but of no more than the player's own decisions put at stake, so that a
    large constant hides nothing. To that comes what a slight blur of the profile would explain, which
    matters where the payoff is zero.
    """
    slope, curvature, blur = magnitude(gradient), hessian.magnitudes(), _BLUR * tolerance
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
