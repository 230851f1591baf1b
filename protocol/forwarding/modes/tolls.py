"""The prices of one node's long queues in `carry`, and the figures that make them known."""

from collections.abc import Iterable
from math import inf

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.routing.directory import MAX_ENTRIES, MAX_METRICS, Directory, Metric, Metrics
from ferryd.scheduler.queueing.bidding import DEFAULT_WEIGHT, BidAccount
from ferryd.scheduler.routing.toll import ContactRounds, Toll

from .carry_queue import CarryQueue

ORIGIN_ROUNDS = 3.0
"""A source's weight counts for this long after the last of its cargo came."""
MAX_ROUNDS = 2.0
"""A round ends after this many usual ones even if nobody comes, or nobody leaves."""
NOTABLE_WAIT_ROUNDS = 0.25
NOTABLE_CHANGE = 0.2
"""Between rounds a wait is told again once it has changed by both. A weight, by the second."""
NOTABLE_PRICE_CHANGE = 0.01
WEIGHT_MEMORY_SECONDS = 10.0
"""A source tells of more weight at once, and of less after this long."""


class Tolls:
    def __init__(self, here: NodeId, directory: Directory) -> None:
        self.metrics: Metrics = {}
        self.revision = 0  # grows when a queue begins or ceases to overflow
        self._here = here
        self._directory = directory
        self._rounds = ContactRounds()
        self._queues: dict[NodeId, CarryQueue] = {}  # those with a toll
        self._weight_held_at: dict[NodeId, float] = {}

    def cargo_arrived(self, now: float, queue: CarryQueue, origin: NodeId, size: int) -> BidAccount:
        """Returns the account that all of a long queue's lanes share.

        A chartered queue asks no toll: its length is what brings the mobile.
        """
        if queue.cargo is None:
            queue.cargo = BidAccount(now, DEFAULT_WEIGHT)
        if queue.is_on_demand:
            return queue.cargo
        if queue.toll is None:
            queue.toll = Toll(now)
            self._queues[queue.destination] = queue
        queue.toll.arrived_bytes += size
        is_new = origin not in queue.origins
        if not is_new or len(queue.origins) < MAX_ENTRIES:
            queue.origins[origin] = now
        if is_new:
            queue.cargo.weight = queue.toll.bidding_share * self._weight(queue)
        return queue.cargo

    def contact_began(self, now: float, peer: NodeId) -> None:
        if self._rounds.ends_with(now, peer):
            for queue in list(self._queues.values()):
                self._settle(now, queue)

    def review(self, now: float, sources: Iterable[CarryQueue]) -> None:
        usual = self._rounds.usual_seconds
        for queue in list(self._queues.values()):
            assert queue.toll
            if now > queue.toll.began_at + MAX_ROUNDS * usual:
                self._settle(now, queue)
            else:
                self._update(queue)
        for queue in sources:
            if queue.is_ferried and (weight := queue.own_weight()):
                self._tell_weight(now, queue.destination, weight)

    def _weight(self, queue: CarryQueue) -> float:
        metric, destination = self._directory.metric, queue.destination
        weights = (
            metric(each, Metric.WEIGHT, destination, DEFAULT_WEIGHT) for each in queue.origins
        )
        return sum(weights) or DEFAULT_WEIGHT

    def _settle(self, now: float, queue: CarryQueue) -> None:
        assert queue.toll
        toll, usual, backlog = queue.toll, self._rounds.usual_seconds, queue.long_bytes()
        queue.observe(now)
        toll.settle(now, self._weight(queue), usual)
        recently = now - ORIGIN_ROUNDS * usual
        origins = {origin: at for origin, at in queue.origins.items() if at > recently}
        queue.origins = origins or (queue.origins if backlog else {})
        if queue.origins and not queue.is_on_demand:
            self._update(queue)
        else:
            queue.toll, queue.origins = None, {}
            del self._queues[queue.destination]
            self._tell(Metric.TOLL, queue.destination, 0.0)
            self._tell(Metric.WAIT, queue.destination, 0.0)

    def _update(self, queue: CarryQueue) -> None:
        assert queue.toll
        toll, usual, destination = queue.toll, self._rounds.usual_seconds, queue.destination
        if queue.cargo:
            queue.cargo.weight = toll.bidding_share * self._weight(queue)
        told = self.metrics.get((Metric.TOLL, destination), 0.0)
        if abs(toll.price - told) > NOTABLE_PRICE_CHANGE * told:
            self._tell(Metric.TOLL, destination, toll.price)
        wait = toll.extra_wait(queue.long_bytes(), usual)
        if queue.overflows != (wait > toll.strain_seconds):
            queue.overflows = not queue.overflows
            self.revision += 1
        told = self.metrics.get((Metric.WAIT, destination), 0.0)
        if not wait or abs(wait - told) > max(NOTABLE_CHANGE * told, NOTABLE_WAIT_ROUNDS * usual):
            self._tell(Metric.WAIT, destination, wait)

    def _tell_weight(self, now: float, destination: NodeId, weight: float) -> None:
        told = self.metrics.get((Metric.WEIGHT, destination), DEFAULT_WEIGHT)
        is_stale = now > self._weight_held_at.get(destination, -inf) + WEIGHT_MEMORY_SECONDS
        if weight > (1 - NOTABLE_CHANGE) * told or is_stale:
            self._weight_held_at[destination] = now
            if abs(weight - told) > NOTABLE_CHANGE * told:
                self._tell(Metric.WEIGHT, destination, 0.0 if weight == DEFAULT_WEIGHT else weight)

    def _tell(self, kind: Metric, destination: NodeId, metric: float) -> None:
        """0 withdraws it. If the entry is full, the figure that has stood longest makes way."""
        if metric != self.metrics.get((kind, destination), 0.0):
            rows = [row for row in self.metrics.items() if row[0] != (kind, destination)]
            rows += [((kind, destination), metric)] if metric else []
            self.metrics = dict(rows[-MAX_METRICS:])
