"""The payoff tensors of a finite game: expected payoffs, regrets and strict dominance.

A player's payoff is the expectation of its numerator over that of its denominator, if it has one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...model.arrays import Array, Indices
from ..moments.polynomial import Polynomial, coefficient_matrix
from ..tolerances import ROUNDING, UNIT_ROUNDOFF
from ..verification.allowance import gap_allowance, resolution
from .exact import floats_have_constant_sum, fractions_of

_PAYOFF_ERROR = 2e-14
"""The relative rounding error that is assumed of an expected payoff."""
NEGLIGIBLE_GAIN = 1e-7
"""A gain below this share of the payoff, or of the least nonzero cell, leaves the printed payoff as it is."""
_SCREENED_CELLS = 12
"""Dominance is first tested on this many cells of each action, which rules out nearly all pairs."""
SAME_PROFILE = 1e-6
"""Two equilibria count as one if no probability differs by more."""
Mixed = list[Array]
"""A mixed profile: an array of probabilities for each player."""


@dataclass(frozen=True)
class PayoffTensor:
    """One player's payoffs, with an axis for each player. `player` is the index of its own axis."""

    player: int
    numerator: Array
    denominator: Array | None
    """Positive, with the shape of `numerator`. None for ordinary payoffs."""
    noise: float = 0.0
    """The rounding error left in `numerator` by `PayoffTensors.normalized`, which shifts a ratio."""
    fractions: Any = None
    """The exact values of `numerator`, as an array of objects, if they were given as fractions."""

    def exact(self) -> Any:
        """The payoffs as fractions."""
        return fractions_of(self.numerator) if self.fractions is None else self.fractions

    def centred(self) -> Array:
        """`numerator` less its maximum over the player's own actions. Fractions are subtracted exactly."""
        cells = self.numerator if self.fractions is None else self.fractions
        return (cells - cells.max(axis=self.player, keepdims=True)).astype(float)

    def by_action(self, profile: Sequence[Any]) -> tuple[Any, Any]:
        """The expected numerator and denominator of each own action, against the rivals' probabilities."""
        top = contract(self.numerator, profile, self.player)
        if self.denominator is None:
            return top, np.ones(len(top))
        return top, contract(self.denominator, profile, self.player)

    def payoff(self, profile: Mixed) -> float:
        top, bottom = self.by_action(profile)
        return float(top @ profile[self.player] / (bottom @ profile[self.player]))

    def regrets(self, profile: Mixed) -> tuple[Array, Array]:
        """For each action, the gain from switching to it (at least 0), and the scale of that gain.

        The scale is the expected magnitude of the payoff differences that the gain sums.
        """
        own, payoff = profile[self.player], self.payoff(profile)
        bottom = np.ones(len(own)) if self.denominator is None else self.by_action(profile)[1]
        net = self.numerator if self.fractions is None else self.fractions
        net = net if self.denominator is None else self.numerator - payoff * self.denominator
        # Subtracting a played action first keeps a large constant from adding rounding error.
        difference = (net - np.take(net, [own.argmax()], self.player)).astype(float)
        difference -= np.expand_dims(np.tensordot(difference, own, (self.player, 0)), self.player)
        gains, sizes = (contract(each, profile, self.player) for each in (difference, np.abs(difference)))
        if self.denominator is not None:
            # A ratio's ties hold only to the rounding error of the payoff itself.
            gains *= gains > _PAYOFF_ERROR * abs(payoff) * np.maximum(own @ bottom, bottom) + 4 * self.noise
        return gains.clip(min=0) / bottom, (sizes + own @ sizes) / bottom

    def allowances(self, profile: Mixed, scales: Array, tolerance: float) -> Array:
        """For each action, the gain that a certificate tolerates. `scales` comes from `regrets`.

        The tolerance applies to the spread of the cells that are played, so neither a constant nor a huge
        payoff elsewhere counts beyond its rounding error.
        """
        own, payoff = profile[self.player], self.payoff(profile)
        apart = np.abs(self.numerator - payoff * (1.0 if self.denominator is None else self.denominator))
        played = own @ contract(apart, profile, self.player) / (own @ self.by_action(profile)[1])
        terms = np.minimum(scales, played)
        rounding = resolution(tolerance, np.zeros(1), 1.0) * terms + _PAYOFF_ERROR * scales
        return gap_allowance(tolerance, np.array(payoff), terms, rounding)


@dataclass(frozen=True)
class PayoffTensors:
    """A finite game in normal form: the `PayoffTensor` of each player, in the order of the axes."""

    players: tuple[PayoffTensor, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.players[0].numerator.shape

    @property
    def has_ratios(self) -> bool:
        return any(each.denominator is not None for each in self.players)

    @cached_property
    def is_constant_sum(self) -> bool:
        """Whether there are two players, without ratios, whose payoffs have an exactly constant sum."""
        if len(self.players) != 2 or self.has_ratios:
            return False
        first, second = self.players
        a, b = first.numerator, second.numerator
        if first.fractions is second.fractions is None and floats_have_constant_sum(a, b):
            return True
        if np.ptp(a + b) > _PAYOFF_ERROR * (np.abs(a) + np.abs(b)).max():
            return False
        totals = first.exact() + second.exact()
        return bool((totals == totals.flat[0]).all())

    @property
    def is_zero_sum(self) -> bool:
        """Whether there are two players with opposite numerators and the same denominator."""
        first, last = self.players[0], self.players[-1]
        if len(self.players) != 2 or not (first.numerator == -last.numerator).all():
            return False
        return (
            bool(np.all(first.denominator == last.denominator)) if self.has_ratios else self.is_constant_sum
        )

    def is_equilibrium(self, profile: Mixed, tolerance: float = 1e-9) -> bool:
        """Whether no action gains any player more than `tolerance` times the scale of that gain."""
        regrets = (each.regrets(profile) for each in self.players)
        return all((gains <= tolerance * scales).all() for gains, scales in regrets)

    def has_accurate_payoffs(self, profile: Mixed) -> bool:
        """Whether every gain is negligible beside the payoff itself, or is rounding error.

        Where huge payoffs cancel, `is_equilibrium` admits gains that exceed what is left of them.
        """
        for each in self.players:
            gains, scales = each.regrets(profile)
            cells = each.numerator if each.denominator is None else each.numerator / each.denominator
            size = max(abs(each.payoff(profile)), least_nonzero(cells))
            if (gains > NEGLIGIBLE_GAIN * size + 10 * UNIT_ROUNDOFF * scales).any():
                return False
        return True

    def pure_equilibria(self, most: int) -> list[Mixed]:
        """The equilibria in pure strategies, or the first `most` of them."""
        is_best = np.ones(self.shape, dtype=bool)
        for each in self.players:
            cells = each.centred() if each.denominator is None else each.numerator / each.denominator
            is_best &= cells == cells.max(axis=each.player, keepdims=True)
        return [
            [np.eye(1, count, action)[0] for count, action in zip(self.shape, actions, strict=True)]
            for actions in np.argwhere(is_best)[:most].tolist()
        ]

    def normalized(self) -> PayoffTensors:
        """A game with the same equilibria, whose payoffs are shifted toward 0 and scaled to at most 1."""
        players = []
        for each in self.players:
            if each.denominator is None:
                top, bottom, noise = each.centred(), None, 0.0
            else:
                constant = np.median(each.numerator / each.denominator) * each.denominator
                top, bottom = each.numerator - constant, each.denominator / each.denominator.max()
                noise = 4 * UNIT_ROUNDOFF * float(np.abs(constant).max())
            scale = 2.0 ** np.frexp(max(np.abs(top).max(), noise))[1]  # a power of two rounds nothing
            players.append(PayoffTensor(each.player, top / scale, bottom, noise / scale))
        return PayoffTensors(tuple(players))

    def restricted(self, actions: Sequence[Any]) -> PayoffTensors:
        """The game in which each player has only the actions with these indices."""
        cut, players = np.ix_(*actions), []
        for each in self.players:
            bottom = None if each.denominator is None else each.denominator[cut]
            fractions = None if each.fractions is None else each.fractions[cut]
            players.append(PayoffTensor(each.player, each.numerator[cut], bottom, each.noise, fractions))
        return PayoffTensors(tuple(players))

    def among(self, players: Sequence[int]) -> PayoffTensors:
        """The game of these players, given in order. Each of the others must have one action."""
        shape, kept = [self.shape[player] for player in players], []
        for number, each in enumerate(self.players[player] for player in players):
            tables = each.numerator, each.denominator, each.fractions
            top, bottom, fractions = (None if own is None else own.reshape(shape) for own in tables)
            assert top is not None
            kept.append(PayoffTensor(number, top, bottom, each.noise, fractions))
        return PayoffTensors(tuple(kept))

    def dominated(self, player: int, actions: Sequence[Any]) -> Any:
        """A mask of the player's actions that another strictly dominates, if the rivals keep to `actions`.

        For ratio payoffs the test is only sufficient: an action's best cell must be below another's worst.
        """
        table, count = self.players[player], self.shape[player]
        cut = np.ix_(*actions[:player], np.arange(count), *actions[player + 1 :])
        top = np.moveaxis(table.numerator[cut], player, 0).reshape(count, -1)
        if table.denominator is None:
            head = np.ascontiguousarray(top[:, :_SCREENED_CELLS].T)
            stronger = (top[(head > row[:_SCREENED_CELLS, None]).all(axis=0)] for row in top)
            return np.array([(rows > row).all(axis=1).any() for rows, row in zip(stronger, top, strict=True)])
        ratios = top / np.moveaxis(table.denominator[cut], player, 0).reshape(top.shape)
        margin = ROUNDING * np.abs(ratios).max() + 2 * table.noise / table.denominator.min()
        return ratios.max(axis=1) < ratios.min(axis=1).max() - margin

    def weakly_dominated(self, player: int, actions: Sequence[Any]) -> Any:
        """A mask of the actions that are no best response if the rivals play each of `actions` at times.

        Some other action then never pays less, and pays more in one cell. The payoffs must not be ratios.
        """
        table, count = self.players[player], self.shape[player]
        cells = table.numerator if table.fractions is None else table.fractions
        cut = np.ix_(*actions[:player], np.arange(count), *actions[player + 1 :])
        top = np.moveaxis(cells[cut], player, 0).reshape(count, -1)
        is_no_worse = (top[:, None] >= top).all(axis=2)
        return (is_no_worse & ~is_no_worse.T).any(axis=0)

    def undominated(self) -> list[Indices]:
        """The actions that survive iterated strict dominance, which loses no equilibrium."""
        actions, before = [np.arange(count) for count in self.shape], -1
        while (left := sum(map(len, actions))) != before:
            before = left
            for player, own in enumerate(actions):
                actions[player] = own[~self.dominated(player, actions)[own]]
        return actions

    def payoff_difference(self, profile: Sequence[Sequence[Polynomial]], player: int) -> Any:
        """A function of two actions a and b: a polynomial with the sign of a's payoff less b's."""
        table, variables = self.players[player], profile[player][0].variables
        powers, rivals = np.zeros((1, variables), dtype=np.intp), []
        for own in (*profile[:player], *profile[player + 1 :]):
            monomials, coefficients = coefficient_matrix(own)
            powers = (powers[:, None] + monomials).reshape(-1, variables)
            rivals.append(coefficients)

        def expected(cells: Any) -> Polynomial:
            for coefficients in rivals:
                cells = np.tensordot(cells, coefficients, (0, 0))
            return Polynomial.of(powers, np.ravel(cells))

        top = np.moveaxis(table.numerator, player, 0)
        if table.denominator is None:
            return lambda a, b: expected(top[a] - top[b])
        tops, bottoms = ([*map(expected, each)] for each in (top, np.moveaxis(table.denominator, player, 0)))
        return lambda a, b: tops[a] * bottoms[b] - tops[b] * bottoms[a]


def least_nonzero(cells: Array) -> float:
    """The least magnitude among the entries that are not zero. It is infinite if there is none."""
    return float(np.abs(cells).min(where=cells != 0, initial=np.inf))


def contract(table: Array, profile: Sequence[Any], *kept: int) -> Any:
    """The expectation of `table` over all axes but those `kept`. The probabilities may be polynomials."""
    result: Any = table
    for axis in reversed(range(table.ndim)):
        if axis not in kept:
            result = np.tensordot(result, profile[axis], (axis, 0))
    return result


def symbolic_profile(
    supports: Sequence[Sequence[int]], shape: Sequence[int], free: Sequence[Polynomial]
) -> list[list[Polynomial]]:
    """Each player's probabilities as polynomials, which are zero outside its support.

    Each action of a support takes the next of `free`, except the last, which takes the remaining probability.
    """
    zero, left, profile = free[0] * 0.0, iter(free), []
    for support, count in zip(supports, shape, strict=True):
        own = [zero] * count
        for action in support[:-1]:
            own[action] = next(left)
        own[support[-1]] = 1.0 - sum(own, zero)
        profile.append(own)
    return profile


def profile_at(point: Array, supports: Sequence[Sequence[int]], shape: Sequence[int]) -> Mixed:
    """The profile whose free probabilities, in the order of `symbolic_profile`, are `point`."""
    profile, ends = [], np.cumsum([len(each) - 1 for each in supports])
    for support, count, free in zip(supports, shape, np.split(point, ends), strict=False):
        own = np.zeros(count)
        own[list(support)] = np.append(free, 1 - free.sum())
        profile.append(own)
    return profile


def distinct(profiles: Sequence[Mixed], within: float) -> list[Mixed]:
    """These profiles in order, without any that `is_among` the earlier ones that are kept."""
    from scipy.spatial import KDTree

    if len(profiles) < 2:
        return list(profiles)
    tree, kept = KDTree([np.concatenate(each) for each in profiles]), []
    is_repeated = np.zeros(len(profiles), dtype=bool)
    for number, each in enumerate(profiles):
        if not is_repeated[number]:
            kept.append(each)
            is_repeated[tree.query_ball_point(tree.data[number], within, p=np.inf)] = True
    return kept


def is_among(profile: Mixed, known: Sequence[Mixed], within: float = 1e-7) -> bool:
    """Whether some profile of `known` differs from this one by at most `within` in every probability."""
    flat = np.concatenate(profile)
    return any(np.abs(np.concatenate(each) - flat).max() <= within for each in known)
