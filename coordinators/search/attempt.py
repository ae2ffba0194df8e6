"""The plan of a search, and the record of one run of one method."""

from dataclasses import dataclass, field

from ...sim.model.arrays import Array
from ...sim.record.serialization import STORED_AS
from ...sim.tracing.reported import Multipliers
from ..common.certificate import Check, unchecked
from ..options import SearchMethod
from .loop import Termination


@dataclass(frozen=True)
class MethodPlan:
    """The methods to try in turn, until one succeeds."""

    steps: list[tuple[SearchMethod, bool]]
    """Each method, and whether it starts from a random profile in place of the game's own start."""
    reason: str = ""
    """Why `auto` begins with the first of them."""


@dataclass(frozen=True)
class Attempt:
    """Where one method ended, and the check of that profile."""

    method: SearchMethod
    profile: Array
    prices: Array | None
    """The multipliers of the shared constraints, if the method has common ones."""
    termination: Termination = field(metadata={STORED_AS: "ending"})
    check: Check = field(default_factory=lambda: unchecked("The check was switched off."))
    stationary: bool = False
    """Whether the method converged, but to a point that failed the check."""
    multipliers: Array | None = None
    """Those of the players' own constraints, in the order of `split_multipliers`, if the method has them."""
    distributions: Array | None = None
    """In a two-stage game, the worst cases that the profile responds to, as (players, scenarios)."""
    named_multipliers: Multipliers | None = None
    """Those that the result reports. They are computed once the search has ended."""

    @property
    def succeeded(self) -> bool:
        """Whether the method converged, and its answer passed the check unless that was switched off."""
        return self.termination.status == "converged" and (self.check.passed or not self.method.certify)


def given_up(method: SearchMethod, profile: Array, reason: str) -> Attempt:
    """A warm attempt that ended at no point worth checking."""
    return Attempt(method, profile, None, Termination("not-converged", reason))
