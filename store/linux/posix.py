"""Wrappers for file system calls that hide the differences between file systems and C libraries."""

import ctypes
import errno
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ferryd.protocol.wire.parcel import Cause
from ferryd.store.common.disk_api import Extent
from ferryd.store.common.error_causes import ExplainedError

MAX_HEADROOM_BYTES = 256_000_000
"""The store leaves 5% of the disk free, for other programs and for its own control messages. This
caps that headroom, so that little of a large disk goes unused."""

_UNLIMITED_BYTES = 1 << 60
"""The free space assumed for a file system that reports no size: more than any real disk has."""
_IOV_MAX = os.sysconf("SC_IOV_MAX")
"""The most buffers that one pwritev() call accepts."""
_RENAME_NOREPLACE = 1  # renameat2() flag, from linux/fs.h
_libc = ctypes.CDLL(None, use_errno=True)  # for the calls that `os` lacks
_renameat2 = getattr(_libc, "renameat2", None)  # None if libc lacks it
_UNSUPPORTED_ERRNOS = (errno.EINVAL, errno.EOPNOTSUPP, errno.ENOSYS)
"""Errors by which a kernel or file system says that it does not implement a call or flag."""
_ZERO_FILL_BYTES = 1 << 20
"""Size of each write when space is allocated by writing zeros. It bounds the memory used."""
_MAX_32_BIT_TIME_NS = (2**31 - 1) * 10**9
"""The latest time that a 32-bit time_t holds (January 2038), in nanoseconds since 1970."""


@contextmanager
def opened(path: str, flags: int, folder: int, mode: int = 0o666) -> Iterator[int]:
    """Open a file relative to `folder`. O_NONBLOCK prevents a hang if the path is a named pipe."""
    with explaining_inode_errors(folder):
        descriptor = os.open(path, flags | os.O_NONBLOCK, mode, dir_fd=folder)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


@contextmanager
def explaining_inode_errors(folder: int) -> Iterator[None]:
    """Raise ExplainedError if the block runs out of inodes, which the kernel reports as ENOSPC."""
    try:
        yield
    except OSError as error:
        if error.errno == errno.ENOSPC and fault(folder) is Cause.NO_INODES:
            raise ExplainedError(errno.ENOSPC, Cause.NO_INODES) from None
        raise


def open_folder(path: Path) -> int:
    """Open a folder, which may be a symbolic link. A dangling link raises ExplainedError."""
    try:
        return os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    except FileNotFoundError:
        if path.is_symlink():
            raise ExplainedError(errno.ENOENT, Cause.DEAD_LINK) from None
        raise


@contextmanager
def opened_folder(path: Path) -> Iterator[int]:
    descriptor = open_folder(path)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def fault(location: Path | int) -> Cause | None:
    """Return why no file can be created on this file system even if bytes are free, or None."""
    stats = os.statvfs(location)
    if stats.f_flag & os.ST_RDONLY:
        return Cause.READ_ONLY
    return Cause.NO_INODES if stats.f_files and not stats.f_favail else None


def free_bytes(location: Path | int, *, use_reserve: bool = False) -> int:
    """Return the free space less a headroom of 5% of the disk, or MAX_HEADROOM_BYTES if that is
    smaller. With `use_reserve`, only half of the headroom is subtracted."""
    stats = os.statvfs(location)
    if not stats.f_blocks:  # ramfs and some FUSE drivers report no size; a write fails when full
        return _UNLIMITED_BYTES
    headroom = min(stats.f_blocks * stats.f_frsize // 20, MAX_HEADROOM_BYTES)
    return stats.f_bavail * stats.f_frsize - headroom // (1 + use_reserve)


def allocate(file: int, size: int) -> None:
    try:
        os.posix_fallocate(file, 0, size)
    except OSError as error:
        if error.errno not in _UNSUPPORTED_ERRNOS:
            raise
        # Write zeros instead. glibc has this fallback built in, but musl does not.
        for offset in range(0, size, _ZERO_FILL_BYTES):
            write(file, [(offset, bytes(min(size - offset, _ZERO_FILL_BYTES)))])


def write(file: int, extents: Iterable[Extent]) -> None:
    for offset, buffers in _coalesce(extents):
        _write_all(file, offset, buffers)


def sync_folder(folder: int) -> None:
    try:
        os.fsync(folder)
    except OSError as error:
        if error.errno not in _UNSUPPORTED_ERRNOS:  # SMB and some FUSE drivers have nothing to sync
            raise


def sync_file_system(descriptor: int) -> None:
    """Write out all that the file system holds in memory, such as FAT's count of free clusters."""
    if _libc.syncfs(descriptor):
        raise OSError(number := ctypes.get_errno(), os.strerror(number))


def sync_parent(path: Path) -> None:
    """Make a name's creation, or its removal, durable."""
    with opened_folder(path.parent) as folder:
        sync_folder(folder)


def make_folder(path: Path, mode: int = 0o777) -> bool:
    """Make a folder unless its name is taken, and return whether it is new.

    FAT writes a new folder's first block only when the parent is synced. If its name reached the
    disk before that, a crash would leave a folder that has the kernel remount the disk read-only.
    """
    try:
        path.mkdir(mode)
    except FileExistsError:
        return False
    sync_parent(path)
    return True


@contextmanager
def holding(folder: int, name: bytes) -> Iterator[None]:
    """Keep a file or a folder, if there is one, open while the block removes or replaces it, and
    until that is synced. FAT would otherwise give its clusters away while its name is still on the
    disk."""
    with ExitStack() as stack:
        with suppress(FileNotFoundError):
            stack.callback(os.close, os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=folder))
        yield
        sync_folder(folder)


def delivered_mode(status: os.stat_result, original_mode: int, group: int | None) -> int:
    """The mode for a received file, before the umask. Only its owner, and the service's `group` if
    the file belongs to that, can get permissions that the original did not give."""
    mode = original_mode | stat.S_IRUSR
    return mode | mode >> 3 & stat.S_IRWXG if status.st_gid == group else mode


def set_attributes(file: int, mode: int, modified_ns: int) -> None:
    """Set a file's mode and time as far as the platform allows. Errors are ignored, because they
    should not prevent a delivery."""
    with suppress(OSError):
        os.fchmod(file, mode)
    with suppress(OSError):
        try:
            os.utime(file, ns=(modified_ns, modified_ns))
        except OverflowError:
            nearest = max(min(modified_ns, _MAX_32_BIT_TIME_NS), -_MAX_32_BIT_TIME_NS)
            os.utime(file, ns=(nearest, nearest))


def rename_to_new(folder: int, name: str, to_folder: int, to: str) -> None:
    """Rename a file, or raise FileExistsError if the new name is taken."""
    if _renameat2:
        if not _renameat2(folder, os.fsencode(name), to_folder, os.fsencode(to), _RENAME_NOREPLACE):
            return
        if (number := ctypes.get_errno()) not in _UNSUPPORTED_ERRNOS:
            raise OSError(number, os.strerror(number))
    # NFS lacks RENAME_NOREPLACE, and some C libraries lack renameat2(). So check and then rename.
    # Only another program could take the name in between.
    try:
        os.close(os.open(to, os.O_PATH | os.O_NOFOLLOW, dir_fd=to_folder))
    except FileNotFoundError:
        os.rename(name, to, src_dir_fd=folder, dst_dir_fd=to_folder)
    else:
        raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST))


def sync_rename(file: int, folder: int, to_folder: int) -> None:
    """Make a rename durable on a file system that has no journal, such as FAT.

    FAT writes the new directory entry with size 0, and sets the size only when the file is synced.
    The old entry's removal is synced first: if a crash left both entries, they would share
    clusters, and deleting one would destroy the other. If a crash leaves neither, the file is just
    sent again.
    """
    sync_folder(folder)
    os.fsync(file)
    sync_folder(to_folder)


def _coalesce(extents: Iterable[Extent]) -> list[tuple[int, list[memoryview]]]:
    """Group adjacent writes for pwritev(). Each system call saved also saves a wait for the GIL."""
    runs: list[tuple[int, list[memoryview]]] = []
    end = None
    for offset, data in extents:
        if offset != end or len(runs[-1][1]) >= _IOV_MAX:
            runs.append((offset, []))
        runs[-1][1].append(memoryview(data))
        end = offset + len(data)
    return runs


def _write_all(file: int, offset: int, buffers: list[memoryview]) -> None:
    done = os.pwritev(file, buffers, offset)
    # After a short write, write the rest. If the disk is full, that call raises the error.
    if done < sum(map(len, buffers)):
        _write_all(file, offset + done, [memoryview(b"".join(buffers))[done:]])
