"""A first-order estimate of the rounding error in evaluating a graph (running error analysis)."""

import numpy as np

from ...model.arrays import Array, magnitude
from ..autodiff.affine import Affine
from ..autodiff.graph import Graph
from ..autodiff.tape import POINTWISE
from .graph_intervals import row_totals

_EPSILON = float(np.finfo(float).eps)


def rounding_errors(graph: Graph, inputs: Array) -> Array:
    """The absolute rounding errors of the graph's output entries, of shape (points, entries).

    `inputs` has a row for each point, and counts as exact. Each operation adds its own rounding error to the
    change that its arguments' errors cause.
    """
    with np.errstate(all="ignore"):
        values = graph.node_values(inputs)
        errors = np.zeros_like(values)

        def value_and_error(form: Affine) -> tuple[Array, Array]:
            weights, constant = form.weights[:, None], form.constant[:, None]
            terms, inherited = weights * values[form.columns], np.abs(weights) * errors[form.columns]
            # Each addition rounds a partial sum, and over a long sum those errors cancel in part.
            additions = np.sqrt(np.maximum(form.lengths, 1))[:, None]
            own = _EPSILON * additions * (row_totals(form, magnitude(terms)) + np.abs(constant))
            return row_totals(form, terms) + constant, row_totals(form, inherited) + own

        for layer in graph.layers:
            args, value = [value_and_error(arg) for arg in layer.args], values[layer.places]
            error = _EPSILON * magnitude(value)
            for side, (_, arg_error) in enumerate(args):
                perturbed = [arg + arg_error if index == side else arg for index, (arg, _) in enumerate(args)]
                error += magnitude(POINTWISE[layer.op](*perturbed) - value)
            errors[layer.places] = error
        return value_and_error(graph.output)[1].T
