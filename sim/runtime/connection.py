"""Connect this process to Ray, and tell whether the cluster's head still answers."""

import os
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib.util import find_spec

import psutil

from ..model.errors import ClusterError, RunError
from . import ray_internals
from .embedded import QUIET, adjusted_ray, disconnect, embedded_ray, starting

_CLIENT = "ray://"
_CONNECT_SECONDS = 5.0
"""How long to wait for a TCP connection to the head."""
_JOIN_SECONDS = 15.0
"""How long to wait for `ray.init` to join a cluster."""
_CLIENT_JOIN_SECONDS = 60.0
"""The same through `ray://`, where the head first starts a process for this client."""
_HEAD_SECONDS = 10.0
"""A head that is silent this long counts as dead. After 60 s, Ray would end this process without a result."""


class HeadLost(RunError):
    """The cluster's head has died, or cannot be reached."""


@dataclass(frozen=True)
class Connection:
    """This process's connection to Ray."""

    head: str
    """HOST:PORT of the head, or of its client server."""
    is_own: bool
    """Whether this process started the instance, which then has no other node."""
    node: str | None
    """The node through which this process is connected, or None for a client."""

    def require_head(self) -> None:
        """Return once the head accepts a connection. Raises `HeadLost` if it does not in time."""
        deadline = time.monotonic() + _HEAD_SECONDS
        while time.monotonic() < deadline:
            with suppress(OSError):
                return _probe(self.head)
            time.sleep(0.5)
        head = "Ray's head process has died" if self.is_own else "the cluster's head has died or is cut off"
        raise HeadLost(f"{head}: it has not answered for {_HEAD_SECONDS:.0f} s")

    def require_node(self) -> None:
        """Raise `RunError` if Ray has declared this process's node dead. It can then start no actor."""
        import ray

        if any(node["NodeID"] == self.node and not node["Alive"] for node in ray.nodes()):
            raise RunError("the node of Ray on which the run was launched has died")


def default_address() -> str:
    """Return the address that holds if the user gives none. `local` stands for a private instance."""
    return os.environ.get("RAY_ADDRESS") or "local"


@contextmanager
def connected(address: str | None) -> Iterator[Connection]:
    """Start or join Ray for the block, or use the connection that this process has.

    Raises `ClusterError` if that fails, or if the present connection is not to `address`.
    """
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        present = _present_connection()
        if not _leads_to(address, present):
            where = "its own instance of Ray" if present.is_own else "another Ray cluster"
            raise ClusterError(
                f"this process is connected to {where} already. Call ray.shutdown() or leave the other "
                "runtime's `with` block first, or give no address to use that connection.",
                source=address or "",
            )
        yield present
        return
    address = address or default_address()
    with embedded_ray() if address == "local" else _joined_ray(address):
        yield _present_connection()


def _present_connection() -> Connection:
    import ray

    if client := ray_internals.client_address():
        return Connection(client, is_own=False, node=None)
    context = ray.get_runtime_context()
    head = context.gcs_address
    return Connection(head, _is_served_by_child(_split(head)[1]), context.get_node_id())


def _is_served_by_child(port: int) -> bool:
    """Return whether a child of this process listens on a port."""
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            if any(
                each.status == psutil.CONN_LISTEN and each.laddr[1:] == (port,)
                for each in child.net_connections()
            ):
                return True
    return False


def _leads_to(address: str | None, connection: Connection) -> bool:
    """Return whether a connection is one that `address` could have made."""
    if address in (None, "auto"):
        return True
    if address == "local":
        return connection.is_own
    try:
        (host, port), (head, head_port) = _split(address), _split(connection.head)
        return port == head_port and (host == head or bool(_addresses_of(host) & _addresses_of(head)))
    except (OSError, ValueError):
        return False


def _addresses_of(host: str) -> set[object]:
    """Return the IP addresses of a host, which for this machine are those of all its interfaces."""
    found: set[object] = {entry[4][0] for entry in socket.getaddrinfo(host, None)}
    own: set[object] = {each.address for listed in psutil.net_if_addrs().values() for each in listed}
    return found | own if found & own else found


def _split(address: str) -> tuple[str, int]:
    host, _, port = address.removeprefix(_CLIENT).rpartition(":")
    return host.strip("[]"), int(port)


def _probe(address: str) -> None:
    socket.create_connection(_split(address), timeout=_CONNECT_SECONDS).close()


@contextmanager
def _joined_ray(address: str) -> Iterator[None]:
    """Connect to a running cluster, and leave it running afterwards."""
    _check_address(address)
    with adjusted_ray():
        with starting({}):
            problem = _join(address)
        if problem:
            raise ClusterError(f"the Ray cluster cannot be joined: {problem:.600}", source=address)
        try:
            yield
        finally:
            disconnect()


def _check_address(address: str) -> None:
    """Raise `ClusterError` for an address that cannot work, which Ray would try for minutes."""
    if address.startswith(("http://", "https://")):
        raise ClusterError(
            "this is the address for `ray job submit`. Give the head as HOST:PORT, or as ray://HOST:PORT.",
            source=address,
        )
    if address.startswith(_CLIENT) and not find_spec("grpc"):
        raise ClusterError(
            "ray:// needs the extra `cluster`, here and on the head: pip install 'equiplay[cluster]'",
            source=address,
        )
    try:
        if address != "auto":
            _probe(address)
    except (OSError, ValueError, OverflowError) as error:
        raise ClusterError(
            f"no Ray cluster answers there ({error}). Give its head as HOST:PORT.", source=address
        ) from None


def _join(address: str) -> str | None:
    """Call `ray.init`, and return what went wrong, if anything."""
    import ray

    failures: list[Exception] = []

    def join() -> None:
        try:
            ray.init(address=address, **QUIET)
        except Exception as error:
            failures.append(error)

    # Ray retries for minutes where something listens that is no head, or this machine is no node.
    seconds = _CLIENT_JOIN_SECONDS if address.startswith(_CLIENT) else _JOIN_SECONDS
    joining = threading.Thread(target=join, daemon=True)
    joining.start()
    joining.join(seconds)
    if joining.is_alive():
        return (
            f"it gave no answer in {seconds:.0f} s. Check that this is the head's port, and launch from one "
            "of the cluster's nodes, or through ray:// and the client server's port."
        )
    return " ".join(str(failures[0]).split()) or type(failures[0]).__name__ if failures else None
