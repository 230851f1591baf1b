"""The systemd service interface: notifications, the watchdog, the journal and service folders.

See sd_notify(3) and systemd.exec(5). Outside a systemd service, these functions have no effect.
"""

import os
import socket
import sys
import time
from contextlib import suppress

_PRIORITIES = {"DEBUG": 7, "INFO": 6, "WARNING": 4, "ERROR": 3, "CRITICAL": 2}
"""The syslog(3) priority of each of Python's log levels."""


def notify(**fields: object) -> None:
    """Send fields to the service manager: `notify(ready=1)` sends READY=1."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        message = "\n".join(f"{key.upper()}={value}" for key, value in fields.items())
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.settimeout(1)
            manager.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)


def notify_reloading() -> None:
    notify(reloading=1, monotonic_usec=time.monotonic_ns() // 1000)


def watchdog_seconds() -> float | None:
    """Return the watchdog's timeout, or None if no watchdog is set for this process."""
    is_ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    micros = os.environ.get("WATCHDOG_USEC", "")
    return int(micros) / 1e6 or None if is_ours and micros.isdecimal() else None


def is_journal() -> bool:
    """Return whether standard error is connected to the journal."""
    with suppress(OSError, ValueError):
        stream = os.fstat(sys.stderr.fileno())
        return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
    return False


def priority(level: str) -> str:
    """Return the prefix, such as "<4>", that gives a line on standard error its priority in the
    journal. The prefix is empty if standard error goes elsewhere."""
    return f"<{_PRIORITIES[level]}>" if is_journal() else ""


def folder(kind: str) -> str | None:
    """Return the service's "RUNTIME" or "STATE" folder, or None if it has none. The systemd unit
    may forbid writing anywhere else."""
    return os.environ.get(f"{kind}_DIRECTORY")
