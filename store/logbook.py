"""Reads and atomically replaces the logbook: the saved state of a mobile (data mule) that chooses
its own vehicle routes.

The logbook is a file outside the database, so the schema is the same whether or not a node chooses
routes.
"""

from .common.disk_api import LOGBOOK, STORE, Disk
from .common.effects import Effects

MAX_LOGBOOK_BYTES = 64_000_000
"""The most bytes read from the logbook at start-up. It exceeds the size of a logbook with the
maximum number of routes, stops and queues."""
_DRAFT_PATH = f"{LOGBOOK}.new"
"""Where a new logbook is written and synced, before it is renamed over the old one."""


class LogbookFile:
    def __init__(self, disk: Disk, effects: Effects) -> None:
        self._disk = disk
        self._effects = effects
        self._is_read = self._is_failing = False
        self._written = b""  # the content last saved, which need not be written again

    def read_at_start(self) -> bytes:
        """Return the saved logbook on the first call, and b"" on later calls or if there is none.

        An empty file is returned as a newline, so that it is not mistaken for a missing one.
        """
        if self._is_read:
            return b""
        self._is_read = True
        try:
            return (
                self._disk.read(LOGBOOK, 0, min(self._disk.size(LOGBOOK), MAX_LOGBOOK_BYTES))
                or b"\n"
            )
        except FileNotFoundError:
            return b""
        except OSError as error:
            self._effects.warn(f"cannot read the logbook ({error.strerror}); duties start afresh")
            return b""

    def write(self, content: bytes) -> str | None:
        """Save the logbook. On failure, returns the error's text, and the old logbook remains."""
        try:
            if content != self._written:
                self._disk.write(_DRAFT_PATH, [(0, content)])
                self._disk.truncate(_DRAFT_PATH, len(content))
                self._disk.sync(_DRAFT_PATH)
                self._disk.rename(_DRAFT_PATH, LOGBOOK)
                self._disk.sync_folder(STORE)
        except OSError as error:
            if not self._is_failing:
                self._effects.warn(
                    f"cannot write the logbook ({error.strerror}); a restart would forget trips"
                )
            self._is_failing = True
            return error.strerror
        self._is_failing, self._written = False, content
        return None
