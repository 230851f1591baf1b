"""Forwards parcels: moves them from each lane (queue) onto links, by custody transfer.

A *parcel* is like a DTN bundle: either a *chunk* (16 KiB of a file) or a control parcel, such as a
delivery receipt. The lanes are in the *store*, on disk. Only the head of each is *leased* (read
into memory for sending), and only while the lane has a next hop.

A *ticket* is the id by which a neighbour's parcel is *settled*: custody of it is accepted or
refused. A higher class of cargo sends first. Within a class, the lane with the highest *bid* does:
its weight divided by its recent rate. A *mobile* is a data mule.
"""

from collections import Counter
from heapq import heapify, heappop, heapreplace
from itertools import count
from math import inf

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.common.settings import Role, Settings
from ferryd.protocol.link.base import Link
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.routing.directory import Metrics
from ferryd.protocol.routing.route_table import Router, Traffic
from ferryd.protocol.routing.survey import Survey
from ferryd.protocol.store_api import Lease, QueueStats, ReadAhead, StoreResult
from ferryd.protocol.wire.codec import Reader, RejectedError
from ferryd.protocol.wire.custody import TICKET, LaneReport, Signal
from ferryd.protocol.wire.envelope import PLAIN, Envelope, Lane
from ferryd.protocol.wire.fragment import MAX_FRAGMENTS, Fragment
from ferryd.protocol.wire.parcel import Parcel, ParcelKind
from ferryd.protocol.wire.survey import Stranger
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.scheduler.routing import next_hop
from ferryd.scheduler.routing.next_hop import NextHopSet

from . import bids
from .demands import Demands
from .doubts import Doubts
from .handovers import Handovers
from .outlook import Outlook
from .queue import MAX_READ_AHEAD, ParcelQueue
from .route_speeds import RouteSpeeds
from .sharing import StopShares
from .steering import Steering
from .store_client import StoreClient
from .transfer import MAX_TICKETS, CustodyLink
from .upkeep import ANY_FILES, Upkeep

MAX_UNSTORED_CONTROL = 4096
"""The most control parcels that wait in memory while the store is failing, so that receipts still
pass. It bounds their memory; further ones are dropped."""
_EMPTY_QUEUE = QueueStats()  # for a lane that has nothing in the store


class ParcelForwarder:
    """Connects the store, the routes for files, and each link's custody transfer."""

    def __init__(
        self, now: float, settings: Settings, router: Router, survey: Survey, output: OutputBuffer
    ) -> None:
        self._here = router.here
        self._router = router
        self._directory = router.directory
        self._survey = survey
        self._output = output
        self._custody_links: dict[Link, CustodyLink] = {}
        self._queues: dict[Lane, ParcelQueue] = {}
        self._routable: dict[Lane, ParcelQueue] = {}  # the queues that have a next hop
        links, history = self._custody_links.values(), survey.history
        demands = Demands(router, history, links, is_mobile=settings.role is Role.MOBILE)
        self._shares = StopShares(self._here, demands, history)
        self.store_client = StoreClient(now, self._here, settings.quota_bytes, self._shares, output)
        self.outlook = Outlook(demands, history, self.store_client, self._queues)
        self._steering = Steering(demands, links)
        self._route_speeds = RouteSpeeds(demands, survey, links, self.store_client)
        self._compresses = settings.compresses
        self._handovers = Handovers(self._here, self.store_client.save_handovers)
        self._doubts, self._tickets = Doubts(), count(1)
        self._upkeep = Upkeep(router, survey, self.store_client, self.outlook, self._handovers)
        self._adverts = self._upkeep.adverts
        # The directory's revision when the exits were chosen, or -1 if they are out of date.
        self._routes_revision = -1
        self._rewinding: set[Lane] = set()  # lanes whose parked chunks may have an exit now
        # Whether there may be settled tickets or new credit to report to a neighbour.
        self._signals_due = False
        self._overdue_at = inf  # the earliest custody timeout of any link
        self._review_at = now  # when the bids are next updated
        # Whether any link still has a fairness weight or a channel bid set for files.
        self._is_claiming = False

    # Inputs from the node

    def add_link(self, now: float, link: Link, *, is_rekeyed: bool) -> None:
        if link.is_contact and not is_rekeyed and self._survey.history.is_new_visit(link.neighbour):
            self._handovers.visit_began(link.neighbour)
        earlier = self._doubts.take(link.neighbour, link.peer.boot)
        self._custody_links[link] = CustodyLink(now, link, self._tickets, earlier)
        self._routes_revision, self._signals_due = -1, True

    def remove_link(self, now: float, link: Link) -> None:
        custody = self._custody_links.pop(link)
        if link.is_contact:
            self._doubts.leave(link.neighbour, custody.loose_ends())
        unsettled = custody.take_back()
        self._upkeep.measure(custody, unsettled)
        if link.is_contact:
            self._shares.visit_ended(custody)
            for lease in unsettled:
                if (queue := self._queues.get(lease.lane)) and (exit := queue.exit_of(lease)):
                    self._handovers.add(now, link.neighbour, lease.parcel, exit, is_kept=False)
            self._handovers.link_ended(now, link.neighbour, custody.reported_backlogs())
        self._requeue(now, unsettled)
        self._routes_revision = -1

    def parcel_received(
        self, now: float, link: Link, body: bytes, *, has_envelope: bool, awaits_records: bool
    ) -> None:
        """`awaits_records` says that the neighbour has certificates or revocations for us."""
        custody, reader = self._custody_links[link], Reader(body)
        (ticket,) = reader.fields(TICKET)
        self._signals_due = True
        try:
            if has_envelope:
                custody.note_envelope()
            envelope = Envelope.read(reader) if has_envelope else PLAIN
            if is_brought := envelope.waypoint == self._here:
                envelope = envelope._replace(waypoint=b"")
            parcel = Parcel.decode(reader.rest(), envelope)
            if parcel.kind == ParcelKind.FRAGMENT:
                Fragment.of(parcel)
        except RejectedError:
            # Report the malformed parcel as kept, since a refused parcel would be resent for ever.
            custody.settle(ticket, None, is_kept=True)
            raise
        if awaits_records and (parcel.is_control or parcel.destination == self._here):
            custody.settle(ticket, parcel, is_kept=False)  # it cannot be judged yet
            return
        if is_brought and not parcel.is_control and (queue := self._queues.get(parcel.lane)):
            queue.brought_at = now
        if parcel.is_control:
            parcel = self._in_class_that_passes(parcel)
        is_relayed = link.is_contact and parcel.destination != self._here
        if is_relayed and custody.note_received(now, parcel.destination):
            self._routes_revision = -1
        self.store_client.accept(now, custody, ticket, parcel)

    def _in_class_that_passes(self, control: Parcel) -> Parcel:
        """Make a control parcel urgent if it, or our reply to it, has no other route. Release 0.1
        ignores `carries` and drops classes, so a file can arrive whose receipt could not return."""
        urgent, envelope = self._router.table(ANY_FILES), control.envelope
        toward = control.origin if control.destination == self._here else control.destination
        if not (urgent.released_nodes and urgent.toward(toward)):
            return control
        if self._router.table(Traffic(envelope.cargo_class, needs_store=True)).toward(toward):
            return control
        return control._replace(envelope=envelope._replace(cargo_class=CargoClass.URGENT))

    def custody_received(self, now: float, link: Link, body: bytes, *, has_lanes: bool) -> None:
        """Handle a custody signal: delete the parcels that the neighbour has stored, and requeue
        those that it refused."""
        custody = self._custody_links[link]
        signal = Signal.decode(body, has_lanes=has_lanes)
        kept, refused, kept_earlier = custody.read_signal(now, signal)
        for row in kept_earlier:
            self.store_client.hand_on(row)
        for lease in kept:
            queue = self._queues.get(lease.lane)
            exit = queue.handed_on(now, lease) if queue else None
            if exit and link.is_contact:
                self._handovers.add(now, link.neighbour, lease.parcel, exit, is_kept=True)
        self._requeue(now, refused)
        self._upkeep.measure(custody)

    def peer_forgot_us(self, now: float, link: Link, stranger: Stranger) -> None:
        """Tell the senders of what a peer has lost, if it has lost its store since we last met."""
        for answer in self._handovers.losses(now, link.neighbour, stranger):
            self.store_client.originate(answer)

    def peer_revoked(self, now: float, peer: NodeId) -> None:
        """Have whatever a node took from us sent again, since nothing will be taken from it."""
        for answer in self._handovers.given_up(now, peer, lambda _lane: True):
            self.store_client.originate(answer)
        self.store_client.doubt_departures()

    def store_finished(self, now: float, result: StoreResult) -> None:
        """Apply a store result: settle tickets, and queue the newly leased parcels."""
        before = self.store_client.state
        unstored = self.store_client.apply_result(now, result)
        for peer, record, age in result.handovers:
            try:
                self._handovers.restore(now - age, peer, record)
            except RejectedError:
                self._output.drop(Drop.DAMAGED)
        if result.is_reopened or result.has_failed:
            self.store_client.void_leases()
            self._doubts.void_rows()
            for custody in self._custody_links.values():
                custody.void_leases()
            for queue in self._queues.values():
                queue.release_leases()
        for queue in self._queues.values() if result.withdrawn else ():
            queue.withdraw(result.withdrawn)
        for lane, queue in self._routable.items():
            if self._queue_stats(lane).has_unleased_chunks:
                queue.adapt_read_ahead()
        for lease in reversed(result.fragments):
            self._queue(now, lease.lane).add_lease(now, lease, at_head=True)
        for lease in result.leases:
            self._queue(now, lease.lane).add_lease(now, lease)
        for lease in (*result.fragments, *result.leases):
            if (
                lease.parcel.kind == ParcelKind.FRAGMENT
                and not self._queues[lease.lane].has_fragments
            ):
                self._queues[lease.lane].has_fragments, self._routes_revision = True, -1
        room = MAX_UNSTORED_CONTROL - sum(len(q.control) for q in self._queues.values() if unstored)
        for index, (source, parcel) in enumerate(unstored):
            if parcel.destination == self._here or index >= room:
                self._output.drop(Drop.STORE_FAILED)
            else:
                self._queue(now, parcel.lane).push(now, Lease(parcel, source, None, parcel.lane))
        for lane, queue in self._queues.items():
            if not before.queue_stats.get(lane, _EMPTY_QUEUE).cargo_bytes:
                queue.moved_at = now
        if (
            result.queue_stats.keys() != before.queue_stats.keys()
            or result.recipients != before.recipients
            or result.deferred_lanes != before.deferred_lanes
        ):
            self._routes_revision = -1
        self._adverts.due_at = now
        self._signals_due = True
        self.outlook.log_overdue(now, self._output)

    def _requeue(self, now: float, leases: list[Lease]) -> None:
        for lease in reversed(leases):
            self._queue(now, lease.lane).returned(now, lease)

    def _queue(self, now: float, lane: Lane) -> ParcelQueue:
        if lane not in self._queues:
            self._queues[lane] = ParcelQueue(now, lane, self.store_client, self._output)
            self._routes_revision = -1
        return self._queues[lane]

    # Sending

    def forward(self, now: float) -> float:
        """Fill the links, and send the store its next request. Returns when to call again."""
        steering, store_client = self._steering, self.store_client
        if self._routes_revision != self._directory.revision or now >= steering.due_at:
            self._update_exits(now)
        if now >= self._adverts.due_at:
            self._upkeep.advertise(now, self._custody_links)
        if not (self._queues or self._signals_due or self._is_claiming) and self._overdue_at == inf:
            due_at = store_client.next_request_at()
            if now < due_at:
                return min(due_at, self._adverts.due_at)
        if now >= self._overdue_at:
            for custody in self._custody_links.values():
                self._requeue(now, custody.take_back_overdue(now))
        if self._signals_due:
            self._signals_due = False
            for custody in self._custody_links.values():
                custody.flush(lambda peer, lane: self._report(now, peer, lane))
                if forgotten := custody.trim_low_credits():
                    self._output.drop(Drop.TABLE_FULL, forgotten)
        deadline = self._fill_links(now)
        if now >= self._review_at:
            self._review_bids(now)
        if self._is_claiming and not self._routable:
            deadline = self._review_at
        if self._queues or self._overdue_at < inf:
            self._overdue_at = inf
            for custody in self._custody_links.values():
                custody.observe(now)
                self._overdue_at = min(self._overdue_at, custody.overdue_at)
        if not store_client.is_busy:
            self._request_if_due(now)
        steering.note_changes(self._queues, store_client.state.queue_stats)
        timers = (self._overdue_at, steering.due_at, self._adverts.due_at)
        return min(deadline, store_client.next_request_at(), *timers)

    def _fill_links(self, now: float) -> float:
        """Send parcels, by class and then by bid, until none can go. Returns when to try again."""
        routable = self._routable
        heap = [(_turn(queue), lane) for lane, queue in routable.items() if queue.chunks.packets]
        heapify(heap)
        has_classes = len({routable[lane].cargo_class for _, lane in heap}) > 1
        has_sent = True
        while heap:
            for queue in routable.values() if has_sent else ():
                queue.send_control(now, before_chunks=True)
            queue = routable[lane := heap[0][1]]
            custody = queue.send_chunk(now, self._queue_stats(lane).chunks.total())
            if not (has_sent := custody is not None):
                heappop(heap)
            elif custody and has_classes:
                custody.turns.served(queue.cargo_class, self._classes_waiting_for(custody))
                heap = sorted((_turn(routable[lane]), lane) for _, lane in heap)
            elif custody:
                custody.turns.reset()
                heapreplace(heap, (_turn(queue), lane))
        deadline = inf
        for queue in routable.values():
            queue.send_control(now, before_chunks=False)
            if queue.may_unblock_by_waiting(now):
                deadline = now + next_hop.RETURN_SECONDS
        return deadline

    def _classes_waiting_for(self, custody: CustodyLink) -> set[CargoClass]:
        return {
            queue.cargo_class
            for queue in self._routable.values()
            if queue.chunks.packets
            and any(hop.link is custody and hop.credit.is_open for hop in queue.next_hops)
        }

    def _review_bids(self, now: float) -> None:
        """Age the bids, and update each link's fairness weight and channel bid for files."""
        self._review_at = now + bids.REVIEW_SECONDS
        for queue in self._routable.values():
            queue.bidder.account.review(now)
        waiting = [
            (q.bidder.account, q.next_hops) for q in self._routable.values() if q.chunks.packets
        ]
        if waiting or self._is_claiming:
            self._is_claiming = bids.claim(self._custody_links, waiting)

    def _request_if_due(self, now: float) -> None:
        """Send the store a request if one is due, as it is when a lane has more parcels on disk
        and its read-ahead buffer is half empty."""
        store_client = self.store_client
        for lane, queue in self._routable.items():
            stats, want = self._queue_stats(lane), self._read_ahead(queue)
            if (
                (stats.has_unleased_chunks and want.chunks >= queue.chunks.packets and want.chunks)
                or (stats.has_new_send and want.chunks)
                or (stats.has_unleased_control and 2 * want.control >= MAX_TICKETS)
                or (lane in self._rewinding and not queue.has_leases_in_flight())
            ):
                store_client.wake()
        if now < store_client.next_request_at():
            return
        wanted, returned = {}, []
        for lane, queue in self._queues.items():
            is_routable = lane in self._routable
            if (lane in self._rewinding or not is_routable) and not queue.has_leases_in_flight():
                queue.release_leases()
                returned.append(lane)
                self._rewinding.discard(lane)
            if is_routable:
                wanted[lane] = self._read_ahead(queue)
        store_client.send_request(
            now, wanted, returned, self._upkeep.query_timings, self._directory.max_age()
        )

    def _read_ahead(self, queue: ParcelQueue) -> ReadAhead:
        """How many more of a lane's parcels to hold in memory, within its share of MAX_READ_AHEAD.
        A full buffer still takes the first chunk of a new send, which may be due before the
        rest."""
        limit = min(queue.read_ahead, max(MAX_READ_AHEAD // len(self._routable), 1))
        held = queue.chunks.packets
        is_new = self._queue_stats(queue.lane).has_new_send and held < 2 * limit + MAX_FRAGMENTS
        return ReadAhead(
            max(limit - held, is_new) if queue.next_hops else 0,
            max(MAX_TICKETS - len(queue.control), 0) if queue.sends_control else 0,
        )

    # Routes

    def _update_exits(self, now: float) -> None:
        """Choose each lane's exits, and remove the queues that are empty."""
        state = self.store_client.state
        for lane in state.queue_stats:
            self._queue(now, lane)
        for lane, queue in list(self._queues.items()):
            if not (queue.leased or queue.control or lane in state.queue_stats):
                del self._queues[lane]
        for custody in self._custody_links.values():
            custody.forget_idle_credits()
            entry = self._directory.get(custody.neighbour)
            ignored = custody.use_envelopes(
                takes_envelopes=bool(entry and entry.node.measures),
                fragment_bytes=self._upkeep.fragment_bytes(custody.link),
            )
            self._requeue(now, ignored)
        ways_out = {lane: _ways_out(queue) for lane, queue in self._queues.items()}
        self._steering.steer(now, self._queues, state.queue_stats)
        self._routable = {
            lane: queue
            for lane, queue in self._queues.items()
            if queue.next_hops or queue.sends_control
        }
        self._rewinding &= self._queues.keys()
        for lane, queue in self._queues.items():
            if queue.has_parked and _ways_out(queue) != ways_out[lane]:
                self._rewinding.add(lane)
            if queue.leased and lane not in self._routable:
                self.store_client.wake()
        if self._routes_revision != self._directory.revision:
            self._routes_revision, self._signals_due = self._directory.revision, True
            self._upkeep.routes_changed(now, self._output)
            self._route_speeds.update(compresses=self._compresses)

    @property
    def metrics(self) -> Metrics:
        """The backlogs to put in this node's link-state advertisement."""
        return self._adverts.metrics

    # Reports and status

    def _report(self, now: float, custody: CustodyLink, lane: Lane) -> LaneReport:
        """The length and credit of one lane, to advertise to one neighbour."""
        room, queue = (
            self.store_client.room(now, lane, custody.neighbour, custody.parcel_bytes),
            self._queues.get(lane),
        )
        stats = self._queue_stats(lane)
        is_boarding = bool(queue and queue.is_boarding)
        if queue and queue.exits and not (is_boarding or custody.link.is_contact):
            # A chunk stays in our queue for three disk commits: one to store it here, one to store
            # it at the next node, and one to delete it here.
            delay = custody.rtt + 3 * self.store_client.commit_seconds
            drained = queue.drain.per_second(now)
            room = min(room, next_hop.relay_room(stats.chunks[custody.neighbour], drained, delay))
        backlog = next_hop.advertised_backlog(stats.chunks.total(), is_boarding=is_boarding)
        return LaneReport(lane, backlog, room, stats.cargo_bytes)

    def _queue_stats(self, lane: Lane) -> QueueStats:
        return self.store_client.state.queue_stats.get(lane, _EMPTY_QUEUE)

    def queued(self) -> int:
        """The total number of chunks in the store's queues."""
        queue_stats = self.store_client.state.queue_stats
        return sum(each.chunks.total() for each in queue_stats.values()) if queue_stats else 0

    def _stored_chunks(self) -> Counter[NodeId]:
        chunks: Counter[NodeId] = Counter()
        for lane, stats in self.store_client.state.queue_stats.items():
            chunks[lane.destination] += stats.chunks.total()
        return +chunks

    def lengths_by_destination(self) -> dict[NodeId, int]:
        """The number of chunks for each destination, without those in flight on a link."""
        chunks = self._stored_chunks()
        for custody in self._custody_links.values():
            chunks.subtract({node: each.unacked for node, each in custody.visit_credits.items()})
        return +chunks

    def lengths(self) -> dict[str, int]:
        """The number of stored chunks, by the destination's name."""
        return {self.outlook.name_of(node): n for node, n in self._stored_chunks().items()}

    def queued_bytes(self) -> Counter[str]:
        """The bytes of stored cargo, by the destination's name."""
        sizes: Counter[str] = Counter()
        for lane, stats in self.store_client.state.queue_stats.items():
            sizes[self.outlook.name_of(lane.destination)] += stats.cargo_bytes
        return sizes

    def hop_set(self, destination: NodeId) -> NextHopSet | None:
        return self._router.table(ANY_FILES).toward(destination)

    def custody(self, link: Link) -> CustodyLink:
        return self._custody_links[link]


def _turn(queue: ParcelQueue) -> tuple[int, float]:
    """A lane's place in the order of sending. A class that is owed its floor goes first."""
    is_owed = any(hop.link.turns.is_owed(queue.cargo_class) for hop in queue.next_hops)
    return -1 if is_owed else queue.cargo_class, -queue.bidder.account.value


def _ways_out(queue: ParcelQueue) -> list[tuple[NodeId, bool]]:
    return [(exit.node, exit.is_open) for exit in queue.exits]
