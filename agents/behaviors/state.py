"""The default way to save and restore a behaviour's attributes, and the check that it loses nothing."""

import inspect
from collections import defaultdict, deque
from typing import Any

import numpy as np

_METHOD = "(method)"
"""The key under which an attribute that is a bound method is saved, by the method's name."""


def attributes_of(owner: object) -> dict[str, Any]:
    """Return an object's instance attributes, including those in `__slots__`."""
    slots = (
        name
        for kind in type(owner).__mro__
        for name, each in vars(kind).items()
        if inspect.ismemberdescriptor(each)
    )
    return vars(owner) | {name: getattr(owner, name) for name in slots if hasattr(owner, name)}


def save_attributes(owner: object) -> dict[str, Any]:
    """Return the attributes to save. The object's own methods go by name; other callables are left out."""
    return {
        name: {_METHOD: value.__name__} if callable(value) else value
        for name, value in attributes_of(owner).items()
        if not callable(value) or getattr(value, "__self__", None) is owner
    }


def restore_attributes(owner: object, state: dict[str, Any]) -> None:
    """Set the attributes that `save_attributes` returned on a newly constructed object."""
    for name, value in state.items():
        if isinstance(value, dict) and value.keys() == {_METHOD}:
            object.__setattr__(owner, name, getattr(owner, value[_METHOD]))
        else:
            object.__setattr__(owner, name, _with_factory(getattr(owner, name, None), value))


def changed_attribute(owner: Any, restored: Any, by_default: bool) -> str | None:
    """Return the name of an attribute that saving and restoring does not preserve, or None.

    An array that shares memory with another counts as changed, since the two are restored separately. With
    `by_default` the attributes are compared, and otherwise the results of the objects' own `save`.
    """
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
    """Return `saved`, as a `defaultdict` with the factory of `present` if that is one. Code is not saved."""
    if not isinstance(present, defaultdict) or present.default_factory is None or not isinstance(saved, dict):
        return saved
    make = present.default_factory
    items = {
        key: _with_factory(make(), value) if isinstance(value, dict) else value
        for key, value in saved.items()
    }
    return defaultdict(make, items)


def _same(first: Any, second: Any) -> bool:
    """Return whether two values have the same types and structure, and callables the same code."""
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
