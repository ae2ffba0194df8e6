"""Each player's own two-stage problem, with its rivals' decisions fixed in every scenario."""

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
    prototype_for,
    stack,
    symbols,
)
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.numerics.nlp.active_set import NlpBounds
from ...sim.numerics.nlp.program import Program
from ...sim.numerics.verification.allowance import Allowance, gap_allowance, resolution
from ...sim.tracing.convexity import ProblemConvexity
from ...sim.tracing.two_stage import TracedTwoStage

_NEGLIGIBLE_PROBABILITY = 1e-14
"""A probability up to this is rounding error, and counts as zero in a dual bound."""


@dataclass(frozen=True)
class _DeterministicEquivalent:
    """A player's problem under one distribution. x holds its first stage once, and every second stage."""

    x: Symbolic
    cost: Symbolic
    constraints: Symbolic
    equal: Mask
    lower: Array
    upper: Array
    unit: Array
    places: Indices
    """The index in x of each of the player's variables in each scenario, as (scenarios, variables)."""


class UnilateralProblem:
    """Costs, convexity proofs and bounds for the players' unilateral deviations from `profiles`.

    `profiles`, and the points that the methods take, have a row for each scenario. Each player reads only its
    own entries of such a point, and its rivals stay at `profiles`. `rests` holds what the players read of
    their rivals and of the scenario: a row for each scenario, with the players' signals side by side.
    """

    def __init__(self, traced: TracedTwoStage, profiles: Array) -> None:
        self._traced, self.rests, self._members = traced, traced.rests(profiles), list(traced.members())
        self._kernels = []
        for template in traced.players.templates:
            parts = template.parts()
            outputs = [stack([parts.x[: template.decisions, 0], parts.extras]), parts.exact_cost]
            self._kernels.append(Kernel([parts.x, stack([parts.rest, parts.data])], outputs))

    def with_exact_extras(self, points: Array) -> Array:
        """The profiles in `points`, with every extra variable set to the exact value that it stands for."""
        return self._evaluate(points, 0)

    def costs(self, points: Array) -> Array:
        """The exact costs, without Rosen weights, as (scenarios, players)."""
        return self._evaluate(points, 1)

    def is_convex(self) -> Mask:
        """For each player, whether both stages together are proven convex in every scenario."""
        proofs, proven = [ProblemConvexity(template) for template in self._traced.players.templates], []
        for player, member in enumerate(self._members):
            table, proof = self._traced.players.tables[member.group], proofs[member.group]
            context = self._context(player)[: None if proof.depends_on_rivals else 1]
            lower = np.tile(table.lower[member.row], (len(context), 1))
            upper = np.tile(table.upper[member.row], (len(context), 1))
            proven.append(proof.holds(lower, upper, context).all())
        return np.array(proven, dtype=bool)

    def allowance(
        self, player: int, tolerance: float, profiles: Array, there: Array | None, distribution: Array
    ) -> float:
        """The expected gain under `distribution` that a certificate with this `tolerance` accepts.

        It applies to the player's deviation from `profiles` to `there`, or with None to any deviation.
        """
        member, context = self._members[player], self._context(player)
        (rule, kernel), x = self._allowances[member.group], profiles[:, member.entries]
        unit = self._traced.players.tables[member.group].unit[member.row]
        moved = None if there is None else there[:, member.entries]
        sizes = rule.components(tolerance, x, moved, context)
        allowed = gap_allowance(tolerance, *(distribution @ each for each in sizes))
        cost, by_rivals = kernel(x, context)
        step, signals = resolution(tolerance, x, unit), np.abs(context[:, : len(member.template.reads)])
        size = np.maximum(np.abs(x), unit)
        # The profile's finite resolution explains some gain. That is capped by the tolerance times the cost's
        # range, or else it would excuse the large gains next to a singularity.
        cost_range = magnitude(kernel(x + size * self._inward_direction(player, x), context)[0] - cost)[:, 0]
        if moved is None:
            digits = np.spacing(size) * np.random.default_rng(0).random(x.shape[1])
            noise = magnitude(kernel(x + digits, context)[0] + kernel(x - digits, context)[0] - 2 * cost)
            explained = noise[:, 0]
        else:
            cross_slopes = magnitude(kernel(moved, context)[1] - by_rivals)
            explained = np.nan_to_num(cost - kernel(x + (moved - x).clip(-step, step), context)[0])[:, 0]
            explained += (cross_slopes * resolution(tolerance, 10 * signals, signals.clip(max=1))).sum(axis=1)
            cost_range += (cross_slopes * signals).sum(axis=1)
        return float(allowed + np.clip(distribution @ explained, 0, tolerance * distribution @ cost_range))

    def _inward_direction(self, player: int, x: Array) -> Array:
        """A fixed pseudo-random direction, in which each variable heads for its farther bound."""
        member = self._members[player]
        table = self._traced.players.tables[member.group]
        sign = np.where(table.upper[member.row] - x >= x - table.lower[member.row], 1.0, -1.0)
        return sign * np.random.default_rng(0).random(x.shape[1])

    @cached_property
    def _allowances(self) -> list[tuple[Allowance, Kernel]]:
        """For each group, its allowance rule, and a kernel for its cost and the gradient by signals."""
        found = []
        for template in self._traced.players.templates:
            parts, own = template.parts(), template.sparse_parts()
            outputs = [parts.exact_cost, gradient(parts.exact_cost, parts.rest)]
            kernel = Kernel([parts.x, stack([parts.rest, parts.data])], outputs)
            found.append((Allowance(own.x, stack([own.rest, own.data]), own.exact_cost), kernel))
        return found

    def rational_program(self, player: int, distribution: Array) -> tuple[RationalProgram, Indices]:
        """A player's deterministic equivalent under `distribution`, for a moment relaxation.

        Also returns the index in it of each of the player's variables, as (scenarios, variables).
        """
        own = self._equivalent(player, distribution, prototype_for(0))
        program = RationalProgram.of(
            own.x, own.cost, [], own.constraints, own.equal, own.lower, own.upper, own.unit
        )
        return program, own.places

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
        """A dual bound on how far a convex player can lower its expected cost from that at `profiles`.

        The bound is first computed at the strategies `near`, with the (scenarios, constraints) array
        `multipliers`. If it is above `goal` and `solve` is set, the player's problem under `distribution` is
        solved, and the bound is computed again at the optimum. `accuracy` is passed to `Program.bound`.
        """
        member = self._members[player]
        distribution = np.where(distribution > _NEGLIGIBLE_PROBABILITY, distribution, 0.0)
        like = prototype_for(member.template.function.work * len(profiles))
        own = self._equivalent(player, distribution, like)
        present, point = np.empty((2, len(own.lower)))
        present[own.places], point[own.places] = profiles[:, member.entries], near[:, member.entries]
        program = Program(own.x, symbols("context", 0, own.x), own.cost, own.constraints)
        values = Kernel([own.x], [own.cost, own.constraints])
        (cost,), levels = (each[0] for each in values(present[None]))
        # The present strategy counts as feasible, so each constraint is relaxed by its violation there.
        least, most = np.where(own.equal, levels, -np.inf), np.where(own.equal, levels, levels.clip(min=0))
        bounds = NlpBounds(own.lower, own.upper, least, most)

        def bound_at(x: Array, weighted: Array) -> float:
            gain = cost - values(x[None])[0][0, 0]
            return gain + program.bound(x, weighted, np.empty(0), bounds, own.unit, goal - gain, accuracy)

        bound = bound_at(point.clip(own.lower, own.upper), (distribution[:, None] * multipliers).ravel())
        if solve and not bound <= goal:
            best = program.solve(point, np.empty(0), bounds, own.unit)
            bound = min(bound, bound_at(best.x, best.multipliers))
        return bound

    def _equivalent(self, player: int, distribution: Array, like: Symbolic) -> _DeterministicEquivalent:
        """The player's problem under `distribution`, in symbols of the same type as `like`."""
        member, count = self._members[player], len(distribution)
        table = self._traced.players.tables[member.group]
        is_first = self._traced.is_first_stage[member.entries]
        cells = np.arange(count * len(is_first)).reshape(count, -1)
        kept, places = np.unique(np.where(is_first, cells[:1], cells), return_inverse=True)
        x = symbols("x", len(kept), like)
        rest, data = np.split(self._context(player), [len(member.template.reads)], axis=1)
        arguments = [pick(x, places), constants(rest, like), constants(data, like)]
        costs, constraints = member.template.problem.call(arguments, count)
        lower, upper, unit = (
            side[member.row][kept % len(is_first)] for side in (table.lower, table.upper, table.unit)
        )
        cost, equal = dot(costs, constants(distribution, like)), np.tile(member.template.equal, count)
        places = places.reshape(cells.shape)
        return _DeterministicEquivalent(x, cost, constraints, equal, lower, upper, unit, places)

    def _evaluate(self, points: Array, output: int) -> Array:
        """One output of the players' kernels, side by side: 0 for the exact variables, 1 for the cost."""
        return np.hstack(
            [
                self._kernels[member.group](points[:, member.entries], self._context(player))[output]
                for player, member in enumerate(self._members)
            ]
        )

    @cached_property
    def _first_reads(self) -> Indices:
        """The column of `rests` at which each player's signals begin, and then the number of columns."""
        return np.cumsum([0, *(len(member.template.reads) for member in self._members)])

    def _context(self, player: int) -> Array:
        """The parameters of a player's formulas in each scenario: the signals it reads, then its data."""
        member = self._members[player]
        rest = self.rests[:, self._first_reads[player] : self._first_reads[player + 1]]
        data = self._traced.players.tables[member.group].data[member.row]
        return np.hstack([rest, np.tile(data, (len(rest), 1))])
