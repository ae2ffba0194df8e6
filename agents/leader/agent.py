"""The agent of leaders. It holds the followers' KKT conditions, to predict their response to any move."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.autodiff.graph import casadi
from ...sim.numerics.autodiff.symbolic import stack, symbols
from ...sim.numerics.mpcc.formulas import Mpcc
from ...sim.numerics.mpcc.problem import MpccInstance
from ...sim.numerics.mpcc.reaction import FollowerKktSystem
from ...sim.numerics.nlp.sampling import sample_points
from ...sim.tracing.leader_follower import LeaderTemplate
from ...sim.tracing.template import Members, Template
from ..messages import ComputeSignalTerms, SolveStatus
from ..player.derivatives import PlayerDerivatives
from .deviation import LeaderDeviationSearch
from .messages import (
    ChoosePrices,
    ComputeLeaderMultipliers,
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
from .problem import DISTINCT_STRATEGY, LeaderModel, LeaderProblem

_CLEAR_GAIN = 1e-4
"""A gain counts as clear beyond the allowance of this tolerance."""
_PROBE_GAP = 1e-4
"""The optimality gap of the short branch and bound that looks for another response of the followers."""
_PROBE_NODES = {False: 20, True: 500}
"""Its node limit, by whether the problem `is_large_linear`. Such a one gets no solves from random starts."""


class LeaderAgent:
    """Solves the problems of some leaders of one group, its `members`. It keeps no state between requests.

    `template` describes them as players, and `leader` adds the followers' conditions to make an MPCC.
    """

    def __init__(
        self,
        template: Template,
        members: Members,
        leader: LeaderTemplate,
        reaction: FollowerKktSystem,
        seed: int,
    ) -> None:
        self._model = LeaderModel(PlayerDerivatives(template, members), leader, reaction, seed)
        self._reaction = reaction

    def handle(
        self,
        message: ComputeSignalTerms
        | SolveLeader
        | SolvePenalized
        | FindLeaderDeviations
        | EvaluateDeviation
        | FormulateLeader
        | ComputeLeaderMultipliers
        | PredictResponse
        | ChoosePrices
        | FindOtherResponse,
    ) -> Any:
        """Answer a request. Each message's class describes its reply."""
        with np.errstate(all="ignore"):
            match message:
                case ComputeSignalTerms():
                    return self._model.derivatives.signal_terms(message)
                case SolveLeader():
                    return self._solve(message)
                case SolvePenalized():
                    return self._solve_penalized(message)
                case FindLeaderDeviations():
                    return self._find_deviations(message)
                case EvaluateDeviation(state, x, response, tolerance):
                    return LeaderDeviationSearch(self._model, state, tolerance).evaluate(x, response)
                case FormulateLeader(state):
                    return LeaderProblem(self._model, state).rational_program()
                case ComputeLeaderMultipliers(state, wanted):
                    return LeaderProblem(self._model, state).multipliers(wanted)
                case PredictResponse(signals, strategies):
                    start = self._reaction.estimate_multipliers(strategies, signals)
                    return self._reaction.solve(start, signals)
                case ChoosePrices(state):
                    return LeaderProblem(self._model, state).with_best_prices()
                case FindOtherResponse(signals, response):
                    return self._has_other_response(signals, response)

    def _solve(self, message: SolveLeader) -> LeaderMove:
        state, problem = message.state, LeaderProblem(self._model, message.state)
        search = problem.best_response(message.budget, message.pattern)
        if (best := search.best) is None:
            status = SolveStatus.INFEASIBLE if search.proven else SolveStatus.FAILED
            return LeaderMove(state.x, state.response, status, problem.terms(state.x))
        x, response = problem.split(best.point)
        damped = x if message.share == 1 else state.x + message.share * (x - state.x)
        gain = problem.instance.cost(problem.here) - problem.cost(best)
        gains = gain > problem.move_allowance(_CLEAR_GAIN, problem.here, best.point)
        return LeaderMove(x, response, SolveStatus[best.status.upper()], problem.terms(damped), gains=gains)

    def _solve_penalized(self, message: SolvePenalized) -> LeaderMove:
        problem, model = LeaderProblem(self._model, message.state), self._model
        instance, pairs = problem.instance, problem.instance.pairs
        # The penalty replaces the pairs' bounds, unless a formula may be undefined beyond them.
        bounded = ~np.isin(np.arange(len(problem.here)), pairs.indices)
        bounded |= problem.is_strategy & (not model.mpcc.is_quadratic)
        found, infeasibility = model.penalties.solve_quadratic_penalty(
            instance, problem.here, message.weight, bounded, message.scaled
        )
        size = instance.size if message.scaled else np.ones_like(found.x)
        active = pairs.nearest_pattern(found.x, size) | (pairs.gaps(found.x, size) < message.active_tolerance)
        x, response = problem.split(found.x)
        status, pattern = SolveStatus[found.status.upper()], active[:, : len(self._reaction.pairs)]
        return LeaderMove(x, response, status, problem.terms(x), infeasibility, pattern)

    def _find_deviations(self, message: FindLeaderDeviations) -> LeaderDeviationReport:
        reports = []
        for member, x in enumerate(message.x):
            state = LeaderState(member, x, message.signals, message.response)
            search = LeaderDeviationSearch(self._model, state, message.tolerance)
            reports.append(search.report(message.budget, message.hints.get(member)))
        *columns, deviations = zip(*reports, strict=True)
        by_name = dict(zip(self._model.derivatives.members.names, deviations, strict=True))
        return LeaderDeviationReport(*map(np.array, columns), deviations=by_name)

    def _has_other_response(self, signals: Array, response: Array) -> bool:
        """Whether a heuristic search finds a solution of the followers' conditions with other strategies.

        It minimizes and maximizes a random linear function over the solutions, and solves from random starts.
        """
        reaction, random = self._reaction, np.random.default_rng(0)
        box = reaction.lower, reaction.upper, reaction.unit
        is_outcome = reaction.is_outcome
        size = np.maximum(np.abs(response), reaction.unit)
        weights = is_outcome * random.uniform(0.5, 1.5, len(size)) * random.choice([-1, 1], len(size)) / size

        def others() -> Iterator[Array | None]:
            is_large_linear = False
            for direction in (weights, -weights):
                instance = MpccInstance(self._linear_probe, np.append(signals, direction), *box, response)
                if (nearby := instance.solve_locally(response)).is_usable:
                    yield nearby.point
                is_large_linear = instance.is_large_linear
                distant = instance.solve_globally(response, _PROBE_GAP, _PROBE_NODES[is_large_linear]).best
                yield distant and distant.point
            for draw in [] if is_large_linear else sample_points(random, response, *box, 6):
                yield reaction.solve(np.where(is_outcome, draw, response), signals)

        distances = (np.abs(other - response) for other in others() if other is not None)
        return any((distance > DISTINCT_STRATEGY * size)[is_outcome].any() for distance in distances)

    @cached_property
    def _linear_probe(self) -> Mpcc:
        """The MPCC that minimizes `direction @ response` subject to the followers' conditions."""
        reaction = self._reaction
        response, direction = (symbols(name, len(reaction.unit)) for name in ("response", "direction"))
        signals = symbols("signals", reaction.function.numel_in(1))
        equations, cost = reaction.function(response, signals)[0], casadi.dot(direction, response)
        context = stack([signals, direction])
        return Mpcc(response, context, cost, equations, reaction.pairs, reaction.strategies)
