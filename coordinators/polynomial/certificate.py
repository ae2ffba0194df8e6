"""The certificate of a polynomial game: what each player's best response gains, and bounds on that."""

import math
from dataclasses import dataclass

import numpy as np

from ...sim.model.result import Certificate
from ...sim.numerics.moments.recession import Ray
from ...sim.numerics.moments.saddle import Mixture
from ..common.certificate import Gaps, refutation


@dataclass(frozen=True)
class MixedCandidate:
    """A pair of finitely supported mixed strategies. Each sequence has the maximizer's entry first."""

    mixtures: list[Mixture]
    value: float
    """The maximizer's payoff."""
    allowances: list[float]
    """The gain up to which a player counts as playing a best response."""
    gains: list[float]
    """What the best response found so far gains."""
    bounds: tuple[float, ...] = (math.inf, math.inf)
    """Upper bounds on what any response gains, from moment relaxations."""
    is_proven: bool = False
    """Whether those relaxations rule out a gain above the allowance, on each player's whole set."""
    rays: tuple[Ray | None, ...] = (None, None)
    """For each player, the ray along which it gains without limit, if one is proven."""

    def is_within(self, share: float) -> bool:
        """Whether each known gain is at most this share of its allowance."""
        return all(gain <= share * allowed for gain, allowed in zip(self.gains, self.allowances, strict=True))

    @property
    def rank(self) -> tuple[bool, bool, float, float]:
        """A sort key that is least for the best candidate."""
        return not self.is_proven, not self.is_within(1.0), sum(self.bounds), sum(self.gains)


def certify_candidate(candidate: MixedCandidate, names: list[str]) -> Certificate:
    """The candidate's certificate."""
    if candidate.is_proven:
        # A move within the resolution of the decisions is allowed whatever it gains.
        gaps = Gaps(names, candidate.bounds, np.maximum(candidate.allowances, candidate.bounds))
        message = "Moment bounds show that neither player can gain more than the tolerance."
        return gaps.certificate("global", message)
    gaps = Gaps(names, candidate.gains, candidate.allowances)
    if candidate.is_within(1.0):
        message = "A search found no gain to speak of, but the moment bounds do not prove that."
        return gaps.certificate("local", message)
    return gaps.certificate("refuted", refutation("a best response", max(candidate.gains)))
