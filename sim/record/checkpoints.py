"""Checkpoint files. Each is a JSON header line, with a digest and the CSV files' lengths, then the state."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

CHECKPOINT_FORMAT = 1
_FILES_KEPT = 2
"""The number of checkpoints kept, so that there is an older one if the newest is damaged."""


@dataclass(frozen=True)
class Checkpoint:
    """A coordinator's serialized state, and the length in bytes of each streamed CSV file at that time."""

    state: bytes
    lengths: dict[str, int]


def write_atomically(path: Path, content: bytes) -> None:
    """Replace a file so that, even after a crash, it has either its old or all of its new content."""
    draft = path.with_name(f"{path.name}.draft")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def save(folder: Path, checkpoint: Checkpoint) -> None:
    """Write the next numbered checkpoint file, and delete all but the newest `_FILES_KEPT`."""
    earlier = _files(folder)
    header = {"format": CHECKPOINT_FORMAT, "lengths": checkpoint.lengths, "sha256": _digest(checkpoint)}
    number = int(earlier[0].suffix[1:]) + 1 if earlier else 1
    write_atomically(folder / f"checkpoint.{number}", json.dumps(header).encode() + b"\n" + checkpoint.state)
    for path in earlier[_FILES_KEPT - 1 :]:
        path.unlink()


def newest_first(folder: Path) -> Iterator[tuple[Path, Checkpoint | None]]:
    """Yield each checkpoint's path and content, newest first.

    The content is None if the file is damaged, or if a CSV file is shorter than the checkpoint records.
    """
    for path in _files(folder):
        found = None
        with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            line, _, state = path.read_bytes().partition(b"\n")
            header = json.loads(line)
            read = Checkpoint(state, header["lengths"])
            is_intact = header["format"] == CHECKPOINT_FORMAT and header["sha256"] == _digest(read)
            if is_intact and all(
                (folder / f"{name}.csv").stat().st_size >= size for name, size in read.lengths.items()
            ):
                found = read
        yield path, found


def _files(folder: Path) -> list[Path]:
    """Return the paths of the checkpoint files, newest first."""
    paths = (path for path in folder.glob("checkpoint.*") if path.suffix[1:].isdecimal())
    return sorted(paths, key=lambda path: -int(path.suffix[1:]))


def _digest(checkpoint: Checkpoint) -> str:
    return hashlib.sha256(json.dumps(checkpoint.lengths).encode() + checkpoint.state).hexdigest()
