"""Measures the recent rate of a stream of events."""

from math import exp

TIME_CONSTANT_SECONDS = 0.05
"""Time constant of the average, in seconds. A shorter one would be noisy between batches of
packets. A longer one would slow the adaptation of the flow-control credit that a relay grants,
which is computed from this rate."""


class RateMeter:
    """An exponentially weighted moving average (EWMA) of events a second."""

    __slots__ = ("_count", "_rate", "_read_at")

    def __init__(self, now: float) -> None:
        self._count = 0  # events since the last reading
        self._rate = 0.0
        self._read_at = now

    def add(self, count: int) -> None:
        self._count += count

    def per_second(self, now: float) -> float:
        """Read the rate, taking the events since the last reading as evenly spread."""
        elapsed = max(now - self._read_at, 1e-6)
        decay = exp(-elapsed / TIME_CONSTANT_SECONDS)
        self._rate = decay * self._rate + (1 - decay) * self._count / elapsed
        self._count = 0
        self._read_at = now
        return self._rate
