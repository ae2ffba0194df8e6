"""The actors of a nested game, and one leader's cost as a function of its own decisions.

A profile here is the leaders' variables, then the unknowns of `FollowerConditions`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from ....agents.behaviors.runner import NO_BEHAVIORS
from ....agents.leader.nested import ComputeAllowance, DifferentiateLeader, LeaderSlopes, NestedLeaderAgent
from ....sim.model.arrays import Array, magnitude
from ....sim.numerics.linalg.factorization import SingularMatrix
from ....sim.numerics.nlp.few_variables import FewVariableSearch, Sample
from ....sim.numerics.tolerances import ROUNDING
from ....sim.runtime.interface import ActorContext, Handler
from ....sim.tracing.leader_follower import TracedLevels
from ...common.player_pool import PlayerPool, Shard, player_agent
from ..response import FollowerConditions
from .reaction import Reaction

_TIE_STEPS = 8
"""The most Frank-Wolfe steps toward the equal answer that suits a leader best. A linear cost needs one."""


class NestedPool:
    """The leaders' and the followers' actors. `players` holds them all, and `leaders` is a view of it."""

    def __init__(self, traced: TracedLevels, actors: int | None, seed: int, context: ActorContext) -> None:
        def agent(shard: Shard) -> Callable[[], Handler]:
            if shard.group >= traced.leading:
                return player_agent(traced.whole, replace(NO_BEHAVIORS, seed=seed), shard)
            return partial(NestedLeaderAgent, shard.template, traced.whole.tables[shard.group][shard.members])

        self.traced, self.seed, self.players = traced, seed, PlayerPool(context, traced.whole, agent, actors)
        self.leaders = self.players.part(traced.leaders, 0)
        self._followers = self.players.part(traced.followers, traced.leading)

    def conditions(self, x: Array) -> FollowerConditions:
        """The followers' conditions, with the leaders' strategies fixed at x."""
        return FollowerConditions(self._followers.with_background(self.leaders.signals_at(x)))

    def respond(self, profile: Array) -> Reaction | None:
        """The followers' equilibrium at the profile's x, sought from its response, or None if none is found.

        A profile that ends with the followers' starting strategies starts them cold.
        """
        x, start = self.traced.split(profile)
        conditions = self.conditions(x)
        model = conditions.solve(start, not np.array_equal(start, self.traced.followers.start))
        return model and Reaction(conditions, model)


@dataclass(frozen=True)
class Outcome:
    """What lies behind a `Sample` of a leader's cost."""

    profile: Array
    request: DifferentiateLeader
    is_tied: bool = False
    """Whether the leader's formulas may differ between equal answers of the followers."""
    tie_gain: float = 0.0
    """What another of those answers may still gain the leader, to first order."""


class NestedLeader:
    """One leader's problem at a profile. `search` runs over its decisions, which are x there."""

    def __init__(self, pool: NestedPool, leader: int, profile: Array) -> None:
        leaders = pool.traced.leaders
        self._pool, self._profile = pool, profile
        self._shard = next(each for each in pool.leaders.shards if leader < each.first_player + each.count)
        self._member, template = leader - self._shard.first_player, self._shard.template
        self._entries = own = np.flatnonzero((leaders.owner == leader) & leaders.is_decision)
        self._equal = template.exact_equal[: len(template.exact_equal) - len(template.shared_rows)]
        self._reads = sparse.csr_matrix(sparse.eye(leaders.signals))[template.reads]
        self.x, self.lower, self.upper, self.unit = (
            each[own] for each in (profile, leaders.lower, leaders.upper, leaders.unit)
        )
        self.search = FewVariableSearch(self._evaluate, self.lower, self.upper, self.unit)

    def survey(self) -> None:
        """Search the leader's whole range. The same profile gives the same points."""
        self.search.survey(self.x, np.random.default_rng(self._pool.seed))

    def as_given(self) -> Sample | None:
        """The sample at the profile with its own response, whether or not that suits the leader best."""
        return self._evaluate(self.x, None, is_optimistic=False)

    def allowance(self, tolerance: float, here: Sample, there: Sample | None = None) -> float:
        """The largest gain that is within the tolerance for the move to `there`, or else for any move."""
        request = ComputeAllowance(here.source.request, there and there.source.request, tolerance)
        return self._pool.leaders.ask_shards([(self._shard, request)])[0] + ROUNDING * here.scale[0]

    @np.errstate(all="ignore")
    def _evaluate(self, x: Array, near: Sample | None, is_optimistic: bool = True) -> Sample | None:
        profile = (near.source.profile if near else self._profile).copy()
        profile[self._entries] = x
        if (reaction := self._pool.respond(profile)) is None:
            return None
        leaders = self._pool.traced.split(profile)[0]
        try:
            sample, slopes = self._sample(leaders, reaction)
            if not np.isfinite(sample.values).all():
                return None
            if is_optimistic and reaction.is_tied(self._reads):
                return self._optimistic(leaders, reaction, sample, slopes)
        except SingularMatrix:  # a derivative of the followers' conditions has no value
            return None
        return sample

    def _sample(self, leaders: Array, reaction: Reaction) -> tuple[Sample, LeaderSlopes]:
        """The leader's formulas, with their total derivatives by the chain rule through the response."""
        template, x = self._shard.template, leaders[self._entries]
        request = DifferentiateLeader(
            self._member, self._shard.of(leaders)[self._member], reaction.signals[template.reads]
        )
        slopes: LeaderSlopes = self._pool.leaders.ask_shards([(self._shard, request)])[0]
        pushes = np.zeros((len(reaction.signals), len(x)))
        pushes[template.writes] = _finite(slopes.terms_by_x)
        total = _finite(slopes.by_x + slopes.by_signals @ reaction.rates(pushes)[template.reads])
        scale = (magnitude(slopes.by_x) + np.abs(total)) @ np.maximum(np.abs(x), self.unit)
        scale += magnitude(abs(slopes.by_signals) @ np.abs(request.signals))
        scale = np.where(scale > 0, scale, np.where(slopes.values != 0, np.abs(slopes.values), 1.0))
        outcome = Outcome(np.append(leaders, reaction.model.point), request)
        return Sample(x, slopes.values, total, scale, self._equal, outcome), slopes

    def _optimistic(self, leaders: Array, reaction: Reaction, sample: Sample, slopes: LeaderSlopes) -> Sample:
        """The sample at the equal answer that suits the leader best, by Frank-Wolfe steps."""

        def at(point: Array) -> tuple[Reaction, Sample, LeaderSlopes] | None:
            there = self._pool.respond(np.append(leaders, point))
            return there and (there, *self._sample(leaders, there))

        gain = np.inf
        for _ in range(_TIE_STEPS):
            by_signals, point = slopes.by_signals @ self._reads, reaction.model.point
            vertex = reaction.best_tie(by_signals, sample.values[1:], self._equal)
            if vertex is None or (found := at(vertex)) is None:
                gain = np.inf if sample.is_feasible else 0.0
                break
            change = found[0].signals - reaction.signals
            gain, end_slope = -(by_signals @ change)[0], (found[2].by_signals @ self._reads @ change)[0]
            if sample.is_feasible and gain <= ROUNDING * sample.scale[0]:
                break
            if sample.is_feasible and end_slope > 0:  # the least cost lies between the two answers
                found = at(point + gain / (gain + end_slope) * (vertex - point))
            if found is None or not found[1].rank < sample.rank:
                break
            reaction, sample, slopes = found
        return replace(sample, source=replace(sample.source, is_tied=True, tie_gain=gain))


def _finite(slopes: Array) -> Array:
    """Slopes with zero for those that are not finite, as that of a root is at zero."""
    return np.where(np.isfinite(slopes), slopes, 0.0)
