"""Kind `minmax`: a rational function plus the largest of several, minimized globally."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from ...sim.model.formula import evaluate
from ...sim.model.problems import MinMaxProblem
from ...sim.model.result import Certificate, Result
from ...sim.record.events import ActorsStarted, PhaseStarted
from ...sim.runtime.interface import ActorContext
from ...sim.tracing.assemble import OnProgress
from ...sim.tracing.flat import FlatProblem
from ..common.coordinator import Coordinator, Job, RunRequest
from ..options import Moment, resolve_auto
from ..sdp.client import SdpClient
from ..sdp.minimum import MinimizationOptions, MomentHierarchy
from ..sdp.sets import UNPROVEN_BOX, BoundedProgram, as_rationals, compact

METHODS = (Moment,)


def prepare(problem: MinMaxProblem, request: RunRequest, _: OnProgress) -> Job:
    method = resolve_auto(request.method, Moment)
    flat, objective = FlatProblem([problem.player]), problem.player.objective
    assert objective is not None
    cost, terms = flat.trace(objective), [flat.trace(each) for each in problem.terms]
    as_rationals(flat.x, cost, ("minimize",))
    for index, term in enumerate(terms):
        as_rationals(flat.x, term, ("plus_max_of", index))
    return partial(MinMaxCoordinator, problem, compact(flat, flat.form(cost, terms)), method)


class MinMaxCoordinator(Coordinator):
    def __init__(
        self, problem: MinMaxProblem, box: BoundedProgram, method: Moment, context: ActorContext
    ) -> None:
        self._problem, self._context, self._sdp = problem, context, SdpClient(context, method.budget)
        goal = MinimizationOptions(
            "minimum", method.gap_tolerance, wants_all=True, max_order=method.max_order
        )
        self._search, self._is_enclosed = (
            box.form and MomentHierarchy(self._sdp, box.form, goal),
            box.is_proven,
        )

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
            return replace(
                result,
                status="infeasible",
                message="No point meets the constraints. Loosen one of them or a bound.",
            )
        lower = search.lower if self._is_enclosed else -math.inf
        if search.best is None:
            return replace(
                result,
                message=f"No feasible point was found, and {search.obstacle}.",
                bounds=[lower, math.inf],
            )
        player, points = problem.player, search.minimizers
        values = {(player.name, name): each for name, each in player.unpack(points[:1]).items()}
        gap, count = max(0.0, search.value - search.lower), len(points)
        is_proven = self._is_enclosed and search.is_closed
        # A move within the resolution of the decisions is forgiven whatever it gains.
        allowances = {player.name: max(search.allowed, gap if is_proven else 0.0)}
        searched = "These are the best points of a search, and nothing proves them global."
        if not self._is_enclosed:
            message = f"The least value found is {search.value:.6g}. {UNPROVEN_BOX}"
            certificate = Certificate("local", searched, allowances=allowances)
        elif not is_proven:
            message = (
                f"The bounds do not meet: the minimum lies between {search.lower:.6g} and "
                f"{search.value:.6g}, and "
                f"{search.obstacle}. Tighter bounds on the variables may help."
            )
            certificate = Certificate("local", searched, gap, {player.name: gap}, allowances=allowances)
        else:
            flat = f"The relaxation of order {search.order} is flat. " if search.is_flat else ""
            which = (
                "this is the one global minimizer"
                if count == 1
                else f"these {count} are all the global minimizers"
            )
            message = (
                f"{flat}Bounds rule out the rest of the set, so {which}."
                if search.has_all
                else "The bounds meet, but there may be more minimizers, or a continuum."
            )
            certificate = Certificate(
                "global",
                "A moment bound shows that no feasible point is lower by more than the tolerance.",
                gap,
                {player.name: gap},
                allowances=allowances,
            )
        return replace(
            result,
            status="converged" if is_proven else "not-converged",
            message=message,
            certificate=certificate,
            value=search.value + 0.0,
            bounds=[lower, search.value],
            minimizers=[FlatProblem([player]).strategies(point)[player.name] for point in points],
            expressions={
                name: np.asarray(evaluate(each, values)[0]).tolist()
                for name, each in problem.expressions.items()
            },
        )
