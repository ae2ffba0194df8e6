"""Formulas: immutable expression graphs with NumPy's shapes, shared by files and the Python API."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any, Literal, NamedTuple, NoReturn, TypeAlias

import numpy as np

from .arrays import Array, Indices
from .errors import InputError
from .operations import apply

MAX_DEPTH = 100
"""The deepest nesting of a formula. Formulas are traversed by recursion."""
MAX_ENTRIES = 20_000_000
"""The most entries in the value of any one node."""

Shape = tuple[int, ...]
Operand: TypeAlias = "Formula | float | np.number[Any] | np.ndarray[Any, Any] | Sequence[Operand]"
"""Anything that `as_formula` converts."""


class Selection(NamedTuple):
    """The data of a `take` node, which indexes an array."""

    positions: Indices
    """The selected positions in the flattened argument, in the shape of the result."""
    key: tuple[Any, ...] | None
    """The index as it was written, if it begins with `:` and so keeps the leading axis."""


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

    __slots__ = ("args", "data", "depth", "key", "op", "owners", "rows", "shape", "varies")
    __array_ufunc__ = None  # so that `array * formula` comes to __rmul__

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
        inherited = frozenset().union(*(arg.owners for arg in args))
        self.owners: frozenset[str] = frozenset([owner]) if owner else inherited
        self.varies: bool = op in ("variable", "members", "total") or any(arg.varies for arg in args)
        self.depth: int = 1 + max((arg.depth for arg in args), default=0)
        if self.depth > MAX_DEPTH:
            raise InputError(f"the formula is nested more than {MAX_DEPTH} levels deep. Flatten it.")
        content = data.positions if isinstance(data, Selection) else data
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
        positions = np.arange(self.size).reshape(self.shape).T
        return node("take", [self], positions.shape, Selection(positions, None))

    def sum(self, axis: int | None = None) -> Formula:
        """Sum the entries.

        Parameters
        ----------
        axis : int, optional
            The axis to sum along. By default, all entries are summed.

        Returns
        -------
        Formula
            The sum, without that axis.

        Raises
        ------
        InputError
            If there is no such axis.
        """
        return reduction("sum", self, axis)

    def min(self, axis: int | None = None) -> Formula:
        """Take the smallest entry.

        Parameters
        ----------
        axis : int, optional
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

    def max(self, axis: int | None = None) -> Formula:
        """Take the largest entry.

        Parameters
        ----------
        axis : int, optional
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
        parts = key if isinstance(key, tuple) else (key,)
        if parts and isinstance(parts[0], Formula) and (parts[0].op == "column" or parts[0].rows):
            found = look_up(self, parts[0])
            return found[(slice(None),) * len(parts[0].shape) + parts[1:]] if parts[1:] else found
        parts = tuple(_whole_numbers(part) if isinstance(part, Formula) else part for part in parts)
        try:
            positions = np.asarray(np.arange(self.size).reshape(self.shape)[parts])
        except (IndexError, TypeError, ValueError, OverflowError):
            raise InputError(
                f"the index does not fit {describe(self.shape)}. Indices count from 0."
            ) from None
        if positions.size == 0:
            raise InputError(f"the index selects nothing from {describe(self.shape)}.")
        keeps_rows = bool(parts) and isinstance(parts[0], slice) and parts[0] == slice(None)
        selection = Selection(positions, parts if keeps_rows else None)
        return node("take", [self], positions.shape, selection, self.rows if keeps_rows else None)

    def __iter__(self) -> Iterator[Formula]:
        if not self.shape:
            raise InputError("a single number cannot be iterated over.")
        return (self[index] for index in range(self.shape[0]))

    def __add__(self, other: Operand) -> Formula:
        return elementwise("add", *(self.args if self.op == "add" else [self]), other)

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
        return Constraint(self - other, "<=")

    def __ge__(self, other: Operand) -> Constraint:
        return Constraint(other - self, "<=")

    def __eq__(self, other: Operand) -> Constraint:  # pyright: ignore[reportIncompatibleMethodOverride]
        return Constraint(self - other, "==")

    def __lt__(self, other: Operand) -> NoReturn:
        raise InputError(
            "formulas compare with <=, >= and ==. For Python's max and min, use maximum and minimum."
        )

    __gt__ = __lt__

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
        return f"<Formula: {describe(self.shape)}>"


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


def describe(shape: Shape) -> str:
    """Return a shape in words, for messages."""
    if not shape:
        return "a single number"
    return f"a vector of {shape[0]}" if len(shape) == 1 else f"an array of {' x '.join(map(str, shape))}"


def constant(value: Any, rows: str | None = None) -> Formula:
    """Return a constant leaf. `rows` names the group over which its leading axis runs, if any."""
    numbers = np.array(value, dtype=float) + 0.0
    _require_finite(numbers)
    return Formula("constant", (), np.asarray(numbers), numbers.shape, rows)


def column(owner: str, values: Array) -> Formula:
    """Return a leaf for one member's entry of `values`, whose leading axis runs over the group `owner`."""
    _require_finite(values)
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


def as_formula(value: Operand) -> Formula:
    """Convert a number, an array or a nested list of operands to a formula, or raise `InputError`."""
    if isinstance(value, Formula):
        return value
    if isinstance(value, list | tuple) and not all(isinstance(item, int | float) for item in value):
        items = [as_formula(item) for item in value]
        if len({item.shape for item in items}) > 1:
            raise InputError("the entries of a list must all have the same shape.")
        return node("stack", items, (len(items), *items[0].shape))
    try:
        numbers = np.asarray(value)
        if numbers.dtype.kind in "iuf" or (isinstance(value, int) and not isinstance(value, bool)):
            if numbers.size == 0:
                raise InputError("a list cannot be empty.")
            return constant(numbers)
    except OverflowError:
        raise InputError("a number is too large to compute with.") from None
    raise InputError(f"{value!r:.60} is neither a number, an array nor a formula.")


def node(
    op: str, args: Sequence[Formula], shape: Shape, data: Any = None, rows: str | None = None
) -> Formula:
    """Return an inner node. One without variables, and of at most one owner, is folded into a leaf."""
    if math.prod(shape) > MAX_ENTRIES:
        raise InputError(f"the formula makes {describe(shape)}, above the limit of {MAX_ENTRIES:,} entries.")
    formula = Formula(op, tuple(args), data, shape, rows)
    if formula.varies or len(formula.owners) > 1:
        return formula
    value = apply(op, data, [arg.data if arg.op == "column" else arg.data[None] for arg in args])
    return column(next(iter(formula.owners)), value) if formula.owners else constant(value[0], rows)


def elementwise(op: str, *operands: Operand) -> Formula:
    """Apply an operation of `operations.ELEMENTWISE`, with NumPy's broadcasting."""
    args = [as_formula(operand) for operand in operands]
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
    return node(op, args, shape, rows=rows)


def reduction(op: str, operand: Formula, axis: int | None) -> Formula:
    """Apply an operation of `operations.REDUCTIONS` along an axis, or over all entries if that is None."""
    rank = len(operand.shape)
    if axis is not None and not -rank <= axis < rank:
        raise InputError(f"{describe(operand.shape)} has no axis {axis}.")
    if rank == 0:
        return operand
    if axis is None or rank == 1:
        return node(op, [operand], ())
    axis %= rank
    shape = operand.shape[:axis] + operand.shape[axis + 1 :]
    return node(op, [operand], shape, axis, operand.rows if axis else None)


def matmul(left: Formula, right: Formula) -> Formula:
    """Return `left @ right` for vectors and matrices."""
    if not {len(left.shape), len(right.shape)} <= {1, 2} or left.shape[-1] != right.shape[0]:
        raise InputError(
            f"@ cannot multiply {describe(left.shape)} by {describe(right.shape)}. "
            "It takes vectors and matrices whose inner sizes agree; * multiplies entry by entry."
        )
    rows = left.rows if len(left.shape) == 2 else None
    return node("matmul", [left, right], left.shape[:-1] + right.shape[1:], rows=rows)


def look_up(array: Formula, indices: Formula) -> Formula:
    """Return `array[i]` for each member's own index `i`, as a product with a 0-1 selection matrix."""
    numbers = _whole_numbers(indices, "column")
    if numbers.ndim != 1 or len(array.shape) not in (1, 2):
        raise InputError("each member can pick one entry of a vector, or one row of a matrix.")
    if numbers.min() < 0 or numbers.max() >= array.shape[0]:
        raise InputError(f"a member's index does not fit {describe(array.shape)}. Indices count from 0.")
    if len(numbers) * array.shape[0] > MAX_ENTRIES:
        raise InputError(f"{len(numbers):,} members cannot each pick from {describe(array.shape)}.")
    picks = (numbers[:, None] == np.arange(array.shape[0])).astype(float)
    if indices.op == "column":
        return column(*indices.owners, values=picks) @ array
    return constant(picks, indices.rows) @ array


def _whole_numbers(index: Formula, *other_ops: str) -> Indices:
    """Return the integer values of an index, which is a constant or a leaf of one of `other_ops`."""
    if index.op not in ("constant", *other_ops) or (index.data % 1).any():
        raise InputError("an index must be a whole number, and only the first may differ between members.")
    return index.data.clip(-MAX_ENTRIES - 1, MAX_ENTRIES).astype(np.intp)


def exp(value: Operand) -> Formula:
    """Take the exponential, entry by entry.

    Parameters
    ----------
    value : Formula, float or array_like
        The exponent.

    Returns
    -------
    Formula
        Of the same shape as `value`.

    Raises
    ------
    InputError
        If `value` is a constant whose exponential overflows.
    """
    return elementwise("exp", value)


def log(value: Operand) -> Formula:
    """Take the natural logarithm, entry by entry.

    Parameters
    ----------
    value : Formula, float or array_like
        The argument.

    Returns
    -------
    Formula
        Of the same shape as `value`.

    Raises
    ------
    InputError
        If `value` is a constant that is not positive.
    """
    return elementwise("log", value)


def sqrt(value: Operand) -> Formula:
    """Take the square root, entry by entry.

    Parameters
    ----------
    value : Formula, float or array_like
        The argument.

    Returns
    -------
    Formula
        Of the same shape as `value`.

    Raises
    ------
    InputError
        If `value` is a negative constant.
    """
    return elementwise("sqrt", value)


def minimum(first: Operand, *others: Operand) -> Formula:
    """Take the smallest of the arguments, entry by entry.

    Parameters
    ----------
    first, *others : Formula, float or array_like
        The values to compare.

    Returns
    -------
    Formula
        Of the arguments' broadcast shape.

    Raises
    ------
    InputError
        If the shapes cannot be broadcast together.
    """
    return elementwise("min", first, *others)


def maximum(first: Operand, *others: Operand) -> Formula:
    """Take the largest of the arguments, entry by entry.

    Parameters
    ----------
    first, *others : Formula, float or array_like
        The values to compare.

    Returns
    -------
    Formula
        Of the arguments' broadcast shape.

    Raises
    ------
    InputError
        If the shapes cannot be broadcast together.
    """
    return elementwise("max", first, *others)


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


def _require_finite(numbers: Array) -> None:
    if not np.isfinite(numbers).all():
        raise InputError(
            "a constant part has no finite value. Look for a huge power, a division by zero, "
            "or the root or logarithm of a number that is not positive."
        )
