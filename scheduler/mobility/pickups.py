"""A station's queues for each route of each mobile, and the rule for what a mobile picks up.

A station is a gateway on the vehicle *routes* of a mobile (data mule). At each visit the mobile
sends an *offer*, which gives each route's *fare* (its price for picking up a packet, measured in
packets of backlog) and a *visit limit* (the most packets to pick up). A *commodity* is the packets,
or the files, for one destination.

The per-route queues are only counters. The data itself stays in one queue for each destination, in
order.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from math import ceil, inf
from typing import NamedTuple, TypeAlias

Commodity: TypeAlias = bytes
"""Identifies one queue of data: the packets for one destination, or the files for it."""
MobileRoute: TypeAlias = tuple[bytes, str]
"""A mobile's node id, and the name of one of its routes."""

MAX_MOBILES = 64
"""The most mobiles whose offers a station remembers, which bounds its memory and the work of
updating the counters. A new mobile evicts the one that has been absent for longest."""
ABSENT_PATIENCES = 2.0
"""A station stops queueing for a mobile that has been away for this many times the longest absence
that its offer promised (`Offer.patience`). The value is above 1 to allow for late trips."""
SMALL_QUEUE_SHARE = 1 / 32
"""A queue that needs no more than this share of the visit limit is served first, so that a ping
does not wait behind a backlog. The share is small so that large backlogs lose little of the
visit."""


class Offer(NamedTuple):
    """A mobile's terms for one visit, which it sends to the station."""

    # The fare of each route that visits this station: the cost of picking up one packet, times the
    # mobile's setting `k`, which weighs cost against backlog.
    fares: Mapping[str, float]
    route: str  # the route in `fares` that applies to this visit
    bars: Mapping[Commodity, float]  # a queue is picked up only if it is longer than this threshold
    packets: float  # the visit limit: the most packets to pick up
    # A queue that has waited this many seconds with no pick-up is picked up, whatever its fare and
    # its threshold in `bars`.
    grace: float
    patience: float  # the mobile will visit again within this many seconds
    # If True, a packet stays with the route that it was first assigned to, and a commodity that is
    # not in `bars` is not picked up. Only the route-choice rule `published` sets it.
    is_binding: bool = False


class Waiting(NamedTuple):
    """One commodity's backlog at a station, and the mobiles that could carry it."""

    packets: float
    mobiles: Collection[bytes]  # node ids of the next hops, even those that do not choose routes


class Sighting(NamedTuple):
    """A station's report of one commodity's queue during a visit."""

    packets: float
    lengths: dict[str, float]  # the queue length for each of the mobile's routes
    taken: float  # the packets picked up so far in this visit


class Demand(NamedTuple):
    """One commodity's request for a share of a visit limit."""

    packets: float
    weight: float  # the back-pressure (difference in queue lengths); the larger is served first
    # How long the commodity has gone unserved. Demands that are compared must use the same unit,
    # either seconds or visits.
    neglect: float = 0.0


def allot(demands: Mapping[Commodity, Demand], packets: float) -> dict[Commodity, float]:
    """Divide a visit limit of `packets` among commodities, filling each demand in turn.

    Small demands are filled before large ones. Within each group, the demand that has gone unserved
    for longest comes first, and ties go to the larger weight.
    """
    small_limit, shares = SMALL_QUEUE_SHARE * packets, {}

    def rank(commodity: Commodity) -> tuple[bool, float, float]:
        demand = demands[commodity]
        return demand.packets > small_limit, -demand.neglect, -demand.weight

    for commodity in sorted(demands, key=rank):
        if packets > 0:
            shares[commodity] = min(demands[commodity].packets, packets)
            packets -= shares[commodity]
    return shares


@dataclass(slots=True)
class _Queue:
    """One commodity's backlog at a station, and how it is divided among the mobiles' routes."""

    idle_since: float  # when the queue was last seen empty, or last had packets picked up
    packets: float = 0.0
    # The fare of each route that can carry this commodity.
    fares: dict[MobileRoute, float] = field(default_factory=dict)
    min_fare: float = 0.0
    assigned: dict[MobileRoute, float] = field(default_factory=dict)  # packets for each route

    def update(
        self, now: float, packets: float, fares: dict[MobileRoute, float], *, has_free_mobile: bool
    ) -> None:
        """Set the backlog and the fares.

        `has_free_mobile` means that a mobile that does not choose routes can also carry the
        commodity, which makes the lowest fare 0.
        """
        if not packets:
            self.idle_since = now
        self.packets, self.fares = packets, fares
        self._assign(packets, fares)
        self.min_fare = 0.0 if has_free_mobile else min(fares.values())

    def take(self, now: float, route: MobileRoute, packets: float) -> None:
        self.idle_since = now
        self.assigned[route] = max(self.assigned.get(route, 0.0) - packets, 0.0)

    def length(self, route: MobileRoute, *, is_binding: bool) -> float:
        """Return the queue length for one route.

        With `is_binding`, the length is the packets assigned to the route. Otherwise it is the
        whole backlog, minus the amount by which the route's fare exceeds the lowest. A negative
        length says how many more packets must queue before the route is worth its fare.
        """
        if is_binding:
            return self.assigned[route]
        return self.packets - (self.fares[route] - self.min_fare)

    def _assign(self, packets: float, fares: dict[MobileRoute, float]) -> None:
        """Assign each new packet to the route with the lowest fare plus queue length.

        This is water-filling, which gives the same result as assigning the packets one by one.
        """
        assigned = {route: self.assigned.get(route, 0.0) for route in fares}
        total = sum(assigned.values())
        if total > packets:  # some packets have expired, or left by another next hop
            self.assigned = {route: n * packets / total for route, n in assigned.items()}
            return
        heights = sorted(fares[route] + assigned[route] for route in fares)
        level = min((packets - total + sum(heights[:n])) / n for n in range(1, len(heights) + 1))
        self.assigned = {route: max(assigned[route], level - fares[route]) for route in fares}


class StationQueues:
    """A station's queue counters, and the offers of the mobiles that they are kept for."""

    def __init__(self, now: float) -> None:
        self.offers: dict[bytes, Offer] = {}  # each mobile's latest offer, least recently met first
        self._met_at: dict[bytes, float] = {}
        self._queues: dict[Commodity, _Queue] = {}
        self._counted_at = now

    def note_offer(self, now: float, mobile: bytes, offer: Offer) -> None:
        """Record a mobile's offer. Forget mobiles that are long absent, or beyond MAX_MOBILES."""
        self.forget(mobile)
        for other, other_offer in list(self.offers.items()):
            is_gone = now > self._met_at[other] + ABSENT_PATIENCES * other_offer.patience
            if (is_gone and not other_offer.is_binding) or len(self.offers) >= MAX_MOBILES:
                self.forget(other)
        self.offers[mobile], self._met_at[mobile] = offer, now

    def forget(self, mobile: bytes) -> None:
        if self.offers.pop(mobile, None):
            del self._met_at[mobile]

    def count(self, now: float, waiting: Mapping[Commodity, Waiting]) -> None:
        """Update the per-route queue lengths from the station's real backlogs.

        A commodity is tracked only if one of the mobiles that can carry it has sent an offer.
        """
        queues = {}
        for commodity, (packets, mobiles) in waiting.items():
            fares = {
                (mobile, route): fare
                for mobile, offer in self.offers.items()
                if mobile in mobiles
                for route, fare in offer.fares.items()
            }
            if fares:
                queue = queues[commodity] = self._queues.get(commodity) or _Queue(self._counted_at)
                has_free_mobile = any(mobile not in self.offers for mobile in mobiles)
                queue.update(now, packets, fares, has_free_mobile=has_free_mobile)
        self._queues, self._counted_at = queues, now

    def take(self, now: float, route: MobileRoute, commodity: Commodity, packets: float) -> None:
        if queue := self._queues.get(commodity):
            queue.take(now, route, packets)

    def lengths(self, mobile: bytes) -> dict[Commodity, tuple[float, dict[str, float]]]:
        """For each commodity that `mobile` can carry, return (backlog, queue length by route)."""
        offer = self.offers[mobile]
        return {
            commodity: (
                queue.packets,
                {r: queue.length((mobile, r), is_binding=offer.is_binding) for r in offer.fares},
            )
            for commodity, queue in self._queues.items()
            if (mobile, offer.route) in queue.fares
        }

    def idle_since(self, commodity: Commodity) -> float:
        return self._queues[commodity].idle_since


class StationVisit:
    """Decides what one mobile picks up during a visit, under one offer."""

    def __init__(self, now: float, queues: StationQueues, mobile: bytes, offer: Offer) -> None:
        queues.note_offer(now, mobile, offer)
        self.offer = offer
        self.taken: dict[Commodity, float] = {}  # the packets picked up so far
        self._queues = queues
        self._mobile = mobile
        # The queues that have exceeded their pick-up threshold in this visit. They stay eligible
        # for the rest of the visit, even once they are below it.
        self._past_bar: set[Commodity] = set()
        # The queues that have waited `offer.grace` seconds with no pick-up, each with the time when
        # that wait began.
        self._overdue: dict[Commodity, float] = {}

    def count(self, now: float, waiting: Mapping[Commodity, Waiting]) -> None:
        """Update the per-route queue lengths from the station's real backlogs.

        The offer is recorded again too, so that a mobile that stays long is not forgotten as
        absent.
        """
        self._queues.note_offer(now, self._mobile, self.offer)
        self._queues.count(now, waiting)

    def take(self, now: float, commodity: Commodity, packets: float) -> None:
        self.taken[commodity] = self.taken.get(commodity, 0.0) + packets
        self._queues.take(now, (self._mobile, self.offer.route), commodity, packets)

    def sightings(self) -> dict[Commodity, Sighting]:
        return {
            commodity: Sighting(packets, lengths, self.taken.get(commodity, 0.0))
            for commodity, (packets, lengths) in self._queues.lengths(self._mobile).items()
        }

    def pickups(self, now: float) -> dict[Commodity, float]:
        """Return the packets of each commodity still to be picked up, as of the last `count()`."""
        offer, demands = self.offer, {}
        for commodity, (packets, lengths) in self._queues.lengths(self._mobile).items():
            length = lengths[offer.route]
            margin = length - offer.bars.get(commodity, inf if offer.is_binding else 0.0)
            idle_since = self._queues.idle_since(commodity)
            if not offer.is_binding and now >= idle_since + offer.grace:
                self._overdue.setdefault(commodity, idle_since)
            if commodity in self._overdue:
                demands[commodity] = Demand(packets, margin, now - self._overdue[commodity])
            elif margin > 0 or (commodity in self._past_bar and length > 0):
                self._past_bar.add(commodity)
                demands[commodity] = Demand(ceil(length), margin)
        return allot(demands, offer.packets - sum(self.taken.values()))
