"""A mobile's logbook: one small file, replaced whole.

It lies outside the database, so a store stays the same whether or not its node chooses routes.
"""

from .common.disk_api import LOGBOOK, STORE, Disk
from .common.effects import Effects

MAX_BYTES = 64_000_000
"""Above what the most routes, stops and queues could come to."""
_DRAFT = f"{LOGBOOK}.new"


class LogbookFile:
    def __init__(self, disk: Disk, effects: Effects) -> None:
        self._disk = disk
        self._effects = effects
        self._is_read = self._is_failing = False
        self._written = b""

    def first_page(self) -> bytes:
        """What it held at the start; and after that, nothing."""
        if self._is_read:
            return b""
        self._is_read = True
        try:
            return self._disk.read(LOGBOOK, 0, min(self._disk.size(LOGBOOK), MAX_BYTES)) or b"\n"
        except FileNotFoundError:
            return b""
        except OSError as error:
            self._effects.warn(f"cannot read the logbook ({error.strerror}); duties start afresh")
            return b""

    def write(self, page: bytes) -> str | None:
        """Returns why not, if so. The earlier page then stands."""
        try:
            if page != self._written:
                self._disk.write(_DRAFT, [(0, page)])
                self._disk.truncate(_DRAFT, len(page))
                self._disk.sync(_DRAFT)
                self._disk.rename(_DRAFT, LOGBOOK)
                self._disk.sync_folder(STORE)
        except OSError as error:
            if not self._is_failing:
                self._effects.warn(
                    f"cannot write the logbook ({error.strerror}); a restart would forget trips"
                )
            self._is_failing = True
            return error.strerror
        self._is_failing, self._written = False, page
        return None
