"""The certificate of a nested game: the followers' own, then a search of each leader's range.

A search bounds nothing, so the level is at best `local`.
"""

from dataclasses import replace

import numpy as np

from ....sim.model.arrays import Array
from ....sim.model.result import Deviation
from ....sim.numerics.nlp.few_variables import Sample
from ....sim.numerics.verification.allowance import resolution
from ...common.certificate import Check, Gaps, outside_bounds, unchecked
from ...nash import certificate as nash
from .pool import NestedLeader, NestedPool

_CONFIRMATIONS = 4
"""The most deviations of one leader that the followers check, the best first."""


def check_given(pool: NestedPool, profile: Array, tolerance: float) -> Check:
    """Check a profile that was computed elsewhere, and so has no multipliers and may be rounded."""
    traced, (x, y) = pool.traced, pool.traced.split(profile)
    if outside := outside_bounds(traced.leaders, x, tolerance):
        return outside
    x = np.clip(x, traced.leaders.lower, traced.leaders.upper)
    conditions = pool.conditions(x)
    if not (followers := nash.check(conditions.players, y, tolerance)).passed:
        return followers
    start = conditions.with_multipliers(nash.exact_profile(conditions.players, y), None)
    reaction = pool.respond(np.append(x, start))
    # Near an optimum, a gain of `tolerance` corresponds to a distance of about its square root.
    if reaction is None or traced.followers.distance(y, reaction.model.point) > 10 * tolerance**0.5:
        return unchecked("The followers' strategies are near no solution of their first-order conditions.")
    return check(pool, np.append(x, reaction.model.point), tolerance)


def check(pool: NestedPool, profile: Array, tolerance: float) -> Check:
    """Check a profile whose response the followers have computed: first the followers, then the leaders."""
    if not (followers := _check_followers(pool, profile, tolerance)).passed:
        return followers
    names, theirs = pool.traced.leaders.names, followers.certificate
    gains, allowances, tried, failures, doubts = [], [], 0, 0, []

    def gaps() -> Gaps:
        allowed = [*allowances, *(theirs.allowances or {}).values()]
        return Gaps([*names[: len(gains)], *theirs.gaps], [*gains, *theirs.gaps.values()], allowed)

    for number, name in enumerate(names):
        leader = NestedLeader(pool, number, profile)
        if (here := leader.as_given()) is None or (tied := leader.search.at(leader.x)) is None:
            return unchecked(f"A formula of {name} has no value at this profile.")
        if (violation := here.violations.max(initial=0.0)) > tolerance:
            return unchecked(f"The profile breaks a constraint of {name}, by {violation:.1e} of its size.")
        leader.search.descend(tied)
        leader.survey()
        moves = sorted(
            (each for each in leader.search.samples if each.is_feasible), key=lambda each: each.rank
        )
        better = [(move, gain) for move in moves if (gain := _gain(leader, here, move, tolerance)) > 0]
        refuting = [each for each in better if each[1] > leader.allowance(tolerance, here, each[0])]
        gains.append(better[0][1] if better else 0.0)
        allowances.append(max(leader.allowance(tolerance, here), 0.0 if refuting else gains[-1]))
        for move, gain in refuting[:_CONFIRMATIONS]:
            if _check_followers(pool, move.source.profile, tolerance).passed:
                gains[-1], allowances[-1] = gain, leader.allowance(tolerance, here, move)
                strategies = pool.traced.whole.strategies(move.source.profile)
                response = {each: strategies[each] for each in pool.traced.followers.names}
                return Check(
                    gaps().refuted_by(Deviation(name, strategies[name], gain, response)), move.source.profile
                )
        if refuting:
            doubts.append(
                f"{name} seems to gain {gains[-1]:.6g} by a move that the followers do not confirm."
            )
        elif leader.search.is_stuck:
            doubts.append(f"The followers' answer to no other move of {name} could be computed.")
        elif tied.source.tie_gain > allowances[-1]:
            doubts.append(f"Of the followers' equal answers, the best for {name} was not found.")
        tried, failures = tried + len(leader.search.samples), failures + leader.search.failures
    if doubts:
        return unchecked(doubts[0])
    sentences = [
        f"A search of {tried:,} moves across the leaders' ranges found no gain to speak of, but nothing "
        "proves that there is none: followers this large are branched on only if `branch_budget` is set."
    ]
    if failures:
        sentences.append(f"For {failures:,} more moves, no answer of the followers or no payoff was found.")
    sentences.append("No follower can gain." if theirs.level == "global" else theirs.message)
    return Check(gaps().certificate("local", " ".join(sentences)))


def _check_followers(pool: NestedPool, profile: Array, tolerance: float) -> Check:
    x, response = pool.traced.split(profile)
    conditions = pool.conditions(x)
    y, own, prices = conditions.split(response)
    verdict = nash.check(conditions.players, y, tolerance, None, own, prices)
    if verdict.deviated is None or verdict.unbounded:
        return Check(verdict.certificate)
    return replace(verdict, deviated=np.append(x, conditions.with_multipliers(verdict.deviated, None)))


def _gain(leader: NestedLeader, here: Sample, move: Sample, tolerance: float) -> float:
    """The gain of a move, without what the slope at the profile makes of a change below its resolution."""
    tiny = np.minimum(np.abs(move.x - here.x), resolution(tolerance, here.x, leader.unit))
    return float(here.values[0] - move.values[0] - np.abs(here.slopes[0]) @ tiny)
