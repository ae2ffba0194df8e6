"""The certificate of a two-stage game: each player's robust problem is solved again, with its rivals fixed.

A convex player's gain is bounded by duality under one distribution of its ambiguity set, since its worst-case
cost is at least its cost under that one. A method's multipliers and distributions only serve as the first
guess for this bound. Small nonconvex problems get a moment bound, and all others a local search.
"""

import numpy as np

from ...sim.model.arrays import Array, Mask
from ...sim.model.result import Deviation
from ...sim.numerics.ambiguity.proximal_distribution import ProximalDistribution
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.numerics.nlp.sampling import sample_points
from ...sim.numerics.tolerances import ROUNDING
from ...sim.tracing.two_stage import TracedTwoStage
from ..common.certificate import Check, Gaps, outside_bounds, unchecked, undefined_objective
from ..sdp.deviations import MAX_VARIABLES, MomentCheck, check_by_moments
from .distributions import DistributionLoop, HedgingResult
from .evidence import has_descent_ray
from .outcome import first_stage, worst_violation
from .pool import StochasticProblem
from .unilateral import UnilateralProblem

_STARTS, _DRAWS = 4, 16
"""The number of random starts in the search for deviations, and of the draws that each is the best of."""
_SEARCH_TOLERANCE, _SEARCH_ROUNDS = 1e-9, 1500
"""The stopping rule of the search from one start."""
_DEVIATION_FEASIBILITY = 1e-8
"""A deviation may violate a constraint by this, or by twice the profile's own violation if that is more."""
_CLOSE_ENOUGH = 0.1
"""A bound within this share of the allowance is not tightened further."""
_WORST_CASE_ACCURACY = 1e-9
"""The relative error that a dual bound allows for in a computed worst-case distribution.

Under the exact worst case a linear cost is often flat along a ray, and a slight error makes it unbounded.
"""
_MAX_SCENARIOS = 1000
"""No moment bound is tried with more scenarios than this, since it writes every scenario out."""


def check(
    traced: TracedTwoStage,
    game: StochasticProblem,
    profiles: Array,
    tolerance: float,
    seed: int,
    hint: HedgingResult | None = None,
) -> Check:
    """Check that a profile is feasible, and that no player can lower its worst-case cost by deviating.

    `profiles` has a row for each scenario, and the rows agree on the first stage. `tolerance` is the relative
    gain, and the relative violation, that is allowed. `seed` fixes the random starts. `hint` is the method's
    result, whose multipliers and distributions may give a proof without any search.
    """
    players = traced.players
    for extreme in (profiles.min(axis=0), profiles.max(axis=0)):
        if outside := outside_bounds(players, extreme, tolerance):
            return outside
    search = _RobustDeviationSearch(traced, game, np.clip(profiles, players.lower, players.upper))
    if (broken := worst_violation(traced, search.problem, search.here)).amount > tolerance:
        return unchecked(f"The profile breaks {broken.where}, by {broken.amount:.1e} of its size.")
    costs, convex = search.robust_costs(search.here), search.is_convex()
    if undefined := undefined_objective(players.names, costs, "in some scenario"):
        return undefined
    allowed, bound = search.allowances(tolerance, None), np.full(len(costs), np.inf)
    if hint is not None and convex.all():
        bound = search.gain_bounds(convex, hint, True, costs, allowed)
    gain, best, searched = np.zeros(len(costs)), search.here, False
    moment_check, hints = search.with_moment_bounds(convex, allowed)
    proven = moment_check.proven
    starts = (
        [] if (bound <= allowed).all() else [*search.starts(0 if proven.all() else _STARTS, seed), *hints]
    )
    move_allowed = allowed  # the allowance for the best deviation found, which depends on that deviation
    for number, start in enumerate(starts):
        loop = DistributionLoop(search.problem, _SEARCH_TOLERANCE, _SEARCH_ROUNDS)
        found = loop.run(start, is_convex_check=bool(convex.all()))
        gains = costs - search.robust_costs(found.points)
        violation = worst_violation(traced, search.problem, found.points).amount
        searched |= found.termination.status == "converged" and bool(np.isfinite(gains).all())
        if violation <= max(_DEVIATION_FEASIBILITY, 2 * broken.amount):
            best = np.where((gains > gain)[players.owner], found.points[:, : best.shape[1]], best)
            gain, move_allowed = np.fmax(gain, gains), search.allowances(tolerance, best)
        if number == 0 and (gain <= move_allowed).all():
            goals = np.maximum(allowed, move_allowed)
            bound = np.minimum(
                bound, search.gain_bounds(convex & (bound > goals), found, False, costs, goals)
            )
    refuted = gain > move_allowed
    allowed = np.where(refuted, move_allowed, np.maximum(allowed, move_allowed))
    bound, allowed = moment_check.merge(refuted, bound, allowed)
    bounded = (bound <= allowed) & ~refuted
    gaps = Gaps(players.names, np.where(bounded, np.maximum(bound, gain), gain), allowed)
    proven = np.where(convex, bounded, proven)
    if refuted.any():
        player = int(np.argmax(np.where(refuted, gain, -1.0)))
        name, deviated = players.names[player], np.where(players.owner == player, best, search.here)
        deviation = Deviation(name, first_stage(traced, deviated[0])[name], float(gain[player]))
        unbounded = has_descent_ray(traced, game, search.here, deviated, player)
        return Check(gaps.refuted_by(deviation, unbounded), deviated, unbounded)
    if not searched and not bounded.all():
        return unchecked("No search for the players' best deviations ran to its end.")
    if proven.all():
        message = (
            "No player can gain more than the tolerance, under its own worst case, by any plan for both "
            "stages."
        )
        return Check(gaps.certificate("global", message))
    unproven = int(np.argmin(proven))
    message = "A search found no gain to speak of, but " + (
        f"no dual bound on the gain of {players.names[unproven]} was tight."
        if convex[unproven]
        else f"the problem of {players.names[unproven]} is not proven convex in every scenario."
    )
    return Check(gaps.certificate("local", message))


class _RobustDeviationSearch:
    """The players' unilateral deviations from `profiles`: their costs, allowances, bounds and starts.

    `problem` holds all players' own problems side by side. `here` is `profiles` with exact extra variables.
    """

    def __init__(self, traced: TracedTwoStage, game: StochasticProblem, profiles: Array) -> None:
        self._traced, self._unilateral = traced, UnilateralProblem(traced, profiles)
        names, scenarios = traced.players.names, traced.game.scenarios
        beliefs = [
            ProximalDistribution(old.ambiguity, scenarios, name)
            for old, name in zip(game.beliefs, names, strict=True)
        ]
        self.problem = StochasticProblem(
            game.copies, traced.unilateral, False, self._unilateral.rests, game.nominal, beliefs
        )
        self.here = self._unilateral.with_exact_extras(profiles)

    def robust_costs(self, points: Array) -> Array:
        """Each player's worst-case expected cost if it alone moves to `points`, or NaN if undefined."""
        pairs = zip(self.problem.beliefs, self._unilateral.costs(points).T, strict=True)
        return np.array(
            [belief.worst_case(own) @ own if np.isfinite(own).all() else np.nan for belief, own in pairs]
        )

    def gain_bounds(
        self, wanted: Mask, solution: HedgingResult, is_joint: bool, costs: Array, allowed: Array
    ) -> Array:
        """Dual bounds on the gains of the `wanted` players, and infinity for the others.

        They use the multipliers and distributions of `solution`, which solves the game if `is_joint`, and
        otherwise `problem`. `costs` are the present worst-case costs. A bound that is well within what is
        `allowed` is not tightened further.
        """
        bounds, by_scenario = np.full(len(wanted), np.inf), self._unilateral.costs(self.here)
        multipliers = self._traced.multipliers(solution.points, is_joint)
        if solution.distributions is None:
            return bounds
        for player in np.flatnonzero(wanted).tolist():
            distribution = solution.distributions[player]
            below_worst = max(0.0, costs[player] - distribution @ by_scenario[:, player])
            goal = max(_CLOSE_ENOUGH * allowed[player], 2 * below_worst) - below_worst
            accuracy = ROUNDING if self.problem.beliefs[player].ambiguity is None else _WORST_CASE_ACCURACY
            bounds[player] = below_worst + self._unilateral.gain_bound(
                player,
                self.here,
                distribution,
                solution.points,
                multipliers[player],
                goal,
                not is_joint,
                accuracy,
            )
        return bounds

    def allowances(self, tolerance: float, there: Array | None) -> Array:
        """Each player's allowance under its present worst case, for a move to `there`, or if None for any."""
        pairs = enumerate(zip(self.problem.beliefs, self._unilateral.costs(self.here).T, strict=True))
        return np.array(
            [
                self._unilateral.allowance(player, tolerance, self.here, there, belief.worst_case(own))
                for player, (belief, own) in pairs
            ]
        )

    def starts(self, count: int, seed: int) -> list[Array]:
        """The present profile, then `count` random ones, in which each player has its best of `_DRAWS`."""
        if not count:
            return [self.here]
        players, random = self._traced.players, np.random.default_rng(seed)
        centre = self.here.mean(axis=0)
        draws = sample_points(random, centre, players.lower, players.upper, players.unit, _DRAWS * count)
        costs = np.array(
            [self._unilateral.costs(np.broadcast_to(draw, self.here.shape)).mean(axis=0) for draw in draws]
        )
        best = np.nan_to_num(costs, nan=np.inf).reshape(count, _DRAWS, -1).argmin(axis=1)
        picks = best + _DRAWS * np.arange(count)[:, None]
        return [self.here, *draws[picks[:, players.owner], np.arange(draws.shape[1])]]

    def with_moment_bounds(self, convex: Mask, allowed: Array) -> tuple[MomentCheck, list[Array]]:
        """Try moment relaxations for the nonconvex players. Also return a start at any deviations found.

        A bound under the present worst-case distribution is valid, since a deviation's own worst case can
        only cost more.
        """
        traced, here, costs, places = self._traced, self.here, self._unilateral.costs(self.here), {}
        members = list(traced.members())

        def formulate(player: int) -> tuple[RationalProgram, Array] | None:
            own, is_first = here[:, members[player].entries], traced.is_first_stage[members[player].entries]
            if len(here) > _MAX_SCENARIOS or is_first.sum() + len(here) * (~is_first).sum() > MAX_VARIABLES:
                return None
            worst_case = self.problem.beliefs[player].worst_case(costs[:, player])
            program, places[player] = self._unilateral.rational_program(player, worst_case)
            point = np.empty(len(program.lower))
            point[places[player]] = own
            return program, point

        sdp, hinted = self.problem.copies.sdp, here.copy()
        moment_check = check_by_moments(sdp, traced.players.names, convex, allowed, formulate)
        for player, hint in moment_check.hints.items():
            hinted[:, members[player].entries] = hint[places[player]]
        return moment_check, [hinted] if moment_check.hints else []

    def is_convex(self) -> Mask:
        """For each player, whether its problem is proven convex in every scenario."""
        return self._unilateral.is_convex()
