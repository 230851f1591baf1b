"""What a scenario would cost with other values of K, and how long its cargo would wait.

The daemon's own navigator and bookings decide, but on counts and not on packets, and a call takes
no time. So a run takes a second. Faults, losses, memory and the clusters' own links are left out.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from math import inf
from typing import NamedTuple

from ferryd.daemon.control_client import Document
from ferryd.scheduler.mobility.itinerary import Rule
from ferryd.scheduler.mobility.logbook import Logbook, VisitTotals
from ferryd.scheduler.mobility.pickups import (
    Commodity,
    Demand,
    StationQueues,
    StationVisit,
    Waiting,
    allot,
)
from ferryd.scheduler.mobility.route_selector import RouteSelector

from .autopilot import Autopilot
from .channel.event_queue import EventQueue
from .optimum.capacities import call_packets
from .scenario.model import Charter, Flow, FlowKind, Node, Scenario
from .trips import TripLog, summary

K_FACTORS = (1 / 8, 1 / 4, 1 / 2, 1, 2, 4)
CALLS = 10_000
"""A forecast runs for up to so many, and is measured over the second half of that time."""
SETTLED_SHARE = 0.98
"""Where less of the load arrives, the backlog is still growing, and the cost would mislead."""


class Point(NamedTuple):
    k: float
    cost_per_minute: float
    delay: float  # the mean backlog over the mean load


def sweep(scenario: Scenario) -> list[Point]:
    """Around the scenario's own K. Empty if K means nothing there, or `forecast` does not apply."""
    k = own_k(scenario)
    points = (forecast(scenario, k * factor) for factor in K_FACTORS if k)
    return [point for point in points if point]


def own_k(scenario: Scenario) -> float:
    """That of the first mobile to which it matters; or 0."""
    for charter in scenario.charters:
        routes = charter.itinerary.routes
        is_costly = any(route.cost or any(route.pickup_costs) for route in routes)
        if is_costly and charter.itinerary.rule is not Rule.ALTERNATE:
            return _Mobile(scenario, charter, charter.itinerary.k, {}).selector.k
    return 0.0


def forecast(scenario: Scenario, k: float) -> Point | None:
    """In the long run, with the flows that send at the end of the warm-up. None unless each is of
    UDP at a rate of its own and one such mobile can carry it, and the backlog settles."""
    world = _World(scenario, k)
    return world.run(k) if world.is_plain else None


class _Mobile:
    def __init__(
        self,
        scenario: Scenario,
        charter: Charter,
        k: float | None,
        exits: dict[Commodity, set[str]],
    ) -> None:
        routes = tuple(
            replace(route, packets=call_packets(scenario, charter, route))
            for route in charter.itinerary.routes
        )
        self.charter = charter
        self.id = charter.mobile.name.encode()
        self.cargo: dict[Commodity, float] = {}
        self._exits = exits
        self.selector = RouteSelector(
            0, replace(charter.itinerary, routes=routes, k=k), self, Logbook()
        )

    def aboard(self) -> dict[Commodity, float]:
        return self.cargo

    def exits(self, cargo: Commodity) -> set[str]:
        return self._exits[cargo]

    def bound_for(self) -> set[str]:
        return {stop for cargo, n in self.cargo.items() if n for stop in self._exits[cargo]}

    def room(self, cargo: Commodity) -> float:
        return inf


class _World:
    def __init__(self, scenario: Scenario, k: float) -> None:
        self._scenario, self._event_queue = scenario, EventQueue()
        flows = [flow for flow in scenario.flows if flow.start <= scenario.warmup < flow.stop]
        exits = {_cargo(flow): _near(scenario, flow.destination) for flow in flows}
        self._mobiles = [_Mobile(scenario, charter, k, exits) for charter in scenario.charters]
        self._carriers = {
            cargo: {m.id for m in self._mobiles if not stops.isdisjoint(m.charter.links)}
            for cargo, stops in exits.items()
        }
        self._boards = {flow: list(self._boarding(flow)) for flow in flows}
        self.is_plain = bool(flows) and all(
            flow.kind is FlowKind.UDP and flow.interval and len(stops) == 1
            for flow, stops in self._boards.items()
        )
        self._bookings = {key: StationQueues(0) for m in self._mobiles for key in m.charter.links}
        self._taken: defaultdict[tuple[str, Commodity], float] = defaultdict(float)
        self._deliveries: list[tuple[float, float]] = []  # when, and how many

    def _boarding(self, flow: Flow) -> Iterator[str]:
        near = _near(self._scenario, flow.source)
        if flow.destination.name.casefold() not in near:
            carriers = [m for m in self._mobiles if m.id in self._carriers[_cargo(flow)]]
            yield from near & {key for mobile in carriers for key in mobile.charter.links}

    def run(self, k: float) -> Point | None:
        scenario, voyages = self._scenario, []
        routes = [route for each in scenario.charters for route in each.itinerary.routes]
        pace = max(max(len(route.stops), 1) / route.seconds for route in routes)
        start = (end := CALLS / (pace * len(self._mobiles))) / 2
        for mobile in self._mobiles:
            voyages.append(TripLog(mobile.charter, start))
            stops = {link: key for key, link in mobile.charter.links.items()}
            call = partial(self._set_contact, mobile, stops)
            Autopilot(
                mobile.charter, self._event_queue, partial(self._ask, mobile), call, voyages[-1]
            )
        self._event_queue.advance(end)
        for voyage in voyages:
            voyage.finish(end)
        load = sum(1 / flow.interval for flow in self._boards)
        if sum(n for at, n in self._deliveries if at >= start) < SETTLED_SHARE * load * (
            end - start
        ):
            return None
        gone = sum(n * (end - max(at, start)) for at, n in self._deliveries) / (end - start)
        return Point(k, summary(voyages)["cost_per_minute"], (start + end) / 2 - gone / load)

    def _ask(self, mobile: _Mobile, request: Document) -> Document:
        now, selector = self._event_queue.now, mobile.selector
        done = selector.itinerary.route(request["done"] or "")
        trip = selector.finish(now, done)._asdict() if done else None
        route = selector.advise(now).route
        return {"trip": trip, "route": route, "seconds": selector.rest_seconds(now)}

    def _set_contact(self, mobile: _Mobile, stops: dict[int, str], link: int, is_on: bool) -> None:
        if is_on:
            self._call(self._event_queue.now, mobile, stops[link])

    def _call(self, now: float, mobile: _Mobile, stop: str) -> None:
        selector, route = mobile.selector, mobile.selector.route_at(stop)
        assert route
        call = StationVisit(now, self._bookings[stop], mobile.id, selector.offer(stop, route))
        leaving = {c: Demand(n, n) for c, n in mobile.cargo.items() if stop in mobile.exits(c)}
        down = allot(leaving, route.packets or inf)
        for cargo, packets in down.items():
            mobile.cargo[cargo] -= packets
            self._deliveries.append((now, packets))
        self._count(now, stop)
        for cargo, packets in call.pickups(now).items():
            call.take(now, cargo, packets)
            self._taken[stop, cargo] += packets
            mobile.cargo[cargo] = mobile.cargo.get(cargo, 0.0) + packets
        self._count(now, stop)
        selector.see(now, stop, call.sightings(), is_first=True)
        selector.visited(now, stop, VisitTotals(sum(call.taken.values()), sum(down.values())))

    def _count(self, now: float, stop: str) -> None:
        queues: dict[Commodity, float] = {}
        for flow in (flow for flow, (its,) in self._boards.items() if its == stop):
            cargo = _cargo(flow)
            queues[cargo] = queues.get(cargo, -self._taken[stop, cargo]) + now // flow.interval
        waiting = {c: Waiting(max(n, 0.0), self._carriers[c]) for c, n in queues.items()}
        self._bookings[stop].count(now, waiting)


def _cargo(flow: Flow) -> Commodity:
    return flow.destination.name.encode()


def _near(scenario: Scenario, node: Node) -> set[str]:
    """The keys of those that it reaches with no contact."""
    joined, frontier = {node}, [node]
    while frontier:
        for link in scenario.links_of(frontier.pop()):
            news = set() if link.is_scheduled else set(link.ends) - joined
            joined |= news
            frontier += news
    return {each.name.casefold() for each in joined}
