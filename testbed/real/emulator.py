"""The process that carries real frames through the model of the air.

It lives in a namespace that holds the far end of each emulated interface. A frame enters the model
at the time that the kernel stamped on it, so a pause of this process delays frames but bends no
rate. How long it delays them is measured, and told.
"""

import os
import select
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from ferryd.protocol.wire import ip
from ferryd.testbed.channel.event_queue import EventQueue
from ferryd.testbed.channel.medium import Loss, Medium, Station
from ferryd.testbed.channel.parameters import ETHERNET_BYTES, Condition
from ferryd.testbed.scenario.model import Link, Node

from .processes import line_to_lab
from .sniffer import Sniffer

LATE_SECONDS = 0.005
BATCH = 64
_MAX_SLEEP_SECONDS = 60.0


def far_end(link: Link, node: Node) -> str:
    return f"air{link.number}.{node.number}"


class Change(NamedTuple):
    link: int
    condition: Condition


class Spent(NamedTuple):
    link: int
    contact: int


@dataclass(slots=True)
class Strain:
    """Since the lab's time zero."""

    frames: int = 0
    late_frames: int = 0
    worst_lateness: float = 0.0
    missed_frames: int = 0


class Figures(NamedTuple):
    strain: Strain
    tallies: dict[int, dict[str, Any]]


RESET, ASK = "reset", "ask"


class _Emulator:
    def __init__(self, links: list[Link], seed: int, tell: Callable[[object], None]) -> None:
        self._tell = tell
        self._sniffer = Sniffer()
        self._event_queue = EventQueue(time.monotonic())
        self._media: dict[int, Medium] = {}
        self._ends: dict[str, tuple[Medium, Station, dict[bytes, Station]]] = {}
        self._strain = Strain()
        self._missed_before = 0
        for link in links:
            medium = self._media[link.number] = link.medium(self._event_queue, seed)
            medium.on_spent = partial(self._spent, link.number)
            medium.flow_of = _flow_of
            by_address: dict[bytes, Station] = {}
            for node, air in zip(link.ends, link.airs, strict=True):
                station = medium.join(air, partial(self._hand_over, medium, far_end(link, node)))
                by_address[link.hardware_address(node)] = station
                self._ends[far_end(link, node)] = medium, station, by_address
            medium.apply(link.first_condition())

    def fileno(self) -> int:
        return self._sniffer.socket.fileno()

    def work(self) -> float:
        """Returns how long it may sleep."""
        offset = time.time() - (now := time.monotonic())
        event_queue, count = self._event_queue, 0
        for interface, stamp, frame in self._sniffer.read(BATCH):
            count += 1
            if end := self._ends.get(interface):
                event_queue.advance(min(stamp - offset, time.monotonic()))
                _launch(*end, frame)
        if count == BATCH:
            return 0.0  # earlier frames may still wait, so the model's time must too
        event_queue.advance(now)
        return min(max(event_queue.next_at - time.monotonic(), 0.0), _MAX_SLEEP_SECONDS)

    def obey(self, order: object) -> None:
        if isinstance(order, Change):
            self._media[order.link].apply(order.condition)
        elif order == RESET:
            self._strain, self._missed_before = Strain(), self._sniffer.missed()
        elif order == ASK:
            self._strain.missed_frames = self._sniffer.missed() - self._missed_before
            self._tell(Figures(self._strain, {n: m.tally() for n, m in self._media.items()}))

    def _spent(self, link: int, contact: int) -> None:
        self._tell(Spent(link, contact))

    def _hand_over(self, medium: Medium, interface: str, _sender: Station, frame: bytes) -> None:
        try:
            self._sniffer.socket.sendto(frame, (interface, 0))
        except OSError:  # the interface is down
            medium.drops[Loss.OUT_OF_RANGE] += 1
        strain, lateness = self._strain, time.monotonic() - self._event_queue.now
        strain.frames += 1
        strain.late_frames += lateness > LATE_SECONDS
        strain.worst_lateness = max(strain.worst_lateness, lateness)


def _flow_of(frame: bytes) -> int:
    packet = frame[ETHERNET_BYTES:]
    return ip.flow_hash(packet) if ip.destination(packet) else 0


def _launch(
    medium: Medium, sender: Station, by_address: dict[bytes, Station], frame: bytes
) -> None:
    kind, tos = frame[12:14], 0
    if kind == b"\x86\xdd":
        tos = int.from_bytes(frame[14:16]) >> 4 & 0xFF
    elif kind == b"\x08\x00":
        tos = int.from_bytes(frame[15:16])
    to = by_address.get(frame[:6])
    if to or frame[0] & 1:
        medium.send(sender, to, len(frame), tos, frame)
    else:
        medium.drops[Loss.OUT_OF_RANGE] += 1


def main() -> None:
    with suppress(PermissionError):  # the air waits for no daemon; being nice is not enough
        os.sched_setscheduler(0, os.SCHED_RR, os.sched_param(1))
    line = line_to_lab()
    links, seed = line.recv()
    emulator = _Emulator(links, seed, line.send)
    line.send(None)
    while True:
        # Of the ways to wait, only select() takes less than a millisecond.
        ready, _, _ = select.select([emulator.fileno(), line.fileno()], [], [], emulator.work())
        if line.fileno() in ready:
            emulator.work()
            emulator.obey(line.recv())
