"""A YAML or JSON document as plain data, with overrides, which can say on what line a key stands."""

import io
import json
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.constructor import DuplicateKeyError
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, SequenceNode

from ..sim.model.errors import InputError, KeyPath, suggestion
from .gambit import parse_nfg
from .text import decode, read_bytes

_MAX_DEPTH = 40
_MAX_ALIASED_VALUES = 1_000_000


class Document:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._text = decode(read_bytes(path), str(path))
        self._overrides: dict[KeyPath, str] = {}
        self.added: list[KeyPath] = []
        """The keys that overrides brought in, which the file does not have."""
        parse = {".json": _parse_json, ".nfg": parse_nfg}.get(path.suffix.lower(), parse_yaml)
        self.data: Any = parse(self._text, str(path))

    def override(self, keys: str, value: Any, source: str) -> None:
        path: list[str | int] = []
        parts, holder = re.sub(r"\[(\d+)\]", r".\1", keys).split("."), self.data
        for depth, part in enumerate(parts, 1):
            if isinstance(holder, list) and part.isdecimal() and int(part) < len(holder):
                path.append(int(part))
            elif isinstance(holder, dict) and part:
                path.append(part)
                if (
                    part not in holder
                    and depth < len(parts)
                    and path[-2:-1] in (["players"], ["firms"], ["leaders"], ["followers"], ["variables"])
                ):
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
                hint = " It is a list, whose entries count from 0." * isinstance(holder, list)
                raise InputError(f"this has no entry '{part}'.{hint}", tuple(path), source)
            container: Any = holder
            if depth == len(parts):
                container[path[-1]] = value
            holder = container[path[-1]]
        self._overrides[tuple(path)] = source

    @contextmanager
    def located(self) -> Iterator[None]:
        """Give input errors raised inside the file and line of their key, or the override that set it."""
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
        try:
            node, line = YAML(typ="safe", pure=True).compose(self._text.replace("\t", " ")), None
        except YAMLError:
            return str(self.path)
        for key in path:
            if isinstance(node, MappingNode) and (
                pair := next((p for p in node.value if p[0].value == str(key)), None)
            ):
                line, node = pair[0].start_mark.line, pair[1]
            elif isinstance(node, SequenceNode) and isinstance(key, int) and key < len(node.value):
                node = node.value[key]
                line = node.start_mark.line
            else:
                break
        return str(self.path) if line is None else f"{self.path}:{line + 1}"


def parse_yaml(text: str, source: str) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            return _plain(YAML(typ="safe", pure=True).load(text), len(text), source)
    except MarkedYAMLError as error:
        mark: Any = error.problem_mark or error.context_mark
        if isinstance(error, DuplicateKeyError):
            key = re.search(r'duplicate key "(.*?)"', str(error.problem))
            problem = f"the key '{key[1] if key else '?'}' appears twice. Rename or remove one."
        else:
            problem = (
                f"this is not valid YAML: {error.problem}. Indent with spaces, and put a formula in quotes "
                "if it starts with a bracket or holds a colon."
            )
        raise InputError(problem, source=f"{source}:{mark.line + 1}" if mark else source) from None
    except InputError:
        raise
    except (YAMLError, ValueError, TypeError, RecursionError) as error:
        raise InputError(f"this is not valid YAML: {str(error).splitlines()[0]}.", source=source) from None


def to_yaml(data: Any) -> str:
    yaml, text = YAML(typ="safe", pure=True), io.StringIO()
    yaml.width = 10_000
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.dump(data, text)
    return text.getvalue()


def _parse_json(text: str, source: str) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if key in found:
                raise InputError(f"the key '{key}' appears twice. Rename or remove one.", source=source)
            found[key] = value
        return found

    try:
        return _plain(json.loads(text, object_pairs_hook=unique), len(text), source)
    except json.JSONDecodeError as error:
        raise InputError(f"this is not valid JSON: {error.msg}.", source=f"{source}:{error.lineno}") from None
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"this is not valid JSON: {error}.", source=source) from None


def _plain(data: Any, characters: int, source: str) -> Any:
    """A copy with text keys in which aliases are written out, so that an override changes one place only."""
    budget = characters + _MAX_ALIASED_VALUES

    def copy(value: Any, depth: int) -> Any:
        nonlocal budget
        budget -= 1
        if budget < 0 or depth > _MAX_DEPTH:
            raise InputError(
                f"the file nests more than {_MAX_DEPTH} levels, or its aliases stand for more than "
                f"{_MAX_ALIASED_VALUES:,} values. Put long data in a table.",
                source=source,
            )
        if isinstance(value, dict):
            return {str(key): copy(entry, depth + 1) for key, entry in value.items()}
        if isinstance(value, list):
            return [copy(entry, depth + 1) for entry in value]
        return value if value is None or isinstance(value, str | int | float) else str(value)

    return copy(data, 0)
