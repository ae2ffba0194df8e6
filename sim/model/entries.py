"""Take the nested values of a result apart into entries, and into the columns of a long table."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import cache
from itertools import count, product
from typing import Any

import numpy as np

from .axes import Axes, shown

Address = tuple[str | int, ...]
"""Where an entry lies in a value: for each axis a label, or a position if the axis has no labels."""
AxisNames = Sequence[str | None]
"""The table that each axis runs over, or None. Axes beyond its end have no labels either."""
Entry = tuple[Sequence[Any], AxisNames, Address]
"""What identifies a row of a long table: its keys, such as player and variable, its axes and its address."""


def entries(value: Any, address: Address = ()) -> Iterator[tuple[Address, Any]]:
    """Yield each number in nested dicts and lists, with its address."""
    if isinstance(value, dict | list):
        for step, part in value.items() if isinstance(value, dict) else enumerate(value):
            yield from entries(part, (*address, step))
    else:
        yield address, value


def shape_of(value: Any) -> tuple[int, ...]:
    """The length of each axis of a value."""
    if not isinstance(value, dict | list):
        return ()
    return len(value), *shape_of(next(iter(value.values() if isinstance(value, dict) else value), None))


def is_labelled(value: Any) -> bool:
    """Whether any axis of a value has labels."""
    return isinstance(value, dict) or (isinstance(value, list) and any(map(is_labelled, value[:1])))


def stored_entries(value: Any) -> Iterator[tuple[Address, Any]]:
    """As `entries`, but an array without labels is flattened to one axis, as CSV files have it."""
    return entries(np.ravel(value).tolist() if isinstance(value, list) and not is_labelled(value) else value)


def stored_addresses(shape: tuple[int, ...], axes: Axes) -> Iterator[Address]:
    """The addresses that `stored_entries` gives for an array of this shape, once it has its labels."""
    if not any(shown(axes)):
        return product(range(math.prod(shape))) if shape else product()
    return product(
        *(axis.labels if axis else range(size) for axis, size in zip(shown(axes), shape, strict=True))
    )


def entry_name(name: str, address: Address) -> str:
    """An entry as in `sales[north, day]`."""
    return f"{name}[{', '.join(map(str, address))}]" if address else name


def axis_columns(names: AxisNames, dimensions: int, taken: Collection[str]) -> list[str]:
    """A distinct column name for each axis: its table's name, or `index` if it has no labels.

    A repeated name becomes `node_2`. A table called `index`, or like a `taken` column, becomes `index_label`.
    """
    columns: list[str] = []
    for name in [*names, *[None] * dimensions][:dimensions]:
        stem = f"{name}_label" if name == "index" or name in taken else name or "index"
        candidates = (f"{stem}_{number}" if number > 1 else stem for number in count(1))
        columns.append(next(each for each in candidates if each not in columns))
    return columns


def key_columns(
    heading: Sequence[str], rows: Iterable[Entry], taken: Collection[str] = ()
) -> dict[str, list]:
    """The columns that identify entries: those of `heading`, and then one for each axis that occurs.

    An entry that lacks an axis has an empty string there. `taken` names the table's columns other than these
    and `value`.
    """
    listed = list(rows)
    columns = {name: [keys[at] for keys, _, _ in listed] for at, name in enumerate(heading)}
    named = cache(lambda names, dimensions: axis_columns(names, dimensions, {*heading, *taken, "value"}))
    for row, (_, names, address) in enumerate(listed):
        for name, step in zip(named(tuple(names), len(address)), address, strict=True):
            if name not in columns:
                columns[name] = [""] * len(listed)
            columns[name][row] = step
    return columns


def decision_columns(rows: Iterable[Entry], taken: Collection[str] = ()) -> dict[str, list]:
    """The `key_columns` of decisions in a CSV file. Without any axis there is still an empty `index`."""
    columns = key_columns(("player", "variable"), rows, taken)
    return columns if len(columns) > 2 else columns | {"index": [""] * len(columns["player"])}


def mixture(strategy: Mapping[str, Any]) -> list[dict[str, Any]]:
    """The atoms of a polynomial game's mixed strategy, or an empty list for any other strategy."""
    atoms = strategy.get("atoms")
    return atoms if isinstance(atoms, list) and isinstance(atoms[0], dict) else []
