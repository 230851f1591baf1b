"""Where the parts of a node leave what its driver must act on."""

from collections import Counter
from dataclasses import dataclass

from ferryd.scheduler.queueing.access_class import BEST_EFFORT, VIDEO

from .common.address import Address as Address
from .common.drops import Drop
from .common.events import Complaint, Event
from .store_api import Batch
from .wire.packet import Packet

COMPLAINT_SECONDS = 60.0
"""Whatever the network can provoke at will is reported no more often than this."""
ONGOING_SECONDS = 12.0
"""A fault that persists shows itself again within this: by a beacon, a call or an entry."""


@dataclass(slots=True)
class Datagram:
    interface: str  # on a tunnel's path it may be empty, for whichever the host's routes choose
    to: Address | None  # None: everyone in range
    data: bytes
    priority: int = BEST_EFFORT


@dataclass(slots=True)
class Output:
    datagrams: list[Datagram]
    packets: list[Packet]  # for this host
    events: list[Event]
    batch: Batch | None = None  # for the store


class Outbox:
    def __init__(self) -> None:
        self.drops: Counter[Drop] = Counter()
        self._output = Output([], [], [])
        self._quiet_until: dict[tuple[type, str], float] = {}
        self._latest: dict[tuple[type, str], tuple[float, Complaint]] = {}

    def send(self, interface: str, to: Address | None, data: bytes, priority: int = VIDEO) -> None:
        """Beacons and handshakes are few, and must get through a busy channel."""
        self._output.datagrams.append(Datagram(interface, to, data, priority))

    def send_on_path(self, interface: str, to: Address, data: bytes) -> None:
        self.send(interface, to, data, BEST_EFFORT)

    def send_run(self, interface: str, to: Address, run: list[bytes]) -> None:
        self._output.datagrams += [Datagram(interface, to, data) for data in run]

    def deliver(self, packet: Packet) -> None:
        self._output.packets.append(packet)

    def store(self, batch: Batch) -> None:
        self._output.batch = batch

    def drop(self, reason: Drop, count: int = 1) -> None:
        if count:
            self.drops[reason] += count

    def tell(self, event: Event) -> None:
        self._output.events.append(event)

    def complain(self, now: float, complaint: Complaint, subject: str = "") -> None:
        """Tell, unless the same kind of thing was told of this interface or node a moment ago."""
        topic = (type(complaint), subject)
        if now >= self._quiet_until.get(topic, now):
            self._quiet_until = {t: until for t, until in self._quiet_until.items() if until > now}
            self._latest = {t: last for t, last in self._latest.items() if _is_recent(now, last[0])}
            self._quiet_until[topic] = now + COMPLAINT_SECONDS
            self.tell(complaint)
        self._latest[topic] = now, complaint

    def ongoing(self, now: float) -> list[Complaint]:
        return [complaint for at, complaint in self._latest.values() if _is_recent(now, at)]

    def take(self) -> Output:
        output, self._output = self._output, Output([], [], [])
        return output


def _is_recent(now: float, at: float) -> bool:
    return now - at < ONGOING_SECONDS
