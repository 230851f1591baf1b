"""Back-pressure scores of vehicle routes, from the mobile's queues and those seen at its stops.

A mobile is a data mule, and its *stops*, or stations, are the gateways that it visits. A
*commodity* is the packets, or the files, for one destination. `timely` (the default) and
`published` are rules for choosing a route. Throughout, `packets` is the number of packets that one
visit moves in each direction, and `k` is the weight of cost against backlog.
"""

from collections.abc import Container, Mapping
from typing import Protocol

from .itinerary import Route
from .logbook import Score, Stop
from .pickups import Commodity, Demand, allot


class MobileBacklog(Protocol):
    """The mobile's own queues."""

    def aboard(self) -> Mapping[Commodity, float]:
        """Return the mobile's queue length for each commodity, in packets."""

    def dropoff_stops(self, commodity: Commodity) -> Container[str]:
        """Return the stops at which the mobile would drop off a commodity."""

    def stops_with_cargo(self) -> Container[str]:
        """Return the stops for which the mobile carries anything, even just a delivery receipt."""

    def room(self, commodity: Commodity) -> float:
        """Return how many more packets of a commodity fit aboard."""


def bar(aboard: float, packets: float) -> float:
    """Return the pick-up threshold: the length that a station's queue must exceed to be picked up.

    The threshold is the mobile's own queue length, less what one visit can drop off. Without that
    subtraction, a light flow would wait until a heavy one to the same destination had been
    delivered.
    """
    return max(aboard - packets, 0.0)


def timely(
    now: float,
    route: Route,
    stops: Mapping[str, Stop],
    backlog: MobileBacklog,
    packets: float,
    k: float,
) -> Score:
    """Score a route under the rule `timely`, by simulating the trip stop by stop.

    Each station's queues are extrapolated from their growth rates. A packet picked up is weighted
    by the station's queue length minus the mobile's, and a packet dropped off by the mobile's.
    """
    aboard, pickups, dropoffs = dict(backlog.aboard()), 0.0, 0.0
    room = {c: backlog.room(c) for key in route.stop_keys for c in stops[key].queues}
    taken: dict[tuple[str, Commodity], float] = {}
    for key in route.stop_keys:
        stop = stops[key]
        leaving = {
            c: Demand(n, n) for c, n in aboard.items() if n and key in backlog.dropoff_stops(c)
        }
        for commodity, moved in allot(leaving, packets * stop.unloading).items():
            dropoffs += aboard[commodity] * moved
            aboard[commodity] -= moved
            room[commodity] = room.get(commodity, 0.0) + moved
        demands, lengths = {}, {}
        for commodity, queue in stop.queues.items():
            grown = queue.growth * (now - (stop.seen_at or 0.0)) - taken.get((key, commodity), 0.0)
            length = lengths[commodity] = queue.lengths.get(route.name, 0.0) + grown
            if (margin := length - bar(aboard.get(commodity, 0.0), packets)) > 0:
                demands[commodity] = Demand(min(length, room[commodity]), margin)
        for commodity, moved in allot(demands, packets * stop.loading).items():
            pickups += max(lengths[commodity] - aboard.get(commodity, 0.0), 0.0) * moved
            aboard[commodity] = aboard.get(commodity, 0.0) + moved
            room[commodity] -= moved
            taken[key, commodity] = taken.get((key, commodity), 0.0) + moved
    minutes = route.seconds / 60
    return Score(pickups / minutes, dropoffs / minutes, k * route.cost / minutes)


def surcharge(
    now: float, route: Route, key: str, stop: Stop, packets: float, min_cost: float
) -> float:
    """Return how much more a stop's pick-ups cost on this route than at `min_cost` per packet.

    Scores omit pick-up costs, because stations already allow for them in the queue lengths that
    they report for each route. But a queue that has waited too long is picked up at any cost, so
    the choice of a route to an overdue stop must count that cost.
    """
    report_age = now - (stop.seen_at or 0.0)
    waiting = sum(queue.packets + queue.growth * report_age for queue in stop.queues.values())
    return (route.pickup_cost(key) - min_cost) * min(waiting, packets)


def published(
    route: Route,
    stops: Mapping[str, Stop],
    backlog: MobileBacklog,
    packets: float,
    k: float,
    duty: float,
) -> Score:
    """Score a route under the rule `published`.

    Every visit is assumed to move all of `packets`, and the stops' queues to be as last reported.
    """
    aboard, pickups, dropoffs = backlog.aboard(), 0.0, 0.0
    for key in route.stop_keys:
        pickups += max(margins(route, stops[key], aboard).values(), default=0.0)
        dropoffs += max(
            (n for c, n in aboard.items() if key in backlog.dropoff_stops(c)), default=0.0
        )
    minutes = route.seconds / 60
    rate = packets / minutes
    return Score(pickups * rate, dropoffs * rate, k * route.cost / minutes, duty)


def margins(route: Route, stop: Stop, aboard: Mapping[Commodity, float]) -> dict[Commodity, float]:
    """Return by how much each of a stop's queues for `route` exceeds the mobile's, if it does."""
    return {
        commodity: margin
        for commodity, queue in stop.queues.items()
        if (margin := queue.lengths.get(route.name, 0.0) - aboard.get(commodity, 0.0)) > 0
    }
