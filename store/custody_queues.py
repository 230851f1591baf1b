"""The parcels that this node keeps until the next node has them on disk (custody transfer).

A parcel is a chunk of a file, or a control parcel: a query about missing chunks, its answer, a
delivery receipt or the like. A send is a set of files for one recipient. Each destination has a
queue in the database. To lease a parcel is to pass it to the node for sending, while it stays
queued.

A queue is served in order of rank, which works like the virtual time of weighted fair queueing.
Control parcels have rank 0, and go first. A chunk ranks one step after the previous chunk of its
send, or just after the head of the queue if that is later. The step is inversely proportional to
the send's weight. So each send keeps its order, and a small file does not wait for a large one.

The rows for this node's own chunks have no data: it is read from the file's copy when needed.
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

MAX_TRACKED_SENDS = 4096
"""The most sends whose next rank is kept in memory. The least recently used is forgotten first,
which does no more harm than to put that send's next chunk near the head of the queue."""
MAX_CONTROL_BYTES = 64_000_000
"""Disk space for control parcels, which the store's quota does not limit. Beyond this the oldest
are dropped. That only costs time, because senders repeat their queries."""
_CONTROL_ROW_BYTES = 100
"""Estimated database overhead of one control parcel, counted toward MAX_CONTROL_BYTES."""
_UNIT_WEIGHT_STEP = MAX_WEIGHT
"""The rank step of a send of weight 1, chosen so that the step is 1 at the highest weight. Even at
the lowest weight, 64-bit ranks overflow only after 150 TB have passed through a queue that never
empties."""

_INSERT = "INTO parcels (transfer, kind, number, destination, source, rank, at, size, data)"
"""The part of an INSERT or REPLACE statement that names the table and columns for a parcel."""
_SELECT = f"""SELECT rank, id, destination, transfer, number, source, data,
    EXISTS (SELECT 1 FROM parcels INDEXED BY queues
        WHERE (destination, rank, id) = (own.destination, own.rank, own.id))
    AND (NOT rank OR id IS (SELECT id FROM parcels
        WHERE (transfer, kind, number) = (own.transfer, {ParcelKind.CHUNK}, own.number)))
    FROM parcels AS own"""
"""SQL that reads parcels, with a column for each argument of `_checked`. The last column says
whether the row is in both of the table's indexes, as a check for corruption."""


class Row(NamedTuple):
    """A queued parcel, as read from the database."""

    id: int
    transfer: TransferId
    number: int
    source: NodeId  # the neighbour that sent the parcel, or OWN if it originated here
    parcel: Parcel | None  # None for a chunk of one of this node's own files


@dataclass(slots=True)
class _Cursor:
    """How far one destination's queue has been leased to the node."""

    head_rank: int  # new chunks rank after this
    last_chunk: tuple[int, int] = (1, 0)  # rank and row id of the last chunk leased
    last_control_id: int = 0  # row id of the last control parcel leased
    has_chunks: bool = True  # unleased chunks may remain
    has_control: bool = True  # unleased control parcels may remain


class CustodyQueues:
    def __init__(self, database: Database, effects: Effects) -> None:
        self._database = database
        self._sql = database.sql
        self._effects = effects
        self._cursors: dict[NodeId, _Cursor] = {}
        self._next_ranks: OrderedDict[bytes, int] = OrderedDict()  # by send id
        # The background check for corruption (`scrub`) has verified the rows up to this id.
        self._scrubbed_id = 0
        self._scrub_end_id = self._sql.execute("SELECT max(id) FROM parcels").fetchone()[0] or 0

    # Enqueueing

    def put(self, source: NodeId, parcel: Parcel) -> None:
        """Queue a parcel. A duplicate replaces the stored parcel, and gets a new row id.

        The stored parcel may be in flight to the very neighbour that sent the duplicate. If the row
        id stayed the same, each node would delete the parcel once the other accepted custody, and
        the parcel would be lost.
        """
        if parcel.is_control:
            number, rank, size = 0, 0, len(parcel.data) + _CONTROL_ROW_BYTES
            self._cursor(parcel.destination).has_control = True
        else:
            number, size = parcel.number, len(parcel.data) + ROW_BYTES
            rank = self._assign_ranks(parcel.destination, parcel.transfer, 1).start
        key = (parcel.transfer, parcel.kind, number, parcel.destination)
        self._sql.execute(
            f"REPLACE {_INSERT} VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)",
            (*key, source, rank, self._database.clock, size, parcel.data),
        )

    def put_own(self, destination: NodeId, transfer: TransferId, chunks: Ranges) -> None:
        """Queue chunks of one of this node's own files, except those that are already queued."""
        ranks = self._assign_ranks(destination, transfer, len(chunks))
        for start, stop in chunks.runs:
            self._sql.execute(
                f"""WITH RECURSIVE run (n) AS (VALUES (?) UNION ALL SELECT n + 1 FROM run LIMIT ?)
                INSERT OR IGNORE {_INSERT} SELECT ?, ?, n, ?, ?, n * ? + ?, ?, 0, NULL FROM run""",
                (start, stop - start, transfer, ParcelKind.CHUNK, destination, OWN,
                 ranks.step, ranks.start - start * ranks.step, self._database.clock),
            )  # fmt: skip
            ranks = ranks[stop - start :]

    def _assign_ranks(self, destination: NodeId, transfer: TransferId, count: int) -> range:
        """Return the ranks for the next `count` chunks of a send, and advance its next rank."""
        cursor, send_id = self._cursor(destination), transfer[:SEND_ID_BYTES]
        cursor.has_chunks = True
        step = round(_UNIT_WEIGHT_STEP / weight_of(send_id))
        first = max(cursor.head_rank + 1, self._next_ranks.pop(send_id, 0))
        self._next_ranks[send_id] = first + count * step
        if len(self._next_ranks) > MAX_TRACKED_SENDS:
            self._next_ranks.popitem(last=False)
        return range(first, first + count * step, step)

    def _cursor(self, destination: NodeId) -> _Cursor:
        if destination not in self._cursors:
            (head_rank,) = self._sql.execute(
                "SELECT min(rank) FROM parcels WHERE destination = ? AND rank > 0", (destination,)
            ).fetchone()
            self._cursors[destination] = _Cursor(head_rank or 0)
        return self._cursors[destination]

    # Dequeueing

    def lease(self, destination: NodeId, want: ReadAhead) -> list[Row]:
        """Return the next parcels that are not yet leased. They stay queued until `remove`."""
        cursor = self._cursor(destination)
        select = f"{_SELECT} WHERE destination = ?"
        rows = []
        if want.control and cursor.has_control:
            rows = self._sql.execute(
                f"{select} AND rank = 0 AND id > ? ORDER BY id LIMIT ?",
                (destination, cursor.last_control_id, want.control),
            ).fetchall()
            cursor.has_control = len(rows) == want.control
            cursor.last_control_id = rows[-1][1] if rows else cursor.last_control_id
        if want.chunks and cursor.has_chunks:
            chunks = self._sql.execute(
                f"{select} AND (rank, id) > (?, ?) ORDER BY rank, id LIMIT ?",
                (destination, *cursor.last_chunk, want.chunks),
            ).fetchall()
            cursor.has_chunks = len(chunks) == want.chunks
            cursor.last_chunk = chunks[-1][:2] if chunks else cursor.last_chunk
            cursor.head_rank = max(cursor.head_rank, cursor.last_chunk[0])
            rows += chunks
        return [checked for row in rows if (checked := self._checked(*row))]

    def rewind(self, destination: NodeId) -> None:
        """End all leases for a destination, so that its queue is leased from the start again."""
        if cursor := self._cursors.get(destination):
            self._cursors[destination] = _Cursor(cursor.head_rank)

    def remove(self, rows: list[int]) -> set[TransferId]:
        """Delete rows by id. Returns this node's own transfers that had a chunk among them."""
        in_range = "FROM parcels WHERE id >= ? AND id < ?"
        own: set[tuple[TransferId]] = set()
        for run in Ranges.of(rows).runs:
            own.update(self._sql.execute(f"SELECT DISTINCT transfer {in_range} AND NOT size", run))
            self._sql.execute(f"DELETE {in_range}", run)
        return {transfer for (transfer,) in own}

    def withdraw(self, transfer: TransferId, *control: ParcelKind) -> int:
        """Delete a file's chunks, and its control parcels of the given kinds. Returns the number of
        chunks deleted."""
        delete = "DELETE FROM parcels WHERE transfer = ? AND kind = ?"
        for kind in control:
            self._sql.execute(delete, (transfer, kind))
        if chunks := self._sql.execute(delete, (transfer, ParcelKind.CHUNK)).rowcount:
            self._effects.mark_withdrawn(transfer)
        return chunks

    # Contents

    def held_chunks(self, transfer: TransferId) -> Ranges:
        """Return the numbers of the file's chunks that are queued here."""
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
        """Return the statistics of each destination's queue. Also forgets empty queues, and drops
        the oldest control parcels if they exceed MAX_CONTROL_BYTES."""
        self._sql.execute("DELETE FROM stock WHERE count <= 0")
        all_stats: dict[NodeId, QueueStats] = {}
        control_bytes = 0
        for destination, source, is_control, count, size in self._sql.execute(
            "SELECT * FROM stock"
        ).fetchall():
            queue_stats, cursor = (
                all_stats.setdefault(destination, QueueStats()),
                self._cursor(destination),
            )
            if is_control:
                queue_stats.has_unleased_control = cursor.has_control
                control_bytes += size
            else:
                queue_stats.has_unleased_chunks = cursor.has_chunks
                queue_stats.chunks[source] = count
                queue_stats.relayed_bytes += size
        self._cursors = {destination: self._cursors[destination] for destination in all_stats}
        if control_bytes > MAX_CONTROL_BYTES:
            oldest = "SELECT id FROM parcels WHERE rank = 0 ORDER BY id LIMIT 4096"
            dropped = self._sql.execute(f"DELETE FROM parcels WHERE id IN ({oldest})").rowcount
            self._effects.drop(Drop.TABLE_FULL, dropped)
        return all_stats

    # Maintenance

    def abandon(self, before: float) -> None:
        """Drop the relayed chunks and the control parcels that were queued before the given time. A
        sender that is still running will send them again."""
        dropped = self._sql.execute(
            """DELETE FROM parcels WHERE size > 0 AND id < coalesce(
                (SELECT id FROM parcels WHERE at >= ? ORDER BY id LIMIT 1), 1 << 62)""",
            (before,),
        )
        self._effects.drop(Drop.ABANDONED, dropped.rowcount)

    def remove_invalid_rows(self) -> None:
        """Delete corrupt rows: those whose rank is impossible for their kind of parcel, and chunks
        of this node's own that belong to no outgoing file."""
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
        """Check up to `count` more rows for corruption. Returns whether any remain. Only the rows
        that existed when the store was opened are checked.

        After the last row, compare the per-queue totals in the table `stock` with the queues.
        """
        if self._scrubbed_id >= self._scrub_end_id:
            return False
        rows = self._sql.execute(
            f"{_SELECT} WHERE id > ? ORDER BY id LIMIT ?", (self._scrubbed_id, count)
        ).fetchall()
        for row in rows:
            self._checked(*row)
        self._scrubbed_id = rows[-1][1] if rows else self._scrub_end_id
        if self._scrubbed_id < self._scrub_end_id:
            return True
        counted = "SELECT destination, count(*) FROM parcels GROUP BY 1"
        summarised = "SELECT destination, sum(count) FROM stock WHERE count GROUP BY 1"
        if set(self._sql.execute(counted)) != set(self._sql.execute(summarised)):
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
        """Verify a row. A corrupt parcel is deleted, and its sender's queries will find it missing.

        A row that is missing from an index raises DamageError, so that the database is rebuilt.
        Otherwise queries might find the parcel here although it is never forwarded.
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
