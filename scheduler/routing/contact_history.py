"""How long one may expect to wait for each contact, learnt from the contacts so far."""

from collections import deque
from dataclasses import dataclass, field
from math import ceil, log2

MAX_PEERS = 200
"""When a new peer needs the place, the one absent for longest is forgotten."""
FORGET_SECONDS = 90 * 86400.0
GAPS_KEPT = 8
FIRST_GUESS_SECONDS = 60.0
"""The wait assumed for a peer that has come once. A longer absence soon corrects it."""
MAX_WAIT_CLASS = 31


@dataclass(slots=True)
class _Peer:
    left_at: float | None = None  # None while the peer is here
    guess: float = FIRST_GUESS_SECONDS
    gaps: deque[float] = field(default_factory=lambda: deque(maxlen=GAPS_KEPT))
    promise: float | None = None  # the longest gap, if we are told

    def absence(self, now: float) -> float:
        return 0.0 if self.left_at is None else now - self.left_at

    def usual_gap(self) -> float:
        # Weighting each gap by its length gives the gap that a packet is likely to arrive in,
        # and ignores the flicker at the edge of radio range.
        total = sum(self.gaps)
        return max(sum(gap * gap for gap in self.gaps) / total if total else self.guess, 1.0)

    def expected_wait(self, now: float) -> float:
        usual = self.promise or self.usual_gap()
        # Past twice the usual gap the peer may be gone for good. Its cost then climbs steeply,
        # so that any way that still works soon looks better; but it remains a last resort.
        overdue = self.absence(now) / (2 * usual)
        return usual * max(1.0, overdue * overdue)


class ContactHistory:
    """Waits are told as classes: class n is up to 2**n seconds. So they seldom change."""

    def __init__(self) -> None:
        self._lists_expected_only = False
        self._peers: dict[bytes, _Peer] = {}

    def list_expected_only(self) -> None:
        """Leave out of `wait_classes` the peers that were met by chance."""
        self._lists_expected_only = True

    def arrived(self, now: float, peer: bytes) -> None:
        history = self._history(now, peer)
        if history.left_at is not None:
            history.gaps.append(history.absence(now))
            history.left_at = None

    def left(self, now: float, peer: bytes) -> None:
        self._history(now, peer).left_at = now

    def expect(self, now: float, peer: bytes, within: float) -> None:
        """A mobile that chooses its routes comes as often as there is cargo for it. Were its gaps
        to decide which cargo it gets, a stop that it seldom calls at would never get more calls."""
        if peer not in self._peers:
            self.left(now, peer)
        self._peers[peer].promise = max(within, 1.0)

    def expect_no_more(self, peer: bytes) -> None:
        if history := self._peers.get(peer):
            history.promise = None

    def recall(self, now: float, peer: bytes, wait_class: int) -> None:
        """Take over what this node knew of a peer before it restarted."""
        if peer not in self._peers:
            self.left(now, peer)
        self._peers[peer].guess = 2.0 ** min(wait_class, MAX_WAIT_CLASS)

    def wait_classes(self, now: float) -> dict[bytes, int]:
        return {
            peer: min(ceil(log2(history.expected_wait(now))), MAX_WAIT_CLASS)
            for peer, history in self._peers.items()
            if history.absence(now) < FORGET_SECONDS
            and (history.promise or not self._lists_expected_only)
        }

    def _history(self, now: float, peer: bytes) -> _Peer:
        if peer not in self._peers and len(self._peers) >= MAX_PEERS:
            peers = self._peers
            del peers[max(peers, key=lambda p: (not peers[p].promise, peers[p].absence(now)))]
        return self._peers.setdefault(peer, _Peer())
