"""Each player's own formulas in every scenario, with the rivals held where they are."""

from collections.abc import Iterator

import numpy as np

from ...sim.model.arrays import Array, Mask
from ...sim.numerics.convexity import Convexity
from ...sim.numerics.kernel import Kernel, depends, stack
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
