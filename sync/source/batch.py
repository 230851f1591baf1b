"""Collects the changes of one update, and the rows that the index gets once it is complete.

Until then the index still describes what the replica has before the update, so any file in it can
be a base, even one that the same update replaces.
"""

import os
import stat
import time
from itertools import islice
from typing import IO, TypeAlias

from ferryd.sync.formats.entry import Entry, signature
from ferryd.sync.formats.update import MAX_CHANGES, MAX_PIECES, Action, Change, whole_copy

from . import delta
from .delta import ChangedError, Delta, LeftOutError, Outline
from .index import Need, Row, SourceIndex
from .scan import FOLDER_SIGNATURE

MAX_READ_ATTEMPTS = 3
"""The most attempts to read a file that is rewritten meanwhile. Each may read all of it again."""
RACY_NS = 3 * 10**9
"""A file that changed less than this long before it was read is read again next time. Its times may
not show a further change: FAT keeps them to 2 s."""
MIN_BORROWING_BYTES = 1024
"""A smaller file is not built from another, unless it is that one renamed. It would save little."""
MAX_FORMER_NAMES = 32
"""The most vanished files of a new file's size and time that are compared with it. Files that were
renamed together are met in order, so the first usually matches."""
MAX_OUTLINE_BYTES = 8_000_000
"""The most bytes of outlines that wait in memory for the end of an update."""

Vanished: TypeAlias = dict[tuple[int, int], dict[bytes, None]]
"""The paths of the files that are gone, by their size and time, each group from its last path
back."""


class Batch:
    def __init__(
        self, index: SourceIndex, literals: IO[bytes], stamp: int, max_bytes: int, mode_mask: int
    ) -> None:
        """`max_bytes` is the largest update that the daemon takes."""
        self.changes: list[Change] = []
        self.stamp = stamp
        self.literals = literals
        self.literal_bytes = 0
        self._index = index
        # A batch ends at a size that leaves most of the largest update to one last, large file.
        self._full_bytes = min(max_bytes // 16, 16_000_000)
        self._max_changes = min(MAX_CHANGES - 1, max(max_bytes // 8000, 1))
        self._max_bytes = max_bytes - 2 * self._full_bytes
        self._mode_mask = mode_mask
        self._rows: list[tuple[Row, Outline | None]] = []
        self._pieces = self._outline_bytes = 0

    @property
    def is_full(self) -> bool:
        return (
            len(self.changes) >= self._max_changes
            or len(self._rows) >= 4 * MAX_CHANGES
            or self.literal_bytes >= self._full_bytes
            or self._pieces >= MAX_PIECES // 2
            or self._outline_bytes >= MAX_OUTLINE_BYTES
        )

    def save(self) -> None:
        """Bring the index up to date with this batch."""
        for change in self.changes:
            if change.action is not Action.FILE:
                self._index.remove(change.entry.path)
        for row, outline in self._rows:
            self._index.put(row, outline)

    def add_folder(self, path: bytes) -> None:
        self.changes.append(Change(Action.FOLDER, entry := Entry(path, is_folder=True)))
        self._rows.append((Row(entry, FOLDER_SIGNATURE), None))

    def add_gone(self, path: bytes, *, has_moved: bool) -> None:
        self.changes.append(Change(Action.MOVED if has_moved else Action.GONE, Entry(path)))

    def announce(self, row: Row) -> None:
        """Send an entry as the index has it."""
        if (entry := row.entry).is_folder:
            self.add_folder(entry.path)
            return
        self.changes.append(Change(Action.FILE, entry, entry.path, whole_copy(entry.size)))
        need = Need.RESENDING if row.need is Need.RESENDING else Need.NOTHING
        self._rows.append((row._replace(need=need), None))

    def add_file(self, descriptor: int, path: bytes, vanished: Vanished) -> bytes | None:
        """Add a file, if it has changed. Returns its former path, if it has only been renamed.
        Raises LeftOutError."""
        old, start = self._index.get(path), self.literal_bytes
        for _ in range(MAX_READ_ATTEMPTS):
            try:
                status, read_at = os.fstat(descriptor), time.time_ns()
                if not stat.S_ISREG(status.st_mode):
                    raise LeftOutError("it is no longer a file")
                if old and old.need is Need.ANNOUNCING and old.signature == signature(status):
                    self.announce(old)
                    return None
                head = delta.head_of(descriptor)
                alike = {} if old else vanished.get((status.st_size, status.st_mtime_ns), {})
                former = self._former(head, alike)
                base = self._base(old, former, head, status.st_size)
                found = self._read(descriptor, status, base)
            except ChangedError:
                self._truncate(start)
                continue
            except LeftOutError:
                self._truncate(start)
                raise
            is_racy = 0 <= read_at - max(status.st_mtime_ns, status.st_ctime_ns) < RACY_NS
            modified_ns = max(min(status.st_mtime_ns, (1 << 63) - 1), -(1 << 63))
            mode = status.st_mode & self._mode_mask
            entry = Entry(path, False, mode, modified_ns, status.st_size, found.digest)
            self._add(Row(entry, b"" if is_racy else signature(status), head), old, base, found)
            return former.entry.path if former and former.entry.digest == found.digest else None
        raise LeftOutError("it keeps changing while it is read")

    def _former(self, head: bytes, paths: dict[bytes, None]) -> Row | None:
        """Of the vanished files with a new file's size and time, return one that begins like it."""
        rows = (self._index.get(path) for path in islice(reversed(paths), MAX_FORMER_NAMES))
        return next((row for row in rows if row and row.head == head), None)

    def _base(self, old: Row | None, former: Row | None, head: bytes, size: int) -> Row | None:
        if old and old.need is Need.RESENDING:
            return None
        if former and former.need is not Need.RESENDING:
            return former
        if (old and old.head == head) or size < MIN_BORROWING_BYTES:
            return old
        return self._index.with_head(head, size) or old

    def _read(self, descriptor: int, status: os.stat_result, base: Row | None) -> Delta:
        """Raises ChangedError unless what was read is one version of the file. One that has only
        grown meanwhile is sent up to its earlier size."""
        size, outline = status.st_size, self._index.outline(base.entry.path) if base else None
        found = delta.encode(descriptor, size, outline, self._write)
        if delta.segment_bytes_for(size // 2) > found.outline.segment_bytes:
            coarser = delta.encode(descriptor, size, None, lambda _: 0)
            found = found._replace(outline=coarser.outline)
        is_touched = signature(os.fstat(descriptor)) != signature(status)
        if is_touched and delta.digest_of(descriptor, size) != found.digest:
            raise ChangedError
        return found

    def _add(self, row: Row, old: Row | None, base: Row | None, found: Delta) -> None:
        is_whole = all(piece.is_literal for piece in found.pieces)
        is_same = bool(old and old.entry.digest == found.digest and base is old)
        changed_stamp = old.changed_stamp if old and is_same else self.stamp
        whole_stamp = self.stamp if is_whole else old.whole_stamp if old else 0
        row = row._replace(changed_stamp=changed_stamp, whole_stamp=whole_stamp)
        if old and old.entry == row.entry and not old.need:
            self._rows.append((old._replace(signature=row.signature), None))
            return
        base_path = base.entry.path if base and not is_whole else b""
        self.changes.append(Change(Action.FILE, row.entry, base_path, found.pieces))
        self._rows.append((row, found.outline))
        self._pieces += len(found.pieces)
        self._outline_bytes += len(found.outline.segments)

    def _write(self, data: memoryview) -> int:
        if self.literal_bytes + len(data) > self._max_bytes:
            raise LeftOutError("its changes exceed the store's 'quota'; raise that, under [store]")
        self.literal_bytes += self.literals.write(data)
        return self.literal_bytes - len(data)

    def _truncate(self, size: int) -> None:
        self.literal_bytes = self.literals.seek(size)
        self.literals.truncate()
