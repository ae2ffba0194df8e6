"""Spread the what-if clearings of the firms' searches over actors."""

import hashlib
import time
from collections.abc import Mapping
from functools import partial

import numpy as np

from ...agents.play.messages import Settle, Settlement
from ...agents.power.bids import BidLayout
from ...agents.power.operator import PowerOperator, WhatIf
from ...agents.power.search import Found, Search
from ...sim.model.arrays import Array
from ...sim.runtime.interface import ActorContext, Interrupted
from ..play.environment import OPERATOR

SPREAD_SECONDS = 3.0
"""Further actors start once the clearings are expected to take this long, about twice what starting takes."""
_BATCH_SECONDS = 0.5
"""About how long an actor works on one batch. A request to stop is heeded between batches."""
_MANY_AGENTS = 10**9


def cores(context: ActorContext) -> int:
    """How many actors can work at once."""
    return context.hosts_for(_MANY_AGENTS)


class WhatIfPool:
    """The market's operator, which must be running, and copies of it for the other cores.

    A clearing depends on its inputs alone, so it changes no digit where or when it is done.
    """

    def __init__(
        self,
        context: ActorContext,
        layout: BidLayout,
        actors: int | None = None,
        spread_seconds: float = SPREAD_SECONDS,
    ) -> None:
        self.context, self.layout, self._spread_seconds = context, layout, spread_seconds
        self._most, self._actors = min(actors or _MANY_AGENTS, cores(context)), [OPERATOR]
        self._seconds, self._clearings = 0.0, 0
        self._auction: object = None
        self._known: dict[bytes, Array] = {}

    def settle(self, public_state: Array) -> Settlement:
        """The outcome of the profile in a public state."""
        message = Settle(int(public_state[0]), self.layout.profile(public_state).copy(), public_state)
        return self.context.ask([(OPERATOR, message)])[0]

    def run(self, public_state: Array, searches: Mapping[int, Search]) -> dict[int, Found]:
        """Run the searches of these firms side by side, each against the profile in `public_state`."""
        auction = self.layout.window(public_state), self.layout.states(public_state)[0].tobytes()
        if auction != self._auction:
            self._auction, self._known = auction, {}
        found, asked = dict[int, Found](), {firm: next(search) for firm, search in searches.items()}
        while asked:
            answers, asked = self._profits(public_state, asked), {}
            for firm, profits in answers.items():
                try:
                    asked[firm] = searches[firm].send(profits)
                except StopIteration as done:
                    found[firm] = done.value
        return {firm: found[firm] for firm in searches}

    def _profits(self, public_state: Array, asked: Mapping[int, Array]) -> dict[int, Array]:
        """Each firm's profits at its bids. Only those that this auction has not seen yet are cleared."""
        keys: dict[int, list[bytes]] = {}
        unknown: dict[bytes, tuple[int, Array]] = {}
        for firm, bids in asked.items():
            profile, keys[firm] = self.layout.profile(public_state).copy(), []
            for bid in bids:
                profile[self.layout.entries[firm]] = bid
                keys[firm].append(key := hashlib.sha256(b"%d " % firm + profile.tobytes()).digest())
                if key not in self._known:
                    unknown[key] = firm, bid
        waiting = list(unknown.items())
        while waiting:
            if self.context.should_stop():
                raise Interrupted
            size = self._batch_size(len(waiting))
            self._clear(public_state, waiting[:size])
            del waiting[:size]
        return {firm: np.array([self._known[key] for key in own]) for firm, own in keys.items()}

    def _batch_size(self, waiting: int) -> int:
        """How many clearings to send out at once. This starts the other actors if they are worth it now."""
        if not self._clearings:
            return 1
        each = self._seconds / self._clearings
        # The first clearing is no guide to the others, because it builds the model.
        is_long = self._clearings > 1 and self._seconds + waiting * each > self._spread_seconds
        if is_long and len(self._actors) < self._most:
            names = [f"{OPERATOR} {number}" for number in range(2, self._most + 1)]
            self.context.spawn(dict.fromkeys(names, partial(PowerOperator, self.layout.market)))
            self._actors += names
        return len(self._actors) * max(1, min(self._clearings, int(_BATCH_SECONDS / max(each, 1e-6))))

    def _clear(self, public_state: Array, batch: list[tuple[bytes, tuple[int, Array]]]) -> None:
        """Deal the clearings out in turn, so that slow and fast ones mix, and store their profits."""
        shares: dict[tuple[str, int], dict[bytes, Array]] = {}
        for place, (key, (firm, bid)) in enumerate(batch):
            shares.setdefault((self._actors[place % len(self._actors)], firm), {})[key] = bid
        started = time.perf_counter()
        replies = self.context.ask(
            [
                (actor, WhatIf(public_state, firm, np.array(list(bids.values()))))
                for (actor, firm), bids in shares.items()
            ]
        )
        self._seconds += (time.perf_counter() - started) * min(len(batch), len(self._actors))
        self._clearings += len(batch)
        for bids, profits in zip(shares.values(), replies, strict=True):
            self._known.update(zip(bids, profits, strict=True))
