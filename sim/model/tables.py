"""Tables in a model: their columns as formulas and keys, and the reading of mappings and data frames."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from .arrays import Array
from .axes import Axes, Axis, alignment, index_axis, is_pandas, label_of
from .errors import InputError, suggestion
from .formula import Formula, as_formula, constant, relabel, reorder
from .keys import Key

_KEY_COLUMNS = 2
"""A row without a name is labelled by at least this many of its text cells, as a pipe is by its two ends."""


@dataclass
class Columns:
    """The content of a table, from a file or from Python."""

    rows: int
    names: Sequence[Any] | None = None
    numbers: dict[str, Array] = field(default_factory=dict)
    """The columns that hold a number, or an array of them, in every row. They may hold `inf`."""
    errors: dict[str, InputError] = field(default_factory=dict)
    """For each other column, the error to raise if a formula computes with it."""
    cells: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    """Each column as it was given, for its use as a key."""
    index: tuple[str, ...] = ()
    """The index of the data frame that it came from."""
    inner_axes: dict[str, Axis] = field(default_factory=dict)
    """For a column of vectors that came from pandas, the labels of their entries."""
    has_text_index: bool = False
    error_at: Callable[[str, int, str], InputError] | None = None
    """Makes the error for a column, a row and a problem, if the table comes from a scenario."""

    def cell_error(self, column: str, row: int, problem: str) -> InputError:
        if self.error_at is not None:
            return self.error_at(column, row, problem)
        labels = self.index if self.names is None else self.names
        where = f"'{label_of(labels[row])}'" if len(labels) else row
        return InputError(f"in row {where}, column '{column}' {problem}")

    def axes_of(self, column: str) -> Axes:
        """The axes of one cell of a column of numbers."""
        return (
            (self.inner_axes[column],)
            if column in self.inner_axes
            else (None,) * (self.numbers[column].ndim - 1)
        )

    def axis(self, name: str, by_keys: bool = False) -> Axis:
        """The axis of these rows. Without names they are `name1`, `name2` and so on.

        With `by_keys` their text cells label them, if they have any, so that their order does not matter.
        """
        if self.names is not None:
            return Axis(name, tuple(map(label_of, self.names)), aliases=self.index)
        labels = self._key_labels() if by_keys else []
        labels = labels or [f"{name}{row + 1}" for row in range(self.rows)]
        return Axis(name, tuple(labels), has_names=False, aliases=self.index)

    def _key_labels(self) -> list[str]:
        """The text cells of each row, from as few columns as tell the rows apart. Twins get a number."""
        texts = [cells for key, cells in self.cells.items() if key not in self.numbers]
        texts = [cells for cells in texts if all(isinstance(cell, str) and cell for cell in cells)]
        labels: list[str] = []
        for count in range(min(_KEY_COLUMNS, len(texts)), len(texts) + 1):
            labels = [",".join(row) for row in zip(*texts[:count], strict=True)]
            if len(set(labels)) == len(labels):
                return labels
        uses, seen = Counter(labels), Counter[str]()
        for row, label in enumerate(labels):
            seen[label] += 1
            labels[row] = f"{label}#{seen[label]}" if uses[label] > 1 else label
        return labels


def read_columns(table: Mapping[str, Any] | Columns) -> Columns:
    """Read a mapping of columns or a data frame. Series in a mapping are aligned by their index.

    A column `name`, or else a named index without repeats, names the rows. The levels of a MultiIndex become
    columns.
    """
    if isinstance(table, Columns):
        return table
    frame: Any = table
    frame = frame.to_frame() if is_pandas(frame) and frame.ndim == 1 else frame
    given = {str(key): frame[key] for key in frame}
    index = next((cells.index for cells in given.values() if is_pandas(cells)), getattr(frame, "index", None))
    if index is not None and index.nlevels > 1:
        levels = {
            str(name or f"level_{at}"): index.get_level_values(at) for at, name in enumerate(index.names)
        }
        given = {name: cells.to_numpy() for name, cells in levels.items()} | given
    axis = None if index is None else _row_axis(index_axis(index), given.get("name"))
    inner: dict[str, Axis] = {}
    for key, cells in given.items():
        if isinstance(cells, str) or not hasattr(cells, "__len__"):
            raise InputError(f"column '{key}' needs a value for each row.")
        if axis and is_pandas(cells):
            is_in_order = cells.index is index and not axis.is_selection
            order = None if is_in_order else alignment(index_axis(cells.index), axis)
            given[key] = cells.to_numpy() if order is None else cells.to_numpy()[order]
        if is_pandas(cells) and cells.ndim == 2:
            inner[key] = index_axis(cells.columns)
        elif len(cells) and is_pandas(first := next(iter(given[key]))):
            inner[key] = labels = index_axis(first.index)
            given[key] = [reorder(as_formula(cell), 0, labels).data for cell in given[key]]
    rows = len(axis.labels if axis else next(iter(given.values()), ()))
    columns = Columns(rows, given.pop("name", None), cells=given, inner_axes=inner)
    if axis and index is not None:
        columns.index, is_unique = axis.labels, len(axis.positions) == rows
        columns.has_text_index = is_unique and index.nlevels == 1 and index.dtype.kind not in "iuf"
        if columns.names is None and index.name is not None and is_unique:
            columns.names = axis.labels
    if columns.names is not None and len(columns.names) != rows:
        raise InputError(f"column 'name' needs a name for each of {rows} rows.")
    for key, cells in given.items():
        if len(cells) != rows:
            raise InputError(f"column '{key}' needs a number for each of {rows} rows.")
        if (numbers := _numbers(cells)) is not None:
            columns.numbers[key] = numbers
        else:
            first = getattr(_numbers([cells[0]]), "shape", None)
            row = next(
                at for at in range(rows) if (one := _numbers([cells[at]])) is None or one.shape != first
            )
            columns.errors[key] = columns.cell_error(
                key, row, f"holds {cells[row]!s:.40}, which is not a number."
            )
    return columns


def _row_axis(index: Axis, names: Any) -> Axis:
    """What a mapping's Series are aligned to: its list of names if they go by those, else the first."""
    if names is None or is_pandas(names) or not index.has_names:
        return index
    listed = Axis("name", tuple(map(label_of, names)), is_selection=True)
    return index if listed.positions.keys().isdisjoint(index.labels) else listed


def _numbers(cells: Any) -> Array | None:
    """The cells as an array, or None if they are ragged, or one is NaN or no number."""
    try:
        found = np.asarray(cells)
        found = np.asarray(found.tolist()) if found.dtype == object else found
    except ValueError:
        return None
    return found.astype(float) if found.dtype.kind in "iuf" and not np.isnan(found).any() else None


class Names:
    """A namespace of formulas. Read one as `names.x`, or as `names["x"]` if a method has that name.

    A text column of a table is read in the same way, and gives a key.
    """

    def __init__(self, owner: str) -> None:
        self._owner = owner
        self._formulas: dict[str, Formula] = {}
        self._keys: dict[str, Key] = {}
        self._errors: dict[str, InputError] = {}
        self._axis: Axis | None = None

    def __getitem__(self, name: Any) -> Any:
        if isinstance(name, Key):
            return name.into(axis_of(self))
        if name in self._formulas:
            return self._formulas[name]
        if name in self._keys:
            return self._keys[name]
        if name in self._errors:
            raise self._errors[name]
        known = [*self._formulas, *self._keys]
        raise InputError(f"'{self._owner}' has no variable or parameter '{name}'. {suggestion(name, known)}")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        try:
            return self[name]
        except InputError as error:
            if name in self._errors:
                raise
            raise AttributeError(str(error)) from None

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *{**self._formulas, **self._keys}]

    def _add_keys(self, axis: Axis, columns: Columns, is_per_member: bool = False) -> None:
        """Make every column usable as a key, and the rows' own labels as the key `name`."""
        self._axis, self._errors = axis, dict(columns.errors)
        for name, cells in {**columns.cells, "name": axis.labels}.items():
            numbers = columns.numbers.get(name)
            if numbers is None or numbers.ndim == 1:
                error_at = partial(columns.cell_error, name)
                self._keys[name] = Key(
                    f"{axis.name}.{name}",
                    axis,
                    cells,
                    error_at,
                    numbers,
                    is_per_member,
                    columns.errors.get(name),
                )


class DataTable(Names):
    """A table of a model, from `Market.table`. Variables can be declared `over` it.

    A column of numbers, such as `pipe.capacity`, is a formula with an axis over the table's rows. A column of
    names, such as `pipe.to` or `pipe["from"]`, is a key into another table or a group. Where it could be a
    key into two, `node[pipe.to]` says which.
    """

    def __init__(self, axis: Axis, columns: Columns) -> None:
        super().__init__(axis.name)
        if len(axis.positions) < len(axis.labels):
            twice = Counter(axis.labels).most_common(1)[0][0]
            raise InputError(f"two rows are called '{twice}'. Give every row its own name.")
        self._add_keys(axis, columns)
        self._formulas = {
            name: relabel(constant(cells), (axis, *columns.axes_of(name)))
            for name, cells in columns.numbers.items()
        }


def formulas_of(names: Names) -> Mapping[str, Formula]:
    """Return all formulas of a namespace, by name."""
    return names._formulas


def keys_of(names: Names) -> Mapping[str, Key]:
    """Return the columns of a table or a group as keys, by name."""
    return names._keys


def axis_of(table: object) -> Axis:
    """Return the axis of a table or a group. Anything else raises `InputError`."""
    if not isinstance(table, Names) or table._axis is None:
        what = f"'{table._owner}'" if isinstance(table, Names) else f"{table!r:.40}"
        raise InputError(f"expected a table or a group, and got {what}.")
    return table._axis
