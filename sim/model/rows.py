"""Turn a formula with one entry for each member of a group into the formula of a single member."""

import numpy as np

from .formula import Formula, column, elementwise, matmul, reduction, relabel, scatter, variable
from .operations import ELEMENTWISE, REDUCTIONS


def member_row(formula: Formula, group: str, owner: str, picking: bool = False) -> Formula | None:
    """Return entry i of the formula's leading axis, written in the variables and columns of member i.

    The leading axis runs over `group`, and the new leaves belong to `owner`. The result is None if the
    entries cannot be written that way, as after a reversal or a slice. With `picking`, such a subexpression
    is kept whole and indexed by the member's position, so the result is never None.
    """
    seen: dict[bytes, Formula | None] = {}

    def row(part: Formula) -> Formula | None:
        if part.key not in seen:
            found = build(part)
            if found is None and picking:
                found = relabel(part)[column(owner, np.arange(part.shape[0], dtype=float))]
            seen[part.key] = None if found is None else relabel(found)
        return seen[part.key]

    def broadcast_row(arg: Formula, whole: Formula) -> Formula | None:
        if len(arg.shape) < len(whole.shape):
            return relabel(arg)
        return row(arg) if arg.shape[0] == whole.shape[0] else relabel(arg)[0]

    def build(part: Formula) -> Formula | None:
        if part.op == "constant":
            return column(owner, part.data)
        if part.op == "members":
            return variable(owner, part.data[1], part.shape[1:]) if part.data[0] == group else None
        if part.op in ELEMENTWISE:
            rows = [broadcast_row(arg, part) for arg in part.args]
            found = [entry for entry in rows if entry is not None]
            return elementwise(part.op, *found) if len(found) == len(rows) else None
        keeps_rows = (
            (part.op in REDUCTIONS and part.data)
            or (part.op == "matmul" and len(part.args[0].shape) == 2)
            or (part.op == "scatter" and part.data.axis)
            or (part.op == "take" and part.data.key)
        )
        inner = row(part.args[0]) if keeps_rows else None
        if inner is None:
            return None
        if part.op == "matmul":
            return matmul(inner, relabel(part.args[1]))
        if part.op == "scatter":
            return scatter(inner, part.data.axis - 1, part.data.rows, part.data.sizes)
        return inner[part.data.key[1:]] if part.op == "take" else reduction(part.op, inner, part.data - 1)

    found = row(formula)
    return None if found is None else relabel(found, formula.axes[1:])
