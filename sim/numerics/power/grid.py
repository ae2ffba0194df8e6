"""The constraints of a DC power flow: the balance at each bus, and the flows on branches and links."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...model.arrays import Array, Indices, Mask
from ...model.network import Network, rows_of
from .auction import LinkResult
from .program import Assembly

_COUPLER = 1e5
"""A branch with this many times the median susceptance gets flow variables: angles would not resolve it."""


@dataclass(frozen=True)
class GridBlocks:
    """The grid's rows and columns in a program, by snapshot and element."""

    balance: Indices
    limits: Indices
    """The rows of the branches that have limits."""
    angles: Indices
    couplers: Indices
    """The couplers' flows forward and backward, of shape (2, snapshots, couplers)."""
    links: Indices
    shift_flow: Array
    """By snapshot and branch."""


class Grid:
    """The topology of a network. Angles are scaled by the median susceptance, so that they are in MW."""

    def __init__(self, network: Network) -> None:
        from scipy.sparse.csgraph import connected_components

        self._network, buses, (starts, ends) = network, len(network.buses), network.ends
        sizes = np.abs(network.susceptance)
        scale = np.median(sizes[np.isfinite(sizes)]) if np.isfinite(sizes).any() else 1.0
        self._susceptance, self._is_coupler = network.susceptance / scale, sizes > _COUPLER * scale
        self._line_susceptance = np.where(self._is_coupler, 0.0, self._susceptance)
        series = network.flow_limit_series
        has_limit = np.isfinite(network.flow_limits if series is None else series).any(axis=0)
        self._is_limited = has_limit & ~self._is_coupler

        graph = sparse.csr_matrix((np.ones(len(starts)), (starts, ends)), (buses, buses))
        island = connected_components(graph, directed=False)[1]
        self.references: Indices = np.unique(island, return_index=True)[1]
        """One bus of each island, whose angle is fixed."""
        self._angles = np.repeat([[-np.inf], [np.inf]], buses, axis=1)
        for bus, angle in network.fixed_angles:
            self.references[island[bus]], self._angles[:, bus] = bus, angle * scale
        self._angles[:, self.references] = np.nan_to_num(self._angles[:, self.references], posinf=0, neginf=0)

    def add_to(self, assembly: Assembly, first: int, weights: Array) -> GridBlocks:
        """Add the snapshots from `first`. Each balance's bounds hold its constant terms, without demand."""
        network, count, buses = self._network, len(weights), len(self._network.buses)
        (starts, ends), links = network.ends, network.links
        is_line, is_limited, is_coupler = ~self._is_coupler, self._is_limited, self._is_coupler
        shift_flow = rows_of(np.atleast_2d(network.shift_flow), first, count)
        shift = np.where(is_line, shift_flow, 0.0)
        constant = np.array(
            [np.bincount(starts, row, buses) - np.bincount(ends, row, buses) for row in shift]
        )
        if links is not None:
            constant = constant + np.bincount(links.ends[1], links.fixed_loss, buses)
        balance = assembly.constraints((count, buses), constant, constant)
        angles = assembly.variables((count, buses), *self._angles)

        def add_angle_difference(rows: Indices, which: Mask, factor: Array | float) -> None:
            assembly.add(rows, angles[:, starts[which]], factor)
            assembly.add(rows, angles[:, ends[which]], -factor)

        add_angle_difference(balance[:, starts[is_line]], is_line, -self._susceptance[is_line])
        add_angle_difference(balance[:, ends[is_line]], is_line, self._susceptance[is_line])
        if network.flow_limit_series is None:
            lower, upper = network.flow_limits[:, None]
        else:
            upper = rows_of(network.flow_limit_series, first, count)
            lower = -upper
        bounds = (lower - shift)[:, is_limited], (upper - shift)[:, is_limited]
        limits = assembly.constraints((count, is_limited.sum()), *bounds)
        add_angle_difference(limits, is_limited, self._susceptance[is_limited])

        # A flow in each direction, so that ties can be broken against power that circles between couplers.
        sides = np.array([lower, -upper])[..., is_coupler], np.array([upper, -lower])[..., is_coupler]
        couplers = assembly.variables((2, count, is_coupler.sum()), *(side.clip(min=0) for side in sides))
        reactance, direction = 1 / self._susceptance[is_coupler], np.array([1.0, -1.0])[:, None, None]
        offset = -reactance * shift_flow[:, is_coupler]
        laws = assembly.constraints(couplers.shape[1:], offset, offset)
        add_angle_difference(laws, is_coupler, 1.0)
        assembly.add(laws, couplers, -direction * reactance)
        assembly.add(balance[:, starts[is_coupler]], couplers, -direction)
        assembly.add(balance[:, ends[is_coupler]], couplers, direction)

        sent = np.empty((count, 0), dtype=np.intp)
        if links is not None:
            series = links.min_flow, links.max_flow, links.linear_cost, links.quadratic_cost, links.efficiency
            least, most, linear, quadratic, efficiency = (rows_of(each, first, count) for each in series)
            sent = assembly.variables(least.shape, least, most, weights * linear, weights * quadratic)
            assembly.add(balance[:, links.ends[0]], sent, -1.0)
            assembly.add(balance[:, links.ends[1]], sent, efficiency)
        return GridBlocks(balance, limits, angles, couplers, sent, shift_flow)

    def flows(self, blocks: GridBlocks, x: Array) -> Array:
        """The flow on each branch in each snapshot."""
        angles, (starts, ends) = x[blocks.angles], self._network.ends
        flows = self._line_susceptance * (angles.take(starts, 1) - angles.take(ends, 1)) + blocks.shift_flow
        if blocks.couplers.size:
            flows[:, self._is_coupler] = x[blocks.couplers[0]] - x[blocks.couplers[1]]
        return flows

    def link_result(self, blocks: GridBlocks, x: Array, first: int, hours: Array) -> LinkResult:
        """The use of the links in the first snapshots, for which `hours` is a column."""
        sent, links = x[blocks.links[: len(hours)]], self._network.links
        if links is None:
            return LinkResult(sent, sent, sent)
        series = links.efficiency, links.linear_cost, links.quadratic_cost
        efficiency, linear, quadratic = (rows_of(each, first, len(hours)) for each in series)
        return LinkResult(
            sent, efficiency * sent - links.fixed_loss, hours * (linear + quadratic * sent) * sent
        )
