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
    Distances,
    Graph,
    QueueCost,
    Via,
    congested_next_hops,
    contact_cost,
    is_contact_cost,
    last_resort,
    wait_cost,
)
from ferryd.scheduler.routing.next_hop import NextHopSet, select_next_hops

from .directory import MAX_ENTRIES, Directory, Entry, Metric
from .prefix_table import PrefixTable


class RouteTable:
    """A view of one revision of the directory. Each part is worked out when first asked for."""

    def __init__(self, directory: Directory, here: NodeId, *, for_files: bool = False) -> None:
        """Files go only by nodes that keep them, and last by those whose disks are in trouble."""
        self.revision = directory.revision
        self._directory = directory
        self._here = here
        self._for_files = for_files
        self._graph: Graph | None = None
        self._distances: Distances | None = None
        self._toward: dict[NodeId, NextHopSet | None] = {}
        self._choosers: dict[NodeId, dict[NodeId, int]] | None = None  # mobiles, with their stops
        self._congestion: dict[NodeId, dict[NodeId, QueueCost]] = {}
        self._metrics_revision = -1  # which that follows from

    def shortest(self, destination: NodeId) -> NextHopSet | None:
        """None if no way is known."""
        hop_set = select_next_hops(self._through(destination))
        return hop_set and self._for_on_demand_mobiles(destination, hop_set)

    def cheapest(self, destination: NodeId, leeway_seconds: float) -> NextHopSet | None:
        """As `approach`, but minding what long queues have said of their waits and tolls."""
        queues = self._long_queues().get(destination)
        if queues and (plain := self.shortest(destination)):
            mobiles = {entry.id for entry in self._directory if entry.node.role is Role.MOBILE}
            costs_by_hop = congested_next_hops(
                self._costs(), mobiles, self._here, destination, queues
            )
            through = {neighbour: via for neighbour, (via, _) in costs_by_hop.items()}
            if hop_set := select_next_hops(through, plain.distance.cost, wait_cost(leeway_seconds)):
                _, least = min((via.total, toll) for via, toll in costs_by_hop.values())
                return self._for_on_demand_mobiles(destination, replace(hop_set, toll=least))
        return self.toward(destination)

    def _long_queues(self) -> dict[NodeId, dict[NodeId, QueueCost]]:
        """By their destination, and then by who holds them."""
        directory = self._directory
        if self._metrics_revision != directory.metrics_revision:
            self._metrics_revision, self._congestion = directory.metrics_revision, {}
            for entry in directory:
                for kind, about in entry.node.metrics:
                    if kind in (Metric.WAIT, Metric.TOLL):
                        self._congestion.setdefault(about, {})[entry.id] = QueueCost(
                            wait_cost(directory.metric(entry.id, Metric.WAIT, about)),
                            directory.metric(entry.id, Metric.TOLL, about),
                        )
        return self._congestion

    def toward(self, destination: NodeId) -> NextHopSet | None:
        """The way to a node; or, if it is off or cut off, to the cluster where it was last seen.

        Cargo waits there, so that a node which wakes only between a mobile's visits still gets it.
        """
        if destination not in self._toward:
            if len(self._toward) >= MAX_ENTRIES:
                self._toward.clear()
            self._toward[destination] = self.shortest(destination) or self._nearby(destination)
        return self._toward[destination]

    def _nearby(self, destination: NodeId) -> NextHopSet | None:
        if (entry := self._directory.get(destination)) and not self._admits(entry):
            return None
        through: dict[NodeId, Via] = {}
        for nearby in self._last_neighbours(destination):
            if nearby == self._here:
                return None
            for neighbour, costs in self._through(nearby).items():
                through[neighbour] = min(costs, through.get(neighbour, costs))
        hop_set = select_next_hops(through)
        return (
            self._for_on_demand_mobiles(destination, hop_set)
            if hop_set and hop_set.distance.has_contact
            else None
        )

    def is_in_our_cluster(self, node: NodeId) -> bool:
        """Does it give the name of our cluster as its own?"""
        ours = self.cluster_of(self._here)
        return bool(ours) and self.cluster_of(node) == ours

    def cluster_of(self, node: NodeId) -> str:
        entry = self._directory.get(node)
        return entry.node.cluster.casefold() if entry else ""

    @cached_property
    def prefixes(self) -> PrefixTable:
        return PrefixTable(self._directory, self._here, self._distance)

    def _for_on_demand_mobiles(self, destination: NodeId, hop_set: NextHopSet) -> NextHopSet:
        """Between mobiles that choose their routes, queues and costs decide and not waits. So any
        that stops in the destination's cluster may load, and it hands nothing over on the way."""
        if self._choosers is None:
            self._choosers = {
                entry.id: entry.node.contacts
                for entry in self._directory
                if entry.node.chooses_routes
            }
        if not (self._choosers and hop_set.distance.has_contact):
            return hop_set
        through, cluster = self._through(destination), self._joined_to(destination)
        landing = {m for m, stops in self._choosers.items() if not cluster.isdisjoint(stops)}
        if self._here in landing:
            detours = (
                dict.fromkeys((neighbour for neighbour in through if neighbour in cluster), 0)
                or hop_set.detours
            )
        else:
            detours = {
                **hop_set.detours,
                **{neighbour: 0 for neighbour in through if neighbour in landing},
            }
        is_on_demand = not self._choosers.keys().isdisjoint([self._here, *detours])
        return replace(hop_set, detours=detours, is_on_demand=is_on_demand)

    def _joined_to(self, node: NodeId) -> set[NodeId]:
        """Those that reach it with no contact."""
        graph, joined, frontier = self._costs(), {node}, [node]
        while frontier:
            for other, cost in graph.get(frontier.pop(), {}).items():
                if not is_contact_cost(cost) and other not in joined:
                    joined.add(other)
                    frontier.append(other)
        return joined

    def _through(self, destination: NodeId) -> dict[NodeId, Via]:
        if self._distances is None:
            self._distances = Distances(self._costs(), self._here)
        return self._distances.through(destination)

    def _costs(self) -> Graph:
        if self._graph is None:
            entries = {entry.id: entry for entry in self._directory if self._admits(entry)}
            graph = _graph(entries, self._here)
            for node, entry in entries.items():
                if self._for_files and entry.node.is_disk_degraded and node != self._here:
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
        hop_set = self.shortest(node)
        return hop_set.distance.cost if hop_set else inf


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
