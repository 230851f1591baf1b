"""Records a mobile's (data mule's) trips on vehicle routes, and totals their cost after warm-up."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ferryd.scheduler.mobility.itinerary import Route

from .scenario.model import RouteChooser

MAX_TRIPS = 200_000
"""The most trips that are listed for one mobile, to bound memory. Later ones still count in the
totals."""
STEP_ROUNDS = 5
"""The time step of the plot of route shares, in multiples of all routes' total duration. A step
must span several trips, or it would show single trips and not shares."""
MAX_STEPS = 200
"""The most steps in the plot of route shares, to keep it legible. A long run gets longer steps."""


class Trip(NamedTuple):
    route: str
    start: float
    end: float
    picked_up: float
    cost: float


class TripLog:
    """One mobile's trips. A trip that spans the end of the warm-up counts pro rata in the
    totals."""

    def __init__(self, chooser: RouteChooser, warmup: float) -> None:
        self.chooser = chooser
        self.trips: list[Trip] = []
        self.measured_seconds = 0.0
        self.cost = 0.0
        self.seconds: defaultdict[str, float] = defaultdict(float)  # time spent, by route name
        # The packets picked up, by route and stop.
        self.pickups: defaultdict[tuple[str, str], float] = defaultdict(float)
        self._warmup = warmup
        self._underway: tuple[float, Route] | None = None  # the current trip's start and route

    def replace_chooser(self, chooser: RouteChooser) -> None:
        """Replace the mobile's settings, as when a real-time run lengthens its stays at stops.

        Call this before any trip.
        """
        self.chooser = chooser

    def begin_trip(self, seconds: float, route: Route) -> None:
        self._underway = seconds, route

    def end_trip(self, picked_up: Mapping[str, float], by: float = float("inf")) -> None:
        """Record the current trip and each stop's pick-ups. The trip ends by the time `by`."""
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
        """End the measurement at `seconds`.

        An unfinished trip is left out, because its pick-ups are unknown. But if leaving it out
        would leave no time after the warm-up, it is counted up to `seconds` with no pick-ups.
        """
        if self._underway and self._underway[0] > self._warmup:
            seconds = self._underway[0]
        elif self._underway:
            self.end_trip({}, by=seconds)
        self.measured_seconds = seconds - self._warmup

    def shares_over_time(self, seconds: float) -> tuple[list[float], dict[str, list[float]]]:
        """Divide the run into equal time steps. Return the times of the steps' boundaries, and the
        share of each step that was spent on each route."""
        itinerary = self.chooser.itinerary
        count = min(max(round(seconds / (STEP_ROUNDS * itinerary.round_seconds)), 1), MAX_STEPS)
        step, shares = seconds / count, {route.name: [0.0] * count for route in itinerary.routes}
        for route, start, end, *_ in self.trips:
            for index in range(int(start / step), min(int(end / step) + 1, count)):
                overlap = min(end, (index + 1) * step) - max(start, index * step)
                shares[route][index] += overlap / step
        return [index * step for index in range(count + 1)], shares


def summary(trip_logs: Sequence[TripLog]) -> dict[str, Any]:
    """Return the `mobility` object of a run's JSON summary."""
    cost, shares, pickups = 0.0, {}, {}
    for trip_log in trip_logs:
        minutes = trip_log.measured_seconds / 60
        cost += trip_log.cost / minutes
        for route in trip_log.chooser.itinerary.routes:
            label = trip_log.chooser.label(route, len(trip_logs))
            shares[label] = trip_log.seconds[route.name] / trip_log.measured_seconds
            pickups[label] = {
                stop: packets / minutes
                for stop in route.stops
                if (packets := trip_log.pickups[route.name, stop])
            }
    return {"cost_per_minute": cost, "route_share": shares, "pickups_per_minute": pickups}
