"""Lists transfers for `ferry transfers` and `ferry send`, and resolves the ids that users type.

A send is a set of files for one recipient, and a transfer is one of those files. A transfer's id is
the send id followed by the file's number.
"""

import re
import sqlite3
from collections.abc import Callable
from itertools import groupby
from math import isfinite
from typing import Any, NamedTuple

from ferryd.protocol.store_api import ROW_BYTES
from ferryd.protocol.wire.envelope import Lane, class_of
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

from .common.times import time_of_day
from .receiving.partial import PartialFile
from .sending.states import EXPIRED, IS_OPEN, TRAVELLING_SIZE, State

PAGE_ROWS = 1000
"""The most transfers in one reply. It bounds the reply's size and the time that the store spends on
it; the client asks again for further pages."""

_ID_PATTERN = re.compile(r"([0-9a-f]{4,16})(?:-([0-9]{1,9}))?")
"""Matches a send id, or at least its first four digits, and then an optional file number."""
_QUEUED_BYTES = f"""min({TRAVELLING_SIZE}, {CHUNK_BYTES} * (
    SELECT count(*) FROM parcels
    WHERE transfer = outgoing.transfer AND kind = {ParcelKind.CHUNK}) + (
    SELECT coalesce(sum(size - {ROW_BYTES}), 0) FROM parcels
    WHERE transfer = outgoing.transfer AND kind = {ParcelKind.FRAGMENT}))"""
"""SQL for the bytes of an outgoing file that are still queued on this node, as they travel."""
_SCALE = "coalesce(1.0 * size / compressed_size, 1)"
"""SQL for the bytes of an outgoing file's original that each travelling byte stands for."""
_BYTES_HERE = f"CAST(round({_SCALE} * {_QUEUED_BYTES}) AS INTEGER)"
"""SQL for the part of an outgoing file's original size that is still queued on this node."""
_BYTES_ARRIVED = f"""iif(state = '{State.DELIVERED}', size,
    min(size, CAST({_SCALE} * arrived * {CHUNK_BYTES} + 0.5 AS INTEGER)))"""
"""SQL for the part of an outgoing file's original size that the receiver has confirmed."""


class NoSuchTransferError(LookupError):
    pass


class AmbiguousError(LookupError):
    """A shortened id matches more than one send."""


class Span(NamedTuple):
    """An inclusive range of transfer ids: one file, one send, or by default all transfers."""

    first: TransferId = bytes(TRANSFER_BYTES)
    last: TransferId = b"\xff" * TRANSFER_BYTES


def find(sql: sqlite3.Connection, text: str, table: str = "outgoing") -> Span:
    """Resolve an id that a user typed. The send id may be shortened, if it remains unique."""
    match = _ID_PATTERN.fullmatch(text.strip().lower())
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


def outgoing(
    sql: sqlite3.Connection, now: float, span: Span, after: int, max_open: int = 0
) -> dict[str, Any]:
    """Return one page of outgoing files, oldest first. Pass its `next` as `after` for the next
    page.

    With `max_open`, list only transfers that have not ended, and at most that many. Mail is
    listed only by its id.

    `expected_seconds` covers only the chunks that have left. For those still here, `queued` gives
    their lane and how far back in it they end, from which the node can tell the rest.
    """
    only = f"AND state IN ('{State.WAITING}', '{State.UNDERWAY}')" if max_open else ""
    only += " AND stream ISNULL" * (span == Span())
    rows = sql.execute(
        f"""SELECT id, transfer, path, recipient, size, state, reason,
        {_BYTES_HERE}, {_BYTES_ARRIVED}, resent, {TRAVELLING_SIZE}, accepted_time, ended_time,
        class, expected_at, overdue_at
        FROM outgoing WHERE id > ? AND {"+" * (span.first != span.last)}transfer BETWEEN ? AND ?
        {only} ORDER BY id LIMIT ?""",
        (after, *span, min(max_open or PAGE_ROWS, PAGE_ROWS)),
    ).fetchall()
    places = _places_in_lanes(sql, [row[1] for row in rows])
    keys = ("id", "name", "to", "bytes", "state", "reason")
    progress_keys = ("bytes_here", "bytes_arrived", "bytes_resent", "bytes_travelling")
    transfers = [
        dict(
            zip(
                keys + progress_keys,
                (transfer_text(transfer), display_path(path), *rest),
                strict=True,
            ),
            accepted_at=time_of_day(accepted),
            ended_at=time_of_day(ended),
            priority=str(class_of(cargo_class)),
            expected_seconds=_seconds_until(expected_at, now) if overdue_at else None,
            overdue=bool(overdue_at and now >= overdue_at),
            queued=places.get(transfer),
        )
        for _, transfer, path, *rest, accepted, ended, cargo_class, expected_at, overdue_at in rows
    ]
    return {"transfers": transfers, "next": rows[-1][0] if len(rows) == PAGE_ROWS else None}


def _seconds_until(at: float | None, now: float) -> float | None:
    return round(max(at - now, 0), 3) if at and isfinite(at) else None


def _places_in_lanes(
    sql: sqlite3.Connection, transfers: list[TransferId]
) -> dict[TransferId, tuple[Lane, float]]:
    """For each file that has chunks queued: the lane of the last, and the share of that lane's
    chunks up to it. Each lane is counted through once, however many files it holds."""
    last = "SELECT destination, max(rank) FROM parcels WHERE transfer = ? AND rank"
    count = "SELECT count(*) FROM parcels WHERE destination = ? AND rank > ? AND rank <= ?"
    total = "SELECT sum(count) FROM stock WHERE destination = ? AND NOT is_note"
    ends: list[tuple[Any, ...]] = [
        (*sql.execute(last, (transfer,)).fetchone(), transfer) for transfer in transfers
    ]
    places = {}
    for lane, files in groupby(sorted(end for end in ends if end[0]), key=lambda end: end[0]):
        ahead, counted_to = 0, 0
        (chunks,) = sql.execute(total, (lane,)).fetchone()
        for _, rank, transfer in files:
            ahead += sql.execute(count, (lane, counted_to, rank)).fetchone()[0]
            places[transfer], counted_to = (Lane(lane), ahead / max(chunks or 0, ahead, 1)), rank
    return places


def totals(sql: sqlite3.Connection, span: Span) -> dict[str, Any]:
    rows = sql.execute(
        f"""SELECT state, count(*), sum(size), sum({_BYTES_HERE}), sum({_BYTES_ARRIVED}),
        max(reason), recipient, class, sum({TRAVELLING_SIZE}), max(stream NOTNULL),
        sum(reason IS '{EXPIRED}' AND ask_at NOTNULL)
        FROM outgoing WHERE transfer BETWEEN ? AND ? GROUP BY state""",
        span,
    ).fetchall()
    return {
        "states": {state: count for state, count, *_ in rows},
        "bytes": sum(row[2] for row in rows),
        "bytes_here": sum(row[3] for row in rows),
        "bytes_arrived": sum(row[4] for row in rows),
        "bytes_travelling": sum(row[8] for row in rows),
        "reason": next((row[5] for row in rows if row[5]), None),
        "to": rows[0][6],
        "priority": str(class_of(rows[0][7])),
        "send": span.first[:SEND_ID_BYTES].hex(),
        "is_mail": bool(rows[0][9]),
        "in_doubt": sum(row[10] for row in rows),  # expired here, but perhaps delivered in time
    }


def mail(sql: sqlite3.Connection) -> list[dict[str, Any]]:
    """Sum up this node's mail by its send ids: one for each topic and recipient in each run of the
    daemon. Returns PAGE_ROWS at most, the finished ones first and otherwise the oldest first."""
    counts = ", ".join(f"sum(state = '{state}')" for state in State)
    rows = sql.execute(
        f"""SELECT substr(transfer, 1, {SEND_ID_BYTES}), path, recipient, class, sum(size),
        min(accepted_time), max(ended_time), {counts} FROM outgoing WHERE stream NOTNULL
        GROUP BY 1 ORDER BY max({IS_OPEN}) DESC, max(id) DESC LIMIT ?""",
        (PAGE_ROWS,),
    ).fetchall()
    return [
        {
            "id": send.hex(),
            "topic": display_path(topic),
            "to": recipient,
            "priority": str(class_of(cargo_class)),
            "bytes": size,
            "accepted_at": time_of_day(accepted_at),
            "ended_at": time_of_day(ended_at),
            "states": {state: n for state, n in zip(State, states, strict=True) if n},
        }
        for send, topic, recipient, cargo_class, size, accepted_at, ended_at, *states in rows[::-1]
    ]


def incoming(
    sql: sqlite3.Connection, reason: Callable[[TransferId], str | None]
) -> list[dict[str, Any]]:
    """List the oldest PAGE_ROWS incoming files. A file has no name until its chunk 0 arrives."""
    select = "SELECT transfer, record FROM incoming ORDER BY rowid LIMIT ?"
    files = (PartialFile.decode(*row) for row in sql.execute(select, (PAGE_ROWS,)).fetchall())
    return [
        {
            "id": transfer_text(file.transfer),
            "name": display_path(file.manifest.path) if file.manifest else None,
            "from": file.manifest.sender if file.manifest else None,
            "bytes": file.original_bytes,
            "bytes_arrived": min(len(file.received) * CHUNK_BYTES, file.size)
            * file.original_bytes
            // max(file.size, 1),
            "bytes_travelling": file.size,
            "reason": reason(file.transfer),
            "is_mail": bool(file.manifest and file.manifest.is_mail),
        }
        for file in files
        if file
    ]
