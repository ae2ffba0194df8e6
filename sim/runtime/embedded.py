"""Start a private Ray instance that stays on loopback and is cleaned up afterwards."""

import logging
import os
import secrets
import shutil
import signal
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import psutil

from . import ray_internals

_COMMON_ENVIRONMENT = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",  # for Ray's own processes; see `ray_internals.without_uv_upload`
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
_SHUTDOWN_SECONDS = 15.0
"""How long to wait for `ray.shutdown`, which normally takes under a second."""
QUIET: dict[str, Any] = {"log_to_driver": False, "logging_level": logging.CRITICAL}
"""The arguments of `ray.init` that keep Ray off the screen."""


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
    """Run a private Ray instance on loopback, and remove its processes and files afterwards.

    Raises `ClusterError`, before anything is started, if this version of Ray cannot be kept on loopback.
    """
    with ExitStack() as stack:
        stack.enter_context(adjusted_ray())
        stack.enter_context(ray_internals.on_loopback())
        stack.enter_context(ray_internals.without_autoscaler())
        # Socket paths are limited to about 100 characters, of which Ray takes 70.
        parent = tempfile.gettempdir()
        scratch = tempfile.mkdtemp(
            prefix="equiplay-", dir=parent if len(parent) < 16 or os.name == "nt" else "/tmp"
        )
        stack.callback(shutil.rmtree, scratch, ignore_errors=True)
        _provide_token()
        earlier = set(psutil.Process().children())
        try:
            with starting(_EMBEDDED_ENVIRONMENT), _hang_up_blocked():
                import ray

                ray.init(address="local", include_dashboard=False, _temp_dir=scratch, **QUIET)
        finally:
            stack.callback(_shut_down, set(psutil.Process().children()) - earlier)
        yield


@contextmanager
def adjusted_ray() -> Iterator[None]:
    """Import Ray, and apply the patches that every connection needs. They are undone afterwards."""
    with warnings.catch_warnings(action="ignore"):
        import_module("ray")
    with ray_internals.muted(), ray_internals.without_uv_upload():
        yield


@contextmanager
def starting(environment: Mapping[str, str]) -> Iterator[None]:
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


@contextmanager
def _hang_up_blocked() -> Iterator[None]:
    """Block SIGHUP, as processes that start in the block then do for good.

    A closing terminal signals them all, and the launcher needs them for a last checkpoint. Ray does the same
    for Ctrl-C.
    """
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGHUP})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def disconnect() -> None:
    """Call `ray.shutdown`, but wait for it only briefly, since it hangs if the head has died."""
    import ray

    closing = threading.Thread(target=ray.shutdown, daemon=True)
    closing.start()
    closing.join(_SHUTDOWN_SECONDS)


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
    started = set(heads)
    for head in heads:
        with suppress(psutil.Error):
            started.update(head.children(recursive=True))
    try:
        disconnect()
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
