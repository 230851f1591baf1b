"""Handing parcels over one link.

The link's own ACK says only that a parcel is in the neighbour's memory. So each goes with a ticket,
and stays ours until the neighbour returns that: *kept* once it is on disk, or *refused*.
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
"""Of chunks that are out on one link, and as many of notes: 40 ms of disk at 100 MB/s."""
CONTROL_BURST_BYTES = 2048
"""After this much of notes a chunk may go, or a slow link could be left to notes alone."""
CUSTODY_TIMEOUT_SECONDS = 30.0
"""Tickets that are still out this long after the link delivered all its parcels never come back."""

_TICKET = Struct("!I")
_HEAD = Struct("!IHH")  # serial, tickets kept, tickets refused


class CustodySignal(NamedTuple):
    kept: list[Lease]
    refused: list[Lease]


def open_parcel(body: bytes) -> tuple[int, bytes]:
    reader = Reader(body)
    return reader.fields(_TICKET)[0], reader.rest()


class CustodyLink:
    """To the scheduler it is a link, whose room is that for bulk."""

    def __init__(self, link: Link) -> None:
        self.link = link
        self.neighbour = link.neighbour
        self.interface = link.interface
        self.overdue_at = inf
        self.credits: dict[NodeId, Credit] = {}
        self._out: dict[int, Lease] = {}
        self._control_out = 0
        self._control_burst_bytes = 0  # since the last chunk
        self._next_ticket = 0
        self._heard_serials: dict[NodeId, int] = {}
        self._serial = 0
        self._kept: list[int] = []
        self._refused: list[int] = []
        self._reports_owed: set[NodeId] = set()
        self._pinched: dict[NodeId, int] = {}  # where we granted little room, how much

    @property
    def is_stalled(self) -> bool:
        return self.link.is_stalled

    @property
    def rtt(self) -> float:
        return self.link.rtt

    # Handing over

    def has_room(self) -> bool:
        return len(self._out) - self._control_out < MAX_TICKETS and self.link.has_bulk_room()

    def has_room_for_control(self, *, before_chunks: bool) -> bool:
        if before_chunks and self._control_burst_bytes >= CONTROL_BURST_BYTES:
            return False
        return self._control_out < MAX_TICKETS and self.link.has_bulk_room()

    def credit(self, destination: NodeId) -> Credit:
        if destination not in self.credits:
            self.credits[destination] = Credit(visit_limit=self.link.default_visit_limit)
        return self.credits[destination]

    def send(self, now: float, lease: Lease, priority: int = BEST_EFFORT) -> None:
        self._next_ticket += 1  # the link ends long before this could wrap
        self._out[self._next_ticket] = lease
        is_control = lease.parcel.is_control
        self._control_out += is_control
        packets = as_packets(_load(lease.parcel))
        self.credit(lease.parcel.destination).spend(now, 0 if is_control else 1, packets)
        self._control_burst_bytes = (
            self._control_burst_bytes + lease.size if lease.parcel.is_control else 0
        )
        self.overdue_at = now + CUSTODY_TIMEOUT_SECONDS
        body = _TICKET.pack(self._next_ticket) + lease.parcel.data
        self.link.send_bulk(MessageType.PARCEL, body, priority)

    def read_signal(self, body: bytes) -> CustodySignal:
        """Act on the neighbour's custody message."""
        reader = Reader(body)
        serial, *counts = reader.fields(_HEAD)
        kept, refused = ([*_TICKET.iter_unpack(reader.take(n * _TICKET.size))] for n in counts)
        reports = frames.decode_reports(reader.rest())
        for destination, backlog, room, _ in reports:
            # Messages overtake each other. We hear only of destinations that we have sent to.
            if destination in self.credits and serial > self._heard_serials.get(destination, 0):
                self._heard_serials[destination] = serial
                self.credits[destination].note_report(backlog, room)
        signal = CustodySignal(
            self._take([t for (t,) in kept]), self._take([t for (t,) in refused])
        )
        self.link.count_file_bytes(sent=sum(_load(lease.parcel) for lease in signal.kept))
        return signal

    def take_back(self) -> list[Lease]:
        return self._take(list(self._out))

    def take_back_overdue(self, now: float) -> list[Lease]:
        if self._out and self.link.is_sending_bulk():
            self.overdue_at = now + CUSTODY_TIMEOUT_SECONDS
        return self.take_back() if now >= self.overdue_at else []

    def disown(self) -> None:
        """The rows of what is out have lost their meaning."""
        for lease in self._out.values():
            lease.row = None

    def _take(self, tickets: list[int]) -> list[Lease]:
        leases = [lease for ticket in tickets if (lease := self._out.pop(ticket, None))]
        for lease in leases:
            if lease.parcel.is_control:
                self._control_out -= 1
            else:
                self.credit(lease.parcel.destination).release(1)
        if not self._out:
            self.overdue_at = inf
        return leases

    # Taking over

    def settle(self, ticket: int, parcel: Parcel | None, *, is_kept: bool) -> None:
        (self._kept if is_kept else self._refused).append(ticket)
        if parcel and not parcel.is_control:
            self._reports_owed.add(parcel.destination)
            self.link.count_file_bytes(received=_load(parcel) if is_kept else 0)

    def flush(self, report: Callable[["CustodyLink", NodeId], QueueReport]) -> None:
        """Return the tickets that are settled, and say where there is room again."""
        reports = [report(self, destination) for destination in self._reports_owed]
        for destination, granted in self._pinched.items():
            if destination not in self._reports_owed:
                latest = report(self, destination)
                if latest.room > granted:
                    reports.append(latest)
        if not (reports or self._kept or self._refused):
            return
        for destination, _, room, _ in reports:
            if room < MIN_ROOM:
                self._pinched[destination] = room
            else:
                self._pinched.pop(destination, None)
        self._serial += 1
        parts = [_HEAD.pack(self._serial, len(self._kept), len(self._refused))]
        parts += [*map(_TICKET.pack, self._kept + self._refused)]
        parts += [*map(frames.encode_report, reports)]
        self.link.send_message(MessageType.CUSTODY, b"".join(parts))
        self._kept, self._refused, self._reports_owed = [], [], set()


def _load(parcel: Parcel) -> int:
    """The bytes of the file that a parcel holds."""
    return 0 if parcel.is_control else max(chunk_bytes(parcel.file_bytes, parcel.number), 0)
