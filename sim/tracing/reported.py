"""Evaluate the expressions that a result reports, and label them and the entries of other arrays."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..model.arrays import Array
from ..model.axes import Axes, shown, with_labels
from ..model.formula import Formula, Shape, evaluate, variables_in
from ..model.game import SHADOW_PRICES
from ..model.result import Value

Leaves = Mapping[tuple[str, str], Array]
"""The values of variables and shadow prices by owner and name, as `evaluate` takes them."""


def needs_prices(formula: Formula) -> bool:
    """Whether a shadow price occurs in the formula."""
    return any(owner == SHADOW_PRICES for owner, _ in variables_in(formula))


def expression_values(
    expressions: Mapping[str, Formula], values: Leaves, probabilities: Array | None = None
) -> dict[str, Any]:
    """The expressions' values as numbers and nested lists. Those that lack their shadow prices are left out.

    With `probabilities`, `values` have a leading axis over scenarios, and the results are means.
    """
    is_priced, found = any(owner == SHADOW_PRICES for owner, _ in values), {}
    for name, formula in expressions.items():
        if is_priced or not needs_prices(formula):
            value = evaluate(formula, values)
            if probabilities is None:
                found[name] = value[0].tolist()
            else:
                by_scenario = np.broadcast_to(value, (len(probabilities), *formula.shape))
                found[name] = np.tensordot(probabilities, by_scenario, 1).tolist()
    return found


def reported_expressions(
    expressions: Mapping[str, Formula], values: Leaves, probabilities: Array | None = None
) -> dict[str, Value]:
    """`expression_values` with labels, as a result holds them."""
    found = expression_values(expressions, values, probabilities)
    return {name: with_labels(value, expressions[name].axes) for name, value in found.items()}


def entry_keys(shape: Shape, axes: Axes) -> list[int | str]:
    """What a long table calls each entry of an array: its labels joined by commas, or else its position."""
    if not any(shown(axes)):
        return list(range(math.prod(shape))) if shape else [""]
    sides = zip(shown(axes), shape, strict=True)
    labels = (axis.labels if axis else map(str, range(size)) for axis, size in sides)
    return [", ".join(key) for key in itertools.product(*labels)]


def entry_names(name: str, shape: Shape, axes: Axes) -> list[str]:
    """What messages call each entry of the array `name`."""
    if any(shown(axes)):
        return [f"{name} at [{key}]" for key in entry_keys(shape, axes)]
    size = math.prod(shape)
    return [name if size == 1 else f"entry {index} of {name}" for index in range(size)]
