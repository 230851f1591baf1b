"""A mobile's settings: the vehicle routes that it may take, and how it chooses among them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

MAX_ROUTES = 64
"""The most routes of one mobile. It bounds the size of offers and waybills, which have a field for
each route that visits the station."""
MAX_STOPS_PER_ROUTE = 64
"""The most stops on one route, counting repeats. It bounds the work of scoring a route."""
MAX_STOPS = 200
"""The most distinct stops on all routes together. It equals contact_history.MAX_PEERS, because the
mobile advertises a wait for each stop."""

PATIENCE_ROUNDS = 12.0
"""The default patience, in rounds, where a round is one trip on every route. Visits to stops that
stay idle then settle at a twelfth of the time or less. A lower value would notice new data sooner,
at more cost."""
GRACE_SHARE = 1 / 4
"""The grace period, as a share of the patience: the deadline for a stop where cargo is known to
wait. For other stops it doubles with each idle trip, up to the patience. Otherwise visits to idle
stops alone could take a third of the time."""


class Rule(IntEnum):
    """The algorithm that chooses routes and pick-ups."""

    TIMELY = 0  # the best score, but duties and overdue stops come first
    PUBLISHED = 1  # the dissertation's algorithm: always the best score
    ALTERNATE = 2  # a baseline: each route in turn, picking up all that it can

    def __str__(self) -> str:
        return self.name.lower()


@dataclass(frozen=True)
class Route:
    """A vehicle route. Every route starts and ends at the same terminal."""

    name: str
    stops: tuple[str, ...]  # gateways' names, in order; a name may repeat
    seconds: float  # the duration of one trip
    cost: float = 0.0  # the cost of one trip, without its pick-ups
    pickup_costs: tuple[float, ...] = ()  # the cost per packet at each of `stops`; empty if free
    duty: float = 0.0  # the minimum share of the mobile's time
    packets: int | None = None  # the visit limit: the most that one visit moves in each direction

    @cached_property
    def stop_keys(self) -> tuple[str, ...]:
        """The stops' names, case-folded, since node names are not case-sensitive."""
        return tuple(stop.casefold() for stop in self.stops)

    def pickup_cost(self, stop: str) -> float:
        is_charged = self.pickup_costs and stop in self.stop_keys
        return self.pickup_costs[self.stop_keys.index(stop)] if is_charged else 0.0

    def trip_cost(self, picked_up: Mapping[str, float]) -> float:
        return self.cost + sum(self.pickup_cost(s.casefold()) * n for s, n in picked_up.items())


@dataclass(frozen=True)
class Itinerary:
    """A mobile's routes and its `[mobility]` settings. None selects a default to fit the routes."""

    routes: tuple[Route, ...]
    rule: Rule = Rule.TIMELY
    k: float | None = None  # K: the backlog that is worth one unit of cost
    kappa: float | None = None  # the weight of a route's deficit in its score, under `published`
    patience: float | None = None  # in seconds; see `patience_seconds`

    @cached_property
    def stops(self) -> dict[str, str]:
        """Each stop's name as configured, by its case-folded key."""
        return {stop.casefold(): stop for route in self.routes for stop in route.stops}

    @cached_property
    def round_seconds(self) -> float:
        """The duration of a round: one trip on every route."""
        return sum(route.seconds for route in self.routes)

    @property
    def patience_seconds(self) -> float:
        """The longest that any stop is left without a visit."""
        return self.patience or PATIENCE_ROUNDS * self.round_seconds

    @property
    def grace_seconds(self) -> float:
        """The grace period: the longest that cargo is left waiting once the mobile knows of it."""
        return max(GRACE_SHARE * self.patience_seconds, self.round_seconds)

    def route(self, name: str) -> Route | None:
        return next((r for r in self.routes if r.name.casefold() == name.casefold()), None)

    def default_kappa(self, default_packets: float) -> float:
        """Return the dissertation's kappa: the largest transfer per trip over the longest duration.

        The duration is in minutes. `default_packets` stands in for a missing visit limit.
        """
        largest = max(
            (route.packets or default_packets)
            * max(map(route.stop_keys.count, route.stop_keys), default=0)
            for route in self.routes
        )
        return largest / (max(route.seconds for route in self.routes) / 60)

    def time_scaled(self, speed: float) -> "Itinerary":
        """Return an itinerary that makes the same choices when time runs `speed` times as fast."""
        kappa = self.kappa
        if kappa is None and all(route.packets for route in self.routes):
            kappa = self.default_kappa(0)
        return replace(
            self,
            routes=tuple(replace(route, seconds=route.seconds / speed) for route in self.routes),
            kappa=kappa and kappa * speed**2,
            patience=self.patience and self.patience / speed,
        )
