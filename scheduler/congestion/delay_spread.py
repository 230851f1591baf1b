"""Limits how much slower than the fastest path a path may be, and still be given packets.

A packet on a slow path holds up the rest of its flow, which lengthens TCP's RTT. That is worth it
only if packets already queue at least as long for the fastest path. So the limit rises with their
waiting time, and falls while the fastest path is idle. Adding a slow path then never slows a flow.
"""

from bisect import bisect_right
from collections.abc import Sequence

MIN_SPREAD_SECONDS = 0.005
"""Paths whose delays differ by less than this count as equally fast, so that noise in the estimates
does not keep one of two similar paths idle."""
RELAY_GROWTH = 0.05
"""Seconds that the limit gains each second while packets relayed from other nodes keep the fastest
path busy. Such packets queue at their source, so their wait cannot be measured here. The growth is
slow, since it is a guess."""


class DelaySpreadLimit:
    """The extra one-way delay, over the fastest path's, that is now acceptable for a packet."""

    def __init__(self) -> None:
        self._limit_seconds = 0.0
        self._updated_at = 0.0
        self._is_idle = True
        self._is_relaying = False

    def note_wait(self, seconds: float, *, is_relayed: bool) -> None:
        """Raise the limit to `seconds`, the time that a packet waited to enter the tunnel."""
        self._is_relaying = is_relayed
        if seconds > self._limit_seconds:
            self._limit_seconds = seconds

    def update(self, now: float, *, is_idle: bool) -> None:
        """Adjust the limit for the time elapsed, and record whether the fastest path is idle."""
        change = -1.0 if self._is_idle else RELAY_GROWTH * self._is_relaying
        self._limit_seconds = max(self._limit_seconds + change * (now - self._updated_at), 0.0)
        self._updated_at, self._is_idle = now, is_idle

    def count_paths(self, extra_delays: Sequence[float], allowance: float) -> int:
        """Return how many of the fastest paths are within the limit.

        `extra_delays` holds each path's delay beyond the fastest path's, in rising order.
        `allowance` is a further delay that is acceptable on top of the limit.
        """
        self._limit_seconds = min(self._limit_seconds, 2 * extra_delays[-1])
        return bisect_right(extra_delays, self._limit_seconds + max(allowance, MIN_SPREAD_SECONDS))
