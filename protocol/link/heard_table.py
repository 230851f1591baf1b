"""Replay protection and reply pacing for the nodes that an interface hears, linked or not.

A *boot* is the random instance id that a daemon picks each time it starts. A *beacon* is a
neighbour-discovery hello.

Without synchronised clocks, a replay of datagrams from before our own start looks like a live
neighbour. Such a replay can draw a reply, but only once, and only at the rate allowed here.
"""

from dataclasses import dataclass, field
from math import inf

from ferryd.protocol.common.replay import ReplayWindow
from ferryd.protocol.wire.gossip import Gossip

MAX_HEARD = 256
"""The most boots (node instances) that one table remembers: four times the neighbours that an
interface can have. The least recently heard is evicted."""

FIRST_RETRY_SECONDS = 0.04
"""The first wait between two replies to one node's beacons. It is short, so that a lost handshake
datagram wastes little of a brief contact."""
RETRY_SECONDS = 2.0
"""The wait between replies backs off to this quickly, and beyond it by RETRY_SHARE."""
RETRY_SHARE = 1 / 8
"""The wait between replies is at least this share of the time since the first. A link that works
one way only thus costs ever less, and is found soon after a short fault."""
MAX_RETRY_SECONDS = 60.0
"""The longest wait between replies, and so for a link once a long fault has ended."""
PROMPT_SECONDS = 1.0
"""A handshake that takes longer than this shows that the channel may be slow or long. If its rate
is unknown, the replies may only be queueing, so QUEUED_RETRY_SHARE then applies."""
QUEUED_RETRY_SHARE = 2.0
"""In that case each wait is this many times the time since the first reply."""
MAX_QUEUED_RETRY_SECONDS = 10.0
"""The longest wait that queueing explains. A handshake this often takes under a quarter of
1,200 bit/s, so a longer wait would only delay a link that loses datagrams."""
UNRESPONSIVE_SECONDS = 20.0
"""A node that has ignored UNRESPONSIVE_REPLIES replies for this long is reported. A handshake at
1,200 bit/s, with no rate given, takes less."""
UNRESPONSIVE_REPLIES = 3
"""The fewest replies that must go unanswered before the node is blamed, and not chance."""
PATIENCE_FACTOR = 12
"""An unfinished handshake is kept for this many times as long as we have tried to link with its
node. The responder's must outlast a few resends of the session's first datagram."""
ABSENCE_SECONDS = 7.0
"""A node that has been silent for this long, and for over two of its beacon intervals, counts as
newly arrived. Its back-off then starts again."""

REPLIES_PER_SECOND = 100
"""The limit on our replies per second, in total, to nodes without a session. It is also the largest
burst. It bounds the work and airtime that replayed datagrams can cause."""


@dataclass(slots=True)
class HeardNode:
    """What has been heard from one boot of one node, and when we may next reply to it."""

    # The serial numbers seen on the node's beacons and handshake initiations.
    serials: ReplayWindow = field(default_factory=ReplayWindow)
    heard_at: float = -inf  # when its last beacon arrived
    interval: float = 0.0  # the longest wait for the next, as that beacon gave it
    reply_at: float = -inf  # the earliest time for our next reply
    retry_seconds: float = FIRST_RETRY_SECONDS  # the back-off that will follow our next reply
    replies: int = 0  # how many of our replies in a row have led to no link
    first_reply_at: float = inf  # when the first of those was sent
    # When we first tried to link with the node. Unlike the back-off, it outlasts lost beacons.
    trying_since: float = inf
    # Its last entries, which count only once a handshake has shown that they are no replay.
    gossip: Gossip | None = None

    def note_beacon(self, now: float, interval: float, usual_interval: float) -> bool:
        """Returns whether the node has just come into range."""
        # Beacons that only queue on a slow channel are late by no more than we have waited.
        lateness = min(max(self.heard_at - self.trying_since, 0.0), UNRESPONSIVE_SECONDS)
        if is_back := not self.is_present(now - 2 * lateness, usual_interval):
            self.reset_backoff()
        if now > self.heard_at + ABSENCE_SECONDS + self.patience:
            self.trying_since = inf
        self.heard_at, self.interval = now, interval
        return is_back

    def is_present(self, now: float, usual_interval: float) -> bool:
        """`usual_interval` is our own between beacons. The node's may have grown to that."""
        interval = max(self.interval, usual_interval)
        return now <= self.heard_at + max(ABSENCE_SECONDS, 2 * interval + 1)

    @property
    def patience(self) -> float:
        """How long an unfinished handshake with the node is worth keeping. The time for which we
        have heard it without a link is a lower bound on the round trip, if nothing is lost."""
        return PATIENCE_FACTOR * max(self.heard_at - self.trying_since, 0.0)

    def is_slow_to_answer(self, now: float) -> bool:
        return now > self.first_reply_at + PROMPT_SECONDS

    def is_unresponsive(self, now: float) -> bool:
        """Has the node ignored so many of our replies that random loss is no longer the likely
        cause?"""
        has_waited = now > self.first_reply_at + UNRESPONSIVE_SECONDS
        return self.retry_seconds >= RETRY_SECONDS or (
            has_waited and self.replies >= UNRESPONSIVE_REPLIES
        )

    def note_reply(self, now: float, rtt: float) -> None:
        """Back off, from when an answer could have come. `rtt` is 0 if that is unknown."""
        self._note_trying(now)
        tried = now - self.first_reply_at
        wait = max(self.retry_seconds, RETRY_SHARE * tried)
        if not rtt and self.is_slow_to_answer(now):
            wait = max(wait, min(QUEUED_RETRY_SHARE * tried, MAX_QUEUED_RETRY_SECONDS))
        self.reply_at = now + rtt + min(wait, MAX_RETRY_SECONDS)
        self.retry_seconds = min(1.5 * self.retry_seconds, RETRY_SECONDS)
        self.replies += 1

    def note_greeting(self, now: float) -> None:
        """The node has greeted us, so it is there, and we now wait for it."""
        self.heard_at = now
        self._note_trying(now)

    def _note_trying(self, now: float) -> None:
        self.first_reply_at = min(self.first_reply_at, now)
        self.trying_since = min(self.trying_since, now)

    def keep_gossip(self, gossip: Gossip | None) -> None:
        if gossip and gossip.entries:
            self.gossip = gossip

    def note_linked(self) -> Gossip | None:
        """Returns the gossip that has waited for the link."""
        self.reset_backoff()
        gossip, self.gossip, self.trying_since = self.gossip, None, inf
        return gossip

    def reset_backoff(self) -> None:
        self.reply_at, self.retry_seconds = -inf, FIRST_RETRY_SECONDS
        self.replies, self.first_reply_at = 0, inf


class HeardTable:
    def __init__(self) -> None:
        self._heard: dict[bytes, HeardNode] = {}  # by boot, least recently heard first
        self._spent_until = -inf  # when the token bucket for replies will be full again

    def heard(self, boot: bytes) -> HeardNode:
        """Return this boot's record, new if need be, and mark it as the most recently heard."""
        heard = self._heard.pop(boot, None) or HeardNode()
        if len(self._heard) >= MAX_HEARD:
            del self._heard[next(iter(self._heard))]
        self._heard[boot] = heard
        return heard

    def find(self, boot: bytes) -> HeardNode | None:
        return self._heard.get(boot)

    def present(self, now: float, usual_interval: float) -> list[HeardNode]:
        return [each for each in self._heard.values() if each.is_present(now, usual_interval)]

    def note_gone(self, boot: bytes) -> None:
        """Stop counting a boot that has shut down, or that a newer one has replaced."""
        if heard := self._heard.get(boot):
            heard.heard_at = -inf

    def postpone(self, seconds: float) -> None:
        """Leave time that a simulator has skipped out of every node's silence."""
        for heard in self._heard.values():
            heard.heard_at += seconds

    def reset_backoffs(self) -> None:
        for heard in self._heard.values():
            heard.reset_backoff()

    def end_waits_by(self, time: float) -> None:
        for heard in self._heard.values():
            heard.reply_at = min(heard.reply_at, time)

    def may_answer_beacon(self, now: float, heard: HeardNode, rtt: float) -> bool:
        """Do the node's back-off and the overall rate limit allow a reply? If so, the reply is
        charged to both. The back-off begins after `rtt`, when an answer could have come."""
        if now < heard.reply_at or not self.may_reply(now):
            return False
        heard.note_reply(now, rtt)
        return True

    def may_reply(self, now: float) -> bool:
        """Does the overall rate limit allow a reply? If so, the reply is charged to it."""
        if self._spent_until > now + 1:
            return False
        self._spent_until = max(self._spent_until, now) + 1 / REPLIES_PER_SECOND
        return True
