"""The replica's index: the entries that its source has announced, and which of them are on disk."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from ferryd.sync.formats import index_file
from ferryd.sync.formats.entry import Entry

_SCHEMA = """
CREATE TABLE state (source, stamp);
INSERT INTO state VALUES (x'', 0);
CREATE TABLE entries (
    path BLOB PRIMARY KEY, is_folder, mode, modified_ns, size, digest, signature, refusal, mark,
    is_stale
) WITHOUT ROWID;
"""
_PAGE_ROWS = 1000  # read at a time, so that a large folder takes little memory


class Row(NamedTuple):
    entry: Entry
    signature: bytes = b""  # of the file on disk when it was last seen to match, or else empty
    refusal: str = ""  # why the file system will not take it


class ReplicaIndex:
    def __init__(self, path: Path) -> None:
        self.sql = index_file.connect(path, _SCHEMA)
        try:
            # Those of the newest update that has been applied:
            self.source, self.stamp = self.sql.execute("SELECT * FROM state").fetchone()
            self.sql.execute("BEGIN")
        except BaseException:
            self.sql.close()
            raise

    def close(self) -> None:
        self.sql.close()

    def commit(self) -> None:
        self.sql.execute("UPDATE state SET source = ?, stamp = ?", (self.source, self.stamp))
        self.sql.commit()
        self.sql.execute("BEGIN")

    def get(self, path: bytes) -> Row | None:
        found = self.sql.execute("SELECT * FROM entries WHERE path = ?", (path,)).fetchone()
        return _row(found) if found else None

    def __iter__(self) -> Iterator[Row]:
        select = f"SELECT * FROM entries WHERE path > ? ORDER BY path LIMIT {_PAGE_ROWS}"
        after = b""
        while page := self.sql.execute(select, (after,)).fetchall():
            yield from map(_row, page)
            after = page[-1][0]

    def put(self, row: Row) -> None:
        values = (*row.entry, row.signature, row.refusal, row.entry.mark)
        self.sql.execute("REPLACE INTO entries VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, 0)", values)

    def remove(self, path: bytes) -> None:
        self.sql.execute("DELETE FROM entries WHERE path = ?", (path,))

    def mark_all_stale(self) -> None:
        """Have `drop_stale` forget each entry that is not announced again before then."""
        self.sql.execute("UPDATE entries SET is_stale = 1")

    def drop_stale(self) -> None:
        self.sql.execute("DELETE FROM entries WHERE is_stale")

    def count(self) -> int:
        return int(self.sql.execute("SELECT count(*) FROM entries").fetchone()[0])

    def totals(self) -> tuple[int, int]:
        """The sum of all marks, and the number of entries."""
        return self.sql.execute("SELECT sum(mark) FROM entries").fetchone()[0] or 0, self.count()


def _row(values: tuple[Any, ...]) -> Row:
    return Row(Entry(values[0], bool(values[1]), *values[2:6]), *values[6:8])
