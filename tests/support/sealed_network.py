"""Move the test process into a network namespace that has loopback and nothing else, where Linux allows."""

import ctypes
import os
import socket
import struct
import sys
from pathlib import Path

_NEW_NETWORK, _NEW_USER = 0x40000000, 0x10000000
_SET_FLAGS, _UP_AND_RUNNING = 0x8914, 0x41


def enter():
    if sys.platform != "linux" or is_sealed() or not _may_seal():
        return
    _seal()


def is_sealed():
    return sys.platform == "linux" and [name for _, name in socket.if_nameindex()] == ["lo"]


def attempts_to_leave():
    """How often a process in this namespace has asked for a route to an outside address."""
    names, counts = (line.split() for line in Path("/proc/net/snmp").read_text().splitlines()[:2])
    six = Path("/proc/net/snmp6")
    counters = dict(line.split() for line in six.read_text().splitlines()) if six.exists() else {}
    return int(counts[names.index("OutNoRoutes")]) + int(counters.get("Ip6OutNoRoutes", 0))


def _may_seal():
    """Try it in a child, because a namespace whose loopback cannot be switched on cannot be left again."""
    if not (child := os.fork()):
        try:
            _seal()
            os._exit(0)
        finally:
            os._exit(1)
    return os.waitpid(child, 0)[1] == 0


def _seal():
    import fcntl

    user, group = os.getuid(), os.getgid()
    if ctypes.CDLL(None).unshare(_NEW_NETWORK | (_NEW_USER if user else 0)):
        raise PermissionError
    if user:
        for name, text in {
            "setgroups": "deny",
            "uid_map": f"{user} {user} 1",
            "gid_map": f"{group} {group} 1",
        }.items():
            Path("/proc/self", name).write_text(text)
    with socket.socket() as control:
        fcntl.ioctl(control, _SET_FLAGS, struct.pack("16sH22x", b"lo", _UP_AND_RUNNING))
