"""Send the source of users' modules to workers that do not have those files."""

from __future__ import annotations

import sys
import sysconfig
from collections.abc import Iterable
from importlib.abc import MetaPathFinder, SourceLoader
from importlib.machinery import PathFinder
from importlib.util import spec_from_loader
from pathlib import Path
from typing import Any

_MAX_BYTES = 500_000
"""Source files of this size or more are not sent."""
_MAX_FILES = 500
"""The most files that are sent from one package."""


class PluginSources(MetaPathFinder, SourceLoader):
    """An importer that serves modules from source files held in memory, by relative path.

    Unpickling it installs it in `sys.meta_path`, so it must be pickled before the objects that need it.
    """

    def __init__(self, files: dict[str, bytes]) -> None:
        self._files = files

    @classmethod
    def of(cls, kinds: Iterable[type]) -> PluginSources:
        """Collect the sources for the modules that define these classes and their base classes."""
        return cls.of_modules({base.__module__ for each in kinds for base in each.__mro__})

    @classmethod
    def of_modules(cls, modules: Iterable[str]) -> PluginSources:
        """Collect the importable files and packages in these modules' folders, skipping installed modules."""
        libraries = tuple(sysconfig.get_path(each) for each in ("purelib", "platlib", "stdlib"))
        files: dict[str, bytes] = {}
        for name in modules:
            origin = getattr(sys.modules.get(name), "__file__", None)
            if origin and not name.startswith("equiplay.") and not origin.startswith(libraries):
                root = Path(origin).resolve().parents[name.count(".") + (Path(origin).stem == "__init__")]
                for entry in sorted(root.iterdir()):
                    if _is_importable(entry):
                        paths = [entry] if entry.is_file() else sorted(entry.rglob("*.py"))[:_MAX_FILES]
                        files |= {
                            each.relative_to(root).as_posix(): each.read_bytes()
                            for each in paths
                            if each.stat().st_size < _MAX_BYTES
                        }
        return cls(files)

    def __reduce__(self) -> Any:
        return _install, (self._files,)

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> Any:
        """Serve a module from memory, unless the worker has a file with the same content."""
        stem = fullname.replace(".", "/")
        if not any(name == f"{stem}.py" or name.startswith(f"{stem}/") for name in self._files):
            return None
        real = PathFinder.find_spec(fullname, path)
        if real and real.origin and real.origin.endswith(".py"):
            is_same = Path(real.origin).read_bytes() == self.get_data(self.get_filename(fullname))
            return real if is_same else spec_from_loader(fullname, self)
        return spec_from_loader(fullname, self)

    def get_filename(self, fullname: str) -> str:
        stem = fullname.replace(".", "/")
        return f"{stem}.py" if f"{stem}.py" in self._files else f"{stem}/__init__.py"

    def get_data(self, path: str) -> bytes:
        return self._files.get(path, b"")


def _is_importable(entry: Path) -> bool:
    """Whether importing this name here would give this very file or package."""
    if not entry.stem.isidentifier() or entry.stem in (*sys.stdlib_module_names, "equiplay"):
        return False
    is_module = (
        entry.suffix == ".py"
        if entry.is_file()
        else (entry / "__init__.py").is_file() or entry.name in sys.modules
    )
    spec = PathFinder.find_spec(entry.stem) if is_module else None
    places = [spec.origin, *(spec.submodule_search_locations or [])] if spec else []
    return any(place and Path(place).resolve() == entry for place in places)


def _install(files: dict[str, bytes]) -> PluginSources:
    sources = PluginSources(files)
    if files:
        sys.meta_path.insert(0, sources)
    return sources
