"""Split a player's problem into separable blocks, each of which is a template of its own."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..model.arrays import Array, Mask
from ..numerics.autodiff.expression import Expression
from ..numerics.autodiff.graph import Graph
from ..numerics.autodiff.kernel import SparseBatch
from ..numerics.autodiff.symbolic import depends, stack
from .template import Members, Template, TemplateFormulas

_MAX_BLOCKS = 24
"""Each block is compiled by itself, so a problem with more stays whole."""


def separable_blocks(template: Template, hessian: SparseBatch, jacobian: SparseBatch) -> list[Mask]:
    """A mask of the variables of each block, such that no cost term or constraint links two blocks.

    The blocks are the connected components of the sparsity patterns of the cost's `hessian` and of the
    constraints' `jacobian`. Those that are quadratic programs with a diagonally dominant Hessian are joined
    into one. The list is empty if there is only one block, or more than `_MAX_BLOCKS`.
    """
    width, parts = template.width, template.sparse_parts()
    links = np.append(hessian.rows, width + jacobian.rows), np.append(hessian.columns, jacobian.columns)
    size = width + jacobian.shape[0]
    block = connected_components(sparse.coo_array((np.ones(len(links[0])), links), (size, size)))[1]
    signed = np.where(hessian.rows == hessian.columns, hessian.values, -np.abs(hessian.values))
    is_dominant = (replace(hessian, values=signed).times(np.ones((len(signed), width))) >= 0).all(axis=0)
    is_hard = np.append(np.zeros(width - len(template.hard), dtype=bool), template.hard)
    is_plain = np.append(
        is_dominant & ~is_hard & ~depends(parts.cost_gradient, parts.x, 2),
        ~depends(parts.constraints, parts.x, 2),
    )
    block = np.where(np.isin(block, block[~is_plain]), block, -1)[:width]
    numbers = np.unique(block)
    return [block == number for number in numbers] if 1 < len(numbers) <= _MAX_BLOCKS else []


def restrict_to_block(template: Template, members: Members, x: Array, free: Mask) -> tuple[Template, Members]:
    """The problem in the `free` variables, which must be whole blocks, or all but the integers.

    The other variables are fixed at x, which has a row for each member, and are appended to the data.
    """
    own, fixed = Expression.symbols(int(free.sum())), Expression.symbols(int((~free).sum()))
    rest, data = (Expression.symbols(size) for size in template.function.input_sizes[1:])
    whole = stack([own, fixed])[np.append(np.flatnonzero(free), np.flatnonzero(~free)).argsort()]
    parts = TemplateFormulas(whole, rest, data, *template.function.call([whole, rest, data]))
    rows, decisions = depends(parts.constraints, own), template.decisions
    stated, first_kink = rows[template.stated_rows], decisions + template.sums
    parts = parts._replace(
        constraints=parts.constraints[rows],
        exact_constraints=parts.exact_constraints[stated],
        extras=parts.extras[free[decisions:]],
        cost_gradient=parts.cost_gradient[free],
    )
    block = replace(
        template,
        function=Graph.of([own, rest, stack([data, fixed])], parts[3:]),
        decisions=int(free[:decisions].sum()),
        sums=int(free[decisions:first_kink].sum()),
        private_rows=int(rows[: template.private_rows].sum()),
        equal=template.equal[rows],
        exact_equal=template.exact_equal[stated],
        labels=tuple(label for label, kept in zip(template.labels, stated, strict=True) if kept),
        hard=template.hard[free[first_kink:]],
        shared_rows=template.shared_rows[rows[template.private_rows :]],
        integers=np.flatnonzero(template.is_integer[free]),
    )
    lower, upper, unit = (side[:, free] for side in (members.lower, members.upper, members.unit))
    table = np.hstack([members.data, x[:, ~free]])
    return block, Members(members.names, table, lower, upper, unit, members.weight)
