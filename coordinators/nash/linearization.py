"""The players' derivative blocks and the operator's, joined into sparse matrices over the whole game."""

from functools import cached_property
from typing import Any

import numpy as np

from ...agents.messages import Differentiate, KktBlock
from ...sim.model.arrays import Array, Indices, Mask
from ...sim.numerics.autodiff.kernel import SparseBatch
from ...sim.numerics.linalg.triplets import Triplets
from ...sim.tracing.template import TracedGame
from ..common.player_pool import PlayerPool


def row_counts(traced: TracedGame, common: bool) -> list[int]:
    """How many constraints each member of each group has multipliers of its own for."""
    return [form.private_rows if common else len(form.equal) for form in traced.templates]


def equation_rows(traced: TracedGame, common: bool) -> Mask:
    groups = zip(traced.templates, traced.tables, row_counts(traced, common), strict=True)
    return np.concatenate([np.tile(form.equal[:count], len(table)) for form, table, count in groups])


def split_multipliers(traced: TracedGame, multipliers: Array | None, common: bool) -> list[Array]:
    """The players' own multipliers, or zeros, with a matrix for each group and a row for each member."""
    shapes = [
        (len(table), count) for count, table in zip(row_counts(traced, common), traced.tables, strict=True)
    ]
    ends = np.cumsum([members * count for members, count in shapes])
    parts = np.split(np.zeros(ends[-1]) if multipliers is None else multipliers, ends)
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)]


def multipliers_by_group(traced: TracedGame, multipliers: Array, prices: Array | None) -> list[Array]:
    """The multipliers of every row of each member's own problem, in the units of its objective."""
    groups = zip(
        split_multipliers(traced, multipliers, prices is not None),
        traced.templates,
        traced.tables,
        strict=True,
    )
    return [
        (own if prices is None else np.hstack([own, np.tile(prices[form.shared_rows], (len(table), 1))]))
        / table.weight[:, None]
        for own, form, table in groups
    ]


class Linearization:
    """The first-order conditions at a point. Without `prices`, each player has its own multipliers."""

    def __init__(
        self, pool: PlayerPool, profile: Array, multipliers: Array | None, prices: Array | None
    ) -> None:
        traced, common = pool.traced, prices is not None
        self._traced = traced
        self.signals = pool.publish(profile, relaxed=common)
        self.shared_state = pool.evaluate_shared(
            self.signals.values, np.empty(0) if prices is None else prices
        )
        own = split_multipliers(traced, multipliers, common)
        signal_prices = self.shared_state.signal_prices
        self._groups: list[KktBlock] = pool.ask_players(
            lambda shard: Differentiate(
                shard.situation(self.signals),
                own[shard.group][shard.members],
                signal_prices[shard.template.writes] if common else None,
            )
        )

    def vector(self, name: str) -> Array:
        """A field of `KktBlock`, over all members."""
        return self._traced.join([getattr(group, name) for group in self._groups])

    def diagonal(self, name: str) -> Triplets:
        """A derivative by the members' own variables: one block for each member."""
        return assemble([getattr(group, name) for group in self._groups], None, None, 0)

    def by_signals(self, name: str) -> Triplets:
        reads = [form.reads for form in self._traced.templates]
        return assemble([getattr(group, name) for group in self._groups], None, reads, self._traced.signals)

    @cached_property
    def terms_by_x(self) -> Triplets:
        writes = [form.writes for form in self._traced.templates]
        return assemble([group.terms_by_x for group in self._groups], writes, None, self._traced.signals)

    @cached_property
    def signals_by_x(self) -> Any:
        return self.terms_by_x.matrix()

    @cached_property
    def excess_by_x(self) -> Any:
        return self.shared_state.excess_by_signals.matrix() @ self.signals_by_x

    @cached_property
    def priced_signals(self) -> Array:
        """1 for each signal that a shared constraint reads, and 0 for the others."""
        return np.isin(np.arange(self._traced.signals), self.shared_state.excess_by_signals.columns).astype(
            float
        )

    @cached_property
    def excess_size(self) -> Array:
        size = self.shared_state.excess_by_signals.magnitudes().times(self.signals.spread[None])[0]
        return np.where(size > 0, size, 1.0)

    @cached_property
    def slope(self) -> Array:
        """The size of the pull on each variable, which is positive even for one that nothing pulls on."""
        traced, slope = self._traced, self.vector("slope")
        size = traced.size(self.signals.profile)
        stakes = np.zeros(len(traced.names))
        np.maximum.at(stakes, traced.owner, slope * size)
        stakes = np.where(stakes > 0, stakes, stakes.max() or 1.0)
        return np.where(slope > 0, slope, stakes[traced.owner] / size)


def assemble(
    groups: list[SparseBatch], rows: list[Indices] | None, columns: list[Indices] | None, signals: int
) -> Triplets:
    """Place every member's block. A side runs member by member, or else over the signals listed for it."""
    places: list[list[Indices]] = [[], []]
    extent = [0, 0]
    for number, blocks in enumerate(groups):
        count = len(blocks.values)
        for side, (listed, local) in enumerate(((rows, blocks.rows), (columns, blocks.columns))):
            if listed is None:
                places[side].append(
                    (extent[side] + blocks.shape[side] * np.arange(count)[:, None] + local).ravel()
                )
                extent[side] += blocks.shape[side] * count
            else:
                places[side].append(np.tile(listed[number][local], count))
                extent[side] = signals
    values = np.concatenate([blocks.values.ravel() for blocks in groups])
    return Triplets((extent[0], extent[1]), np.concatenate(places[0]), np.concatenate(places[1]), values)
