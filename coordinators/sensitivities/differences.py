"""Sensitivities by finite differences: solve the game again on each side of a parameter's value."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from ...sim.model.arrays import Array, Mask
from ...sim.model.errors import InputError
from ...sim.model.exogenous import with_parameters
from ...sim.model.formula import constant
from ...sim.model.game import Game, Parametric
from ...sim.model.problems import MinMaxProblem, ResidualGame
from ...sim.model.result import Equilibrium, Result
from .layout import NOT_UNIQUE, Sides, numbers, reported

_STEPS = (1e-3, 2e-5, 1e-2)
"""The steps, relative to the parameter (absolute at zero), tried in turn while values are missing. The second
stops short of a kink nearby, and the third rises above the noise of a semidefinite solver."""
_AGREEMENT = 1e-3
"""Two estimates of a derivative agree if they differ by at most this share of it."""
_FLAT = 1e-2
"""An extrapolated slope is zero if it is this share of the quotient, which then is all of second order."""
_SOLVER_ERROR, _NEAR_ZERO = 1e-8, 1e-2
"""The relative error of a solution, and the size below which a number's error shrinks no further."""
_UNSETTLED = "Some difference quotients do not settle, at a jump or for want of accuracy, and give no value."
_UNSOLVED = "On the {} of the parameter's value, no solution was found."


class FiniteDifferences:
    """Differentiates the solutions of a game.

    `solve` solves it with other values of the parameters. `undetermined` marks the numbers of a solution that
    are known not to be unique.
    """

    def __init__(
        self,
        parametric: Parametric,
        solve: Callable[[Game], Result],
        undetermined: Callable[[Parametric, Result | Equilibrium], Mask],
    ) -> None:
        self._parametric, self._solve, self._undetermined = parametric, solve, undetermined
        self._solutions = cache(self._solutions_at)

    def sides(self, base: Array, is_open: Mask, name: str, entry: int) -> Sides:
        """The derivatives of the numbers `base` by one entry of a parameter, but for those that are open."""
        (left, remarks), (right, more) = (self._side(base, is_open, name, entry, sign) for sign in (-1, 1))
        return Sides(left, right, np.where(_agree(left, right), (left + right) / 2, np.nan), remarks + more)

    def _side(self, base: Array, is_open: Mask, name: str, entry: int, sign: int) -> tuple[Array, list[str]]:
        size = abs(float(self._parametric.values[name].data.flat[entry])) or 1.0
        slopes, is_solved = np.full(len(base), np.nan), False
        for step in sign * size * np.array(_STEPS):
            if not np.isnan(slopes[~is_open]).any():
                break
            if nearby := self._nearby(base, name, entry, step):
                is_open = is_open | self._undetermined(self._moved(name, entry, 4 * step), nearby[-1])
                estimates = _extrapolated(base, [numbers(reported(each)) for each in nearby], step)
                slopes, is_solved = np.where(np.isnan(slopes) & ~is_open, estimates, slopes), True
        remarks = [NOT_UNIQUE] if is_open.any() else []
        if np.isnan(slopes[~is_open]).any():
            remarks.append(_UNSETTLED if is_solved else _UNSOLVED.format("left" if sign < 0 else "right"))
        return slopes, remarks

    def _nearby(self, base: Array, name: str, entry: int, step: float) -> Sequence[Result | Equilibrium]:
        """The solutions nearest to `base` after one, two and four steps, or none if one is missing."""
        nearby = []
        for multiple in (1, 2, 4):
            found = [
                (each, numbers(reported(each))) for each in self._solutions(name, entry, multiple * step)
            ]
            if not (alike := [pair for pair in found if len(pair[1]) == len(base)]):
                return []
            nearby.append(min(alike, key=lambda pair: np.nansum(np.abs(pair[1] - base) / _size(base)))[0])
        return nearby

    def _moved(self, name: str, entry: int, step: float) -> Parametric:
        value = self._parametric.values[name].data.copy()
        value.flat[entry] += step
        return replace(self._parametric, values={**self._parametric.values, name: constant(value)})

    def _solutions_at(self, name: str, entry: int, step: float) -> Sequence[Result | Equilibrium]:
        try:
            game = with_parameters(self._moved(name, entry, step))
            result = None if _has_crossed_bounds(game) else self._solve(game)
        except InputError:  # the value has left the model's domain
            return []
        return result.equilibria or [result] if result and result.ok else []


def _has_crossed_bounds(game: Game) -> bool:
    game = game.nash if isinstance(game, ResidualGame) else game
    players = [game.player] if isinstance(game, MinMaxProblem) else getattr(game, "players", ())
    return any((each.lower > each.upper).any() for player in players for each in player.variables)


def _extrapolated(base: Array, nearby: list[Array], step: float) -> Array:
    """Richardson's extrapolation of one-sided quotients where two of them agree, and NaN elsewhere.

    A number that moves by no more than the solver's error has the derivative zero.
    """
    changes = np.array(nearby) - base
    quotients = changes / (step * np.array([[1], [2], [4]]))
    fine, coarse = 2 * quotients[:2] - quotients[1:]
    is_still = (np.abs(changes) <= _SOLVER_ERROR * _size(base)).all(axis=0)
    is_flat = np.abs(fine) <= _FLAT * np.abs(quotients[0])
    is_flat &= np.abs(coarse) <= _FLAT * np.abs(quotients[1])
    return np.where(_agree(fine, coarse) & ~is_still, fine, np.where(is_still | is_flat, 0.0, np.nan))


def _agree(first: Array, second: Array) -> Mask:
    return np.abs(first - second) <= _AGREEMENT * np.abs(first)


def _size(values: Array) -> Array:
    return np.maximum(np.abs(values), _NEAR_ZERO)
