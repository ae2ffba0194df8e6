"""The sensitivities of a Nash equilibrium, from its linearized KKT conditions."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...sim.model.arrays import Array, Mask
from ...sim.model.game import SHADOW_PRICES
from ...sim.numerics.complementarity.problem import LinearModel
from ...sim.numerics.complementarity.sensitivity import LinearizedProblem, Piece, exact_solution
from ...sim.numerics.tolerances import ACTIVE_BOUND, CANCELLATION, DISTINCT, OPTIMALITY, ROUNDING
from .conditions import ParametricConditions
from .layout import NOT_UNIQUE, Reported, Sides
from .tangents import Tangent, tangent

_KINK_DISTANCE, _KINK_CHANGE = 1e-8, 1e-4
"""The conditions have a kink if a relative move of the first size changes their slopes by the second."""
_OTHER_SOLUTION = 1e-3
"""How far, in the unknowns' sizes, the second point lies at which derivatives on a continuum are compared."""


class KktSensitivities:
    """Differentiates the `fields` of one equilibrium. One factorization serves all parameters."""

    def __init__(
        self,
        conditions: ParametricConditions,
        model: LinearModel,
        fields: Reported,
        on_step: Callable[[], None],
    ) -> None:
        self._conditions, self._model, self._fields = conditions, model, fields
        self._linearized = LinearizedProblem(conditions, model, on_step)
        self._open: tuple[Piece, Mask] | None = None

    @classmethod
    def at(
        cls, conditions: ParametricConditions, fields: Reported, on_step: Callable[[], None]
    ) -> "KktSensitivities | None":
        """None if the conditions could not be solved to rounding error at the equilibrium."""
        traced, known = conditions.traced, np.arange(len(conditions.lower)) < conditions.width
        model = exact_solution(conditions, conditions.model, known, on_step)
        if model is None or traced.distance(traced.start, model.point) > DISTINCT:
            return None
        point, size = model.point, model.size[: len(known)]
        for bound in (conditions.lower, conditions.upper):  # an idle plant earns exactly nothing
            point = np.where(np.abs(point - bound) <= CANCELLATION * size, bound, point)
        found = cls(conditions, replace(model, point=point), fields, on_step)
        return found if found._linearized.piece else None

    @property
    def undetermined(self) -> Mask:
        """For each number of the result, whether it differs between the equilibria nearby."""
        assert self._linearized.piece
        return self._undetermined(self._linearized.piece)

    @cached_property
    def is_smooth(self) -> bool:
        """Whether the Jacobian is continuous here, as it is not on a kink in a parameter or a signal."""
        conditions, model, piece = self._conditions, self._model, self._linearized.piece
        assert piece
        if conditions.is_affine:
            return True
        count, rows = len(model.point), piece.free | piece.weak
        size = np.where(rows, model.size, 0.0)
        values = model.point[: conditions.parameters]
        size[: len(values)] = np.where(values == 0, 1.0, np.abs(values))
        move = _KINK_DISTANCE * size[:count] * np.random.default_rng(0).uniform(0.5, 1.5, count)
        move *= np.random.default_rng(1).choice([-1, 1], count)
        ahead, behind = (conditions.linearize(model.point + side * move)[1] for side in (1, -1))
        size = LinearModel(size[:count], model.values, model.jacobian, 0 * size).size
        change = abs(ahead.compressed - behind.compressed) @ size
        return bool((change <= _KINK_CHANGE * (ahead.magnitudes @ size + model.scale))[rows].all())

    @np.errstate(invalid="ignore")  # a formula may have an infinite slope
    def sides(self, entry: int) -> Sides | None:
        """The derivatives by one entry of the stacked parameters, or None if the linearization gives none."""
        jacobian, count = self._model.jacobian.compressed, len(self._model.point)
        unit, found = np.zeros(jacobian.shape[0]), []
        unit[entry] = 1.0
        # The signals that carry the parameter have no size of their own, so they are moved beforehand.
        unit[count:] -= (jacobian @ unit)[count:]
        for side in (-1.0, 1.0):
            solved = self._linearized.derivative(jacobian @ (side * unit))
            if solved is None:
                return None
            move, piece = solved[0] + side * unit, solved[1]
            rates, terms = self._rates(self._model.point, move)
            is_open = self.undetermined | self._undetermined(piece) | self._varies(move, rates, terms)
            found.append((np.where(is_open, np.nan, side * rates), terms, is_open.any()))
        (left, terms, _), (right, more_terms, _) = found
        both = np.where(np.abs(left - right) <= OPTIMALITY * (terms + more_terms), right, np.nan)
        return Sides(left, right, both, [NOT_UNIQUE] if any(each[2] for each in found) else [])

    def _undetermined(self, piece: Piece) -> Mask:
        if self._open is None or not np.array_equal(self._open[0].free, piece.free):
            is_open = self._rates(self._model.point, 0 * self._model.size)[0] != 0
            for direction in self._linearized.open_directions(piece):
                for side in (-1.0, 1.0):
                    rates, terms = self._rates(self._model.point, side * direction)
                    is_open |= np.abs(rates) > OPTIMALITY * terms
            self._open = piece, is_open
        return self._open[1]

    @cached_property
    def _elsewhere(self) -> LinearModel | None:
        """The model at another solution nearby, if there is a continuum of them."""
        model, piece = self._model, self._linearized.piece
        assert piece
        if not (directions := self._linearized.open_directions(piece)):
            return None
        move = _OTHER_SOLUTION * directions[0] / np.abs(directions[0] / model.size).max()
        return model.moved_to(model.point + move[: len(model.point)], self._conditions)

    def _varies(self, move: Array, rates: Array, terms: Array) -> Mask:
        """Which derivatives differ at another solution, as that of `tax * q` at no tax if q is not unique."""
        if (other := self._elsewhere) is None:
            return np.zeros(len(rates), dtype=bool)
        assert self._linearized.piece
        change = (other.jacobian.compressed - self._model.jacobian.compressed) @ move
        correction = self._linearized.move(self._linearized.piece, change) if change.any() else None
        there, more_terms = self._rates(other.point, move if correction is None else move + correction)
        return np.abs(there - rates) > ACTIVE_BOUND * _OTHER_SOLUTION * (terms + more_terms)

    def _rates(self, point: Array, move: Array) -> tuple[Array, Array]:
        """The rate of each number of the result along `move`, and the summed magnitudes of its terms."""
        conditions, traced = self._conditions, self._conditions.traced
        values, rates, seen = conditions.leaves(point), conditions.leaves(move), dict[bytes, Tangent]()
        decisions = move[: conditions.width][traced.is_decision][conditions.parameters :]
        parts = [(decisions, np.abs(decisions))]
        for player in traced.game.players[1:]:
            if player.objective is not None:
                found = tangent(player.objective, values, rates, seen)
                count = len(player.members)
                parts.append((np.broadcast_to(found.rate, count), np.broadcast_to(found.terms, count)))
        for name in self._fields["expressions"]:
            parts.append(tangent(traced.game.expressions[name], values, rates, seen)[1:3])
        magnitudes = conditions.leaves(np.abs(move))
        for name in self._fields["shadow_prices"]:
            parts.append((rates[SHADOW_PRICES, name], magnitudes[SHADOW_PRICES, name]))
        rate, terms = (np.concatenate([each.ravel() for each in side]) for side in zip(*parts, strict=True))
        return np.where(np.isfinite(rate) & (np.abs(rate) <= ROUNDING * terms), 0.0, rate), terms
