"""A repeated game that is stated in formulas. A sight is the signals, and with leaders theirs and the
response.

Parameters that follow a series are the variables of a first player, whom the operator moves.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.errors import RunError
from ...sim.model.formula import evaluate
from ...sim.tracing.leader_follower import TracedLeaderFollower
from ...sim.tracing.template import TracedGame
from ..behaviors.space import ActionSpace, outside
from ..leader.messages import LeaderState, SearchBudget
from ..leader.problem import LeaderModel, LeaderProblem
from ..messages import PlayerInputs, SolveStatus
from ..player.derivatives import PlayerDerivatives
from ..player.subproblem import Subproblem
from .messages import GetPublicState, Settle, Settlement

_STARTS = 2


class GroupModel:
    """What the members of a group share. Its solvers are built where they are used."""

    def __init__(
        self, traced: TracedGame, number: int, seed: int, hierarchy: TracedLeaderFollower | None = None
    ) -> None:
        self.template, self.members, self.signals = (
            traced.templates[number],
            traced.tables[number],
            traced.signals,
        )
        player, self._seed = traced.game.players[number], seed
        self.shapes, self.sign = (
            {each.name: each.shape for each in player.variables},
            -1.0 if player.maximizes else 1.0,
        )
        self.leads = (
            (hierarchy.forms[number], hierarchy.reaction)
            if hierarchy and number < len(hierarchy.forms)
            else None
        )

    @cached_property
    def derivatives(self) -> PlayerDerivatives:
        return PlayerDerivatives(self.template, self.members)

    @cached_property
    def subproblem(self) -> Subproblem:
        return Subproblem(self.template, self.members, self.derivatives.parts, self._seed)

    @cached_property
    def model(self) -> LeaderModel:
        assert self.leads
        return LeaderModel(self.derivatives, *self.leads, self._seed)

    def padded(self, decisions: Array) -> Array:
        extras = self.template.extras
        return np.hstack([decisions, np.zeros((len(decisions), extras))]) if extras else decisions


class FormulaOracle:
    def __init__(self, group: GroupModel, member: int) -> None:
        self._group, self._member, self.sign = group, member, -group.sign
        own = member, slice(group.template.decisions)
        self.space = ActionSpace(group.shapes, group.members.lower[own], group.members.upper[own])

    def payoffs(self, public_state: Array, own: Array, actions: Array) -> Array:
        group = self._group
        with np.errstate(all="ignore"):
            if group.leads:
                return group.sign * np.array(
                    [self._as_leader(public_state, own).cost_of(each) for each in group.padded(actions)]
                )
            return group.sign * group.subproblem.cost(
                group.padded(actions), self._context(public_state, own).repeat(len(actions), axis=0)
            )

    def best(self, public_state: Array, own: Array) -> Array:
        group, member = self._group, self._member
        with np.errstate(all="ignore"):
            if group.leads:
                found = self._as_leader(public_state, own).respond(SearchBudget(None, 4, 0.2)).best
                x, is_unbounded = found.point if found else own, bool(found and found.status == "unbounded")
            else:
                context = self._context(public_state, own)
                starts = 0 if group.subproblem.is_convex(context, slice(member, member + 1))[0] else _STARTS
                response = group.subproblem.best_response(
                    member, group.padded(own[None])[0], context[0], starts, warm=False
                )
                x, is_unbounded = response.x, response.outcome is SolveStatus.UNBOUNDED
        if is_unbounded:
            raise ValueError("it can improve without limit. Bound its variables")
        return x[: len(own)].clip(self.space.lower, self.space.upper)

    def objection(self, public_state: Array, own: Array, action: Array) -> str | None:
        group = self._group
        if (problem := outside(self.space, action)) or not group.template.labels:
            return problem
        return group.subproblem.objection(
            self._member, group.padded(action[None])[0], self._context(public_state, own)[0]
        )

    def _context(self, public_state: Array, own: Array) -> Array:
        group, signals = self._group, public_state[self._group.template.reads]
        return group.derivatives.context(
            PlayerInputs(group.padded(own[None]), signals, signals), slice(self._member, self._member + 1)
        )

    def _as_leader(self, public_state: Array, own: Array) -> LeaderProblem:
        group = self._group
        _, signals, response = np.split(public_state, [group.signals, 2 * group.signals])
        return LeaderProblem(
            group.model, LeaderState(self._member, group.padded(own[None])[0], signals, response)
        )


class FormulaOperator:
    """With `answers`, the followers do not act: the operator finds their equilibrium."""

    def __init__(
        self, traced: TracedGame, hierarchy: TracedLeaderFollower | None, series: Array, answers: bool
    ) -> None:
        self._traced, self._hierarchy, self._series, self._answers = traced, hierarchy, series, answers
        self._groups = [GroupModel(traced, number, 0, hierarchy) for number in range(len(traced.tables))]

    def handle(self, message: GetPublicState | Settle) -> Array | Settlement:
        with np.errstate(all="ignore"):
            profile = self._dated(message.profile, message.round)
            return (
                self._public_state(profile)
                if isinstance(message, GetPublicState)
                else self._settle(profile, message.round)
            )

    def _settle(self, profile: Array, number: int) -> Settlement:
        traced, width = self._traced, len(self._traced.start)
        if self._hierarchy and self._answers:
            x, response = self._hierarchy.split(profile)
            found = self._hierarchy.reaction.solve(
                response, self._signals(profile, len(self._hierarchy.forms))
            )
            if found is None and number:
                raise RunError(f"the followers have no response to the leaders' actions in round {number}")
            profile = profile if found is None else np.append(x, found)
        public_state, payoffs, first = self._public_state(profile), [], bool(self._series.size)
        for group, x in list(zip(self._groups, traced.split(profile[:width]), strict=True))[first:]:
            signals = public_state[group.template.reads]
            payoffs.append(
                group.sign
                * group.subproblem.cost(x, group.derivatives.context(PlayerInputs(x, signals, signals)))
                + 0.0
            )
            if number and not np.isfinite(payoffs[-1]).all():
                raise RunError(
                    f"the objective of {group.members.names[int(np.isfinite(payoffs[-1]).argmin())]} "
                    f"has no value in round {number}"
                )
        values = traced.values(profile[:width]) if traced.game.expressions else {}
        public: dict[str, Any] = {
            name: evaluate(each, values)[0].tolist() for name, each in traced.game.expressions.items()
        }
        figures = {}
        if len(traced.shared):
            excess = traced.shared.function.evaluate(public_state[None, : traced.signals])[0][0]
            figures["shared excess"] = float(
                np.where(traced.shared.equal, np.abs(excess), excess).max(initial=0)
            )
        following = self._public_state(self._dated(profile, number + 1)) if first else public_state
        return Settlement(profile, np.concatenate(payoffs), public, public_state, following, figures)

    def _dated(self, profile: Array, number: int) -> Array:
        if not self._series.size:
            return profile
        return np.append(
            self._series[max(0, number - 1) % len(self._series)], profile[self._series.shape[1] :]
        )

    def _public_state(self, profile: Array) -> Array:
        signals = self._signals(profile, len(self._groups))
        if self._hierarchy is None:
            return signals
        return np.concatenate(
            [signals, self._signals(profile, len(self._hierarchy.forms)), self._hierarchy.split(profile)[1]]
        )

    def _signals(self, profile: Array, groups: int) -> Array:
        signals = np.zeros(self._traced.signals)
        for group, x in zip(self._groups[:groups], self._traced.split(profile), strict=False):
            signals[group.template.writes] = group.derivatives.terms(x, False)[0].sum(axis=0)
        return signals
