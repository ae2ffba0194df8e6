"""Every use of a private part of Ray. Check each of them before widening Ray's range in pyproject.toml."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import reduce
from importlib import import_module
from importlib.metadata import requires, version
from typing import Any

from ..model.errors import ClusterError

_CONSTANTS = "ray._private.ray_constants"


def on_loopback() -> AbstractContextManager[None]:
    """Make Ray take loopback for this machine's address. It reads the variable for that only on import."""
    return _patched(_CONSTANTS, "ENABLE_RAY_CLUSTER", False)


def without_uv_upload() -> AbstractContextManager[None]:
    """Keep a launch under `uv run` from uploading the working directory and rebuilding the environment."""
    return _patched(_CONSTANTS, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False)


def without_autoscaler() -> AbstractContextManager[None]:
    """Start no autoscaler, as `ray start --no-monitor` does. It takes a second to start, and one to end."""
    return _patched("ray._private.node", "Node.start_monitor", lambda _: None)


def muted() -> AbstractContextManager[None]:
    """Suppress Ray's reports of lost workers, which it prints whatever its log settings say."""
    return _patched("ray._private.worker", "print_to_stdstream", lambda *_, **__: None)


def client_address() -> str | None:
    """Return HOST:PORT if this process is connected through `ray://`, and otherwise None."""
    client = _part("ray.util.client", "ray")
    if not client.is_connected():
        return None
    try:
        return client.get_context().client_worker._conn_str
    except AttributeError:
        raise _unsupported("the address of a ray:// connection") from None


@contextmanager
def _patched(module: str, name: str, value: Any) -> Iterator[None]:
    """Replace an attribute of a module, or of its class, in the block. Raises `ClusterError` if absent."""
    original, (*classes, attribute) = _part(module, name), name.split(".")
    owner = reduce(getattr, classes, import_module(module))
    setattr(owner, attribute, value)
    try:
        yield
    finally:
        setattr(owner, attribute, original)


def _part(module: str, name: str) -> Any:
    try:
        return reduce(getattr, name.split("."), import_module(module))
    except (ImportError, AttributeError):
        raise _unsupported(f"{module}.{name}") from None


def _unsupported(part: str) -> ClusterError:
    wanted = next((each for each in requires("equiplay") or [] if each.startswith(("ray<", "ray>"))), "ray")
    return ClusterError(
        f"Ray {version('ray')} lacks {part}, which Equiplay relies on, so Ray was left alone. "
        f"Install '{wanted}', or use --runtime local."
    )
