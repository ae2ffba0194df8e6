"""The agent that answers a coordinator's requests for one or more members of a group."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...sim.model.arrays import Array, Indices
from ...sim.model.formula import Shape
from ...sim.tracing.template import Members, Template
from ..behaviors.base import Observation
from ..behaviors.runner import BehaviorAssignment, BehaviorRunner
from ..behaviors.space import ActionSpace, bound_violation
from ..messages import (
    Act,
    BranchOnPlayer,
    ComputeSignalTerms,
    Differentiate,
    EvaluateCosts,
    FindDeviation,
    FormulatePlayer,
    Move,
    RespondToPrices,
    SolveStatus,
)
from .complements import ComplementarityCheck
from .derivatives import PlayerDerivatives
from .deviation import DeviationSearch
from .global_search import GlobalSearch
from .subproblem import Subproblem, SubproblemResult

_RESPONSE_STARTS = 2
"""The number of random starts for a best response, if the problem is not proven convex."""


class PlayerAgent:
    """Holds some members of one group, and evaluates their formulas as a batch.

    `shapes` has the shape of each declared variable. `assignment` has the run's seed and the behaviours of
    the players that do not simply play a best response.
    """

    def __init__(
        self,
        template: Template,
        members: Members,
        shapes: Mapping[str, Shape],
        maximizes: bool,
        assignment: BehaviorAssignment,
    ) -> None:
        self._template, self._members, self._shapes, self._seed = template, members, shapes, assignment.seed
        self._sign = -1.0 if maximizes else 1.0
        self._assignment = assignment
        self._runners: dict[str, BehaviorRunner] = {}
        self._derivatives = PlayerDerivatives(template, members)
        self._last: tuple[int, Move] | None = None

    @cached_property
    def _subproblem(self) -> Subproblem:
        return Subproblem(self._template, self._members, self._derivatives.parts, self._seed)

    @cached_property
    def _global_search(self) -> GlobalSearch:
        return GlobalSearch(
            self._template, self._members, self._derivatives.parts, self._subproblem, self._seed
        )

    @cached_property
    def _deviation_search(self) -> DeviationSearch | ComplementarityCheck:
        if not self._template.optimizes:
            return ComplementarityCheck(self._derivatives)
        return DeviationSearch(self._derivatives, self._subproblem, self._global_search, self._seed)

    def handle(
        self,
        message: ComputeSignalTerms
        | EvaluateCosts
        | Differentiate
        | Act
        | RespondToPrices
        | FindDeviation
        | BranchOnPlayer
        | FormulatePlayer,
    ) -> Any:
        """Answer a request. Each message's class describes its reply."""
        with np.errstate(all="ignore"):
            match message:
                case ComputeSignalTerms():
                    return self._derivatives.signal_terms(message)
                case EvaluateCosts():
                    return self._derivatives.evaluate(message)
                case Differentiate():
                    return self._derivatives.differentiate(message)
                case RespondToPrices():
                    return self._respond(message)
                case FindDeviation():
                    return self._deviation_search.find_deviation(message)
                case BranchOnPlayer():
                    assert isinstance(self._deviation_search, DeviationSearch)
                    return self._deviation_search.branch(message)
                case FormulatePlayer():
                    search = self._deviation_search
                    return search.formulate(message) if isinstance(search, DeviationSearch) else None
                case Act() if not self._assignment.behaviors:
                    return self._act(message)
                case Act():
                    # A behaviour may keep state, so it must not be asked twice for one move.
                    if self._last is None or self._last[0] != message.serial:
                        self._last = message.serial, self._act(message)
                    return self._last[1]

    def _respond(self, message: RespondToPrices) -> Move:
        contexts = self._derivatives.context(message.inputs)
        problems = zip(message.centre, contexts, message.proximal_weight, strict=True)
        responses = [
            self._subproblem.priced_response(member, centre, context, message.signal_prices, weight)
            for member, (centre, context, weight) in enumerate(problems)
        ]
        x, outcomes = _stack_results(responses)
        return Move(x, outcomes, self._derivatives.terms(x, relaxed=True)[0])

    def _act(self, message: Act) -> Move:
        rows = slice(None) if message.member is None else slice(message.member, message.member + 1)
        context = self._derivatives.context(message.inputs, rows)
        convex = self._subproblem.is_convex(context, rows)
        turns = zip(range(len(self._members))[rows], message.inputs.x, context, convex, strict=True)
        x, outcomes = _stack_results([self._choose_action(*turn, message) for turn in turns])
        reached = x if message.share == 1 else message.inputs.x + message.share * (x - message.inputs.x)
        runners = {name: self._runners[name] for name in self._members.names[rows] if name in self._runners}
        states = {name: each.save() for name, each in runners.items()}
        faults = {name: each.fault for name, each in runners.items() if each.fault}
        printed = {name: each.take_printed() for name, each in runners.items()}
        return Move(x, outcomes, self._derivatives.terms(reached, False, rows)[0], states, faults, printed)

    def _choose_action(
        self, member: int, x: Array, context: Array, convex: bool, message: Act
    ) -> SubproblemResult:
        """The action that the member's behaviour chooses, or a best response if it has no behaviour."""
        name, subproblem, decisions = self._members.names[member], self._subproblem, self._template.decisions
        responses: list[SubproblemResult] = []

        def best_response() -> Array:
            responses.append(subproblem.best_response(member, x, context, 0 if convex else _RESPONSE_STARTS))
            return responses[-1].x[:decisions]

        if len(self._template.integers):
            return self._global_search.best_response(member, x, context, message.keeps_integers)
        if name not in self._assignment.behaviors:
            best_response()
            return responses[-1]

        def pad(actions: Array) -> Array:
            return np.pad(actions, ((0, 0), (0, self._template.extras)))

        def payoffs(actions: Array) -> Array:
            return self._sign * subproblem.cost(pad(actions), np.tile(context, (len(actions), 1)))

        if name not in self._runners:
            self._runners[name] = BehaviorRunner(name, self._assignment)
            if name in message.states:
                self._runners[name].restore(message.states[name])
        runner = self._runners[name]
        lower, upper = self._members.lower[member, :decisions], self._members.upper[member, :decisions]
        space = ActionSpace(self._shapes, lower, upper)
        payoff, stream = float(payoffs(x[None, :decisions])[0]), (self._seed, message.round)
        observation = Observation(
            name,
            message.round,
            space.action(x),
            payoff,
            -self._sign,
            message.public,
            space,
            best_response,
            payoffs,
            stream,
        )
        runner.fault = ""
        if name in message.states:
            runner.learn(replace(observation, round=message.round - 1, _stream=(*stream, 1)))
        chosen = runner.act(
            observation,
            lambda action: (
                bound_violation(space, action)
                or subproblem.violation_message(member, pad(action[None])[0], context)
            ),
        )
        chosen = x if chosen is None else subproblem.tighten(pad(chosen[None]), context[None])[0]
        followed = responses and np.array_equal(chosen, responses[-1].x)
        return SubproblemResult(chosen, responses[-1].outcome if followed else SolveStatus.OPTIMAL)


def _stack_results(responses: list[SubproblemResult]) -> tuple[Array, Indices]:
    """The results' strategies as a matrix, and their statuses as a vector."""
    outcomes = np.array([each.outcome for each in responses], dtype=np.intp)
    return np.array([each.x for each in responses]), outcomes
