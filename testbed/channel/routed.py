"""A link with the dissertation's priority router before each end."""

from collections import defaultdict
from typing import Any

from ferryd.scheduler.queueing.priority_router import PriorityRouter, is_low

from .event_queue import EventQueue
from .medium import Loss, Medium, Station


class RoutedMedium(Medium):
    """Each queue holds a round trip at the sender's rate, unless it is given a size."""

    def __init__(self, event_queue: EventQueue, seed: str) -> None:
        super().__init__(event_queue, seed)
        self._routers: defaultdict[Station, PriorityRouter[tuple[Station | None, Any]]] = (
            defaultdict(PriorityRouter)
        )
        self._busy: set[Station] = set()

    def _queue(self, sender: Station, to: Station | None, size: int, tos: int, data: Any) -> None:
        air, low = sender.air, is_low(tos)
        round_trip = sum(station.air.delay for station in self.stations)
        limit = air.queue_bytes or air.bytes_per_second * round_trip
        flow = self.flow_of(data)
        if dropped := self._routers[sender].push(flow, (to, data), size, limit, is_low=low):
            self.drops[Loss.SPARE_REPAIR if low else Loss.QUEUE_FULL] += dropped
        if sender not in self._busy:
            self._serve(sender)

    def _serve(self, sender: Station) -> None:
        if not (router := self._routers[sender]):
            self._busy.discard(sender)
            return
        self._busy.add(sender)
        size, (to, data) = router.pop()
        left_at = self._event_queue.now + size / sender.air.bytes_per_second
        self._radiate(left_at, sender, to, size, data)
        self._event_queue.at(left_at, self._serve, sender)
