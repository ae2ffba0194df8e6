"""Keys: columns whose cells name the rows of a table or the members of a group."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np

from .arrays import Array, Indices
from .axes import Axis, label_of
from .errors import InputError

CellError = Callable[[int, str], InputError]
"""Makes the error for a row of one column, from words that follow the column's name."""


@dataclass(frozen=True, eq=False)
class Key:
    """A column that names a row of some table, or a member of some group, in each of its cells.

    Use it as an index, as in `price[pipe.to]`, or to add up by, as in `flow.sum(by=pipe.to)`.
    """

    name: str
    source: Axis
    """The rows that the column belongs to."""
    cells: Sequence[Any] = field(repr=False)
    error_at: CellError = field(repr=False)
    numbers: Array | None = field(default=None, repr=False)
    """The cells as positions from 0, if they may be read so on an axis without labels."""
    is_per_member: bool = False
    """Whether it stands for the one cell of a generic member of the group `source`."""
    not_numbers: InputError | None = field(default=None, repr=False)
    """Why the column cannot be computed with, if that is so."""
    target: Axis | None = None
    """The rows that it names, if the user has said which."""

    def refuse_arithmetic(self, *_: object) -> NoReturn:
        raise self.not_numbers or InputError(f"{self.name} holds names. Use it as an index, or in by=.")

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = (
        refuse_arithmetic
    )
    __pow__ = __rpow__ = __matmul__ = __rmatmul__ = __neg__ = __le__ = __ge__ = __getitem__ = (
        refuse_arithmetic
    )

    def into(self, target: Axis) -> Key:
        return replace(self, target=target)

    def positions_in(self, axis: Axis | None) -> Array | Indices:
        """The position on `axis` that each cell names. Raises `InputError` for a cell that names none."""
        if self.numbers is not None and not (axis and axis.is_strict):
            return self.numbers
        if self.numbers is not None and axis and not axis.has_names and self.cells is not self.source.labels:
            raise InputError(
                f"{self.name} holds numbers, and '{axis.name}' has no names that they could be. "
                "Give it a column `name`, which may hold numbers."
            )
        if axis is None:
            raise InputError(f"{self.name} is a key, and this axis has no names. Declare it with `over`.")
        if self.target not in (None, axis):
            raise InputError(f"{self.name} is said to be a key into another table than '{axis.name}'.")
        found = [axis.find(cell) for cell in self.cells]
        if None in found:
            cell = self.cells[row := found.index(None)]
            is_empty = cell is None or cell == "" or cell != cell
            problem = (
                f"is empty. Give a name in '{axis.name}'." if is_empty else f"holds {axis.unknown(cell)}"
            )
            raise self.error_at(row, problem)
        return np.array(found, dtype=np.intp)

    def resolve(self) -> tuple[Axis, Indices]:
        """The one table or group that has all these names, and the position in it of each cell."""
        assert self.source.model is not None
        candidates = list(self.source.model.by_name.values())
        distinct = set(map(label_of, self.cells))
        matches = {axis: sum(axis.find(cell) is not None for cell in distinct) for axis in candidates}
        complete = [axis for axis, count in matches.items() if count == len(distinct)]
        if self.target is None and len(complete) > 1:
            first, second = complete[0].name, complete[1].name
            raise InputError(
                f"{self.name} may be a key into '{first}' or '{second}'. Say which, as in "
                f"by={first}[{self.name}]."
            )
        target = self.target or max(candidates, key=matches.__getitem__)
        if self.target is None and not matches[target]:
            raise self.error_at(0, f"holds {self.cells[0]!r:.60}, which is no name in any table or group.")
        return target, np.asarray(replace(self, numbers=None).positions_in(target), dtype=np.intp)


def numeric_key(rows: Axis, numbers: Array) -> Key:
    """A vector of numbers over these rows as a key: into a table whose names are numbers, or as positions."""

    def error_at(row: int, problem: str) -> InputError:
        return InputError(f"in row '{rows.labels[row]}' of '{rows.name}', a column {problem}")

    return Key(f"{rows.name}.column", rows, numbers.tolist(), error_at, numbers)


def own_key(rows: Axis, is_per_member: bool = False) -> Key:
    """The rows' own labels as a key. On an axis without labels they stand for their positions."""

    def error_at(_: int, problem: str) -> InputError:
        return InputError(f"'{rows.name}' {problem}")

    return Key(
        rows.name, rows, rows.labels, error_at, np.arange(len(rows.labels), dtype=float), is_per_member
    )
