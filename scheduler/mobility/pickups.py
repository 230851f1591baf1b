"""A station's queues for each route and mobile, and the pick-up rule.

They are counts. The cargo itself stays in its one queue for each destination, and so in order.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from math import ceil, inf
from typing import NamedTuple, TypeAlias

Commodity: TypeAlias = bytes
"""Stands for all that waits in one queue: the packets for one destination, or its files."""
MobileRoute: TypeAlias = tuple[bytes, str]
"""A mobile, and one of its routes."""

MAX_MOBILES = 64
"""When a new one needs the place, the one absent for longest is forgotten."""
ABSENT_PATIENCES = 2.0
"""No cargo is kept back for a mobile that has stayed away for so many times its patience."""
SMALL_QUEUE_SHARE = 1 / 32
"""A queue that needs no more than this share of a call goes ahead of the long ones."""


class Offer(NamedTuple):
    """What a mobile tells a station at a call."""

    fares: Mapping[str, float]  # K times the cost of a pick-up, on each route that calls here
    route: str  # the one of those that it is on
    bars: Mapping[Commodity, float]  # it takes from a queue that is longer than this
    packets: float  # at most
    grace: float  # after which a queue that has not moved is taken, whatever the fare and the bar
    patience: float  # within which it calls again
    is_binding: bool = False  # as published: bookings stand, and cargo with no bar is left


class Waiting(NamedTuple):
    packets: float
    mobiles: Collection[bytes]  # that would take it on its way, whether or not they choose routes


class Sighting(NamedTuple):
    """What a station says of one queue during a call."""

    packets: float
    lengths: dict[str, float]  # for each of the mobile's routes
    taken: float  # in this call


class Demand(NamedTuple):
    packets: float
    weight: float
    neglect: float = 0.0  # for how long it has been passed over, in any one unit


def allot(wants: Mapping[Commodity, Demand], packets: float) -> dict[Commodity, float]:
    """Share out a call: the most neglected first, and else the weightiest. But a ping does not
    wait for a backlog."""
    trifle, shares = SMALL_QUEUE_SHARE * packets, {}

    def rank(commodity: Commodity) -> tuple[bool, float, float]:
        want = wants[commodity]
        return want.packets > trifle, -want.neglect, -want.weight

    for commodity in sorted(wants, key=rank):
        if packets > 0:
            shares[commodity] = min(wants[commodity].packets, packets)
            packets -= shares[commodity]
    return shares


@dataclass(slots=True)
class _Queue:
    idle_since: float  # when it was last seen empty, or picked up from
    packets: float = 0.0
    fares: dict[MobileRoute, float] = field(default_factory=dict)
    least_fare: float = 0.0
    booked: dict[MobileRoute, float] = field(default_factory=dict)

    def rebook(self, packets: float, fares: dict[MobileRoute, float]) -> None:
        """Each new packet goes where the fare and the queue together are least."""
        self.packets, self.fares = packets, fares
        booked = {subqueue: self.booked.get(subqueue, 0.0) for subqueue in fares}
        total = sum(booked.values())
        if total > packets:  # some have expired, or gone another way
            self.booked = {subqueue: n * packets / total for subqueue, n in booked.items()}
            return
        heights = sorted(fares[subqueue] + booked[subqueue] for subqueue in fares)
        level = min((packets - total + sum(heights[:n])) / n for n in range(1, len(heights) + 1))
        self.booked = {
            subqueue: max(booked[subqueue], level - fares[subqueue]) for subqueue in fares
        }

    def length(self, subqueue: MobileRoute, *, is_binding: bool) -> float:
        """Unless bookings bind, a packet stands in the queue of every route that is worth its
        extra fare. A negative length tells how far the queue is from that."""
        if is_binding:
            return self.booked[subqueue]
        return self.packets - (self.fares[subqueue] - self.least_fare)


class StationQueues:
    def __init__(self, now: float) -> None:
        self.offers: dict[bytes, Offer] = {}  # the latest of each mobile; the longest absent first
        self._met_at: dict[bytes, float] = {}
        self._queues: dict[Commodity, _Queue] = {}
        self._counted_at = now

    def hear(self, now: float, mobile: bytes, offer: Offer) -> None:
        self.forget(mobile)
        for other, its in list(self.offers.items()):
            is_gone = now > self._met_at[other] + ABSENT_PATIENCES * its.patience
            if (is_gone and not its.is_binding) or len(self.offers) >= MAX_MOBILES:
                self.forget(other)
        self.offers[mobile], self._met_at[mobile] = offer, now

    def forget(self, mobile: bytes) -> None:
        if self.offers.pop(mobile, None):
            del self._met_at[mobile]

    def count(self, now: float, waiting: Mapping[Commodity, Waiting]) -> None:
        """Bring the queues up to date. To book all at once is the same as one by one."""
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
                if not packets:
                    queue.idle_since = now
                queue.rebook(packets, fares)
                has_free_way = any(mobile not in self.offers for mobile in mobiles)
                queue.least_fare = 0.0 if has_free_way else min(fares.values())
        self._queues, self._counted_at = queues, now

    def taken(
        self, now: float, subqueue: MobileRoute, commodity: Commodity, packets: float
    ) -> None:
        if queue := self._queues.get(commodity):
            queue.idle_since = now
            queue.booked[subqueue] = max(queue.booked.get(subqueue, 0.0) - packets, 0.0)

    def lengths(self, mobile: bytes) -> dict[Commodity, tuple[float, dict[str, float]]]:
        """Of each queue that a mobile could take from: in all, and for each of its routes."""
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
    """One mobile's call at the station, under one offer."""

    def __init__(self, now: float, queues: StationQueues, mobile: bytes, offer: Offer) -> None:
        queues.hear(now, mobile, offer)
        self.offer = offer
        self.taken: dict[Commodity, float] = {}
        self._queues = queues
        self._mobile = mobile
        self._begun: set[Commodity] = set()  # a queue that has passed its bar need not do so again
        self._overdue: dict[Commodity, float] = {}  # and since when each had been idle

    def count(self, now: float, waiting: Mapping[Commodity, Waiting]) -> None:
        self._queues.hear(now, self._mobile, self.offer)  # or a long stay would seem an absence
        self._queues.count(now, waiting)

    def take(self, now: float, commodity: Commodity, packets: float) -> None:
        self.taken[commodity] = self.taken.get(commodity, 0.0) + packets
        self._queues.taken(now, (self._mobile, self.offer.route), commodity, packets)

    def sightings(self) -> dict[Commodity, Sighting]:
        return {
            commodity: Sighting(packets, lengths, self.taken.get(commodity, 0.0))
            for commodity, (packets, lengths) in self._queues.lengths(self._mobile).items()
        }

    def pickups(self, now: float) -> dict[Commodity, float]:
        """What the mobile is yet to take, as the queues were last counted."""
        offer, wants = self.offer, {}
        for commodity, (packets, lengths) in self._queues.lengths(self._mobile).items():
            length = lengths[offer.route]
            margin = length - offer.bars.get(commodity, inf if offer.is_binding else 0.0)
            idle_since = self._queues.idle_since(commodity)
            if not offer.is_binding and now >= idle_since + offer.grace:
                self._overdue.setdefault(commodity, idle_since)
            if commodity in self._overdue:
                wants[commodity] = Demand(packets, margin, now - self._overdue[commodity])
            elif margin > 0 or (commodity in self._begun and length > 0):
                self._begun.add(commodity)
                wants[commodity] = Demand(ceil(length), margin)
        return allot(wants, offer.packets - sum(self.taken.values()))
