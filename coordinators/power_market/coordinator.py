"""The method `gauss-seidel` for power markets, and the check of given bids."""

import time
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ...agents.behaviors.registry import BehaviorSpec
from ...agents.behaviors.rules import BestResponse, Fixed, Truthful
from ...agents.play.messages import Settle, TakeTurn, TurnResult
from ...agents.play.participant import Participant
from ...agents.power.bids import BidLayout
from ...agents.power.operator import PowerOperator
from ...agents.power.search import Budget
from ...sim.model.arrays import Array
from ...sim.model.errors import InputError, listing
from ...sim.model.power import PowerMarket
from ...sim.model.result import Certificate, Result
from ...sim.record.events import ActorsStarted, Checkpointed, Iterated, Noted, PhaseStarted, Recorded
from ...sim.record.serialization import decode, encode
from ...sim.runtime.interface import ActorContext, Interrupted
from ...sim.tracing.assemble import OnProgress
from ..common.coordinator import Coordinator, Job, RunRequest
from ..common.given_profile import CheckRequest
from ..options import GaussSeidel, Play
from ..play import simulation
from ..play.environment import OPERATOR
from ..play.history import History
from ..play.simulation import SimulationState
from .best_responses import Ending, respond_in_turn
from .certificate import Findings
from .environment import PowerEnvironment
from .strategies import profiles_of, strategies_of, strategies_over
from .what_ifs import WhatIfPool

METHODS = (GaussSeidel,)
_UNUSED_OPTIONS = {
    "damping": "bids lie on a grid",
    "tolerance": "firms move until none gains more than gap_tolerance",
    "starts": "the search starts from truthful bids, and `restarts` others follow a cycle",
}


def prepare(market: PowerMarket, request: RunRequest, on_progress: OnProgress) -> Job:
    """Refuse the options that mean nothing for bids, and return the job."""
    for name, reason in _UNUSED_OPTIONS.items():
        if getattr(request.method, name) != getattr(GaussSeidel(), name):
            raise InputError(f"a power market has no use for it, since {reason}.", ("method", name))
    return partial(BidCoordinator, PowerEnvironment(market, replace(request, method=Play())), request)


def certify(market: PowerMarket, request: CheckRequest) -> Certificate:
    """Play the given bids, and check one auction after another until one is refuted."""
    layout, budget = BidLayout(market), Budget.of(market, request.branch_budget)
    profiles = profiles_of(layout, request.strategies)
    for name, space, own in zip(layout.names, layout.spaces, layout.entries, strict=True):
        if problem := space.why_not_allowed(np.concatenate([each[own] for each in profiles])):
            return Certificate("unchecked", f"The bid of {name} {problem}.")
    request.context.spawn({OPERATOR: partial(PowerOperator, market)})
    pool, findings, states = WhatIfPool(request.context, layout), Findings(), None
    for number, profile in enumerate(profiles if layout.names else [], 1):
        settled = pool.settle(layout.public_state(number, profile, states))
        findings.check(pool, settled, request.tolerance, budget)
        if findings.deviation:
            break
        states = settled.next_public_state
    return findings.certificate(layout, market.rounds, budget)


@dataclass
class BidSearchState:
    """The auctions that are done, and so the content of a checkpoint."""

    played: SimulationState
    profiles: list[Array] = field(default_factory=list)
    sweeps: int = 0
    findings: Findings = field(default_factory=Findings)
    failures: dict[int, str] = field(default_factory=dict)
    """The status of each round in which no equilibrium was found."""
    cycle: tuple[int, list[Array]] | None = None
    """The first round whose best responses cycled, and their profiles."""


CHECKPOINT_TAGS = simulation.CHECKPOINT_TAGS | {"BidSearch": BidSearchState, "BidFindings": Findings}


class BidCoordinator(Coordinator):
    """Finds an equilibrium of each auction in turn, from the state that the one before leaves.

    A firm whose behaviour is `truthful` or `fixed` keeps that bid. All others play best responses.
    """

    def __init__(self, environment: PowerEnvironment, request: RunRequest, context: ActorContext) -> None:
        assert isinstance(request.method, GaussSeidel)
        self._environment, self._request, self._context = environment, request, context
        self._method, self._layout = request.method, environment.layout
        self._budget = Budget.of(self._layout.market, self._method.branch_budget)
        context.emit(
            ActorsStarted(len(self._layout.names), context.spawn({OPERATOR: environment.operator()}))
        )
        self._pool, self._history = WhatIfPool(context, self._layout, request.actors), History(environment)
        kinds = {
            name: each.kind if isinstance(each, BehaviorSpec) else type(each)
            for name, each in request.assignment.behaviors.items()
        }
        self._held = [name for name, kind in kinds.items() if kind in (Truthful, Fixed)]
        self._remarks = list(environment.warnings)
        if self._held:
            self._remarks.append(f"The bids of {listing(self._held)} were held as their behaviours set them.")
        if replaced := [name for name, kind in kinds.items() if kind not in (Truthful, Fixed, BestResponse)]:
            self._remarks.append(f"Best responses took the place of the behaviours of {listing(replaced)}.")
        self._state: BidSearchState | None = None
        self._started = time.perf_counter()

    def run(self) -> None:
        context, schedule, method = self._context, self._context.schedule, self._method
        for remark in self._remarks:
            context.emit(Noted(remark))
        if schedule.saved:
            state: BidSearchState = decode(schedule.saved, CHECKPOINT_TAGS)
        else:
            start = context.link(OPERATOR).handle(Settle(0, self._layout.truthful))
            state = BidSearchState(SimulationState(0, start))
        self._state = state
        context.emit(PhaseStarted(method.name, method.gap_tolerance))
        try:
            while state.played.round < self._environment.rounds:
                if context.should_stop():
                    raise Interrupted
                self._solve_auction(state)
                if schedule.is_due():
                    self._checkpoint(state)
        except Interrupted:
            self._checkpoint(state)
            raise
        finally:
            self._flush_history()

    def _solve_auction(self, state: BidSearchState) -> None:
        """Find the next auction's bids, settle it and check it. `state` changes only at the end."""
        layout, method, number = self._layout, self._method, state.played.round + 1
        firms = [firm for firm, name in enumerate(layout.names) if name not in self._held]
        residuals: list[float] = []
        endings: list[Ending] = []

        def on_sweep(residual: float) -> None:
            residuals.append(residual)
            seconds = time.perf_counter() - self._started
            self._context.emit(
                Iterated(state.sweeps + len(residuals), method.name, seconds, residual, {"round": number})
            )

        for attempt in range(method.restarts + 1):
            public_state = self._start(state, attempt)
            endings.append(
                respond_in_turn(
                    self._pool,
                    public_state,
                    firms,
                    self._budget,
                    method.gap_tolerance,
                    method.max_iterations,
                    on_sweep,
                )
            )
            if endings[-1].status != "cycling":
                break
        ending = endings[-1] if endings[-1].status == "converged" else endings[0]
        settled = self._pool.settle(
            layout.public_state(number, ending.profile, state.played.last.next_public_state)
        )
        if method.certify:
            state.findings.check(self._pool, settled, method.gap_tolerance, self._budget)
        state.played.add(settled)
        state.profiles.append(settled.profile)
        state.sweeps += len(residuals)
        if ending.status != "converged":
            state.failures[number] = ending.status
        if ending.cycle and not state.cycle:
            state.cycle = number, list(ending.cycle)
        if self._context.schedule.is_recorded and self._history.add(number, settled):
            self._flush_history()

    def _start(self, state: BidSearchState, attempt: int) -> Array:
        """The public state to start from: truthful bids first, then the highest, and then random ones."""
        layout, last = self._layout, state.played.last
        number = state.played.round + 1
        public_state = layout.public_state(number, layout.truthful, last.next_public_state)
        profile, random = (
            layout.profile(public_state),
            np.random.default_rng([self._request.seed, number, attempt]),
        )
        oracles = self._environment.oracles(self._context.link(OPERATOR)) if self._held else {}
        for name, space, own in zip(layout.names, layout.spaces, layout.entries, strict=True):
            if name in self._held:
                turn = TakeTurn(1, profile[own], 0.0, last.public, last.public_state, public_state)
                reply = Participant(self._request.assignment, name, oracles[name]).handle(turn)
                assert isinstance(reply, TurnResult)
                profile[own] = reply.action
            elif attempt:
                drawn = np.array([random.choice(space.grids[each]) for each in space.variables])
                profile[own] = space.padded(space.upper if attempt == 1 else drawn)
        return public_state

    def _checkpoint(self, state: BidSearchState) -> None:
        if self._context.schedule.is_on:
            self._flush_history()
            self._context.emit(Checkpointed(encode(state, CHECKPOINT_TAGS)))
            self._context.schedule.mark_taken()

    def _flush_history(self) -> None:
        if tables := self._history.flush():
            self._context.emit(Recorded(tables))

    def result(self) -> Result:
        """The bids of the auctions that are done, with the mean profits over them."""
        state, layout, rounds = self._state, self._layout, self._environment.rounds
        reason = "The run ended before the check." if self._method.certify else "The check was switched off."
        certificate = Certificate("unchecked", reason)
        if not state or not state.profiles:
            return Result(layout.market.kind, self._method.name, "not-converged", "", 0, 0.0, certificate)
        if self._method.certify and len(state.profiles) == rounds:
            certificate = state.findings.certificate(layout, rounds, self._budget)
        played = state.played
        result = Result(
            layout.market.kind,
            self._method.name,
            "cycling" if state.cycle else "not-converged" if state.failures else "converged",
            " ".join([*self._outcome(state), *played.imbalances(), *self._remarks]),
            state.sweeps,
            0.0,
            certificate,
            "nash",
            strategies_over(layout, state.profiles),
            dict(zip(layout.names, (played.totals["payoffs"] / played.round + 0.0).tolist(), strict=True)),
        )
        if state.cycle:
            window = layout.market.auction_in(state.cycle[0])
            result = replace(result, cycle=[strategies_of(layout, each, window) for each in state.cycle[1]])
        return self._environment.complete_result(result, played.last, played.totals)

    def _outcome(self, state: BidSearchState) -> list[str]:
        """Sentences on how the best responses ended."""
        rounds, method = self._environment.rounds, self._method

        def where(status: str) -> str:
            numbers = [number for number, each in state.failures.items() if each == status]
            return (
                f" in {len(numbers):,} of {rounds:,} auctions (round {listing(numbers)})"
                if rounds > 1
                else ""
            )

        sentences = []
        if not state.failures:
            sentences.append(
                f"Best responses came to rest{f' in each of {rounds:,} auctions' * (rounds > 1)}."
            )
        if state.cycle:
            sentences.append(
                f"Best responses cycle{where('cycling')}, and {method.restarts} further starts led to no "
                "equilibrium. There may be none in pure bids. "
                f"`cycle` has the {len(state.cycle[1]):,} moves of the first cycle."
            )
        if "not-converged" in state.failures.values():
            sentences.append(
                f"Firms still moved after {method.max_iterations:,} sweeps{where('not-converged')}."
            )
        return sentences + ["Payoffs are means over the auctions."] * (rounds > 1)
