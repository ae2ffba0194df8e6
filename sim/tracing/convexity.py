"""Whether a player's own problem is proven convex."""

from functools import cached_property

import numpy as np

from ..model.arrays import Array, Mask
from ..numerics.autodiff.symbolic import depends, stack, substitute
from ..numerics.verification.convexity import Convexity
from .template import Template

_WRITTEN_OUT_DECISIONS = 2000
"""Up to this many, a dense Hessian is affordable for a problem that is convex only where its sums hold."""


class ProblemConvexity:
    """For the members of one group. A context is the rivals' part of the signals, then a member's numbers."""

    def __init__(self, template: Template) -> None:
        self._template, parts = template, template.sparse_parts()
        self._parts, self._context = parts, stack([parts.rest, parts.data])
        self._is_possible = (
            not template.hard.any() and not depends(parts.rows[template.equal], parts.x, 2).any()
        )
        self._lifted = Convexity(parts.x, self._context, stack([parts.cost, parts.rows]))

    @cached_property
    def depends_on_rivals(self) -> bool:
        return self._is_possible and bool(self._lifted.depends_on_context[: len(self._template.reads)].any())

    def holds(self, lower: Array, upper: Array, context: Array) -> Mask:
        """For each row of the arguments."""
        if not self._is_possible:
            return np.zeros(len(context), dtype=bool)
        proven, form = self._lifted.holds(lower, upper, context), self._template
        if form.sums and form.decisions <= _WRITTEN_OUT_DECISIONS and (left := ~proven).any():
            proven[left] = self._written_out.holds(lower[left], upper[left], context[left])
        return proven

    @cached_property
    def _written_out(self) -> Convexity:
        parts, form = self._parts, self._template
        sums = parts.x[form.decisions : form.decisions + form.sums]
        (outputs,) = substitute([stack([parts.cost, parts.rows])], sums, parts.extras[: form.sums])
        return Convexity(parts.x, self._context, outputs)
