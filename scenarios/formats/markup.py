"""Convert YAML and JSON text to plain data and back, within the limits on size and nesting."""

import io
import json
import re
import warnings
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.constructor import DuplicateKeyError, SafeConstructor
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from ...sim.model.errors import InputError, KeyPath
from ..limits import MAX_ALIASED_VALUES, MAX_NESTING, MAX_VALUES, MAX_YAML_ENTRIES
from .text import DECIMAL, plain_signs

_LONG_TEXT = 200_000
"""Above so many characters the YAML library takes seconds, so the JSON parser is used where it can be."""
_LONG_LIST, _LIST_TAG = re.compile(r"\[[-+\d.eE, \n\[\]]{200,}+"), "!lifted"
_NUMBER = re.compile(DECIMAL, re.ASCII)
_ODD_SPACES = str.maketrans(dict.fromkeys("\u00a0\u202f\u2009", " ") | {"\u200b": "", "\ufeff": ""})
_TOO_DEEP = f"the file nests more than {MAX_NESTING} levels. Flatten it."


def parse_yaml(text: str, source: str) -> Any:
    """Parse YAML to dicts, lists and scalars. Raises `InputError`, in which `source` names the text."""
    if len(text) > _LONG_TEXT and text.startswith('{"'):
        try:
            return _plain_copy(_load_json(text, source), source)
        except json.JSONDecodeError:
            pass
    try:
        with warnings.catch_warnings(action="ignore"):
            return _plain_copy(_load_yaml(text, source), source)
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
    except RecursionError:
        raise InputError(_TOO_DEEP, source=source) from None
    except (YAMLError, ValueError, TypeError, LookupError, AssertionError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"this is not valid YAML: {reason}.", source=source) from None


def parse_json(text: str, source: str) -> Any:
    """Parse JSON to dicts, lists and scalars. Raises `InputError`, in which `source` names the text."""
    try:
        return _plain_copy(_load_json(text, source), source)
    except json.JSONDecodeError as error:
        raise InputError(
            f"this is not valid JSON at column {error.colno}: {error.msg}. JSON has no comments, and no "
            "comma before a closing bracket.",
            source=f"{source}:{error.lineno}",
        ) from None


def to_yaml(data: Any) -> str:
    """Write plain data as YAML, with its keys in order. Long data is written as JSON, which is YAML too."""
    if len(compact := json.dumps(data, ensure_ascii=False, default=str)) > _LONG_TEXT:
        return compact + "\n"
    yaml, text = YAML(typ="safe", pure=True), io.StringIO()
    yaml.width = 10_000
    yaml.representer.sort_base_mapping_type_on_output = False
    yaml.dump(data, text)
    return text.getvalue()


def line_of(path: KeyPath, text: str) -> int | None:
    """The line of the deepest key of `path` that the text has. None if it has none, or is too long."""
    text, line = _extract_lists(text.translate(_ODD_SPACES).replace("\t", " "))[0], None
    try:
        node = YAML(typ="safe", pure=True).compose(text) if len(text) < 10 * _LONG_TEXT else None
    except (YAMLError, RecursionError):
        return None
    for key in path:
        if isinstance(node, MappingNode) and (
            pair := next((p for p in node.value if p[0].value == str(key)), None)
        ):
            line, node = pair[0].start_mark.line + 1, pair[1]
        elif isinstance(node, SequenceNode) and isinstance(key, int) and key < len(node.value):
            node = node.value[key]
            line = node.start_mark.line + 1
        else:
            break
    return line


def _load_json(text: str, source: str) -> Any:
    _check_values(text, source)
    try:
        return json.loads(text, object_pairs_hook=lambda pairs: _mapping(pairs, source))
    except (InputError, json.JSONDecodeError):
        raise
    except RecursionError:
        raise InputError(_TOO_DEEP, source=source) from None
    except ValueError as error:
        raise InputError(f"this is not valid JSON: {error}.", source=source) from None


def _load_yaml(text: str, source: str) -> Any:
    _check_values(text, source)
    text = text if text.isascii() else text.translate(_ODD_SPACES)
    short, lists = _extract_lists(text)
    root, found = _compose(short, source)
    if found != len(lists):  # a list stood inside a string or a comment
        (root, _), lists = _compose(text, source), []

    class Constructor(SafeConstructor):
        pass

    if lists:
        Constructor.add_constructor(_LIST_TAG, lambda _, node: lists[int(node.value[0].value)])
    yaml = YAML(typ="safe", pure=True)
    yaml.Constructor = Constructor
    return None if root is None else yaml.constructor.construct_document(root)


def _extract_lists(text: str) -> tuple[str, list[Any]]:
    """Parse the long lists of numbers in a long text as JSON, for speed.

    Returns the text with a tag in place of each list and its line numbers unchanged, and the lists.
    """
    lists: list[Any] = []

    def tag(run: re.Match[str]) -> str:
        try:
            value, end = json.JSONDecoder().raw_decode(run[0])
        except (ValueError, RecursionError):
            return run[0]
        lists.append(value)
        lines = "\n" * run[0].count("\n", 0, end)
        return f"{_LIST_TAG} [{len(lists) - 1}{lines} ]{run[0][end:]}"

    return _LONG_LIST.sub(tag, text) if len(text) > _LONG_TEXT and _LIST_TAG not in text else text, lists


def _compose(text: str, source: str) -> tuple[Node | None, int]:
    """The YAML node tree, checked against the limits before aliases expand, and its number of list tags."""
    if text.count(",") + text.count("\n") > MAX_YAML_ENTRIES:
        raise InputError(
            f"a YAML file has at most {MAX_YAML_ENTRIES:,} lines and entries. Save it as JSON, or put long "
            "data in a table.",
            source=source,
        )
    root = YAML(typ="safe", pure=True).compose(text)
    sizes: dict[int, int] = {}
    aliased = extracted = 0

    def size(node: Node) -> int:
        nonlocal aliased, extracted
        if id(node) in sizes:
            if (aliased := aliased + sizes[id(node)]) > MAX_ALIASED_VALUES:
                raise InputError(
                    f"the file's aliases stand for more than {MAX_ALIASED_VALUES:,} values. "
                    "Put long data in a table.",
                    source=f"{source}:{node.start_mark.line + 1}",
                )
            return sizes[id(node)]
        sizes[id(node)] = MAX_ALIASED_VALUES + 1  # for an alias inside its own anchor
        extracted += node.tag == _LIST_TAG
        parts = [] if isinstance(node, ScalarNode) else node.value
        parts = [part for pair in parts for part in pair] if isinstance(node, MappingNode) else parts
        sizes[id(node)] = 1 + sum(map(size, parts))
        return sizes[id(node)]

    if root is not None:
        size(root)
    return root, extracted


def _check_values(text: str, source: str) -> None:
    if text.count(",") > MAX_VALUES:
        raise InputError(f"a file holds at most {MAX_VALUES:,} values.", source=source)


def _mapping(pairs: list[tuple[str, Any]], source: str) -> dict[str, Any]:
    """A dict of `pairs`. Raises `InputError` for a repeated key."""
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise InputError(f"the key '{key}' appears twice. Rename or remove one.", source=source)
        found[key] = value
    return found


def _plain_copy(data: Any, source: str) -> Any:
    """A copy with string keys and with aliases expanded, so that an override changes one place only."""
    budget = MAX_VALUES

    def copy(value: Any, depth: int) -> Any:
        nonlocal budget
        if depth > MAX_NESTING:
            raise InputError(_TOO_DEEP, source=source)
        if isinstance(value, dict):
            return _mapping([(str(key), copy(entry, depth + 1)) for key, entry in value.items()], source)
        if isinstance(value, list):
            if (budget := budget - len(value)) < 0:
                raise InputError(f"a file holds at most {MAX_VALUES:,} values.", source=source)
            return [entry if type(entry) in (int, float) else copy(entry, depth + 1) for entry in value]
        if isinstance(value, str) and not value.isascii() and _NUMBER.fullmatch(number := plain_signs(value)):
            return int(number) if re.fullmatch(r"-?\d{1,18}", number) else float(number)
        return value if value is None or isinstance(value, str | int | float) else str(value)

    return copy(data, 0)
