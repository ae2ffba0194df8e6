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
from ..behaviors.runner import Cast, Mind
from ..behaviors.space import ActionSpace, outside
from ..messages import (
    Act,
    Audit,
    Contribute,
    Differentiate,
    Evaluate,
    Formulate,
    Move,
    Outcome,
    RespondToPrices,
)
from .derivatives import Calculus
from .deviation import Auditor, ConditionAuditor
from .subproblem import Response, Subproblem

_RESPONSE_STARTS = 2


class PlayerAgent:
    def __init__(
        self,
        template: Template,
        members: Members,
        shapes: Mapping[str, Shape],
        maximizes: bool,
        cast: Cast,
    ) -> None:
        self._template, self._members, self._shapes, self._seed = template, members, shapes, cast.seed
        self._sign, self._cast, self._minds = -1.0 if maximizes else 1.0, cast, dict[str, Mind]()
        self._calculus = Calculus(template, members)
        self._last: tuple[int, Move] | None = None

    @cached_property
    def _subproblem(self) -> Subproblem:
        return Subproblem(self._template, self._members, self._calculus.parts, self._seed)

    @cached_property
    def _auditor(self) -> Auditor | ConditionAuditor:
        if not self._template.optimizes:
            return ConditionAuditor(self._calculus)
        return Auditor(self._calculus, self._subproblem, self._seed)

    def handle(
        self, message: Contribute | Evaluate | Differentiate | Act | RespondToPrices | Audit | Formulate
    ) -> Any:
        with np.errstate(all="ignore"):
            match message:
                case Contribute():
                    return self._calculus.contribute(message)
                case Evaluate():
                    return self._calculus.evaluate(message)
                case Differentiate():
                    return self._calculus.differentiate(message)
                case RespondToPrices():
                    return self._respond(message)
                case Audit():
                    return self._auditor.audit(message)
                case Formulate():
                    return self._auditor.formulate(message) if isinstance(self._auditor, Auditor) else None
                case Act():
                    # A behaviour may keep state, so it must not be asked twice for one move.
                    if self._last is None or self._last[0] != message.serial:
                        self._last = message.serial, self._act(message)
                    return self._last[1]

    def _respond(self, message: RespondToPrices) -> Move:
        problems = zip(
            message.centre, self._calculus.context(message.situation), message.stiffness, strict=True
        )
        responses = [
            self._subproblem.priced_response(member, centre, context, message.signal_prices, stiffness)
            for member, (centre, context, stiffness) in enumerate(problems)
        ]
        x, outcomes = _gathered(responses)
        return Move(x, outcomes, self._calculus.terms(x, relaxed=True)[0])

    def _act(self, message: Act) -> Move:
        rows = slice(None) if message.member is None else slice(message.member, message.member + 1)
        context = self._calculus.context(message.situation, rows)
        convex = self._subproblem.is_convex(context, rows)
        turns = zip(range(len(self._members))[rows], message.situation.x, context, convex, strict=True)
        x, outcomes = _gathered([self._consult(*turn, message) for turn in turns])
        reached = x if message.share == 1 else message.situation.x + message.share * (x - message.situation.x)
        minds = {name: self._minds[name] for name in self._members.names[rows] if name in self._minds}
        states, faults = (
            {name: each.save() for name, each in minds.items()},
            {name: each.fault for name, each in minds.items() if each.fault},
        )
        return Move(x, outcomes, self._calculus.terms(reached, False, rows)[0], states, faults)

    def _consult(self, member: int, x: Array, context: Array, convex: bool, message: Act) -> Response:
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

        if name not in self._cast.behaviors:
            best_response()
            return responses[-1]

        def padded(actions: Array) -> Array:
            return np.pad(actions, ((0, 0), (0, self._template.extras)))

        def payoffs(actions: Array) -> Array:
            return self._sign * subproblem.cost(padded(actions), np.tile(context, (len(actions), 1)))

        if name not in self._minds:
            self._minds[name] = Mind(name, self._cast)
            if name in message.states:
                self._minds[name].restore(message.states[name])
        mind, space = (
            self._minds[name],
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
        mind.fault = ""
        if name in message.states:
            mind.learn(replace(observation, round=message.round - 1, _stream=(*stream, 1)))
        chosen = mind.act(
            observation,
            lambda action: (
                outside(space, action) or subproblem.objection(member, padded(action[None])[0], context)
            ),
        )
        chosen = x if chosen is None else subproblem.tighten(padded(chosen[None]), context[None])[0]
        followed = responses and np.array_equal(chosen, responses[-1].x)
        return Response(chosen, responses[-1].outcome if followed else Outcome.OPTIMAL)


def _gathered(responses: list[Response]) -> tuple[Array, Indices]:
    return np.array([each.x for each in responses]), np.array(
        [each.outcome for each in responses], dtype=np.intp
    )
