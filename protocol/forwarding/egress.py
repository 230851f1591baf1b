"""Duplicate detection and reordering at the destination node, before packets reach the host."""

from collections import OrderedDict

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.reorder import ReorderBuffer
from ferryd.protocol.common.replay import SeenSet
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.wire.packet import Packet

MAX_STREAMS = 4096
"""The most streams (one origin's numbered packets) that are checked for duplicates: one for each
node of a full link-state database. Beyond that, the stream quiet for longest is forgotten."""
HOLD_SECONDS = 0.25
"""Seconds that a packet waits for its predecessor in its flow. A longer wait would restore the
order across slower routes, but stall the flow for longer when the predecessor is lost."""
MAX_HELD = 4096
"""The most packets that wait for a predecessor. It bounds memory, to about 8 MB with 1,500-byte
packets. Beyond that, the oldest is delivered out of order."""


class Egress:
    """Delivers each packet once, and each flow in order.

    A *stream* is the numbered sequence of all packets from one origin to this node.
    """

    def __init__(self, output: OutputBuffer) -> None:
        self._output = output
        self._seen: OrderedDict[bytes, SeenSet] = OrderedDict()  # by stream id, in LRU order
        self._reorder_buffer = ReorderBuffer(HOLD_SECONDS, MAX_HELD, output.deliver)
        self.flush = self._reorder_buffer.flush

    def accept(self, packet: Packet) -> None:
        stream = packet.origin + packet.stream
        seen = self._seen_in(stream)
        if packet.shape and not seen.add_range(packet.sequence, packet.count):
            # Parts of this train (TSO/GSO super-packet) may already have come by another route, so
            # check each of its packets separately.
            for part in packet.split(1):
                self.accept(part)
            return
        if not (packet.shape or seen.add(packet.sequence)):
            self._output.drop(Drop.DUPLICATE)
            return
        key = stream, packet.sequence + packet.count - 1
        predecessor = stream, packet.sequence - packet.follows
        if packet.follows and (
            predecessor[1] not in seen or predecessor in self._reorder_buffer.held
        ):
            self._reorder_buffer.hold(packet.queued_at, key, packet, predecessor)
        else:
            self._reorder_buffer.release(key, packet)

    def _seen_in(self, stream: bytes) -> SeenSet:
        """Return the sequence numbers seen in a stream, and mark the stream as recently used."""
        if stream in self._seen:
            self._seen.move_to_end(stream)
        else:
            if len(self._seen) >= MAX_STREAMS:
                self._seen.popitem(last=False)
            self._seen[stream] = SeenSet()
        return self._seen[stream]
