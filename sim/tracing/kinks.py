"""Replace abs, min and max by extra variables, and find out where that changes nothing.

Every kink is written as t = max(a, b). Where a larger t can only hurt, the equation may be relaxed to
t >= a and t >= b, which is the smooth epigraph form. Elsewhere the kink is hard: one of the two
inequalities must be made to hold with equality, and both choices have to be tried.
"""

from dataclasses import dataclass

import numpy as np

from ..model.arrays import Array, Mask
from ..numerics.intervals import enclose
from ..numerics.kernel import Symbolic, casadi, depends, pick, stack, symbols
from ..numerics.tape import Tape

_KINKS = {casadi.OP_FABS, casadi.OP_FMIN, casadi.OP_FMAX}
_MAX_PIECES = 256


@dataclass(frozen=True)
class Lifted:
    """Outputs in terms of new variables `t`, with two rows `a - t, b - t <= 0` for each."""

    outputs: Symbolic
    t: Symbolic
    rows: Symbolic
    exact: Symbolic
    """The value of each t, in the original variables."""
    floor: Array
    """The least value of each t over each box."""


def has_kinks(outputs: Symbolic) -> bool:
    function = casadi.Function("probe", casadi.symvar(outputs), [outputs])
    return any(function.instruction_id(index) in _KINKS for index in range(function.n_instructions()))


def lift(outputs: Symbolic, x: Symbolic, context: Symbolic, low: Array, high: Array) -> Lifted:
    """Lift the kinks that `x` moves. `low` and `high` bound x and the context, one box a row."""
    if not has_kinks(outputs):
        return Lifted(outputs, stack([]), stack([]), stack([]), np.empty((len(low), 0)))
    inputs, tape = stack([x, context]), Tape([x, context], outputs)
    ranges = enclose(tape, low, high).steps
    values: list[Symbolic] = []
    varies: list[bool] = []
    ts, rows, exact, floors = [], [], [], [np.empty((len(low), 0))]
    for step, (least, most) in zip(tape.steps, ranges, strict=True):
        args = [values[arg] for arg in step.args]
        varies.append(
            any(varies[arg] for arg in step.args) or (step.op == "input" and step.value < x.numel())
        )
        if not args:
            values.append(inputs[step.value] if step.op == "input" else casadi.SX(float(step.value)))
        elif step.code not in _KINKS or not varies[-1]:
            values.append((casadi.SX.unary if len(args) == 1 else casadi.SX.binary)(step.code, *args))
        else:
            sign = -1 if step.op == "fmin" else 1
            sides = [(sign * values[arg], np.sort(sign * np.array(ranges[arg]), axis=0)) for arg in step.args]
            if step.op == "fabs":
                sides.append((-args[0], -sides[0][1][::-1]))
            (a, a_range), (b, b_range) = sides
            if np.all(a_range[0] >= b_range[1]) or np.all(b_range[0] >= a_range[1]):
                values.append(sign * (a if np.all(a_range[0] >= b_range[1]) else b))
                continue
            t = symbols("kink", 1)
            exact.append(casadi.substitute(casadi.fmax(a, b), stack(ts), stack(exact)))
            ts.append(t)
            rows += [a - t, b - t]
            floors.append(np.broadcast_to(least if sign > 0 else -most, len(low))[:, None])
            values.append(sign * t)
    floor = np.hstack(floors)
    lifted = stack([values[output] for output in tape.outputs])
    return Lifted(lifted, stack(ts), stack(rows), stack(exact), np.where(np.isnan(floor), -np.inf, floor))


def hard_kinks(
    lifted: Lifted, outputs: Symbolic, equal: Mask, inputs: Symbolic, low: Array, high: Array
) -> Mask:
    """Which kinks cannot be relaxed, when `outputs` are to be small, or zero where `equal` says so."""
    count = lifted.t.numel()
    hard = np.zeros(count, dtype=bool)
    if not count:
        return hard
    everything = stack([outputs, lifted.rows])
    slopes = casadi.jacobian(everything, lifted.t)
    rows, kinks = (np.array(side, dtype=int) for side in slopes.sparsity().get_triplet())
    box = np.hstack([low, lifted.floor]), np.hstack([high, np.full_like(lifted.floor, np.inf)])
    rising = (enclose(Tape([inputs, lifted.t], stack(slopes.nonzeros())), *box).low >= 0).all(axis=0)
    moved = pick(everything, np.flatnonzero(depends(everything, lifted.t)))
    rising &= not enclose(Tape([inputs, lifted.t], moved), *box).pole.any()
    definer = np.where(rows < outputs.numel(), -1, (rows - outputs.numel()) // 2)
    exact_row = np.append(equal, np.zeros(2 * count, dtype=bool))[rows]
    hard[kinks[(definer != kinks) & (exact_row | ~rising)]] = True
    for kink in reversed(range(count)):  # what feeds a hard kink has to be exact as well
        if hard[kink]:
            hard[kinks[definer == kink]] = True
    return hard


def smooth_pieces(row: Symbolic, inputs: Symbolic, low: Array, high: Array) -> list[Symbolic] | None:
    """Smooth rows that are all <= 0 exactly when `row` is; None when there are none, or too many."""
    lifted = lift(row, inputs, stack([]), low, high)
    if hard_kinks(lifted, lifted.outputs, np.zeros(1, dtype=bool), inputs, low, high).any():
        return None
    pieces = [lifted.outputs]
    for kink in reversed(range(lifted.t.numel())):
        t = lifted.t[kink]
        sides = [casadi.substitute(lifted.rows[2 * kink + side], t, casadi.SX(0)) for side in (0, 1)]
        pieces = [
            casadi.substitute(piece, t, side)
            for piece in pieces
            for side in (sides if casadi.depends_on(piece, t) else sides[:1])
        ]
        if len(pieces) > _MAX_PIECES:
            return None
    return pieces
