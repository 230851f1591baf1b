"""Flow classification, active queue management (AQM) and sequence numbers at the source node."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from math import inf

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.randomness import RandomBytes
from ferryd.protocol.common.settings import FlowWeight
from ferryd.protocol.wire import ip
from ferryd.protocol.wire.packet import MAX_FOLLOWS, MAX_SEQUENCE, STREAM_BYTES, Packet
from ferryd.scheduler.queueing.aqm import CoDel, FloodDetector, stretch_for
from ferryd.scheduler.queueing.source import LocalFlow

FLOW_BUCKETS = 256
"""Hash buckets for the flows to one destination. Each port with its own fairness weight gets a
separate set of this size. More buckets would cost state; with fewer, more flows would share a
sub-queue and be kept in order as if they were one flow."""

MAX_ORDERED_GAP_SECONDS = 1.0
"""Seconds between two packets of a flow beyond which the destination need not keep them in order.
The earlier one has then most likely arrived or been lost, so waiting for it would only add
delay."""


@dataclass(slots=True)
class _Flow:
    """The AQM and ordering state of one hash bucket."""

    codel: CoDel = field(default_factory=CoDel)
    flood_detector: FloodDetector = field(default_factory=FloodDetector)
    last_sequence: int = 0  # the sequence number of the last packet sent, not counting pure ACKs
    last_left_at: float = -inf


class Ingress:
    """Handles this host's packets to one destination, which are numbered as one stream."""

    def __init__(self, random: RandomBytes, weights: Iterable[FlowWeight] = ()) -> None:
        self._random = random
        # The stream's random id, drawn for the first packet and whenever sequence numbers run out.
        self._stream = b""
        self._sequence = 0  # the next sequence number
        self._flows: dict[LocalFlow, _Flow] = {}
        self.set_weights(weights)

    def set_weights(self, weights: Iterable[FlowWeight]) -> None:
        # Keyed by destination port. Key 0 holds the weight for all ports that are not listed.
        self._weights = {each.port or 0: each.weight for each in weights}

    def flow_number(self, packet: bytes) -> LocalFlow:
        """Return the number of an IP packet's flow, which is its hash bucket.

        A destination port with its own fairness weight has a separate range of numbers.
        """
        number = ip.flow_hash(packet) % FLOW_BUCKETS
        if self._weights and (port := ip.destination_port(packet) or 0) in self._weights:
            number += FLOW_BUCKETS * port
        return LocalFlow(number)

    def weight(self, number: LocalFlow) -> float | None:
        """Return the flow's configured fairness weight, or None if it has none."""
        return self._weights.get(number // FLOW_BUCKETS)

    def note_arrival(self, now: float, packet: Packet) -> LocalFlow:
        """Record that a packet is joining its flow's sub-queue. Returns the flow's number."""
        number = self.flow_number(packet.payload)
        flow = self._flows.get(number)
        if flow is None:
            flow = self._flows[number] = _Flow()
        flow.flood_detector.note_arrival(now)
        return number

    def apply_aqm(
        self,
        now: float,
        number: LocalFlow,
        packet: Packet,
        behind: int,
        needed_queue_seconds: float,
    ) -> Drop | None:
        """Run AQM on a departing packet. Returns the reason to drop it, or None to send it.

        A packet that supports ECN is marked for congestion instead of being dropped. `behind` is
        the number of packets still in its sub-queue, and `needed_queue_seconds` is the queueing
        delay that the outgoing link needs to stay busy.
        """
        flow, waited = self._flows[number], now - packet.queued_at
        stretch = stretch_for(needed_queue_seconds) if needed_queue_seconds else 1.0
        if flow.flood_detector.is_stale(now, waited, behind, stretch):
            return Drop.OVERLOAD
        is_congested = flow.codel.is_congested(now, waited, behind, stretch)
        if is_congested and ip.reacts_to_congestion(packet.payload):
            marked = ip.mark_congestion(packet.payload)
            if marked is None:
                return Drop.CONGESTION
            packet.payload = marked
        return None

    def assign_sequence(self, now: float, number: LocalFlow, packet: Packet) -> None:
        """Give a departing packet its sequence number, and name its predecessor in its flow.

        Packets are numbered only as they leave, so the destination never waits for one that was
        dropped here.
        """
        if not self._stream or self._sequence + packet.count - 1 > MAX_SEQUENCE:
            self._stream, self._sequence = self._random(STREAM_BYTES), 0
        packet.stream, packet.sequence = self._stream, self._sequence
        self._sequence += packet.count
        if ip.is_pure_ack(packet.payload):  # ACKs are cumulative, so their order does not matter
            return
        flow = self._flows[number]
        gap = packet.sequence - flow.last_sequence
        if now - flow.last_left_at < MAX_ORDERED_GAP_SECONDS and 0 < gap <= MAX_FOLLOWS:
            packet.follows = gap
        flow.last_sequence, flow.last_left_at = self._sequence - 1, now
