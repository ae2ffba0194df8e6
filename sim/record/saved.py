"""Read and lock a run directory. Only JSON and CSV are parsed, so reading never executes code."""

import fcntl
import json
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from ..model.errors import InputError
from ..model.result import RESULT_FORMAT, Certificate, Deviation, Equilibrium, Result
from .events import (
    ActorsStarted,
    Advanced,
    CellsStarted,
    CellSummarized,
    Event,
    Iterated,
    Noted,
    PhaseStarted,
    PlayersSampled,
    PlayerState,
    Printed,
    Relaxed,
    Rewound,
    RunStarted,
    SweepStarted,
)
from .tidy import SavedTables

DIRECTORY_FORMAT = 1
"""The version of the run directory's layout."""
_EVENTS_BY_NAME = {
    "actors_started": ActorsStarted,
    "phase_started": PhaseStarted,
    "iterated": Iterated,
    "players_sampled": PlayersSampled,
    "noted": Noted,
    "printed": Printed,
    "relaxed": Relaxed,
    "advanced": Advanced,
    "rewound": Rewound,
    "run_started": RunStarted,
    "sweep_started": SweepStarted,
    "cells_started": CellsStarted,
    "cell_summarized": CellSummarized,
}


def read_manifest(path: Path) -> dict[str, Any]:
    """Read `run.json`. Raises `InputError` if it is missing, damaged or of a newer format."""
    return _read_document(path / "run.json", DIRECTORY_FORMAT, "this is no run directory")


def load_result(path: str | PathLike[str]) -> Result:
    """Load the result of a saved run.

    Parameters
    ----------
    path : str or path-like
        The run directory.

    Returns
    -------
    Result
        The stored result. Each of its `tables` is read from CSV when it is accessed.

    Raises
    ------
    InputError
        If the path is not a run directory, holds a sweep, has no result yet, is damaged, or was written in a
        newer format.
    """
    folder = Path(path)
    if "grid" in read_manifest(folder):
        raise InputError(
            "this is a sweep. Its table is sweep.csv, and its results are in cells/.", source=str(folder)
        )
    advice = "it is still running" if is_running(folder) else "`equiplay resume` goes on with it"
    document = _read_document(folder / "result.json", RESULT_FORMAT, f"the run has no result yet; {advice}")
    try:
        return replace(parse_result(document), tables=SavedTables(folder))
    except (TypeError, KeyError, AttributeError) as error:
        raise InputError(f"the result is damaged ({error}).", source=str(folder / "result.json")) from None


def parse_result(document: dict[str, Any]) -> Result:
    """Build a `Result` from a parsed result document. A null number becomes NaN."""

    def parse_point(entries: dict[str, Any]) -> dict[str, Any]:
        certificate = _with_nans(
            {key: each for key, each in entries["certificate"].items() if each is not None}
        )
        if "deviation" in certificate:
            certificate["deviation"] = Deviation(**certificate["deviation"])
        # In these two, null stands for None: an axis without labels, or a derivative that does not exist.
        kept = {key: entries[key] for key in ("axes", "sensitivities") if key in entries}
        return _with_nans(entries) | kept | {"certificate": Certificate(**certificate)}

    entries = parse_point({key: value for key, value in document.items() if key != "format"})
    if "equilibria" in document:
        entries["equilibria"] = [Equilibrium(**parse_point(each)) for each in document["equilibria"]]
    return Result(**entries)


def parse_event(line: str) -> Event | None:
    """Parse a line of `log.jsonl`. Returns None if it is malformed or is not one of `_EVENTS_BY_NAME`."""
    with suppress(ValueError, TypeError, KeyError, AttributeError):
        entries = {key: value for key, value in json.loads(line).items() if key not in ("level", "timestamp")}
        kind = _EVENTS_BY_NAME[entries.pop("event")]
        if kind in (Iterated, Advanced, Relaxed, PlayersSampled):
            players = tuple(
                PlayerState(**_with_nans(each) | {"tilt": each["tilt"]})
                for each in entries.pop("players", [])
            )
            entries = _with_nans(entries) | ({"players": players} if players else {})
        return kind(**entries)
    return None


@contextmanager
def write_lock(path: Path) -> Iterator[None]:
    """Hold the run directory's write lock. Raises `InputError` if another process has it.

    The operating system releases the lock when the process ends, even if it is killed.
    """
    with (path / "lock").open("a") as lock:
        for retries_left in reversed(range(10)):  # `is_running` in another process may hold it briefly
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if not retries_left:
                    raise InputError(
                        "another process is writing this run. `equiplay watch` shows it.", source=str(path)
                    ) from None
                time.sleep(0.05)
        yield


def is_running(path: Path) -> bool:
    """Return whether a process holds the run directory's write lock."""
    try:
        with (path / "lock").open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _read_document(path: Path, newest: int, absent: str) -> dict[str, Any]:
    """Read a JSON file of format at most `newest`. `absent` is the error's text if the file is missing."""
    try:
        document = json.loads(path.read_bytes())
        is_newer = document["format"] > newest
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{absent}.", source=str(path.parent)) from None
    except (ValueError, KeyError, TypeError):
        raise InputError("the file is damaged.", source=str(path)) from None
    if is_newer:
        problem = f"this Equiplay reads format {newest}, and the file has {document['format']}. Upgrade it."
        raise InputError(problem, source=str(path))
    return document


def _with_nans(value: Any) -> Any:
    """Replace None by NaN in nested data, since numbers that are not finite are stored as null."""
    if isinstance(value, dict):
        return {key: _with_nans(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_with_nans(each) for each in value]
    return math.nan if value is None else value
