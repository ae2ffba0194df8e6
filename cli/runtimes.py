"""Choose where a command runs, from its flags and from where the run ran before."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from ..sim.model.errors import InputError
from ..sim.record.events import ActorsStarted
from ..sim.record.saved import parse_event, read_manifest
from ..sim.runtime.cluster import RayRuntime
from ..sim.runtime.connection import default_address
from ..sim.runtime.interface import Runtime
from ..sim.runtime.local import IN_PROCESS, LocalRuntime


@dataclass(frozen=True)
class RuntimeFlags:
    """The flags `--runtime`, `--address`, `--cores` and `--wait`. `name` is None if the first is absent."""

    name: str | None
    address: str | None
    cores: int | None
    wait: float

    def __post_init__(self) -> None:
        if self.name == "local" and self.address:
            raise InputError("--address names a Ray cluster, so it cannot go with --runtime local.")
        if self.cores and self.kind != "cluster":
            raise InputError("--cores reserves cores of a Ray cluster, so it needs --address.")

    @property
    def kind(self) -> str:
        """`local`, `ray` for a private instance, or `cluster`. A run directory stores this and no address."""
        if self.name == "local":
            return "local"
        return "ray" if (self.address or default_address()) == "local" else "cluster"

    @cached_property
    def runtime(self) -> Runtime:
        if self.name == "local":
            return LocalRuntime()
        return RayRuntime(self.address, cores=self.cores, wait=self.wait)

    @contextmanager
    def connected(self) -> Iterator[Runtime]:
        """Start or join Ray now, so that a failure comes before anything is written."""
        if isinstance(self.runtime, RayRuntime):
            with self.runtime:
                yield self.runtime
        else:
            yield self.runtime

    def continuing(self, run: Path) -> "RuntimeFlags":
        """Return these flags, with the runtime that `run` last had if they choose none."""
        if self.name or self.address or self.cores:
            return self
        earlier = read_manifest(run).get("runtime") or _logged_runtime(run)
        if earlier == "cluster" and self.kind != "cluster":
            print(
                "The run was on a cluster, and goes on with Ray on this machine. --address joins a cluster.",
                file=sys.stderr,
            )
        return replace(self, name="local" if earlier == "local" else "ray")


def _logged_runtime(run: Path) -> str:
    """Return `local` or `ray` for a run whose manifest, from an earlier release, does not say."""
    with suppress(OSError), (run / "log.jsonl").open(encoding="utf-8", errors="replace") as log:
        for event in map(parse_event, log):
            if isinstance(event, ActorsStarted) and event.places:
                return "local" if IN_PROCESS in event.places.values() else "ray"
    return "ray"
