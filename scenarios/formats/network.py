"""From a MATPOWER case to the network of a DC market, by MATPOWER's conventions."""

import re
from typing import Any

import numpy as np

from ...sim.model.arrays import Array, Indices
from ...sim.model.errors import InputError
from ...sim.model.power import Network
from .matpower import MatpowerCase

_ISOLATED, _HUGE = 4, 1e12
_LEFT_OUT = {
    "dcline": "DC lines",
    "reserves": "Reserves",
    "if": "Interface limits",
    "A": "Extra constraints",
    "N": "Extra costs",
    "storage": "Storage units",
    "switch": "Switches",
}


def network_of(case: MatpowerCase) -> Network:
    bus, gen, branch, gencost = (case.tables[key] for key in ("bus", "gen", "branch", "gencost"))

    def expect(holds: Any, table: str, problem: str) -> None:
        if not np.all(holds):
            raise InputError(f"row {np.argmin(holds) + 1} of {table} {problem}.", source=case.source)

    for table, columns in (("bus", [0, 1, 2, 4, 6]), ("gen", [0, 7, 9]), ("branch", [0, 1, 3, 8, 9, 10])):
        expect(
            (np.abs(case.tables[table][:, columns]) < _HUGE).all(axis=1),
            table,
            "holds a number that is not finite",
        )
    expect((bus[:, [0, 6]] % 1 == 0).all(axis=1), "bus", "has a bus or area number that is not whole")
    expect(
        np.isin(np.arange(len(bus)), np.unique(bus[:, 0], return_index=True)[1]),
        "bus",
        "repeats a bus number",
    )
    expect(np.isin(gen[:, 0], bus[:, 0]), "gen", "is at a bus that the case does not have")
    expect(
        np.isin(branch[:, :2], bus[:, 0]).all(axis=1), "branch", "ends at a bus that the case does not have"
    )
    if len(gencost) not in (len(gen), 2 * len(gen)):
        raise InputError(f"gencost has {len(gencost)} rows for {len(gen)} generators.", source=case.source)
    bus = bus[bus[:, 1] != _ISOLATED]
    runs, carries = (
        (gen[:, 7] > 0) & np.isin(gen[:, 0], bus[:, 0]),
        (branch[:, 10] != 0) & np.isin(branch[:, :2], bus[:, 0]).all(axis=1),
    )
    if not runs.any():
        raise InputError("no generator is in service.", source=case.source)
    expect(~runs | (gen[:, 9] <= gen[:, 8]), "gen", "has a Pmin above its Pmax")
    expect(
        ~carries | (np.abs(branch[:, 3]) > 1 / _HUGE),
        "branch",
        "has no reactance, so its DC flow is not defined",
    )
    expect(
        ~carries | (branch[:, 8] == 0) | (np.abs(branch[:, 8]) > 1 / _HUGE),
        "branch",
        "has a tap ratio next to zero",
    )
    expect(~carries | (branch[:, 5] >= 0), "branch", "has a negative rating")

    def places(numbers: Array) -> Indices:
        order = np.argsort(bus[:, 0])
        return order[np.searchsorted(bus[:, 0], numbers, sorter=order)]

    curves, warnings = [], []
    for row in np.flatnonzero(runs):
        try:
            curves.append(_curve(gencost[row], gen[row, 9], min(gen[row, 8], max(gen[row, 9], 0) + 1e7)))
        except ValueError as problem:
            raise InputError(f"row {row + 1} of gencost {problem}.", source=case.source) from None
    if bent := [int(row) + 1 for row, curve in zip(np.flatnonzero(runs), curves, strict=True) if curve[2]]:
        warnings.append(
            f"The costs of generators {str(bent[:8])[1:-1]} are not convex; as in MATPOWER, the highest "
            "segment counts."
        )
    for key, words in _LEFT_OUT.items():
        if any(
            name.partition(".")[0] == key and re.search(r"\d", body) for name, body in case.others.items()
        ):
            warnings.append(f"{words} in the case are left out.")
    branch = branch[carries]
    susceptance = case.base / branch[:, 3] / np.where(branch[:, 8] == 0, 1.0, branch[:, 8])
    shift_flow, rating = (
        -susceptance * np.radians(branch[:, 9]),
        np.where(branch[:, 5] == 0, np.inf, branch[:, 5]),
    )
    angles = branch[:, 11:13] if branch.shape[1] >= 13 else np.zeros((len(branch), 2))
    is_free = (angles == 0).all(axis=1, keepdims=True) | ~(np.abs(angles) < 360)
    by_angle = (
        np.sort(susceptance[:, None] * np.radians(np.where(is_free, [-np.inf, np.inf], angles)))
        + shift_flow[:, None]
    )
    segments = np.hstack([curve[1] for curve in curves])
    return Network(
        bus[:, 0].astype(np.intp),
        bus[:, 6].astype(np.intp),
        bus[:, 2],
        bus[:, 4],
        np.flatnonzero(runs) + 1,
        len(gen),
        places(gen[runs, 0]),
        gen[runs, 9],
        np.array([curve[0] for curve in curves]),
        np.repeat(np.arange(len(curves)), [curve[1].shape[1] for curve in curves]),
        segments[0],
        segments[1],
        segments[2],
        np.flatnonzero(carries) + 1,
        places(branch[:, :2].T),
        susceptance,
        shift_flow,
        np.array([np.maximum(-rating, by_angle[:, 0]), np.minimum(rating, by_angle[:, 1])]),
        tuple(warnings),
    )


def _curve(row: Array, least: float, most: float) -> tuple[float, Array, bool]:
    """The least output's cost; the segments' widths, slopes and bends; and whether it was made convex."""
    if row[0] not in (1, 2) or row[3] not in range(len(row)):
        raise ValueError("needs a model of 1 or 2, and the number of its terms")
    count = int(row[3] * (3 - row[0]))
    if len(numbers := row[4 : 4 + count]) < count or not (np.abs(numbers) < _HUGE).all():
        raise ValueError(f"needs {count} finite numbers after its first four")
    if row[0] == 2:
        *higher, bend, slope, constant = np.pad(numbers, (3, 0))
        if any(higher) or bend < 0:
            raise ValueError("is not a linear or a convex quadratic cost")
        return (
            constant + slope * least + bend * least**2,
            np.array([[most - least], [slope + 2 * bend * least], [bend]]),
            False,
        )
    outputs, costs = numbers[::2], numbers[1::2]
    if not 2 <= len(outputs) <= 500 or (np.diff(outputs) <= 1 / _HUGE).any():
        raise ValueError("needs from 2 to 500 points, with rising outputs")
    slopes = np.diff(costs) / np.diff(outputs)
    levels = costs[:-1] - slopes * outputs[:-1]
    line, at, segments = int(np.argmax(levels + slopes * least)), least, []
    while not segments or at < most:  # along the upper envelope of the segments' lines
        steeper = np.flatnonzero(slopes > slopes[line])
        crossings = np.append((levels[line] - levels[steeper]) / (slopes[steeper] - slopes[line]), most).clip(
            at, most
        )
        segments.append([crossings.min() - at, slopes[line], 0.0])
        line, at = np.append(steeper, line)[crossings.argmin()], crossings.min()
    excess = (levels[:, None] + slopes[:, None] * outputs).max(axis=0) - costs
    return (
        float((levels + slopes * least).max()),
        np.array(segments).T,
        bool(excess.max() > 1e-4 * np.abs(costs).max()),
    )
