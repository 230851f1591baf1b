"""Link providers: the part of an interface that depends on what carries its datagrams.

Discovery, handshakes and the budget for control traffic are the same on every interface. A provider
frames datagrams, decides when they may leave, and makes links whose ARQ suits its medium. In the
terms of delay-tolerant networking, it is a convergence layer.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Any, Generic, TypeVar

from ferryd.protocol.common.address import Address
from ferryd.protocol.link.base import Reporter
from ferryd.protocol.link.budget import ControlBudget
from ferryd.protocol.security.handshake import Established
from ferryd.protocol.wire.codec import MIN_DATAGRAM_BYTES

from .session_link import SessionLink

L = TypeVar("L", bound=SessionLink)


class LinkProvider(ABC, Generic[L]):
    min_beacon_seconds = 0.0
    """The shortest interval between beacons, however fast the channel."""
    min_datagram_bytes = MIN_DATAGRAM_BYTES
    """The smallest limit on datagrams that a neighbour may give."""

    def __init__(self, interface: str, datagram_bytes: int, budget: ControlBudget) -> None:
        self.interface = interface
        self.datagram_bytes = datagram_bytes  # the largest beacon or handshake datagram
        self.budget = budget

    @abstractmethod
    def send(self, now: float, to: Address | None, datagram: bytes, *, is_distant: bool) -> None:
        """Send a beacon or a handshake datagram. `to` is None for a broadcast. `is_distant` says
        that a round trip may take longer than a second."""

    @abstractmethod
    def make_link(
        self, now: float, established: Established, address: Address, *, is_contact: bool
    ) -> L: ...

    @abstractmethod
    def flush(self, now: float, links: Collection[L], report: Reporter) -> float:
        """Let the links send what is due. Returns when to be called again, which is at once if a
        link has set its `close_reason`."""

    def links_changed(self, now: float) -> None:
        """Called when a link has begun or ended."""

    @property
    def is_idle(self) -> bool:
        """Whether no beacon or handshake datagram waits to be sent."""
        return True

    def status(self, now: float) -> dict[str, Any]:
        rate = round(self.budget.known_rate) or None
        return {"bytes_per_second": rate, "nodes_heard": self.budget.nodes - 1}
