"""The mobile's choice of its next route, and what it learns on the way.

Advice stands until the trip is reported, so asking changes nothing, and stations can be told which
route the mobile is on.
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

DEFAULT_LOADS = 2.0
"""The usual K is the mean of those that have so many calls' worth wait for each route."""
MAX_LOADS = 16.0
"""But no more wait for the dearest route, however nearly free another is."""
MIN_PACKETS = 10.0
LOADS_KEPT = 32
"""Where a route does not say what a call moves, it is the most of so many, or else the least."""
LAPSE_TRIPS = 3.0
"""Advice that has not been reported on in so many times its route's length is given afresh."""
REST_SHARES = 1 / 64, 1 / 2
"""Of the shortest route: the least and the most that the vehicle is told to rest at a time."""
FLICKER_SHARE = 1 / 8
"""Calls at one stop within this share of the shortest route are one, at the edge of radio range."""


class Trip(NamedTuple):
    route: str
    seconds: float
    cost: float
    picked_up: dict[str, float]  # by the stop's name
    missed: list[str]
    is_abandoned: bool


class RouteSelector:
    def __init__(
        self, now: float, itinerary: Itinerary, load: MobileBacklog, logbook: Logbook
    ) -> None:
        """The logbook may be from before a change of the routes."""
        self.itinerary = itinerary
        self._load = load
        self._book = book = logbook
        self._duties = Duties(itinerary, book)
        self._offset = book.clock - now
        self._shortest = min(route.seconds for route in itinerary.routes)
        book.stops = {key: book.stops.get(key) or Stop() for key in itinerary.stops}
        book.visits = {key: visit for key, visit in book.visits.items() if key in book.stops}
        if book.advice and list(book.advice.scores) != [r.name for r in itinerary.routes]:
            book.advice = None

    def logbook(self, now: float) -> Logbook:
        self._book.clock = self.clock(now)
        return self._book

    def clock(self, now: float) -> float:
        return now + self._offset

    def deficit(self, now: float, route: Route) -> float:
        return self._duties.deficit(self.clock(now), route)

    def packets(self, route: Route) -> float:
        return route.packets or max([MIN_PACKETS, *self._book.loads])

    @property
    def k(self) -> float:
        if self.itinerary.k is not None:
            return self.itinerary.k
        for_one_load = [
            self.packets(route) / cost
            for route in self.itinerary.routes
            if (cost := max(route.pickup_costs, default=0.0) + route.cost / self.packets(route))
        ]
        if not for_one_load:
            return 0.0
        return min(DEFAULT_LOADS * fmean(for_one_load), MAX_LOADS * min(for_one_load))

    # Trips

    @property
    def trip_number(self) -> int:
        """Of the trip that is next to be reported."""
        return self._book.trips + self._book.abandoned + 1

    def advise(self, now: float) -> Advice:
        clock, advice, route = self.clock(now), self._book.advice, self._underway()
        if not (advice and route and clock < advice.given_at + LAPSE_TRIPS * route.seconds):
            advice = self._book.advice = self._choose(clock)
        return advice

    def rest_seconds(self, now: float) -> float:
        """Until it is worth asking again."""
        clock = self.clock(now)
        times = [*self._visits_due_at().values(), *self._book.shunned.values()]
        times += map(self._duties.due_at, self.itinerary.routes)
        soonest = min((time - clock for time in times if time > clock), default=inf)
        least, most = (share * self._shortest for share in REST_SHARES)
        return min(max(soonest, least), most)

    def start(self, now: float, route: Route) -> None:
        """The vehicle sets out on this route now, whatever it was advised."""
        advice = self.advise(now)
        self._book.advice = self._advice(self.clock(now), route, Reason.STARTED, advice.scores)

    def finish(self, now: float, route: Route) -> Trip:
        book, seconds = self._book, self._trip_seconds(now)
        self._offset += max(route.seconds - seconds, 0.0)  # as after a time with the power off
        clock = self.clock(now)
        missed = [key for key in dict.fromkeys(route.stop_keys) if key not in book.visits]
        for key in missed:
            book.stops[key].tried_at = clock
        for key, calls in Counter(route.stop_keys).items():
            book.stops[key].judge(book.visits.get(key), calls * self.packets(route))
        self._duties.credit(clock, route, seconds)
        book.trips += 1
        return self._end_trip(route, seconds, missed, is_abandoned=False)

    def abandon(self, now: float, route: Route) -> Trip:
        """It earns no credit, and is passed over for a while: its way may be barred."""
        book, advice = self._book, self._book.advice
        book.shunned[route.name] = self.clock(now) + route.seconds
        book.abandoned += 1
        is_out = advice and (advice.route, advice.reason) == (route.name, Reason.STARTED)
        seconds = self._trip_seconds(now) if is_out else 0.0
        return self._end_trip(route, seconds, [], is_abandoned=True)

    def _trip_seconds(self, now: float) -> float:
        return self.clock(now) - self._book.advice.given_at if self._book.advice else 0.0

    def _end_trip(
        self, route: Route, seconds: float, missed: list[str], *, is_abandoned: bool
    ) -> Trip:
        book, names = self._book, self.itinerary.stops
        picked_up = {names[key]: visit.up for key, visit in book.visits.items()}
        cost = route.trip_cost(picked_up)
        if is_abandoned:
            cost -= route.cost * max(1 - seconds / route.seconds, 0.0)
        book.spent += cost
        book.last_route, book.advice, book.visits = route.name, None, {}
        return Trip(route.name, seconds, cost, picked_up, [names[k] for k in missed], is_abandoned)

    def _underway(self) -> Route | None:
        advice = self._book.advice
        return self.itinerary.route(advice.route) if advice and advice.route else None

    # The choice

    def _choose(self, clock: float) -> Advice:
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
        # Duties come first, but even those that fill all of the time shut no stop out.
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
        """A stop that has had no cargo either way is left twice as long each time."""
        grace, patience, due = self.itinerary.grace_seconds, self.itinerary.patience_seconds, {}
        bound_for = self._load.bound_for()
        for key, stop in self._book.stops.items():
            has_cargo = key in bound_for or any(queue.packets for queue in stop.queues.values())
            pause = grace if has_cargo else min(grace * 2 ** min(stop.idle_trips, 8), patience)
            due[key] = -inf if stop.tried_at is None else stop.tried_at + pause
        return due

    def _for_overdue(
        self, clock: float, routes: list[Route], scored: dict[str, Score], late: set[str]
    ) -> Advice | None:
        """The best route to any of those stops; or that which loses least on each."""
        reached = {
            route: stops for route in routes if (stops := late.intersection(route.stop_keys))
        }
        if not reached:
            return None

        least = {
            key: min(route.pickup_cost(key) for route in reached if key in route.stop_keys)
            for stops in reached.values()
            for key in stops
        }

        def merit(route: Route) -> tuple[float, int]:
            packets, known = self.packets(route), self._book.stops
            extra = sum(
                scores.surcharge(clock, route, key, known[key], packets, least[key])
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
        terms = route, self._book.stops, self._load, self.packets(route), self.k
        if self.itinerary.rule is not Rule.PUBLISHED:
            return scores.timely(clock, *terms)
        kappa = self.itinerary.kappa
        if kappa is None:
            kappa = self.itinerary.default_kappa(self.packets(route))
        return scores.published(*terms, kappa * self._duties.deficit(clock, route) / 60)

    def _advice(self, clock: float, route: Route, why: Reason, scored: dict[str, Score]) -> Advice:
        advice = Advice(route.name, why, clock, scored)
        if self.itinerary.rule is Rule.PUBLISHED:
            stops, aboard = self._book.stops, self._load.aboard()
            advice.pickups = {
                key: [*scores.margins(route, stops[key], aboard)] for key in route.stop_keys
            }
        return advice

    # Calls

    def route_at(self, stop: str) -> Route | None:
        """That whose terms apply. Away from the route under way, it is the cheapest there."""
        if (route := self._underway()) and stop in route.stop_keys:
            return route
        calling = (route for route in self.itinerary.routes if stop in route.stop_keys)
        return min(calling, key=lambda route: route.pickup_cost(stop), default=None)

    def offer(self, stop: str, route: Route) -> Offer:
        itinerary, advice, k = self.itinerary, self._book.advice, self.k
        fares = {r.name: k * r.pickup_cost(stop) for r in itinerary.routes if stop in r.stop_keys}
        bars: dict[Commodity, float] = {}
        if itinerary.rule is Rule.ALTERNATE:
            fares = dict.fromkeys(fares, 0.0)
        elif itinerary.rule is Rule.PUBLISHED:
            bars = dict.fromkeys(advice.pickups.get(stop, []) if advice else [], 0.0)
        else:
            aboard, packets = self._load.aboard(), self.packets(route)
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

    def see(
        self,
        now: float,
        stop: str,
        sightings: Mapping[Commodity, Sighting],
        *,
        is_first: bool,
        has_strays: bool = False,
    ) -> None:
        """A station has told its queues, perhaps for the first time in this call."""
        clock, known = self.clock(now), self._book.stops[stop]
        if known.seen_at is None:  # word of a new one may be what the strays elsewhere wait for
            for other in self._book.stops.values():
                other.tried_at = None if other.has_strays else other.tried_at
        known.has_strays = has_strays
        is_new_visit = is_first and clock >= (known.seen_at or 0.0) + FLICKER_SHARE * self._shortest
        known.see(clock, sightings, is_new_visit=is_new_visit)

    def visited(self, now: float, stop: str, visit: VisitTotals) -> None:
        """A call is over."""
        book = self._book
        book.stops[stop].tried_at = self.clock(now)
        book.visits[stop] = book.visits.get(stop, VisitTotals()).then(visit)
        if load := max(visit.up, visit.down):
            book.loads = [*book.loads, load][-LOADS_KEPT:]
