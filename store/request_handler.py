"""Carries out one `StoreRequest` inside a transaction, by passing each part to its component.

All that the handler keeps in memory can be rebuilt from the disk. So recovery is the same after a
crash and after a failed transaction: build a new `RequestHandler`.

A parcel is a chunk of a file, or a control parcel such as a query, which lists chunks that may be
lost. The scrub is a background check of the stored data for corruption.
"""

from math import inf

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.security.trust import Trust
from ferryd.protocol.store_api import OWN, Arrival, Lease, StoreRequest, StoreResult
from ferryd.protocol.wire import fragment
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.envelope import KNOWN_PAYLOADS, Lane
from ferryd.protocol.wire.parcel import MAX_RANGES, Parcel, ParcelKind, QueryAnswer
from ferryd.protocol.wire.ranges import Ranges

from .context import Context
from .custody_queues import CustodyQueues
from .guard import Guard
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
_KNOWN_KINDS = frozenset(ParcelKind)  # a later release's kinds are relayed unread


class RequestHandler:
    """Builds the store's components, and runs them in the right order for each request."""

    def __init__(self, context: Context, mailbox_bytes: int) -> None:
        self.sql = context.database.sql
        self.queues = CustodyQueues(context.database, context.effects)
        self.saved_state = SavedState(context)
        self.guard = Guard(context)
        self.sender = FileSender(context, self.queues, self.guard)
        self.compressor = Compressor(context, self.queues, self.sender)
        self.loss_queries = LossQueries(context, self.queues, self.sender)
        self.outgoing_mail = OutgoingMail(context, self.sender)
        self.mailbox = Mailbox(context, mailbox_bytes)
        self.arrivals = Arrivals(context)
        self.incoming = IncomingFiles(context)
        self.delivery = Delivery(context, self.queues, self.incoming, self.mailbox)
        self.receiver = FileReceiver(context, self.queues, self.incoming, self.delivery, self.guard)
        self.here = context.here
        self._database = context.database
        self.effects = context.effects
        self._scrub_at = self._expiry_check_at = -inf
        self._awaiting_keys: set[Lane] = set()  # lanes whose own parcels `read` has passed over

    @property
    def clock(self) -> float:
        return self._database.clock

    def adopt(self, trust: Trust) -> None:
        """Take the node's latest view of whom to believe, and for whom to seal."""
        if trust is self.guard.trust:
            return
        for node in self.guard.adopt(trust) & self.sender.recipients.keys():
            self.loss_queries.start_afresh(node)
        for lane in [k for k in self._awaiting_keys if not self.guard.lacks_key(k.destination)]:
            self._awaiting_keys.remove(lane)
            self.queues.rewind(lane)

    def handle(self, request: StoreRequest, space: Space) -> StoreResult:
        """Carry out a request. The result's `due_at` is on the store's clock (its total running
        time), not the caller's."""
        result = StoreResult()
        self.delivery.move()
        self.adopt(request.trust or self.guard.trust)
        self.sender.note_recipients(request.cannot_decompress)
        self.sender.handed_on(sorted(self.queues.remove(request.handed_on)))
        self.queues.departures.add(request.departures)
        self.queues.set_copies(request.copies)
        self.sender.handed_on(self.queues.own_transfers(request.copies))
        result.fragments = self._split(request.splits, request.returned)
        self.store_arrivals(request.arrivals)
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
            result.leases += self.read(self.queues.lease(Lane(lane), want))
        self._report_state(result)
        return result

    # Parcels

    def store_arrivals(self, arrivals: list[Arrival]) -> None:
        """Store or deliver arriving parcels. Chunks go first, so that a query in the same request
        does not report them as missing."""
        chunks = [arrival for arrival in arrivals if not arrival.parcel.is_control]
        ours = [chunk for _, chunk in chunks if chunk.destination == self.here]
        files = [chunk for chunk in ours if chunk.envelope.payload_type in KNOWN_PAYLOADS]
        self.effects.drop(Drop.UNSUPPORTED, len(ours) - len(files))
        self.receiver.chunks_arrived(files)
        for source, chunk in chunks:
            if chunk.destination != self.here:
                self.queues.put(source, chunk)
        for source, parcel in arrivals:
            try:
                if parcel.is_control and parcel.destination == self.here:
                    self.guard.verify(source, parcel)
                    self._handle_control(parcel)
                elif parcel.is_control:
                    self._relay_control(source, parcel)
            except RejectedError as rejected:
                self.effects.drop(rejected.reason)

    def _handle_control(self, parcel: Parcel) -> None:
        """Act on a control parcel for this node. Kinds added by later releases are ignored."""
        match parcel.kind:
            case ParcelKind.QUERY:
                self.receiver.query_arrived(parcel)
            case ParcelKind.CANCEL:
                self.receiver.cancel_arrived(parcel)
            case ParcelKind.PROCEED:
                self.receiver.proceed_arrived(parcel)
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
        if source != OWN and not self._is_proven(parcel):
            self.queues.put(source, parcel)  # for its destination to judge
            return
        if parcel.kind == ParcelKind.QUERY:
            missing = Ranges.decode(parcel.body) - self.queues.accounted_chunks(parcel.transfer)
            if missing:
                parcel = parcel.with_body(missing.encode(MAX_RANGES))
            elif parcel.origin != self.here:
                source = OWN
                parcel = parcel.reply(ParcelKind.ANSWER, self.here, QueryAnswer().encode())
        elif parcel.kind in (ParcelKind.RECEIPT, ParcelKind.CANCEL):
            chunks = self.queues.withdraw(parcel.transfer, ParcelKind.QUERY, ParcelKind.ANSWER)
            self.effects.drop(Drop.SETTLED, chunks)
        self.queues.put(source, parcel)

    def _is_proven(self, control: Parcel) -> bool:
        """Whether this node can tell that a control parcel for another is genuine. Raises
        RejectedError if it can tell that it is not."""
        if control.kind not in _KNOWN_KINDS:
            return False
        try:
            self.guard.seals.verify(control)
        except RejectedError as rejected:
            if rejected.reason is Drop.UNKNOWN_KEY:
                return False
            raise
        if control.signature and control.kind in (ParcelKind.RECEIPT, ParcelKind.CANCEL):
            ends = self.queues.ends(control.transfer)
            if ends and control.origin != ends[control.kind == ParcelKind.RECEIPT]:
                raise RejectedError(Drop.BORROWED_NAME)
        return True

    def read(self, rows: list[Row]) -> list[Lease]:
        """Turn rows into leases. The chunks of this node's own files are read from their copies.
        Its own parcels are sealed or signed now, so they wait while their key is unknown."""
        leases, chunks = [], []
        for row in rows:
            parcel = row.parcel
            if parcel and not (parcel.is_control and row.source == OWN):
                leases.append(Lease(parcel, row.source, row.id, row.lane))
            elif self.guard.lacks_key(row.lane.destination):
                self._awaiting_keys.add(row.lane)
            elif parcel:
                leases.append(Lease(self.guard.seals.sign(parcel), OWN, row.id, row.lane))
            else:
                chunks.append(row)
        self.loss_queries.chunks_leased({row.transfer: row.lane.destination for row in chunks})
        return leases + self.sender.read_chunks(chunks)

    def _split(self, splits: dict[int, int], returned: list[Lane]) -> list[Lease]:
        """Replace leased chunks by their fragments, which are leased in their place."""
        leases = []
        for row, max_bytes in splits.items():
            for whole in self.read(self.queues.find(row)):
                parts = self.queues.replace(row, fragment.split(whole.parcel, max_bytes))
                leases += self.read(parts) if whole.lane not in returned else []
        return leases

    def _report_state(self, result: StoreResult) -> None:
        """Add the store's current state to `result`, and forget recipients with nothing pending."""
        result.queue_stats = self.queues.queue_stats()
        self._awaiting_keys &= result.queue_stats.keys()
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
