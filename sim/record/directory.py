"""The run directory: the scenario as it ran, the log, the history and the result."""

from __future__ import annotations

import csv
import itertools
import json
import math
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import structlog

from ..model.errors import InputError
from ..model.result import Result, Table
from .events import Event, Iterated, Relaxed

DIRECTORY_FORMAT = 1


class RunDirectory:
    """Writes one run. It only ever creates files, so it cannot overwrite an earlier run."""

    def __init__(self, path: Path, inputs: Mapping[str, bytes]) -> None:
        self.path = path
        self._files = ExitStack()
        with self._create("run.json") as manifest:
            json.dump({"format": DIRECTORY_FORMAT, "equiplay": version("equiplay")}, manifest)
        for name, content in inputs.items():
            with (path / name).open("xb") as copy:
                copy.write(content)
        self._history = csv.writer(self._files.enter_context(self._create("history.csv")))
        self._history.writerow(["iteration", "phase", "seconds", "measure", "value"])
        self.log = structlog.wrap_logger(
            structlog.WriteLogger(self._files.enter_context(self._create("log.jsonl"))),
            processors=[
                structlog.processors.add_log_level,
                structlog.processors.TimeStamper(fmt="iso", utc=True),
                structlog.processors.format_exc_info,
                structlog.processors.JSONRenderer(),
            ],
        )

    @classmethod
    def create(cls, path: Path | None, name: str, inputs: Mapping[str, bytes]) -> RunDirectory:
        """Claim `path`, which must be new or empty, or else a fresh directory under runs/."""
        try:
            if path is None:
                path = _fresh(
                    Path("runs") / f"{re.sub(r'[^-_A-Za-z0-9]+', '-', name)}-{time.strftime('%Y%m%d-%H%M%S')}"
                )
            path.mkdir(parents=True, exist_ok=True)
            if any(path.iterdir()):
                raise FileExistsError
            return cls(path, inputs)
        except FileExistsError:
            problem = "it already exists, and a run never overwrites anything. Give --out a new directory."
        except OSError as error:
            problem = f"the run directory cannot be written ({error.strerror}). Give --out another directory."
        raise InputError(problem, source=str(path or "runs"))

    def record(self, event: Event) -> None:
        if isinstance(event, Iterated):
            for measure, value in {"residual": event.residual, **event.measures}.items():
                self._history.writerow([event.iteration, event.phase, f"{event.seconds:.6f}", measure, value])
            event = replace(event, players=())
        elif isinstance(event, Relaxed):
            self._history.writerow([event.order, event.subject, "", "bound", _finite(event.bound)])
        entries = {key: _finite(value) for key, value in asdict(event).items() if key != "players" or value}
        self.log.info(re.sub(r"(?<=.)(?=[A-Z])", "_", type(event).__name__).lower(), **entries)

    def finish(self, result: Result) -> None:
        self.log.info(
            "finished", status=result.status, certificate=result.certificate.level, text=result.message
        )
        with self._create("result.json") as document:
            document.write(result.to_json() + "\n")
        with self._create("strategies.csv") as table:
            writer = csv.writer(table)
            writer.writerow(["player", "variable", "index", "value"])
            for player, strategy in result.strategies.items():
                for name, value in _flattened(strategy):
                    entries = (
                        enumerate(np.ravel(value).tolist()) if isinstance(value, list) else [("", value)]
                    )
                    writer.writerows([_as_text(player), name, index, entry] for index, entry in entries)
        for name, columns in result.tables.items():
            with self._create(f"{name}.csv") as table:
                write_table(table, columns)
        self._files.close()

    def _create(self, name: str) -> TextIO:
        return (self.path / name).open(
            "x", encoding="utf-8", newline="", buffering=1 if name == "history.csv" else -1
        )


def write_table(file: TextIO, table: Table) -> None:
    """A value that is not finite leaves its cell empty."""

    def cells(column: Any) -> Iterator[Any]:
        return (_as_text(cell) if isinstance(cell, str) else _finite(cell) for cell in column.tolist())

    writer = csv.writer(file)
    writer.writerow(table)
    writer.writerows(zip(*map(cells, table.values()), strict=True))


def _flattened(strategy: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in strategy.items():
        if isinstance(value, list) and isinstance(value[0], dict):
            for place, atom in enumerate(value):
                yield from (
                    (f"{name}[{place}].{key}", each)
                    for key, each in [("weight", atom["weight"]), *atom["point"].items()]
                )
        else:
            yield name, value


def _fresh(stem: Path) -> Path:
    stem.parent.mkdir(parents=True, exist_ok=True)
    for number in itertools.count(1):
        with suppress(FileExistsError):
            path = stem if number == 1 else stem.with_name(f"{stem.name}-{number}")
            path.mkdir()
            return path
    raise AssertionError


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _as_text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@")) else name
