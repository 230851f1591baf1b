"""Forwards parcels: moves them from each destination's queue onto links, by custody transfer.

A *parcel* is like a DTN bundle: either a *chunk* (16 KiB of a file) or a control parcel, such as a
delivery receipt. The queues are in the *store*, on disk. Only the head of each is *leased* (read
into memory for sending), and only while the queue has a next hop.

A *ticket* is the id by which a neighbour's parcel is *settled*: custody of it is accepted or
refused. A queue's *bid* is its weight divided by its recent rate, and the highest bid sends first.
A *mobile* is a data mule.
"""

from collections import Counter
from heapq import heapify, heappop, heapreplace
from math import inf

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.link.base import Link
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.routing.directory import Directory
from ferryd.protocol.routing.route_table import RouteTable
from ferryd.protocol.store_api import Lease, QueueStats, ReadAhead, StoreResult
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.frames import QueueReport
from ferryd.protocol.wire.parcel import Parcel
from ferryd.scheduler.routing import next_hop
from ferryd.scheduler.routing.distance import Distance
from ferryd.scheduler.routing.next_hop import BOARDING, NextHopSet

from . import bids
from .queue import MAX_READ_AHEAD, ParcelQueue
from .store_client import StoreClient
from .transfer import MAX_TICKETS, CustodyLink, split_ticket

MAX_UNSTORED_CONTROL = 4096
"""The most control parcels that wait in memory while the store is failing, so that receipts still
pass. It bounds their memory; further ones are dropped."""
CONNECTED_QUERY_SECONDS = 8.0
"""The longest interval between a sender's queries about lost chunks, on a route with no mobile. A
shorter one finds lost chunks sooner, and sends more queries."""

_EMPTY_QUEUE = QueueStats()  # for a destination that has nothing in the store
AWAITING_MOBILE = "until a mobile calls"
"""What `obstacle` returns for files that only await a mobile's next visit, which is no fault."""


class ParcelForwarder:
    """Connects the store, the routes for files, and each link's custody transfer."""

    def __init__(
        self, now: float, here: NodeId, quota_bytes: int, directory: Directory, output: OutputBuffer
    ) -> None:
        self.store_client = StoreClient(now, here, quota_bytes, output)
        self._here = here
        self._directory = directory
        self._output = output
        self._routes = RouteTable(directory, here, for_files=True)
        self._custody_links: dict[Link, CustodyLink] = {}
        self._queues: dict[NodeId, ParcelQueue] = {}
        self._routable: dict[NodeId, ParcelQueue] = {}  # the queues that have a next hop
        # The seconds between queries about lost chunks, by the file's recipient.
        self._query_intervals: dict[NodeId, float] = {}
        self._has_current_next_hops = False
        # Whether there may be settled tickets or new credit to report to a neighbour.
        self._signals_due = False
        self._overdue_at = inf  # the earliest custody timeout of any link
        self._review_at = now  # when the bids are next updated
        # Whether any link still has a fairness weight or a channel bid set for files.
        self._is_claiming = False

    # Inputs from the node

    def add_link(self, link: Link) -> None:
        self._custody_links[link] = CustodyLink(link)
        self._has_current_next_hops = False

    def remove_link(self, now: float, link: Link) -> None:
        self._requeue(now, self._custody_links.pop(link).take_back())
        self._has_current_next_hops = False

    def parcel_received(self, link: Link, body: bytes) -> None:
        custody, (ticket, data) = self._custody_links[link], split_ticket(body)
        self._signals_due = True
        try:
            self.store_client.accept(custody, ticket, Parcel.decode(data))
        except RejectedError:
            # Report the malformed parcel as kept, since a refused parcel would be resent for ever.
            custody.settle(ticket, None, is_kept=True)
            raise

    def custody_received(self, now: float, link: Link, body: bytes) -> None:
        """Handle a custody signal: delete the parcels that the neighbour has stored, and requeue
        those that it refused."""
        kept, refused = self._custody_links[link].read_signal(body)
        for lease in kept:
            if lease.row is not None:
                self.store_client.hand_on(lease.row)
                self._queues[lease.parcel.destination].handed_on(lease)
        self._requeue(now, refused)

    def store_finished(self, now: float, result: StoreResult) -> None:
        """Apply a store result: settle tickets, and queue the newly leased parcels."""
        before = self.store_client.state
        unstored = self.store_client.apply_result(now, result)
        if result.is_reopened or result.has_failed:
            self.store_client.void_leases()
            for custody in self._custody_links.values():
                custody.void_leases()
            for queue in self._queues.values():
                queue.release_leases()
        for queue in self._queues.values() if result.withdrawn else ():
            queue.withdraw(result.withdrawn)
        for destination, queue in self._routable.items():
            if self._queue_stats(destination).has_unleased_chunks:
                queue.adapt_read_ahead()
        for lease in result.leases:
            self._queue(now, lease.parcel.destination).add_lease(now, lease)
        room = MAX_UNSTORED_CONTROL - sum(len(q.control) for q in self._queues.values() if unstored)
        for index, (source, parcel) in enumerate(unstored):
            if parcel.destination == self._here or index >= room:
                self._output.drop(Drop.STORE_FAILED)
            else:
                self._queue(now, parcel.destination).push(now, Lease(parcel, source, None))
        if (
            result.queue_stats.keys() != before.queue_stats.keys()
            or result.recipients != before.recipients
        ):
            self._has_current_next_hops = False
        self._signals_due = True

    def _requeue(self, now: float, leases: list[Lease]) -> None:
        """Queue parcels again, except chunks leased before the store failed or was reopened. The
        store leases those anew."""
        for lease in leases:
            if lease.row is not None or lease.parcel.is_control:
                self._queue(now, lease.parcel.destination).push(now, lease)

    def _queue(self, now: float, destination: NodeId) -> ParcelQueue:
        if destination not in self._queues:
            self._queues[destination] = ParcelQueue(now)
            self._has_current_next_hops = False
        return self._queues[destination]

    # Sending

    def forward(self, now: float) -> float:
        """Fill the links, and send the store its next request. Returns when to call again."""
        if self._routes.revision != self._directory.revision or not self._has_current_next_hops:
            self._update_next_hops(now)
        if not (self._queues or self._signals_due or self._is_claiming) and self._overdue_at == inf:
            due_at = self.store_client.next_request_at()
            if now < due_at:
                return due_at
        if now >= self._overdue_at:
            for custody in self._custody_links.values():
                self._requeue(now, custody.take_back_overdue(now))
        if self._signals_due:
            self._signals_due = False
            for custody in self._custody_links.values():
                custody.flush(lambda peer, destination: self._report(now, peer, destination))
        deadline = self._fill_links(now)
        if now >= self._review_at:
            self._review_bids(now)
        if self._is_claiming and not self._routable:
            deadline = self._review_at
        if self._queues or self._overdue_at < inf:
            self._overdue_at = min(
                (c.overdue_at for c in self._custody_links.values()), default=inf
            )
        if not self.store_client.is_busy:
            self._request_if_due(now)
        return min(deadline, self._overdue_at, self.store_client.next_request_at())

    def _fill_links(self, now: float) -> float:
        """Send parcels, highest bid first, until none can go. Returns when to try again."""
        heap = [(-queue.bidder.account.value, node) for node, queue in self._routable.items()]
        heapify(heap)
        has_sent = True
        while heap:
            for queue in self._routable.values() if has_sent else ():
                queue.send_control(now, before_chunks=True)
            queue = self._routable[destination := heap[0][1]]
            if has_sent := queue.send_chunk(now, self._queue_stats(destination)):
                heapreplace(heap, (-queue.bidder.account.value, destination))
            else:
                heappop(heap)
        deadline = inf
        for queue in self._routable.values():
            queue.send_control(now, before_chunks=False)
            if queue.may_unblock_by_waiting(now):
                deadline = now + next_hop.RETURN_SECONDS
        return deadline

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
        """Send the store a request if one is due, as it is when a queue has more parcels on disk
        and its read-ahead buffer is half empty."""
        store_client = self.store_client
        for destination, queue in self._routable.items():
            queue_stats = self._queue_stats(destination)
            if (
                queue_stats.has_unleased_chunks
                and 2 * queue.chunks.packets <= self._read_ahead_limit(queue)
            ) or (queue_stats.has_unleased_control and 2 * len(queue.control) <= MAX_TICKETS):
                store_client.wake()
        if now < store_client.next_request_at():
            return
        wanted, returned = {}, []
        for destination, queue in self._queues.items():
            if queue.next_hops:
                wanted[destination] = ReadAhead(
                    max(self._read_ahead_limit(queue) - queue.chunks.packets, 0),
                    max(MAX_TICKETS - len(queue.control), 0),
                )
            elif not queue.has_leases_in_flight():
                queue.release_leases()
                returned.append(destination)
        store_client.send_request(now, wanted, returned, self._query_intervals)

    def _read_ahead_limit(self, queue: ParcelQueue) -> int:
        """How many of a queue's chunks to hold in memory, within its share of MAX_READ_AHEAD."""
        return min(queue.read_ahead, max(MAX_READ_AHEAD // len(self._routable), 1))

    # Routes

    def _current_routes(self) -> RouteTable:
        if self._routes.revision != self._directory.revision:
            self._routes = RouteTable(self._directory, self._here, for_files=True)
            self._has_current_next_hops = False
        return self._routes

    def _update_next_hops(self, now: float) -> None:
        """Recompute each queue's next hops, and how often each recipient is queried about lost
        chunks. Remove the queues that are empty."""
        self._current_routes()
        state = self.store_client.state
        for destination in state.queue_stats:
            self._queue(now, destination)
        for destination, queue in list(self._queues.items()):
            if not (queue.leased or queue.control or destination in state.queue_stats):
                del self._queues[destination]
                continue
            queue.reroute(
                self._routes.toward(destination), self._custody_links.values(), destination
            )
            if queue.leased and not queue.next_hops:
                self.store_client.wake()
        self._routable = {node: queue for node, queue in self._queues.items() if queue.next_hops}
        query_intervals = {
            recipient: _query_interval(hop_set.distance)
            for recipient in state.recipients
            if (hop_set := self._routes.toward(recipient))
        }
        if query_intervals != self._query_intervals:
            self.store_client.wake()
        self._query_intervals = query_intervals
        self._has_current_next_hops = self._signals_due = True

    # Reports and status

    def _report(self, now: float, custody: CustodyLink, destination: NodeId) -> QueueReport:
        """The queue length and credit to advertise to one neighbour, for one destination."""
        room, queue = self.store_client.room(destination), self._queues.get(destination)
        chunks = self._queue_stats(destination).chunks
        is_boarding = bool(queue and queue.hop_set and queue.hop_set.kind is BOARDING)
        if queue and not (is_boarding or custody.link.is_contact):
            # A chunk stays in our queue for three disk commits: one to store it here, one to store
            # it at the next node, and one to delete it here.
            delay = custody.rtt + 3 * self.store_client.commit_seconds
            drained = queue.drain.per_second(now)
            room = min(room, next_hop.relay_room(chunks[custody.neighbour], drained, delay))
        return QueueReport(
            destination,
            next_hop.advertised_backlog(chunks.total(), is_boarding=is_boarding),
            room,
            0,
        )

    def _queue_stats(self, destination: NodeId) -> QueueStats:
        return self.store_client.state.queue_stats.get(destination, _EMPTY_QUEUE)

    def queued(self) -> int:
        """The total number of chunks in the store's queues."""
        queue_stats = self.store_client.state.queue_stats
        return sum(each.chunks.total() for each in queue_stats.values()) if queue_stats else 0

    def lengths_by_destination(self) -> dict[NodeId, int]:
        """The number of chunks for each destination, without those in flight on a link."""
        chunks = Counter(
            {node: s.chunks.total() for node, s in self.store_client.state.queue_stats.items()}
        )
        for custody in self._custody_links.values():
            chunks.subtract({node: credit.unacked for node, credit in custody.credits.items()})
        return +chunks

    def hop_set(self, destination: NodeId) -> NextHopSet | None:
        return self._current_routes().toward(destination)

    def custody(self, link: Link) -> CustodyLink:
        return self._custody_links[link]

    def lengths(self) -> dict[str, int]:
        """The number of stored chunks, by the destination's name."""
        state = self.store_client.state
        return {
            self._directory.name_of(destination, state.recipients.get(destination)): chunks
            for destination, queue_stats in state.queue_stats.items()
            if (chunks := queue_stats.chunks.total())
        }

    def obstacle(self, destination: NodeId) -> str | None:
        """Why no chunk can leave for a destination at present, or None."""
        entry, queue = self._directory.get(destination), self._queues.get(destination)
        if entry is None:
            return "no node of that name has been heard of yet"
        if not entry.node.keeps_files:
            return "that node takes no files: it has no store, or is of an older release"
        if queue is None:
            return None
        if queue.hop_set is None:
            return "no way there is known at present"
        if not queue.next_hops:
            return AWAITING_MOBILE if queue.hop_set.kind is BOARDING else None
        if any(hop.credit.room for hop in queue.next_hops):
            return None
        return (
            "that node's disk is full or fails"
            if entry.node.is_disk_degraded
            else "the way ahead is full"
        )


def _query_interval(distance: Distance) -> float:
    return distance.revisit_seconds if distance.has_contact else CONNECTED_QUERY_SECONDS
