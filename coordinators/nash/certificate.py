"""The certificate: what each player could gain by deviating, whichever method found the profile."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...agents.messages import Audit, Findings, Formulate
from ...sim.model.arrays import Array
from ...sim.model.result import Certificate, Deviation, Level
from ...sim.tracing.start import complete, decisions_of
from ...sim.tracing.template import TracedGame
from ..common.player_pool import Floor
from ..sdp.deviations import MAX_VARIABLES, Doubts, settle
from ..search.attempt import Check, unchecked
from .linearization import multipliers_by_group

_STARTS, _STARTS_IN_A_CROWD, _CROWD = 12, 4, 100


def check(
    floor: Floor,
    profile: Array,
    tolerance: float,
    feasibility: float | None = None,
    multipliers: Array | None = None,
    prices: Array | None = None,
) -> Check:
    """A method's `multipliers` and `prices` are where the players' dual bounds are tried first."""
    traced = floor.traced
    if outside := outside_bounds(traced, profile, tolerance):
        return outside
    profile = completed(floor, profile)
    signals = floor.publish(profile)
    starts = _STARTS if len(traced.names) <= _CROWD else _STARTS_IN_A_CROWD
    guesses = [] if multipliers is None else multipliers_by_group(traced, multipliers, prices)

    def audit(hints: dict[int, Array]) -> list[Findings]:
        return floor.ask_players(
            lambda seat: Audit(
                seat.situation(signals),
                tolerance,
                starts,
                seat.own(hints),
                guesses[seat.group][seat.members] if guesses else None,
            )
        )

    def formulate(player: int) -> Any:
        return floor.ask_player(
            player, lambda seat, member: Formulate(seat.situation(signals), member, tolerance, MAX_VARIABLES)
        )

    groups = audit({})
    if broken := broken_constraint(traced, [found.violation for found in groups], feasibility or tolerance):
        return broken
    for row, excess in zip(traced.shared.labels, _immovable_excess(floor, signals.values), strict=True):
        if excess > 0:
            return unchecked(f"The profile breaks {row}, which no player can affect.")
    return _conclude(traced, profile, *with_moment_bounds(floor, groups, audit, formulate))


def with_moment_bounds(
    floor: Floor,
    groups: list[Any],
    audit: Callable[[dict[int, Array]], list[Any]],
    formulate: Callable[[int], Any],
) -> tuple[list[Any], Doubts]:
    """The findings once the SDP service has seen the players in doubt, and what it has proven."""
    gain, allowed, proven = (
        np.concatenate([getattr(found, name) for found in groups]) for name in ("gain", "allowed", "proven")
    )
    if not (gain <= allowed).all():
        return groups, Doubts(proven, {}, np.full(len(proven), np.inf))
    doubts = settle(floor.sdp, floor.traced.names, proven, allowed, formulate)
    return audit(doubts.hints) if doubts.hints else groups, doubts


def completed(floor: Floor, profile: Array) -> Array:
    """The profile within its bounds, and with the exact value of every extra variable."""
    traced = floor.traced
    profile = np.clip(profile, traced.lower, traced.upper)
    return complete(traced, decisions_of(traced, profile), floor.background.values)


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


def _conclude(traced: TracedGame, profile: Array, groups: list[Findings], doubts: Doubts) -> Check:
    gain, bound, allowed, allowance, searched = (
        np.concatenate([getattr(found, name) for found in groups])
        for name in ("gain", "bound", "allowed", "allowance", "searched")
    )
    names, refuted, proven = traced.names, gain > allowed, doubts.proven
    if not np.isfinite(gain).all():
        return unchecked(
            f"The objective of {names[int(np.argmin(np.isfinite(gain)))]} has no value at this profile."
        )
    by_moments = proven & ~refuted & np.isfinite(doubts.bounds)
    # A moment bound leaves out the blocks proven before. It may pass the allowance by the resolution.
    bound = np.where(by_moments, np.maximum(doubts.bounds, gain) + (allowance - allowed), bound)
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


def _immovable_excess(floor: Floor, signals: Array) -> Array:
    """The excess of shared constraints that no player sees, because their coefficients are all zero."""
    shared = floor.traced.shared
    appraisal = floor.appraise(signals, np.zeros(len(shared)))
    unseen = np.ones(len(shared), dtype=bool)
    for form in floor.traced.templates:
        unseen[form.shared_rows] = False
    return np.where(shared.equal, np.abs(appraisal.excess), appraisal.excess) * unseen
