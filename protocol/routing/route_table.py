"""What the directory implies: who owns an address, and in which directions a node lies."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from math import inf

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.common.settings import Role, is_contact
from ferryd.scheduler.routing.distance import (
    HOP_COST,
    LEAST_CONTACT_COST,
    Congestion,
    Distances,
    Graph,
    congested_ways,
    contact_cost,
    last_resort,
    wait_cost,
)
from ferryd.scheduler.routing.next_hop import Heading, heading

from .directory import MAX_ENTRIES, Directory, Entry, Figure
from .prefix_table import Owners


class Routes:
    """A view of one revision of the directory. Each part is worked out when first asked for."""

    def __init__(self, directory: Directory, here: NodeId, *, for_files: bool = False) -> None:
        """Files go only by nodes that keep them, and last by those whose disks are in trouble."""
        self.revision = directory.revision
        self._directory = directory
        self._here = here
        self._for_files = for_files
        self._graph: Graph | None = None
        self._distances: Distances | None = None
        self._approaches: dict[NodeId, Heading | None] = {}
        self._choosers: dict[NodeId, dict[NodeId, int]] | None = None  # mobiles, with their stops
        self._congestion: dict[NodeId, dict[NodeId, Congestion]] = {}
        self._figures_revision = -1  # which that follows from

    def heading(self, destination: NodeId) -> Heading | None:
        """None if no way is known."""
        way = heading(self._through(destination))
        return way and self._chartered(destination, way)

    def cheapest(self, destination: NodeId, leeway_seconds: float) -> Heading | None:
        """As `approach`, but minding what long queues have said of their waits and tolls."""
        queues = self._long_queues().get(destination)
        if queues and (plain := self.heading(destination)):
            mobiles = {entry.id for entry in self._directory if entry.node.role is Role.MOBILE}
            ways = congested_ways(self._costs(), mobiles, self._here, destination, queues)
            through = {hop: (cost, left) for hop, (cost, left, _) in ways.items()}
            if way := heading(through, plain.distance, wait_cost(leeway_seconds)):
                _, least = min((cost + left, toll) for cost, left, toll in ways.values())
                return self._chartered(destination, replace(way, toll=least))
        return self.approach(destination)

    def _long_queues(self) -> dict[NodeId, dict[NodeId, Congestion]]:
        """By their destination, and then by who holds them."""
        directory = self._directory
        if self._figures_revision != directory.figures_revision:
            self._figures_revision, self._congestion = directory.figures_revision, {}
            for entry in directory:
                for kind, about in entry.node.figures:
                    if kind in (Figure.WAIT, Figure.TOLL):
                        self._congestion.setdefault(about, {})[entry.id] = Congestion(
                            wait_cost(directory.figure(entry.id, Figure.WAIT, about)),
                            directory.figure(entry.id, Figure.TOLL, about),
                        )
        return self._congestion

    def approach(self, destination: NodeId) -> Heading | None:
        """The way to a node; or, if it is off or cut off, to the cluster where it was last seen.

        Cargo waits there, so that a node which wakes only between a mobile's visits still gets it.
        """
        if destination not in self._approaches:
            if len(self._approaches) >= MAX_ENTRIES:
                self._approaches.clear()
            self._approaches[destination] = self.heading(destination) or self._nearby(destination)
        return self._approaches[destination]

    def _nearby(self, destination: NodeId) -> Heading | None:
        if (entry := self._directory.get(destination)) and not self._admits(entry):
            return None
        through: dict[NodeId, tuple[int, int]] = {}
        for neighbour in self._last_neighbours(destination):
            if neighbour == self._here:
                return None
            for hop, costs in self._through(neighbour).items():
                through[hop] = min(costs, through.get(hop, costs))
        way = heading(through)
        return self._chartered(destination, way) if way and way.is_ferried else None

    def is_in_our_cluster(self, node: NodeId) -> bool:
        """Does it give the name of our cluster as its own?"""
        ours = self.cluster_of(self._here)
        return bool(ours) and self.cluster_of(node) == ours

    def cluster_of(self, node: NodeId) -> str:
        entry = self._directory.get(node)
        return entry.node.cluster.casefold() if entry else ""

    @cached_property
    def owners(self) -> Owners:
        return Owners(self._directory, self._here, self._distance)

    def _chartered(self, destination: NodeId, way: Heading) -> Heading:
        """Between mobiles that choose their routes, queues and costs decide and not waits. So any
        that stops in the destination's cluster may load, and it hands nothing over on the way."""
        if self._choosers is None:
            self._choosers = {
                entry.id: entry.node.contacts
                for entry in self._directory
                if entry.node.chooses_routes
            }
        if not (self._choosers and way.is_ferried):
            return way
        through, cluster = self._through(destination), self._joined_to(destination)
        landing = {m for m, stops in self._choosers.items() if not cluster.isdisjoint(stops)}
        if self._here in landing:
            detours = dict.fromkeys((hop for hop in through if hop in cluster), 0) or way.detours
        else:
            detours = {**way.detours, **{hop: 0 for hop in through if hop in landing}}
        is_chartered = not self._choosers.keys().isdisjoint([self._here, *detours])
        return replace(way, detours=detours, is_chartered=is_chartered)

    def _joined_to(self, node: NodeId) -> set[NodeId]:
        """Those that reach it with no contact."""
        graph, joined, frontier = self._costs(), {node}, [node]
        while frontier:
            for other, cost in graph.get(frontier.pop(), {}).items():
                if cost < LEAST_CONTACT_COST and other not in joined:
                    joined.add(other)
                    frontier.append(other)
        return joined

    def _through(self, destination: NodeId) -> dict[NodeId, tuple[int, int]]:
        if self._distances is None:
            self._distances = Distances(self._costs(), self._here)
        return self._distances.through(destination)

    def _costs(self) -> Graph:
        if self._graph is None:
            entries = {entry.id: entry for entry in self._directory if self._admits(entry)}
            graph = _graph(entries, self._here)
            for node, entry in entries.items():
                if self._for_files and entry.node.is_cramped and node != self._here:
                    graph[node] = {to: last_resort(cost) for to, cost in graph[node].items()}
            self._graph = graph
        return self._graph

    def _admits(self, entry: Entry) -> bool:
        return entry.node.keeps_files or not self._for_files

    def _last_neighbours(self, lost: NodeId) -> Iterator[NodeId]:
        """The nodes in reach to which it was joined, by the last word of those that are not."""
        seen, frontier = {lost}, [lost]
        while frontier:
            entry = self._directory.get(frontier.pop())
            for neighbour in entry.node.links if entry else ():
                if neighbour not in seen:
                    seen.add(neighbour)
                    if neighbour == self._here or self._through(neighbour):
                        yield neighbour
                    else:
                        frontier.append(neighbour)

    def _distance(self, node: NodeId) -> float:
        way = self.heading(node)
        return way.distance if way else inf


def _graph(entries: dict[NodeId, Entry], here: NodeId) -> dict[NodeId, dict[NodeId, int]]:
    graph: defaultdict[NodeId, dict[NodeId, int]] = defaultdict(dict)
    for entry in entries.values():
        for neighbour in entry.node.links:
            # Both ends must agree, because a dead node's entry still lists its neighbours.
            other = entries.get(neighbour)
            if other and (entry.id == here or entry.id in other.node.links):
                graph[entry.id][neighbour] = HOP_COST
        for peer, wait_class in entry.node.contacts.items():
            # One end is enough, and the gloomier is right: the other's word is from a last meeting.
            other = entries.get(peer)
            if other and is_contact(entry.node.role, other.node.role):
                for start, end in ((entry, other), (other, entry)):
                    cost = contact_cost(wait_class, boarding=end.node.role is Role.MOBILE)
                    graph[start.id][end.id] = max(cost, graph[start.id].get(end.id, 0))
    return graph
