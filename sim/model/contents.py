"""Go through the values in a result's fields, each with its keys and the names of its axes.

A result is given as the mapping of its fields, so that an `Equilibrium` and the derivatives with respect to a
parameter, which have the same fields, are read in the same way.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

from .entries import AxisNames, mixture

Fields = Mapping[str, Any]
KEYS = {
    "strategies": ("player", "variable"),
    "objectives": ("player",),
    "expressions": ("expression",),
    "shadow_prices": ("constraint",),
    "multipliers": ("player", "constraint"),
    "minmax": ("player",),
}
"""For each field that holds values by name, what its keys are."""
DERIVED = ("value", "strategies", "objectives", "expressions", "shadow_prices")
"""The fields that have sensitivities."""


class Item(NamedTuple):
    """One value of a result."""

    keys: tuple[Any, ...]
    axes: AxisNames
    value: Any


class Contents:
    """A reader of the result with these fields."""

    def __init__(self, fields: Fields) -> None:
        self.fields, self._axes = fields, fields["axes"] or {}

    def items(self, field: str, point: Fields | None = None) -> Iterator[Item]:
        """Yield the values in one of the fields of `KEYS`, or in `value`, of the result or of `point`."""
        point = self.fields if point is None else point
        if field not in point:
            return
        values = point[field]
        if field == "value":
            yield Item((), (), values)
        elif len(KEYS[field]) == 1:
            axes = self._axes.get(field, {})
            yield from (Item((name,), axes.get(name, ()), each) for name, each in (values or {}).items())
        else:
            for player, own in (values or {}).items():
                axes = self._groups.get(player, {}).get(field, {})
                yield from (Item((player, name), *rest) for name, *rest in _variables(own, axes))

    def minimizers(self) -> Iterator[Item]:
        """Yield the variables of each minimizer, keyed by its number and their name."""
        axes = next((each["strategies"] for each in self._axes.get("players", {}).values()), {})
        for place, point in enumerate(self.fields["minimizers"] or [], 1):
            yield from (Item((place, name), *rest) for name, *rest in _variables(point, axes))

    @cached_property
    def _groups(self) -> dict[str, Any]:
        """By player, its group's entry in `Result.axes`. A group's members are consecutive."""
        groups = {each["first"]: each for each in self._axes.get("players", {}).values()}
        players, found = list(self.fields["strategies"]) if groups else [], dict(groups)
        for at, player in enumerate(players):
            if group := groups.get(player):
                found |= dict.fromkeys(players[at : at + group["count"]], group)
        return found


def _variables(own: Fields, axes: Mapping[str, AxisNames]) -> Iterator[tuple[str, AxisNames, Any]]:
    """Yield a player's values by name. A mixture's atoms become `atoms[i].weight` and `atoms[i].variable`."""
    if not (atoms := mixture(own)):
        yield from ((name, axes.get(name, ()), value) for name, value in own.items())
        return
    for place, atom in enumerate(atoms):
        yield f"atoms[{place}].weight", (), atom["weight"]
        yield from ((f"atoms[{place}].{name}", axes.get(name, ()), at) for name, at in atom["point"].items())
