"""From a file, or a name in the catalogue, to a game with its method."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from operator import getitem
from os import PathLike
from pathlib import PurePath
from typing import Any

from ..coordinators.options import Method
from ..sim.model.errors import InputError, KeyPath, suggestion
from ..sim.model.game import Game
from . import catalog
from .formats.document import Document, to_yaml
from .kinds.common import SCENARIO_FORMAT, DataFiles, namespace_of
from .schema import KIND_MODULES, validate_scenario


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
        files = DataFiles(self.document.path.parent, self.tables)
        with self.document.located():
            spec = validate_scenario(self.document.data)
            namespace = namespace_of(spec, files)
            game = KIND_MODULES[spec.kind].build(spec, namespace, files)
            self._refuse_idle_overrides(namespace.used)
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

    def _refuse_idle_overrides(self, used: set[str]) -> None:
        """A misspelt override would otherwise add a parameter, change nothing, and look like a result."""
        for path in self.document.added:
            is_cell = path[:1] == ("tables",) or path[:2] == ("scenarios", "table") or path[2:3] == ("table",)
            is_cell &= bool(path[3:]) and path[-1] not in ("name", "probability")
            if (path[-2:-1] == ("parameters",) or is_cell) and not {path[-1], f".{path[-1]}"} & used:
                others = [key for key in reduce(getitem, path[:-1], self.document.data) if key != path[-1]]
                raise InputError(f"no formula uses '{path[-1]}'. {suggestion(path[-1], others)}", path)
