"""What an operator tells a mobile: the routes that it may take, and how to choose among them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

MAX_ROUTES = 64
MAX_STOPS_PER_ROUTE = 64
"""On one route."""
MAX_STOPS = 200
"""On all routes together: as many as a timetable holds."""

PATIENCE_ROUNDS = 12.0
"""The usual patience, where a round is every route once."""
GRACE_SHARE = 1 / 4
"""Of the patience, for cargo that is known to wait. Were stops with none called at as often, those
calls alone could take a third of the time."""


class Rule(IntEnum):
    TIMELY = 0
    PUBLISHED = 1
    ALTERNATE = 2

    def __str__(self) -> str:
        return self.name.lower()


@dataclass(frozen=True)
class Route:
    name: str
    stops: tuple[str, ...]  # gateways' names, in order; one may come twice
    seconds: float
    cost: float = 0.0  # of a trip
    pickup_costs: tuple[float, ...] = ()  # of a packet, at each of `stops`; or none at any
    duty: float = 0.0  # its least share of the time
    packets: int | None = None  # the most that a call moves each way

    @cached_property
    def stop_keys(self) -> tuple[str, ...]:
        """Its stops as keys, since names that differ in letter case are the same node."""
        return tuple(stop.casefold() for stop in self.stops)

    def pickup_cost(self, stop: str) -> float:
        is_charged = self.pickup_costs and stop in self.stop_keys
        return self.pickup_costs[self.stop_keys.index(stop)] if is_charged else 0.0

    def trip_cost(self, picked_up: Mapping[str, float]) -> float:
        return self.cost + sum(self.pickup_cost(s.casefold()) * n for s, n in picked_up.items())


@dataclass(frozen=True)
class Itinerary:
    routes: tuple[Route, ...]
    rule: Rule = Rule.TIMELY
    k: float | None = None  # None, here and below: as suits the routes
    kappa: float | None = None
    patience: float | None = None

    @cached_property
    def stops(self) -> dict[str, str]:
        """Each one's name, by its key."""
        return {stop.casefold(): stop for route in self.routes for stop in route.stops}

    @cached_property
    def round_seconds(self) -> float:
        return sum(route.seconds for route in self.routes)

    @property
    def patience_seconds(self) -> float:
        """The longest that any stop is left without a call."""
        return self.patience or PATIENCE_ROUNDS * self.round_seconds

    @property
    def grace_seconds(self) -> float:
        """The longest that cargo is left where it is, once the mobile knows of it."""
        return max(GRACE_SHARE * self.patience_seconds, self.round_seconds)

    def route(self, name: str) -> Route | None:
        return next((r for r in self.routes if r.name.casefold() == name.casefold()), None)

    def default_kappa(self, usual_packets: float) -> float:
        """As published: the largest transfer on a trip, over the longest route in minutes."""
        largest = max(
            (route.packets or usual_packets)
            * max(map(route.stop_keys.count, route.stop_keys), default=0)
            for route in self.routes
        )
        return largest / (max(route.seconds for route in self.routes) / 60)

    def time_scaled(self, speed: float) -> "Itinerary":
        """One that leads to the same choices where all happens so many times as fast."""
        kappa = self.kappa
        if kappa is None and all(route.packets for route in self.routes):
            kappa = self.default_kappa(0)
        return replace(
            self,
            routes=tuple(replace(route, seconds=route.seconds / speed) for route in self.routes),
            kappa=kappa and kappa * speed**2,
            patience=self.patience and self.patience / speed,
        )
