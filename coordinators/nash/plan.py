"""Which methods suit a game: refusals for those that cannot run, and the order in which `auto` tries."""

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


def plan_for(traced: TracedGame, method: SearchMethod, has_behaviors: bool) -> MethodPlan:
    """The plan for a method that can run, and otherwise an `InputError` that says why it cannot."""
    if isinstance(method, BranchingOptions) and method.branch_budget is not None:
        raise InputError("only a leader's problem is branched on. Remove this.", ("method", "branch_budget"))
    kinked = next((form.name for form in traced.templates if form.hard.any()), None)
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
    coupled = next((form.name for form in traced.templates if form.names_rivals), None)
    if isinstance(method, RegularizationOptions) and coupled is not None:
        raise InputError(
            f"{method.name} needs one feasible set for all players, and these constraints name rivals. "
            "Move them under `shared`, or use newton or gauss-seidel.",
            ("players", coupled, "constraints"),
        )
    return MethodPlan([(method, False)])


def _automatic(traced: TracedGame, auto: Auto, has_behaviors: bool, smooth: bool) -> MethodPlan:
    given = auto.common()
    in_turn, at_once = GaussSeidel(**given), Jacobi(**given)
    if has_behaviors:
        return MethodPlan([(in_turn, False)], "players follow their own behaviours")
    if not smooth:
        return MethodPlan([(in_turn, False), (at_once, False), (in_turn, True)], "a kink has no smooth form")
    newton, prices = Newton(**given), PriceCoordination(**given)
    elsewhere = [(newton, True)] * 3
    if is_large(traced):
        # The interior path ends in the same place from any start, and every other method takes minutes.
        steps = [(newton, False), (prices if len(traced.shared) else in_turn, False)]
    elif len(traced.shared):
        # Best responses would stop at some generalized equilibrium: under an equation, at any feasible point.
        steps = [(newton, False), (prices, False), *elsewhere]
    else:
        steps = [(newton, False), (in_turn, False), (prices, False), *elsewhere]
    return MethodPlan(steps, "every formula has a smooth form")
