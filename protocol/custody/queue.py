"""The head of one destination's queue of parcels, which is all of it that is in memory."""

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
"""Chunks. So few, that on a slow link a new file does not wait behind them. A queue gets more
whenever its links outrun the disk."""
MAX_READ_AHEAD = 512
"""Chunks in memory for all destinations together."""
YOUNG_SECONDS = 1.0
"""Until a chunk has waited this long, waiting alone may open a way to it."""


class ParcelQueue:
    def __init__(self, now: float) -> None:
        self.chunks: Backlog[NodeId, Lease] = Backlog()
        self.control: deque[Lease] = deque()
        self.leased = 0  # loans that we have not handed on, here or out on a link
        self.read_ahead = MIN_READ_AHEAD
        self.drain = RateMeter(now)
        self.bidder = bids.Bidder(now)
        self.hop_set: NextHopSet | None = None
        self.next_hops: list[NextHop[CustodyLink]] = []

    def reroute(
        self, hop_set: NextHopSet | None, links: Iterable[CustodyLink], destination: NodeId
    ) -> None:
        self.hop_set, self.next_hops = hop_set, next_hop.over_links(hop_set, links, destination)

    def adapt_read_ahead(self) -> None:
        """Read further ahead if the links have taken all that was read. More must be on disk."""
        if self.leased and not self.chunks.packets:
            self.read_ahead = min(4 * self.read_ahead, MAX_READ_AHEAD // 2)

    def add_lease(self, now: float, lease: Lease) -> None:
        self.leased += 1
        self.push(now, lease)

    def handed_on(self, lease: Lease) -> None:
        """The next holder has taken custody of this parcel."""
        self.leased -= 1
        self.drain.add(0 if lease.parcel.is_control else 1)

    def push(self, now: float, lease: Lease) -> None:
        lease.queued_at = now
        if lease.parcel.is_control:
            self.control.append(lease)
        else:
            self.chunks.push(lease.source, lease)

    def has_leases_out(self) -> bool:
        return self.leased > self.chunks.packets + sum(
            note.row is not None for note in self.control
        )

    def let_go(self) -> None:
        """Of all that waits here and that the store has too."""
        self.chunks = Backlog()
        self.control = deque(note for note in self.control if note.row is None)
        self.leased = 0

    def withdraw(self, transfers: set[TransferId]) -> None:
        waiting, self.chunks = self.chunks, Backlog()
        for lease in (lease for subqueue in waiting.subqueues.values() for lease in subqueue):
            if lease.parcel.transfer in transfers:
                self.leased -= 1
            else:
                self.chunks.push(lease.source, lease)

    def send_control(self, now: float, *, before_chunks: bool) -> None:
        while self.control:
            # A file's queries take each way in turn, and so come upon its chunks wherever they are.
            shortest = [
                hop.link for hop in self.next_hops if hop.detour == self.next_hops[0].detour
            ]
            custody = shortest[self.control[0].parcel.number % len(shortest)]
            if not custody.has_room_for_control(before_chunks=before_chunks):
                return
            custody.send(now, self.control.popleft())

    def send_chunk(self, now: float, queue_stats: QueueStats) -> bool:
        """Returns whether one could go."""
        if not self.chunks.packets or not next_hop.is_any_open(self.next_hops):
            return False
        backlog = queue_stats.chunks.total()
        for source, subqueue in self.chunks.subqueues.items():
            if hop := next_hop.choose(
                now, self.next_hops, backlog, now - subqueue[0].queued_at, source
            ):
                lease, rival = self.chunks.pop(source), hop.link.link.contention.best_other_bid
                hop.link.send(now, lease, by_bid(self.bidder.account.value, rival))
                self.bidder.sent(now, lease.parcel)
                return True
        return False

    def may_go_by_waiting(self, now: float) -> bool:
        heads = (subqueue[0].queued_at for subqueue in self.chunks.subqueues.values())
        return now < max(heads, default=-inf) + YOUNG_SECONDS and next_hop.is_any_open(
            self.next_hops
        )
