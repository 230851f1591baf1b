"""Implements the `Disk` interface on a real state folder."""

import errno
import fcntl
import os
import sqlite3
import stat
from collections.abc import Generator, Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from posixpath import basename, dirname

from ferryd.protocol.wire.manifest import Manifest
from ferryd.protocol.wire.parcel import Cause
from ferryd.store.common.disk_api import DATABASE, RETURNED, STORE, Extent, NameChooser, StoreError

from . import crossmount, database_file, mounts, posix


class InUseError(StoreError):
    """Another process holds the lock on the state folder."""


class LinuxDisk:
    """A state folder, locked until `close` or until the process ends for any reason."""

    def __init__(self, root: Path, group: int | None = None) -> None:
        """`group` is the id of the service's Unix group. If a delivered file belongs to that group,
        the group gets the same permissions as the owner, even if the original was private."""
        self.root = root
        self._group = group
        self._umask = os.umask(0o077)
        os.umask(self._umask)
        root.mkdir(parents=True, exist_ok=True)
        self._lock = os.open(root, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise InUseError("another ferryd is using it") from None

    def close(self) -> None:
        os.close(self._lock)

    def connect(self) -> sqlite3.Connection:
        database_file.finish(self.root / DATABASE)
        return database_file.connect(self.root / DATABASE)

    def disconnect(self, database: sqlite3.Connection) -> None:
        database.close()

    def salvage(self, stamped_version: int) -> str:
        return database_file.rebuild(self.root / DATABASE, stamped_version)

    def free_bytes(self, *, use_reserve: bool = False) -> int:
        return posix.free_bytes(self.root / STORE, use_reserve=use_reserve)

    def fault(self) -> Cause | None:
        with suppress(OSError):
            return posix.fault(self.root / STORE)
        return None

    def renames_atomically(self, folder: str) -> bool:
        with self._folder(folder) as opened:
            return mounts.renames_atomically(opened)

    def names(self, folder: str) -> list[str]:
        with self._folder(folder) as opened:
            return os.listdir(opened)  # noqa: PTH208

    def size(self, path: str) -> int:
        return (self.root / path).stat().st_size

    def read(self, path: str, offset: int, count: int) -> bytes:
        with self._file(path, os.O_RDONLY) as file:
            return os.pread(file, count, offset)

    def allocate(self, path: str, size: int) -> None:
        with self._file(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as file:
            if size:
                posix.allocate(file, size)

    def write(self, path: str, extents: Iterable[Extent]) -> None:
        with self._file(path, os.O_WRONLY | os.O_CREAT) as file:
            posix.write(file, extents)

    def truncate(self, path: str, size: int) -> None:
        os.truncate(self.root / path, size)

    def sync(self, path: str) -> None:
        with self._file(path, os.O_RDONLY) as file:
            os.fdatasync(file)

    def sync_folder(self, folder: str) -> None:
        with self._folder(folder) as opened:
            posix.sync_folder(opened)

    def rename(self, path: str, to: str) -> None:
        (self.root / path).rename(self.root / to)
        if not self._is_atomic:
            with self._file(to, os.O_RDONLY) as file, self._folder(dirname(to)) as folder:
                posix.sync_rename(file, folder, folder)

    def remove(self, path: str) -> None:
        if self._is_atomic:
            (self.root / path).unlink(missing_ok=True)
            return
        with (
            suppress(FileNotFoundError),
            self._folder(dirname(path)) as folder,
            posix.holding(folder, os.fsencode(basename(path))),
        ):
            (self.root / path).unlink()

    def make_folder(self, folder: str) -> None:
        parent, _, name = folder.rpartition("/")
        with self._folder(parent) as opened, suppress(FileExistsError):
            with posix.explaining_inode_errors(opened):
                os.mkdir(name, 0o700 if folder in (STORE, RETURNED) else 0o777, dir_fd=opened)
            posix.sync_folder(opened)
        try:
            with self._folder(folder):
                pass
        except NotADirectoryError:
            raise FileExistsError(errno.EEXIST, "it is no folder", folder) from None

    def publish(
        self, path: str, folder: str, manifest: Manifest, name: NameChooser
    ) -> Generator[None, None, str]:
        with self._file(path, os.O_RDONLY) as file:
            try:
                return self._move(file, path, folder, manifest, name)
            except OSError as error:
                if error.errno != errno.EXDEV:
                    raise
        if self.size(path) > crossmount.STEP_BYTES:
            # Many large copies may be paused here, awaiting their turn, so hold no file open.
            yield
        with (
            self._file(path, os.O_RDONLY) as file,
            self._folder(folder) as target,
            closing(crossmount.Copy(target, basename(path))) as copy,
        ):
            yield from copy.fill(file)
            self._set_attributes(copy.descriptor, manifest)
            return copy.name(name)

    def _move(
        self, file: int, path: str, folder: str, manifest: Manifest, name: NameChooser
    ) -> str:
        """Move a file into a user's folder by renaming. Raises EXDEV if `folder` is on another
        mount."""
        with self._folder(dirname(path)) as source, self._folder(folder) as target:
            self._set_attributes(file, manifest)
            new_path = name(
                lambda to: posix.rename_to_new(source, basename(path), target, basename(to))
            )
            if not self._is_atomic:
                posix.sync_rename(file, source, target)
            return new_path

    def _set_attributes(self, file: int, manifest: Manifest) -> None:
        """Give the file the original's modification time and mode."""
        if stat.S_ISREG((status := os.fstat(file)).st_mode):
            mode = posix.delivered_mode(status, manifest.mode, self._group)
            posix.set_attributes(file, mode & 0o666 & ~self._umask, manifest.modified_ns)

    @cached_property
    def _is_atomic(self) -> bool:
        return self.renames_atomically(STORE)

    def _file(self, path: str, flags: int) -> AbstractContextManager[int]:
        return posix.opened(path, flags, self._lock)

    @contextmanager
    def _folder(self, folder: str) -> Iterator[int]:
        """Open a folder. Only the first component of its path may be a symbolic link, because a
        deeper link could lead out of the inbox."""
        top, *below = folder.split("/")
        flags = os.O_RDONLY | os.O_DIRECTORY
        opened = posix.open_folder(self.root / top)
        try:
            for name in below:
                opened, outer = os.open(name, flags | os.O_NOFOLLOW, dir_fd=opened), opened
                os.close(outer)
            yield opened
        finally:
            os.close(opened)
