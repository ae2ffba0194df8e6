"""The certificate of a min-max problem: how far its best value is from the moment hierarchy's lower bound."""

from ...sim.model.result import Certificate
from ..common.certificate import Gaps
from ..sdp.minimum import MomentHierarchy


def certify_minimum(search: MomentHierarchy, name: str, is_enclosed: bool) -> Certificate:
    """The certificate of a search that has found a feasible point, with its gap listed under `name`.

    Unless the searched box is proven to hold the whole feasible set (`is_enclosed`), no gap is known.
    """
    gap = max(0.0, search.value - search.lower)
    if is_enclosed and search.is_closed:
        message = "A moment bound shows that no feasible point is lower by more than the tolerance."
        # A move within the resolution of the decisions is allowed whatever it gains.
        return Gaps([name], [gap], [max(search.allowed, gap)]).certificate("global", message)
    message = "These are the best points of a search, and nothing proves them global."
    allowance = max(search.allowed, 0.0)
    if is_enclosed:
        return Gaps([name], [gap], [allowance]).certificate("local", message)
    return Certificate("local", message, allowances={name: allowance})
