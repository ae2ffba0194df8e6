"""The certificate of a min-max problem: how far its best value is from the proven lower bound."""

import math

from ...sim.model.result import Certificate
from ...sim.numerics.moments.global_minimum import GlobalMinimum
from ..common.certificate import Gaps


def certify_minimum(found: GlobalMinimum, name: str) -> Certificate:
    """The certificate of a search that has found a feasible point, with its gap listed under `name`."""
    gap = max(0.0, found.value - found.lower)
    if found.is_closed:
        message = "A proven bound shows that no feasible point is lower by more than the tolerance."
        # A move within the resolution of the decisions is allowed whatever it gains.
        return Gaps([name], [gap], [max(found.allowed, gap)]).certificate("global", message)
    message = "These are the best points of a search, and nothing proves them global."
    allowance = max(found.allowed, 0.0)
    if math.isfinite(gap):
        return Gaps([name], [gap], [allowance]).certificate("local", message)
    return Certificate("local", message, allowances={name: allowance})
