"""The trips of a mobile that chooses its routes, and what they come to after the warm-up."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ferryd.scheduler.mobility.itinerary import Route

from .scenario.model import Charter

MAX_TRIPS = 200_000
"""That are listed. Later ones still count."""
STEP_ROUNDS = 5
MAX_STEPS = 200
"""Shares over time are for steps of so many times all routes, but for no more than these."""


class Trip(NamedTuple):
    route: str
    start: float
    end: float
    picked_up: float
    cost: float


class TripLog:
    def __init__(self, charter: Charter, warmup: float) -> None:
        self.charter = charter
        self.trips: list[Trip] = []
        self.measured_seconds = 0.0
        self.cost = 0.0
        self.seconds: defaultdict[str, float] = defaultdict(float)  # on each route
        self.pickups: defaultdict[tuple[str, str], float] = defaultdict(float)  # by route and stop
        self._warmup = warmup
        self._underway: tuple[float, Route] | None = None

    def begin_trip(self, seconds: float, route: Route) -> None:
        self._underway = seconds, route

    def end_trip(self, picked_up: Mapping[str, float], by: float = float("inf")) -> None:
        assert self._underway
        (start, route), self._underway = self._underway, None
        end, cost = min(start + route.seconds, by), route.trip_cost(picked_up)
        if len(self.trips) < MAX_TRIPS:
            self.trips.append(Trip(route.name, start, end, sum(picked_up.values()), cost))
        share = max(end - max(start, self._warmup), 0.0) / route.seconds
        self.cost += share * cost
        self.seconds[route.name] += share * route.seconds
        for stop, packets in picked_up.items():
            self.pickups[route.name, stop] += share * packets

    def finish(self, seconds: float) -> None:
        """A trip's pick-ups are known once it is done, so the last is left out if it can be."""
        if self._underway and self._underway[0] > self._warmup:
            seconds = self._underway[0]
        elif self._underway:
            self.end_trip({}, by=seconds)
        self.measured_seconds = seconds - self._warmup

    def shares_over_time(self, seconds: float) -> tuple[list[float], dict[str, list[float]]]:
        """The edges of equal steps, and each route's share of each."""
        itinerary = self.charter.itinerary
        count = min(max(round(seconds / (STEP_ROUNDS * itinerary.round_seconds)), 1), MAX_STEPS)
        step, shares = seconds / count, {route.name: [0.0] * count for route in itinerary.routes}
        for route, start, end, *_ in self.trips:
            for place in range(int(start / step), min(int(end / step) + 1, count)):
                overlap = min(end, (place + 1) * step) - max(start, place * step)
                shares[route][place] += overlap / step
        return [place * step for place in range(count + 1)], shares


def summary(voyages: Sequence[TripLog]) -> dict[str, Any]:
    cost, shares, pickups = 0.0, {}, {}
    for voyage in voyages:
        minutes = voyage.measured_seconds / 60
        cost += voyage.cost / minutes
        for route in voyage.charter.itinerary.routes:
            label = voyage.charter.label(route, len(voyages))
            shares[label] = voyage.seconds[route.name] / voyage.measured_seconds
            pickups[label] = {
                stop: packets / minutes
                for stop in route.stops
                if (packets := voyage.pickups[route.name, stop])
            }
    return {"cost_per_minute": cost, "route_share": shares, "pickups_per_minute": pickups}
