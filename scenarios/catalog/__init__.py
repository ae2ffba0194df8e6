"""The catalogue: ready-made scenario files, which can be run by name."""

from os import PathLike
from pathlib import Path

from ...sim.model.errors import InputError, suggestion


def entries() -> dict[str, Path]:
    """The path of each scenario in the catalogue, by name."""
    return {path.stem: path for path in sorted(Path(__file__).parent.glob("*.yaml"))}


def named(name: str) -> Path:
    """The path of the catalogue's scenario of this name. Raises `InputError` if there is none."""
    if name not in entries():
        raise InputError(
            f"there is no such file, and no such name in the catalogue. {suggestion(name, entries())}",
            source=name,
        )
    return entries()[name]


def find(source: str | PathLike[str]) -> Path:
    """The path of a scenario. A bare name is looked up in the catalogue, unless a file has that name."""
    path = Path(source)
    return path if path.suffix or path.name != str(source) or path.is_file() else named(str(source))
