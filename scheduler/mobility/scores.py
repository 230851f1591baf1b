"""What a trip would be worth, by what the mobile carries and last saw at its stops."""

from collections.abc import Container, Mapping
from typing import Protocol

from .itinerary import Route
from .logbook import Score, Stop
from .pickups import Cargo, Want, allot


class Load(Protocol):
    """The mobile's own queues."""

    def aboard(self) -> Mapping[Cargo, float]: ...

    def exits(self, cargo: Cargo) -> Container[str]:
        """The stops where it would leave the mobile."""

    def bound_for(self) -> Container[str]:
        """The stops for which it has anything at all, even a receipt."""

    def room(self, cargo: Cargo) -> float: ...


def bar(aboard: float, packets: float) -> float:
    """The length that a station's queue must pass to be picked up. What one call can unload is no
    reason to leave any behind, so a light flow never waits for a heavy one to be delivered."""
    return max(aboard - packets, 0.0)


def timely(
    now: float, route: Route, stops: Mapping[str, Stop], load: Load, packets: float, k: float
) -> Score:
    """The trip is played through, with the queues as they have probably grown since. Each packet
    that would move counts for the difference in queue length that it would cross."""
    aboard, pickups, dropoffs = dict(load.aboard()), 0.0, 0.0
    room = {c: load.room(c) for key in route.calls for c in stops[key].queues}
    taken: dict[tuple[str, Cargo], float] = {}
    for key in route.calls:
        stop = stops[key]
        leaving = {c: Want(n, n) for c, n in aboard.items() if n and key in load.exits(c)}
        for cargo, moved in allot(leaving, packets * stop.unloading).items():
            dropoffs += aboard[cargo] * moved
            aboard[cargo] -= moved
            room[cargo] = room.get(cargo, 0.0) + moved
        boarding, lengths = {}, {}
        for cargo, queue in stop.queues.items():
            grown = queue.growth * (now - (stop.seen_at or 0.0)) - taken.get((key, cargo), 0.0)
            length = lengths[cargo] = queue.lengths.get(route.name, 0.0) + grown
            if (margin := length - bar(aboard.get(cargo, 0.0), packets)) > 0:
                boarding[cargo] = Want(min(length, room[cargo]), margin)
        for cargo, moved in allot(boarding, packets * stop.loading).items():
            pickups += max(lengths[cargo] - aboard.get(cargo, 0.0), 0.0) * moved
            aboard[cargo] = aboard.get(cargo, 0.0) + moved
            room[cargo] -= moved
            taken[key, cargo] = taken.get((key, cargo), 0.0) + moved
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
    route: Route, stops: Mapping[str, Stop], load: Load, packets: float, k: float, duty: float
) -> Score:
    """Every call counts as full, and every queue as it was last seen."""
    aboard, pickups, dropoffs = load.aboard(), 0.0, 0.0
    for key in route.calls:
        pickups += max(margins(route, stops[key], aboard).values(), default=0.0)
        dropoffs += max((n for c, n in aboard.items() if key in load.exits(c)), default=0.0)
    minutes = route.seconds / 60
    rate = packets / minutes
    return Score(pickups * rate, dropoffs * rate, k * route.cost / minutes, duty)


def margins(route: Route, stop: Stop, aboard: Mapping[Cargo, float]) -> dict[Cargo, float]:
    """Of a stop's queues for a route, those that are longer than the mobile's, and by how much."""
    return {
        cargo: margin
        for cargo, queue in stop.queues.items()
        if (margin := queue.lengths.get(route.name, 0.0) - aboard.get(cargo, 0.0)) > 0
    }
