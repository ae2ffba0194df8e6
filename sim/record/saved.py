"""Read a run directory. It holds JSON and CSV, so nothing in it is ever run."""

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
    Event,
    Iterated,
    Noted,
    PhaseStarted,
    PlayerState,
    Relaxed,
    Rewound,
)
from .tidy import SavedTables

DIRECTORY_FORMAT = 1
_EVENTS_BY_NAME = {
    "actors_started": ActorsStarted,
    "phase_started": PhaseStarted,
    "iterated": Iterated,
    "noted": Noted,
    "relaxed": Relaxed,
    "advanced": Advanced,
    "rewound": Rewound,
}


def manifest_of(path: Path) -> dict[str, Any]:
    return _read_document(path / "run.json", DIRECTORY_FORMAT, "this is no run directory")


def load_result(path: str | PathLike[str]) -> Result:
    """The result of a saved run. Its tables are read when they are asked for."""
    folder = Path(path)
    if "grid" in manifest_of(folder):
        raise InputError(
            "this is a sweep. Its table is sweep.csv, and its results are in cells/.", source=str(folder)
        )
    advice = "it is still running" if is_running(folder) else "`equiplay resume` goes on with it"
    document = _read_document(folder / "result.json", RESULT_FORMAT, f"the run has no result yet; {advice}")
    try:
        return replace(result_of(document), tables=SavedTables(folder))
    except (TypeError, KeyError, AttributeError) as error:
        raise InputError(f"the result is damaged ({error}).", source=str(folder / "result.json")) from None


def result_of(document: dict[str, Any]) -> Result:
    def parse_point(entries: dict[str, Any]) -> dict[str, Any]:
        certificate = _with_nans(
            {key: each for key, each in entries["certificate"].items() if each is not None}
        )
        if "deviation" in certificate:
            certificate["deviation"] = Deviation(**certificate["deviation"])
        return _with_nans(entries) | {"certificate": Certificate(**certificate)}

    entries = parse_point({key: value for key, value in document.items() if key != "format"})
    if "equilibria" in document:
        entries["equilibria"] = [Equilibrium(**parse_point(each)) for each in document["equilibria"]]
    return Result(**entries)


def event_of(line: str) -> Event | None:
    with suppress(ValueError, TypeError, KeyError, AttributeError):
        entries = {key: value for key, value in json.loads(line).items() if key not in ("level", "timestamp")}
        kind = _EVENTS_BY_NAME[entries.pop("event")]
        if kind in (Iterated, Advanced, Relaxed):
            players = tuple(
                PlayerState(**_with_nans(each) | {"tilt": each["tilt"]})
                for each in entries.pop("players", [])
            )
            entries = _with_nans(entries) | ({"players": players} if players else {})
        return kind(**entries)
    return None


@contextmanager
def claim(path: Path) -> Iterator[None]:
    """The system drops the lock when its process ends, however that happens."""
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
    try:
        with (path / "lock").open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _read_document(path: Path, newest: int, absent: str) -> dict[str, Any]:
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
    """A null stands for a number that is not finite."""
    if isinstance(value, dict):
        return {key: _with_nans(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_with_nans(each) for each in value]
    return math.nan if value is None else value
