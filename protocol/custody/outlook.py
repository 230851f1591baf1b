"""Tells the operator when waiting files should arrive, and why they wait if they are late.

A *lane* is a queue of parcels. A *mobile* is a data mule.
"""

from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from math import inf
from typing import Any, NamedTuple

from ferryd.protocol.common.events import FilesOverdue, MobileOverdue
from ferryd.protocol.common.names import NodeId, node_id
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.store_api import OWN, QueryTiming
from ferryd.protocol.wire.envelope import FILE_PAYLOAD, Envelope, Lane
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.scheduler.routing.contact_history import ContactHistory
from ferryd.scheduler.routing.planner import Demand, Step, routes_by_exit

from .demands import Demands
from .queue import ParcelQueue
from .steering import STUCK_FACTOR
from .store_client import StoreClient

CONNECTED_QUERY_SECONDS = 8.0
"""The longest interval between a sender's queries about lost chunks, on a fast route with no
mobile. A shorter one finds lost chunks sooner, and sends more queries."""
QUERY_SPACING_BYTES = 30_000
"""On a slow standing link, a file's queries are as far apart as this many bytes of files. With its
answer and their custody signals, a query then takes about 1% of the link."""
QUERY_GAP_SHARE = 0.75
"""On a route with mobiles, the interval between queries is this share of the longest gap between
visits, so that each visit finds a new query waiting."""
MIN_STUCK_SECONDS = 60.0
"""Files are not called overdue before they have waited this long, however quick their route."""
MAX_SEARCHED_NODES = 20_000
"""Bounds the routes that one report searches, times the nodes in the network. Each costs about
3 microseconds, during which nothing is forwarded. With 100 nodes that is 200 routes."""
AWAITING_MOBILE = "until a mobile calls"
"""What `obstacle` returns for files that only await a mobile's next visit, which is no fault."""
AWAITING_STICK = "until a stick calls"
"""The same for files whose only way on is a stick."""
ON_STICK = "a stick has taken a copy; this one stays until word comes back"
"""The same once one has called."""
STICK_QUERY_SECONDS = 3600.0
"""The longest interval between queries that then wait for a stick, which comes seldom."""


class Obstacle(NamedTuple):
    """Why a lane's files cannot leave."""

    recipient: str
    text: str


class Outlook:
    def __init__(
        self,
        demands: Demands,
        history: ContactHistory,
        store_client: StoreClient,
        queues: Mapping[Lane, ParcelQueue],
    ) -> None:
        """`queues` is a live view of the node's queues."""
        self._demands = demands
        self._directory = demands.directory
        self._history = history
        self._store_client = store_client
        self._queues = queues
        self._logged: set[tuple[type, str]] = set()  # the kinds and recipients of current problems
        self._checked_at = -inf
        self._on_stick: set[NodeId] = set()  # the destinations of the cargo on the last stick

    def note_on_stick(self, destinations: Iterable[NodeId]) -> None:
        self._on_stick = set(destinations)

    def goes_by_stick(self, node: NodeId) -> bool:
        return bool(self._demands.table(Envelope(CargoClass.URGENT).lane(node)).stick_stops(node))

    # Times

    def forecast(self, now: float, first: Iterable[Lane] = ()) -> dict[Lane, Demand]:
        """Plan the waiting files. Each result says when any part of its lane will have arrived.
        If there are too many lanes to plan them all, those in `first` are preferred."""
        stats = self._store_client.state.queue_stats
        lanes = (k for k in dict.fromkeys([*first, *stats]) if k in stats and stats[k].cargo_bytes)
        chosen = set(islice(lanes, self._max_searches()))
        own = {k: self._demands.own(now, k, stats[k].cargo_bytes) for k in stats if k in chosen}
        if own:
            self._demands.plan(own)
        return own

    def explain(self, now: float, transfers: list[dict[str, Any]]) -> None:
        """Complete the store's listing of outgoing files with what only the node knows: when the
        chunks that are still here should arrive, and why they wait."""
        lanes = [each["queued"][0] for each in transfers if each["queued"]]
        plans, limit = self.forecast(now, lanes) if lanes else {}, self._max_searches()
        routes: dict[Lane, list[Step]] = {}  # the quickest, of as many lanes as may be searched
        reasons: dict[tuple[Lane, bool], str | None] = {}  # by lane, and whether chunks are here
        for each in transfers:
            place = each.pop("queued")
            if not place and each["state"] != "underway":
                continue
            lane = place[0] if place else Envelope(CargoClass.URGENT).lane(node_id(each["to"]))
            if lane not in routes and len(routes) < limit:
                routes[lane] = self._quickest(now, lane)
            route = routes.get(lane)
            is_here = bool(place) and not (
                lane.is_replicated and each["expected_seconds"] is not None
            )
            if is_here:
                each["expected_seconds"] = _later(
                    each["expected_seconds"], plans.get(lane), place[1]
                )
            if route and self._demands.table(lane).stick_stops(lane.destination):
                each["expected_seconds"] = None  # nobody knows when a stick will come
                each["reason"] = each["reason"] or (
                    None if place else self._why_no_receipt(lane.destination, route)
                )
            elif route and _overdue_step(route):
                # Its wait is a penalty in routing, and no forecast.
                each["expected_seconds"], each["overdue"] = None, True
            elif route == []:
                each["expected_seconds"] = None
            if is_here and not each["reason"]:
                if (lane, True) not in reasons:
                    reasons[lane, True] = self.obstacle(now, lane, may_search=lane in routes)
                each["reason"] = reasons[lane, True]
            if not each["reason"] and (each["overdue"] or (route == [] and not place)):
                if (lane, False) not in reasons and route is not None:
                    reasons[lane, False] = self._why_no_receipt(lane.destination, route)
                each["reason"] = reasons.get((lane, False), "no receipt has come")

    def query_timing(self, recipient: NodeId) -> QueryTiming | None:
        """How often to ask a recipient about lost chunks, or None if there is no route to it."""
        for cargo_class in reversed(CargoClass):
            lane = Envelope(cargo_class).lane(recipient)
            table = self._demands.table(lane)
            if not table.toward(recipient):
                continue
            if table.stick_stops(recipient):
                least = _query_seconds(table.slowest_link_rate)
                return QueryTiming(least, max(least, STICK_QUERY_SECONDS))
            if (
                not table.has_contacts
                and _query_seconds(table.slowest_link_rate) == CONNECTED_QUERY_SECONDS
            ):
                return QueryTiming(CONNECTED_QUERY_SECONDS)
            routes = routes_by_exit(self._demands.typical(lane)).values()
            working = [route for route in routes if not _overdue_step(route)] or list(routes)
            if working:
                usual = QUERY_GAP_SHARE * max(step.edge.usual_gap for step in working[0])
                slowest = QUERY_GAP_SHARE * max(step.edge.gap for each in working for step in each)
                rates = [step.edge.rate for step in working[0] if not step.edge.gap]
                least = _query_seconds(min(rates, default=inf))
                is_thin = least > CONNECTED_QUERY_SECONDS
                return QueryTiming(max(usual, least) if is_thin else usual or least, slowest)
        return None

    def has_only_other_mobiles(self, lane: Lane) -> bool:
        """Whether some route of a lane still works, but none without a mobile."""
        routes = routes_by_exit(self._demands.typical(lane)).values()
        working = [route for route in routes if not _overdue_step(route)]
        return bool(working) and all(any(step.edge.gap for step in route) for route in working)

    # Reasons

    def obstacle(self, now: float, lane: Lane, *, may_search: bool = True) -> str | None:
        """Why no chunk of a lane can leave at present, or None. It takes a search of the routes to
        tell that a mobile is overdue."""
        entry, queue = self._directory.get(lane.destination), self._queues.get(lane)
        if why := self._why_no_key(lane.destination) or self._stick_wait(lane):
            return why
        if entry is None:
            but = "a stick has taken a copy, but " * (lane.destination in self._on_stick)
            return f"{but}no node of that name has been heard of yet"
        if not entry.node.keeps_files:
            return "that node takes no files: it has no store, or is of an older release"
        if lane.payload_type != FILE_PAYLOAD and not entry.node.measures:
            return "that node takes no messages or synced folders until it is upgraded"
        if not self._demands.table(lane).toward(lane.destination):
            return self._why_no_route(lane)
        if queue is None:
            return None
        if not queue.next_hops:
            step = _overdue_step(self._quickest(now, lane)) if may_search else None
            return f"{self._mobile_of(step)} is overdue" if step else AWAITING_MOBILE
        if any(hop.credit.room for hop in queue.next_hops):
            return None
        is_degraded = entry.node.is_disk_degraded
        return "that node's disk is full or fails" if is_degraded else "the way ahead is full"

    def _why_no_key(self, node: NodeId) -> str | None:
        trust = self._store_client.trust
        if trust and trust.roster.is_revoked(node):
            return "that node is revoked; they go to its replacement, once it has a certificate"
        if trust and trust.seals_for(node) and node not in trust.roster.latest:
            return "that node's key is not yet known: no certificate of that name has come here"
        return None

    def _stick_wait(self, lane: Lane) -> str | None:
        table, destination = self._demands.table(lane), lane.destination
        if table.toward(destination) or self._why_no_key(destination):
            return None
        trust = self._store_client.trust
        is_known = self._directory.get(destination) or (trust and trust.seals_for(destination))
        if destination in self._on_stick and is_known:  # or else the name may be mistyped
            return ON_STICK
        return AWAITING_STICK if table.stick_stops(destination) else None

    def _why_no_route(self, lane: Lane) -> str:
        destination, demands = lane.destination, self._demands
        as_file = Envelope(lane.cargo_class).lane(destination)
        if demands.table(as_file).toward(destination):
            return "every route there passes a node of an older release"
        if demands.table(Envelope(CargoClass.URGENT).lane(destination)).toward(destination):
            return f"'carries' keeps {lane.cargo_class} files off every route there"
        return "no way there is known at present"

    def obstacles(self, now: float) -> Iterator[Obstacle]:
        """The obstacles that are faults: to our own files, and to relayed files with no route.
        Waiting for a mobile is normal, and `overdue` tells of one that is late."""
        for lane, stats in self._store_client.state.queue_stats.items():
            queue = self._queues.get(lane)
            table = self._demands.table(lane)
            is_taken = lane.payload_type == FILE_PAYLOAD or (
                lane.destination not in table.released_nodes
            )
            if is_taken and self._stick_wait(lane):
                continue
            if not (is_taken and table.toward(lane.destination)) and stats.chunks.total():
                yield Obstacle(self.name_of(lane.destination), self.obstacle(now, lane) or "")
            elif (
                stats.chunks[OWN]
                and queue
                and queue.next_hops
                and (text := self.obstacle(now, lane))
            ):
                yield Obstacle(self.name_of(lane.destination), text)

    def overdue(self, now: float) -> Iterator[MobileOverdue | FilesOverdue]:
        """The files that are late by this node's own estimate: those that wait here, and those of
        our own whose receipt has not come. If there are many, only the longest waits count."""
        state = self._store_client.state
        late = {node for node, at in state.overdue_at.items() if now >= at}
        waiting = {lane for lane, stats in state.queue_stats.items() if stats.chunks.total()}
        awaited = {Envelope(CargoClass.URGENT).lane(node) for node in state.overdue_at}
        since = {lane: state.overdue_at[lane.destination] for lane in awaited}
        since |= {k: self._queues[k].moved_at if k in self._queues else now for k in waiting}
        routed = (k for k in since if self._demands.table(k).toward(k.destination) or k in awaited)
        longest = set(sorted(routed, key=lambda k: (since[k], k))[: self._max_searches()])
        told: set[NodeId] = set()
        for lane in (*sorted(waiting), *sorted(awaited)):
            node, queue = lane.destination, self._queues.get(lane)
            if node in told or lane not in longest or not self._demands.table(lane).has_contacts:
                continue
            route = self._quickest(now, lane)
            if step := _overdue_step(route):
                problem: MobileOverdue | FilesOverdue = self._mobile_overdue(now, node, step)
            elif lane in waiting and queue and now >= self._stuck_at(queue, route):
                why = self.obstacle(now, lane)
                why = "the mobile comes, but takes none of them" if why == AWAITING_MOBILE else why
                problem = FilesOverdue(
                    self.name_of(node), why or "the next node takes none of them"
                )
            elif lane not in waiting and node in late:
                problem = FilesOverdue(self.name_of(node), self._why_no_receipt(node, route))
            else:
                continue
            told.add(node)
            yield problem

    def log_overdue(self, now: float, output: OutputBuffer) -> None:
        """Log the files that have become overdue since the last check."""
        if now >= self._checked_at + MIN_STUCK_SECONDS:
            self._checked_at = now
            problems = {(type(each), each.recipient): each for each in self.overdue(now)}
            for key in sorted(problems.keys() - self._logged, key=lambda key: key[1]):
                output.emit(problems[key])
            self._logged = set(problems)

    def _stuck_at(self, queue: ParcelQueue, route: list[Step]) -> float:
        if not route or queue.lane.is_replicated:  # a spare copy waits for a rare mobile by design
            return inf
        # The usual gaps count, since routing stretches those of a node whose disk is full or fails.
        expected = max(step.edge.usual_gap for step in route) + sum(
            step.edge.usual_gap / 2 or step.done - step.ready for step in route
        )
        return queue.moved_at + max(STUCK_FACTOR * expected, MIN_STUCK_SECONDS)

    def _why_no_receipt(self, recipient: NodeId, route: list[Step]) -> str:
        if why := self._why_no_key(recipient):
            return why
        if self.goes_by_stick(recipient):
            return "they have left, and their receipt must come by stick"
        if not route:
            return "no receipt has come, and no way there is known at present"
        if step := _overdue_step(route):
            return f"no receipt has come, and {self._mobile_of(step)} is overdue"
        if route[-1].head != recipient:
            return f"{self.name_of(recipient)} was switched off or out of range when last heard of"
        edges = self._demands.table(Envelope(CargoClass.URGENT).lane(recipient)).edges
        overdue = (
            self._directory.name_of(head)
            for onward in edges.values()
            for head, edge in onward.items()
            if edge.is_overdue and edge.is_boarding
        )
        if mobile := next(overdue, None):
            return f"no receipt has come, and they may be aboard {mobile}, which is overdue"
        return "they have left, but no receipt has come; any part found missing is sent again"

    def _mobile_overdue(self, now: float, recipient: NodeId, step: Step) -> MobileOverdue:
        mobile, stop = (step.head, step.tail) if step.edge.is_boarding else (step.tail, step.head)
        here = self._demands.here
        absence = self._history.absence(now, mobile if stop == here else stop)
        return MobileOverdue(
            self.name_of(recipient),
            self.name_of(mobile),
            self.name_of(stop),
            step.edge.usual_gap,
            absence if here in (mobile, stop) else None,
            is_this_mobile=mobile == here,
        )

    def _max_searches(self) -> int:
        nodes = len(self._demands.table(Envelope().lane(self._demands.here)).edges)
        return MAX_SEARCHED_NODES // (nodes + 1)

    def _quickest(self, now: float, lane: Lane) -> list[Step]:
        return next(iter(routes_by_exit(self._demands.own(now, lane, 0)).values()), [])

    def _mobile_of(self, step: Step) -> str:
        return self.name_of(step.head if step.edge.is_boarding else step.tail)

    def name_of(self, node: NodeId) -> str:
        return self._directory.name_of(node, self._store_client.state.recipients.get(node))


def _later(departed: float | None, plan: Demand | None, share: float) -> float | None:
    """When a file will have arrived: both the part that has left, and the part that ends `share` of
    the way through a planned lane. None if that lane has no route."""
    seconds = plan.seconds_for(share * plan.size) if plan else None
    return None if seconds is None else round(max(seconds, departed or 0.0), 3)


def _overdue_step(route: list[Step]) -> Step | None:
    return next((step for step in route if step.edge.is_overdue and step.edge.wait), None)


def _query_seconds(bytes_per_second: float) -> float:
    """The interval between queries over standing links, the slowest of which has this rate."""
    return max(CONNECTED_QUERY_SECONDS, QUERY_SPACING_BYTES / bytes_per_second)
