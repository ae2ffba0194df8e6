"""The generators' offers in an auction's program, and their costs at its solution."""

import numpy as np

from ...model.arrays import Array, Indices
from ...model.network import Network, rows_of
from .auction import Rules
from .offers import OfferCurves, offered_area
from .program import Assembly, Program
from .simplex import TOLERANCE
from .units import unit_for


class GeneratorBlocks:
    """One offer curve for each cost segment. A generator's output is `base` plus its segments' amounts.

    `base` is the minimum output, but with series it is zero and each generator has one curve.
    """

    def __init__(
        self, assembly: Assembly, network: Network, balance: Indices, first: int, weights: Array
    ) -> None:
        count, owner, series = len(weights), network.segment_owner, network.generator_series
        self.owner, self.most = owner, network.available(first, count)
        self._first = np.searchsorted(owner, np.arange(len(network.generators)))
        self._is_piecewise = len(owner) > len(self._first)
        if series is None:
            self.base, self._base_cost = network.min_output, network.min_output_cost
            least, linear, quadratic = (
                self.base[None],
                network.segment_slope[None],
                network.segment_quadratic[None],
            )
        else:
            self.base = self._base_cost = np.zeros(len(owner))
            least, linear, quadratic = series.min_output, series.linear_cost, series.quadratic_cost
        self.least = rows_of(least, first, count)
        self._width, self._start = network.segment_width, self.base[owner].copy()
        for segment in np.flatnonzero(owner[1:] == owner[:-1]):
            self._start[segment + 1] = self._start[segment] + self._width[segment]
        costs = rows_of(linear, first, count), rows_of(quadratic, first, count)
        self.curves = OfferCurves(assembly, *costs, weights, quadratic.max(axis=0) > 0)
        self.curves.add_to(assembly, balance[:, network.generator_bus[owner]], 1.0)

    def offer(self, program: Program, least: Array, most: Array, markups: Array, rules: Rules) -> None:
        """Write the limits on the outputs and the offered costs into the program."""
        self.curves.offer(program, self._split(least), self._split(most), markups.take(self.owner, 1), rules)

    def output(self, x: Array) -> Array:
        return self.base + self._total(self.curves.amounts(x))

    def costs(self, output: Array, markups: Array, rules: Rules) -> tuple[Array, Array, Array]:
        """For an hour at these outputs: the true costs, the costs as bid, and the true marginal costs."""
        curves, amounts, first = self.curves, self._split(output), self._first
        as_bid = self._total(curves.as_bid(amounts, markups.take(self.owner, 1), rules))
        if self.base.any():  # Below the minimum output, the first segment's curve goes on.
            linear, quadratic = markups * curves.linear[:, first], markups * curves.quadratic[:, first]
            as_bid -= offered_area(linear, quadratic, -self.base, rules)
        marginal = curves.linear + 2 * curves.quadratic * amounts
        if self._is_piecewise:  # That of the last segment in use, or else that of the first.
            in_use = np.where(amounts > TOLERANCE * unit_for(output.max()), marginal, -np.inf)
            marginal = np.maximum(np.maximum.reduceat(in_use, first, axis=1), marginal[:, first])
        return self._base_cost + self._total(curves.costs(amounts)), as_bid, marginal

    def _split(self, output: Array) -> Array:
        """The segments' amounts at these outputs, filled from the cheapest."""
        if not self._is_piecewise:
            return output - self.base
        return (output.take(self.owner, 1) - self._start).clip(0, self._width)

    def _total(self, by_segment: Array) -> Array:
        return np.add.reduceat(by_segment, self._first, axis=1) if self._is_piecewise else by_segment
