"""A player's best response by branch and bound, for integer decisions and nonconvex formulas.

SCIP only proposes points. Each is polished with its integers fixed, and judged on the player's own formulas.
"""

import itertools
import time
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...sim.model.arrays import Array
from ...sim.numerics.autodiff.symbolic import stack
from ...sim.numerics.nlp.active_set import NlpBounds
from ...sim.numerics.nlp.mixed_integer import Limits, MixedIntegerProgram
from ...sim.numerics.nlp.scip import GlobalSolution
from ...sim.numerics.tolerances import LAST_DIGITS, ROUNDING
from ...sim.tracing.blocks import restrict_to_block
from ...sim.tracing.template import Members, Template, TemplateFormulas
from ..messages import SolveStatus
from .block_deviation import BlockSearch
from .subproblem import Subproblem, SubproblemResult

_RESPONSE_NODES = 2000
"""The node limit of a best response. The certificate searches further."""
_RESPONSE_GAP = 1e-7
"""The optimality gap of a best response, relative to the cost."""
_GAP_SHARE = 0.25
"""SCIP's optimality gap, as a share of the allowance."""
_MAX_EXCLUDED = 8
"""How many assignments that are tied with the best one may be bounded one by one."""
_MAX_ENUMERATED = 32
"""Where SCIP proves nothing, this many assignments are tried: all of them, or else the nearest."""
_SIZE_ERROR = 100.0
"""SCIP's error estimate holds for points within this factor of the variables' sizes."""


@dataclass
class Incumbent:
    """One member's problem, and the best feasible point so far. It is updated in place."""

    member: int
    x: Array
    """The present strategy."""
    context: Array
    best: Array
    cost: float
    """The cost of `best`; infinite while no point is feasible."""
    is_unbounded: bool = False
    is_searched: bool = False
    """Whether SCIP has found a point or a bound, or every assignment was tried."""
    polished: dict[tuple[float, ...], Array | None] = field(default_factory=dict)
    """By assignment, the last point that was polished, or None if it was not feasible."""


class GlobalSearch:
    """Solves the problems of one template's members globally. An *assignment* is a value for each integer."""

    def __init__(
        self, template: Template, members: Members, parts: TemplateFormulas, subproblem: Subproblem, seed: int
    ) -> None:
        self._template, self._members, self._parts, self._seed = template, members, parts, seed
        self._whole, self._integers = subproblem, template.is_integer
        self._has_continuous = len(template.integers) < template.decisions
        # A hard kink has no epigraph form, so SCIP then gets the formulas as they were stated.
        self._is_lifted = not template.hard.any()
        self._own = slice(template.width if self._is_lifted else template.decisions)

    def best_response(self, member: int, x: Array, context: Array, keeps_integers: bool) -> SubproblemResult:
        """The best point found. The present integers are kept unless others are better beyond rounding."""
        x = self._whole.tighten(x[None], context[None])[0]
        found = Incumbent(member, x, context, x, np.inf)
        self._polish(found, x)
        if not (keeps_integers or found.is_unbounded):
            limits = Limits(_RESPONSE_GAP * abs(np.nan_to_num(found.cost, posinf=0.0)), _RESPONSE_NODES)
            bounds = self._bounds(found, is_relaxed=False)
            if self._solve(found, bounds, limits).status == "failed":
                for assignment in self._assignments(found)[0]:
                    self._polish(found, self._with(found.best, assignment))
                if self._assignment(found.best) != self._assignment(x):
                    found.is_unbounded |= self._whole.is_ray(member, x, found.best, context)
        if found.is_unbounded:
            return SubproblemResult(found.best, SolveStatus.UNBOUNDED)
        is_feasible = np.isfinite(found.cost)
        return SubproblemResult(found.best, SolveStatus.OPTIMAL if is_feasible else SolveStatus.INFEASIBLE)

    def lower_bound(
        self, found: Incumbent, allowance: float, nodes: int, deadline: float, at_present: float = -np.inf
    ) -> float:
        """A lower bound on the cost, sought until it is within `allowance` of `found`, or that improves.

        `at_present` is such a bound for the present assignment, and `deadline` is by `time.time`. SCIP's
        bound has an error, which is too large if the allowance is only rounding error. Then the assignments
        that are tied with the present one are excluded from its problem, and bounded by duality.
        """
        has_integers, bounds = bool(self._integers.any()), self._bounds(found, is_relaxed=True)
        limits = Limits(
            _GAP_SHARE * allowance, nodes, deadline - time.time() + time.monotonic(), not has_integers
        )
        goal = found.cost - allowance
        solution = self._solve(found, bounds, limits)
        bound, excluded = solution.bound, {self._assignment(found.x): at_present}
        while (
            has_integers
            and solution.status == "optimal"
            and bound < goal <= min(found.cost, *excluded.values())
            and len(excluded) <= _MAX_EXCLUDED
        ):
            solution = self._solve(found, bounds, limits, excluded)
            bound = max(bound, min(solution.bound, *excluded.values()))
            if solution.x is None or bound >= goal:
                break
            tied = self._assignment(solution.x)
            excluded[tied] = self._bound_at(found, tied, bounds, limits)
        if has_integers and nodes and bound < goal <= found.cost:
            assignments, is_all = self._assignments(found)
            least = min(
                max(excluded.get(each, -np.inf), self._bound_at(found, each, bounds, limits))
                for each in assignments
            )
            bound, found.is_searched = max(bound, least) if is_all else bound, found.is_searched or is_all
        return bound

    def _solve(
        self, found: Incumbent, bounds: NlpBounds, limits: Limits, excluded: Iterable[tuple[float, ...]] = ()
    ) -> GlobalSolution:
        """Run SCIP and polish its point. If that shows the variables' sizes to be far off, run it again."""
        own, cuts = self._own, [np.array(each) for each in excluded]
        unit = self._members.unit[found.member, own]
        size = self._program.sizes(found.best[own], found.context, bounds)
        size, is_first = np.where(size > 0, np.maximum(size, ROUNDING * unit), unit), True
        while True:
            best = found.best[own]
            is_inside = np.isfinite(found.cost) and ((bounds.lower <= best) & (best <= bounds.upper)).all()
            incumbent = best if is_inside and not cuts else None
            solution = self._program.minimize(found.context, bounds, size, limits, incumbent, cuts)
            found.is_searched |= solution.x is not None or solution.bound > -np.inf
            if solution.x is None:
                return solution
            point = self._polish(found, np.pad(solution.x, (0, len(found.x) - len(size))))
            reached = np.abs(solution.x if point is None else point[own])
            if point is not None and self._cost(found, point) < solution.bound - limits.gap:
                solution = replace(solution, bound=-np.inf)  # a feasible point refutes it
            is_oversized = (reached > 0) & (size > _SIZE_ERROR * np.maximum(reached, unit))
            if (reached > _SIZE_ERROR * size).any():
                solution = replace(solution, bound=-np.inf)
            elif solution.bound >= found.cost - 2 * limits.gap or not is_oversized.any():
                return solution
            if not is_first:
                return solution
            size, is_first = np.where(reached > 0, np.maximum(reached, unit), size), False

    def _polish(self, found: Incumbent, start: Array) -> Array | None:
        """Solve locally from `start` with its integers fixed, and record the point if it is feasible."""
        member, context, is_free = found.member, found.context, ~self._integers
        point, outcome = start.copy(), SolveStatus.OPTIMAL
        if self._has_continuous:
            fixed = np.append(context, start[self._integers])
            response = self._continuous.best_response(member, start[is_free], fixed, 0, warm=False)
            point[is_free], outcome = response.x, response.outcome
        point = self._whole.tighten(point[None], context[None])[0]
        # What a binary switches off comes back as rounding error, and would give an idle player a payoff.
        clean = np.where(np.abs(point) <= LAST_DIGITS * self._members.unit[member], 0.0, point)
        clean = clean.clip(self._members.lower[member], self._members.upper[member])
        point = clean if self._whole.is_feasible(member, clean, context) else point
        is_feasible = self._whole.is_feasible(member, point, context)
        found.polished[self._assignment(point)] = point if is_feasible else None
        if not is_feasible:
            return None
        cost = self._cost(found, point)
        if outcome is SolveStatus.UNBOUNDED or cost + ROUNDING * abs(cost) < found.cost:
            found.best, found.cost = point, cost
            found.is_unbounded |= outcome is SolveStatus.UNBOUNDED
        return point

    def _bound_at(
        self, found: Incumbent, assignment: tuple[float, ...], bounds: NlpBounds, limits: Limits
    ) -> float:
        """A lower bound on the cost at one assignment: by duality or intervals, or else by SCIP."""
        if time.monotonic() >= limits.deadline:
            return -np.inf
        point = found.polished.get(assignment)
        if point is None:
            point = self._polish(found, self._with(found.best, assignment))
        if point is not None and not self._has_continuous:
            return self._cost(found, point)
        if point is not None:
            member, is_free = self._members[found.member : found.member + 1], ~self._integers
            template, table = restrict_to_block(self._template, member, point[None], is_free)
            parts, context = template.parts(), np.append(found.context, assignment)[None]
            search = BlockSearch(template, table, parts, Subproblem(template, table, parts, self._seed))
            there = search.problems_at(point[None, is_free], context, np.zeros(len(template.reads)))
            gain = search.bound(there, np.array([limits.gap]), 0, None, np.ones(1, dtype=bool)).bound[0]
            if np.isfinite(gain):
                return float(there.cost[0] - gain)
        lower, upper = (self._with(side, assignment) for side in (bounds.lower, bounds.upper))
        return self._solve(found, replace(bounds, lower=lower, upper=upper), limits).bound

    def _assignments(self, found: Incumbent) -> tuple[list[tuple[float, ...]], bool]:
        """All assignments and True, or if there are too many, some neighbours of the best one and False."""
        members, best = self._members, found.best[self._integers]
        lower, upper = (side[found.member, self._integers] for side in (members.lower, members.upper))
        if np.prod(upper - lower + 1) <= _MAX_ENUMERATED:
            return list(
                itertools.product(*(np.arange(*ends).tolist() for ends in zip(lower, upper + 1, strict=True)))
            ), True
        moved = (
            best + way * (np.arange(len(best)) == index) for index in range(len(best)) for way in (1, -1)
        )
        inside = (tuple(each) for each in moved if ((lower <= each) & (each <= upper)).all())
        return list(itertools.islice(inside, _MAX_ENUMERATED)), False

    def _bounds(self, found: Incumbent, is_relaxed: bool) -> NlpBounds:
        """The limits of SCIP's problem. If `is_relaxed`, they are widened to admit the present strategy."""
        template, member = self._template, found.member
        values = np.zeros(len(template.equal))
        if is_relaxed:
            values[template.stated_rows] = self._whole.constraints(found.x[None], found.context[None])[0]
        rows = slice(None) if self._is_lifted else template.stated_rows
        low, high = np.where(template.equal, values.clip(max=0), -np.inf), values.clip(min=0)
        lower, upper = (side[member, self._own] for side in (self._members.lower, self._members.upper))
        return NlpBounds(lower, upper, low[rows], high[rows])

    def _cost(self, found: Incumbent, point: Array) -> float:
        return float(self._whole.cost(point[None], found.context[None])[0])

    def _assignment(self, point: Array) -> tuple[float, ...]:
        return tuple(point[self._template.integers].tolist())

    def _with(self, point: Array, assignment: tuple[float, ...]) -> Array:
        changed = point.copy()
        changed[self._template.integers] = assignment
        return changed

    @cached_property
    def _continuous(self) -> Subproblem:
        """The problem with the integers as data, in which a big-M term is a constant."""
        if not self._integers.any():
            return self._whole
        anywhere = np.zeros_like(self._members.lower)
        template, members = restrict_to_block(self._template, self._members, anywhere, ~self._integers)
        return Subproblem(template, members, template.parts(), self._seed)

    @cached_property
    def _program(self) -> MixedIntegerProgram:
        parts = self._parts
        formulas = (
            (parts.cost, parts.constraints)
            if self._is_lifted
            else (parts.exact_cost, parts.exact_constraints)
        )
        x = parts.x if self._is_lifted else parts.x[self._own]
        return MixedIntegerProgram(x, stack([parts.rest, parts.data]), *formulas, self._integers[self._own])
