"""An in-memory disk that can lose power, for the daemon's file store to use in the simulator."""

import errno
import os
import random
import sqlite3
from collections.abc import Callable, Generator, Iterable
from dataclasses import dataclass, field
from math import inf
from typing import NamedTuple

from ferryd.protocol.wire.manifest import Manifest
from ferryd.protocol.wire.parcel import Cause
from ferryd.store.common.disk_api import Extent, NameChooser
from ferryd.store.database import schema

_RENAME_LOSS_PROBABILITY = 0.6
"""Probability that a power cut undoes an unsynced creation, rename or removal. It is near a half so
that tests often meet both outcomes."""
_WRITE_SURVIVAL_PROBABILITY = 0.4
"""Probability that an unsynced write survives a power cut. It is near a half so that a file often
keeps some of its writes and loses others."""


class PowerCut(BaseException):
    """Aborts the store's work between two disk operations. As a BaseException, it passes through
    the store's error handlers."""


@dataclass(slots=True, eq=False)
class _File:
    """A file's content as programs see it, and as it was at the last sync."""

    data: bytearray = field(default_factory=bytearray)
    synced_data: bytearray = field(default_factory=bytearray)
    is_truncated: bool = False  # whether the file was truncated since the last sync
    unsynced_writes: list[tuple[int, bytes]] = field(default_factory=list)  # offset and data


class _Rename(NamedTuple):
    """An unsynced change of a file's path. None means that the file does not exist."""

    synced_path: str | None
    path: str | None


class _Connection(sqlite3.Connection):
    """An SQLite connection that lets an injected disk fault strike just before or after a
    commit."""

    step: Callable[[], None]

    def commit(self) -> None:
        self.step()
        super().commit()
        self.step()


class SimDisk:
    """The store's disk, with injected faults: a power cut, a full disk, or I/O errors.

    A power cut may lose any file operation that was not synced. SQLite is assumed to keep exactly
    what it has committed.
    """

    def __init__(self, rng: random.Random) -> None:
        self.capacity_bytes: float = inf
        self.steps_left: float = inf  # disk operations until the power fails
        self.is_failing = False  # while true, every write, sync, rename and commit fails with EIO
        self._rng = rng
        self._files: dict[str, _File] = {}
        self._renamed: dict[_File, _Rename] = {}
        self._database = sqlite3.connect(":memory:", isolation_level=None, factory=_Connection)
        self._database.execute("PRAGMA auto_vacuum = INCREMENTAL")
        self._database.step = self._step

    def __del__(self) -> None:
        self._database.close()

    def kill(self) -> None:
        """Simulate the death of the process. Unsynced writes survive, as in the page cache."""
        self.steps_left = inf
        self._database.rollback()

    def cut_power(self) -> None:
        """Simulate a power cut. Each unsynced write and rename survives or is lost at random."""
        self.kill()
        renamed, self._renamed = self._renamed, {}
        undone = [
            (file, *names)
            for file, names in renamed.items()
            if self._rng.random() < _RENAME_LOSS_PROBABILITY
        ]
        for _, _, name in undone:
            self._files.pop(name or "", None)
        for file, synced_name, _ in undone:
            if synced_name:
                self._files.setdefault(synced_name, file)
        for file in self._files.values():
            file.data = bytearray(file.synced_data)
            for offset, data in file.unsynced_writes:
                if self._rng.random() < _WRITE_SURVIVAL_PROBABILITY:
                    _overwrite(file.data, offset, data)
            file.synced_data, file.unsynced_writes = file.data.copy(), []

    def files(self, folder: str) -> dict[str, bytes]:
        """The content of every file below a folder, by its relative path."""
        return {
            path.removeprefix(f"{folder}/"): bytes(file.data)
            for path, file in self._files.items()
            if path.startswith(f"{folder}/")
        }

    def used_bytes(self) -> int:
        pages: int = self._database.execute("PRAGMA page_count").fetchone()[0]
        return pages * schema.PAGE_BYTES + sum(len(file.data) for file in self._files.values())

    # The disk interface that the store uses

    def connect(self) -> sqlite3.Connection:
        return self._database

    def disconnect(self, database: sqlite3.Connection) -> None:
        database.rollback()

    def salvage(self, stamped_version: int) -> str:
        raise RuntimeError(
            "the store takes its database for damaged, which a simulated one never is"
        )

    def free_bytes(self, *, use_reserve: bool = False) -> int:
        if self.capacity_bytes == inf:
            return 1 << 60
        return int(self.capacity_bytes * (1 + use_reserve / 40) - self.used_bytes())

    def fault(self) -> Cause | None:
        return None  # this disk never runs out of inodes, and is never read-only

    def renames_atomically(self, folder: str) -> bool:
        return True

    def names(self, folder: str) -> list[str]:
        return [name for path in self._files if (name := path.removeprefix(f"{folder}/")) != path]

    def size(self, path: str) -> int:
        return len(self._file(path).data)

    def read(self, path: str, offset: int, count: int) -> bytes:
        return bytes(self._file(path).data[offset : offset + count])

    def allocate(self, path: str, size: int) -> None:
        self.write(path, [(0, bytes(size))])

    def write(self, path: str, extents: Iterable[Extent]) -> None:
        if path not in self._files:
            self._move(_File(), None, path)
        file = self._files[path]
        for offset, view in extents:
            self._step()
            data = bytes(view)
            _overwrite(file.data, offset, data)
            file.unsynced_writes.append((offset, data))

    def truncate(self, path: str, size: int) -> None:
        self._step()
        file = self._file(path)
        del file.data[size:]
        file.is_truncated = True

    def sync(self, path: str) -> None:
        self._step()
        file = self._file(path)
        if file.is_truncated:
            file.synced_data = file.data.copy()
        else:  # replay the writes, to avoid copying a large file at every commit
            for offset, data in file.unsynced_writes:
                _overwrite(file.synced_data, offset, data)
        file.unsynced_writes, file.is_truncated = [], False

    def sync_folder(self, folder: str) -> None:
        self._step()
        self._renamed = {
            file: names
            for file, names in self._renamed.items()
            if all(not name or name.rpartition("/")[0] != folder for name in names)
        }

    def rename(self, path: str, to: str) -> None:
        self._move(self._file(path), path, to)

    def remove(self, path: str) -> None:
        if path in self._files:
            self._move(self._files[path], path, None)

    def make_folder(self, folder: str) -> None:
        if folder in self._files:
            raise _error(errno.EEXIST)

    def publish(
        self, path: str, folder: str, manifest: Manifest, name: NameChooser
    ) -> Generator[None, None, str]:
        def rename_to_new(to: str) -> None:
            if to in self._files or self.names(to):
                raise _error(errno.EEXIST)
            self.rename(path, to)

        yield from ()  # with only one file system, a rename always suffices
        return name(rename_to_new)

    def _file(self, path: str) -> _File:
        if path not in self._files:
            raise _error(errno.ENOENT)
        return self._files[path]

    def _move(self, file: _File, path: str | None, to: str | None) -> None:
        """Rename a file. With no `path` this creates it, and with no `to` this removes it."""
        self._step()
        if path:
            del self._files[path]
        if to:
            self._files[to] = file
        earlier = self._renamed.get(file)
        self._renamed[file] = _Rename(earlier.synced_path if earlier else path, to)

    def _step(self) -> None:
        """Count one disk operation, and raise the injected fault if one is due."""
        self.steps_left -= 1
        if self.steps_left < 0:
            raise PowerCut
        if self.is_failing:
            raise _error(errno.EIO)


def _error(number: int) -> OSError:
    return OSError(number, os.strerror(number))


def _overwrite(content: bytearray, offset: int, data: bytes) -> None:
    content.extend(bytes(max(offset - len(content), 0)))
    content[offset : offset + len(data)] = data
