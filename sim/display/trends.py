"""Sparklines, with the scale that they are drawn to."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from rich.text import Text

from ..model.text import number
from ..numerics.tolerances import UNIT_ROUNDOFF

HISTORY_LENGTH = 400
"""How many of its latest values a sparkline covers."""
_BARS, _ASCII_BARS = "▁▂▃▄▅▆▇█", "_.-:=+*#"
_WIDEST_BAR = 3
"""The most characters for one value, in a series that is too short to fill its width."""
_SCALE_DIGITS = 3
_MOST_SCALE_DIGITS = 8
"""A series whose ends agree to this many digits is constant, as far as any solver's tolerance goes."""


def sparkline(values: Sequence[float], width: int, ascii_only: bool = False, logarithmic: bool = True) -> str:
    """Draw finite values as at most `width` bars, scaled between their minimum and maximum.

    If there are more values than that, a bar is the mean of several.
    """
    bars = _ASCII_BARS if ascii_only else _BARS
    levels = np.log10(np.maximum(values, UNIT_ROUNDOFF)) if logarithmic else np.array(values, float)
    low, span = levels.min(), np.ptp(levels)
    means = [each.mean() for each in np.array_split(levels, min(len(levels), width))]
    return "".join(bars[round((each - low) / span * (len(bars) - 1)) if span else 0] for each in means)


def trend(values: Iterable[float], width: int, ascii_only: bool, logarithmic: bool = False) -> Text:
    """A sparkline and then its scale, in at most `width` characters. Empty for fewer than two values."""
    finite = [each for each in values if math.isfinite(each)]
    if len(finite) < 2:
        return Text()
    for digits in range(_SCALE_DIGITS, _MOST_SCALE_DIGITS + 1):
        low, high = number(min(finite), digits), number(max(finite), digits)
        if low != high:
            break
    else:
        return Text("constant", "dim")
    scale = f" {low} to {high}" + ", log scale" * logarithmic
    room = max(1, width - len(scale))
    bars = sparkline(finite, room, ascii_only, logarithmic)
    repeats = min(_WIDEST_BAR, room // len(bars))
    return Text.assemble(("".join(bar * repeats for bar in bars), "cyan"), (scale, "dim"))
