"""List the profiles of supports that survive conditional dominance (Porter, Nudelman and Shoham, 2008).

An action is conditionally dominated if another pays more whenever the rivals keep to given actions. Supports
are chosen for one player after another, and such actions are dropped from the choices of the rest. Once
all supports are chosen, weak dominance is enough, since each of their actions has a positive probability.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import combinations

from .payoffs import PayoffTensors

_CACHED_TESTS = 100_000
"""The most results of dominance tests that are remembered."""
Supports = tuple[tuple[int, ...], ...]


def count_supports(shape: Sequence[int]) -> int:
    """The number of profiles of nonempty supports."""
    return math.prod(2**count - 1 for count in shape)


def undominated_supports(tables: PayoffTensors, on_progress: Callable[[float], bool]) -> Iterator[Supports]:
    """Yield the profiles in which no action is conditionally dominated, those with the fewest actions first.

    `on_progress(fraction)` is called with the share of all profiles passed, and returns False to stop.
    """
    shape, done, total = tables.shape, 0, count_supports(tables.shape)

    @lru_cache(_CACHED_TESTS)
    def dominated(player: int, rivals: Supports, is_weak: bool) -> list[bool]:
        test = tables.weakly_dominated if is_weak else tables.dominated
        return test(player, (*rivals[:player], (), *rivals[player:])).tolist()

    def pruned(choices: Supports, sizes: Sequence[int], is_weak: bool) -> Supports | None:
        """Drop dominated actions from `choices`. None if some player is left with too few."""
        left = list(choices)
        for player, own in enumerate(choices):
            is_dominated = dominated(player, (*left[:player], *left[player + 1 :]), is_weak)
            left[player] = tuple(action for action in own if not is_dominated[action])
            if len(left[player]) < sizes[player]:
                return None
        return choices if tuple(left) == choices else pruned(tuple(left), sizes, is_weak)

    def completions(choices: Supports, sizes: Sequence[int], player: int) -> Iterator[Supports]:
        """Choose the supports of `player` and of those after it."""
        nonlocal done
        each_covers = math.prod(map(math.comb, shape[player + 1 :], sizes[player + 1 :]))
        end = done + each_covers * math.comb(shape[player], sizes[player])
        for own in combinations(choices[player], sizes[player]):
            if not on_progress(done / total):
                return
            is_last = player + 1 == len(shape)
            is_weak = is_last and not tables.has_ratios
            left = pruned((*choices[:player], own, *choices[player + 1 :]), sizes, is_weak)
            if left and not is_last:
                yield from completions(left, sizes, player + 1)
            else:
                yield from [left] if left else []
                done += each_covers
        done = end

    everything = tuple(tuple(range(count)) for count in shape)
    for actions in range(len(shape), sum(shape) + 1):
        for sizes in _sizes(shape, actions):
            if not on_progress(done / total):
                return
            yield from completions(everything, sizes, 0)


def _sizes(shape: Sequence[int], actions: int) -> Iterator[tuple[int, ...]]:
    """Yield the sizes of nonempty supports that have this many actions in all."""
    if not shape:
        yield ()
        return
    for size in range(max(1, actions - sum(shape[1:])), min(shape[0], actions - len(shape) + 1) + 1):
        yield from ((size, *rest) for rest in _sizes(shape[1:], actions - size))
