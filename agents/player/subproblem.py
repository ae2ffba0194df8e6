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
from ...sim.numerics.autodiff.symbolic import depends, dot, jacobian, pick, stack, symbols
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.numerics.nlp.active_set import NlpBounds
from ...sim.numerics.nlp.program import Program, Solution
from ...sim.numerics.nlp.sampling import scatter
from ...sim.numerics.verification.rays import is_ray_of_descent
from ...sim.tracing.convexity import ProblemConvexity
from ...sim.tracing.template import Members, Template, TemplateFormulas
from ..messages import SolveStatus

_MAX_HARD_KINKS = 5
"""Up to this many, every combination of their sides is tried; beyond, only those that the starts lie on."""
_SAMPLES = 64
_USED_UP = 1e-12
"""Room of this share of what rivals take of a constraint is rounding error."""
_FEASIBLE = 1e-9
"""The excess of a constraint that a solver may leave, relative to its size."""


@dataclass(frozen=True)
class SubproblemResult:
    x: Array
    outcome: SolveStatus
    solution: Solution | None = None
    """Where the local solve from the present strategy ended."""


class Subproblem:
    def __init__(self, template: Template, members: Members, parts: TemplateFormulas, seed: int) -> None:
        self._template, self._members, self._parts, self._seed = template, members, parts, seed
        self._context = stack([parts.rest, parts.data])
        outputs = [parts.exact_cost, parts.exact_rows, parts.extras]
        slopes = jacobian(pick(parts.rows, template.stated_rows), parts.x)
        self._exact = Kernel([parts.x, self._context], outputs, [slopes])
        self._is_convex: Mask | None = None

    def cost(self, x: Array, context: Array) -> Array:
        """The cost as stated, for each row."""
        return self._exact(x, context)[0][:, 0]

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
        """For a convex problem, the most that a deviation from x can gain, and the best one seen on the way.

        The bound is sought near a best response, until it is within `goal` of that response's gain.
        """
        x, unit = self.tighten(x[None], context[None])[0], self._members.unit[member]
        limits, near = self._loosened_for(member, x, context), response.solution
        point, multipliers = (
            (x, np.zeros(len(limits.row_upper))) if near is None else (near.x, near.multipliers)
        )
        costs = self._lifted(np.array([x, point]), np.array([context, context]))[1][:, 0]
        visited = [x]
        bound = (
            costs[0]
            - costs[1]
            + self._program.bound(point, multipliers, context, limits, unit, goal, visited=visited)
        )
        points, contexts = np.array(visited), np.tile(context, (len(visited), 1))
        costs, violations = self._judge(member, points, contexts, self._exact(x[None], context[None])[1][0])
        return bound, points[np.argmin(np.where(violations <= _FEASIBLE, costs, np.inf))]

    def is_ray(self, member: int, x: Array, far: Array, context: Array) -> bool:
        """Whether the cost falls without limit along the feasible ray from x through `far`."""
        excess, members = self._exact(x[None], context[None])[1][0], self._members

        def cost(point: Array) -> float:
            point = self.tighten(point[None], context[None])
            inside = (members.lower[member] <= point) & (point <= members.upper[member])
            is_feasible = (
                inside[0, : self._template.decisions].all()
                and self._judge(member, point, context[None], excess)[1][0] <= _FEASIBLE
            )
            return float(self.cost(point, context[None])[0]) if is_feasible else np.nan

        return is_ray_of_descent(x, far, cost)

    def loosened(self, members: slice, x: Array, context: Array) -> NlpBounds:
        """These members' limits, each moved by the rounding error that the profile leaves in its row."""
        (rows, _, by_rivals), equal = self._lifted(x, context), self._template.equal
        is_tight = rows >= -_USED_UP * by_rivals.magnitudes().times(
            np.abs(context[:, : len(self._template.reads)])
        )
        bounds = self._members.lower[members], self._members.upper[members]
        return NlpBounds(*bounds, np.where(equal, rows, -np.inf), np.where(equal | is_tight, rows, 0.0))

    def _loosened_for(self, member: int, x: Array, context: Array) -> NlpBounds:
        limits = self.loosened(slice(member, member + 1), x[None], context[None])
        return NlpBounds(*(side[0] for side in vars(limits).values()))

    def best_response(
        self,
        member: int,
        x: Array,
        context: Array,
        starts: int,
        auditing: bool = False,
        hints: Sequence[Array] = (),
        warm: bool = True,
    ) -> SubproblemResult:
        """The best feasible point that local solves reach from x and from the `starts` best random samples.

        An audit takes x as feasible, by loosening each constraint to the rounding error that x leaves in it.
        """
        x = self.tighten(x[None], context[None])[0]
        limits = self._limits(member, len(self._template.equal))
        excess = np.zeros(len(self._template.exact_equal))
        if auditing:
            limits, excess = self._loosened_for(member, x, context), self._exact(x[None], context[None])[1][0]
        samples = [*self._samples(member, x, context, excess, starts, auditing), *hints]
        solutions = [
            self._program.solve(
                start,
                context,
                branch,
                self._members.unit[member],
                (member, number) if warm and not auditing else None,
            )
            for start in (x, *samples)
            for number, branch in enumerate(self._branches(limits, start, context))
        ]
        points = np.array([x, *(solution.x for solution in solutions), *samples])
        contexts = np.broadcast_to(context, (len(points), len(context)))
        costs, violations = self._judge(member, points, contexts, excess)
        # What a solver calls optimal may break a row that only rivals can mend.
        solved = np.array(
            [False, *(solution.status == "optimal" for solution in solutions), *[False] * len(samples)]
        )
        costs = np.where((violations <= _FEASIBLE) | (solved & (not auditing)), costs, np.inf)
        best = int(np.argmin(costs))
        if not np.isfinite(costs[best]):
            return SubproblemResult(x, SolveStatus.INFEASIBLE)
        if 0 < best <= len(solutions) and solutions[best - 1].status == "unbounded":
            far = self.tighten(points, contexts)[best]
            return SubproblemResult(
                far, SolveStatus.UNBOUNDED if self.is_ray(member, x, far, context) else SolveStatus.FAILED
            )
        best = self._settle(points, costs, solved, best, member)
        return SubproblemResult(
            self.tighten(points, contexts)[best],
            SolveStatus.OPTIMAL if solved.any() else SolveStatus.FAILED,
            solutions[0],
        )

    def form(self, member: int, x: Array, context: Array, most: int) -> tuple[RationalProgram, Array] | None:
        if self._template.hard.any() or len(x) > most:
            return None
        parts, members = self._template.scalar_parts(), self._members
        cost, rows = casadi.substitute(
            [parts.cost, parts.rows], [stack([parts.rest, parts.data])], [casadi.SX(casadi.DM(context))]
        )
        box = members.lower[member], members.upper[member], members.unit[member]
        return RationalProgram.of(parts.x, cost, [], rows, self._template.equal, *box), self.tighten(
            x[None], context[None]
        )[0]

    def objection(self, member: int, x: Array, context: Array) -> str | None:
        """The constraint that x breaks, of those that rivals cannot affect."""
        form, (_, rows, _, slopes) = self._template, self._exact(x[None], context[None])
        size = slopes.magnitudes().times(np.maximum(np.abs(x), self._members.unit[member])[None])[0]
        broken = ~(np.where(form.exact_equal, np.abs(rows[0]), rows[0]) <= 1e-6 * size) & self._is_own_row
        return f"breaks {form.labels[int(broken.argmax())]}" if broken.any() else None

    @cached_property
    def _is_own_row(self) -> Mask:
        form = self._template
        return ~depends(self._parts.exact_rows, self._parts.rest) & (form.stated_rows < form.private_rows)

    def priced_response(
        self, member: int, start: Array, context: Array, prices: Array, stiffness: Array
    ) -> SubproblemResult:
        """The response of a price taker who is pulled toward `start` and ignores the shared constraints."""
        extras = [[self._members.weight[member]], prices, start, stiffness]
        limits = self._limits(member, self._template.private_rows)
        solution = self._priced.solve(
            start, np.concatenate([context, *extras]), limits, self._members.unit[member], member
        )
        return SubproblemResult(solution.x, _outcome(solution))

    def _settle(self, points: Array, costs: Array, solved: Mask, best: int, member: int) -> int:
        """Among points that cost the same to rounding: stay put if indifferent, else take a solver's."""
        tied = costs <= costs[best] + 1e-13 * abs(costs[best])
        if not (tied & solved).any():
            nearby = np.abs(points - points[best]) <= 1e-6 * np.maximum(
                np.abs(points[best]), self._members.unit[member]
            )
            tied = nearby.all(axis=1) & np.isfinite(costs)
        if not (tied & solved).any():
            return best
        choice = int(np.argmax(tied & solved))
        far = np.abs(points[choice] - points[0]) > 1e-3 * np.maximum(
            np.abs(points[0]), self._members.unit[member]
        )
        return 0 if costs[0] <= costs[choice] and far.any() else choice

    def _judge(self, member: int, points: Array, contexts: Array, excess: Array) -> tuple[Array, Array]:
        """Each point's stated cost, and by how much it breaks a constraint beyond the forgiven `excess`."""
        cost, rows, _, slopes = self._exact(points, contexts)
        size = slopes.magnitudes().times(np.maximum(np.abs(points), self._members.unit[member]))
        beyond = np.where(self._template.exact_equal, np.abs(rows - excess), rows - excess.clip(min=0))
        violation = np.where(beyond <= 0, 0.0, beyond / size).max(axis=1, initial=0.0)
        return np.where(np.isfinite(cost[:, 0]), cost[:, 0], np.inf), np.nan_to_num(violation, nan=np.inf)

    def _samples(
        self, member: int, x: Array, context: Array, excess: Array, count: int, auditing: bool
    ) -> Array:
        if not count:
            return np.empty((0, len(x)))
        members = self._members
        random = np.random.default_rng([self._seed, zlib.crc32(members.names[member].encode()), auditing])
        box = members.lower[member], members.upper[member]
        points = scatter(random, x, *box, members.unit[member], _SAMPLES * count)
        contexts = np.broadcast_to(context, (len(points), len(context)))
        costs, violations = self._judge(member, points, contexts, excess)
        # The best of each batch, so that the starts do not all crowd into one basin. Every other batch
        # ignores the constraints, to reach parts of the feasible set that no sample falls into.
        batch = np.arange(len(points)) // _SAMPLES
        violations = np.where((violations > _FEASIBLE) & (batch % 2 == 0), violations, 0.0)
        size = np.where(batch % 4 < 2, _SAMPLES, 2)
        order = np.lexsort(
            (costs, violations, np.isinf(costs), np.arange(len(points)) % _SAMPLES >= size, batch)
        )
        return self.tighten(points, contexts)[order[::_SAMPLES]]

    def _branches(self, limits: NlpBounds, start: Array, context: Array) -> list[NlpBounds]:
        """One set of limits for each way of making the hard kinks exact."""
        form = self._template
        firsts = form.private_rows - 2 * len(form.hard) + 2 * np.flatnonzero(form.hard)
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
        return Program(self._parts.x, self._context, self._parts.cost, self._parts.rows, self._parts.force)

    @cached_property
    def _lifted(self) -> Kernel:
        parts = self._parts
        return Kernel([parts.x, self._context], [parts.rows, parts.cost], [jacobian(parts.rows, parts.rest)])

    @cached_property
    def _priced(self) -> Program:
        parts, width = self._parts, self._template.width
        weight, prices = symbols("weight", 1, parts.x), symbols("prices", parts.terms.numel(), parts.x)
        centre, stiffness = symbols("centre", width, parts.x), symbols("stiffness", width, parts.x)
        cost = (
            weight * parts.cost
            + dot(prices, parts.relaxed_terms)
            + dot(stiffness, (parts.x - centre) ** 2) / 2
        )
        context = stack([self._context, weight, prices, centre, stiffness])
        return Program(parts.x, context, cost, parts.rows[: self._template.private_rows, 0])

    @cached_property
    def _convexity(self) -> ProblemConvexity:
        return ProblemConvexity(self._template)


def _outcome(solution: Solution) -> SolveStatus:
    return SolveStatus[solution.status.upper()]
