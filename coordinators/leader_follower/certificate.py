"""The certificate of a leader-follower game: followers answer truly, and no leader gains by moving."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, get_args

import numpy as np

from ...agents.leader.messages import (
    DeviationGain,
    EvaluateDeviation,
    FindLeaderDeviations,
    FormulateLeader,
    LeaderDeviationReport,
    LeaderState,
    PredictResponse,
    SearchBudget,
)
from ...sim.model.arrays import Array, Mask
from ...sim.model.result import Certificate, Deviation, Level, Stationarity
from ..common.certificate import (
    Check,
    Gaps,
    broken_constraint,
    gathered,
    outside_bounds,
    unchecked,
    undefined_objective,
)
from ..nash import certificate as nash
from .pool import LeaderFollowerPool

_STARTS = 12
_AS_FORESEEN = 1e-4
"""The followers' answer is the one on a leader's ray if it is this near to it."""
_CORRECTIONS = 2
"""How often followers who would leave a solution of their conditions may solve again from there."""


class _ConfirmedDeviation(NamedTuple):
    """A deviation as the followers themselves answer it."""

    gain: DeviationGain
    profile: Array


def check_given(pool: LeaderFollowerPool, profile: Array, tolerance: float, nodes: int | None) -> Check:
    """For a profile from elsewhere, which has no multipliers and only so many digits."""
    traced, (x, y) = pool.traced, pool.traced.split(profile)
    if outside := outside_bounds(traced.leaders, x, tolerance):
        return outside
    x = np.clip(x, traced.leaders.lower, traced.leaders.upper)
    players = pool.followers(x)
    if not (followers := nash.check(players, y, tolerance)).passed:
        return followers
    response = pool.ask_a_leader(PredictResponse(players.background.values, nash.completed(players, y)))
    given = traced.extended(np.append(x, y))
    for start in [given] if response is None else [np.append(x, response), given]:
        answered = pool.answer(start)
        if answered and traced.whole.distance(given, answered.profile) <= 10 * tolerance**0.5:
            return check(pool, answered.profile, tolerance, nodes)
    return unchecked("The followers' strategies are near no solution of their first-order conditions.")


def check(pool: LeaderFollowerPool, profile: Array, tolerance: float, nodes: int | None) -> Check:
    """For a profile whose response the followers have computed."""
    traced, (x, response) = pool.traced, pool.traced.split(profile)
    players = pool.followers(x)
    followers = nash.check(players, response[: traced.reaction.strategies], tolerance)
    if not followers.passed:
        deviated = None if followers.deviated is None else traced.extended(np.append(x, followers.deviated))
        return Check(followers.certificate, None if followers.unbounded else deviated)
    signals, budget = players.background.values, SearchBudget(nodes, _STARTS)

    def audit(hints: dict[int, Array]) -> list[LeaderDeviationReport]:
        return pool.leaders.ask_players(
            lambda shard: FindLeaderDeviations(
                shard.of(x), signals, response, tolerance, budget, shard.own(hints)
            )
        )

    def ask(leader: int, request: Callable[[LeaderState], Any]) -> Any:
        return pool.leaders.ask_player(
            leader, lambda shard, member: request(LeaderState(member, shard.of(x)[member], signals, response))
        )

    def confirm(leader: int, move: DeviationGain) -> _ConfirmedDeviation | None:
        foreseen = np.append(x, move.response)
        foreseen[np.flatnonzero(traced.leaders.owner == leader)] = move.x
        if (played := _played(pool, foreseen, tolerance)) is None:
            return None
        found: DeviationGain = ask(
            leader, lambda turn: EvaluateDeviation(turn, move.x, traced.split(played)[1], tolerance)
        )
        is_ray = move.unbounded and traced.whole.distance(foreseen, played) <= _AS_FORESEEN
        return _ConfirmedDeviation(replace(found, unbounded=is_ray), played)

    groups = audit({})
    if broken := broken_constraint(traced.leaders, [found.violation for found in groups], tolerance):
        return broken
    groups, moment_check = nash.with_moment_bounds(
        pool.leaders, groups, audit, lambda leader: ask(leader, FormulateLeader)
    )
    return _conclude(pool, groups, moment_check.proven, followers.certificate, confirm)


def _conclude(
    pool: LeaderFollowerPool,
    groups: list[LeaderDeviationReport],
    proven: Mask,
    followers: Certificate,
    confirm: Callable[[int, DeviationGain], _ConfirmedDeviation | None],
) -> Check:
    gain, allowed, searched, exhausted = gathered(groups, "gain", "allowed", "searched", "exhausted")
    names, moves = pool.traced.leaders.names, [each for found in groups for each in found.deviations.values()]
    if undefined := undefined_objective(names, gain):
        return undefined
    kinds = [get_args(Stationarity)[kind] for kind in gathered(groups, "stationarity")[0]]
    stationarity = dict(zip(names, kinds, strict=True))

    def gaps() -> Gaps:
        allowances = [*allowed, *(followers.allowances or {}).values()]
        return Gaps([*names, *followers.gaps], [*gain, *followers.gaps.values()], allowances)

    def certificate(level: Level, message: str) -> Certificate:
        return replace(gaps().certificate(level, message), stationarity=stationarity)

    tempted = sorted((leader for leader, own in enumerate(moves) if own), key=lambda leader: -gain[leader])
    unanswered = []
    for leader, move in [(each, own) for each in tempted for own in moves[each]]:
        if (played := confirm(leader, move)) is None:
            unanswered.append(f"{names[leader]} seems to gain {move.amount:.6g}")
        elif played.gain.refutes:
            found, deviated = played
            gain[leader], allowed[leader] = found.amount, found.allowed
            strategies = pool.traced.whole.strategies(deviated)
            answer = {name: strategies[name] for name in pool.traced.followers.names}
            deviation = Deviation(names[leader], strategies[names[leader]], found.amount, answer)
            refuted = replace(gaps().refuted_by(deviation, found.unbounded), stationarity=stationarity)
            return Check(refuted, deviated, found.unbounded)
    if unanswered:
        return unchecked(f"{unanswered[0]} by a move to which the followers' answer could not be computed.")
    if not (searched := searched | proven).all():
        return unchecked(
            f"The followers' answer to no other move of {names[int(np.argmin(searched))]} could be computed."
        )
    if tempted:
        message = (
            f"{names[tempted[0]]} would gain {gain[tempted[0]]:.6g} at a solution of the followers' "
            "first-order conditions that they would not play. No other gain was found, and nothing proves "
            "that there is none."
        )
        return Check(certificate("local", message))
    if not proven.all():
        first = int(np.argmin(proven))
        why = "its problem is not quadratic over affine conditions, and no moment bound was tight"
        if exhausted[first]:
            why = "its branching did not finish; `branch_budget` sets the nodes"
        elif not pool.traced.reaction.is_qualified:
            why = "the followers' curved constraints may leave some of their answers without multipliers"
        message = (
            f"A search found no gain to speak of, but nothing proves that there is none for {names[first]}"
        )
        return Check(certificate("local", f"{message}: {why}."))
    if followers.level != "global":
        return Check(certificate("local", f"No leader can gain. {followers.message}"))
    message = "No leader can gain more than the tolerance, whatever it plays and the followers then answer."
    return Check(certificate("global", message))


def _played(pool: LeaderFollowerPool, profile: Array, tolerance: float) -> Array | None:
    """The profile as the followers themselves answer it, if they reach an equilibrium from its response."""
    for _ in range(1 + _CORRECTIONS):
        if (answered := pool.answer(profile)) is None:
            break
        x, response = pool.traced.split(answered.profile)
        verdict = nash.check(pool.followers(x), response[: pool.traced.reaction.strategies], tolerance)
        if verdict.passed:
            return answered.profile
        if verdict.deviated is None or verdict.unbounded:
            break
        profile = pool.traced.extended(np.append(x, verdict.deviated))
    return None
