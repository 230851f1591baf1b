"""Chooses a mobile's next vehicle route, and records its trips and visits in the logbook.

A mobile is a data mule, and its *stops*, or stations, are the gateways that it visits. The
*logbook* is its saved state. A route's *score* is the back-pressure value of a trip, less K times
the trip's cost. A route's *duty* is its minimum share of the mobile's time, and its *visit limit*
is the most packets that one visit moves in each direction.

*Advice* is the chosen route, or a *rest* if no route is worth taking. A chosen route stands until
the vehicle reports the trip. Asking again therefore changes nothing, and the mobile can tell each
station which route it is on.
"""

from collections import Counter
from collections.abc import Mapping
from math import inf
from statistics import fmean
from typing import NamedTuple

from . import scores
from .duties import Duties
from .itinerary import Itinerary, Route, Rule
from .logbook import Advice, Logbook, Reason, Score, Stop, VisitTotals
from .pickups import Commodity, Offer, Sighting
from .scores import MobileBacklog

DEFAULT_BACKLOG_VISITS = 2.0
"""The default K is set so that, on average over the routes, a trip is worth its cost once the
backlog would fill this many visits. A higher value saves cost, and a lower one cuts delay."""
MAX_BACKLOG_VISITS = 16.0
"""The default K is capped so that even the most expensive route is worth its cost once the backlog
would fill this many visits. Otherwise one nearly free route could raise the default without
limit."""
MIN_VISIT_PACKETS = 10.0
"""The fewest packets that a visit is assumed to move, on a route with no visit limit. The value is
low so that a new mobile travels often until it has measured its visits."""
RECENT_VISITS = 32
"""On a route with no visit limit, a visit is assumed to move as much as the fullest of this many
recent ones. Fewer would forget the link's capacity in a lull; more would hold a stale peak longer.
"""
ADVICE_EXPIRY_TRIPS = 3.0
"""Advice expires if no trip is reported within this many times its route's duration. That leaves
time for a trip to overrun, but a lost report does not freeze the advice."""
MIN_REST_SHARE = 1 / 64
"""The shortest rest that is advised, as a share of the shortest route's duration. It keeps the
vehicle from asking again in a tight loop."""
MAX_REST_SHARE = 1 / 2
"""The longest rest that is advised, as a share of the shortest route's duration. Scores rise as
queues grow, so a route may become worth its cost before any visit or duty is due."""
SAME_VISIT_SHARE = 1 / 8
"""Contacts with one stop within this share of the shortest route's duration count as one visit when
queue growth is measured. A link at the edge of radio range can drop and return many times."""


class Trip(NamedTuple):
    """The summary of a reported trip. The field names are keys in JSON output."""

    route: str
    seconds: float  # the time since the route was advised or started; 0 if it never set out
    cost: float  # the route's cost plus that of the pick-ups
    picked_up: dict[str, float]  # packets, by the stop's name
    missed: list[str]  # the route's stops with which there was no contact
    is_abandoned: bool


class RouteSelector:
    """Advises one mobile on its routes. `now` is the node's time, and `clock` the logbook's."""

    def __init__(
        self, now: float, itinerary: Itinerary, backlog: MobileBacklog, logbook: Logbook
    ) -> None:
        """Resume from a logbook, discarding any records that do not match the configured routes."""
        self.itinerary = itinerary
        self._backlog = backlog
        self._book = book = logbook
        self._duties = Duties(itinerary, book)
        self._clock_offset = book.clock - now
        self._shortest_seconds = min(route.seconds for route in itinerary.routes)
        book.stops = {key: book.stops.get(key) or Stop() for key in itinerary.stops}
        book.visits = {key: visit for key, visit in book.visits.items() if key in book.stops}
        if book.advice and list(book.advice.scores) != [r.name for r in itinerary.routes]:
            book.advice = None

    def logbook(self, now: float) -> Logbook:
        """Return the logbook, with its clock brought up to date."""
        self._book.clock = self.clock(now)
        return self._book

    def clock(self, now: float) -> float:
        return now + self._clock_offset

    def deficit(self, now: float, route: Route) -> float:
        return self._duties.deficit(self.clock(now), route)

    def packets(self, route: Route) -> float:
        """Return the packets that one visit can move: the route's limit, or else an estimate."""
        return route.packets or max([MIN_VISIT_PACKETS, *self._book.loads])

    @property
    def k(self) -> float:
        """K, the weight of cost against backlog: the configured value, or else the default."""
        if self.itinerary.k is not None:
            return self.itinerary.k
        # For each route with a cost: the K at which one visit's worth of packets just pays for it.
        break_even_ks = [
            self.packets(route) / cost
            for route in self.itinerary.routes
            if (cost := max(route.pickup_costs, default=0.0) + route.cost / self.packets(route))
        ]
        if not break_even_ks:
            return 0.0
        return min(
            DEFAULT_BACKLOG_VISITS * fmean(break_even_ks), MAX_BACKLOG_VISITS * min(break_even_ks)
        )

    # Trips

    @property
    def trip_number(self) -> int:
        """The number of the next trip to be reported, counting from 1."""
        return self._book.trips + self._book.abandoned + 1

    def advise(self, now: float) -> Advice:
        """Return the current advice. Choose afresh if it is missing, has expired or is to rest."""
        clock, advice, route = self.clock(now), self._book.advice, self._current_route()
        if not (advice and route and clock < advice.given_at + ADVICE_EXPIRY_TRIPS * route.seconds):
            advice = self._book.advice = self._choose(clock)
        return advice

    def rest_seconds(self, now: float) -> float:
        """Return how long a resting vehicle should wait before it asks again."""
        clock = self.clock(now)
        times = [*self._visits_due_at().values(), *self._book.shunned.values()]
        times += map(self._duties.due_at, self.itinerary.routes)
        soonest = min((time - clock for time in times if time > clock), default=inf)
        min_rest, max_rest = (
            MIN_REST_SHARE * self._shortest_seconds,
            MAX_REST_SHARE * self._shortest_seconds,
        )
        return min(max(soonest, min_rest), max_rest)

    def start(self, now: float, route: Route) -> None:
        """Record that the vehicle sets out on this route now, whatever it was advised."""
        advice = self.advise(now)
        self._book.advice = self._advice(self.clock(now), route, Reason.STARTED, advice.scores)

    def finish(self, now: float, route: Route) -> Trip:
        """Record a finished trip, and count it toward the route's duty."""
        book, seconds = self._book, self._trip_seconds(now)
        # The logbook's clock stops while the power is off, which can make a trip seem shorter than
        # its route's duration. Advance the clock by the difference.
        self._clock_offset += max(route.seconds - seconds, 0.0)
        clock = self.clock(now)
        missed = [key for key in dict.fromkeys(route.stop_keys) if key not in book.visits]
        for key in missed:
            book.stops[key].note_attempt(clock)
        for key, visits in Counter(route.stop_keys).items():
            book.stops[key].note_trip(book.visits.get(key), visits * self.packets(route))
        self._duties.credit(clock, route, seconds)
        book.trips += 1
        return self._end_trip(route, seconds, missed, is_abandoned=False)

    def abandon(self, now: float, route: Route) -> Trip:
        """Record an abandoned trip, which does not count toward the route's duty.

        The route may be blocked, so it is skipped for the duration of one trip.
        """
        book, advice = self._book, self._book.advice
        book.shunned[route.name] = self.clock(now) + route.seconds
        book.abandoned += 1
        has_set_out = advice and (advice.route, advice.reason) == (route.name, Reason.STARTED)
        seconds = self._trip_seconds(now) if has_set_out else 0.0
        return self._end_trip(route, seconds, [], is_abandoned=True)

    def _trip_seconds(self, now: float) -> float:
        return self.clock(now) - self._book.advice.given_at if self._book.advice else 0.0

    def _end_trip(
        self, route: Route, seconds: float, missed: list[str], *, is_abandoned: bool
    ) -> Trip:
        book, names = self._book, self.itinerary.stops
        picked_up = {names[key]: visit.picked_up for key, visit in book.visits.items()}
        cost = route.trip_cost(picked_up)
        if is_abandoned:
            cost -= route.cost * max(1 - seconds / route.seconds, 0.0)
        book.spent += cost
        book.last_route, book.advice, book.visits = route.name, None, {}
        return Trip(route.name, seconds, cost, picked_up, [names[k] for k in missed], is_abandoned)

    def _current_route(self) -> Route | None:
        advice = self._book.advice
        return self.itinerary.route(advice.route) if advice and advice.route else None

    # Choosing a route

    def _choose(self, clock: float) -> Advice:
        """Choose a route or a rest by the configured rule.

        docs/mobility.md lists, in order, the steps of the default rule, `timely`.
        """
        itinerary, book = self.itinerary, self._book
        book.shunned = {name: until for name, until in book.shunned.items() if until > clock}
        routes = [r for r in itinerary.routes if r.name not in book.shunned] or [*itinerary.routes]
        scored = {route.name: self._score(clock, route) for route in itinerary.routes}
        best = max(routes, key=lambda route: scored[route.name].total)
        if itinerary.rule is Rule.ALTERNATE:
            names = list(scored)
            last = names.index(book.last_route) if book.last_route in names else -1
            turn = min(routes, key=lambda r: (names.index(r.name) - last - 1) % len(names))
            return self._advice(clock, turn, Reason.TURN, scored)
        if itinerary.rule is Rule.PUBLISHED:
            return self._advice(clock, best, Reason.SCORE, scored)
        # A stop that is overdue by twice the time to travel every route goes ahead of duties.
        # Otherwise duties could fill all of the time, and the stop would never be visited.
        lateness = {key: clock - due_at for key, due_at in self._visits_due_at().items()}
        neglected = {key for key, late in lateness.items() if late >= 2 * itinerary.round_seconds}
        if advice := self._for_overdue(clock, routes, scored, neglected):
            return advice
        if due := [route for route in routes if self._duties.due_at(route) <= clock]:
            route = max(due, key=lambda each: self._duties.deficit(clock, each) / each.seconds)
            return self._advice(clock, route, Reason.DUTY, scored)
        overdue = {key for key, late in lateness.items() if late >= 0}
        if advice := self._for_overdue(clock, routes, scored, overdue):
            return advice
        if scored[best.name].total < 0:
            return Advice(None, Reason.REST, clock, scored)
        return self._advice(clock, best, Reason.SCORE, scored)

    def _visits_due_at(self) -> dict[str, float]:
        """Return when each stop's next visit is due.

        A stop with data to pick up or drop off is due `grace_seconds` after the last attempt to
        visit it. For any other stop, that interval doubles with each trip that moved nothing there,
        up to `patience_seconds`.
        """
        grace, patience, due = self.itinerary.grace_seconds, self.itinerary.patience_seconds, {}
        bound_for = self._backlog.stops_with_cargo()
        for key, stop in self._book.stops.items():
            has_cargo = key in bound_for or any(queue.packets for queue in stop.queues.values())
            interval = grace if has_cargo else min(grace * 2 ** min(stop.idle_trips, 8), patience)
            due[key] = -inf if stop.tried_at is None else stop.tried_at + interval
        return due

    def _for_overdue(
        self, clock: float, routes: list[Route], scored: dict[str, Score], late: set[str]
    ) -> Advice | None:
        """Advise the best route to any of the `late` stops, or return None if no route reaches one.

        If all such routes score below zero, the best is the one that loses least per late stop.
        """
        reached = {
            route: stops for route in routes if (stops := late.intersection(route.stop_keys))
        }
        if not reached:
            return None

        min_costs = {
            key: min(route.pickup_cost(key) for route in reached if key in route.stop_keys)
            for stops in reached.values()
            for key in stops
        }

        def merit(route: Route) -> tuple[float, int]:
            packets, known = self.packets(route), self._book.stops
            extra = sum(
                scores.surcharge(clock, route, key, known[key], packets, min_costs[key])
                for key in sorted(reached[route])
            )
            score = scored[route.name].total - self.k * extra / (route.seconds / 60)
            stops = len(reached[route])
            return score if score >= 0 else score * route.seconds / stops, stops

        route = max(reached, key=merit)
        advice = self._advice(clock, route, Reason.OVERDUE, scored)
        advice.overdue = [self.itinerary.stops[key] for key in sorted(reached[route])]
        return advice

    def _score(self, clock: float, route: Route) -> Score:
        arguments = route, self._book.stops, self._backlog, self.packets(route), self.k
        if self.itinerary.rule is not Rule.PUBLISHED:
            return scores.timely(clock, *arguments)
        kappa = self.itinerary.kappa
        if kappa is None:
            kappa = self.itinerary.default_kappa(self.packets(route))
        return scores.published(*arguments, kappa * self._duties.deficit(clock, route) / 60)

    def _advice(
        self, clock: float, route: Route, reason: Reason, scored: dict[str, Score]
    ) -> Advice:
        advice = Advice(route.name, reason, clock, scored)
        if self.itinerary.rule is Rule.PUBLISHED:
            stops, aboard = self._book.stops, self._backlog.aboard()
            advice.pickups = {
                key: [*scores.margins(route, stops[key], aboard)] for key in route.stop_keys
            }
        return advice

    # Visits

    def route_at(self, stop: str) -> Route | None:
        """Return the route whose costs and limit apply at a stop, or None if no route visits it.

        The current route applies if it includes the stop. Otherwise the route with the cheapest
        pick-ups at that stop does.
        """
        if (route := self._current_route()) and stop in route.stop_keys:
            return route
        visiting = (route for route in self.itinerary.routes if stop in route.stop_keys)
        return min(visiting, key=lambda route: route.pickup_cost(stop), default=None)

    def offer(self, stop: str, route: Route) -> Offer:
        """Return the pick-up prices, thresholds and limits to send to a stop on this route."""
        itinerary, advice, k = self.itinerary, self._book.advice, self.k
        fares = {r.name: k * r.pickup_cost(stop) for r in itinerary.routes if stop in r.stop_keys}
        bars: dict[Commodity, float] = {}
        if itinerary.rule is Rule.ALTERNATE:
            fares = dict.fromkeys(fares, 0.0)
        elif itinerary.rule is Rule.PUBLISHED:
            bars = dict.fromkeys(advice.pickups.get(stop, []) if advice else [], 0.0)
        else:
            aboard, packets = self._backlog.aboard(), self.packets(route)
            bars = {
                commodity: bar for commodity, n in aboard.items() if (bar := scores.bar(n, packets))
            }
        return Offer(
            fares,
            route.name,
            bars,
            route.packets or inf,
            itinerary.grace_seconds,
            itinerary.patience_seconds,
            is_binding=itinerary.rule is Rule.PUBLISHED,
        )

    def note_queues(
        self,
        now: float,
        stop: str,
        sightings: Mapping[Commodity, Sighting],
        *,
        is_first: bool,
        has_unroutable: bool = False,
    ) -> None:
        """Record a station's report of its queues. `is_first` marks the first one of a visit."""
        clock, known = self.clock(now), self._book.stops[stop]
        if known.seen_at is None:
            # A station met for the first time brings link-state entries, which may give other
            # stations the next hops that they lack.
            for other in self._book.stops.values():
                other.revisit_if_unroutable()
        same_visit_until = (known.seen_at or 0.0) + SAME_VISIT_SHARE * self._shortest_seconds
        is_new_visit = is_first and clock >= same_visit_until
        known.note_queues(
            clock, sightings, is_new_visit=is_new_visit, has_unroutable=has_unroutable
        )

    def note_visit(self, now: float, stop: str, visit: VisitTotals) -> None:
        """Record the totals of a visit that has ended."""
        book = self._book
        book.stops[stop].note_attempt(self.clock(now))
        book.visits[stop] = book.visits.get(stop, VisitTotals()).then(visit)
        if moved := max(visit.picked_up, visit.dropped_off):
            book.loads = [*book.loads, moved][-RECENT_VISITS:]
