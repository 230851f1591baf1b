"""A folder tree that is changed only through descriptors, so that no link leads out of it."""

import errno
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from hashlib import file_digest
from pathlib import Path

from ferryd.store.linux import mounts, posix

_FOLDER_FLAGS = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_ABSENT_ERRNOS = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)
"""Errors which say that a path names nothing, or leads through a file or a link."""
NAME_ERRNOS = (errno.EINVAL, errno.EILSEQ, errno.ENAMETOOLONG, errno.ENOENT, errno.EFBIG)
"""Errors by which a file system refuses one file for good, by its name or its size. exFAT through
FUSE uses ENOENT for a name."""


class Tree:
    def __init__(self, top: Path, below: bytes = b"") -> None:
        """Open the folder `below` in `top`, and create both if need be. Only `top` may be a
        link."""
        posix.make_folder(top)
        self.descriptor = posix.open_folder(top)
        self.is_atomic = False  # if not, as on FAT, each change of a name is synced at once
        self._changed: set[bytes] = set()  # the folders that need a sync
        try:
            with self.folder(below, create=True) as root:
                self._changed.clear()
                os.dup2(root, self.descriptor, inheritable=False)
        except BaseException:
            self.close()
            raise
        self.is_atomic = mounts.renames_atomically(self.descriptor)

    def close(self) -> None:
        os.close(self.descriptor)

    @contextmanager
    def folder(
        self, path: bytes, *, create: bool = False, clear: Callable[[bytes], None] | None = None
    ) -> Iterator[int]:
        """Open a folder. With `create`, make whatever is missing, and have `clear` take away
        anything else that has the name of a folder."""
        opened, so_far = os.dup(self.descriptor), b""
        try:
            for name in filter(None, path.split(b"/")):
                parent, so_far = so_far, join(so_far, name)
                try:
                    inner = os.open(name, _FOLDER_FLAGS, dir_fd=opened)
                except OSError as error:
                    if not create or error.errno not in _ABSENT_ERRNOS:
                        raise
                    if error.errno != errno.ENOENT and clear:
                        clear(so_far)
                    os.mkdir(name, dir_fd=opened)
                    self._changed.add(parent)
                    if not self.is_atomic:
                        posix.sync_folder(opened)
                    inner = os.open(name, _FOLDER_FLAGS, dir_fd=opened)
                os.close(opened)
                opened = inner
            yield opened
        finally:
            os.close(opened)

    @contextmanager
    def place(
        self, path: bytes, *, create: bool = False, clear: Callable[[bytes], None] | None = None
    ) -> Iterator[tuple[int, bytes]]:
        """Open a path's folder in order to change it. Yields that, and the path's last name."""
        parent, _, name = path.rpartition(b"/")
        with self.folder(parent, create=create, clear=clear) as folder:
            self._changed.add(parent)
            yield folder, name

    def holding(self, folder: int, name: bytes) -> AbstractContextManager[None]:
        """The context in which to remove or replace what has this name."""
        return nullcontext() if self.is_atomic else posix.holding(folder, name)

    def remove(self, path: bytes, *, is_folder: bool = False) -> None:
        with self.place(path) as (folder, name), self.holding(folder, name):
            (os.rmdir if is_folder else os.unlink)(name, dir_fd=folder)

    def status(self, path: bytes) -> os.stat_result | None:
        parent, _, name = path.rpartition(b"/")
        try:
            with self.folder(parent) as folder:
                return os.lstat(name, dir_fd=folder)
        except OSError as error:
            if error.errno not in (*_ABSENT_ERRNOS, *NAME_ERRNOS):
                raise
            return None

    @contextmanager
    def file(self, path: bytes) -> Iterator[int | None]:
        """Open a file for reading. Yields None if there is no such file, or it may not be read."""
        parent, _, name = path.rpartition(b"/")
        try:
            with self.folder(parent) as folder:
                descriptor = os.open(
                    name, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK, dir_fd=folder
                )
        except OSError as error:
            if error.errno not in (*_ABSENT_ERRNOS, *NAME_ERRNOS, errno.EACCES, errno.ENXIO):
                raise
            yield None
            return
        try:
            yield descriptor if stat.S_ISREG(os.fstat(descriptor).st_mode) else None
        finally:
            os.close(descriptor)

    def digest(self, path: bytes) -> bytes | None:
        with self.file(path) as descriptor:
            if descriptor is None:
                return None
            with open(descriptor, "rb", buffering=0, closefd=False) as file:
                return file_digest(file, "sha256").digest()

    def walk(self, enters: Callable[[bytes], bool]) -> Iterator[tuple[bytes, os.stat_result]]:
        """Yield each path below the root, and go into each folder of which `enters` says so."""
        waiting = [b""]
        while waiting:
            with self.folder(parent := waiting.pop()) as folder:
                for name in map(os.fsencode, sorted(os.listdir(folder))):  # noqa: PTH208
                    try:
                        status = os.lstat(name, dir_fd=folder)
                    except FileNotFoundError:
                        continue
                    path = join(parent, name)
                    if stat.S_ISDIR(status.st_mode) and enters(path):
                        waiting.append(path)
                    yield path, status

    def sync(self) -> None:
        """Make every change of a name durable."""
        while self._changed:
            try:
                with self.folder(self._changed.pop()) as folder:
                    posix.sync_folder(folder)
            except OSError as error:
                if error.errno not in _ABSENT_ERRNOS:
                    raise


def join(folder: bytes, name: bytes) -> bytes:
    return folder + b"/" + name if folder else name
