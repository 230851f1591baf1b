"""The budget for control traffic on one interface: beacons, handshakes, pings and gossip.

Each kind has a share of the channel, which is divided among the nodes that are heard on it. The
channel's rate is the operator's hint, or else the highest that a link has shown. A round trip shows
a lower bound, so on a long link the budget errs toward silence.

*Gossip* is the flooding of directory entries (link-state advertisements). It is *urgent* if the
network's shape has changed, and routine if only metrics have.
"""

from collections.abc import Callable
from math import inf, log2

from .congestion_window import MIN_WINDOW_BYTES

BEACON_SHARE = 0.01
"""The share of the channel for the beacons of nodes that have their links."""
GOSSIP_SHARE = 0.01
"""The share of the channel for routine gossip, and for rekeys in a crowd."""
SURGE_SHARE = 0.1
"""The share of the channel for urgent gossip, while the reserve lasts. A crowd's pings for
overdue ACKs take no more than this either."""
SEARCH_SHARE = 0.25
"""The share of the channel for the beacons of nodes that have no link yet, and so no data."""
HANDSHAKE_SHARE = 0.5
"""The share of the channel for a crowd's handshakes, while the reserve lasts. At that share, 64
nodes on 250 kbit/s make all their 2,016 links in about a minute."""
RESERVE_SHARE = 0.005
"""The share of the channel at which the reserve refills. With beacons and routine gossip, control
traffic thus takes 2.5% in the long run, even if links keep coming and going."""
RESERVE_SECONDS = 60.0
"""The reserve of all nodes together holds this much airtime, or else RESERVE_LINKS_PER_NODE."""
RESERVE_LINKS_PER_NODE = 4
"""For each node on the channel, a node's reserve holds at least the cost of this many handshakes.
That is about twice what it spends to link with them all and to say so, with collisions."""
BURST_SECONDS = 1.0
"""The airtime that the gossip of all nodes together may take at once, ahead of its share."""
DUTY_CYCLE_SHARE = 0.05
"""The share of a legal duty cycle that beacons may use in the long run, and so may gossip."""

ASSUMED_RATE = 150.0
"""The bytes a second (1,200 bit/s) that a channel is assumed to carry until it has shown more."""
SLOWEST_RATE = 37.5
"""The least that a measured channel is taken to carry (300 bit/s). A round trip that shows less is
put down to distance."""
HANDSHAKE_BYTES = 200
"""The size of a handshake's two datagrams together, with short names and without outer headers."""
EMPTY_DATAGRAM_BYTES = 25
"""The size of a session's datagram that holds nothing, without outer headers."""
FIRST_BEACON_BYTES = 52
"""The size of a beacon with a short name and no sessions, without outer headers."""
CROWD_NODES = 6
"""This many nodes on one channel, or more, are a *crowd*. They take turns at handshakes, and gossip
by broadcast. Fewer exchange everything pair by pair, which is quicker when frames are lost."""
MISSED_BEACONS = 2.2
"""How many of its beacon intervals a neighbour may be silent before it is probed. That allows for
one lost beacon. Only unanswered probes end a link."""


class _Debt:
    """A leaky bucket: bytes that have been spent, and that are paid off at a changing rate."""

    def __init__(self, now: float, bytes_per_second: Callable[[], float]) -> None:
        self._bytes = 0.0
        self._at = now
        self._bytes_per_second = bytes_per_second

    def add(self, now: float, size: float) -> None:
        paid = (now - self._at) * self._bytes_per_second()
        self._bytes, self._at = max(self._bytes - paid, 0.0) + size, now

    def falls_to_at(self, limit: float) -> float:
        """When no more than `limit` bytes are owed. The time may be past."""
        return self._at + (self._bytes - limit) / self._bytes_per_second()


class ControlBudget:
    def __init__(
        self,
        now: float,
        header_bytes: int,
        given_rate: float = 0.0,
        measured_rate: float = 0.0,
        duty_cycle: float = 1.0,
        min_beacon_seconds: float = 0.0,
        latency: float = 0.0,
    ) -> None:
        """`header_bytes` is what each datagram takes on the channel beyond its own size. A rate is
        0 if unknown. `min_beacon_seconds` applies once there are links. `latency` is what a
        handshake is known to take beyond the time of its bytes."""
        self.header_bytes = header_bytes
        self.given_rate = given_rate
        self.measured_rate = measured_rate
        self.duty_cycle = duty_cycle
        self.nodes = 1  # on the channel, including this one
        self._min_beacon_seconds = min_beacon_seconds
        self._beacon_bytes = FIRST_BEACON_BYTES  # of our last beacon, without gossip
        self._latency = latency
        self._up_at = now
        self._heard_bytes = 0
        self._heard_rate = 0.0
        self._routine = _Debt(now, lambda: self._lasting_rate(GOSSIP_SHARE))
        self._surge = _Debt(now, lambda: self._own_rate(SURGE_SHARE))
        self._reserve = _Debt(now, lambda: self._lasting_rate(RESERVE_SHARE))

    # The channel

    @property
    def known_rate(self) -> float:
        """The channel's bytes a second, as given or measured, or 0."""
        return self.given_rate or self.measured_rate

    @property
    def rate(self) -> float:
        if self.known_rate:
            return self.given_rate or max(self.measured_rate, self._heard_rate, SLOWEST_RATE)
        return max(self._heard_rate, ASSUMED_RATE)

    @property
    def is_crowded(self) -> bool:
        return self.nodes >= CROWD_NODES

    def note_rate(self, bytes_per_second: float) -> None:
        """Record that the channel has carried at least this much."""
        self.measured_rate = max(self.measured_rate, bytes_per_second)

    def note_handshake(self, seconds: float, *, is_initiator: bool, is_first: bool) -> None:
        """Record a handshake's round trip: for the responder, that of its response and of the first
        datagram. With no other link, the rate is measured afresh, since the radio may be slower
        here than with the last neighbour."""
        size = self.handshake_bytes if is_initiator else self.link_bytes - self.handshake_bytes / 2
        rate = size / max(seconds, 1e-6)
        self.measured_rate = rate if is_first else max(self.measured_rate, rate)

    def note_heard(self, now: float, size: int) -> None:
        """Count a beacon of another node. The channel has carried all of them since the interface
        came up, which tells a crowd that starts together how fast it may go."""
        if self._heard_bytes and now > self._up_at:
            self._heard_rate = max(self._heard_rate, self._heard_bytes / (now - self._up_at))
        self._heard_bytes += size + self.header_bytes

    def note_nodes(self, others: int) -> None:
        self.nodes = 1 + others

    def note_overhead(self, header_bytes: int) -> None:
        self.header_bytes = header_bytes

    def note_beacon_sent(self, size: int) -> None:
        self._beacon_bytes = size

    # Beacons and pings

    def beacon_seconds(self, share: float) -> float:
        """The interval at which all nodes' beacons take this share of the channel."""
        return (self._beacon_bytes + self.header_bytes) / self._own_rate(share)

    @property
    def settled_beacon_seconds(self) -> float:
        """The shortest interval between beacons that may go on for ever."""
        seconds = (self._beacon_bytes + self.header_bytes) / self._lasting_rate(BEACON_SHARE)
        return max(seconds, self._min_beacon_seconds)

    @property
    def legal_beacon_seconds(self) -> float:
        """The shortest interval that a duty cycle allows for ever, or about 0 without one."""
        return (self._beacon_bytes + self.header_bytes) / self._lasting_rate(inf)

    def silence_seconds(self, promised: float) -> float:
        """How long a neighbour may be silent before it is pinged. `promised` is the interval in its
        last beacon, which it may overrun if its budget has shrunk since.

        A crowd has so many links that some are always missing beacons. So each doubling of its size
        allows for one more."""
        missed = MISSED_BEACONS + max(log2(self.nodes / CROWD_NODES), 0.0)
        return missed * max(promised, self.settled_beacon_seconds)

    @property
    def _ping_bytes(self) -> int:
        """What a ping and its ACK take on the channel."""
        return 2 * (EMPTY_DATAGRAM_BYTES + self.header_bytes)

    @property
    def quickest_ping_seconds(self) -> float:
        """The shortest interval between the pings on an idle contact."""
        return self._ping_bytes / self._own_rate(SEARCH_SHARE)

    @property
    def probe_spacing(self) -> float:
        """The shortest interval between a link's pings for an overdue ACK. In a crowd the ACK is
        most likely queued behind the others' data, which quick pings from all would then starve."""
        return self._ping_bytes / self._own_rate(SURGE_SHARE) if self.is_crowded else 0.0

    @property
    def queueing_seconds(self) -> float:
        """How long a datagram may wait if all the nodes beyond one pair are sending too: twice what
        their smallest windows take, since a channel is fair only in the long run."""
        return 2 * max(self.nodes - 2, 0) * MIN_WINDOW_BYTES / self.rate

    # Handshakes

    @property
    def handshake_bytes(self) -> int:
        """What the round trip of a handshake takes on the channel."""
        return HANDSHAKE_BYTES + 2 * self.header_bytes

    @property
    def handshake_rtt(self) -> float:
        """How long a handshake should take, or 0 if the rate is unknown."""
        return self._latency + self.handshake_bytes / self.known_rate if self.known_rate else 0.0

    @property
    def link_bytes(self) -> int:
        """What a new link takes on the channel: a handshake, and the datagram that confirms it."""
        return self.handshake_bytes + EMPTY_DATAGRAM_BYTES + self.header_bytes

    def handshake_spacing(self, now: float) -> float:
        """The mean interval between the handshakes that one node of a crowd begins."""
        has_reserve = self._reserve_at() <= now
        return self.link_bytes / self._own_rate(HANDSHAKE_SHARE if has_reserve else RESERVE_SHARE)

    def spend_on_handshake(self, now: float) -> None:
        if self._reserve_at() <= now:
            self._reserve.add(now, self.link_bytes)

    def afford_rekey(self, now: float) -> bool:
        """May a session be renewed now, as routine? If so, that is charged."""
        if may_rekey := self.gossip_at(is_urgent=False) <= now:
            self._routine.add(now, self.link_bytes)
        return may_rekey

    # Gossip

    def gossip_at(self, *, is_urgent: bool) -> float:
        """When the next gossip may be sent. The time may be past."""
        routine_at = self._routine.falls_to_at(self._own_rate(BURST_SECONDS))
        return min(routine_at, self._surge_at()) if is_urgent else routine_at

    def spend_on_gossip(self, now: float, size: int, *, is_urgent: bool) -> None:
        if is_urgent and self._surge_at() <= now:
            self._surge.add(now, size + self.header_bytes)
            self._reserve.add(now, size + self.header_bytes)
        else:
            self._routine.add(now, size + self.header_bytes)

    def surge_seconds(self, size: int) -> float:
        """The time in which every node could send urgent gossip of this size once."""
        return (size + self.header_bytes) / self._own_rate(SURGE_SHARE)

    def _surge_at(self) -> float:
        return max(self._surge.falls_to_at(self._own_rate(BURST_SECONDS)), self._reserve_at())

    def _reserve_at(self) -> float:
        least = RESERVE_LINKS_PER_NODE * self.nodes * self.link_bytes
        return self._reserve.falls_to_at(max(self._own_rate(RESERVE_SECONDS), least))

    def _own_rate(self, share: float) -> float:
        """This node's part of a share of the channel, in bytes a second. Given seconds of airtime
        in place of a share, it is that part in bytes."""
        return share * self.rate / self.nodes

    def _lasting_rate(self, share: float) -> float:
        legal = DUTY_CYCLE_SHARE * self.duty_cycle * self.rate if self.duty_cycle < 1 else inf
        return min(self._own_rate(share), legal)
