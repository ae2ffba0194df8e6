"""Minimize an MPCC with integers one *assignment* at a time, that is, with a value for every integer.

It serves where SCIP proves nothing about the whole: where a binary multiplies an unbounded multiplier, as in
switching a line, or has so large a coefficient that SCIP's tolerance on it opens a closed facility.
"""

import itertools
import time
from collections.abc import Callable, Iterator

import numpy as np

from ...model.arrays import Array
from .branching import BranchingResult

MAX_ASSIGNMENTS = 256
"""The most assignments that are solved. Each takes a branch and bound over the followers' pairs."""

Assignment = tuple[float, ...]


def search_assignments(
    solve: Callable[[Array], tuple[BranchingResult, float]],
    box: tuple[Array, Array],
    start: Array,
    to_beat: float,
    gap: float,
    count: int,
    deadline: float,
) -> BranchingResult:
    """Solve every assignment in the `box` if there are at most `count`, and else descend from `start`.

    `solve(assignment)` gives its result and the cost of that result's best point. Only a point that costs
    less than `to_beat` is returned.
    """
    lower, upper = np.ceil(box[0]), np.floor(box[1])
    is_all, best, centre, bounds = bool(np.prod(upper - lower + 1) <= count), None, start, {}

    def neighbours() -> Iterator[Assignment]:
        steps = np.vstack([np.zeros(len(start)), np.eye(len(start)), -np.eye(len(start))])
        while new := [each for each in map(tuple, (centre + steps).clip(lower, upper)) if each not in bounds]:
            yield new[0]

    every = itertools.product(*map(np.arange, lower, upper + 1)) if is_all else neighbours()
    for assignment in itertools.islice(every, count):
        if time.monotonic() >= deadline:
            return BranchingResult(best, False, is_exhausted=True)
        found, cost = solve(np.array(assignment))
        if found.best and found.best.status == "unbounded":
            return BranchingResult(found.best, True)
        bounds[assignment] = found.bound
        if cost < to_beat:
            best, to_beat, centre = found.best, cost, np.array(assignment)
    bound = min([to_beat, *bounds.values()]) if is_all else -np.inf
    return BranchingResult(best, bound >= to_beat - gap, bound)
