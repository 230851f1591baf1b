"""The table of settled (finished) transfers. Both ends record a delivered file, and the receiver
also records a cancelled one.

A receiver uses the table to recognise late duplicates. A sender uses the digests to check whether a
file is the same as one that it has delivered.
"""

import sqlite3
from typing import NamedTuple

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.wire.parcel import TransferId

MAX_SETTLED = 1_000_000
"""The most transfers that are remembered, which bounds the table's size. The oldest is forgotten
first, and a very late duplicate of a forgotten file would be delivered again."""


class Settlement(NamedTuple):
    """How a transfer ended."""

    digest: bytes | None  # None for a file that was cancelled
    origin: NodeId | None  # its sender; None in a record from before format 5


def add(
    sql: sqlite3.Connection, transfer: TransferId, digest: bytes | None, origin: NodeId
) -> None:
    row = sql.execute("REPLACE INTO settled VALUES (?, ?, ?)", (transfer, digest, origin)).lastrowid
    sql.execute("DELETE FROM settled WHERE rowid <= ?", ((row or 0) - MAX_SETTLED,))


def find(sql: sqlite3.Connection, transfer: TransferId) -> Settlement | None:
    found = sql.execute(
        "SELECT digest, origin FROM settled WHERE transfer = ?", (transfer,)
    ).fetchone()
    return Settlement(*found) if found else None


def digest(sql: sqlite3.Connection, transfer: TransferId) -> bytes | None:
    """Return the file's SHA-256 if it was delivered, and None if it was cancelled or is unknown."""
    return settlement.digest if (settlement := find(sql, transfer)) else None
