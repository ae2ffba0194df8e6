"""From a file, or a name in the catalogue, to a game with its method."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from operator import getitem
from os import PathLike
from pathlib import PurePath
from typing import Any

from ..coordinators.options import Method, method_named
from ..sim.model.errors import InputError, KeyPath, suggestion, within
from ..sim.model.game import Game
from . import catalog
from .formats.document import Document, to_yaml
from .formats.tables import InputTable, from_csv
from .formats.text import read_bytes
from .formulas.names import Namespace
from .kinds.finite import finite_game, minmax_problem, polynomial_game
from .kinds.players import game_of_players, namespace_of
from .kinds.power_market import power_market
from .schema import (
    KINDS,
    SCENARIO_FORMAT,
    FiniteSpec,
    MarketSpec,
    MinMaxSpec,
    PolynomialSpec,
    PowerSpec,
    Spec,
)
from .sections import validate


@dataclass(frozen=True)
class Scenario:
    """What a scenario file says: `solve(scenario.game, scenario.method, seed=scenario.seed)` runs it."""

    game: Game
    method: Method
    seed: int


def load(source: str | PathLike[str], overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read a scenario file, or a name from the catalogue. `overrides` maps dotted keys to new values."""
    file = ScenarioFile(source)
    for keys, value in (overrides or {}).items():
        file.document.override(keys, value, f"override {keys}")
    return file.read()


class ScenarioFile:
    """A scenario on its way in. It keeps what it read, for the run directory."""

    def __init__(self, source: str | PathLike[str]) -> None:
        self.document = Document(catalog.find(source))
        self.tables: dict[KeyPath, tuple[str, bytes]] = {}
        """By the key that names it, each CSV table's path as written and its content."""
        data = self.document.data
        if not isinstance(data, dict):
            raise InputError(
                "a scenario is a mapping with the keys kind and players. `equiplay init duopoly` writes one.",
                source=str(source),
            )
        if isinstance(data.get("method"), str):
            data["method"] = {"name": data["method"]}

    def copy(self) -> "ScenarioFile":
        return copy.deepcopy(self)

    def read(self) -> Scenario:
        with self.document.located():
            spec = self._validated()
            space = namespace_of(spec, self._read_table)
            game = self._game(spec, space)
            self._refuse_idle_overrides(space.used)
        return Scenario(game, spec.method, spec.seed)

    def files(self) -> dict[str, bytes]:
        """The scenario with its overrides applied, and its tables, as files that run the same anywhere."""
        data, files = {"format": SCENARIO_FORMAT, **copy.deepcopy(self.document.data)}, {}
        for number, (keys, (written, content)) in enumerate(self.tables.items(), 1):
            reduce(getitem, keys[:-1], data)[keys[-1]] = name = (
                f"table-{number}{PurePath(written).suffix.lower() or '.csv'}"
            )
            files[name] = content
        return {"scenario.yaml": to_yaml(data).encode(), **files}

    def _game(self, spec: Spec, space: Namespace) -> Game:
        match spec:
            case FiniteSpec():
                return finite_game(spec, space, self._read_table)
            case PolynomialSpec():
                return polynomial_game(spec, space)
            case MinMaxSpec():
                return minmax_problem(spec, space)
            case PowerSpec():
                return power_market(spec, self._read_file)
            case _:
                return game_of_players(spec, space, self._read_table)

    def _validated(self) -> Spec:
        data = {
            key: value
            for key, value in self.document.data.items()
            if value is not None or key not in MarketSpec.model_fields
        }
        version, kind = (
            data.get("format", SCENARIO_FORMAT),
            data.get(
                "kind",
                "leader-follower" if "leaders" in data else "two-stage" if "scenarios" in data else "nash",
            ),
        )
        if isinstance(version, int) and version > SCENARIO_FORMAT:
            raise InputError(
                f"this Equiplay reads format {SCENARIO_FORMAT}, and the file has {version}. Upgrade it.",
                ("format",),
            )
        if not isinstance(kind, str) or kind not in KINDS:
            raise InputError(f"this Equiplay has no kind '{kind}'. {suggestion(kind, KINDS)}", ("kind",))
        method = data.get("method", {})
        method = method if isinstance(method, dict) else {"name": method}
        options = method_named(method.get("name", "auto"))
        with within("method"):
            data["method"] = validate(options, method)
        return validate(KINDS[kind], data)

    def _read_table(self, keys: KeyPath, written: str) -> InputTable:
        return from_csv(*self._read_file(keys, written))

    def _read_file(self, keys: KeyPath, written: str) -> tuple[bytes, str]:
        path = self.document.path.parent / written
        try:
            self.tables[keys] = written, read_bytes(path)
        except InputError as error:
            raise InputError(str(error)) from None
        return self.tables[keys][1], str(path)

    def _refuse_idle_overrides(self, used: set[str]) -> None:
        """A misspelt override would otherwise add a parameter, change nothing, and look like a result."""
        for path in self.document.added:
            is_cell = path[:1] == ("tables",) or path[:2] == ("scenarios", "table") or path[2:3] == ("table",)
            is_cell &= bool(path[3:]) and path[-1] not in ("name", "probability")
            if (path[-2:-1] == ("parameters",) or is_cell) and not {path[-1], f".{path[-1]}"} & used:
                others = [key for key in reduce(getitem, path[:-1], self.document.data) if key != path[-1]]
                raise InputError(f"no formula uses '{path[-1]}'. {suggestion(path[-1], others)}", path)
