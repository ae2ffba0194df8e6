"""The files beside a user's module: which of them travel, and their copy on a worker."""

from __future__ import annotations

import atexit
import fcntl
import os
import shutil
import socket
import tempfile
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

MAX_DATA_BYTES = 20_000_000
"""The most data that travels from one folder. Every actor receives it, and has about 100 MB in all."""
_MAX_DATA_FILES = 2_000
"""The most data files that are considered, so that a plug-in in a home directory starts quickly."""
_FOREIGN_MARKS = ("pyvenv.cfg", "conda-meta", "run.json")
"""A subfolder with one of these is a Python environment or a run directory, and no plug-in's data."""
_COPY_PREFIX = "equiplay-plugin-"
_UNLOCKED_SECONDS = 60.0
"""The age below which a copy without a lock may be one that its process is about to lock."""


@dataclass(frozen=True)
class PluginFolder:
    """The content of a folder that is on the launcher's import path. Files go by their relative paths."""

    root: Path
    identity: tuple[str, int, int]
    """The launcher's host, and the folder's device and inode there."""
    sources: dict[str, bytes]
    data: dict[str, bytes]
    left_out: tuple[str, ...]
    """The data files that did not fit within `MAX_DATA_BYTES`."""

    @classmethod
    def read(cls, root: Path, sources: dict[str, bytes], data_folders: set[Path]) -> PluginFolder:
        """Add to `sources` the data files in and below `data_folders`, as far as they fit.

        Files that the source code names come first, and then the smaller ones.
        """
        code, sizes = b"\n".join(sources.values()), dict[Path, int]()
        for path in (
            each for folder in sorted(data_folders) for each in islice(_walk(folder), _MAX_DATA_FILES)
        ):
            with suppress(OSError):
                sizes[path] = path.stat().st_size
        data, left_out, room = {}, [], MAX_DATA_BYTES
        for path in sorted(sizes, key=lambda each: (os.fsencode(each.name) not in code, sizes[each])):
            if sizes[path] > room:
                left_out.append(path.relative_to(root).as_posix())
                continue
            with suppress(OSError):
                data[path.relative_to(root).as_posix()] = path.read_bytes()
                room -= sizes[path]
        return cls(root, _identity(root), sources, data, tuple(left_out))

    def locate(self) -> Path:
        """Return a folder of this machine with these files: `root` if it has them, and else a new copy."""
        if self._is_here():
            return self.root
        copy = _private_folder()
        for name, content in (self.sources | self.data).items():
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            (copy / name).write_bytes(content)
        for name in (each for each in self.left_out if os.path.exists(self.root / each)):
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            (copy / name).symlink_to(self.root / name)
        return copy

    def _is_here(self) -> bool:
        """In the launcher's very folder the data may have changed, as a log does. Code never may."""
        try:
            is_original = _identity(self.root) == self.identity
            compared = self.sources if is_original else self.sources | self.data
            return all((self.root / name).exists() for name in self.data) and all(
                (self.root / name).read_bytes() == content for name, content in compared.items()
            )
        except OSError:
            return False


def _identity(folder: Path) -> tuple[str, int, int]:
    with suppress(OSError):
        status = folder.stat()
        return socket.gethostname(), status.st_dev, status.st_ino
    return "", 0, 0


def _walk(top: Path) -> Iterator[Path]:
    """Yield the data files in and below a folder, nearest first. Hidden ones and Python's own are skipped."""
    folders, seen = deque([top]), set[Path]()
    while folders and len(seen) < _MAX_DATA_FILES:
        with suppress(OSError):
            folder = folders.popleft()
            is_foreign = folder != top and any((folder / mark).exists() for mark in _FOREIGN_MARKS)
            if is_foreign or folder.resolve() in seen:
                continue
            seen.add(folder.resolve())
            for entry in sorted(folder.iterdir()):
                if entry.name.startswith(".") or entry.name == "__pycache__":
                    continue
                if entry.is_dir():
                    folders.append(entry)
                elif entry.is_file() and entry.suffix != ".py":
                    yield entry


def _private_folder() -> Path:
    """Create a temporary folder that is locked for as long as this process lives.

    A killed actor cannot delete its own, so this also deletes those that nobody locks any more.
    """
    for old in Path(tempfile.gettempdir()).glob(f"{_COPY_PREFIX}*"):
        with suppress(OSError):
            status = old.lstat()
            if status.st_uid == os.getuid() and status.st_mtime < time.time() - _UNLOCKED_SECONDS:
                lock = _lock(old)
                shutil.rmtree(old, ignore_errors=True)
                os.close(lock)
    folder = Path(tempfile.mkdtemp(prefix=_COPY_PREFIX))
    with suppress(OSError):  # where nothing can be locked, nothing is deleted either
        _lock(folder)
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _lock(folder: Path) -> int:
    """Lock a folder until the returned descriptor is closed. Raises `OSError` if it is locked already."""
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor
