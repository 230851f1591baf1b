"""Reading and writing files that may lie on a bad sector."""

import errno
from collections import Counter

from .disk_api import Disk

MAX_FAILURES = 20
"""Of reads at one place, or writes to one file. A failing store makes two a second."""
_NO_FAULT_OF_THE_FILE = (errno.ENOENT, errno.EMFILE, errno.ENFILE, errno.ENOMEM)
_NO_FILE = (errno.EISDIR, errno.ESPIPE, errno.ENAMETOOLONG)  # and no waiting will change that
_MAX_PLACES = 64
_ANYWHERE = -1  # the offset under which all but reads are counted


class OneFileError(OSError):
    """An error in one file. The store tries again, and after MAX_FAILURES gives that file up."""


class RetryingReader:
    """An error fails the transaction, since it may pass. But if the same one keeps coming while
    the rest of the disk works, the file is made to look cut short, and so is dealt with as damaged.
    """

    def __init__(self, disk: Disk) -> None:
        self._disk = disk
        self._failures: Counter[tuple[str, int]] = Counter()

    def size(self, path: str) -> int:
        try:
            return self._disk.size(path)
        except OSError as error:
            self.raise_unless_lasting(path, error)
            return 0

    def read(self, path: str, offset: int, count: int) -> bytes:
        try:
            data = self._disk.read(path, offset, count)
        except OSError as error:
            self.raise_unless_lasting(path, error, offset)
            return b""
        self.succeeded(path, offset)
        return data

    def raise_unless_lasting(self, path: str, error: OSError, offset: int = _ANYWHERE) -> None:
        if error.errno in _NO_FAULT_OF_THE_FILE:
            raise error
        if len(self._failures) >= _MAX_PLACES and (path, offset) not in self._failures:
            self._failures.clear()
        self._failures[path, offset] += 1
        if self._failures[path, offset] <= MAX_FAILURES and error.errno not in _NO_FILE:
            raise OneFileError(error.errno, f"{path}: {error.strerror}") from None

    def succeeded(self, path: str, offset: int = _ANYWHERE) -> None:
        self._failures.pop((path, offset), None)
