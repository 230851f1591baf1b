"""The last node's care for packets: each is delivered once, and each flow in order."""

from collections import OrderedDict
from math import inf
from typing import TypeAlias

from .events import Drop
from .outbox import Outbox
from .packet import Packet
from .seen import SeenSet

MAX_STREAMS = 4096
"""The stream that has been quiet for longest is forgotten first."""
HOLD_SECONDS = 0.25
MAX_HELD = 4096
"""Past either limit, a packet is delivered without waiting further for the one before it."""

_Place: TypeAlias = tuple[bytes, int]  # origin and stream; sequence


class Arrivals:
    def __init__(self, outbox: Outbox) -> None:
        self._outbox = outbox
        self._seen: OrderedDict[bytes, SeenSet] = OrderedDict()
        self._held: OrderedDict[_Place, Packet] = OrderedDict()  # oldest first
        self._follower: dict[_Place, _Place] = {}

    def accept(self, packet: Packet) -> None:
        stream = packet.origin + packet.stream
        seen = self._seen_in(stream)
        if not seen.add(packet.sequence):
            self._outbox.drop(Drop.DUPLICATE)
            return
        place, before = (stream, packet.sequence), (stream, packet.sequence - packet.follows)
        self._held[place] = packet
        if packet.follows and (before[1] not in seen or before in self._held):
            self._follower[before] = place
            if len(self._held) > MAX_HELD:
                self._stop_waiting(next(iter(self._held)))
        else:
            self._deliver_from(place)

    def flush(self, now: float) -> float:
        """Deliver what has waited long enough. Returns when to be called again."""
        while self._held:
            place, packet = next(iter(self._held.items()))
            if now < packet.queued_at + HOLD_SECONDS:
                return packet.queued_at + HOLD_SECONDS
            self._stop_waiting(place)
        return inf

    def _seen_in(self, stream: bytes) -> SeenSet:
        if stream in self._seen:
            self._seen.move_to_end(stream)
        else:
            if len(self._seen) >= MAX_STREAMS:
                self._seen.popitem(last=False)
            self._seen[stream] = SeenSet()
        return self._seen[stream]

    def _stop_waiting(self, place: _Place) -> None:
        """Give up on the gap that this packet waits for, which may lie several packets back."""
        while (before := (place[0], place[1] - self._held[place].follows)) in self._held:
            place = before
        self._follower.pop(before, None)
        self._deliver_from(place)

    def _deliver_from(self, first: _Place) -> None:
        place: _Place | None = first
        while place and place in self._held:
            self._outbox.deliver(self._held.pop(place))
            place = self._follower.pop(place, None)
