"""One leader's MPCC: the other leaders are fixed, and the followers' KKT conditions are constraints.

A *point* of it is the leader's decisions, then a response of the followers, then auxiliary variables for the
leader's kinks and slacks (see `LeaderTemplate`).
"""

import time
import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...sim.model.arrays import Array, Mask, magnitude
from ...sim.numerics.autodiff.graph import casadi
from ...sim.numerics.autodiff.symbolic import pick, stack, symbols
from ...sim.numerics.linalg.triplets import Triplets
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.numerics.mpcc.branching import BranchingResult
from ...sim.numerics.mpcc.formulas import Mpcc
from ...sim.numerics.mpcc.penalties import Penalties
from ...sim.numerics.mpcc.problem import MpccInstance
from ...sim.numerics.mpcc.quadratic import MpccSolution
from ...sim.numerics.mpcc.reaction import FollowerKktSystem
from ...sim.numerics.nlp.multipliers import FirstOrder, least_multipliers
from ...sim.numerics.nlp.sampling import sample_points
from ...sim.numerics.tolerances import FEASIBILITY, ROUNDING
from ...sim.numerics.verification.allowance import Allowance, resolution
from ...sim.tracing.leader_follower import LeaderTemplate
from ..player.derivatives import PlayerDerivatives
from .messages import LeaderState, SearchBudget

DISTINCT_STRATEGY = 1e-3
"""Two solutions count as different if some strategy differs by this share of its size."""
_SAMPLES_PER_START = 4
_RESPONSE_ERROR = 1e-6
"""The largest relative error in the followers' equations at which a sampled response is accepted."""
_NEARLY_FEASIBLE = 0.05
"""A response that is this near to fitting the strategies most likely has the right active set."""
_SMALL = 200
"""A problem with more variables than this gets a quarter of the starts."""
_BRANCHING_TOLERANCE = 1e-8
"""The relative optimality gap to which branch and bound solves a best response."""
_SAMPLE_SHARES = (1.0, 1e-1, 1e-2, 1e-3)
"""While no sampled move has a response of the followers, the moves are shortened to these shares."""
_SAMPLING_SECONDS = 10.0
"""Branching leaves this much time for sampled moves and multistart, on which the level `local` rests."""
_FEASIBILITY_NODES, _LINEAR_FEASIBILITY_NODES = 50, 2000
"""The node limits of a search for a first feasible point, in general and where nodes are linear programs."""


@dataclass
class LeaderModel:
    """The formulas and solvers that the leaders of one group share. Each is built when first needed."""

    derivatives: PlayerDerivatives
    template: LeaderTemplate
    reaction: FollowerKktSystem
    seed: int

    @cached_property
    def mpcc(self) -> Mpcc:
        point, context = (symbols("input", self.template.function.numel_in(index)) for index in (0, 1))
        cost, equations = self.template.function(point, context)
        strategies = self.derivatives.template.decisions + self.reaction.strategies
        partners, sums = (self.derivatives.template.decisions + each for each in self.reaction.partners)
        pairs, integers = self.template.pairs, self.template.integers
        return Mpcc(point, context, cost, equations, pairs, strategies, integers, (partners, sums))

    @cached_property
    def allowance(self) -> Allowance:
        return Allowance(*self.mpcc.symbols[:3])

    @cached_property
    def penalties(self) -> Penalties:
        return Penalties(self.mpcc)


@dataclass(frozen=True)
class LeaderSearchResult:
    """The outcome of a search in a leader's problem."""

    best: MpccSolution | None
    """None if no feasible point was found."""
    proven: bool = False
    """Whether the search was exhaustive. Without a `best`, the problem is then infeasible."""
    others: tuple[MpccSolution, ...] = ()
    """The local minima from the starts, and the sampled moves that meet the leader's constraints."""
    sampled: bool = False
    """Whether the followers' response to some sampled move could be computed."""
    bound: float = -np.inf
    """If the search is exhaustive, no feasible point costs less than this."""
    exhausted: bool = False
    """Whether branch and bound ran out of nodes or of time."""
    coarse: bool = False
    """Whether it finished, but to a wider gap than was asked for."""


class LeaderProblem:
    """One leader's problem at a profile.

    Attributes
    ----------
    here
        The point of the leader's present strategy and its copy of the response.
    instance
        The MPCC, scaled around that point.
    unit
        The least size that each variable is measured against.
    is_strategy
        Which variables are the leader's decisions, the followers' strategies, or prices that leaders read.
    """

    def __init__(self, model: LeaderModel, state: LeaderState) -> None:
        members, reaction, extra = model.derivatives.members, model.reaction, model.template.extra_lower
        self._model, self._member, self._x = model, state.member, state.x
        self._decisions = model.derivatives.template.decisions
        self._response = slice(self._decisions, self._decisions + len(reaction.unit))
        self._rival_signals = state.signals.copy()
        self._rival_signals[model.derivatives.template.writes] -= self.terms(state.x)
        self._context = np.append(self._rival_signals, members.data[state.member])
        own = state.member, slice(self._decisions)
        lower = np.concatenate([members.lower[own], reaction.lower, extra])
        upper = np.concatenate([members.upper[own], reaction.upper, np.full(len(extra), np.inf)])
        unit = np.concatenate([members.unit[own], reaction.unit, np.ones(len(extra))])
        self._bounds_and_unit = lower, upper, unit
        self.here = self.point(state.x, state.response)
        self.instance = self._instance_at(self.here)
        self.unit, self.is_strategy = (
            np.minimum(unit, self.instance.least_size),
            model.mpcc.is_strategy.copy(),
        )
        self.is_strategy[self._response] = reaction.is_outcome

    def point(self, x: Array, response: Array) -> Array:
        """The point of a strategy and a response, with the exact value of each auxiliary variable."""
        decisions = x[None, : self._decisions]
        return self._model.template.complete(decisions, response[None], self._context[None])[0][0]

    def split(self, point: Array) -> tuple[Array, Array]:
        """A point's strategy, as the leader's row of a profile, and its response."""
        return np.append(point[: self._decisions], self._x[self._decisions :]), point[self._response]

    def terms(self, x: Array) -> Array:
        """What the strategy x adds to each signal that the leader writes."""
        return self._model.derivatives.terms(x[None], False, slice(self._member, self._member + 1))[0][0]

    def best_response(self, budget: SearchBudget, pattern: Mask | None = None) -> LeaderSearchResult:
        """The best response found: a local solve, from the active set `pattern` if given, then a search.

        A leader whose present point is feasible does not jump to a distant one that is no better.
        """
        instance, here, best = self.instance, self.here, None
        if pattern is not None:
            kink_pattern = instance.pairs.nearest_pattern(here, instance.size)[:, pattern.shape[1] :]
            best = self._local_minimum(here, np.hstack([pattern, kink_pattern]))
        if best is None and FEASIBILITY < instance.infeasibility(here) < _NEARLY_FEASIBLE:
            best = self._local_minimum(here)
        if best is None:
            if instance.infeasibility(here) > FEASIBILITY and (found := self.with_response(here)) is not None:
                here = found
            best = self._local_minimum(here)
        if best is None:
            if (feasible := self._find_feasible(here)).proven and feasible.best is None:
                return feasible
            best = feasible.best
        if budget != SearchBudget():
            gap = self.allowance_at(_BRANCHING_TOLERANCE, best.point) if best else 0.0
            best = self.search(best, budget, gap, accepts_coarse=True).best
        if best is None or instance.infeasibility(here) > FEASIBILITY:
            return LeaderSearchResult(best)
        stay = MpccSolution("optimal", np.clip(here, instance.lower, instance.upper), here)
        is_far = np.abs(best.point - here) > DISTINCT_STRATEGY * np.maximum(np.abs(here), self.unit)
        if not is_far[self.is_strategy].any() or best.status == "unbounded":
            return LeaderSearchResult(best)
        gain = instance.cost(here) - instance.cost(best.point)
        return LeaderSearchResult(stay if gain <= self.move_allowance(ROUNDING, here, best.point) else best)

    def search(
        self, best: MpccSolution | None, budget: SearchBudget, gap: float, accepts_coarse: bool = False
    ) -> LeaderSearchResult:
        """Improve on `best` by branch and bound, and by multistart if that proves nothing.

        An improvement of the cost by less than `gap` may be passed over. With `accepts_coarse`, so may one
        within the tolerances of a finished branch and bound.
        """
        if best and best.status == "unbounded":
            return LeaderSearchResult(best, True)
        instance = (
            self.instance if best is None or self._model.mpcc.is_curved else self._instance_at(best.point)
        )
        deadline, is_qualified = budget.monotonic_deadline, self._model.reaction.is_qualified
        branched = BranchingResult(None, False)
        if is_qualified or self._model.mpcc.is_integer.any():
            until = deadline - _SAMPLING_SECONDS * bool(budget.starts)
            branched = instance.solve_globally(best and best.point, gap, budget.nodes, budget.share, until)
        # Without a constraint qualification, the search misses answers that have no multipliers.
        best, is_proven = branched.best or best, branched.complete and is_qualified
        # Under curved conditions the followers may reject the best point, so others are sought too.
        if (is_proven and not (self._model.mpcc.is_curved and branched.best)) or not budget.starts:
            return LeaderSearchResult(best, is_proven, bound=branched.bound)
        is_enough = accepts_coarse and is_qualified and not self._model.mpcc.is_curved
        if branched.is_coarse and (is_enough or instance.is_large_linear):  # samples would add nothing
            return LeaderSearchResult(best, sampled=True, coarse=True)
        count = budget.starts // (1 if len(self.here) <= _SMALL else 4)
        deadline = max(deadline, time.monotonic() + _SAMPLING_SECONDS)
        samples, guesses = self._sample_moves(count, deadline)
        found = self._multistart(samples, count, deadline)
        if time.monotonic() < deadline and (dictated := instance.solve_from_relaxation(self.here)).is_usable:
            found.append(dictated)
        for solution in found:
            best = solution if best is None or self.cost(solution) < self.cost(best) - gap else best
        found += [MpccSolution("optimal", at, at) for at in samples + guesses if self._is_playable(at)]
        sampled = self._has_moves(samples)
        return LeaderSearchResult(
            best, is_proven, tuple(found), sampled, branched.bound, branched.is_exhausted, branched.is_coarse
        )

    def rational_program(self) -> tuple[RationalProgram, Array] | None:
        """The problem for a moment relaxation, with each pair's product as an equation, and `here`.

        None if the problem is quadratic, which is left to branching, or if a bound would prove nothing
        because the followers may have equilibria without multipliers.
        """
        (point, context, *formulas), instance = self._model.mpcc.symbols, self.instance
        if self._model.mpcc.is_quadratic or not self._model.reaction.is_qualified:
            return None
        cost, equations = casadi.substitute(formulas, [context], [casadi.SX(casadi.DM(self._context))])
        pairs, box = instance.pairs, (instance.lower, instance.upper, instance.size)
        first, second = (pick(point, pairs.indices[side]) - pairs.bounds[side] for side in (0, 1))
        equations = stack([equations, first * second])
        equal = np.ones(equations.numel(), dtype=bool)
        return RationalProgram.of(point, cost, [], equations, equal, *box), self.here

    def multipliers(self, wanted: Mask) -> Array:
        """The multipliers of the leader's own constraints at `here`, given that the followers respond.

        They are those of strong stationarity, least where they are `wanted`, and NaN if there are none.
        """
        instance, here, pairs = self.instance, self.here, self.instance.pairs
        _, gradient, equations, slopes, hessian = instance.at(here)
        size, count = instance.size, len(equations)
        # Of a pair with only one side at its bound, that side has to stay there.
        gaps = pairs.gaps(here, size)
        is_fixed = pairs.nearest_pattern(here, size) & (gaps.max(axis=0) > FEASIBILITY)
        above, below = (here - instance.lower) / size, (instance.upper - here) / size
        above[pairs.indices[is_fixed]] = below[pairs.indices[is_fixed]] = 0.0
        # Each of its own inequalities is an equation with a slack, and those slacks end the point.
        equal, first = np.ones(count, dtype=bool), count - len(wanted)
        equal[first:] = self._model.derivatives.template.exact_equal[: len(wanted)]
        slack, slacks = np.zeros(count), slice(len(here) - int((~equal).sum()), None)
        slack[~equal] = here[slacks] / instance.equation_size[~equal]
        above[slacks] = below[slacks] = 0.0
        scale = magnitude(gradient) + hessian.magnitudes().times(size[None])[0]
        jacobian = Triplets(slopes.shape, slopes.rows, slopes.columns, slopes.values[0])
        point = FirstOrder(gradient, scale, above, below, jacobian, slack, equal)
        return least_multipliers(point, np.append(np.zeros(first, dtype=bool), wanted))[first:]

    def cost_of(self, x: Array) -> float:
        """The cost of the strategy x once the followers respond to it; NaN if no response is found."""
        point = self.with_response(self.point(x, self.here[self._response]))
        return np.nan if point is None else self.instance.cost(point)

    def allowance_at(self, tolerance: float, point: Array) -> float:
        """The largest gain that is within the tolerance for any move from this point."""
        return float(self._model.allowance.at(tolerance, point[None], self._context[None])[0])

    def move_allowance(self, tolerance: float, point: Array, there: Array) -> float:
        """The largest gain that is within the tolerance for the move from `point` to `there`.

        A response is computed, so the effect of its last digits on the cost is allowed too.
        """
        rule = self._model.allowance.for_move(tolerance, point[None], there[None], self._context[None])
        digits = resolution(0.0, np.maximum(np.abs(point), np.abs(there)) + self.unit, 0.0) * (point != there)
        slopes = sum(magnitude(self.instance.at(each)[1]) for each in (point, there))
        return float(rule[0] + (slopes * digits)[self._response].sum())

    def cost(self, solution: MpccSolution) -> float:
        """A solution's cost, which is minus infinity if it is unbounded."""
        return -np.inf if solution.status == "unbounded" else self.instance.cost(solution.point)

    def with_response(self, point: Array) -> Array | None:
        """`point` with the followers' response to its decisions, solved from its own; None if that fails."""
        if self.instance.is_large_linear:
            return self._with_best_response(point)
        return self._with_any_response(point)

    def _with_any_response(self, point: Array) -> Array | None:
        x, response = self.split(point)
        found = self._model.reaction.solve(response, self._signals(x))
        return None if found is None else self.point(x, found)

    def _with_best_response(self, point: Array) -> Array | None:
        """`point` with the response that suits the leader best, by a short branch and bound."""
        fixed = self._with_fixed(point, self._decisions)
        branched = fixed.solve_globally(None, 0.0, _LINEAR_FEASIBILITY_NODES)
        if (found := branched.best) is None and not branched.complete:
            if (answered := self._with_any_response(point)) is None:
                return None
            found = fixed.solve_locally(answered)
        return found.point if found and found.status == "optimal" else None

    def with_best_prices(self) -> Array | None:
        """The present response with the multipliers that suit the leader best; None if the search fails."""
        fixed = self._with_fixed(self.here, self._decisions + self._model.reaction.strategies)
        incumbent = self.here if self.instance.infeasibility(self.here) <= FEASIBILITY else None
        gap = self.allowance_at(_BRANCHING_TOLERANCE, self.here)
        branched = fixed.solve_globally(incumbent, gap, _LINEAR_FEASIBILITY_NODES)
        if not (branched.complete or branched.is_coarse):
            return None
        if branched.best is None:
            return self.here[self._response]
        return branched.best.point[self._response] if branched.best.status == "optimal" else None

    def _with_fixed(self, point: Array, count: int) -> MpccInstance:
        """The problem in which the first `count` variables have their values in `point`."""
        lower, upper, unit = (each.copy() for each in self._bounds_and_unit)
        lower[:count] = upper[:count] = point[:count]
        return MpccInstance(self._model.mpcc, self._context, lower, upper, unit, np.nan_to_num(point))

    def _instance_at(self, point: Array) -> MpccInstance:
        near = np.nan_to_num(point)
        cost_scale = self.allowance_at(1.0, near) if self._model.mpcc.is_quadratic else np.inf
        return MpccInstance(self._model.mpcc, self._context, *self._bounds_and_unit, near, cost_scale)

    def _local_minimum(self, start: Array, pattern: Mask | None = None) -> MpccSolution | None:
        solution = self.instance.solve_locally(start, pattern)
        return solution if solution.is_usable else None

    def _find_feasible(self, start: Array) -> LeaderSearchResult:
        """Look for any feasible point, by a short branch and bound and then by a penalty method."""
        if self._model.reaction.is_qualified:
            nodes = _LINEAR_FEASIBILITY_NODES if self.instance.is_large_linear else _FEASIBILITY_NODES
            branched = self.instance.solve_globally(None, 0.0, nodes)
            if branched.best or branched.complete:
                return LeaderSearchResult(branched.best, branched.complete)
        relaxed = self._model.penalties.find_nearly_feasible(self.instance, np.nan_to_num(start))
        return LeaderSearchResult(None if relaxed is None else self._local_minimum(relaxed))

    def _sample_moves(self, starts: int, deadline: float) -> tuple[list[Array], list[Array]]:
        """Random moves with the followers' response, and guesses for those where it was not found.

        Without a constraint qualification, the followers may have an equilibrium that has no multipliers.
        The guess is then that they keep their strategies.
        """
        instance, name = self.instance, self._model.derivatives.members.names[self._member]
        random = np.random.default_rng([self._model.seed, zlib.crc32(name.encode()), starts])
        here = np.nan_to_num(self.here)
        draws = sample_points(
            random, here, instance.lower, instance.upper, self.unit, starts * _SAMPLES_PER_START
        )
        # Every fourth draw moves the followers' start too, which may lead to another of their equilibria.
        is_fourth = np.arange(len(draws))[:, None] % 4 == 3
        moved = np.where(is_fourth, self.is_strategy, np.arange(len(here)) < self._decisions)
        points, guesses = [], []
        for share in _SAMPLE_SHARES:
            for draw in instance.rounded(np.where(moved, draws + (1 - share) * (here - draws), here)):
                if time.monotonic() >= deadline and self._has_moves(points):
                    break
                if (point := self.with_response(draw)) is not None and self._has_valid_response(point):
                    points.append(point)
                elif not self._model.reaction.is_qualified:
                    x, response = self.split(draw)[0], here[self._response]
                    guesses.append(self.point(x, self._model.reaction.complete(response, self._signals(x))))
            if self._has_moves(points):
                break
        return points, guesses

    def _signals(self, x: Array) -> Array:
        """What all leaders add to each signal when this one plays x."""
        signals = self._rival_signals.copy()
        signals[self._model.derivatives.template.writes] += self.terms(x)
        return signals

    def _has_valid_response(self, point: Array) -> bool:
        """Whether the cost is finite and the followers' equations hold.

        Newton's method can seem to converge where no multipliers exist, so its answer is tested.
        """
        errors = self.instance.equation_errors(point)
        conditions = errors[: len(errors) - self._model.template.stated]
        return bool(np.isfinite(self.instance.cost(point)) and (conditions <= _RESPONSE_ERROR).all())

    def _has_moves(self, points: list[Array]) -> bool:
        """Whether any of the points changes the leader's decisions. If those are fixed, any will do."""
        own = slice(self._decisions)
        is_fixed = (self.instance.lower == self.instance.upper)[own].all()
        return any(is_fixed or (point != self.here)[own].any() for point in points)

    def _multistart(self, points: list[Array], count: int, deadline: float) -> list[MpccSolution]:
        """Local minima from about `count` of the points, and the best point itself if it is feasible.

        Half of the starts are the best points, and the rest are spread evenly over the ranking.
        """
        instance = self.instance
        ranked = sorted(points, key=lambda at: (instance.infeasibility(at) > FEASIBILITY, instance.cost(at)))
        starts = ranked[: count // 2] + ranked[count // 2 :: 2 * _SAMPLES_PER_START - 1]
        in_time = (start for start in starts if time.monotonic() < deadline)
        minima = [solution for start in in_time if (solution := self._local_minimum(start))]
        feasible = (point for point in ranked[:1] if instance.infeasibility(point) <= FEASIBILITY)
        return minima + [MpccSolution("optimal", point, point) for point in feasible]

    def _is_playable(self, point: Array) -> bool:
        """Whether the leader's own constraints hold, and no slack of the followers is negative."""
        errors = self.instance.equation_errors(point)
        own = errors[len(errors) - self._model.template.stated :]
        return bool((own <= FEASIBILITY).all() and (point >= self.instance.lower).all())
