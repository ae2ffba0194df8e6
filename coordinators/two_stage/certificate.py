"""The certificate of a two-stage game: each player solves its robust problem again, the rivals held fixed.

A convex player's gain is bounded by duality under one distribution of its set, since its worst case is at
least that. A method's multipliers and distributions only say where to try the bound first.
"""

import numpy as np

from ...sim.model.arrays import Array, Mask
from ...sim.model.result import Deviation
from ...sim.numerics.ambiguity.proximal_distribution import ProximalDistribution
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.numerics.nlp.sampling import scatter
from ...sim.numerics.verification.dual_bound import ROUNDING
from ...sim.tracing.two_stage import TracedTwoStage
from ..common.certificate import Check, Gaps, outside_bounds, unchecked, undefined_objective
from ..sdp.deviations import MAX_VARIABLES, MomentCheck, settle
from .distributions import DistributionLoop, HedgingResult
from .evidence import has_ray
from .outcome import first_stage, worst_violation
from .pool import StochasticProblem
from .unilateral import UnilateralProblem

_STARTS, _ROUNDS = 4, 1500
_CLOSE_ENOUGH = 0.1
"""A bound within this share of the allowance is not tightened further."""
_WORST_CASE_ACCURACY = 1e-9
"""Under a worst case a linear cost is often flat along a ray, and the distribution is known only so well."""
_MAX_SCENARIOS = 1000
"""For a moment bound, which writes every scenario out."""


def check(
    traced: TracedTwoStage,
    game: StochasticProblem,
    profiles: Array,
    tolerance: float,
    seed: int,
    hint: HedgingResult | None = None,
) -> Check:
    """`profiles` has a row for each scenario, and they agree on the first stage."""
    players = traced.players
    for extreme in (profiles.min(axis=0), profiles.max(axis=0)):
        if outside := outside_bounds(players, extreme, tolerance):
            return outside
    audit = _RobustDeviationSearch(traced, game, np.clip(profiles, players.lower, players.upper))
    if (broken := worst_violation(traced, audit.problem, audit.here)).amount > tolerance:
        return unchecked(f"The profile breaks {broken.where}, by {broken.amount:.1e} of its size.")
    costs, convex = audit.robust_costs(audit.here), audit.is_convex()
    if undefined := undefined_objective(players.names, costs, "in some scenario"):
        return undefined
    allowed, bound = audit.allowances(tolerance, None), np.full(len(costs), np.inf)
    if hint is not None and convex.all():
        bound = audit.gain_bounds(convex, hint, True, costs, allowed)
    gain, best, searched = np.zeros(len(costs)), audit.here, False
    moment_check, hints = audit.with_moment_bounds(convex, allowed)
    proven = moment_check.proven
    starts = [] if (bound <= allowed).all() else [*audit.starts(0 if proven.all() else _STARTS, seed), *hints]
    for_move = allowed
    for number, start in enumerate(starts):
        found = DistributionLoop(audit.problem, 1e-9, _ROUNDS).run(start, is_convex_check=bool(convex.all()))
        gains = costs - audit.robust_costs(found.points)
        is_feasible = worst_violation(traced, audit.problem, found.points).amount <= max(
            1e-8, 2 * broken.amount
        )
        searched |= found.termination.status == "converged" and bool(np.isfinite(gains).all())
        if is_feasible:
            best = np.where((gains > gain)[players.owner], found.points[:, : best.shape[1]], best)
            gain, for_move = np.fmax(gain, gains), audit.allowances(tolerance, best)
        if number == 0 and (gain <= for_move).all():
            goals = np.maximum(allowed, for_move)
            bound = np.minimum(bound, audit.gain_bounds(convex & (bound > goals), found, False, costs, goals))
    refuted = gain > for_move
    allowed = np.where(refuted, for_move, np.maximum(allowed, for_move))
    bound, allowed = moment_check.merge(refuted, bound, allowed)
    bounded = (bound <= allowed) & ~refuted
    gaps = Gaps(players.names, np.where(bounded, np.maximum(bound, gain), gain), allowed)
    proven = np.where(convex, bounded, proven)
    if refuted.any():
        player = int(np.argmax(np.where(refuted, gain, -1.0)))
        name, deviated = players.names[player], np.where(players.owner == player, best, audit.here)
        deviation = Deviation(name, first_stage(traced, deviated[0])[name], float(gain[player]))
        unbounded = has_ray(traced, game, audit.here, deviated, player)
        return Check(gaps.refuted_by(deviation, unbounded), deviated, unbounded)
    if not searched and not bounded.all():
        return unchecked("No search for the players' best deviations ran to its end.")
    if proven.all():
        message = (
            "No player can gain more than the tolerance, under its own worst case, by any plan for both "
            "stages."
        )
        return Check(gaps.certificate("global", message))
    doubted = int(np.argmin(proven))
    message = "A search found no gain to speak of, but " + (
        f"no dual bound on the gain of {players.names[doubted]} was tight."
        if convex[doubted]
        else f"the problem of {players.names[doubted]} is not proven convex in every scenario."
    )
    return Check(gaps.certificate("local", message))


class _RobustDeviationSearch:
    def __init__(self, traced: TracedTwoStage, game: StochasticProblem, profiles: Array) -> None:
        self._traced, self._unilateral = traced, UnilateralProblem(traced, profiles)
        names, scenarios = traced.players.names, traced.game.scenarios
        beliefs = [
            ProximalDistribution(old.ambiguity, scenarios, name)
            for old, name in zip(game.beliefs, names, strict=True)
        ]
        self.problem = StochasticProblem(
            game.copies, traced.apart, False, self._unilateral.rests, game.nominal, beliefs
        )
        self.here = self._unilateral.tightened(profiles)

    def robust_costs(self, points: Array) -> Array:
        pairs = zip(self.problem.beliefs, self._unilateral.costs(points).T, strict=True)
        return np.array(
            [belief.worst_case(own) @ own if np.isfinite(own).all() else np.nan for belief, own in pairs]
        )

    def gain_bounds(
        self, wanted: Mask, plans: HedgingResult, is_joint: bool, costs: Array, allowed: Array
    ) -> Array:
        """Bounds on the wanted players' gains, tried at these plans of the game or of the players apart."""
        bounds, by_scenario = np.full(len(wanted), np.inf), self._unilateral.costs(self.here)
        multipliers = self._traced.multipliers(plans.points, is_joint)
        for player in np.flatnonzero(wanted).tolist() if plans.distributions is not None else []:
            assert plans.distributions is not None
            distribution = plans.distributions[player]
            below_worst = max(0.0, costs[player] - distribution @ by_scenario[:, player])
            goal = max(_CLOSE_ENOUGH * allowed[player], 2 * below_worst) - below_worst
            accuracy = ROUNDING if self.problem.beliefs[player].ambiguity is None else _WORST_CASE_ACCURACY
            bounds[player] = below_worst + self._unilateral.gain_bound(
                player,
                self.here,
                distribution,
                plans.points,
                multipliers[player],
                goal,
                not is_joint,
                accuracy,
            )
        return bounds

    def allowances(self, tolerance: float, there: Array | None) -> Array:
        """For each player, under its present worst case: for its move to `there`, or else for any move."""
        pairs = enumerate(zip(self.problem.beliefs, self._unilateral.costs(self.here).T, strict=True))
        return np.array(
            [
                self._unilateral.allowance(player, tolerance, self.here, there, belief.worst_case(own))
                for player, (belief, own) in pairs
            ]
        )

    def starts(self, count: int, seed: int) -> list[Array]:
        """The profile, then for each player the best of every sixteen draws."""
        if not count:
            return [self.here]
        players, random = self._traced.players, np.random.default_rng(seed)
        draws = scatter(
            random, self.here.mean(axis=0), players.lower, players.upper, players.unit, 16 * count
        )
        costs = np.array(
            [self._unilateral.costs(np.broadcast_to(draw, self.here.shape)).mean(axis=0) for draw in draws]
        )
        picks = (
            np.nan_to_num(costs, nan=np.inf).reshape(count, 16, -1).argmin(axis=1)
            + 16 * np.arange(count)[:, None]
        )
        return [self.here, *draws[picks[:, players.owner], np.arange(draws.shape[1])]]

    def with_moment_bounds(self, convex: Mask, allowed: Array) -> tuple[MomentCheck, list[Array]]:
        """What the SDP service proves, and profiles to search from.

        A bound under the present worst case holds under every other deviation's own worst case too.
        """
        traced, here, costs, places = self._traced, self.here, self._unilateral.costs(self.here), {}
        members = list(traced.members())

        def formulate(player: int) -> tuple[RationalProgram, Array] | None:
            own, is_first = here[:, members[player].entries], traced.is_first_stage[members[player].entries]
            if len(here) > _MAX_SCENARIOS or is_first.sum() + len(here) * (~is_first).sum() > MAX_VARIABLES:
                return None
            form, places[player] = self._unilateral.form(
                player, self.problem.beliefs[player].worst_case(costs[:, player])
            )
            point = np.empty(len(form.lower))
            point[places[player]] = own
            return form, point

        moment_check, hinted = (
            settle(self.problem.copies.sdp, traced.players.names, convex, allowed, formulate),
            here.copy(),
        )
        for player, hint in moment_check.hints.items():
            hinted[:, members[player].entries] = hint[places[player]]
        return moment_check, [hinted] * bool(moment_check.hints)

    def is_convex(self) -> Mask:
        return self._unilateral.is_convex()
