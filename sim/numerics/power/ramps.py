"""Ramp limits of the generators that are not committable."""

import numpy as np

from ...model.arrays import Array, Indices
from ...model.network import Network, Ramps, rows_of
from .generators import GeneratorBlocks
from .program import Assembly, Program
from .simplex import ROUNDING


def ramp_limited(network: Network) -> Indices:
    """The indices of the generators that are always on, and whose ramp limits can bind."""
    ramps, series = network.ramps, network.generator_series
    if ramps is None or series is None:
        return np.empty(0, dtype=np.intp)
    highest = np.fmax(series.max_output.max(axis=0), ramps.initial_output)
    lowest = np.fmin(series.min_output.min(axis=0), ramps.initial_output)
    # A limit often equals the range. Rounding must not decide then, as a limited unit may spill its output.
    span = highest - lowest - ROUNDING * (np.abs(highest) + np.abs(lowest))
    can_bind = np.minimum(ramps.up.min(axis=0), ramps.down.min(axis=0)) < span
    if network.commitment is not None:
        can_bind[network.commitment.generators] = False
    return np.flatnonzero(can_bind)


class RampBlocks:
    """A row for the change in each of the `units`' output in each snapshot."""

    def __init__(
        self, assembly: Assembly, ramps: Ramps, units: Indices, generators: GeneratorBlocks, first: int
    ) -> None:
        count, self.units = len(generators.most), units
        self._up, self._down = (rows_of(each, first, count)[:, units] for each in (ramps.up, ramps.down))
        self.rows = assembly.constraints(self._up.shape, -self._down, self._up)
        generators.curves.add_to(assembly, self.rows, 1.0, np.s_[:, units])
        generators.curves.add_to(assembly, self.rows[1:], -1.0, np.s_[:-1, units])
        # The outputs from which the limits of all later snapshots can still be met.
        self._lowest, self._highest = generators.least[:, units], generators.most[:, units]
        for now in reversed(range(count - 1)):
            self._lowest[now] = np.maximum(self._lowest[now], self._lowest[now + 1] - self._up[now + 1])
            self._highest[now] = np.minimum(self._highest[now], self._highest[now + 1] + self._down[now + 1])

    def carry_over(self, program: Program, outputs: Array) -> Array:
        """Limit the first snapshot by the last auction's outputs, and return the units' least outputs.

        An auction that did not see this one may leave a unit where it cannot reach its limits in time. Its
        first step is then just as large as it needs.
        """
        up, down, rows = self._up[0], self._down[0], len(program.cost) + self.rows[0]
        before = outputs[self.units]
        lower = np.where(np.isnan(before), -np.inf, np.minimum(before - down, self._highest[0]))
        program.lower[rows] = lower
        program.upper[rows] = np.where(np.isnan(before), np.inf, np.maximum(before + up, self._lowest[0]))
        least = self._lowest.copy()
        least[0] = np.maximum(least[0], lower)
        for now in range(1, len(least)):
            least[now] = np.maximum(least[now], least[now - 1] - self._down[now])
        return least

    def excess(self, before: Array, after: Array) -> Array:
        """The MW by which the units' first step, between these outputs of all generators, is too large."""
        step = (after - before)[self.units]
        return np.fmax(0.0, np.maximum(step - self._up[0], -step - self._down[0]))
