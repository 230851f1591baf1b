"""The nodes of a crowd that are waiting for their handshakes, and when to greet the next.

Each node greets one at a time, in random order and at random intervals, so that the handshakes of
all take their share of the channel. Either end of a pair may be first.

A node whose last greeting is still unanswered at its next turn slows down, since the channel may be
fuller than the budget thinks.
"""

from math import inf
from typing import NamedTuple

from ferryd.protocol.common.address import Address
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.common.randomness import RandomBytes, fraction
from ferryd.protocol.link.budget import ControlBudget
from ferryd.protocol.link.heard_table import MAX_HEARD, HeardNode
from ferryd.protocol.security.identity import Peer

MAX_GREETINGS = 4
"""How often a candidate is greeted on the strength of one beacon, since it may have gone."""
MAX_BACKOFF = 8.0
"""The most by which unanswered greetings lengthen the interval. Each doubles it, and each answered
one halves it."""


class Candidate(NamedTuple):
    peer: Peer
    address: Address
    key: bytes  # the network key that opened its beacon
    heard: HeardNode


class Candidates:
    def __init__(self, budget: ControlBudget, random: RandomBytes) -> None:
        self._budget = budget
        self._random = random
        self._waiting: dict[NodeId, Candidate] = {}
        # When the present interval began, or will once some candidate may be greeted again.
        self._since = -inf
        # That interval's length, in mean intervals. The mean changes as the rate is measured.
        self._length = 0.0
        self._backoff = 1.0
        self._greeted: HeardNode | None = None  # at our last turn

    def __bool__(self) -> bool:
        return bool(self._waiting)

    def add(self, now: float, candidate: Candidate) -> None:
        if not self._waiting:
            self._since, self._length = now, 2 * fraction(self._random)
        self._since = min(self._since, now)
        if len(self._waiting) < MAX_HEARD:
            self._waiting[candidate.peer.id] = candidate

    def remove(self, peer: NodeId) -> None:
        self._waiting.pop(peer, None)

    def clear(self) -> None:
        self._waiting.clear()

    def due_at(self, now: float) -> float:
        if not self._waiting:
            return inf
        return self._since + self._length * self._budget.handshake_spacing(now)

    def take(self, now: float) -> Candidate | None:
        """Use our turn. The candidate keeps its place until it has a link, or has ignored several
        greetings; its next beacon then brings it back."""
        if greeted := self._greeted:
            factor, self._greeted = 2 if greeted.replies else 1 / 2, None
            self._backoff = min(max(self._backoff * factor, 1.0), MAX_BACKOFF)
        self._start_interval(now)
        ready = [each for each in self._waiting.values() if now >= each.heard.reply_at]
        if not ready:
            self._since = min(each.heard.reply_at for each in self._waiting.values())
            return None
        candidate = ready[int(fraction(self._random) * len(ready))]
        if candidate.heard.replies + 1 >= MAX_GREETINGS:
            self.remove(candidate.peer.id)
        self._budget.spend_on_handshake(now)
        self._greeted = candidate.heard
        return candidate

    def _start_interval(self, now: float) -> None:
        self._since, self._length = now, self._backoff * (0.5 + fraction(self._random))
