"""What the store does with a batch, inside one transaction.

All that this keeps in memory follows from the disk. So there is one way to recover, from a crash
and from a failed transaction alike: make a new workshop.
"""

from contextlib import suppress
from math import inf
from zlib import crc32

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.routing.directory import Entry
from ferryd.protocol.store_api import OWN, Arrival, Lease, ReadAhead, StoreRequest, StoreResult
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.parcel import MAX_RANGES, Parcel, ParcelKind, QueryAnswer
from ferryd.protocol.wire.ranges import Ranges

from .context import Context
from .custody_queues import CustodyQueues
from .receiving.delivery import Delivery
from .receiving.incoming import Incoming
from .receiving.receiver import FileReceiver
from .sending.loss_queries import LossQueries
from .sending.sender import FileSender

ABANDON_SECONDS = 90 * 86400.0
"""Of running time. Then others' parcels are dropped, and files whose senders are silent."""
TIDY_SECONDS = 86400.0
SCRUB_SECONDS = 0.05
SCRUB_ROWS = 64
"""After a start everything is read through once, at this pace, to find decay early."""


class RequestHandler:
    def __init__(self, store: Context) -> None:
        self.sql = store.database.sql
        self.hold = CustodyQueues(store.database, store.effects)
        self.sending = FileSender(store, self.hold)
        self.inquiry = LossQueries(store, self.hold, self.sending)
        self.incoming = Incoming(store)
        self.delivery = Delivery(store, self.hold, self.incoming)
        self.receiving = FileReceiver(store, self.hold, self.incoming, self.delivery)
        self._here = store.here
        self._database = store.database
        self._effects = store.effects
        self._scrub_at = self._tidy_at = -inf

    def work(self, request: StoreRequest) -> StoreResult:
        """The outcome's `due_at` is on the store's clock."""
        result = StoreResult()
        self.delivery.move()
        self.sending.handed_on(sorted(self.hold.remove(request.handed_on)))
        self._take(request.arrivals)
        self.delivery.verify()
        self.inquiry.set_query_intervals(request.query_intervals)
        self.inquiry.ask()
        self._save_directory(request.entries)
        result.due_at = min(self._upkeep(), self.delivery.due_at())
        for destination in request.returned:
            self.hold.rewind(destination)
        for destination, want in request.wanted.items():
            result.leases += self._lend(destination, want)
        self._take_stock(result)
        return result

    # Parcels

    def _take(self, arrivals: list[Arrival]) -> None:
        """Chunks first, so that a query finds those that came with it."""
        chunks = [arrival for arrival in arrivals if not arrival.parcel.is_control]
        self.receiving.chunks_arrived([c for _, c in chunks if c.destination == self._here])
        for source, chunk in chunks:
            if chunk.destination != self._here:
                self.hold.put(source, chunk)
        for source, note in arrivals:
            try:
                if note.is_control and note.destination == self._here:
                    self._read_note(note)
                elif note.is_control:
                    self._relay_note(source, note)
            except RejectedError as rejected:
                self._effects.drop(rejected.reason)

    def _read_note(self, note: Parcel) -> None:
        """A kind that we do not know is a later release's, and is skipped."""
        match note.kind:
            case ParcelKind.QUERY:
                self.receiving.query_arrived(note)
            case ParcelKind.CANCEL:
                self.receiving.cancel_arrived(note)
            case ParcelKind.PROCEED:
                self.delivery.proceed(note.transfer)
            case ParcelKind.ANSWER:
                self.inquiry.answer_arrived(note)
            case ParcelKind.RECEIPT:
                self.sending.receipt_arrived(note)

    def _relay_note(self, source: NodeId, note: Parcel) -> None:
        if note.kind == ParcelKind.QUERY:
            missing = Ranges.decode(note.body) - self.hold.held(note.transfer)
            if missing:
                note = note.with_body(missing.encode(MAX_RANGES))
            elif note.origin != self._here:
                source, note = (
                    OWN,
                    note.reply(ParcelKind.ANSWER, self._here, QueryAnswer().encode()),
                )
        elif note.kind in (ParcelKind.RECEIPT, ParcelKind.CANCEL):
            chunks = self.hold.withdraw(note.transfer, ParcelKind.QUERY, ParcelKind.ANSWER)
            self._effects.drop(Drop.SETTLED, chunks)
        self.hold.put(source, note)

    def _lend(self, destination: NodeId, want: ReadAhead) -> list[Lease]:
        rows = self.hold.lend(destination, want)
        own = [row for row in rows if row.parcel is None]
        self.inquiry.left(destination, dict.fromkeys(row.transfer for row in own))
        relayed = [Lease(row.parcel, row.source, row.id) for row in rows if row.parcel]
        return relayed + self.sending.read_chunks(destination, own)

    def _take_stock(self, result: StoreResult) -> None:
        result.queue_stats = self.hold.queue_stats()
        for destination in list(self.sending.recipients):
            if (ask_at := self.inquiry.next_at(destination)) is not None:
                result.due_at = min(result.due_at, ask_at)
            elif destination not in result.queue_stats:
                del self.sending.recipients[destination]
        if result.queue_stats or self.incoming.count:
            result.due_at = min(result.due_at, self._tidy_at)
        result.recipients = dict(self.sending.recipients)
        result.takes_deliveries = self.receiving.takes_chunks()
        result.trouble = self.delivery.trouble

    def _upkeep(self) -> float:
        now = self._database.clock
        if now >= self._tidy_at:
            self._tidy_at = now + TIDY_SECONDS
            self.hold.abandon(before=now - ABANDON_SECONDS)
            self.receiving.abandon(before=now - ABANDON_SECONDS)
        if now >= self._scrub_at:
            is_unfinished = self.hold.scrub(SCRUB_ROWS) | self.sending.scrub()
            self._scrub_at = now + SCRUB_SECONDS if is_unfinished else -inf
        return self._scrub_at if self._scrub_at > now else inf

    # The directory

    def _save_directory(self, entries: dict[NodeId, bytes | None]) -> None:
        for node, entry in entries.items():
            if entry is None:
                self.sql.execute("DELETE FROM directory WHERE node = ?", (node,))
            else:
                row = (node, self._database.clock, entry, crc32(entry))
                self.sql.execute("REPLACE INTO directory VALUES (?, ?, ?, ?)", row)

    def load_directory(self) -> list[bytes]:
        entries = []
        for _, at, entry, checksum in self.sql.execute("SELECT * FROM directory").fetchall():
            with suppress(RejectedError):  # its node's neighbours will tell us again
                if crc32(entry) == checksum and 0 <= at <= self._database.clock:
                    entries.append(Entry.decode(at, entry).encode(self._database.clock))
        return entries
