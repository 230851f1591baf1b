"""Reads files that may lie on a bad sector, and tells transient I/O errors from permanent ones."""

import errno
from collections import Counter

from .disk_api import Disk

MAX_FAILURES = 20
"""Failed reads at one offset, or failed writes to one file, before the file counts as damaged. A
failing store makes two attempts a second, so this allows ten seconds for the error to clear."""
_ALWAYS_RAISED_ERRNOS = (errno.ENOENT, errno.EMFILE, errno.ENFILE, errno.ENOMEM)
"""Errors that do not show a bad sector: the file is missing, or the process lacks resources."""
_PERMANENT_ERRNOS = (errno.EISDIR, errno.ESPIPE, errno.ENAMETOOLONG)
"""Errors that show that the path is not a regular file. Retrying cannot help."""
_MAX_FAILURE_COUNTERS = 64
"""The most locations (file and offset) whose failures are counted at once. A failure at a further
location resets all counts, which bounds the memory used when the whole disk is failing."""
_NO_OFFSET = -1  # the offset under which failures other than reads are counted


class OneFileError(OSError):
    """An I/O error in one file. The store retries, and gives the file up after MAX_FAILURES."""


class RetryingReader:
    """Reads files, and counts the failures at each location.

    An error fails the transaction, which is retried. If the same error keeps recurring while the
    rest of the disk works, the file reads as truncated, so that callers treat it as damaged.
    """

    def __init__(self, disk: Disk) -> None:
        self._disk = disk
        self._failures: Counter[tuple[str, int]] = Counter()

    def size(self, path: str) -> int:
        try:
            return self._disk.size(path)
        except OSError as error:
            self.raise_unless_permanent(path, error)
            return 0

    def read(self, path: str, offset: int, count: int) -> bytes:
        try:
            data = self._disk.read(path, offset, count)
        except OSError as error:
            self.raise_unless_permanent(path, error, offset)
            return b""
        self.succeeded(path, offset)
        return data

    def raise_unless_permanent(self, path: str, error: OSError, offset: int = _NO_OFFSET) -> None:
        """Count a failure. Raises if a retry may work, and returns if the file is damaged."""
        if error.errno in _ALWAYS_RAISED_ERRNOS:
            raise error
        if len(self._failures) >= _MAX_FAILURE_COUNTERS and (path, offset) not in self._failures:
            self._failures.clear()
        self._failures[path, offset] += 1
        if self._failures[path, offset] <= MAX_FAILURES and error.errno not in _PERMANENT_ERRNOS:
            raise OneFileError(error.errno, f"{path}: {error.strerror}") from None

    def succeeded(self, path: str, offset: int = _NO_OFFSET) -> None:
        """Reset the failure count for this file and offset."""
        self._failures.pop((path, offset), None)
