"""Prove that a player's problem is convex in its own variables."""

from functools import cached_property

import numpy as np

from ..model.arrays import Array, Mask
from ..numerics.autodiff.symbolic import depends, stack, substitute
from ..numerics.verification.convexity import Convexity
from .template import Template

_WRITTEN_OUT_DECISIONS = 2000
"""Up to this many, a dense Hessian is affordable for a problem that is convex only where its sums hold."""


class ProblemConvexity:
    """The convexity proof for the members of one group.

    A *context* is the vector of a problem's parameters: the template's `rest`, then its `data`.
    """

    def __init__(self, template: Template) -> None:
        self._template, parts = template, template.sparse_parts()
        self._parts, self._context = parts, stack([parts.rest, parts.data])
        equations = parts.constraints[template.equal]
        self._is_possible = not template.hard.any() and not depends(equations, parts.x, 2).any()
        self._lifted = Convexity(parts.x, self._context, stack([parts.cost, parts.constraints]))

    @cached_property
    def depends_on_rivals(self) -> bool:
        """Whether the result of `holds` can change with the signals."""
        return self._is_possible and bool(self._lifted.depends_on_context[: len(self._template.reads)].any())

    def holds(self, lower: Array, upper: Array, context: Array) -> Mask:
        """Whether each member's problem is proven convex within its bounds. Arguments have a row a member."""
        if not self._is_possible:
            return np.zeros(len(context), dtype=bool)
        proven, template = self._lifted.holds(lower, upper, context), self._template
        if template.sums and template.decisions <= _WRITTEN_OUT_DECISIONS and (left := ~proven).any():
            proven[left] = self._written_out.holds(lower[left], upper[left], context[left])
        return proven

    @cached_property
    def _written_out(self) -> Convexity:
        """The proof with the lifted sums substituted back."""
        parts, template = self._parts, self._template
        sums = parts.x[template.decisions : template.decisions + template.sums]
        (outputs,) = substitute([stack([parts.cost, parts.constraints])], sums, parts.extras[: template.sums])
        return Convexity(parts.x, self._context, outputs)
