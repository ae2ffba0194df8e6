"""Decide which methods can solve a Nash game, and in which order `auto` tries them."""

from ...sim.model.errors import InputError
from ...sim.tracing.template import TracedGame
from ..options import (
    Auto,
    BestResponseOptions,
    BranchingOptions,
    GaussSeidel,
    Jacobi,
    Newton,
    PriceCoordination,
    RegularizationOptions,
    SearchMethod,
)
from ..search.attempt import MethodPlan
from .interior import is_large

_COMPLEMENTARITY_STARTS = 8
"""The random starts of `auto` in a small game with complements, where it has no other method to try."""
_INTEGER_STARTS, _FEWER_INTEGER_STARTS = 8, 2
"""The random starts of `auto` in a game with integer decisions, and in one with over `_MANY_INTEGERS`."""
_MANY_INTEGERS = 40


def plan_for(traced: TracedGame, method: SearchMethod, has_behaviors: bool) -> MethodPlan:
    """The methods to try for the requested one. Raises `InputError` if that cannot solve this game."""
    if (discrete := next((each.name for each in traced.templates if len(each.integers)), None)) is not None:
        return _with_integers(traced, method, has_behaviors, discrete)
    if isinstance(method, BranchingOptions) and method.branch_budget is not None:
        raise InputError(
            "this is only for leaders and for integer decisions. Remove it.", ("method", "branch_budget")
        )
    kinked = next((template.name for template in traced.templates if template.hard.any()), None)
    if (clearer := next((each.name for each in traced.templates if not each.optimizes), None)) is not None:
        return _with_complements(traced, method, has_behaviors, clearer, kinked)
    if isinstance(method, Auto):
        return _automatic(traced, method, has_behaviors, smooth=kinked is None and traced.shared.is_smooth)
    if isinstance(method, BestResponseOptions):
        return MethodPlan([(method, False)])
    advice = "Use gauss-seidel or jacobi"
    if has_behaviors:
        raise InputError(
            f"{method.name} needs players who optimize, so it takes no behaviours. {advice}, or play.",
            ("method",),
        )
    if kinked is not None or not traced.shared.is_smooth:
        raise InputError(
            f"{method.name} needs smooth formulas, and an abs, min or max here has no epigraph form: "
            f"its kink bends the wrong way, or a factor's sign is not fixed by the bounds. {advice}, "
            "or restate the kink with a variable and constraints.",
            ("shared",) if not traced.shared.is_smooth else ("players", str(kinked)),
        )
    coupled = next((template.name for template in traced.templates if template.names_rivals), None)
    if isinstance(method, RegularizationOptions) and coupled is not None:
        raise InputError(
            f"{method.name} needs one feasible set for all players, and these constraints name rivals. "
            "Move them under `shared`, or use newton or gauss-seidel.",
            ("players", coupled, "constraints"),
        )
    return MethodPlan([(method, False)])


def _with_integers(
    traced: TracedGame, method: SearchMethod, has_behaviors: bool, discrete: str
) -> MethodPlan:
    """The plan for a game in which the player `discrete` has integer decisions."""
    reason = f"'{discrete}' has integer decisions"
    if (clearer := next((each.name for each in traced.templates if not each.optimizes), None)) is not None:
        raise InputError(
            f"only best responses solve this game, since {reason}, and a player with complements has none. "
            "State the price as a formula of the quantities.",
            ("players", clearer, "complements"),
        )
    if has_behaviors:
        raise InputError(f"behaviours choose among continuous actions, and {reason}.", ("behaviors",))
    if isinstance(method, Auto):
        seidel = GaussSeidel(**method.common())
        starts = _INTEGER_STARTS if traced.is_integer.sum() <= _MANY_INTEGERS else _FEWER_INTEGER_STARTS
        return MethodPlan([(seidel, False), *[(seidel, True)] * starts], reason)
    if not isinstance(method, BestResponseOptions):
        raise InputError(
            f"{method.name} needs derivatives by every decision, and {reason}. Use gauss-seidel or auto.",
            ("method",),
        )
    if method.damping:
        raise InputError(
            f"{reason}, and part of the way to a best response is not a whole number. Remove this.",
            ("method", "damping"),
        )
    return MethodPlan([(method, False)])


def _with_complements(
    traced: TracedGame, method: SearchMethod, has_behaviors: bool, clearer: str, kinked: str | None
) -> MethodPlan:
    """The plan for a game in which `clearer` has complements. `kinked` is a player with a hard kink."""
    reason = f"'{clearer}' has complements and no objective"
    if has_behaviors:
        raise InputError(
            f"behaviours need a game in which every player takes turns, and {reason}, so it has no best "
            "response. State the price as a formula of the quantities.",
            ("behaviors",),
        )
    if not isinstance(method, Auto | Newton):
        raise InputError(
            f"{method.name} lets every player optimize, and {reason}. Use newton or auto.", ("method",)
        )
    if kinked is not None or not traced.shared.is_smooth:
        raise InputError(
            f"only newton solves this game, since {reason}. It needs smooth problems, and an abs, min or max "
            "here has no epigraph form. Restate the kink with a variable and constraints.",
            ("shared",) if kinked is None else ("players", kinked),
        )
    if isinstance(method, Newton):
        return MethodPlan([(method, False)])
    newton = Newton(**method.common())
    random_starts = [(newton, True)] * (1 if is_large(traced) else _COMPLEMENTARITY_STARTS)
    return MethodPlan([(newton, False), *random_starts], reason)


def _automatic(traced: TracedGame, auto: Auto, has_behaviors: bool, smooth: bool) -> MethodPlan:
    """The plan of `auto`. `smooth` says that no formula has a kink without an epigraph form."""
    given = auto.common()
    seidel, jacobi = GaussSeidel(**given), Jacobi(**given)
    if has_behaviors:
        return MethodPlan([(seidel, False)], "players follow their own behaviours")
    if not smooth:
        return MethodPlan([(seidel, False), (jacobi, False), (seidel, True)], "a kink has no smooth form")
    newton, prices = Newton(**given), PriceCoordination(**given)
    random_starts = [(newton, True)] * 3
    if is_large(traced):
        # The interior path ends in the same place from any start, and every other method takes minutes.
        steps = [(newton, False), (prices if len(traced.shared) else seidel, False)]
    elif len(traced.shared):
        # Best responses would stop at some generalized equilibrium: under an equation, at any feasible point.
        steps = [(newton, False), (prices, False), *random_starts]
    else:
        steps = [(newton, False), (seidel, False), (prices, False), *random_starts]
    return MethodPlan(steps, "every formula has a smooth form")
