"""Computes routes from the link-state database: the next-hop set for each destination.

The database is called the *directory*, and holds an *entry* for each node. A *cluster* is a
connected site. A *mobile* is a data mule, which carries data between clusters. A *contact* is a
step between a mobile and a cluster's gateway, which can be taken only while the mobile visits.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from enum import StrEnum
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


class Reachability(StrEnum):
    """How a node is reached. Status shows the value as the node's `way`."""

    HERE = "here"
    CONNECTED = "connected"
    FERRIED = "ferried"  # the route needs a mobile
    NONE = "none"


class RouteTable:
    """The routes for one revision of the directory. Each is computed when first needed."""

    def __init__(self, directory: Directory, here: NodeId, *, for_files: bool = False) -> None:
        """With `for_files`, routes use only nodes that can store files. A node whose disk is full
        or failing is used only as a last resort."""
        self.revision = directory.revision
        self._directory = directory
        self._here = here
        self._for_files = for_files
        self._graph: Graph | None = None
        self._distances: Distances | None = None
        self._toward: dict[NodeId, NextHopSet | None] = {}  # cached results of `toward`
        # The gateways at which each mobile stops, for the mobiles that choose their own routes.
        self._on_demand_stops: dict[NodeId, dict[NodeId, int]] | None = None
        self._congestion: dict[NodeId, dict[NodeId, QueueCost]] = {}
        # The directory's `metrics_revision` when `_congestion` was last computed.
        self._metrics_revision = -1

    def shortest(self, destination: NodeId) -> NextHopSet | None:
        """The next hops by distance alone, or None if no route is known."""
        hop_set = select_next_hops(self._through(destination))
        return hop_set and self._for_on_demand_mobiles(destination, hop_set)

    def reachability(self, node: NodeId) -> Reachability:
        if node == self._here:
            return Reachability.HERE
        if (hop_set := self.shortest(node)) is None:
            return Reachability.NONE
        return Reachability.FERRIED if hop_set.distance.has_contact else Reachability.CONNECTED

    def cheapest(self, destination: NodeId, leeway_seconds: float) -> NextHopSet | None:
        """Like `toward`, but counting the queueing delays and congestion prices (tolls) that nodes
        advertise for their queues of traffic between clusters.

        `leeway_seconds` is the part of our own queueing delay that should steer new traffic
        elsewhere, but should not make us reroute the traffic that is already queued here.
        """
        queues = self._long_queues().get(destination)
        if queues and (uncongested := self.shortest(destination)):
            mobiles = {entry.id for entry in self._directory if entry.node.role is Role.MOBILE}
            costs_by_hop = congested_next_hops(
                self._costs(), mobiles, self._here, destination, queues
            )
            through = {neighbour: via for neighbour, (via, _) in costs_by_hop.items()}
            if hop_set := select_next_hops(
                through, uncongested.distance.cost, wait_cost(leeway_seconds)
            ):
                _, best_toll = min((via.total, toll) for via, toll in costs_by_hop.values())
                return self._for_on_demand_mobiles(destination, replace(hop_set, toll=best_toll))
        return self.toward(destination)

    def _long_queues(self) -> dict[NodeId, dict[NodeId, QueueCost]]:
        """The advertised delay and congestion price of each queue of traffic between clusters, by
        destination and then by the node that holds the queue."""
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
        """The next hops to a node or, if it is unreachable, to the cluster where it was last seen.

        Packets and files wait in that cluster, so a node that is up only between a mobile's visits
        still gets them.
        """
        if destination not in self._toward:
            if len(self._toward) >= MAX_ENTRIES:
                self._toward.clear()
            self._toward[destination] = self.shortest(destination) or self._toward_last_neighbours(
                destination
            )
        return self._toward[destination]

    def _toward_last_neighbours(self, destination: NodeId) -> NextHopSet | None:
        """The next hops toward the nodes that an unreachable destination was last connected to.

        Returns None unless the best route to those nodes needs a mobile.
        """
        if (entry := self._directory.get(destination)) and not self._is_usable(entry):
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
        """Whether a node advertises the same cluster name as this node."""
        ours = self.cluster_of(self._here)
        return bool(ours) and self.cluster_of(node) == ours

    def cluster_of(self, node: NodeId) -> str:
        entry = self._directory.get(node)
        return entry.node.cluster.casefold() if entry else ""

    @cached_property
    def prefixes(self) -> PrefixTable:
        return PrefixTable(self._directory, self._here, self._distance)

    def _for_on_demand_mobiles(self, destination: NodeId, hop_set: NextHopSet) -> NextHopSet:
        """Adjust a next-hop set for mobiles that choose their routes.

        The choice between such mobiles rests on queue lengths and the costs of their vehicle
        routes, rather than on waiting times. So any of them that stops in the destination's cluster
        is a next hop, and unloads only in that cluster.
        """
        if self._on_demand_stops is None:
            self._on_demand_stops = {
                entry.id: entry.node.contacts
                for entry in self._directory
                if entry.node.chooses_routes
            }
        if not (self._on_demand_stops and hop_set.distance.has_contact):
            return hop_set
        through, cluster = self._through(destination), self._connected_to(destination)
        serving_mobiles = {
            m for m, stops in self._on_demand_stops.items() if not cluster.isdisjoint(stops)
        }
        if self._here in serving_mobiles:
            detours = (
                dict.fromkeys((neighbour for neighbour in through if neighbour in cluster), 0)
                or hop_set.detours
            )
        else:
            detours = {
                **hop_set.detours,
                **{neighbour: 0 for neighbour in through if neighbour in serving_mobiles},
            }
        is_on_demand = not self._on_demand_stops.keys().isdisjoint([self._here, *detours])
        return replace(hop_set, detours=detours, is_on_demand=is_on_demand)

    def _connected_to(self, node: NodeId) -> set[NodeId]:
        """The nodes that `node` can reach without a mobile, including itself."""
        graph, joined, frontier = self._costs(), {node}, [node]
        while frontier:
            for other, cost in graph.get(frontier.pop(), {}).items():
                if not is_contact_cost(cost) and other not in joined:
                    joined.add(other)
                    frontier.append(other)
        return joined

    def _through(self, destination: NodeId) -> dict[NodeId, Via]:
        """The cost of reaching a destination through each neighbour that leads there."""
        if self._distances is None:
            self._distances = Distances(self._costs(), self._here)
        return self._distances.through(destination)

    def _costs(self) -> Graph:
        """The weighted graph of the nodes that these routes may use."""
        if self._graph is None:
            entries = {entry.id: entry for entry in self._directory if self._is_usable(entry)}
            graph = _graph(entries, self._here)
            for node, entry in entries.items():
                if self._for_files and entry.node.is_disk_degraded and node != self._here:
                    graph[node] = {to: last_resort(cost) for to, cost in graph[node].items()}
            self._graph = graph
        return self._graph

    def _is_usable(self, entry: Entry) -> bool:
        return entry.node.keeps_files or not self._for_files

    def _last_neighbours(self, lost: NodeId) -> Iterator[NodeId]:
        """The reachable nodes that were last linked to the partition that holds the unreachable
        node `lost`, according to the last entries of the nodes in that partition."""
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
    """Build the weighted graph of links and contacts that the entries advertise."""
    graph: defaultdict[NodeId, dict[NodeId, int]] = defaultdict(dict)
    for entry in entries.values():
        for neighbour in entry.node.links:
            # Both ends must agree, because a dead node's entry still lists its neighbours.
            other = entries.get(neighbour)
            if other and (entry.id == here or entry.id in other.node.links):
                graph[entry.id][neighbour] = HOP_COST
        for peer, wait_class in entry.node.contacts.items():
            # A contact counts even if only one end advertises it. If the ends give different waits,
            # use the longer: the entry with the shorter wait dates from their last meeting.
            other = entries.get(peer)
            if other and is_contact(entry.node.role, other.node.role):
                for start, end in ((entry, other), (other, entry)):
                    cost = contact_cost(wait_class, boarding=end.node.role is Role.MOBILE)
                    graph[start.id][end.id] = max(cost, graph[start.id].get(end.id, 0))
    return graph
