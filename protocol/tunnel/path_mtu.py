"""Finds the largest datagram that a path carries, by trying: ICMP is often lost, or false."""

from math import inf

from ferryd.protocol.wire.codec import MIN_DATAGRAM_BYTES

TRIES = 2
"""For each size of a binary search. The largest is tried at every step, lest chance hide it."""
FIRST_PAUSE_SECONDS = 30.0
LAST_PAUSE_SECONDS = 600.0
"""A narrow path is searched again, at intervals that double."""
BLACK_HOLE_LOSSES = 3
BLACK_HOLE_SECONDS = 0.5
"""When so many in a row are lost for so long, while smaller ones pass, the search starts afresh.
If that was only a fade, it costs one round trip of small datagrams."""


class PathMtuDiscovery:
    def __init__(self, largest: int) -> None:
        self.size = MIN_DATAGRAM_BYTES  # known to pass
        self.largest = largest
        self.due_at = -inf
        self.is_searching = True
        self._too_large = largest + 1
        self._out: list[int] = []
        self._failures = 0
        self._pause = FIRST_PAUSE_SECONDS
        self._losses = 0
        self._losing_since = 0.0
        self._smallest_lost = 0

    def trials(self) -> list[int]:
        """The sizes to try, once that is due."""
        self.due_at, self.is_searching = inf, True
        self._out = sorted({(self.size + self._too_large) // 2, self.largest} - {self.size})
        return list(self._out)

    def tried(self, now: float, size: int, *, has_arrived: bool) -> None:
        if size not in self._out:
            return
        self._out.remove(size)
        if has_arrived:
            self.size, self._failures = max(size, self.size), 0
        elif self.size < size < self._too_large and (size < self.largest or size == self.size + 1):
            self._failures += 1
            if self._failures >= TRIES:
                self._too_large, self._failures = size, 0
        if not self._out:
            self._plan(now)

    def arrived(self, size: int) -> None:
        if size >= self._smallest_lost:
            self._losses = 0

    def lost(self, now: float, size: int) -> None:
        if not MIN_DATAGRAM_BYTES < size <= self.size:
            return
        if not self._losses:
            self._losing_since, self._smallest_lost = now, size
        self._losses += 1
        self._smallest_lost = min(size, self._smallest_lost)
        if self._losses >= BLACK_HOLE_LOSSES and now - self._losing_since >= BLACK_HOLE_SECONDS:
            self.size, self._losses, self._pause = MIN_DATAGRAM_BYTES, 0, FIRST_PAUSE_SECONDS
            self.restart()

    def restart(self) -> None:
        """Look for a larger size at once, whatever has failed before."""
        self._too_large, self._failures, self._out = self.largest + 1, 0, []
        self.due_at = -inf if self.size < self.largest else inf

    def _plan(self, now: float) -> None:
        if self._too_large - self.size > 1:
            self.due_at = now
            return
        self.is_searching, self._too_large = False, self.largest + 1
        if self.size < self.largest:
            self.due_at = now + self._pause
            self._pause = min(2 * self._pause, LAST_PAUSE_SECONDS)
