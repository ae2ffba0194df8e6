"""Prove that formulas are convex in some variables over a box, given numbers for everything else."""

from typing import Any

import numpy as np

from ..model.arrays import Array, Mask
from .intervals import Interval, enclose, is_whole
from .kernel import Kernel, Symbolic, casadi, depends, pick, stack
from .tape import Tape

Curvature = tuple[Any, Any]
"""Whether a step is proven convex, and whether it is proven concave. Affine steps are both."""
_MAX_HESSIAN_ENTRIES = 2_000_000


class Convexity:
    """Tests each entry of `outputs(x, context)`: by the rules of composition, then by its Hessian."""

    def __init__(self, x: Symbolic, context: Symbolic, outputs: Symbolic) -> None:
        self._x, self._context = x, context
        self._outputs = pick(outputs, np.flatnonzero(depends(outputs, x, order=2)))
        self._tape: Tape | None = None
        self._hessians: dict[int, tuple[Kernel, Tape | None, Tape | None]] = {}

    def holds(self, lower: Array, upper: Array, context: Array) -> Mask:
        """For each row of the arguments, whether every output is proven convex."""
        proven = np.ones(len(context), dtype=bool)
        batch = max(1, min(2048, _MAX_HESSIAN_ENTRIES // self._x.numel() ** 2))
        for first in range(0, len(context), batch):
            rows = slice(first, first + batch)
            low, high = np.hstack([lower[rows], context[rows]]), np.hstack([upper[rows], context[rows]])
            composed: list[Any] | None = None
            for index in range(self._outputs.numel()):
                convex = self._by_hessian(index, low, high)
                if not convex.all():
                    composed = composed or self._by_composition(low, high)
                    convex = convex | composed[index]
                proven[rows] &= convex
        return proven

    def _by_hessian(self, index: int, low: Array, high: Array) -> Mask:
        x, context, width = self._x, self._context, self._x.numel()
        if index not in self._hessians:
            hessian = casadi.hessian(self._outputs[index], x)[0]
            entries = stack(hessian.nonzeros())
            tapes = (
                [Tape([x, context], part) for part in (entries, self._outputs[index])]
                if depends(entries, x).any()
                else [None, None]
            )
            self._hessians[index] = Kernel([x, context], [], [hessian]), tapes[0], tapes[1]
        kernel, entries, value = self._hessians[index]
        (blocks,) = kernel(np.zeros((len(low), width)), low[:, width:])
        used, places = np.unique(np.concatenate([blocks.rows, blocks.columns]), return_inverse=True)
        least, most = np.zeros((2, len(low), len(used), len(used)))
        cells = (slice(None), *places.reshape(2, -1))
        if entries is None or value is None:
            least[cells] = blocks.values
            return is_semidefinite(least, least)
        ranges, domain = enclose(entries, low, high), enclose(value, low, high)
        least[cells], most[cells] = ranges.low, ranges.high
        return is_semidefinite(least, most) & ~(domain.pole | domain.undefined | domain.kinked)

    def _by_composition(self, low: Array, high: Array) -> list[Any]:
        tape = self._tape = self._tape or Tape([self._x, self._context], self._outputs)
        ranges = enclose(tape, low, high).steps
        varies: list[bool] = []
        curvatures: list[Curvature] = []
        for step in tape.steps:
            own = step.op == "input" and step.value < self._x.numel()
            varies.append(own or any(varies[arg] for arg in step.args))
            if own or not varies[-1]:
                curvatures.append((np.True_, np.True_))
                continue
            a, b = step.args[0], step.args[-1]
            with np.errstate(all="ignore"):
                found = _compose(
                    step.op, curvatures[a], curvatures[b], ranges[a], ranges[b], varies[a], varies[b]
                )
            curvatures.append(found)
        return [curvatures[output][0] for output in tape.outputs]


def is_semidefinite(least: Array, most: Array) -> Mask:
    """Whether every symmetric matrix between `least` and `most` is positive semidefinite."""
    if not least.shape[1]:
        return np.ones(len(least), dtype=bool)
    with np.errstate(all="ignore"):
        eye = np.eye(least.shape[1], dtype=bool)
        diagonal = least[:, eye]
        middle = np.where(eye, least, (least + most) / 2)
        radius = np.where(eye, 0.0, (most - least) / 2)
        # Scaled to a unit diagonal, so that the variables' units do not hide a negative direction.
        scale = 1 / np.sqrt(diagonal[:, :, None] * diagonal[:, None, :])
        middle, radius = (np.where(part == 0, 0.0, part * scale) for part in (middle, radius))
    sound = np.asarray((diagonal >= 0).all(axis=1) & np.isfinite(middle + radius).all(axis=(1, 2)))
    smallest = np.linalg.eigvalsh(np.where(sound[:, None, None], middle, 0.0))[:, 0]
    return sound & (smallest - radius.sum(axis=2).max(axis=1) >= -1e-13 * least.shape[1])


def _compose(
    op: str, a: Curvature, b: Curvature, first: Interval, second: Interval, a_varies: bool, b_varies: bool
) -> Curvature:
    if op in ("add", "sub"):
        other = b if op == "add" else b[::-1]
        return a[0] & other[0], a[1] & other[1]
    if op in ("neg", "twice"):
        return a[::-1] if op == "neg" else a
    if op in ("mul", "div") and not b_varies:
        return _scaled(a, second)
    if op == "mul" and not a_varies:
        return _scaled(b, first)
    if op == "div" and not a_varies:
        return _scaled(_raised(b, second, np.float64(-1)), first)
    if op in ("sq", "sqrt", "inv"):
        return _raised(a, first, np.float64({"sq": 2, "sqrt": 0.5, "inv": -1}[op]))
    if op == "pow" and not b_varies:
        return _raised(a, first, second[0])
    if op == "pow" and not a_varies:
        return (first[0] > 0) & _scaled(b, (first[0] - 1, first[0] - 1))[0], np.False_
    return a[0] & (op == "exp"), a[1] & (op == "log")


def _scaled(a: Curvature, factor: Interval) -> Curvature:
    positive, negative = factor[0] >= 0, factor[1] <= 0
    zero = positive & negative
    return zero | (positive & a[0]) | (negative & a[1]), zero | (positive & a[1]) | (negative & a[0])


def _raised(a: Curvature, base: Interval, exponent: Any) -> Curvature:
    affine, positive, negative = a[0] & a[1], base[0] >= 0, base[1] <= 0
    whole = is_whole((exponent, exponent))
    even, odd = exponent % 2 == 0, exponent % 2 == 1
    steep = (exponent >= 1) & ((positive & a[0]) | (affine & (even | ~whole)) | (even & negative & a[1]))
    falling = (exponent < 0) & a[1] & (positive | ~whole)
    mirrored = odd & negative & np.where(exponent > 0, a[1], a[0])
    root = (exponent > 0) & (exponent < 1) & a[1]
    return steep | falling | ((exponent == 1) & a[0]), root | mirrored | ((exponent == 1) & a[1])
