"""The multipliers of a min-max problem's named constraints."""

import numpy as np

from ...sim.model.arrays import Array, magnitude
from ...sim.model.problems import MinMaxProblem
from ...sim.numerics.autodiff.kernel import Kernel
from ...sim.numerics.autodiff.symbolic import gradient, jacobian, stack, symbols
from ...sim.numerics.linalg.triplets import Triplets
from ...sim.numerics.nlp.multipliers import FirstOrder, least_multipliers
from ...sim.tracing.flat import FlatProblem
from ...sim.tracing.reported import Multipliers, is_named, reported_multipliers


def named_multipliers(problem: MinMaxProblem, minimizers: Array) -> Multipliers:
    """The fall in the minimum for a unit of room in each named constraint.

    Of several global minimizers the one that gains most takes the lead, so each entry is the largest.
    """
    player = problem.player
    if not any(player.constraint_names):
        return {}
    assert player.objective is not None
    flat, top = FlatProblem([player]), symbols("top", 1)
    (stated, equal), x = flat.constraints(player.constraints), stack([flat.x, top])
    terms = stack([flat.trace(each) for each in problem.terms] or [0 * top])
    rows, marginal = stack([stated, terms - top]), gradient(flat.trace(player.objective) + top, x)
    kernel = Kernel([x], [marginal, rows], [jacobian(marginal, x), jacobian(rows, x)])
    tops = Kernel([flat.x], [terms])(minimizers)[0].max(axis=1)
    lower, upper = np.append(flat.lower, -np.inf), np.append(flat.upper, np.inf)
    equal, found = np.pad(equal, (0, terms.numel())), []
    for point in np.column_stack([minimizers, tops]):
        size = np.maximum(np.abs(point), np.where(upper > lower, upper - lower, 1.0).clip(max=1.0))
        (slope,), (values,), hessian, slopes = kernel(point[None])
        with np.errstate(all="ignore"):
            slack = np.where(values == 0, 0.0, -values / slopes.magnitudes().times(size[None])[0])
        first_order = FirstOrder(
            slope,
            magnitude(slope) + hessian.magnitudes().times(size[None])[0],
            (point - lower) / size,
            (upper - point) / size,
            Triplets(slopes.shape, slopes.rows, slopes.columns, slopes.values[0]),
            slack,
            equal,
        )
        found.append(least_multipliers(first_order, is_named(player, len(equal))))
    return reported_multipliers(player, np.max(found, axis=0)[None])
