"""Agents that are asked one by one or all at once, on as many actors as suit the runtime."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from ...agents.host import Host
from ...sim.runtime.interface import ActorContext, Handler


class ActorPool:
    def __init__(
        self, context: ActorContext, agents: Mapping[str, Callable[[], Handler]], actors: int | None
    ) -> None:
        self._context, count = context, len(agents)
        hosts, seated = min(count, actors or context.hosts_for(count)), {}
        self.hosts = [
            f"player {name}" if hosts == count else f"host {index * hosts // count + 1}"
            for index, name in enumerate(agents)
        ]
        for index, factory in enumerate(agents.values()):
            seated.setdefault(self.hosts[index], {})[index] = factory
        self.places = context.spawn({host: partial(Host, own) for host, own in seated.items()})
        self.seconds = [0.0] * count

    def ask(self, requests: Mapping[int, Any]) -> dict[int, Any]:
        parcels: dict[str, dict[int, Any]] = {}
        for index, request in requests.items():
            parcels.setdefault(self.hosts[index], {})[index] = request
        replies = {}
        for parcel in self._context.ask(list(parcels.items())):
            for index, timed in parcel.items():
                replies[index], self.seconds[index] = timed.reply, timed.seconds
        return replies
