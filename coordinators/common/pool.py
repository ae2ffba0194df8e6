"""Partition agents over actors, and scatter and gather their requests."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

from ...agents.host import Host
from ...sim.runtime.interface import ActorContext, Handler, Interrupted

AgentFactory = Callable[[], Handler]


def even_ranges(count: int, parts: int) -> list[range]:
    """Cut `range(count)` into consecutive parts of nearly equal length."""
    return [range(*ends) for ends in pairwise(-(-part * count // parts) for part in range(parts + 1))]


def partition(
    context: ActorContext, names: Sequence[str], actors: int | None, role: str = "player"
) -> dict[str, range]:
    """Map the name of each actor to the positions in `names` that it carries.

    `actors` is the number of actors, or None to let the runtime choose. If every name gets an actor to
    itself, the actors are called "ROLE NAME", and otherwise "host 1", "host 2" and so on.
    """
    ranges = even_ranges(len(names), max(1, min(len(names), actors or context.hosts_for(len(names)))))
    return {
        f"{role} {names[number]}" if len(ranges) == len(names) else f"host {number + 1}": own
        for number, own in enumerate(ranges)
        if own
    }


class ActorPool:
    """Numbered agents on their host actors. A host takes one message for all of its agents."""

    def __init__(
        self,
        context: ActorContext,
        agents: Sequence[tuple[str, AgentFactory]],
        others: Mapping[str, AgentFactory] | None = None,
    ) -> None:
        """Start `agents`, each on the host that it names, and with them the single actors in `others`."""
        self._context, self.hosts = context, [host for host, _ in agents]
        by_host = self._by_host({number: factory for number, (_, factory) in enumerate(agents)})
        self.places = context.spawn({host: partial(Host, own) for host, own in by_host} | dict(others or {}))
        """Where each actor runs, by its name."""
        self.seconds = [0.0] * len(agents)
        """The time that each agent took for its last request."""

    @staticmethod
    def of_players(
        context: ActorContext, players: Mapping[str, AgentFactory], actors: int | None
    ) -> "ActorPool":
        """A pool with one agent for each player, numbered in the order of `players`."""
        hosts = [host for host, own in partition(context, list(players), actors).items() for _ in own]
        return ActorPool(context, list(zip(hosts, players.values(), strict=True)))

    def ask_agents(self, requests: Mapping[int, Any]) -> dict[int, Any]:
        """Send these agents their requests all at once, and return the replies by agent."""
        replies = {}
        for batch in self._context.ask(self._by_host(requests)):
            for number, timed in batch.items():
                replies[number], self.seconds[number] = timed.reply, timed.seconds
        return replies

    def heed_stop(self) -> None:
        """Raise `Interrupted` if the user has asked the run to stop."""
        if self._context.should_stop():
            raise Interrupted

    def _by_host(self, by_agent: Mapping[int, Any]) -> list[tuple[str, dict[int, Any]]]:
        batches: dict[str, dict[int, Any]] = {}
        for number, item in by_agent.items():
            batches.setdefault(self.hosts[number], {})[number] = item
        return list(batches.items())
