"""An elastic flow's sender: it keeps a few packets waiting at its node, and so takes what the
network gives it without flooding that node."""

PAUSE_SECONDS = 0.02
MAX_PAUSE_SECONDS = 0.25
"""Between looks at the node's queue. They slow down while nothing leaves."""
MIN_WAITING = 2
MAX_WAITING = 1024
RESERVE = 3
"""Enough for this many pauses: the rate can grow that much in one, and a late look does no harm."""


class ElasticSender:
    def __init__(self) -> None:
        self.pause = PAUSE_SECONDS
        self._topped_up_to = 0
        self._leaving = 0.0  # in each usual pause

    def wants(self, waiting: int) -> int:
        """How many packets to send now."""
        left = max(self._topped_up_to - waiting, 0) * PAUSE_SECONDS / self.pause
        self._leaving += (left - self._leaving) / (4 if waiting else 1)
        is_stalled = waiting and not left and self._leaving < 0.1
        self.pause = min(2 * self.pause, MAX_PAUSE_SECONDS) if is_stalled else PAUSE_SECONDS
        target = min(MIN_WAITING + round(RESERVE * self._leaving), MAX_WAITING)
        self._topped_up_to = max(target, waiting)
        return self._topped_up_to - waiting
