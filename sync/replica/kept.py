"""The folder `kept`, which gets a copy of whatever a sync would otherwise destroy.

A copy is at kept/SENDER/FOLDER/TIME-REASON/PATH. Only those that the sender has itself replaced
with a newer version are ever removed: the oldest first, once they exceed a limit.
"""

import errno
import os
import shutil
import stat
import time
from contextlib import closing, suppress
from enum import StrEnum
from itertools import count
from pathlib import Path

from ferryd.store.linux import posix

from .tree import Tree, join

KEPT = "kept"
"""The folder's name, in the state folder."""
_BLOCK_BYTES = 4096  # what a file is taken to need on disk beyond its size
_READ_FLAGS = os.O_RDONLY | os.O_NOFOLLOW
_NO_LINK_ERRNOS = (errno.EXDEV, errno.EPERM, errno.EOPNOTSUPP, errno.EMLINK, errno.ENOSYS)
"""Errors which say that a hard link cannot be made here, as on FAT or across mounts."""


class Reason(StrEnum):
    REPLACED = "replaced"  # by its sender's next version
    DELETED = "deleted"  # its sender does not have it, and has asked for a mirror
    EDITED = "edited"  # it is not what its sender sent
    OVERTAKEN = "overtaken"  # it came after a newer version of the folder


class Kept:
    """All kept copies of one node."""

    def __init__(self, state_dir: Path, old_versions_bytes: int) -> None:
        self.top = state_dir / KEPT
        self._limit = old_versions_bytes
        self._used: int | None = None  # at least what the old versions take, once that is measured

    def note_old_version(self, size: int) -> None:
        if self._used is not None:
            self._used += size + _BLOCK_BYTES

    def prune(self) -> int:
        """Remove the oldest versions beyond the limit. Returns how many bytes that has freed."""
        if self._used is not None and self._used <= self._limit:
            return 0
        found = self.top.glob(f"*/*/*-{Reason.REPLACED}")
        sets = [each for each in found if each.resolve().is_relative_to(self.top.resolve())]
        sizes = {each: _size(each) for each in sorted(sets, key=lambda each: each.name)}
        self._used = before = sum(sizes.values())
        for folder, size in sizes.items():
            if self._used <= self._limit * 0.9 or before <= self._limit:
                break
            with suppress(OSError):
                _remove_whole(folder)
            self._used -= size
        return before - self._used


class Keeper:
    """Keeps the copies of one update of one folder."""

    def __init__(self, kept: Kept, below: bytes) -> None:
        self.counts = dict.fromkeys(Reason, 0)
        self._kept = kept
        self._below = below  # SENDER/FOLDER
        self._trees: dict[Reason, Tree] = {}

    def close(self) -> None:
        for tree in self._trees.values():
            tree.close()

    def sync(self) -> None:
        for tree in self._trees.values():
            tree.sync()

    def tree(self, reason: Reason) -> Tree:
        if reason not in self._trees:
            with closing(Tree(self._kept.top, self._below)) as folder:
                names = (_set_name(ms, reason) for ms in count(time.time_ns() // 10**6))
                name = next(each for each in names if not folder.status(each))
            self._trees[reason] = Tree(self._kept.top, join(self._below, name))
        return self._trees[reason]

    def copy(self, replica: Tree, path: bytes, reason: Reason) -> None:
        """Keep a file or a link, and leave it where it is. Call `sync` before it is replaced."""
        if not (status := replica.status(path)):
            return
        with replica.place(path) as old, self.tree(reason).place(path, create=True) as new:
            if stat.S_ISLNK(status.st_mode):
                with suppress(PermissionError):  # FAT has no links, and a link holds no data
                    os.symlink(os.readlink(old[1], dir_fd=old[0]), new[1], dir_fd=new[0])
            elif stat.S_ISREG(status.st_mode) and not link(old, new):
                _copy_file(old, new, status)
        self.counts[reason] += 1
        if reason is Reason.REPLACED:
            self._kept.note_old_version(status.st_size)

    def take_away(self, replica: Tree, path: bytes, reason: Reason) -> None:
        """Move a file, or a folder with all that it holds, out of the replica."""
        if not (status := replica.status(path)):
            return
        with replica.place(path) as (folder, name):
            try:
                with self.tree(reason).place(path, create=True) as (to_folder, to):
                    os.rename(name, to, src_dir_fd=folder, dst_dir_fd=to_folder)
                    if not (replica.is_atomic or stat.S_ISLNK(status.st_mode)):
                        with posix.opened(os.fsdecode(to), _READ_FLAGS, to_folder) as moved:
                            posix.sync_rename(moved, folder, to_folder)
                self.counts[reason] += 1
                return
            except OSError as error:
                if error.errno != errno.EXDEV:
                    raise
            if stat.S_ISDIR(status.st_mode):
                with replica.folder(path) as inner:
                    names = os.listdir(inner)  # noqa: PTH208
                for each in names:
                    self.take_away(replica, join(path, os.fsencode(each)), reason)
                replica.remove(path, is_folder=True)
            else:
                self.copy(replica, path, reason)
                self.sync()
                replica.remove(path)


def _set_name(milliseconds: int, reason: Reason) -> bytes:
    """Such names sort by their time, and are valid on FAT."""
    seconds = time.strftime("%Y%m%dT%H%M%S", time.gmtime(milliseconds // 1000))
    return f"{seconds}.{milliseconds % 1000:03}Z-{reason}".encode()


def link(old: tuple[int, bytes], new: tuple[int, bytes]) -> bool:
    """Give a file a second name. Returns False if the file system cannot."""
    try:
        os.link(old[1], new[1], src_dir_fd=old[0], dst_dir_fd=new[0], follow_symlinks=False)
    except OSError as error:
        if error.errno not in _NO_LINK_ERRNOS:
            raise
        return False
    return True


def _copy_file(old: tuple[int, bytes], new: tuple[int, bytes], status: os.stat_result) -> None:
    flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
    with (
        posix.opened(os.fsdecode(old[1]), _READ_FLAGS, old[0]) as source,
        posix.opened(os.fsdecode(new[1]), flags, new[0], 0o600) as target,
        open(source, "rb", closefd=False) as reader,
        open(target, "wb", closefd=False) as writer,
    ):
        shutil.copyfileobj(reader, writer)
        writer.flush()
        posix.set_attributes(target, status.st_mode & 0o666, status.st_mtime_ns)
        os.fsync(target)


def _remove_whole(folder: Path) -> None:
    name = os.fsencode(folder.name)
    with closing(Tree(folder.parent)) as tree:
        found = tree.walk(enters=lambda path: path.partition(b"/")[0] == name)
        inside = [(p, status) for p, status in found if p.partition(b"/")[0] == name]
        for path, status in reversed(inside):
            tree.remove(path, is_folder=stat.S_ISDIR(status.st_mode))


def _size(folder: Path) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(OSError):
                total += Path(parent, name).lstat().st_size + _BLOCK_BYTES
    return total
