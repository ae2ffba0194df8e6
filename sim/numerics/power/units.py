"""The unit of power in which a program is solved.

HiGHS's tolerance is absolute. Sums of 1e9 MW have larger rounding errors than that, so a value that is on its
bound seems to be off it, and sets a price. And beside quantities of a kilowatt the tolerance is too coarse.
"""

import math
from dataclasses import replace

from .program import Program

LARGEST = 2.0**22
"""Quantities up to this size have a hundredth of the solver's tolerance as their rounding error."""
_SMALLEST_UNIT = 2.0**-16
"""In a smaller unit, an idle capacity could reach the 1e20 that HiGHS takes for infinity."""


def unit_for(largest: float) -> float:
    """The MW in which a program with this largest quantity counts. A power of two changes no digit."""
    if largest > LARGEST:
        return 2.0 ** math.ceil(math.log2(largest / LARGEST))
    return max(2.0 ** math.floor(math.log2(largest)), _SMALLEST_UNIT) if 0 < largest < 1 else 1.0


def largest_forced(program: Program) -> float:
    """The largest size that the bounds force on any value, as a demand or a minimum output does."""
    return float(max(program.lower.max(), -program.upper.min(), 0.0))


def in_unit(program: Program, unit: float) -> Program:
    """The program in `x / unit`, with its cost divided by `unit`. It has the same multipliers."""
    if unit == 1:
        return program
    lower, upper = program.lower / unit, program.upper / unit
    return replace(program, quadratic=program.quadratic * unit, lower=lower, upper=upper)
