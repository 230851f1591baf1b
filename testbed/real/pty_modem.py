"""A modem of the channel model that a real program reaches through a pseudo-terminal."""

import os
import tty
from pathlib import Path

from ferryd.testbed.channel.medium import Endpoint, FrameDrop
from ferryd.testbed.channel.parameters import LinkProfile
from ferryd.testbed.channel.serial_medium import SerialMedium

_READ_BYTES = 4096
"""The most bytes taken from the program at once: the size of a terminal's buffer."""


class PtyModem:
    """While it is plugged in, `path` is a symbolic link to its port, as udev would make."""

    def __init__(self, path: Path, medium: SerialMedium, profile: LinkProfile) -> None:
        self.path = path
        self.endpoint = medium.join(profile, self._deliver)
        self._medium = medium
        # The slave is held open too. Otherwise the master would signal a hang-up, without pause,
        # whenever no program has the port open.
        self._master_and_slave: tuple[int, int] | None = None

    @property
    def is_plugged_in(self) -> bool:
        return self._master_and_slave is not None

    def fileno(self) -> int:
        assert self._master_and_slave
        return self._master_and_slave[0]

    def plug_in(self) -> None:
        if not self._master_and_slave:
            master, slave = self._master_and_slave = os.openpty()
            tty.setraw(slave)  # or it would echo until a program opens it
            os.set_blocking(master, False)
            self.path.symlink_to(os.ttyname(slave))

    def unplug(self) -> None:
        """Remove the port. A program that has it open gets a hang-up."""
        if descriptors := self._master_and_slave:
            self._master_and_slave = None
            self.path.unlink(missing_ok=True)
            for each in descriptors:
                os.close(each)

    def take_written(self) -> None:
        """Pass what the program has written to the medium. Call it when `fileno` is readable."""
        try:
            data = os.read(self.fileno(), _READ_BYTES)
        except BlockingIOError:  # the program has flushed its output meanwhile
            return
        self._medium.write(self.endpoint, data)

    def _deliver(self, _sender: Endpoint, data: bytes) -> None:
        try:
            written = os.write(self.fileno(), data) if self.is_plugged_in else 0
        except BlockingIOError:  # no program reads the port
            written = 0
        if written < len(data):
            self._medium.drops[FrameDrop.OUT_OF_RANGE] += 1
