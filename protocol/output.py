"""Where the parts of a node leave what its driver must act on."""

from collections import Counter
from dataclasses import dataclass

from ferryd.scheduler.queueing.access_class import BEST_EFFORT, VIDEO

from .common.address import Address as Address
from .common.drops import Drop
from .common.events import Event, ProblemEvent
from .store_api import StoreRequest
from .wire.packet import Packet

PROBLEM_REPEAT_SECONDS = 60.0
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
    store_request: StoreRequest | None = None  # for the store


class OutputBuffer:
    def __init__(self) -> None:
        self.drops: Counter[Drop] = Counter()
        self._pending = Output([], [], [])
        self._quiet_until: dict[tuple[type, str], float] = {}
        self._latest: dict[tuple[type, str], tuple[float, ProblemEvent]] = {}

    def send(self, interface: str, to: Address | None, data: bytes, priority: int = VIDEO) -> None:
        """Beacons and handshakes are few, and must get through a busy channel."""
        self._pending.datagrams.append(Datagram(interface, to, data, priority))

    def send_on_path(self, interface: str, to: Address, data: bytes) -> None:
        self.send(interface, to, data, BEST_EFFORT)

    def send_batch(self, interface: str, to: Address, batch: list[bytes]) -> None:
        self._pending.datagrams += [Datagram(interface, to, data) for data in batch]

    def deliver(self, packet: Packet) -> None:
        self._pending.packets.append(packet)

    def store(self, request: StoreRequest) -> None:
        self._pending.store_request = request

    def drop(self, reason: Drop, count: int = 1) -> None:
        if count:
            self.drops[reason] += count

    def emit(self, event: Event) -> None:
        self._pending.events.append(event)

    def report_problem(self, now: float, problem: ProblemEvent, subject: str = "") -> None:
        """Tell, unless the same kind of thing was told of this interface or node a moment ago."""
        key = (type(problem), subject)
        if now >= self._quiet_until.get(key, now):
            self._quiet_until = {t: until for t, until in self._quiet_until.items() if until > now}
            self._latest = {t: last for t, last in self._latest.items() if _is_recent(now, last[0])}
            self._quiet_until[key] = now + PROBLEM_REPEAT_SECONDS
            self.emit(problem)
        self._latest[key] = now, problem

    def ongoing(self, now: float) -> list[ProblemEvent]:
        return [problem for at, problem in self._latest.values() if _is_recent(now, at)]

    def take(self) -> Output:
        pending, self._pending = self._pending, Output([], [], [])
        return pending


def _is_recent(now: float, at: float) -> bool:
    return now - at < ONGOING_SECONDS
