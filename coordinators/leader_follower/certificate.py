"""The certificate of a leader-follower game: the followers are in equilibrium, and no leader gains by moving.

A leader searches over the followers' KKT conditions, which may have solutions that are no equilibrium. So a
deviation counts only once the followers' own actors have confirmed the response to it.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, get_args

import numpy as np

from ...agents.leader.messages import (
    ChoosePrices,
    DeviationGain,
    EvaluateDeviation,
    FindLeaderDeviations,
    FormulateLeader,
    LeaderDeviationReport,
    LeaderState,
    PredictResponse,
    SearchBudget,
)
from ...sim.model.arrays import Array
from ...sim.model.result import Certificate, Deviation, Level, Stationarity
from ...sim.numerics.mpcc.problem import time_limit
from ...sim.numerics.tolerances import DISTINCT
from ...sim.tracing.leader_follower import TracedLeaderFollower, reads_prices
from ..common.certificate import (
    Check,
    Gaps,
    broken_constraint,
    join_fields,
    outside_bounds,
    unchecked,
    undefined_objective,
)
from ..nash import certificate as nash
from ..sdp.deviations import MomentCheck
from .pool import LeaderFollowerPool

_STARTS = 12
"""The random starts in the search for a leader's deviation, where branching gives no proof."""
_CORRECTIONS = 2
"""How often the followers solve again from a follower's deviation, if their KKT point is no equilibrium."""


class _ConfirmedDeviation(NamedTuple):
    """A leader's gain under the response that the followers computed, and the profile that results."""

    gain: DeviationGain
    profile: Array


def check_given(pool: LeaderFollowerPool, profile: Array, tolerance: float, nodes: int | None) -> Check:
    """Check a profile that was computed elsewhere, and so has no multipliers and may be rounded.

    The followers' strategies must pass their own check. They are then replaced by a nearby solution of the
    followers' KKT conditions, and that profile goes to `check`.
    """
    traced, (x, y) = pool.traced, pool.traced.split(profile)
    if outside := outside_bounds(traced.leaders, x, tolerance):
        return outside
    x = np.clip(x, traced.leaders.lower, traced.leaders.upper)
    if fractional := _not_whole(traced, x, tolerance):
        return fractional
    x = np.where(traced.is_integer, np.round(x), x)
    players = pool.followers(x)
    if not (followers := nash.check(players, y, tolerance)).passed:
        return followers
    response = pool.ask_a_leader(PredictResponse(players.background.values, nash.exact_profile(players, y)))
    given = traced.pad(np.append(x, y))
    for start in [given] if response is None else [np.append(x, response), given]:
        equilibrium = pool.solve_followers(start)
        # Near an optimum, a gain of `tolerance` corresponds to a distance of about its square root.
        if equilibrium and traced.whole.distance(given, equilibrium.profile) <= 10 * tolerance**0.5:
            has_prices = any(map(reads_prices, traced.leaders.game.players))
            return (_check_at_best_prices if has_prices else check)(
                pool, equilibrium.profile, tolerance, nodes
            )
    return unchecked("The followers' strategies are near no solution of their first-order conditions.")


def _check_at_best_prices(
    pool: LeaderFollowerPool, profile: Array, tolerance: float, nodes: int | None
) -> Check:
    """Check strategies that may leave the shadow prices open.

    A leader refutes them only if it gains even over the prices that suit it best.
    """
    names, (x, response) = pool.traced.leaders.names, pool.traced.split(profile)
    leader, tried, signals = 0, set(), pool.leaders.signals_at(x).values
    while leader not in tried:
        tried.add(leader)
        if (priced := pool.ask_leader(leader, x, signals, response, ChoosePrices)) is None:
            return unchecked(f"The shadow prices that suit {names[leader]} best could not be computed.")
        verdict = check(pool, np.append(x, priced), tolerance, nodes)
        deviation = verdict.certificate.deviation
        if deviation is None or deviation.player == names[leader] or deviation.player not in names:
            return verdict
        leader = names.index(deviation.player)
    return unchecked("These strategies leave the shadow prices open, and the leaders prefer different ones.")


def check(pool: LeaderFollowerPool, profile: Array, tolerance: float, nodes: int | None) -> Check:
    """Check a profile whose response the followers have computed: first the followers, then the leaders.

    `tolerance` is the relative gain that is allowed. `nodes` limits each leader's branch and bound, and None
    chooses a limit from the problem's size.
    """
    seconds = time_limit(nodes)  # for all branching and all moment bounds together
    with pool.players.sdp.limited_to(seconds):
        return _check(pool, profile, tolerance, SearchBudget(nodes, _STARTS, deadline=time.time() + seconds))


def _not_whole(traced: TracedLeaderFollower, x: Array, tolerance: float) -> Check | None:
    """The verdict `unchecked` if an integer decision is further than `tolerance` from a whole number."""
    if not len(fractional := np.flatnonzero(traced.is_integer & (np.abs(x - np.round(x)) > tolerance))):
        return None
    name, value = traced.leaders.names[traced.leaders.owner[fractional[0]]], x[fractional[0]]
    return unchecked(f"The strategy of {name} is not feasible: an integer decision is {value:.10g}.")


def _check(pool: LeaderFollowerPool, profile: Array, tolerance: float, budget: SearchBudget) -> Check:
    traced, (x, response) = pool.traced, pool.traced.split(profile)
    if fractional := _not_whole(traced, x, 0.0):
        return fractional
    players = pool.followers(x)
    followers = nash.check(players, response[: traced.reaction.strategies], tolerance)
    if not followers.passed:
        deviated = None if followers.deviated is None else traced.pad(np.append(x, followers.deviated))
        return Check(followers.certificate, None if followers.unbounded else deviated)
    signals = players.background.values

    def find_deviations(hints: dict[int, Array]) -> list[LeaderDeviationReport]:
        return pool.leaders.ask_players(
            lambda shard: FindLeaderDeviations(
                shard.of(x), signals, response, tolerance, budget, shard.own(hints)
            )
        )

    def ask(leader: int, request: Callable[[LeaderState], Any]) -> Any:
        return pool.ask_leader(leader, x, signals, response, request)

    def confirm(leader: int, move: DeviationGain) -> _ConfirmedDeviation | None:
        predicted = np.append(x, move.response)
        predicted[np.flatnonzero(traced.leaders.owner == leader)] = move.x
        if (played := _confirmed_profile(pool, predicted, tolerance)) is None:
            return None
        found: DeviationGain = ask(
            leader, lambda state: EvaluateDeviation(state, move.x, traced.split(played)[1], tolerance)
        )
        # The followers may have many equal answers, so it is the gain that has to be as predicted.
        is_ray = move.unbounded and found.amount >= (1 - DISTINCT) * move.amount
        return _ConfirmedDeviation(replace(found, unbounded=is_ray), played)

    reports = find_deviations({})
    if broken := broken_constraint(traced.leaders, [found.violation for found in reports], tolerance):
        return broken
    reports, moment_check = nash.with_moment_bounds(
        pool.leaders, reports, find_deviations, lambda leader: ask(leader, FormulateLeader)
    )
    return _conclude(pool, reports, moment_check, followers.certificate, confirm)


def _conclude(
    pool: LeaderFollowerPool,
    reports: list[LeaderDeviationReport],
    moment_check: MomentCheck,
    followers: Certificate,
    confirm: Callable[[int, DeviationGain], _ConfirmedDeviation | None],
) -> Check:
    """The verdict from the leaders' `reports`, and from the certificate of the `followers`.

    `confirm(leader, move)` evaluates a deviation under the followers' own response, and returns None if they
    find none. The first confirmed deviation that gains too much refutes the profile.
    """
    gain, allowed, searched, exhausted = join_fields(reports, "gain", "allowed", "searched", "exhausted")
    names = pool.traced.leaders.names
    moves = [each for found in reports for each in found.deviations.values()]
    if undefined := undefined_objective(names, gain):
        return undefined
    proven = moment_check.proven
    gain, allowed = moment_check.merge(np.array([bool(own) for own in moves]), gain, allowed)
    kinds = [get_args(Stationarity)[kind] for kind in join_fields(reports, "stationarity")[0]]
    stationarity = dict(zip(names, kinds, strict=True))

    def gaps() -> Gaps:
        allowances = [*allowed, *(followers.allowances or {}).values()]
        return Gaps([*names, *followers.gaps], [*gain, *followers.gaps.values()], allowances)

    def certificate(level: Level, message: str) -> Certificate:
        return replace(gaps().certificate(level, message), stationarity=stationarity)

    deviators = sorted((leader for leader, own in enumerate(moves) if own), key=lambda leader: -gain[leader])
    unanswered = []
    for leader, move in [(each, own) for each in deviators for own in moves[each]]:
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
    if deviators:
        message = (
            f"{names[deviators[0]]} would gain {gain[deviators[0]]:.6g} at a solution of the followers' "
            "first-order conditions that they would not play. No other gain was found, and nothing proves "
            "that there is none."
        )
        return Check(certificate("local", message))
    if not proven.all():
        first = int(np.argmin(proven))
        why = "branching needs moderate bounds in nonlinear terms, and no moment bound was tight"
        if not pool.traced.reaction.is_qualified:
            why = "the followers' curved constraints may leave some of their answers without multipliers"
        elif join_fields(reports, "coarse")[0][first]:
            why = "branching finished, but its tolerances exceed the allowance, as for a payoff near zero"
        elif exhausted[first]:
            why = "its branching did not finish; `branch_budget` sets the nodes and the time"
        message = (
            f"A search found no gain to speak of, but nothing proves that there is none for {names[first]}"
        )
        return Check(certificate("local", f"{message}: {why}."))
    if followers.level != "global":
        return Check(certificate("local", f"No leader can gain. {followers.message}"))
    message = "No leader can gain more than the tolerance, whatever it plays and the followers then answer."
    return Check(certificate("global", message))


def _confirmed_profile(pool: LeaderFollowerPool, profile: Array, tolerance: float) -> Array | None:
    """The profile with a checked equilibrium of the followers, sought from its response, or else None."""
    for _ in range(1 + _CORRECTIONS):
        if (equilibrium := pool.solve_followers(profile)) is None:
            break
        x, response = pool.traced.split(equilibrium.profile)
        verdict = nash.check(pool.followers(x), response[: pool.traced.reaction.strategies], tolerance)
        if verdict.passed:
            return equilibrium.profile
        if verdict.deviated is None or verdict.unbounded:
            break
        profile = pool.traced.pad(np.append(x, verdict.deviated))
    return None
