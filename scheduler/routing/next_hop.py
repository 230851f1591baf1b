"""`carry`: back-pressure in which no packet has to wait merely to be a signal.

Classic back-pressure sends only where the neighbour's queue is shorter, so light traffic wanders
and the last packets strand. Here distance picks the directions, a shortest way is always allowed,
and queue lengths decide the rest: they choose among the ways, they open detours when the short
ways are full, and a full neighbour pushes back by granting no room.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from math import inf
from typing import Generic, Protocol, TypeVar

from .credit import MIN_ROOM, Credit
from .distance import MIN_CONTACT_COST, Distance, Via, is_contact_cost

RELAY_QUEUE_SECONDS = 0.020
"""A relay takes in what it can pass on in this time: enough to ride out a busy processor."""
LONG_QUEUE_SCALE = 1500
"""Packets waiting for a contact that weigh as much as one packet inside a cluster."""
MANY_QUEUES = 32
"""Queues. With more, those that are blocked are not all tried at every turn, and reviews grow rarer
in proportion. So the work for each packet does not grow with the number of destinations."""

BIAS_PACKETS = 4
BIAS_SECONDS = 0.005
"""Each extra hop of a detour needs this much more queue difference, and this much more waiting.
The first keeps light traffic straight on slow links, the second on fast ones."""
MAX_DETOUR = 4
GATEWAY_TOLERANCE = 0.5
"""A gateway that is further by this part of the distance is nearly as good as the best. Cargo stays
there, or it would go to and fro; and goes there when the way to the best is full."""

LAG_SECONDS = 0.050
"""A way that is this much slower than the quickest, beyond what the packet has waited already, is
passed over: its packets would hold up the rest of their flow at the far end."""
DELAY_MEMORY_SECONDS = 10.0
"""After this long unused, such a way is tried again."""

RETURN_SECONDS = 0.050
"""How long a packet rests before going back where it came from. Two neighbours that disagree
about the way settle it sooner than that, so they do not play ping-pong."""


class Link(Protocol):
    @property
    def neighbour(self) -> bytes: ...

    @property
    def interface(self) -> str: ...

    @property
    def rtt(self) -> float: ...

    @property
    def is_stalled(self) -> bool: ...

    def has_room(self) -> bool: ...

    def credit(self, destination: bytes) -> Credit: ...


L = TypeVar("L", bound=Link)


@dataclass(frozen=True, slots=True)
class NextHop(Generic[L]):
    link: L
    credit: Credit
    detour: int  # extra hops, compared with the shortest way

    def is_open(self) -> bool:
        return self.credit.is_open and self.link.has_room()

    @property
    def delay(self) -> float:
        return self.link.rtt + self.credit.delay


class RouteKind(Enum):
    """Whether a route takes a mobile, as seen from this node."""

    CONNECTED = auto()  # it has no contact on it
    FERRIED = auto()  # it has a contact further on
    BOARDING = auto()  # its next step is a contact, so packets wait here


# An enum's member is slow to look up, and these are needed for every packet.
CONNECTED, FERRIED, BOARDING = RouteKind


@dataclass(frozen=True, slots=True)
class NextHopSet:
    """The neighbours to which packets for one destination may be sent."""

    distance: Distance
    detours: Mapping[bytes, int]  # for each of those neighbours, the extra hops that it takes
    kind: RouteKind
    toll: float = 0.0  # for each byte, on the best route
    is_on_demand: bool = False  # packets wait for a mobile that chooses its routes, or ride one


def select_next_hops(
    through: Mapping[bytes, Via], uncongested: int = 0, leeway: int = 0
) -> NextHopSet | None:
    """Choose the directions, given each first hop's cost and the distance left after it.

    If those include congestion, `uncongested` is the distance without it, and `leeway` the part
    of our own that keeps new cargo away but is no reason to send off what is here.
    """
    if not through:
        return None
    distance = min(via.total for via in through.values())
    tolerance = GATEWAY_TOLERANCE * (uncongested or distance)
    is_boarding = any(
        is_contact_cost(cost) and left < distance
        for cost, left in through.values()
        if cost + left - leeway <= distance + tolerance
    )
    detours = {}
    for neighbour, (cost, left) in through.items():
        if is_contact_cost(cost):
            # Links exist only during contacts, when the wait is over: any progress will do.
            if left < distance:
                detours[neighbour] = 0
        elif not is_boarding:
            extra = cost + left - distance
            is_nearly_as_good = MIN_CONTACT_COST / 2 < extra <= tolerance
            if extra <= MAX_DETOUR or is_nearly_as_good:  # the second: by another gateway
                detours[neighbour] = min(extra, MAX_DETOUR)
    shortest = Distance(distance)
    kind = BOARDING if is_boarding else FERRIED if shortest.has_contact else CONNECTED
    return NextHopSet(shortest, detours, kind)


def over_links(
    hop_set: NextHopSet | None, links: Iterable[L], destination: bytes
) -> list[NextHop[L]]:
    """Those of the links that lead in its directions, shortest first."""
    detours = hop_set.detours if hop_set else {}
    found = (
        NextHop(link, link.credit(destination), detours[link.neighbour])
        for link in links
        if link.neighbour in detours
    )
    return sorted(found, key=lambda hop: hop.detour)


def is_any_open(next_hops: Iterable[NextHop[L]]) -> bool:
    for hop in next_hops:  # noqa: SIM110 (a generator would cost more than all the rest)
        if hop.is_open():
            return True
    return False


def choose(
    now: float, next_hops: Sequence[NextHop[L]], backlog: int, waited: float, came_from: object
) -> NextHop[L] | None:
    """The open way with the largest queue difference for a packet, or None if it should wait.

    `ways` is sorted by detour. `backlog` is our own queue for the destination.
    """
    if len(next_hops) == 1 and next_hops[0].link.neighbour != came_from:
        return next_hops[0] if next_hops[0].is_open() else None
    onward = [
        hop for hop in next_hops if hop.link.neighbour != came_from and not hop.link.is_stalled
    ]
    if len(onward) > 1:
        onward = _without_laggards(now, onward, waited)
    best, least_load = None, 0
    for hop in onward:
        extra = hop.detour - onward[0].detour
        load = hop.credit.backlog + hop.credit.unacked + BIAS_PACKETS * extra
        if extra and (
            backlog <= load or waited < BIAS_SECONDS * extra or _only_takes_air(hop, onward[0])
        ):
            continue
        if (best is None or load < least_load) and hop.is_open():
            best, least_load = hop, load
    if best is None and waited >= RETURN_SECONDS:
        back = (hop for hop in next_hops if hop.link.neighbour == came_from and not hop.detour)
        return next((hop for hop in back if hop.is_open()), None)
    return best


def _without_laggards(now: float, next_hops: list[NextHop[L]], waited: float) -> list[NextHop[L]]:
    recently = now - DELAY_MEMORY_SECONDS
    quickest = min([hop.delay for hop in next_hops if hop.credit.used_at > recently], default=inf)
    limit = quickest + waited + LAG_SECONDS
    return [hop for hop in next_hops if hop.delay <= limit or hop.credit.used_at <= recently]


def _only_takes_air(detour: NextHop[L], shortest: NextHop[L]) -> bool:
    """A detour on the same channel cannot relieve the channel, only a congested neighbour."""
    return (
        detour.link.interface == shortest.link.interface
        and shortest.credit.backlog <= detour.credit.backlog + BIAS_PACKETS
    )


def relay_room(queued: int, drained_per_second: float, rtt: float) -> int:
    """Packets to accept from a neighbour in the cluster, when `queued` of its packets wait here.

    One round trip's worth is in flight. A second lets the rate double each round trip.
    """
    limit = MIN_ROOM + int(drained_per_second * (RELAY_QUEUE_SECONDS + 2 * rtt))
    return max(limit - queued, 0)


def is_pushed_back(credit: Credit, link_queue_seconds: float) -> bool:
    """Is it the neighbour's queue that holds us up? Packets that wait long for the air use up the
    room as well, but never bring it below the least."""
    return credit.unacked >= credit.room and (
        credit.room < MIN_ROOM or link_queue_seconds < RELAY_QUEUE_SECONDS
    )


def advertised_backlog(packets: int, *, is_boarding: bool) -> int:
    """The queue length to advertise. A queue that waits for a contact is long by nature."""
    return packets // LONG_QUEUE_SCALE if is_boarding else packets
