"""The certificate of a Nash game: what each player could gain by deviating, whichever method was used."""

import time
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ...agents.messages import BranchLimits, BranchOnPlayer, DeviationReport, FindDeviation, FormulatePlayer
from ...sim.model.arrays import Array
from ...sim.model.result import Deviation
from ...sim.tracing.start import complete_profile, decisions_of
from ...sim.tracing.template import TracedGame
from ..common.certificate import (
    Check,
    Gaps,
    broken_constraint,
    join_fields,
    outside_bounds,
    unchecked,
    undefined_objective,
)
from ..common.player_pool import PlayerPool, Shard, Signals
from ..sdp.deviations import MAX_VARIABLES, MomentCheck, check_by_moments
from .linearization import multipliers_by_group

_STARTS, _FEWER_STARTS, _MANY_PLAYERS = 12, 4, 100
"""The random starts in a player's search for a deviation: fewer in a game of over `_MANY_PLAYERS`."""
_WHOLE = 1e-6
"""A given integer decision this close to a whole number is rounded, and the rounded profile is checked."""
_INTEGER_NODES, _SPATIAL_NODES = 20_000, 2000
"""The default node limits of a player with integer decisions, and of a nonconvex continuous one."""
_SECONDS, _SECONDS_A_PLAYER = 30.0, 0.2
"""The time for a certificate's branching and moment relaxations, and its rise with each integer player."""
_MAX_BRANCHED_PLAYERS, _MAX_BRANCHED_VARIABLES = 50, 100
"""Spatial branching is not tried for more continuous players without a proof, or for larger ones."""


def branch_limits(traced: TracedGame, nodes: int | None) -> BranchLimits:
    """The limits of a certificate that starts now. More `nodes` than by default also get more time."""
    players = len(np.unique(traced.owner[traced.is_integer]))
    seconds = (_SECONDS + _SECONDS_A_PLAYER * players) * max(1.0, (nodes or 0) / _INTEGER_NODES)
    return BranchLimits(_INTEGER_NODES if nodes is None else nodes, time.time() + seconds)


def check(
    pool: PlayerPool,
    profile: Array,
    tolerance: float,
    feasibility: float | None = None,
    multipliers: Array | None = None,
    prices: Array | None = None,
    limits: BranchLimits | None = None,
) -> Check:
    """Check that a profile is feasible, and that no player gains more than its allowance by deviating.

    `tolerance` is the relative gain that is allowed. `feasibility` is the relative constraint violation that
    is allowed, by default the same. A method's `multipliers` and shadow `prices` only serve as the first
    guess for the players' dual bounds. Without `limits`, as for followers, SCIP is not used.
    """
    traced = pool.traced
    if outside := outside_bounds(traced, profile, tolerance):
        return outside
    whole = np.where(traced.is_integer, np.round(profile) + 0.0, profile)
    if len(fractional := np.flatnonzero(np.abs(profile - whole) > min(tolerance, _WHOLE))):
        name, value = traced.names[traced.owner[fractional[0]]], profile[fractional[0]]
        return unchecked(f"The strategy of {name} is not feasible: an integer decision is {value:.10g}.")
    profile = _on_bounds(pool, exact_profile(pool, whole), tolerance)
    signals = pool.signals_at(profile)
    starts = _STARTS if len(traced.names) <= _MANY_PLAYERS else _FEWER_STARTS
    guesses = [] if multipliers is None else multipliers_by_group(traced, multipliers, prices)

    def find_deviations(hints: dict[int, Array]) -> list[DeviationReport]:
        def request(shard: Shard) -> FindDeviation:
            guess = guesses[shard.group][shard.members] if guesses else None
            return FindDeviation(shard.inputs(signals), tolerance, starts, shard.own(hints), guess, limits)

        return pool.ask_players(request)

    def formulate(player: int) -> Any:
        return pool.ask_player(
            player,
            lambda shard, member: FormulatePlayer(shard.inputs(signals), member, tolerance, MAX_VARIABLES),
        )

    reports = find_deviations({})
    if broken := broken_constraint(traced, [found.violation for found in reports], feasibility or tolerance):
        # A method measures a complement against its terms, which may be far larger than their sum. Given the
        # profile as a deviation, it goes on from there with a tighter tolerance.
        return (
            broken if all(each.optimizes for each in traced.templates) else replace(broken, deviated=profile)
        )
    for label, violation in zip(
        traced.shared.labels, _constant_violations(pool, signals.values), strict=True
    ):
        if violation > 0:
            return unchecked(f"The profile breaks {label}, which no player can affect.")
    with pool.sdp.limited_to(limits.deadline - time.time() if limits else np.inf):
        reports, moment_check = with_moment_bounds(pool, reports, find_deviations, formulate)
    if limits:
        spatial = replace(limits, nodes=min(limits.nodes, _SPATIAL_NODES))
        _branch_on_unproven(pool, signals, tolerance, spatial, reports, moment_check)
    return _conclude(traced, profile, reports, moment_check)


def _branch_on_unproven(
    pool: PlayerPool,
    signals: Signals,
    tolerance: float,
    limits: BranchLimits,
    reports: list[DeviationReport],
    moment_check: MomentCheck,
) -> None:
    """Try spatial branch and bound on the continuous players without a proof, and update the last arguments.

    It stops at the first player whom it does not prove, since the level can then not be `global`.
    """
    gain, allowed = join_fields(reports, "gain", "allowed")
    unproven = np.flatnonzero(~moment_check.proven).tolist()
    if not (gain <= allowed).all() or len(unproven) > _MAX_BRANCHED_PLAYERS:
        return
    for player in unproven:
        shard = next(each for each in pool.shards if player < each.first_player + each.count)
        template, member = shard.template, player - shard.first_player
        if not template.optimizes or len(template.integers) or template.width > _MAX_BRANCHED_VARIABLES:
            return
        (found,) = pool.ask_shards(
            [(shard, BranchOnPlayer(shard.inputs(signals), member, tolerance, limits))]
        )
        report, row = reports[shard.group], shard.members.start + member
        is_refuted = found.gain[member] > found.allowed[member]
        is_proven = found.proven[member] and not is_refuted and found.bound[member] >= report.gain[row]
        if is_refuted or is_proven:
            for entry in fields(report):
                getattr(report, entry.name)[row] = getattr(found, entry.name)[member]
        if not is_proven:
            return
        moment_check.proven[player], moment_check.bounds[player] = True, np.inf


def with_moment_bounds(
    pool: PlayerPool,
    reports: list[Any],
    find_deviations: Callable[[dict[int, Array]], list[Any]],
    formulate: Callable[[int], Any],
) -> tuple[list[Any], MomentCheck]:
    """Try moment relaxations for the players without a proof, unless the profile is refuted already.

    `reports` has a deviation report for each group. If the relaxations suggest deviations, then
    `find_deviations(hints)` searches again from them. `formulate` is as in `check_by_moments`. Returns the
    final reports and what the relaxations found.
    """
    gain, allowed, proven = join_fields(reports, "gain", "allowed", "proven")
    if not (gain <= allowed).all():
        return reports, MomentCheck(proven, {}, np.full(len(proven), np.inf))
    moment_check = check_by_moments(pool.sdp, pool.traced.names, proven, allowed, formulate)
    return find_deviations(moment_check.hints) if moment_check.hints else reports, moment_check


def exact_profile(pool: PlayerPool, profile: Array) -> Array:
    """The profile within its bounds, and with the exact value of every extra variable."""
    traced = pool.traced
    profile = np.clip(profile, traced.lower, traced.upper)
    return complete_profile(traced, decisions_of(traced, profile), pool.background.values)


def _on_bounds(pool: PlayerPool, profile: Array, tolerance: float) -> Array:
    """The profile with each variable on its bound, if its complement holds only by nearly being there.

    Whether a price of 1e-9 is as good as zero depends on the other players, so they are checked at zero.
    """
    if not (shards := [shard for shard in pool.shards if not shard.template.optimizes]):
        return profile
    signals, moved = pool.signals_at(profile), profile.copy()
    requests = [(shard, FindDeviation(shard.inputs(signals), tolerance, 0, {})) for shard in shards]
    for shard, report in zip(shards, pool.ask_shards(requests), strict=True):
        shard.of(moved)[:] = report.deviation
    return profile if np.array_equal(moved, profile) else exact_profile(pool, moved)


def _conclude(
    traced: TracedGame, profile: Array, reports: list[DeviationReport], moment_check: MomentCheck
) -> Check:
    """The verdict: `refuted` by a deviation, `global` if all gains are bounded, and otherwise weaker."""
    gain, bound, allowed, allowance = join_fields(reports, "gain", "bound", "allowed", "allowance")
    searched, unbounded = join_fields(reports, "searched", "unbounded")
    names, refuted, proven = traced.names, gain > allowed, moment_check.proven
    if undefined := undefined_objective(names, gain):
        return undefined
    # A moment bound leaves out the blocks that were proven before, so their allowances are added to it.
    whole = replace(moment_check, bounds=np.maximum(moment_check.bounds, gain) + (allowance - allowed))
    bound, allowance = whole.merge(refuted, bound, allowance)
    gaps = Gaps(names, np.where(proven & ~refuted & np.isfinite(bound), bound, gain), allowance)
    if refuted.any():
        player = int(np.argmax(unbounded if unbounded.any() else np.where(refuted, gain, -1.0)))
        deviated = np.where(
            traced.owner == player, traced.join([each.deviation for each in reports]), profile
        )
        deviation = Deviation(names[player], traced.strategies(deviated)[names[player]], float(gain[player]))
        return Check(gaps.refuted_by(deviation, unbounded[player]), deviated, bool(unbounded[player]))
    if not (searched := searched | proven).all():
        return unchecked(f"No search for a deviation of {names[int(np.argmin(searched))]} ran to its end.")
    optimizes = [template.optimizes for template in traced.templates]
    conditions = [] if all(optimizes) else ["Every complementarity condition holds within the tolerance."]
    if proven.all():
        gains = ["No player can gain more than the tolerance, anywhere in its feasible set."] * any(optimizes)
        return Check(gaps.certificate("global", " ".join(gains + conditions)))
    first, others = names[int(np.argmin(proven))], int((~proven).sum()) - 1
    who = f"{first} and {others:,} more" if others else first
    message = f"A search found no gain to speak of, but nothing proves that there is none for {who}."
    return Check(gaps.certificate("local", " ".join([message, *conditions])))


def _constant_violations(pool: PlayerPool, signals: Array) -> Array:
    """The violation of each shared constraint that no player's variables enter, and zero for the others."""
    shared = pool.traced.shared
    shared_state = pool.evaluate_shared(signals, np.zeros(len(shared)))
    is_constant = np.ones(len(shared), dtype=bool)
    for template in pool.traced.templates:
        is_constant[template.shared_rows] = False
    return np.where(shared.equal, np.abs(shared_state.values), shared_state.values) * is_constant
