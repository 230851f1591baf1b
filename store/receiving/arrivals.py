"""The record of the files that have appeared in the inbox or in a synced folder.

Each named listener has a *position*: the last arrival that it has dealt with.
"""

import os
import posixpath
from collections.abc import Iterable
from contextlib import closing
from typing import Any, NamedTuple

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.wire.parcel import (
    SEND_ID_BYTES,
    TRANSFER_BYTES,
    TransferId,
    display_path,
    transfer_text,
)
from ferryd.store.common.disk_api import INBOX, SYNCED
from ferryd.store.common.times import time_of_day
from ferryd.store.context import Context

from .mailbox import MAX_ATTEMPT

MAX_ARRIVALS = 200_000
"""The most arrivals that are remembered: twice the files that one sender can have on their way."""
MAX_LISTENERS = 64
"""The most listeners whose positions are kept. The one that was last moved longest ago is
forgotten. The value is a judgement, far above the scripts that one site runs."""


class ArrivedFile(NamedTuple):
    id: str  # the transfer's id; for a synced file, its update's and then a number
    sender: str
    path: str  # relative to the state folder
    size: int
    arrived_time: float  # by this host's clock, in seconds since 1970
    attempt: int  # how many times it has been handed to this listener, this time included


class Arrivals:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._sql = context.database.sql

    def add(self, transfer: TransferId, sender: str, files: Iterable[tuple[str, int]]) -> None:
        """Record the path and size of each file that a transfer has brought."""
        now = self._context.time_of_day()
        self._sql.executemany(
            "INSERT INTO arrivals VALUES (NULL, ?, ?, ?, ?, ?)",
            [(transfer, sender, os.fsencode(path), size, now) for path, size in files],
        )
        (last,) = self._sql.execute("SELECT coalesce(max(id), 0) FROM arrivals").fetchone()
        if (oldest := last - MAX_ARRIVALS) > 0:
            missed = "SELECT count(*) FROM arrivals, listeners WHERE id <= ? AND id > position"
            self._context.effects.drop(
                Drop.TABLE_FULL, self._sql.execute(missed, (oldest,)).fetchone()[0]
            )
            self._sql.execute("DELETE FROM arrivals WHERE id <= ?", (oldest,))

    def take(self, listener: str) -> ArrivedFile | None:
        """Return the first arrival that a listener has not dealt with."""
        position, attempts = self._position(listener)
        if not (found := self._after(position)):
            return None
        attempts = min(max(attempts, 0) + 1, MAX_ATTEMPT)
        self._save(listener, position, attempts)
        return found[1]._replace(attempt=attempts)

    def done(self, listener: str, arrival_id: str) -> None:
        """Move a listener past an arrival, unless it is past that one already."""
        if (found := self._after(self._position(listener)[0])) and found[1].id == arrival_id:
            self._save(listener, found[0], 0)

    def backlogs(self) -> dict[str, int]:
        """How many arrivals each listener has yet to deal with."""
        select = "SELECT name, (SELECT count(*) FROM arrivals WHERE id > position) FROM listeners"
        return dict(self._sql.execute(select))

    def recent(self, count: int) -> list[dict[str, Any]]:
        """Sum up the arrivals by their sends, and return the last `count` of those."""
        rows = self._sql.execute(
            f"""SELECT lower(hex(substr(transfer, 1, {SEND_ID_BYTES}))), sender,
            min(path), max(path), count(DISTINCT path), total(size), max(arrived_time)
            FROM arrivals GROUP BY 1 ORDER BY max(id) DESC LIMIT ?""",
            (count,),
        ).fetchall()
        return [
            {
                "id": send,
                "from": sender,
                "path": display_path(posixpath.commonpath([first.lstrip(b"/"), last.lstrip(b"/")])),
                "files": files,
                "bytes": int(size),
                "arrived_at": time_of_day(time),
            }
            for send, sender, first, last, files, size, time in reversed(rows)
        ]

    def _position(self, listener: str) -> tuple[int, int]:
        select = "SELECT position, attempts FROM listeners WHERE name = ?"
        return self._sql.execute(select, (listener,)).fetchone() or (0, 0)

    def _save(self, listener: str, position: int, attempts: int) -> None:
        self._sql.execute("REPLACE INTO listeners VALUES (?, ?, ?)", (listener, position, attempts))
        kept = f"SELECT rowid FROM listeners ORDER BY rowid DESC LIMIT {MAX_LISTENERS}"
        forgotten = self._sql.execute(f"DELETE FROM listeners WHERE rowid NOT IN ({kept})")
        self._context.effects.drop(Drop.TABLE_FULL, forgotten.rowcount)

    def _after(self, position: int) -> tuple[int, ArrivedFile] | None:
        """Return the first arrival after a position. One with a damaged path is passed over."""
        select = "SELECT * FROM arrivals WHERE id > ? ORDER BY id"
        with closing(self._sql.execute(select, (position,))) as rows:
            for row, transfer, sender, stored_path, size, time in rows:
                folder, *names = (path := os.fsdecode(stored_path)).split("/")
                if folder in (INBOX, SYNCED) and len(names) > 1 and "\0" not in path:
                    name = transfer_text(transfer[:TRANSFER_BYTES]) + f".{row}" * (folder == SYNCED)
                    return row, ArrivedFile(name, sender, path, size, time_of_day(time) or 0, 0)
        return None
