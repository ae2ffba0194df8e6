"""A leader's actor. It holds the followers' conditions, so that it can foresee their answer to any move."""

from functools import cached_property
from typing import Any

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.autodiff.graph import casadi
from ...sim.numerics.autodiff.symbolic import stack, symbols
from ...sim.numerics.mpcc.problem import Mpcc, MpccInstance
from ...sim.numerics.mpcc.reaction import FollowerKktSystem
from ...sim.numerics.nlp.sampling import scatter
from ...sim.tracing.leader_follower import LeaderTemplate
from ...sim.tracing.template import Members, Template
from ..messages import ComputeSignalTerms, SolveStatus
from ..player.derivatives import PlayerDerivatives
from .deviation import LeaderDeviationSearch
from .messages import (
    EvaluateDeviation,
    FindLeaderDeviations,
    FindOtherResponse,
    FormulateLeader,
    LeaderDeviationReport,
    LeaderMove,
    LeaderState,
    PredictResponse,
    SolveLeader,
    SolvePenalized,
)
from .problem import LeaderModel, LeaderProblem


class LeaderAgent:
    def __init__(
        self,
        template: Template,
        members: Members,
        form: LeaderTemplate,
        reaction: FollowerKktSystem,
        seed: int,
    ) -> None:
        self._model, self._reaction = (
            LeaderModel(PlayerDerivatives(template, members), form, reaction, seed),
            reaction,
        )

    def handle(
        self,
        message: ComputeSignalTerms
        | SolveLeader
        | SolvePenalized
        | FindLeaderDeviations
        | EvaluateDeviation
        | FormulateLeader
        | PredictResponse
        | FindOtherResponse,
    ) -> Any:
        with np.errstate(all="ignore"):
            match message:
                case ComputeSignalTerms():
                    return self._model.derivatives.contribute(message)
                case SolveLeader():
                    return self._lead(message)
                case SolvePenalized():
                    return self._penalize(message)
                case FindLeaderDeviations():
                    return self._audit(message)
                case EvaluateDeviation(turn, x, response, tolerance):
                    return LeaderDeviationSearch(self._model, turn, tolerance).weigh(x, response)
                case FormulateLeader(turn):
                    return LeaderProblem(self._model, turn).form()
                case PredictResponse(signals, strategies):
                    return self._reaction.solve(self._reaction.explain(strategies, signals), signals)
                case FindOtherResponse(signals, response):
                    return self._has_other_response(signals, response)

    def _lead(self, message: SolveLeader) -> LeaderMove:
        turn, problem = message.turn, LeaderProblem(self._model, message.turn)
        search = problem.respond(message.budget, message.pattern)
        if (best := search.best) is None:
            outcome = SolveStatus.INFEASIBLE if search.proven else SolveStatus.FAILED
            return LeaderMove(turn.x, turn.response, outcome, problem.terms(turn.x))
        x, response = problem.parts(best.point)
        reached = x if message.share == 1 else turn.x + message.share * (x - turn.x)
        return LeaderMove(x, response, SolveStatus[best.status.upper()], problem.terms(reached))

    def _penalize(self, message: SolvePenalized) -> LeaderMove:
        problem, model = LeaderProblem(self._model, message.turn), self._model
        instance, count = problem.instance, len(self._reaction.pairs)
        # The penalty stands in for the pairs' bounds, unless a formula may be undefined beyond them.
        bounded = ~np.isin(np.arange(len(problem.here)), instance.pairs.places)
        bounded |= problem.strategies & (not model.mpcc.is_quadratic)
        found, infeasibility = model.penalties.squared(
            instance, problem.here, message.weight, bounded, message.scaled
        )
        size = instance.size if message.scaled else np.ones_like(found.x)
        pattern = instance.pairs.nearest(found.x, size) | (instance.pairs.gaps(found.x, size) < message.near)
        x, response = problem.parts(found.x)
        return LeaderMove(
            x,
            response,
            SolveStatus[found.status.upper()],
            problem.terms(x),
            infeasibility,
            pattern[:, :count],
        )

    def _audit(self, message: FindLeaderDeviations) -> LeaderDeviationReport:
        turns = (
            LeaderState(member, x, message.signals, message.response) for member, x in enumerate(message.x)
        )
        rows = [
            LeaderDeviationSearch(self._model, turn, message.tolerance).findings(
                message.budget, message.hints.get(turn.member)
            )
            for turn in turns
        ]
        *columns, deviations = zip(*rows, strict=True)
        by_name = dict(zip(self._model.derivatives.members.names, deviations, strict=True))
        return LeaderDeviationReport(*map(np.array, columns), deviations=by_name)

    def _has_other_response(self, signals: Array, response: Array) -> bool:
        """Push the strategies both ways along a random direction, and solve from elsewhere."""
        reaction, random = self._reaction, np.random.default_rng(0)
        own = np.arange(len(response)) < reaction.strategies
        size = np.maximum(np.abs(response), reaction.unit)
        direction, others = (
            own * random.uniform(0.5, 1.5, len(own)) * random.choice([-1, 1], len(own)) / size,
            [],
        )
        for way in (direction, -direction):
            instance = MpccInstance(
                self._pushed, np.append(signals, way), reaction.lower, reaction.upper, reaction.unit, response
            )
            pieces = [instance.descend(response), instance.explore(response, 1e-4, 20).best]
            others += [piece.point for piece in pieces if piece and piece.status in ("optimal", "unbounded")]
        draws = scatter(random, response, reaction.lower, reaction.upper, reaction.unit, 6)
        others += [reaction.solve(np.where(own, draw, response), signals) for draw in draws]
        return any(
            (np.abs(other - response) > 1e-3 * size)[own].any() for other in others if other is not None
        )

    @cached_property
    def _pushed(self) -> Mpcc:
        reaction = self._reaction
        response, way = (symbols(name, len(reaction.unit)) for name in ("response", "way"))
        signals = symbols("signals", reaction.function.numel_in(1))
        equations = reaction.function(response, signals)[0]
        return Mpcc(
            response,
            stack([signals, way]),
            casadi.dot(way, response),
            equations,
            reaction.pairs,
            reaction.strategies,
        )
