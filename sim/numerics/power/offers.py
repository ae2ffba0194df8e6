"""Offer curves: marginal costs times a markup, cut off at the price cap and the price floor."""

from typing import Any

import numpy as np

from ...model.arrays import Array, Indices, Mask
from .auction import Rules
from .program import Assembly, Program


def offered_area(linear: Array, quadratic: Array, amount: Array, rules: Rules) -> Array:
    """The integral from 0 to `amount` of the offer `linear + 2 * quadratic * x`, within floor and cap."""
    if not quadratic.any():
        return linear.clip(rules.price_floor, rules.price_cap) * amount
    start, end = _within_limits(linear, quadratic, np.minimum(amount, 0), np.maximum(amount, 0), rules)
    middle = (linear + quadratic * (start + end)).clip(rules.price_floor, rules.price_cap) * (end - start)
    outer = rules.price_floor * (start - np.minimum(amount, 0)) + rules.price_cap * (
        np.maximum(amount, 0) - end
    )
    return np.sign(amount) * (middle + outer)


def _within_limits(
    linear: Array, quadratic: Array, least: Array, most: Array, rules: Rules
) -> tuple[Array, Array]:
    """The amounts between which a rising offer lies between floor and cap. A flat one keeps its range."""
    is_rising = quadratic > 0
    rise = np.where(is_rising, 2 * quadratic, 1.0)
    start, end = (
        ((price - linear) / rise).clip(least, most) for price in (rules.price_floor, rules.price_cap)
    )
    return np.where(is_rising, start, least), np.where(is_rising, end, most)


class OfferCurves:
    """The variables of amounts x that cost `linear * x + quadratic * x**2` an hour, by snapshot and curve.

    A rising curve has two more variables, which add to x: the part of it that is offered at the cap, and
    minus the part that is offered at the floor.
    """

    def __init__(
        self, assembly: Assembly, linear: Array, quadratic: Array, weights: Array, rising: Mask
    ) -> None:
        self.linear, self.quadratic, self._weights = linear, quadratic, weights
        self._rising = np.flatnonzero(rising)
        self.columns = assembly.variables(linear.shape, 0.0, 0.0)
        self.tails = assembly.variables((2, len(linear), len(self._rising)), 0.0, 0.0)

    def add_to(
        self, assembly: Assembly, rows: Indices, factors: Array | float, at: Any = np.s_[:, :]
    ) -> None:
        """Add the amounts that the index `at` selects, times `factors`, to `rows` of that shape."""
        assembly.add(rows, self.columns[at], factors)
        for tail in self.tails if len(self._rising) else ():
            columns = np.full(self.columns.shape, -1)
            columns[:, self._rising] = tail
            has_tail = (columns := columns[at]) >= 0
            assembly.add(rows[has_tail], columns[has_tail], np.broadcast_to(factors, rows.shape)[has_tail])

    def offer(
        self, program: Program, least: Array, most: Array, markups: Array | float, rules: Rules
    ) -> None:
        """Write the amounts' bounds and offered costs into the program."""
        linear, columns, weights = markups * self.linear, self.columns, self._weights
        cost = linear.clip(rules.price_floor, rules.price_cap)
        if len(self._rising):
            quadratic, (below, above) = markups * self.quadratic, self.tails
            start, end = _within_limits(linear, quadratic, least, most, rules)
            program.lower[below], program.cost[below] = (
                (least - start)[:, self._rising],
                weights * rules.price_floor,
            )
            program.upper[above], program.cost[above] = (
                (most - end)[:, self._rising],
                weights * rules.price_cap,
            )
            least, most, cost = start, end, np.where(quadratic > 0, linear, cost)
            program.quadratic[columns] = weights * quadratic
        program.lower[columns], program.upper[columns], program.cost[columns] = least, most, weights * cost

    def fill(self, by_column: Array, values: Array | float) -> None:
        """Give all the variables of each curve its value."""
        by_column[self.columns] = values
        by_column[self.tails] = by_column[self.columns[:, self._rising]]

    def amounts(self, x: Array) -> Array:
        amounts = x[self.columns]
        if len(self._rising):
            amounts[:, self._rising] += x[self.tails].sum(axis=0)
        return amounts

    def costs(self, amounts: Array) -> Array:
        return (self.linear + self.quadratic * amounts) * amounts

    def as_bid(self, amounts: Array, markups: Array | float, rules: Rules) -> Array:
        return offered_area(markups * self.linear, markups * self.quadratic, amounts, rules)
