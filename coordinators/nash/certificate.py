"""The certificate: what each player could gain by deviating, whichever method found the profile."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...agents.messages import DeviationReport, FindDeviation, FormulatePlayer
from ...sim.model.arrays import Array
from ...sim.model.result import Deviation
from ...sim.tracing.start import complete, decisions_of
from ...sim.tracing.template import TracedGame
from ..common.certificate import (
    Check,
    Gaps,
    broken_constraint,
    gathered,
    outside_bounds,
    unchecked,
    undefined_objective,
)
from ..common.player_pool import PlayerPool
from ..sdp.deviations import MAX_VARIABLES, MomentCheck, settle
from .linearization import multipliers_by_group

_STARTS, _STARTS_IN_A_CROWD, _CROWD = 12, 4, 100


def check(
    pool: PlayerPool,
    profile: Array,
    tolerance: float,
    feasibility: float | None = None,
    multipliers: Array | None = None,
    prices: Array | None = None,
) -> Check:
    """A method's `multipliers` and `prices` are where the players' dual bounds are tried first."""
    traced = pool.traced
    if outside := outside_bounds(traced, profile, tolerance):
        return outside
    profile = completed(pool, profile)
    signals = pool.publish(profile)
    starts = _STARTS if len(traced.names) <= _CROWD else _STARTS_IN_A_CROWD
    guesses = [] if multipliers is None else multipliers_by_group(traced, multipliers, prices)

    def audit(hints: dict[int, Array]) -> list[DeviationReport]:
        return pool.ask_players(
            lambda shard: FindDeviation(
                shard.situation(signals),
                tolerance,
                starts,
                shard.own(hints),
                guesses[shard.group][shard.members] if guesses else None,
            )
        )

    def formulate(player: int) -> Any:
        return pool.ask_player(
            player,
            lambda shard, member: FormulatePlayer(shard.situation(signals), member, tolerance, MAX_VARIABLES),
        )

    groups = audit({})
    if broken := broken_constraint(traced, [found.violation for found in groups], feasibility or tolerance):
        return broken
    for row, excess in zip(traced.shared.labels, _immovable_excess(pool, signals.values), strict=True):
        if excess > 0:
            return unchecked(f"The profile breaks {row}, which no player can affect.")
    return _conclude(traced, profile, *with_moment_bounds(pool, groups, audit, formulate))


def with_moment_bounds(
    pool: PlayerPool,
    groups: list[Any],
    audit: Callable[[dict[int, Array]], list[Any]],
    formulate: Callable[[int], Any],
) -> tuple[list[Any], MomentCheck]:
    """The findings once the SDP service has seen the players in doubt, and what it has proven."""
    gain, allowed, proven = gathered(groups, "gain", "allowed", "proven")
    if not (gain <= allowed).all():
        return groups, MomentCheck(proven, {}, np.full(len(proven), np.inf))
    moment_check = settle(pool.sdp, pool.traced.names, proven, allowed, formulate)
    return audit(moment_check.hints) if moment_check.hints else groups, moment_check


def completed(pool: PlayerPool, profile: Array) -> Array:
    """The profile within its bounds, and with the exact value of every extra variable."""
    traced = pool.traced
    profile = np.clip(profile, traced.lower, traced.upper)
    return complete(traced, decisions_of(traced, profile), pool.background.values)


def _conclude(
    traced: TracedGame, profile: Array, groups: list[DeviationReport], moment_check: MomentCheck
) -> Check:
    gain, bound, allowed, allowance = gathered(groups, "gain", "bound", "allowed", "allowance")
    searched, unbounded = gathered(groups, "searched", "unbounded")
    names, refuted, proven = traced.names, gain > allowed, moment_check.proven
    if undefined := undefined_objective(names, gain):
        return undefined
    # A moment bound leaves out the blocks that were proven before, so their allowances are added to it.
    whole = replace(moment_check, bounds=np.maximum(moment_check.bounds, gain) + (allowance - allowed))
    bound, allowance = whole.merge(refuted, bound, allowance)
    gaps = Gaps(names, np.where(proven & ~refuted & np.isfinite(bound), bound, gain), allowance)
    if refuted.any():
        player = int(np.argmax(unbounded if unbounded.any() else np.where(refuted, gain, -1.0)))
        deviated = np.where(traced.owner == player, traced.join([each.deviation for each in groups]), profile)
        deviation = Deviation(names[player], traced.strategies(deviated)[names[player]], float(gain[player]))
        return Check(gaps.refuted_by(deviation, unbounded[player]), deviated, bool(unbounded[player]))
    if not (searched := searched | proven).all():
        return unchecked(f"No search for a deviation of {names[int(np.argmin(searched))]} ran to its end.")
    if proven.all():
        message = "No player can gain more than the tolerance, anywhere in its feasible set."
        return Check(gaps.certificate("global", message))
    first, others = names[int(np.argmin(proven))], int((~proven).sum()) - 1
    who = f"{first} and {others:,} more" if others else first
    message = f"A search found no gain to speak of, but nothing proves that there is none for {who}."
    return Check(gaps.certificate("local", message))


def _immovable_excess(pool: PlayerPool, signals: Array) -> Array:
    """The excess of shared constraints that no player sees, because their coefficients are all zero."""
    shared = pool.traced.shared
    shared_state = pool.evaluate_shared(signals, np.zeros(len(shared)))
    unseen = np.ones(len(shared), dtype=bool)
    for form in pool.traced.templates:
        unseen[form.shared_rows] = False
    return np.where(shared.equal, np.abs(shared_state.excess), shared_state.excess) * unseen
