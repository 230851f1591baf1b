"""The parcels in this node's custody: a queue on disk for each destination.

Notes have rank 0. A chunk ranks a step after the last of its consignment, or just after the head of
the queue if that is later. The step shrinks with the weight. So a consignment keeps its order, and
consignments take turns by weight: a small file does not wait for a large one. The chunks of our
own files are rows without data.
"""

from collections import OrderedDict
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.store_api import OWN, ROW_BYTES, QueueStats, ReadAhead
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.parcel import CHUNK_BYTES, SEND_ID_BYTES, Parcel, ParcelKind, TransferId
from ferryd.protocol.wire.ranges import Ranges
from ferryd.protocol.wire.send_id import weight_of
from ferryd.scheduler.queueing.bidding import MAX_WEIGHT

from .common.effects import Effects
from .database.connection import DamageError, Database

MAX_CONSIGNMENTS = 4096
"""Whose next rank is remembered. One that is forgotten merely takes its next turn early."""
MAX_CONTROL_BYTES = 64_000_000
"""Past this the oldest are dropped. Senders keep asking, so that only costs time."""
_CONTROL_ROW_BYTES = 100
_DEFAULT_STEP = MAX_WEIGHT
"""At the least weight, ranks last for 150 TB through a queue that is never empty."""

_INSERT = "INTO parcels (transfer, kind, number, destination, source, rank, at, size, data)"
_SELECT = f"""SELECT rank, id, destination, transfer, number, source, data,
    EXISTS (SELECT 1 FROM parcels INDEXED BY queues
        WHERE (destination, rank, id) = (own.destination, own.rank, own.id))
    AND (NOT rank OR id IS (SELECT id FROM parcels
        WHERE (transfer, kind, number) = (own.transfer, {ParcelKind.CHUNK}, own.number)))
    FROM parcels AS own"""


class Row(NamedTuple):
    id: int
    transfer: TransferId
    number: int
    source: NodeId
    parcel: Parcel | None  # None for a chunk of our own


@dataclass(slots=True)
class _Cursor:
    """How far a queue has been lent out."""

    head: int  # the rank after which new chunks join
    chunk: tuple[int, int] = (1, 0)  # rank and id
    note: int = 0
    has_chunks: bool = True
    has_notes: bool = True


class CustodyQueues:
    def __init__(self, database: Database, effects: Effects) -> None:
        self._database = database
        self._sql = database.sql
        self._effects = effects
        self._cursors: dict[NodeId, _Cursor] = {}
        self._next_ranks: OrderedDict[bytes, int] = OrderedDict()
        self._scrubbed = 0
        self._unscrubbed = self._sql.execute("SELECT max(id) FROM parcels").fetchone()[0] or 0

    # In

    def put(self, source: NodeId, parcel: Parcel) -> None:
        """A second copy replaces the first, under a new id. For the first may be out on loan to
        the very neighbour that has sent it back, and each of us would count on the other."""
        if parcel.is_control:
            number, rank, size = 0, 0, len(parcel.data) + _CONTROL_ROW_BYTES
            self._cursor(parcel.destination).has_notes = True
        else:
            number, size = parcel.number, len(parcel.data) + ROW_BYTES
            rank = self._ranks(parcel.destination, parcel.transfer, 1).start
        key = (parcel.transfer, parcel.kind, number, parcel.destination)
        self._sql.execute(
            f"REPLACE {_INSERT} VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (*key, source, rank, self._database.clock, size, parcel.data),
        )

    def put_own(self, destination: NodeId, transfer: TransferId, chunks: Ranges) -> None:
        ranks = self._ranks(destination, transfer, len(chunks))
        for start, stop in chunks.runs:
            self._sql.execute(
                f"""WITH RECURSIVE run (n) AS (VALUES (?) UNION ALL SELECT n + 1 FROM run LIMIT ?)
                INSERT OR IGNORE {_INSERT} SELECT ?, ?, n, ?, ?, n * ? + ?, ?, 0, NULL FROM run""",
                (start, stop - start, transfer, ParcelKind.CHUNK, destination, OWN,
                 ranks.step, ranks.start - start * ranks.step, self._database.clock),
            )  # fmt: skip
            ranks = ranks[stop - start :]

    def _ranks(self, destination: NodeId, transfer: TransferId, count: int) -> range:
        cursor, send_id = self._cursor(destination), transfer[:SEND_ID_BYTES]
        cursor.has_chunks = True
        step = round(_DEFAULT_STEP / weight_of(send_id))
        first = max(cursor.head + 1, self._next_ranks.pop(send_id, 0))
        self._next_ranks[send_id] = first + count * step
        if len(self._next_ranks) > MAX_CONSIGNMENTS:
            self._next_ranks.popitem(last=False)
        return range(first, first + count * step, step)

    def _cursor(self, destination: NodeId) -> _Cursor:
        if destination not in self._cursors:
            (head,) = self._sql.execute(
                "SELECT min(rank) FROM parcels WHERE destination = ? AND rank > 0", (destination,)
            ).fetchone()
            self._cursors[destination] = _Cursor(head or 0)
        return self._cursors[destination]

    # Out

    def lend(self, destination: NodeId, want: ReadAhead) -> list[Row]:
        cursor = self._cursor(destination)
        select = f"{_SELECT} WHERE destination = ?"
        rows = []
        if want.control and cursor.has_notes:
            rows = self._sql.execute(
                f"{select} AND rank = 0 AND id > ? ORDER BY id LIMIT ?",
                (destination, cursor.note, want.control),
            ).fetchall()
            cursor.has_notes = len(rows) == want.control
            cursor.note = rows[-1][1] if rows else cursor.note
        if want.chunks and cursor.has_chunks:
            chunks = self._sql.execute(
                f"{select} AND (rank, id) > (?, ?) ORDER BY rank, id LIMIT ?",
                (destination, *cursor.chunk, want.chunks),
            ).fetchall()
            cursor.has_chunks = len(chunks) == want.chunks
            cursor.chunk = chunks[-1][:2] if chunks else cursor.chunk
            cursor.head = max(cursor.head, cursor.chunk[0])
            rows += chunks
        return [checked for row in rows if (checked := self._checked(*row))]

    def rewind(self, destination: NodeId) -> None:
        if cursor := self._cursors.get(destination):
            self._cursors[destination] = _Cursor(cursor.head)

    def remove(self, rows: list[int]) -> set[TransferId]:
        """Returns those of our own files that had a chunk among them."""
        among = "FROM parcels WHERE id >= ? AND id < ?"
        own: set[tuple[TransferId]] = set()
        for run in Ranges.of(rows).runs:
            own.update(self._sql.execute(f"SELECT DISTINCT transfer {among} AND NOT size", run))
            self._sql.execute(f"DELETE {among}", run)
        return {transfer for (transfer,) in own}

    def withdraw(self, transfer: TransferId, *control: ParcelKind) -> int:
        """Remove a file's chunks, and those notes. Returns the number of chunks."""
        delete = "DELETE FROM parcels WHERE transfer = ? AND kind = ?"
        for kind in control:
            self._sql.execute(delete, (transfer, kind))
        if chunks := self._sql.execute(delete, (transfer, ParcelKind.CHUNK)).rowcount:
            self._effects.withdrawn.add(transfer)
        return chunks

    # What is here

    def held(self, transfer: TransferId) -> Ranges:
        where = "FROM parcels WHERE transfer = ? AND kind = ?"
        count, first, last = self._sql.execute(
            f"SELECT count(*), min(number), max(number) {where}", (transfer, ParcelKind.CHUNK)
        ).fetchone()
        if not count:
            return Ranges()
        if count == last - first + 1:
            return Ranges([(first, last + 1)])
        runs = self._sql.execute(
            f"""SELECT min(number), max(number) + 1
            FROM (SELECT number, number - row_number() OVER (ORDER BY number) AS run {where})
            GROUP BY run""",
            (transfer, ParcelKind.CHUNK),
        )
        return Ranges(runs)

    def queue_stats(self) -> dict[NodeId, QueueStats]:
        self._sql.execute("DELETE FROM stock WHERE count <= 0")
        all_stats: dict[NodeId, QueueStats] = {}
        note_bytes = 0
        for destination, source, is_control, count, size in self._sql.execute(
            "SELECT * FROM stock"
        ).fetchall():
            queue_stats, cursor = (
                all_stats.setdefault(destination, QueueStats()),
                self._cursor(destination),
            )
            if is_control:
                queue_stats.has_unleased_control = cursor.has_notes
                note_bytes += size
            else:
                queue_stats.has_unleased_chunks = cursor.has_chunks
                queue_stats.chunks[source] = count
                queue_stats.relayed_bytes += size
        self._cursors = {destination: self._cursors[destination] for destination in all_stats}
        if note_bytes > MAX_CONTROL_BYTES:
            oldest = "SELECT id FROM parcels WHERE rank = 0 ORDER BY id LIMIT 4096"
            dropped = self._sql.execute(f"DELETE FROM parcels WHERE id IN ({oldest})").rowcount
            self._effects.drop(Drop.TABLE_FULL, dropped)
        return all_stats

    # Upkeep

    def abandon(self, before: float) -> None:
        """Drop what others gave us before then. A sender that still cares will send it again."""
        dropped = self._sql.execute(
            """DELETE FROM parcels WHERE size > 0 AND id < coalesce(
                (SELECT id FROM parcels WHERE at >= ? ORDER BY id LIMIT 1), 1 << 62)""",
            (before,),
        )
        self._effects.drop(Drop.ABANDONED, dropped.rowcount)

    def remove_strays(self) -> None:
        """Rows that are neither note nor chunk, and chunks of our own that belong to no file."""
        self._sql.execute(
            f"DELETE FROM parcels WHERE rank < 0 OR (rank > 0) != (kind = {ParcelKind.CHUNK})"
        )
        self._sql.execute(
            f"""DELETE FROM parcels WHERE data ISNULL AND NOT EXISTS (
                SELECT 1 FROM outgoing WHERE (transfer, destination) =
                (parcels.transfer, parcels.destination) AND parcels.kind = {ParcelKind.CHUNK}
                AND parcels.rank > 0 AND parcels.number BETWEEN 0 AND size / {CHUNK_BYTES})"""
        )

    def scrub(self, count: int) -> bool:
        """Check some of the rows that were here at the start. Returns whether any are left."""
        if self._scrubbed >= self._unscrubbed:
            return False
        rows = self._sql.execute(
            f"{_SELECT} WHERE id > ? ORDER BY id LIMIT ?", (self._scrubbed, count)
        ).fetchall()
        for row in rows:
            self._checked(*row)
        self._scrubbed = rows[-1][1] if rows else self._unscrubbed
        if self._scrubbed < self._unscrubbed:
            return True
        counted = "SELECT destination, count(*) FROM parcels GROUP BY 1"
        stocked = "SELECT destination, sum(count) FROM stock WHERE count GROUP BY 1"
        if set(self._sql.execute(counted)) != set(self._sql.execute(stocked)):
            raise DamageError("its queues do not add up")
        return False

    def _checked(
        self,
        rank: int,
        row: int,
        destination: NodeId,
        transfer: TransferId,
        number: int,
        source: NodeId,
        data: bytes | None,
        is_in_both_indexes: bool,
    ) -> Row | None:
        """A parcel that has decayed is removed, and so its sender will find it missing.

        If it is in one index only, queries may find it while it never leaves. That takes a rebuild.
        """
        if not is_in_both_indexes:
            raise DamageError("a queue disagrees with its index")
        if data is None:
            return Row(row, transfer, number, source, None)
        with suppress(RejectedError):
            parcel = Parcel.decode(data)
            if (parcel.destination, parcel.transfer) == (destination, transfer) and (
                parcel.is_control or parcel.number == number
            ):
                return Row(row, transfer, number, source, parcel)
        self._sql.execute("DELETE FROM parcels WHERE id = ?", (row,))
        self._effects.drop(Drop.DAMAGED)
        return None
