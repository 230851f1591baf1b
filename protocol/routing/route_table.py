"""Computes routes from the link-state database: the next-hop set for each destination.

The database is called the *directory*, and holds an *entry* for each node. A *cluster* is a
connected site. A *mobile* is a data mule, which carries data between clusters. A *contact* is a
step between a mobile and a cluster's gateway, which can be taken only while the mobile visits.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from enum import StrEnum
from functools import cached_property
from math import inf
from typing import NamedTuple

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.common.settings import Role
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.scheduler.routing.distance import (
    LAST_RESORT_FACTOR,
    Distances,
    Graph,
    QueueCost,
    Via,
    congested_next_hops,
    distances_to,
    is_contact_cost,
    last_resort,
    wait_cost,
)
from ferryd.scheduler.routing.edge import Edge, Edges
from ferryd.scheduler.routing.next_hop import NextHopSet, select_next_hops

from .directory import MAX_ENTRIES, Directory, Entry, Metric
from .prefix_table import PrefixTable
from .queue_key import queue_key
from .sticks import StickMap
from .topology import build_edges


class Reachability(StrEnum):
    """How a node is reached. Status shows the value as the node's `way`."""

    HERE = "here"
    CONNECTED = "connected"
    FERRIED = "ferried"  # the route needs a mobile
    NONE = "none"


class Traffic(NamedTuple):
    """What a kind of traffic needs of the nodes and edges on its route."""

    cargo_class: CargoClass = CargoClass.NORMAL
    # Only nodes that store files will do, and one whose disk is full or failing is a last resort.
    needs_store: bool = False
    needs_envelope: bool = False  # no node of release 0.1 may relay it


PACKETS = Traffic()
"""Ordinary IP packets."""


class RouteTable:
    """The routes of one kind of traffic, for one revision of the directory. Each is computed when
    first needed."""

    def __init__(
        self, directory: Directory, here: NodeId, all_edges: Callable[[], Edges], traffic: Traffic
    ) -> None:
        self.revision = directory.revision
        self._directory = directory
        self._here = here
        self._all_edges = all_edges
        self._traffic = traffic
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
        cargo_class = self._traffic.cargo_class
        queues = self._long_queues().get(queue_key(destination, cargo_class))
        if not queues and cargo_class is CargoClass.BULK:  # it waits behind the normal packets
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
                tolls = {neighbour: toll for neighbour, (_, toll) in costs_by_hop.items()}
                hop_set = replace(hop_set, toll=best_toll, tolls=tolls)
                return self._for_on_demand_mobiles(destination, hop_set)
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
        still gets them. Files with no such route go to where a stick calls.
        """
        if destination not in self._toward:
            if len(self._toward) >= MAX_ENTRIES:
                self._toward.clear()
            self._toward[destination] = (
                self.shortest(destination)
                or self._toward_last_neighbours(destination)
                or self._toward_stick(destination)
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
            if self._traffic.needs_envelope and nearby in self.released_nodes:
                continue
            for neighbour, costs in self._through(nearby).items():
                through[neighbour] = min(costs, through.get(neighbour, costs))
        hop_set = select_next_hops(through)
        return (
            self._for_on_demand_mobiles(destination, hop_set)
            if hop_set and hop_set.distance.has_contact
            else None
        )

    def stick_stops(self, destination: NodeId) -> set[NodeId]:
        """The nodes within reach, this one included, at which cargo should wait for a stick."""
        if not self._traffic.needs_store:
            return set()
        stops = self._sticks.stops_toward(self._here, destination)
        return {stop for stop in stops if stop == self._here or self._through(stop)}

    def _toward_stick(self, destination: NodeId) -> NextHopSet | None:
        through: dict[NodeId, Via] = {}
        stops = self.stick_stops(destination)
        for stop in () if self._here in stops else stops:
            for neighbour, costs in self._through(stop).items():
                through[neighbour] = min(costs, through.get(neighbour, costs))
        return select_next_hops(through)

    def remoteness(self, destination: NodeId) -> dict[NodeId, tuple[int, float]]:
        """For each node with any way to a destination: the walks with a stick that it takes, and
        the cost of its route if it takes none. Nearer nodes have smaller values."""
        levels, costs = self._sticks.levels(destination), distances_to(self._costs(), destination)
        return {node: (level, costs.get(node, inf)) for node, level in levels.items()}

    @cached_property
    def _sticks(self) -> StickMap:
        return StickMap(self._directory)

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
            self._graph = {
                tail: {
                    head: last_resort(edge.cost) if tail in self._degraded else edge.cost
                    for head, edge in edges.items()
                }
                for tail, edges in self.edges.items()
            }
        return self._graph

    @cached_property
    def edges(self) -> Edges:
        """The edges that these routes may use. Cargo is expected to crawl through a node whose disk
        is full or failing."""
        usable = {entry.id for entry in self._directory if self._is_usable(entry)}
        relays = usable - self.released_nodes if self._traffic.needs_envelope else usable
        return {
            tail: {
                head: _slowed(edge) if tail in self._degraded else edge
                for head, edge in edges.items()
                if head in usable and self._traffic.cargo_class <= edge.carries
            }
            for tail, edges in self._all_edges().items()
            if tail in relays
        }

    @cached_property
    def standing_links(self) -> Edges:
        return {
            tail: {head: edge for head, edge in edges.items() if not edge.gap}
            for tail, edges in self.edges.items()
        }

    @cached_property
    def has_contacts(self) -> bool:
        return any(edge.gap for edges in self.edges.values() for edge in edges.values())

    @cached_property
    def slowest_link_rate(self) -> float:
        links = (edge for edges in self.standing_links.values() for edge in edges.values())
        return min((edge.rate for edge in links), default=inf)

    @cached_property
    def smallest_volume(self) -> float:
        """The bytes that one visit carries, at the smallest contact, or inf if there is none."""
        volumes = (edge.volume for edges in self.edges.values() for edge in edges.values())
        return min(filter(None, volumes), default=inf)

    @cached_property
    def released_nodes(self) -> set[NodeId]:
        """The nodes that run release 0.1."""
        return {entry.id for entry in self._directory if not entry.node.measures}

    def edges_toward(self, destination: NodeId) -> Edges:
        """`edges`, without those that a node of release 0.1 would not take toward a destination.
        Such a node follows its shortest routes, whatever other nodes have planned."""
        if not self.released_nodes:
            return self.edges
        distance = distances_to(self._costs(), destination)
        return {
            tail: {
                head: edge
                for head, edge in edges.items()
                if tail not in self.released_nodes
                or (tail in distance and _is_downhill(edge, distance[tail], distance.get(head)))
                or len(distance) == 1
            }
            for tail, edges in self.edges.items()
        }

    def targets(self, destination: NodeId) -> set[NodeId]:
        """The nodes at which routes toward a destination end: see `toward`."""
        if self._through(destination):
            return {destination}
        if not self.toward(destination):
            return set()
        return self.stick_stops(destination) or set(self._last_neighbours(destination))

    @cached_property
    def connected(self) -> set[NodeId]:
        """The nodes that this one reaches without a mobile, including itself."""
        return self._connected_to(self._here)

    @cached_property
    def _degraded(self) -> set[NodeId]:
        entries = self._directory if self._traffic.needs_store else ()
        return {entry.id for entry in entries if entry.node.is_disk_degraded} - {self._here}

    def _is_usable(self, entry: Entry) -> bool:
        return entry.node.keeps_files or not self._traffic.needs_store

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


def _slowed(edge: Edge) -> Edge:
    """An edge as a last resort: its waits are longer, and it carries little."""
    gap, wait = LAST_RESORT_FACTOR * edge.gap, LAST_RESORT_FACTOR * edge.wait
    return edge._replace(rate=edge.rate / LAST_RESORT_FACTOR**2, gap=gap, wait=wait)


def _is_downhill(edge: Edge, at_tail: int, at_head: int | None) -> bool:
    """Would routing by distance alone take this edge? It takes any contact that leads nearer."""
    if at_head is None:
        return False
    return at_head < at_tail if edge.gap else at_head + edge.cost <= at_tail


class Router:
    """The node's one source of routes, for packets and files alike."""

    def __init__(self, directory: Directory, here: NodeId) -> None:
        self.directory = directory
        self.here = here
        self._revision = -1
        self._edges: Edges = {}
        self._tables: dict[Traffic, RouteTable] = {}

    def table(self, traffic: Traffic = PACKETS) -> RouteTable:
        """The current routes, over the part of the network that this traffic may use."""
        if self._revision != self.directory.revision:
            self._revision, self._tables = self.directory.revision, {}
            self._edges = {}
        if traffic not in self._tables:
            self._tables[traffic] = RouteTable(self.directory, self.here, self._all_edges, traffic)
        return self._tables[traffic]

    def _all_edges(self) -> Edges:
        self._edges = self._edges or build_edges(self.directory, self.here)
        return self._edges
