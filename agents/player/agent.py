"""A player's actor. It may seat several members of one group, whose formulas it evaluates as a batch."""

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
from ..behaviors.space import ActionSpace, outside
from ..messages import (
    Act,
    ComputeSignalTerms,
    Differentiate,
    EvaluateCosts,
    FindDeviation,
    FormulatePlayer,
    Move,
    RespondToPrices,
    SolveStatus,
)
from .derivatives import PlayerDerivatives
from .deviation import ComplementarityCheck, DeviationSearch
from .subproblem import Subproblem, SubproblemResult

_RESPONSE_STARTS = 2


class PlayerAgent:
    def __init__(
        self,
        template: Template,
        members: Members,
        shapes: Mapping[str, Shape],
        maximizes: bool,
        assignment: BehaviorAssignment,
    ) -> None:
        self._template, self._members, self._shapes, self._seed = template, members, shapes, assignment.seed
        self._sign, self._assignment, self._runners = (
            -1.0 if maximizes else 1.0,
            assignment,
            dict[str, BehaviorRunner](),
        )
        self._derivatives = PlayerDerivatives(template, members)
        self._last: tuple[int, Move] | None = None

    @cached_property
    def _subproblem(self) -> Subproblem:
        return Subproblem(self._template, self._members, self._derivatives.parts, self._seed)

    @cached_property
    def _deviation_search(self) -> DeviationSearch | ComplementarityCheck:
        if not self._template.optimizes:
            return ComplementarityCheck(self._derivatives)
        return DeviationSearch(self._derivatives, self._subproblem, self._seed)

    def handle(
        self,
        message: ComputeSignalTerms
        | EvaluateCosts
        | Differentiate
        | Act
        | RespondToPrices
        | FindDeviation
        | FormulatePlayer,
    ) -> Any:
        with np.errstate(all="ignore"):
            match message:
                case ComputeSignalTerms():
                    return self._derivatives.contribute(message)
                case EvaluateCosts():
                    return self._derivatives.evaluate(message)
                case Differentiate():
                    return self._derivatives.differentiate(message)
                case RespondToPrices():
                    return self._respond(message)
                case FindDeviation():
                    return self._deviation_search.audit(message)
                case FormulatePlayer():
                    return (
                        self._deviation_search.formulate(message)
                        if isinstance(self._deviation_search, DeviationSearch)
                        else None
                    )
                case Act():
                    # A behaviour may keep state, so it must not be asked twice for one move.
                    if self._last is None or self._last[0] != message.serial:
                        self._last = message.serial, self._act(message)
                    return self._last[1]

    def _respond(self, message: RespondToPrices) -> Move:
        problems = zip(
            message.centre, self._derivatives.context(message.situation), message.stiffness, strict=True
        )
        responses = [
            self._subproblem.priced_response(member, centre, context, message.signal_prices, stiffness)
            for member, (centre, context, stiffness) in enumerate(problems)
        ]
        x, outcomes = _gathered(responses)
        return Move(x, outcomes, self._derivatives.terms(x, relaxed=True)[0])

    def _act(self, message: Act) -> Move:
        rows = slice(None) if message.member is None else slice(message.member, message.member + 1)
        context = self._derivatives.context(message.situation, rows)
        convex = self._subproblem.is_convex(context, rows)
        turns = zip(range(len(self._members))[rows], message.situation.x, context, convex, strict=True)
        x, outcomes = _gathered([self._consult(*turn, message) for turn in turns])
        reached = x if message.share == 1 else message.situation.x + message.share * (x - message.situation.x)
        runners = {name: self._runners[name] for name in self._members.names[rows] if name in self._runners}
        states, faults = (
            {name: each.save() for name, each in runners.items()},
            {name: each.fault for name, each in runners.items() if each.fault},
        )
        return Move(x, outcomes, self._derivatives.terms(reached, False, rows)[0], states, faults)

    def _consult(self, member: int, x: Array, context: Array, convex: bool, message: Act) -> SubproblemResult:
        """Ask the member's behaviour for its action."""
        name, subproblem, decisions, responses = (
            self._members.names[member],
            self._subproblem,
            self._template.decisions,
            [],
        )

        def best_response() -> Array:
            responses.append(subproblem.best_response(member, x, context, 0 if convex else _RESPONSE_STARTS))
            return responses[-1].x[:decisions]

        if name not in self._assignment.behaviors:
            best_response()
            return responses[-1]

        def padded(actions: Array) -> Array:
            return np.pad(actions, ((0, 0), (0, self._template.extras)))

        def payoffs(actions: Array) -> Array:
            return self._sign * subproblem.cost(padded(actions), np.tile(context, (len(actions), 1)))

        if name not in self._runners:
            self._runners[name] = BehaviorRunner(name, self._assignment)
            if name in message.states:
                self._runners[name].restore(message.states[name])
        runner, space = (
            self._runners[name],
            ActionSpace(
                self._shapes, self._members.lower[member, :decisions], self._members.upper[member, :decisions]
            ),
        )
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
                outside(space, action) or subproblem.objection(member, padded(action[None])[0], context)
            ),
        )
        chosen = x if chosen is None else subproblem.tighten(padded(chosen[None]), context[None])[0]
        followed = responses and np.array_equal(chosen, responses[-1].x)
        return SubproblemResult(chosen, responses[-1].outcome if followed else SolveStatus.OPTIMAL)


def _gathered(responses: list[SubproblemResult]) -> tuple[Array, Indices]:
    return np.array([each.x for each in responses]), np.array(
        [each.outcome for each in responses], dtype=np.intp
    )
