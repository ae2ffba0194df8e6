"""Each player's own formulas in every scenario, with the rivals held where they are."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ...sim.model.arrays import Array, Indices, Mask
from ...sim.numerics.convexity import Convexity
from ...sim.numerics.kernel import Kernel, casadi, depends, pick, stack, symbols
from ...sim.numerics.moments.form import Form
from ...sim.tracing.stages import Member, TracedStages


class Alone:
    def __init__(self, traced: TracedStages, profiles: Array) -> None:
        self._traced, self.rests = traced, traced.rests(profiles)
        self._kernels = []
        for form in traced.players.templates:
            parts = form.parts()
            outputs = [stack([parts.x[: form.decisions, 0], parts.kinks]), parts.exact_cost]
            self._kernels.append(Kernel([parts.x, stack([parts.rest, parts.data])], outputs))

    def tightened(self, points: Array) -> Array:
        """The profiles with the exact value of every kink."""
        return self._evaluated(points, 0)

    def costs(self, points: Array) -> Array:
        """As they were stated, with a row for each scenario and a column for each player."""
        return self._evaluated(points, 1)

    def is_convex(self) -> Mask:
        """For each player, whether both stages together are proven convex in every scenario."""
        proofs: list[Convexity | None] = []
        for form in self._traced.players.templates:
            parts = form.parts()
            is_bent = (form.equal & depends(parts.rows, parts.x, order=2)).any()
            proofs.append(
                None
                if is_bent
                else Convexity(parts.x, stack([parts.rest, parts.data]), stack([parts.cost, parts.rows]))
            )
        proven = []
        for member, context in self._contexts():
            table, proof = self._traced.players.tables[member.group], proofs[member.group]
            lower, upper = (
                np.tile(side[member.row], (len(context), 1)) for side in (table.lower, table.upper)
            )
            proven.append(proof is not None and proof.holds(lower, upper, context).all())
        return np.array(proven, dtype=bool)

    def form(self, player: int, profiles: Array, distribution: Array) -> tuple[Form, Indices]:
        """A player's problem under one distribution, and the place in it of each entry of its rows of
        profiles.
        """
        member, contexts = next(islice(self._contexts(), player, None))
        parts, table, is_first = (
            member.form.parts(),
            self._traced.players.tables[member.group],
            self._traced.is_first_stage[member.entries],
        )
        cells = np.arange(profiles[:, member.entries].size).reshape(len(profiles), -1)
        kept, places = np.unique(np.where(is_first, cells[:1], cells), return_inverse=True)
        x, places = symbols("x", len(kept)), places.reshape(cells.shape)
        function = casadi.Function(
            "own", [parts.x, stack([parts.rest, parts.data])], [parts.cost, parts.rows]
        )
        costs, rows = zip(
            *(
                function.call([pick(x, own), casadi.SX(casadi.DM(context))])
                for own, context in zip(places, contexts, strict=True)
            ),
            strict=True,
        )
        lower, upper, unit = (
            side[member.row][kept % len(is_first)] for side in (table.lower, table.upper, table.unit)
        )
        equal = np.tile(member.form.equal, len(profiles))
        return Form.of(
            x, casadi.dot(stack(costs), casadi.DM(distribution)), [], stack(rows), equal, lower, upper, unit
        ), places

    def _evaluated(self, points: Array, output: int) -> Array:
        return np.hstack(
            [
                self._kernels[member.group](points[:, member.entries], context)[output]
                for member, context in self._contexts()
            ]
        )

    def _contexts(self) -> Iterator[tuple[Member, Array]]:
        first = 0
        for member in self._traced.members():
            rest, data = (
                self.rests[:, first : first + len(member.form.reads)],
                self._traced.players.tables[member.group].data,
            )
            first += rest.shape[1]
            yield member, np.hstack([rest, np.tile(data[member.row], (len(rest), 1))])
