"""Congestion control for a link: a window that holds the queueing delay at a target."""

from math import inf

from .rtt import BASE_EPOCH_SECONDS

QUEUE_TARGET_SECONDS = 0.015
"""The lowest target for the queueing delay of datagrams already sent on a link. It is enough to
fill the link; more would tie packets to this link that could still take another next hop."""
STANDING_QUEUE_SECONDS = 0.1
"""How long the delay must stay above its target before the window shrinks. A briefer excess means a
busy processor or channel, and keeping the link full then takes a larger window."""
MIN_WINDOW_BYTES = 5000
"""The initial and smallest window. It lets four full datagrams out, which is enough to make the
receiver send an ACK without delay."""
MAX_WINDOW_BYTES = 2_000_000
"""The largest window: 16 ms at 1 Gbit/s. It also bounds what the receiver must reassemble."""
MAX_GAIN = 0.5
"""The most that one acknowledged byte moves the window, in bytes. Apart from losses and the
periodic cut that empties the queue, the window thus changes by at most half in a round trip."""
LOSS_GAIN = 0.3
"""How far one lost byte shrinks the window, in bytes. Growth at MAX_GAIN makes up for random loss
of up to 60%. Heavier loss still shrinks the window, which bounds it at a policer or a shallow
buffer, where congestion adds no delay."""


class DelayWindow:
    """A congestion window that treats queueing delay as congestion, and tolerates random loss."""

    __slots__ = ("_drain_at", "_on_target_at", "size")

    def __init__(self) -> None:
        self.size: float = MIN_WINDOW_BYTES  # bytes
        self._on_target_at = -inf  # when the delay was last at or below its target
        self._drain_at = -inf  # when to empty the queue next, to measure the base delay

    def acknowledged(
        self, now: float, byte_count: int, in_flight: int, queue_delay: float, rtt: float
    ) -> None:
        """Adjust the window on an ACK. `in_flight` still includes the `byte_count` acknowledged."""
        rtt = max(rtt, queue_delay, 1e-6)
        target = max(QUEUE_TARGET_SECONDS, (rtt - queue_delay) / 4)
        # Scaling the window by (rtt + target - queue_delay) / rtt would put the delay on target.
        # The gain makes half that change per round trip, since the samples are a round trip old.
        gain = min(max((target - queue_delay) / rtt / 2, -MAX_GAIN), MAX_GAIN)
        if queue_delay < target / 4:
            gain = MAX_GAIN  # no sign of a queue: find the link's rate quickly
            self._drain_at = now + BASE_EPOCH_SECONDS
        elif now >= self._drain_at:
            # Shrink the window to empty the queue for a moment. Otherwise a standing queue would be
            # mistaken for part of the base (minimum) delay.
            self._drain_at = now + BASE_EPOCH_SECONDS
            self._resize(self.size * 0.75 * (rtt - queue_delay) / rtt - self.size)
        if gain >= 0:
            self._on_target_at = now
            if in_flight >= self.size / 2:  # do not grow a window that is not being used
                self._resize(gain * byte_count)
        elif now - self._on_target_at >= STANDING_QUEUE_SECONDS:
            self._resize(gain * byte_count)

    def lost(self, byte_count: int) -> None:
        self._resize(-LOSS_GAIN * byte_count)

    def _resize(self, by: float) -> None:
        self.size = min(max(self.size + by, MIN_WINDOW_BYTES), MAX_WINDOW_BYTES)
