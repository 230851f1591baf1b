"""Paces an elastic flow. The sender keeps a few packets queued at its node, and so uses all the
capacity that the network gives it without overflowing that node."""

POLL_SECONDS = 0.02
"""The normal interval between polls of the node's queue. A longer one needs a longer queue to keep
the link busy; a shorter one costs more CPU."""
MAX_POLL_SECONDS = 0.25
"""While no packet leaves the queue, the poll interval doubles up to this limit, which bounds how
late the sender notices that the queue is moving again."""
MIN_QUEUED_PACKETS = 2
"""Packets kept queued on top of those that the measured rate calls for, so that an idle flow can
start."""
MAX_QUEUED_PACKETS = 1024
"""The most packets kept queued. With one poll per POLL_SECONDS, this caps a flow at 51,200 packets
a second."""
RESERVE_POLLS = 3
"""The queue is filled to last this many polls at the measured rate. So the rate can triple from one
poll to the next, and a late poll does not leave the link idle."""


class ElasticSender:
    def __init__(self) -> None:
        self.poll_seconds = POLL_SECONDS
        self._topped_up_to = 0  # the queue's length after the last poll
        self._drain_rate = 0.0  # moving average of the packets that leave per `POLL_SECONDS`

    def packets_to_send(self, waiting: int) -> int:
        """Return how many packets to send now, with `waiting` still queued, and set the time to the
        next poll."""
        drained = max(self._topped_up_to - waiting, 0) * POLL_SECONDS / self.poll_seconds
        self._drain_rate += (drained - self._drain_rate) / (4 if waiting else 1)
        is_stalled = waiting and not drained and self._drain_rate < 0.1
        self.poll_seconds = (
            min(2 * self.poll_seconds, MAX_POLL_SECONDS) if is_stalled else POLL_SECONDS
        )
        target = min(
            MIN_QUEUED_PACKETS + round(RESERVE_POLLS * self._drain_rate), MAX_QUEUED_PACKETS
        )
        self._topped_up_to = max(target, waiting)
        return self._topped_up_to - waiting
