"""The actors that solve the scenario copies, and the problem that the two-stage methods work on."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from ...agents.host import join_replies
from ...agents.scenario_copies import (
    ScenarioCopies,
    ScenarioScales,
    ScenarioSolutions,
    SolveScenarios,
    slice_request,
)
from ...sim.model.arrays import Array, magnitude
from ...sim.numerics.ambiguity.proximal_distribution import ProximalDistribution
from ...sim.numerics.autodiff.kernel import Kernel, SparseBatch
from ...sim.numerics.autodiff.symbolic import inputs_and_outputs, jacobian
from ...sim.numerics.linalg.scaling import natural_sizes
from ...sim.numerics.tolerances import CANCELLATION
from ...sim.record.events import ActorsStarted
from ...sim.runtime.interface import ActorContext
from ...sim.tracing.two_stage import ScenarioSystem, TracedTwoStage
from ..common.pool import ActorPool, even_ranges, partition
from ..sdp.client import SdpClient

_SAMPLED_SCENARIOS, _SAMPLED_UNKNOWNS = 64, 500_000
"""Scales are fitted to a sample of at most this many scenarios, with about this many unknowns at most."""
_BOUND_MARGIN = 1e-3
"""Scales are fitted this far inside the bounds, relative to size, since a slope may be infinite on one."""


class ScenarioPool(ActorPool):
    """The actors of the scenario copies. They hold no scenario's data, so any of them can solve any."""

    def __init__(self, context: ActorContext, traced: TracedTwoStage, actors: int | None) -> None:
        self._traced, self.sdp, names = traced, SdpClient(context), traced.game.scenarios.names
        copies = partial(ScenarioCopies, traced.joint, traced.unilateral)
        super().__init__(context, [(host, copies) for host in partition(context, names, actors, "scenario")])
        context.emit(ActorsStarted(len(traced.players.names), dict(self.places), len(names)))

    def ask(self, message: SolveScenarios) -> ScenarioSolutions:
        """Spread a request's scenarios over the actors, and join their solutions."""
        self.heed_stop()
        parts = enumerate(even_ranges(len(message.data), len(self.hosts)))
        requests = {number: slice_request(message, slice(own.start, own.stop)) for number, own in parts}
        return join_replies(list(self.ask_agents(requests).values()))

    def problem(self, with_ambiguity: bool = True) -> "StochasticProblem":
        """The game's problem. Without `with_ambiguity`, every player keeps to the nominal distribution."""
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
    """One scenario's complementarity system F(z), with all scenarios' data and the players' ambiguity sets.

    Its methods take `points` as (scenarios, unknowns), and evaluate them in this process. Only `copies`
    solves on the actors.
    """

    copies: ScenarioPool
    system: ScenarioSystem
    is_joint: bool
    """Whether `system` is that of the game, and not that of the players' unilateral deviations."""
    data: Array
    nominal: Array
    """The scenarios' nominal probabilities."""
    beliefs: list[ProximalDistribution]
    """For each player, what finds worst cases and takes proximal steps in its ambiguity set."""
    report: Callable[..., None] = field(default=lambda *_: None)
    """Called with the state after each round of hedging, and after each interior-point step."""

    @cached_property
    def _values(self) -> Kernel:
        inputs, outputs = inputs_and_outputs(self.system.function)
        return Kernel(inputs, outputs[:2])

    @cached_property
    def _extras(self) -> Kernel:
        inputs, outputs = inputs_and_outputs(self.system.function)
        return Kernel(inputs, outputs[2:])

    @cached_property
    def _kernel(self) -> Kernel:
        inputs, (values, *_) = inputs_and_outputs(self.system.function)
        return Kernel(inputs, [values], [jacobian(values, inputs[0])])

    @cached_property
    def _cost_slopes(self) -> Kernel:
        inputs, (_, costs, _) = inputs_and_outputs(self.system.function)
        return Kernel(inputs, [], [jacobian(costs, inputs[0])])

    def clip(self, guess: Array) -> Array:
        """The points of a solver's `guess`, which is clipped to the bounds."""
        return np.clip(guess, self.system.lower, self.system.upper)

    def full_points(self, profiles: Array) -> Array:
        """A point within the bounds for every scenario, from a profile for each or one for all.

        Multipliers that `profiles` lacks are zero, and the aggregates get their exact values.
        """
        points = np.zeros((len(self.data), len(self.system.unit)))
        points[:, : profiles.shape[-1]] = profiles
        return self.with_exact_aggregates(self.clip(points))

    def with_exact_aggregates(self, points: Array) -> Array:
        """The points with the aggregates at their exact values."""
        points, aggregates = points.copy(), self.system.aggregates
        if aggregates.stop > aggregates.start:
            points[:, aggregates] -= self.conditions(points)[0][:, aggregates]
        return points

    def exact_profiles(self, points: Array) -> Array:
        """The profiles in `points`, with every extra variable at its exact value."""
        return self._extras(points, self.data, np.ones(len(points)))[0]

    def conditions(self, points: Array) -> tuple[Array, Array]:
        """F as (scenarios, unknowns), and the players' costs as (scenarios, players)."""
        values, costs = self._values(points, self.data, np.ones(len(points)))
        return values, costs

    def linearize(self, points: Array) -> tuple[Array, SparseBatch]:
        """F and its Jacobian in every scenario."""
        values, slopes = self._kernel(points, self.data, np.ones(len(points)))
        return values, slopes

    def cost_slopes(self, points: Array) -> SparseBatch:
        """The Jacobian of the players' costs in every scenario."""
        return self._cost_slopes(points, self.data, np.ones(len(points)))[0]

    def scales(self, points: Array, least_size: Array | None = None) -> ScenarioScales:
        """The typical sizes of the unknowns and of F's entries near `points`.

        An unknown's size is its mean magnitude, but at least `least_size`. By default that is estimated from
        the coefficients of the linearized system.
        """
        system, sampled = (
            self.system,
            int(np.clip(_SAMPLED_UNKNOWNS // points.shape[1], 2, _SAMPLED_SCENARIOS)),
        )
        rows = np.unique(np.linspace(0, len(self.data) - 1, sampled).astype(int))
        typical = np.abs(points[: len(self.data)]).mean(axis=0)
        size = np.maximum(typical, system.unit if least_size is None else least_size)
        margin = np.minimum(_BOUND_MARGIN * size, (system.upper - system.lower) / 2)
        inside = np.clip(points[rows], system.lower + margin, system.upper - margin)
        values, slopes = self._kernel(inside, self.data[rows], np.ones(len(rows)))
        constant = magnitude(values - slopes.times(inside))
        is_significant = constant > CANCELLATION * slopes.magnitudes().times(np.abs(inside))
        constant = np.where(is_significant, constant, 0.0).mean(axis=0)
        mean = replace(slopes, values=magnitude(slopes.values).mean(axis=0)[None])
        if least_size is None:
            widest = np.where(system.upper > system.lower, system.upper - system.lower, np.inf)
            guess = np.where(np.isfinite(widest), widest, size)
            size = np.maximum(typical, natural_sizes([(constant, mean)], np.zeros(len(size)), guess, widest))
        scale = mean.times(size[None])[0] + constant
        # An entry of F that is zero throughout borrows the largest scale of the others, in units of cost.
        return ScenarioScales(size, np.where(scale > 0, scale, ((scale * size).max() or 1.0) / size))
