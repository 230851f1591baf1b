"""A station's queues for each route and mobile, and the pick-up rule.

They are counts. The cargo itself stays in its one queue for each destination, and so in order.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from math import ceil, inf
from typing import NamedTuple, TypeAlias

Cargo: TypeAlias = bytes
"""Stands for all that waits in one queue: the packets for one destination, or its files."""
Lane: TypeAlias = tuple[bytes, str]
"""A mobile, and one of its routes."""

MAX_MOBILES = 64
"""When a new one needs the place, the one absent for longest is forgotten."""
ABSENT_PATIENCES = 2.0
"""No cargo is kept back for a mobile that has stayed away for so many times its patience."""
TRIFLE = 1 / 32
"""A queue that needs no more than this share of a call goes ahead of the long ones."""


class Offer(NamedTuple):
    """What a mobile tells a station at a call."""

    fares: Mapping[str, float]  # K times the cost of a pick-up, on each route that calls here
    route: str  # the one of those that it is on
    bars: Mapping[Cargo, float]  # it takes from a queue that is longer than this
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


class Want(NamedTuple):
    packets: float
    weight: float
    neglect: float = 0.0  # for how long it has been passed over, in any one unit


def allot(wants: Mapping[Cargo, Want], packets: float) -> dict[Cargo, float]:
    """Share out a call: the most neglected first, and else the weightiest. But a ping does not
    wait for a backlog."""
    trifle, shares = TRIFLE * packets, {}

    def rank(cargo: Cargo) -> tuple[bool, float, float]:
        want = wants[cargo]
        return want.packets > trifle, -want.neglect, -want.weight

    for cargo in sorted(wants, key=rank):
        if packets > 0:
            shares[cargo] = min(wants[cargo].packets, packets)
            packets -= shares[cargo]
    return shares


@dataclass(slots=True)
class _Queue:
    idle_since: float  # when it was last seen empty, or picked up from
    packets: float = 0.0
    fares: dict[Lane, float] = field(default_factory=dict)
    least_fare: float = 0.0
    booked: dict[Lane, float] = field(default_factory=dict)

    def rebook(self, packets: float, fares: dict[Lane, float]) -> None:
        """Each new packet goes where the fare and the queue together are least."""
        self.packets, self.fares = packets, fares
        booked = {lane: self.booked.get(lane, 0.0) for lane in fares}
        total = sum(booked.values())
        if total > packets:  # some have expired, or gone another way
            self.booked = {lane: n * packets / total for lane, n in booked.items()}
            return
        heights = sorted(fares[lane] + booked[lane] for lane in fares)
        level = min((packets - total + sum(heights[:n])) / n for n in range(1, len(heights) + 1))
        self.booked = {lane: max(booked[lane], level - fares[lane]) for lane in fares}

    def length(self, lane: Lane, *, is_binding: bool) -> float:
        """Unless bookings bind, a packet stands in the queue of every route that is worth its
        extra fare. A negative length tells how far the queue is from that."""
        if is_binding:
            return self.booked[lane]
        return self.packets - (self.fares[lane] - self.least_fare)


class Bookings:
    def __init__(self, now: float) -> None:
        self.offers: dict[bytes, Offer] = {}  # the latest of each mobile; the longest absent first
        self._met_at: dict[bytes, float] = {}
        self._queues: dict[Cargo, _Queue] = {}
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

    def count(self, now: float, waiting: Mapping[Cargo, Waiting]) -> None:
        """Bring the queues up to date. To book all at once is the same as one by one."""
        queues = {}
        for cargo, (packets, mobiles) in waiting.items():
            fares = {
                (mobile, route): fare
                for mobile, offer in self.offers.items()
                if mobile in mobiles
                for route, fare in offer.fares.items()
            }
            if fares:
                queue = queues[cargo] = self._queues.get(cargo) or _Queue(self._counted_at)
                if not packets:
                    queue.idle_since = now
                queue.rebook(packets, fares)
                has_free_way = any(mobile not in self.offers for mobile in mobiles)
                queue.least_fare = 0.0 if has_free_way else min(fares.values())
        self._queues, self._counted_at = queues, now

    def taken(self, now: float, lane: Lane, cargo: Cargo, packets: float) -> None:
        if queue := self._queues.get(cargo):
            queue.idle_since = now
            queue.booked[lane] = max(queue.booked.get(lane, 0.0) - packets, 0.0)

    def lengths(self, mobile: bytes) -> dict[Cargo, tuple[float, dict[str, float]]]:
        """Of each queue that a mobile could take from: in all, and for each of its routes."""
        offer = self.offers[mobile]
        return {
            cargo: (
                queue.packets,
                {r: queue.length((mobile, r), is_binding=offer.is_binding) for r in offer.fares},
            )
            for cargo, queue in self._queues.items()
            if (mobile, offer.route) in queue.fares
        }

    def idle_since(self, cargo: Cargo) -> float:
        return self._queues[cargo].idle_since


class Call:
    """One mobile's call at the station, under one offer."""

    def __init__(self, now: float, bookings: Bookings, mobile: bytes, offer: Offer) -> None:
        bookings.hear(now, mobile, offer)
        self.offer = offer
        self.taken: dict[Cargo, float] = {}
        self._bookings = bookings
        self._mobile = mobile
        self._begun: set[Cargo] = set()  # a queue that has passed its bar need not do so again
        self._overdue: dict[Cargo, float] = {}  # and since when each had been idle

    def count(self, now: float, waiting: Mapping[Cargo, Waiting]) -> None:
        self._bookings.hear(now, self._mobile, self.offer)  # or a long stay would seem an absence
        self._bookings.count(now, waiting)

    def take(self, now: float, cargo: Cargo, packets: float) -> None:
        self.taken[cargo] = self.taken.get(cargo, 0.0) + packets
        self._bookings.taken(now, (self._mobile, self.offer.route), cargo, packets)

    def sightings(self) -> dict[Cargo, Sighting]:
        return {
            cargo: Sighting(packets, lengths, self.taken.get(cargo, 0.0))
            for cargo, (packets, lengths) in self._bookings.lengths(self._mobile).items()
        }

    def pickups(self, now: float) -> dict[Cargo, float]:
        """What the mobile is yet to take, as the queues were last counted."""
        offer, wants = self.offer, {}
        for cargo, (packets, lengths) in self._bookings.lengths(self._mobile).items():
            length = lengths[offer.route]
            margin = length - offer.bars.get(cargo, inf if offer.is_binding else 0.0)
            idle_since = self._bookings.idle_since(cargo)
            if not offer.is_binding and now >= idle_since + offer.grace:
                self._overdue.setdefault(cargo, idle_since)
            if cargo in self._overdue:
                wants[cargo] = Want(packets, margin, now - self._overdue[cargo])
            elif margin > 0 or (cargo in self._begun and length > 0):
                self._begun.add(cargo)
                wants[cargo] = Want(ceil(length), margin)
        return allot(wants, offer.packets - sum(self.taken.values()))
