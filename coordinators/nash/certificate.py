"""The certificate of a Nash game: what each player could gain by deviating, whichever method was used."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...agents.messages import DeviationReport, FindDeviation, FormulatePlayer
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
from ..common.player_pool import PlayerPool, Shard
from ..sdp.deviations import MAX_VARIABLES, MomentCheck, check_by_moments
from .linearization import multipliers_by_group

_STARTS, _FEWER_STARTS, _MANY_PLAYERS = 12, 4, 100
"""The random starts in a player's search for a deviation: fewer in a game of over `_MANY_PLAYERS`."""


def check(
    pool: PlayerPool,
    profile: Array,
    tolerance: float,
    feasibility: float | None = None,
    multipliers: Array | None = None,
    prices: Array | None = None,
) -> Check:
    """Check that a profile is feasible, and that no player gains more than its allowance by deviating.

    `tolerance` is the relative gain that is allowed. `feasibility` is the relative constraint violation that
    is allowed, by default the same. A method's `multipliers` and shadow `prices` only serve as the first
    guess for the players' dual bounds.
    """
    traced = pool.traced
    if outside := outside_bounds(traced, profile, tolerance):
        return outside
    profile = _on_bounds(pool, exact_profile(pool, profile), tolerance)
    signals = pool.signals_at(profile)
    starts = _STARTS if len(traced.names) <= _MANY_PLAYERS else _FEWER_STARTS
    guesses = [] if multipliers is None else multipliers_by_group(traced, multipliers, prices)

    def find_deviations(hints: dict[int, Array]) -> list[DeviationReport]:
        def request(shard: Shard) -> FindDeviation:
            guess = guesses[shard.group][shard.members] if guesses else None
            return FindDeviation(shard.inputs(signals), tolerance, starts, shard.own(hints), guess)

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
    return _conclude(traced, profile, *with_moment_bounds(pool, reports, find_deviations, formulate))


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
