"""Serialize the plain data of checkpoints as tagged JSON. Unlike pickle, decoding never executes code."""

import base64
import json
import random
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Mapping
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np

from ..model.errors import InputError

STORED_AS = "stored_as"
"""The key in a dataclass field's metadata for the name that it is stored under, if that is not its own."""

_SEQUENCES: dict[str, Any] = {"tuple": tuple, "set": set, "frozenset": frozenset}
_FACTORIES: tuple[Any, ...] = (int, float, list, dict, set, Counter)
"""The factories with which a `defaultdict` is stored as such. With any other it becomes a `dict`."""
_MAPPINGS: dict[str, Any] = {"dict": dict, "Counter": Counter, "OrderedDict": OrderedDict}
_MAPPINGS |= {f"defaultdict of {each.__name__}": partial(defaultdict, each) for each in _FACTORIES}


class NotPlain(TypeError):
    """A value is none of the numbers, texts, arrays and containers that can be stored."""


def stored_fields(cls: type) -> dict[str, str]:
    """Map the stored name of each field of a dataclass to its attribute."""
    return {each.metadata.get(STORED_AS, each.name): each.name for each in fields(cls)}


def encode(value: Any, classes: Mapping[str, type] | None = None) -> bytes:
    """Serialize plain data as JSON. Raises `NotPlain` for anything else, and for cyclic data.

    `classes` maps a tag to each dataclass that may occur. The tags and the fields' stored names belong to the
    checkpoint format, so they stay the same when a class or a field is renamed.
    """
    tags, seen = {cls: tag for tag, cls in (classes or {}).items()}, dict[int, tuple[int, Any]]()

    def tagged(value: Any) -> Any:
        """Encode a mutable object once, and by reference after that, so that decoding preserves aliasing."""
        if not isinstance(value, list | dict | set | deque | np.ndarray):
            return plain(value)
        if id(value) in seen:
            return {"again": seen[id(value)][0]}
        body = plain(value)
        seen[id(value)] = len(seen), value
        return {"first": body}

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufcU":
            data = base64.b64encode(value.tobytes()).decode()
            return {"array": [value.dtype.str, value.shape if isinstance(value, np.ndarray) else None, data]}
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, bytes):
            return {"bytes": base64.b64encode(value).decode()}
        if isinstance(value, list):
            return [tagged(each) for each in value]
        if isinstance(value, dict):
            factory: Any = getattr(value, "default_factory", None)
            has_known_factory = factory and factory in _FACTORIES
            kind = f"defaultdict of {factory.__name__}" if has_known_factory else type(value).__name__
            items = [[tagged(key), tagged(each)] for key, each in value.items()]
            return {kind if kind in _MAPPINGS else "dict": items}
        if isinstance(value, tuple | set | frozenset) and type(value) in _SEQUENCES.values():
            return {type(value).__name__: [tagged(each) for each in value]}
        if isinstance(value, deque):
            return {"deque": [[tagged(each) for each in value], value.maxlen]}
        if isinstance(value, np.random.Generator) and isinstance(value.bit_generator, np.random.PCG64):
            return {"generator": tagged(value.bit_generator.state)}
        if type(value) is random.Random:
            return {"random": tagged(value.getstate())}
        if type(value) in tags:
            names = stored_fields(type(value)).items()
            return {"class": [tags[type(value)], {key: tagged(getattr(value, name)) for key, name in names}]}
        raise NotPlain(f"a {type(value).__name__} is not plain data")

    try:
        return json.dumps(tagged(value), separators=(",", ":")).encode()
    except RecursionError:
        raise NotPlain("it contains itself") from None


def decode(content: bytes, classes: Mapping[str, type] | None = None) -> Any:
    """The inverse of `encode`. An unknown tag or field raises an `InputError`."""
    seen = []

    def decoded(value: Any) -> Any:
        if isinstance(value, list):
            return [decoded(each) for each in value]
        if not isinstance(value, dict):
            return value
        ((tag, body),) = value.items()
        match tag:
            case "array":
                array = np.frombuffer(base64.b64decode(body[2]), body[0]).copy()
                return array[0] if body[1] is None else array.reshape(body[1])
            case "bytes":
                return base64.b64decode(body)
            case "first":
                seen.append(decoded(body))
                return seen[-1]
            case "again":
                return seen[body]
            case _ if tag in _MAPPINGS:
                return _MAPPINGS[tag](dict(decoded(body)))
            case "deque":
                return deque(decoded(body[0]), body[1])
            case "generator":
                generator = np.random.default_rng(0)
                generator.bit_generator.state = decoded(body)
                return generator
            case "random":
                (source := random.Random()).setstate(decoded(body))
                return source
            case "class":
                cls = _known(classes or {}, body[0])
                names = stored_fields(cls)
                return cls(**{_known(names, key): decoded(each) for key, each in body[1].items()})
            case _:
                return _known(_SEQUENCES, tag)(decoded(body))

    return decoded(json.loads(content))


def _known(table: Mapping[str, Any], tag: str) -> Any:
    if tag not in table:
        raise InputError(
            f"the checkpoint holds '{tag}', which this run cannot read. "
            "It was written for another method, or by a newer Equiplay."
        )
    return table[tag]
