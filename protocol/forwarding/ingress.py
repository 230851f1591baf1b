"""The first node's care for its own packets to one destination: short queues, then numbers."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from math import inf

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.randomness import RandomBytes
from ferryd.protocol.common.settings import FlowWeight
from ferryd.protocol.wire import ip
from ferryd.protocol.wire.packet import MAX_FOLLOWS, MAX_SEQUENCE, STREAM_BYTES, Packet
from ferryd.scheduler.queueing.aqm import CoDel, FloodGuard, stretch_for
from ferryd.scheduler.queueing.source import LocalFlow

FLOWS = 256
"""For each destination, and each port there that has a weight. Flows that hash alike share a lane,
and are kept in order together."""

ORDER_SECONDS = 1.0
"""Packets of a flow that leave further apart than this are not tied to each other."""


@dataclass(slots=True)
class _Flow:
    codel: CoDel = field(default_factory=CoDel)
    guard: FloodGuard = field(default_factory=FloodGuard)
    last_sequence: int = 0
    last_left_at: float = -inf


class Ingress:
    def __init__(self, random: RandomBytes, weights: Iterable[FlowWeight] = ()) -> None:
        self._random = random
        self._stream = b""
        self._sequence = 0
        self._flows: dict[LocalFlow, _Flow] = {}
        self.weigh(weights)

    def weigh(self, weights: Iterable[FlowWeight]) -> None:
        self._weights = {each.port or 0: each.weight for each in weights}  # 0: for any other port

    def flow_number(self, packet: bytes) -> LocalFlow:
        number = ip.flow_hash(packet) % FLOWS
        if self._weights and (port := ip.destination_port(packet) or 0) in self._weights:
            number += FLOWS * port
        return LocalFlow(number)

    def weight(self, number: LocalFlow) -> float | None:
        """None if the flow has been given none."""
        return self._weights.get(number // FLOWS)

    def enter(self, now: float, packet: Packet) -> LocalFlow:
        """Returns the number of the packet's flow."""
        number = self.flow_number(packet.payload)
        flow = self._flows.get(number)
        if flow is None:
            flow = self._flows[number] = _Flow()
        flow.guard.note_arrival(now)
        return number

    def police(
        self,
        now: float,
        number: LocalFlow,
        packet: Packet,
        behind: int,
        needed_queue_seconds: float,
    ) -> Drop | None:
        """Mark a packet that has waited too long, or say why to drop it."""
        flow, waited = self._flows[number], now - packet.queued_at
        patience = stretch_for(needed_queue_seconds) if needed_queue_seconds else 1.0
        if flow.guard.is_stale(now, waited, behind, patience):
            return Drop.OVERLOAD
        is_congested = flow.codel.is_congested(now, waited, behind, patience)
        if is_congested and ip.reacts_to_congestion(packet.payload):
            marked = ip.mark_congestion(packet.payload)
            if marked is None:
                return Drop.CONGESTION
            packet.payload = marked
        return None

    def stamp(self, now: float, number: LocalFlow, packet: Packet) -> None:
        """Number a packet only as it leaves, so that the last node never waits for one that was
        dropped here."""
        if not self._stream or self._sequence + packet.count - 1 > MAX_SEQUENCE:
            self._stream, self._sequence = self._random(STREAM_BYTES), 0
        packet.stream, packet.sequence = self._stream, self._sequence
        self._sequence += packet.count
        if ip.is_pure_ack(packet.payload):  # a later one says all that it does
            return
        flow = self._flows[number]
        gap = packet.sequence - flow.last_sequence
        if now - flow.last_left_at < ORDER_SECONDS and 0 < gap <= MAX_FOLLOWS:
            packet.follows = gap
        flow.last_sequence, flow.last_left_at = self._sequence - 1, now
