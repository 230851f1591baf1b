"""How far each destination is through each neighbour.

Distance only gives back-pressure a direction. A hop within a cluster costs 1, and a contact costs
its expected wait on a scale that dwarfs any number of hops.
"""

from collections.abc import Container, Mapping
from heapq import heappop, heappush
from typing import NamedTuple, TypeAlias

Graph: TypeAlias = Mapping[bytes, Mapping[bytes, int]]
"""For each node, the cost of going to each node next to it."""

HOP_COST = 1
MIN_CONTACT_COST = 1024


def contact_cost(wait_class: int, *, boarding: bool) -> int:
    """The cost of getting on or off a mobile that calls about every 2**wait_class seconds.

    The ride is counted as half of the wait. That asymmetry lets a gateway load a mobile that is
    here now, even if it calls only half as often as the best one.
    """
    return MIN_CONTACT_COST << (wait_class + boarding)


def wait_cost(seconds: float) -> int:
    """Whole seconds, so that the hops in a distance can still be told from the waits."""
    return MIN_CONTACT_COST * round(seconds)


def last_resort(cost: int) -> int:
    """The cost of a step that is to be taken only if no other is nearly as good."""
    return 16 * cost


def is_contact_cost(cost: int) -> bool:
    """Is a step of this cost a contact, and not a hop within a cluster?"""
    return cost >= MIN_CONTACT_COST


class Distance(NamedTuple):
    """The length of a route: its waits for contacts, and its hops within clusters.

    Both are held in one sum, so that the shortest-path search adds and compares plain integers.
    Each second of waiting costs MIN_CONTACT_COST, and the hops make up the remainder.
    """

    cost: int

    @property
    def hops(self) -> int:
        return self.cost % MIN_CONTACT_COST

    @property
    def has_contact(self) -> bool:
        return is_contact_cost(self.cost)

    @property
    def revisit_seconds(self) -> float:
        """Somewhat less than the time between two visits of the mobiles on this route.

        Getting on and off costs three waits, and a wait class rounds each up by as much as double.
        """
        return self.cost / MIN_CONTACT_COST / 6


class Via(NamedTuple):
    """The cost of reaching a destination by one neighbour, in two parts."""

    first_hop: int
    remaining: int

    @property
    def total(self) -> int:
        return self.first_hop + self.remaining


class Distances:
    """Distances from each node next to `here`, by ways that do not pass through `here` again.

    So a dead end never looks like a way to anywhere.
    """

    def __init__(self, graph: Graph, here: bytes) -> None:
        self._first_hops = graph.get(here, {})
        self._beyond = {
            neighbour: _shortest_paths(graph, neighbour, here) for neighbour in self._first_hops
        }

    def through(self, destination: bytes) -> dict[bytes, Via]:
        """For each first hop that leads there: its own cost, and the distance left after it."""
        return {
            neighbour: Via(self._first_hops[neighbour], left)
            for neighbour, beyond in self._beyond.items()
            if (left := beyond.get(destination)) is not None
        }


class QueueCost(NamedTuple):
    """Of one node's long queue for one destination."""

    cost: int = 0
    toll: float = 0.0


def congested_next_hops(
    graph: Graph,
    mobiles: Container[bytes],
    here: bytes,
    destination: bytes,
    queues: Mapping[bytes, QueueCost],
) -> dict[bytes, tuple[Via, float]]:
    """Like `Distances.through`, with the tolls after each first hop.

    A long queue counts for cargo that leaves it by a contact, and for cargo that a mobile lands
    there. It does not count for what passes a gateway within the cluster.
    """
    clear = QueueCost()

    def landing(start: bytes, end: bytes) -> QueueCost:
        return queues.get(end, clear) if start in mobiles else clear

    settled: dict[bytes, tuple[int, float]] = {}
    frontier = [(0, 0.0, destination)]
    while frontier:
        distance, toll, node = heappop(frontier)
        if node not in settled:
            settled[node] = distance, toll
            for other in graph.get(node, {}):
                if other != here and other not in settled and (cost := graph[other].get(node)):
                    leaving = queues.get(other, clear) if is_contact_cost(cost) else clear
                    landed = landing(other, node)
                    cost += leaving.cost + landed.cost
                    heappush(frontier, (distance + cost, toll + leaving.toll + landed.toll, other))
    ways = {}
    for neighbour, cost in graph.get(here, {}).items():
        if neighbour in settled:
            (left, toll), landed = settled[neighbour], landing(here, neighbour)
            own = queues.get(here, clear) if is_contact_cost(cost) else clear
            ways[neighbour] = Via(cost + own.cost, left + landed.cost), toll + landed.toll
    return ways


def _shortest_paths(graph: Graph, start: bytes, avoiding: bytes) -> dict[bytes, int]:
    distances: dict[bytes, int] = {}
    frontier = [(0, start)]
    while frontier:
        distance, node = heappop(frontier)
        if node not in distances:
            distances[node] = distance
            for other, cost in graph.get(node, {}).items():
                if other != avoiding and other not in distances:
                    heappush(frontier, (distance + cost, other))
    return distances
