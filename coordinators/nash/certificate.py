"""The certificate: what each player could gain by deviating, whichever method found the profile."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...agents.messages import DeviationReport, FindDeviation, FormulatePlayer
from ...sim.model.arrays import Array
from ...sim.model.result import Certificate, Deviation, Level
from ...sim.tracing.start import complete, decisions_of
from ...sim.tracing.template import TracedGame
from ..common.player_pool import PlayerPool
from ..sdp.deviations import MAX_VARIABLES, MomentCheck, settle
from ..search.attempt import Check, unchecked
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
    gain, allowed, proven = (
        np.concatenate([getattr(found, name) for found in groups]) for name in ("gain", "allowed", "proven")
    )
    if not (gain <= allowed).all():
        return groups, MomentCheck(proven, {}, np.full(len(proven), np.inf))
    moment_check = settle(pool.sdp, pool.traced.names, proven, allowed, formulate)
    return audit(moment_check.hints) if moment_check.hints else groups, moment_check


def completed(pool: PlayerPool, profile: Array) -> Array:
    """The profile within its bounds, and with the exact value of every extra variable."""
    traced = pool.traced
    profile = np.clip(profile, traced.lower, traced.upper)
    return complete(traced, decisions_of(traced, profile), pool.background.values)


def outside_bounds(traced: TracedGame, profile: Array, tolerance: float) -> Check | None:
    beyond = np.maximum(traced.lower - profile, profile - traced.upper)
    outside = np.where(traced.is_decision, beyond / traced.size(profile), 0.0)
    if np.nanmax(outside, initial=0.0) <= tolerance:
        return None
    return unchecked(
        f"The strategy of {traced.names[traced.owner[np.nanargmax(outside)]]} is outside its bounds."
    )


def broken_constraint(traced: TracedGame, violations: list[Array], tolerance: float) -> Check | None:
    for form, table, violation in zip(traced.templates, traced.tables, violations, strict=True):
        if (violation > tolerance).any():
            member, row = np.unravel_index(violation.argmax(), violation.shape)
            owner = "" if form.labels[row].count("shared constraint") else f" of {table.names[member]}"
            return unchecked(
                f"The profile breaks {form.labels[row]}{owner}, by {violation.max():.1e} of its size."
            )
    return None


def _conclude(
    traced: TracedGame, profile: Array, groups: list[DeviationReport], moment_check: MomentCheck
) -> Check:
    gain, bound, allowed, allowance, searched = (
        np.concatenate([getattr(found, name) for found in groups])
        for name in ("gain", "bound", "allowed", "allowance", "searched")
    )
    names, refuted, proven = traced.names, gain > allowed, moment_check.proven
    if not np.isfinite(gain).all():
        return unchecked(
            f"The objective of {names[int(np.argmin(np.isfinite(gain)))]} has no value at this profile."
        )
    by_moments = proven & ~refuted & np.isfinite(moment_check.bounds)
    # A moment bound leaves out the blocks proven before. It may pass the allowance by the resolution.
    bound = np.where(by_moments, np.maximum(moment_check.bounds, gain) + (allowance - allowed), bound)
    allowance = np.where(by_moments, np.maximum(allowance, bound), allowance)
    reported = np.where(proven & ~refuted & np.isfinite(bound), bound, gain)
    gaps, allowances = (dict(zip(names, each.tolist(), strict=True)) for each in (reported, allowance))

    def certificate(level: Level, message: str, deviation: Deviation | None = None) -> Certificate:
        return Certificate(level, message, float(reported.max()), gaps, deviation, allowances=allowances)

    if refuted.any():
        endless = np.concatenate([found.unbounded for found in groups])
        player = int(np.argmax(endless if endless.any() else np.where(refuted, gain, -1.0)))
        escape = np.where(traced.owner == player, traced.join([found.deviation for found in groups]), profile)
        deviation = Deviation(names[player], traced.strategies(escape)[names[player]], float(gain[player]))
        unbounded = endless[player]
        amount = "without limit" if unbounded else f"{deviation.gain:.6g}"
        message = f"This is no equilibrium: {deviation.player} gains {amount} by deviating."
        return Check(certificate("refuted", message, deviation), escape, bool(unbounded))
    if not (searched := searched | proven).all():
        return unchecked(f"No search for a deviation of {names[int(np.argmin(searched))]} ran to its end.")
    if proven.all():
        return Check(
            certificate("global", "No player can gain more than the tolerance, anywhere in its feasible set.")
        )
    first, others = names[int(np.argmin(proven))], int((~proven).sum()) - 1
    who = f"{first} and {others:,} more" if others else first
    return Check(
        certificate(
            "local", f"A search found no gain to speak of, but nothing proves that there is none for {who}."
        )
    )


def _immovable_excess(pool: PlayerPool, signals: Array) -> Array:
    """The excess of shared constraints that no player sees, because their coefficients are all zero."""
    shared = pool.traced.shared
    shared_state = pool.evaluate_shared(signals, np.zeros(len(shared)))
    unseen = np.ones(len(shared), dtype=bool)
    for form in pool.traced.templates:
        unseen[form.shared_rows] = False
    return np.where(shared.equal, np.abs(shared_state.excess), shared_state.excess) * unseen
