"""The certificates of an expected residual. They say how well it was minimized, and claim no equilibrium."""

from ...sim.model.result import Certificate

_CAVEAT = "This is no claim of equilibrium in any one outcome."


def bound_certificate(is_global: bool) -> Certificate:
    """The certificate of a profile that minimizes the bound on the worst expected residual."""
    if is_global:
        return Certificate("global", f"No profile has a lower bound. {_CAVEAT}")
    return Certificate("local", f"Other profiles may have a lower bound. {_CAVEAT}")


def mean_certificate(is_stationary: bool, is_convex: bool) -> Certificate:
    """The certificate of the profile at which the minimization of a sample's mean residual stopped."""
    if not is_stationary:
        return Certificate("unchecked", "The profile is not stationary.")
    if is_convex:
        return Certificate("global", f"The mean is convex, so no profile has a lower one. {_CAVEAT}")
    return Certificate("local", f"Other profiles may have a lower mean. {_CAVEAT}")
