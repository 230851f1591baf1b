"""The in-memory head of one destination's parcel queue. The rest of the queue is on disk.

A *parcel* is like a DTN bundle: either a *chunk* (16 KiB of a file) or a control parcel, such as a
query about lost chunks. A *lease* is a parcel that has been read into memory for sending. The store
keeps it on disk until it is *handed on*, which is when the next node takes custody.
"""

from collections import deque
from collections.abc import Iterable
from math import inf

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.store_api import Lease, QueueStats
from ferryd.protocol.wire.parcel import TransferId
from ferryd.scheduler.queueing.access_class import by_bid
from ferryd.scheduler.queueing.backlog import Backlog
from ferryd.scheduler.queueing.rate_meter import RateMeter
from ferryd.scheduler.routing import next_hop
from ferryd.scheduler.routing.next_hop import NextHop, NextHopSet

from . import bids
from .transfer import CustodyLink

MIN_READ_AHEAD = 4
"""A queue's initial read-ahead, in chunks. It is small so that, on a slow link, a new file need not
wait behind many chunks already in memory. The read-ahead grows whenever the links outrun the
disk."""
MAX_READ_AHEAD = 512
"""The read-ahead of all destinations together, in chunks (8 MiB). It bounds their memory; a smaller
value would leave fast links idle while they wait for the disk."""
RETRY_WINDOW_SECONDS = 1.0
"""How long after a chunk is queued the forwarder retries it on a timer. A chunk may take a detour,
or go back to the neighbour that sent it, only after it has waited a while, and no other event marks
that moment."""


class ParcelQueue:
    def __init__(self, now: float) -> None:
        self.chunks: Backlog[NodeId, Lease] = Backlog()  # a sub-queue for each previous hop
        self.control: deque[Lease] = deque()
        self.leased = 0  # leases not yet handed on, whether queued here or in flight
        self.read_ahead = MIN_READ_AHEAD  # chunks
        self.drain = RateMeter(now)  # the rate at which chunks are handed on
        self.bidder = bids.Bidder(now)
        self.hop_set: NextHopSet | None = None
        self.next_hops: list[NextHop[CustodyLink]] = []

    def reroute(
        self, hop_set: NextHopSet | None, links: Iterable[CustodyLink], destination: NodeId
    ) -> None:
        self.hop_set, self.next_hops = hop_set, next_hop.over_links(hop_set, links, destination)

    def adapt_read_ahead(self) -> None:
        """Read further ahead if the links have taken every chunk in memory. Call this only while
        more chunks are on disk."""
        if self.leased and not self.chunks.packets:
            self.read_ahead = min(4 * self.read_ahead, MAX_READ_AHEAD // 2)

    def add_lease(self, now: float, lease: Lease) -> None:
        self.leased += 1
        self.push(now, lease)

    def handed_on(self, lease: Lease) -> None:
        """Note that the next holder has taken custody of a parcel."""
        self.leased -= 1
        self.drain.add(0 if lease.parcel.is_control else 1)

    def push(self, now: float, lease: Lease) -> None:
        lease.queued_at = now
        if lease.parcel.is_control:
            self.control.append(lease)
        else:
            self.chunks.push(lease.source, lease)

    def has_leases_in_flight(self) -> bool:
        """Whether any leased parcel is in flight on a link."""
        return self.leased > self.chunks.packets + sum(
            lease.row is not None for lease in self.control
        )

    def release_leases(self) -> None:
        """Drop from memory every queued parcel that the store also has."""
        self.chunks = Backlog()
        self.control = deque(lease for lease in self.control if lease.row is None)
        self.leased = 0

    def withdraw(self, transfers: set[TransferId]) -> None:
        """Remove the queued chunks of these files."""
        waiting, self.chunks = self.chunks, Backlog()
        for lease in (lease for subqueue in waiting.subqueues.values() for lease in subqueue):
            if lease.parcel.transfer in transfers:
                self.leased -= 1
            else:
                self.chunks.push(lease.source, lease)

    def send_control(self, now: float, *, before_chunks: bool) -> None:
        """Send control parcels while their links have space. With `before_chunks`, also stop after
        CONTROL_BURST_BYTES, so that a chunk gets a turn."""
        while self.control:
            # Successive queries about a file take the shortest next hops in turn, so that they find
            # its chunks on any route.
            shortest = [
                hop.link for hop in self.next_hops if hop.detour == self.next_hops[0].detour
            ]
            custody = shortest[self.control[0].parcel.number % len(shortest)]
            if not custody.has_room_for_control(before_chunks=before_chunks):
                return
            custody.send(now, self.control.popleft())

    def send_chunk(self, now: float, queue_stats: QueueStats) -> bool:
        """Send one chunk, if a next hop can take one now. Returns whether one was sent."""
        if not self.chunks.packets or not next_hop.is_any_open(self.next_hops):
            return False
        backlog = queue_stats.chunks.total()
        for source, subqueue in self.chunks.subqueues.items():
            if hop := next_hop.choose(
                now, self.next_hops, backlog, now - subqueue[0].queued_at, source
            ):
                lease = self.chunks.pop(source)
                best_other_bid = hop.link.link.contention.best_other_bid
                hop.link.send(now, lease, by_bid(self.bidder.account.value, best_other_bid))
                self.bidder.sent(now, lease.parcel)
                return True
        return False

    def may_unblock_by_waiting(self, now: float) -> bool:
        """Whether a blocked chunk might get a next hop just by waiting longer."""
        heads = (subqueue[0].queued_at for subqueue in self.chunks.subqueues.values())
        return now < max(heads, default=-inf) + RETRY_WINDOW_SECONDS and next_hop.is_any_open(
            self.next_hops
        )
