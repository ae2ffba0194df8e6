"""The formulas of a mathematical program with complementarity constraints (MPCC)."""

from functools import cached_property

import numpy as np

from ...model.arrays import Indices, Mask
from ..autodiff.graph import casadi
from ..autodiff.kernel import Kernel
from ..autodiff.symbolic import Symbolic, depends, pick, stack
from ..nlp.program import Program
from .jacobian import kkt_jacobian
from .pairs import Pairs

_MAX_DENSE = 1500
"""The most variables of a problem that is treated as quadratic, which takes dense matrices."""


class Mpcc:
    """The formulas of an MPCC in the variables `point` and the parameters `context`.

    The `equations` must be zero. The first `strategies` variables are the players' decisions, and the rest
    are multipliers, slacks and other auxiliary variables. `integers` lists the variables that must be whole.
    If the first equations are KKT conditions, `kkt` has their `FollowerKktSystem.partners`.
    """

    def __init__(
        self,
        point: Symbolic,
        context: Symbolic,
        cost: Symbolic,
        equations: Symbolic,
        pairs: Pairs,
        strategies: int,
        integers: Indices | None = None,
        kkt: tuple[Indices, Indices] | None = None,
    ) -> None:
        self.is_strategy: Mask = np.arange(point.numel()) < strategies
        self.is_integer: Mask = np.isin(np.arange(point.numel()), [] if integers is None else integers)
        self.symbols, self.pairs, self.kkt = (point, context, cost, equations), pairs, kkt
        hessian, gradient = casadi.hessian(cost, point)
        self.is_affine: Mask = ~depends(equations, point, order=2)
        self.is_curved = not self.is_affine.all() or bool(depends(stack(hessian.nonzeros()), point).any())
        """Whether the cost is more than quadratic, or an equation more than affine."""
        self.is_quadratic = not self.is_curved and point.numel() <= _MAX_DENSE
        """Whether it is not curved, and small enough for dense matrices."""
        matrices = [kkt_jacobian(equations, point), hessian]
        self.kernel = Kernel([point, context], [cost, gradient, equations], matrices)

    @cached_property
    def with_given_integers(self) -> "Mpcc":
        """The MPCC whose formulas read the integers from the end of the context, as data."""
        (point, context, *formulas), places = self.symbols, np.flatnonzero(self.is_integer)
        given = casadi.SX.sym("given", len(places))
        cost, equations = casadi.substitute(formulas, [pick(point, places)], [given])
        strategies = int(self.is_strategy.sum())
        return Mpcc(point, stack([context, given]), cost, equations, self.pairs, strategies, kkt=self.kkt)

    @cached_property
    def program(self) -> Program:
        """The problem without its pairs, which becomes a piece through its bounds."""
        return Program(*self.symbols)
