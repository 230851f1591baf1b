"""Active queue management (AQM) for a local flow, at the node where it enters the network.

No other node drops a packet for its delay: relays withhold credit, so an overload queues here.
"""

from math import inf, sqrt

CODEL_TARGET_SECONDS = 0.050
"""Queueing delay that CoDel tolerates. It must exceed the delay that a relay's queue adds
(next_hop.RELAY_QUEUE_SECONDS), or a flow would be signalled for a queue that it cannot shorten."""
CODEL_INTERVAL_SECONDS = 0.200
"""Seconds for which the delay must exceed the target before CoDel's first signal. It should cover a
round trip, so that a sender can react to one signal before it gets the next."""

FLOOD_DELAY_SECONDS = 0.150
"""Queueing delay, in seconds, beyond which a flood (a flow that never slows down) loses packets. It
is well above CoDel's target, so that a flow that reacts to CoDel does not stay at this delay."""
FLOOD_ONSET_SECONDS = 0.800
"""Seconds for which packets must keep arriving, while the delay is at least FLOOD_DELAY_SECONDS, to
count as a flood. The sum of the two keeps the wait under a second, even as a flood begins."""

MIN_QUEUE_PACKETS = 2
"""Packets that must wait behind the departing one for its delay to count as congestion. On a slow
link, sending a single packet can take longer than any target."""


def stretch_for(needed_queue_seconds: float) -> float:
    """Return the factor by which to lengthen the AQM's delay thresholds and intervals.

    It exceeds 1 on a link that needs more queueing delay than CoDel's target to stay busy.
    """
    return max(needed_queue_seconds / CODEL_TARGET_SECONDS, 1.0)


class CoDel:
    """Controlled Delay AQM (RFC 8289), for senders that react to a drop or an ECN mark."""

    __slots__ = ("_next_signal_at", "_signals")

    def __init__(self) -> None:
        self._next_signal_at = inf  # inf while the delay is below the target
        self._signals = 0  # RFC 8289's `count`

    def is_congested(self, now: float, waited: float, behind: int, stretch: float = 1.0) -> bool:
        """Return whether to mark or drop the departing packet.

        It has queued for `waited` seconds, and `behind` packets of its flow are still queued.
        """
        if waited < CODEL_TARGET_SECONDS * stretch or behind < MIN_QUEUE_PACKETS:
            self._next_signal_at = inf
            return False
        if self._next_signal_at == inf:
            # Congestion is back: start marking or dropping at a lower rate than last time. A
            # lasting overload soon restores the old rate.
            self._signals //= 2
            self._next_signal_at = now + CODEL_INTERVAL_SECONDS * stretch
        if now < self._next_signal_at:
            return False
        self._signals += 1
        self._next_signal_at = now + CODEL_INTERVAL_SECONDS * stretch / sqrt(self._signals)
        return True


class FloodDetector:
    """Distinguishes a flood from a burst, for senders that never slow down.

    A burst ends, so all of it is worth delivering. A flood keeps arriving while its queue stays
    long. Once a flood is detected, its stale packets are dropped until the queue has drained.
    """

    __slots__ = ("_is_flood", "_last_arrival", "_late_since")

    def __init__(self) -> None:
        self._last_arrival = -inf
        self._late_since = inf  # since when the delay has been at least FLOOD_DELAY_SECONDS
        self._is_flood = False

    def note_arrival(self, now: float) -> None:
        self._last_arrival = now

    def is_stale(self, now: float, waited: float, behind: int, stretch: float = 1.0) -> bool:
        """Return whether to drop the departing packet, as part of a flood.

        It has queued for `waited` seconds, and `behind` packets of its flow are still queued.
        """
        waited /= stretch
        if waited < FLOOD_DELAY_SECONDS / 2 or behind < MIN_QUEUE_PACKETS:
            self._is_flood = False
        if waited < FLOOD_DELAY_SECONDS or behind < MIN_QUEUE_PACKETS:
            self._late_since = inf
            return False
        self._late_since = min(self._late_since, now)
        if self._last_arrival > self._late_since + FLOOD_ONSET_SECONDS * stretch:
            self._is_flood = True
        return self._is_flood
