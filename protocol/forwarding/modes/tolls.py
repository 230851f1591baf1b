"""The prices of one node's long queues in `carry`, and the figures that make them known."""

from collections.abc import Iterable
from math import inf

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.routing.directory import MAX_ENTRIES, MAX_FIGURES, Directory, Figure, Figures
from ferryd.scheduler.queueing.bidding import USUAL_WEIGHT, Account
from ferryd.scheduler.routing.toll import Rounds, Toll

from .carry_queue import Lanes

ORIGIN_ROUNDS = 3.0
"""A source's weight counts for this long after the last of its cargo came."""
LONGEST_ROUNDS = 2.0
"""A round ends after this many usual ones even if nobody comes, or nobody leaves."""
NOTABLE_WAIT_ROUNDS = 0.25
NOTABLE_CHANGE = 0.2
"""Between rounds a wait is told again once it has changed by both. A weight, by the second."""
NOTABLE_PRICE_CHANGE = 0.01
WEIGHT_MEMORY_SECONDS = 10.0
"""A source tells of more weight at once, and of less after this long."""


class Tolls:
    def __init__(self, here: NodeId, directory: Directory) -> None:
        self.figures: Figures = {}
        self.revision = 0  # grows when a queue begins or ceases to overflow
        self._here = here
        self._directory = directory
        self._rounds = Rounds()
        self._queues: dict[NodeId, Lanes] = {}  # those with a toll
        self._weight_held_at: dict[NodeId, float] = {}

    def cargo_arrived(self, now: float, queue: Lanes, origin: NodeId, size: int) -> Account:
        """Returns the account that all of a long queue's lanes share.

        A chartered queue asks no toll: its length is what brings the mobile.
        """
        if queue.cargo is None:
            queue.cargo = Account(now, USUAL_WEIGHT)
        if queue.is_chartered:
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

    def review(self, now: float, sources: Iterable[Lanes]) -> None:
        usual = self._rounds.usual_seconds
        for queue in list(self._queues.values()):
            assert queue.toll
            if now > queue.toll.began_at + LONGEST_ROUNDS * usual:
                self._settle(now, queue)
            else:
                self._update(queue)
        for queue in sources:
            if queue.is_ferried and (weight := queue.own_weight()):
                self._tell_weight(now, queue.destination, weight)

    def _weight(self, queue: Lanes) -> float:
        figure, destination = self._directory.figure, queue.destination
        weights = (figure(each, Figure.WEIGHT, destination, USUAL_WEIGHT) for each in queue.origins)
        return sum(weights) or USUAL_WEIGHT

    def _settle(self, now: float, queue: Lanes) -> None:
        assert queue.toll
        toll, usual, backlog = queue.toll, self._rounds.usual_seconds, queue.long_bytes()
        queue.observe(now)
        toll.settle(now, self._weight(queue), usual)
        recently = now - ORIGIN_ROUNDS * usual
        origins = {origin: at for origin, at in queue.origins.items() if at > recently}
        queue.origins = origins or (queue.origins if backlog else {})
        if queue.origins and not queue.is_chartered:
            self._update(queue)
        else:
            queue.toll, queue.origins = None, {}
            del self._queues[queue.destination]
            self._tell(Figure.TOLL, queue.destination, 0.0)
            self._tell(Figure.WAIT, queue.destination, 0.0)

    def _update(self, queue: Lanes) -> None:
        assert queue.toll
        toll, usual, destination = queue.toll, self._rounds.usual_seconds, queue.destination
        if queue.cargo:
            queue.cargo.weight = toll.bidding_share * self._weight(queue)
        told = self.figures.get((Figure.TOLL, destination), 0.0)
        if abs(toll.price - told) > NOTABLE_PRICE_CHANGE * told:
            self._tell(Figure.TOLL, destination, toll.price)
        wait = toll.extra_wait(queue.long_bytes(), usual)
        if queue.overflows != (wait > toll.strain_seconds):
            queue.overflows = not queue.overflows
            self.revision += 1
        told = self.figures.get((Figure.WAIT, destination), 0.0)
        if not wait or abs(wait - told) > max(NOTABLE_CHANGE * told, NOTABLE_WAIT_ROUNDS * usual):
            self._tell(Figure.WAIT, destination, wait)

    def _tell_weight(self, now: float, destination: NodeId, weight: float) -> None:
        told = self.figures.get((Figure.WEIGHT, destination), USUAL_WEIGHT)
        is_stale = now > self._weight_held_at.get(destination, -inf) + WEIGHT_MEMORY_SECONDS
        if weight > (1 - NOTABLE_CHANGE) * told or is_stale:
            self._weight_held_at[destination] = now
            if abs(weight - told) > NOTABLE_CHANGE * told:
                self._tell(Figure.WEIGHT, destination, 0.0 if weight == USUAL_WEIGHT else weight)

    def _tell(self, kind: Figure, destination: NodeId, figure: float) -> None:
        """0 withdraws it. If the entry is full, the figure that has stood longest makes way."""
        if figure != self.figures.get((kind, destination), 0.0):
            rows = [row for row in self.figures.items() if row[0] != (kind, destination)]
            rows += [((kind, destination), figure)] if figure else []
            self.figures = dict(rows[-MAX_FIGURES:])
