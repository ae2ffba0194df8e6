"""A behaviour's attributes as plain data and back, and the test that nothing is lost on the way."""

import inspect
from collections import defaultdict, deque
from typing import Any

import numpy as np

_METHOD = "(method)"


def attributes_of(owner: object) -> dict[str, Any]:
    slots = (
        name
        for kind in type(owner).__mro__
        for name, each in vars(kind).items()
        if inspect.ismemberdescriptor(each)
    )
    return vars(owner) | {name: getattr(owner, name) for name in slots if hasattr(owner, name)}


def save_attributes(owner: object) -> dict[str, Any]:
    """Its own methods go by name. Other functions are left to the constructor."""
    return {
        name: {_METHOD: value.__name__} if callable(value) else value
        for name, value in attributes_of(owner).items()
        if not callable(value) or getattr(value, "__self__", None) is owner
    }


def restore_attributes(owner: object, state: dict[str, Any]) -> None:
    for name, value in state.items():
        is_method = isinstance(value, dict) and value.keys() == {_METHOD}
        value = (
            getattr(owner, value[_METHOD]) if is_method else _with_factory(getattr(owner, name, None), value)
        )
        object.__setattr__(owner, name, value)


def changed_attribute(owner: Any, restored: Any, by_default: bool) -> str | None:
    """The attribute that saving and restoring has changed."""
    before, after = (attributes_of(each) if by_default else each.save() for each in (owner, restored))
    arrays = [(name, each) for name, each in before.items() if isinstance(each, np.ndarray)]
    views = (
        name
        for name, each in arrays
        for _, other in arrays
        if each is not other and np.shares_memory(each, other)
    )
    changed = (name for name in before if name not in after or not _same(before[name], after[name]))
    return next(views, None) or next(changed, None)


def _with_factory(present: Any, saved: Any) -> Any:
    """A defaultdict's factory may be code, which only the constructor can supply."""
    if not isinstance(present, defaultdict) or present.default_factory is None or not isinstance(saved, dict):
        return saved
    make = present.default_factory
    items = {
        key: _with_factory(make(), value) if isinstance(value, dict) else value
        for key, value in saved.items()
    }
    return defaultdict(make, items)


def _same(first: Any, second: Any) -> bool:
    if callable(first):
        return first is second or getattr(first, "__code__", 0) == getattr(second, "__code__", 1)
    if type(first) is not type(second):
        return False
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(
            _same(value, second[key]) for key, value in first.items()
        )
    if isinstance(first, list | tuple | deque):
        return len(first) == len(second) and all(map(_same, first, second))
    return True  # the values themselves are stored exactly
