"""Round-trip time and queueing delay, as estimated from ACKs."""

from collections import deque
from math import inf

from ferryd.protocol.wire.frames import CLOCK_WRAP

ACK_DELAY_SECONDS = 0.005
"""The longest that a receiver delays an ACK, to cover more datagrams with it. The sender's timeout
must include this, so it is short."""

MAX_FIRST_PROBE_SECONDS = 0.250
"""The longest wait for an ACK before the first RTT sample. The handshake's RTT may include a
second's wait for ARP, so a timeout based on it would be slow to recover an early loss. Only
what the handshake took beyond that second can lengthen the wait."""
ARP_SECONDS = 1.0  # after which the kernel repeats a lost ARP request or neighbour solicitation

BASE_EPOCH_SECONDS = 10.0
"""The period over which each minimum of the one-way delay is taken. The congestion window shrinks
to empty the queue once in each period, so a shorter period costs throughput."""
_BASE_EPOCHS = 3
"""The base delay is the lowest one-way delay in this many periods of BASE_EPOCH_SECONDS. In those
30 s, clocks that differ by 100 ppm drift by 3 ms."""

_RECENT_SAMPLES = 3
"""The current delay is the lowest of this many samples, which filters out brief spikes."""


class RttEstimator:
    """Smoothed RTT and timeout, as in RFC 6298.

    The handshake's RTT is only a guess, since it may have waited for ARP: the first sample replaces
    it.
    """

    __slots__ = ("_is_guess", "_variation", "lowest", "smoothed")

    def __init__(self, guess: float) -> None:
        self.smoothed = guess
        self.lowest = 0.0  # of all samples, or 0 before the first
        self._variation = guess / 2
        self._is_guess = True

    def sample(self, seconds: float) -> None:
        if seconds < self.lowest or self._is_guess:
            self.lowest = seconds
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
        """The seconds to wait for an ACK before sending a ping."""
        longest = max(MAX_FIRST_PROBE_SECONDS, 2 * (self.smoothed - ARP_SECONDS))
        return min(self.timeout, longest) if self._is_guess else self.timeout


class QueueDelayEstimator:
    """Estimates the queueing delay toward the neighbour: the one-way delay less its recent minimum.

    The offset between the two clocks cancels. Unlike an RTT, this ignores the queue in the other
    direction, so two-way traffic does not starve either side.
    """

    __slots__ = ("_epoch_ends", "_first_transit", "_minima", "_recent")

    def __init__(self) -> None:
        # The first one-way transit time. Delays are measured from it, so that the clocks may wrap.
        self._first_transit: int | None = None
        # The lowest delay in each period of BASE_EPOCH_SECONDS, in microseconds.
        self._minima: deque[int] = deque(maxlen=_BASE_EPOCHS)
        self._recent: deque[int] = deque(maxlen=_RECENT_SAMPLES)
        self._epoch_ends = -inf

    def sample(self, sent_at: float, arrival_micros: int) -> float:
        """Add a sample, and return the queueing delay in seconds."""
        transit = arrival_micros - int(sent_at * 1e6)
        if self._first_transit is None:
            self._first_transit = transit
        delay = (transit - self._first_transit + CLOCK_WRAP // 2) % CLOCK_WRAP
        if sent_at >= self._epoch_ends:
            if sent_at >= self._epoch_ends + BASE_EPOCH_SECONDS * _BASE_EPOCHS:
                self._minima.clear()
                self._recent.clear()
            self._epoch_ends = sent_at + BASE_EPOCH_SECONDS
            self._minima.append(delay)
        elif delay < self._minima[-1]:
            self._minima[-1] = delay
        self._recent.append(delay)
        return max(min(self._recent) - min(self._minima), 0) / 1e6
