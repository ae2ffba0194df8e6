"""Read a float as the exact number that was most likely written for it."""

from fractions import Fraction

_MAX_DENOMINATOR = 10_000
"""A float that is nearest to a fraction with at most this denominator was written as that fraction."""


def as_written(value: float) -> Fraction:
    """The short fraction that rounds to this float, or else its shortest decimal representation."""
    short = Fraction(value).limit_denominator(_MAX_DENOMINATOR)
    return short if float(short) == value else Fraction(repr(float(value)))
