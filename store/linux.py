"""A real state folder."""

import ctypes
import errno
import fcntl
import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from . import salvage
from .disk import DATABASE, RETURNED, STORE, Piece, StoreError

MOST_SPARED_BYTES = 256_000_000
"""We leave a twentieth of the disk free, up to this much: for other programs, and for our notes."""

_MOST_PARTS = os.sysconf("SC_IOV_MAX")
_RENAME_NOREPLACE = 1  # linux/fs.h
_renameat2 = getattr(ctypes.CDLL(None, use_errno=True), "renameat2", None)


class InUseError(StoreError):
    pass


class LinuxDisk:
    """Holds the folder's lock until it is closed, or the process ends in any way."""

    def __init__(self, root: Path) -> None:
        self.root = root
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
        salvage.finish(self.root / DATABASE)
        return salvage.connect(self.root / DATABASE)

    def disconnect(self, database: sqlite3.Connection) -> None:
        database.close()

    def salvage(self) -> str:
        return salvage.rebuild(self.root / DATABASE)

    def free_bytes(self, *, in_need: bool = False) -> int:
        disk = os.statvfs(self._lock)
        spared = min(disk.f_blocks * disk.f_frsize // 20, MOST_SPARED_BYTES)
        return disk.f_bavail * disk.f_frsize - spared // (1 + in_need)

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
                os.posix_fallocate(file, 0, size)

    def write(self, path: str, pieces: Iterable[Piece]) -> None:
        with self._file(path, os.O_WRONLY | os.O_CREAT) as file:
            for offset, parts in _runs(pieces):
                _write_all(file, offset, parts)

    def truncate(self, path: str, size: int) -> None:
        os.truncate(self.root / path, size)

    def sync(self, path: str) -> None:
        with self._file(path, os.O_RDONLY) as file:
            os.fdatasync(file)

    def sync_folder(self, folder: str) -> None:
        with self._folder(folder) as opened:
            os.fsync(opened)

    def rename(self, path: str, to: str) -> None:
        (self.root / path).rename(self.root / to)

    def remove(self, path: str) -> None:
        (self.root / path).unlink(missing_ok=True)

    def make_folder(self, folder: str) -> None:
        parent, _, name = folder.rpartition("/")
        with self._folder(parent) as opened, suppress(FileExistsError):
            os.mkdir(name, 0o700 if folder in (STORE, RETURNED) else 0o777, dir_fd=opened)
            os.fsync(opened)
        try:
            with self._folder(folder):
                pass
        except NotADirectoryError:
            raise FileExistsError(errno.EEXIST, "it is no folder", folder) from None

    def publish(self, path: str, to: str, modified_ns: int) -> None:
        folder, _, name = to.rpartition("/")
        os.utime(self.root / path, ns=(modified_ns, modified_ns))
        with self._folder(folder) as opened:
            _rename_beside(self._lock, path, opened, name)

    @contextmanager
    def _file(self, path: str, flags: int) -> Iterator[int]:
        file = os.open(path, flags, 0o666, dir_fd=self._lock)
        try:
            yield file
        finally:
            os.close(file)

    @contextmanager
    def _folder(self, folder: str) -> Iterator[int]:
        """Only the topmost may be a link: one further down could lead out of the inbox."""
        top, *below = folder.split("/")
        flags = os.O_RDONLY | os.O_DIRECTORY
        opened = os.open(top or ".", flags, dir_fd=self._lock)
        try:
            for name in below:
                opened, outer = os.open(name, flags | os.O_NOFOLLOW, dir_fd=opened), opened
                os.close(outer)
            yield opened
        finally:
            os.close(opened)


def _runs(pieces: Iterable[Piece]) -> list[tuple[int, list[memoryview]]]:
    """Adjacent ones together. After each system call the thread must queue for the interpreter."""
    runs: list[tuple[int, list[memoryview]]] = []
    end = None
    for offset, data in pieces:
        if offset != end or len(runs[-1][1]) >= _MOST_PARTS:
            runs.append((offset, []))
        runs[-1][1].append(memoryview(data))
        end = offset + len(data)
    return runs


def _write_all(file: int, offset: int, parts: list[memoryview]) -> None:
    done = os.pwritev(file, parts, offset)
    if done < sum(map(len, parts)):  # a short write, on a full disk, fails only the next time
        _write_all(file, offset + done, [memoryview(b"".join(parts))[done:]])


def _rename_beside(folder: int, path: str, to_folder: int, name: str) -> None:
    if _renameat2:
        if not _renameat2(folder, path.encode(), to_folder, os.fsencode(name), _RENAME_NOREPLACE):
            return
        number = ctypes.get_errno()
        if number not in (errno.EINVAL, errno.ENOSYS):
            raise OSError(number, os.strerror(number))
    # NFS lacks the flag, and some C libraries the call. Only another program can race with this.
    try:
        os.lstat(name, dir_fd=to_folder)
    except FileNotFoundError:
        os.rename(path, name, src_dir_fd=folder, dst_dir_fd=to_folder)
    else:
        raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST))
