"""Keeps a local flow's queue short, at the node where the flow enters the network.

Nothing is dropped for delay anywhere else: relays push back until the queue stands here.
"""

from math import inf, sqrt

CODEL_TARGET_SECONDS = 0.050
"""Above a relay's share of the delay (carry.RELAY_QUEUE_SECONDS), or a flow would be blamed for a
queue that it cannot shorten."""
CODEL_INTERVAL_SECONDS = 0.200

FLOOD_DELAY_SECONDS = 0.150
FLOOD_ONSET_SECONDS = 0.800
"""Together these keep the wait under a second, even as a flood begins."""

MIN_QUEUE = 2
"""On a slow link one packet can take longer than any target. So few packets are never a queue."""


def stretch_for(needed_queue_seconds: float) -> float:
    """All of those times are stretched by this much, before a link that needs a longer queue."""
    return max(needed_queue_seconds / CODEL_TARGET_SECONDS, 1.0)


class CoDel:
    """RFC 8289, for senders that slow down when they are told to."""

    __slots__ = ("_next_signal", "_signals")

    def __init__(self) -> None:
        self._next_signal = inf
        self._signals = 0

    def is_congested(self, now: float, waited: float, behind: int, patience: float = 1.0) -> bool:
        """Should the packet that leaves now be marked or dropped?"""
        if waited < CODEL_TARGET_SECONDS * patience or behind < MIN_QUEUE:
            self._next_signal = inf
            return False
        if self._next_signal == inf:
            # Resume below the last episode's pace. A standing overload soon climbs back to it.
            self._signals //= 2
            self._next_signal = now + CODEL_INTERVAL_SECONDS * patience
        if now < self._next_signal:
            return False
        self._signals += 1
        self._next_signal = now + CODEL_INTERVAL_SECONDS * patience / sqrt(self._signals)
        return True


class FloodGuard:
    """Tells a flood from a burst, for senders that never slow down.

    A burst ends, so all of it is worth delivering. A flood keeps arriving while its queue stays
    long; from then on its stale packets are shed, until the queue has gone.
    """

    __slots__ = ("_flooded", "_last_arrival", "_late_since")

    def __init__(self) -> None:
        self._last_arrival = -inf
        self._late_since = inf
        self._flooded = False

    def note_arrival(self, now: float) -> None:
        self._last_arrival = now

    def is_stale(self, now: float, waited: float, behind: int, patience: float = 1.0) -> bool:
        """Should the packet that leaves now be dropped?"""
        waited /= patience
        if waited < FLOOD_DELAY_SECONDS / 2 or behind < MIN_QUEUE:
            self._flooded = False
        if waited < FLOOD_DELAY_SECONDS or behind < MIN_QUEUE:
            self._late_since = inf
            return False
        self._late_since = min(self._late_since, now)
        if self._last_arrival > self._late_since + FLOOD_ONSET_SECONDS * patience:
            self._flooded = True
        return self._flooded
