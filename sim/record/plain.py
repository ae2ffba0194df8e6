"""Plain data as bytes and back. Reading never imports or runs anything."""

import base64
import json
import random
from collections import deque
from collections.abc import Iterable
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

_SEQUENCES: dict[str, Any] = {"tuple": tuple, "set": set, "frozenset": frozenset}


class NotPlain(TypeError):
    """A value is none of the numbers, texts, arrays and containers that can be stored."""


def encode(value: Any, classes: Iterable[type] = ()) -> bytes:
    """`classes` are the dataclasses that may occur."""
    known = tuple(classes)

    def tagged(value: Any) -> Any:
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
            return {"dict": [[tagged(key), tagged(each)] for key, each in value.items()]}
        if isinstance(value, tuple | set | frozenset) and type(value) in _SEQUENCES.values():
            return {type(value).__name__: [tagged(each) for each in value]}
        if isinstance(value, deque):
            return {"deque": [[tagged(each) for each in value], value.maxlen]}
        if isinstance(value, np.random.Generator) and isinstance(value.bit_generator, np.random.PCG64):
            return {"generator": tagged(value.bit_generator.state)}
        if type(value) is random.Random:
            return {"random": tagged(value.getstate())}
        if is_dataclass(value) and type(value) in known:
            return {
                "class": [
                    type(value).__name__,
                    {each.name: tagged(getattr(value, each.name)) for each in fields(value)},
                ]
            }
        raise NotPlain(f"a {type(value).__name__} is not plain data")

    try:
        return json.dumps(tagged(value), separators=(",", ":")).encode()
    except RecursionError:
        raise NotPlain("it contains itself") from None


def decode(content: bytes, classes: Iterable[type] = ()) -> Any:
    known = {each.__name__: each for each in classes}

    def built(value: Any) -> Any:
        if isinstance(value, list):
            return [built(each) for each in value]
        if not isinstance(value, dict):
            return value
        ((tag, body),) = value.items()
        match tag:
            case "array":
                array = np.frombuffer(base64.b64decode(body[2]), body[0]).copy()
                return array[0] if body[1] is None else array.reshape(body[1])
            case "bytes":
                return base64.b64decode(body)
            case "dict":
                return dict(built(body))
            case "deque":
                return deque(built(body[0]), body[1])
            case "generator":
                generator = np.random.default_rng(0)
                generator.bit_generator.state = built(body)
                return generator
            case "random":
                (source := random.Random()).setstate(built(body))
                return source
            case "class":
                return known[body[0]](**{name: built(each) for name, each in body[1].items()})
            case _:
                return _SEQUENCES[tag](built(body))

    return built(json.loads(content))
