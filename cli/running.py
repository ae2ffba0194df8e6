"""The commands `run` and `resume`."""

import _thread
import hashlib
import shutil
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from rich.console import Console

from ..agents.behaviors.registry import load_plugin
from ..coordinators.api import PreparedRun
from ..scenarios.loading import Scenario, ScenarioFile
from ..sim.model.errors import InputError, RunError
from ..sim.model.result import Certificate, Result, Status
from ..sim.record.directory import DiskError, RunDirectory
from ..sim.record.events import Event, Iterated, Listener
from ..sim.record.saved import load_result, manifest_of
from ..sim.runtime.checkpoint_schedule import CheckpointSchedule
from ..sim.runtime.cluster import RayRuntime
from ..sim.runtime.interface import Runtime
from ..sim.runtime.local import LocalRuntime
from .inputs import open_scenario, prepared
from .live import watch
from .output import stdout_to_stderr
from .printing import console, print_result

_GRACE_SECONDS = 3.0


def choose_runtime(name: str, address: str | None) -> Runtime:
    if name == "local" and address:
        raise InputError("--address names a Ray cluster, so it cannot go with --runtime local.")
    return LocalRuntime() if name == "local" else RayRuntime(address)


@dataclass(frozen=True)
class RunSettings:
    runtime: Runtime
    actors: int | None
    checkpoint_seconds: float
    as_json: bool


def run_scenario(file: ScenarioFile, out: Path | None, plugins: list[str], launch: RunSettings) -> int:
    """Run, record and print; the exit code is returned."""
    scenario, job = prepared(file, launch.actors)
    title = scenario.game.name or file.document.path.stem
    with closing(
        RunDirectory.create(
            out, file.document.path.stem, file.files(), title=title, plugins=_digests(plugins)
        )
    ) as directory:
        return _carry_out(job, scenario, directory, title, launch, None)


def resume_run(path: Path, rounds: int | None, plugins: list[str] | None, launch: RunSettings) -> int:
    manifest = manifest_of(path)
    if "scenario.yaml" not in manifest["inputs"] or "grid" in manifest:
        cure = (
            "Repeat the sweep's command."
            if "grid" in manifest
            else "It was started from Python, so it has no scenario file."
        )
        raise InputError(f"this cannot be resumed. {cure}", source=str(path))
    with closing(RunDirectory.reopen(path)) as directory:
        ended = load_result(path) if (path / "result.json").exists() else None
        if (
            ended
            and ended.status not in ("interrupted", "failed")
            and (rounds is None or (ended.method == "play" and rounds == ended.iterations))
        ):
            print(
                "The run has ended already." + " --rounds extends it." * (ended.method == "play"),
                file=sys.stderr,
            )
            return show_result(ended, manifest["title"], launch.as_json)
        file, total = (
            open_scenario(str(path / "scenario.yaml"), None, plugins=plugins),
            rounds or manifest.get("rounds"),
        )
        scenario, job = prepared(file, launch.actors)
        if total is not None:
            if job.rounds is None:
                raise InputError("only a simulation has rounds.", source="--rounds")
            if total < (played := ended.iterations if ended else 0):
                raise InputError(
                    f"this is the number of rounds in all, and the run has {played:,} already.",
                    source="--rounds",
                )
            file.document.override("method.name", "play", "--rounds")
            file.document.override("method.rounds", total, "--rounds")
            scenario, job = prepared(file, launch.actors)
            directory.describe(manifest | {"rounds": total})
        if plugins and _digests(plugins) != manifest.get("plugins"):
            print(
                "The plug-ins are not those with which the run began, so it may go on differently.",
                file=sys.stderr,
            )
        if ended and ended.ok:
            shutil.copyfile(path / "result.json", path / f"result-after-{ended.iterations}.json")
        saved, damaged = directory.rewind()
        start = "the checkpoint before it" if saved else "the beginning"
        if damaged or not saved:
            print(
                f"{'The last checkpoint is damaged' if damaged else 'There is no checkpoint'}, so the "
                f"run goes on from {start}.",
                file=sys.stderr,
            )
        return _carry_out(job, scenario, directory, manifest["title"], launch, saved)


def _digests(plugins: list[str]) -> list[str]:
    files = (sys.modules[load_plugin(each)].__file__ for each in plugins)
    return sorted(hashlib.sha256(Path(each).read_bytes()).hexdigest() for each in files if each)


def show_result(result: Result, title: str, as_json: bool) -> int:
    if as_json:
        print(result.to_json())
        print(f"{result.status}: {result.message}", file=sys.stderr)
    else:
        print_result(console(), title, result)
    return 130 if result.status == "interrupted" else 0 if result.ok else 1


def _carry_out(
    job: PreparedRun,
    scenario: Scenario,
    directory: RunDirectory,
    title: str,
    launch: RunSettings,
    saved: bytes | None,
) -> int:
    result = _supervise(
        job,
        scenario,
        launch.runtime,
        directory,
        title,
        CheckpointSchedule(saved, launch.checkpoint_seconds, True),
    )
    try:
        directory.finish(result)
    finally:
        code = show_result(result, title, launch.as_json)
    cure = f". `equiplay resume {directory.path}` goes on." * (result.status == "interrupted")
    print(f"Saved in {directory.path}{cure}", file=sys.stderr)
    return code


def _supervise(
    job: PreparedRun,
    scenario: Scenario,
    runtime: Runtime,
    directory: RunDirectory,
    title: str,
    schedule: CheckpointSchedule,
) -> Result:
    """Whatever happens to the run, there is a result to save."""
    started, iterations = time.perf_counter(), 0

    def aborted(status: Status, message: str) -> Result:
        certificate, seconds = (
            Certificate("unchecked", "The run ended before the check."),
            time.perf_counter() - started,
        )
        return Result(
            scenario.game.kind, scenario.method.name, status, message, iterations, seconds, certificate
        )

    try:
        with supervised(directory, title) as (listen, stop):

            def listener(event: Event) -> None:
                nonlocal iterations
                iterations = event.iteration if isinstance(event, Iterated) else iterations
                listen(event)

            result = job.run(runtime, listener, stop, schedule)
        return (
            replace(result, status="interrupted") if stop.is_set() and result.status == "failed" else result
        )
    except KeyboardInterrupt:
        return aborted("interrupted", "The run was interrupted in the middle of a round.")
    except DiskError:
        raise
    except InputError as error:
        directory.finish(aborted("failed", str(error)))
        raise
    except RunError as error:
        return aborted("failed", f"The run failed: {error}.")
    except Exception as error:
        directory.log.error("failed", exc_info=error)
        return aborted(
            "failed", f"The run failed: {error}. The details are in {directory.path / 'log.jsonl'}."
        )


@contextmanager
def supervised(directory: RunDirectory, title: str) -> Iterator[tuple[Listener, threading.Event]]:
    """A listener that records and shows events, and the flag that a signal sets."""
    with (
        _stop_on_signals() as stop,
        stdout_to_stderr(),
        watch(Console(stderr=True, markup=False, highlight=False), title) as view,
    ):

        def listener(event: Event) -> None:
            directory.record(event)
            view(event)

        yield listener, stop


@contextmanager
def _stop_on_signals() -> Iterator[threading.Event]:
    """Ask the run to stop at its next message. A second signal, or a round that drags on, breaks in."""
    stop, broke_in = threading.Event(), threading.Event()
    impatience = threading.Timer(_GRACE_SECONDS, _thread.interrupt_main)
    impatience.daemon = True

    def on_signal(*_: Any) -> None:
        if not stop.is_set():
            stop.set()
            impatience.start()
        elif not broke_in.is_set():  # only once, so that the clean-up that follows can finish
            broke_in.set()
            raise KeyboardInterrupt

    before = {number: signal.signal(number, on_signal) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield stop
    finally:
        impatience.cancel()
        for number, handler in before.items():
            signal.signal(number, handler)
