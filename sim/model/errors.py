"""The errors that Equiplay raises on purpose. Their text is written for the user."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

KeyPath = tuple[str | int, ...]


class EquiplayError(Exception):
    """The base of every error that Equiplay raises on purpose."""


class InputError(EquiplayError, ValueError):
    """A model, a file or an option is wrong. `path` names the entry as a scenario file would."""

    is_anchored = False

    def __init__(self, problem: str, path: KeyPath = (), source: str = "") -> None:
        super().__init__(problem, path, source)
        self.problem = problem
        self.path = path
        self.source = source

    def __str__(self) -> str:
        keys = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in self.path)
        return ": ".join(part for part in (self.source, keys.removeprefix("."), self.problem) if part)


class RunError(EquiplayError):
    """A valid run could not go on: an actor was lost, or a behaviour misbehaved."""


@contextmanager
def within(*path: str | int) -> Iterator[None]:
    """Put `path` in front of the path of any input error raised inside."""
    try:
        yield
    except InputError as error:
        if error.source or error.is_anchored:
            raise
        raise InputError(error.problem, (*path, *error.path)) from None


def suggestion(word: object, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or lists the choices when none is near."""
    known = list(choices)
    by_lower_case = {choice.lower(): choice for choice in known}
    if near := get_close_matches(str(word).lower(), by_lower_case, n=1):
        return f"Did you mean '{by_lower_case[near[0]]}'?"
    if not known:
        return "None is defined here."
    return f"Choose from: {', '.join(known[:12])}{', ...' if len(known) > 12 else ''}."
