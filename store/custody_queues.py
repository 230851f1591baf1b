"""The parcels that this node keeps until the next node has them on disk (custody transfer).

A parcel is a chunk of a file, or a control parcel: a query about missing chunks, its answer, a
delivery receipt or the like. A send is a set of files for one recipient. A lane is one
queue in the database: a destination's parcels of one class, bound for one waypoint. To lease a
parcel is to pass it to the node for sending, while it stays queued.

A queue is served in order of rank, which works like the virtual time of weighted fair queueing.
Control parcels have rank 0, and go first. A chunk ranks one step after the previous chunk of its
send, or just after the head of the queue if that is later. The step is inversely proportional to
the send's weight. So each send keeps its order, and a small file does not wait for a large one.

The rows for this node's own chunks have no data: it is read from the file's copy when needed. Those
of a file that may yet be compressed are *deferred*: they rank last, and are not leased.
"""

from collections import Counter, OrderedDict
from collections.abc import Iterable
from dataclasses import dataclass, field

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.store_api import OWN, ROW_BYTES, QueueStats, ReadAhead
from ferryd.protocol.wire.envelope import MAX_COPIES, Envelope, Lane
from ferryd.protocol.wire.parcel import CHUNK_BYTES, SEND_ID_BYTES, Parcel, ParcelKind, TransferId
from ferryd.protocol.wire.ranges import Ranges
from ferryd.protocol.wire.send_id import weight_of
from ferryd.scheduler.queueing.bidding import MAX_WEIGHT
from ferryd.scheduler.queueing.cargo_class import CargoClass

from .common.effects import Effects
from .database.connection import Database
from .departures import Departures
from .parcel_rows import CARGO_KINDS, CHUNK_OF_FRAGMENT, SELECT, Row, RowChecker, row_key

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
DEFERRED_RANK = (1 << 63) - 1
"""The rank of every deferred chunk: the greatest that SQLite can hold."""

_INSERT = """INTO parcels (transfer, kind, number, destination, source, rank, at, size, data,
    own_bytes, copies, expires_at)"""
"""The part of an INSERT or REPLACE statement that names the table and columns for a parcel."""
_OWN_HEADER_BYTES = 100
"""The bytes that the headers and the manifest add to a chunk of our own, roughly."""


@dataclass(slots=True)
class _Cursor:
    """How far one lane has been leased to the node."""

    head_rank: int  # new chunks rank after this
    last_chunk: tuple[int, int] = (1, 0)  # rank and row id of the last chunk leased
    last_control_id: int = 0  # row id of the last control parcel leased
    has_chunks: bool = True  # unleased chunks may remain
    has_control: bool = True  # unleased control parcels may remain
    has_new_send: bool = False  # a send has joined the lane since chunks were last leased
    # Fragments that were leased in place of their chunk, although they lie beyond `last_chunk`.
    leased_early: set[int] = field(default_factory=set)


class CustodyQueues:
    def __init__(self, database: Database, effects: Effects) -> None:
        self.departures = Departures(database)
        self.checker = RowChecker(database, effects)
        self._database = database
        self._sql = database.sql
        self._effects = effects
        self._cursors: dict[Lane, _Cursor] = {}
        self._next_ranks: OrderedDict[bytes, int] = OrderedDict()  # by send id and lane

    # Enqueueing

    def put(self, source: NodeId, parcel: Parcel) -> None:
        """Queue a parcel. A duplicate replaces the stored parcel, and gets a new row id.

        The stored parcel may be in flight to the very neighbour that sent the duplicate. If the row
        id stayed the same, each node would delete the parcel once the other accepted custody, and
        the parcel would be lost.
        """
        lane, copies = parcel.lane, parcel.envelope.copies
        if parcel.is_control:
            self._cursor(lane).has_control = True
            self._insert(lane, source, 0, parcel)
            return
        if parcel.envelope.cargo_class is CargoClass.URGENT:
            # Copies that meet add up again, unless a neighbour is only repeating itself.
            where = "WHERE (transfer, kind, number) = (?, ?, ?)"
            for known, held in self._sql.execute(
                f"SELECT source, copies FROM parcels {where}", row_key(parcel)
            ):
                copies = min(max(held, copies) if known == source else held + copies, MAX_COPIES)
            parcel = parcel._replace(envelope=parcel.envelope._replace(copies=copies))
        lane = parcel.lane
        self._insert(lane, source, self._assign_ranks(lane, parcel.transfer, 1).start, parcel)

    def _insert(self, lane: Lane, source: NodeId, rank: int, parcel: Parcel) -> int:
        now, envelope = self._database.clock, parcel.envelope
        size = len(parcel.data) + (_CONTROL_ROW_BYTES if parcel.is_control else ROW_BYTES)
        expires_at = now + envelope.lifetime if envelope.lifetime else None
        inserted = self._sql.execute(
            f"REPLACE {_INSERT} VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, 0, ?, ?)",
            (
                *row_key(parcel),
                lane,
                source,
                rank,
                now,
                size,
                parcel.data,
                envelope.copies,
                expires_at,
            ),
        )
        return inserted.lastrowid or 0

    def put_own(
        self,
        destination: NodeId,
        transfer: TransferId,
        size: int,
        chunks: Ranges,
        envelope: Envelope,
        *,
        is_deferred: bool = False,
    ) -> None:
        """Queue chunks of one of this node's own files, except those that are already queued."""
        lane = envelope.lane(destination)
        rank, step = DEFERRED_RANK, 0
        if not is_deferred:
            ranks = self._assign_ranks(lane, transfer, len(chunks))
            rank, step = ranks.start, ranks.step
        for start, stop in chunks.runs:
            self._sql.execute(
                f"""WITH RECURSIVE run (n) AS (VALUES (?) UNION ALL SELECT n + 1 FROM run LIMIT ?)
                INSERT OR IGNORE {_INSERT} SELECT ?, ?, n, ?, ?, n * ? + ?, ?, 0, NULL,
                min(? - n * {CHUNK_BYTES}, {CHUNK_BYTES}) + {_OWN_HEADER_BYTES}, ?, NULL
                FROM run""",
                (start, stop - start, transfer, ParcelKind.CHUNK, lane, OWN, step,
                 rank - start * step, self._database.clock, size, envelope.copies),
            )  # fmt: skip
            rank += (stop - start) * step

    def remove_deferred(self, transfer: TransferId) -> None:
        delete = "DELETE FROM parcels WHERE transfer = ? AND rank = ?"
        self._sql.execute(delete, (transfer, DEFERRED_RANK))

    def recall_send(self, lane: Lane, transfer: TransferId) -> None:
        """Have a file's chunks rank after those of its send's earlier files, even if those were
        queued before a restart."""
        if (key := (send_id := transfer[:SEND_ID_BYTES]) + lane) not in self._next_ranks:
            for (rank,) in self._sql.execute(
                """SELECT rank FROM parcels WHERE transfer < ? AND transfer > ?
                AND +destination = ? AND +rank BETWEEN 1 AND ?
                ORDER BY transfer DESC, kind DESC, number DESC LIMIT 1""",
                (transfer, send_id, lane, DEFERRED_RANK - 1),
            ):
                self._next_ranks[key] = rank + 1

    def has_chunks(self, lane: Lane) -> bool:
        """Whether a lane has chunks that may leave, leased or not."""
        select = "SELECT 1 FROM parcels WHERE destination = ? AND rank > 0 AND rank < ?"
        return bool(self._sql.execute(select, (lane, DEFERRED_RANK)).fetchone())

    def unleased(self, lane: Lane, transfer: TransferId) -> float:
        """Roughly how many chunks of a file's send are ready to be leased."""
        cursor, send_id = self._cursor(lane), transfer[:SEND_ID_BYTES]
        ranks = self._next_ranks.get(send_id + lane, 0) - cursor.head_rank
        return ranks * weight_of(send_id) / _UNIT_WEIGHT_STEP if cursor.has_chunks else 0.0

    def _assign_ranks(self, lane: Lane, transfer: TransferId, count: int) -> range:
        """Return the ranks for the next `count` chunks of a send, and advance its next rank."""
        cursor, send_id = self._cursor(lane), transfer[:SEND_ID_BYTES]
        step, next_rank = (
            round(_UNIT_WEIGHT_STEP / weight_of(send_id)),
            self._next_ranks.pop(send_id + lane, 0),
        )
        cursor.has_chunks, cursor.has_new_send = True, cursor.has_new_send or not next_rank
        first = max(cursor.head_rank + 1, next_rank)
        self._next_ranks[send_id + lane] = first + count * step
        if len(self._next_ranks) > MAX_TRACKED_SENDS:
            self._next_ranks.popitem(last=False)
        return range(first, first + count * step, step)

    def _cursor(self, lane: Lane) -> _Cursor:
        if lane not in self._cursors:
            (head_rank,) = self._sql.execute(
                "SELECT min(rank) FROM parcels WHERE destination = ? AND rank > 0 AND rank < ?",
                (lane, DEFERRED_RANK),
            ).fetchone()
            self._cursors[lane] = _Cursor(head_rank or 0)
        return self._cursors[lane]

    # Dequeueing

    def lease(self, lane: Lane, want: ReadAhead) -> list[Row]:
        """Return the next parcels that are not yet leased. They stay queued until `remove`."""
        cursor = self._cursor(lane)
        select = f"{SELECT} WHERE destination = ?"
        rows = []
        if want.control and cursor.has_control:
            rows = self._sql.execute(
                f"{select} AND rank = 0 AND id > ? ORDER BY id LIMIT ?",
                (lane, cursor.last_control_id, want.control),
            ).fetchall()
            cursor.has_control = len(rows) == want.control
            cursor.last_control_id = rows[-1][1] if rows else cursor.last_control_id
        if want.chunks and cursor.has_chunks:
            chunks = self._sql.execute(
                f"{select} AND (rank, id) > (?, ?) AND rank < ? ORDER BY rank, id LIMIT ?",
                (lane, *cursor.last_chunk, DEFERRED_RANK, want.chunks),
            ).fetchall()
            cursor.has_chunks, cursor.has_new_send = len(chunks) == want.chunks, False
            cursor.last_chunk = chunks[-1][:2] if chunks else cursor.last_chunk
            cursor.head_rank = max(cursor.head_rank, cursor.last_chunk[0])
            rows += [row for row in chunks if row[1] not in cursor.leased_early]
            cursor.leased_early.difference_update(row[1] for row in chunks)
        return [checked for row in rows if (checked := self.checker.checked(*row))]

    def find(self, row: int) -> list[Row]:
        """Return the parcel in a row, if it is still queued."""
        found = self._sql.execute(f"{SELECT} WHERE id = ?", (row,)).fetchall()
        return [checked for each in found if (checked := self.checker.checked(*each))]

    def replace(self, row: int, parts: list[Parcel]) -> list[Row]:
        """Put fragments in the place of a leased chunk, and return them as leased."""
        delete = "DELETE FROM parcels WHERE id = ? RETURNING destination, source, rank"
        ((name, source, rank),) = self._sql.execute(delete, (row,)).fetchall()
        cursor = self._cursor(lane := Lane(name))
        # Each fragment has a rank of its own, so that a new send need not wait for them all.
        ids = [self._insert(lane, source, rank + n, part) for n, part in enumerate(parts)]
        cursor.leased_early.update(
            each for n, each in enumerate(ids) if (rank + n, each) > cursor.last_chunk
        )
        return [
            Row(each, part.transfer, part.number, source, part, lane, part.envelope)
            for each, part in zip(ids, parts, strict=True)
        ]

    def set_copies(self, copies: dict[int, int]) -> None:
        """Record, by row, how many copies each of these parcels still stands for."""
        update = "UPDATE parcels SET copies = ? WHERE id = ?"
        self._sql.executemany(update, [(count, row) for row, count in copies.items()])

    def own_transfers(self, rows: Iterable[int]) -> list[TransferId]:
        select = "SELECT transfer FROM parcels WHERE id = ? AND source = x''"
        return [transfer for row in rows for (transfer,) in self._sql.execute(select, (row,))]

    def rewind(self, lane: Lane) -> None:
        """End all leases in a lane, so that it is leased from the start again. A new send then
        joins at its front, and not behind what had been read ahead."""
        self._cursors.pop(lane, None)

    def remove(self, rows: list[int]) -> set[TransferId]:
        """Delete rows by id. Returns this node's own transfers that had a chunk among them."""
        in_range = "FROM parcels WHERE id >= ? AND id < ?"
        own: set[tuple[TransferId]] = set()
        for run in Ranges.of(rows).runs:
            select = f"SELECT DISTINCT transfer {in_range} AND rank AND source = x''"
            own.update(self._sql.execute(select, run))
            self._sql.execute(f"DELETE {in_range}", run)
        return {transfer for (transfer,) in own}

    def withdraw(self, transfer: TransferId, *control: ParcelKind) -> int:
        """Delete a file's chunks, and its control parcels of the given kinds. Returns the number of
        chunks deleted."""
        delete = "DELETE FROM parcels WHERE transfer = ? AND kind"
        for kind in control:
            self._sql.execute(f"{delete} = ?", (transfer, kind))
        self.departures.forget(transfer)
        if chunks := self._sql.execute(f"{delete} IN {CARGO_KINDS}", (transfer,)).rowcount:
            self._effects.mark_withdrawn(transfer)
        return chunks

    # Contents

    def held_chunks(self, transfer: TransferId) -> Ranges:
        """Return the numbers of the file's chunks that are queued here, whole or in part."""
        split = self._sql.execute(
            f"""SELECT DISTINCT number >> {CHUNK_OF_FRAGMENT} FROM parcels
            WHERE transfer = ? AND kind = ?""",
            (transfer, ParcelKind.FRAGMENT),
        )
        return Ranges.of(n for (n,) in split) | self.whole_chunks(transfer)

    def ends(self, transfer: TransferId) -> tuple[NodeId, NodeId] | None:
        """The origin and the destination of a file of which chunks are queued here. The origin of
        one of our own is OWN."""
        select = f"{SELECT} WHERE transfer = ? AND kind IN {CARGO_KINDS} LIMIT 1"
        found = self._sql.execute(select, (transfer,)).fetchone()
        if not (row := found and self.checker.checked(*found)):
            return None
        return row.parcel.origin if row.parcel else OWN, row.lane.destination

    def whole_chunks(self, transfer: TransferId) -> Ranges:
        """Return the numbers of the file's chunks that are queued here, and have not been split."""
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

    def accounted_chunks(self, transfer: TransferId) -> Ranges:
        """Return the file's chunks that are queued here, or have left and are not yet late."""
        return self.held_chunks(transfer) | self.departures.under_way(transfer)

    def transfers_by_lane(self) -> Counter[Lane]:
        """Count the files that have chunks in each lane. The search steps from file to file in an
        index, so it reads one row for each, however large they are."""
        lanes = self._sql.execute(
            f"""WITH RECURSIVE files (id) AS (SELECT min(transfer) FROM parcels UNION ALL
                SELECT (SELECT min(transfer) FROM parcels WHERE transfer > files.id)
                FROM files WHERE files.id NOTNULL)
            SELECT (SELECT destination FROM parcels
                WHERE transfer = files.id AND kind IN {CARGO_KINDS}), count(*)
            FROM files GROUP BY 1"""
        )
        return Counter({Lane(lane): count for lane, count in lanes if lane})

    def queue_stats(self) -> dict[Lane, QueueStats]:
        """Return the statistics of each lane. Also forgets empty lanes, and drops the oldest
        control parcels if they exceed MAX_CONTROL_BYTES."""
        self._sql.execute("DELETE FROM stock WHERE count <= 0")
        all_stats: dict[Lane, QueueStats] = {}
        control_bytes = 0
        for name, source, is_control, count, size, cargo_bytes in self._sql.execute(
            "SELECT * FROM stock"
        ).fetchall():
            cursor = self._cursor(lane := Lane(name))
            queue_stats = all_stats.setdefault(lane, QueueStats())
            if is_control:
                queue_stats.has_unleased_control = cursor.has_control
                control_bytes += size
            else:
                queue_stats.has_unleased_chunks = cursor.has_chunks
                queue_stats.has_new_send = cursor.has_new_send
                queue_stats.chunks[source], queue_stats.stored_bytes[source] = count, size
                queue_stats.cargo_bytes += max(cargo_bytes, count)
        self._cursors = {lane: self._cursors[lane] for lane in all_stats}
        if control_bytes > MAX_CONTROL_BYTES:
            oldest = "SELECT id FROM parcels WHERE rank = 0 ORDER BY id LIMIT 4096"
            dropped = self._sql.execute(f"DELETE FROM parcels WHERE id IN ({oldest})").rowcount
            self._effects.drop(Drop.TABLE_FULL, dropped)
        return all_stats

    # Maintenance

    def abandon(self, before: float) -> None:
        """Drop the relayed chunks and the control parcels that were queued before the given time. A
        sender that is still running will send them again. Also drop those whose lifetime is
        over."""
        now = self._database.clock
        expired = self._sql.execute("DELETE FROM parcels WHERE expires_at <= ?", (now,))
        self._effects.drop(Drop.EXPIRED, expired.rowcount)
        self.departures.forget_late(by=now, horizon=now + (now - before))
        dropped = self._sql.execute(
            """DELETE FROM parcels WHERE size > 0 AND id < coalesce(
                (SELECT id FROM parcels WHERE at >= ? ORDER BY id LIMIT 1), 1 << 62)""",
            (before,),
        )
        self._effects.drop(Drop.ABANDONED, dropped.rowcount)
