"""Describes this node's backlogs of files to the planner, along with those of other nodes.

A *demand* is one backlog to be planned. A *rival* is another node's advertised backlog, which
competes for the same mobiles (data mules) and links. A *lane* is a queue of parcels.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.common.settings import Role
from ferryd.protocol.routing.directory import BACKLOG_METRICS
from ferryd.protocol.routing.route_table import Router, RouteTable, Traffic
from ferryd.protocol.wire.envelope import KNOWN_PAYLOADS, Envelope, Lane
from ferryd.protocol.wire.fragment import MIN_FRAGMENT_BYTES
from ferryd.protocol.wire.parcel import CHUNK_BYTES
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.scheduler.routing.contact_history import ContactHistory
from ferryd.scheduler.routing.edge import Edge
from ferryd.scheduler.routing.planner import Demand, Planner

from .transfer import CustodyLink

MAX_RIVALS = 16
"""The most backlogs of other nodes that a plan allows for. The largest are taken. Each costs about
as much planning as a backlog of our own."""
SMALL_PARCEL_BYTES = 100
"""The size assumed for a lane that holds only control parcels."""


class _Rival(NamedTuple):
    """Another node's backlog."""

    cargo_class: CargoClass
    demand: Demand
    # It is at the far end of one of our contacts, so our cargo would queue behind it. That holds
    # for all of a mobile's stops alike, or the next stop would always look better than this one.
    is_peer: bool
    is_nearby: bool  # it is at a node to which we could move our cargo over standing links


class Demands:
    def __init__(
        self,
        router: Router,
        history: ContactHistory,
        links: Collection[CustodyLink],
        *,
        is_mobile: bool,
    ) -> None:
        """`links` is a live view of the node's links."""
        self.directory = router.directory
        self.is_mobile = is_mobile
        self._router = router
        self.here = router.here
        self._history = history
        self._links = links
        self.fragmented: set[Lane] = set()  # the lanes that must go round nodes of release 0.1

    def table(self, lane: Lane, *, needs_envelope: bool = False) -> RouteTable:
        """The routes that a lane's cargo may take."""
        needs_envelope |= lane.payload_type not in KNOWN_PAYLOADS or lane in self.fragmented
        return self._router.table(Traffic(lane.cargo_class, True, needs_envelope))

    def own(self, now: float, lane: Lane, size: float) -> Demand:
        """One of our lanes as a demand, with what only we know: when our own contacts come next."""
        table, destination, size = self.table(lane), lane.destination, size or SMALL_PARCEL_BYTES
        edges = table.edges_toward(destination)
        ours = {
            peer: self._own_contact(now, peer, edge, destination) if edge.gap else edge
            for peer, edge in edges.get(self.here, {}).items()
        }
        targets, stops = table.targets(destination), table.released_nodes
        edges = {**edges, self.here: ours}
        standing = table.standing_links
        return Demand(self.here, targets, edges, size, _unit(table), stops=stops, standing=standing)

    def typical(self, lane: Lane) -> Demand:
        """A small parcel of a lane as a demand, at no particular moment."""
        table, destination = self.table(lane), lane.destination
        targets, edges = table.targets(destination), table.edges_toward(destination)
        return Demand(self.here, targets, edges, SMALL_PARCEL_BYTES, CHUNK_BYTES)

    def has_contacts(self, lane: Lane) -> bool:
        """Whether this node itself meets mobiles that may carry a lane's cargo."""
        return _has_contacts(self.table(lane), self.here)

    def gateways(self, lane: Lane) -> list[NodeId]:
        """The gateways that this node reaches over standing links, unless it is one itself."""
        connected = self.table(lane, needs_envelope=True).connected
        entries = (entry for entry in self.directory if entry.id in connected)
        gateways = [e.id for e in entries if e.node.role is Role.GATEWAY and e.node.measures]
        return [] if self.here in gateways else gateways

    def _own_contact(self, now: float, peer: NodeId, edge: Edge, destination: NodeId) -> Edge:
        """A contact's edge, with a shorter wait if its peer is here or due.

        The wait is never longer than other nodes take it to be. Two gateways that had both just
        seen their mobiles leave would otherwise each prefer the other's.
        """
        links = [link for link in self._links if link.neighbour == peer]
        if not links:
            due = self._history.next_visit(now, peer)
            return edge._replace(wait=min(due, edge.wait)) if due and not edge.is_overdue else edge
        # A mobile hands nothing back in the visit in which it got it, whatever it thinks best.
        recently = now - edge.gap
        if self.is_mobile and any(
            link.received_at.get(destination, recently) > recently for link in links
        ):
            return edge
        return edge._replace(wait=0.0)

    def plan(self, own: Mapping[Lane, Demand]) -> None:
        """Divide our backlogs among their exits, a class at a time."""
        planner, lowest = Planner(), max(lane.cargo_class for lane in own)
        rivals = sorted(self._rivals(lowest), key=lambda each: -each.demand.size)[:MAX_RIVALS]
        for cargo_class in CargoClass:
            ours = [demand for lane, demand in own.items() if lane.cargo_class is cargo_class]
            theirs = [each for each in rivals if each.cargo_class is cargo_class]
            planner.place([each.demand for each in theirs if each.is_peer])
            equals = [each.demand for each in theirs if not (each.is_peer or each.is_nearby)]
            planner.place(ours + [each.demand for each in theirs if each.is_nearby], equals)
            moves = [demand.moved() for demand in ours]
            planner.place(moves, equals)
            for demand, move in zip(ours, moves, strict=True):
                demand.absorb(move)
            if cargo_class < lowest:
                planner.place(equals)

    def _rivals(self, lowest: CargoClass) -> Iterator[_Rival]:
        present = {link.neighbour: link for link in self._links if link.link.is_contact}
        for entry in self.directory:
            holder, custody = entry.id, present.get(entry.id)
            # A mobile that is away has delivered whatever it last advertised.
            if holder == self.here or (entry.node.role is Role.MOBILE and not custody):
                continue
            backlogs = {
                Envelope(BACKLOG_METRICS[kind]).lane(destination): size
                for (kind, destination), size in entry.node.metrics.items()
                if kind in BACKLOG_METRICS
            }
            for lane, size in (backlogs | (custody.reported_backlogs() if custody else {})).items():
                if size and lane.cargo_class <= lowest and lane.destination != holder:
                    yield self._rival(holder, lane, size)

    def _rival(self, holder: NodeId, lane: Lane, size: float) -> _Rival:
        table = self.table(lane)
        demand = Demand(holder, {lane.destination}, table.edges, size, _unit(table))
        is_nearby = _has_contacts(table, holder) and holder in table.connected
        edge = table.edges.get(self.here, {}).get(holder)
        if is_peer := bool(edge and edge.gap):
            demand.avoiding = self.here
        elif is_nearby:
            demand.standing = table.standing_links
        return _Rival(lane.cargo_class, demand, is_peer, is_nearby)


def _has_contacts(table: RouteTable, node: NodeId) -> bool:
    return any(edge.gap for edge in table.edges.get(node, {}).values())


def _unit(table: RouteTable) -> float:
    """The bytes that travel together. A contact that is too short for a chunk carries fragments."""
    return min(CHUNK_BYTES, max(table.smallest_volume, MIN_FRAGMENT_BYTES))
