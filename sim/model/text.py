"""Format the values of a result as short text."""

from collections.abc import Mapping
from typing import Any

_MAX_ENTRIES = 8
"""The most entries of an array that are written on one line."""


def number(value: Any, digits: int = 6) -> str:
    """Format a number, or the first entries of a nested list of numbers, to `digits` significant digits."""
    if isinstance(value, list | tuple):
        shown = [number(entry, digits) for entry in value[:_MAX_ENTRIES]]
        return f"[{', '.join(shown + ['...'] * (len(value) > _MAX_ENTRIES))}]"
    return f"{value:.{digits}g}"


def describe_strategy(strategy: Mapping[str, Any]) -> str:
    """Format a strategy as `name = value` pairs, or a mixed one as a line for each atom."""
    if isinstance(atoms := strategy.get("atoms"), list) and isinstance(atoms[0], dict):
        return "\n".join(f"{number(each['weight'])} on {describe_strategy(each['point'])}" for each in atoms)
    return ", ".join(f"{name} = {number(value)}" for name, value in strategy.items())
