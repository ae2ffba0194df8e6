"""What is not known in the first stage: the scenarios, and the distributions that a player guards against."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import Array
from .errors import InputError, suggestion
from .formula import describe

NATURE = "(scenario)"
"""The owner of the scenarios' columns, which formulas read as they would a player's variables."""
MAX_SCENARIOS = 2_000_000
_PROBABILITY_SUM_ERROR = 1.001e-3


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Each column has an entry, a number or a vector, for each scenario."""

    names: tuple[str, ...]
    probabilities: Array
    columns: Mapping[str, Array]

    def __len__(self) -> int:
        return len(self.names)

    @property
    def values(self) -> Array:
        """All columns side by side, with a row for each scenario."""
        columns = [column.reshape(len(self), -1) for column in self.columns.values()]
        return np.hstack([np.empty((len(self), 0)), *columns])

    def like(self, other: Scenarios) -> Scenarios:
        """These scenarios with the columns that `other` has."""
        for name, column in other.columns.items():
            if name not in self.columns:
                raise InputError(f"the scenarios have no column '{name}'. {suggestion(name, self.columns)}")
            if self.columns[name].shape[1:] != column.shape[1:]:
                raise InputError(f"column '{name}' must hold {describe(column.shape[1:])} for each scenario.")
        return Scenarios(self.names, self.probabilities, {name: self.columns[name] for name in other.columns})

    @classmethod
    def of(cls, table: Mapping[str, Any]) -> Scenarios:
        """From a mapping of columns, among which `name` and `probability` are optional."""
        given = {key: table[key] for key in table}
        count = len(next(iter(given.values()), ()))
        if not 1 <= count <= MAX_SCENARIOS:
            raise InputError(
                f"there are from 1 to {MAX_SCENARIOS:,} scenarios, and this table has {count:,}."
            )
        names = tuple(map(str, given.pop("name") if "name" in given else range(1, count + 1)))
        if len(set(names)) != count:
            repeated = Counter(names).most_common(1)[0][0]
            raise InputError(f"every scenario needs a name of its own; look at '{repeated}'.")
        columns = {key: _numbers(key, cells, count) for key, cells in given.items()}
        probabilities = columns.pop("probability", np.full(count, 1 / count))
        if probabilities.ndim != 1 or (probabilities < 0).any():
            raise InputError("a probability is a single number, and not negative.")
        if abs(probabilities.sum() - 1) > _PROBABILITY_SUM_ERROR:
            raise InputError(f"the probabilities add up to {probabilities.sum():.6g}. Make them add up to 1.")
        return cls(names, probabilities / probabilities.sum(), columns)


def _numbers(key: str, cells: Any, count: int) -> Array:
    try:
        column = np.array(cells, dtype=float)
        if column.shape[:1] == (count,) and np.isfinite(column).all():
            return column
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"column '{key}' needs a finite number, or a vector of them, for each of {count} scenarios."
    )


class Ambiguity(ABC):
    """A closed convex set of distributions over the scenarios. A player expects the worst of them."""

    @abstractmethod
    def worst_case(self, costs: Array, scenarios: Scenarios) -> Array:
        """A distribution of the set under which the mean of `costs` is highest.

        A profit is a negative cost.
        """
