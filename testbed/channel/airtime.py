"""The times at which one radio transmits: for finding collisions, and its busiest hour."""

from collections import deque

HOUR_SECONDS = 3600.0
"""The period over which a duty cycle is measured, in seconds."""
_ROUNDING_SECONDS = 1e-9
"""Transmissions that overlap by less than this, in seconds, only touch."""


class AirtimeLog:
    def __init__(self, memory_seconds: float) -> None:
        """`overlaps` may be asked about times up to `memory_seconds` before the latest start."""
        self.busiest_hour = 0.0  # the most seconds on the air in any hour
        self._memory_seconds = memory_seconds
        self._recent: deque[tuple[float, float]] = deque()  # each transmission's start and end
        self._last_hour: deque[tuple[float, float]] = deque()
        self._last_hour_seconds = 0.0

    def add(self, start: float, end: float) -> None:
        """Record a transmission, which must begin no sooner than the last one ends."""
        self._recent.append((start, end))
        while self._recent[0][1] < start - self._memory_seconds:
            self._recent.popleft()
        # The busiest hour can always be taken to end where a transmission does.
        self._last_hour.append((start, end))
        self._last_hour_seconds += end - start
        while self._last_hour[0][1] <= end - HOUR_SECONDS:
            old_start, old_end = self._last_hour.popleft()
            self._last_hour_seconds -= old_end - old_start
        before_the_hour = max(end - HOUR_SECONDS - self._last_hour[0][0], 0.0)
        self.busiest_hour = max(self.busiest_hour, self._last_hour_seconds - before_the_hour)

    def overlaps(self, start: float, end: float) -> bool:
        """Whether the radio transmits at any time between `start` and `end`."""
        for own_start, own_end in reversed(self._recent):
            if own_start < end - _ROUNDING_SECONDS:
                return own_end > start + _ROUNDING_SECONDS
        return False
