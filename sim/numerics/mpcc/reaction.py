"""The followers' conditions as one system, which a leader solves to foresee their answer."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...model.arrays import Array, magnitude
from ..autodiff.graph import casadi
from ..autodiff.kernel import Kernel, SparseBatch
from ..autodiff.symbolic import symbols
from ..complementarity.functions import fischer_burmeister
from ..complementarity.globalization import RootStepper, Trial
from ..linalg.arrowhead import Arrowhead
from ..linalg.scaling import natural_sizes
from ..nlp.convex_program import ConvexProgram
from .pairs import Pairs

_SOLVED = 1e-9


@dataclass(frozen=True)
class FollowerKktSystem:
    """Equations and pairs in a *response*: the followers' strategies, then multipliers, slacks and sums.

    `function` maps a response and the leaders' signals to the equations and to all signals. `settle` gives
    a response the slacks and sums that fit its strategies.
    """

    function: Any
    settle: Kernel
    pairs: Pairs
    lower: Array
    upper: Array
    unit: Array
    strategies: int
    multipliers: int
    is_unique: bool
    """Whether the strategies are proven to be the same in every solution."""
    is_qualified: bool
    """Whether every answer of the followers is proven to have multipliers, and so to be a response."""

    @cached_property
    def _kernel(self) -> Kernel:
        response, given = (symbols("input", self.function.numel_in(index)) for index in (0, 1))
        equations = self.function(response, given)[0]
        return Kernel([response, given], [equations], [casadi.jacobian(equations, response)])

    def settled(self, response: Array, given: Array) -> Array:
        return self.settle(np.clip(response, self.lower, self.upper)[None], given[None])[0][0]

    def solve(self, start: Array, given: Array) -> Array | None:
        """A response near `start`, by Newton's method on the Fischer-Burmeister equation."""
        start = self.settled(start, given)
        floor = self.floor(start, given)
        # Positive multipliers keep the first Jacobian regular where a start without them fails.
        lifted = start.copy()
        lifted[self.pairs.places[1]] = np.maximum(start, floor)[self.pairs.places[1]]
        for attempt in (start, lifted):
            if (found := self._newton(attempt, given, floor)) is not None:
                return found
        return None

    def explain(self, strategies: Array, given: Array) -> Array:
        """The response with these strategies whose multipliers come nearest to making them optimal."""
        response = self.settled(np.pad(strategies, (0, len(self.unit) - len(strategies))), given)
        size = np.maximum(np.abs(response), self.floor(response, given))
        values, slopes, scale = self._linearized(response, given, size)
        own = slice(self.strategies, self.strategies + self.multipliers)
        matrix = (sparse.diags(1 / scale) @ slopes.matrix()[:, own] @ sparse.diags(size[own])).toarray()
        slack = self.pairs.gaps(response, size)[0] > 1e-5
        lower, upper = self.pairs.pinned(self.lower, self.upper, np.array([np.zeros_like(slack), slack]))
        if not np.isfinite(np.append(matrix, values)).all():
            return response
        fit = ConvexProgram(matrix.T @ matrix, matrix.T @ (values / scale), np.eye(self.multipliers))
        if (answer := fit.solve(lower[own], upper[own], polish=True)).status == "optimal":
            response[own] = answer.x * size[own]
        return response

    def floor(self, response: Array, given: Array) -> Array:
        """The size against which each entry is measured when it is near zero."""
        inside = self._inside(response, np.maximum(np.abs(response), self.unit))
        values, slopes = self._kernel(inside[None], given[None])
        widest = np.where(self.upper > self.lower, self.upper - self.lower, np.inf)
        return natural_sizes([(values[0], slopes)], inside, np.maximum(np.abs(response), self.unit), widest)

    def _newton(self, response: Array, given: Array, floor: Array) -> Array | None:
        stepper, pairs, width = RootStepper("geometric"), self.pairs, len(response)
        thin = sparse.csr_matrix((width, 0)), sparse.csr_matrix((0, width))
        best, least, waited = response, np.inf, 0
        for _ in range(100):
            size = np.maximum(np.abs(response), floor)
            values, slopes, scale = self._linearized(response, given, size)
            phi, *by_side = fischer_burmeister(*pairs.gaps(response, size))
            residual = np.append(values / scale, phi)
            error = float(np.abs(residual).max())
            waited = 0 if error < 0.9 * least else waited + 1
            best, least = (response, error) if error < least else (best, least)
            if not 1e-14 < error < np.inf or waited >= (1 if least < _SOLVED else 15):
                break
            entries = np.nan_to_num(
                slopes.values[0] * size[slopes.columns] / scale[slopes.rows], posinf=1e8, neginf=-1e8
            )
            rows = np.append(slopes.rows, np.tile(len(values) + np.arange(len(pairs)), 2))
            core = sparse.csr_matrix(
                (np.append(entries, by_side * pairs.signs), (rows, np.append(slopes.columns, pairs.places))),
                (width, width),
            )

            def attempt(
                step: Array, here: Array = response, size: Array = size, scale: Array = scale
            ) -> Trial:
                there, own = here + step * size, slice(self.strategies)
                there[own] = np.clip(there[own], self.lower[own], self.upper[own])
                values = self._kernel(there[None], given[None])[0][0]
                phi = fischer_burmeister(*pairs.gaps(there, size))[0]
                return Trial((there - here) / size, np.append(values / scale, phi), there)

            if (trial := stepper.step(residual, Arrowhead(core, *thin), attempt)) is None:
                break
            response = trial.point
        return np.clip(best, self.lower, self.upper) if least <= _SOLVED else None

    def _linearized(self, response: Array, given: Array, size: Array) -> tuple[Array, SparseBatch, Array]:
        """The equations, their slopes, and their sizes without what is steep only right at a bound."""
        values, slopes = self._kernel(response[None], given[None])
        nearby = self._kernel(self._inside(response, size)[None], given[None])[1]
        steepness = magnitude(np.fmin(np.abs(slopes.values), np.abs(nearby.values)))
        scale = SparseBatch(slopes.shape, slopes.rows, slopes.columns, steepness).times(size[None])[0]
        return values[0], slopes, np.where(scale > 0, scale, 1.0)

    def _inside(self, response: Array, size: Array) -> Array:
        margin = np.minimum(1e-3 * size, (self.upper - self.lower) / 2)
        return np.clip(response, self.lower + margin, self.upper - margin)
