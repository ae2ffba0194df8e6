"""Scenario copies: each solves the game of one scenario, pulled toward a consensus. A seat solves a batch."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ..sim.model.arrays import Array, Indices, Mask
from ..sim.numerics.autodiff.kernel import Kernel, SparseBatch
from ..sim.numerics.autodiff.symbolic import jacobian, opened, pick, summed
from ..sim.numerics.complementarity.batch_newton import Batch, StepSolver
from ..sim.tracing.two_stage import ScenarioSystem

_CHUNK_ENTRIES = 150_000


@dataclass(frozen=True)
class ScenarioScales:
    """The typical size of each unknown, and of its condition."""

    size: Array
    force: Array


@dataclass(frozen=True)
class SolveScenarios:
    """Solve with `prices` on the first stage, and with `stiffness` pulling every unknown toward `centre`.

    The arrays with a row for each copy come first. A copy whose `factor` is 0 minds only the constraints.
    """

    data: Array
    factor: Array
    guess: Array
    centre: Array
    prices: Array
    stiffness: Array
    scales: ScenarioScales
    is_joint: bool
    pinned: Array | None = None
    """A first stage to hold fixed."""
    differentiate: bool = False


@dataclass(frozen=True)
class ScenarioSolutions:
    guess: Array
    """The plan before it is clipped to its bounds, which also tells how hard it presses on them."""
    solved: Mask
    costs: Array
    """Each player's, with the price and the pull on its own unknowns."""
    moves: Array
    """The derivative of the plan's first stage by the centre's."""
    cost_slopes: Array


class ScenarioCopies:
    """`joint` is the game, and `apart` has every player by itself, for the certificate."""

    def __init__(self, joint: ScenarioSystem, apart: ScenarioSystem) -> None:
        self._systems, self._kernels = {True: joint, False: apart}, {}
        self._steps = {True: StepSolver(), False: StepSolver()}

    def handle(self, message: SolveScenarios) -> ScenarioSolutions:
        count = max(1, _CHUNK_ENTRIES // len(message.stiffness) ** 2)
        with np.errstate(all="ignore"):
            return joined(
                [
                    self._solve(rows_of(message, slice(first, first + count)))
                    for first in range(0, len(message.data), count)
                ]
            )

    def _solve(self, message: SolveScenarios) -> ScenarioSolutions:
        system, (conditions, values) = self._systems[message.is_joint], self._compiled(message.is_joint)
        first, stiffness, size = system.first, message.stiffness, message.scales.size
        prices = np.zeros_like(message.centre)
        prices[:, first] = message.prices

        def evaluate(point: Array, rows: Indices) -> tuple[Array, SparseBatch]:
            force, slopes = conditions(point, message.data[rows], message.factor[rows])
            pulled = force + prices[rows] + stiffness * (point - message.centre[rows])
            if message.pinned is not None:  # it may be infinite on a bound, and it moves nothing
                pulled[:, first] = 0.0
            return pulled, slopes

        lower, upper = system.lower.copy(), system.upper.copy()
        if message.pinned is not None:
            lower[first] = upper[first] = message.pinned
        batch = Batch(
            evaluate,
            stiffness,
            lower,
            upper,
            size,
            message.scales.force + stiffness * size,
            self._steps[message.is_joint],
        )
        guess, solved = batch.solve(message.guess)
        point = np.clip(guess, lower, upper)

        # Own multipliers maximize where own strategies minimize, so their pull counts the other way.
        costs, cost_slopes = values(point, message.data, message.factor)
        owns = system.owner[:, None] == np.arange(costs.shape[1])
        move, sign = point - message.centre, np.where(np.arange(len(size)) < system.strategies, 1.0, -1.0)
        added = (prices + sign * stiffness * move / 2) * move
        costs += np.stack([added[:, mine].sum(axis=1) for mine in owns.T], axis=1)
        if not message.differentiate:
            return ScenarioSolutions(guess, solved, costs, *np.empty((2, len(guess), 0, 0)))
        pull = prices + sign * stiffness * move
        pushes = np.zeros((len(size), len(first)))
        pushes[first, np.arange(len(first))] = stiffness[first]
        moves = batch.sensitivity(guess, pushes)
        slopes = np.nan_to_num(cost_slopes.dense(), posinf=0.0, neginf=0.0) + pull[:, None] * owns.T
        return ScenarioSolutions(
            guess, solved, costs, moves[:, first], slopes @ moves - pull[:, None, first] * owns.T[:, first]
        )

    def _compiled(self, is_joint: bool) -> tuple[Kernel, Kernel]:
        if is_joint not in self._kernels:
            system = self._systems[is_joint]
            inputs, (force, costs, _) = opened(system.function)
            point, owned = (
                inputs[0],
                system.strategies + np.flatnonzero(system.owner[system.strategies :] < costs.numel()),
            )
            costs = costs - summed(
                pick(point, owned) * pick(force, owned), system.owner[owned], costs.numel()
            )
            self._kernels[is_joint] = tuple(
                Kernel(inputs, [part], [jacobian(part, point)]) for part in (force, costs)
            )
        return self._kernels[is_joint]


def rows_of(message: SolveScenarios, rows: slice) -> SolveScenarios:
    values: list[Any] = [getattr(message, entry.name) for entry in fields(message)]
    return SolveScenarios(*(value[rows] for value in values[:5]), *values[5:])


def joined(parts: list[ScenarioSolutions]) -> ScenarioSolutions:
    return ScenarioSolutions(
        *(
            np.concatenate([getattr(part, entry.name) for part in parts])
            for entry in fields(ScenarioSolutions)
        )
    )
