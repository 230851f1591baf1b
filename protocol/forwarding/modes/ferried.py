"""The part of a `carry` queue that waits for a contact, rides a mobile, or has just left one.

Such traffic is held for a whole contact round, so its queue is long by nature and its length says
little about congestion. It is priced with a toll instead: see scheduler/routing/toll.py.
"""

from collections.abc import KeysView
from enum import Enum, auto

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.routing.directory import MAX_ENTRIES
from ferryd.scheduler.queueing.bidding import DEFAULT_WEIGHT, BidAccount
from ferryd.scheduler.routing.toll import Toll

ORIGIN_ROUNDS = 3.0
"""Contact rounds for which an origin's weight still counts after its last packet. A mobile brings
packets in bursts, so one or two empty rounds do not show that the origin has stopped."""


class Exit(Enum):
    """How ferried traffic leaves this node."""

    BY_CONTACT = auto()
    INTO_CLUSTER = auto()  # a mobile has unloaded it here


class FerriedTraffic:
    """One destination's ferried traffic at this node, and the toll that it asks, if any."""

    def __init__(self, now: float) -> None:
        self.account = BidAccount(now, DEFAULT_WEIGHT)  # shared by all of its sub-queues
        self.exit = Exit.INTO_CLUSTER  # how the latest packet to arrive will leave
        self.toll: Toll | None = None
        self.overflows = False  # more waits than one contact round takes away
        self._last_seen: dict[NodeId, float] = {}  # by origin

    @property
    def origins(self) -> KeysView[NodeId]:
        """The nodes whose packets have come lately, and which therefore pay the toll."""
        return self._last_seen.keys()

    @property
    def strain_seconds(self) -> float:
        """The part of our advertised wait that stands for load, and not for waiting packets."""
        return self.toll.strain_seconds if self.toll and not self.overflows else 0.0

    def leave_by(self, exit: Exit) -> None:
        self.exit = exit

    def charge(self, now: float, origin: NodeId, size: int) -> bool:
        """Count arriving bytes, starting a toll if need be. Returns whether the origin is new."""
        if self.toll is None:
            self.toll = Toll(now)
        self.toll.note_arrived(size)
        is_new = origin not in self._last_seen
        if not is_new or len(self._last_seen) < MAX_ENTRIES:
            self._last_seen[origin] = now
        return is_new

    def reweigh(self, origins_weight: float) -> None:
        """Bid with the toll's share of the origins' total weight."""
        assert self.toll
        self.account.reweigh(self.toll.bidding_share * origins_weight)

    def expire_origins(self, now: float, round_seconds: float, *, has_backlog: bool) -> None:
        """Forget the quiet origins, unless that would leave waiting packets without any."""
        recently = now - ORIGIN_ROUNDS * round_seconds
        active = {origin: at for origin, at in self._last_seen.items() if at > recently}
        if active or not has_backlog:
            self._last_seen = active

    def end_toll(self) -> None:
        self.toll, self._last_seen = None, {}

    def note_wait(self, seconds: float) -> bool:
        """Update `overflows` from the queue's extra wait. Returns whether it has changed."""
        assert self.toll
        overflowed, self.overflows = self.overflows, seconds > self.toll.strain_seconds
        return overflowed != self.overflows
