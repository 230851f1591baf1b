"""A half-duplex link, on which the two ends take turns and so never collide."""

from collections import defaultdict, deque
from math import inf
from typing import Any

from .event_queue import EventQueue
from .medium import Endpoint, FrameDrop, Medium


class HalfDuplexMedium(Medium):
    """Carries one frame at a time, in the order in which the ends queued them. The line is idle for
    `turnaround` seconds whenever the sender changes."""

    def __init__(self, event_queue: EventQueue, seed: str, turnaround: float) -> None:
        super().__init__(event_queue, seed)
        self._turnaround = turnaround
        self._last_sender: Endpoint | None = None
        # The time at which each of an end's queued frames will have left, and its size.
        self._queues: defaultdict[Endpoint, deque[tuple[float, int]]] = defaultdict(deque)

    def _enqueue(
        self, sender: Endpoint, to: Endpoint | None, size: int, tos: int, data: Any
    ) -> None:
        now, queue = self._event_queue.now, self._queues[sender]
        while queue and queue[0][0] <= now:
            queue.popleft()
        if queue and sum(queued for _, queued in queue) + size > sender.profile.queue_limit:
            self.drops[FrameDrop.QUEUE_FULL] += 1
            return
        last, self._last_sender = self._last_sender, sender
        free_at = last.busy_until + self._turnaround * (last is not sender) if last else -inf
        sender.busy_until = max(now, free_at) + size / sender.profile.bytes_per_second
        queue.append((sender.busy_until, size))
        self._transmit(sender.busy_until, sender, to, size, data)
        self._count_against_contact(sender, size)

    def _airtime_ahead(self) -> float:
        return sum(
            min(max(left_at - self._event_queue.now, 0.0), size / sender.profile.bytes_per_second)
            for sender, queue in self._queues.items()
            for left_at, size in queue
        )

    def _go_down(self) -> None:
        super()._go_down()
        self._queues.clear()
