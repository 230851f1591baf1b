"""The source's index: what it has sent of one folder to one node, and what that node has
reported."""

import os
import sqlite3
from collections.abc import Iterator
from dataclasses import astuple, dataclass, fields
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

from ferryd.sync.formats import index_file
from ferryd.sync.formats.entry import SHORT_HASH_BYTES, Entry, path_hash
from ferryd.sync.formats.report import MAX_ROWS, Finding, Report
from ferryd.sync.formats.update import SOURCE_ID_BYTES

from .delta import Outline

_SCHEMA = """
CREATE TABLE state (name TEXT PRIMARY KEY, value);
CREATE TABLE entries (
    path BLOB PRIMARY KEY, is_folder, mode, modified_ns, size, digest, signature, head, need,
    changed_stamp, whole_stamp, mark
) WITHOUT ROWID;
CREATE INDEX heads ON entries (head, size);
CREATE TABLE outlines (path BLOB PRIMARY KEY, segment_bytes, segments);
"""


class Need(IntEnum):
    """What a file needs although it has not changed."""

    NOTHING = 0
    ANNOUNCING = 1  # its entry is to be sent again
    RESENDING = 2  # the replica lacks its content


class Row(NamedTuple):
    entry: Entry
    signature: bytes  # the file's when it was read, or empty if it must be read again
    head: bytes = b""
    need: Need = Need.NOTHING
    changed_stamp: int = 0  # of the last update that changed its content
    whole_stamp: int = 0  # of the last update that held all of it


@dataclass(slots=True)
class State:
    """What the index holds beside its entries."""

    source: bytes = b""  # the index's random id
    folder: bytes = b""  # the absolute path of the folder
    folder_identity: bytes = b""  # its device and inode
    has_executable_bits: bool = False
    mirrors: bool = False  # what the last check said
    stamp: int = 0  # the highest that is known
    must_restart: bool = True  # the next update is to begin announcing all entries
    restart_stamp: int = 0  # of the last update that did
    pending_stamp: int = 0  # of an update that the daemon may not have accepted yet
    last_stamp: int = 0  # of the last update
    last_transfer: str = ""  # the daemon's id for it
    ends_in_check: bool = False  # it has a check
    agreed_stamp: int = 0  # of the last update of which the replica has reported having everything
    reported_stamp: int = 0  # of the last update that the replica has checked
    trouble: str = ""  # from its last report


class SourceIndex:
    def __init__(self, path: Path) -> None:
        self.sql: sqlite3.Connection = index_file.connect(path, _SCHEMA)
        try:
            self.state = State(**dict(self.sql.execute("SELECT * FROM state")))
        except BaseException:
            self.sql.close()
            raise
        self.state.source = self.state.source or os.urandom(SOURCE_ID_BYTES)
        self._saved = astuple(self.state)
        self.sql.execute("BEGIN")

    def close(self) -> None:
        """Close the index, and forget whatever has not been committed."""
        self.sql.close()

    def commit(self) -> None:
        if (values := astuple(self.state)) != self._saved:
            names = (each.name for each in fields(State))
            self.sql.executemany(
                "REPLACE INTO state VALUES (?, ?)", zip(names, values, strict=True)
            )
        self.sql.commit()
        self._saved = values
        self.sql.execute("BEGIN")

    # Entries

    def signatures(self) -> dict[bytes, bytes]:
        """Each path's signature. One that needs something has none, so it counts as touched."""
        return dict(self.sql.execute("SELECT path, iif(need, x'', signature) FROM entries"))

    def get(self, path: bytes) -> Row | None:
        return next(self._rows("path = ?", path), None)

    def with_head(self, head: bytes, size: int) -> Row | None:
        """Return a file that begins alike and that the replica has, of this size if possible."""
        usable = f"head = ? AND need != {Need.RESENDING}"
        same_size = next(self._rows(f"{usable} AND size = ? LIMIT 1", head, size), None)
        return same_size or next(self._rows(f"{usable} ORDER BY size DESC LIMIT 1", head), None)

    def outline(self, path: bytes) -> Outline | None:
        select = "SELECT segment_bytes, segments FROM outlines WHERE path = ?"
        return next((Outline(*each) for each in self.sql.execute(select, (path,))), None)

    def put(self, row: Row, outline: Outline | None = None) -> None:
        values = (*row.entry, *row[1:], row.entry.mark)
        self.sql.execute(f"REPLACE INTO entries VALUES ({', '.join('?' * len(values))})", values)
        if outline:
            self.sql.execute("REPLACE INTO outlines VALUES (?, ?, ?)", (row.entry.path, *outline))

    def remove(self, path: bytes) -> None:
        for table in ("entries", "outlines"):
            self.sql.execute(f"DELETE FROM {table} WHERE path = ?", (path,))

    def totals(self) -> tuple[int, int]:
        """The sum of all marks, and the number of entries."""
        marks, count = self.sql.execute("SELECT sum(mark), count(*) FROM entries").fetchone()
        return marks or 0, count

    def forget_signatures(self) -> None:
        self.sql.execute("UPDATE entries SET signature = x'' WHERE NOT is_folder")

    def _rows(self, where: str, *values: Any) -> Iterator[Row]:
        for row in self.sql.execute(f"SELECT * FROM entries WHERE {where}", values).fetchall():
            entry = Entry(row[0], bool(row[1]), *row[2:6])
            yield Row(entry, row[6], row[7], Need(row[8]), row[9], row[10])

    # Reports

    def note_report(self, report: Report) -> None:
        """Mark what a report asks for, except what has been sent since the update that it answers.
        Many updates may be on their way, and each gets a report that asks for the same."""
        state = self.state
        if not state.reported_stamp <= report.stamp <= state.last_stamp:
            return
        state.stamp, state.trouble = max(state.stamp, report.latest_stamp), report.trouble
        if report.finding is Finding.BLOCKED:
            return
        state.reported_stamp = report.stamp
        if report.finding is Finding.DIFFERS:
            if state.restart_stamp <= max(report.stamp, report.latest_stamp):
                self._compare_with_listing(report)
        elif wanted := set(report.rows):
            select = "SELECT path FROM entries WHERE whole_stamp <= ? AND NOT is_folder"
            paths = (path for (path,) in self.sql.execute(select, (report.stamp,)))
            self._resend([path for path in paths if path_hash(path) in wanted])
        else:
            state.agreed_stamp = report.stamp

    def _compare_with_listing(self, report: Report) -> None:
        """Announce every entry again, and resend the files that the replica has no hope of."""
        listed = {row[:SHORT_HASH_BYTES]: row[SHORT_HASH_BYTES:] for row in report.rows}
        listed_up_to = max(listed) if len(report.rows) >= MAX_ROWS else b"\xff" * SHORT_HASH_BYTES
        seen, lacking = max(report.stamp, report.latest_stamp), []
        for path, digest, changed_stamp in self.sql.execute(
            """SELECT path, digest, changed_stamp FROM entries
            WHERE whole_stamp <= ? AND NOT is_folder""",
            (seen,),
        ):
            found = listed.get(key := path_hash(path))
            may_have_it = found and (digest.startswith(found) or changed_stamp > seen)
            if key <= listed_up_to and not may_have_it:
                lacking.append(path)
        self.sql.execute(f"UPDATE entries SET need = max(need, {Need.ANNOUNCING})")
        self._resend(lacking)
        self.state.must_restart = True

    def _resend(self, paths: list[bytes]) -> None:
        update = f"UPDATE entries SET need = {Need.RESENDING} WHERE path = ?"
        self.sql.executemany(update, ((path,) for path in paths))
