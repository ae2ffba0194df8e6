"""The commands `run` and `resume`."""

import hashlib
import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..agents.behaviors.registry import load_plugin
from ..coordinators.api import PreparedRun
from ..coordinators.common.warm_start import GivenStart
from ..scenarios.loading import Scenario, ScenarioFile
from ..sim.display.live import progress_view
from ..sim.model.errors import ClusterError, InputError, RunError
from ..sim.model.result import Certificate, Result, Status
from ..sim.record.directory import DiskError, RunDirectory
from ..sim.record.events import Advanced, Event, Iterated, Listener, PhaseStarted
from ..sim.record.saved import load_result, read_manifest
from ..sim.runtime.checkpoint_schedule import CheckpointSchedule
from ..sim.runtime.interface import Runtime
from .inputs import open_scenario, prepare_run, read_start
from .output import stdout_to_stderr
from .printing import console, print_result
from .runtimes import RuntimeFlags
from .signals import discard_closed_output, stop_on_signals
from .tables import with_named_entries

START_FILE = "start.json"


@dataclass(frozen=True)
class RunSettings:
    """The flags that `run` and `resume` share. None of them changes the numbers in a result."""

    flags: RuntimeFlags
    actors: int | None
    checkpoint_seconds: float
    as_json: bool


def run_scenario(
    file: ScenarioFile, out: Path | None, plugins: list[str], settings: RunSettings, start: Path | None = None
) -> int:
    """Run a scenario into a new run directory, print the result, and return the exit code.

    The directory keeps a copy of what was read from `start`, so that `resume` does not depend on that.
    """
    given = None if start is None else read_start(start)
    scenario, run = prepare_run(file, settings.actors, given)
    inputs = file.files() | ({START_FILE: given.to_json()} if given else {})
    stem = file.document.path.stem
    title = scenario.game.name or stem
    directory = RunDirectory.create(out, stem, inputs, title=title, plugins=plugin_digests(plugins))
    with closing(directory), directory.removed_if_refused():
        return _run_and_save(run, scenario, directory, title, settings, None)


def resume_run(path: Path, rounds: int | None, plugins: list[str] | None, settings: RunSettings) -> int:
    """Continue the run in `path` from its newest undamaged checkpoint, and return the exit code.

    `rounds` is a new total number of rounds for a simulation. A run that has ended, and is not extended, only
    has its result printed again.
    """
    manifest = resumable_manifest(path)
    with closing(RunDirectory.reopen(path)) as directory, ExitStack() as connection:
        previous = load_result(path) if (path / "result.json").exists() else None
        if (
            previous
            and previous.status not in ("interrupted", "failed")
            and (rounds is None or (previous.method == "play" and rounds == previous.iterations))
        ):
            advice = " --rounds extends it." if previous.method == "play" else ""
            print(f"The run has ended already.{advice}", file=sys.stderr)
            return show_result(previous, path, manifest["title"], settings.as_json)
        file = open_scenario(str(path / "scenario.yaml"), None, plugins=plugins)
        total = rounds or manifest.get("rounds")
        has_start = START_FILE in manifest["inputs"]
        start = GivenStart.from_json((path / START_FILE).read_bytes()) if has_start else None
        scenario, run = prepare_run(file, settings.actors, start)
        if total is not None:
            if run.rounds is None:
                raise InputError("only a simulation has rounds.", source="--rounds")
            if total < (played := previous.iterations if previous else 0):
                raise InputError(
                    f"this is the number of rounds in all, and the run has {played:,} already.",
                    source="--rounds",
                )
            file.document.override("method.name", "play", "--rounds")
            file.document.override("method.rounds", total, "--rounds")
            scenario, run = prepare_run(file, settings.actors, start)
        settings = replace(settings, flags=settings.flags.continuing(path))
        connection.enter_context(settings.flags.connected())
        if total is not None:
            directory.write_manifest(manifest | {"rounds": total})
        if plugins and plugin_digests(plugins) != manifest.get("plugins"):
            print(
                "The plug-ins are not those with which the run began, so it may go on differently.",
                file=sys.stderr,
            )
        if previous and previous.ok:
            shutil.copyfile(path / "result.json", path / f"result-after-{previous.iterations}.json")
        saved, damaged = directory.rewind()
        if damaged or not saved:
            problem = "The last checkpoint is damaged" if damaged else "There is no checkpoint"
            start = "the checkpoint before it" if saved else "the beginning"
            print(f"{problem}, so the run goes on from {start}.", file=sys.stderr)
        return _run_and_save(run, scenario, directory, manifest["title"], settings, saved)


def resumable_manifest(path: Path) -> dict[str, Any]:
    """Read a run's manifest. Raises `InputError` for a sweep, and for a run without a scenario file."""
    manifest = read_manifest(path)
    if "scenario.yaml" not in manifest["inputs"] or "grid" in manifest:
        advice = (
            "Repeat the sweep's command."
            if "grid" in manifest
            else "It was started from Python, so it has no scenario file."
        )
        raise InputError(f"this cannot be resumed. {advice}", source=str(path))
    return manifest


def plugin_digests(plugins: list[str]) -> list[str]:
    """Return the SHA-256 digests of the plug-ins' files, by which changed code is detected."""
    files = (sys.modules[load_plugin(each)].__file__ for each in plugins)
    return sorted(hashlib.sha256(Path(each).read_bytes()).hexdigest() for each in files if each)


def show_result(result: Result, folder: Path, title: str, as_json: bool) -> int:
    """Print the result of the run in `folder`. Return 0 if it is ok, 130 if interrupted, and otherwise 1."""
    if as_json:
        print(result.to_json())
        print(f"{result.status}: {result.message}", file=sys.stderr)
    else:
        print_result(console(), title, with_named_entries(folder, result))
    return 130 if result.status == "interrupted" else 0 if result.ok else 1


def _run_and_save(
    run: PreparedRun,
    scenario: Scenario,
    directory: RunDirectory,
    title: str,
    settings: RunSettings,
    saved: bytes | None,
) -> int:
    """Run from the checkpoint `saved`, if any, then save and print the result. Return the exit code."""
    schedule = CheckpointSchedule(saved, settings.checkpoint_seconds, is_recorded=True)
    directory.write_manifest(read_manifest(directory.path) | {"runtime": settings.flags.kind})
    result = _run_to_result(run, scenario, settings.flags.runtime, directory, title, schedule)
    try:
        directory.finish(result)
    finally:
        discard_closed_output()
        code = show_result(result, directory.path, title, settings.as_json)
    can_go_on = result.status == "interrupted" or (result.status == "failed" and directory.has_checkpoint())
    address = " --address HOST:PORT" if settings.flags.kind == "cluster" else ""
    advice = f". `equiplay resume {directory.path}{address}` goes on." if can_go_on else ""
    print(f"Saved in {directory.path}{advice}", file=sys.stderr)
    return code


def _run_to_result(
    run: PreparedRun,
    scenario: Scenario,
    runtime: Runtime,
    directory: RunDirectory,
    title: str,
    schedule: CheckpointSchedule,
) -> Result:
    """Run with live progress, and turn an interruption or a failure into a result that can be saved.

    A `DiskError` is raised again. So is an `InputError`, after a failed result has been saved.
    """
    started, iterations, phase, stop = time.perf_counter(), 0, "", threading.Event()

    def aborted_result(status: Status, message: str) -> Result:
        certificate = Certificate("unchecked", "The run ended before the check.")
        seconds = time.perf_counter() - started
        return Result(
            scenario.game.kind, scenario.method.name, status, message, iterations, seconds, certificate
        )

    try:
        with monitor_run(directory, title) as (listen, stop):

            def listener(event: Event) -> None:
                nonlocal iterations, phase
                if isinstance(event, PhaseStarted):
                    phase = event.phase
                elif isinstance(event, Advanced) and phase == "play" and run.rounds:
                    iterations = round(event.share * run.rounds)
                elif isinstance(event, Iterated):
                    iterations = event.iteration
                listen(event)

            result = run.run(runtime, listener, stop, schedule)
        if stop.is_set() and result.status == "failed":
            return replace(result, status="interrupted")
        return result
    except KeyboardInterrupt:
        return aborted_result("interrupted", "The run was interrupted in the middle of a round.")
    except DiskError:
        raise
    except InputError as error:
        directory.finish(
            aborted_result("failed", error.problem if isinstance(error, ClusterError) else str(error))
        )
        raise
    except RunError as error:
        return aborted_result("interrupted" if stop.is_set() else "failed", f"The run failed: {error}.")
    except Exception as error:
        directory.log.error("failed", exc_info=error)
        return aborted_result(
            "failed", f"The run failed: {error}. The details are in {directory.path / 'log.jsonl'}."
        )


@contextmanager
def monitor_run(directory: RunDirectory, title: str) -> Iterator[tuple[Listener, threading.Event]]:
    """Yield a listener that records and displays events, and a flag that a signal to stop sets.

    Inside the block, standard output is redirected to standard error.
    """
    with (
        stop_on_signals() as stop,
        stdout_to_stderr(),
        progress_view(title) as view,
    ):

        def listener(event: Event) -> None:
            directory.record(event)
            with suppress(OSError):  # a terminal closes just before its SIGHUP arrives
                view(event)

        yield listener, stop
