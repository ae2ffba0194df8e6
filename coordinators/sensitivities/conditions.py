"""A Nash game's KKT conditions, with its parameters as the fixed variables of an extra first player."""

from dataclasses import replace

import numpy as np

from ...agents.behaviors.runner import NO_BEHAVIORS
from ...sim.model.arrays import Array, Mask
from ...sim.model.axes import without_labels
from ...sim.model.formula import Constraint, relabel, variable
from ...sim.model.game import PARAMETERS, NashGame, Parametric, Player, Variable
from ...sim.model.result import Strategies
from ...sim.numerics.complementarity.interior_start import interior_start
from ...sim.numerics.complementarity.problem import FiniteBounds, LinearModel
from ...sim.numerics.tolerances import ACTIVE_BOUND, UNIT_ROUNDOFF
from ...sim.runtime.interface import ActorContext
from ...sim.tracing.assemble import trace
from ..common.player_pool import start_players
from ..nash.interior import GameConditions
from ..nash.linearization import split_multipliers
from .tangents import Leaves

_NEIGHBOURHOOD = 1e-6
"""The relative range of a parameter (absolute, at zero) over which tracing has to prove signs."""


class ParametricConditions(GameConditions):
    """The conditions near a profile. The Jacobian's first columns are the derivatives by the parameters.

    `model` is their linearization at that profile, with all multipliers zero.
    """

    def __init__(self, context: ActorContext, parametric: Parametric, strategies: Strategies) -> None:
        game = parametric.game
        assert isinstance(game, NashGame)
        players = (_parameter_player(parametric), *(_started_at(each, strategies) for each in game.players))
        self.traced = traced = trace(replace(game, players=players))
        super().__init__(start_players(context, traced, NO_BEHAVIORS, 1), common=True)
        self.parameters = count = int(traced.offsets[1])
        self.lower[:count] = self.upper[:count] = traced.start[:count]
        point = np.pad(traced.start, (0, len(self.lower) - self.width))
        sizes = interior_start(self, FiniteBounds(self.lower, self.upper), point, np.copy)[0].least_size
        sizes[:count] = UNIT_ROUNDOFF**2  # a parameter at zero adds nothing to the scale of a row
        self.model = LinearModel(point, *self.linearize(point), sizes)

    @property
    def is_slack(self) -> Mask:
        """For each unknown, whether its condition is clearly positive at the profile."""
        return self.model.values > ACTIVE_BOUND * self.model.scale[: len(self.lower)]

    def choose_pieces(self) -> bool:
        """Hold each kink that has no epigraph form to its present piece. False if the profile is on one."""
        own = np.arange(self.width, self.first_price, dtype=float)
        for template, rows in zip(
            self.traced.templates, split_multipliers(self.traced, own, True), strict=True
        ):
            pairs = rows[:, rows.shape[1] - 2 * len(template.hard) :].reshape(len(rows), -1, 2)
            pairs = pairs[:, template.hard].astype(np.intp)
            is_slack = self.is_slack[pairs]
            if not is_slack.any(axis=2).all():
                return False
            self.upper[pairs[is_slack]], self.lower[pairs[~is_slack]] = 0.0, -np.inf
        return self.traced.shared.is_smooth

    def leaves(self, point: Array) -> Leaves:
        """The parameters, decisions and shadow prices in a point or a move, as formulas read them."""
        return self.traced.values(point[: self.width], point[self.first_price : len(self.lower)])


def _parameter_player(parametric: Parametric) -> Player:
    variables = []
    for name, value in parametric.values.items():
        row = value.data.reshape(1, -1)
        reach = _NEIGHBOURHOOD * np.where(row == 0, 1.0, np.abs(row))
        variables.append(Variable(name, value.shape, row - reach, row + reach, row))
    nothing = 0 * variable(PARAMETERS, variables[0].name, variables[0].shape).sum()
    return Player(PARAMETERS, (PARAMETERS,), False, tuple(variables), nothing, False, (), np.ones(1))


def _started_at(player: Player, strategies: Strategies) -> Player:
    """The player with its strategies as its start, and with constraints for the bounds that move."""
    variables, limits = [], []
    for each in player.variables:
        rows = [without_labels(strategies[member][each.name], each.axes) for member in player.members]
        own, (lower, upper) = variable(player.name, each.name, each.shape), each.bound_formulas
        each = replace(each, start=np.reshape(rows, each.lower.shape), bound_formulas=(None, None))
        if lower is not None:
            limits.append(Constraint(relabel(lower) - own, "<="))
            each = replace(each, lower=np.full_like(each.lower, -np.inf))
        if upper is not None:
            limits.append(Constraint(own - relabel(upper), "<="))
            each = replace(each, upper=np.full_like(each.upper, np.inf))
        variables.append(each)
    return replace(
        player,
        variables=tuple(variables),
        constraints=(*player.constraints, *limits),
        labels=(*player.labels, *["a bound"] * len(limits)),
        constraint_names=(),
    )
