"""What a run asks of a Ray cluster: cores, places for its actors, and memory."""

import math
import socket
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
import ray
from ray.exceptions import RayError
from ray.util.placement_group import placement_group, placement_group_table, remove_placement_group
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from ..model.errors import ClusterError

ACTOR_CPUS = 0.0001
"""What an actor asks for: the least that Ray counts.

That keeps it off nodes without CPUs, and makes an autoscaler start a first node. A real share would keep a
run from starting on few cores, and a lost node's actors from fitting on the others.
"""
_RESERVED_CPUS = 0.99
"""What is reserved of one core. The rest leaves room for the actors' own `ACTOR_CPUS`."""
_ACTOR_BYTES = 100e6
"""The memory that one actor is assumed to need."""
_SURVEY_SECONDS = 30.0
"""How long to wait for the nodes to report their machines' memory."""
_GROW_AFTER_SECONDS = 10.0
"""A pool of workers asks for more nodes only after this long, so that a short sweep starts none."""


@dataclass(frozen=True)
class Placement:
    """Where a run's actors go."""

    reserved: tuple[str, ...]
    """The node of each reserved core. If there is none, the run shares all nodes that have CPUs."""
    may_grow: bool
    """Whether a pool of workers may ask for more nodes."""

    def cores(self) -> int:
        return len(self.reserved) or max(1, int(ray.cluster_resources().get("CPU", 1)))

    def options(self, number: int, node: str | None = None) -> dict[str, Any]:
        """Return Ray's options for the run's actor with this number. It leaves its node if that dies."""
        node = node or (self.reserved[number % len(self.reserved)] if self.reserved else None)
        strategy = NodeAffinitySchedulingStrategy(node, soft=True) if node else "SPREAD"
        return {"num_cpus": ACTOR_CPUS, "scheduling_strategy": strategy}


class Reservation:
    """Cores that are held for a run. An autoscaler adds nodes for those that cannot be granted yet.

    Each is a placement group, so that it is granted by itself, and freed if this process dies.
    """

    def __init__(self) -> None:
        self._groups: list[Any] = []
        self._pending: dict[Any, Any] = {}

    def extend_to(self, cores: int) -> None:
        """Ask for as many more cores as make `cores` in all."""
        while len(self._groups) < cores:
            self._groups.append(group := placement_group([{"CPU": _RESERVED_CPUS}]))
            self._pending[group.ready()] = group

    def newly_granted(self, seconds: float) -> list[str]:
        """Wait up to `seconds` for the pending cores, and return the node of each that has been granted."""
        if not self._pending:
            return []
        ready = ray.wait(list(self._pending), num_returns=len(self._pending), timeout=seconds)[0]
        tables = [placement_group_table(self._pending.pop(each)) for each in ready]
        return [node for table in tables for node in table["bundles_to_node_id"].values() if node]

    def withdraw_pending(self) -> None:
        """Stop asking for the cores that have not been granted."""
        while self._pending:
            self._groups.remove(group := self._pending.popitem()[1])
            remove_placement_group(group)

    def release(self) -> None:
        """Give all cores back."""
        self._pending.clear()
        while self._groups:
            remove_placement_group(self._groups.pop())


class Growth:
    """Asks for more cores while a pool of workers has a backlog."""

    def __init__(self) -> None:
        self._reservation, self._from = Reservation(), time.monotonic() + _GROW_AFTER_SECONDS
        self._first_nodes = {node["NodeID"] for node in _nodes_with_cpus()}

    def new_cores(self, busy: int, waiting: int) -> list[str]:
        """Ask for up to twice as many cores as are busy, and return the node of each new one."""
        if not waiting:
            self._reservation.withdraw_pending()
        elif time.monotonic() > self._from:
            self._reservation.extend_to(busy + min(busy, waiting))
        return [node for node in self._reservation.newly_granted(0) if node not in self._first_nodes]


def has_free_cpu() -> bool:
    """Return whether some node has room for an actor."""
    return ray.available_resources().get("CPU", 0) > 0


def require_memory(actors: int) -> None:
    """Raise `ClusterError` if the nodes with CPUs have too little memory for this many actors."""
    needed = actors * _ACTOR_BYTES
    offered = {node["NodeID"]: node["Resources"].get("memory", math.inf) for node in _nodes_with_cpus()}
    if needed <= max(offered.values(), default=math.inf):
        return
    if needed > (memory := _usable_memory(offered)):
        raise ClusterError(
            f"{actors:,} actors need about {needed / 1e9:.1f} GB, and the cluster has {memory / 1e9:.1f} GB. "
            "Lower --actors, or add nodes."
        )


def _nodes_with_cpus() -> list[dict[str, Any]]:
    return [node for node in ray.nodes() if node["Alive"] and node["Resources"].get("CPU")]


def _usable_memory(offered: dict[str, float]) -> float:
    """Add up the nodes' memory, but count no more for a machine than it has.

    Nodes that share a machine each offer all of its memory, unless they are containers with limits.
    """
    survey: Any = ray.remote(num_cpus=0, max_retries=0)(_machine)
    asked = {
        survey.options(scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=False)).remote(): node
        for node in offered
    }
    sums, available = Counter[str](), {}
    for answered in ray.wait(list(asked), num_returns=len(asked), timeout=_SURVEY_SECONDS)[0]:
        with suppress(RayError):  # the node has just died
            machine, available[machine] = ray.get(answered)
            sums[machine] += int(offered[asked[answered]])
    return sum(min(sums[machine], available[machine]) for machine in sums)


def _machine() -> tuple[str, int]:
    """Return a name of this machine that its containers share, and its available memory in bytes."""
    boot = Path("/proc/sys/kernel/random/boot_id")
    return boot.read_text() if boot.exists() else socket.gethostname(), psutil.virtual_memory().available
