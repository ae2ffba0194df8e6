"""A first-order bound on the rounding error of evaluating a graph."""

import numpy as np

from ...model.arrays import Array, magnitude
from ..verification.graph_intervals import row_totals
from .affine import Affine
from .graph import Graph
from .tape import POINTWISE

_EPSILON = float(np.finfo(float).eps)


def rounding_errors(graph: Graph, inputs: Array) -> Array:
    """For each row of `inputs`, which count as exact, and each output."""
    with np.errstate(all="ignore"):
        values = graph.node_values(inputs)
        errors = np.zeros_like(values)

        def evaluated(form: Affine) -> tuple[Array, Array]:
            weights, constant = form.weights[:, None], form.constant[:, None]
            terms, carried = weights * values[form.columns], np.abs(weights) * errors[form.columns]
            # Each addition rounds a partial sum, and over a long sum those errors cancel in part.
            additions = np.sqrt(np.maximum(form.lengths, 1))[:, None]
            own = _EPSILON * additions * (row_totals(form, magnitude(terms)) + np.abs(constant))
            return row_totals(form, terms) + constant, row_totals(form, carried) + own

        for layer in graph.layers:
            args, value = [evaluated(arg) for arg in layer.args], values[layer.places]
            error = _EPSILON * magnitude(value)
            for side, (exact, blurred) in enumerate(args):
                moved = [exact + blurred if place == side else arg for place, (arg, _) in enumerate(args)]
                error += magnitude(POINTWISE[layer.op](*moved) - value)
            errors[layer.places] = error
        return evaluated(graph.output)[1].T
