"""Orders the unfinished outgoing files that have the same name and recipient (versions), so that
they reach the inbox in the order in which they were sent.

Each version's metadata names the version before it, and the receiver keeps a version out of the
inbox until the one before is delivered. So all versions can travel at once, for example on the same
data mule. Mail is ordered in the same way, by its *stream* in place of a name.
"""

import hashlib
import sqlite3

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.wire.parcel import TransferId


class Versions:
    """An in-memory index of the unfinished transfers in the table `outgoing`, by recipient and
    path. It is a temporary SQLite table, which takes a fifth of the memory that Python objects
    would."""

    def __init__(self, sql: sqlite3.Connection) -> None:
        self._sql = sql
        sql.execute(
            """CREATE TEMP TABLE IF NOT EXISTS versions (name BLOB, id INTEGER,
            PRIMARY KEY (name, id)) WITHOUT ROWID"""
        )
        sql.execute("DELETE FROM versions")

    def add(self, row: int, destination: NodeId, path: bytes) -> None:
        self._sql.execute(
            "REPLACE INTO versions VALUES (?, ?)", (_name_hash(destination, path), row)
        )

    def remove(self, row: int, destination: NodeId, path: bytes) -> None:
        delete = "DELETE FROM versions WHERE (name, id) = (?, ?)"
        self._sql.execute(delete, (_name_hash(destination, path), row))

    def count(self, destination: NodeId, path: bytes) -> int:
        select = "SELECT count(*) FROM versions WHERE name = ?"
        return int(self._sql.execute(select, (_name_hash(destination, path),)).fetchone()[0])

    def before(self, transfer: TransferId) -> TransferId | None:
        """Return the latest earlier version of this file whose transfer has not ended, if any."""
        select = "SELECT id, destination, coalesce(stream, path) FROM outgoing WHERE transfer = ?"
        if not (own := self._sql.execute(select, (transfer,)).fetchone()):
            return None
        found = self._sql.execute(
            """SELECT transfer FROM versions JOIN outgoing USING (id)
            WHERE name = ? AND id < ? ORDER BY id DESC LIMIT 1""",
            (_name_hash(*own[1:]), own[0]),
        ).fetchone()
        return found[0] if found else None


def _name_hash(destination: NodeId, path: bytes) -> bytes:
    return hashlib.blake2s(destination + path, digest_size=16).digest()
