"""The output buffer, which collects what a node's driver must send, deliver, log and store."""

from collections import Counter
from dataclasses import dataclass, field

from ferryd.scheduler.queueing.access_class import BEST_EFFORT, VIDEO

from .common.address import Address as Address
from .common.drops import Drop
from .common.events import Event, ProblemEvent
from .store_api import StoreRequest
from .wire.packet import Packet

PROBLEM_REPEAT_SECONDS = 60.0
"""The minimum interval between two log events for the same problem. Other hosts can trigger
problems at will, and could otherwise flood the log."""
ONGOING_SECONDS = 12.0
"""A problem counts as ongoing for this long after its last report. A lasting fault is reported
again within this time, on the next beacon, tunnel handshake or link-state advertisement."""


@dataclass(slots=True)
class Datagram:
    interface: str  # may be empty on a tunnel path, and then the host's routing table chooses
    to: Address | None  # None for a broadcast
    data: bytes
    priority: int = BEST_EFFORT  # the Wi-Fi access class
    # ARP or IPv6 neighbour discovery would take too long or too much of the channel, so the driver
    # should broadcast the datagram, in the address family of `to`.
    avoids_arp: bool = False


@dataclass(slots=True)
class SerialWrite:
    """One frame for a serial port, exactly as it is to be written."""

    device: str
    data: bytes
    airtime: float  # the seconds that the frame counts for against a duty cycle


@dataclass(slots=True)
class Output:
    """What the driver must act on after one poll."""

    datagrams: list[Datagram]
    packets: list[Packet]  # to deliver to this host
    events: list[Event]
    store_request: StoreRequest | None = None
    writes: list[SerialWrite] = field(default_factory=list)


class OutputBuffer:
    def __init__(self) -> None:
        self.drops: Counter[Drop] = Counter()
        self._pending = Output([], [], [])
        # When each problem may next be logged, by the problem's type and subject.
        self._suppressed_until: dict[tuple[type, str], float] = {}
        # Until when each problem is ongoing, and its last report, by its type and subject.
        self._latest: dict[tuple[type, str], tuple[float, ProblemEvent]] = {}

    def send(
        self,
        interface: str,
        to: Address | None,
        data: bytes,
        priority: int = VIDEO,
        avoids_arp: bool = False,
    ) -> None:
        """Queue a datagram. The default priority is high, since beacons and handshakes are few and
        must get through a busy channel."""
        self._pending.datagrams.append(Datagram(interface, to, data, priority, avoids_arp))

    def send_on_path(self, interface: str, to: Address, data: bytes) -> None:
        """Queue a datagram for a tunnel path, at best-effort priority."""
        self.send(interface, to, data, BEST_EFFORT)

    def send_batch(self, interface: str, to: Address, batch: list[bytes]) -> None:
        self._pending.datagrams += [Datagram(interface, to, data) for data in batch]

    def write(self, device: str, data: bytes, airtime: float) -> None:
        self._pending.writes.append(SerialWrite(device, data, airtime))

    def deliver(self, packet: Packet) -> None:
        self._pending.packets.append(packet)

    def store(self, request: StoreRequest) -> None:
        self._pending.store_request = request

    def drop(self, reason: Drop, count: int = 1) -> None:
        if count:
            self.drops[reason] += count

    def emit(self, event: Event) -> None:
        self._pending.events.append(event)

    def report_problem(
        self, now: float, problem: ProblemEvent, subject: str = "", lasts: float = ONGOING_SECONDS
    ) -> None:
        """Record a problem as ongoing, and log it unless the same type was logged recently for this
        `subject`, such as the name of an interface or a node. `lasts` is for a fault that shows
        itself too seldom for ONGOING_SECONDS."""
        key = (type(problem), subject)
        if now >= self._suppressed_until.get(key, now):
            self._suppressed_until = {
                t: until for t, until in self._suppressed_until.items() if until > now
            }
            self._latest = {t: last for t, last in self._latest.items() if now < last[0]}
            self._suppressed_until[key] = now + PROBLEM_REPEAT_SECONDS
            self.emit(problem)
        self._latest[key] = now + max(lasts, ONGOING_SECONDS), problem

    def ongoing(self, now: float) -> list[ProblemEvent]:
        """The problems whose last report is recent."""
        return [problem for until, problem in self._latest.values() if now < until]

    def take(self) -> Output:
        pending, self._pending = self._pending, Output([], [], [])
        return pending
