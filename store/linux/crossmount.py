"""Copies a file to another mount. The copy gets its name only once it is complete and synced."""

import errno
import os
from collections.abc import Generator
from contextlib import ExitStack, suppress
from posixpath import basename

from ferryd.store.common.disk_api import NameChooser

from . import posix

STEP_BYTES = 4 << 20
"""Bytes copied in one step, after which the store does other work and commits. It is about a
second's work for a slow SD card."""
DRAFT_PREFIX = ".ferryd-"
"""Begins the name of an unfinished copy, on a file system without unnamed files (O_TMPFILE)."""


class Copy:
    """A copy in progress. Closing it deletes it, unless `name` has been called."""

    def __init__(self, folder: int, key: str) -> None:
        """Create the copy in the open `folder`. `key` goes into its temporary name, and must be the
        same at each attempt, so that a retry removes what a crash left behind."""
        self._folder = folder
        self._stack = ExitStack()
        self._draft: str | None = None
        try:
            self.descriptor = self._open(".", os.O_TMPFILE)
        except OSError:
            self._draft = DRAFT_PREFIX + key
            self._remove_draft()
            self._stack.callback(self._remove_draft)
            self.descriptor = self._open(self._draft, os.O_CREAT | os.O_EXCL)

    def close(self) -> None:
        self._stack.close()

    def fill(self, original: int) -> Generator[None, None, None]:
        """Copy the open file `original`, and yield between steps."""
        size = os.fstat(original).st_size
        if size > posix.free_bytes(self._folder):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        for offset in range(0, size, STEP_BYTES):
            if offset:
                os.fdatasync(self.descriptor)  # one large sync at the end would block the store
                yield
            data = os.pread(original, STEP_BYTES, offset)
            if len(data) != min(size - offset, STEP_BYTES):
                raise OSError(errno.EIO, os.strerror(errno.EIO))
            posix.write(self.descriptor, [(offset, data)])

    def name(self, choose: NameChooser) -> str:
        """Sync the copy and give it its final name. Returns its path."""
        os.fsync(self.descriptor)
        new_path = choose(self._take_name)
        posix.sync_rename(self.descriptor, self._folder, self._folder)
        return new_path

    def _take_name(self, path: str) -> None:
        name = basename(path)
        if self._draft:
            posix.rename_to_new(self._folder, self._draft, self._folder, name)
        else:
            os.link(f"/proc/self/fd/{self.descriptor}", name, dst_dir_fd=self._folder)

    def _open(self, name: str, flags: int) -> int:
        return self._stack.enter_context(
            posix.opened(name, flags | os.O_WRONLY, self._folder, 0o600)
        )

    def _remove_draft(self) -> None:
        with suppress(OSError):
            os.unlink(self._draft or "", dir_fd=self._folder)
