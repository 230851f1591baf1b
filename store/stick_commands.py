"""The store's operations for a stick (a disk that is carried from node to node). Each is one
transaction, and takes the store and the time first, as `Store`'s own methods do.

Loading a stick only copies parcels. They stay queued until word comes back that another node has
them on its disk, just as on a link. A *row* is a parcel's place in the queues.
"""

from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.custody.admission import Holdings, usable_quota
from ferryd.protocol.routing.directory import MAX_ENTRIES
from ferryd.protocol.security.trust import Trust
from ferryd.protocol.store_api import ROW_BYTES, Arrival, Lease
from ferryd.protocol.wire.envelope import Lane
from ferryd.protocol.wire.parcel import Parcel, ParcelKind, TransferId
from ferryd.protocol.wire.ranges import Ranges

from .custody_queues import DEFERRED_RANK
from .database import settled
from .parcel_rows import SELECT, Row
from .request_handler import RequestHandler
from .sending.states import State
from .store import Store

PAGE_ROWS = 1024
"""The most rows that one call looks at, so that the node's own requests do not wait for long."""

Position = tuple[int, int]
"""A row's rank and id, by which its lane is ordered."""
FIRST_CONTROL: Position = (0, 0)  # before a lane's first control parcel
FIRST_CHUNK: Position = (1, 0)  # before a lane's first chunk


class Rows(NamedTuple):
    """Consecutive rows of one transfer. The transfer guards against a row id that is used again."""

    transfer: TransferId
    start: int
    stop: int


class Waiting(NamedTuple):
    """What one lane holds."""

    lane: Lane
    cargo_bytes: int
    has_control: bool
    lacks_key: bool  # our own parcels in it cannot be sealed


class Selection(NamedTuple):
    """Which of a lane's rows to load."""

    lane: Lane
    is_control: bool
    aboard: Ranges  # the row ids to leave out
    sources: Collection[NodeId]  # the nodes whose parcels are left out


class Unloaded(NamedTuple):
    kept: list[bool]  # for each parcel: whether this node has taken custody of it
    drops: Counter[Drop]  # of those, what it has refused or had already


def identify(store: Store, now: float, trust: Trust) -> bytes:
    """Adopt the node's trust, and return the id under which this store's row ids hold."""
    with store.transaction(now) as handler:
        handler.adopt(trust)
        sql = handler.sql
        sql.execute(
            "INSERT INTO store_id SELECT randomblob(8) WHERE NOT EXISTS (SELECT 1 FROM store_id)"
        )
        return bytes(sql.execute("SELECT id FROM store_id").fetchone()[0])


# Unloading


def unload(store: Store, now: float, source: NodeId, parcels: list[Parcel]) -> Unloaded:
    """Take custody of parcels, as far as there is room. The chunks must share one lane."""
    with store.transaction(now) as handler:
        chunks = [each for each in parcels if not each.is_control]
        room, kept = _room(store, handler, chunks[0].lane) if chunks else 0.0, []
        for parcel in parcels:
            room -= 0 if parcel.is_control else len(parcel.data) + ROW_BYTES
            kept.append(parcel.is_control or room >= 0)
        before = Counter(handler.effects.drops)
        pairs = zip(parcels, kept, strict=True)
        handler.store_arrivals([Arrival(source, parcel) for parcel, fits in pairs if fits])
        return Unloaded(kept, handler.effects.drops - before)


def _room(store: Store, handler: RequestHandler, lane: Lane) -> float:
    if lane.destination == handler.here:
        return float("inf") if handler.receiver.takes_chunks() else 0
    stats, space = handler.queues.queue_stats(), store.space
    if lane not in stats and len(stats) >= MAX_ENTRIES:
        return 0
    used = space.reserved_bytes + handler.sender.quota.total
    used += sum(each.stored_bytes.total() for each in stats.values())
    free = min(space.quota_bytes - used, store.disk.free_bytes() - space.reserved_bytes)
    share = Holdings(stats).of(lane, None).growth(free)
    return min(share, usable_quota(space.quota_bytes, lane.cargo_class) - used)


def confirm(store: Store, now: float, taken: Iterable[Rows]) -> None:
    """Delete the parcels that another node has taken from a stick."""
    with store.transaction(now) as handler:
        delete = "DELETE FROM parcels WHERE +transfer = ? AND id >= ? AND id < ?"
        handler.sql.executemany(delete, taken)


def is_delivering(store: Store, now: float) -> bool:
    """Whether complete files are still being checked, or moved into the inbox."""
    with store.transaction(now) as handler:
        return handler.delivery.due_at() <= handler.clock


def delivered(store: Store, now: float, transfers: Iterable[TransferId]) -> set[TransferId]:
    with store.transaction(now) as handler:
        return {each for each in transfers if settled.digest(handler.sql, each)}


def count_relayed(store: Store, now: float, transfers: Iterable[TransferId]) -> tuple[int, int]:
    """How many chunks of these transfers are queued here, and how many lack a receipt here."""
    with store.transaction(now) as handler:
        receipt = f"SELECT 1 FROM parcels WHERE transfer = ? AND kind = {ParcelKind.RECEIPT}"
        pending = [t for t in transfers if not handler.sql.execute(receipt, (t,)).fetchone()]
        return sum(len(handler.queues.held_chunks(each)) for each in pending), len(pending)


def count_confirmed(store: Store, now: float) -> int:
    """How many of this node's own files and messages are listed as delivered."""
    with store.transaction(now) as handler:
        select = "SELECT count(*) FROM outgoing WHERE state = ?"
        return int(handler.sql.execute(select, (State.DELIVERED,)).fetchone()[0])


# Loading


def are_queued(store: Store, now: float, rows: Iterable[Rows]) -> bool:
    with store.transaction(now) as handler:
        select = "SELECT count(*) FROM parcels WHERE +transfer = ? AND id >= ? AND id < ?"
        return all(handler.sql.execute(select, r).fetchone()[0] == r.stop - r.start for r in rows)


def is_compressing(store: Store, now: float) -> bool:
    with store.transaction(now) as handler:
        return handler.compressor.is_busy


def ask(store: Store, now: float) -> None:
    """Queue a query about each file that has left, and a cancellation of each that was
    withdrawn."""
    with store.transaction(now) as handler:
        handler.loss_queries.ask_everyone()


def lanes(store: Store, now: float) -> list[Waiting]:
    """Let the deferred files leave as they are, and list what waits."""
    with store.transaction(now) as handler:
        handler.sender.deferred.release_all(spared=handler.guard.lacks_key)
        select = "SELECT DISTINCT destination FROM stock WHERE is_note AND count"
        with_control = {lane for (lane,) in handler.sql.execute(select)}
        return [
            Waiting(
                lane, e.cargo_bytes, lane in with_control, handler.guard.lacks_key(lane.destination)
            )
            for lane, e in handler.queues.queue_stats().items()
        ]


def repeat_receipts(store: Store, now: float, chunks: Iterable[Parcel]) -> list[Lease]:
    """Return the receipt of each of these chunks' files that has been delivered. It is queued anew
    unless it still is, since it may have left by a slower way, or on a stick that was lost."""
    with store.transaction(now) as handler:
        rows = []
        select = f"{SELECT} WHERE transfer = ? AND kind = {ParcelKind.RECEIPT}"
        for chunk in chunks:
            if not handler.sql.execute(select, (chunk.transfer,)).fetchone():
                handler.receiver.repeat_receipt(chunk)
            rows += handler.sql.execute(select, (chunk.transfer,)).fetchall()
        return handler.read(_checked(handler, rows))


def load(
    store: Store, now: float, selection: Selection, after: Position, max_bytes: int
) -> tuple[list[Lease], Position | None]:
    """Read a lane's next parcels, of `max_bytes` at most. Returns them and the position to go on
    from, or None at the lane's end."""
    with store.transaction(now) as handler:
        page = handler.sql.execute(
            """SELECT rank, id, source, iif(size, size, own_bytes) FROM parcels
            WHERE destination = ? AND (rank, id) > (?, ?) AND rank < ? ORDER BY rank, id LIMIT ?""",
            (selection.lane, *after, 1 if selection.is_control else DEFERRED_RANK, PAGE_ROWS),
        ).fetchall()
        wanted = set(Ranges.of(row[1] for row in page) - selection.aboard)
        rows: list[Row] = []
        is_last = len(page) < PAGE_ROWS
        for rank, row, source, size in page:
            if row in wanted and source not in selection.sources:
                if (max_bytes := max_bytes - size - ROW_BYTES) < 0:
                    is_last = False
                    break
                rows += handler.queues.find(row)
            after = rank, row
        return handler.read(rows), None if is_last else after


def note_loaded(store: Store, now: float, transfers: Iterable[TransferId]) -> None:
    with store.transaction(now) as handler:
        handler.sender.handed_on(transfers)


def _checked(handler: RequestHandler, rows: list[tuple[Any, ...]]) -> list[Row]:
    return [checked for row in rows if (checked := handler.queues.checker.checked(*row))]
