"""Put expressions and multipliers in the form that a result reports, and name the entries of arrays."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..model.arrays import Array, Mask
from ..model.axes import Axes, shown, with_labels
from ..model.entries import entry_name, stored_addresses
from ..model.formula import Formula, Shape, evaluate, variables_in
from ..model.game import SHADOW_PRICES, Player
from ..model.result import Value

Leaves = Mapping[tuple[str, str], Array]
"""The values of variables and shadow prices by owner and name, as `evaluate` takes them."""
Multipliers = dict[str, dict[str, Value]]
"""As `Result.multipliers`: by player, and then by the name of a constraint."""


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


def named_rows(player: Player) -> dict[str, tuple[slice, Formula]]:
    """For each named constraint, its place among the player's constraint rows, and its function."""
    ends = itertools.accumulate(each.excess.size for each in player.constraints)
    return {
        name: (slice(end - each.excess.size, end), each.excess)
        for name, each, end in zip(player.constraint_names, player.constraints, ends, strict=False)
        if name
    }


def is_named(player: Player, rows: int) -> Mask:
    """For each of so many rows, which begin with the player's constraints, whether it has a name."""
    mask = np.zeros(rows, dtype=bool)
    for place, _ in named_rows(player).values():
        mask[place] = True
    return mask


def reported_multipliers(player: Player, multipliers: Array) -> Multipliers:
    """The named ones among `multipliers`, which has a row for each member. One with a NaN is left out."""
    found: Multipliers = {}
    for name, (place, excess) in named_rows(player).items():
        values = with_labels(multipliers[:, place].reshape(-1, *excess.shape), (None, *excess.axes))
        for row in np.flatnonzero(np.isfinite(multipliers[:, place]).all(axis=1)):
            found.setdefault(player.members[row], {})[name] = values[row]
    return found


def entry_names(name: str, shape: Shape, axes: Axes) -> list[str]:
    """What messages call each entry of the array `name`."""
    if any(shown(axes)):
        return [entry_name(f"{name} at ", address) for address in stored_addresses(shape, axes)]
    size = math.prod(shape)
    return [name if size == 1 else f"entry {index} of {name}" for index in range(size)]
