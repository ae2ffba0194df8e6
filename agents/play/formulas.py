"""The oracle and the operator of a repeated Nash or leader-follower game, which is stated in formulas.

The public state is the signals. With leaders it goes on with the signals of the leaders alone, and then the
followers' response. Parameters that follow a series are the variables of an extra first player, whose values
the operator sets in each round.
"""

from functools import cached_property, partial

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.errors import RunError
from ...sim.tracing.leader_follower import TracedLeaderFollower
from ...sim.tracing.reported import expression_values
from ...sim.tracing.template import TracedGame
from ..behaviors.space import ActionSpace, ConstrainedSpace, bound_violation
from ..leader.messages import LeaderState, SearchBudget
from ..leader.problem import LeaderModel, LeaderProblem
from ..messages import PlayerInputs, SolveStatus
from ..player.derivatives import PlayerDerivatives
from ..player.subproblem import Subproblem
from .messages import GetPublicState, Settle, Settlement

_STARTS = 2
"""The further starting points of a best response whose problem is not proved convex."""
_LEADER_BUDGET = SearchBudget(None, 4, 0.2)
"""A leader's best response gets a fifth of the usual branching nodes, then four starts."""


class GroupModel:
    """The template, data and solvers that the members of the group `number` share.

    The solvers are built on first use, in the process that uses them.
    """

    def __init__(
        self, traced: TracedGame, number: int, seed: int, hierarchy: TracedLeaderFollower | None = None
    ) -> None:
        self.template, self.members = traced.templates[number], traced.tables[number]
        self.signals = traced.signals
        player, self._seed = traced.game.players[number], seed
        self.shapes = {each.name: each.shape for each in player.variables}
        self.sign = -1.0 if player.maximizes else 1.0
        """The factor that turns the minimized cost into the objective as stated."""
        self.leader_parts = None
        """For leaders, their template and the followers' KKT system."""
        if hierarchy and number < len(hierarchy.mpccs):
            self.leader_parts = hierarchy.mpccs[number], hierarchy.reaction

    @cached_property
    def derivatives(self) -> PlayerDerivatives:
        return PlayerDerivatives(self.template, self.members)

    @cached_property
    def subproblem(self) -> Subproblem:
        return Subproblem(self.template, self.members, self.derivatives.parts, self._seed)

    @cached_property
    def leader_model(self) -> LeaderModel:
        assert self.leader_parts
        return LeaderModel(self.derivatives, *self.leader_parts, self._seed)

    def pad(self, decisions: Array) -> Array:
        """Append zeros for the template's extra variables to each row of `decisions`."""
        extras = self.template.extras
        return np.hstack([decisions, np.zeros((len(decisions), extras))]) if extras else decisions

    def project(self, member: int, action: Array) -> Array:
        """The action nearest to one within the bounds that also meets the member's own constraints."""
        if not self.template.labels:
            return action
        with np.errstate(all="ignore"):
            found = self.subproblem.nearest_feasible(member, self.pad(action[None])[0])
        if found is None:
            raise ValueError(f"no action near {action.tolist()!r:.80} was found that meets the constraints")
        return found[: len(action)]


class FormulaOracle:
    """The `PayoffOracle` of one member of a group. A leader's payoffs include the followers' response."""

    def __init__(self, group: GroupModel, member: int) -> None:
        self._group, self._member, self.sign = group, member, -group.sign
        own = member, slice(group.template.decisions)
        bounds = group.members.lower[own], group.members.upper[own]
        is_coupled = group.template.names_rivals or len(group.template.shared_rows) > 0
        self.space: ActionSpace = ConstrainedSpace(
            group.shapes, *bounds, project=partial(group.project, member), is_coupled=is_coupled
        )

    def payoffs(self, public_state: Array, own: Array, actions: Array) -> Array:
        group, points = self._group, self._group.pad(actions)
        with np.errstate(all="ignore"):
            if group.leader_parts:
                costs = [self._leader_problem(public_state, own).cost_of(each) for each in points]
                return group.sign * np.array(costs)
            context = self._context(public_state, own).repeat(len(actions), axis=0)
            return group.sign * group.subproblem.cost(points, context)

    def best_response(self, public_state: Array, own: Array) -> Array:
        """Solve the player's problem. Raises `ValueError` if it is unbounded."""
        group, member = self._group, self._member
        with np.errstate(all="ignore"):
            if group.leader_parts:
                found = self._leader_problem(public_state, own).best_response(_LEADER_BUDGET).best
                x, is_unbounded = found.point if found else own, bool(found and found.status == "unbounded")
            else:
                context = self._context(public_state, own)
                starts = 0 if group.subproblem.is_convex(context, slice(member, member + 1))[0] else _STARTS
                response = group.subproblem.best_response(
                    member, group.pad(own[None])[0], context[0], starts, warm=False
                )
                x, is_unbounded = response.x, response.outcome is SolveStatus.UNBOUNDED
        if is_unbounded:
            raise ValueError("it can improve without limit. Bound its variables")
        return x[: len(own)].clip(self.space.lower, self.space.upper)

    def why_infeasible(self, public_state: Array, own: Array, action: Array) -> str | None:
        group = self._group
        if (problem := bound_violation(self.space, action)) or not group.template.labels:
            return problem
        context = self._context(public_state, own)[0]
        return group.subproblem.violation_message(self._member, group.pad(action[None])[0], context)

    def _context(self, public_state: Array, own: Array) -> Array:
        """The parameters of this member's subproblem, as an array of one row."""
        group, signals = self._group, public_state[self._group.template.reads]
        inputs = PlayerInputs(group.pad(own[None]), signals, signals)
        return group.derivatives.context(inputs, slice(self._member, self._member + 1))

    def _leader_problem(self, public_state: Array, own: Array) -> LeaderProblem:
        group = self._group
        _, signals, response = np.split(public_state, [group.signals, 2 * group.signals])
        state = LeaderState(self._member, group.pad(own[None])[0], signals, response)
        return LeaderProblem(group.leader_model, state)


class FormulaOperator:
    """Settles each round: evaluates the objectives, the expressions and the shared constraints.

    `series` has a row of parameter values for each round, or is empty. With `solves_followers` the followers
    take no turns, and the operator computes their equilibrium.
    """

    def __init__(
        self,
        traced: TracedGame,
        hierarchy: TracedLeaderFollower | None,
        series: Array,
        solves_followers: bool,
    ) -> None:
        self._traced, self._hierarchy, self._series = traced, hierarchy, series
        self._solves_followers = solves_followers
        self._groups = [GroupModel(traced, number, 0, hierarchy) for number in range(len(traced.tables))]

    def handle(self, message: GetPublicState | Settle) -> Array | Settlement:
        with np.errstate(all="ignore"):
            profile = self._with_series(message.profile, message.round)
            if isinstance(message, GetPublicState):
                return self._public_state(profile)
            return self._settle(profile, message.round)

    def _settle(self, profile: Array, number: int) -> Settlement:
        """Settle the round `number`. Round 0 is the start, where a missing response or value is no error."""
        traced, width = self._traced, len(self._traced.start)
        if self._hierarchy and self._solves_followers:
            x, response = self._hierarchy.split(profile)
            signals = self._signals(profile, len(self._hierarchy.mpccs))
            found = self._hierarchy.reaction.solve(response, signals)
            if found is None and number:
                raise RunError(f"the followers have no response to the leaders' actions in round {number}")
            profile = profile if found is None else np.append(x, found)
        public_state, payoffs, has_series = self._public_state(profile), [], bool(self._series.size)
        # The first player is skipped if it only holds the series.
        for group, x in list(zip(self._groups, traced.split(profile[:width]), strict=True))[has_series:]:
            signals = public_state[group.template.reads]
            context = group.derivatives.context(PlayerInputs(x, signals, signals))
            payoffs.append(group.sign * group.subproblem.cost(x, context) + 0.0)  # adding 0 turns -0 into 0
            if number and not np.isfinite(payoffs[-1]).all():
                raise RunError(
                    f"the objective of {group.members.names[int(np.isfinite(payoffs[-1]).argmin())]} "
                    f"has no value in round {number}"
                )
        values = traced.values(profile[:width]) if traced.game.expressions else {}
        public, figures = expression_values(traced.game.expressions, values), {}
        if len(traced.shared):
            shared = traced.shared.function.evaluate(public_state[None, : traced.signals])[0][0]
            violations = np.where(traced.shared.equal, np.abs(shared), shared)
            figures["shared excess"] = float(violations.max(initial=0))
        following = self._public_state(self._with_series(profile, number + 1)) if has_series else public_state
        return Settlement(profile, np.concatenate(payoffs), public, public_state, following, figures)

    def _with_series(self, profile: Array, number: int) -> Array:
        """The profile with the series' values for the round `number`. The series repeats past its end."""
        if not self._series.size:
            return profile
        parameters = self._series[max(0, number - 1) % len(self._series)]
        return np.append(parameters, profile[self._series.shape[1] :])

    def _public_state(self, profile: Array) -> Array:
        signals = self._signals(profile, len(self._groups))
        if self._hierarchy is None:
            return signals
        leader_signals = self._signals(profile, len(self._hierarchy.mpccs))
        return np.concatenate([signals, leader_signals, self._hierarchy.split(profile)[1]])

    def _signals(self, profile: Array, groups: int) -> Array:
        """The signals of the first `groups` groups, with zeros for the others."""
        signals = np.zeros(self._traced.signals)
        for group, x in zip(self._groups[:groups], self._traced.split(profile), strict=False):
            signals[group.template.writes] = group.derivatives.terms(x, False)[0].sum(axis=0)
        return signals
