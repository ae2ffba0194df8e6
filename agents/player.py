"""A player's actor. It may seat several members of one group, whose formulas it evaluates as a batch."""

import copy
import math
import traceback
import zlib
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ..sim.model.arrays import Array, Indices
from ..sim.model.errors import RunError
from ..sim.model.formula import Shape, describe
from ..sim.tracing.template import Members, Template
from .auditor import Auditor, ConditionAuditor
from .behaviors.base import Action, Behavior, Observation
from .behaviors.best_response import BestResponse
from .calculus import Calculus
from .messages import (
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
from .subproblem import Response, Subproblem

_RESPONSE_STARTS = 2


class PlayerAgent:
    def __init__(
        self,
        template: Template,
        members: Members,
        shapes: Mapping[str, Shape],
        maximizes: bool,
        behaviors: Mapping[str, Behavior],
        seed: int,
    ) -> None:
        self._template, self._members, self._shapes, self._seed = template, members, shapes, seed
        self._sign = -1.0 if maximizes else 1.0
        self._behaviors = {name: copy.deepcopy(behavior) for name, behavior in behaviors.items()}
        self._calculus = Calculus(template, members)
        self._last: tuple[int, Move] | None = None

    @cached_property
    def _subproblem(self) -> Subproblem:
        return Subproblem(self._template, self._members, self._calculus.parts, self._seed)

    @cached_property
    def _auditor(self) -> Auditor | ConditionAuditor:
        if not self._template.optimizes:
            return ConditionAuditor(self._calculus)
        return Auditor(self._calculus, self._subproblem)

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
                case Formulate(situation, member):
                    return self._subproblem.form(
                        member, situation.x[member], self._calculus.context(situation)[member]
                    )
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
        x, outcomes = _gathered([self._consult(*turn, message.round) for turn in turns])
        reached = x if message.share == 1 else message.situation.x + message.share * (x - message.situation.x)
        return Move(x, outcomes, self._calculus.terms(reached, False, rows)[0])

    def _consult(self, member: int, x: Array, context: Array, convex: bool, round_number: int) -> Response:
        """Ask the member's behaviour for its action."""
        name, responses = self._members.names[member], []

        def best_response() -> Action:
            responses.append(
                self._subproblem.best_response(member, x, context, 0 if convex else _RESPONSE_STARTS)
            )
            return self._as_action(responses[-1].x)

        def what_if(action: Action) -> float:
            return self._sign * float(self._subproblem.cost(self._as_vector(action)[None], context[None])[0])

        random = np.random.default_rng([self._seed, zlib.crc32(name.encode()), round_number])
        action = self._as_action(x)
        observation = Observation(name, round_number, action, what_if(action), random, best_response, what_if)
        behavior = self._behaviors.get(name)
        try:
            chosen = self._as_vector((behavior or BestResponse()).act(observation))
            if ((chosen < self._members.lower[member]) | (chosen > self._members.upper[member]))[
                : self._template.decisions
            ].any():
                raise ValueError(f"the action {self._as_action(chosen)} is outside the bounds")
        except Exception as error:
            if behavior is None:
                raise
            frames = [
                frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename != __file__
            ]
            line = f" ({frames[0].filename}, line {frames[0].lineno})" if frames else ""
            raise RunError(f"the behaviour of {name} failed in round {round_number}{line}: {error}") from None
        chosen = self._subproblem.tighten(chosen[None], context[None])[0]
        followed = responses and np.array_equal(chosen, responses[-1].x)
        return Response(chosen, responses[-1].outcome if followed else Outcome.OPTIMAL)

    def _as_action(self, x: Array) -> Action:
        action, place = {}, 0
        for name, shape in self._shapes.items():
            size = math.prod(shape)
            action[name] = x[place : place + size].reshape(shape).copy() if shape else float(x[place])
            place += size
        return action

    def _as_vector(self, action: Action) -> Array:
        if not isinstance(action, Mapping) or action.keys() != self._shapes.keys():
            raise ValueError(
                f"an action maps each of {', '.join(self._shapes)} to a value, and this is {action!r:.80}"
            )
        values = [np.asarray(action[name], dtype=float) for name in self._shapes]
        for (name, shape), value in zip(self._shapes.items(), values, strict=True):
            if value.shape != shape or not np.isfinite(value).all():
                raise ValueError(
                    f"{name} must be {describe(shape)} and finite, and it is {value.tolist()!r:.80}"
                )
        return np.concatenate([*(value.ravel() for value in values), np.zeros(len(self._template.hard))])


def _gathered(responses: list[Response]) -> tuple[Array, Indices]:
    return np.array([each.x for each in responses]), np.array(
        [each.outcome for each in responses], dtype=np.intp
    )
