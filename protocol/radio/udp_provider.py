"""Links over UDP, on an IP interface. The kernel queues each datagram and finds its way."""

from collections.abc import Collection
from math import inf
from typing import NamedTuple

from ferryd.protocol.common.address import Address
from ferryd.protocol.link.base import Reporter
from ferryd.protocol.link.budget import ControlBudget
from ferryd.protocol.link.contention import ChannelContention
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.security.handshake import Established
from ferryd.protocol.wire.codec import IP_AND_UDP_BYTES, MAX_DATAGRAM_BYTES, MIN_DATAGRAM_BYTES
from ferryd.scheduler.queueing.access_class import BEST_EFFORT, VIDEO

from .link import RadioLink
from .provider import Attempt, LinkProvider
from .session_link import DISTANT_SECONDS

HEADER_BYTES = IP_AND_UDP_BYTES + 14
"""What a datagram takes on the channel beside its own bytes: UDP, IPv6 and Ethernet headers."""
DATAGRAMS_BETWEEN_BREAKS = 2
"""How many datagrams should fit between two breaks of a flickering carrier. Each break wastes half
of one, and smaller ones waste more on headers."""


class Habits(NamedTuple):
    """What an interface was like when it was last up."""

    rate: float = 0.0  # the bytes a second that its links showed, or 0 if it has had none
    unbroken_seconds: float = inf  # how long its carrier lasts, or inf if it does not flicker
    was_distant: bool = False  # its last link's round trip was too long for ARP


class UdpProvider(LinkProvider[RadioLink]):
    def __init__(
        self,
        now: float,
        interface: str,
        mtu: int,
        given_rate: float,
        habits: Habits,
        output: OutputBuffer,
    ) -> None:
        datagram_bytes = min(mtu - IP_AND_UDP_BYTES, MAX_DATAGRAM_BYTES)
        budget = ControlBudget(now, HEADER_BYTES, given_rate, habits.rate)
        super().__init__(interface, datagram_bytes, budget)
        self.mtu = mtu
        self._habits = habits
        self._was_distant = habits.was_distant
        self._output = output
        self._contention = ChannelContention(budget)

    def send(self, now: float, to: Address | None, datagram: bytes, attempt: Attempt) -> None:
        """A handshake avoids ARP unless the channel is known to be quick, and has few nodes. The
        requests would fill a slow channel, and would double the cost of a crowd's handshakes."""
        budget = self.budget
        is_quick = 0 < budget.handshake_rtt <= DISTANT_SECONDS and not self._was_distant
        may_be_distant = attempt.is_slow and bool(budget.given_rate)
        avoids_arp = budget.is_crowded or may_be_distant or not is_quick
        # A higher priority has a shorter contention window, in which a crowd would only collide.
        # A channel of unknown rate may turn out to be crowded.
        priority = VIDEO if budget.known_rate and not budget.is_crowded else BEST_EFFORT
        for each in (*attempt.introduction, datagram):
            self._output.send(self.interface, to, each, priority, avoids_arp)

    def make_link(
        self, now: float, established: Established, address: Address, *, is_contact: bool
    ) -> RadioLink:
        return RadioLink(
            now,
            established,
            self.interface,
            address,
            self._fitting_datagram_bytes(),
            self._output,
            self._contention,
            self.budget,
            is_contact=is_contact,
        )

    def _fitting_datagram_bytes(self) -> int:
        """The largest datagram for a new link. Where the carrier flickers, a few must fit between
        two breaks."""
        rate = max(self.budget.rate, self._habits.rate)
        fitting = rate * self._habits.unbroken_seconds / DATAGRAMS_BETWEEN_BREAKS
        return int(min(self.datagram_bytes, max(fitting, MIN_DATAGRAM_BYTES)))

    def links_changed(self, now: float, link: RadioLink) -> None:
        self._was_distant = link.is_distant
        self._contention.neighbours_changed(now)

    @property
    def habits(self) -> Habits:
        return Habits(self.budget.measured_rate, was_distant=self._was_distant)

    def flush(self, now: float, links: Collection[RadioLink], report: Reporter) -> float:
        if now >= self._contention.due_at:
            self._contention.flush(now, links)
        deadline = self._contention.due_at
        for link in links:
            if link.needs_flush or link.due_at <= now:
                link.flush(now, report)
                if link.close_reason:
                    deadline = now
            if link.due_at < deadline:
                deadline = link.due_at
        return deadline
