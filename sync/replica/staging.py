"""Builds and verifies each new file out of sight, before any file of the replica is replaced.

A staged file outlives a crash, since its base may be gone by then.
"""

import errno
import os
from contextlib import suppress
from hashlib import blake2s, sha256
from pathlib import Path

from ferryd.store.linux import posix
from ferryd.sync.formats.entry import WORK_FOLDER, Entry, signature

from .kept import link
from .plan import Step
from .tree import Tree, join

_BLOCK_BYTES = 1 << 20
"""The size of each read. Larger reads need fewer system calls, but more memory."""


class NoRoomError(OSError):
    """A file is larger than the free space."""

    def __init__(self, entry: Entry) -> None:
        super().__init__(errno.ENOSPC, os.strerror(errno.ENOSPC))
        self.entry = entry


class Staging:
    def __init__(
        self, private: Path, name: bytes, replica: Tree, umask: int, group: int | None
    ) -> None:
        """Stage files in the folder `name` below `private`, if they can be renamed from there."""
        self._replica = replica
        self._umask = umask
        self._group = group
        self._tree, self._folder = Tree(private, name), b""
        self._own_tree = self._tree
        try:  # rename(2) compares the two mounts before it looks for the file
            os.rename(
                WORK_FOLDER,
                WORK_FOLDER,
                src_dir_fd=self._tree.descriptor,
                dst_dir_fd=replica.descriptor,
            )
        except OSError as error:
            if error.errno == errno.EXDEV:
                self._tree, self._folder = replica, WORK_FOLDER

    def close(self) -> None:
        self._own_tree.close()

    def clear(self) -> None:
        """Remove whatever is left, once an update has been applied."""
        with suppress(FileNotFoundError), self._tree.folder(self._folder) as folder:
            for name in os.listdir(folder):  # noqa: PTH208
                self._tree.remove(join(self._folder, os.fsencode(name)))
            if self._folder:
                self._tree.remove(self._folder, is_folder=True)

    def build(self, step: Step, *, may_link: bool) -> bool:
        """Stage a file. Returns False if its base is not what the source took it to be. With
        `may_link`, the base is known to have the very content, and is about to go."""
        entry, path = step.change.entry, self._path(step.change.entry)
        if self._tree.status(path) and self._tree.digest(path) == entry.digest:
            return True
        with self._tree.place(path, create=True) as staged:
            with suppress(FileNotFoundError):
                self._tree.remove(path)
            if may_link:
                with self._replica.place(step.change.base) as base:
                    if link(base, staged):
                        return True
            if self._write(step, *staged):
                return True
            with suppress(FileNotFoundError):
                self._tree.remove(path)
            return False

    def _write(self, step: Step, folder: int, name: bytes) -> bool:
        change, digest, at = step.change, sha256(), 0
        with self._replica.file(change.base) as base:
            reach = max((p.offset + p.length for p in change.pieces if not p.is_literal), default=0)
            if reach and (base is None or os.fstat(base).st_size < reach):
                return False
            if change.entry.size > posix.free_bytes(folder):
                raise NoRoomError(change.entry)
            flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
            with posix.opened(name.decode(), flags, folder, 0o600) as target:
                for piece, file in zip(change.pieces, step.files, strict=True):
                    for offset in range(
                        piece.offset, end := piece.offset + piece.length, _BLOCK_BYTES
                    ):
                        count = min(_BLOCK_BYTES, end - offset)
                        if base is None or piece.is_literal:
                            block = file.literal(offset, count)
                        else:
                            block = os.pread(base, count, offset)
                        digest.update(block)
                        posix.write(target, [(at, block)])
                        at += len(block)
                    if file is not step.files[0]:
                        file.release()
        return digest.digest() == change.entry.digest

    def seal(self, entries: list[Entry]) -> None:
        """Give the staged files their times and modes, and make them durable."""
        for entry in entries:
            with self._tree.file(self._path(entry)) as descriptor:
                if descriptor is not None:
                    self.set_attributes(descriptor, entry)
                    os.fsync(descriptor)
        self._tree.sync()

    def set_attributes(self, descriptor: int, entry: Entry) -> None:
        mode = posix.delivered_mode(os.fstat(descriptor), entry.mode, self._group)
        posix.set_attributes(descriptor, mode & ~self._umask, entry.modified_ns)

    def publish(self, entry: Entry, place: tuple[int, bytes]) -> bytes:
        """Move a staged file to its place, in one step, over any file that is there. Returns its
        signature."""
        with (
            self._tree.place(path := self._path(entry)) as (folder, name),
            self._tree.file(path) as file,
            self._replica.holding(*place),
        ):
            os.rename(name, place[1], src_dir_fd=folder, dst_dir_fd=place[0])
            if file is not None and not self._replica.is_atomic:
                posix.sync_rename(file, folder, place[0])
            return b"" if file is None else signature(os.fstat(file))

    def _path(self, entry: Entry) -> bytes:
        name = blake2s(entry.digest + entry.path, digest_size=16).hexdigest().encode()
        return join(self._folder, name)
