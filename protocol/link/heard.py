"""What one interface remembers of the nodes that it hears, linked or not.

Without clocks, a recording from before this boot cannot be told from a live neighbour. It can
draw a reply, but only once, and only at the pace allowed here.
"""

from dataclasses import dataclass, field
from math import inf

from ferryd.protocol.common.replay import ReplayWindow

MAX_HEARD = 256

FIRST_RETRY_SECONDS = 0.04
LAST_RETRY_SECONDS = 2.0
"""Replies to one node back off, lest a slow or one-way link fill up with greetings."""
FRESH_START_SECONDS = 7.0
"""A node that was silent for this long, and missed two of its beacons, is new again."""

REPLIES_PER_SECOND = 100
"""To all strangers together; also the largest burst."""


@dataclass(slots=True)
class HeardNode:
    """One boot of one node."""

    serials: ReplayWindow = field(default_factory=ReplayWindow)
    gone_at: float = -inf
    reply_at: float = -inf
    retry: float = FIRST_RETRY_SECONDS

    def note_beacon(self, now: float, interval: float) -> bool:
        """Returns whether the node has just come into range."""
        is_back = now > self.gone_at
        self.gone_at = now + max(FRESH_START_SECONDS, 2 * interval + 1)
        if is_back:
            self.start_afresh()
        return is_back

    @property
    def is_deaf(self) -> bool:
        """It has ignored so many replies that loss is no longer the likely cause."""
        return self.retry >= LAST_RETRY_SECONDS

    def start_afresh(self) -> None:
        self.reply_at, self.retry = -inf, FIRST_RETRY_SECONDS


class HeardTable:
    def __init__(self) -> None:
        self._heard: dict[bytes, HeardNode] = {}  # by boot, least recently heard first
        self._spent_until = -inf

    def heard(self, boot: bytes) -> HeardNode:
        heard = self._heard.pop(boot, None) or HeardNode()
        if len(self._heard) >= MAX_HEARD:
            del self._heard[next(iter(self._heard))]
        self._heard[boot] = heard
        return heard

    def find(self, boot: bytes) -> HeardNode | None:
        return self._heard.get(boot)

    def may_answer_beacon(self, now: float, heard: HeardNode) -> bool:
        if now < heard.reply_at or not self.may_reply(now):
            return False
        heard.reply_at = now + heard.retry
        heard.retry = min(1.5 * heard.retry, LAST_RETRY_SECONDS)
        return True

    def may_reply(self, now: float) -> bool:
        if self._spent_until > now + 1:
            return False
        self._spent_until = max(self._spent_until, now) + 1 / REPLIES_PER_SECOND
        return True
