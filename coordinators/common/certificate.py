"""What the certificates of all kinds share: the verdict on a profile, and how gains are reported."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...sim.model.arrays import Array
from ...sim.model.result import Certificate, Deviation, Level
from ...sim.record.serialization import STORED_AS
from ...sim.tracing.template import TracedGame


@dataclass(frozen=True)
class Check:
    """A profile's certificate, with what a search needs to go on from a refuted one."""

    certificate: Certificate
    deviated: Array | None = field(default=None, metadata={STORED_AS: "escape"})
    """The profile after the deviation that refutes it."""
    unbounded: bool = False
    """Whether that deviation lies on a ray along which the gain has no limit."""

    @property
    def passed(self) -> bool:
        """Whether the profile was checked, and no deviation refutes it."""
        return self.certificate.level in ("global", "local")

    @property
    def gap(self) -> float:
        """The certificate's gap, or infinity if it has none."""
        return math.inf if self.certificate.gap is None else self.certificate.gap


class Gaps:
    """Each player's gap and allowance, from which a certificate of any level is made.

    A gap is the gain from deviating: a proven bound on it, or else the largest that was found. An allowance
    is the gain that still counts as none.
    """

    def __init__(
        self, names: Sequence[str], gaps: Iterable[float], allowances: Iterable[float] | None = None
    ) -> None:
        self.gaps = dict(zip(names, map(float, gaps), strict=True))
        self.allowances = (
            None if allowances is None else dict(zip(names, map(float, allowances), strict=True))
        )

    def certificate(self, level: Level, message: str, deviation: Deviation | None = None) -> Certificate:
        """The certificate with these gaps. Its overall gap is the largest of them."""
        gap = max(self.gaps.values(), default=None)
        return Certificate(level, message, gap, self.gaps, deviation, allowances=self.allowances)

    def refuted_by(
        self, deviation: Deviation, unbounded: bool = False, move: str = "deviating"
    ) -> Certificate:
        """The certificate of a profile at which `deviation` gains more than its allowance."""
        gain = math.inf if unbounded else deviation.gain
        return self.certificate("refuted", refutation(deviation.player, gain, move), deviation)


def refutation(who: str, gain: float, move: str = "") -> str:
    """The sentence that tells the user that a profile is no equilibrium. `move` says how `who` gains."""
    amount = "without limit" if gain == math.inf else f"{gain:.6g}"
    return f"This is no equilibrium: {who} gains {amount}{move and f' by {move}'}."


def unchecked(message: str) -> Check:
    """The verdict that a profile could not be checked, for the reason in `message`."""
    return Check(Certificate("unchecked", message))


def join_fields(reports: Sequence[Any], *names: str) -> list[Any]:
    """The named fields of the groups' reports, each joined into one array over all players."""
    return [np.concatenate([getattr(report, name) for report in reports]) for name in names]


def undefined_objective(names: Sequence[str], values: Array, where: str = "at this profile") -> Check | None:
    """The verdict `unchecked` if one of the players' `values` is not finite."""
    if (finite := np.isfinite(values)).all():
        return None
    return unchecked(f"The objective of {names[int(np.argmin(finite))]} has no value {where}.")


def outside_bounds(traced: TracedGame, profile: Array, tolerance: float) -> Check | None:
    """The verdict `unchecked` if a decision passes a bound by more than `tolerance` times its size."""
    beyond = np.maximum(traced.lower - profile, profile - traced.upper)
    outside = np.where(traced.is_decision, beyond / traced.size(profile), 0.0)
    if np.nanmax(outside, initial=0.0) <= tolerance:
        return None
    player = traced.names[traced.owner[np.nanargmax(outside)]]
    return unchecked(f"The strategy of {player} is outside its bounds.")


def broken_constraint(traced: TracedGame, violations: list[Array], tolerance: float) -> Check | None:
    """The verdict `unchecked` if a relative violation (by group, member and constraint) is too large."""
    for template, table, violation in zip(traced.templates, traced.tables, violations, strict=True):
        if (violation > tolerance).any():
            member, row = np.unravel_index(violation.argmax(), violation.shape)
            owner = "" if template.involves_shared[row] else f" of {table.names[member]}"
            return unchecked(
                f"The profile breaks {template.labels[row]}{owner}, by {violation.max():.1e} of its size."
            )
    return None
