"""All players' KKT conditions as one scaled nonsmooth equation (Dutang, 2012, sections 2.1 and 2.4).

The unknowns are the profile, then a multiplier for each constraint: the players' own, the bounds, and
the shared ones if their prices are common.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...sim.model.arrays import Array
from ...sim.numerics.arrowhead import Arrowhead
from ...sim.numerics.complementarity import Complementarity
from ..floor import Floor
from .linearization import Linearization, equation_rows


@dataclass(frozen=True)
class Scaling:
    """Typical sizes of the variables, the forces on them, the multipliers and the constraints."""

    size: Array
    force: Array
    multiplier: Array
    row: Array

    @property
    def unknowns(self) -> Array:
        return np.append(self.size, self.multiplier)

    def drift(self, other: "Scaling") -> float:
        """The largest factor between the two."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return float(np.exp(np.abs(np.log(np.concatenate([mine / theirs for mine, theirs in pairs]))).max()))


class KktSystem:
    """The layout of the equation for one game."""

    def __init__(self, floor: Floor, common: bool, phi: Complementarity) -> None:
        traced = floor.traced
        self.floor, self.common, self.phi, self.width = floor, common, phi, len(traced.start)
        self.bounded, signs, edges, fixed = traced.bounds
        self.bounds = sparse.csr_matrix(
            (signs, (np.arange(len(signs)), self.bounded)), (len(signs), self.width)
        )
        self.limits = signs * edges
        own, shared = equation_rows(traced, common), traced.shared.equal[: None if common else 0]
        self.equal = np.concatenate([own, fixed, shared])
        self.own_rows, self.shared_rows = len(own), len(shared)

    def at(self, unknowns: Array) -> "KktPoint":
        return KktPoint(self, unknowns)


class KktPoint:
    """The conditions at one value of the unknowns."""

    def __init__(self, system: KktSystem, unknowns: Array) -> None:
        self._system, self.unknowns = system, unknowns
        self.profile, self.multipliers = np.split(unknowns, [system.width])
        own, on_bounds, prices = np.split(
            self.multipliers, [system.own_rows, len(system.equal) - system.shared_rows]
        )
        self.prices = prices if system.common else None
        self._linear = linear = Linearization(system.floor, self.profile, own, self.prices)
        self.force = linear.vector("force") + system.bounds.T @ on_bounds
        self.rows = np.concatenate(
            [linear.vector("rows"), system.bounds @ self.profile - system.limits, linear.appraisal.excess]
        )

    def residual(self, scaling: Scaling) -> Array:
        rows = self.rows / scaling.row
        complementarity = self._system.phi(self.multipliers / scaling.multiplier, -rows)[0]
        return np.append(self.force / scaling.force, np.where(self._system.equal, rows, complementarity))

    @cached_property
    def error(self) -> float:
        """The largest relative violation, whatever the complementarity function and the working scaling."""
        scaling = self.cautious_scaling
        rows = self.rows / scaling.row
        apart = np.where(self._system.equal, rows, np.minimum(self.multipliers / scaling.multiplier, -rows))
        error = np.abs(np.append(self.force / scaling.force, apart)).max()
        return float(error) if np.isfinite(error) else np.inf

    @cached_property
    def cautious_scaling(self) -> Scaling:
        """Forces are measured against all that pulls on their variable."""
        return self._scaling(self._linear.slope)

    @cached_property
    def scaling(self) -> Scaling:
        """Forces are measured by the moves that they call for, which is how they compare with slacks."""
        slope, stiffness = self._linear.slope, self._linear.vector("stiffness")
        return self._scaling(np.where(stiffness > 1e-7 * slope, stiffness + 1e-4 * slope, slope))

    def jacobian(self, scaling: Scaling, slopes: tuple[Array, Array] | None = None) -> Arrowhead:
        """The scaled Jacobian: the members' blocks, plus what passes through the signals and the prices.

        `slopes` replaces the complementarity function's derivatives, by multiplier and by slack.
        """
        system, linear, appraisal = self._system, self._linear, self._linear.appraisal
        count, shared, signals = len(system.equal), system.shared_rows, len(linear.signals.values)
        by_multiplier, by_slack = (
            slopes or system.phi(self.multipliers / scaling.multiplier, -self.rows / scaling.row)[1:]
        )
        by_multiplier = np.where(system.equal, 0.0, by_multiplier) / scaling.multiplier
        by_row = sparse.diags(np.where(system.equal, 1.0, -by_slack) / scaling.row)
        is_price = np.arange(count) >= count - shared

        def zeros(height: int, width: int) -> Any:
            return sparse.csr_matrix((height, width))

        rows_held = sparse.vstack([linear.diagonal("rows_held"), system.bounds, zeros(shared, system.width)])
        pulls = sparse.vstack([self._rows_by_x[: count - shared], zeros(shared, system.width)]).T
        # A price's own row has no diagonal when its constraint binds, so the core gets a 1 there, and the
        # thin part takes it back.
        own = sparse.diags(np.where(is_price, 1 / scaling.multiplier, by_multiplier))
        core = sparse.bmat([[linear.diagonal("force_held"), pulls], [by_row @ rows_held, own]], format="csr")
        spread = linear.signals_by_x
        force_by_signals = (
            linear.by_signals("force_by_signals") + spread.T @ appraisal.signal_prices_by_signals.matrix()
        )
        rows_by_signals = sparse.vstack(
            [
                linear.by_signals("rows_by_signals"),
                zeros(len(system.limits), signals),
                appraisal.excess_by_signals.matrix(),
            ]
        )
        prices = sparse.eye(shared, count, count - shared, format="csr")
        taken_back = sparse.diags(by_multiplier - 1 / scaling.multiplier) @ prices.T
        left = sparse.bmat(
            [[force_by_signals, linear.excess_by_x.T], [by_row @ rows_by_signals, taken_back]], format="csr"
        )
        right = sparse.bmat(
            [[spread, zeros(signals, count)], [zeros(shared, system.width), prices]], format="csr"
        )
        outer, inner = (
            sparse.diags(np.append(1 / scaling.force, np.ones(count))),
            sparse.diags(scaling.unknowns),
        )
        right = right @ inner
        reach = np.asarray(abs(right).sum(axis=1)).ravel()
        reach = np.where(reach > 0, reach, 1.0)
        return Arrowhead(
            outer @ core @ inner, outer @ left @ sparse.diags(reach), sparse.diags(1 / reach) @ right
        )

    @cached_property
    def _rows_by_x(self) -> Any:
        return sparse.vstack(
            [self._linear.diagonal("rows_by_x"), self._system.bounds, self._linear.excess_by_x], format="csr"
        )

    def _scaling(self, force: Array) -> Scaling:
        system, linear = self._system, self._linear
        size = system.floor.traced.size(self.profile)
        row = np.concatenate([linear.vector("row_size"), size[system.bounded], linear.excess_size])
        row = np.where(row > 0, row, np.where(self.rows != 0, np.abs(self.rows), 1.0))
        # A multiplier of this size, acting through its constraint, moves that constraint by its own size.
        slopes = self._rows_by_x
        give = slopes.multiply(slopes) @ (size / force)
        fallback = np.median(force * size) / row
        return Scaling(size, force, np.where(give > 0, (abs(slopes) @ size) / give, fallback), row)
