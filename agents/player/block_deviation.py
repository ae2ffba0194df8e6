"""Find a player's best deviation and bound its gain, in a whole problem or in one separable block."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...sim.model.arrays import Array, Mask, magnitude
from ...sim.numerics.autodiff.kernel import Kernel, SparseBatch
from ...sim.numerics.autodiff.symbolic import as_scalars, depends, jacobian, stack
from ...sim.numerics.nlp.dual_bound import suboptimality_bound
from ...sim.numerics.verification.allowance import Allowance, resolution
from ...sim.numerics.verification.interval_branch_and_bound import IntervalBranchAndBound
from ...sim.tracing.template import Members, Template, TemplateFormulas
from ..messages import SolveStatus
from .subproblem import Subproblem

_BOUND_ACCURACY = 1e-2
"""A bound within this share of the allowance is not tightened further."""
_SEARCHED_VARIABLES = 2400
"""The limit on one player's random starts times its variables, so that a large problem gets fewer starts."""


@dataclass(frozen=True)
class LocalProblems:
    """The members' strategies, and their problems there to second order. Arrays have a row a member."""

    x: Array
    context: Array
    spread: Array
    """The scale of each signal that they read."""
    size: Array
    """The scale of each variable."""
    cost: Array
    exact_constraints: Array
    objective_range: Array
    """The largest sampled change of the cost when the member moves by up to its own size."""
    constraint_ranges: Array
    """The largest sampled change of each stated constraint, as the member and its rivals move."""
    marginal: Array
    """The gradient of the cost."""
    constraints: Array
    hessian: SparseBatch
    marginal_by_signals: SparseBatch
    constraints_by_x: SparseBatch
    constraints_by_signals: SparseBatch

    def violation_prices(self) -> Array:
        """For each constraint, the first-order cost of removing a unit of violation along its gradient."""
        slopes = self.constraints_by_x.magnitudes()
        squares = replace(slopes, values=slopes.values**2).times(np.ones_like(self.x))
        return slopes.times(magnitude(self.marginal)) / squares


@dataclass
class BlockDeviations:
    """What a search has found so far, with a row for each member. It is updated in place."""

    best: Array
    """The best deviation."""
    bound: Array
    """An upper bound on the gain; infinite where nothing is proven."""
    searched: Mask
    """Whether a search ran to its end."""

    @classmethod
    def none_yet(cls, x: Array) -> "BlockDeviations":
        """The state before any search, at the strategies x."""
        return cls(x.copy(), np.full(len(x), np.inf), np.zeros(len(x), dtype=bool))


class BlockSearch:
    """Searches for deviations in one template, and bounds their gain.

    A single decision under affine constraints is bounded by interval branch and bound, and a convex problem
    by duality. In the methods, `here` comes from `problems_at`, and `wanted` is a mask of members.
    """

    def __init__(
        self, template: Template, members: Members, parts: TemplateFormulas, subproblem: Subproblem
    ) -> None:
        self._template, self._members, self._parts, self.subproblem = template, members, parts, subproblem
        self._decisions, self._context = parts.x[: template.decisions], stack([parts.rest, parts.data])
        marginal = parts.cost_gradient
        matrices = [
            jacobian(part, by) for part in (marginal, parts.constraints) for by in (parts.x, parts.rest)
        ]
        self._local = Kernel([parts.x, self._context], [marginal, parts.constraints], matrices)
        self._exact = Kernel([self._decisions, self._context], [parts.exact_cost, parts.exact_constraints])
        own = template.sparse_parts()
        self._allowance = Allowance(own.x, stack([own.rest, own.data]), own.exact_cost)
        self._is_scalar = (
            template.decisions == 1
            and not len(template.integers)
            and not depends(parts.exact_constraints, self._decisions, 2).any()
        )

    def problems_at(self, x: Array, context: Array, spread: Array) -> LocalProblems:
        """Evaluate the members' problems and their derivatives at the strategies x."""
        cost, rows = self._exact(x[:, : self._template.decisions], context)
        size = np.maximum(np.abs(x), self._members.unit)
        spread = np.broadcast_to(spread, (len(x), spread.shape[-1]))
        ranges = self._sample_ranges(x, size, spread, context, cost, rows)
        return LocalProblems(x, context, spread, size, cost[:, 0], rows, *ranges, *self._local(x, context))

    def allowance(self, here: LocalProblems, tolerance: float) -> Array:
        """The largest bound on the gain that still proves optimality. It includes the rounding of x."""
        digits = np.spacing(here.size) * ~self._template.is_integer
        last_digits = (here.hessian.magnitudes().times(digits) * digits).sum(axis=1)
        least_rise = self._least_rise(here, tolerance) if self._is_scalar else 0.0
        rounding = np.minimum(last_digits + least_rise, tolerance * here.objective_range)
        return self._allowance.at(tolerance, here.x, here.context) + rounding

    def resolution(self, here: LocalProblems, tolerance: float) -> Array:
        """The distance within which two values of each variable count as the same. An integer has none."""
        return resolution(tolerance, here.x, self._members.unit) * ~self._template.is_integer

    def move_allowance(self, here: LocalProblems, there: Array, tolerance: float) -> tuple[Array, Array]:
        """The allowance for the move to `there`, and the gain that the profile's resolution explains."""
        move, step = there - here.x, self.resolution(here, tolerance)
        nearby_cost = self.subproblem.cost(here.x + move.clip(-step, step), here.context)
        own = np.nan_to_num(here.cost - nearby_cost).clip(min=0)
        sensitivity = magnitude(here.marginal_by_signals.transposed().times(move))
        rivals = (sensitivity * resolution(tolerance, 10 * here.spread, here.spread.clip(max=1))).sum(axis=1)
        # Next to a singularity a tiny move gains much, and that is no rounding error.
        resolution_gain = np.minimum(own + rivals, tolerance * here.objective_range)
        return self._allowance.for_move(tolerance, here.x, there, here.context), resolution_gain

    def gain(self, here: LocalProblems, there: Array, tolerance: float) -> Array:
        """The gain of the move to `there`, less the cost of removing any violation that the move adds."""
        template = self._template
        cost, rows = self._exact(there[:, : template.decisions], here.context)
        before = here.exact_constraints
        violation = np.where(template.exact_equal, np.abs(rows - before), rows - before.clip(min=0)).clip(
            min=0
        )
        with np.errstate(all="ignore"):
            repair_cost = magnitude(violation * here.violation_prices()[:, template.stated_rows]).sum(axis=1)
        return (here.cost - cost[:, 0] - np.minimum(repair_cost, tolerance * here.objective_range)).clip(
            min=0
        )

    def bound(
        self, here: LocalProblems, goal: Array, starts: int, multipliers: Array | None, wanted: Mask
    ) -> BlockDeviations:
        """Bound the gain of each wanted member whose problem is scalar or convex, aiming at `goal`.

        `multipliers` are a guess that can save a solve. A convex problem whose solve and dual bound disagree
        is searched from `starts` random starts as well.
        """
        x, context, subproblem = here.x, here.context, self.subproblem
        found = BlockDeviations.none_yet(x)
        convex = np.zeros(len(x), dtype=bool)
        if self._is_scalar:
            self._branch_and_bound(here, goal / 2, found)
        if (open_ := wanted & np.isinf(found.bound)).any():
            convex[open_] = subproblem.is_convex(context[open_], open_)
        if multipliers is not None and convex.any():
            terms = magnitude(here.marginal) + here.hessian.magnitudes().times(here.size)
            terms += here.marginal_by_signals.magnitudes().times(here.spread)
            limits = subproblem.relaxed_limits(slice(None), x, context)
            first_order = here.marginal, here.constraints, here.constraints_by_x
            descent = suboptimality_bound(x, *first_order, multipliers, limits, here.size, terms)
            closed = convex & (descent <= _BOUND_ACCURACY * goal)
            found.bound[closed], found.searched[closed], open_[closed] = descent[closed], True, False
        for member in np.flatnonzero(open_ & convex).tolist():
            if not self._solve_convex(here, member, goal[member], found):
                self.search(here, starts, np.arange(len(x)) == member, found)
        return found

    def search(self, here: LocalProblems, starts: int, wanted: Mask, found: BlockDeviations) -> None:
        """Improve `found` by local solves from x and from random starts. This proves no bound."""
        starts = min(starts, max(1, _SEARCHED_VARIABLES // here.x.shape[1]))
        for member in np.flatnonzero(wanted).tolist():
            x, context = here.x[member], here.context[member]
            response = self.subproblem.best_response(member, x, context, starts, certifying=True)
            self.keep_better(here, member, response.x, found)
            found.searched[member] |= response.outcome in (SolveStatus.OPTIMAL, SolveStatus.UNBOUNDED)

    def keep_better(self, here: LocalProblems, member: int, deviation: Array, found: BlockDeviations) -> None:
        """Record a feasible deviation in `found` if it costs less than the member's best so far."""
        pair = np.array([found.best[member], deviation])
        costs = self.subproblem.cost(pair, here.context[[member, member]])
        found.best[member] = pair[int(costs[1] < costs[0])]

    def _solve_convex(self, here: LocalProblems, member: int, goal: float, found: BlockDeviations) -> bool:
        """Solve and bound a convex problem. True if the two agree on the gain, or it is unbounded."""
        subproblem, problem = self.subproblem, (member, here.x[member], here.context[member])
        response = subproblem.best_response(*problem, 0, certifying=True)
        self.keep_better(here, member, response.x, found)
        if response.outcome is not SolveStatus.UNBOUNDED:
            found.bound[member], reached = subproblem.gain_bound(*problem, response, _BOUND_ACCURACY * goal)
            self.keep_better(here, member, reached, found)
        gain = here.cost[member] - subproblem.cost(found.best[None, member], here.context[None, member])[0]
        is_decided = response.outcome is SolveStatus.UNBOUNDED or found.bound[member] <= 1.01 * gain + goal
        found.searched[member] |= is_decided
        return bool(is_decided)

    def _branch_and_bound(self, here: LocalProblems, slack: Array, found: BlockDeviations) -> None:
        x, slopes = here.x[:, 0], self._row_slopes(here.x[:, :1], here.context)[0]
        lower, upper = self._interval(x, here.exact_constraints, slopes)
        found.best[:, 0], least = self._search.minimize(x, lower, upper, here.context, here.size[:, 0], slack)
        found.bound[:], found.searched[:] = here.cost - least, True

    def _sample_ranges(
        self, x: Array, size: Array, spread: Array, context: Array, cost: Array, rows: Array
    ) -> tuple[Array, Array]:
        """The largest changes of the cost and of each constraint over four random moves.

        They cap the scales taken from derivatives, which near a singularity would tolerate any error.
        """
        random, own, reads = np.random.default_rng(0), slice(self._template.decisions), spread.shape[1]
        x, size = x[:, own], size[:, own]
        lower, upper = self._members.lower[:, own], self._members.upper[:, own]
        objective_range, constraint_ranges = np.zeros_like(cost), np.zeros_like(rows)
        for own_way, rivals_way in ((1, 0), (-1, 0), (1, 1), (-1, -1)):
            moved, around = x + own_way * size * random.random(x.shape[1]), context.copy()
            around[:, :reads] += rivals_way * spread * random.random(reads)
            there, rows_there = self._exact(moved.clip(lower, upper), around)
            before = self._exact(x, around)[0] if rivals_way else cost
            objective_range = np.maximum(objective_range, magnitude(there - before))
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
        slopes = jacobian(self._parts.exact_constraints, self._decisions)
        return Kernel([self._decisions, self._context], [], [slopes])

    @cached_property
    def _search(self) -> IntervalBranchAndBound:
        (x, context), (cost,) = as_scalars([self._decisions, self._context], [self._parts.exact_cost])
        return IntervalBranchAndBound(x, context, cost)
