"""The certificates of an expected residual. They say how well it was minimized, and claim no equilibrium."""

from decimal import ROUND_FLOOR, Context

from ...sim.model.result import Certificate

_CAVEAT = "This is no claim of equilibrium in any one outcome."


def bound_certificate(is_converged: bool, is_convex: bool, least: float) -> Certificate:
    """The certificate of a profile at which the minimization of the upper bound stopped.

    The level is about that bound. `least` is a proven lower bound on the worst expected residual of every
    profile, which says how far from the best this profile can be.
    """
    proven = f"No profile has a worst expected residual below {_rounded_down(least)}."
    proven = proven if least > 0 else "No positive lower bound is proven for other profiles."
    if is_converged and is_convex:
        return Certificate("global", f"This profile minimizes the upper bound. {proven} {_CAVEAT}")
    return Certificate("local", f"Other profiles may have a smaller upper bound. {proven} {_CAVEAT}")


def _rounded_down(value: float) -> str:
    """A lower bound in five digits, which is still a lower bound."""
    return f"{float(Context(5, ROUND_FLOOR).create_decimal(value)):g}"


def mean_certificate(is_stationary: bool, is_convex: bool) -> Certificate:
    """The certificate of the profile at which the minimization of a sample's mean residual stopped."""
    if not is_stationary:
        return Certificate("unchecked", "The profile is not stationary.")
    if is_convex:
        return Certificate("global", f"The mean is convex, so no profile has a lower one. {_CAVEAT}")
    return Certificate("local", f"Other profiles may have a lower mean. {_CAVEAT}")
