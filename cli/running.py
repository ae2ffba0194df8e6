"""The command `run`."""

import _thread
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

from rich.console import Console

from ..coordinators.api import Prepared
from ..scenarios.loading import Scenario, ScenarioFile
from ..sim.model.errors import InputError
from ..sim.model.result import Certificate, Result, Status
from ..sim.record.directory import RunDirectory
from ..sim.record.events import Event, Iterated
from ..sim.runtime.cluster import RayRuntime
from ..sim.runtime.interface import Runtime
from ..sim.runtime.local import LocalRuntime
from .inputs import prepared
from .live import watch
from .printing import console, print_result

_GRACE_SECONDS = 3.0


def choose_runtime(name: str, address: str | None) -> Runtime:
    if name == "local" and address:
        raise InputError("--address names a Ray cluster, so it cannot go with --runtime local.")
    return LocalRuntime() if name == "local" else RayRuntime(address)


def run_scenario(
    file: ScenarioFile, runtime: Runtime, actors: int | None, out: Path | None, as_json: bool
) -> int:
    """Run, record and print; the exit code is returned."""
    scenario, job = prepared(file, actors)
    directory = RunDirectory.create(out, file.document.path.stem, file.files())
    title = scenario.game.name or file.document.path.stem
    result = _supervise(job, scenario, runtime, directory, title)
    if as_json:
        print(result.to_json())
        print(f"{result.status}: {result.message}", file=sys.stderr)
    else:
        print_result(console(), title, result)
    directory.finish(result)
    print(f"Saved in {directory.path}", file=sys.stderr)
    return 130 if result.status == "interrupted" else 0 if result.ok else 1


def _supervise(
    job: Prepared, scenario: Scenario, runtime: Runtime, directory: RunDirectory, title: str
) -> Result:
    """Whatever happens to the run, there is a result to save."""
    started, iterations = time.perf_counter(), 0

    def aborted(status: Status, message: str) -> Result:
        certificate = Certificate("unchecked", "The run ended before the check.")
        return Result(
            scenario.game.kind,
            scenario.method.name,
            status,
            message,
            iterations,
            time.perf_counter() - started,
            certificate,
        )

    try:
        with (
            _stop_on_signals() as stop,
            redirect_stdout(sys.stderr),  # standard output is for the result alone
            watch(Console(stderr=True, markup=False, highlight=False), title) as view,
        ):

            def listener(event: Event) -> None:
                nonlocal iterations
                iterations = event.iteration if isinstance(event, Iterated) else iterations
                directory.record(event)
                view(event)

            result = job.run(runtime, listener, stop)
        return (
            replace(result, status="interrupted") if stop.is_set() and result.status == "failed" else result
        )
    except KeyboardInterrupt:
        return aborted("interrupted", "The run was interrupted in the middle of a round.")
    except InputError as error:
        directory.finish(aborted("failed", str(error)))
        raise
    except Exception as error:
        directory.log.error("failed", exc_info=error)
        return aborted(
            "failed", f"The run failed: {error}. The details are in {directory.path / 'log.jsonl'}."
        )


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
