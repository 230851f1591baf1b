"""Queues that have packets and no open way, when there are too many to try each at every turn."""

from collections import defaultdict
from collections.abc import Iterator
from heapq import heappop, heappush
from itertools import count

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.link.base import Link

from .carry_queue import CarryQueue


class Waitlist:
    """A queue is called back by a link that has room again, highest bid first, or by news of its
    credit. Whatever else may open a way, such as time, must wait for `call_all`."""

    def __init__(self) -> None:
        self._tickets: dict[NodeId, int] = {}  # an entry with any other is out of date
        self._for_room: defaultdict[Link, list[tuple[float, int, NodeId]]] = defaultdict(list)
        self._next_tickets = count()

    def __bool__(self) -> bool:
        return bool(self._tickets)

    def add(self, queue: CarryQueue) -> None:
        ticket = self._tickets[queue.destination] = next(self._next_tickets)
        value = max(map(queue.value_of, queue.backlog.subqueues))
        for hop in queue.next_hops:
            if hop.credit.is_open and not hop.link.has_room():
                bid = value * hop.credit.split.kept
                heappush(self._for_room[hop.link], (-bid, ticket, queue.destination))

    def call_credited(self, links: list[Link]) -> Iterator[NodeId]:
        for link in links:
            for destination in link.take_credited():
                if self._tickets.pop(destination, None) is not None:
                    yield destination

    def call_best(self, rival_bid: float) -> NodeId | None:
        """One that outbids the rival for a link with room."""
        for link, entries in self._for_room.items():
            while entries and -entries[0][0] > rival_bid and link.has_room():
                _, ticket, destination = heappop(entries)
                if self._tickets.get(destination) == ticket:
                    del self._tickets[destination]
                    return destination
        return None

    def call_all(self) -> list[NodeId]:
        waiting, self._tickets = self._tickets, {}
        self._for_room.clear()
        return list(waiting)
