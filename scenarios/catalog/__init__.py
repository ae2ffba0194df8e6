"""Ready scenarios, which run by name."""

from os import PathLike
from pathlib import Path

from ...sim.model.errors import InputError, suggestion


def entries() -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.yaml"))}


def named(name: str) -> Path:
    if name not in entries():
        raise InputError(
            f"there is no such file, and no such name in the catalogue. {suggestion(name, entries())}",
            source=name,
        )
    return entries()[name]


def find(source: str | PathLike[str]) -> Path:
    """A file of that name comes before the catalogue."""
    path = Path(source)
    return path if path.suffix or path.name != str(source) or path.is_file() else named(str(source))
