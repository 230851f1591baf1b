"""Saves what the node has learnt: its directory, its contact history, and what peers have taken.

The directory is the link-state database. Each record has a checksum, and the time on the store's
clock at which it was saved.
"""

from contextlib import suppress
from zlib import crc32

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.routing.directory import Entry, Version
from ferryd.protocol.store_api import StoreRequest
from ferryd.protocol.wire.codec import RejectedError

from .context import Context


class SavedState:
    def __init__(self, context: Context) -> None:
        self._database = context.database
        self._sql = context.database.sql
        self._time_of_day = context.time_of_day

    def save(self, request: StoreRequest) -> None:
        """Save the changed records, and the contact history unless it is empty."""
        now = self._database.clock
        for table, records in (("directory", request.entries), ("handovers", request.handovers)):
            for node, record in records.items():
                if record is None:
                    self._sql.execute(f"DELETE FROM {table} WHERE node = ?", (node,))
                else:
                    row = [node, now, record, crc32(record)]
                    row += [self._time_of_day()] * (table == "directory")
                    marks = ", ".join("?" * len(row))
                    self._sql.execute(f"REPLACE INTO {table} VALUES ({marks})", row)
        if history := request.history:
            self._sql.execute("DELETE FROM history")
            self._sql.execute(
                "INSERT INTO history VALUES (?, ?, ?)", (now, history, crc32(history))
            )

    def directory(self) -> list[bytes]:
        """Return the saved link-state advertisements that are intact, encoded with their current
        age."""
        entries, now = [], self._database.clock
        rows = self._sql.execute("SELECT * FROM directory ORDER BY node").fetchall()
        for _, at, entry, checksum, _ in rows:
            with suppress(RejectedError):  # flooding will replace a corrupt entry
                if crc32(entry) == checksum and 0 <= at <= now:
                    entries.append(Entry.decode(at, entry).encode(now))
        return entries

    def ages_by_time_of_day(self) -> dict[tuple[NodeId, Version], float]:
        """Return the age of each saved advertisement by this host's time of day, which also counts
        the time for which the daemon was stopped."""
        ages, select = {}, "SELECT entry, saved_time FROM directory WHERE saved_time NOTNULL"
        for body, saved_time in self._sql.execute(select):
            with suppress(RejectedError):
                entry = Entry.decode(saved_time, body)
                ages[entry.id, entry.version] = self._time_of_day() - entry.issued_at
        return ages

    def handovers(self) -> list[tuple[NodeId, bytes, float]]:
        """Return the intact records of what peers have taken, with their ages, oldest first."""
        now = self._database.clock
        rows = self._sql.execute("SELECT * FROM handovers ORDER BY at").fetchall()
        return [
            (node, record, now - at)
            for node, at, record, checksum in rows
            if crc32(record) == checksum and 0 <= at <= now
        ]

    def history(self) -> tuple[bytes, float] | None:
        """Return the contact history if it is intact, and the seconds since it was saved."""
        now = self._database.clock
        for at, record, checksum in self._sql.execute("SELECT * FROM history").fetchall():
            if crc32(record) == checksum and 0 <= at <= now:
                return record, now - at
        return None
