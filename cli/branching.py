"""`resume --set KEY=VALUE --out NEW`: go on from a saved simulation in a new run directory."""

import json
import os
import shutil
import sys
from contextlib import closing
from pathlib import Path
from typing import Any

from ..coordinators.api import PreparedRun
from ..coordinators.common.warm_start import GivenStart
from ..coordinators.play.branching import Branch, branch
from ..coordinators.play.simulation import SimulationJob
from ..sim.model.errors import ClusterError, InputError
from ..sim.record import checkpoints
from ..sim.record.checkpoints import Checkpoint
from ..sim.record.directory import RunDirectory
from ..sim.record.events import Checkpointed, Event, Noted, Printed
from ..sim.record.printed import PrintLimit
from ..sim.record.saved import is_running
from ..sim.runtime.local import in_process
from .inputs import open_scenario, prepare_run
from .output import stdout_to_stderr
from .running import START_FILE, RunSettings, resumable_manifest, resume_run

_ROUNDS_KEYS = ("rounds", "method.rounds")


def branch_run(
    path: Path,
    overrides: list[str],
    out: Path | None,
    rounds: int | None,
    plugins: list[str],
    settings: RunSettings,
) -> int:
    """Continue the simulation in `path` under `overrides` in the new directory `out`. Return the exit code.

    `path` is only read. Whatever can be refused is refused before `out` is made.
    """
    if out is None:
        raise InputError("a changed run needs a directory of its own. Add --out NEW.", source="--set")
    if out.resolve().is_relative_to(path.resolve()):
        raise InputError("the original run stays as it is. Give a directory outside it.", source="--out")
    manifest = resumable_manifest(path)
    if is_running(path):
        raise InputError("another process is writing this run. Stop it first.", source=str(path))
    RunDirectory.check_inputs(path)
    inputs = {name: (path / name).read_bytes() for name in manifest["inputs"] if name == START_FILE}
    start = GivenStart.from_json(inputs[START_FILE]) if inputs else None
    scenario = str(path / "scenario.yaml")
    old = _simulation(prepare_run(open_scenario(scenario, None, plugins=plugins), None, start)[1], str(path))
    file = open_scenario(scenario, [_with_full_path(each, path) for each in overrides])
    new = _simulation(prepare_run(file, None, start)[1], "--set")
    saved = _last_checkpoint(path)
    with stdout_to_stderr():
        found = in_process(lambda _: branch(saved.state, old, new))

    is_set = any(each.partition("=")[0].strip() in _ROUNDS_KEYS for each in overrides)
    is_set |= new.environment.rounds != old.environment.rounds
    total = rounds or (None if is_set else manifest.get("rounds")) or new.environment.rounds
    if total <= found.round:
        raise InputError(
            f"the run has played {found.round:,} rounds, so none of {total:,} is left. Give --rounds "
            "a larger total.",
            source=str(path),
        )
    facts: dict[str, Any] = {key: manifest[key] for key in ("title", "plugins", "runtime") if key in manifest}
    facts |= {"rounds": total, "branched": {"from": path.resolve().name, "after_round": found.round}}
    was_there = out.exists()
    with closing(RunDirectory.create(out, "", file.files() | inputs, **facts)) as directory:
        _fill(directory, path, saved, found)
    first = _last_checkpoint(out)
    try:
        return resume_run(out, None, plugins, settings)
    except ClusterError:
        if _last_checkpoint(out) == first:  # nothing has run, so the same command can be tried again
            shutil.rmtree(out)
            if was_there:
                out.mkdir()
        raise


def _simulation(run: PreparedRun, source: str) -> SimulationJob:
    if not isinstance(run.job, SimulationJob):
        raise InputError(
            "only a simulation by the method play can go on under changes. To solve a changed scenario from "
            "an earlier answer, use `equiplay run --set ... --start RUN`.",
            source=source,
        )
    return run.job


def _with_full_path(override: str, run: Path) -> str:
    """Let a value name a file or a folder of tables from the working directory, if the run has no such."""
    keys, _, value = override.partition("=")
    is_path = (os.path.isfile(value) and Path(value).suffix) or (keys == "network" and os.path.isdir(value))
    if not is_path or os.path.exists(run / value):
        return override
    return f"{keys}={json.dumps(os.path.abspath(value), ensure_ascii=False)}"


def _last_checkpoint(path: Path) -> Checkpoint:
    for _, found in checkpoints.newest_first(path):
        if found:
            return found
    raise InputError("the run has no intact checkpoint to go on from.", source=str(path))


def _fill(directory: RunDirectory, original: Path, saved: Checkpoint, found: Branch) -> None:
    """Give a new directory the original's tables up to its checkpoint, and the converted checkpoint."""
    directory.copy_streams(original, saved.lengths)

    def listener(event: Event) -> None:
        directory.record(event)
        if isinstance(event, Noted) or (isinstance(event, Printed) and event.is_shown):
            print(event.text if isinstance(event, Noted) else event, file=sys.stderr)

    limited = PrintLimit(listener)
    for event in [Noted(f"Going on from round {found.round:,} of {original.resolve().name}."), *found.events]:
        limited(event)
    directory.record(Checkpointed(found.checkpoint))
