"""Congestion control for a link: a window that holds the queueing delay at a target."""

from math import inf

from .rtt import BASE_EPOCH_SECONDS

QUEUE_TARGET_SECONDS = 0.015
"""The queue to keep below the scheduler, where packets can no longer choose their way."""
STANDING_SECONDS = 0.1
"""Only a queue that stands this long shrinks the window. A shorter one is a busy processor or
channel, and it takes a larger window to keep the link full through those, not a smaller."""
MIN_WINDOW_BYTES = 5000
MAX_WINDOW_BYTES = 2_000_000
MAX_GAIN = 0.5
LOSS_WEIGHT = 0.3
"""How far one byte moves the window: at most, when acknowledged; and when lost. So fading of up to
60% costs no window, yet a policer or a shallow buffer, which never shows delay, bounds it."""


class DelayWindow:
    """Steers the queue in front of us to a target. Random loss is not congestion; delay is."""

    __slots__ = ("_drain_at", "_on_target_at", "size")

    def __init__(self) -> None:
        self.size: float = MIN_WINDOW_BYTES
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
            self._drain_at = now + BASE_EPOCH_SECONDS
        elif now >= self._drain_at:
            # Empty the queue for a moment, or it would come to pass for part of the link's delay.
            self._drain_at = now + BASE_EPOCH_SECONDS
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
        self.size = min(max(self.size + by, MIN_WINDOW_BYTES), MAX_WINDOW_BYTES)
