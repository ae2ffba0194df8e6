"""Write a run directory: the inputs, the log, the CSV tables, checkpoints and the result."""

from __future__ import annotations

import csv
import hashlib
import io
import itertools
import json
import os
import re
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any, TextIO

import structlog

from ..model.errors import ClusterError, EquiplayError, InputError
from ..model.result import Result, Table
from . import checkpoints
from .checkpoints import Checkpoint, write_atomically
from .events import (
    ActorsStarted,
    Advanced,
    Checkpointed,
    Event,
    Iterated,
    PhaseStarted,
    PlayersSampled,
    Printed,
    Recorded,
    Relaxed,
    Rewound,
    RunEnded,
)
from .places import PlaceAliases
from .saved import DIRECTORY_FORMAT, read_manifest, write_lock
from .tidy import escaped_cell, finite_or_none, strategies_table, write_table

STREAMS = (
    "history",
    "actions",
    "payoffs",
    "rounds",
    "prices",
    "dispatch",
    "flows",
    "snapshots",
    "generation",
    "storage",
    "commitment",
    "make_whole",
    "residual_supply",
    "printed",
)
"""The CSV tables that grow during a run, and are truncated when it returns to a checkpoint."""
_PLAYER_LOG_SECONDS = 1.0
"""The interval at which players' states are logged, which is enough for `equiplay watch`."""


class DiskError(EquiplayError):
    """The run directory cannot be written."""


class RunDirectory:
    """The writer of one run directory. It holds the directory's lock until `close`."""

    def __init__(self, path: Path) -> None:
        self.path, self._files = path, ExitStack()
        self._streams: dict[str, TextIO] = {}
        self._files.enter_context(write_lock(path))
        self._log_file = self._files.enter_context((path / "log.jsonl").open("a", encoding="utf-8"))
        self._lengths: dict[str, int] = {}
        self._players_logged_at = 0.0
        self._withheld: Advanced | PlayersSampled | None = None
        """The latest sample of the players, if it came too soon to be logged."""
        self._aliases = PlaceAliases()
        self._new_folders: list[Path] = []
        self.log = structlog.wrap_logger(
            structlog.WriteLogger(self._log_file),
            processors=[
                structlog.processors.add_log_level,
                structlog.processors.TimeStamper(fmt="iso", utc=True),
                structlog.processors.format_exc_info,
                structlog.processors.JSONRenderer(),
            ],
        )

    @classmethod
    def create(cls, path: Path | None, name: str, inputs: Mapping[str, bytes], **facts: Any) -> RunDirectory:
        """Create a run directory with its inputs and its manifest, `run.json`.

        Parameters
        ----------
        path : Path or None
            Must be new or empty. If None, a directory under runs/ is named after `name` and the time.
        name : str
            The run's name.
        inputs : mapping of str to bytes
            The files to store, by name. The manifest records their digests.
        **facts
            Further entries of the manifest.

        Raises
        ------
        InputError
            If the directory is not empty or cannot be written.
        """
        try:
            target = path or Path("runs")
            new_folders = [each for each in (target, *target.parents) if not each.exists()]
            if path is None:
                path = _new_directory(
                    Path("runs") / f"{re.sub(r'[^-_A-Za-z0-9]+', '-', name)}-{time.strftime('%Y%m%d-%H%M%S')}"
                )
                new_folders.insert(0, path)
            path.mkdir(parents=True, exist_ok=True)
            if any(path.iterdir()):
                raise FileExistsError
            (path / "lock").touch(exist_ok=False)
            for file, content in inputs.items():
                (path / file).parent.mkdir(exist_ok=True)
                (path / file).write_bytes(content)
            digests = {file: hashlib.sha256(content).hexdigest() for file, content in inputs.items()}
            directory = cls(path)
            directory._new_folders = new_folders
            directory.write_manifest(
                {"format": DIRECTORY_FORMAT, "equiplay": version("equiplay"), "inputs": digests, **facts}
            )
            return directory
        except FileExistsError:
            problem = "it already exists, and a run never overwrites anything. Give --out a new directory."
        except OSError as error:
            problem = f"the run directory cannot be written ({error.strerror}). Give --out another directory."
        raise InputError(problem, source=str(path or "runs"))

    @classmethod
    def reopen(cls, path: Path) -> RunDirectory:
        """Open an existing run directory. Raises `InputError` if it is in use or its inputs have changed."""
        cls.check_inputs(path)
        return cls(path)

    @staticmethod
    def check_inputs(path: Path) -> None:
        """Raise `InputError` if one of a run's stored inputs is missing or has changed."""
        for name, digest in read_manifest(path)["inputs"].items():
            file = path / name
            if not file.is_file() or hashlib.sha256(file.read_bytes()).hexdigest() != digest:
                problem = "it is missing or has changed since the run began. Restore it, or start a new run."
                raise InputError(problem, source=str(file))

    def copy_streams(self, other: Path, lengths: Mapping[str, int]) -> None:
        """Begin the streamed tables with those of another run, up to the `lengths` of its checkpoint."""
        self._lengths = {name: lengths[name] for name in STREAMS if name in lengths}
        with self._writing():
            for name in self._lengths:
                shutil.copyfile(other / f"{name}.csv", self.path / f"{name}.csv")
            self._truncate_streams()

    @contextmanager
    def removed_if_refused(self) -> Iterator[None]:
        """Undo `create` if the block raises `ClusterError` before the run's first checkpoint."""
        try:
            yield
        except ClusterError:
            if not self.has_checkpoint():
                self.close()
                with suppress(OSError):
                    for entry in self.path.iterdir():
                        shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
                    for folder in self._new_folders:
                        folder.rmdir()
            raise

    def has_checkpoint(self) -> bool:
        """Return whether there is an intact checkpoint to resume from."""
        return any(found for _, found in checkpoints.newest_first(self.path))

    def write_manifest(self, manifest: Mapping[str, Any]) -> None:
        """Replace `run.json`."""
        write_atomically(self.path / "run.json", json.dumps(manifest).encode())

    def rewind(self) -> tuple[bytes | None, int]:
        """Return to the newest intact checkpoint, in order to resume.

        This deletes the result and newer damaged checkpoints, and truncates the streamed tables. It returns
        the checkpoint's state (None if there is none) and the number of damaged checkpoints.
        """
        found, damaged = None, []
        with self._writing():
            for path, found in checkpoints.newest_first(self.path):
                if found:
                    break
                damaged.append(path)
            for path in [*damaged, self.path / "result.json"]:
                path.unlink(missing_ok=True)
            self._lengths = found.lengths if found else {}
            self._truncate_streams()
            self._log_file.write("\n" if self._log_file.tell() else "")  # the last line may be incomplete
            self.log.info("resumed")
        return found.state if found else None, len(damaged)

    def record(self, event: Event) -> None:
        """Write an event to the log, a CSV table or a checkpoint file. This is the run's `Listener`."""
        with self._writing():
            match event:
                case RunEnded():
                    return
                case Recorded(tables):
                    for name, table in tables.items():
                        write_table(stream := self._stream(name), table, stream.tell() == 0)
                    return
                case Checkpointed(state, replays):
                    for stream in self._streams.values():
                        stream.flush()
                        os.fsync(stream.fileno())
                    lengths = {name: stream.tell() for name, stream in self._streams.items()}
                    self._lengths = {} if replays else self._lengths | lengths
                    checkpoints.save(self.path, Checkpoint(state, self._lengths))
                    return
                case Printed():
                    self._add_printed(event)
                    if not event.is_shown:
                        return
                case Rewound():
                    self._truncate_streams()
                case Iterated():
                    measures = {"residual": event.residual, **event.measures}
                    self._add_history(event.iteration, event.phase, f"{event.seconds:.6f}", measures)
                case Relaxed():
                    self._add_history(event.order, event.subject, "", {"bound": event.bound})
                case _:
                    pass
            self._log(event)

    def finish(self, result: Result) -> None:
        """Write the result's tables, and then `result.json`."""
        with self._writing():
            for stream in self._streams.values():
                stream.flush()
            for name, table in {"strategies": strategies_table(result), **result.tables}.items():
                self.write_table(name, table)
            write_atomically(self.path / "result.json", (result.to_json() + "\n").encode())
            self.log.info(
                "finished", status=result.status, certificate=result.certificate.level, text=result.message
            )

    def close(self) -> None:
        """Close the files and release the lock."""
        with suppress(OSError):
            self._files.close()

    def write_table(self, name: str, table: Table) -> None:
        """Write or replace `name`.csv atomically."""
        write_table(text := io.StringIO(newline=""), table)
        write_atomically(self.path / f"{name}.csv", text.getvalue().encode())

    def _add_history(self, iteration: int, phase: str, seconds: str, measures: Mapping[str, float]) -> None:
        is_new = "history" not in self._streams and "history" not in self._lengths
        writer = csv.writer(stream := self._stream("history"))
        if is_new:
            writer.writerow(["iteration", "phase", "seconds", "measure", "value"])
        writer.writerows(
            [iteration, escaped_cell(phase), seconds, name, finite_or_none(value)]
            for name, value in measures.items()
        )
        stream.flush()

    def _add_printed(self, line: Printed) -> None:
        writer = csv.writer(stream := self._stream("printed"))
        if stream.tell() == 0:
            writer.writerow(["round", "player", "text"])
        writer.writerow([line.round, escaped_cell(line.player), escaped_cell(line.text)])
        stream.flush()

    def _log(self, event: Event, is_due: bool = False) -> None:
        """Append an event to `log.jsonl`, named in snake case.

        Players' states are throttled unless `is_due`, but the last ones of each phase are kept.
        """
        if isinstance(event, PhaseStarted) and self._withheld:
            self._log(self._withheld, is_due=True)
        entries = dict(vars(event))
        if isinstance(event, ActorsStarted):
            entries["places"] = {name: self._aliases.of(place) for name, place in event.places.items()}
        has_sample = isinstance(event, Iterated | Advanced | PlayersSampled)
        if players := entries.pop("players", ()) if has_sample else ():
            is_last = isinstance(event, Advanced) and event.share == 1
            if is_due or is_last or time.monotonic() > self._players_logged_at + _PLAYER_LOG_SECONDS:
                self._players_logged_at, self._withheld = time.monotonic(), None
                entries["players"] = [
                    {key: value for key, value in vars(each).items() if value or key != "decisions"}
                    | {"place": self._aliases.of(each.place)}
                    for each in players
                ]
            elif isinstance(event, Advanced):
                self._withheld = event
                return
            else:
                self._withheld = PlayersSampled(players)
        self.log.info(
            re.sub(r"(?<=.)(?=[A-Z])", "_", type(event).__name__).lower(), **finite_or_none(entries)
        )

    def _stream(self, name: str) -> TextIO:
        if name not in self._streams:
            self._streams[name] = self._files.enter_context(
                (self.path / f"{name}.csv").open("a", encoding="utf-8", newline="")
            )
        return self._streams[name]

    def _truncate_streams(self) -> None:
        """Cut the streamed tables back to their lengths at the last checkpoint."""
        while self._streams:
            self._streams.popitem()[1].close()
        for name in STREAMS:
            if name in self._lengths:
                os.truncate(self.path / f"{name}.csv", self._lengths[name])
            else:
                (self.path / f"{name}.csv").unlink(missing_ok=True)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Turn an `OSError` in the block into a `DiskError`."""
        try:
            yield
        except OSError as error:
            raise DiskError(
                f"{self.path} cannot be written ({error.strerror}). Its last checkpoint is whole: make "
                f"room, then run `equiplay resume {self.path}`."
            ) from None


def _new_directory(stem: Path) -> Path:
    """Create the directory `stem`, or if that exists the first free one of `stem-2`, `stem-3` and so on."""
    stem.parent.mkdir(parents=True, exist_ok=True)
    for number in itertools.count(1):
        with suppress(FileExistsError):
            path = stem if number == 1 else stem.with_name(f"{stem.name}-{number}")
            path.mkdir()
            return path
    raise AssertionError
