"""A YAML, JSON or .nfg file as plain data, with overrides and with line numbers for errors."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...sim.model.errors import InputError, KeyPath, suggestion
from .gambit import parse_nfg
from .markup import line_of, parse_json, parse_yaml, to_yaml
from .text import decode, read_bytes

__all__ = ["Document", "parse_yaml", "to_yaml"]

_NAMED_SECTIONS = ("players", "firms", "leaders", "followers", "variables")
"""An override may add a whole entry to these, but a key inside an unknown entry is refused as misspelt."""


class Document:
    """The parsed content of a file, in `data`. The suffix chooses the parser, and the default is YAML."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._text = decode(read_bytes(path), str(path))
        self._overrides: dict[KeyPath, str] = {}
        self.added: list[KeyPath] = []
        """The key paths that overrides have added, which the file does not have."""
        parse = {".json": parse_json, ".nfg": parse_nfg}.get(path.suffix.lower(), parse_yaml)
        self.data: Any = parse(self._text, str(path))

    @property
    def overridden(self) -> list[KeyPath]:
        """The key paths that overrides have set."""
        return list(self._overrides)

    def override(self, keys: str, value: Any, source: str) -> None:
        """Set the entry at the dotted `keys`, creating missing mappings on the way.

        An entry of a list is written `key.0` or `key[0]`, and a table's row also by its name. `source`
        names the override in error messages.
        """
        path: list[str | int] = []
        parts, holder = re.sub(r"\[(\d+)\]", r".\1", keys).split("."), self.data
        for depth, part in enumerate(parts, 1):
            if isinstance(holder, list) and part.isdecimal() and int(part) < len(holder):
                path.append(int(part))
            elif part in (names := _row_names(holder)) and not part.isdecimal():
                path.append(names.index(part))
            elif isinstance(holder, dict) and part:
                path.append(part)
                if part not in holder and 1 < depth < len(parts) and path[-2] in _NAMED_SECTIONS:
                    raise InputError(
                        f"there is no '{part}'. {suggestion(part, holder)}", tuple(path[:-1]), source
                    )
                if part not in holder:
                    self.added.append(tuple(path))
                if part == "behavior" and depth < len(parts) and isinstance(holder.get(part), str):
                    holder[part] = {"name": holder[part]}
                if holder.get(part) is None:
                    holder[part] = {}
            else:
                hint = " It is a list, whose entries count from 0." if isinstance(holder, list) else ""
                hint += f" {suggestion(part, [each for each in names if each])}" * any(names)
                raise InputError(f"this has no entry '{part}'.{hint}", tuple(path), source)
            container: Any = holder
            if depth == len(parts):
                container[path[-1]] = value
            holder = container[path[-1]]
        self._overrides[tuple(path)] = source

    @contextmanager
    def locate_errors(self) -> Iterator[None]:
        """Give each `InputError` raised inside the file and line of its key, or the override that set it."""
        try:
            yield
        except InputError as error:
            if error.source:
                raise
            raise InputError(error.problem, error.path, self._source(error.path)) from None

    def _source(self, path: KeyPath) -> str:
        for keys, source in reversed(self._overrides.items()):
            if path[: len(keys)] == keys or (path in self.added and keys[: len(path)] == path):
                return f"{self.path}, {source}"
        line = line_of(path, self._text) if self.path.suffix.lower() != ".nfg" else None
        return str(self.path) if line is None else f"{self.path}:{line}"


def _row_names(table: Any) -> list[str | None]:
    """The `name` of each row in a list of rows, or None where it has no name in text."""
    rows = table if isinstance(table, list) else []
    names = (row.get("name") if isinstance(row, dict) else None for row in rows)
    return [each if isinstance(each, str) else None for each in names]
