"""Link providers: the part of an interface that depends on what carries its datagrams.

Discovery, handshakes and the budget for control traffic are the same on every interface. A provider
frames datagrams, decides when they may leave, and makes links whose ARQ suits its medium. In the
terms of delay-tolerant networking, it is a convergence layer.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from ferryd.protocol.common.address import Address
from ferryd.protocol.link.base import Reporter
from ferryd.protocol.link.budget import CROWD_NODES, ControlBudget
from ferryd.protocol.security.handshake import Established
from ferryd.protocol.wire.codec import MIN_DATAGRAM_BYTES

from .session_link import SessionLink

L = TypeVar("L", bound=SessionLink)


class Attempt(NamedTuple):
    """How the handshake to which a datagram belongs has gone so far."""

    is_repeat: bool = False  # this step has been tried before, in vain
    is_slow: bool = False  # the handshake has been under way for over a second
    introduction: Sequence[bytes] = ()  # datagrams that must go just before this one


FIRST_ATTEMPT = Attempt()  # also stands for a broadcast beacon, which belongs to no handshake


class LinkProvider(ABC, Generic[L]):
    min_beacon_seconds = 0.0
    """The shortest interval between beacons, however fast the channel."""
    max_prompt_nodes = CROWD_NODES - 1
    """With more nodes than this on the channel, they take turns at handshakes."""
    min_datagram_bytes = MIN_DATAGRAM_BYTES
    """The smallest limit on datagrams that a neighbour may give."""

    def __init__(self, interface: str, datagram_bytes: int, budget: ControlBudget) -> None:
        self.interface = interface
        self.datagram_bytes = datagram_bytes  # the largest beacon or handshake datagram
        self.budget = budget

    @abstractmethod
    def send(self, now: float, to: Address | None, datagram: bytes, attempt: Attempt) -> None:
        """Send a beacon or a handshake datagram. `to` is None for a broadcast."""

    @abstractmethod
    def make_link(
        self, now: float, established: Established, address: Address, *, is_contact: bool
    ) -> L: ...

    @abstractmethod
    def flush(self, now: float, links: Collection[L], report: Reporter) -> float:
        """Let the links send what is due. Returns when to be called again, which is at once if a
        link has set its `close_reason`."""

    def links_changed(self, now: float, link: L) -> None:
        """Called when this link has begun or ended."""

    @property
    def is_idle(self) -> bool:
        """Whether no beacon or handshake datagram waits to be sent."""
        return True

    def status(self, now: float) -> dict[str, Any]:
        rate = round(self.budget.known_rate) or None
        return {"bytes_per_second": rate, "nodes_heard": self.budget.nodes - 1}
