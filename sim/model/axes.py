"""Labelled axes: what each axis of an array runs over, and the conversion of arrays to and from labels."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np

from .arrays import Indices
from .errors import InputError, suggestion

_NUMBERED = re.compile(r"()(-?\d+)()|(\D*)(\d+)(\D*)")
"""A label with one whole number in it, such as `7`, `h07` or `week 3`. `1.10` could be a date."""
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d(:\d\d)?Z?)?)?|\d\d:\d\d(:\d\d)?")
"""A date or a time whose text sorts as the times do. An offset from UTC would spoil that."""
_UNNAMED = "the index"
_EVIDENT_ROTATION = 6
"""From this many rows, a rotated order (22, 23, 0, 1, ...) is no accident of an unsorted table."""


@dataclass(eq=False)
class ModelAxes:
    """The axes of one model: one for each table and each group."""

    by_name: dict[str, Axis] = field(default_factory=dict)
    is_strict: bool = False
    """Whether the model is written in labels. Only then do axes have to agree, and results show labels."""

    def add(self, axis: Axis) -> Axis:
        if axis.name in self.by_name:
            raise InputError(f"there is already a table or a group called '{axis.name}'.")
        self.by_name[axis.name], axis.model = axis, self
        return axis


@dataclass(eq=False)
class Axis:
    """The rows of a table or the members of a group, or else the index of a pandas object."""

    name: str
    labels: tuple[str, ...] = field(repr=False)
    has_names: bool = True
    """False if the rows had no names, so that the labels were made up. For pandas, a default index."""
    aliases: tuple[str, ...] = field(default=(), repr=False)
    """The index of the data frame that the rows came from, by which its other columns are aligned too."""
    is_group: bool = False
    is_selection: bool = False
    """Whether it holds labels that were picked from a table's, in an order that the user chose."""
    model: ModelAxes | None = field(default=None, repr=False)
    """None for a selection or a pandas index, which give way to the model's axes when they meet one."""

    @property
    def is_strict(self) -> bool:
        return self.model is not None and self.model.is_strict

    @cached_property
    def positions(self) -> dict[str, int]:
        return {label: position for position, label in enumerate(self.labels)}

    @cached_property
    def numbered(self) -> dict[float, int]:
        """The position of each label that is a number, so that the key 7 finds the label `07`."""
        found = {}
        for label, position in self.positions.items():
            with suppress(ValueError):
                found[float(label)] = position
        return found

    def find(self, label: object) -> int | None:
        """The position of a label, or None."""
        if (position := self.positions.get(text := label_of(label))) is None:
            with suppress(ValueError):
                return self.numbered.get(float(text))
        return position

    def unknown(self, label: object) -> str:
        """The end of a message about a label that this axis lacks."""
        return f"'{label_of(label):.60}', which is no name in '{self.name}'. {suggestion(label, self.labels)}"

    def order(self) -> Indices:
        """The positions in the order of their labels, which must be numbered or be ISO dates.

        Other labels raise `InputError`, since rows have no order. In a model without labels they keep theirs.
        """
        count = len(self.labels)
        if count == 1 or (self.model and not self.is_strict) or self.is_selection:
            return np.arange(count)
        advice = (
            f"Give '{self.name}' a column of numbers to sort by, and pass it as order={self.name}.column."
        )
        matched = filter(None, map(_NUMBERED.fullmatch, self.labels))
        parts = [[part for part in found.groups() if part is not None] for found in matched]
        if all(map(_ISO_DATE.fullmatch, self.labels)):
            ranks: Any = [label.replace("T", " ") for label in self.labels]
        elif len(parts) == count and len({(before, after) for before, _, after in parts}) == 1:
            ranks = [float(number) for _, number, _ in parts]
        else:
            raise InputError(f"the names in '{self.name}' have no evident order. {advice}")
        order = np.argsort(ranks, kind="stable")
        if count >= _EVIDENT_ROTATION and order[0] and (np.diff(order) % count == 1).all():
            raise InputError(
                f"the rows of '{self.name}' begin at {self.labels[0]} and wrap around, so their order is in "
                f"doubt. {advice}"
            )
        return order


Shape = tuple[int, ...]
Axes = tuple[Axis | None, ...]
"""What each axis of an array runs over, with None for an axis that has no labels."""


def describe(shape: Shape) -> str:
    """Return a shape in words, for messages."""
    if not shape:
        return "a single number"
    return f"a vector of {shape[0]}" if len(shape) == 1 else f"an array of {' x '.join(map(str, shape))}"


def label_of(cell: object) -> str:
    """A cell as a label. A whole number has no decimal point."""
    return str(int(cell)) if isinstance(cell, float | np.floating) and cell.is_integer() else str(cell)


def is_pandas(value: object) -> TypeGuard[Any]:
    """Whether the value is a Series or a data frame. This does not import pandas."""
    return any(each.__name__ == "NDFrame" for each in type(value).__mro__)


def index_axis(index: Any) -> Axis:
    """The axis of a pandas index. The levels of a MultiIndex are joined by commas, as keys are in labels."""
    cells = (",".join(map(label_of, cell)) for cell in index) if index.nlevels > 1 else map(label_of, index)
    is_default = type(index).__name__ == "RangeIndex" and (index.start, index.step, index.name) == (
        0,
        1,
        None,
    )
    return Axis(str(index.name or _UNNAMED), tuple(cells), has_names=not is_default)


def matches(index: Axis, target: Axis) -> tuple[str, ...]:
    """The labels of `target`, or else its aliases, if a pandas `index` has just those. Otherwise none.

    A default index, and an unnamed one that is the frame's own, can only mean the aliases. Any other that
    could mean either raises `InputError`.
    """

    def fits(labels: tuple[str, ...]) -> bool:
        is_distinct = len(labels) == len(index.labels) == len(index.positions)
        return labels == index.labels or (is_distinct and set(labels) == index.positions.keys())

    is_own = index.name == _UNNAMED and index.labels == target.aliases
    readings = [target.aliases] if is_own or not index.has_names else [target.labels, target.aliases]
    found = list(dict.fromkeys(filter(fits, readings)))
    if len(found) > 1 and index.name == _UNNAMED:
        raise InputError(
            f"the index of a Series may hold the names in '{target.name}', or the index of the frame that "
            "those came from. Name the index to mean the names, as with set_index('name')."
        )
    return found[0] if found else ()


def alignment(index: Axis, target: Axis) -> Indices | None:
    """For each label of `target`, its position in a pandas `index`. None if they match by position.

    They do if either has no labels of its own, or if neither is a model's and they share no label. Otherwise
    labels that differ raise `InputError`.
    """
    if labels := matches(index, target):
        return None if labels == index.labels else np.array([index.positions[label] for label in labels])
    is_unlabelled = not (target.has_names or target.is_strict) and _are_positions(target.aliases)
    is_unrelated = target.model is None and index.positions.keys().isdisjoint(target.labels)
    if _are_positions(index.labels) or is_unlabelled or (is_unrelated and not target.is_selection):
        return None
    what = "a selection" if index.is_selection else "a Series or data frame"
    for label in index.labels:
        if label not in target.positions:
            raise InputError(f"{what} has the label {target.unknown(label)}")
    for label in target.labels:
        if label not in index.positions:
            raise InputError(f"{what} has no entry for '{label}' of '{target.name}'.")
    raise InputError(f"{what} has a label of '{target.name}' twice.")


def _are_positions(labels: tuple[str, ...]) -> bool:
    return all(label == str(position) for position, label in enumerate(labels))


def common_axis(axes: Sequence[Axis | None]) -> Axis | None:
    """The axis that results from combining these. In a strict model, two of its own raise `InputError`."""
    known = list(dict.fromkeys(axis for axis in axes if axis))
    own = [axis for axis in known if axis.model]
    if len(own) < 2:
        return next(
            iter(own or sorted(known, key=lambda axis: (not axis.is_selection, not axis.has_names))), None
        )
    if any(axis.is_strict for axis in own):
        first, second = own[0].name, own[1].name
        raise InputError(
            f"this combines an axis over '{first}' with one over '{second}'. Pick by a key as in "
            "price[pipe.to], add up by one as in sum(flow, by=pipe.to), or make room for an axis as in "
            "cost[:, None]."
        )
    return None


def shown(axes: Axes) -> Axes:
    """The axes whose labels results show, with None for the others."""
    return tuple(axis if axis and axis.is_strict else None for axis in axes)


def axis_names(axes: Axes) -> list[str | None]:
    """The names of the `shown` axes, or an empty list if there are none."""
    return [axis and axis.name for axis in shown(axes)] if any(shown(axes)) else []


def with_labels(values: Any, axes: Axes) -> Any:
    """Numbers as a result holds them: a dict by label for each `shown` axis, and a list for any other."""

    def nest(part: Any, left: Axes) -> Any:
        if not any(left):
            return part
        entries = [nest(entry, left[1:]) for entry in part] if any(left[1:]) else part
        return dict(zip(left[0].labels, entries, strict=True)) if left[0] else entries

    return nest(values.tolist() if isinstance(values, np.ndarray | np.generic) else values, shown(axes))


def without_labels(value: Any, axes: Axes) -> Any:
    """The inverse of `with_labels`, as nested lists. It takes lists too. Wrong labels raise `InputError`."""
    if is_pandas(value) and any(axes):
        if not all(index.is_unique for index in value.axes):
            raise InputError("a Series or data frame has a label twice.")
        value = value.to_dict("index") if value.ndim == 2 else value.to_dict()
    if not any(axes) or not isinstance(value, Mapping | list):
        return value
    if isinstance(value, Mapping) and (axis := axes[0]):
        by_label = {label_of(label): entry for label, entry in value.items()}
        for label in sorted(by_label.keys() - axis.positions.keys()):
            raise InputError(f"there is a value for {axis.unknown(label)}")
        for label in (label for label in axis.labels if label not in by_label):
            raise InputError(f"there is no value for '{label}' of '{axis.name}'.")
        value = [by_label[label] for label in axis.labels]
    return [without_labels(entry, axes[1:]) for entry in value] if isinstance(value, list) else value
