"""The cells of a sweep, and the job that distributes them. A worker solves each within its own process."""

import hashlib
import json
import math
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib import import_module, reload
from itertools import islice
from pathlib import Path
from threading import Event as Flag
from typing import Any, NamedTuple

from ..agents.behaviors.shipping import PluginSources
from ..coordinators.api import prepare
from ..coordinators.common.warm_start import GivenStart
from ..scenarios.loading import Scenario, load
from ..sim.model.contents import Contents
from ..sim.model.entries import entry_name, stored_entries
from ..sim.model.errors import EquiplayError, InputError
from ..sim.model.result import Certificate, Result, to_json
from ..sim.record.events import (
    Advanced,
    CellFinished,
    CellsStarted,
    CellSummarized,
    Event,
    Listener,
    PhaseStarted,
    Printed,
    SweepStarted,
)
from ..sim.record.saved import parse_result
from ..sim.runtime.interface import ActorContext
from ..sim.runtime.local import LocalRuntime

_LONGEST_CHAIN = 8
"""The most cells that start from one another. Their results arrive together, or are lost together."""
_SHOWN_MEASURES = 6
"""How many measures of a cell go to the live view. No more fit 160 columns."""
_PRINTED_CHARACTERS = 1_000_000
"""The most that is kept of what a cell's behaviours print, since it waits in memory for the cell's end."""


@dataclass(frozen=True)
class SweepCell:
    """One run of a sweep: a value for each key of the grid, and a seed."""

    overrides: dict[str, Any]
    seed: int
    worker_overrides: dict[str, Any]
    """The overrides, with each file path replaced by the name under which the worker gets that file."""
    label: str
    """What tells it from the other cells, for the user."""

    @property
    def name(self) -> str:
        """A hash of the overrides and the seed, which names the cell's result file."""
        return hashlib.sha256(
            json.dumps([self.worker_overrides, self.seed], sort_keys=True).encode()
        ).hexdigest()[:16]


class SolvedCell(NamedTuple):
    """A cell's result as JSON, and what its behaviours printed."""

    document: str
    printed: tuple[Printed, ...] = ()


class _PrintedLines:
    """A `Listener` that keeps what behaviours print, with the cell's label before each player's name."""

    def __init__(self, label: str) -> None:
        self._label, self._room = label, _PRINTED_CHARACTERS
        self.lines: list[Printed] = []

    def __call__(self, event: Event) -> None:
        if isinstance(event, Printed) and self._room >= 0:
            self._room -= len(event.text)
            text = event.text if self._room >= 0 else "(the rest of this cell's output was not kept)"
            self.lines.append(Printed(f"{self._label}: {event.player}", event.round, text))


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

    def handle(self, message: list[SweepCell]) -> list[SolvedCell]:
        """Solve a chain of cells. An error gives a failed result.

        Each cell starts from the one before it, if its answer is proven to be the only one.
        """
        solved, last = [], None
        for cell in message:
            printed = _PrintedLines(cell.label)
            for plugin in self.plugins:  # so that a class's own state does not pass from cell to cell
                reload(import_module(plugin))
            with tempfile.TemporaryDirectory() as folder:
                for name, content in self.files.items():
                    Path(folder, name).parent.mkdir(exist_ok=True)
                    Path(folder, name).write_bytes(content)
                try:
                    scenario = load(
                        Path(folder, "scenario.yaml"), cell.worker_overrides | {"seed": cell.seed}
                    )
                    last = _solve(scenario, last, printed)
                    document = last.to_json()
                except Exception as error:
                    text = (
                        str(error).replace(f"{folder}/", "")
                        if isinstance(error, EquiplayError)
                        else repr(error)
                    )
                    for written, name in self.renamed.items():
                        text = text.replace(name, written)
                    document = _failure_json(text)
            solved.append(SolvedCell(document, tuple(printed.lines)))
        return solved


def _solve(scenario: Scenario, neighbour: Result | None, listener: Listener) -> Result:
    """Solve a cell, from its `neighbour` if that has an answer for the same players and variables."""
    if neighbour and neighbour.ok:
        start = replace(GivenStart.of(neighbour), only_if_unique=True)
        with suppress(InputError):  # an error that is not the start's comes again below
            run = prepare(scenario.game, scenario.method, None, scenario.seed, {}, start=start)
            return run.run(LocalRuntime(), listener, Flag())
    run = prepare(scenario.game, scenario.method, None, scenario.seed, {})
    return run.run(LocalRuntime(), listener, Flag())


def in_chains(cells: list[SweepCell], starts_warm: bool) -> list[list[SweepCell]]:
    """Cut the cells into chains of neighbours, or else of one cell each.

    The chains do not depend on the workers, so neither does a digit of the table.
    """
    length = min(math.ceil(math.sqrt(len(cells))), _LONGEST_CHAIN) if starts_warm and cells else 1
    return [cells[first : first + length] for first in range(0, len(cells), length)]


@dataclass(frozen=True)
class SweepJob:
    """Distributes chains of cells over workers, and emits `CellFinished` and the progress as each ends."""

    solver: CellSolver
    chains: list[list[SweepCell]]
    workers: int | None
    skipped: int
    """The number of cells that an earlier command finished. They count toward the progress."""

    def __call__(self, context: ActorContext) -> None:
        total, done, unsolved = self.skipped + sum(map(len, self.chains)), self.skipped, 0

        def emit_progress() -> None:
            note = f", {unsolved:,} without an answer" if unsolved else ""
            context.emit(Advanced(done / total, f"{done:,} of {total:,} cells{note}"))

        def on_start(place: int) -> None:
            context.emit(CellsStarted(tuple(cell.label for cell in self.chains[place])))

        context.emit(PhaseStarted("sweep"))
        context.emit(SweepStarted(total, self.skipped))
        emit_progress()
        for place, reply in context.map_unordered(self.solver, self.workers, self.chains, on_start):
            chain = self.chains[place]
            solved = (
                reply if isinstance(reply, list) else [SolvedCell(_failure_json(str(reply)))] * len(chain)
            )
            for cell, (document, printed) in zip(chain, solved, strict=True):
                for line in printed:
                    context.emit(line)
                result = parse_result(json.loads(document))
                done, unsolved = done + 1, unsolved + (not result.ok)
                context.emit(CellFinished(cell.name, document))
                problem = None if result.ok else why_no_answer(result)
                context.emit(
                    CellSummarized(cell.label, result.status, result.seconds, _headline(result), problem)
                )
                emit_progress()
            if context.should_stop():
                break


def why_no_answer(result: Result) -> str:
    """The message of a result that is not ok. If its method converged, the certificate has the reason."""
    return result.certificate.message if result.status == "converged" else result.message


def _headline(result: Result) -> dict[str, float]:
    """The first few of a result's `measures`, with those that describe the whole market first."""
    if not result.ok:
        return {}
    named = {"value": result.value, "market.price": (result.market or {}).get("mean", {}).get("price")}
    for key in ("expressions", "objectives", "minmax", "shadow_prices"):
        numbers = (pair for pair in (getattr(result, key) or {}).items() if isinstance(pair[1], int | float))
        named |= {f"{key}.{name}": value for name, value in islice(numbers, _SHOWN_MEASURES)}
    found = ((name, value) for name, value in named.items() if value is not None and math.isfinite(value))
    return dict(islice(found, _SHOWN_MEASURES))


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
    strategies = Contents(vars(result)).items("strategies")
    named = {".".join(["strategies", *keys]): value for keys, _, value in strategies}
    for key in ("objectives", "expressions", "shadow_prices", "minmax"):
        named |= {f"{key}.{name}": value for name, value in (getattr(result, key) or {}).items()}
    for player, own in (result.multipliers or {}).items():
        named |= {f"multipliers.{player}.{name}": value for name, value in own.items()}
    named |= {f"market.{name}": value for name, value in (result.market or {}).get("mean", {}).items()}
    for name, value in named.items():
        yield from ((entry_name(name, address), number) for address, number in stored_entries(value))
    others = {
        "value": result.value,
        "distance": result.distance,
        "equilibria": len(result.equilibria) if result.equilibria else None,
        "gap": result.certificate.gap,
        "iterations": result.iterations,
    }
    yield from ((name, value) for name, value in others.items() if value is not None)
