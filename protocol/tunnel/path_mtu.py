"""Path MTU discovery by probing, much as in RFC 8899, since ICMP is often lost or wrong."""

from math import inf

from ferryd.protocol.wire.codec import MIN_DATAGRAM_BYTES

PROBES_PER_SIZE = 2
"""Lost probes after which a size counts as too large, since one loss may be random. The largest
size is probed at every step of the binary search, so that random loss cannot hide it."""
MIN_SEARCH_INTERVAL_SECONDS = 30.0
"""The wait before the search is first repeated on a path whose MTU proved small. The wait is short,
in case a signal fade spoilt the search, and doubles after each search."""
MAX_SEARCH_INTERVAL_SECONDS = 600.0
"""The longest wait between searches: the same as RFC 8899's PMTU_RAISE_TIMER."""
BLACK_HOLE_LOSSES = 3
"""Large datagrams that must be lost in a row, while smaller ones pass, to suggest a black hole. The
search then starts again from the minimum size. One or two losses are often random."""
BLACK_HOLE_SECONDS = 0.5
"""The losses that suggest a black hole must also span this long, to rule out a brief fade. A false
alarm costs only one RTT of small datagrams."""


class PathMtuDiscovery:
    """A binary search for the largest datagram that passes. Sizes exclude IP and UDP headers."""

    def __init__(self, largest: int) -> None:
        self.size = MIN_DATAGRAM_BYTES  # the largest size that is known to pass
        self.largest = largest  # the upper bound of the search
        self.due_at = -inf  # when to send the next probes
        self.is_searching = True
        self._too_large = largest + 1  # the smallest size that is known to fail
        self._probing: list[int] = []  # sizes of the probes in flight
        self._failures = 0  # lost probes at this step of the search
        self._interval = MIN_SEARCH_INTERVAL_SECONDS
        self._losses = 0  # consecutive losses of large datagrams, which may mean a black hole
        self._losing_since = 0.0
        self._smallest_lost = 0

    def probe_sizes(self) -> list[int]:
        """Begin a step of the search, and return the sizes to probe. Call it at `due_at`."""
        self.due_at, self.is_searching = inf, True
        self._probing = sorted({(self.size + self._too_large) // 2, self.largest} - {self.size})
        return list(self._probing)

    def probe_resolved(self, now: float, size: int, *, has_arrived: bool) -> None:
        """Narrow the search with the outcome of one probe."""
        if size not in self._probing:
            return
        self._probing.remove(size)
        if has_arrived:
            self.size, self._failures = max(size, self.size), 0
        elif self.size < size < self._too_large and (size < self.largest or size == self.size + 1):
            self._failures += 1
            if self._failures >= PROBES_PER_SIZE:
                self._too_large, self._failures = size, 0
        if not self._probing:
            self._schedule(now)

    def arrived(self, size: int) -> None:
        """Note an arrival. A datagram as large as one recently lost rules out a black hole."""
        if size >= self._smallest_lost:
            self._losses = 0

    def lost(self, now: float, size: int) -> None:
        """Note the loss of a datagram that is not an MTU probe. Search again after a black hole."""
        if not MIN_DATAGRAM_BYTES < size <= self.size:
            return
        if not self._losses:
            self._losing_since, self._smallest_lost = now, size
        self._losses += 1
        self._smallest_lost = min(size, self._smallest_lost)
        if self._losses >= BLACK_HOLE_LOSSES and now - self._losing_since >= BLACK_HOLE_SECONDS:
            self.size, self._losses, self._interval = (
                MIN_DATAGRAM_BYTES,
                0,
                MIN_SEARCH_INTERVAL_SECONDS,
            )
            self.restart()

    def restart(self) -> None:
        """Look for a larger size at once, whatever has failed before."""
        self._too_large, self._failures, self._probing = self.largest + 1, 0, []
        self.due_at = -inf if self.size < self.largest else inf

    def _schedule(self, now: float) -> None:
        """Schedule the search's next step, or the next search if this one has finished."""
        if self._too_large - self.size > 1:
            self.due_at = now
            return
        self.is_searching, self._too_large = False, self.largest + 1
        if self.size < self.largest:
            self.due_at = now + self._interval
            self._interval = min(2 * self._interval, MAX_SEARCH_INTERVAL_SECONDS)
