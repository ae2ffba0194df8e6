"""The agent that solves the subproblems of progressive hedging, a batch of scenarios at a time.

A scenario's *copy* is the game in that scenario alone, with a price on the first stage and a proximal term.
Its KKT conditions are the complementarity function F of a `ScenarioSystem`.
"""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from ..sim.model.arrays import Array, Indices, Mask
from ..sim.numerics.autodiff.kernel import Kernel, SparseBatch
from ..sim.numerics.autodiff.symbolic import inputs_and_outputs, jacobian, pick, summed
from ..sim.numerics.complementarity.batch_newton import ComplementarityBatch, StepSolver
from ..sim.record.serialization import STORED_AS
from ..sim.tracing.two_stage import ScenarioSystem
from .host import join_replies

_CHUNK_ENTRIES = 150_000
"""Copies are solved in chunks whose Jacobians, if dense, would have about this many entries in all."""


@dataclass(frozen=True)
class ScenarioScales:
    """The typical size of each unknown, and of its entry of F. It is stored in checkpoints."""

    size: Array
    condition: Array = field(metadata={STORED_AS: "force"})


@dataclass(frozen=True)
class SolveScenarios:
    """Request the `ScenarioSolutions` of a batch of copies.

    Each copy solves the complementarity problem of F(z) + prices + proximal_weight * (z - centre). The first
    five fields have a row for each copy, which `slice_request` relies on.
    """

    data: Array
    """What the system's formulas read besides the unknowns."""
    factor: Array
    """A factor on all costs. With 0, a copy only has to meet its constraints."""
    guess: Array
    """Where the solver starts, in the form of `ScenarioSolutions.guess`."""
    centre: Array
    prices: Array
    """The multipliers of nonanticipativity, with a column for each first-stage unknown."""
    proximal_weight: Array
    scales: ScenarioScales
    is_joint: bool
    """Whether to solve the game, or else every player's own problem with its rivals fixed."""
    pinned: Array | None = None
    """A first stage to hold fixed."""
    differentiate: bool = False
    """Whether to compute the solutions' derivatives by the centre's first stage."""


@dataclass(frozen=True)
class ScenarioSolutions:
    """The copies' solutions, with a row for each. The derivatives are empty unless they were requested."""

    guess: Array
    """The solution before it is clipped to its bounds. Its distance beyond a bound encodes the multiplier."""
    solved: Mask
    costs: Array
    """Each player's Lagrangian, with the price and the proximal term on its own unknowns."""
    sensitivity: Array
    """The Jacobian of the solution's first stage by the centre's first stage."""
    cost_slopes: Array
    """The Jacobian of `costs` by the centre's first stage."""


class ScenarioCopies:
    """Answers `SolveScenarios`. It holds no scenario's data, which comes with each request.

    `joint` is the system of the game. `unilateral`, which the certificate uses, is that of every player's own
    problem with its rivals fixed.
    """

    def __init__(self, joint: ScenarioSystem, unilateral: ScenarioSystem) -> None:
        self._systems, self._kernels = {True: joint, False: unilateral}, {}
        self._steps = {True: StepSolver(), False: StepSolver()}

    def handle(self, message: SolveScenarios) -> ScenarioSolutions:
        count = max(1, _CHUNK_ENTRIES // len(message.proximal_weight) ** 2)
        chunks = [slice(first, first + count) for first in range(0, len(message.data), count)]
        with np.errstate(all="ignore"):
            return join_replies([self._solve(slice_request(message, chunk)) for chunk in chunks])

    def _solve(self, message: SolveScenarios) -> ScenarioSolutions:
        system, (conditions, lagrangians) = (
            self._systems[message.is_joint],
            self._kernels_for(message.is_joint),
        )
        first, weight, size = system.first, message.proximal_weight, message.scales.size
        prices = np.zeros_like(message.centre)
        prices[:, first] = message.prices

        def evaluate(point: Array, rows: Indices) -> tuple[Array, SparseBatch]:
            plain, slopes = conditions(point, message.data[rows], message.factor[rows])
            regularized = plain + prices[rows] + weight * (point - message.centre[rows])
            if message.pinned is not None:  # a fixed unknown's condition is unused, and may be infinite
                regularized[:, first] = 0.0
            return regularized, slopes

        lower, upper = system.lower.copy(), system.upper.copy()
        if message.pinned is not None:
            lower[first] = upper[first] = message.pinned
        scale = message.scales.condition + weight * size
        batch = ComplementarityBatch(
            evaluate, weight, lower, upper, size, scale, self._steps[message.is_joint]
        )
        guess, solved = batch.solve(message.guess)
        point = np.clip(guess, lower, upper)

        costs, cost_slopes = lagrangians(point, message.data, message.factor)
        owns = system.owner[:, None] == np.arange(costs.shape[1])
        # The Lagrangian is maximized over the multipliers, so their proximal term has the opposite sign.
        move, sign = point - message.centre, np.where(np.arange(len(size)) < system.strategies, 1.0, -1.0)
        added = (prices + sign * weight * move / 2) * move
        costs += np.stack([added[:, mine].sum(axis=1) for mine in owns.T], axis=1)
        if not message.differentiate:
            return ScenarioSolutions(guess, solved, costs, *np.empty((2, len(guess), 0, 0)))
        added_slope = prices + sign * weight * move
        by_centre = np.zeros((len(size), len(first)))
        by_centre[first, np.arange(len(first))] = weight[first]
        sensitivity = batch.sensitivity(guess, by_centre)
        slopes = np.nan_to_num(cost_slopes.dense(), posinf=0.0, neginf=0.0) + added_slope[:, None] * owns.T
        total_slopes = slopes @ sensitivity - added_slope[:, None, first] * owns.T[:, first]
        return ScenarioSolutions(guess, solved, costs, sensitivity[:, first], total_slopes)

    def _kernels_for(self, is_joint: bool) -> tuple[Kernel, Kernel]:
        """The kernels of F and of the players' Lagrangians, each with its Jacobian."""
        if is_joint not in self._kernels:
            system = self._systems[is_joint]
            inputs, (conditions, costs, _) = inputs_and_outputs(system.function)
            point, players = inputs[0], costs.numel()
            # A player's own multipliers, whose entries of F are the slacks of its constraints.
            own = system.strategies + np.flatnonzero(system.owner[system.strategies :] < players)
            lagrangians = costs - summed(pick(point, own) * pick(conditions, own), system.owner[own], players)
            self._kernels[is_joint] = tuple(
                Kernel(inputs, [part], [jacobian(part, point)]) for part in (conditions, lagrangians)
            )
        return self._kernels[is_joint]


def slice_request(message: SolveScenarios, rows: slice) -> SolveScenarios:
    """The request for only these rows of the batch."""
    values: list[Any] = [getattr(message, entry.name) for entry in fields(message)]
    return SolveScenarios(*(value[rows] for value in values[:5]), *values[5:])
