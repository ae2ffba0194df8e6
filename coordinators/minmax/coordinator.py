"""The coordinator of a min-max problem: it runs the moment hierarchy and reports the global minimizers."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ...sim.model.errors import InputError
from ...sim.model.problems import MinMaxProblem
from ...sim.model.result import Certificate, Result
from ...sim.numerics.moments.global_minimum import GlobalMinimum
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.record.events import ActorsStarted, PhaseStarted
from ...sim.runtime.interface import ActorContext
from ...sim.runtime.local import in_process
from ...sim.tracing.assemble import OnProgress
from ...sim.tracing.flat import FlatProblem
from ...sim.tracing.reported import reported_expressions
from ..common.coordinator import Coordinator, Job, RunRequest
from ..options import Moment, resolve_auto
from ..sdp.client import SdpClient, TooLarge
from ..sdp.guess import NotBounded, guess_box
from ..sdp.minimum import MinimizationOptions
from ..sdp.scaled_program import NotPositive
from ..sdp.sets import as_rationals, checked_program, describe_bounds, describe_ray
from ..sdp.unbounded import Reduction, WholeSetSearch, reduce_program
from .certificate import certify_minimum
from .multipliers import named_multipliers

METHODS = (Moment,)
_UNPROVEN = "Nothing is proven of the whole set, so give every variable lower and upper."


def prepare(problem: MinMaxProblem, request: RunRequest, _: OnProgress) -> Job:
    """Trace the problem, reduce it to a box where that is possible, and return the job that solves it.

    Raises `InputError` if a formula is not rational, a denominator is not positive on the set, or the set is
    unbounded and there is neither a lower bound nor a ray.
    """
    method = resolve_auto(request.method, Moment)
    flat, objective = FlatProblem([problem.player]), problem.player.objective
    assert objective is not None
    cost, terms = flat.trace(objective), [flat.trace(each) for each in problem.terms]
    as_rationals(flat.x, cost, ("minimize",))
    for index, term in enumerate(terms):
        as_rationals(flat.x, term, ("plus_max_of", index))
    options = MinimizationOptions("minimum", method.gap_tolerance, wants_all=True, max_order=method.max_order)
    program = checked_program(flat, flat.rational_program(cost, terms))

    def work(context: ActorContext) -> Reduction:
        with (sdp := SdpClient(context)).limited_to(method.time_limit):
            return _reduce(sdp, flat, program, options)

    return partial(MinMaxCoordinator, problem, in_process(work), options, method)


def _reduce(
    sdp: SdpClient, flat: FlatProblem, program: RationalProgram | None, options: MinimizationOptions
) -> Reduction:
    """Reduce the program. If that proves nothing, a set that seems bounded is searched in a guessed box."""
    none = np.empty((0, flat.x.numel()))
    if program is None:
        return Reduction(GlobalMinimum(none, lower=math.inf))
    reduction = reduce_program(sdp, program, options, none)
    if reduction.box or (known := reduction.known).ray or known.lower > -math.inf:
        return reduction
    try:
        bare = guess_box(sdp, program.sublevel_set(math.inf))
    except (NotBounded, NotPositive, TooLarge) as error:
        if not len(known.minimizers):
            return reduction
        path = ("variables", flat.name_of(error.args[0])) if isinstance(error, NotBounded) else ("variables",)
        raise InputError(
            "the set is not bounded here, and neither a lower bound of the objective on it nor a ray of "
            f"descent could be proven. The least value found is {known.value:.6g}. Give the variables lower "
            "and upper.",
            path,
        ) from None
    box = bare and program.within(bare.lower, bare.upper)
    return replace(reduction, box=box, is_proven=False)


class MinMaxCoordinator(Coordinator):
    """Minimizes a rational function plus the largest of several. Its one actor is the SDP service."""

    def __init__(
        self,
        problem: MinMaxProblem,
        reduction: Reduction,
        options: MinimizationOptions,
        method: Moment,
        context: ActorContext,
    ) -> None:
        self._problem, self._context, self._reduction = problem, context, reduction
        self._sdp = SdpClient(context, method.budget)
        self._search = WholeSetSearch(self._sdp, reduction, options)

    def run(self) -> None:
        if self._reduction.box:
            self._context.emit(ActorsStarted(0, self._sdp.places))
            self._context.emit(PhaseStarted("moment"))
            self._search.run()

    def result(self) -> Result:
        problem, found, player = self._problem, self._search.found, self._problem.player
        nothing = Certificate("unchecked", "There is no feasible point to check.")
        result = Result(problem.kind, "moment", "not-converged", "", self._sdp.reported, 0.0, nothing)
        if found.lower == math.inf:
            message = "No point meets the constraints. Loosen one of them or a bound."
            return replace(result, status="infeasible", message=message)
        if not len(points := found.minimizers):
            reason = f", and {found.obstacle}." if found.obstacle else f". {_UNPROVEN}"
            return replace(
                result, message=f"No feasible point was found{reason}", bounds=[found.lower, math.inf]
            )
        if found.ray:
            nothing = Certificate("unchecked", "There is no minimum to check.")
            message = f"The objective falls without limit {describe_ray(player, found.ray)}."
            return replace(result, status="unbounded", message=message, certificate=nothing)
        values = {(player.name, name): each for name, each in player.unpack(points[:1]).items()}
        return replace(
            result,
            status="converged" if found.is_closed else "not-converged",
            message=_summary(found, self._reduction),
            certificate=certify_minimum(found, player.name),
            value=found.value + 0.0,
            bounds=[found.lower, found.value],
            minimizers=[FlatProblem([player]).strategies(point)[player.name] for point in points],
            expressions=reported_expressions(problem.expressions, values),
            multipliers=named_multipliers(problem, points) or None if found.is_closed else None,
        )


def _summary(found: GlobalMinimum, reduction: Reduction) -> str:
    """The message of a result with a feasible point: what is proven of the minimum and the minimizers."""
    if not reduction.is_proven:
        return f"The least value found is {found.value:.6g}. {_UNPROVEN}"
    between = describe_bounds(found.lower, found.value)
    if not found.is_closed and not reduction.box:
        return (
            f"The bounds do not meet: the infimum lies {between} on the whole unbounded set, and "
            f"{found.obstacle or 'may not be attained'}. Bounds on the variables would give a minimum."
        )
    if not found.is_closed:
        return (
            f"The bounds do not meet: the minimum lies {between}, and {found.obstacle}. "
            "Tighter bounds on the variables may help."
        )
    if reduction.has_lines:
        return "The bounds meet. Each minimizer listed lies on a whole line of them."
    if not reduction.box:
        return (
            "The bounds meet on the whole unbounded set. There may be more minimizers, or the infimum may "
            "only be approached toward infinity."
        )
    if not found.has_all:
        return "The bounds meet, but there may be more minimizers, or a continuum."
    flatness = f"The relaxation of order {found.flat_order} is flat. " if found.flat_order else ""
    count = len(found.minimizers)
    which = (
        "this is the one global minimizer" if count == 1 else f"these {count} are all the global minimizers"
    )
    return f"{flatness}Bounds rule out the rest of the set, so {which}."
