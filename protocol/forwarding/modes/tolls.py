"""The prices of one node's long queues in `carry`, and the figures that make them known."""

from collections.abc import Iterable
from math import inf

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.routing.directory import MAX_METRICS, Directory, Metric, Metrics
from ferryd.protocol.wire.packet import Packet
from ferryd.scheduler.queueing.bidding import DEFAULT_WEIGHT
from ferryd.scheduler.routing.next_hop import CONNECTED
from ferryd.scheduler.routing.toll import ContactRounds

from .carry_queue import CarryQueue, airtime_bytes
from .ferried import FerriedTraffic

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

    def arrived(self, now: float, queue: CarryQueue, packet: Packet) -> None:
        """Count a ferried packet toward its queue's toll.

        A queue for a mobile that chooses its routes asks no toll: its length brings the mobile.
        """
        if queue.is_on_demand:
            return
        ferried = queue.ferried_traffic(now)
        self._queues[queue.destination] = queue
        if ferried.charge(now, packet.origin, airtime_bytes(packet)):
            ferried.reweigh(self._origins_weight(queue.destination, ferried))

    def contact_began(self, now: float, peer: NodeId) -> None:
        if self._rounds.ends_with(now, peer):
            for queue in list(self._queues.values()):
                self._settle(now, queue)

    def review(self, now: float, sources: Iterable[CarryQueue]) -> None:
        usual = self._rounds.usual_seconds
        for queue in list(self._queues.values()):
            assert queue.ferried
            assert queue.ferried.toll
            if now > queue.ferried.toll.began_at + MAX_ROUNDS * usual:
                self._settle(now, queue)
            else:
                self._update(queue)
        for queue in sources:
            if queue.route_kind is not CONNECTED and (weight := queue.own_weight()):
                self._tell_weight(now, queue.destination, weight)

    def _origins_weight(self, destination: NodeId, ferried: FerriedTraffic) -> float:
        """The total weight that the traffic's origins advertise in the directory."""
        metric, origins = self._directory.metric, ferried.origins
        weights = (metric(each, Metric.WEIGHT, destination, DEFAULT_WEIGHT) for each in origins)
        return sum(weights) or DEFAULT_WEIGHT

    def _settle(self, now: float, queue: CarryQueue) -> None:
        """End a contact round: set the queue's new price, or end its toll."""
        ferried, usual = queue.ferried_traffic(now), self._rounds.usual_seconds
        assert ferried.toll
        queue.observe(now)
        ferried.toll.settle(now, self._origins_weight(queue.destination, ferried), usual)
        ferried.expire_origins(now, usual, has_backlog=queue.long_queue_bytes(ferried) != 0)
        if ferried.origins and not queue.is_on_demand:
            self._update(queue)
        else:
            ferried.end_toll()
            del self._queues[queue.destination]
            self._tell(Metric.TOLL, queue.destination, 0.0)
            self._tell(Metric.WAIT, queue.destination, 0.0)

    def _update(self, queue: CarryQueue) -> None:
        ferried, usual, destination = queue.ferried, self._rounds.usual_seconds, queue.destination
        assert ferried
        assert ferried.toll
        toll = ferried.toll
        ferried.reweigh(self._origins_weight(destination, ferried))
        told = self.metrics.get((Metric.TOLL, destination), 0.0)
        if abs(toll.price - told) > NOTABLE_PRICE_CHANGE * told:
            self._tell(Metric.TOLL, destination, toll.price)
        wait = toll.extra_wait(queue.long_queue_bytes(ferried), usual)
        if ferried.note_wait(wait):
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
