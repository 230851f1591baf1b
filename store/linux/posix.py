"""System calls on open files and folders, evened out across file systems and C libraries."""

import ctypes
import errno
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ferryd.protocol.wire.parcel import Cause
from ferryd.store.common.causes import ExplainedError
from ferryd.store.common.disk_api import Piece

MAX_SPARED_BYTES = 256_000_000
"""We leave a twentieth of the disk free, up to this much: for other programs, and for our notes."""

_ENDLESS_BYTES = 1 << 60
_MAX_PARTS = os.sysconf("SC_IOV_MAX")
_RENAME_NOREPLACE = 1  # linux/fs.h
_renameat2 = getattr(ctypes.CDLL(None, use_errno=True), "renameat2", None)
_UNSUPPORTED = (errno.EINVAL, errno.EOPNOTSUPP, errno.ENOSYS)
_ZEROS_BYTES = 1 << 20
_LAST_32_BIT_NS = (2**31 - 1) * 10**9


@contextmanager
def opened(path: str, flags: int, folder: int, mode: int = 0o666) -> Iterator[int]:
    """It never blocks, should a pipe stand where a file was expected."""
    with naming_inodes(folder):
        descriptor = os.open(path, flags | os.O_NONBLOCK, mode, dir_fd=folder)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextmanager
def naming_inodes(folder: int) -> Iterator[None]:
    """The kernel reports a lack of inodes as a lack of space. This raises the true cause."""
    try:
        yield
    except OSError as error:
        if error.errno == errno.ENOSPC and fault(folder) is Cause.NO_INODES:
            raise ExplainedError(errno.ENOSPC, Cause.NO_INODES) from None
        raise


def open_folder(path: Path) -> int:
    """It may be a link."""
    try:
        return os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    except FileNotFoundError:
        if path.is_symlink():
            raise ExplainedError(errno.ENOENT, Cause.DEAD_LINK) from None
        raise


def fault(place: Path | int) -> Cause | None:
    """Why a disk takes no new file, though it may have free bytes."""
    disk = os.statvfs(place)
    if disk.f_flag & os.ST_RDONLY:
        return Cause.READ_ONLY
    return Cause.NO_INODES if disk.f_files and not disk.f_favail else None


def free_bytes(place: Path | int, *, in_need: bool = False) -> int:
    disk = os.statvfs(place)
    if not disk.f_blocks:  # ramfs and some FUSE drivers do not tell; a write will
        return _ENDLESS_BYTES
    spared = min(disk.f_blocks * disk.f_frsize // 20, MAX_SPARED_BYTES)
    return disk.f_bavail * disk.f_frsize - spared // (1 + in_need)


def allocate(file: int, size: int) -> None:
    try:
        os.posix_fallocate(file, 0, size)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
        for offset in range(0, size, _ZEROS_BYTES):  # as glibc would, and musl does not
            write(file, [(offset, bytes(min(size - offset, _ZEROS_BYTES)))])


def write(file: int, pieces: Iterable[Piece]) -> None:
    for offset, parts in _runs(pieces):
        _write_all(file, offset, parts)


def sync_folder(folder: int) -> None:
    try:
        os.fsync(folder)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:  # SMB and some FUSE drivers have nothing to sync
            raise


def set_attributes(file: int, mode: int, modified_ns: int) -> None:
    """As far as the file system and the processor can. Neither is worth a file's delivery."""
    with suppress(OSError):
        os.fchmod(file, mode)
    with suppress(OSError):
        try:
            os.utime(file, ns=(modified_ns, modified_ns))
        except OverflowError:
            nearest = max(min(modified_ns, _LAST_32_BIT_NS), -_LAST_32_BIT_NS)
            os.utime(file, ns=(nearest, nearest))


def rename_to_new(folder: int, name: str, to_folder: int, to: str) -> None:
    """Raises FileExistsError rather than replace anything."""
    if _renameat2:
        if not _renameat2(folder, os.fsencode(name), to_folder, os.fsencode(to), _RENAME_NOREPLACE):
            return
        if (number := ctypes.get_errno()) not in _UNSUPPORTED:
            raise OSError(number, os.strerror(number))
    # NFS lacks the flag, and some C libraries the call. Only another program can race with this.
    try:
        os.close(os.open(to, os.O_PATH | os.O_NOFOLLOW, dir_fd=to_folder))
    except FileNotFoundError:
        os.rename(name, to, src_dir_fd=folder, dst_dir_fd=to_folder)
    else:
        raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST))


def pin_rename(file: int, folder: int, to_folder: int) -> None:
    """Make a rename last on a file system that has no journal, such as FAT.

    There the new entry is written empty, and gets its size only when the file itself is synced.
    The old entry goes first. While both are on the disk they share their clusters, and removing
    either would later destroy the other. With neither, the file is merely sent again.
    """
    sync_folder(folder)
    os.fsync(file)
    sync_folder(to_folder)


def _runs(pieces: Iterable[Piece]) -> list[tuple[int, list[memoryview]]]:
    """Adjacent ones together. After each system call the thread must queue for the interpreter."""
    runs: list[tuple[int, list[memoryview]]] = []
    end = None
    for offset, data in pieces:
        if offset != end or len(runs[-1][1]) >= _MAX_PARTS:
            runs.append((offset, []))
        runs[-1][1].append(memoryview(data))
        end = offset + len(data)
    return runs


def _write_all(file: int, offset: int, parts: list[memoryview]) -> None:
    done = os.pwritev(file, parts, offset)
    if done < sum(map(len, parts)):  # a short write, on a full disk, fails only the next time
        _write_all(file, offset + done, [memoryview(b"".join(parts))[done:]])
