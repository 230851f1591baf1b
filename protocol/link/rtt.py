"""Round-trip time and queueing delay, as estimated from ACKs."""

from collections import deque
from math import inf

from ferryd.protocol.wire.frames import CLOCK_WRAP

ACK_DELAY_SECONDS = 0.005
"""The longest that a receiver holds an ACK back."""

FIRST_TIMEOUT_SECONDS = 0.250

BASE_EPOCH_SECONDS = 10.0
_BASE_EPOCHS = 3
"""The least delay is remembered this long. Clocks 100 ppm apart drift by 3 ms meanwhile."""

_RECENT_SAMPLES = 3


class RttEstimator:
    """RFC 6298. The handshake gives only a guess, since it may have waited for ARP."""

    __slots__ = ("_is_guess", "_variation", "smoothed")

    def __init__(self, guess: float) -> None:
        self.smoothed = guess
        self._variation = guess / 2
        self._is_guess = True

    def sample(self, seconds: float) -> None:
        if self._is_guess:
            self.smoothed, self._variation, self._is_guess = seconds, seconds / 2, False
            return
        self._variation += (abs(seconds - self.smoothed) - self._variation) / 4
        self.smoothed += (seconds - self.smoothed) / 8

    @property
    def timeout(self) -> float:
        return self.smoothed + max(4 * self._variation, 0.002) + ACK_DELAY_SECONDS

    @property
    def first_probe(self) -> float:
        """How long to wait for an ACK before asking for one."""
        return min(self.timeout, FIRST_TIMEOUT_SECONDS) if self._is_guess else self.timeout


class QueueDelayEstimator:
    """The queue in front of us: the one-way delay, less the least one seen lately.

    The offset between the two clocks cancels. Unlike a round trip, this is blind to the queue in
    the other direction, so two-way traffic does not starve either side.
    """

    __slots__ = ("_epoch_ends", "_first", "_least", "_recent")

    def __init__(self) -> None:
        self._first: int | None = None
        self._least: deque[int] = deque(maxlen=_BASE_EPOCHS)
        self._recent: deque[int] = deque(maxlen=_RECENT_SAMPLES)
        self._epoch_ends = -inf

    def sample(self, sent_at: float, arrival_micros: int) -> float:
        """Add a sample, and return the queue in seconds."""
        transit = arrival_micros - int(sent_at * 1e6)
        if self._first is None:
            self._first = transit
        delay = (transit - self._first + CLOCK_WRAP // 2) % CLOCK_WRAP
        if sent_at >= self._epoch_ends:
            if sent_at >= self._epoch_ends + BASE_EPOCH_SECONDS * _BASE_EPOCHS:
                self._least.clear()
                self._recent.clear()
            self._epoch_ends = sent_at + BASE_EPOCH_SECONDS
            self._least.append(delay)
        elif delay < self._least[-1]:
            self._least[-1] = delay
        self._recent.append(delay)
        return max(min(self._recent) - min(self._least), 0) / 1e6
