"""Rewrite sums over a group as aggregates: totals of a term that each member computes by itself."""

from collections.abc import Mapping

import numpy as np

from ..model.formula import Formula, column, constant, elementwise, fold, group_owner, node
from ..model.rows import member_row
from .sums import LONG_SUM

_MAX_PRODUCTS = 32
"""A summand that separates into more products than this, for each of its entries, is left as it is."""
_EXPAND_SQUARES_FROM = 50
"""The group size from which a square is multiplied out. That loses digits and hides the square's sign."""

Products = list[tuple[Formula, Formula]]
"""A sum of products, each given as a factor common to all members and a member's own term."""
_ONE = constant(1.0)


def contributor(group: str) -> str:
    """The owner's name that marks one generic member's variables and data in an aggregate's term."""
    return f"{group}[i]"


def lift_aggregates(formula: Formula, sizes: Mapping[str, int], seen: dict[bytes, Formula]) -> Formula:
    """`formula` with `total` nodes in place of every sum over a group that separates by member.

    `sizes` has the number of members of each group. `seen` caches results between calls.
    """

    def as_totals(summand: Formula | None, group: str) -> Formula | None:
        products = None if summand is None else _separate(summand, group, sizes[group])
        if summand is None or products is None:
            return None
        parts = [
            lift_aggregates(factor, sizes, seen) * _total(term, group, sizes[group])
            for factor, term in products
        ]
        return elementwise("add", *parts)

    def lift_sum(part: Formula, group: str) -> Formula | None:
        def row(whole: Formula) -> Formula | None:
            fits = whole.shape[0] == sizes[group]
            return member_row(whole, group, contributor(group)) if fits else None

        if part.op == "sum":
            total = as_totals(row(part.args[0]), group) if not part.data else None
            if total is None or part.data is not None or not total.shape:
                return total
            inside = _inside_totals(part, [total])
            return total.sum() if inside is None else inside
        left, right = row(part.args[0].T), row(part.args[1])
        if left is None or right is None:
            return None
        return as_totals((left[:, None] if left.shape and right.shape else left) * right, group)

    def visit(part: Formula, args: list[Formula]) -> Formula:
        if part.op in ("sum", "matmul"):
            for group in sizes:
                if _runs_over(part, group) and (total := lift_sum(part, group)) is not None:
                    return total
            if (inside := _inside_totals(part, args)) is not None:
                return inside
        if part.op == "scatter" and (inside := _inside_totals(part, args)) is not None:
            return inside
        if part.op == "matmul" and (rows := _rows_as_totals(part.args[1], sizes)) is not None:
            args = [args[0], rows]
        if all(new is old for new, old in zip(args, part.args, strict=True)):
            return part
        return Formula(part.op, tuple(args), part.data, part.shape, part.rows)

    return fold(formula, visit, seen)


def _inside_totals(part: Formula, args: list[Formula]) -> Formula | None:
    """Move a sum or a constant matrix product of long totals into their terms, so fewer signals are needed.

    None if `part`, with the arguments `args`, is not of that form.
    """
    side = next((side for side, arg in enumerate(args) if arg.op != "constant"), 0)
    whole, others = args[side], args[:side] + args[side + 1 :]
    if any(other.op != "constant" for other in others) or not part.size < whole.size > LONG_SUM:
        return None

    def apply_to(operand: Formula) -> Formula:
        return node(part.op, [*args[:side], operand, *args[side + 1 :]], part.shape, part.data)

    def push_into(operand: Formula) -> Formula | None:
        if operand.shape != whole.shape:
            return None
        if operand.op == "total":
            term = Term(operand.data.group, apply_to(operand.data.formula))
            return Formula("total", (), term, part.shape, owner=group_owner(term.group))
        if operand.op == "mul" and operand.args[0].key == _ONE.key:
            return push_into(operand.args[1])
        if operand.op != "add":
            return None
        found = [each for each in map(push_into, operand.args) if each is not None]
        return elementwise("add", *found) if len(found) == len(operand.args) else None

    return push_into(whole)


def _rows_as_totals(matrix: Formula, sizes: Mapping[str, int]) -> Formula | None:
    """A matrix with a long row for each member, as signals that each member computes of its own variables."""
    group = matrix.rows
    if group is None or group not in sizes or matrix.op == "members" or matrix.owners != {group_owner(group)}:
        return None
    if len(matrix.shape) != 2 or not matrix.shape[0] == sizes[group] > 1 or matrix.shape[1] <= LONG_SUM:
        return None
    row = member_row(matrix, group, contributor(group))
    if row is None or row.owners != {contributor(group)}:
        return None
    return _total(column(contributor(group), np.eye(sizes[group]))[:, None] * row, group, sizes[group])


def _runs_over(part: Formula, group: str) -> bool:
    """Whether the sum or matrix product `part` has an operand whose leading axis is the group's members."""
    contracted = part.args if part.op == "sum" or len(part.args[0].shape) == 1 else part.args[1:]
    return group_owner(group) in part.owners and any(arg.rows == group for arg in contracted)


def _total(term: Formula, group: str, count: int) -> Formula:
    """The sum of `term` over the `count` members of a group. It is a constant if `term` has no variable."""
    if term.op == "constant":
        return term * count
    if term.op == "column":
        return constant(term.data.sum(axis=0))
    return Formula("total", (), Term(group, term), term.shape, owner=group_owner(group))


class Term:
    """What each member of `group` adds to a total. It is the data of a `total` leaf of a formula."""

    def __init__(self, group: str, formula: Formula) -> None:
        self.group, self.formula = group, formula

    def __repr__(self) -> str:
        return f"Term({self.group!r}, {self.formula.key!r})"


def _separate(summand: Formula, group: str, count: int) -> Products | None:
    """`summand` as a sum of products of a common factor and a member's own term, or None if that fails."""
    owner = contributor(group)
    if owner not in summand.owners:
        return [(summand, _ONE)]
    if summand.owners == {owner}:
        return [(_ONE, summand)]
    op, args = summand.op, summand.args
    if op == "pow" and count >= _EXPAND_SQUARES_FROM and args[1].key == constant(2.0).key:
        op, args = "mul", (args[0], args[0])
    if op == "div" and (owner not in args[1].owners or args[1].owners == {owner}):
        op, args = "mul", (args[0], 1 / args[1])
    if op == "matmul" and not summand.shape:
        op, args = "sum", (args[0] * args[1],)
    if op not in ("add", "neg", "mul", "sum") or (op == "sum" and summand.shape):
        return None
    sides: list[Products] = []
    for arg in args:
        if (products := _separate(arg, group, count)) is None:
            return None
        sides.append(products)
    if op == "add":
        found = [product for side in sides for product in side]
    elif op == "neg":
        found = [(-factor, term) for factor, term in sides[0]]
    elif op == "mul":
        found = [(a * c, b * d) for a, b in sides[0] for c, d in sides[1]]
    else:
        found = [pair for factor, term in sides[0] for pair in _entries(factor, term, args[0])]
    return found if len(found) <= _MAX_PRODUCTS * max(1, args[0].size) else None


def _entries(factor: Formula, term: Formula, whole: Formula) -> Products:
    """The product `factor * term`, broadcast to the shape of `whole`, as one product for each entry."""
    zero = constant(np.zeros(whole.shape))
    factor, term = factor + zero, term + zero
    return [(factor[index], term[index]) for index in np.ndindex(whole.shape)]
