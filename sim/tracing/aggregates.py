"""Rewrite sums over a group as aggregates: totals of a term that each member computes by itself."""

from collections.abc import Mapping

import numpy as np

from ..model.formula import Formula, column, constant, elementwise, everyone_in, fold, node
from ..model.rows import member_row
from .sums import LONG_SUM

_MAX_PRODUCTS = 32
_EXPAND_SQUARES_FROM = 50
"""Expanding a square loses digits and hides its sign, so small groups keep theirs."""

Products = list[tuple[Formula, Formula]]
_ONE = constant(1.0)


def contributor(group: str) -> str:
    """The owner of the leaves in an aggregate's term."""
    return f"{group}[i]"


def lift_aggregates(formula: Formula, sizes: Mapping[str, int], seen: dict[bytes, Formula]) -> Formula:
    """`formula` with `total` nodes in place of every sum over a group that separates by member."""

    def summed(summand: Formula | None, group: str) -> Formula | None:
        products = None if summand is None else _separate(summand, group, sizes[group])
        if summand is None or products is None:
            return None
        parts = [
            lift_aggregates(factor, sizes, seen) * _total(term, group, sizes[group])
            for factor, term in products
        ]
        return elementwise("add", *parts)

    def over(part: Formula, group: str) -> Formula | None:
        def row(whole: Formula) -> Formula | None:
            fits = whole.shape[0] == sizes[group]
            return member_row(whole, group, contributor(group)) if fits else None

        if part.op == "sum":
            total = summed(row(part.args[0]), group) if not part.data else None
            if total is None or part.data is not None or not total.shape:
                return total
            inside = _inside_totals(part, [total])
            return total.sum() if inside is None else inside
        left, right = row(part.args[0].T), row(part.args[1])
        if left is None or right is None:
            return None
        return summed((left[:, None] if left.shape and right.shape else left) * right, group)

    def visit(part: Formula, args: list[Formula]) -> Formula:
        if part.op in ("sum", "matmul"):
            for group in sizes:
                if _runs_over(part, group) and (total := over(part, group)) is not None:
                    return total
            if (inside := _inside_totals(part, args)) is not None:
                return inside
        if part.op == "matmul" and (rows := _rows_as_totals(part.args[1], sizes)) is not None:
            args = [args[0], rows]
        if all(new is old for new, old in zip(args, part.args, strict=True)):
            return part
        return Formula(part.op, tuple(args), part.data, part.shape, part.rows)

    return fold(formula, visit, seen)


def _inside_totals(part: Formula, args: list[Formula]) -> Formula | None:
    """A sum or a constant matrix product of long totals, as totals of the members' shorter terms."""
    side = next((side for side, arg in enumerate(args) if arg.op != "constant"), 0)
    whole, others = args[side], args[:side] + args[side + 1 :]
    if any(other.op != "constant" for other in others) or not part.size < whole.size > LONG_SUM:
        return None

    def reduced(operand: Formula) -> Formula:
        return node(part.op, [*args[:side], operand, *args[side + 1 :]], part.shape, part.data)

    def pushed(operand: Formula) -> Formula | None:
        if operand.shape != whole.shape:
            return None
        if operand.op == "total":
            term = reduced(operand.data.formula)
            return Formula(
                "total", (), Term(operand.data.group, term), part.shape, owner=everyone_in(operand.data.group)
            )
        if operand.op == "mul" and operand.args[0].key == _ONE.key:
            return pushed(operand.args[1])
        if operand.op != "add":
            return None
        found = [pushed(arg) for arg in operand.args]
        return (
            None
            if any(each is None for each in found)
            else elementwise("add", *(each for each in found if each is not None))
        )

    return pushed(whole)


def _rows_as_totals(matrix: Formula, sizes: Mapping[str, int]) -> Formula | None:
    """A matrix with a long row for each member, as signals that each member computes of its own variables."""
    group = matrix.rows
    if group is None or group not in sizes or matrix.op == "members" or matrix.owners != {everyone_in(group)}:
        return None
    if len(matrix.shape) != 2 or not matrix.shape[0] == sizes[group] > 1 or matrix.shape[1] <= LONG_SUM:
        return None
    row = member_row(matrix, group, contributor(group))
    if row is None or row.owners != {contributor(group)}:
        return None
    return _total(column(contributor(group), np.eye(sizes[group]))[:, None] * row, group, sizes[group])


def _runs_over(part: Formula, group: str) -> bool:
    contracted = part.args if part.op == "sum" or len(part.args[0].shape) == 1 else part.args[1:]
    return everyone_in(group) in part.owners and any(arg.rows == group for arg in contracted)


def _total(term: Formula, group: str, count: int) -> Formula:
    if term.op == "constant":
        return term * count
    if term.op == "column":
        return constant(term.data.sum(axis=0))
    return Formula("total", (), Term(group, term), term.shape, owner=everyone_in(group))


class Term:
    """What each member of `group` adds to a total. It is a leaf to whoever reads the total."""

    def __init__(self, group: str, formula: Formula) -> None:
        self.group, self.formula = group, formula

    def __repr__(self) -> str:
        return f"Term({self.group!r}, {self.formula.key!r})"


def _separate(summand: Formula, group: str, count: int) -> Products | None:
    """`summand` as a sum of products, each of a factor common to all members and a member's own term."""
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
    zero = constant(np.zeros(whole.shape))
    factor, term = factor + zero, term + zero
    return [(factor[index], term[index]) for index in np.ndindex(whole.shape)]
