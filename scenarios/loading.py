"""Load a scenario: from a file, or a name in the catalogue, to a game with its method."""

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
from .formulas.names import Namespace
from .kinds.common import SCENARIO_FORMAT, Content, DataFiles, namespace_of, stored_as
from .schema import KIND_MODULES, validate_scenario


@dataclass(frozen=True)
class Scenario:
    """A game with the method and the seed that its scenario file gives, as `load` returns it.

    Run it with `solve(scenario.game, scenario.method, seed=scenario.seed)`.

    Parameters
    ----------
    game : Game
        The model, of the class that belongs to the file's `kind`.
    method : Method
        The solution method with its options. It is `Auto()` if the file names none.
    seed : int
        The seed of all random draws. It is 0 if the file gives none.
    """

    game: Game
    method: Method
    seed: int


def load(source: str | PathLike[str], overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read a scenario from a file or from the catalogue, and build its game.

    Parameters
    ----------
    source : str or path-like
        The path of a YAML, JSON or Gambit .nfg file, or a name in the catalogue, such as "duopoly".
        An existing file takes precedence over a catalogue entry of the same name.
    overrides : mapping, optional
        Values that replace or add to those of the file, by dotted key, as in
        `{"parameters.cost": 4, "method.name": "newton"}`. The entries of a list count from 0.

    Returns
    -------
    Scenario
        The game, the method and the seed.

    Raises
    ------
    InputError
        If the scenario or a file that it names is missing or invalid, if an override adds a parameter or
        a column that no formula uses, or if it sets a parameter that a series or a player's own name hides.
        The message gives the file and, where known, the line and the key.
    """
    file = ScenarioFile(source)
    for keys, value in (overrides or {}).items():
        file.document.override(keys, value, f"override {keys}")
    return file.read()


class ScenarioFile:
    """A parsed scenario file, whose `document` can take overrides before `read` builds the game.

    It keeps the data files that it reads, so that `files` can copy them into a run directory.
    """

    def __init__(self, source: str | PathLike[str]) -> None:
        self.document = Document(catalog.find(source))
        self.tables: dict[KeyPath, tuple[str, Content]] = {}
        """The data files read so far, by the keys that name each: its path as written, and its content."""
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
        """Validate the document and build its game. An `InputError` names the file and the line."""
        files = DataFiles(self.document.path.parent, self.tables)
        with self.document.locate_errors():
            spec = validate_scenario(self.document.data)
            namespace = namespace_of(spec, files)
            game = KIND_MODULES[spec.kind].build(spec, namespace, files)
            self._refuse_unused_overrides(namespace.used)
            self._refuse_hidden_overrides(namespace)
            for index, name in enumerate(spec.sensitivities):
                if game.parametric is None:
                    raise InputError(f"the kind {spec.kind} has no sensitivities.", ("sensitivities",))
                if reason := namespace.why_without_effect(name):
                    raise InputError(f"every derivative would be 0: {reason}", ("sensitivities", index))
                if name not in namespace.used:
                    raise InputError(f"no formula uses '{name}'.", ("sensitivities", index))
        return Scenario(game, spec.method, spec.seed)

    def files(self) -> dict[str, bytes]:
        """A self-contained copy of the scenario with its overrides applied, as contents by relative path.

        It includes the data files that `read` has opened, so call that first.
        """
        data, files = {"format": SCENARIO_FORMAT, **copy.deepcopy(self.document.data)}, {}
        for number, (keys, (written, content)) in enumerate(self.tables.items(), 1):
            suffix = (PurePath(written).suffix.lower() or ".csv") if isinstance(content, bytes) else ""
            name = f"table-{number}{suffix}"
            reduce(getitem, keys[:-1], data)[keys[-1]] = name
            files |= stored_as(name, content)
        return {"scenario.yaml": to_yaml(data).encode(), **files}

    def _refuse_unused_overrides(self, used: set[str]) -> None:
        """Refuse an override that adds a parameter or a column that no formula uses: a likely typo."""
        for path in self.document.added:
            is_cell = path[:1] == ("tables",) or path[:2] == ("scenarios", "table") or path[2:3] == ("table",)
            is_cell &= bool(path[3:]) and path[-1] not in ("name", "probability")
            if (path[-2:-1] == ("parameters",) or is_cell) and not {path[-1], f".{path[-1]}"} & used:
                others = [key for key in reduce(getitem, path[:-1], self.document.data) if key != path[-1]]
                raise InputError(f"no formula uses '{path[-1]}'. {suggestion(path[-1], others)}", path)

    def _refuse_hidden_overrides(self, namespace: Namespace) -> None:
        """Refuse an override of a parameter whose name means something else wherever it is used."""
        for path in self.document.overridden:
            match path:
                case ("parameters", str(name), *_):
                    reason = namespace.why_without_effect(name)
                case (_, str(owner), "parameters", str(name), *_) if owner in namespace.players:
                    reason = namespace.why_without_effect(name, owner)
                case _:
                    reason = None
            if reason:
                raise InputError(f"this would change nothing: {reason}", path)
