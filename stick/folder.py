"""A stick's folder: plain files with short names, in an order of writes that FAT survives."""

import errno
import fcntl
import os
import re
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Protocol

from ferryd.store.linux import posix

FOLDER = "ferryd"  # below the stick's top; nothing outside it is touched
MAX_FILES = 30_000
"""The most files in the folder, which at 8 MB each hold 240 GB. A folder on FAT has 65,536 slots,
and a name may take two."""
NAME = re.compile(r"[0-9A-F]{8}\.FRY", re.IGNORECASE)
"""The names of a stick's files. They fit FAT's 8.3, so no system shortens them."""
_SPARE_BLOCKS = 3
"""Blocks that are left free: a file's last one, and those by which the folder may grow."""
_UNLIMITED_BYTES = 1 << 60  # the room assumed on a file system that reports no size


class Medium(Protocol):
    """A stick's files. Any method may raise OSError, as when the stick has been pulled out."""

    def names(self) -> list[str]: ...

    def read(self, name: str, count: int) -> tuple[bytes, int]:
        """Return up to `count` of a file's first bytes, and its size."""

    def write(self, name: str, data: bytes) -> bool:
        """Create a file, durably. Returns False, and leaves none, if there is no room."""

    def remove(self, name: str) -> None: ...

    def room(self) -> int:
        """The size of the largest file that should fit."""


class Folder:
    """The `Medium` of a mounted stick. It follows no symbolic link."""

    def __init__(self, descriptor: int) -> None:
        self._folder = descriptor

    def names(self) -> list[str]:
        with os.scandir(self._folder) as entries:
            ours = (
                e.name
                for e in entries
                if NAME.fullmatch(e.name) and not e.is_dir(follow_symlinks=False)
            )
            return sorted(islice(ours, MAX_FILES))

    def read(self, name: str, count: int) -> tuple[bytes, int]:
        with posix.opened(_checked(name), os.O_RDONLY | os.O_NOFOLLOW, self._folder) as file:
            status, parts = os.fstat(file), []
            count = min(count, status.st_size) if stat.S_ISREG(status.st_mode) else 0
            while count and (part := os.read(file, count)):
                parts.append(part)
                count -= len(part)
            return b"".join(parts), status.st_size

    def write(self, name: str, data: bytes) -> bool:
        flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
        try:
            with posix.opened(_checked(name), flags, self._folder) as file:
                posix.write(file, [(0, data)])
                # Syncing any folder writes the allocation table. Syncing the file would write its
                # size first, and a file that is longer than its chain makes FAT read-only.
                posix.sync_folder(self._folder)
                os.fsync(file)
                posix.sync_folder(self._folder)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            self.remove(name)
            return False
        return True

    def remove(self, name: str) -> None:
        with posix.holding(self._folder, _checked(name).encode()), suppress(FileNotFoundError):
            os.unlink(name, dir_fd=self._folder)

    def room(self) -> int:
        stats = os.fstatvfs(self._folder)
        free = (stats.f_bavail - _SPARE_BLOCKS) * stats.f_frsize
        return max(free, 0) if stats.f_blocks else _UNLIMITED_BYTES


def _checked(name: str) -> str:
    if not NAME.fullmatch(name):
        raise OSError(errno.EINVAL, "that is not the name of a stick's file")
    return name


@contextmanager
def opened(top: Path, *, only_reads: bool = False) -> Iterator[Folder]:
    """Open the folder on the stick that is mounted at `top`. Raises BlockingIOError if another
    process has it open. When the block ends, all that it has changed is on the stick."""
    if not only_reads:
        posix.make_folder(top / FOLDER)
    descriptor = os.open(top / FOLDER, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # some file systems have no locks
            if isinstance(error, BlockingIOError):
                raise
        yield Folder(descriptor)
        if not only_reads:
            posix.sync_file_system(descriptor)
    finally:
        os.close(descriptor)
