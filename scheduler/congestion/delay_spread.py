"""How much slower than the quickest a path may be, and still be given packets.

A packet on a slow path holds up the rest of its flow, which lengthens TCP's round trip. That pays
only if packets wait at least as long for the quick path anyway. So a slow path is taken up when
they do, and left again when the quick one stands idle: the two are never slower than the one.
"""

from bisect import bisect_right
from collections.abc import Sequence

MIN_SECONDS = 0.005
"""Paths that differ by less count as equally quick."""
CREEP = 0.05
"""A relayed packet has done its waiting at its source, out of our sight. So while those keep the
quickest path busy, the reach grows by this share of the time."""


class DelaySpreadLimit:
    def __init__(self) -> None:
        self._seconds = 0.0
        self._noted_at = 0.0
        self._is_idle = True
        self._is_relaying = False

    def waited(self, seconds: float, *, is_relayed: bool) -> None:
        self._is_relaying = is_relayed
        if seconds > self._seconds:
            self._seconds = seconds

    def note(self, now: float, *, is_idle: bool) -> None:
        """Whether the quickest path could take more, from now on."""
        change = -1.0 if self._is_idle else CREEP * self._is_relaying
        self._seconds = max(self._seconds + change * (now - self._noted_at), 0.0)
        self._noted_at, self._is_idle = now, is_idle

    def count(self, lags: Sequence[float], allowance: float) -> int:
        """How many paths to use, given in order how far each is behind the quickest."""
        self._seconds = min(self._seconds, 2 * lags[-1])
        return bisect_right(lags, self._seconds + max(allowance, MIN_SECONDS))
