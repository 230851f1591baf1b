"""The last node's care for packets: each is delivered once, and each flow in order."""

from collections import OrderedDict

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.reorder import ReorderBuffer
from ferryd.protocol.common.replay import SeenSet
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.wire.packet import Packet

MAX_STREAMS = 4096
"""The stream that has been quiet for longest is forgotten first."""
HOLD_SECONDS = 0.25
MAX_HELD = 4096


class Egress:
    def __init__(self, output: OutputBuffer) -> None:
        self._output = output
        self._seen: OrderedDict[bytes, SeenSet] = OrderedDict()
        self._order = ReorderBuffer(HOLD_SECONDS, MAX_HELD, output.deliver)
        self.flush = self._order.flush

    def accept(self, packet: Packet) -> None:
        stream = packet.origin + packet.stream
        seen = self._seen_in(stream)
        if packet.shape and not seen.add_range(packet.sequence, packet.count):
            for part in packet.split(1):  # a copy may have been cut up on another way
                self.accept(part)
            return
        if not (packet.shape or seen.add(packet.sequence)):
            self._output.drop(Drop.DUPLICATE)
            return
        place = stream, packet.sequence + packet.count - 1
        before = stream, packet.sequence - packet.follows
        if packet.follows and (before[1] not in seen or before in self._order.held):
            self._order.hold(packet.queued_at, place, packet, before)
        else:
            self._order.release(place, packet)

    def _seen_in(self, stream: bytes) -> SeenSet:
        if stream in self._seen:
            self._seen.move_to_end(stream)
        else:
            if len(self._seen) >= MAX_STREAMS:
                self._seen.popitem(last=False)
            self._seen[stream] = SeenSet()
        return self._seen[stream]
