"""Start a private Ray instance that stays on loopback and is cleaned up afterwards, or join a cluster."""

import logging
import os
import secrets
import shutil
import signal
import socket
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import psutil

from ..model.errors import InputError

_COMMON_ENVIRONMENT = {
    "RAY_USAGE_STATS_ENABLED": "0",
    # Otherwise a launch under `uv run` uploads the working directory and rebuilds the environment.
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
"""Environment variables that are set while Ray is started or joined."""
_CLOSED_PROXY = "http://127.0.0.1:9"
"""A loopback address at which nothing is expected to listen: the port of the discard service."""
# Ray's head asks cloud metadata addresses over HTTP even with usage statistics off. A proxy that nobody
# answers ends those requests on this machine.
_PROXIES = {
    **dict.fromkeys(["http_proxy", "HTTP_PROXY", "https_proxy", "HTTPS_PROXY"], _CLOSED_PROXY),
    **dict.fromkeys(["no_proxy", "NO_PROXY"], "localhost,127.0.0.1"),
}
_EMBEDDED_ENVIRONMENT = {
    **_PROXIES,
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # despite its name, this binds loopback on every system
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
}
"""Further variables that are set while a private instance starts. Its processes inherit them."""
_JOIN_SECONDS = 15.0
"""How long to wait for `ray.init` to join a cluster."""
_QUIET = {"log_to_driver": False, "logging_level": logging.CRITICAL}


def users_proxies() -> dict[str, str | None]:
    """Return this process's proxy variables, which workers restore in place of the inherited `_PROXIES`."""
    return {name: os.environ.get(name) for name in _PROXIES}


def set_environment(values: Mapping[str, str | None]) -> None:
    """Set environment variables. A value of None removes the variable."""
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


@contextmanager
def embedded_ray() -> Iterator[None]:
    """Run a private Ray instance on loopback, and remove its processes and files afterwards."""
    # Socket paths are limited to about 100 characters, of which Ray takes 70.
    parent = tempfile.gettempdir()
    scratch = tempfile.mkdtemp(
        prefix="equiplay-", dir=parent if len(parent) < 16 or os.name == "nt" else "/tmp"
    )
    _provide_token()
    earlier = set(psutil.Process().children())
    heads: set[psutil.Process] = set()
    try:
        try:
            with _starting(_EMBEDDED_ENVIRONMENT):
                import ray
                from ray._private import ray_constants

                # Read once, on import, which may have happened before the environment was set.
                ray_constants.ENABLE_RAY_CLUSTER = False
                ray.init(address="local", include_dashboard=False, _temp_dir=scratch, **_QUIET)
        finally:
            heads = set(psutil.Process().children()) - earlier
        with _muted():
            yield
    finally:
        _shut_down(heads)
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def joined_ray(address: str) -> Iterator[None]:
    """Connect to a running cluster, and leave it running afterwards. Raises `InputError` on failure."""
    host, _, port = address.removeprefix("ray://").rpartition(":")
    try:
        if address != "auto":
            socket.create_connection((host.strip("[]"), int(port)), timeout=5).close()
    except (OSError, ValueError, OverflowError) as error:
        raise InputError(
            f"no Ray cluster answers at '{address}' ({error}). Give its head as HOST:PORT."
        ) from None
    with _starting({}):
        import ray

        failures: list[Exception] = []

        def join() -> None:
            try:
                ray.init(address=address, **_QUIET)
            except Exception as error:
                failures.append(error)

        # Ray retries for minutes where something listens that is no head, or this machine is no node.
        joining = threading.Thread(target=join, daemon=True)
        joining.start()
        joining.join(_JOIN_SECONDS)
        if failures or joining.is_alive():
            reason = (
                " ".join(str(failures[0]).split())
                if failures
                else (
                    f"it gave no answer in {_JOIN_SECONDS:.0f} s. Check that this is the head's port, "
                    "and launch from one of the cluster's nodes."
                )
            )
            raise InputError(f"the Ray cluster at '{address}' cannot be joined: {reason:.600}")
    try:
        with _muted():
            yield
    finally:
        ray.shutdown()


@contextmanager
def _muted() -> Iterator[None]:
    """Suppress Ray's reports of lost workers, which it prints whatever its log settings say."""
    worker: Any = import_module("ray._private.worker")
    printer, worker.print_to_stdstream = getattr(worker, "print_to_stdstream", None), lambda *_, **__: None
    try:
        yield
    finally:
        worker.print_to_stdstream = printer


@contextmanager
def _starting(environment: Mapping[str, str]) -> Iterator[None]:
    """Set environment variables while Ray starts. Afterwards restore them, and the SIGTERM handler."""
    wanted = {**_COMMON_ENVIRONMENT, **environment}
    before, on_terminate = {name: os.environ.get(name) for name in wanted}, signal.getsignal(signal.SIGTERM)
    set_environment(wanted)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        set_environment(before)
        if threading.current_thread() is threading.main_thread() and on_terminate is not None:
            signal.signal(signal.SIGTERM, on_terminate)


def _provide_token() -> None:
    """Create Ray's authentication token if there is none.

    Ray would create it too, but prints a notice that disturbs the live view.
    """
    if "RAY_AUTH_TOKEN" in os.environ or "RAY_AUTH_TOKEN_PATH" in os.environ:
        return
    with suppress(OSError, RuntimeError):
        folder = Path.home() / ".ray"
        folder.mkdir(mode=0o700, exist_ok=True)
        with tempfile.NamedTemporaryFile("w", dir=folder) as draft:
            draft.write(secrets.token_hex(32))
            draft.flush()
            os.link(draft.name, folder / "auth_token")  # all at once, and never over an existing token


def _shut_down(heads: set[psutil.Process]) -> None:
    """Shut Ray down, kill what remains of `heads` and their descendants, and wait up to 3 s for them."""
    import ray

    started = set(heads)
    for head in heads:
        with suppress(psutil.Error):
            started.update(head.children(recursive=True))
    try:
        ray.shutdown()
    finally:
        for process in started:
            with suppress(psutil.Error):
                process.kill()
        for _ in range(100):
            if not any(map(_is_alive, started)):
                break
            threading.Event().wait(0.03)


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False
