"""What systemd tells a service through its environment, and is told. See sd_notify(3) and
systemd.exec(5). Elsewhere all of this does nothing."""

import os
import socket
import sys
import time
from contextlib import suppress

_PRIORITIES = {"DEBUG": 7, "INFO": 6, "WARNING": 4, "ERROR": 3, "CRITICAL": 2}


def notify(**fields: object) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        message = "\n".join(f"{key.upper()}={value}" for key, value in fields.items())
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.settimeout(1)
            manager.sendto(message.encode(), "\0" + address[1:] if address[0] == "@" else address)


def notify_reloading() -> None:
    notify(reloading=1, monotonic_usec=time.monotonic_ns() // 1000)


def watchdog_seconds() -> float | None:
    """How long the manager waits for a sign of life."""
    is_ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    micros = os.environ.get("WATCHDOG_USEC", "")
    return int(micros) / 1e6 or None if is_ours and micros.isdecimal() else None


def is_journal() -> bool:
    """Does standard error lead there?"""
    with suppress(OSError, ValueError):
        stream = os.fstat(sys.stderr.fileno())
        return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"
    return False


def priority(level: str) -> str:
    """The start of a line on standard error, from which the journal takes its priority."""
    return f"<{_PRIORITIES[level]}>" if is_journal() else ""


def folder(kind: str) -> str | None:
    """The service's own, of kind RUNTIME or STATE. It may be the only one that it can write."""
    return os.environ.get(f"{kind}_DIRECTORY")
