"""A result's values as pandas data frames. Nothing else in the library imports pandas."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from .contents import DERIVED, KEYS, Contents, Fields, Item
from .entries import Entry, entries, key_columns, shape_of
from .errors import InputError, suggestion

_MARKET_AXES = {
    "prices": "bus",
    "dispatch": "generator",
    "flows": "branch",
    "mean": "figure",
    "truthful": "figure",
    "truthful_objectives": "player",
    "storage_levels": "unit",
    "congested_hours": "branch",
    "lowest_residual_supply_index": "player",
    "residual_supply_index": "player",
    "pivotal_hours": "player",
}
"""What the entries of `Result.market` that are not numbers run over."""
_NAME_COLUMNS = ("parameter", "variable", "constraint", "expression", "measure", "name", "player")
"""The argument `name` selects by the first of these columns that a frame has."""
_SIDES = ("left", "right")
Columns = dict[str, Any]


def frame_of(fields: Fields, what: str, name: str | None) -> Any:
    """The data frame that `Result.to_frame` describes."""
    try:
        import pandas
    except ImportError:
        raise InputError(
            "a data frame needs pandas. Install it, or Equiplay with its extra [pandas]."
        ) from None
    keys, values = _columns(fields, what)
    if name is not None:
        keys, values = _selected(keys, values, name, what)
    levels = [pandas.Series(list(cells)) for cells in keys.values()]
    index = pandas.MultiIndex.from_arrays(levels, names=list(keys)) if levels else None
    frame = pandas.DataFrame({key: list(cells) for key, cells in values.items()}, index=index, dtype=float)
    return frame.set_axis(frame.index.get_level_values(0)) if len(levels) == 1 else frame


def _columns(fields: Fields, what: str) -> tuple[Columns, Columns]:
    """The columns of the index, and those of the values."""
    contents, tables = Contents(fields), fields["tables"]
    known = [*KEYS, "sensitivities", "minimizers", "equilibria", "market"]
    present = [each for each in known if fields[each] is not None]
    table = what.removeprefix("tables.")
    # A finite game's table of equilibria is preferred to the field, because it names the actions.
    if table in list(tables) and (what not in present or what == "equilibria"):
        return _split(tables[table])
    if what not in present:
        advice = suggestion(what, dict.fromkeys([*present, *tables]))
        saved = "" if what in known or tables else " A simulation has tables only if it is saved with out=."
        raise InputError(f"this result has no '{what}'. {advice}{saved}")
    match what:
        case "sensitivities":
            return _sensitivities(contents)
        case "minimizers":
            return _long(("minimizer", "variable"), contents.minimizers())
        case "market":
            pairs = ((key, each) for key, each in fields["market"].items() if key != "times")
            return _long(("name",), (Item((key,), [_MARKET_AXES.get(key)], each) for key, each in pairs))
        case "equilibria":
            items = (
                item._replace(keys=(place, *item.keys))
                for place, point in enumerate(fields["equilibria"], 1)
                for item in contents.items("strategies", vars(point))
            )
            return _long(("equilibrium", *KEYS["strategies"]), items)
        case _:
            return _long(KEYS[what], contents.items(what))


def _long(
    heading: Sequence[str], items: Iterable[Item], taken: Sequence[str] = ()
) -> tuple[Columns, Columns]:
    rows: list[Entry] = []
    values = []
    for keys, axes, value in items:
        for address, entry in entries(value):
            rows.append((keys, axes, address))
            values.append(entry)
    return key_columns(heading, rows, taken), {"value": values}


def _sensitivities(contents: Contents) -> tuple[Columns, Columns]:
    """The derivatives, and their one-sided values if the sides differ anywhere."""
    parameters = contents.fields["sensitivities"]

    def items(side: str) -> Iterator[Item]:
        for parameter, derivatives in parameters.items():
            own = [f"{parameter}_{axis or 'index'}" for axis in derivatives["axes"]]
            for field in DERIVED:
                for keys, axes, value in contents.items(field, derivatives.get(side, derivatives)):
                    by_key = dict(zip(KEYS.get(field, ()), keys, strict=True))
                    player, dimensions = by_key.pop("player", ""), len(shape_of(value)) - len(own)
                    names = [*axes, *[None] * dimensions][:dimensions] + own
                    yield Item((parameter, field, player, "".join(by_key.values())), names, value)

    keys, values = _long(("parameter", "field", "player", "name"), items(""), _SIDES)
    for side in _SIDES:
        if any(side in each for each in parameters.values()):
            values[side] = [entry for item in items(side) for _, entry in entries(item.value)]
    return keys, values


def _split(table: Mapping[str, Any]) -> tuple[Columns, Columns]:
    """Split a long table into the columns that identify a row, and those of real numbers."""
    columns = {name: cells.tolist() for name, cells in table.items()}
    values = {
        name: cells for name, cells in columns.items() if any(isinstance(each, float) for each in cells[:1])
    }
    values |= dict(list(columns.items())[-1:])
    return {name: cells for name, cells in columns.items() if name not in values}, values


def _selected(keys: Columns, values: Columns, name: str, what: str) -> tuple[Columns, Columns]:
    """The rows that have this name, without the levels that then say nothing."""
    column = next((each for each in _NAME_COLUMNS if each in keys), "")
    rows = [row for row, cell in enumerate(keys.get(column, [])) if cell == name]
    if not rows:
        raise InputError(
            f"there is no '{name}' in {what}. {suggestion(name, dict.fromkeys(keys.get(column, [])))}"
        )
    keys, values = (
        {key: [cells[row] for row in rows] for key, cells in each.items()} for each in (keys, values)
    )
    kept = {key: cells for key, cells in keys.items() if key != column and any(each != "" for each in cells)}
    return kept or {column: keys[column]}, values
