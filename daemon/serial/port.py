"""One open serial port, read and written without blocking."""

import asyncio
import errno
import fcntl
import grp
import os
import stat
import termios
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from serial import Serial

MAX_BUFFERED_BYTES = 16_384
"""The most bytes that wait for a port to take them. Frames come paced to the line's rate, so any
wait means that the port is stalled; this holds ten of the largest."""
_READ_BYTES = 4096
"""The most bytes read per wake-up: the size of the kernel's buffer for a terminal."""


class PortState(StrEnum):
    """Whether a serial port can be used, and if not, why. The status shows the values."""

    UP = "up"
    OPENING = "opening"
    ABSENT = "absent"
    NO_PERMISSION = "no permission"
    BUSY = "busy"
    NOT_A_PORT = "not a serial port"
    FAILED = "failed"


class Condition(NamedTuple):
    state: PortState
    text: str  # completes "serial port PATH ...", with the remedy if there is one


ABSENT = Condition(PortState.ABSENT, "is absent; waiting for it to be plugged in")
"""The condition of a port that has been unplugged, or has never been there."""


class PortError(Exception):
    def __init__(self, state: PortState, text: str) -> None:
        super().__init__(text)
        self.condition = Condition(state, text)


def open_serial(path: str, baud: int) -> "Serial":
    """Open and lock a port as raw 8N1 without flow control, and discard its stale input. Raises
    PortError. A USB adapter can take seconds to answer, so do not call this on the event loop."""
    from serial import Serial  # imported late: most nodes have no serial link

    try:
        if not stat.S_ISCHR(Path(path).stat().st_mode):
            raise OSError(errno.ENOTTY, "")
        # An inter-byte timeout sets VMIN to 1, so that an empty read can only mean a hang-up.
        return Serial(path, baud, exclusive=True, inter_byte_timeout=0)
    except (OSError, termios.error, ValueError) as error:
        raise _explain(path, baud, error) from None


def _explain(path: str, baud: int, error: Exception) -> PortError:
    # pyserial wraps some errors in one of its own, which has no number.
    numbers = (each.args[0] for each in (error, error.__context__) if each and each.args)
    match number := next((each for each in numbers if isinstance(each, int)), errno.EINVAL):
        case errno.ENOENT | errno.ENODEV | errno.ENXIO | errno.ENOTDIR:
            return PortError(*ABSENT)
        case errno.EACCES:
            return PortError(PortState.NO_PERMISSION, f"may not be opened; {_access_remedy(path)}")
        case errno.EPERM:
            return PortError(
                PortState.NO_PERMISSION,
                f"is barred by a sandbox; under systemd, add DeviceAllow={os.path.realpath(path)} "
                "with `systemctl edit`, and restart the service",
            )
        case errno.EBUSY | errno.EAGAIN:
            return PortError(
                PortState.BUSY,
                "is in use; stop the program that has it, such as a getty, ModemManager or another "
                f"ferryd, which `fuser -v {path}` names",
            )
        case errno.ENOTTY:
            return PortError(
                PortState.NOT_A_PORT,
                "is not a terminal device; let 'serial' name one, such as /dev/ttyUSB0",
            )
        case errno.EINVAL:
            return PortError(PortState.FAILED, f"cannot run at {baud} baud; set another 'baud'")
    return PortError(
        PortState.FAILED, f"cannot be opened ({os.strerror(number)}); check the device and `dmesg`"
    )


def _access_remedy(path: str) -> str:
    with suppress(OSError, KeyError):
        info = Path(path).stat()
        if info.st_gid and info.st_mode & stat.S_IRGRP and info.st_mode & stat.S_IWGRP:
            group = grp.getgrgid(info.st_gid).gr_name
            return f"add the daemon's user to the group {group}, and restart the daemon"
    return "let the daemon's user read and write it, as by a udev rule that gives it to dialout"


class Port:
    """Reads and writes an open port from the event loop, until it hangs up or is released."""

    def __init__(
        self, serial: "Serial", on_read: Callable[[bytes], None], on_drop: Callable[[int], None]
    ) -> None:
        """`on_drop` gets the number of frames that could not be written."""
        self.has_hung_up = asyncio.Event()
        self._serial = serial
        self._descriptor = serial.fileno()
        self._on_read = on_read
        self._on_drop = on_drop
        self._unwritten: deque[bytes] = deque()  # frames; the first may be the rest of one
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._descriptor, self._read)

    def is_at(self, path: str) -> bool:
        """Whether `path` still leads to this port. A symbolic link may have been moved."""
        try:
            return os.path.samestat(Path(path).stat(), os.fstat(self._descriptor))
        except OSError:
            return False

    def write(self, frame: bytes) -> None:
        """Write a frame after those that still wait, or drop it whole."""
        waiting = sum(map(len, self._unwritten))
        if self.has_hung_up.is_set() or waiting + len(frame) > MAX_BUFFERED_BYTES:
            self._on_drop(1)
            return
        self._unwritten.append(frame)
        if not waiting:
            self._flush()

    def release(self) -> "Serial":
        """Stop using the port, unlock it, and return it for the caller to close. Closing blocks
        until the kernel has sent what it holds."""
        self._hang_up()
        with suppress(OSError):
            fcntl.flock(self._descriptor, fcntl.LOCK_UN)
        return self._serial

    def _read(self) -> None:
        try:
            data = os.read(self._descriptor, _READ_BYTES)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if data:
            self._on_read(data)
        else:
            self._hang_up()

    def _flush(self) -> None:
        try:
            while self._unwritten:
                written = os.write(self._descriptor, self._unwritten[0])
                if rest := self._unwritten.popleft()[written:]:
                    self._unwritten.appendleft(rest)
                    break
        except BlockingIOError:
            pass
        except OSError:
            self._hang_up()
        if self._unwritten:
            self._loop.add_writer(self._descriptor, self._flush)
        else:
            self._loop.remove_writer(self._descriptor)

    def _hang_up(self) -> None:
        self._loop.remove_reader(self._descriptor)
        self._loop.remove_writer(self._descriptor)
        if self._unwritten:
            self._on_drop(len(self._unwritten))
            self._unwritten.clear()
        self.has_hung_up.set()
