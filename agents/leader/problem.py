"""One leader's problem, with the other leaders held fixed and the followers answering."""

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...sim.model.arrays import Array, Mask, magnitude
from ...sim.numerics.autodiff.graph import casadi
from ...sim.numerics.autodiff.symbolic import pick, stack, symbols
from ...sim.numerics.moments.rational_program import RationalProgram
from ...sim.numerics.mpcc.penalties import Penalties
from ...sim.numerics.mpcc.problem import Mpcc, MpccInstance
from ...sim.numerics.mpcc.quadratic import MpccSolution
from ...sim.numerics.mpcc.reaction import FollowerKktSystem
from ...sim.numerics.nlp.sampling import scatter
from ...sim.numerics.verification.allowance import Allowance, resolution
from ...sim.tracing.leader_follower import LeaderTemplate
from ..player.derivatives import PlayerDerivatives
from .messages import LeaderState, SearchBudget

_SAMPLES_A_START = 4
_FEASIBLE, _ANSWERED = 1e-9, 1e-6
_NEARLY_FEASIBLE = 0.05
"""A response that is this near to fitting the strategies most likely has the right active set."""
_SMALL = 200
"""A problem with more variables than this gets a quarter of the starts."""
_WORTH_A_SEARCH, _WORTH_A_MOVE = 1e-8, 1e-12
"""The tolerances of a leader's own response: of its branching, and of leaving for a far point."""
_NEARER = (1.0, 1e-1, 1e-2, 1e-3)
"""While the followers can answer no sampled move, the moves are shortened to these shares."""


def default_nodes(variables: int) -> int:
    """A node costs about the square of the variables, so this keeps a search to seconds."""
    return int(np.clip(1e7 / variables**2, 20, 5000))


@dataclass
class LeaderModel:
    """What the leaders of one group have in common."""

    derivatives: PlayerDerivatives
    form: LeaderTemplate
    reaction: FollowerKktSystem
    seed: int

    @cached_property
    def mpcc(self) -> Mpcc:
        point, context = (symbols("input", self.form.function.numel_in(index)) for index in (0, 1))
        cost, rows = self.form.function(point, context)
        strategies = self.derivatives.template.decisions + self.reaction.strategies
        return Mpcc(point, context, cost, rows, self.form.pairs, strategies)

    @cached_property
    def allowance(self) -> Allowance:
        return Allowance(*self.mpcc.symbols[:3])

    @cached_property
    def penalties(self) -> Penalties:
        return Penalties(self.mpcc)


@dataclass(frozen=True)
class LeaderSearchResult:
    best: MpccSolution | None
    proven: bool = False
    others: tuple[MpccSolution, ...] = ()
    """The sampled moves that are open to the leader, and the points that the starts led to."""
    sampled: bool = False
    """Whether the followers' response to some other move could be computed."""


class LeaderProblem:
    def __init__(self, model: LeaderModel, turn: LeaderState) -> None:
        self._model, self._member, members = model, turn.member, model.derivatives.members
        self._decisions, reaction, extra = (
            model.derivatives.template.decisions,
            model.reaction,
            model.form.extra_lower,
        )
        self._x, self._response = turn.x, slice(self._decisions, self._decisions + len(reaction.unit))
        self._others = turn.signals.copy()
        self._others[model.derivatives.template.writes] -= self.terms(turn.x)
        self._context = np.append(self._others, members.data[turn.member])
        own = turn.member, slice(self._decisions)
        lower = np.concatenate([members.lower[own], reaction.lower, extra])
        upper = np.concatenate([members.upper[own], reaction.upper, np.full(len(extra), np.inf)])
        self.unit = np.concatenate([members.unit[own], reaction.unit, np.ones(len(extra))])
        self.here = self.point(turn.x, turn.response)
        self._limits = lower, upper, self.unit
        self.instance = self._around(self.here)
        self.unit = np.minimum(self.unit, self.instance.floor)
        self.strategies = model.mpcc.strategies

    def point(self, x: Array, response: Array) -> Array:
        return self._model.form.complete(x[None, : self._decisions], response[None], self._context[None])[0][
            0
        ]

    def parts(self, point: Array) -> tuple[Array, Array]:
        """The leader's row of a profile, and the response."""
        return np.append(point[: self._decisions], self._x[self._decisions :]), point[self._response]

    def terms(self, x: Array) -> Array:
        return self._model.derivatives.terms(x[None], False, slice(self._member, self._member + 1))[0][0]

    def respond(self, budget: SearchBudget, pattern: Mask | None = None) -> LeaderSearchResult:
        """The best point within the effort. A leader who has nothing to gain stays where it is."""
        instance, best = self.instance, None
        if pattern is not None:
            nearest = instance.pairs.nearest(self.here, instance.size)
            best = _usable(instance.descend(self.here, np.hstack([pattern, nearest[:, pattern.shape[1] :]])))
        here = self.here
        if best is None and _FEASIBLE < instance.infeasibility(here) < _NEARLY_FEASIBLE:
            best = _usable(instance.descend(here))
        if best is None:
            if instance.infeasibility(here) > _FEASIBLE and (answered := self.answered(here)) is not None:
                here = answered
            best = _usable(instance.descend(here))
        if best is None:
            if (rescue := self._rescue(here)).proven and rescue.best is None:
                return rescue
            best = rescue.best
        if budget != SearchBudget():
            best = self.search(best, budget, self.allowed(_WORTH_A_SEARCH, best.point) if best else 0.0).best
        if instance.infeasibility(here) > _FEASIBLE:
            return LeaderSearchResult(best)
        stay = MpccSolution("optimal", np.clip(here, instance.lower, instance.upper), here)
        if best is None:
            return LeaderSearchResult(stay)
        far = (np.abs(best.point - here) > 1e-3 * np.maximum(np.abs(here), self.unit))[self.strategies].any()
        if not far or best.status == "unbounded":
            return LeaderSearchResult(best)
        gain = instance.cost(here) - instance.cost(best.point)
        return LeaderSearchResult(stay if gain <= self.allowed_for(_WORTH_A_MOVE, here, best.point) else best)

    def search(self, best: MpccSolution | None, budget: SearchBudget, slack: float) -> LeaderSearchResult:
        """Improve on `best` by branching, and from many starts if that proves nothing."""
        if best and best.status == "unbounded":
            return LeaderSearchResult(best, True)
        nodes = default_nodes(len(self.here)) if budget.nodes is None else budget.nodes
        instance = self._around(best.point) if best and self._model.mpcc.is_quadratic else self.instance
        explored = instance.explore(best and best.point, slack, int(np.ceil(nodes * budget.share)))
        best = explored.best or best
        if explored.complete or not budget.starts:
            return LeaderSearchResult(best, explored.complete)
        count = budget.starts // (1 if len(self.here) <= _SMALL else 4)
        samples, guesses = self._samples(count)
        pieces = self._from_many_starts(samples, count)
        for piece in pieces:
            best = piece if best is None or self.cost(piece) < self.cost(best) - slack else best
        pieces += [
            MpccSolution("optimal", point, point) for point in samples + guesses if self._is_allowed(point)
        ]
        return LeaderSearchResult(best, False, tuple(pieces), self._has_moves(samples))

    def form(self) -> tuple[RationalProgram, Array] | None:
        """With each pair's product as an equation. None if a bound on that would be no proof, or no help."""
        (point, context, *formulas), instance = self._model.mpcc.symbols, self.instance
        if self._model.mpcc.is_quadratic or not self._model.reaction.is_qualified:
            return None
        cost, rows = casadi.substitute(formulas, [context], [casadi.SX(casadi.DM(self._context))])
        first, second = (
            pick(point, places) - edges
            for places, edges in zip(instance.pairs.places, instance.pairs.edges, strict=True)
        )
        rows = stack([rows, first * second])
        equal = np.ones(rows.numel(), dtype=bool)
        return RationalProgram.of(
            point, cost, [], rows, equal, instance.lower, instance.upper, instance.size
        ), self.here

    def cost_of(self, x: Array) -> float:
        """With the followers answering; NaN if they cannot."""
        answered = self.answered(self.point(x, self.here[self._response]))
        return np.nan if answered is None else self.instance.cost(answered)

    def allowed(self, tolerance: float, point: Array) -> float:
        """The most that any move from this point is forgiven."""
        return float(self._model.allowance.at(tolerance, point[None], self._context[None])[0])

    def allowed_for(self, tolerance: float, point: Array, there: Array) -> float:
        """What one move is forgiven. A response is computed, so its last digits are rounding error too."""
        rule = self._model.allowance.for_move(tolerance, point[None], there[None], self._context[None])
        digits = resolution(0.0, np.maximum(np.abs(point), np.abs(there)) + self.unit, 0.0) * (point != there)
        slopes = sum(magnitude(self.instance.at(each)[1]) for each in (point, there))
        return float(rule[0] + (slopes * digits)[self._response].sum())

    def cost(self, piece: MpccSolution) -> float:
        return -np.inf if piece.status == "unbounded" else self.instance.cost(piece.point)

    def answered(self, point: Array) -> Array | None:
        """`point` with the response that the followers would give to its decisions."""
        x, response = self.parts(point)
        found = self._model.reaction.solve(response, self._signals(x))
        return None if found is None else self.point(x, found)

    def _around(self, point: Array) -> MpccInstance:
        near = np.nan_to_num(point)
        stake = self.allowed(1.0, near) if self._model.mpcc.is_quadratic else np.inf
        return MpccInstance(self._model.mpcc, self._context, *self._limits, near, stake)

    def _rescue(self, start: Array) -> LeaderSearchResult:
        """Look for any feasible point, when the start leads to none."""
        explored = self.instance.explore(None, 0.0, min(50, default_nodes(len(start))))
        if explored.best or explored.complete:
            return LeaderSearchResult(explored.best, explored.complete)
        relaxed = self._model.penalties.products(self.instance, np.nan_to_num(start))
        return LeaderSearchResult(None if relaxed is None else _usable(self.instance.descend(relaxed)))

    def _samples(self, count: int) -> tuple[list[Array], list[Array]]:
        """Random moves with the followers' response, and guesses for those where it was not found.

        Followers may have an answer without multipliers. The guess is that they keep their strategies.
        """
        instance, name = self.instance, self._model.derivatives.members.names[self._member]
        random = np.random.default_rng([self._model.seed, zlib.crc32(name.encode()), count])
        here = np.nan_to_num(self.here)
        draws = scatter(random, here, instance.lower, instance.upper, self.unit, count * _SAMPLES_A_START)
        # Most draws move the leader alone. The others may lead the followers to another of their equilibria.
        moved = np.where(
            np.arange(len(draws))[:, None] % 4 == 3, self.strategies, np.arange(len(here)) < self._decisions
        )
        points, guesses = [], []
        for share in _NEARER:
            for draw in np.where(moved, draws + (1 - share) * (here - draws), here):
                if (point := self.answered(draw)) is not None and self._is_evaluated(point):
                    points.append(point)
                elif not self._model.reaction.is_qualified:
                    x, response = self.parts(draw)[0], here[self._response]
                    guesses.append(self.point(x, self._model.reaction.settled(response, self._signals(x))))
            if self._has_moves(points):
                break
        return points, guesses

    def _signals(self, x: Array) -> Array:
        signals = self._others.copy()
        signals[self._model.derivatives.template.writes] += self.terms(x)
        return signals

    def _is_evaluated(self, point: Array) -> bool:
        """Newton's method can seem to converge where no multipliers exist, so its answer is tested."""
        errors = self.instance.row_errors(point)
        conditions = errors[: len(errors) - self._model.form.stated]
        return bool(np.isfinite(self.instance.cost(point)) and (conditions <= _ANSWERED).all())

    def _has_moves(self, points: list[Array]) -> bool:
        """Whether any of these changes the leader's decisions, if its bounds let it."""
        own = slice(self._decisions)
        is_fixed = (self.instance.lower == self.instance.upper)[own].all()
        return any(is_fixed or (point != self.here)[own].any() for point in points)

    def _from_many_starts(self, points: list[Array], count: int) -> list[MpccSolution]:
        instance = self.instance
        ranks = [(instance.infeasibility(point) > _FEASIBLE, instance.cost(point)) for point in points]
        best_first = [points[index] for index in sorted(range(len(points)), key=ranks.__getitem__)]
        starts = best_first[: count // 2] + best_first[count // 2 :: 2 * _SAMPLES_A_START - 1]
        pieces = [piece for start in starts if (piece := _usable(instance.descend(start)))]
        feasible = (point for point in best_first[:1] if instance.infeasibility(point) <= _FEASIBLE)
        return pieces + [MpccSolution("optimal", point, point) for point in feasible]

    def _is_allowed(self, point: Array) -> bool:
        """Whether the leader's own constraints hold, and no slack of the followers is negative."""
        errors = self.instance.row_errors(point)[len(self.instance.row_size) - self._model.form.stated :]
        return bool((errors <= _FEASIBLE).all() and (point >= self.instance.lower).all())


def _usable(piece: MpccSolution) -> MpccSolution | None:
    return piece if piece.status in ("optimal", "unbounded") else None
