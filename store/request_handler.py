"""Carries out one `StoreRequest` inside a transaction, by passing each part to its component.

All that the handler keeps in memory can be rebuilt from the disk. So recovery is the same after a
crash and after a failed transaction: build a new `RequestHandler`.

A parcel is a chunk of a file, or a control parcel such as a query, which lists chunks that may be
lost. The scrub is a background check of the stored data for corruption.
"""

from math import inf

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.store_api import OWN, Arrival, Lease, StoreRequest, StoreResult
from ferryd.protocol.wire import fragment
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.envelope import KNOWN_PAYLOADS, Lane
from ferryd.protocol.wire.parcel import MAX_RANGES, Parcel, ParcelKind, QueryAnswer
from ferryd.protocol.wire.ranges import Ranges

from .context import Context
from .custody_queues import CustodyQueues
from .parcel_rows import Row
from .receiving.arrivals import Arrivals
from .receiving.delivery import Delivery
from .receiving.incoming import IncomingFiles
from .receiving.mailbox import Mailbox
from .receiving.receiver import FileReceiver
from .saved_state import SavedState
from .sending.compressor import Compressor, Space
from .sending.loss_queries import LossQueries
from .sending.outgoing_mail import OutgoingMail
from .sending.sender import FileSender

ABANDON_SECONDS = 90 * 86400.0
"""The daemon's running time after which relayed parcels are dropped, as are partly received files
whose senders are silent. It frees space that vanished nodes would hold for ever, yet lets data wait
out a long outage. Where mobiles come seldom, the node asks for longer."""
EXPIRY_CHECK_SECONDS = 86400.0
"""How often to look for data older than ABANDON_SECONDS. Once a day is exact enough for that."""
SCRUB_SECONDS = 0.05
"""The interval between steps of the scrub, which verifies all queued chunks and all copies of
outgoing files once after each start, to find corruption early. A step reads up to 1 MiB of each, so
each is read at up to 20 MB/s."""
SCRUB_ROWS = 64
"""Queued parcels verified in one step of the scrub: 1 MiB of chunks."""


class RequestHandler:
    """Builds the store's components, and runs them in the right order for each request."""

    def __init__(self, context: Context, mailbox_bytes: int) -> None:
        self.sql = context.database.sql
        self.queues = CustodyQueues(context.database, context.effects)
        self.saved_state = SavedState(context)
        self.sender = FileSender(context, self.queues)
        self.compressor = Compressor(context, self.queues, self.sender)
        self.loss_queries = LossQueries(context, self.queues, self.sender)
        self.outgoing_mail = OutgoingMail(context, self.sender)
        self.mailbox = Mailbox(context, mailbox_bytes)
        self.arrivals = Arrivals(context)
        self.incoming = IncomingFiles(context)
        self.delivery = Delivery(context, self.queues, self.incoming, self.mailbox)
        self.receiver = FileReceiver(context, self.queues, self.incoming, self.delivery)
        self._here = context.here
        self._database = context.database
        self._effects = context.effects
        self._scrub_at = self._expiry_check_at = -inf

    def handle(self, request: StoreRequest, space: Space) -> StoreResult:
        """Carry out a request. The result's `due_at` is on the store's clock (its total running
        time), not the caller's."""
        result = StoreResult()
        self.delivery.move()
        self.sender.note_recipients(request.cannot_decompress)
        self.sender.handed_on(sorted(self.queues.remove(request.handed_on)))
        self.queues.departures.add(request.departures)
        self.queues.set_copies(request.copies)
        self.sender.handed_on(self.queues.own_transfers(request.copies))
        result.fragments = self._split(request.splits, request.returned)
        self._store_arrivals(request.arrivals)
        self.delivery.verify()
        self.delivery.deliver_mail()
        expires_at = min(self.mailbox.expire(), self.outgoing_mail.expire())
        self.loss_queries.set_timings(request.query_timings)
        self.loss_queries.chunks_departed(request.departures)
        if request.doubts_departures:
            self.queues.departures.forget_late(by=inf)
            self.loss_queries.ask_now()
        self.loss_queries.send_due_queries()
        self.saved_state.save(request)
        scrub_at = self._run_maintenance(request.keep_seconds)
        result.due_at = min(scrub_at, expires_at, self.delivery.due_at())
        for lane in request.returned:
            self.queues.rewind(lane)
        self.compressor.run(request, space)
        if self.compressor.is_busy:
            result.due_at = self._database.clock
        for lane, want in request.wanted.items():
            result.leases += self._read(self.queues.lease(Lane(lane), want))
        self._report_state(result)
        return result

    # Parcels

    def _store_arrivals(self, arrivals: list[Arrival]) -> None:
        """Store or deliver arriving parcels. Chunks go first, so that a query in the same request
        does not report them as missing."""
        chunks = [arrival for arrival in arrivals if not arrival.parcel.is_control]
        ours = [chunk for _, chunk in chunks if chunk.destination == self._here]
        files = [chunk for chunk in ours if chunk.envelope.payload_type in KNOWN_PAYLOADS]
        self._effects.drop(Drop.UNSUPPORTED, len(ours) - len(files))
        self.receiver.chunks_arrived(files)
        for source, chunk in chunks:
            if chunk.destination != self._here:
                self.queues.put(source, chunk)
        for source, parcel in arrivals:
            try:
                if parcel.is_control and parcel.destination == self._here:
                    self._handle_control(parcel)
                elif parcel.is_control:
                    self._relay_control(source, parcel)
            except RejectedError as rejected:
                self._effects.drop(rejected.reason)

    def _handle_control(self, parcel: Parcel) -> None:
        """Act on a control parcel for this node. Kinds added by later releases are ignored."""
        match parcel.kind:
            case ParcelKind.QUERY:
                self.receiver.query_arrived(parcel)
            case ParcelKind.CANCEL:
                self.receiver.cancel_arrived(parcel)
            case ParcelKind.PROCEED:
                self.delivery.proceed(parcel.transfer)
            case ParcelKind.ANSWER:
                self.loss_queries.answer_arrived(parcel)
            case ParcelKind.RECEIPT:
                self.sender.receipt_arrived(parcel)

    def _relay_control(self, source: NodeId, parcel: Parcel) -> None:
        """Queue a control parcel for another node.

        The chunks that this node can account for are removed from a query's list. If none remain,
        this node answers the query. A delivery receipt or a cancellation deletes its file's chunks,
        queries and answers from this node.
        """
        if parcel.kind == ParcelKind.QUERY:
            missing = Ranges.decode(parcel.body) - self.queues.accounted_chunks(parcel.transfer)
            if missing:
                parcel = parcel.with_body(missing.encode(MAX_RANGES))
            elif parcel.origin != self._here:
                source = OWN
                parcel = parcel.reply(ParcelKind.ANSWER, self._here, QueryAnswer().encode())
        elif parcel.kind in (ParcelKind.RECEIPT, ParcelKind.CANCEL):
            chunks = self.queues.withdraw(parcel.transfer, ParcelKind.QUERY, ParcelKind.ANSWER)
            self._effects.drop(Drop.SETTLED, chunks)
        self.queues.put(source, parcel)

    def _read(self, rows: list[Row]) -> list[Lease]:
        """Turn rows into leases. The chunks of this node's own files are read from their copies."""
        own = [row for row in rows if row.parcel is None]
        self.loss_queries.chunks_leased({row.transfer: row.lane.destination for row in own})
        relayed = [Lease(row.parcel, row.source, row.id, row.lane) for row in rows if row.parcel]
        return relayed + self.sender.read_chunks(own)

    def _split(self, splits: dict[int, int], returned: list[Lane]) -> list[Lease]:
        """Replace leased chunks by their fragments, which are leased in their place."""
        leases = []
        for row, max_bytes in splits.items():
            for whole in self._read(self.queues.find(row)):
                parts = self.queues.replace(row, fragment.split(whole.parcel, max_bytes))
                leases += self._read(parts) if whole.lane not in returned else []
        return leases

    def _report_state(self, result: StoreResult) -> None:
        """Add the store's current state to `result`, and forget recipients with nothing pending."""
        result.queue_stats = self.queues.queue_stats()
        self.compressor.report(result)
        queued = {lane.destination for lane in result.queue_stats}
        for destination in list(self.sender.recipients):
            if (overdue_at := self.loss_queries.overdue_at(destination)) is not None:
                result.overdue_at[destination] = overdue_at
            if (ask_at := self.loss_queries.next_query_at(destination)) is not None:
                result.due_at = min(result.due_at, ask_at)
            elif destination not in queued:
                self.sender.forget_recipient(destination)
        if (result.queue_stats or self.incoming.count) and self._expiry_check_at > -inf:
            result.due_at = min(result.due_at, self._expiry_check_at)
        result.recipients = dict(self.sender.recipients)
        result.takes_deliveries = self.receiver.takes_chunks()
        result.trouble = self.delivery.trouble

    def _run_maintenance(self, keep_seconds: float) -> float:
        """Drop expired data and run a scrub step, if due. Returns the time of the next scrub
        step."""
        now = self._database.clock
        if now >= self._expiry_check_at and keep_seconds:
            self._expiry_check_at = now + EXPIRY_CHECK_SECONDS
            before = now - max(ABANDON_SECONDS, keep_seconds)
            self.queues.abandon(before)
            self.receiver.abandon(before)
        if now >= self._scrub_at:
            is_unfinished = self.queues.checker.scrub(SCRUB_ROWS) | self.sender.scrub()
            self._scrub_at = now + SCRUB_SECONDS if is_unfinished else -inf
        return self._scrub_at if self._scrub_at > now else inf
