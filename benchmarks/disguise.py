"""What the disguised games have in common: a change of variables that leaves the answer known."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np


class Outcome(NamedTuple):
    is_proven: bool
    """Whether the right answer was called `global`."""
    false_verdict: str
    """Empty if no verdict was false."""


@dataclass(frozen=True)
class Coordinates:
    """A player states each decision x as `unit*(x + shift)`. Both are numbers, or both are arrays."""

    unit: Any
    shift: Any

    @classmethod
    def random(cls, random: np.random.Generator, count: int) -> "Coordinates":
        shift = random.choice([0, 0, 1e2, -1e3, 1e5], count)
        return cls(10.0 ** random.choice([0, 0, -3, 3, 6, 9], count), shift)

    def stated(self, x: Any) -> Any:
        return self.unit * (x + self.shift)

    def plain(self, stated: Any) -> Any:
        return stated / self.unit - self.shift


def judged(right: str, wrong: list[str]) -> Outcome:
    """From the levels of the right profile and of the wrong ones."""
    if "global" in wrong:
        return Outcome(right == "global", f"wrong profile {wrong.index('global')} was called global")
    return Outcome(right == "global", "the right profile was refuted" * (right == "refuted"))
