"""Work out what an index selects from a shape: by NumPy's rules, extended by labels and keys."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .arrays import Indices
from .axes import Axes, Axis, Shape, alignment, common_axis, describe, index_axis, is_pandas
from .errors import InputError
from .keys import Key


@dataclass(frozen=True)
class IndexArray:
    """A part of an index that holds computed positions."""

    positions: Indices
    axes: Axes
    group: str | None = None
    """The group over whose members the first axis of `positions` runs, if any."""
    is_per_member: bool = False
    """Whether it stands for one generic member's entry, so that `axes` leaves that first axis out."""


def resolve(parts: Sequence[Any], axes: Axes) -> tuple[Any, ...]:
    """The parts of an index into an array with these axes, with labels and keys turned into positions."""
    counts = [0 if part is None or part is ... else 1 for part in parts]
    skipped = max(0, len(axes) - sum(counts))
    ends = np.cumsum([skipped if part is ... else count for part, count in zip(parts, counts, strict=True)])
    return tuple(
        _resolve_part(part, axes[end - 1]) if count and end <= len(axes) else part
        for part, end, count in zip(parts, ends, counts, strict=True)
    )


def _resolve_part(part: Any, axis: Axis | None) -> Any:
    if isinstance(part, str):
        if axis is None:
            raise InputError(f"'{part:.60}' is a label, and this axis has none. Declare it with `over`.")
        if (position := axis.find(part)) is None:
            raise InputError(f"the index is {axis.unknown(part)}")
        return position
    if isinstance(part, list) and part and all(isinstance(each, str) for each in part):
        positions = np.array([_resolve_part(each, axis) for each in part])
        return IndexArray(positions, (Axis("the selection", tuple(part), is_selection=True),))
    if axis and is_pandas(part) and part.ndim == 1 and part.dtype == bool:
        order = alignment(index_axis(part.index), axis)
        return part.to_numpy() if order is None else part.to_numpy()[order]
    if isinstance(part, Key):
        rows, positions = part.source, whole_numbers(part.positions_in(axis))
        group = rows.name if rows.is_group else None
        return IndexArray(positions, () if part.is_per_member else (rows,), group, part.is_per_member)
    is_number = isinstance(part, int | np.integer) or (isinstance(part, IndexArray) and not part.axes)
    if is_number and axis and axis.is_strict and axis.has_names and axis.numbered:
        raise InputError(
            f"the names in '{axis.name}' are numbers, so an index could be a name or a position. "
            f"Put the name in quotes, as in ['{axis.labels[0]}']."
        )
    return part


def whole_numbers(values: Any) -> Indices:
    """Numbers as positions. Those too large for any array stay too large."""
    if not np.isfinite(values).all() or (values % 1).any():
        raise InputError("an index must be a whole number.")
    return np.clip(values, -(2**31), 2**31).astype(np.intp)


def plain(parts: Sequence[Any]) -> tuple[Any, ...]:
    """Resolved parts as a NumPy index."""
    return tuple(part.positions if isinstance(part, IndexArray) else part for part in parts)


def select(shape: Shape, axes: Axes, parts: Sequence[Any]) -> tuple[Indices, Axes]:
    """The flat positions that resolved `parts` select, in the shape of the result, and the result's axes.

    If a part differs between members, the positions have a further, leading axis over those members.
    """
    arrays = [part for part in parts if isinstance(part, IndexArray)]
    is_per_member = any(part.is_per_member for part in arrays)
    try:
        rank = max((np.ndim(part) for part in plain(parts)), default=0)
        positions = np.asarray(np.arange(np.prod(shape, dtype=int)).reshape(shape)[plain(parts)])
    except (IndexError, TypeError, ValueError, OverflowError):
        raise InputError(f"the index does not fit {describe(shape)}. Indices count from 0.") from None
    if positions.size == 0:
        raise InputError(f"the index selects nothing from {describe(shape)}.")
    kept, place = _kept_axes(parts, axes)
    if is_per_member:
        others = (part for part in parts if not (isinstance(part, IndexArray) and part.is_per_member))
        if rank > 1 or any(map(np.ndim, plain(list(others)))):
            raise InputError(
                "each member can pick one entry along an axis, beside slices and single indices."
            )
        if any(part.is_per_member and part.positions.min() < 0 for part in arrays):
            raise InputError(f"a member's index does not fit {describe(shape)}. Indices count from 0.")
        return np.moveaxis(positions, place, 0), tuple(kept)
    picked = [
        common_axis([each.axes[at] for each in arrays if len(each.axes) >= -at]) for at in range(-rank, 0)
    ]
    found = (*kept[:place], *picked, *kept[place:])
    if len(found) != positions.ndim:  # as after a mask
        return positions, (None,) * positions.ndim
    sizes = zip(found, positions.shape, strict=True)
    return positions, tuple(axis if axis and len(axis.labels) == size else None for axis, size in sizes)


def _kept_axes(parts: Sequence[Any], axes: Axes) -> tuple[list[Axis | None], int]:
    """The axes that slices and `None` give, and where among them NumPy puts those of the index arrays.

    Only a whole axis keeps its labels. Index arrays stay in place if they are side by side, or else go first.
    """
    kept: list[Axis | None] = []
    places, left = set[int](), list(axes)
    for at, part in enumerate(parts):
        if part is None:
            kept.append(None)
        elif part is ...:
            count = len(left) - sum(each is not None for each in parts[at + 1 :])
            kept, left = kept + left[:count], left[count:]
        elif isinstance(part, slice):
            kept.append(left[0] if part == slice(None) else None)
            left = left[1:]
        else:
            places.add(len(kept))
            left = left[1:]
    return kept + left, places.pop() if len(places) == 1 else 0
