"""Directional derivatives of the solutions of a mixed complementarity problem.

At a solution an unknown is *free* (inside its bounds), *held* (on a bound, with F not zero) or *weak* (on a
bound, with F zero). A directional derivative solves the linearized problem, in which the free unknowns have
equations, the held ones stay, and the weak ones keep their complementarity (Robinson's critical cone).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...model.arrays import Array, Indices, Mask
from ..linalg.singular import SingularSystem
from ..linalg.triplets import Triplets
from ..tolerances import CANCELLATION, DISTINCT
from .interior_point import CONVERGED_ERROR, InteriorPoint, StoppingRule
from .problem import ComplementarityProblem, LinearModel

_INTERIOR_STEPS, _ACTIVE_SET_STEPS = 150, 6
"""The most interior-point steps for one affine problem, and the most active-set steps from one guess."""
_CLEARLY_POSITIVE = 1e3
"""At the end of an interior path, a slack or its dual stays positive if it is this many times the other."""
_KEPT_SYSTEMS = 4
"""How many factorizations are kept, the most recently used."""


class _AffineProblem:
    """The `ComplementarityProblem` whose F is a linear model."""

    signs, is_affine, is_curved = None, True, False

    def __init__(self, model: LinearModel, lower: Array, upper: Array, owners: Indices) -> None:
        self._model, self.lower, self.upper, self.owners = model, lower, upper, owners

    def linearize(self, point: Array) -> tuple[Array, Triplets]:
        return self._model.moved_to(point, self).values, self._model.jacobian

    @np.errstate(all="ignore")  # the path diverges if there is no solution
    def solve(self, on_step: Callable[[], None]) -> LinearModel | None:
        """The end of the interior path, or None if that is not near a solution."""
        method, rule = InteriorPoint(self), StoppingRule(CONVERGED_ERROR)
        here = best = method.begin(self._model.point)
        for _ in range(_INTERIOR_STEPS):
            on_step()
            best = here if rule.record(method.error(here), method.barrier(here)) else best
            if rule.has_ended or (here := method.step(here)) is None:
                break
        return best.model if rule.least_error <= DISTINCT else None


def exact_solution(
    problem: ComplementarityProblem, model: LinearModel, known: Mask, on_step: Callable[[], None]
) -> LinearModel | None:
    """The model at a solution that is exact to rounding error, or None if none is found.

    The `known` unknowns of `model.point` are nearly right, and a proximal term keeps them there while the
    others, the multipliers, are found.
    """
    method, count = InteriorPoint(problem), len(known)
    if known.all() and (exact := method.on_active_set(model, _ACTIVE_SET_STEPS)):
        return exact
    proximal = Triplets.diagonal(known * (model.scale / model.size)[:count])
    jacobian = Triplets.placed(model.jacobian.shape, [(0, 0, model.jacobian), (0, 0, proximal)])
    near = _AffineProblem(replace(model, jacobian=jacobian), problem.lower, problem.upper, problem.owners)
    if (last := near.solve(on_step)) is None:
        return None
    found = model.moved_to(last.point, problem)
    exact = method.on_active_set(found, _ACTIVE_SET_STEPS)
    return exact or (found if found.error(problem) <= CANCELLATION / 10 else None)


@dataclass(frozen=True)
class Piece:
    """An active set: the unknowns that are `free`, and those of the others that are `weak`."""

    free: Mask
    weak: Mask


class LinearizedProblem:
    """The linearization of a problem at an exact solution. Vectors run over the unknowns and the border.

    `piece` is the active set in the relative interior of the solution set, or None if that was not found.
    """

    def __init__(
        self, problem: ComplementarityProblem, model: LinearModel, on_step: Callable[[], None]
    ) -> None:
        self._model, self._on_step, count = model, on_step, len(model.point)
        self._systems: dict[bytes, SingularSystem] = {}
        self._widened: dict[bytes, Piece | None] = {}
        above, below = model.point - problem.lower, problem.upper - model.point
        slack, border = np.minimum(above, below), (0, len(model.size) - count)
        on_bound = np.pad(slack <= CANCELLATION * model.size[:count], border)
        is_zero = np.abs(model.padded(model.values)) <= CANCELLATION * model.scale
        is_fixed = np.pad(problem.lower == problem.upper, border)
        self._inward = np.where(np.pad(below < above, border), -1.0, 1.0)
        """The sign of a move away from the nearer bound."""
        self.piece = self._widest(Piece(~on_bound, on_bound & is_zero & ~is_fixed))

    def open_directions(self, piece: Piece) -> list[Array]:
        """Random moves that the equations of `piece` allow. Whatever they change is not determined."""
        return [self._spread(each, piece.free) for each in self._system(piece.free).null_vectors]

    def move(self, piece: Piece, change: Array) -> Array | None:
        """The move of the free unknowns that makes up for the `change` of their rows of F, or None."""
        found = self._system(piece.free).solve(-change[piece.free])
        return None if found is None else self._spread(found, piece.free)

    def derivative(self, change: Array) -> tuple[Array, Piece] | None:
        """The directional derivative of a solution when F changes at the rate `change`, and its active set.

        None if the linearized problem was not solved. It has no solution where the solution set jumps.
        """
        assert self.piece is not None
        found = self._by_active_sets(self.piece.free, change)
        if found is None and self.piece.weak.any():
            guess = self._by_interior_path(self.piece, change)
            found = guess and self._by_active_sets(guess[0].free, change, guess[1])
        piece = found and self._widest(found[1])
        return (found[0], piece) if found and piece else None

    def _by_active_sets(
        self, free: Mask, change: Array, start: Array | None = None
    ) -> tuple[Array, Piece] | None:
        """Solve the linearized problem by active-set steps. Of several solutions, take one near `start`."""
        assert self.piece is not None
        weak, jacobian = self.piece.weak, self._model.jacobian
        for _ in range(_ACTIVE_SET_STEPS):
            self._on_step()
            system, target = self._system(free), -change[free]
            step = system.solve(target, None if start is None else start[free])
            is_solved, move = (
                step is not None,
                self._spread(system.drift(target) if step is None else step, free),
            )
            rate = self._inward * (jacobian.compressed @ move + change)
            noise = CANCELLATION * (jacobian.magnitudes @ np.abs(move) + np.abs(change))
            wrong = weak & np.where(free, self._inward * move < 0, rate < -noise)
            if not wrong.any():
                is_still_weak = weak & (move == 0) & (rate <= noise)
                return (move, Piece(free & ~is_still_weak, is_still_weak)) if is_solved else None
            free = free ^ wrong
        return None

    def _by_interior_path(self, piece: Piece, change: Array) -> tuple[Piece, Array] | None:
        """A solution of the linearized problem with the fewest weak unknowns, and its active set."""
        kept = piece.free | piece.weak
        system, weak, inward = self._system(kept), piece.weak[kept], self._inward[kept]
        target = system.rows * change[kept]
        unit, zeros = np.abs(target).max() or 1.0, np.zeros(len(target))
        lower, upper = np.where(weak & (inward > 0), 0, -np.inf), np.where(weak & (inward < 0), 0, np.inf)
        model = LinearModel(zeros, target / unit, system.scaled, zeros + 1)
        last = _AffineProblem(model, lower, upper, zeros.astype(np.intp)).solve(self._on_step)
        if last is None:
            return None
        slack, dual = np.abs(last.point / last.size), np.abs(last.values / last.scale)
        is_free = weak & (slack > np.maximum(_CLEARLY_POSITIVE * dual, DISTINCT))
        is_held = weak & (dual > np.maximum(_CLEARLY_POSITIVE * slack, DISTINCT))
        free, still_weak = (self._spread(each, kept) > 0 for each in (is_free, weak & ~is_free & ~is_held))
        return Piece(piece.free | free, still_weak), self._spread(unit * system.columns * last.point, kept)

    def _widest(self, piece: Piece) -> Piece | None:
        """The active set after a move into the relative interior of the solutions around `piece`."""
        if not piece.weak.any():
            return piece
        if (key := np.packbits([piece.free, piece.weak]).tobytes()) not in self._widened:
            found = self._by_interior_path(piece, np.zeros(len(piece.free)))
            self._widened[key] = found and found[0]
        return self._widened[key]

    def _system(self, free: Mask) -> SingularSystem:
        model, key = self._model, np.packbits(free).tobytes()
        system = self._systems.pop(key, None) or SingularSystem(
            model.jacobian.compressed[free][:, free], 1 / model.scale[free], model.size[free]
        )
        self._systems = dict([*self._systems.items(), (key, system)][-_KEPT_SYSTEMS:])
        return system

    @staticmethod
    def _spread(values: Array | Mask, places: Mask) -> Array:
        whole = np.zeros(len(places))
        whole[places] = values
        return whole
