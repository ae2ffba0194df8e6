"""Convert a MATPOWER case to the network of a DC market, by MATPOWER's conventions."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from ...sim.model.arrays import Array, Indices, Mask
from ...sim.model.errors import InputError
from ...sim.model.network import Links, Network
from .matpower import LARGEST_NUMBER, MatpowerCase

_REFERENCE, _ISOLATED = 3, 4
"""MATPOWER's types of a bus whose angle is given, and of one that is out of service."""
_SMALLEST_DIVISOR = 1 / LARGEST_NUMBER
"""A smaller reactance is zero. A tap ratio or a step between a cost curve's outputs must exceed it."""
_MAX_OUTPUT_RANGE = 1e7
"""The most MW that a generator offers above its Pmin, or above zero. It makes an infinite Pmax finite."""
_NONCONVEXITY = 1e-4
"""A cost curve gets a warning if making it convex raises a point by more than this share of its largest."""
_LEFT_OUT = {
    "reserves": "Reserves",
    "if": "Interface limits",
    "A": "Extra constraints",
    "N": "Extra costs",
    "storage": "Storage units",
    "switch": "Switches",
    "softlims": "Soft limits",
}
"""The fields of a case that the market ignores, with their names in the warning."""
_IGNORED_COLUMNS = {
    "Start-up and shut-down costs": ("gencost", slice(1, 3)),
    "Ramp rates": ("gen", slice(16, 19)),
}
"""Columns that would change a market's outcome over time. The others that are not read concern AC flows."""
_DESCRIPTIVE = {"version", "areas", "bus_name", "gen_name", "gentype", "genfuel", "branch_name", "dcline"}
"""Fields that need no warning as unknown ones."""


def network_of(case: MatpowerCase, dc_lines: bool = False) -> Network:
    """The buses, generators and branches that are in service. Raises `InputError` for inconsistent data.

    The columns that are read, counted from 0, are these. Of bus: 0 number, 1 type, 2 load, 4 shunt
    conductance, 6 area and, of reference buses, 8 angle. Of gen: 0 bus, 7 status, 8 Pmax and 9 Pmin. Of
    branch: 0 and 1 its ends, 3 reactance, 5 rating, 8 tap ratio, 9 phase shift, 10 status, and 11 and 12 the
    limits on the angle difference. With `dc_lines`, the case's DC lines become links.
    """
    bus, gen, branch, gencost = (case.tables[key] for key in ("bus", "gen", "branch", "gencost"))

    def expect(holds: Any, table: str, problem: str) -> None:
        if not np.all(holds):
            raise InputError(f"row {np.argmin(holds) + 1} of {table} {problem}.", source=case.source)

    for table, columns in (("bus", [0, 1, 2, 4, 6]), ("gen", [0, 7, 9]), ("branch", [0, 1, 3, 8, 9, 10])):
        is_finite = (np.abs(case.tables[table][:, columns]) < LARGEST_NUMBER).all(axis=1)
        expect(is_finite, table, "holds a number that is not finite")
    expect((bus[:, [0, 6]] % 1 == 0).all(axis=1), "bus", "has a bus or area number that is not whole")
    is_first = np.isin(np.arange(len(bus)), np.unique(bus[:, 0], return_index=True)[1])
    expect(is_first, "bus", "repeats a bus number")
    expect(np.isin(gen[:, 0], bus[:, 0]), "gen", "is at a bus that the case does not have")
    has_ends = np.isin(branch[:, :2], bus[:, 0]).all(axis=1)
    expect(has_ends, "branch", "ends at a bus that the case does not have")
    if len(gencost) not in (len(gen), 2 * len(gen)):
        raise InputError(f"gencost has {len(gencost)} rows for {len(gen)} generators.", source=case.source)
    bus = bus[bus[:, 1] != _ISOLATED]
    gen_on = (gen[:, 7] > 0) & np.isin(gen[:, 0], bus[:, 0])
    branch_on = (branch[:, 10] != 0) & np.isin(branch[:, :2], bus[:, 0]).all(axis=1)
    if not gen_on.any():
        raise InputError("no generator is in service.", source=case.source)
    expect(~gen_on | (gen[:, 9] <= gen[:, 8]), "gen", "has a Pmin above its Pmax")
    has_reactance = np.abs(branch[:, 3]) > _SMALLEST_DIVISOR
    expect(~branch_on | has_reactance | (branch[:, 9] == 0), "branch", "has a phase shift and no reactance")
    has_valid_tap = (branch[:, 8] == 0) | (np.abs(branch[:, 8]) > _SMALLEST_DIVISOR)
    expect(~branch_on | has_valid_tap, "branch", "has a tap ratio next to zero")
    expect(~branch_on | (branch[:, 5] >= 0), "branch", "has a negative rating")

    def bus_indices(numbers: Array) -> Indices:
        order = np.argsort(bus[:, 0])
        return order[np.searchsorted(bus[:, 0], numbers, sorter=order)]

    curves, warnings = [], []
    for row in np.flatnonzero(gen_on):
        most = min(gen[row, 8], max(gen[row, 9], 0) + _MAX_OUTPUT_RANGE)
        try:
            curves.append(_cost_curve(gencost[row], gen[row, 9], most))
        except ValueError as problem:
            raise InputError(f"row {row + 1} of gencost {problem}.", source=case.source) from None
    least_costs, pieces, is_nonconvex = zip(*curves, strict=True)
    if nonconvex := (np.flatnonzero(gen_on)[np.array(is_nonconvex)] + 1).tolist():
        warnings.append(
            f"The costs of generators {str(nonconvex[:8])[1:-1]} are not convex; as in MATPOWER, the highest "
            "segment counts."
        )
    warnings += _ignored(case, gen_on, dc_lines)
    ends = bus_indices(branch[branch_on, :2].T)
    fixed_angles = _fixed_angles(bus, ends, case.source)
    if fixed_angles:
        numbers = [int(bus[index, 0]) for index, _ in fixed_angles]
        warnings.append(
            f"The reference buses {str(numbers[:8])[1:-1]} are connected. As in MATPOWER, each keeps its "
            "angle, which limits the flows between them."
        )
    segments = np.hstack(pieces)
    return Network(
        bus[:, 0].astype(np.intp),
        bus[:, 6].astype(np.intp),
        bus[:, 2],
        bus[:, 4],
        np.flatnonzero(gen_on) + 1,
        len(gen),
        bus_indices(gen[gen_on, 0]),
        gen[gen_on, 9],
        np.array(least_costs),
        np.repeat(np.arange(len(curves)), [each.shape[1] for each in pieces]),
        segments[0],
        segments[1],
        segments[2],
        np.flatnonzero(branch_on) + 1,
        ends,
        *_branch_model(branch[branch_on], case.base),
        tuple(warnings),
        links=_links(case, bus[:, 0], bus_indices) if dc_lines else None,
        fixed_angles=fixed_angles,
    )


def _branch_model(branch: Array, base: float) -> tuple[Array, Array, Array]:
    """The branches' susceptances, the flows of their phase shifts, and the limits on their flows."""
    has_reactance = np.abs(branch[:, 3]) > _SMALLEST_DIVISOR
    susceptance = (
        base / np.where(has_reactance, branch[:, 3], 1.0) / np.where(branch[:, 8] == 0, 1.0, branch[:, 8])
    )
    shift_flow = -susceptance * np.radians(branch[:, 9])
    rating = np.where(branch[:, 5] == 0, np.inf, branch[:, 5])
    angles = branch[:, 11:13] if branch.shape[1] >= 13 else np.zeros((len(branch), 2))
    is_free = ((angles == 0).all(axis=1) | ~has_reactance)[:, None] | ~(np.abs(angles) < 360)
    angle_limits = np.radians(np.where(is_free, [-np.inf, np.inf], angles))
    by_angle = np.sort(susceptance[:, None] * angle_limits) + shift_flow[:, None]
    limits = np.array([np.maximum(-rating, by_angle[:, 0]), np.minimum(rating, by_angle[:, 1])])
    return np.where(has_reactance, susceptance, np.inf), shift_flow, limits


def _fixed_angles(bus: Array, ends: Indices, source: str) -> tuple[tuple[int, float], ...]:
    """The reference buses that share an island with another, and their angles. A lone one's angle is moot."""
    references = np.flatnonzero(bus[:, 1] == _REFERENCE)
    if len(references) < 2:
        return ()
    from scipy.sparse import csgraph, csr_matrix

    graph = csr_matrix((np.ones(ends.shape[1]), tuple(ends)), (len(bus), len(bus)))
    island = csgraph.connected_components(graph, directed=False)[1][references]
    references = references[np.bincount(island)[island] > 1]
    angles = np.radians(bus[references, 8]) if bus.shape[1] > 8 else np.zeros(len(references))
    if not np.isfinite(angles).all():
        raise InputError("a reference bus has an angle that is not finite.", source=source)
    return tuple(zip(references.tolist(), angles.tolist(), strict=True))


def _ignored(case: MatpowerCase, gen_on: Mask, dc_lines: bool) -> list[str]:
    """Warnings about the fields and columns that hold data which the market does not read."""
    fields = {name.partition(".")[0] for name, body in case.others.items() if re.search(r"\d", body)}
    warnings = [f"{words} in the case are left out." for key, words in _LEFT_OUT.items() if key in fields]
    if "dcline" in fields and not dc_lines:
        warnings.append("DC lines in the case are left out. Set dc_lines to true to model them.")
    if unknown := sorted(fields - _LEFT_OUT.keys() - _DESCRIPTIVE - {"dclinecost"}):
        warnings.append(f"These fields of the case are not read: {', '.join(unknown[:12])}.")
    for words, (table, columns) in _IGNORED_COLUMNS.items():
        if np.nan_to_num(case.tables[table][: len(gen_on)][gen_on, columns]).any():
            warnings.append(f"{words} in {table} are ignored: each round of a MATPOWER case stands alone.")
    if np.nan_to_num(case.tables["gencost"][len(gen_on) :, 4:]).any():
        warnings.append("Costs of reactive power in gencost are ignored.")
    return warnings


def _links(case: MatpowerCase, buses: Array, bus_indices: Callable[[Array], Indices]) -> Links | None:
    """The DC lines in service, named by their rows, as under MATPOWER's `toggle_dcline`.

    The columns that are read are 0 and 1 the ends, 2 status, 9 and 10 the limits on the flow, and 15 and 16
    the constant and the linear loss.
    """
    if not len(lines := case.optional_table("dcline")):
        return None
    costs = case.optional_table("dclinecost")
    if len(costs) not in (0, len(lines)):
        raise InputError(f"dclinecost has {len(costs)} rows for {len(lines)} DC lines.", source=case.source)
    rows, coefficients = [], []
    for row, line in enumerate(lines):
        problem = None
        if not np.isin(line[:2], case.tables["bus"][:, 0]).all():
            problem = "ends at a bus that the case does not have"
        elif line[2] <= 0 or not np.isin(line[:2], buses).all():
            continue
        elif not (np.abs(line[[2, 15, 16]]) < LARGEST_NUMBER).all():
            problem = "holds a number that is not finite"
        elif not line[9] <= line[10]:
            problem = "has a Pmin above its Pmax"
        if problem:
            raise InputError(f"row {row + 1} of dcline {problem}.", source=case.source)
        try:
            constant, curve, _ = (
                _cost_curve(costs[row], 0.0, 1.0) if len(costs) else (0.0, np.zeros((3, 1)), 0)
            )
            if len(costs) and (constant or (costs[row, 0] == 1 and costs[row, 3] > 2)):
                raise ValueError("must be a line or a parabola through the origin")
        except ValueError as cause:
            raise InputError(f"row {row + 1} of dclinecost {cause}.", source=case.source) from None
        rows.append(row)
        coefficients.append(curve[1:, 0])
    if not rows:
        return None
    lines, (linear, quadratic) = lines[rows], np.array(coefficients).T
    least, most = lines[:, 9:11].clip(-_MAX_OUTPUT_RANGE, _MAX_OUTPUT_RANGE).T
    series = (each[None] for each in (least, most, 1 - lines[:, 16], linear, quadratic))
    return Links(tuple(str(row + 1) for row in rows), bus_indices(lines[:, :2].T), lines[:, 15], *series)


def _cost_curve(row: Array, least: float, most: float) -> tuple[float, Array, bool]:
    """Convert a row of gencost to convex segments that cover the outputs from `least` to `most`.

    Returns the cost at `least`; an array of shape (3, segments) with their widths, linear coefficients and
    quadratic coefficients; and whether the cost was not convex. A piecewise linear cost (model 1) is replaced
    by the upper envelope of its lines, and a polynomial (model 2) gives one segment. Raises `ValueError` for
    a malformed row.
    """
    if row[0] not in (1, 2) or row[3] not in range(len(row)):
        raise ValueError("needs a model of 1 or 2, and the number of its terms")
    count = int(row[3] * (3 - row[0]))
    if len(numbers := row[4 : 4 + count]) < count or not (np.abs(numbers) < LARGEST_NUMBER).all():
        raise ValueError(f"needs {count} finite numbers after its first four")
    if row[0] == 2:
        *higher, quadratic, slope, constant = np.pad(numbers, (3, 0))
        if any(higher) or quadratic < 0:
            raise ValueError("is not a linear or a convex quadratic cost")
        segment = np.array([[most - least], [slope + 2 * quadratic * least], [quadratic]])
        return constant + slope * least + quadratic * least**2, segment, False
    outputs, costs = numbers[::2], numbers[1::2]
    if not 2 <= len(outputs) <= 500 or (np.diff(outputs) <= _SMALLEST_DIVISOR).any():
        raise ValueError("needs from 2 to 500 points, with rising outputs")
    slopes = np.diff(costs) / np.diff(outputs)
    intercepts = costs[:-1] - slopes * outputs[:-1]
    line, at, segments = int(np.argmax(intercepts + slopes * least)), least, []
    while not segments or at < most:  # along the upper envelope of the segments' lines
        steeper = np.flatnonzero(slopes > slopes[line])
        crossings = (intercepts[line] - intercepts[steeper]) / (slopes[steeper] - slopes[line])
        crossings = np.append(crossings, most).clip(at, most)
        segments.append([crossings.min() - at, slopes[line], 0.0])
        line, at = np.append(steeper, line)[crossings.argmin()], crossings.min()
    raised_by = (intercepts[:, None] + slopes[:, None] * outputs).max(axis=0) - costs
    is_nonconvex = bool(raised_by.max() > _NONCONVEXITY * np.abs(costs).max())
    return float((intercepts + slopes * least).max()), np.array(segments).T, is_nonconvex
