"""The recent rate of a stream of events."""

from math import exp

MEMORY_SECONDS = 0.05


class RateMeter:
    """An exponentially weighted rate."""

    __slots__ = ("_count", "_rate", "_read_at")

    def __init__(self, now: float) -> None:
        self._count = 0
        self._rate = 0.0
        self._read_at = now

    def add(self, count: int) -> None:
        self._count += count

    def per_second(self, now: float) -> float:
        """Read the rate, taking the events since the last reading as evenly spread."""
        elapsed = max(now - self._read_at, 1e-6)
        kept = exp(-elapsed / MEMORY_SECONDS)
        self._rate = kept * self._rate + (1 - kept) * self._count / elapsed
        self._count = 0
        self._read_at = now
        return self._rate
