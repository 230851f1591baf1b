"""The dissertation's rate control: a source admits packets while its queue is cheap enough."""

TICK_SECONDS = 0.005
PACKETS_PER_TICK = 3
RATE_MEMORY = 0.999
"""The part of the mean rate that each tick keeps."""
LATEST_TICKS = 4
"""A timer that is late makes up for at most this many."""


class Admission:
    """For a flow whose utility is its weight times the logarithm of its rate."""

    __slots__ = ("_rate", "next_at")

    def __init__(self, now: float) -> None:
        self.next_at = now
        self._rate = 0.0  # packets a second

    def admit(self, now: float, weight: float, price: float, queued: int, waiting: int) -> int:
        """How many of the `waiting` packets may join the `queued`, each of which costs `price`."""
        ticks = int((now - self.next_at) // TICK_SECONDS) + 1
        self.next_at += ticks * TICK_SECONDS
        self._rate *= RATE_MEMORY**ticks
        admitted = 0
        for _ in range(min(ticks, LATEST_TICKS)):
            if weight > price * (queued + admitted) * self._rate:
                admitted += PACKETS_PER_TICK
        admitted = min(admitted, waiting)
        self._rate += (1 - RATE_MEMORY) * admitted / TICK_SECONDS
        return admitted
