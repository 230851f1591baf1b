"""Custody transfer over one link, as in delay-tolerant networking (DTN).

A *parcel* is like a DTN bundle: either a *chunk* (16 KiB of a file) or a control parcel.

A link's ACK shows only that a parcel is in the neighbour's memory. So each parcel is sent with an
id, its *ticket*. The sender keeps custody until a custody signal *settles* that ticket, by listing
it as *kept*, once the parcel is on the neighbour's disk, or as *refused*. A signal also carries
*reports*: the queue length and flow-control credit for each destination.
"""

from collections.abc import Callable
from math import inf
from struct import Struct
from typing import NamedTuple

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.link.base import Link
from ferryd.protocol.store_api import Lease
from ferryd.protocol.wire import frames
from ferryd.protocol.wire.codec import Reader
from ferryd.protocol.wire.frames import MessageType, QueueReport
from ferryd.protocol.wire.parcel import Parcel, as_packets, chunk_bytes
from ferryd.scheduler.queueing.access_class import BEST_EFFORT
from ferryd.scheduler.routing.credit import MIN_ROOM, Credit

MAX_TICKETS = 256
"""The most chunks in flight on one link, enough for 40 ms of disk latency at 100 MB/s. Control
parcels have a separate limit of the same size."""
CONTROL_BURST_BYTES = 2048
"""After this many bytes of control parcels, a chunk gets a turn. Otherwise control parcels could
take the whole of a slow link."""
CUSTODY_TIMEOUT_SECONDS = 30.0
"""How long to wait for custody signals after the link has delivered all its parcels. Unsettled
parcels are then requeued, so a timeout shorter than a slow disk's commit would send duplicates."""

_TICKET = Struct("!I")  # one ticket
_SIGNAL_HEADER = Struct("!IHH")  # serial number, count of kept tickets, count of refused


class CustodySignal(NamedTuple):
    """The parcels in flight that one custody message has settled."""

    kept: list[Lease]
    refused: list[Lease]


def split_ticket(body: bytes) -> tuple[int, bytes]:
    """Split the body of a PARCEL message into its ticket and the encoded parcel."""
    reader = Reader(body)
    return reader.fields(_TICKET)[0], reader.rest()


class CustodyLink:
    """Both directions of custody transfer on one link.

    Next-hop selection treats it as a link, with its own flow-control credits, counted in chunks.
    """

    def __init__(self, link: Link) -> None:
        self.link = link
        self.neighbour = link.neighbour
        self.interface = link.interface
        self.overdue_at = inf  # when the custody timeout expires
        self.credits: dict[NodeId, Credit] = {}
        self._in_flight: dict[int, Lease] = {}  # parcels that await a custody signal, by ticket
        self._control_in_flight = 0  # how many parcels in flight are control parcels
        self._control_burst_bytes = 0  # bytes of control parcels sent since the last chunk
        self._next_ticket = 0
        # For each destination, the serial number of the newest signal that reported on it.
        self._report_serials: dict[NodeId, int] = {}
        self._serial = 0  # the serial number of the last custody signal that we sent
        self._kept: list[int] = []  # tickets to list as kept in our next custody signal
        self._refused: list[int] = []
        self._pending_reports: set[NodeId] = set()  # destinations to report in our next signal
        # The credit that we last granted, for each destination where it was below MIN_ROOM.
        self._low_credits: dict[NodeId, int] = {}

    @property
    def is_stalled(self) -> bool:
        return self.link.is_stalled

    @property
    def rtt(self) -> float:
        return self.link.rtt

    # Sending parcels

    def has_room(self) -> bool:
        """Whether the link can take another chunk now."""
        return (
            len(self._in_flight) - self._control_in_flight < MAX_TICKETS
            and self.link.has_bulk_room()
        )

    def has_room_for_control(self, *, before_chunks: bool) -> bool:
        if before_chunks and self._control_burst_bytes >= CONTROL_BURST_BYTES:
            return False
        return self._control_in_flight < MAX_TICKETS and self.link.has_bulk_room()

    def credit(self, destination: NodeId) -> Credit:
        if destination not in self.credits:
            self.credits[destination] = Credit(visit_limit=self.link.default_visit_limit)
        return self.credits[destination]

    def send(self, now: float, lease: Lease, priority: int = BEST_EFFORT) -> None:
        self._next_ticket += 1  # the link ends long before this could wrap
        self._in_flight[self._next_ticket] = lease
        is_control = lease.parcel.is_control
        self._control_in_flight += is_control
        packets = as_packets(_file_data_bytes(lease.parcel))
        self.credit(lease.parcel.destination).spend(now, 0 if is_control else 1, packets)
        self._control_burst_bytes = (
            self._control_burst_bytes + lease.size if lease.parcel.is_control else 0
        )
        self.overdue_at = now + CUSTODY_TIMEOUT_SECONDS
        body = _TICKET.pack(self._next_ticket) + lease.parcel.data
        self.link.send_bulk(MessageType.PARCEL, body, priority)

    def read_signal(self, body: bytes) -> CustodySignal:
        """Apply a custody signal's credit reports, and return the parcels that it settles."""
        reader = Reader(body)
        serial, *counts = reader.fields(_SIGNAL_HEADER)
        kept, refused = ([*_TICKET.iter_unpack(reader.take(n * _TICKET.size))] for n in counts)
        reports = frames.decode_reports(reader.rest())
        for destination, backlog, room, _ in reports:
            # Signals can be reordered, so skip stale reports. Also skip destinations that we have
            # never routed over this link.
            if destination in self.credits and serial > self._report_serials.get(destination, 0):
                self._report_serials[destination] = serial
                self.credits[destination].note_report(backlog, room)
        signal = CustodySignal(
            self._remove_in_flight([t for (t,) in kept]),
            self._remove_in_flight([t for (t,) in refused]),
        )
        self.link.count_file_bytes(
            sent=sum(_file_data_bytes(lease.parcel) for lease in signal.kept)
        )
        return signal

    def take_back(self) -> list[Lease]:
        """Stop waiting for custody signals, and return every parcel in flight."""
        return self._remove_in_flight(list(self._in_flight))

    def take_back_overdue(self, now: float) -> list[Lease]:
        """Return every parcel in flight if the custody timeout has expired. The timer restarts
        while the link is still sending parcels."""
        if self._in_flight and self.link.is_sending_bulk():
            self.overdue_at = now + CUSTODY_TIMEOUT_SECONDS
        return self.take_back() if now >= self.overdue_at else []

    def void_leases(self) -> None:
        """Mark the parcels in flight as not on our disk, because their database row ids are no
        longer valid."""
        for lease in self._in_flight.values():
            lease.row = None

    def _remove_in_flight(self, tickets: list[int]) -> list[Lease]:
        """Remove these tickets' parcels from those in flight, and release their credit."""
        leases = [lease for ticket in tickets if (lease := self._in_flight.pop(ticket, None))]
        for lease in leases:
            if lease.parcel.is_control:
                self._control_in_flight -= 1
            else:
                self.credit(lease.parcel.destination).release(1)
        if not self._in_flight:
            self.overdue_at = inf
        return leases

    # Receiving parcels

    def settle(self, ticket: int, parcel: Parcel | None, *, is_kept: bool) -> None:
        """Add a ticket to the next custody signal. `parcel` is None if it could not be decoded."""
        (self._kept if is_kept else self._refused).append(ticket)
        if parcel and not parcel.is_control:
            self._pending_reports.add(parcel.destination)
            self.link.count_file_bytes(received=_file_data_bytes(parcel) if is_kept else 0)

    def flush(self, report: Callable[["CustodyLink", NodeId], QueueReport]) -> None:
        """Send a custody signal if there is anything to report.

        One is due if we have kept or refused a parcel since the last signal. One is also due if we
        last granted a destination less credit than MIN_ROOM, and can now grant more than we did.
        """
        reports = [report(self, destination) for destination in self._pending_reports]
        for destination, granted in self._low_credits.items():
            if destination not in self._pending_reports:
                latest = report(self, destination)
                if latest.room > granted:
                    reports.append(latest)
        if not (reports or self._kept or self._refused):
            return
        for destination, _, room, _ in reports:
            if room < MIN_ROOM:
                self._low_credits[destination] = room
            else:
                self._low_credits.pop(destination, None)
        self._serial += 1
        parts = [_SIGNAL_HEADER.pack(self._serial, len(self._kept), len(self._refused))]
        parts += [*map(_TICKET.pack, self._kept + self._refused)]
        parts += [*map(frames.encode_report, reports)]
        self.link.send_message(MessageType.CUSTODY, b"".join(parts))
        self._kept, self._refused, self._pending_reports = [], [], set()


def _file_data_bytes(parcel: Parcel) -> int:
    """The bytes of file data in a parcel."""
    return 0 if parcel.is_control else max(chunk_bytes(parcel.file_bytes, parcel.number), 0)
