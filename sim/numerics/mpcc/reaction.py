"""The followers' KKT conditions as one system, which a leader solves to predict their response."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...model.arrays import Array, Indices, Mask, magnitude
from ..autodiff.kernel import Kernel, SparseBatch
from ..autodiff.symbolic import symbols
from ..complementarity.functions import fischer_burmeister
from ..complementarity.globalization import RootStepper, Trial
from ..complementarity.solve import solve_complementarity
from ..linalg.arrowhead import Arrowhead
from ..linalg.scaling import natural_sizes
from ..linalg.triplets import Triplets
from ..nlp.active_set import push_inside
from ..nlp.convex_program import ConvexProgram
from ..tolerances import FEASIBILITY, LAST_DIGITS
from .jacobian import kkt_jacobian
from .pairs import Pairs

_INACTIVE = 1e-5
"""A constraint with a larger relative slack is inactive, so its estimated multiplier is zero."""


@dataclass(frozen=True)
class FollowerKktSystem:
    """The followers' KKT conditions, as equations and complementarity pairs in a *response*.

    A response is a vector of the followers' strategies, then their multipliers, their constraints' slacks,
    and the sums that have variables of their own. Throughout, `given` is the leaders' part of the signals.
    """

    function: Any
    """A CasADi function from a response and `given` to the equations' values and to all signals."""
    completion: Kernel
    """Maps a response and `given` to the response whose slacks and sums fit its strategies."""
    pairs: Pairs
    lower: Array
    upper: Array
    unit: Array
    strategies: int
    """How many entries of a response are strategies."""
    multipliers: int
    """How many multipliers follow them."""
    prices: Indices
    """The entries of a response that are shadow prices in some leader's formulas."""
    is_unique: bool
    """Whether the strategies and those prices are proven to be the same in every solution."""
    is_qualified: bool
    """Whether a constraint qualification is proven, so that every equilibrium solves these conditions."""

    @cached_property
    def is_outcome(self) -> Mask:
        """For each entry of a response, whether leaders may care for it: the strategies, and `prices`."""
        entries = np.arange(len(self.unit))
        return (entries < self.strategies) | np.isin(entries, self.prices)

    @cached_property
    def partners(self) -> tuple[Indices, Indices]:
        """The entry of a response that each equation belongs to: for all but the sums, then for those.

        A stationarity condition belongs to its strategy, and a constraint to its multiplier.
        """
        (sides, duals), first_slack = self.pairs.indices, self.strategies + self.multipliers
        on_slacks, unpaired = duals[sides >= first_slack], np.setdiff1d(np.arange(first_slack), duals)
        return np.append(unpaired, on_slacks), np.arange(first_slack + len(on_slacks), len(self.unit))

    @cached_property
    def _kernel(self) -> Kernel:
        response, given = (symbols("input", self.function.numel_in(index)) for index in (0, 1))
        equations = self.function(response, given)[0]
        return Kernel([response, given], [equations], [kkt_jacobian(equations, response)])

    def complete(self, response: Array, given: Array) -> Array:
        """Clip a response to its bounds, and recompute its slacks and sums from its strategies."""
        return self.completion(np.clip(response, self.lower, self.upper)[None], given[None])[0][0]

    def solve(self, start: Array, given: Array) -> Array | None:
        """Solve from `start` by Newton's method on the Fischer-Burmeister equation; None if that fails.

        Where the followers have many equal answers its system is singular, and an interior path leads to one.
        """
        start = self.complete(start, given)
        least_size = self._least_size(start, given)
        # Positive multipliers keep the first Jacobian regular where a start without them fails.
        positive = start.copy()
        positive[self.pairs.indices[1]] = np.maximum(start, least_size)[self.pairs.indices[1]]
        found = self._newton(start, given, least_size)
        if found is None:
            found = self._newton(positive, given, least_size)
        if found is None and (inside := _MixedForm(self, given).solve(start)) is not None:
            found = self._newton(inside, given, least_size)
        return found

    def estimate_multipliers(self, strategies: Array, given: Array) -> Array:
        """A response with these strategies and least-squares multipliers, or zero ones if the fit fails."""
        response = self.complete(np.pad(strategies, (0, len(self.unit) - len(strategies))), given)
        size = np.maximum(np.abs(response), self._least_size(response, given))
        values, jacobian, scale = self._linearize(response, given, size)
        own = slice(self.strategies, self.strategies + self.multipliers)
        matrix = (sparse.diags(1 / scale) @ jacobian.matrix()[:, own] @ sparse.diags(size[own])).toarray()
        slack = self.pairs.gaps(response, size)[0] > _INACTIVE
        lower, upper = self.pairs.fix_sides(self.lower, self.upper, np.array([np.zeros_like(slack), slack]))
        if not np.isfinite(np.append(matrix, values)).all():
            return response
        fit = ConvexProgram(matrix.T @ matrix, matrix.T @ (values / scale), np.eye(self.multipliers))
        if (answer := fit.solve(lower[own], upper[own], polish=True)).status == "optimal":
            response[own] = answer.x * size[own]
        return response

    def _least_size(self, response: Array, given: Array) -> Array:
        """The size against which each entry is measured when it is near zero."""
        guess = np.maximum(np.abs(response), self.unit)
        inside = push_inside(response, guess, self.lower, self.upper)
        values, jacobian = self._kernel(inside[None], given[None])
        widest = np.where(self.upper > self.lower, self.upper - self.lower, np.inf)
        return natural_sizes([(values[0], jacobian)], inside, guess, widest)

    def _newton(self, response: Array, given: Array, least_size: Array) -> Array | None:
        """Take globalized semismooth Newton steps, rescaling at each, until the residual stops falling."""
        stepper, pairs, width = RootStepper("geometric"), self.pairs, len(response)
        no_border = sparse.csr_matrix((width, 0)), sparse.csr_matrix((0, width))
        best, least_error, stalls = response, np.inf, 0
        for _ in range(100):
            size = np.maximum(np.abs(response), least_size)
            values, jacobian, scale = self._linearize(response, given, size)
            phi, *by_side = fischer_burmeister(*pairs.gaps(response, size))
            residual = np.append(values / scale, phi)
            error = float(np.abs(residual).max())
            stalls = 0 if error < 0.9 * least_error else stalls + 1
            best, least_error = (response, error) if error < least_error else (best, least_error)
            if not LAST_DIGITS < error < np.inf or stalls >= (1 if least_error < FEASIBILITY else 15):
                break
            entries = jacobian.values[0] * size[jacobian.columns] / scale[jacobian.rows]
            entries = np.append(np.nan_to_num(entries, posinf=1e8, neginf=-1e8), by_side * pairs.signs)
            rows = np.append(jacobian.rows, np.tile(len(values) + np.arange(len(pairs)), 2))
            columns = np.append(jacobian.columns, pairs.indices)
            matrix = sparse.csr_matrix((entries, (rows, columns)), (width, width))

            def trial_at(
                step: Array, here: Array = response, size: Array = size, scale: Array = scale
            ) -> Trial:
                there, own = here + step * size, slice(self.strategies)
                there[own] = np.clip(there[own], self.lower[own], self.upper[own])
                values = self._kernel(there[None], given[None])[0][0]
                phi = fischer_burmeister(*pairs.gaps(there, size))[0]
                return Trial((there - here) / size, np.append(values / scale, phi), there)

            if (trial := stepper.step(residual, Arrowhead(matrix, *no_border), trial_at)) is None:
                break
            response = trial.point
        return np.clip(best, self.lower, self.upper) if least_error <= FEASIBILITY else None

    def _linearize(self, response: Array, given: Array, size: Array) -> tuple[Array, SparseBatch, Array]:
        """The equations' values, their Jacobian, and the size of each one's terms.

        For those sizes, a derivative that blows up at a bound is taken slightly inside.
        """
        values, jacobian = self._kernel(response[None], given[None])
        nearby = self._kernel(push_inside(response, size, self.lower, self.upper)[None], given[None])[1]
        slopes = magnitude(np.fmin(np.abs(jacobian.values), np.abs(nearby.values)))
        scale = SparseBatch(jacobian.shape, jacobian.rows, jacobian.columns, slopes).times(size[None])[0]
        return values[0], jacobian, np.where(scale > 0, scale, 1.0)


class _MixedForm:
    """A `FollowerKktSystem` as a `ComplementarityProblem`: without its slacks and its bounds' multipliers."""

    signs, is_affine, is_curved = None, False, True

    def __init__(self, system: FollowerKktSystem, given: Array) -> None:
        self._system, self._given = system, given
        self._is_bound = system.pairs.indices[0] < system.strategies
        self._entries = entries = np.concatenate(system.partners)
        self._signs = np.where(entries < system.strategies, 1.0, -1.0)
        self.lower, self.upper = system.lower[entries], system.upper[entries]
        self.owners = np.zeros(len(entries), dtype=np.intp)

    def linearize(self, point: Array) -> tuple[Array, Triplets]:
        values, jacobian = self._system._kernel(self._response(point)[None], self._given[None])
        place = np.full(len(self._system.unit), -1)
        place[self._entries] = np.arange(len(point))
        kept = place[jacobian.columns] >= 0
        rows, columns = jacobian.rows[kept], place[jacobian.columns[kept]]
        slopes = self._signs[rows] * jacobian.values[0, kept]
        return self._signs * values[0], Triplets((len(point), len(point)), rows, columns, slopes)

    def solve(self, start: Array) -> Array | None:
        """The response at the end of an interior path that begins near the response `start`, or None."""
        if (model := solve_complementarity(self, start[self._entries])) is None:
            return None
        response, pairs = self._response(model.point), self._system.pairs
        sides, duals = pairs.indices[:, self._is_bound]
        response[duals] = (pairs.signs[0, self._is_bound] * model.values[sides]).clip(min=0)
        return self._system.complete(response, self._given)

    def _response(self, point: Array) -> Array:
        response = np.zeros(len(self._system.unit))
        response[self._entries] = point
        return response
