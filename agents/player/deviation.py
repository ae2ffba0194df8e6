"""A player's part of the certificate: its best deviation, found from the model and the profile alone."""

from collections.abc import Iterable

import numpy as np

from ...sim.model.arrays import Array, Mask
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.tracing.blocks import restrict_to_block, separable_blocks
from ..messages import (
    BranchLimits,
    BranchOnPlayer,
    DeviationReport,
    FindDeviation,
    FormulatePlayer,
    PlayerInputs,
)
from .block_deviation import BlockDeviations, BlockSearch, LocalProblems
from .derivatives import PlayerDerivatives
from .global_search import GlobalSearch, Incumbent
from .subproblem import Subproblem

_MAX_VIOLATION_COST = 100.0
"""A violation is tolerated only if it is worth no more than this many allowances or resolutions."""


class DeviationSearch:
    """Finds each member's best deviation, and bounds its gain where that is possible.

    It tries to bound the whole problem, then each separable block, and last runs local solves from random
    starts, which can refute an equilibrium but prove nothing. Integers need branch and bound instead.
    """

    def __init__(
        self, derivatives: PlayerDerivatives, subproblem: Subproblem, global_search: GlobalSearch, seed: int
    ) -> None:
        self._derivatives, self._global, self._seed = derivatives, global_search, seed
        self._template, self._members = derivatives.template, derivatives.members
        self._whole = BlockSearch(self._template, self._members, derivatives.parts, subproblem)

    def find_deviation(self, message: FindDeviation) -> DeviationReport:
        """Search and bound, and compare each member's gain with its allowance."""
        whole, subproblem, tolerance = self._whole, self._whole.subproblem, message.tolerance
        here = self._problems_at(message.inputs)
        x, context, allowance = here.x, here.context, whole.allowance(here, tolerance)
        if len(self._template.integers):
            assert message.limits is not None
            found = self._by_branching(here, allowance, message.limits, range(len(x)))
            return self._report(here, tolerance, allowance, allowance, found)
        found = whole.bound(here, allowance, message.starts, message.multipliers, np.ones(len(x), dtype=bool))
        left = allowance.copy()
        known_gain = (here.cost - subproblem.cost(found.best, context)).clip(min=0)
        if (undecided := found.bound > allowance + 2 * known_gain).any():
            bounds, free = self._by_blocks(here, tolerance, message.starts, undecided, found)
            found.bound = np.where(
                undecided & ~free.any(axis=1), np.minimum(found.bound, bounds), found.bound
            )
            left -= np.minimum(bounds, allowance / 2) * undecided
            whole.search(here, message.starts, undecided & ~found.searched, found)
            for member, hint in message.hints.items():
                start = x[member].copy()
                start[free[member]] = hint
                response = subproblem.best_response(member, x[member], context[member], 0, True, [start])
                whole.keep_better(here, member, response.x, found)
        return self._report(here, tolerance, allowance, left, found)

    def branch(self, message: BranchOnPlayer) -> DeviationReport:
        """Bound one member's gain by spatial branch and bound."""
        here, tolerance = self._problems_at(message.inputs), message.tolerance
        allowance = self._whole.allowance(here, tolerance)
        found = self._by_branching(here, allowance, message.limits, [message.member])
        return self._report(here, tolerance, allowance, allowance, found)

    def _by_branching(
        self, here: LocalProblems, allowance: Array, limits: BranchLimits, wanted: Iterable[int]
    ) -> BlockDeviations:
        """Find the `wanted` members' best deviations by branch and bound, and bound their gains."""
        found, is_free = BlockDeviations.none_yet(here.x), ~self._template.is_integer
        at_present = here.cost.copy() if len(self._template.integers) else np.full(len(here.x), -np.inf)
        if 0 < len(self._template.integers) < self._template.decisions:
            search, there = self._block(here, is_free)
            own = search.bound(there, allowance, 0, None, np.ones(len(here.x), dtype=bool))
            found.best[:, is_free] = own.best
            at_present -= own.bound
        costs = self._whole.subproblem.cost(found.best, here.context)
        for member in filter(lambda each: np.isfinite(here.cost[each]), wanted):
            cost, allowed, present = (float(each[member]) for each in (costs, allowance, at_present))
            best = Incumbent(member, here.x[member], here.context[member], found.best[member], cost)
            least = self._global.lower_bound(best, allowed, limits.nodes, limits.deadline, present)
            found.best[member], found.bound[member] = best.best, here.cost[member] - least
            found.searched[member] = best.is_searched
        return found

    def _report(
        self, here: LocalProblems, tolerance: float, allowance: Array, left: Array, found: BlockDeviations
    ) -> DeviationReport:
        """Judge what was `found`. `left` is the part of the allowance that no bounded block has taken."""
        whole, subproblem, x, context = self._whole, self._whole.subproblem, here.x, here.context
        best = np.clip(subproblem.tighten(found.best, context), self._members.lower, self._members.upper)
        gain = whole.gain(here, best, tolerance)
        for_move, resolution_gain = whole.move_allowance(here, best, tolerance)
        is_refuted = gain > for_move + resolution_gain
        unbounded = np.zeros(len(x), dtype=bool)
        for member in np.flatnonzero(is_refuted & np.isinf(found.bound))[:1].tolist():
            # A ray may begin after a switch of the integers.
            switched = np.where(self._template.is_integer, best[member], x[member])
            starts = [x[member], *[switched] * bool((switched != x[member]).any())]
            unbounded[member] = any(
                subproblem.is_ray(member, each, best[member], context[member]) for each in starts
            )
        return DeviationReport(
            gain=gain,
            bound=np.maximum(found.bound, gain),
            allowed=np.where(is_refuted, for_move, np.maximum(left, for_move)) + resolution_gain,
            allowance=np.where(is_refuted, for_move, np.maximum(allowance, for_move)) + resolution_gain,
            deviation=best,
            proven=found.bound <= np.maximum(allowance, for_move) + resolution_gain,
            searched=found.searched & np.isfinite(here.cost),
            unbounded=unbounded,
            violation=self._violations(here, tolerance, allowance),
        )

    def formulate(self, message: FormulatePlayer) -> tuple[RationalProgram, Array] | None:
        """The blocks of a member's problem that have no bound yet, as one program, and its point in that."""
        if len(self._template.integers):
            return None
        member, here = message.member, self._problems_at(message.inputs)
        found = BlockDeviations.none_yet(here.x)
        free = self._by_blocks(here, message.tolerance, 0, np.arange(len(here.x)) == member, found)[1][member]
        if not free.any():
            return None
        search, there = (self._whole, here) if free.all() else self._block(here, free)
        return search.subproblem.rational_program(
            member, there.x[member], there.context[member], message.max_variables
        )

    def _problems_at(self, inputs: PlayerInputs) -> LocalProblems:
        return self._whole.problems_at(inputs.x, self._derivatives.context(inputs), inputs.spread)

    def _by_blocks(
        self, here: LocalProblems, tolerance: float, starts: int, wanted: Mask, found: BlockDeviations
    ) -> tuple[Array, Mask]:
        """Bound the `wanted` members' gains block by block, and record better deviations in `found`.

        Returns the sum of each member's finite bounds, and a mask of its variables in blocks that have none.
        """
        blocks = separable_blocks(self._template, here.hessian, here.constraints_by_x)
        bounds, free, best = np.zeros(len(here.x)), np.full(here.x.shape, not blocks), here.x.copy()
        searched = wanted & bool(blocks)
        for block in blocks:
            search, there = self._block(here, block)
            own = search.bound(there, search.allowance(there, tolerance / len(blocks)), starts, None, wanted)
            search.search(there, starts, wanted & ~own.searched & (starts > 0), own)
            searched &= own.searched
            best[:, block], free[:, block] = own.best, np.isinf(own.bound)[:, None]
            bounds += np.where(np.isinf(own.bound), 0.0, own.bound.clip(min=0))
        for member in np.flatnonzero(wanted).tolist() if blocks else []:
            self._whole.keep_better(here, member, best[member], found)
        found.searched |= searched
        return bounds, free

    def _block(self, here: LocalProblems, free: Mask) -> tuple[BlockSearch, LocalProblems]:
        """The search and the local problems in the `free` variables, with the others fixed."""
        template, members = restrict_to_block(self._template, self._members, here.x, free)
        parts = template.parts()
        search = BlockSearch(template, members, parts, Subproblem(template, members, parts, self._seed))
        context = np.hstack([here.context, here.x[:, ~free]])
        return search, search.problems_at(here.x[:, free], context, here.spread)

    def _violations(self, here: LocalProblems, tolerance: float, allowance: Array) -> Array:
        """Each stated constraint's violation, relative to its scale.

        That scale grows with the variables' distance from zero. So it is capped, by what the violation is
        worth in cost and by the constraint's sampled range.
        """
        stated, slopes = self._template.stated_rows, here.constraints_by_x.magnitudes()
        own = slopes.times(self._derivatives.size(here.x))
        rivals = here.constraints_by_signals.magnitudes().times(here.spread)
        step, price = self._whole.resolution(here, tolerance), here.violation_prices()
        cap = _MAX_VIOLATION_COST * (allowance[:, None] / price + slopes.times(step)) * (own + rivals) / own
        size = np.fmin(own + rivals, cap / tolerance)[:, stated]
        size = np.minimum(size, 10 * here.constraint_ranges)
        values = here.exact_constraints
        violation = np.where(self._template.exact_equal, np.abs(values), values)
        return np.nan_to_num(np.where(violation <= 0, 0.0, violation / size), nan=np.inf)
