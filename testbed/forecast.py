"""Forecasts a scenario's cost and delay for other values of K, the cost-against-backlog weight.

The forecast runs the daemon's own logic for mobiles (data mules) and for stations (the gateways at
which they stop). It works on packet counts alone, and a visit takes no time, so it finishes in
about a second. Faults, losses, memory limits and the links within each site are left out. A
*commodity* is the packets for one destination.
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
from .optimum.capacities import visit_packets
from .scenario.model import Flow, FlowKind, Node, RouteChooser, Scenario
from .trips import TripLog, summary

K_FACTORS = (1 / 8, 1 / 4, 1 / 2, 1, 2, 4)
"""The multiples of the scenario's own K that are forecast, in doubling steps below and above 1."""
MAX_VISITS = 10_000
"""A forecast runs for up to this many visits, and is measured over the second half of that time.
More visits would let the backlog settle at a larger K, but take longer."""
SETTLED_SHARE = 0.98
"""A forecast is discarded unless this share of the offered load is delivered. With less, the
backlog is still growing, and the cost would be misleadingly low."""


class ForecastPoint(NamedTuple):
    """The forecast for one value of K."""

    k: float
    cost_per_minute: float
    delay: float  # seconds: the mean backlog divided by the mean load (Little's law)


def sweep(scenario: Scenario) -> list[ForecastPoint]:
    """Forecast several values of K around the scenario's own. The list is empty if K has no effect
    in the scenario, or if `forecast` does not apply to it."""
    k = scenario_k(scenario)
    points = (forecast(scenario, k * factor) for factor in K_FACTORS if k)
    return [point for point in points if point]


def scenario_k(scenario: Scenario) -> float:
    """Return the K of the first mobile whose choice of route depends on it, or 0 if none does."""
    for chooser in scenario.route_choosers:
        routes = chooser.itinerary.routes
        is_costly = any(route.cost or any(route.pickup_costs) for route in routes)
        if is_costly and chooser.itinerary.rule is not Rule.ALTERNATE:
            return _Mobile(scenario, chooser, chooser.itinerary.k, {}).selector.k
    return 0.0


def forecast(scenario: Scenario, k: float) -> ForecastPoint | None:
    """Forecast the long-run cost and delay of the flows that are sending when the warm-up ends.

    Return None if the backlog does not settle, or if any flow is unsupported. A supported flow is
    fixed-rate UDP, has exactly one pick-up stop, and needs only one route-choosing mobile to carry
    it.
    """
    model = _FluidModel(scenario, k)
    return model.run(k) if model.is_supported else None


class _Mobile:
    """A mobile's route selector, and the counts of packets aboard that the selector reads."""

    def __init__(
        self,
        scenario: Scenario,
        chooser: RouteChooser,
        k: float | None,
        exits: dict[Commodity, set[str]],
    ) -> None:
        routes = tuple(
            replace(route, packets=visit_packets(scenario, chooser, route))
            for route in chooser.itinerary.routes
        )
        self.chooser = chooser
        self.id = chooser.mobile.name.encode()
        self.cargo: dict[Commodity, float] = {}
        self._exits = exits
        self.selector = RouteSelector(
            0, replace(chooser.itinerary, routes=routes, k=k), self, Logbook()
        )

    def aboard(self) -> dict[Commodity, float]:
        return self.cargo

    def dropoff_stops(self, commodity: Commodity) -> set[str]:
        return self._exits[commodity]

    def stops_with_cargo(self) -> set[str]:
        return {stop for commodity, n in self.cargo.items() if n for stop in self._exits[commodity]}

    def room(self, commodity: Commodity) -> float:
        return inf

    def load(self, commodity: Commodity, packets: float) -> None:
        self.cargo[commodity] = self.cargo.get(commodity, 0.0) + packets

    def unload(self, commodity: Commodity, packets: float) -> None:
        self.cargo[commodity] -= packets


class _FluidModel:
    """The stations and mobiles of one forecast."""

    def __init__(self, scenario: Scenario, k: float) -> None:
        self._scenario, self._event_queue = scenario, EventQueue()
        flows = [flow for flow in scenario.flows if flow.start <= scenario.warmup < flow.stop]
        exits = {_commodity(flow): _cluster_of(scenario, flow.destination) for flow in flows}
        self._mobiles = [
            _Mobile(scenario, chooser, k, exits) for chooser in scenario.route_choosers
        ]
        # For each commodity, the mobiles that stop at the site of the commodity's destination.
        self._carriers = {
            commodity: {m.id for m in self._mobiles if not stops.isdisjoint(m.chooser.links)}
            for commodity, stops in exits.items()
        }
        self._pickup_stops = {flow: list(self._find_pickup_stops(flow)) for flow in flows}
        self.is_supported = bool(flows) and all(
            flow.kind is FlowKind.UDP and flow.interval and len(stops) == 1
            for flow, stops in self._pickup_stops.items()
        )
        self._station_queues = {
            key: StationQueues(0) for m in self._mobiles for key in m.chooser.links
        }
        # The packets picked up so far, by stop and commodity.
        self._taken: defaultdict[tuple[str, Commodity], float] = defaultdict(float)
        self._deliveries: list[tuple[float, float]] = []  # (time, packets) of each drop-off

    def _find_pickup_stops(self, flow: Flow) -> Iterator[str]:
        """Yield the stops at which a mobile could pick up the flow, if it needs a mobile."""
        cluster = _cluster_of(self._scenario, flow.source)
        if flow.destination.name.casefold() not in cluster:
            carriers = [m for m in self._mobiles if m.id in self._carriers[_commodity(flow)]]
            yield from cluster & {key for mobile in carriers for key in mobile.chooser.links}

    def run(self, k: float) -> ForecastPoint | None:
        scenario, trip_logs = self._scenario, []
        routes = [route for each in scenario.route_choosers for route in each.itinerary.routes]
        visits_per_second = max(max(len(route.stops), 1) / route.seconds for route in routes)
        start = (end := MAX_VISITS / (visits_per_second * len(self._mobiles))) / 2
        for mobile in self._mobiles:
            trip_logs.append(TripLog(mobile.chooser, start))
            stops = {link: key for key, link in mobile.chooser.links.items()}
            set_contact = partial(self._set_contact, mobile, stops)
            Autopilot(
                mobile.chooser,
                self._event_queue,
                partial(self._ask, mobile),
                set_contact,
                trip_logs[-1],
            )
        self._event_queue.advance(end)
        for trip_log in trip_logs:
            trip_log.finish(end)
        load = sum(1 / flow.interval for flow in self._pickup_stops)
        measured = end - start
        if sum(n for at, n in self._deliveries if at >= start) < SETTLED_SHARE * load * measured:
            return None
        # The cumulative count of delivered packets, averaged over the measured time.
        mean_delivered = sum(n * (end - max(at, start)) for at, n in self._deliveries) / measured
        delay = (start + end) / 2 - mean_delivered / load
        return ForecastPoint(k, summary(trip_logs)["cost_per_minute"], delay)

    def _ask(self, mobile: _Mobile, request: Document) -> Document:
        """Answer the autopilot as the daemon answers `ferry route`."""
        now, selector = self._event_queue.now, mobile.selector
        done = selector.itinerary.route(request["done"] or "")
        trip = selector.finish(now, done)._asdict() if done else None
        route = selector.advise(now).route
        return {"trip": trip, "route": route, "seconds": selector.rest_seconds(now)}

    def _set_contact(self, mobile: _Mobile, stops: dict[int, str], link: int, is_on: bool) -> None:
        if is_on:
            self._visit(self._event_queue.now, mobile, stops[link])

    def _visit(self, now: float, mobile: _Mobile, stop: str) -> None:
        """Play one visit: drop off, pick up, and report the station's queues to the mobile."""
        selector, route = mobile.selector, mobile.selector.route_at(stop)
        assert route
        visit = StationVisit(
            now, self._station_queues[stop], mobile.id, selector.offer(stop, route)
        )
        leaving = {
            c: Demand(n, n) for c, n in mobile.cargo.items() if stop in mobile.dropoff_stops(c)
        }
        dropped_off = allot(leaving, route.packets or inf)
        for commodity, packets in dropped_off.items():
            mobile.unload(commodity, packets)
            self._deliveries.append((now, packets))
        self._update_queues(now, stop)
        for commodity, packets in visit.pickups(now).items():
            visit.take(now, commodity, packets)
            self._taken[stop, commodity] += packets
            mobile.load(commodity, packets)
        self._update_queues(now, stop)
        selector.note_queues(now, stop, visit.sightings(), is_first=True)
        selector.note_visit(
            now, stop, VisitTotals(sum(visit.taken.values()), sum(dropped_off.values()))
        )

    def _update_queues(self, now: float, stop: str) -> None:
        """Set a station's queues to all that the flows through it have sent, less the pick-ups."""
        queues: dict[Commodity, float] = {}
        for flow in (flow for flow, (pickup,) in self._pickup_stops.items() if pickup == stop):
            commodity = _commodity(flow)
            queues[commodity] = (
                queues.get(commodity, -self._taken[stop, commodity]) + now // flow.interval
            )
        waiting = {c: Waiting(max(n, 0.0), self._carriers[c]) for c, n in queues.items()}
        self._station_queues[stop].count(now, waiting)


def _commodity(flow: Flow) -> Commodity:
    return flow.destination.name.encode()


def _cluster_of(scenario: Scenario, node: Node) -> set[str]:
    """Return the case-folded names of `node` and of all nodes joined to it by permanent links."""
    joined, frontier = {node}, [node]
    while frontier:
        for link in scenario.links_of(frontier.pop()):
            new_nodes = set() if link.is_scheduled else set(link.ends) - joined
            joined |= new_nodes
            frontier += new_nodes
    return {each.name.casefold() for each in joined}
