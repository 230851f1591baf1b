"""A link on which each end sends through a priority router: per-flow queues in which data goes
ahead of FEC repair packets. The design is from Ryu's dissertation, on which ferryd is based."""

from collections import defaultdict
from typing import Any

from ferryd.scheduler.queueing.priority_router import PriorityRouter, is_low_priority

from .event_queue import EventQueue
from .medium import Endpoint, FrameDrop, Medium


class RoutedMedium(Medium):
    """A link with priority queues. A queue's default size is the bandwidth-delay product."""

    def __init__(self, event_queue: EventQueue, seed: str) -> None:
        super().__init__(event_queue, seed)
        self._routers: defaultdict[Endpoint, PriorityRouter[tuple[Endpoint | None, Any]]] = (
            defaultdict(PriorityRouter)
        )
        self._busy: set[Endpoint] = set()  # the endpoints that are transmitting

    def _enqueue(
        self, sender: Endpoint, to: Endpoint | None, size: int, tos: int, data: Any
    ) -> None:
        profile, low = sender.profile, is_low_priority(tos)
        round_trip = sum(endpoint.profile.delay for endpoint in self.endpoints)
        limit = profile.queue_bytes or profile.bytes_per_second * round_trip
        flow = self._flow_of(data)
        if dropped := self._routers[sender].push(
            flow, (to, data), size, limit, is_low_priority=low
        ):
            self.drops[FrameDrop.SPARE_REPAIR if low else FrameDrop.QUEUE_FULL] += dropped
        if sender not in self._busy:
            self._serve(sender)

    def _serve(self, sender: Endpoint) -> None:
        """Transmit the sender's next queued frame, if any, and run again once it is sent."""
        if not (router := self._routers[sender]):
            self._busy.discard(sender)
            return
        self._busy.add(sender)
        size, (to, data) = router.pop()
        left_at = self._event_queue.now + size / sender.profile.bytes_per_second
        self._transmit(left_at, sender, to, size, data)
        self._event_queue.at(left_at, self._serve, sender)
