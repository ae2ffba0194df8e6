"""Send users' modules, and the data files beside them, to workers that do not have those files."""

from __future__ import annotations

import sys
import sysconfig
from collections.abc import Iterable
from functools import cached_property
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

from .plugin_folder import MAX_DATA_BYTES, PluginFolder

_MAX_BYTES = 500_000
"""Source files of this size or more are not sent."""
_MAX_FILES = 500
"""The most files that are sent from one package."""


class PluginSources:
    """The source files of users' modules, by the folder from which they are imported and their path in it.

    Pickling adds the data files in `data_folders`. Unpickling makes the modules importable from a folder with
    all these files, so it must be pickled before the objects that need it.
    """

    def __init__(self, files: dict[Path, dict[str, bytes]], data_folders: Iterable[Path] = ()) -> None:
        self._files, self._data_folders = files, set(data_folders)

    @classmethod
    def of(cls, kinds: Iterable[type], values: Iterable[object] = ()) -> PluginSources:
        """Collect the sources for these classes and their bases, and for these functions or objects."""
        values = list(values)
        modules = {base.__module__ for each in {*kinds, *map(type, values)} for base in each.__mro__}
        defining = (getattr(each, "__module__", None) for each in values if callable(each))
        return cls.of_modules(modules | {each for each in defining if isinstance(each, str)})

    @classmethod
    def of_modules(cls, modules: Iterable[str]) -> PluginSources:
        """Collect the importable files and packages in these modules' folders, skipping installed modules."""
        libraries = tuple(sysconfig.get_path(each) for each in ("purelib", "platlib", "stdlib"))
        roots, data_folders = set[Path](), set[Path]()
        for name in modules:
            origin = getattr(sys.modules.get(name), "__file__", None)
            if origin and not name.startswith("equiplay.") and not origin.startswith(libraries):
                depth = name.count(".") + (Path(origin).stem == "__init__")
                roots.add(root := Path(origin).resolve().parents[depth])
                if name != "__main__":  # a script's classes are pickled by value, with the launcher's paths
                    data_folders.add(root / name.partition(".")[0] if depth else root)
        return cls({root: _sources_in(root) for root in sorted(roots)}, data_folders)

    @cached_property
    def folders(self) -> list[PluginFolder]:
        """All that travels. The data is read on first use, which a run in process never comes to."""
        return [
            PluginFolder.read(
                root, sources, {each for each in self._data_folders if root in (each, each.parent)}
            )
            for root, sources in self._files.items()
        ]

    def __reduce__(self) -> Any:
        return _install, (self.folders,)


def why_missing(error: BaseException) -> str:
    """Return a sentence to append to `error` if that is about a file too large to travel, or else ""."""
    for finder in (each for each in sys.meta_path if isinstance(each, _PluginFinder)):
        for name in finder.left_out:
            if str(path := finder.folder / name) in str(error) and not path.exists():
                return (
                    f". {name} did not travel with the plug-in, whose data is limited to "
                    f"{MAX_DATA_BYTES / 1e6:g} MB. Read it from a path that every node has"
                )
    return ""


class _PluginFinder(MetaPathFinder):
    """Imports the modules that were sent, and no others, from this machine's folder of them."""

    def __init__(self, sent: PluginFolder) -> None:
        self.folder, self.left_out = sent.locate(), sent.left_out
        self._names = {Path(name).parts[0].removesuffix(".py") for name in sent.sources}

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return PathFinder.find_spec(fullname, [str(self.folder)]) if fullname in self._names else None


def _sources_in(root: Path) -> dict[str, bytes]:
    files = {}
    for entry in filter(_is_importable, sorted(root.iterdir())):
        paths = [entry] if entry.is_file() else sorted(entry.rglob("*.py"))[:_MAX_FILES]
        files |= {
            each.relative_to(root).as_posix(): each.read_bytes()
            for each in paths
            if each.stat().st_size < _MAX_BYTES
        }
    return files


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


def _install(folders: list[PluginFolder]) -> PluginSources:
    sources = PluginSources({})
    sources.folders = folders
    sys.meta_path[:0] = [_PluginFinder(each) for each in folders if each.sources]
    return sources
