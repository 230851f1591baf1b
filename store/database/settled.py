"""The files that have ended, to this node or from it. A delivered one has its digest.

A receiver knows a late copy by this. A sender can tell whether a file is the one that it delivered.
"""

import sqlite3
from typing import NamedTuple

from ferryd.protocol.wire.parcel import TransferId

MAX_SETTLED = 1_000_000
"""Files that are remembered. The oldest is forgotten first."""


class Settlement(NamedTuple):
    digest: bytes | None  # None for a file that was cancelled


def add(sql: sqlite3.Connection, transfer: TransferId, digest: bytes | None) -> None:
    row = sql.execute("REPLACE INTO settled VALUES (?, ?)", (transfer, digest)).lastrowid
    sql.execute("DELETE FROM settled WHERE rowid <= ?", ((row or 0) - MAX_SETTLED,))


def find(sql: sqlite3.Connection, transfer: TransferId) -> Settlement | None:
    found = sql.execute("SELECT digest FROM settled WHERE transfer = ?", (transfer,)).fetchone()
    return Settlement(*found) if found else None


def digest(sql: sqlite3.Connection, transfer: TransferId) -> bytes | None:
    return settlement.digest if (settlement := find(sql, transfer)) else None
