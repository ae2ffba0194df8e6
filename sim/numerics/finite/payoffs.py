"""A finite game's numbers. A player's payoff is its mean numerator over its mean denominator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...model.arrays import Array, Indices
from ..moments.polynomial import Polynomial
from ..verification.allowance import forgiven, resolution
from .exact import floats_have_constant_sum, fractions_of

_ROUNDING = 2e-14
Mixed = list[Array]
"""Each player's probabilities."""


@dataclass(frozen=True)
class PayoffTensor:
    """One player's payoffs, with an axis for each player."""

    player: int
    top: Array
    bottom: Array | None
    noise: float = 0.0
    """The rounding error that `top` keeps from a constant that was taken out of a ratio."""
    fractions: Any = None
    """The exact values of `top`, as an array of objects, if they were given as fractions."""

    def exact(self) -> Any:
        """The payoffs as fractions."""
        return fractions_of(self.top) if self.fractions is None else self.fractions

    def centred(self) -> Array:
        """`top` less the best payoff against the same rivals' actions. Fractions are rounded afterwards."""
        cells = self.top if self.fractions is None else self.fractions
        return (cells - cells.max(axis=self.player, keepdims=True)).astype(float)

    def by_action(self, profile: Sequence[Any]) -> tuple[Any, Any]:
        """The numerator and the denominator of each action, against the rivals' probabilities."""
        top = contract(self.top, profile, self.player)
        return top, np.ones(len(top)) if self.bottom is None else contract(self.bottom, profile, self.player)

    def payoff(self, profile: Mixed) -> float:
        top, bottom = self.by_action(profile)
        return float(top @ profile[self.player] / (bottom @ profile[self.player]))

    def regrets(self, profile: Mixed) -> tuple[Array, Array]:
        """For each action, the gain from playing it, and the size of the differences that the gain sums."""
        own, payoff = profile[self.player], self.payoff(profile)
        bottom = np.ones(len(own)) if self.bottom is None else self.by_action(profile)[1]
        net = self.top if self.fractions is None else self.fractions
        net = net if self.bottom is None else self.top - payoff * self.bottom
        # Taking out a played action first leaves no constant to round the differences.
        lead = (net - np.take(net, [own.argmax()], self.player)).astype(float)
        lead -= np.expand_dims(np.tensordot(lead, own, (self.player, 0)), self.player)
        gains, sizes = (contract(each, profile, self.player) for each in (lead, np.abs(lead)))
        if self.bottom is not None:  # A ratio's ties hold only to the rounding error of the payoff itself.
            gains *= gains > _ROUNDING * abs(payoff) * np.maximum(own @ bottom, bottom) + 4 * self.noise
        return gains.clip(min=0) / bottom, (sizes + own @ sizes) / bottom

    def allowances(self, profile: Mixed, stakes: Array, tolerance: float) -> Array:
        """The gain that each action is forgiven, given the stakes from `regrets`.

        The terms are the cells that are played, less their mean, so neither a constant nor a huge payoff
        elsewhere counts beyond its rounding error.
        """
        own, payoff = profile[self.player], self.payoff(profile)
        apart = np.abs(self.top - payoff * (1.0 if self.bottom is None else self.bottom))
        played = own @ contract(apart, profile, self.player) / (own @ self.by_action(profile)[1])
        terms = np.minimum(stakes, played)
        blur = resolution(tolerance, np.zeros(1), 1.0) * terms + _ROUNDING * stakes
        return forgiven(tolerance, np.array(payoff), terms, blur)


@dataclass(frozen=True)
class PayoffTensors:
    players: tuple[PayoffTensor, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.players[0].top.shape

    @property
    def has_ratios(self) -> bool:
        return any(each.bottom is not None for each in self.players)

    @cached_property
    def is_constant_sum(self) -> bool:
        if len(self.players) != 2 or self.has_ratios:
            return False
        first, second = self.players
        if first.fractions is second.fractions is None and floats_have_constant_sum(first.top, second.top):
            return True
        if np.ptp(first.top + second.top) > _ROUNDING * (np.abs(first.top) + np.abs(second.top)).max():
            return False
        totals = first.exact() + second.exact()
        return bool((totals == totals.flat[0]).all())

    @property
    def is_zero_sum(self) -> bool:
        first, last = self.players[0], self.players[-1]
        return (
            len(self.players) == 2
            and bool((first.top == -last.top).all() and np.all(first.bottom == last.bottom))
            and (self.has_ratios or self.is_constant_sum)
        )

    def is_equilibrium(self, profile: Mixed, tolerance: float = 1e-9) -> bool:
        regrets = (each.regrets(profile) for each in self.players)
        return all((gains <= tolerance * stakes).all() for gains, stakes in regrets)

    def normalized(self) -> PayoffTensors:
        """The same equilibria, with payoffs near 1 and without what a player's own action does not affect."""
        players = []
        for each in self.players:
            if each.bottom is None:
                top, bottom, noise = each.centred(), None, 0.0
            else:
                constant = np.median(each.top / each.bottom) * each.bottom
                top, bottom = each.top - constant, each.bottom / each.bottom.max()
                noise = 4e-16 * float(np.abs(constant).max())
            scale = 2.0 ** np.frexp(max(np.abs(top).max(), noise))[1]  # a power of two rounds nothing
            players.append(PayoffTensor(each.player, top / scale, bottom, noise / scale))
        return PayoffTensors(tuple(players))

    def restricted(self, actions: Sequence[Any]) -> PayoffTensors:
        cut = np.ix_(*actions)
        return PayoffTensors(
            tuple(
                replace(
                    each,
                    top=each.top[cut],
                    bottom=None if each.bottom is None else each.bottom[cut],
                    fractions=None if each.fractions is None else each.fractions[cut],
                )
                for each in self.players
            )
        )

    def dominated(self, player: int, actions: Sequence[Any]) -> Any:
        """Which of a player's actions another beats, whichever of these actions the rivals play."""
        table, cut = (
            self.players[player],
            [
                np.arange(self.shape[player]) if other == player else each
                for other, each in enumerate(actions)
            ],
        )
        top = np.moveaxis(table.top[np.ix_(*cut)], player, 0).reshape(self.shape[player], -1)
        if table.bottom is None:
            return np.array([(top > row).all(axis=1).any() for row in top])
        ratios = top / np.moveaxis(table.bottom[np.ix_(*cut)], player, 0).reshape(top.shape)
        margin = 1e-12 * np.abs(ratios).max() + 2 * table.noise / table.bottom.min()
        return ratios.max(axis=1) < ratios.min(axis=1).max() - margin

    def undominated(self) -> list[Indices]:
        """The actions that survive iterated strict dominance, which loses no equilibrium."""
        actions, before = [np.arange(count) for count in self.shape], -1
        while (left := sum(map(len, actions))) != before:
            before = left
            for player, own in enumerate(actions):
                actions[player] = own[~self.dominated(player, actions)[own]]
        return actions

    def leads(self, profile: Sequence[Sequence[Polynomial]], player: int) -> Any:
        """For actions a and b, a polynomial that has the sign of a's payoff less b's."""
        top, bottom = self.players[player].by_action([np.array(each, dtype=object) for each in profile])
        zero = profile[player][0] * 0.0
        return lambda a, b: zero + top[a] * bottom[b] - top[b] * bottom[a]


def contract(table: Array, profile: Sequence[Any], *kept: int) -> Any:
    """The mean over the other players' actions. The probabilities may be polynomials."""
    result: Any = table
    for axis in reversed(range(table.ndim)):
        if axis not in kept:
            result = np.tensordot(result, profile[axis], (axis, 0))
    return result


def simplices(
    supports: Sequence[Sequence[int]], shape: Sequence[int], free: Sequence[Polynomial]
) -> list[list[Polynomial]]:
    """Each player's probabilities, with one of `free` for each action of its support but the last."""
    zero, left, profile = free[0] * 0.0, iter(free), []
    for support, count in zip(supports, shape, strict=True):
        own = [zero] * count
        for action in support[:-1]:
            own[action] = next(left)
        own[support[-1]] = 1.0 - sum(own, zero)
        profile.append(own)
    return profile


def mixed_at(point: Array, supports: Sequence[Sequence[int]], shape: Sequence[int]) -> Mixed:
    """The profile for which `point` holds the free probabilities of `simplices`."""
    profile, ends = [], np.cumsum([len(each) - 1 for each in supports])
    for support, count, free in zip(supports, shape, np.split(point, ends), strict=False):
        own = np.zeros(count)
        own[list(support)] = np.append(free, 1 - free.sum())
        profile.append(own)
    return profile


def is_among(profile: Mixed, known: Sequence[Mixed], within: float = 1e-7) -> bool:
    flat = np.concatenate(profile)
    return any(np.abs(np.concatenate(each) - flat).max() <= within for each in known)
