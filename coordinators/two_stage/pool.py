"""The coordinator's side of the scenario copies: who sits where, and the problem that they are given."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from ...agents.scenario_copies import (
    ScenarioCopies,
    ScenarioScales,
    ScenarioSolutions,
    SolveScenarios,
    joined,
    rows_of,
)
from ...sim.model.arrays import Array, magnitude
from ...sim.numerics.ambiguity.proximal_distribution import ProximalDistribution
from ...sim.numerics.autodiff.kernel import Kernel, SparseBatch
from ...sim.numerics.autodiff.symbolic import jacobian, opened
from ...sim.numerics.linalg.scaling import natural_sizes
from ...sim.record.events import ActorsStarted
from ...sim.runtime.interface import ActorContext
from ...sim.tracing.two_stage import ScenarioSystem, TracedTwoStage
from ..common.pool import ActorPool, even_ranges, partition
from ..sdp.client import SdpClient

_SAMPLED, _SAMPLED_UNKNOWNS = 64, 500_000
"""Scales are fitted to so many scenarios at most, with so many unknowns in all."""


class ScenarioPool(ActorPool):
    """The actors of the scenario copies. They hold no scenario's data, so any of them can solve any."""

    def __init__(self, context: ActorContext, traced: TracedTwoStage, actors: int | None) -> None:
        self._traced, self.sdp, names = traced, SdpClient(context), traced.game.scenarios.names
        copies = partial(ScenarioCopies, traced.joint, traced.apart)
        super().__init__(context, [(host, copies) for host in partition(context, names, actors, "scenario")])
        context.emit(ActorsStarted(len(traced.players.names), dict(self.places), len(names)))

    def ask(self, message: SolveScenarios) -> ScenarioSolutions:
        """Spread a request's scenarios over the actors, and join their solutions."""
        self.heed_stop()
        parts = enumerate(even_ranges(len(message.data), len(self.hosts)))
        replies = self.ask_agents(
            {number: rows_of(message, slice(own.start, own.stop)) for number, own in parts}
        )
        return joined(list(replies.values()))

    def problem(self, with_ambiguity: bool = True) -> "StochasticProblem":
        """The game itself, with every player's distribution at the nominal one."""
        traced, scenarios = self._traced, self._traced.game.scenarios
        beliefs = [
            ProximalDistribution(
                player.ambiguity[row] if player.ambiguity and with_ambiguity else None, scenarios, member
            )
            for player in traced.game.players
            for row, member in enumerate(player.members)
        ]
        return StochasticProblem(self, traced.joint, True, scenarios.values, scenarios.probabilities, beliefs)


@dataclass(frozen=True)
class StochasticProblem:
    """A system with each scenario's data, and what each player believes."""

    copies: ScenarioPool
    system: ScenarioSystem
    is_joint: bool
    data: Array
    nominal: Array
    beliefs: list[ProximalDistribution]
    report: Callable[..., None] = field(default=lambda *_: None)
    """Hears of every round of hedging, and of every step of an interior path."""

    @cached_property
    def _values(self) -> Kernel:
        inputs, outputs = opened(self.system.function)
        return Kernel(inputs, outputs[:2])

    @cached_property
    def _extras(self) -> Kernel:
        inputs, outputs = opened(self.system.function)
        return Kernel(inputs, outputs[2:])

    @cached_property
    def _kernel(self) -> Kernel:
        inputs, (force, *_) = opened(self.system.function)
        return Kernel(inputs, [force], [jacobian(force, inputs[0])])

    @cached_property
    def _cost_slopes(self) -> Kernel:
        inputs, (_, costs, _) = opened(self.system.function)
        return Kernel(inputs, [], [jacobian(costs, inputs[0])])

    def points(self, guess: Array) -> Array:
        return np.clip(guess, self.system.lower, self.system.upper)

    def padded(self, profiles: Array) -> Array:
        """A point for every scenario, with zeros for the multipliers that `profiles` lacks."""
        points = np.zeros((len(self.data), len(self.system.unit)))
        points[:, : profiles.shape[-1]] = profiles
        return self.completed(self.points(points))

    def completed(self, points: Array) -> Array:
        """The points with the aggregates at their exact values."""
        points, aggregates = points.copy(), self.system.aggregates
        if aggregates.stop > aggregates.start:
            points[:, aggregates] -= self.conditions(points)[0][:, aggregates]
        return points

    def tightened(self, points: Array) -> Array:
        """The strategies with the exact value of every extra variable."""
        return self._extras(points, self.data, np.ones(len(points)))[0]

    def conditions(self, points: Array) -> tuple[Array, Array]:
        """F and the players' costs, for a point in every scenario."""
        force, costs = self._values(points, self.data, np.ones(len(points)))
        return force, costs

    def linearized(self, points: Array) -> tuple[Array, SparseBatch]:
        """F and its Jacobian."""
        force, slopes = self._kernel(points, self.data, np.ones(len(points)))
        return force, slopes

    def cost_slopes(self, points: Array) -> SparseBatch:
        return self._cost_slopes(points, self.data, np.ones(len(points)))[0]

    def scales(self, points: Array, floor: Array | None = None) -> ScenarioScales:
        """Sizes at these points. Without a `floor`, the system's own coefficients suggest one."""
        system, sampled = self.system, int(np.clip(_SAMPLED_UNKNOWNS // points.shape[1], 2, _SAMPLED))
        rows = np.unique(np.linspace(0, len(self.data) - 1, sampled).astype(int))
        typical = np.abs(points[: len(self.data)]).mean(axis=0)
        size = np.maximum(typical, system.unit if floor is None else floor)
        margin = np.minimum(1e-3 * size, (system.upper - system.lower) / 2)
        inside = np.clip(points[rows], system.lower + margin, system.upper - margin)
        force, slopes = self._kernel(inside, self.data[rows], np.ones(len(rows)))
        constant = magnitude(force - slopes.times(inside))
        constant = np.where(constant > 1e-9 * slopes.magnitudes().times(np.abs(inside)), constant, 0.0).mean(
            axis=0
        )
        mean = SparseBatch(
            slopes.shape, slopes.rows, slopes.columns, magnitude(slopes.values).mean(axis=0)[None]
        )
        if floor is None:
            widest = np.where(system.upper > system.lower, system.upper - system.lower, np.inf)
            guess = np.where(np.isfinite(widest), widest, size)
            size = np.maximum(typical, natural_sizes([(constant, mean)], np.zeros(len(size)), guess, widest))
        pull = mean.times(size[None])[0] + constant
        # An unknown that nothing pulls on is measured against the stakes of the others.
        return ScenarioScales(size, np.where(pull > 0, pull, ((pull * size).max() or 1.0) / size))
