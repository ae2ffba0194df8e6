"""The certificate of a leader-follower game: followers answer truly, and no leader gains by moving."""

from dataclasses import replace
from typing import Any, get_args

import numpy as np

from ...agents.leader_messages import AuditLeaders, Effort, Foresee, FormulateLeader, LeaderFindings, Turn
from ...sim.model.arrays import Array, Mask
from ...sim.model.result import Certificate, Deviation, Level, Stationarity
from ..contest import Check, unchecked
from ..nash import certificate as nash
from .hall import Hall

_STARTS = 12


def check_given(hall: Hall, profile: Array, tolerance: float, nodes: int | None) -> Check:
    """For a profile from elsewhere, which has no multipliers and only so many digits."""
    traced, (x, y) = hall.traced, hall.traced.split(profile)
    if outside := nash.outside_bounds(traced.leaders, x, tolerance):
        return outside
    x = np.clip(x, traced.leaders.lower, traced.leaders.upper)
    floor = hall.followers(x)
    if not (followers := nash.check(floor, y, tolerance)).passed:
        return followers
    response = hall.ask_a_leader(Foresee(floor.background.values, nash.completed(floor, y)))
    answered = None if response is None else hall.answer(np.append(x, response))
    if answered is None or traced.whole.distance(np.append(x, y), answered.profile) > 10 * tolerance**0.5:
        return unchecked("The followers' strategies are near no solution of their first-order conditions.")
    return check(hall, answered.profile, tolerance, nodes)


def check(hall: Hall, profile: Array, tolerance: float, nodes: int | None) -> Check:
    """For a profile whose response the followers have computed."""
    traced, (x, response) = hall.traced, hall.traced.split(profile)
    floor = hall.followers(x)
    followers = nash.check(floor, response[: traced.reaction.strategies], tolerance)
    if not followers.passed:
        return Check(followers.certificate)
    signals, effort = floor.background.values, Effort(nodes, _STARTS)

    def audit(hints: dict[int, Array]) -> list[LeaderFindings]:
        return hall.leaders.ask_players(
            lambda seat: AuditLeaders(seat.of(x), signals, response, tolerance, effort, seat.own(hints))
        )

    def formulate(leader: int) -> Any:
        return hall.leaders.ask_player(
            leader, lambda seat, member: FormulateLeader(Turn(member, seat.of(x)[member], signals, response))
        )

    groups = audit({})
    if broken := nash.broken_constraint(traced.leaders, [found.violation for found in groups], tolerance):
        return broken
    return _conclude(
        hall,
        x,
        *nash.with_moment_bounds(hall.leaders, groups, audit, formulate),
        followers.certificate,
        tolerance,
    )


def _conclude(
    hall: Hall, x: Array, groups: list[LeaderFindings], proven: Mask, followers: Certificate, tolerance: float
) -> Check:
    gain, allowed, responses, unbounded, exhausted, kinds = (
        np.concatenate([getattr(found, name) for found in groups])
        for name in ("gain", "allowed", "response", "unbounded", "exhausted", "stationarity")
    )
    leaders = hall.traced.leaders
    names, deviations = leaders.names, leaders.join([found.deviation for found in groups])
    if not np.isfinite(gain).all():
        return unchecked(
            f"The objective of {names[int(np.argmin(np.isfinite(gain)))]} has no value at this profile."
        )

    def certificate(level: Level, message: str) -> Certificate:
        gaps = dict(zip(names, gain.tolist(), strict=True)) | followers.gaps
        stationarity = {name: get_args(Stationarity)[kind] for name, kind in zip(names, kinds, strict=True)}
        return Certificate(level, message, max(gaps.values()), gaps, stationarity=stationarity)

    doubted = None
    for leader in sorted(np.flatnonzero(gain > allowed).tolist(), key=lambda leader: -gain[leader]):
        escape = np.append(np.where(leaders.owner == leader, deviations, x), responses[leader])
        if (escape := _confirmed(hall, escape, tolerance)) is None:
            doubted, gain[leader] = names[leader], 0.0
            continue
        strategies = hall.traced.whole.strategies(escape)
        answer = {name: strategies[name] for name in hall.traced.followers.names}
        deviation = Deviation(names[leader], strategies[names[leader]], float(gain[leader]), answer)
        amount = "without limit" if unbounded[leader] else f"{deviation.gain:.6g}"
        message = f"This is no equilibrium: {deviation.player} gains {amount} by deviating."
        return Check(
            replace(certificate("refuted", message), deviation=deviation), escape, bool(unbounded[leader])
        )
    if doubted:
        return Check(
            certificate(
                "local",
                f"{doubted} would gain at a solution of the followers' first-order conditions that they "
                "would not play. No other gain was found, and nothing proves that there is none.",
            )
        )
    if not proven.all():
        first = int(np.argmin(proven))
        why = (
            "its branching did not finish; `branch_budget` sets the nodes"
            if exhausted[first]
            else "its problem is not quadratic over affine conditions, and no moment bound was tight"
        )
        return Check(
            certificate(
                "local",
                "A search found no gain to speak of, but nothing proves that there is none for "
                f"{names[first]}: {why}.",
            )
        )
    if followers.level != "global":
        return Check(certificate("local", f"No leader can gain. {followers.message}"))
    message = "No leader can gain more than the tolerance, whatever it plays and the followers then answer."
    return Check(certificate("global", message))


def _confirmed(hall: Hall, profile: Array, tolerance: float) -> Array | None:
    """The profile as the followers themselves answer it, if that is the answer that the leader foresaw."""
    answered = hall.answer(profile)
    if answered is None or hall.traced.whole.distance(profile, answered.profile) > 1e-4:
        return None
    x, response = hall.traced.split(answered.profile)
    verdict = nash.check(hall.followers(x), response[: hall.traced.reaction.strategies], tolerance)
    return answered.profile if verdict.passed else None
