"""The certificate of a two-stage game: each player solves its robust problem again, the rivals held fixed.

A convex player's gain is bounded by duality under one distribution of its set, since its worst case is at
least that. A method's multipliers and distributions only say where to try the bound first.
"""

import numpy as np

from ...sim.model.arrays import Array, Mask, magnitude
from ...sim.model.result import Certificate, Deviation
from ...sim.numerics.belief import Belief
from ...sim.numerics.dual_bound import ROUNDING
from ...sim.numerics.moments.form import Form
from ...sim.numerics.sampling import scatter
from ...sim.tracing.stages import TracedStages
from ..contest import Check, unchecked
from ..nash.certificate import outside_bounds
from ..sdp.deviations import MAX_VARIABLES, settle
from .alone import Alone
from .copies import Problem
from .distributions import DistributionLoop, Hedged
from .outcome import first_stage, worst_violation

_STARTS, _ROUNDS = 4, 1500
_CLOSE_ENOUGH = 0.1
"""A bound within this share of the allowance is not tightened further."""
_WORST_CASE_ACCURACY = 1e-9
"""Under a worst case a linear cost is often flat along a ray, and the distribution is known only so well."""
_MAX_SCENARIOS = 1000
"""For a moment bound, which writes every scenario out."""


def check(
    traced: TracedStages,
    game: Problem,
    profiles: Array,
    tolerance: float,
    seed: int,
    hint: Hedged | None = None,
) -> Check:
    """`profiles` has a row for each scenario, and they agree on the first stage."""
    players = traced.players
    for extreme in (profiles.min(axis=0), profiles.max(axis=0)):
        if outside := outside_bounds(players, extreme, tolerance):
            return outside
    audit = _Audit(traced, game, np.clip(profiles, players.lower, players.upper))
    if (broken := worst_violation(traced, audit.problem, audit.here)).amount > tolerance:
        return unchecked(f"The profile breaks {broken.where}, by {broken.amount:.1e} of its size.")
    costs, convex = audit.robust_costs(audit.here), audit.is_convex()
    if not np.isfinite(costs).all():
        return unchecked(
            f"The objective of {players.names[int(np.argmin(np.isfinite(costs)))]} has no value in some "
            "scenario."
        )
    swing = audit.swing()
    allowed = tolerance * (np.minimum(np.abs(costs), 10 * swing) + 1e-2 * swing) + 1e-13 * np.abs(costs)

    bound = np.full(len(costs), np.inf)
    if hint is not None and convex.all():
        bound = audit.gain_bounds(convex, hint, True, costs, allowed)
    gain, best, searched, runs_away = np.zeros(len(costs)), audit.here, False, False
    proven, hints = audit.with_moment_bounds(convex, allowed)
    starts = [] if (bound <= allowed).all() else [*audit.starts(0 if proven.all() else _STARTS, seed), *hints]
    for number, start in enumerate(starts):
        found = DistributionLoop(audit.problem, 1e-9, _ROUNDS).run(start)
        searched |= found.ending.status == "converged"
        if worst_violation(traced, audit.problem, found.points).amount <= max(1e-8, 2 * broken.amount):
            gains = np.nan_to_num(costs - audit.robust_costs(found.points))
            best, gain = (
                np.where((gains > gain)[players.owner], found.points[:, : best.shape[1]], best),
                np.maximum(gain, gains),
            )
            runs_away |= found.ending.status == "unbounded"
        if number == 0 and (gain <= allowed).all():
            bound = np.minimum(
                bound, audit.gain_bounds(convex & (bound > allowed), found, False, costs, allowed)
            )
    bounded = (bound <= allowed) & (gain <= allowed)
    reported, proven = np.where(bounded, np.maximum(bound, gain), gain), np.where(convex, bounded, proven)
    gaps, gap = dict(zip(players.names, reported.tolist(), strict=True)), float(reported.max())
    if (gain > allowed).any():
        player = int(np.argmax(np.where(gain > allowed, gain, -1.0)))
        name, escape = players.names[player], np.where(players.owner == player, best, audit.here)
        deviation = Deviation(name, first_stage(traced, escape[0])[name], float(gain[player]))
        message = (
            f"This is no equilibrium: {name} gains "
            f"{'without limit' if runs_away else f'{deviation.gain:.6g}'} by deviating."
        )
        return Check(Certificate("refuted", message, gap, gaps, deviation), escape, runs_away)
    if not searched and not bounded.all():
        return unchecked("No search for the players' best deviations ran to its end.")
    if proven.all():
        message = (
            "No player can gain more than the tolerance, under its own worst case, by any plan for both "
            "stages."
        )
        return Check(Certificate("global", message, gap, gaps))
    doubted = int(np.argmin(proven))
    message = "A search found no gain to speak of, but " + (
        f"no dual bound on the gain of {players.names[doubted]} was tight."
        if convex[doubted]
        else f"the problem of {players.names[doubted]} is not proven convex in every scenario."
    )
    return Check(Certificate("local", message, gap, gaps))


class _Audit:
    def __init__(self, traced: TracedStages, game: Problem, profiles: Array) -> None:
        self._traced, self._alone = traced, Alone(traced, profiles)
        names, scenarios = traced.players.names, traced.game.scenarios
        beliefs = [
            Belief(old.ambiguity, scenarios, name) for old, name in zip(game.beliefs, names, strict=True)
        ]
        self.problem = Problem(game.copies, traced.apart, False, self._alone.rests, game.nominal, beliefs)
        self.here = self._alone.tightened(profiles)

    def robust_costs(self, points: Array) -> Array:
        pairs = zip(self.problem.beliefs, self._alone.costs(points).T, strict=True)
        return np.array(
            [belief.worst_case(own) @ own if np.isfinite(own).all() else np.nan for belief, own in pairs]
        )

    def gain_bounds(self, wanted: Mask, plans: Hedged, is_joint: bool, costs: Array, allowed: Array) -> Array:
        """Bounds on the wanted players' gains, tried at these plans of the game or of the players apart."""
        bounds, by_scenario = np.full(len(wanted), np.inf), self._alone.costs(self.here)
        multipliers = self._traced.multipliers(plans.points, is_joint)
        for player in np.flatnonzero(wanted).tolist() if plans.distributions is not None else []:
            assert plans.distributions is not None
            distribution = plans.distributions[player]
            below_worst = max(0.0, costs[player] - distribution @ by_scenario[:, player])
            goal = max(_CLOSE_ENOUGH * allowed[player], 2 * below_worst) - below_worst
            accuracy = ROUNDING if self.problem.beliefs[player].ambiguity is None else _WORST_CASE_ACCURACY
            bounds[player] = below_worst + self._alone.gain_bound(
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

    def swing(self) -> Array:
        """How far each player's mean cost moves when its own strategies move by their size."""
        players, random, costs = self._traced.players, np.random.default_rng(0), self._alone.costs(self.here)
        natural = self.problem.scales(self.problem.padded(self.here)).size[: len(players.unit)]
        size = np.maximum(np.abs(self.here), np.minimum(natural, players.unit))
        moves = [way * size * random.random(size.shape[1]) for way in (1, -1, 1, -1)]
        moved = (self._alone.costs(np.clip(self.here + move, players.lower, players.upper)) for move in moves)
        return np.max([magnitude(there - costs).mean(axis=0) for there in moved], axis=0)

    def starts(self, count: int, seed: int) -> list[Array]:
        """The profile, then for each player the best of every sixteen draws."""
        if not count:
            return [self.here]
        players, random = self._traced.players, np.random.default_rng(seed)
        draws = scatter(
            random, self.here.mean(axis=0), players.lower, players.upper, players.unit, 16 * count
        )
        costs = np.array(
            [self._alone.costs(np.broadcast_to(draw, self.here.shape)).mean(axis=0) for draw in draws]
        )
        picks = (
            np.nan_to_num(costs, nan=np.inf).reshape(count, 16, -1).argmin(axis=1)
            + 16 * np.arange(count)[:, None]
        )
        return [self.here, *draws[picks[:, players.owner], np.arange(draws.shape[1])]]

    def with_moment_bounds(self, convex: Mask, allowed: Array) -> tuple[Mask, list[Array]]:
        """For whom no deviation escapes the search, and profiles to search from.

        A bound under the present worst case holds under every other deviation's own worst case too.
        """
        traced, here, costs, places = self._traced, self.here, self._alone.costs(self.here), {}
        members = list(traced.members())

        def formulate(player: int) -> tuple[Form, Array] | None:
            own, is_first = here[:, members[player].entries], traced.is_first_stage[members[player].entries]
            if len(here) > _MAX_SCENARIOS or is_first.sum() + len(here) * (~is_first).sum() > MAX_VARIABLES:
                return None
            form, places[player] = self._alone.form(
                player, self.problem.beliefs[player].worst_case(costs[:, player])
            )
            point = np.empty(len(form.lower))
            point[places[player]] = own
            return form, point

        doubts, hinted = (
            settle(self.problem.copies.sdp, traced.players.names, convex, allowed, formulate),
            here.copy(),
        )
        for player, hint in doubts.hints.items():
            hinted[:, members[player].entries] = hint[places[player]]
        return doubts.proven, [hinted] * bool(doubts.hints)

    def is_convex(self) -> Mask:
        return self._alone.is_convex()
