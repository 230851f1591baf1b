"""Weighted proportional fairness, by bids instead of long queues.

The goal is to maximise the sum of weight * log(rate). At that optimum each flow's marginal utility,
weight / rate, equals the sum of the congestion prices on its route. So each sub-queue has an
account that tracks its marginal utility (its *value*), and the highest bid sends first. Sending
lowers the winner's value and waiting raises the others', until all are equal.

A *toll* is the congestion price that a distant queue advertises. A *split* divides a value between
the bid for this hop and the bids for the rest of the route.

Only the ratios of weights matter, and a low weight never leaves a link idle.
"""

from math import exp, log

MIN_WEIGHT = 0.001
"""The smallest weight that a user may give: a thousandth of the default."""
DEFAULT_WEIGHT = 1.0
"""The weight of a flow or file transfer that has been given none."""
MAX_WEIGHT = 1_000_000.0
"""The largest weight that a user may give. A file transfer's id encodes its weight in 512
logarithmic steps, so a wider range would make each step coarser."""

RATE_WINDOW_SECONDS = 1.0
"""The fewest seconds over which a rate is averaged. A longer window gives steadier bids, but lets a
sub-queue take the link for longer to catch up after a pause."""
RATE_WINDOW_BYTES = 32_000
"""The fewest bytes over which a rate is averaged. That is about 20 full packets, so that one packet
changes a slow flow's bid only a little."""
HEAD_START_SECONDS = 0.25
"""Seconds that a new sub-queue is assumed to have waited. That gives it a high first bid, so a lone
packet goes ahead of a bulk transfer."""
OVERHEAD_BYTES = 120
"""Estimated airtime, in bytes, that a packet costs beyond its own length, for headers and ACKs."""
MIN_BID_SHARE = 0.05
"""Share of its marginal utility that a sub-queue still bids when the tolls on its route would take
all of it. The bid stays above zero, so the sub-queue can use spare airtime."""

SPLIT_STEP_PER_SECOND = 0.3
"""Initial speed of a BidSplit, in log-odds a second. A much faster split would oscillate around its
balance, and a much slower one would lag behind a change of bottleneck."""
SPLIT_ACCELERATION_SECONDS = 0.4
"""Seconds of movement in one direction that add another SPLIT_STEP_PER_SECOND to a split's speed. A
split is therefore steady near its balance, and quick when far from it."""
MAX_SPLIT_LOG_ODDS = 4.0
"""Bound on a split's log-odds. This hop and the rest of the route each keep at least about 2% of
the value, so a split can soon swing back."""


class BidAccount:
    """One sub-queue's weight, recent rate and marginal utility, and a token bucket for tolls."""

    __slots__ = (
        "_bytes",
        "_reviewed_at",
        "_seconds",
        "_window_bytes",
        "tokens",
        "toll",
        "used_at",
        "value",
        "weight",
    )

    def __init__(self, now: float, weight: float, window_bytes: int = RATE_WINDOW_BYTES) -> None:
        self.weight = weight
        self._window_bytes = window_bytes
        self.toll = 0.0  # the congestion price of one byte on the rest of the route
        self.tokens = float("inf")  # grows by `weight` a second, and falls by `toll` a byte
        self.used_at = now
        self._reviewed_at = now
        self._seconds = HEAD_START_SECONDS  # the length of the averaging window
        self._bytes = float(OVERHEAD_BYTES)  # bytes sent in the averaging window
        self.value = weight * self._seconds / self._bytes  # marginal utility, less the toll

    @property
    def rate(self) -> float:
        """The recent rate, in bytes a second."""
        return self._bytes / self._seconds

    def reweigh(self, weight: float) -> None:
        self.weight = weight

    def set_toll(self, toll: float) -> None:
        self.toll = toll

    def spend(self, now: float, size: int) -> None:
        """Count `size` bytes as sent, pay their toll, and recompute `value`."""
        self.used_at = now
        self._bytes += size
        self.value = self.weight * self._seconds / self._bytes
        if self.toll:
            self.tokens -= self.toll * size
            self.value = max(self.value - self.toll, MIN_BID_SHARE * self.value)

    def review(self, now: float, burst_seconds: float = 0.0) -> None:
        """Advance the rate window, and refill the token bucket up to `burst_seconds` of tokens."""
        elapsed, self._reviewed_at = now - self._reviewed_at, now
        self._seconds += elapsed
        decay = max(RATE_WINDOW_SECONDS / self._seconds, self._window_bytes / self._bytes)
        if decay < 1:
            self._seconds *= decay
            self._bytes *= decay
        self.tokens = min(self.tokens + self.weight * elapsed, self.weight * burst_seconds)
        self.spend(self.used_at, 0)

    def refilled_at(self) -> float:
        """Return when `tokens`, if negative, will be back at zero."""
        return self._reviewed_at - self.tokens / self.weight


class BidSplit:
    """Divides a marginal utility between the bid for one hop and the rest of the route.

    The split moves toward the bottleneck: downstream while the neighbour grants no credit, and to
    this hop while packets wait for the link.
    """

    __slots__ = ("_log_odds", "_run_seconds", "local_share")

    def __init__(self) -> None:
        self.local_share = 1.0  # the share that is bid for this hop
        self._log_odds = -MAX_SPLIT_LOG_ODDS  # log(downstream share / local share)
        self._run_seconds = 0.0  # time spent moving in one direction; positive for downstream

    def spread_evenly(self, hops: int) -> None:
        """Split evenly over a route of `hops` hops, unless the split has already shifted.

        An even split is the right one if all the hops share one channel.
        """
        if hops > 1 and not self._run_seconds:
            self._log_odds = min(log(hops - 1), MAX_SPLIT_LOG_ODDS)
            self.local_share = 1 / (1 + exp(self._log_odds))

    def shift(self, seconds: float, *, downstream: bool) -> None:
        """Move the split for `seconds`, either downstream or toward this hop."""
        step = seconds if downstream else -seconds
        self._run_seconds = self._run_seconds + step if self._run_seconds * step > 0 else step
        step *= SPLIT_STEP_PER_SECOND * (1 + abs(self._run_seconds) / SPLIT_ACCELERATION_SECONDS)
        self._log_odds = min(max(self._log_odds + step, -MAX_SPLIT_LOG_ODDS), MAX_SPLIT_LOG_ODDS)
        self.local_share = 1 / (1 + exp(self._log_odds))
