"""The numbers of a result as one vector, and their derivatives back in the result's shape."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.axes import shown, with_labels
from ...sim.model.formula import Formula
from ...sim.model.result import Equilibrium, Result

FIELDS = ("strategies", "objectives", "expressions", "shadow_prices")
"""The fields of a result that are differentiated, besides `value` if it has one."""
Reported = dict[str, Any]
"""Those fields, by name."""
NOT_UNIQUE = (
    "The KKT system is singular, as with ties or redundant constraints. "
    "Values that it does not determine have no derivative."
)


@dataclass(frozen=True)
class Sides:
    """The derivatives of all `numbers` of a result by one number, from each side. NaN stands for none."""

    left: Array
    right: Array
    both: Array
    """The derivative where the sides agree."""
    remarks: list[str] = field(default_factory=list)


def reported(found: Result | Equilibrium) -> Reported:
    fields = {name: getattr(found, name) for name in FIELDS}
    return fields | ({"value": found.value} if isinstance(found, Result) and found.value is not None else {})


def numbers(part: Any) -> Array:
    """The numbers in nested dicts and lists, in order."""

    def leaves(part: Any) -> Iterator[Any]:
        if isinstance(part, dict | list):
            for entry in part.values() if isinstance(part, dict) else part:
                yield from leaves(entry)
        else:
            yield part

    return np.array(list(leaves(part)), dtype=float)


def shaped_like(fields: Reported, columns: list[Array], parameter: Formula) -> Reported:
    """The `fields` with each number replaced by its derivatives, given a column for each parameter entry."""
    table = np.column_stack(columns).reshape(-1, *parameter.shape) + 0.0
    cells = table.astype(object)
    cells[~np.isfinite(table)] = None
    rows, has_labels = iter(cells.tolist()), any(shown(parameter.axes))

    def rebuild(part: Any) -> Any:
        if isinstance(part, dict):
            return {key: rebuild(entry) for key, entry in part.items()}
        if isinstance(part, list):
            return [rebuild(entry) for entry in part]
        return with_labels(next(rows), parameter.axes) if has_labels else next(rows)

    return rebuild(fields)
