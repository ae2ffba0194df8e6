"""Each player's own formulas in every scenario, with the rivals held where they are."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...sim.model.arrays import Array, Indices, Mask, magnitude
from ...sim.numerics.autodiff.kernel import Kernel
from ...sim.numerics.autodiff.symbolic import (
    Symbolic,
    constants,
    dot,
    gradient,
    pick,
    stack,
    suited_to,
    symbols,
)
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.numerics.nlp.active_set import NlpBounds
from ...sim.numerics.nlp.program import Program
from ...sim.numerics.verification.allowance import Allowance, forgiven, resolution
from ...sim.tracing.convexity import ProblemConvexity
from ...sim.tracing.two_stage import TracedTwoStage

_NEGLIGIBLE_PROBABILITY = 1e-14


@dataclass(frozen=True)
class _DeterministicEquivalent:
    """A player's problem under one distribution. `places` maps its rows of the profiles into x."""

    x: Symbolic
    cost: Symbolic
    rows: Symbolic
    equal: Mask
    lower: Array
    upper: Array
    unit: Array
    places: Indices


class UnilateralProblem:
    def __init__(self, traced: TracedTwoStage, profiles: Array) -> None:
        self._traced, self.rests, self._members = traced, traced.rests(profiles), list(traced.members())
        self._kernels = []
        for form in traced.players.templates:
            parts = form.parts()
            outputs = [stack([parts.x[: form.decisions, 0], parts.extras]), parts.exact_cost]
            self._kernels.append(Kernel([parts.x, stack([parts.rest, parts.data])], outputs))

    def tightened(self, points: Array) -> Array:
        """The profiles with the exact value of every extra variable."""
        return self._evaluated(points, 0)

    def costs(self, points: Array) -> Array:
        """As they were stated, with a row for each scenario and a column for each player."""
        return self._evaluated(points, 1)

    def is_convex(self) -> Mask:
        """For each player, whether both stages together are proven convex in every scenario."""
        proofs, proven = [ProblemConvexity(form) for form in self._traced.players.templates], []
        for player, member in enumerate(self._members):
            table, proof = self._traced.players.tables[member.group], proofs[member.group]
            context = self._context(player)[: None if proof.depends_on_rivals else 1]
            lower, upper = (
                np.tile(side[member.row], (len(context), 1)) for side in (table.lower, table.upper)
            )
            proven.append(proof.holds(lower, upper, context).all())
        return np.array(proven, dtype=bool)

    def allowance(
        self, player: int, tolerance: float, profiles: Array, there: Array | None, distribution: Array
    ) -> float:
        """What a player's move to `there` is forgiven, or any move if that is None, in the mean."""
        member, context = self._members[player], self._context(player)
        (rule, kernel), x = self._allowances[member.group], profiles[:, member.entries]
        unit, moved = (
            self._traced.players.tables[member.group].unit[member.row],
            None if there is None else there[:, member.entries],
        )
        allowed = forgiven(
            tolerance, *(distribution @ each for each in rule.at_stake(tolerance, x, moved, context))
        )
        cost, by_rivals = kernel(x, context)
        step, rests = resolution(tolerance, x, unit), np.abs(context[:, : len(member.form.reads)])
        # The profile's own resolution explains some gain, but not the large one next to a singularity.
        swing = magnitude(
            kernel(x + np.maximum(np.abs(x), unit) * self._inward(player, x), context)[0] - cost
        )[:, 0]
        if moved is None:
            digits = np.spacing(np.maximum(np.abs(x), unit)) * np.random.default_rng(0).random(x.shape[1])
            blurred = magnitude(kernel(x + digits, context)[0] + kernel(x - digits, context)[0] - 2 * cost)[
                :, 0
            ]
        else:
            tilt = magnitude(kernel(moved, context)[1] - by_rivals)
            blurred = np.nan_to_num(cost - kernel(x + (moved - x).clip(-step, step), context)[0])[:, 0]
            blurred += (tilt * resolution(tolerance, 10 * rests, rests.clip(max=1))).sum(axis=1)
            swing += (tilt * rests).sum(axis=1)
        return float(allowed + np.clip(distribution @ blurred, 0, tolerance * distribution @ swing))

    def _inward(self, player: int, x: Array) -> Array:
        """Random shares of a move, in the direction in which each variable has more room."""
        member = self._members[player]
        table = self._traced.players.tables[member.group]
        way = np.where(table.upper[member.row] - x >= x - table.lower[member.row], 1.0, -1.0)
        return way * np.random.default_rng(0).random(x.shape[1])

    @cached_property
    def _allowances(self) -> list[tuple[Allowance, Kernel]]:
        found = []
        for form in self._traced.players.templates:
            parts, own = form.parts(), form.sparse_parts()
            kernel = Kernel(
                [parts.x, stack([parts.rest, parts.data])],
                [parts.exact_cost, gradient(parts.exact_cost, parts.rest)],
            )
            found.append((Allowance(own.x, stack([own.rest, own.data]), own.exact_cost), kernel))
        return found

    def form(self, player: int, distribution: Array) -> tuple[RationalProgram, Indices]:
        """A player's problem under one distribution, and the place in it of each entry of its strategies."""
        own = self._extensive(player, distribution, suited_to(0))
        return RationalProgram.of(
            own.x, own.cost, [], own.rows, own.equal, own.lower, own.upper, own.unit
        ), own.places

    def gain_bound(
        self,
        player: int,
        profiles: Array,
        distribution: Array,
        near: Array,
        multipliers: Array,
        goal: float,
        solve: bool,
        accuracy: float,
    ) -> float:
        """For a convex player, the most by which its mean cost under `distribution` can fall.

        The bound is sought at the strategies `near`, with these multipliers of its rows in each scenario. If
        that does not bring it to `goal`, and `solve` is set, it is sought at the optimum.
        """
        member, distribution = (
            self._members[player],
            np.where(distribution > _NEGLIGIBLE_PROBABILITY, distribution, 0.0),
        )
        own = self._extensive(player, distribution, suited_to(member.form.function.work * len(profiles)))
        none, (present, point) = symbols("context", 0, own.x), np.empty((2, len(own.lower)))
        present[own.places], point[own.places] = profiles[:, member.entries], near[:, member.entries]
        program, values = Program(own.x, none, own.cost, own.rows), Kernel([own.x], [own.cost, own.rows])
        (cost,), rows = (each[0] for each in values(present[None]))
        # The present strategy counts as feasible: each row is loosened to the rounding error that it leaves.
        limits = NlpBounds(
            own.lower,
            own.upper,
            np.where(own.equal, rows, -np.inf),
            np.where(own.equal, rows, rows.clip(min=0)),
        )

        def bound_at(x: Array, weighted: Array) -> float:
            gain = cost - values(x[None])[0][0, 0]
            return gain + program.bound(x, weighted, np.empty(0), limits, own.unit, goal - gain, accuracy)

        bound = bound_at(point.clip(own.lower, own.upper), (distribution[:, None] * multipliers).ravel())
        if solve and not bound <= goal:
            best = program.solve(point, np.empty(0), limits, own.unit)
            bound = min(bound, bound_at(best.x, best.multipliers))
        return bound

    def _extensive(self, player: int, distribution: Array, like: Symbolic) -> _DeterministicEquivalent:
        member, count = self._members[player], len(distribution)
        table, is_first = (
            self._traced.players.tables[member.group],
            self._traced.is_first_stage[member.entries],
        )
        cells = np.arange(count * len(is_first)).reshape(count, -1)
        kept, places = np.unique(np.where(is_first, cells[:1], cells), return_inverse=True)
        x, (rest, data) = (
            symbols("x", len(kept), like),
            np.split(self._context(player), [len(member.form.reads)], axis=1),
        )
        costs, rows = member.form.problem.call(
            [pick(x, places), constants(rest, like), constants(data, like)], count
        )
        lower, upper, unit = (
            side[member.row][kept % len(is_first)] for side in (table.lower, table.upper, table.unit)
        )
        cost, equal = dot(costs, constants(distribution, like)), np.tile(member.form.equal, count)
        return _DeterministicEquivalent(x, cost, rows, equal, lower, upper, unit, places.reshape(cells.shape))

    def _evaluated(self, points: Array, output: int) -> Array:
        return np.hstack(
            [
                self._kernels[member.group](points[:, member.entries], self._context(player))[output]
                for player, member in enumerate(self._members)
            ]
        )

    @cached_property
    def _first_reads(self) -> Indices:
        return np.cumsum([0, *(len(member.form.reads) for member in self._members)])

    def _context(self, player: int) -> Array:
        member, rest = (
            self._members[player],
            self.rests[:, self._first_reads[player] : self._first_reads[player + 1]],
        )
        return np.hstack(
            [rest, np.tile(self._traced.players.tables[member.group].data[member.row], (len(rest), 1))]
        )
