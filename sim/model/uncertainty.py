"""The scenarios of a two-stage game, and the interface of ambiguity sets over them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .arrays import Array
from .axes import Axis, alignment, describe
from .errors import InputError, suggestion
from .tables import read_columns

NATURE = "(scenario)"
"""The owner of scenario columns, series and random vectors, which formulas read like a player's variables."""
MAX_SCENARIOS = 2_000_000
_PROBABILITY_SUM_ERROR = 1.001e-3
"""How far from 1 the probabilities may sum before they are rescaled. Three times 0.333 just passes."""


@dataclass(frozen=True, eq=False)
class Scenarios:
    """A finite set of scenarios with nominal probabilities. Create one with `Scenarios.of`.

    Attributes
    ----------
    names : tuple of str
        The scenarios' names.
    probabilities : ndarray
        The nominal distribution, which sums to 1.
    columns : mapping of str to ndarray
        The values of each uncertain parameter, with a leading axis over the scenarios.
    """

    names: tuple[str, ...]
    probabilities: Array
    columns: Mapping[str, Array]
    _inner_axes: Mapping[str, Axis] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def values(self) -> Array:
        """All columns side by side, with a row for each scenario."""
        columns = [column.reshape(len(self), -1) for column in self.columns.values()]
        return np.hstack([np.empty((len(self), 0)), *columns])

    def like(self, other: Scenarios) -> Scenarios:
        """Select the columns that another set of scenarios has.

        Parameters
        ----------
        other : Scenarios
            Gives the names, the order and the shapes of the columns.

        Returns
        -------
        Scenarios
            These scenarios, with only those columns.

        Raises
        ------
        InputError
            If a column is missing, or its entries have another shape.
        """
        for name, column in other.columns.items():
            if name not in self.columns:
                raise InputError(f"the scenarios have no column '{name}'. {suggestion(name, self.columns)}")
            if self.columns[name].shape[1:] != column.shape[1:]:
                raise InputError(f"column '{name}' must hold {describe(column.shape[1:])} for each scenario.")
        columns = {name: self.columns[name] for name in other.columns}
        for name in columns.keys() & self._inner_axes.keys() & other._inner_axes.keys():
            if (order := alignment(self._inner_axes[name], other._inner_axes[name])) is not None:
                columns[name] = columns[name][:, order]
        return Scenarios(self.names, self.probabilities, columns, other._inner_axes)

    @classmethod
    def of(cls, table: Mapping[str, Any] | Any) -> Scenarios:
        """Build scenarios from a table.

        Parameters
        ----------
        table : mapping of str to array_like
            Columns, or a data frame, with a number or a vector for each scenario. The optional column `name`
            defaults to "1", "2" and so on, and `probability` to the uniform distribution.

        Returns
        -------
        Scenarios
            With the probabilities rescaled to sum to 1.

        Raises
        ------
        InputError
            If the table is empty or too long, names repeat, a column lacks a finite value for a scenario, or
            the probabilities are negative or do not sum to 1 within 0.001.
        """
        given = read_columns(table)
        count = given.rows
        if not 1 <= count <= MAX_SCENARIOS:
            raise InputError(
                f"there are from 1 to {MAX_SCENARIOS:,} scenarios, and this table has {count:,}."
            )
        names = tuple(map(str, range(1, count + 1) if given.names is None else given.names))
        if len(set(names)) != count:
            repeated = Counter(names).most_common(1)[0][0]
            raise InputError(f"every scenario needs a name of its own; look at '{repeated}'.")
        for error in given.errors.values():
            raise error
        columns = dict(given.numbers)
        for key in (key for key, cells in columns.items() if np.isinf(cells).any()):
            raise InputError(f"column '{key}' needs a finite number, or a vector of them, for each scenario.")
        probabilities = columns.pop("probability", np.full(count, 1 / count))
        if probabilities.ndim != 1 or (probabilities < 0).any():
            raise InputError("a probability is a single number, and not negative.")
        if abs(probabilities.sum() - 1) > _PROBABILITY_SUM_ERROR:
            raise InputError(f"the probabilities add up to {probabilities.sum():.6g}. Make them add up to 1.")
        return cls(names, probabilities / probabilities.sum(), columns, given.inner_axes)


class Ambiguity(ABC):
    """Base class of ambiguity sets: closed convex sets of distributions over the scenarios.

    Pass one to `PlayerBuilder.guard_against`. To define your own, implement `worst_case`.
    """

    @abstractmethod
    def worst_case(self, costs: Array, scenarios: Scenarios) -> Array:
        """Find a distribution in the set that maximizes the expected cost.

        Parameters
        ----------
        costs : ndarray
            The player's cost in each scenario. A profit is a negative cost.
        scenarios : Scenarios
            The scenarios, with their nominal probabilities.

        Returns
        -------
        ndarray
            A probability for each scenario.
        """
