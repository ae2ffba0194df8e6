"""Agents that are asked one by one or all at once, on as many actors as suit the runtime."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from ...agents.host import Host
from ...sim.runtime.interface import Handler, Stage


class Crew:
    def __init__(self, stage: Stage, agents: Mapping[str, Callable[[], Handler]], actors: int | None) -> None:
        self._stage, count = stage, len(agents)
        hosts, seated = min(count, actors or stage.hosts_for(count)), {}
        self.hosts = [
            f"player {name}" if hosts == count else f"host {seat * hosts // count + 1}"
            for seat, name in enumerate(agents)
        ]
        for seat, factory in enumerate(agents.values()):
            seated.setdefault(self.hosts[seat], {})[seat] = factory
        self.places = stage.spawn({host: partial(Host, own) for host, own in seated.items()})
        self.seconds = [0.0] * count

    def ask(self, requests: Mapping[int, Any]) -> dict[int, Any]:
        parcels: dict[str, dict[int, Any]] = {}
        for seat, request in requests.items():
            parcels.setdefault(self.hosts[seat], {})[seat] = request
        replies = {}
        for parcel in self._stage.ask(list(parcels.items())):
            for seat, timed in parcel.items():
                replies[seat], self.seconds[seat] = timed.reply, timed.seconds
        return replies
