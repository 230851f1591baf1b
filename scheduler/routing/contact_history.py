"""Estimates the wait for the next contact with each peer, from the gaps between past contacts.

A peer is a mobile (data mule) that a gateway has met, or the reverse. There is no contact plan: the
waits are learnt, except that a mobile that chooses its routes states the longest gap that it will
leave. A wait is advertised as a *wait class*, log2 of its seconds rounded up, and becomes the
routing cost of the contact.
"""

from collections import deque
from dataclasses import dataclass, field
from math import ceil, log2

MAX_PEERS = 200
"""Peers remembered, which bounds the size of our link-state advertisement. A new peer evicts the
one absent for longest; peers with a stated gap are evicted last."""
FORGET_SECONDS = 90 * 86400.0
"""A peer that has been absent for this long is no longer advertised. Its cost has been rising since
it became overdue, so until then it serves as a last resort."""
GAPS_KEPT = 8
"""Gaps between contacts that are averaged for each peer. Fewer would follow a changed schedule
sooner, and more would give a steadier estimate."""
FIRST_GUESS_SECONDS = 60.0
"""The wait assumed for a peer that has been met only once. A longer absence soon corrects it."""
MAX_WAIT_CLASS = 31
"""The highest wait class that is advertised: 2**31 seconds, or 68 years, longer than any real
wait. It caps the ever-growing cost of an overdue peer."""


@dataclass(slots=True)
class _Peer:
    """The past contacts with one peer. All times are in seconds."""

    left_at: float | None = None  # when the last contact ended; None during a contact
    assumed_gap: float = FIRST_GUESS_SECONDS  # used until a gap has been measured
    gaps: deque[float] = field(default_factory=lambda: deque(maxlen=GAPS_KEPT))
    stated_gap: float | None = None  # the longest gap that a route-choosing mobile promises

    def absence(self, now: float) -> float:
        return 0.0 if self.left_at is None else now - self.left_at

    def typical_gap(self) -> float:
        # Weighting each gap by its length gives the gap that a packet is likely to arrive in, and
        # discounts the brief gaps of a link that flaps at the edge of radio range.
        total = sum(self.gaps)
        return max(sum(gap * gap for gap in self.gaps) / total if total else self.assumed_gap, 1.0)

    def expected_wait(self, now: float) -> float:
        gap = self.stated_gap or self.typical_gap()
        # Past twice the typical gap the peer may be gone for good. Its cost then climbs steeply,
        # so that any route that still works soon looks better; but it remains a last resort.
        overdue = self.absence(now) / (2 * gap)
        return gap * max(1.0, overdue * overdue)


class ContactHistory:
    """The expected wait for each peer, rounded up to a wait class: class n is up to 2**n seconds.

    The rounding keeps the advertised waits from changing often.
    """

    def __init__(self) -> None:
        self._lists_expected_only = False
        self._peers: dict[bytes, _Peer] = {}

    def list_expected_only(self) -> None:
        """Make `wait_classes` list only the peers whose gap has been stated through `expect`."""
        self._lists_expected_only = True

    def arrived(self, now: float, peer: bytes) -> None:
        history = self._history(now, peer)
        if history.left_at is not None:
            history.gaps.append(history.absence(now))
            history.left_at = None

    def left(self, now: float, peer: bytes) -> None:
        self._history(now, peer).left_at = now

    def expect(self, now: float, peer: bytes, within: float) -> None:
        """Use `within` seconds as the gap between contacts with a peer, in place of measured gaps.

        A mobile that chooses its routes visits as often as there is cargo for it. If measured gaps
        decided which cargo it gets, a stop that it seldom visits would never get more visits.
        """
        if peer not in self._peers:
            self.left(now, peer)
        self._peers[peer].stated_gap = max(within, 1.0)

    def expect_no_more(self, peer: bytes) -> None:
        if history := self._peers.get(peer):
            history.stated_gap = None

    def restore(self, now: float, peer: bytes, wait_class: int) -> None:
        """After our restart, assume the wait that we last advertised for a peer.

        That wait is 2**`wait_class` seconds, and applies until a gap has been measured.
        """
        if peer not in self._peers:
            self.left(now, peer)
        self._peers[peer].assumed_gap = 2.0 ** min(wait_class, MAX_WAIT_CLASS)

    def wait_classes(self, now: float) -> dict[bytes, int]:
        return {
            peer: min(ceil(log2(history.expected_wait(now))), MAX_WAIT_CLASS)
            for peer, history in self._peers.items()
            if history.absence(now) < FORGET_SECONDS
            and (history.stated_gap or not self._lists_expected_only)
        }

    def _history(self, now: float, peer: bytes) -> _Peer:
        """Return a peer's record. Adding a new one may evict another."""
        if peer not in self._peers and len(self._peers) >= MAX_PEERS:
            peers = self._peers
            del peers[max(peers, key=lambda p: (not peers[p].stated_gap, peers[p].absence(now)))]
        return self._peers.setdefault(peer, _Peer())
