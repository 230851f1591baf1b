"""Parks blocked queues, when the `carry` routing mode has too many to retry for every packet.

Each destination has one queue. A queue's *bid* is its priority for a link: the highest sends first.
"""

from collections import defaultdict
from collections.abc import Iterator
from heapq import heappop, heappush
from itertools import count

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.link.base import Link

from .carry_queue import CarryQueue


class Waitlist:
    """Queues that have packets but cannot send, and the events that wake them.

    A queue wakes when a neighbour grants it credit, or when a link has room again (highest bid
    first). A queue that is unblocked by anything else, such as time, must wait for `wake_all`.
    """

    def __init__(self) -> None:
        # Each parked queue's serial number. An entry in `_by_link` with another number is stale.
        self.parked: dict[NodeId, int] = {}
        # For each full link, a heap of (negated bid, serial number, destination).
        self._by_link: defaultdict[Link, list[tuple[float, int, NodeId]]] = defaultdict(list)
        self._next_serials = count()

    def add(self, queue: CarryQueue) -> None:
        serial = self.parked[queue.destination] = next(self._next_serials)
        value = max(map(queue.value_of, queue.backlog.subqueues))
        for hop in queue.next_hops:
            if hop.credit.is_open and not hop.link.has_room():
                bid = value * hop.credit.split.local_share
                heappush(self._by_link[hop.link], (-bid, serial, queue.destination))

    def wake_credited(self, links: list[Link]) -> Iterator[NodeId]:
        """Remove and yield the destinations that may have received credit on one of the links."""
        for link in links:
            for destination in link.take_credited():
                if self.parked.pop(destination, None) is not None:
                    yield destination

    def wake_best(self, bid_to_beat: float) -> NodeId | None:
        """Remove and return a destination that bids over `bid_to_beat` for a link with room."""
        for link, entries in self._by_link.items():
            while entries and -entries[0][0] > bid_to_beat and link.has_room():
                _, serial, destination = heappop(entries)
                if self.parked.get(destination) == serial:
                    del self.parked[destination]
                    return destination
        return None

    def wake_all(self) -> list[NodeId]:
        """Remove and return all the parked destinations."""
        waiting, self.parked = self.parked, {}
        self._by_link.clear()
        return list(waiting)
