"""The errors that Equiplay raises on purpose. Their text is written for the user."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches

KeyPath = tuple[str | int, ...]
"""The keys and list indices that lead to an entry of a scenario file."""


class EquiplayError(Exception):
    """Base class of every error that Equiplay raises on purpose."""


class InputError(EquiplayError, ValueError):
    """A model, a file or an option is invalid.

    The message has the form `source: path: problem`, without the parts that are empty.

    Parameters
    ----------
    problem : str
        What is wrong, and how to correct it.
    path : tuple of str or int
        The keys that lead to the entry in a scenario file, such as `("players", "north", "maximize")`.
    source : str
        The file, directory or command-line option that holds the mistake.

    Attributes
    ----------
    is_anchored : bool
        Whether the location is complete, so that enclosing entries must not add their keys to `path`.
    """

    is_anchored = False

    def __init__(self, problem: str, path: KeyPath = (), source: str = "") -> None:
        super().__init__(problem, path, source)
        self.problem = problem
        self.path = path
        self.source = source

    def __str__(self) -> str:
        keys = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in self.path)
        return ": ".join(part for part in (self.source, keys.removeprefix("."), self.problem) if part)


class ClusterError(InputError):
    """Ray cannot be started or joined, or cannot serve the run. Only `source` may name a host."""


class RunError(EquiplayError):
    """A valid run could not continue, for example because an actor was lost or a behaviour failed."""


@contextmanager
def within(*path: str | int) -> Iterator[None]:
    """Prefix `path` to the path of an `InputError` raised in the block, unless its location is complete."""
    try:
        yield
    except InputError as error:
        if error.source or error.is_anchored:
            raise
        raise InputError(error.problem, (*path, *error.path)) from None


def suggestion(word: object, choices: Iterable[str]) -> str:
    """Return a sentence that suggests the choice nearest to `word`, or lists the choices if none is near."""
    known = list(choices)
    by_lower_case = {choice.lower(): choice for choice in known}
    if near := get_close_matches(str(word).lower(), by_lower_case, n=1):
        return f"Did you mean '{by_lower_case[near[0]]}'?"
    if not known:
        return "None is defined here."
    return f"Choose from: {', '.join(known[:12])}{', ...' if len(known) > 12 else ''}."


def listing(names: Sequence[object], most: int = 12) -> str:
    """Return the first `most` names, separated by commas, and how many more there are."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more
