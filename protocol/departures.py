"""The first node's care for its own packets to one destination: short queues, then numbers."""

from dataclasses import dataclass, field
from math import inf

from ferryd.scheduler.aqm import CoDel, FloodGuard

from . import ip
from .events import Drop
from .identity import RandomBytes
from .packet import MAX_FOLLOWS, MAX_SEQUENCE, STREAM_BYTES, Packet

FLOWS = 256
"""For each destination. Flows that hash alike share a lane, and are kept in order together."""

ORDER_SECONDS = 1.0
"""Packets of a flow that leave further apart than this are not tied to each other."""


def flow_number(packet: bytes) -> int:
    return ip.flow_hash(packet) % FLOWS


@dataclass(slots=True)
class _Flow:
    codel: CoDel = field(default_factory=CoDel)
    guard: FloodGuard = field(default_factory=FloodGuard)
    last_sequence: int = 0
    last_left_at: float = -inf


class Departures:
    def __init__(self, random: RandomBytes) -> None:
        self._random = random
        self._stream = b""
        self._sequence = 0
        self._flows: dict[int, _Flow] = {}

    def enter(self, now: float, packet: Packet) -> int:
        """Returns the number of the packet's flow."""
        number = flow_number(packet.payload)
        flow = self._flows.get(number)
        if flow is None:
            flow = self._flows[number] = _Flow()
        flow.guard.last_arrival = now
        return number

    def police(self, now: float, number: int, packet: Packet, behind: int) -> Drop | None:
        """Mark a packet that has waited too long, or say why to drop it."""
        flow, waited = self._flows[number], now - packet.queued_at
        if flow.guard.is_stale(now, waited, behind):
            return Drop.OVERLOAD
        if flow.codel.is_congested(now, waited, behind) and ip.heeds_congestion(packet.payload):
            marked = ip.mark_congestion(packet.payload)
            if marked is None:
                return Drop.CONGESTION
            packet.payload = marked
        return None

    def stamp(self, now: float, number: int, packet: Packet) -> None:
        """Number a packet only as it leaves, so that the last node never waits for one that was
        dropped here."""
        if not self._stream or self._sequence > MAX_SEQUENCE:
            self._stream, self._sequence = self._random(STREAM_BYTES), 0
        flow = self._flows[number]
        gap = self._sequence - flow.last_sequence
        if now - flow.last_left_at < ORDER_SECONDS and 0 < gap <= MAX_FOLLOWS:
            packet.follows = gap
        packet.stream, packet.sequence = self._stream, self._sequence
        flow.last_sequence, flow.last_left_at = self._sequence, now
        self._sequence += 1
