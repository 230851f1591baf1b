"""The dissertation's rate control for a source in back-pressure routing.

A flow's utility is weight * log(rate). The source admits packets while the marginal utility, weight
/ rate, exceeds the price of its own queue.
"""

TICK_SECONDS = 0.005
"""Seconds between two admission decisions (ticks). This is the dissertation's value."""
PACKETS_PER_TICK = 3
"""Packets admitted by one decision, as in the dissertation. It caps a flow at 600 packets a
second."""
RATE_DECAY = 0.999
"""Share of the mean rate that each tick keeps, as in the dissertation. The mean spans about 5 s."""
MAX_CATCH_UP_TICKS = 4
"""The most ticks that one call makes up for. More would turn a late timer into a burst; fewer would
let timer jitter lower the rate."""


class Admission:
    """The rate controller of one flow."""

    __slots__ = ("_rate", "next_at")

    def __init__(self, now: float) -> None:
        self.next_at = now  # when the next tick is due
        self._rate = 0.0  # moving average, in packets a second

    def admit(self, now: float, weight: float, price: float, queued: int, waiting: int) -> int:
        """Return how many of the `waiting` packets may join a queue of `queued` packets.

        The queue's congestion price is `price` times its length in packets.
        """
        ticks = int((now - self.next_at) // TICK_SECONDS) + 1
        self.next_at += ticks * TICK_SECONDS
        self._rate *= RATE_DECAY**ticks
        admitted = 0
        for _ in range(min(ticks, MAX_CATCH_UP_TICKS)):
            if weight > price * (queued + admitted) * self._rate:
                admitted += PACKETS_PER_TICK
        admitted = min(admitted, waiting)
        self._rate += (1 - RATE_DECAY) * admitted / TICK_SECONDS
        return admitted
