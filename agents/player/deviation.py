"""A player's part of the certificate: its best deviation, found from the model and the profile alone."""

import numpy as np

from ...sim.model.arrays import Array, Mask
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.numerics.verification.allowance import resolution
from ...sim.tracing.blocks import restricted, separable_blocks
from ..messages import DeviationReport, Differentiate, FindDeviation, FormulatePlayer
from .block_deviation import BlockDeviations, BlockSearch, LocalProblems
from .derivatives import PlayerDerivatives
from .subproblem import Subproblem

_ROUNDED_PROFILE = 100.0
"""A constraint's excess is forgiven only if it is worth no more than this many allowances or resolutions."""


class DeviationSearch:
    def __init__(self, derivatives: PlayerDerivatives, subproblem: Subproblem, seed: int) -> None:
        self._derivatives, self._template, self._members, self._seed = (
            derivatives,
            derivatives.template,
            derivatives.members,
            seed,
        )
        self._whole = BlockSearch(self._template, self._members, derivatives.parts, subproblem)

    def audit(self, message: FindDeviation) -> DeviationReport:
        whole, subproblem, tolerance = self._whole, self._whole.subproblem, message.tolerance
        here = whole.position(
            message.situation.x, self._derivatives.context(message.situation), message.situation.spread
        )
        x, context, allowance = here.x, here.context, whole.allowance(here, tolerance)
        found = whole.bound(here, allowance, message.starts, message.multipliers, np.ones(len(x), dtype=bool))
        left = allowance.copy()
        if (
            doubted := found.bound
            > allowance + 2 * (here.cost - subproblem.cost(found.best, context)).clip(min=0)
        ).any():
            bounds, free = self._by_blocks(here, tolerance, message.starts, doubted, found)
            found.bound = np.where(doubted & ~free.any(axis=1), np.minimum(found.bound, bounds), found.bound)
            left -= np.minimum(bounds, allowance / 2) * doubted
            whole.search(here, message.starts, doubted & ~found.searched, found)
            for member, hint in message.hints.items():
                start = x[member].copy()
                start[free[member]] = hint
                whole.consider(
                    here,
                    member,
                    subproblem.best_response(member, x[member], context[member], 0, True, [start]).x,
                    found,
                )

        best = np.clip(subproblem.tighten(found.best, context), self._members.lower, self._members.upper)
        gain, (for_move, blurred) = whole.gain(here, best, tolerance), whole.forgiven(here, best, tolerance)
        is_refuted = gain > for_move + blurred
        unbounded = np.zeros(len(x), dtype=bool)
        for member in np.flatnonzero(is_refuted & np.isinf(found.bound))[:1].tolist():
            unbounded[member] = subproblem.is_ray(member, x[member], best[member], context[member])
        return DeviationReport(
            gain=gain,
            bound=np.maximum(found.bound, gain),
            allowed=np.where(is_refuted, for_move, np.maximum(left, for_move)) + blurred,
            allowance=np.where(is_refuted, for_move, np.maximum(allowance, for_move)) + blurred,
            deviation=best,
            proven=found.bound <= np.maximum(allowance, for_move) + blurred,
            searched=found.searched & np.isfinite(here.cost),
            unbounded=unbounded,
            violation=self._violations(here, tolerance, allowance),
        )

    def formulate(self, message: FormulatePlayer) -> tuple[RationalProgram, Array] | None:
        """The blocks of a member's problem that have no proof yet, and its strategy in them."""
        member, whole = message.member, self._whole
        here = whole.position(
            message.situation.x, self._derivatives.context(message.situation), message.situation.spread
        )
        found = BlockDeviations(
            here.x.copy(), np.full(len(here.x), np.inf), np.zeros(len(here.x), dtype=bool)
        )
        free = self._by_blocks(here, message.tolerance, 0, np.arange(len(here.x)) == member, found)[1][member]
        if not free.any():
            return None
        search, there = (whole, here) if free.all() else self._block(here, free)
        return search.subproblem.form(member, there.x[member], there.context[member], message.most)

    def _by_blocks(
        self, here: LocalProblems, tolerance: float, starts: int, wanted: Mask, found: BlockDeviations
    ) -> tuple[Array, Mask]:
        """The sum of the bounds that separable blocks have, and the variables of those that have none."""
        blocks = separable_blocks(self._template, here.hessian, here.rows_by_x)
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
            self._whole.consider(here, member, best[member], found)
        found.searched |= searched
        return bounds, free

    def _block(self, here: LocalProblems, free: Mask) -> tuple[BlockSearch, LocalProblems]:
        template, members = restricted(self._template, self._members, here.x, free)
        parts = template.parts()
        search = BlockSearch(template, members, parts, Subproblem(template, members, parts, self._seed))
        return search, search.position(
            here.x[:, free], np.hstack([here.context, here.x[:, ~free]]), here.spread
        )

    def _violations(self, here: LocalProblems, tolerance: float, allowance: Array) -> Array:
        """Each stated constraint's excess, relative to its size.

        That size grows with the variables' distance from zero, so it is cut to what the excess may be worth.
        """
        stated, slopes = self._template.stated_rows, here.rows_by_x.magnitudes()
        own, rivals = slopes.times(here.size), here.rows_by_signals.magnitudes().times(here.spread)
        step, worth = resolution(tolerance, here.x, self._members.unit), here.worth_of_excess()
        harmless = _ROUNDED_PROFILE * (allowance[:, None] / worth + slopes.times(step)) * (own + rivals) / own
        size = np.fmin(own + rivals, harmless / tolerance)[:, stated]
        excess = np.where(self._template.exact_equal, np.abs(here.exact_rows), here.exact_rows)
        return np.nan_to_num(
            np.where(excess <= 0, 0.0, excess / np.minimum(size, 10 * here.constraint_ranges)), nan=np.inf
        )


class ComplementarityCheck:
    """For a follower who has no payoff to gain: how far it is from its complementarity conditions."""

    def __init__(self, derivatives: PlayerDerivatives) -> None:
        self._derivatives = derivatives

    def audit(self, message: FindDeviation) -> DeviationReport:
        derivatives, x = self._derivatives, message.situation.x
        here = derivatives.differentiate(Differentiate(message.situation, np.empty((len(x), 0)), None))
        size, members = derivatives.size(x), derivatives.members
        push = np.where(here.force == 0, 0.0, -here.force / here.slope)
        violation = np.abs(np.clip(push, (members.lower - x) / size, (members.upper - x) / size))
        nothing, done = np.zeros(len(x)), np.ones(len(x), dtype=bool)
        return DeviationReport(
            nothing, nothing, nothing, nothing, x, done, done, ~done, np.nan_to_num(violation, nan=np.inf)
        )
