"""The in-memory head of one lane (queue) of parcels. The rest of the lane is on disk.

A *parcel* is like a DTN bundle: either a *chunk* (16 KiB of a file) or a control parcel, such as a
query about lost chunks. A *lease* is a parcel that has been read into memory for sending. The store
keeps it on disk until it is *handed on*, which is when the next node takes custody. An *exit* is a
way by which the lane's cargo may leave this node.
"""

from collections import deque
from dataclasses import replace
from math import inf

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.store_api import Departure, Lease
from ferryd.protocol.wire.envelope import Envelope, Lane
from ferryd.protocol.wire.parcel import CHUNK_BYTES, SEND_ID_BYTES, ParcelKind, TransferId
from ferryd.scheduler.queueing.access_class import BEST_EFFORT, by_bid
from ferryd.scheduler.queueing.backlog import Backlog
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.scheduler.queueing.rate_meter import RateMeter
from ferryd.scheduler.routing import next_hop
from ferryd.scheduler.routing.next_hop import NextHop

from . import bids
from .copies import copies_for
from .exits import Exit
from .store_client import StoreClient
from .transfer import CustodyLink, LaneCredit

MIN_READ_AHEAD = 4
"""A queue's initial read-ahead, in chunks. It is small so that, on a slow link, a new file need not
wait behind many chunks already in memory. The read-ahead grows whenever the links outrun the
disk."""
MAX_READ_AHEAD = 512
"""The read-ahead of all queues together, in chunks (8 MiB). It bounds their memory; a smaller value
would leave fast links idle while they wait for the disk."""
RETRY_WINDOW_SECONDS = 1.0
"""How long after a chunk is queued the forwarder retries it on a timer. A chunk may take a detour,
or go back to the neighbour that sent it, only after it has waited a while, and no other event marks
that moment."""
MAX_SPARSE_BYTES = CHUNK_BYTES // 8
"""The first chunk of a send overtakes the chunks that wait for a link if it is at most this large,
as a sparse flow does in FQ-CoDel. It is about one datagram, so it costs the others little."""
SPLIT_FACTOR = 1.5
"""A parcel is split only if it exceeds the best size for a contact by this factor. A fragment that
was cut for one contact then crosses a similar one as it is."""
MAX_SERVED = 4096
"""For this many parcels, a queue remembers which exits have had copies. For an older one, an exit
may get copies twice."""
LATE_ARRIVAL_FACTOR = 1.5
"""Cargo that has taken one of several exits counts as under way for this many times its expected
time, plus one missed visit. Only then may a query that takes another exit find it missing. The
times are those of mobiles that keep to their habits, since a late one may never come."""


class ParcelQueue:
    def __init__(
        self, now: float, lane: Lane, store_client: StoreClient, output: OutputBuffer
    ) -> None:
        self.lane = lane
        self.cargo_class = lane.cargo_class
        self.chunks: Backlog[NodeId, Lease] = Backlog()  # a sub-queue for each previous hop
        self.control: deque[Lease] = deque()
        self.leased = 0  # leases not yet handed on, whether queued here or in flight
        self.read_ahead = MIN_READ_AHEAD  # chunks
        self.drain = RateMeter(now)  # the rate at which chunks are handed on
        self.bidder = bids.Bidder(now, lane.cargo_class)
        self.exits: list[Exit] = []  # the quickest first
        self.next_hops: list[NextHop[CustodyLink]] = []  # those of the open exits
        self.may_fragment = False  # the route takes fragments
        self.has_fragments = False  # a fragment has been leased since the lane was last empty
        self.wants_plan = False  # an exit has used up its allowance
        self.brought_at = -inf  # when cargo last came that had this node as its waypoint
        self.moved_at = now  # when cargo last left as planned, or began to wait
        # Chunks that no open exit wants have been dropped from memory, but are still leased.
        self.has_parked = False
        self._is_replicated = lane.is_replicated
        self._store_client = store_client
        self._output = output
        self._flying: dict[Lease, Exit] = {}  # the chunks in flight, with their exits
        self._served: dict[bytes, set[NodeId]] = {}  # by chunk: who has a copy

    def reroute(self, exits: list[Exit], *, may_fragment: bool) -> None:
        self.exits, self.may_fragment, self.wants_plan = exits, may_fragment, False
        self.next_hops = [hop for exit in exits if exit.is_open for hop in exit.next_hops]

    def bytes_in_flight(self, node: NodeId) -> int:
        """The bytes that have left by the exit to this node, and await custody."""
        return sum(lease.size for lease, exit in self._flying.items() if exit.node == node)

    @property
    def is_boarding(self) -> bool:
        """Whether cargo may wait here for a contact, which makes the queue long by nature."""
        return any(exit.is_contact for exit in self.exits)

    @property
    def sends_control(self) -> bool:
        """Whether control parcels can leave. They take the quickest exit."""
        return bool(self.exits and self.exits[0].next_hops and not self.exits[0].is_chance)

    # Leases

    def adapt_read_ahead(self) -> None:
        """Read further ahead if the links have taken every chunk in memory. Call this only while
        more chunks are on disk."""
        if self._flying and not self.chunks.packets:
            self.read_ahead = min(4 * self.read_ahead, MAX_READ_AHEAD // 2)

    def add_lease(self, now: float, lease: Lease, *, at_head: bool = False) -> None:
        self.leased += 1
        lease.leased_at = now
        if lease.size <= MAX_SPARSE_BYTES and not (at_head or lease.parcel.is_control):
            at_head = lease.is_express = self._is_new_send(lease.parcel.transfer[:SEND_ID_BYTES])
        self.push(now, lease, at_head=at_head)

    def _is_new_send(self, send_id: bytes) -> bool:
        queued = (lease for subqueue in self.chunks.subqueues.values() for lease in subqueue)
        return not self.bidder.has_sent(send_id) and not any(
            lease.parcel.transfer.startswith(send_id) for lease in queued
        )

    def push(self, now: float, lease: Lease, *, at_head: bool = False) -> None:
        lease.queued_at = now
        if lease.parcel.is_control:
            self.control.append(lease)
        else:
            self.chunks.push(lease.source, lease, at_head=at_head)

    def handed_on(self, now: float, lease: Lease) -> Exit | None:
        """Have the store delete a parcel of which the next holder has taken custody. For a chunk,
        returns the exit that it took."""
        exit = self._flying.pop(lease, None)
        if lease.row is not None:
            self.leased -= 1
            self._store_client.hand_on(lease.row)
        if exit:
            self.drain.add(1)
            self.moved_at = now if exit.is_planned else self.moved_at
            self.wants_plan |= not any(e.is_open for e in self.exits if e.node == exit.node)
            if not exit.is_chance and (exit.longest_gap or len(self.exits) > 1):
                self._store_client.depart(self._departure(lease, exit))
        return exit

    def _departure(self, lease: Lease, exit: Exit) -> Departure:
        is_fork = len(self.exits) > 1
        late = LATE_ARRIVAL_FACTOR * exit.seconds / exit.lateness + exit.longest_gap
        return Departure(lease.parcel.transfer, lease.parcel.number, exit.seconds, late, is_fork)

    def returned(self, now: float, lease: Lease) -> None:
        """Queue a parcel again that the neighbour has refused, or not settled. A chunk that is not
        on our disk is dropped: it was a spare copy, or the store will lease it anew."""
        if exit := self._flying.pop(lease, None):
            self.wants_plan = True
            self._served.get(_identity(lease), set()).discard(exit.node)
        if lease.row is not None or lease.parcel.is_control:
            self.push(now, lease, at_head=True)

    def exit_of(self, lease: Lease) -> Exit | None:
        """The exit that a chunk in flight has taken."""
        return self._flying.get(lease)

    def has_leases_in_flight(self) -> bool:
        """Whether any leased parcel is in flight on a link."""
        return self.leased > self.chunks.packets + sum(
            lease.row is not None for lease in self.control
        )

    def release_leases(self) -> None:
        """Drop from memory every queued parcel that the store also has."""
        self.chunks = Backlog()
        self.control = deque(lease for lease in self.control if lease.row is None)
        self.leased, self.has_parked = 0, False

    def withdraw(self, transfers: set[TransferId]) -> None:
        """Remove the queued chunks of these files."""
        waiting, self.chunks = self.chunks, Backlog()
        for lease in (lease for subqueue in waiting.subqueues.values() for lease in subqueue):
            if lease.parcel.transfer in transfers:
                self.leased -= 1
            else:
                self.chunks.push(lease.source, lease)

    # Sending

    def send_control(self, now: float, *, before_chunks: bool) -> None:
        """Send control parcels while their links have space. With `before_chunks`, also stop after
        CONTROL_BURST_BYTES, so that a chunk gets a turn."""
        is_express = self.cargo_class is CargoClass.URGENT
        while self.control and self.sends_control:
            # Successive queries about a file take the shortest next hops in turn, so that they find
            # its chunks on any route.
            exit = self.exits[0]
            shortest = [hop for hop in exit.next_hops if hop.detour == exit.next_hops[0].detour]
            hop = shortest[self.control[0].parcel.number % len(shortest)]
            if not hop.link.has_room_for_control(
                before_chunks=before_chunks, is_express=is_express
            ) or not _pass_doubts(now, self.control, hop.link):
                return
            if (lease := self.control.popleft()).row in hop.link.rows_kept_earlier:
                self.leased -= 1
            else:
                self._send(now, lease, exit, hop, BEST_EFFORT, is_express=is_express)

    def send_chunk(self, now: float, backlog: int) -> CustodyLink | None:
        """Send one chunk, if a next hop can take one now. Returns the link that it took."""
        while self._is_replicated and self._park_unwanted():
            pass
        if not self.chunks.packets or self._store_client.is_splitting(self.lane):
            return None
        for source, subqueue in self.chunks.subqueues.items():
            lease = subqueue[0]
            is_express = lease.is_express or self.cargo_class is CargoClass.URGENT
            for exit in self.exits:
                if not exit.is_open or (self._is_replicated and not self._copies(lease, exit)):
                    continue
                waited = now - lease.queued_at
                hop = next_hop.choose(now, exit.next_hops, backlog, waited, source)
                hop = hop or (_express_hop(exit, source) if is_express else None)
                if hop and exit.is_overfilled_by(self._size_on(hop.link, lease)):
                    self._close(exit, wants_plan=self.wants_plan or exit.sent_bytes > 0)
                elif hop and hop.link.is_in_doubt(now, lease):
                    if _pass_doubts(now, subqueue, hop.link):
                        return self.send_chunk(now, backlog)
                elif hop:
                    self._dispatch(now, self.chunks.pop(source), exit, hop, is_express=is_express)
                    return hop.link
        return None

    def _size_on(self, custody: CustodyLink, lease: Lease) -> float:
        """The bytes of a parcel that would cross a link together."""
        is_split = self.may_fragment and lease.size > SPLIT_FACTOR * custody.fragment_bytes
        return custody.fragment_bytes if is_split else lease.size

    def _close(self, exit: Exit, *, wants_plan: bool) -> None:
        """Send no more by an exit until the next plan."""
        exit.allowance = min(exit.allowance, 0.0)
        self.reroute(self.exits, may_fragment=self.may_fragment)
        self.wants_plan = wants_plan

    def _dispatch(
        self, now: float, lease: Lease, exit: Exit, hop: NextHop[CustodyLink], *, is_express: bool
    ) -> None:
        """Send a chunk or some of its copies, unless it must first be split, or cannot go."""
        custody, parcel = hop.link, lease.parcel
        assert lease.row is not None
        if lease.row in custody.rows_kept_earlier:
            self.leased -= 1
            return
        is_expired = 0 < parcel.envelope.lifetime <= now - lease.leased_at
        if is_expired or (parcel.kind == ParcelKind.FRAGMENT and not custody.takes_envelopes):
            self._output.drop(Drop.EXPIRED if is_expired else Drop.UNSUPPORTED)
            self._store_client.hand_on(lease.row)  # a fragment's sender will find it missing
            self.leased -= 1
            return
        if self._size_on(custody, lease) < lease.size:
            self._store_client.split(self.lane, lease.row, int(custody.fragment_bytes))
            self.leased -= 1
            return
        if self._is_replicated:
            lease = self._share(lease, exit)
        self._flying[lease] = exit
        exit.spend(now, lease.size)
        if not exit.is_open:
            self._close(exit, wants_plan=True)
        priority = by_bid(self.bidder.account.value, custody.link.contention.best_other_bid)
        is_express &= not custody.turns.is_any_owed()
        is_express &= self.cargo_class is CargoClass.URGENT or not custody.link.is_rationed
        self._send(now, lease, exit, hop, priority, is_express=is_express)
        self.bidder.sent(now, parcel)

    def _send(
        self,
        now: float,
        lease: Lease,
        exit: Exit,
        hop: NextHop[CustodyLink],
        priority: int,
        *,
        is_express: bool,
    ) -> None:
        cargo_class, payload_type, copies, lifetime, _ = lease.parcel.envelope
        lifetime = lifetime and max(lifetime - (now - lease.leased_at), 1.0)
        envelope = Envelope(cargo_class, payload_type, copies, lifetime, exit.waypoint)
        assert isinstance(hop.credit, LaneCredit)
        hop.link.send(now, lease, hop.credit, envelope, priority, is_express=is_express)

    def may_unblock_by_waiting(self, now: float) -> bool:
        """Whether a blocked chunk might get a next hop just by waiting longer."""
        heads = (subqueue[0].queued_at for subqueue in self.chunks.subqueues.values())
        return now < max(heads, default=-inf) + RETRY_WINDOW_SECONDS and next_hop.is_any_open(
            self.next_hops
        )

    # Copies

    def _copies(self, lease: Lease, exit: Exit) -> int:
        served = {lease.source, *self._served.get(_identity(lease), ())}
        return copies_for(exit, self.exits, served, lease.parcel.envelope.copies)

    def _park_unwanted(self) -> bool:
        """Drop from memory a chunk that no open exit wants. Returns whether there was one."""
        for source, subqueue in self.chunks.subqueues.items():
            if not any(exit.is_open and self._copies(subqueue[0], exit) for exit in self.exits):
                self.chunks.pop(source)
                self.leased, self.has_parked = self.leased - 1, True
                return True
        return False

    def _share(self, lease: Lease, exit: Exit) -> Lease:
        """Return the lease to send: the whole, or a part that stands for some of its copies.

        The rest stays queued. A part that is lost is not replaced, so no copy is ever made twice.
        """
        parcel, given = lease.parcel, self._copies(lease, exit)
        if not (kept := parcel.envelope.copies - given):
            return lease
        assert lease.row is not None
        self._served.setdefault(_identity(lease), set()).add(exit.node)
        if len(self._served) > MAX_SERVED:
            del self._served[next(iter(self._served))]
        self._store_client.keep_copies(lease.row, kept)
        lease.parcel = parcel._replace(envelope=parcel.envelope._replace(copies=kept))
        self.chunks.push(lease.source, lease, at_head=True)
        part = parcel._replace(envelope=parcel.envelope._replace(copies=given))
        return replace(lease, parcel=part, row=None)


def _identity(lease: Lease) -> bytes:
    """Names a chunk or a fragment: its file's id and its checksum."""
    return lease.parcel.transfer + lease.parcel.data[:4]


def _pass_doubts(now: float, waiting: deque[Lease], custody: CustodyLink) -> bool:
    """Bring the first parcel that is not in doubt to the head. Returns whether there is one."""
    for position, lease in enumerate(waiting):
        if not custody.is_in_doubt(now, lease):
            del waiting[position]
            waiting.appendleft(lease)
            return True
    return False


def _express_hop(exit: Exit, came_from: NodeId) -> NextHop[CustodyLink] | None:
    """A shortest next hop on which a chunk can overtake those that fill the link."""
    for hop in exit.next_hops:
        is_onward = hop.link.neighbour != came_from and hop.detour == exit.next_hops[0].detour
        if is_onward and hop.credit.is_open and hop.link.has_express_room():
            return None if hop.link.turns.is_any_owed() else hop
    return None
