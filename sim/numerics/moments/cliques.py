"""Groups of variables that cover the terms of a problem, and the cliques of their chordal extension."""

import heapq
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

Clique = tuple[int, ...]
"""The indices of some variables, in rising order."""


@dataclass(frozen=True)
class Cover:
    """The groups of variables that get a moment matrix each, in a sparse relaxation.

    The matrices of `cliques` have the relaxation's order. `chordal` are the maximal cliques of a chordal
    extension, in an order with the running intersection property. Where they are not among `cliques`, their
    matrices have order 1.
    """

    cliques: tuple[Clique, ...]
    chordal: tuple[Clique, ...]

    @property
    def first_order(self) -> list[Clique]:
        """The chordal cliques that have only a matrix of order 1."""
        full = set(self.cliques)
        return [each for each in self.chordal if each not in full]


def maximal(groups: Iterable[Clique]) -> tuple[Clique, ...]:
    """The groups that lie in no other, ordered so that each overlaps those before it as much as possible.

    This is maximum cardinality search (Tarjan and Yannakakis, 1984). It gives the cliques of a chordal graph
    the running intersection property.
    """
    kept: list[Clique] = []
    holders: dict[int, set[int]] = defaultdict(set)
    for group in sorted(set(groups) - {()}, key=lambda each: (-len(each), each)):
        if not set.intersection(*(holders[variable] for variable in group)):
            for variable in group:
                holders[variable].add(len(kept))
            kept.append(group)
    overlaps, ordered = np.zeros(len(kept)), []
    for _ in kept:
        ordered.append(kept[at := int(overlaps.argmax())])
        overlaps[at] = -np.inf
        for variable in ordered[-1]:
            overlaps[list(holders.pop(variable, ()))] += 1
    return tuple(ordered)


def chordal_cliques(groups: Sequence[Clique]) -> tuple[Clique, ...]:
    """The maximal cliques of a chordal graph that joins each group, by minimum degree elimination."""
    neighbours: dict[int, set[int]] = defaultdict(set)
    for group in groups:
        for variable in group:
            neighbours[variable].update(group)
    queue, found = sorted((len(around), variable) for variable, around in neighbours.items()), []
    while queue:
        degree, variable = heapq.heappop(queue)
        if len(neighbours.get(variable, ())) != degree:
            continue
        found.append(tuple(sorted(around := neighbours[variable])))
        if degree == len(neighbours):
            break
        del neighbours[variable]
        for other in around - {variable}:
            neighbours[other] |= around
            neighbours[other].remove(variable)
            heapq.heappush(queue, (len(neighbours[other]), other))
    return maximal(found)


def contents(cliques: Sequence[Clique], groups: Sequence[Clique]) -> list[list[int]]:
    """For each clique, the indices of the groups that lie in it."""
    holders: dict[int, set[int]] = defaultdict(set)
    for at, clique in enumerate(cliques):
        for variable in clique:
            holders[variable].add(at)
    inside: list[list[int]] = [[] for _ in cliques]
    for index, group in enumerate(groups):
        for at in set.intersection(*(holders[each] for each in group)) if group else range(len(cliques))[:1]:
            inside[at].append(index)
    return inside
