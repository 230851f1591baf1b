"""Chooses the exits of each lane (queue) of parcels, and how much may leave by each.

An *exit* is a contact of this node, or a *waypoint* that it reaches over standing links. In a
network with mobiles (data mules), the planner divides each backlog among the exits. Where there is
nothing to plan, a lane has one exit: the shortest routes, with back-pressure choosing among them.
"""

from collections.abc import Collection, Iterator, Mapping
from math import inf

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.common.settings import Role
from ferryd.protocol.store_api import QueueStats
from ferryd.protocol.wire.envelope import FILE_PAYLOAD, Lane
from ferryd.scheduler.routing import next_hop
from ferryd.scheduler.routing.next_hop import BOARDING, CONNECTED, NextHop, NextHopSet
from ferryd.scheduler.routing.planner import TRANSFER_MARGIN, Demand, Step, routes_by_exit

from .demands import Demands
from .exits import Exit
from .queue import ParcelQueue
from .transfer import CustodyLink

MIN_PLAN_SECONDS = 0.1
"""The least time between two plans, unless a link or a route has changed. It bounds the processor
time that planning takes during a fast transfer."""
PLAN_SECONDS_PER_LANE = 0.005
"""With many lanes, the time between plans is this much for each, a few times what one costs."""
REPLAN_GROWTH = 1.25
"""A lane is planned again when its backlog has grown by this factor."""
WAYPOINT_HOLD_SECONDS = 1.5
"""After cargo has left for another gateway, that exit gets no new allowance for this long. The
gateway's advertised backlog lags by up to a second, and until then it would seem to have room."""
SETTLING_SHARE = 1 / 16
"""A gateway that has been brought cargo as its waypoint moves none of that lane to another gateway
for this share of the gap between its own mobiles' visits. Gateways that disagree then cannot keep
their links busy with the same cargo."""
STUCK_FACTOR = 3.0
"""A lane is stuck if nothing has left as planned in this many times its quickest route's time. It
then also uses any exit that takes less time than it has already waited."""


class Steering:
    def __init__(self, demands: Demands, links: Collection[CustodyLink]) -> None:
        """`links` is a live view of the node's links."""
        self.due_at = inf  # when to plan again, if nothing else changes before
        self._demands = demands
        self._links = links
        self._planned_at = -inf
        self._metrics_revision = -1
        self._planned_bytes: dict[Lane, float] = {}  # the backlogs of the lanes that were planned
        self._lanes = 0

    def note_changes(
        self, queues: Mapping[Lane, ParcelQueue], stats: Mapping[Lane, QueueStats]
    ) -> None:
        """Make a plan due soon if backlogs have changed, here or at other nodes."""
        if not self._planned_bytes:
            return
        if self._metrics_revision != self._demands.directory.metrics_revision or any(
            (lane in queues and queues[lane].wants_plan)
            or (lane in stats and stats[lane].cargo_bytes > REPLAN_GROWTH * size)
            for lane, size in self._planned_bytes.items()
        ):
            pause = max(MIN_PLAN_SECONDS, PLAN_SECONDS_PER_LANE * self._lanes)
            self.due_at = min(self.due_at, self._planned_at + pause)

    def steer(
        self, now: float, queues: Mapping[Lane, ParcelQueue], stats: Mapping[Lane, QueueStats]
    ) -> None:
        """Give each queue its exits."""
        self._planned_at, self.due_at, self._lanes = now, inf, len(queues)
        self._metrics_revision = self._demands.directory.metrics_revision
        self._planned_bytes = {}
        self._demands.fragmented = {
            lane for lane, queue in queues.items() if queue.has_fragments and self._may_split(lane)
        }
        own: dict[Lane, Demand] = {}
        exits: dict[Lane, list[Exit]] = {}
        for lane in queues if self._links else ():
            if (fixed := self._fixed_exits(lane)) is not None:
                exits[lane] = fixed
                continue
            size = stats[lane].cargo_bytes if lane in stats else 0
            demand = self._demands.own(now, lane, size)
            exits[lane] = [
                self._exit(now, lane, demand, node, route)
                for node, route in routes_by_exit(demand).items()
            ]
            if lane.is_replicated:
                exits[lane] += list(self._chance_exits(lane, exits[lane]))
            elif any(exit.next_hops for exit in exits[lane]):
                self._planned_bytes[lane] = size
            if size and not lane.is_replicated:
                own[lane] = demand
        if not own.keys().isdisjoint(self._planned_bytes):
            self._demands.plan(own)
        for lane, queue in queues.items():
            if lane in own and lane in self._planned_bytes:
                self._allow(now, queue, exits[lane], own[lane])
            is_short = any(link.fragment_bytes < inf for link in self._links)
            queue.reroute(exits.get(lane, []), may_fragment=is_short and self._may_split(lane))

    def _may_split(self, lane: Lane) -> bool:
        """Whether fragments have a route to a lane's destination."""
        table, destination = self._demands.table(lane, needs_envelope=True), lane.destination
        return destination not in table.released_nodes and bool(table.toward(destination))

    def _fixed_exits(self, lane: Lane) -> list[Exit] | None:
        """The exits of a lane that needs no plan, or None if it needs one."""
        table = self._demands.table(lane)
        if lane.payload_type != FILE_PAYLOAD and lane.destination in table.released_nodes:
            return []
        # A gateway may know of a quicker way to the destination than the link that was meant.
        replans = lane.waypoint == lane.destination and self._demands.has_contacts(lane)
        if lane.waypoint and not replans and (hops := self._toward_waypoint(lane, lane.waypoint)):
            return [Exit(lane.waypoint, lane.waypoint, hops, is_final=True)]
        hop_set = table.toward(lane.destination)
        if table.has_contacts and not (hop_set and hop_set.is_on_demand):
            return None
        hops = self._over_links(lane.via(b""), hop_set)
        is_contact = bool(hop_set and hop_set.kind is BOARDING)
        exit = Exit(lane.destination, b"", hops, is_final=True, is_contact=is_contact)
        return [exit] if hop_set else []

    def _toward_waypoint(self, lane: Lane, waypoint: NodeId) -> list[NextHop[CustodyLink]]:
        """The next hops over standing links. A node of release 0.1 would drop the waypoint, and
        might send the cargo back, so the route avoids them."""
        hop_set = self._demands.table(lane, needs_envelope=True).shortest(waypoint)
        is_connected = hop_set and hop_set.kind is CONNECTED
        return self._over_links(lane.via(waypoint), hop_set) if is_connected else []

    def _over_links(self, lane: Lane, hop_set: NextHopSet | None) -> list[NextHop[CustodyLink]]:
        return next_hop.over_links(hop_set, self._links, lane, lane.cargo_class)

    def _to_peer(self, lane: Lane, peer: NodeId) -> list[NextHop[CustodyLink]]:
        """The next hops of a contact: none unless the peer is here."""
        return [
            NextHop(link, link.credit(lane.via(b"")), 0)
            for link in self._links
            if link.neighbour == peer and lane.cargo_class <= link.carries
        ]

    def _exit(
        self, now: float, lane: Lane, demand: Demand, node: NodeId, route: list[Step]
    ) -> Exit:
        first, seconds = route[0].edge, route[-1].done
        exit = Exit(node, quickest_seconds=seconds, is_final=node in demand.targets)
        exit.longest_gap = max(step.edge.usual_gap for step in route)
        exit.lateness = max(step.edge.gap / (step.edge.usual_gap or inf) for step in route) or 1.0
        exit.is_contact = bool(first.gap)
        if not first.gap:
            exit.waypoint, exit.next_hops = node, self._toward_waypoint(lane, node)
        elif not first.wait:
            exit.next_hops = self._to_peer(lane, node)
            if first.is_boarding and len(route) > 1:
                exit.dropoff, exit.ride_seconds = route[1].head, route[1].edge.wait
            exit.is_among_mobiles = first.is_boarding and self._demands.is_mobile
        elif self._to_peer(lane, node):  # the peer is here, but has just handed us this cargo
            self.due_at = min(self.due_at, now + first.gap)
        return exit

    def _chance_exits(self, lane: Lane, known: list[Exit]) -> Iterator[Exit]:
        """Yield an exit for each peer that is here and is worth a spare copy, though it is not
        known to lead to the destination: any peer if no route is known, and any mobile that this
        mobile meets. A node that meets no mobiles, and knows no route, tries its gateways."""
        routed = {exit.node for exit in known}
        for gateway in () if routed else self._demands.gateways(lane):
            yield Exit(gateway, gateway, self._toward_waypoint(lane, gateway), inf, is_chance=True)
        for link in self._links:
            is_worthy = not routed or (
                self._demands.is_mobile and link.link.peer.role is Role.MOBILE
            )
            is_new = link.link.is_contact and link.neighbour not in routed
            if is_worthy and is_new and link.takes_envelopes:
                hops = self._to_peer(lane, link.neighbour)
                yield Exit(link.neighbour, b"", hops, inf, is_chance=True)

    def _allow(self, now: float, queue: ParcelQueue, exits: list[Exit], demand: Demand) -> None:
        """Set each exit's allowance from the plan."""
        before = {exit.node: exit for exit in queue.exits}
        stuck_at = queue.moved_at + STUCK_FACTOR * exits[0].quickest_seconds
        waits = [e.longest_gap for e in exits if e.is_contact and e.node in demand.shares]
        settled_at = queue.brought_at + SETTLING_SHARE * min(waits, default=0.0)
        largest = max(demand.shares.values(), key=lambda share: share.size, default=None)
        for exit in exits:
            share, old = demand.shares.get(exit.node), before.get(exit.node)
            exit.sent_at = old.sent_at if old else exit.sent_at
            if share:
                exit.share, exit.is_minor = share, share is not largest
            if len(exits) == 1 or (exit.is_final and not exit.waypoint):
                continue
            if not share or _is_needless_return(queue.lane, exit, demand):
                opens_at = stuck_at + exit.quickest_seconds
                exit.allowance, exit.is_planned = inf if now >= opens_at else 0.0, False
                if exit.next_hops and now < opens_at:
                    self.due_at = min(self.due_at, opens_at)
                continue
            exit.allowance = share.size - queue.bytes_in_flight(exit.node)
            if exit.waypoint and not exit.is_final and now < settled_at:
                exit.allowance, self.due_at = 0.0, min(self.due_at, settled_at)
            held_until = exit.sent_at + WAYPOINT_HOLD_SECONDS
            if old and exit.waypoint and not exit.is_final and now < held_until:
                exit.allowance = min(exit.allowance, old.allowance)
                self.due_at = min(self.due_at, held_until)


def _is_needless_return(lane: Lane, exit: Exit, demand: Demand) -> bool:
    """Does an exit lead back onto a mobile that is unloading this cargo, by a clearly slower route?

    A plan leaves such an exit its share while the cargo waits to move to another gateway. But a
    mobile that is handed any back unloads no more in that visit.
    """
    return (
        exit.is_contact
        and any(lane.destination in hop.link.received_at for hop in exit.next_hops)
        and exit.quickest_seconds > TRANSFER_MARGIN * (demand.seconds_for(inf) or inf)
    )
