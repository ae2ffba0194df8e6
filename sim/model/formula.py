"""Formulas: immutable expression graphs with NumPy's shapes, shared by files and the Python API."""

from __future__ import annotations

import copy
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from hashlib import blake2b
from typing import Any, Literal, NamedTuple, NoReturn, TypeAlias

import numpy as np

from .arrays import Array, Indices
from .axes import Axes, Axis, Shape, alignment, common_axis, describe, index_axis, is_pandas, matches
from .errors import InputError
from .indexing import IndexArray, plain, resolve, select, whole_numbers
from .keys import Key, numeric_key, own_key
from .operations import apply

MAX_DEPTH = 100
"""The deepest nesting of a formula. Formulas are traversed by recursion."""
MAX_ENTRIES = 20_000_000
"""The most entries in the value of any one node."""

Operand: TypeAlias = "Formula | float | np.number[Any] | np.ndarray[Any, Any] | Sequence[Operand]"
"""Anything that `as_formula` converts."""


class InfiniteOperand(InputError):
    """A column that holds `inf` was used as more than a limit."""

    def __init__(self, *_: object) -> None:
        super().__init__("a column holds inf, which can only be a bound, or one side of <= or >= by itself.")


class Selection(NamedTuple):
    """The data of a `take` node, which indexes an array."""

    positions: Indices
    """The selected positions in the flattened argument, in the shape of the result."""
    key: tuple[Any, ...] | None
    """The index as it was written, if it begins with `:` and so keeps the leading axis."""


class Grouping(NamedTuple):
    """The data of a `scatter` node, which adds the entries along one axis into the rows that they name."""

    positions: Indices
    """For each entry of the argument, its position in the flattened result."""
    shape: Shape
    """That of the result."""
    axis: int
    rows: Indices
    """For each position along `axis`, the flat index of its row in the axes that replace that one."""
    sizes: Shape
    """The lengths of those axes."""


class Formula:
    """An immutable, array-valued expression in the players' variables.

    Formulas come from `PlayerBuilder.variable` and similar methods, not from this constructor. They combine
    like NumPy arrays, with `+`, `-`, `*`, `/`, `**`, `@`, `abs`, indexing and broadcasting. Comparing with
    `<=`, `>=` or `==` gives a `Constraint`. An invalid operation raises `InputError`.

    Attributes
    ----------
    op : str
        The operation at this node. The leaves are `constant`, `variable` (of one player or member), `members`
        (a variable over a whole group) and `column` (a constant that differs between members). Tracing adds
        `total`, a sum over a group.
    args : tuple of Formula
        The operands.
    data : object
        What `op` needs besides them: a constant's values, a variable's (owner, name), a reduction's axis, or
        an index's `Selection`.
    shape : tuple of int
        The shape of the value, as in NumPy.
    axes : tuple
        For each axis, the table or group that it runs over, or None.
    rows : str or None
        The group over whose members the leading axis runs, if any.
    owners : frozenset of str
        The players and groups whose leaves occur.
    varies : bool
        Whether any variable occurs.
    depth : int
        The number of levels in the expression graph.
    key : bytes
        A digest of the structure, by which equal subexpressions are recognized.
    """

    __slots__ = ("args", "axes", "data", "depth", "key", "op", "owners", "rows", "shape", "varies")
    __pandas_priority__ = 5000  # above a data frame's, so that `series * formula` comes to __rmul__

    def __init__(
        self,
        op: str,
        args: tuple[Formula, ...],
        data: Any,
        shape: Shape,
        rows: str | None = None,
        owner: str | None = None,
    ) -> None:
        self.op, self.args, self.data, self.shape, self.rows = op, args, data, shape, rows
        self.axes: Axes = (None,) * len(shape)
        inherited = frozenset().union(*(arg.owners for arg in args))
        self.owners: frozenset[str] = frozenset([owner]) if owner else inherited
        self.varies: bool = op in ("variable", "members", "total") or any(arg.varies for arg in args)
        self.depth: int = 1 + max((arg.depth for arg in args), default=0)
        if self.depth > MAX_DEPTH:
            raise InputError(f"the formula is nested more than {MAX_DEPTH} levels deep. Flatten it.")
        content = data.positions if isinstance(data, Selection | Grouping) else data
        digest = blake2b(repr((op, shape, owner)).encode(), digest_size=16)
        digest.update(content.tobytes() if isinstance(content, np.ndarray) else repr(content).encode())
        digest.update(b"".join(arg.key for arg in args))
        self.key: bytes = digest.digest()

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)

    @property
    def T(self) -> Formula:
        """The transpose."""
        if len(self.shape) < 2:
            return self
        return _take(self, np.arange(self.size).reshape(self.shape).T, self.axes[::-1])

    def sum(self, axis: Any = None, *, by: Any = None) -> Formula:
        """Sum the entries.

        Parameters
        ----------
        axis : int, table, or tuple of them, optional
            The axes to sum along. By default, all entries are summed.
        by : key or list of keys, optional
            In place of `axis`: columns of one table that name rows of others, such as `pipe.to`. The entries
            along that table's axis are added into the rows that they name, with zero where there are none.

        Returns
        -------
        Formula
            The sum, without those axes. With `by`, the tables that are named take the place of the axis.

        Raises
        ------
        InputError
            If there is no such axis, or a key names no row.
        """
        if by is None:
            return reduction("sum", self, axis)
        if axis is not None:
            raise InputError("sum takes one of axis and by.")
        return _sum_by(self, by if isinstance(by, list | tuple) else [by])

    def min(self, axis: Any = None) -> Formula:
        """Take the smallest entry.

        Parameters
        ----------
        axis : int, table, or tuple of them, optional
            The axis to minimize along. By default, the minimum is over all entries.

        Returns
        -------
        Formula
            The minimum, without that axis.

        Raises
        ------
        InputError
            If there is no such axis.
        """
        return reduction("least", self, axis)

    def max(self, axis: Any = None) -> Formula:
        """Take the largest entry.

        Parameters
        ----------
        axis : int, table, or tuple of them, optional
            The axis to maximize along. By default, the maximum is over all entries.

        Returns
        -------
        Formula
            The maximum, without that axis.

        Raises
        ------
        InputError
            If there is no such axis.
        """
        return reduction("greatest", self, axis)

    def __getitem__(self, key: Any) -> Formula:
        return _index(self, key if isinstance(key, tuple) else (key,))

    def __iter__(self) -> Iterator[Formula]:
        if not self.shape:
            raise InputError("a single number cannot be iterated over.")
        return (relabel(self, (None, *self.axes[1:]))[index] for index in range(self.shape[0]))

    def __add__(self, other: Operand) -> Formula:
        (left, right), axes = align([self, as_formula(other)])
        return _broadcast("add", [*left.args, right] if left.op == "add" else [left, right], axes)

    def __radd__(self, other: Operand) -> Formula:
        return as_formula(other) + self

    def __sub__(self, other: Operand) -> Formula:
        return self + -as_formula(other)

    def __rsub__(self, other: Operand) -> Formula:
        return as_formula(other) - self

    def __mul__(self, other: Operand) -> Formula:
        return elementwise("mul", self, other)

    def __rmul__(self, other: Operand) -> Formula:
        return elementwise("mul", other, self)

    def __truediv__(self, other: Operand) -> Formula:
        divisor = as_formula(other)
        if divisor.op in ("constant", "column") and not np.all(divisor.data):
            raise InputError("the formula divides by zero. Check the parameters in the divisor.")
        return elementwise("div", self, divisor)

    def __rtruediv__(self, other: Operand) -> Formula:
        return as_formula(other) / self

    def __pow__(self, other: Operand) -> Formula:
        return elementwise("pow", self, other)

    def __rpow__(self, other: Operand) -> Formula:
        return elementwise("pow", other, self)

    def __matmul__(self, other: Operand) -> Formula:
        return matmul(self, as_formula(other))

    def __rmatmul__(self, other: Operand) -> Formula:
        return matmul(as_formula(other), self)

    def __neg__(self) -> Formula:
        return elementwise("neg", self)

    def __pos__(self) -> Formula:
        return self

    def __abs__(self) -> Formula:
        return elementwise("abs", self)

    def __le__(self, other: Operand) -> Constraint:
        return _compare(self, as_formula(other), "<=")

    def __ge__(self, other: Operand) -> Constraint:
        return _compare(as_formula(other), self, "<=")

    def __eq__(self, other: Operand) -> Constraint:  # pyright: ignore[reportIncompatibleMethodOverride]
        return _compare(self, as_formula(other), "==")

    def __lt__(self, other: Operand) -> NoReturn:
        raise InputError(
            "formulas compare with <=, >= and ==. For Python's max and min, use maximum and minimum."
        )

    __gt__ = __lt__

    def __array_ufunc__(self, function: Any, method: str, *args: Any, **options: Any) -> Any:
        if method != "__call__" or options or function.__name__ not in _UFUNCS:
            return self.__array_function__(function, None, args, options)
        action, operands = _UFUNCS[function.__name__], map(as_formula, args)
        return elementwise(action, *operands) if isinstance(action, str) else action(*operands)

    def __array_function__(self, function: Any, _: Any, args: Any, options: Any) -> Formula:
        if function in (np.sum, np.min, np.max) and options.keys() <= {"axis"}:
            return getattr(self, function.__name__)(*args[1:], **options)
        raise InputError(
            f"np.{function.__name__} does not take formulas. Use their operators, or equiplay.sim."
        )

    def __hash__(self) -> int:
        return id(self)

    def __bool__(self) -> bool:
        raise InputError("a formula has no truth value. Use maximum() or minimum() to choose between two.")

    def __repr__(self) -> str:
        names = ", ".join(axis.name for axis in self.axes if axis and axis.is_strict)
        return f"<Formula: {describe(self.shape)}{names and f' over {names}'}>"


_UFUNCS: dict[str, Any] = {
    **{name: name for name in ("exp", "log", "sqrt", "sin", "cos")},
    **{"absolute": "abs", "minimum": "min", "maximum": "max", "negative": "neg", "power": "pow"},
    **{"add": operator.add, "subtract": operator.sub, "multiply": operator.mul, "divide": operator.truediv},
    **{"less_equal": operator.le, "greater_equal": operator.ge, "equal": operator.eq},
    **{"less": operator.lt, "greater": operator.gt, "matmul": operator.matmul, "square": lambda x: x**2},
}
"""The NumPy functions that take formulas, each with its elementwise operation or its operator."""


@dataclass(frozen=True, eq=False)
class Constraint:
    """An entrywise constraint `excess <= 0` or `excess == 0`. Comparing formulas creates one.

    Attributes
    ----------
    excess : Formula
        The constraint function: `a - b` for `a <= b` and `a == b`, and `b - a` for `a >= b`.
    relation : {"<=", "=="}
        How `excess` compares with zero.
    """

    excess: Formula
    relation: Literal["<=", "=="]

    def __bool__(self) -> bool:
        raise InputError(
            "a constraint has no truth value. Write `a <= x <= b` as two constraints, "
            "and use maximum() and minimum() in place of Python's max and min."
        )


def constant(value: Any, rows: str | None = None, axis: Axis | None = None) -> Formula:
    """Return a constant leaf. Its leading axis may run over the group `rows`, and be `axis`."""
    numbers = np.asarray(np.array(value, dtype=float) + 0.0)
    leaf = Formula("constant", (), numbers, numbers.shape, rows)
    leaf.axes = (axis, *leaf.axes[1:]) if axis else leaf.axes
    return leaf


def column(owner: str, values: Array) -> Formula:
    """Return a leaf for one member's entry of `values`, whose leading axis runs over the group `owner`."""
    return Formula("column", (), np.ascontiguousarray(values) + 0.0, values.shape[1:], owner=owner)


def variable(owner: str, name: str, shape: Shape) -> Formula:
    """Return a leaf for the variable of a single player, or of one generic member of a group."""
    return Formula("variable", (), (owner, name), shape, owner=owner)


def members(group: str, name: str, shape: Shape) -> Formula:
    """Return a leaf for a variable of a whole group. `shape` includes the leading axis over the members."""
    return Formula("members", (), (group, name), shape, rows=group, owner=group_owner(group))


def group_owner(group: str) -> str:
    """Return the name under which a group's `members` leaves appear in `Formula.owners`."""
    return f"{group}[:]"


def relabel(formula: Formula, axes: Axes | None = None) -> Formula:
    """Return the same formula with these axes, or else with no labels."""
    axes = (None,) * len(formula.shape) if axes is None else axes
    if axes != formula.axes:
        formula = copy.copy(formula)
        formula.axes = axes
    return formula


def as_formula(value: Any, as_limit: bool = False) -> Formula:
    """Convert a number, an array, a pandas object or a nested list of operands, or raise `InputError`.

    Only a pandas object, or a value that is meant `as_limit`, may hold `inf`.
    """
    if isinstance(value, Formula):
        return value
    if isinstance(value, Key):
        value.refuse_arithmetic()
    if isinstance(value, list | tuple) and not all(isinstance(item, int | float) for item in value):
        items, axes = align([as_formula(item, as_limit) for item in value])
        if len({item.shape for item in items}) > 1:
            raise InputError("the entries of a list must all have the same shape.")
        return node("stack", items, (len(items), *items[0].shape), axes=(None, *axes))
    if is_pandas(value):
        return _from_pandas(value)
    try:
        numbers = np.asarray(value)
        if numbers.dtype.kind in "iuf" or (isinstance(value, int) and not isinstance(value, bool)):
            if numbers.size == 0:
                raise InputError("a list cannot be empty.")
            _require_finite((leaf := constant(numbers)).data, as_limit)
            return leaf
    except OverflowError:
        raise InputError("a number is too large to compute with.") from None
    raise InputError(f"{value!r:.60} is neither a number, an array nor a formula.")


def _from_pandas(value: Any) -> Formula:
    """A Series or a data frame as a constant whose axes have the labels of its index and its columns."""
    axes = tuple(map(index_axis, value.axes))
    for row, *place in np.argwhere(np.asarray(value.isna()))[:1].tolist():
        name = axes[1].labels[place[0]] if place else value.name
        which = "the Series" if name is None else f"column '{name}'"
        raise InputError(f"in row '{axes[0].labels[row]}', {which} holds nan, which is not a number.")
    return relabel(as_formula(np.asarray(value.to_numpy().tolist()), as_limit=True), axes)


def is_unlimited(formula: Formula) -> bool:
    """Whether the formula is a constant, or a member's column, that holds `inf`."""
    return formula.op in ("constant", "column") and bool(np.isinf(formula.data).any())


def node(
    op: str,
    args: Sequence[Formula],
    shape: Shape,
    data: Any = None,
    rows: str | None = None,
    axes: Axes | None = None,
) -> Formula:
    """Return an inner node. One without variables, and of at most one owner, is folded into a leaf."""
    if math.prod(shape) > MAX_ENTRIES:
        raise InputError(f"the formula makes {describe(shape)}, above the limit of {MAX_ENTRIES:,} entries.")
    formula, unlimited = Formula(op, tuple(args), data, shape, rows), any(map(is_unlimited, args))
    if not formula.varies and len(formula.owners) <= 1:
        value = apply(op, data, [arg.data if arg.op == "column" else arg.data[None] for arg in args])
        _require_finite(value, unlimited)
        formula = column(next(iter(formula.owners)), value) if formula.owners else constant(value[0], rows)
    elif unlimited:
        raise InfiniteOperand
    formula.axes = axes or formula.axes
    return formula


def align(args: Sequence[Formula]) -> tuple[list[Formula], Axes]:
    """Prepare arguments for broadcasting, and return them with the axes of the result.

    One that came from pandas is put in the order of the labels that it meets. Axes of different tables
    raise `InputError`.
    """
    widest = max(args, key=lambda arg: len(arg.shape))
    args, axes = [_along_its_axis(arg, widest.axes) for arg in args], []
    for back in range(-len(widest.shape), 0):
        reaching = [at for at, arg in enumerate(args) if len(arg.shape) >= -back]
        axis = common_axis([args[at].axes[back] for at in reaching])
        for at in reaching if axis else ():
            args[at] = reorder(args[at], back, axis)
        length = max(args[at].shape[back] for at in reaching)
        axes.append(axis if axis and len(axis.labels) == length else None)
    return args, tuple(axes)


def _along_its_axis(formula: Formula, axes: Axes) -> Formula:
    """A Series turned to run along the last of `axes` that has its labels. NumPy would take the very last."""
    if (
        len(formula.shape) != 1
        or len(axes) < 2
        or not (index := formula.axes[0])
        or index.model
        or index.is_selection
    ):
        return formula
    later = next((count for count, axis in enumerate(axes[::-1]) if axis and matches(index, axis)), 0)
    return formula[(slice(None), *[None] * later)] if later and index.has_names else formula


def reorder(formula: Formula, number: int, target: Axis | None) -> Formula:
    """If the axis `number` has a pandas index, put it in the order of `target` and give it those labels."""
    own, number = formula.axes[number], number % len(formula.shape)
    if own is None or own.model or target is None or own is target or (own.is_selection and not target.model):
        return formula
    axes = (*formula.axes[:number], target, *formula.axes[number + 1 :])
    if (order := alignment(own, target)) is not None:
        formula = relabel(formula)[(slice(None),) * number + (order,)]
    return relabel(formula, axes) if formula.shape[number] == len(target.labels) else formula


def elementwise(op: str, *operands: Operand) -> Formula:
    """Apply an operation of `operations.ELEMENTWISE`, with NumPy's broadcasting."""
    return _broadcast(op, *align([as_formula(operand) for operand in operands]))


def _broadcast(op: str, args: list[Formula], axes: Axes) -> Formula:
    shapes = list(dict.fromkeys(arg.shape for arg in args))
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        sizes = " and ".join(describe(shape) for shape in shapes if shape)
        raise InputError(f"{sizes} cannot be combined entry by entry. Shapes follow NumPy.") from None
    aligned = (arg for arg in args if len(arg.shape) == len(shape) and arg.shape[:1] == shape[:1])
    rows = next((arg.rows for arg in aligned if arg.rows), None)
    if (
        rows
        and shape[0] > 1
        and any(arg.rows == rows and arg.shape == shape for arg in args)
        and any(arg.rows == rows and len(arg.shape) < len(shape) for arg in args)
    ):
        raise InputError(
            f"a vector over the members of '{rows}' would run along the other axis of {describe(shape)}. "
            "Write v[:, None] to give each member its entry, or v[None, :] if that axis is meant."
        )
    return node(op, args, shape, rows=rows, axes=axes)


def _compare(left: Formula, right: Formula, relation: Literal["<=", "=="]) -> Constraint:
    """The constraint between two sides. An entry with an infinite limit becomes `0 <= 1`."""
    for limit, other, sign in ((right, left, 1.0), (left, right, -1.0)):
        if is_unlimited(limit):
            if relation == "==" or np.isneginf(sign * limit.data).any():
                raise InputError("no number can meet this constraint, since a side of it is infinite.")
            is_finite = np.isfinite(limit.data)
            factor, finite = (
                _leaf_like(limit, each) for each in (is_finite, np.where(is_finite, limit.data, sign))
            )
            return Constraint(other * factor - finite if sign > 0 else finite - other * factor, relation)
    return Constraint(left - right, relation)


def _leaf_like(leaf: Formula, values: Any) -> Formula:
    """A constant or a column as `leaf` is, with other values."""
    new = column(*leaf.owners, values=values) if leaf.owners else constant(values, leaf.rows)
    return relabel(new, leaf.axes)


def axis_number(formula: Formula, axis: Any) -> int:
    """The number, from 0, of an axis that is given by its number or by the table that it runs over."""
    rank, labels = len(formula.shape), getattr(axis, "_axis", axis)
    if isinstance(labels, Axis):
        if (count := formula.axes.count(labels)) != 1:
            amount = "several axes" if count else "no axis"
            raise InputError(f"{describe(formula.shape)} has {amount} over '{labels.name}'.")
        return formula.axes.index(labels)
    if not isinstance(axis, int | np.integer) or not -rank <= axis < rank:
        raise InputError(f"{describe(formula.shape)} has no axis {axis!r:.40}.")
    return int(axis) % rank


def reduction(op: str, operand: Formula, axis: Any) -> Formula:
    """Apply an operation of `operations.REDUCTIONS` along axes, or over all entries if `axis` is None."""
    if axis is None:
        return node(op, [operand], ()) if operand.shape else operand
    numbers = [axis_number(operand, each) for each in (axis if isinstance(axis, tuple | list) else [axis])]
    if len(set(numbers)) < len(numbers):
        raise InputError("an axis is named twice.")
    # A group's axis goes last, so that each member first reduces its own entries.
    for at in sorted(numbers, reverse=True):
        shape, axes = operand.shape[:at] + operand.shape[at + 1 :], operand.axes[:at] + operand.axes[at + 1 :]
        operand = node(op, [operand], shape, at if shape else None, operand.rows if at else None, axes)
    return operand


def scatter(operand: Formula, axis: int, rows: Indices, sizes: Shape) -> Formula:
    """Add the entries along an axis into the flat `rows` of new axes, which have the lengths `sizes`."""
    before, after = operand.shape[:axis], operand.shape[axis + 1 :]
    shape = (*before, *sizes, *after)
    if math.prod(shape) > MAX_ENTRIES:
        raise InputError(f"the sum makes {describe(shape)}, above the limit of {MAX_ENTRIES:,} entries.")
    positions = np.arange(math.prod(shape)).reshape(*before, -1, *after).take(rows, axis)
    grouping = Grouping(positions, shape, axis, rows, sizes)
    return node("scatter", [operand], shape, grouping, operand.rows if axis else None)


def _sum_by(operand: Formula, by: Sequence[Any]) -> Formula:
    keys = [_as_key(each) for each in by]
    sources = {key.source for key in keys if isinstance(key, Key) and not key.is_per_member}
    if len(sources) != 1 or not all(isinstance(key, Key) and not key.is_per_member for key in keys):
        raise InputError("by takes columns of one table, as in by=pipe.to or by=[field.owner, field.node].")
    source: Axis = keys[0].source
    if not source.is_strict and any(key.numbers is not None for key in keys):
        raise InputError(
            "in a model with no variable `over` a table, a column of numbers holds positions, and by takes "
            "names. Use names that are text, or declare a variable with `over`."
        )
    if source not in operand.axes and len(operand.shape) <= 1:
        operand = operand + constant(np.zeros(len(source.labels)), axis=source)
    at, (targets, indices) = axis_number(operand, source), zip(*(key.resolve() for key in keys), strict=True)
    sizes = tuple(len(target.labels) for target in targets)
    rows = np.asarray(np.ravel_multi_index(indices, sizes))
    axes = (*operand.axes[:at], *targets, *operand.axes[at + 1 :])
    if at or not operand.varies or operand.rows != keys[0].source.name:
        return relabel(scatter(operand, at, rows, sizes), axes)
    # Over a group's members it is written as a plain sum, of which tracing makes aggregates.
    picks = _one_hot(rows, math.prod(sizes)).reshape(-1, *sizes, *[1] * (len(operand.shape) - 1))
    terms = relabel(operand)[(slice(None), *[None] * len(sizes))] * constant(picks, operand.rows)
    return relabel(terms.sum(axis=0), axes)


def matmul(left: Formula, right: Formula) -> Formula:
    """Return `left @ right` for vectors and matrices."""
    if left.shape and right.shape and (inner := common_axis([left.axes[-1], right.axes[0]])):
        left, right = reorder(left, -1, inner), reorder(right, 0, inner)
    if not {len(left.shape), len(right.shape)} <= {1, 2} or left.shape[-1] != right.shape[0]:
        raise InputError(
            f"@ cannot multiply {describe(left.shape)} by {describe(right.shape)}. "
            "It takes vectors and matrices whose inner sizes agree; * multiplies entry by entry."
        )
    rows, axes = left.rows if len(left.shape) == 2 else None, left.axes[:-1] + right.axes[1:]
    return node("matmul", [left, right], left.shape[:-1] + right.shape[1:], rows=rows, axes=axes)


def _take(array: Formula, positions: Indices, axes: Axes | None = None) -> Formula:
    """The entries at these flat positions, in their shape."""
    return node("take", [array], positions.shape, Selection(positions, None), axes=axes)


def _index(array: Formula, written: tuple[Any, ...]) -> Formula:
    """Index as NumPy does. A part may also be a label or a key, or differ between the members of a group."""
    parts = resolve([_index_part(part) for part in written], array.axes)
    arrays = [part for part in parts if isinstance(part, IndexArray)]
    first = (
        arrays[0] if arrays and arrays[0] is parts[0] and not any(map(np.ndim, plain(parts[1:]))) else None
    )
    if first and first.group and first.positions.ndim == 1 and len(array.shape) in (1, 2):
        found = relabel(_look_up(array, first), first.axes + array.axes[1:])
        return found[(slice(None),) * len(first.axes) + written[1:]] if parts[1:] else found
    positions, axes = select(array.shape, array.axes, parts)
    if member := next((part for part in arrays if part.is_per_member), None):
        distinct, rows = np.unique(positions.reshape(len(positions), -1), axis=0, return_inverse=True)
        found = _look_up(_take(array, distinct), replace(member, positions=rows.ravel()))
        return _take(found, np.arange(found.size).reshape(positions.shape[1:]), axes)
    keeps_rows = bool(parts) and isinstance(parts[0], slice) and parts[0] == slice(None)
    selection = Selection(positions, plain(parts) if keeps_rows else None)
    return node("take", [array], positions.shape, selection, array.rows if keeps_rows else None, axes)


def _index_part(part: Any) -> Any:
    """A formula or a group in an index, as a key or as computed positions. Anything else stays as it is."""
    if not isinstance(part := _as_key(part), Formula):
        return part
    if part.op not in ("constant", "column"):
        raise InputError("an index cannot depend on a variable, or on a parameter with sensitivities.")
    return IndexArray(
        whole_numbers(part.data), part.axes, next(iter(part.owners), part.rows), bool(part.owners)
    )


def _as_key(part: Any) -> Any:
    """A group, or a table's column of numbers, as a key. Anything else is returned as it is."""
    if isinstance(rows := getattr(part, "_axis", None), Axis):
        return own_key(rows)
    is_vector = isinstance(part, Formula) and part.op == "constant" and len(part.shape) == 1
    return numeric_key(rows, part.data) if is_vector and (rows := part.axes[0]) and rows.is_strict else part


def _look_up(array: Formula, index: IndexArray) -> Formula:
    """Each member's own entry of a vector or row of a matrix, as a product with a 0-1 selection matrix."""
    if index.positions.min() < 0 or index.positions.max() >= array.shape[0]:
        raise InputError(f"a member's index does not fit {describe(array.shape)}. Indices count from 0.")
    is_known = array.op == "constant"
    values = array.data[index.positions] if is_known else _one_hot(index.positions, array.shape[0])
    leaf = column(str(index.group), values) if index.is_per_member else constant(values, index.group)
    return leaf if is_known else leaf @ relabel(array)


def _one_hot(numbers: Indices, length: int) -> Array:
    """The 0-1 matrix with a row for each member, whose 1 is in the column that `numbers` gives."""
    if len(numbers) * length > MAX_ENTRIES:
        raise InputError(f"{len(numbers):,} members cannot each pick from {length:,} entries.")
    return (numbers[:, None] == np.arange(length)).astype(float)


def fold(formula: Formula, visit: Callable[[Formula, list[Any]], Any], seen: dict[bytes, Any]) -> Any:
    """Compute `visit(node, results of its arguments)` from the leaves up, once for each distinct node.

    `seen` caches the results by `Formula.key`, and may be shared between calls with the same `visit`.
    """
    if formula.key not in seen:
        seen[formula.key] = visit(formula, [fold(arg, visit, seen) for arg in formula.args])
    return seen[formula.key]


def variables_in(formula: Formula) -> frozenset[tuple[str, str]]:
    """Return the (owner, name) of every variable that occurs."""

    def visit(part: Formula, args: list[frozenset[tuple[str, str]]]) -> frozenset[tuple[str, str]]:
        return frozenset([part.data] if part.op in ("variable", "members") else []).union(*args)

    return fold(formula, visit, {})


def evaluate(formula: Formula, values: Mapping[tuple[str, str], Array]) -> Array:
    """Evaluate a formula numerically, given `values[owner, name]` for each variable.

    The result has an extra leading axis: over the members for one member's formula, and otherwise of length
    1.
    """

    def visit(part: Formula, args: list[Array]) -> Array:
        if part.op in ("variable", "members"):
            return values[part.data].reshape(-1, *part.shape)
        if part.op in ("constant", "column"):
            return part.data if part.op == "column" else part.data[None]
        return apply(part.op, part.data, args)

    return fold(formula, visit, {})


def _require_finite(numbers: Array, allows_inf: bool) -> None:
    if np.isnan(numbers).any() or (not allows_inf and np.isinf(numbers).any()):
        raise InputError(
            "a constant part has no finite value. Look for a huge power, a division by zero, "
            "or the root or logarithm of a number that is not positive."
        )
