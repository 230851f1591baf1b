"""Two of our interfaces on one LAN, as a cable and Wi-Fi often are.

They detect that when both hear the same beacon (discovery hello), and are then *siblings*. Only one
of them keeps a link with each neighbour. Each lists the other's sessions in its beacons, so the
neighbour need not know.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, Generic, Protocol, TypeVar

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.link.heard_table import HeardNode

from .beacon import Beacon
from .session_link import SessionLink


class Sibling(Protocol):
    """What Siblings needs of an interface."""

    @property
    def siblings(self) -> "Siblings[Any]": ...

    @property
    def links(self) -> Mapping[NodeId, SessionLink]: ...

    def find_heard(self, boot: bytes) -> HeardNode | None: ...

    def holds(self, index: bytes) -> bool: ...

    def beacon_soon(self, now: float) -> None: ...


S = TypeVar("S", bound=Sibling)


class Siblings(Generic[S]):
    """The siblings of one interface."""

    def __init__(self, own: S, interfaces: Collection[S]) -> None:
        """`interfaces` is a live view of all the node's interfaces, including `own`."""
        self._own = own
        self._interfaces = interfaces
        self._siblings: list[S] = []

    def __iter__(self) -> Iterator[S]:
        return iter(self._siblings)

    def add(self, sibling: S) -> None:
        self._siblings.append(sibling)

    def remove(self, now: float, sibling: S) -> None:
        self._siblings.remove(sibling)
        self._own.beacon_soon(now)

    def leave(self, now: float) -> None:
        for sibling in self._siblings:
            sibling.siblings.remove(now, self._own)

    def is_left_to_sibling(self, now: float, beacon: Beacon) -> bool:
        """Should the beacon's sender be left to another of our interfaces?

        It should if that interface has a link with the sender. It also should if that interface
        heard this beacon first, unless the sender ignores its replies. An interface that has the
        link or heard the beacon becomes a sibling.
        """
        is_left = False
        for other in self._interfaces:
            if other is self._own or not (heard := other.find_heard(beacon.peer.boot)):
                continue
            link = other.links.get(beacon.peer.id)
            is_linked = link and link.peer.boot == beacon.peer.boot and link.is_listed(beacon)
            if is_linked or heard.serials.has_arrived(beacon.serial):
                is_left |= bool(is_linked) or not heard.is_unresponsive(now)
                if other not in self._siblings:
                    self.add(other)
                    other.siblings.add(self._own)
        return is_left

    def owner_of(self, index: bytes) -> S:
        """The interface that holds the session with this index: a sibling, or else our own.

        Linux answers ARP for any of its addresses on any interface, so a datagram for one sibling
        may arrive on another.
        """
        for sibling in self._siblings:
            if sibling.holds(index):
                return sibling
        return self._own
