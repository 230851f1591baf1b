"""Keeps compressible files from leaving until it is settled in which form they travel.

That depends on the recipient and the route, which are often unknown when a file is accepted. The
chunks of a *deferred* file are queued, so they count as backlog, but they are never leased. Any
later file of the same send is deferred too, to keep its place behind it.

Deferred files are decided in the order of their *turns*, which work like the ranks in a queue: the
sends for one recipient advance side by side, by their weights.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.wire.envelope import (
    FILE_PAYLOAD,
    MAIL_PAYLOAD,
    MAX_COPIES,
    Envelope,
    Lane,
    class_of,
)
from ferryd.protocol.wire.parcel import CHUNK_BYTES, SEND_ID_BYTES, TransferId, chunk_count
from ferryd.protocol.wire.ranges import Ranges
from ferryd.protocol.wire.send_id import weight_of
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.store.compression import effort
from ferryd.store.context import Context
from ferryd.store.custody_queues import CustodyQueues

from . import spool
from .spool import Label

MAX_COPIED_BYTES = 4 * CHUNK_BYTES
"""An urgent file that travels in up to this many bytes (64 KiB) goes by several routes at once. All
its copies then cost less than half a megabyte."""

_IN_LANE = "FROM outgoing WHERE destination = ? AND class = ? AND deferred_turn NOTNULL"
"""SQL for the deferred files of one recipient and class."""


def own_envelope(cargo_class: int, is_mail: bool) -> Envelope:
    """The envelope for a single copy of one of this node's own chunks."""
    return Envelope(class_of(cargo_class), MAIL_PAYLOAD if is_mail else FILE_PAYLOAD)


def first_envelope(cargo_class: CargoClass, is_mail: bool, size: int) -> Envelope:
    """The envelope in which a file's chunks first leave."""
    is_copied = cargo_class is CargoClass.URGENT and size <= MAX_COPIED_BYTES
    return own_envelope(cargo_class, is_mail)._replace(copies=MAX_COPIES if is_copied else 1)


class DeferredFile(NamedTuple):
    transfer: TransferId
    destination: NodeId
    cargo_class: CargoClass
    size: int
    ratio: float  # its compressed size over its original size, as a sample suggests
    is_mail: bool
    shared: bytes | None  # the key of its shared copy, if it has one

    @property
    def content_path(self) -> str:
        return spool.shared_path_of(self.shared) if self.shared else spool.path_of(self.transfer)

    @property
    def estimate(self) -> float:
        """The bytes that its compressed copy is expected to take."""
        return self.ratio * self.size

    @property
    def lane(self) -> Lane:
        """The lane in which its chunks wait."""
        return first_envelope(self.cargo_class, self.is_mail, self.size).lane(self.destination)


class DeferredFiles:
    """The rows of `outgoing` that have a `deferred_turn`."""

    def __init__(self, context: Context, queues: CustodyQueues) -> None:
        self._disk = context.disk
        self._sql = context.database.sql
        self._queues = queues
        select = "SELECT DISTINCT destination, class FROM outgoing WHERE deferred_turn NOTNULL"
        # Each recipient and class that may have deferred files, as a lane of single copies.
        self.lanes = {
            Envelope(class_of(cargo_class)).lane(destination): None
            for destination, cargo_class in self._sql.execute(select)
        }

    def queue_draft(self, destination: NodeId, label: Label) -> None:
        """Queue the chunks of a file that has just been recorded, as deferred ones if need be."""
        transfer, size, cargo_class = label.transfer, label.size, label.cargo_class
        ratio = 1.0
        with suppress(OSError):  # a damaged copy is dealt with when its chunks are read
            ratio = effort.sample_ratio(partial(spool.read_draft, self._disk, label), size)
        turn = self._turn_after_predecessor(transfer)
        is_deferred = turn is not None or effort.is_worth_sending(ratio * size, size)
        chunks = Ranges.below(chunk_count(size))
        envelope = first_envelope(cargo_class, label.manifest.is_mail, size)
        self._queues.put_own(destination, transfer, size, chunks, envelope, is_deferred=is_deferred)
        if is_deferred:
            select = f"SELECT min(deferred_turn) {_IN_LANE}"
            (first,) = self._sql.execute(select, (destination, cargo_class)).fetchone()
            self._sql.execute(
                "UPDATE outgoing SET deferred_turn = ?, sampled_ratio = ? WHERE transfer = ?",
                (max(turn or 0.0, first or 0.0), ratio, transfer),
            )
            self.lanes[Envelope(cargo_class).lane(destination)] = None

    def _turn_after_predecessor(self, transfer: TransferId) -> float | None:
        """The turn that follows the previous file of the same send, if that file is deferred."""
        turn, size = self._sql.execute(
            """SELECT deferred_turn, size FROM outgoing WHERE transfer < ? AND transfer > ?
            ORDER BY transfer DESC LIMIT 1""",
            (transfer, transfer[:SEND_ID_BYTES]),
        ).fetchone() or (None, 0)
        return None if turn is None else float(turn + chunk_count(size) / weight_of(transfer))

    def first(self, lane: Lane, count: int) -> list[DeferredFile]:
        """Return the next files of one of `lanes`, which is forgotten if it has none."""
        rows = self._sql.execute(
            f"""SELECT transfer, size, coalesce(sampled_ratio, 1), stream NOTNULL, shared {_IN_LANE}
            ORDER BY deferred_turn, id LIMIT ?""",
            (lane.destination, lane.cargo_class, count),
        ).fetchall()
        if not rows:
            self.lanes.pop(lane, None)
        return [DeferredFile(row[0], lane.destination, lane.cargo_class, *row[1:]) for row in rows]

    def __contains__(self, transfer: TransferId) -> bool:
        select = "SELECT 1 FROM outgoing WHERE transfer = ? AND deferred_turn NOTNULL"
        return bool(self._sql.execute(select, (transfer,)).fetchone())

    def release(self, file: DeferredFile, compressed_size: int | None = None) -> None:
        """Let a file leave: as it is, or as its compressed copy of this size, which is synced."""
        self._sql.execute(
            "UPDATE outgoing SET deferred_turn = NULL, compressed_size = ? WHERE transfer = ?",
            (compressed_size, file.transfer),
        )
        size = compressed_size or file.size
        chunks = Ranges.below(chunk_count(size))
        envelope = first_envelope(file.cargo_class, file.is_mail, size)
        self._queues.remove_deferred(file.transfer)
        self._queues.recall_send(envelope.lane(file.destination), file.transfer)
        self._queues.put_own(file.destination, file.transfer, size, chunks, envelope)

    def release_all(self, spared: Callable[[NodeId], bool] = lambda _recipient: False) -> None:
        """Let every file leave as it is, but those for the `spared` recipients."""
        for lane in list(self.lanes):
            for file in () if spared(lane.destination) else self.first(lane, -1):
                self.release(file)
