"""A player's own optimization problem, with the rivals held fixed."""

import itertools
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...sim.model.arrays import Array, Mask
from ...sim.numerics.autodiff.graph import casadi
from ...sim.numerics.autodiff.kernel import Kernel
from ...sim.numerics.autodiff.symbolic import constants, depends, dot, jacobian, pick, stack, symbols
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.numerics.nlp.active_set import NlpBounds
from ...sim.numerics.nlp.program import Program, Solution
from ...sim.numerics.nlp.sampling import sample_points
from ...sim.numerics.tolerances import FEASIBILITY, ROUNDING
from ...sim.numerics.verification.rays import is_ray_of_descent
from ...sim.tracing.convexity import ProblemConvexity
from ...sim.tracing.template import Members, Template, TemplateFormulas
from ..messages import SolveStatus

_MAX_HARD_KINKS = 5
"""Up to this many, every combination of their sides is tried; beyond, only those that the starts lie on."""
_SAMPLES = 64
"""The size of the batch of random points from which one start is chosen."""
_ACTION_FEASIBILITY = 1e-6
"""The relative violation of a private constraint up to which a behaviour's action is accepted."""
_TIED_COST = 1e-13
"""Costs within this share of the least one differ by rounding only, and count as tied."""
_SAME_POINT = 1e-6
"""A solver's answer within this relative distance of the cheapest point is taken in its place."""
_LONG_MOVE = 1e-3
"""A player does not move further than this relative distance unless that lowers its cost."""


@dataclass(frozen=True)
class SubproblemResult:
    """A member's response, and how its solve ended."""

    x: Array
    outcome: SolveStatus
    solution: Solution | None = None
    """Where the local solve from the present strategy ended."""


class Subproblem:
    """Solves the problems of one template's members, with programs that are compiled on first use.

    A method that takes a `member` takes x and `context` as vectors. The others take a row for each point.
    """

    def __init__(self, template: Template, members: Members, parts: TemplateFormulas, seed: int) -> None:
        self._template, self._members, self._parts, self._seed = template, members, parts, seed
        self._context = stack([parts.rest, parts.data])
        outputs = [parts.exact_cost, parts.exact_constraints, parts.extras]
        slopes = jacobian(pick(parts.constraints, template.stated_rows), parts.x)
        self._exact = Kernel([parts.x, self._context], outputs, [slopes])
        self._is_convex: Mask | None = None

    def cost(self, x: Array, context: Array) -> Array:
        """The exact cost at each point."""
        return self._exact(x, context)[0][:, 0]

    def constraints(self, x: Array, context: Array) -> Array:
        """The exact value of each stated constraint at each point."""
        return self._exact(x, context)[1]

    def is_feasible(self, member: int, x: Array, context: Array) -> bool:
        """Whether the cost has a value at x, and the stated constraints hold there."""
        cost, violation = self._evaluate(member, x[None], context[None], np.zeros(len(self._template.labels)))
        return bool(np.isfinite(cost[0]) and violation[0] <= FEASIBILITY)

    def tighten(self, x: Array, context: Array) -> Array:
        """`x` with each extra variable at its exact value."""
        return np.hstack([x[:, : self._template.decisions], self._exact(x, context)[2]])

    def is_convex(self, context: Array, rows: Mask | slice) -> Mask:
        """For the members in `rows`, whether the problem is proven convex in these contexts."""
        members, proof = self._members, self._convexity
        if proof.depends_on_rivals:
            return proof.holds(members.lower[rows], members.upper[rows], context)
        if self._is_convex is None:
            anywhere = np.hstack([np.zeros((len(members), len(self._template.reads))), members.data])
            self._is_convex = proof.holds(members.lower, members.upper, anywhere)
        return self._is_convex[rows]

    def gain_bound(
        self, member: int, x: Array, context: Array, response: SubproblemResult, goal: float
    ) -> tuple[float, Array]:
        """For a convex problem, a dual bound on the gain from leaving x, and the best feasible point seen.

        The bound is sought near the best response `response`, until it is within `goal` of that one's gain.
        """
        x, unit = self.tighten(x[None], context[None])[0], self._members.unit[member]
        limits, near = self._relaxed_limits_of(member, x, context), response.solution
        point = x if near is None else near.x
        multipliers = np.zeros(len(limits.row_upper)) if near is None else near.multipliers
        costs = self._lifted(np.array([x, point]), np.array([context, context]))[1][:, 0]
        visited = [x]
        remaining = self._program.bound(point, multipliers, context, limits, unit, goal, visited=visited)
        bound = costs[0] - costs[1] + remaining
        points, contexts = np.array(visited), np.tile(context, (len(visited), 1))
        costs, violations = self._evaluate(
            member, points, contexts, self._exact(x[None], context[None])[1][0]
        )
        return bound, points[np.argmin(np.where(violations <= FEASIBILITY, costs, np.inf))]

    def is_ray(self, member: int, x: Array, far: Array, context: Array) -> bool:
        """Whether the cost falls without limit along the feasible ray from x through `far`."""
        baseline, members = self._exact(x[None], context[None])[1][0], self._members

        def cost(point: Array) -> float:
            point = self.tighten(point[None], context[None])
            inside = (members.lower[member] <= point) & (point <= members.upper[member])
            is_feasible = (
                inside[0, : self._template.decisions].all()
                and self._evaluate(member, point, context[None], baseline)[1][0] <= FEASIBILITY
            )
            return float(self.cost(point, context[None])[0]) if is_feasible else np.nan

        return is_ray_of_descent(x, far, cost)

    def relaxed_limits(self, members: slice, x: Array, context: Array) -> NlpBounds:
        """The members' bounds and constraint limits, shifted so that x is feasible.

        The limit of an equation, or of an inequality that is violated or tight to rounding, is its value at
        x.
        """
        (rows, _, by_rivals), equal = self._lifted(x, context), self._template.equal
        used_by_rivals = by_rivals.magnitudes().times(np.abs(context[:, : len(self._template.reads)]))
        is_tight = rows >= -ROUNDING * used_by_rivals
        bounds = self._members.lower[members], self._members.upper[members]
        return NlpBounds(*bounds, np.where(equal, rows, -np.inf), np.where(equal | is_tight, rows, 0.0))

    def _relaxed_limits_of(self, member: int, x: Array, context: Array) -> NlpBounds:
        limits = self.relaxed_limits(slice(member, member + 1), x[None], context[None])
        return NlpBounds(*(side[0] for side in vars(limits).values()))

    def best_response(
        self,
        member: int,
        x: Array,
        context: Array,
        starts: int,
        certifying: bool = False,
        hints: Sequence[Array] = (),
        warm: bool = True,
    ) -> SubproblemResult:
        """The best feasible point that local solves reach from x, from `starts` samples and from `hints`.

        With `certifying`, the constraints are relaxed so that x is feasible, and every candidate is checked
        against them. Otherwise, with `warm`, each solve is warm-started from the member's previous one.
        """
        x = self.tighten(x[None], context[None])[0]
        limits = self._limits(member, len(self._template.equal))
        baseline = np.zeros(len(self._template.exact_equal))
        if certifying:
            limits, baseline = (
                self._relaxed_limits_of(member, x, context),
                self._exact(x[None], context[None])[1][0],
            )
        samples = [*self._samples(member, x, context, baseline, starts, certifying), *hints]
        unit, is_warm = self._members.unit[member], warm and not certifying
        solutions = [
            self._program.solve(start, context, branch, unit, (member, number) if is_warm else None)
            for start in (x, *samples)
            for number, branch in enumerate(self._branches(limits, start, context))
        ]
        points = np.array([x, *(solution.x for solution in solutions), *samples])
        contexts = np.broadcast_to(context, (len(points), len(context)))
        costs, violations = self._evaluate(member, points, contexts, baseline)
        # A solver's optimum may violate a constraint that only rivals can satisfy. It counts as a response,
        # but not as a deviation.
        solved = np.array([False, *(each.status == "optimal" for each in solutions), *[False] * len(samples)])
        costs = np.where((violations <= FEASIBILITY) | (solved & (not certifying)), costs, np.inf)
        best = int(np.argmin(costs))
        if not np.isfinite(costs[best]):
            return SubproblemResult(x, SolveStatus.INFEASIBLE)
        if 0 < best <= len(solutions) and solutions[best - 1].status == "unbounded":
            far = self.tighten(points, contexts)[best]
            is_ray = self.is_ray(member, x, far, context)
            return SubproblemResult(far, SolveStatus.UNBOUNDED if is_ray else SolveStatus.FAILED)
        best = self._break_tie(points, costs, solved, best, member)
        status = SolveStatus.OPTIMAL if solved.any() else SolveStatus.FAILED
        return SubproblemResult(self.tighten(points, contexts)[best], status, solutions[0])

    def rational_program(
        self, member: int, x: Array, context: Array, max_variables: int
    ) -> tuple[RationalProgram, Array] | None:
        """The member's problem for a moment relaxation, and x with exact extra variables.

        None if the problem has a hard kink, or more than `max_variables` variables.
        """
        if self._template.hard.any() or len(x) > max_variables:
            return None
        parts, members = self._template.scalar_parts(), self._members
        cost, rows = casadi.substitute(
            [parts.cost, parts.constraints],
            [stack([parts.rest, parts.data])],
            [casadi.SX(casadi.DM(context))],
        )
        box = members.lower[member], members.upper[member], members.unit[member]
        program = RationalProgram.of(parts.x, cost, [], rows, self._template.equal, *box)
        return program, self.tighten(x[None], context[None])[0]

    def violation_message(self, member: int, x: Array, context: Array) -> str | None:
        """A message that names a constraint which x violates, or None.

        Only private constraints that do not depend on rivals are checked.
        """
        template, (_, rows, _, slopes) = self._template, self._exact(x[None], context[None])
        size = slopes.magnitudes().times(np.maximum(np.abs(x), self._members.unit[member])[None])[0]
        violation = np.where(template.exact_equal, np.abs(rows[0]), rows[0])
        broken = ~(violation <= _ACTION_FEASIBILITY * size) & self._is_own_row
        return f"breaks {template.labels[int(broken.argmax())]}" if broken.any() else None

    def nearest_feasible(self, member: int, x: Array) -> Array | None:
        """The point nearest to x that `violation_message` accepts, or None if local solves find none."""
        template, members = self._template, self._members
        context = np.append(np.ones(len(template.reads)), members.data[member])  # no rival matters here
        if not self.violation_message(member, x, context):
            return x
        start = np.nan_to_num(self.tighten(x[None], context[None])[0], posinf=0, neginf=0)
        points = (
            self._projection.solve(start, np.append(context, start), branch, members.unit[member]).x
            for branch in self._branches(self._limits(member, template.private_rows), start, context)
        )
        feasible = (each for each in points if not self.violation_message(member, each, context))
        return min(feasible, key=lambda each: np.linalg.norm((each - x)[: template.decisions]), default=None)

    @cached_property
    def _projection(self) -> Program:
        """Minimizes the decisions' distance to a centre. Rows that involve rivals are replaced by zero."""
        parts, template = self._parts, self._template
        centre = symbols("centre", template.width, parts.x)
        move = pick(parts.x - centre, np.arange(template.decisions))
        is_kept = ~depends(parts.constraints, parts.rest)
        is_kept[template.stated_rows] &= self._is_own_row
        positions = np.where(is_kept, np.arange(len(is_kept)), len(is_kept))[: template.private_rows]
        rows = pick(stack([parts.constraints, constants(0.0, parts.x)]), positions)
        return Program(parts.x, stack([self._context, centre]), dot(move, move) / 2, rows)

    @cached_property
    def _is_own_row(self) -> Mask:
        """For each stated constraint, whether it is private and independent of rivals."""
        return ~depends(self._parts.exact_constraints, self._parts.rest) & ~self._template.involves_shared

    def priced_response(
        self, member: int, start: Array, context: Array, prices: Array, proximal_weight: Array
    ) -> SubproblemResult:
        """A price taker's response, with a proximal term around `start` and no shared constraints.

        `prices` are those of the signals that the member writes.
        """
        parameters = np.concatenate([context, [self._members.weight[member]], prices, start, proximal_weight])
        limits = self._limits(member, self._template.private_rows)
        solution = self._priced.solve(start, parameters, limits, self._members.unit[member], member)
        return SubproblemResult(solution.x, SolveStatus[solution.status.upper()])

    def _break_tie(self, points: Array, costs: Array, solved: Mask, best: int, member: int) -> int:
        """The index to choose among the points that are tied with `best`.

        A solver's answer is preferred, unless it is far from the present strategy, index 0, and no cheaper.
        """
        unit = self._members.unit[member]
        tied = costs <= costs[best] + _TIED_COST * abs(costs[best])
        if not (tied & solved).any():
            nearby = np.abs(points - points[best]) <= _SAME_POINT * np.maximum(np.abs(points[best]), unit)
            tied = nearby.all(axis=1) & np.isfinite(costs)
        if not (tied & solved).any():
            return best
        choice = int(np.argmax(tied & solved))
        far = np.abs(points[choice] - points[0]) > _LONG_MOVE * np.maximum(np.abs(points[0]), unit)
        return 0 if costs[0] <= costs[choice] and far.any() else choice

    def _evaluate(self, member: int, points: Array, contexts: Array, baseline: Array) -> tuple[Array, Array]:
        """Each point's exact cost, and its largest relative violation beyond the values `baseline`."""
        cost, rows, _, slopes = self._exact(points, contexts)
        size = slopes.magnitudes().times(self._template.error_scale(points, self._members.unit[member]))
        beyond = np.where(self._template.exact_equal, np.abs(rows - baseline), rows - baseline.clip(min=0))
        violation = np.where(beyond <= 0, 0.0, beyond / size).max(axis=1, initial=0.0)
        return np.where(np.isfinite(cost[:, 0]), cost[:, 0], np.inf), np.nan_to_num(violation, nan=np.inf)

    def _samples(
        self, member: int, x: Array, context: Array, baseline: Array, count: int, certifying: bool
    ) -> Array:
        """`count` random starts around x. They depend on the seed and the player's name, not on placement."""
        if not count:
            return np.empty((0, len(x)))
        members = self._members
        random = np.random.default_rng([self._seed, zlib.crc32(members.names[member].encode()), certifying])
        box = members.lower[member], members.upper[member]
        points = sample_points(random, x, *box, members.unit[member], _SAMPLES * count)
        contexts = np.broadcast_to(context, (len(points), len(context)))
        costs, violations = self._evaluate(member, points, contexts, baseline)
        # The best of each batch, so that the starts do not all crowd into one basin. Every other batch
        # ignores the constraints, to reach parts of the feasible set that no sample falls into.
        batch = np.arange(len(points)) // _SAMPLES
        violations = np.where((violations > FEASIBILITY) & (batch % 2 == 0), violations, 0.0)
        # Half of the batches choose between two samples only, which gives nearly random starts.
        is_left_out = np.arange(len(points)) % _SAMPLES >= np.where(batch % 4 < 2, _SAMPLES, 2)
        order = np.lexsort((costs, violations, np.isinf(costs), is_left_out, batch))
        return self.tighten(points, contexts)[order[::_SAMPLES]]

    def _branches(self, limits: NlpBounds, start: Array, context: Array) -> list[NlpBounds]:
        """One set of limits for each way of making the hard kinks exact."""
        template = self._template
        firsts = template.private_rows - 2 * len(template.hard) + 2 * np.flatnonzero(template.hard)
        choices = itertools.product((0, 1), repeat=len(firsts))
        if len(firsts) > _MAX_HARD_KINKS:
            rows = self._lifted(start[None], context[None])[0][0]
            choices = [rows[firsts + 1] > rows[firsts]]
        branches = []
        for sides in choices:
            row_lower = limits.row_lower.copy()
            exact = firsts + np.array(sides, dtype=int)
            row_lower[exact] = limits.row_upper[exact]
            branches.append(NlpBounds(limits.lower, limits.upper, row_lower, limits.row_upper))
        return branches

    def _limits(self, member: int, rows: int) -> NlpBounds:
        row_lower = np.where(self._template.equal[:rows], 0.0, -np.inf)
        return NlpBounds(self._members.lower[member], self._members.upper[member], row_lower, np.zeros(rows))

    @cached_property
    def _program(self) -> Program:
        return Program(
            self._parts.x, self._context, self._parts.cost, self._parts.constraints, self._parts.cost_gradient
        )

    @cached_property
    def _lifted(self) -> Kernel:
        """Evaluates the smooth constraints and cost, and the constraints' Jacobian by `rest`."""
        parts = self._parts
        return Kernel(
            [parts.x, self._context],
            [parts.constraints, parts.cost],
            [jacobian(parts.constraints, parts.rest)],
        )

    @cached_property
    def _priced(self) -> Program:
        parts, width = self._parts, self._template.width
        weight, prices = symbols("weight", 1, parts.x), symbols("prices", parts.terms.numel(), parts.x)
        centre, proximal_weight = symbols("centre", width, parts.x), symbols("proximal", width, parts.x)
        cost = weight * parts.cost + dot(prices, parts.relaxed_terms)
        cost = cost + dot(proximal_weight, (parts.x - centre) ** 2) / 2
        context = stack([self._context, weight, prices, centre, proximal_weight])
        return Program(parts.x, context, cost, parts.constraints[: self._template.private_rows, 0])

    @cached_property
    def _convexity(self) -> ProblemConvexity:
        return ProblemConvexity(self._template)
