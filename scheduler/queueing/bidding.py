"""Sharing by weight, with short queues.

The sum of weight times log(rate) is greatest where each flow's *value*, its weight over its rate,
equals the sum of the prices on its way. So every lane has an account that knows its value, and the
highest bid goes first. That lowers the winner's value and raises the others', until they are level.
Only the ratios of weights matter, and no link waits while there is anything to send.
"""

from math import exp, log

MIN_WEIGHT = 0.001
DEFAULT_WEIGHT = 1.0
MAX_WEIGHT = 1_000_000.0

MEMORY_SECONDS = 1.0
MEMORY_BYTES = 32_000
"""A rate is the mean over both of these. They also bound how far a lane catches up after a lull."""
HEAD_START_SECONDS = 0.25
"""A new lane is taken to have waited this long, so a lone packet goes ahead of any transfer."""
OVERHEAD_BYTES = 120
"""What a packet costs the air beside its own bytes."""
MIN_MARGIN = 0.05
"""The part of its value that a lane may bid for spare air, when tolls ahead would take it all."""

SPLIT_STEP_PER_SECOND = 0.3
SPLIT_HASTE_SECONDS = 0.4
"""A split moves by the first, in the logarithm of its odds. Moves in one direction speed up by as
much again in each of the second: so it is steady when right, and quick when wrong."""
SPLIT_LIMIT = 4.0


class BidAccount:
    """One lane's weight, and its recent rate."""

    __slots__ = (
        "_bytes",
        "_memory_bytes",
        "_reviewed_at",
        "_seconds",
        "tokens",
        "toll",
        "used_at",
        "value",
        "weight",
    )

    def __init__(self, now: float, weight: float, memory_bytes: int = MEMORY_BYTES) -> None:
        self.weight = weight
        self._memory_bytes = memory_bytes
        self.toll = 0.0  # for each byte, further on
        self.tokens = float("inf")  # it fills by `weight` each second, and pays the tolls
        self.used_at = now
        self._reviewed_at = now
        self._seconds = HEAD_START_SECONDS
        self._bytes = float(OVERHEAD_BYTES)
        self.value = weight * self._seconds / self._bytes  # of its next byte, less the toll

    @property
    def rate(self) -> float:
        return self._bytes / self._seconds

    def reweigh(self, weight: float) -> None:
        self.weight = weight

    def set_toll(self, toll: float) -> None:
        self.toll = toll

    def spend(self, now: float, size: int) -> None:
        self.used_at = now
        self._bytes += size
        self.value = self.weight * self._seconds / self._bytes
        if self.toll:
            self.tokens -= self.toll * size
            self.value = max(self.value - self.toll, MIN_MARGIN * self.value)

    def review(self, now: float, saving_seconds: float = 0.0) -> None:
        """Let time pass. The purse holds what comes in during `saving_seconds`."""
        elapsed, self._reviewed_at = now - self._reviewed_at, now
        self._seconds += elapsed
        kept = max(MEMORY_SECONDS / self._seconds, self._memory_bytes / self._bytes)
        if kept < 1:
            self._seconds *= kept
            self._bytes *= kept
        self.tokens = min(self.tokens + self.weight * elapsed, self.weight * saving_seconds)
        self.spend(self.used_at, 0)

    def refilled_at(self) -> float:
        return self._reviewed_at - self.tokens / self.weight


class BidSplit:
    """How a value is divided between one hop and the rest of the way.

    It goes to whichever holds the packets up: onward while the neighbour has no room for them, and
    to this hop while they wait for the link.
    """

    __slots__ = ("_odds", "_run_seconds", "kept")

    def __init__(self) -> None:
        self.kept = 1.0
        self._odds = -SPLIT_LIMIT
        self._run_seconds = 0.0  # of moves in one direction; signed

    def expect(self, hops: int) -> None:
        """Until it has moved, it is even over the hops, which is right if they share a channel."""
        if hops > 1 and not self._run_seconds:
            self._odds = min(log(hops - 1), SPLIT_LIMIT)
            self.kept = 1 / (1 + exp(self._odds))

    def shift(self, seconds: float, *, onward: bool) -> None:
        step = seconds if onward else -seconds
        self._run_seconds = self._run_seconds + step if self._run_seconds * step > 0 else step
        step *= SPLIT_STEP_PER_SECOND * (1 + abs(self._run_seconds) / SPLIT_HASTE_SECONDS)
        self._odds = min(max(self._odds + step, -SPLIT_LIMIT), SPLIT_LIMIT)
        self.kept = 1 / (1 + exp(self._odds))
