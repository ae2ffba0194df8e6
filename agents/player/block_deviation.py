"""Find a player's best deviation, and bound every other, in one problem or one of its blocks."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...sim.model.arrays import Array, Mask, magnitude
from ...sim.numerics.autodiff.kernel import Kernel, SparseBatch
from ...sim.numerics.autodiff.symbolic import as_scalars, depends, jacobian, stack
from ...sim.numerics.verification.allowance import Allowance, resolution
from ...sim.numerics.verification.dual_bound import greatest_descent
from ...sim.numerics.verification.interval_branch_and_bound import IntervalBranchAndBound
from ...sim.tracing.template import Members, Template, TemplateFormulas
from ..messages import SolveStatus
from .subproblem import Subproblem

_CLOSE_ENOUGH = 1e-2
"""A bound within this share of the allowance is not tightened further."""
_SEARCHED_VARIABLES = 2400
"""Over all starts of one player, so that a large problem gets fewer."""


@dataclass(frozen=True)
class LocalProblems:
    """The members' strategies, and their problems there to second order."""

    x: Array
    context: Array
    spread: Array
    """The size of each signal that they read."""
    size: Array
    cost: Array
    exact_rows: Array
    objective_range: Array
    """How far the cost really moves when the profile moves by its own size."""
    constraint_ranges: Array
    marginal: Array
    rows: Array
    hessian: SparseBatch
    marginal_by_signals: SparseBatch
    rows_by_x: SparseBatch
    rows_by_signals: SparseBatch

    def worth_of_excess(self) -> Array:
        """For each row, the first-order cost of mending one unit by a move in proportion to its slopes."""
        slopes = self.rows_by_x.magnitudes()
        squares = replace(slopes, values=slopes.values**2).times(np.ones_like(self.x))
        return slopes.times(magnitude(self.marginal)) / squares


@dataclass
class BlockDeviations:
    best: Array
    bound: Array
    """On each member's gain; infinite where nothing is proven."""
    searched: Mask


class BlockSearch:
    def __init__(
        self, template: Template, members: Members, parts: TemplateFormulas, subproblem: Subproblem
    ) -> None:
        self._template, self._members, self._parts, self.subproblem = template, members, parts, subproblem
        self._decisions, self._context = parts.x[: template.decisions], stack([parts.rest, parts.data])
        marginal = parts.force
        matrices = [jacobian(part, by) for part in (marginal, parts.rows) for by in (parts.x, parts.rest)]
        self._local = Kernel([parts.x, self._context], [marginal, parts.rows], matrices)
        self._exact = Kernel([self._decisions, self._context], [parts.exact_cost, parts.exact_rows])
        own = template.sparse_parts()
        self._allowance = Allowance(own.x, stack([own.rest, own.data]), own.exact_cost)
        self._is_scalar = template.decisions == 1 and not depends(parts.exact_rows, self._decisions, 2).any()

    def position(self, x: Array, context: Array, spread: Array) -> LocalProblems:
        cost, rows = self._exact(x[:, : self._template.decisions], context)
        size, spread = (
            np.maximum(np.abs(x), self._members.unit),
            np.broadcast_to(spread, (len(x), spread.shape[-1])),
        )
        swings = self._swings(x, size, spread, context, cost, rows)
        return LocalProblems(x, context, spread, size, cost[:, 0], rows, *swings, *self._local(x, context))

    def allowance(self, here: LocalProblems, tolerance: float) -> Array:
        """What a bound on the gain may come to. Its rounding error includes the profile's last digits."""
        digits = np.spacing(here.size)
        last_digits = (here.hessian.magnitudes().times(digits) * digits).sum(axis=1)
        least_rise = self._least_rise(here, tolerance) if self._is_scalar else 0.0
        return self._allowance.at(tolerance, here.x, here.context) + np.minimum(
            last_digits + least_rise, tolerance * here.objective_range
        )

    def forgiven(self, here: LocalProblems, there: Array, tolerance: float) -> tuple[Array, Array]:
        """The allowance for the move to `there`, and the gain that the profile's resolution explains."""
        move, step = there - here.x, resolution(tolerance, here.x, self._members.unit)
        own = np.nan_to_num(
            here.cost - self.subproblem.cost(here.x + move.clip(-step, step), here.context)
        ).clip(min=0)
        tilt = magnitude(here.marginal_by_signals.transposed().times(move))
        rivals = (tilt * resolution(tolerance, 10 * here.spread, here.spread.clip(max=1))).sum(axis=1)
        # Next to a singularity a tiny move gains much, and that is no rounding error.
        blurred = np.minimum(own + rivals, tolerance * here.objective_range)
        return self._allowance.for_move(tolerance, here.x, there, here.context), blurred

    def gain(self, here: LocalProblems, there: Array, tolerance: float) -> Array:
        """What the move to `there` gains, less the worth of the excess that a solver left in a constraint."""
        form = self._template
        cost, rows = self._exact(there[:, : form.decisions], here.context)
        before = here.exact_rows
        excess = np.where(form.exact_equal, np.abs(rows - before), rows - before.clip(min=0)).clip(min=0)
        with np.errstate(all="ignore"):
            worth = magnitude(excess * here.worth_of_excess()[:, form.stated_rows]).sum(axis=1)
        return (here.cost - cost[:, 0] - np.minimum(worth, tolerance * here.objective_range)).clip(min=0)

    def bound(
        self, here: LocalProblems, goal: Array, starts: int, multipliers: Array | None, wanted: Mask
    ) -> BlockDeviations:
        """For `wanted` members that are convex or scalar, aiming at `goal`. `multipliers` are a guess."""
        x, context, subproblem = here.x, here.context, self.subproblem
        found = BlockDeviations(x.copy(), np.full(len(x), np.inf), np.zeros(len(x), dtype=bool))
        convex = np.zeros(len(x), dtype=bool)
        if self._is_scalar:
            self._branch_and_bound(here, goal / 2, found)
        if (open_ := wanted & np.isinf(found.bound)).any():
            convex[open_] = subproblem.is_convex(context[open_], open_)
        if multipliers is not None and convex.any():
            terms = magnitude(here.marginal) + here.hessian.magnitudes().times(here.size)
            terms += here.marginal_by_signals.magnitudes().times(here.spread)
            limits = subproblem.loosened(slice(None), x, context)
            descent = greatest_descent(
                x, here.marginal, here.rows, here.rows_by_x, multipliers, limits, here.size, terms
            )
            closed = convex & (descent <= _CLOSE_ENOUGH * goal)
            found.bound[closed], found.searched[closed], open_[closed] = descent[closed], True, False
        for member in np.flatnonzero(open_ & convex).tolist():
            if not self._solve_convex(here, member, goal[member], found):
                self.search(here, starts, np.arange(len(x)) == member, found)
        return found

    def search(self, here: LocalProblems, starts: int, wanted: Mask, found: BlockDeviations) -> None:
        """Local solves from several starts, which prove nothing."""
        starts = min(starts, max(1, _SEARCHED_VARIABLES // here.x.shape[1]))
        for member in np.flatnonzero(wanted).tolist():
            response = self.subproblem.best_response(
                member, here.x[member], here.context[member], starts, auditing=True
            )
            self.consider(here, member, response.x, found)
            found.searched[member] |= response.outcome in (SolveStatus.OPTIMAL, SolveStatus.UNBOUNDED)

    def consider(self, here: LocalProblems, member: int, deviation: Array, found: BlockDeviations) -> None:
        """Keep a feasible deviation if it is better than the member's best."""
        pair = np.array([found.best[member], deviation])
        costs = self.subproblem.cost(pair, here.context[[member, member]])
        found.best[member] = pair[int(costs[1] < costs[0])]

    def _solve_convex(self, here: LocalProblems, member: int, goal: float, found: BlockDeviations) -> bool:
        """Whether the solve and its dual bound agree on the gain, or show one that has no limit."""
        subproblem, problem = self.subproblem, (member, here.x[member], here.context[member])
        response = subproblem.best_response(*problem, 0, auditing=True)
        self.consider(here, member, response.x, found)
        if response.outcome is not SolveStatus.UNBOUNDED:
            found.bound[member], reached = subproblem.gain_bound(*problem, response, _CLOSE_ENOUGH * goal)
            self.consider(here, member, reached, found)
        gain = here.cost[member] - subproblem.cost(found.best[None, member], here.context[None, member])[0]
        is_settled = response.outcome is SolveStatus.UNBOUNDED or found.bound[member] <= 1.01 * gain + goal
        found.searched[member] |= is_settled
        return bool(is_settled)

    def _branch_and_bound(self, here: LocalProblems, slack: Array, found: BlockDeviations) -> None:
        x, slopes = here.x[:, 0], self._row_slopes(here.x[:, :1], here.context)[0]
        lower, upper = self._interval(x, here.exact_rows, slopes)
        found.best[:, 0], least = self._search.minimize(x, lower, upper, here.context, here.size[:, 0], slack)
        found.bound[:], found.searched[:] = here.cost - least, True

    def _swings(
        self, x: Array, size: Array, spread: Array, context: Array, cost: Array, rows: Array
    ) -> tuple[Array, Array]:
        """Next to a singularity the derivatives promise far more than these, and would excuse anything."""
        random, own, reads = np.random.default_rng(0), slice(self._template.decisions), spread.shape[1]
        x, size, objective_range, constraint_ranges = (
            x[:, own],
            size[:, own],
            np.zeros_like(cost),
            np.zeros_like(rows),
        )
        for own_way, rivals_way in ((1, 0), (-1, 0), (1, 1), (-1, -1)):
            moved, around = x + own_way * size * random.random(x.shape[1]), context.copy()
            around[:, :reads] += rivals_way * spread * random.random(reads)
            there, rows_there = self._exact(
                moved.clip(self._members.lower[:, own], self._members.upper[:, own]), around
            )
            objective_range = np.maximum(
                objective_range, magnitude(there - (self._exact(x, around)[0] if rivals_way else cost))
            )
            constraint_ranges = np.maximum(constraint_ranges, magnitude(rows_there - rows))
        return objective_range[:, 0], constraint_ranges

    def _least_rise(self, here: LocalProblems, tolerance: float) -> Array:
        """How much a scalar cost rises over the resolution of its decision, on the gentler side."""
        x = here.x[:, :1]
        step = resolution(tolerance, x, self._members.unit[:, :1])
        rises = [self._exact(x + way * step, here.context)[0][:, 0] - here.cost for way in (1, -1)]
        return np.nan_to_num(np.minimum(*rises), posinf=0.0).clip(min=0)

    def _interval(self, x: Array, rows: Array, slopes: SparseBatch) -> tuple[Array, Array]:
        """The values of a scalar decision that break no affine constraint by more than x does."""
        slope, equal = slopes.dense()[:, :, 0], self._template.exact_equal
        edge = x[:, None] - np.where(equal, 0.0, rows.clip(max=0)) / slope
        from_below: Mask = (slope < 0) | (equal & (slope > 0))
        from_above: Mask = (slope > 0) | (equal & (slope < 0))
        lower = np.maximum(self._members.lower[:, 0], np.max(edge, axis=1, where=from_below, initial=-np.inf))
        upper = np.minimum(self._members.upper[:, 0], np.min(edge, axis=1, where=from_above, initial=np.inf))
        return np.minimum(lower, x), np.maximum(upper, x)

    @cached_property
    def _row_slopes(self) -> Kernel:
        return Kernel(
            [self._decisions, self._context], [], [jacobian(self._parts.exact_rows, self._decisions)]
        )

    @cached_property
    def _search(self) -> IntervalBranchAndBound:
        (x, context), (cost,) = as_scalars([self._decisions, self._context], [self._parts.exact_cost])
        return IntervalBranchAndBound(x, context, cost)
