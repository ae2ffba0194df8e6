"""The coordinator's side of the scenario copies: who sits where, and the problem that they are given."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import pairwise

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
from ...sim.runtime.interface import ActorContext, Interrupted
from ...sim.tracing.two_stage import ScenarioSystem, TracedTwoStage
from ..sdp.client import SdpClient

_SAMPLED, _SAMPLED_UNKNOWNS = 64, 500_000
"""Scales are fitted to so many scenarios at most, with so many unknowns in all."""


class ScenarioPool:
    def __init__(self, context: ActorContext, traced: TracedTwoStage, actors: int | None) -> None:
        self._context, names = context, traced.game.scenarios.names
        hosts = min(len(names), actors or context.hosts_for(len(names)))
        self._hosts = [
            f"scenario {names[host]}" if hosts == len(names) else f"host {host + 1}" for host in range(hosts)
        ]
        self.places = context.spawn(
            dict.fromkeys(self._hosts, partial(ScenarioCopies, traced.joint, traced.apart))
        )
        self.sdp, self.seconds = SdpClient(context), 0.0
        """What the last round took."""
        context.emit(ActorsStarted(len(traced.players.names), dict(self.places), len(names)))

    def heed_stop(self) -> None:
        if self._context.should_stop():
            raise Interrupted

    def ask(self, message: SolveScenarios) -> ScenarioSolutions:
        self.heed_stop()
        started, cuts = (
            time.perf_counter(),
            np.arange(len(self._hosts) + 1) * len(message.data) // len(self._hosts),
        )
        requests = [rows_of(message, slice(begin, end)) for begin, end in pairwise(cuts)]
        plans = joined(self._context.ask(list(zip(self._hosts, requests, strict=True))))
        self.seconds = time.perf_counter() - started
        return plans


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
