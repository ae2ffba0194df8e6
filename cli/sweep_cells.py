"""The cells of a sweep, and the job that distributes them. A worker solves each within its own process."""

import hashlib
import json
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from importlib import import_module, reload
from pathlib import Path
from typing import Any

import numpy as np

from ..agents.behaviors.shipping import PluginSources
from ..coordinators.api import solve
from ..scenarios.loading import load
from ..sim.model.errors import EquiplayError
from ..sim.model.result import Certificate, Result, to_json
from ..sim.record.events import Advanced, CellFinished, PhaseStarted
from ..sim.record.tidy import strategies_table
from ..sim.runtime.interface import ActorContext


@dataclass(frozen=True)
class SweepCell:
    """One run of a sweep: a value for each key of the grid, and a seed."""

    overrides: dict[str, Any]
    seed: int
    worker_overrides: dict[str, Any]
    """The overrides, with each file path replaced by the name under which the worker gets that file."""

    @property
    def name(self) -> str:
        """A hash of the overrides and the seed, which names the cell's result file."""
        return hashlib.sha256(
            json.dumps([self.worker_overrides, self.seed], sort_keys=True).encode()
        ).hexdigest()[:16]


@dataclass(frozen=True)
class CellSolver:
    """The worker of a sweep. It carries every input file, so it needs no shared file system."""

    sources: PluginSources
    """The first field, since unpickling it makes the plug-ins importable."""
    plugins: list[str]
    """The names of the plug-ins' modules."""
    files: dict[str, bytes]
    """The contents of scenario.yaml and of its tables, by file name."""
    renamed: dict[str, str]
    """For each file path among the grid's values, its name in `files`."""

    def __call__(self) -> "CellSolver":
        """Return this object, which so serves as the factory of its own actor."""
        return self

    def handle(self, message: SweepCell) -> str:
        """Solve one cell and return its result as JSON. An error in the run gives a failed result."""
        for plugin in self.plugins:  # so that a class's own state does not pass from cell to cell
            reload(import_module(plugin))
        with tempfile.TemporaryDirectory() as folder:
            for name, content in self.files.items():
                Path(folder, name).write_bytes(content)
            try:
                scenario = load(
                    Path(folder, "scenario.yaml"), message.worker_overrides | {"seed": message.seed}
                )
                return solve(scenario.game, scenario.method, seed=scenario.seed).to_json()
            except Exception as error:
                text = (
                    str(error).replace(f"{folder}/", "") if isinstance(error, EquiplayError) else repr(error)
                )
                for written, name in self.renamed.items():
                    text = text.replace(name, written)
                return _failure_json(text)


@dataclass(frozen=True)
class SweepJob:
    """Distributes cells over workers, and emits `CellFinished` and the progress as each one ends."""

    solver: CellSolver
    cells: list[SweepCell]
    workers: int | None
    skipped: int
    """The number of cells that an earlier command finished. They count toward the progress."""

    def __call__(self, context: ActorContext) -> None:
        context.emit(PhaseStarted("sweep"))
        total, unsolved = self.skipped + len(self.cells), 0
        replies = context.map_unordered(self.solver, self.workers, self.cells)
        for done, (place, reply) in enumerate(replies, self.skipped + 1):
            document = reply if isinstance(reply, str) else _failure_json(str(reply))
            unsolved += json.loads(document)["status"] not in ("converged", "completed")
            context.emit(CellFinished(self.cells[place].name, document))
            note = f", {unsolved:,} without an answer" if unsolved else ""
            context.emit(Advanced(done / total, f"{done:,} of {total:,} cells{note}"))
            if context.should_stop():
                break


def _failure_json(message: str) -> str:
    """Return the JSON result of a cell that failed with `message`."""
    certificate = Certificate("unchecked", "The run failed.")
    return to_json(
        kind="",
        method="",
        status="failed",
        message=message,
        iterations=0,
        seconds=0.0,
        certificate=certificate,
    )


def measures(result: Result) -> Iterator[tuple[str, Any]]:
    """Yield every number of a result under a dotted name, or nothing if the result is not ok."""
    if not result.ok:
        return
    for player, variable, index, value in zip(*strategies_table(result).values(), strict=True):
        yield f"strategies.{player}.{variable}" + (f"[{index}]" if index != "" else ""), value
    named = {
        key: getattr(result, key) or {} for key in ("objectives", "expressions", "shadow_prices", "minmax")
    }
    for key, values in (named | {"market": (result.market or {}).get("mean", {})}).items():
        for name, value in values.items():
            for index, each in enumerate(np.ravel(value).tolist()):
                yield f"{key}.{name}[{index}]" if np.ndim(value) else f"{key}.{name}", each
    others = {
        "value": result.value,
        "distance": result.distance,
        "gap": result.certificate.gap,
        "iterations": result.iterations,
    }
    yield from ((name, value) for name, value in others.items() if value is not None)
