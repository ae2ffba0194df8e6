"""The coordinator of a min-max problem: it runs the moment hierarchy and reports the global minimizers."""

import math
from dataclasses import replace
from functools import partial

from ...sim.model.problems import MinMaxProblem
from ...sim.model.result import Certificate, Result
from ...sim.record.events import ActorsStarted, PhaseStarted
from ...sim.runtime.interface import ActorContext
from ...sim.tracing.assemble import OnProgress
from ...sim.tracing.flat import FlatProblem
from ...sim.tracing.reported import reported_expressions
from ..common.coordinator import Coordinator, Job, RunRequest
from ..options import Moment, resolve_auto
from ..sdp.client import SdpClient
from ..sdp.minimum import MinimizationOptions, MomentHierarchy
from ..sdp.sets import UNPROVEN_BOX, BoundedProgram, as_rationals, bounded_program
from .certificate import certify_minimum
from .multipliers import named_multipliers

METHODS = (Moment,)


def prepare(problem: MinMaxProblem, request: RunRequest, _: OnProgress) -> Job:
    """Trace the problem, find a box around its feasible set, and return the job that solves it.

    Raises `InputError` if a formula is not rational, the set is not bounded, or a denominator is not
    positive on it.
    """
    method = resolve_auto(request.method, Moment)
    flat, objective = FlatProblem([problem.player]), problem.player.objective
    assert objective is not None
    cost, terms = flat.trace(objective), [flat.trace(each) for each in problem.terms]
    as_rationals(flat.x, cost, ("minimize",))
    for index, term in enumerate(terms):
        as_rationals(flat.x, term, ("plus_max_of", index))
    return partial(
        MinMaxCoordinator, problem, bounded_program(flat, flat.rational_program(cost, terms)), method
    )


class MinMaxCoordinator(Coordinator):
    """Minimizes a rational function plus the largest of several. Its one actor is the SDP service."""

    def __init__(
        self, problem: MinMaxProblem, box: BoundedProgram, method: Moment, context: ActorContext
    ) -> None:
        self._problem, self._context, self._is_enclosed = problem, context, box.is_proven
        self._sdp = SdpClient(context, method.budget)
        options = MinimizationOptions(
            "minimum", method.gap_tolerance, wants_all=True, max_order=method.max_order
        )
        self._search = box.program and MomentHierarchy(self._sdp, box.program, options)
        """None if no feasible point was found while the box was sought."""

    def run(self) -> None:
        if self._search:
            self._context.emit(ActorsStarted(0, self._sdp.places))
            self._context.emit(PhaseStarted("moment"))
            self._search.run()

    def result(self) -> Result:
        problem, search = self._problem, self._search
        nothing = Certificate("unchecked", "There is no feasible point to check.")
        result = Result(problem.kind, "moment", "not-converged", "", self._sdp.reported, 0.0, nothing)
        if search is None or search.lower == math.inf:
            if not self._is_enclosed:
                return replace(result, message=f"No feasible point was found. {UNPROVEN_BOX}")
            message = "No point meets the constraints. Loosen one of them or a bound."
            return replace(result, status="infeasible", message=message)
        lower = search.lower if self._is_enclosed else -math.inf
        if search.best is None:
            message = f"No feasible point was found, and {search.obstacle}."
            return replace(result, message=message, bounds=[lower, math.inf])
        player, points = problem.player, search.minimizers
        values = {(player.name, name): each for name, each in player.unpack(points[:1]).items()}
        certificate = certify_minimum(search, player.name, self._is_enclosed)
        is_solved = certificate.level == "global"
        return replace(
            result,
            status="converged" if is_solved else "not-converged",
            message=_summary(search, self._is_enclosed),
            certificate=certificate,
            value=search.value + 0.0,
            bounds=[lower, search.value],
            minimizers=[FlatProblem([player]).strategies(point)[player.name] for point in points],
            expressions=reported_expressions(problem.expressions, values),
            multipliers=named_multipliers(problem, points) or None if is_solved else None,
        )


def _summary(search: MomentHierarchy, is_enclosed: bool) -> str:
    """The message of a result with a feasible point: what is proven of the minimum and the minimizers."""
    if not is_enclosed:
        return f"The least value found is {search.value:.6g}. {UNPROVEN_BOX}"
    if not search.is_closed:
        return (
            f"The bounds do not meet: the minimum lies between {search.lower:.6g} and {search.value:.6g}, "
            f"and {search.obstacle}. Tighter bounds on the variables may help."
        )
    if not search.has_all:
        return "The bounds meet, but there may be more minimizers, or a continuum."
    flatness = f"The relaxation of order {search.order} is flat. " if search.is_flat else ""
    count = len(search.minimizers)
    which = (
        "this is the one global minimizer" if count == 1 else f"these {count} are all the global minimizers"
    )
    return f"{flatness}Bounds rule out the rest of the set, so {which}."
