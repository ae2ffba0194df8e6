"""Assemble the players' and the operator's derivatives into sparse matrices over the whole game.

Throughout, `common` means that each shared constraint has one multiplier for all players, its shadow price.
Otherwise each player has a multiplier of its own for it. `a_by_b` is the Jacobian of a with respect to b.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ...agents.messages import Differentiate, KktBlock
from ...sim.model.arrays import Array, Indices, Mask, magnitude
from ...sim.numerics.autodiff.kernel import SparseBatch
from ...sim.numerics.linalg.triplets import Triplets
from ...sim.numerics.tolerances import ROUNDING
from ...sim.tracing.template import TracedGame
from ..common.player_pool import PlayerPool


def multiplier_counts(traced: TracedGame, common: bool) -> list[int]:
    """For each group, the number of constraints for which a member has its own multiplier."""
    return [template.private_rows if common else len(template.equal) for template in traced.templates]


def equality_mask(traced: TracedGame, common: bool) -> Mask:
    """For each of the players' own multipliers, whether its constraint is an equation."""
    groups = zip(traced.templates, traced.tables, multiplier_counts(traced, common), strict=True)
    return np.concatenate([np.tile(template.equal[:count], len(table)) for template, table, count in groups])


def split_multipliers(traced: TracedGame, multipliers: Array | None, common: bool) -> list[Array]:
    """Split the players' own multipliers into a (members, constraints) array per group. None gives zeros."""
    shapes = list(zip(map(len, traced.tables), multiplier_counts(traced, common), strict=True))
    ends = np.cumsum([members * count for members, count in shapes])
    parts = np.split(np.zeros(ends[-1]) if multipliers is None else multipliers, ends)
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)]


def multipliers_by_group(traced: TracedGame, multipliers: Array, prices: Array | None) -> list[Array]:
    """The multipliers of each member's whole problem, as a (members, constraints) array per group.

    The shadow `prices`, if given, follow the member's own multipliers. All are divided by the member's Rosen
    weight, which puts them in the units of its objective.
    """
    by_group = split_multipliers(traced, multipliers, prices is not None)
    return [
        (own if prices is None else np.hstack([own, np.tile(prices[each.shared_rows], (len(table), 1))]))
        / table.weight[:, None]
        for own, each, table in zip(by_group, traced.templates, traced.tables, strict=True)
    ]


class Linearization:
    """The values and derivatives of all players' KKT conditions at one point, gathered from the actors.

    `multipliers` are the players' own, and None stands for zeros. `prices` are the common multipliers of the
    shared constraints. With None, those constraints count among each player's own.
    """

    def __init__(
        self, pool: PlayerPool, profile: Array, multipliers: Array | None, prices: Array | None
    ) -> None:
        traced, common = pool.traced, prices is not None
        self._traced = traced
        self.signals = pool.signals_at(profile, relaxed=common)
        prices = np.empty(0) if prices is None else prices
        self._prices, self.shared_state = prices, pool.evaluate_shared(self.signals.values, prices)
        own = split_multipliers(traced, multipliers, common)
        self._multipliers = np.concatenate([each.ravel() for each in own])
        signal_prices = self.shared_state.signal_prices
        self._groups: list[KktBlock] = pool.ask_players(
            lambda shard: Differentiate(
                shard.inputs(self.signals),
                own[shard.group][shard.members],
                signal_prices[shard.template.writes] if common else None,
            )
        )

    def vector(self, name: str) -> Array:
        """The array field `name` of `KktBlock`, concatenated over all players."""
        return self._traced.join([getattr(group, name) for group in self._groups])

    def diagonal(self, name: str) -> Triplets:
        """The block-diagonal matrix of the field `name` of `KktBlock`, a Jacobian by own variables."""
        return assemble([getattr(group, name) for group in self._groups], None, None, 0)

    def by_signals(self, name: str) -> Triplets:
        """The field `name` of `KktBlock`, a Jacobian by signals, stacked over all players."""
        reads = [template.reads for template in self._traced.templates]
        return assemble([getattr(group, name) for group in self._groups], None, reads, self._traced.signals)

    @cached_property
    def terms_by_x(self) -> Triplets:
        """The Jacobian of the signals by the profile."""
        writes = [template.writes for template in self._traced.templates]
        return assemble([group.terms_by_x for group in self._groups], writes, None, self._traced.signals)

    @cached_property
    def signals_by_x(self) -> Any:
        """`terms_by_x` as a SciPy sparse matrix."""
        return self.terms_by_x.matrix()

    @cached_property
    def shared_by_x(self) -> Any:
        """The Jacobian of the shared constraints by the profile, as a SciPy sparse matrix."""
        return self.shared_state.values_by_signals.matrix() @ self.signals_by_x

    @cached_property
    def priced_signals(self) -> Array:
        """1 for each signal that a shared constraint reads, and 0 for the others."""
        read = self.shared_state.values_by_signals.columns
        return np.isin(np.arange(self._traced.signals), read).astype(float)

    @cached_property
    def shared_scale(self) -> Array:
        """The typical size of each shared constraint's terms, or 1 where that is zero."""
        size = self.shared_state.values_by_signals.magnitudes().times(self.signals.spread[None])[0]
        return np.where(size > 0, size, 1.0)

    @cached_property
    def gradient_scale(self) -> Array:
        """For each variable, the summed magnitudes of the terms of its Lagrangian gradient. Always positive.

        Where all terms are zero, the scale is taken from the player's other variables, or else from the other
        players. So it is where the only terms are multipliers that are rounding error.
        """
        traced, scale = self._traced, self.vector("gradient_scale")
        if self._prices.any():
            # Players see only the net price of a signal. For a flow between equal prices that is noise.
            gross = (
                self.shared_state.values_by_signals.magnitudes()
                .transposed()
                .times(np.abs(self._prices)[None])
            )
            cancelled, terms = (
                (gross[0] - np.abs(self.shared_state.signal_prices)).clip(min=0),
                self.terms_by_x,
            )
            scale = scale + np.bincount(
                terms.columns, magnitude(terms.values) * cancelled[terms.rows], len(scale)
            )
        size = traced.size(self.signals.profile)
        cost_scale = np.zeros(len(traced.names))
        np.maximum.at(cost_scale, traced.owner, scale * size)
        cost_scale = np.where(cost_scale > 0, cost_scale, cost_scale.max() or 1.0)
        borrowed = cost_scale[traced.owner] / size
        if (is_tiny := (scale > 0) & (scale <= ROUNDING * borrowed)).any():
            scale = np.where(is_tiny & (scale <= 2 * self._multiplier_noise(scale)), 0.0, scale)
        return np.where(scale > 0, scale, borrowed)

    def _multiplier_noise(self, scale: Array) -> Array:
        """For each variable, its terms from multipliers that vanish beside the `scale` of some gradient."""
        slopes = self.diagonal("constraints_by_x")
        terms = magnitude(slopes.values) * np.abs(self._multipliers)[slopes.rows]
        is_noise = np.isin(
            slopes.rows, slopes.rows[(terms > 0) & (terms <= ROUNDING * scale[slopes.columns])]
        )
        return np.bincount(slopes.columns, terms * is_noise, len(scale)).astype(float)


def assemble(
    groups: list[SparseBatch], rows: list[Indices] | None, columns: list[Indices] | None, signals: int
) -> Triplets:
    """Join the members' blocks, given as one batch per group, into one sparse matrix.

    `rows` and `columns` each describe one axis. With None, the members' blocks follow one another along it.
    Otherwise the axis has length `signals`, and the list maps each group's local indices to signals.
    """
    places: list[list[Indices]] = [[], []]
    extent = [0, 0]
    for number, blocks in enumerate(groups):
        count = len(blocks.values)
        for side, (listed, local) in enumerate(((rows, blocks.rows), (columns, blocks.columns))):
            if listed is None:
                starts = extent[side] + blocks.shape[side] * np.arange(count)[:, None]
                places[side].append((starts + local).ravel())
                extent[side] += blocks.shape[side] * count
            else:
                places[side].append(np.tile(listed[number][local], count))
                extent[side] = signals
    values = np.concatenate([blocks.values.ravel() for blocks in groups])
    return Triplets((extent[0], extent[1]), np.concatenate(places[0]), np.concatenate(places[1]), values)
