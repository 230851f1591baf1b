"""Which of our open transfers are versions of one name, so that they appear in the order sent.

Each version names the one before it in its manifest, and the receiver keeps it out of the inbox
until that one is in. So all of them can take the same bus.
"""

import hashlib
import sqlite3

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.wire.parcel import TransferId


class Versions:
    """An index of the table `outgoing`, in memory. SQLite holds it in a fifth of Python's space."""

    def __init__(self, sql: sqlite3.Connection) -> None:
        self._sql = sql
        sql.execute(
            """CREATE TEMP TABLE IF NOT EXISTS versions (name BLOB, id INTEGER,
            PRIMARY KEY (name, id)) WITHOUT ROWID"""
        )
        sql.execute("DELETE FROM versions")

    def add(self, row: int, destination: NodeId, path: bytes) -> None:
        self._sql.execute("REPLACE INTO versions VALUES (?, ?)", (_name(destination, path), row))

    def remove(self, row: int, destination: NodeId, path: bytes) -> None:
        delete = "DELETE FROM versions WHERE (name, id) = (?, ?)"
        self._sql.execute(delete, (_name(destination, path), row))

    def before(self, transfer: TransferId) -> TransferId | None:
        """The latest earlier version that is still on its way."""
        select = "SELECT id, destination, path FROM outgoing WHERE transfer = ?"
        if not (own := self._sql.execute(select, (transfer,)).fetchone()):
            return None
        found = self._sql.execute(
            """SELECT transfer FROM versions JOIN outgoing USING (id)
            WHERE name = ? AND id < ? ORDER BY id DESC LIMIT 1""",
            (_name(*own[1:]), own[0]),
        ).fetchone()
        return found[0] if found else None


def _name(destination: NodeId, path: bytes) -> bytes:
    return hashlib.blake2s(destination + path, digest_size=16).digest()
