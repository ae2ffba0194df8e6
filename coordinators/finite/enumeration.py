"""Support enumeration: list the undominated profiles of supports, and spread their search over actors."""

import time
from collections.abc import Callable
from functools import partial
from itertools import islice

from ...agents.support_search import SearchSupports, SupportSearch
from ...sim.numerics.finite.payoffs import SAME_PROFILE, Mixed, PayoffTensors, distinct
from ...sim.numerics.finite.supports import Supports, count_supports, undominated_supports
from ...sim.runtime.interface import ActorContext
from ..common.pool import ActorPool

_SUPPORTS_PER_ACTOR = 1500
"""This many profiles of supports take about as long to search as an actor takes to start."""
_BATCH = 200
"""The most profiles in one request."""


class SupportPool:
    """The agents that search the supports of a game.

    There is one for each core unless `actors` is given. A game that is too small to repay the start of two
    actors is searched in the coordinator.
    """

    def __init__(self, context: ActorContext, tables: PayoffTensors, actors: int | None) -> None:
        total, self._tables = count_supports(tables.shape), tables
        self._new_agent = partial(SupportSearch, tables.normalized())
        self._count = max(1, min(actors or context.hosts_for(total), total // _SUPPORTS_PER_ACTOR))
        agents = [(f"supports {each + 1}", self._new_agent) for each in range(self._count)]
        self._pool = ActorPool(context, agents) if self._count > 1 else None
        self.places = self._pool.places if self._pool else {}

    def all_equilibria(
        self, deadline: float, on_progress: Callable[[float], bool]
    ) -> tuple[list[Mixed], bool]:
        """Return the equilibria, and whether the list is proven complete.

        `deadline` is a value of `time.monotonic`. `on_progress(fraction)` is called often, and returns False
        after the deadline. Replies are joined in the order of the supports, so placement changes no digit.
        """
        candidates = enumerate(undominated_supports(self._tables, on_progress))
        waiting: dict[int, Supports] = {}
        found: dict[int, list[Mixed]] = {}
        is_complete = True
        while True:
            waiting |= dict(islice(candidates, self._count * _BATCH - len(waiting)))
            if not (has_time := on_progress(0.0)) or not waiting:
                break
            for number, (equilibria, are_all) in self._search(waiting, deadline - time.monotonic()).items():
                del waiting[number]
                found |= {number: equilibria} if equilibria else {}
                is_complete &= are_all
        in_order = [each for number in sorted(found) for each in found[number]]
        return distinct(in_order, SAME_PROFILE), is_complete and has_time

    def _search(self, waiting: dict[int, Supports], seconds: float) -> dict[int, tuple[list[Mixed], bool]]:
        """Divide the numbered profiles among the agents, and return the answers that they reached."""
        batches = [list(waiting)[agent :: self._count] for agent in range(min(self._count, len(waiting)))]
        requests = [SearchSupports([waiting[number] for number in each], seconds) for each in batches]
        if self._pool:
            replies = self._pool.ask_agents(dict(enumerate(requests)))
        else:
            replies = {0: self._new_agent().handle(requests[0])}
        return dict(pair for agent, own in replies.items() for pair in zip(batches[agent], own, strict=False))
