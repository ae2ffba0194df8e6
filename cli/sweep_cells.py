"""A sweep's cells, and the job that has workers solve them. Each cell runs in its worker's own process."""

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
    overrides: dict[str, Any]
    seed: int
    shipped: dict[str, Any]
    """The overrides, with each file under the name that its content gives it."""

    @property
    def name(self) -> str:
        return hashlib.sha256(json.dumps([self.shipped, self.seed], sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class CellSolver:
    """`sources` come first, since they make the plug-ins importable."""

    sources: PluginSources
    plugins: list[str]
    files: dict[str, bytes]
    renamed: dict[str, str]
    """The names under which the files that a grid's values mention are shipped."""

    def __call__(self) -> "CellSolver":
        return self

    def handle(self, message: SweepCell) -> str:
        for plugin in self.plugins:  # so that a class's own state does not pass from cell to cell
            reload(import_module(plugin))
        with tempfile.TemporaryDirectory() as folder:
            for name, content in self.files.items():
                Path(folder, name).write_bytes(content)
            try:
                scenario = load(Path(folder, "scenario.yaml"), message.shipped | {"seed": message.seed})
                return solve(scenario.game, scenario.method, seed=scenario.seed).to_json()
            except Exception as error:
                text = (
                    str(error).replace(f"{folder}/", "") if isinstance(error, EquiplayError) else repr(error)
                )
                for written, name in self.renamed.items():
                    text = text.replace(name, written)
                return failure(text)


@dataclass(frozen=True)
class SweepJob:
    solver: CellSolver
    cells: list[SweepCell]
    workers: int | None
    skipped: int

    def __call__(self, context: ActorContext) -> None:
        context.emit(PhaseStarted("sweep"))
        total, missed = self.skipped + len(self.cells), 0
        for done, (place, reply) in enumerate(
            context.farm(self.solver, self.workers, self.cells), self.skipped + 1
        ):
            document = reply if isinstance(reply, str) else failure(str(reply))
            missed += json.loads(document)["status"] not in ("converged", "completed")
            context.emit(CellFinished(self.cells[place].name, document))
            context.emit(
                Advanced(
                    done / total,
                    f"{done:,} of {total:,} cells" + f", {missed:,} without an answer" * bool(missed),
                )
            )
            if context.should_stop():
                break


def failure(message: str) -> str:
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
    """Every number of an answer, by a dotted name. A run without an answer has none."""
    if not result.ok:
        return
    for player, variable, index, value in zip(*strategies_table(result).values(), strict=True):
        yield f"strategies.{player}.{variable}" + f"[{index}]" * (index != ""), value
    named = {
        key: getattr(result, key) or {} for key in ("objectives", "expressions", "shadow_prices", "minmax")
    }
    for key, values in (named | {"market": (result.market or {}).get("mean", {})}).items():
        for name, value in values.items():
            yield from (
                (f"{key}.{name}" + f"[{index}]" * bool(np.ndim(value)), each)
                for index, each in enumerate(np.ravel(value).tolist())
            )
    others = {
        "value": result.value,
        "distance": result.distance,
        "gap": result.certificate.gap,
        "iterations": result.iterations,
    }
    yield from ((name, value) for name, value in others.items() if value is not None)
