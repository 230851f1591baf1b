"""What a trip would be worth, by what the mobile carries and last saw at its stops."""

from collections.abc import Container, Mapping
from typing import Protocol

from .itinerary import Route
from .logbook import Score, Stop
from .pickups import Commodity, Demand, allot


class MobileBacklog(Protocol):
    """The mobile's own queues."""

    def aboard(self) -> Mapping[Commodity, float]: ...

    def exits(self, commodity: Commodity) -> Container[str]:
        """The stops where it would leave the mobile."""

    def bound_for(self) -> Container[str]:
        """The stops for which it has anything at all, even a receipt."""

    def room(self, commodity: Commodity) -> float: ...


def bar(aboard: float, packets: float) -> float:
    """The length that a station's queue must pass to be picked up. What one call can unload is no
    reason to leave any behind, so a light flow never waits for a heavy one to be delivered."""
    return max(aboard - packets, 0.0)


def timely(
    now: float,
    route: Route,
    stops: Mapping[str, Stop],
    load: MobileBacklog,
    packets: float,
    k: float,
) -> Score:
    """The trip is played through, with the queues as they have probably grown since. Each packet
    that would move counts for the difference in queue length that it would cross."""
    aboard, pickups, dropoffs = dict(load.aboard()), 0.0, 0.0
    room = {c: load.room(c) for key in route.stop_keys for c in stops[key].queues}
    taken: dict[tuple[str, Commodity], float] = {}
    for key in route.stop_keys:
        stop = stops[key]
        leaving = {c: Demand(n, n) for c, n in aboard.items() if n and key in load.exits(c)}
        for commodity, moved in allot(leaving, packets * stop.unloading).items():
            dropoffs += aboard[commodity] * moved
            aboard[commodity] -= moved
            room[commodity] = room.get(commodity, 0.0) + moved
        boarding, lengths = {}, {}
        for commodity, queue in stop.queues.items():
            grown = queue.growth * (now - (stop.seen_at or 0.0)) - taken.get((key, commodity), 0.0)
            length = lengths[commodity] = queue.lengths.get(route.name, 0.0) + grown
            if (margin := length - bar(aboard.get(commodity, 0.0), packets)) > 0:
                boarding[commodity] = Demand(min(length, room[commodity]), margin)
        for commodity, moved in allot(boarding, packets * stop.loading).items():
            pickups += max(lengths[commodity] - aboard.get(commodity, 0.0), 0.0) * moved
            aboard[commodity] = aboard.get(commodity, 0.0) + moved
            room[commodity] -= moved
            taken[key, commodity] = taken.get((key, commodity), 0.0) + moved
    minutes = route.seconds / 60
    return Score(pickups / minutes, dropoffs / minutes, k * route.cost / minutes)


def surcharge(
    now: float, route: Route, key: str, stop: Stop, packets: float, least: float
) -> float:
    """What a stop's queues cost to pick up on a route, beyond the least that they could. A score
    leaves that to the fares, but a queue that is overdue goes whatever its fare."""
    unseen = now - (stop.seen_at or 0.0)
    waiting = sum(queue.packets + queue.growth * unseen for queue in stop.queues.values())
    return (route.pickup_cost(key) - least) * min(waiting, packets)


def published(
    route: Route,
    stops: Mapping[str, Stop],
    load: MobileBacklog,
    packets: float,
    k: float,
    duty: float,
) -> Score:
    """Every call counts as full, and every queue as it was last seen."""
    aboard, pickups, dropoffs = load.aboard(), 0.0, 0.0
    for key in route.stop_keys:
        pickups += max(margins(route, stops[key], aboard).values(), default=0.0)
        dropoffs += max((n for c, n in aboard.items() if key in load.exits(c)), default=0.0)
    minutes = route.seconds / 60
    rate = packets / minutes
    return Score(pickups * rate, dropoffs * rate, k * route.cost / minutes, duty)


def margins(route: Route, stop: Stop, aboard: Mapping[Commodity, float]) -> dict[Commodity, float]:
    """Of a stop's queues for a route, those that are longer than the mobile's, and by how much."""
    return {
        commodity: margin
        for commodity, queue in stop.queues.items()
        if (margin := queue.lengths.get(route.name, 0.0) - aboard.get(commodity, 0.0)) > 0
    }
