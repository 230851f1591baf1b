"""Custody transfer over one link, as in delay-tolerant networking (DTN).

A *parcel* is like a DTN bundle: either a *chunk* (16 KiB of a file) or a control parcel.

A link's ACK shows only that a parcel is in the neighbour's memory. So each parcel is sent with an
id, its *ticket*. The sender keeps custody until a custody signal *settles* that ticket, by listing
it as *kept*, once the parcel is on the neighbour's disk, or as *refused*. A signal also carries
*reports*: the length and flow-control credit of each of the neighbour's *lanes* (queues).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from math import inf
from typing import NamedTuple

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.link.base import Link
from ferryd.protocol.routing.directory import MAX_ENTRIES
from ferryd.protocol.store_api import OWN, Lease
from ferryd.protocol.wire.custody import TICKET, LaneReport, Signal
from ferryd.protocol.wire.envelope import Envelope, Lane
from ferryd.protocol.wire.frames import MessageType
from ferryd.protocol.wire.parcel import CHUNK_BYTES, Parcel, as_packets
from ferryd.scheduler.queueing.access_class import BEST_EFFORT
from ferryd.scheduler.queueing.cargo_class import CargoClass, ClassTurns
from ferryd.scheduler.queueing.goodput import GoodputMeter
from ferryd.scheduler.routing.credit import MIN_ROOM, Credit

from .doubts import LooseEnds

MAX_TICKETS = 256
"""The most chunks in flight on one link, enough for 40 ms of disk latency at 100 MB/s. Control
parcels have a separate limit of the same size."""
MAX_LANES = 2 * MAX_ENTRIES
"""The most lanes in a store, and so the most whose credit a link tracks in each direction. Chunks
open at most half of them, which leaves the rest to control parcels."""
CONTROL_BURST_BYTES = 2048
"""After this many bytes of control parcels, a chunk gets a turn. Otherwise control parcels could
take the whole of a slow link."""
CUSTODY_TIMEOUT_SECONDS = 30.0
"""How long to wait for custody signals after the link has delivered all its parcels, beyond the
time that a signal may take to cross the link. Unsettled parcels are then requeued, so a timeout
shorter than a slow disk's commit would send duplicates."""
DOUBT_ROUND_TRIPS = 3
"""How long after a link begins a parcel in doubt waits for word from the neighbour. If that word is
lost, a duplicate costs less than a wait for its resend."""
_TICKET_WRAP = 1 << 8 * TICKET.size  # tickets start again after 70 TB of chunks


@dataclass(slots=True)
class LaneCredit(Credit):
    """Our view of one of the neighbour's lanes. All lanes of a destination share its visit limit,
    which is the cap that a mobile may set on what is sent in one contact."""

    visit: Credit = field(default_factory=Credit)
    size: float | None = None  # the bytes in the neighbour's lane, once it has reported them
    serial: int = 0  # of the newest signal that reported on the lane

    @property
    def is_open(self) -> bool:
        return self.unacked < self.room and not self.visit.is_at_visit_limit

    @property
    def is_at_visit_limit(self) -> bool:
        return self.visit.is_at_visit_limit


class Settled(NamedTuple):
    """The parcels in flight that one custody signal has settled."""

    kept: list[Lease]
    refused: list[Lease]
    kept_earlier: list[int]  # the rows of parcels that an earlier link left in doubt


class CustodyLink:
    """Both directions of custody transfer on one link.

    Next-hop selection treats it as a link, with its own flow-control credits, counted in chunks.
    """

    def __init__(self, now: float, link: Link, tickets: Iterator[int], earlier: LooseEnds) -> None:
        """`tickets` counts for all of the node's links. `earlier` is what the last link with this
        neighbour left unsettled."""
        self.link = link
        self.neighbour = link.neighbour
        self.interface = link.interface
        self.takes_envelopes = False  # the neighbour runs a later release than 0.1
        self.fragment_bytes = inf  # the largest parcel that suits a contact this short
        self.overdue_at = inf  # when the custody timeout expires
        self.meter = GoodputMeter(now)
        self.turns = ClassTurns()
        self.visit_credits: dict[NodeId, Credit] = {}  # by destination
        # When the neighbour last handed us a parcel for each destination, if this is a contact.
        self.received_at: dict[NodeId, float] = {}
        self.parcel_bytes = CHUNK_BYTES  # the size of the neighbour's recent chunks or fragments
        self.has_confirmed = False  # the neighbour has taken custody of a chunk
        self._credits: dict[Lane, LaneCredit] = {}
        # The parcels that await a custody signal, by ticket, each with the credit that it uses.
        self._in_flight: dict[int, tuple[Lease, LaneCredit]] = {}
        self._control_in_flight = 0  # how many parcels in flight are control parcels
        self._control_burst_bytes = 0  # bytes of control parcels sent since the last chunk
        self._tickets = tickets
        self._doubts = earlier.rows
        self._rows_in_doubt = set(earlier.rows.values())
        self.rows_kept_earlier: set[int] = set()
        # The neighbour has sent us an envelope, so it reads reports by lane.
        self._sends_envelopes = bool(earlier.untold)
        self._serial = 0  # the serial number of the last custody signal that we sent
        self._kept = list(earlier.untold)  # tickets to list as kept in our next custody signal
        self._refused: list[int] = []
        self._pending_reports: dict[Lane, None] = {}  # lanes to report in our next signal
        # The credit that we last granted, for each lane where it was below MIN_ROOM.
        self._low_credits: dict[Lane, int] = {}

    @property
    def is_stalled(self) -> bool:
        return self.link.is_stalled

    @property
    def rtt(self) -> float:
        return self.link.rtt

    @property
    def carries(self) -> CargoClass:
        return self.link.carries

    @property
    def _timeout(self) -> float:
        return CUSTODY_TIMEOUT_SECONDS + self.link.reply_seconds

    def use_envelopes(self, *, takes_envelopes: bool, fragment_bytes: float) -> list[Lease]:
        """Returns the parcels to send again. A neighbour that turns out to have gone back to
        release 0.1 has ignored those that were sent in envelopes, and will never settle them."""
        is_downgraded = self.takes_envelopes and not takes_envelopes
        self.takes_envelopes, self.fragment_bytes = takes_envelopes, fragment_bytes
        return self.take_back() if is_downgraded else []

    # Sending parcels

    def has_room(self) -> bool:
        """Whether the link can take another chunk now."""
        return self._has_tickets() and self.link.has_bulk_room()

    def has_express_room(self) -> bool:
        """Whether the link can take a chunk that overtakes those already waiting for it."""
        return self._has_tickets() and self.link.has_express_room()

    def _has_tickets(self) -> bool:
        return len(self._in_flight) - self._control_in_flight < MAX_TICKETS

    def has_room_for_control(self, *, before_chunks: bool, is_express: bool) -> bool:
        if before_chunks and self._control_burst_bytes >= CONTROL_BURST_BYTES:
            return False
        has_room = self.link.has_express_room if is_express else self.link.has_bulk_room
        return self._control_in_flight < MAX_TICKETS and has_room()

    def credit(self, lane: bytes) -> LaneCredit:
        """The credit for parcels that we send in this lane. The neighbour clears a waypoint that
        names it, and release 0.1 has one lane for each destination."""
        lane = Lane(lane)
        if not self.takes_envelopes:
            lane = Lane(lane.destination)
        elif lane.waypoint == self.neighbour:
            lane = lane.via(b"")
        if lane not in self._credits:
            self._credits[lane] = LaneCredit(visit=self.visit_credit(lane.destination))
        return self._credits[lane]

    def visit_credit(self, destination: NodeId) -> Credit:
        if destination not in self.visit_credits:
            self.visit_credits[destination] = Credit(visit_limit=self.link.default_visit_limit)
        return self.visit_credits[destination]

    def forget_idle_credits(self) -> None:
        """If there are too many credits, keep only those of parcels in flight. Call this just
        before the next hops are chosen anew, since they refer to the credits."""
        if max(len(self._credits), len(self.visit_credits)) > MAX_LANES:
            busy = {id(credit) for _, credit in self._in_flight.values()}
            self._credits = {lane: c for lane, c in self._credits.items() if id(c) in busy}
            self.visit_credits = {lane.destination: c.visit for lane, c in self._credits.items()}

    def reported_backlogs(self) -> dict[Lane, float]:
        """The bytes in the neighbour's lanes, as far as it has reported them."""
        return {lane: each.size for lane, each in self._credits.items() if each.size is not None}

    def send(
        self,
        now: float,
        lease: Lease,
        credit: LaneCredit,
        envelope: Envelope,
        priority: int = BEST_EFFORT,
        *,
        is_express: bool,
    ) -> None:
        ticket = next(self._tickets) % _TICKET_WRAP
        self._in_flight[ticket] = lease, credit
        is_control = lease.parcel.is_control
        self._control_in_flight += is_control
        room, packets = 0 if is_control else 1, as_packets(lease.parcel.data_bytes)
        credit.spend(now, room, packets)
        credit.visit.spend(now, room, packets)
        self._control_burst_bytes = self._control_burst_bytes + lease.size if is_control else 0
        self.overdue_at = now + self._timeout
        self.link.note_used(now)
        topic, header = MessageType.PARCEL, TICKET.pack(ticket)
        if self.takes_envelopes:
            topic, header = MessageType.CARGO, header + envelope.encode()
        send = self.link.send_express if is_express else self.link.send_bulk
        parcel = lease.parcel
        if lease.source == OWN and parcel.destination == self.neighbour and parcel.signature:
            parcel = parcel.without_signature()  # the session proves as much, in 64 bytes less
        send(topic, header + parcel.data, priority)

    def observe(self, now: float) -> None:
        """Tell the meter what the link is doing. Call this whenever the links have been filled."""
        is_busy = bool(self._in_flight) and self.link.is_sending_bulk()
        self.meter.observe(now, is_busy=is_busy, is_full=is_busy and not self.link.has_bulk_room())

    def read_signal(self, now: float, signal: Signal) -> Settled:
        """Apply a custody signal's credit reports, and return the parcels that it settles."""
        for lane, backlog, room, size in signal.reports:
            # Signals can be reordered, so skip stale reports. Also skip lanes that we have never
            # routed over this link.
            if (credit := self._credits.get(lane)) and signal.serial > credit.serial:
                credit.serial, credit.size = signal.serial, size if self.takes_envelopes else None
                credit.note_report(backlog, room)
        kept, refused = self._remove_in_flight(signal.kept), self._remove_in_flight(signal.refused)
        if kept or refused:
            self.meter.confirm(now, sum(lease.size for lease in kept + refused))
            self.has_confirmed |= any(not lease.parcel.is_control for lease in kept + refused)
            self.link.count_file_bytes(sent=sum(lease.parcel.data_bytes for lease in kept))
        earlier = [self._doubts.pop(ticket) for ticket in signal.kept if ticket in self._doubts]
        self.rows_kept_earlier.update(earlier)
        return Settled(kept, refused, earlier)

    def is_in_doubt(self, now: float, lease: Lease) -> bool:
        """Whether the neighbour may be about to say that it kept a parcel at our last meeting."""
        if lease.row not in self._rows_in_doubt or lease.row in self.rows_kept_earlier:
            return False
        until = self.link.stats.since + DOUBT_ROUND_TRIPS * self.link.rtt
        return now < until and self._is_opening()

    def _is_opening(self) -> bool:
        """Whether the link's first round trip, which brings any such news, is still under way."""
        return bool(self.link.unacknowledged_messages(MessageType.SUMMARY))

    def loose_ends(self) -> LooseEnds:
        """What is unsettled now that the link has ended. Parcels that are still being written join
        `untold` once they are on disk."""
        rows = {t: lease.row for t, (lease, _) in self._in_flight.items() if lease.row is not None}
        if self._is_opening():
            rows = dict(list((self._doubts | rows).items())[-2 * MAX_TICKETS :])
        for body in self.link.unacknowledged_messages(MessageType.CARGO_CUSTODY):
            self._kept += Signal.decode(body, has_lanes=True).kept
        del self._kept[: -2 * MAX_TICKETS]
        return LooseEnds(self.link.peer.boot, rows, self._kept if self._sends_envelopes else [])

    def take_back(self) -> list[Lease]:
        """Stop waiting for custody signals, and return every parcel in flight."""
        return self._remove_in_flight(list(self._in_flight))

    def take_back_overdue(self, now: float) -> list[Lease]:
        """Return every parcel in flight if the custody timeout has expired. The timer restarts
        while the link is still sending parcels."""
        if self._in_flight and self.link.is_sending_bulk():
            self.overdue_at = now + self._timeout
        return self.take_back() if now >= self.overdue_at else []

    def void_leases(self) -> None:
        """Mark the parcels in flight as not on our disk, because their database row ids are no
        longer valid."""
        for lease, _ in self._in_flight.values():
            lease.row = None
        self._doubts, self._rows_in_doubt, self.rows_kept_earlier = {}, set(), set()

    def _remove_in_flight(self, tickets: list[int]) -> list[Lease]:
        """Remove these tickets' parcels from those in flight, and release their credit."""
        sent = [each for ticket in tickets if (each := self._in_flight.pop(ticket, None))]
        for lease, credit in sent:
            if lease.parcel.is_control:
                self._control_in_flight -= 1
            else:
                credit.release(1)
                credit.visit.release(1)
        if not self._in_flight:
            self.overdue_at = inf
        return [lease for lease, _ in sent]

    # Receiving parcels

    def note_envelope(self) -> None:
        self._sends_envelopes = True

    def note_received(self, now: float, destination: NodeId) -> bool:
        """Record a parcel that came by a contact. Returns whether it is its destination's first."""
        is_first = destination not in self.received_at
        if not is_first or len(self.received_at) < MAX_ENTRIES:
            self.received_at[destination] = now
        return is_first

    @property
    def is_held_back(self) -> bool:
        """Whether we have run out of room for what the neighbour sends."""
        return 0 in self._low_credits.values()

    def settle(self, ticket: int, parcel: Parcel | None, *, is_kept: bool) -> None:
        """Add a ticket to the next custody signal. `parcel` is None if it could not be decoded."""
        (self._kept if is_kept else self._refused).append(ticket)
        if parcel and not parcel.is_control:
            self._pending_reports[parcel.lane.via(parcel.envelope.waypoint)] = None
            # One short chunk, such as a file's last, should not raise the credit for full ones.
            self.parcel_bytes = max(len(parcel.data), self.parcel_bytes // 2)
            self.link.count_file_bytes(received=parcel.data_bytes if is_kept else 0)

    def flush(self, report: Callable[["CustodyLink", Lane], LaneReport]) -> None:
        """Send a custody signal if there is anything to report.

        One is due if we have kept or refused a parcel since the last signal. One is also due if we
        last granted a lane less credit than MIN_ROOM, and can now grant more than we did.
        """
        reports = [report(self, lane) for lane in self._pending_reports]
        for lane, granted in self._low_credits.items():
            if lane not in self._pending_reports and (latest := report(self, lane)).room > granted:
                reports.append(latest)
        if not (reports or self._kept or self._refused):
            return
        for lane, _, room, _ in reports:
            if room < MIN_ROOM:
                self._low_credits[lane] = room
            else:
                self._low_credits.pop(lane, None)
        self._serial += 1
        signal, has_lanes = (
            Signal(self._serial, self._kept, self._refused, reports),
            self._sends_envelopes,
        )
        topic = MessageType.CARGO_CUSTODY if has_lanes else MessageType.CUSTODY
        self.link.send_message(topic, signal.encode(has_lanes=has_lanes))
        self._kept, self._refused, self._pending_reports = [], [], {}

    def trim_low_credits(self) -> int:
        """Forget the oldest lanes beyond MAX_LANES that await more credit. Returns how many."""
        oldest = list(islice(self._low_credits, max(len(self._low_credits) - MAX_LANES, 0)))
        for lane in oldest:
            del self._low_credits[lane]
        return len(oldest)
