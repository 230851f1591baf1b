"""How long a hop takes, and how much to keep in flight over it."""

from collections import deque
from math import inf

from .frames import CLOCK_WRAP

ACK_DELAY_SECONDS = 0.005
"""The longest that a receiver holds an ACK back."""
FIRST_TIMEOUT_SECONDS = 0.250

QUEUE_TARGET_SECONDS = 0.015
"""The queue to keep below the scheduler, where packets can no longer choose their way."""
STANDING_SECONDS = 0.1
"""Only a queue that stands this long shrinks the window. A shorter one is a busy processor or
channel, and it takes a larger window to keep the link full through those, not a smaller."""
LEAST_WINDOW_BYTES = 5000
GREATEST_WINDOW_BYTES = 2_000_000
MAX_GAIN = 0.5
LOSS_WEIGHT = 0.3
"""How far one byte moves the window: at most, when acknowledged; and when lost. So fading of up to
60% costs no window, yet a policer or a shallow buffer, which never shows delay, bounds it."""

_BASE_EPOCH_SECONDS = 10.0
_BASE_EPOCHS = 3
"""The least delay is remembered this long. Clocks 100 ppm apart drift by 3 ms meanwhile."""
_RECENT_SAMPLES = 3


class RoundTrip:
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


class QueueDelay:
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
            if sent_at >= self._epoch_ends + _BASE_EPOCH_SECONDS * _BASE_EPOCHS:
                self._least.clear()
                self._recent.clear()
            self._epoch_ends = sent_at + _BASE_EPOCH_SECONDS
            self._least.append(delay)
        elif delay < self._least[-1]:
            self._least[-1] = delay
        self._recent.append(delay)
        return max(min(self._recent) - min(self._least), 0) / 1e6


class Window:
    """Steers the queue in front of us to a target. Random loss is not congestion; delay is."""

    __slots__ = ("_drain_at", "_on_target_at", "size")

    def __init__(self) -> None:
        self.size: float = LEAST_WINDOW_BYTES
        self._on_target_at = -inf
        self._drain_at = -inf

    def acknowledged(
        self, now: float, count: int, in_flight: int, queue: float, rtt: float
    ) -> None:
        """`in_flight` still includes the `count` bytes just acknowledged."""
        rtt = max(rtt, queue, 1e-6)
        target = max(QUEUE_TARGET_SECONDS, (rtt - queue) / 4)
        # Over one round trip this scales the window by (rtt + target - queue) / rtt, which would
        # put the queue on its target; half of that, since the samples are a round trip old.
        gain = min(max((target - queue) / rtt / 2, -MAX_GAIN), MAX_GAIN)
        if queue < target / 4:
            gain = MAX_GAIN  # no sign of a queue: find the link's rate quickly
            self._drain_at = now + _BASE_EPOCH_SECONDS
        elif now >= self._drain_at:
            # Empty the queue for a moment, or it would come to pass for part of the link's delay.
            self._drain_at = now + _BASE_EPOCH_SECONDS
            self._resize(self.size * 0.75 * (rtt - queue) / rtt - self.size)
        if gain >= 0:
            self._on_target_at = now
            if in_flight >= self.size / 2:  # a window that is not used proves nothing
                self._resize(gain * count)
        elif now - self._on_target_at >= STANDING_SECONDS:
            self._resize(gain * count)

    def lost(self, count: int) -> None:
        self._resize(-LOSS_WEIGHT * count)

    def _resize(self, by: float) -> None:
        self.size = min(max(self.size + by, LEAST_WINDOW_BYTES), GREATEST_WINDOW_BYTES)
