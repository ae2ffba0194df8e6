"""What `certify` and `evaluate` need in order to work on a profile that was computed elsewhere."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.axes import without_labels
from ...sim.model.errors import InputError, suggestion, within
from ...sim.model.formula import describe
from ...sim.model.game import Variable
from ...sim.model.result import Evaluation
from ...sim.model.uncertainty import Scenarios
from ...sim.runtime.interface import ActorContext
from ...sim.tracing.template import TracedGame


@dataclass(frozen=True)
class CheckRequest:
    """The arguments of `certify`, with the runtime in which the players' agents are started."""

    context: ActorContext
    strategies: Any
    tolerance: float
    seed: int
    branch_budget: int | None = None


@dataclass(frozen=True)
class Evaluator:
    """How one kind of game evaluates a profile on scenarios. Each function takes the game first."""

    evaluate: Callable[[Any, Any, Mapping[str, Any] | None, float], Evaluation]
    """Takes the other arguments of the public `evaluate`."""
    columns: Callable[[Any], Iterable[str]]
    """The columns that a table of scenarios needs."""
    check: Callable[[Any, Scenarios], object] = lambda *_: None
    """Raises `InputError` if these scenarios do not fit the game."""


def profile_of(traced: TracedGame, strategies: Any) -> Array:
    """The profile vector for `strategies`, which maps each player to its variables' values by name.

    Recourse and extra variables are not given, and keep their starting values. Raises `InputError` for a
    missing or unknown name, and for a value that is not finite or has the wrong shape.
    """
    expect_keys(strategies, traced.names, "player")
    profile = traced.start.copy()
    for player, rows in zip(traced.game.players, traced.split(profile), strict=True):
        ends = np.cumsum([each.size for each in player.variables])
        places = {
            each: slice(end - each.size, end)
            for each, end in zip(player.variables, ends, strict=True)
            if not each.is_recourse
        }
        for member, row in zip(player.members, rows, strict=True):
            with within(member):
                expect_keys(strategies[member], [each.name for each in places], "variable")
                for variable, place in places.items():
                    row[place] = _flat_value(strategies[member][variable.name], variable)
    return profile


def _flat_value(given: Any, variable: Variable) -> Array:
    with within(variable.name):
        given = without_labels(given, variable.axes)
    try:
        value = np.asarray(given)
        if value.dtype.kind in "iuf" and value.shape == variable.shape and np.isfinite(value).all():
            return value.ravel()
    except ValueError:
        pass
    raise InputError(f"expected {describe(variable.shape)}, and got {given!r:.60}.", (variable.name,))


def expect_keys(given: Any, wanted: list[str], what: str) -> None:
    """Raise `InputError` unless `given` is a mapping with exactly the `wanted` keys, each naming a `what`."""
    if not isinstance(given, Mapping):
        raise InputError(f"expected a value for each {what}, by name, and got {given!r:.60}.")
    known = set(wanted)
    for name in given:
        if name not in known:
            raise InputError(f"there is no {what} '{name}'. {suggestion(name, wanted)}", (name,))
    for name in wanted:
        if name not in given:
            raise InputError(
                f"the {what} '{name}' is missing. A profile gives every variable of every player."
            )
