"""The coordinator of small leaders over large followers, and its rounds of best responses."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ....sim.model.arrays import Array
from ....sim.model.game import LeaderFollowerGame
from ....sim.model.result import Concept, Table
from ....sim.numerics.linalg.triplets import Triplets
from ....sim.numerics.nlp.few_variables import Sample
from ....sim.numerics.nlp.multipliers import FirstOrder, least_multipliers
from ....sim.numerics.tolerances import OPTIMALITY, ROUNDING
from ....sim.runtime.interface import ActorContext
from ....sim.tracing.assemble import OnProgress
from ....sim.tracing.leader_follower import TracedLevels, reads_prices, trace_levels
from ....sim.tracing.reported import Multipliers, is_named, reported_multipliers
from ....sim.tracing.start import complete_profile, scattered_start, undefined_player
from ...common.certificate import unchecked
from ...common.coordinator import Job, RunRequest
from ...common.start_table import multiplier_table
from ...common.warm_start import WarmStart
from ...nash.linearization import equality_mask
from ...nash.multipliers import named_multipliers
from ...options import Auto, GaussSeidel, SearchMethod
from ...search.attempt import Attempt, MethodPlan, given_up
from ...search.damping import Damping
from ...search.loop import AlgorithmState, Progress, Termination, iterate
from ...search.pure_strategies import PureStrategyCoordinator
from ..response import OPTIMISTIC
from .certificate import check
from .pool import NestedLeader, NestedPool

_FEW_DECISIONS = 10
"""The most decisions of a leader whose range can still be searched by sampling."""
_MANY_DECISIONS, _MANY_BESIDE_PRICES = 500, 2000
"""Above this many decisions of the followers, their KKT system is too slow in a leader's problem. The second
limit is for a linear market with prices, where strong duality lets branching prove much larger ones."""
_CYCLE_POINTS_CHECKED = 4
"""At most this many profiles of a cycle are checked, to report the one that is nearest to an equilibrium."""


class _SurveyingGaussSeidel(GaussSeidel):
    """The fallback of `auto`, in which each response searches the leader's whole range."""


def is_nested(game: LeaderFollowerGame) -> bool:
    """Whether the leaders are small and continuous, and the followers too large for an MPCC."""
    decisions = sum(len(each.members) * len(each.integers) for each in game.followers)
    is_small = all(len(each.integers) <= _FEW_DECISIONS and not each.integers.any() for each in game.leaders)
    if not is_small or decisions <= _MANY_DECISIONS:
        return False
    return decisions > _MANY_BESIDE_PRICES or not _clears_by_linear_program(game)


def _clears_by_linear_program(game: LeaderFollowerGame) -> bool:
    """Whether the followers are a market with prices whose pieces are likely to suit the simplex method."""
    if any(each.complements for each in game.followers):
        return True
    return any(map(reads_prices, game.leaders)) and all(
        each.has_linear_costs for each in trace_levels(game, lifts_sums=True).followers.templates
    )


def prepare(game: LeaderFollowerGame, request: RunRequest, on_progress: OnProgress) -> Job:
    """Trace the game without the followers' KKT system, and plan the attempts of `auto`."""
    assert isinstance(request.method, Auto)
    given = request.method.common()
    steps: list[tuple[SearchMethod, bool]] = [
        (GaussSeidel(**given), False),
        (_SurveyingGaussSeidel(**given), False),
    ]
    reason = "the followers are large, so each leader searches its own few decisions"
    traced = trace_levels(game, on_progress, lifts_sums=True)
    return partial(NestedCoordinator, traced, request, MethodPlan(steps, reason))


class NestedRounds:
    """Rounds of best responses. The residual is the leaders' relative distance from their best responses."""

    patience = 30

    def __init__(self, pool: NestedPool, progress: Progress, surveys: bool) -> None:
        self._pool, self._surveys, self._leaders = pool, surveys, pool.traced.leaders
        self._damping = Damping(self._leaders, progress, None, least=1 / 4)

    def memory(self) -> tuple[Any, ...]:
        return self._damping.memory()

    def recall(self, memory: tuple[Any, ...]) -> None:
        self._damping.recall(memory)

    def begin(self, profile: Array) -> AlgorithmState:
        return AlgorithmState(profile=profile)

    def step(self, state: AlgorithmState) -> AlgorithmState:
        """One round. Each leader sees the moves before its own."""
        leaders, profile, count = self._leaders, state.profile, len(self._leaders.start)
        x, responses, failed = profile[:count], profile[:count].copy(), None
        for number, name in enumerate(leaders.names):
            best = self._best_response(NestedLeader(self._pool, number, profile))
            if best is None or not best.is_feasible:
                failed = failed or name
            if best is not None:
                responses = np.where(leaders.owner == number, best.source.profile[:count], responses)
                profile = np.append(self._damping.toward(x, responses), best.source.profile[count:])
        residual = leaders.distance(x, responses)
        if failed and (not residual or len(leaders.names) == 1):
            reason = f"{failed} found no move that the followers can answer within its constraints"
            return AlgorithmState(profile=profile, termination=Termination("not-converged", reason))
        termination = (
            self._damping.watch(state.profile[: len(self._pool.traced.whole.start)], responses, residual)
            if residual
            else None
        )
        return AlgorithmState(
            profile=profile, residual=np.inf if failed else residual, termination=termination
        )

    def _best_response(self, leader: NestedLeader) -> Sample | None:
        """The best move found, or the present one if that is as good. None if every other solve failed."""
        search = leader.search
        best = (here := search.at(leader.x)) and search.descend(here)
        if self._surveys or best is None or not best.is_feasible or search.is_stuck:
            leader.survey()
            best = min(search.samples, key=lambda each: each.rank, default=None)
        if best is None or search.is_stuck:
            return None
        # The edge beyond which the followers have no answer is only as sharp as their solver's tolerance.
        least = OPTIMALITY if search.failures else ROUNDING
        if (
            here
            and here.is_feasible
            and here.values[0] - best.values[0] <= leader.allowance(least, here, best)
        ):
            return here
        return best


class NestedCoordinator(PureStrategyCoordinator):
    """Runs `NestedRounds`, and checks their answer. A profile is as in `NestedPool`."""

    kind = LeaderFollowerGame.kind

    def __init__(
        self, traced: TracedLevels, request: RunRequest, plan: MethodPlan, context: ActorContext
    ) -> None:
        self._traced, self._pool = traced, NestedPool(traced, request.actors, request.seed, context)
        self.pool = self._pool.players
        self._first_price = len(traced.whole.start) + len(equality_mask(traced.followers, common=True))
        super().__init__(context, request, plan, traced.whole, traced.whole.start)

    def random_start(self, random: np.random.Generator) -> Array:
        x = self._traced.split(scattered_start(self._traced.whole, random))[0]
        return np.append(x, self._traced.followers.start)

    def payoffs(self, profile: Array) -> dict[str, float]:
        count, has_prices = len(self._traced.whole.shared), len(profile) > self._first_price
        prices = profile[len(profile) - count :] if has_prices else np.full(count, np.nan)
        return self._traced.whole.payoffs(profile, prices)

    def attempt(self, method: SearchMethod, start: Array, label: str, restarted: bool) -> Attempt:
        return self._run(method, start, label, is_warm=False)

    def warm_attempt(self, method: SearchMethod, start: WarmStart, label: str) -> Attempt:
        whole = self._traced.whole
        if undefined := undefined_player(whole, decisions := start.decisions_in(whole)):
            return given_up(method, self.start, f"a formula of {undefined} has no value there")
        x, y = self._traced.split(complete_profile(whole, decisions))
        profile = np.append(x, self._pool.conditions(x).with_multipliers(y, start.table))
        return self._run(method, profile, label, is_warm=True)

    def start_table(self, attempt: Attempt) -> Table | None:
        return multiplier_table(self._traced.followers, attempt.multipliers, attempt.prices)

    def interpret(self, attempt: Attempt) -> tuple[Concept | None, list[str]]:
        if not attempt.succeeded:
            return None, []
        is_tied = any(here and here.source.is_tied for _, here in self._leaders_at(attempt.profile))
        return ("optimistic", [OPTIMISTIC]) if is_tied else ("leader-follower", [])

    def multipliers(self, attempt: Attempt) -> Multipliers:
        """A leader's multipliers allow for the followers' response. On a kink of that it has none."""
        (x, response), leaders = self._traced.split(attempt.profile), iter(self._leaders_at(attempt.profile))
        reported = Multipliers()
        for player in self._traced.leaders.game.players:
            wanted = is_named(player, sum(each.excess.size for each in player.constraints))
            rows = [_own_multipliers(*next(leaders), wanted) for _ in player.members]
            reported |= reported_multipliers(player, np.array(rows))
        conditions = self._pool.conditions(x)
        return reported | named_multipliers(conditions.players, response[: conditions.width], attempt.prices)

    def _leaders_at(self, profile: Array) -> list[tuple[NestedLeader, Sample | None]]:
        leaders = [NestedLeader(self._pool, each, profile) for each in range(len(self._traced.leaders.names))]
        return [(leader, leader.search.at(leader.x)) for leader in leaders]

    def _run(self, method: SearchMethod, start: Array, label: str, is_warm: bool) -> Attempt:
        """Iterate, and check where that ends. Of a cycle, return the profile nearest to an equilibrium."""
        rounds = NestedRounds(self._pool, self.progress, isinstance(method, _SurveyingGaussSeidel))
        state, termination = iterate(rounds, start, method, self.progress, label, is_warm)
        candidates = [state.profile, *termination.cycle[: _CYCLE_POINTS_CHECKED * method.certify]]
        attempts = [self._check(Attempt(method, profile, None, termination)) for profile in candidates]
        return min(attempts, key=lambda attempt: attempt.check.gap)

    def _check(self, attempt: Attempt) -> Attempt:
        if (reaction := self._pool.respond(attempt.profile)) is None:
            problem = "the followers have no response to the leaders' strategies"
            if attempt.termination.status == "converged":
                attempt = replace(attempt, termination=Termination("not-converged", problem))
            return replace(attempt, check=unchecked(f"{problem.capitalize()}."))
        _, own, prices = reaction.conditions.split(reaction.model.point)
        profile = np.append(self._traced.split(attempt.profile)[0], reaction.model.point)
        attempt = replace(attempt, profile=profile, prices=prices, multipliers=own)
        if not attempt.method.certify:
            return attempt
        self.progress.phase("certificate")
        return replace(attempt, check=check(self._pool, profile, attempt.method.gap_tolerance))


def _own_multipliers(leader: NestedLeader, here: Sample | None, wanted: Any) -> Array:
    if here is None or not wanted.any():
        return np.full(len(wanted), np.nan)
    size = np.maximum(np.abs(here.x), leader.unit)
    room = (here.x - leader.lower) / size, (leader.upper - here.x) / size
    jacobian, slack = Triplets.of(sparse.csr_array(here.slopes[1:])), -here.values[1:] / here.scale[1:]
    return least_multipliers(
        FirstOrder(here.slopes[0], here.scale[0] / size, *room, jacobian, slack, here.equal), wanted
    )
