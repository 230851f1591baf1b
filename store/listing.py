"""The transfers as a user sees them, and the ids by which a user names them."""

import re
import sqlite3
from collections.abc import Callable
from typing import Any, NamedTuple

from ferryd.protocol.wire.parcel import (
    CHUNK_BYTES,
    SEND_ID_BYTES,
    TRANSFER_BYTES,
    ParcelKind,
    TransferId,
    display_path,
    transfer_id,
    transfer_text,
)

from .receiving.partial import Partial
from .sending.endings import State

PAGE_ROWS = 1000

_ID = re.compile(r"([0-9a-f]{4,16})(?:-([0-9]{1,9}))?")
_HERE = f"""min(size, {CHUNK_BYTES} * (
    SELECT count(*) FROM parcels
    WHERE transfer = outgoing.transfer AND kind = {ParcelKind.CHUNK}))"""
_ARRIVED = f"iif(state = '{State.DELIVERED}', size, min(size, arrived * {CHUNK_BYTES}))"


class NoSuchTransferError(LookupError):
    pass


class AmbiguousError(LookupError):
    pass


class Span(NamedTuple):
    """The ids from one to another: a single file, or a whole consignment."""

    first: TransferId = bytes(TRANSFER_BYTES)
    last: TransferId = b"\xff" * TRANSFER_BYTES


def find(sql: sqlite3.Connection, text: str, table: str = "outgoing") -> Span:
    """The part before the dash may be cut short, as long as it stays unique."""
    match = _ID.fullmatch(text.strip().lower())
    if match:
        bounds = [bytes.fromhex(match[1].ljust(2 * TRANSFER_BYTES, digit)) for digit in "0f"]
        select = f"SELECT min(transfer), max(transfer) FROM {table} WHERE transfer BETWEEN ? AND ?"
        span = Span(*sql.execute(select, bounds).fetchone())
        if span.first and span.first[:SEND_ID_BYTES] != span.last[:SEND_ID_BYTES]:
            raise AmbiguousError(f"more than one id begins with {match[1]}; give more of it")
        if span.first and match[2]:
            transfer = transfer_id(span.first[:SEND_ID_BYTES], int(match[2]))
            span = Span(*sql.execute(select, (transfer, transfer)).fetchone())
        if span.first:
            return span
    raise NoSuchTransferError(f"no transfer has the id '{text[:40]}'; `ferry transfers` lists them")


def last_number(sql: sqlite3.Connection, send_id: bytes) -> int:
    select = "SELECT max(transfer) FROM outgoing WHERE transfer BETWEEN ? AND ?"
    (last,) = sql.execute(select, (send_id, send_id + Span().last)).fetchone()
    return int.from_bytes(last[SEND_ID_BYTES:]) if last else 0


def outgoing(sql: sqlite3.Connection, span: Span, after: int, most_open: int = 0) -> dict[str, Any]:
    """One page, oldest first. `next` is what to pass as `after` for another.

    With `most_open`, only so many, of those that have not ended.
    """
    only = f"AND state IN ('{State.WAITING}', '{State.UNDERWAY}')" if most_open else ""
    rows = sql.execute(
        f"""SELECT id, transfer, path, recipient, size, state, reason, {_HERE}, {_ARRIVED}, resent
        FROM outgoing WHERE id > ? AND +transfer BETWEEN ? AND ? {only} ORDER BY id LIMIT ?""",
        (after, *span, min(most_open or PAGE_ROWS, PAGE_ROWS)),
    ).fetchall()
    keys = ("id", "name", "to", "bytes", "state", "reason")
    keys_of_progress = ("bytes_here", "bytes_arrived", "bytes_resent")
    transfers = [
        dict(
            zip(
                keys + keys_of_progress,
                (transfer_text(transfer), display_path(path), *rest),
                strict=True,
            )
        )
        for _, transfer, path, *rest in rows
    ]
    return {"transfers": transfers, "next": rows[-1][0] if len(rows) == PAGE_ROWS else None}


def totals(sql: sqlite3.Connection, span: Span) -> dict[str, Any]:
    rows = sql.execute(
        f"""SELECT state, count(*), sum(size), sum({_HERE}), sum({_ARRIVED}), max(reason), recipient
        FROM outgoing WHERE transfer BETWEEN ? AND ? GROUP BY state""",
        span,
    ).fetchall()
    return {
        "states": {state: count for state, count, *_ in rows},
        "bytes": sum(row[2] for row in rows),
        "bytes_here": sum(row[3] for row in rows),
        "bytes_arrived": sum(row[4] for row in rows),
        "reason": next((row[5] for row in rows if row[5]), None),
        "to": rows[0][6],
        "send": span.first[:SEND_ID_BYTES].hex(),
    }


def incoming(
    sql: sqlite3.Connection, reason: Callable[[TransferId], str | None]
) -> list[dict[str, Any]]:
    """The oldest page of the files that are arriving. Names come with their first chunks."""
    select = "SELECT transfer, record FROM incoming ORDER BY rowid LIMIT ?"
    files = (Partial.decode(*row) for row in sql.execute(select, (PAGE_ROWS,)).fetchall())
    return [
        {
            "id": transfer_text(file.transfer),
            "name": display_path(file.manifest.path) if file.manifest else None,
            "from": file.manifest.sender if file.manifest else None,
            "bytes": file.size,
            "bytes_arrived": min(len(file.have) * CHUNK_BYTES, file.size),
            "reason": reason(file.transfer),
        }
        for file in files
        if file
    ]
