"""What every link that beacons have found shares: its session, and its neighbour's liveness.

A *beacon* is a neighbour-discovery hello, which lists its sender's sessions. A *crowd* is a channel
with so many nodes that they gossip by broadcast.
"""

from abc import abstractmethod
from math import inf

from ferryd.protocol.common.address import Address
from ferryd.protocol.common.settings import Role, is_visit
from ferryd.protocol.link.base import Link, ReliableSender
from ferryd.protocol.link.budget import ControlBudget
from ferryd.protocol.link.contention import ChannelContention
from ferryd.protocol.link.idle import IdleLink
from ferryd.protocol.security.handshake import Established
from ferryd.protocol.wire.features import Features
from ferryd.protocol.wire.frames import Message

from .beacon import Beacon, session_mark
from .beacon_timer import CONTACT_AGE_SHARE

CONTACT_SILENCE_SECONDS = 0.5
"""How long a neighbour may be silent before it is probed, on a link between a data mule and a
gateway, or on any link before its first beacon. It is a little over two of a mule's beacon
intervals. The budget may lengthen it."""
DISTANT_SECONDS = 1.0
"""A neighbour whose quickest round trip is longer than this is *distant*. ARP and IPv6 neighbour
discovery repeat their request after a second and give up after three, so they cannot be used."""


class SessionLink(Link):
    budget: ControlBudget

    def __init__(
        self,
        now: float,
        established: Established,
        interface: str,
        address: Address,
        sender: ReliableSender,
        contention: ChannelContention,
        budget: ControlBudget,
        *,
        is_contact: bool,
    ) -> None:
        hello = established.hello
        super().__init__(now, hello, interface, sender, contention, is_contact=is_contact)
        self.budget = budget
        self.session = established.session
        self.secrets = established.secrets
        self.address = address
        # The neighbour's beacons with a serial number up to this one are out of date.
        self.beacon_serial = hello.serial
        self.due_at = now  # when the link next has work to do, unless `needs_flush` is set
        features = Features.decode(hello.parameters)
        self._hears_gossip = features.hears_gossip
        self.began_in_crowd = self.is_in_crowd or features.is_in_crowd
        # A node whose few handshakes have all met a busy channel would else be left far behind.
        budget.note_rate(features.rate)
        # The quickest round trip is too long for ARP or IPv6 neighbour discovery.
        self.is_distant = now - established.started_at > DISTANT_SECONDS
        self._promised_seconds = 0.0  # the interval in the neighbour's last beacon
        self._silence_seconds = 0.0  # a cache of `_allowed_silence`, renewed when it runs out
        self._is_paused = False  # whether silence is no reason to ping

    @property
    def host(self) -> str:
        return self.address.host

    @property
    def is_in_crowd(self) -> bool:
        return self._hears_gossip and self.budget.is_crowded

    def note_roles(self, own: Role) -> None:
        self.is_visit = is_visit(own, self.peer.role)

    @abstractmethod
    def receive(self, now: float, sender: Address, batch: list[bytes]) -> list[Message]:
        """Decrypt and handle this session's datagrams. Returns the new, complete messages."""

    @abstractmethod
    def confirm(self, now: float) -> None:
        """Have a datagram sent at once, if only an empty one. It ends the responder's handshake."""

    @abstractmethod
    def say_goodbye(self, now: float) -> None: ...

    def interrupt(self, now: float) -> None:
        """Record that the carrier is lost, and awaited."""
        self.interrupted_at = now

    def resume(self, now: float) -> None:
        """Go on now that the carrier is back."""
        self.interrupted_at, self.needs_flush = None, True

    # Liveness

    def is_listed(self, beacon: Beacon) -> bool:
        """Does the neighbour's beacon list this link's session?"""
        return session_mark(self.session.remote_index) in beacon.sessions

    def is_left_out(self, beacon: Beacon) -> bool:
        """Is the beacon newer than any seen on this link, yet without this link's session?"""
        return beacon.serial > self.beacon_serial and not self.is_listed(beacon)

    def note_beacon(self, now: float, beacon: Beacon) -> None:
        self.heard_at, self.needs_flush = now, True
        self.beacon_serial, self._promised_seconds = beacon.serial, beacon.interval
        self._silence_seconds = 0.0
        for known in self.credits.values():
            known.note_backlog(0)
        for destination, backlog in beacon.backlogs.items():
            if credit := self._reported_credit(destination):
                credit.note_backlog(backlog)

    def _silence_ends_at(self, now: float) -> float:
        """When an idle link has been silent for so long that the neighbour should be probed."""
        if now >= self.heard_at + self._silence_seconds:
            self._silence_seconds = self._allowed_silence()
        return inf if self._is_paused else self.heard_at + self._silence_seconds

    def _allowed_silence(self) -> float:
        budget = self.budget
        seconds = budget.silence_seconds(0.0 if self.is_contact else self._promised_seconds)
        if budget.is_crowded:
            # All of a crowd miss the same beacons, and must not all ping at once.
            seconds *= 1 + self.session.index[-1] / 1024
        if self.is_contact and (self.is_visit or not budget.is_crowded):
            age = self.heard_at - self.stats.since
            seconds = min(seconds, max(CONTACT_AGE_SHARE * age, budget.quickest_ping_seconds))
            seconds = max(seconds, budget.legal_beacon_seconds)
        return max(seconds, CONTACT_SILENCE_SECONDS)

    # Pausing keep-alives

    @abstractmethod
    def idle(self) -> IdleLink | None:
        """Describe the link, or return None if it awaits or owes an ACK."""

    def pause_keepalives(self) -> None:
        self._is_paused = self.needs_flush = True

    def resume_keepalives(self, now: float, paused_seconds: float) -> None:
        """Go on as if the pause had taken no time."""
        self._is_paused, self.needs_flush = False, True
        self.heard_at = min(self.heard_at + paused_seconds, now)
        self.session.postpone_rekey(paused_seconds)
