"""One leader's problem, with the other leaders held fixed and the followers answering."""

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..sim.model.arrays import Array, Mask, magnitude
from ..sim.numerics.autodiff.graph import casadi
from ..sim.numerics.autodiff.symbolic import pick, stack, symbols
from ..sim.numerics.moments.form import Form
from ..sim.numerics.mpcc.penalties import Penalties
from ..sim.numerics.mpcc.problem import Instance, Mpcc
from ..sim.numerics.mpcc.quadratic import Piece
from ..sim.numerics.mpcc.reaction import Reaction
from ..sim.numerics.sampling import scatter
from ..sim.tracing.hierarchy import LeaderForm
from .calculus import Calculus
from .leader_messages import Effort, Turn

_SAMPLES_A_START = 4
_FEASIBLE = 1e-9
_NEARLY_FEASIBLE = 0.05
"""A response that is this near to fitting the strategies most likely has the right active set."""
_SMALL = 200
"""A problem with more variables than this gets a quarter of the starts."""


def default_nodes(variables: int) -> int:
    """A node costs about the square of the variables, so this keeps a search to seconds."""
    return int(np.clip(1e7 / variables**2, 20, 5000))


@dataclass
class Desk:
    """What the leaders of one group have in common."""

    calculus: Calculus
    form: LeaderForm
    reaction: Reaction
    seed: int

    @cached_property
    def mpcc(self) -> Mpcc:
        point, context = (symbols("input", self.form.function.numel_in(index)) for index in (0, 1))
        return Mpcc(point, context, *self.form.function(point, context), pairs=self.form.pairs)

    @cached_property
    def penalties(self) -> Penalties:
        return Penalties(self.mpcc)


@dataclass(frozen=True)
class Search:
    best: Piece | None
    proven: bool = False


class LeaderProblem:
    def __init__(self, desk: Desk, turn: Turn) -> None:
        self._desk, self._member, members = desk, turn.member, desk.calculus.members
        self._decisions, reaction, extra = (
            desk.calculus.template.decisions,
            desk.reaction,
            desk.form.extra_lower,
        )
        self._x, self._response = turn.x, slice(self._decisions, self._decisions + len(reaction.unit))
        self._others = turn.signals.copy()
        self._others[desk.calculus.template.writes] -= self.terms(turn.x)
        self._context = np.append(self._others, members.data[turn.member])
        own = turn.member, slice(self._decisions)
        lower = np.concatenate([members.lower[own], reaction.lower, extra])
        upper = np.concatenate([members.upper[own], reaction.upper, np.full(len(extra), np.inf)])
        self.unit = np.concatenate([members.unit[own], reaction.unit, np.ones(len(extra))])
        self.here = self.point(turn.x, turn.response)
        self.instance = Instance(desk.mpcc, self._context, lower, upper, self.unit, np.nan_to_num(self.here))
        self.unit = np.minimum(self.unit, self.instance.floor)
        self.strategies = np.arange(len(lower)) < self._decisions + reaction.strategies

    def point(self, x: Array, response: Array) -> Array:
        return self._desk.form.complete(x[None, : self._decisions], response[None], self._context[None])[0][0]

    def parts(self, point: Array) -> tuple[Array, Array]:
        """The leader's row of a profile, and the response."""
        return np.append(point[: self._decisions], self._x[self._decisions :]), point[self._response]

    def terms(self, x: Array) -> Array:
        return self._desk.calculus.terms(x[None], False, slice(self._member, self._member + 1))[0][0]

    def respond(self, effort: Effort, pattern: Mask | None = None) -> Search:
        """The best point within the effort. A leader who has nothing to gain stays where it is."""
        instance, best = self.instance, None
        if pattern is not None:
            nearest = instance.pairs.nearest(self.here, instance.size)
            best = _usable(instance.descend(self.here, np.hstack([pattern, nearest[:, pattern.shape[1] :]])))
        here = self.here
        if best is None and _FEASIBLE < instance.infeasibility(here) < _NEARLY_FEASIBLE:
            best = _usable(instance.descend(here))
        if best is None:
            if instance.infeasibility(here) > _FEASIBLE and (answered := self._answered(here)) is not None:
                here = answered
            best = _usable(instance.descend(here))
        if best is None:
            if (rescue := self._rescue(here)).proven and rescue.best is None:
                return rescue
            best = rescue.best
        best = self.search(best, effort, 1e-9 * instance.cost_size).best
        if instance.infeasibility(here) > _FEASIBLE:
            return Search(best)
        stay = Piece("optimal", np.clip(here, instance.lower, instance.upper), here)
        if best is None:
            return Search(stay)
        far = (np.abs(best.point - here) > 1e-3 * np.maximum(np.abs(here), self.unit))[self.strategies].any()
        return Search(
            stay if far and instance.cost(here) <= self._cost(best) + 1e-12 * instance.cost_size else best
        )

    def search(self, best: Piece | None, effort: Effort, slack: float) -> Search:
        """Improve on `best` by branching, and from many starts if that proves nothing."""
        if best and best.status == "unbounded":
            return Search(best, True)
        nodes = default_nodes(len(self.here)) if effort.nodes is None else effort.nodes
        explored = self.instance.explore(best and best.point, slack, int(np.ceil(nodes * effort.share)))
        best = explored.best or best
        if effort.starts and not explored.complete:
            for piece in self._from_many_starts(effort.starts // (1 if len(self.here) <= _SMALL else 4)):
                best = piece if best is None or self._cost(piece) < self._cost(best) - slack else best
        return Search(best, explored.complete)

    def form(self) -> tuple[Form, Array] | None:
        """With each pair's product as an equation."""
        (point, context, *formulas), instance = self._desk.mpcc.symbols, self.instance
        if self._desk.mpcc.is_quadratic:
            return None
        cost, rows = casadi.substitute(formulas, [context], [casadi.SX(casadi.DM(self._context))])
        first, second = (
            pick(point, places) - edges
            for places, edges in zip(instance.pairs.places, instance.pairs.edges, strict=True)
        )
        rows = stack([rows, first * second])
        equal = np.ones(rows.numel(), dtype=bool)
        return Form.of(point, cost, [], rows, equal, instance.lower, instance.upper, instance.size), self.here

    def cost_of(self, x: Array) -> float:
        """With the followers answering; NaN if they cannot."""
        answered = self._answered(self.point(x, self.here[self._response]))
        return np.nan if answered is None else self.instance.cost(answered)

    def allowance(self, tolerance: float) -> float:
        """The gain that is forgiven: a share of the payoff, but not of a constant that no move affects."""
        instance, random = self.instance, np.random.default_rng(0)
        cost, size = instance.cost(self.here), np.maximum(np.abs(self.here), self.unit) * self.strategies
        moves = [way * size * random.random(len(size)) for way in (1, -1, 1, -1)]
        moved = (
            self.point(*self.parts(np.clip(self.here + move, instance.lower, instance.upper)))
            for move in moves
        )
        swing = float(magnitude(np.array([instance.cost(point) - cost for point in moved])).max())
        return tolerance * (min(abs(cost), 10 * swing) + 1e-3 * swing) + 1e-14 * abs(cost)

    def _cost(self, piece: Piece) -> float:
        return -np.inf if piece.status == "unbounded" else self.instance.cost(piece.point)

    def _answered(self, point: Array) -> Array | None:
        """`point` with the response that the followers would give to its decisions."""
        x, response = self.parts(point)
        signals = self._others.copy()
        signals[self._desk.calculus.template.writes] += self.terms(x)
        found = self._desk.reaction.solve(response, signals)
        return None if found is None else self.point(x, found)

    def _rescue(self, start: Array) -> Search:
        """Look for any feasible point, when the start leads to none."""
        explored = self.instance.explore(None, 0.0, min(50, default_nodes(len(start))))
        if explored.best or explored.complete:
            return Search(explored.best, explored.complete)
        relaxed = self._desk.penalties.products(self.instance, np.nan_to_num(start))
        return Search(None if relaxed is None else _usable(self.instance.descend(relaxed)))

    def _from_many_starts(self, count: int) -> list[Piece]:
        instance, name = self.instance, self._desk.calculus.members.names[self._member]
        random = np.random.default_rng([self._desk.seed, zlib.crc32(name.encode()), count])
        here = np.nan_to_num(self.here)
        draws = scatter(random, here, instance.lower, instance.upper, self.unit, count * _SAMPLES_A_START)
        # Most draws move the leader alone. The others may lead the followers to another of their equilibria.
        moved = np.where(
            np.arange(len(draws))[:, None] % 4 == 3, self.strategies, np.arange(len(here)) < self._decisions
        )
        points = [
            point for draw in np.where(moved, draws, here) if (point := self._answered(draw)) is not None
        ]
        ranks = [
            (instance.infeasibility(point) > _FEASIBLE, np.nan_to_num(instance.cost(point), nan=np.inf))
            for point in points
        ]
        best_first = [points[index] for index in sorted(range(len(points)), key=ranks.__getitem__)]
        starts = best_first[: count // 2] + best_first[count // 2 :: 2 * _SAMPLES_A_START - 1]
        pieces = [piece for start in starts if (piece := _usable(instance.descend(start)))]
        feasible = (point for point in best_first[:1] if instance.infeasibility(point) <= _FEASIBLE)
        return pieces + [Piece("optimal", point, point) for point in feasible]


def _usable(piece: Piece) -> Piece | None:
    return piece if piece.status in ("optimal", "unbounded") else None
