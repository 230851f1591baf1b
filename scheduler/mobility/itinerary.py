"""A mobile's settings: the vehicle routes that it may take, and how it chooses among them.

A mobile is a data mule, and a *stop* is a gateway that it visits. The *patience* is the longest
that any stop goes without a visit. A route's *duty* is its minimum share of the mobile's time, and
its *score* is the back-pressure value of a trip less the trip's cost.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

MAX_ROUTES = 64
"""The most routes of one mobile. It bounds the size of the messages exchanged with a stop, which
have a field for each route that visits that stop."""
MAX_STOPS_PER_ROUTE = 64
"""The most stops on one route, counting repeats. It bounds the work of scoring a route."""
MAX_STOPS = 200
"""The most distinct stops on all routes together. It equals contact_history.MAX_PEERS, because the
mobile advertises, for each stop, the expected wait until their next contact."""

PATIENCE_ROUNDS = 12.0
"""The default patience, as a multiple of the time to travel every route once. Visits to stops that
never have data then take a twelfth of the mobile's time or less, in the long run. A lower value
would notice new data sooner, at more cost."""
GRACE_SHARE = 1 / 4
"""The grace period, as a share of the patience. A stop where data is known to wait is revisited
within the grace period. For any other stop, the interval doubles with each trip that moves nothing
there, up to the patience. Without the doubling, visits to idle stops could take a third of the
time."""


class Rule(IntEnum):
    """The algorithm that chooses routes and pick-ups."""

    TIMELY = 0  # the best score, but routes owed time and stops overdue for a visit come first
    PUBLISHED = 1  # the algorithm of Ryu's dissertation: always the best score
    ALTERNATE = 2  # a baseline: take each route in turn, and pick up as much as possible

    def __str__(self) -> str:
        return self.name.lower()


@dataclass(frozen=True)
class Route:
    """A vehicle route. Every route starts and ends at the same terminal."""

    name: str
    stops: tuple[str, ...]  # gateways' names, in order; a name may repeat
    seconds: float  # the duration of one trip
    cost: float = 0.0  # the fixed cost of one trip, excluding `pickup_costs`
    # The cost of picking up one packet at each of `stops`. It is empty if pick-ups are free.
    pickup_costs: tuple[float, ...] = ()
    duty: float = 0.0  # the minimum share of the mobile's time
    packets: int | None = None  # the most packets that one visit moves in each direction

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
    """A mobile's routes and its `[mobility]` settings.

    A setting that is None gets a default that is derived from the routes.
    """

    routes: tuple[Route, ...]
    rule: Rule = Rule.TIMELY
    # K, the weight of cost in a route's score: the backlog that is worth one unit of cost. A higher
    # K saves cost but adds delay.
    k: float | None = None
    # How much the time that a route is owed adds to its score. Only Rule.PUBLISHED uses it.
    kappa: float | None = None
    patience: float | None = None  # in seconds; see `patience_seconds`

    @cached_property
    def stops(self) -> dict[str, str]:
        """Maps each stop's case-folded name to its name as configured."""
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
        """The grace period: the longest that data is left at a stop once the mobile knows of it."""
        return max(GRACE_SHARE * self.patience_seconds, self.round_seconds)

    def route(self, name: str) -> Route | None:
        return next((r for r in self.routes if r.name.casefold() == name.casefold()), None)

    def default_kappa(self, default_packets: float) -> float:
        """Return the default for `kappa`, the weight of a route's owed time in its score.

        As in Ryu's dissertation, it is the most packets that any trip can move at one stop, divided
        by the longest route's duration in minutes. `default_packets` stands in for a route's
        `packets` where that is not set.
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
