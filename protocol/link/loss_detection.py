"""Decides from a link's ACKs which datagrams have arrived, and which are lost.

A datagram's sequence number is called its *counter*. Two things let a later datagram arrive first,
and neither is loss. A datagram of a higher priority may overtake others on the channel; priorities
are Wi-Fi access categories, and 0 is the highest. And some links reorder by themselves. As in RACK
(RFC 8985), a link that has reordered datagrams of one priority is given time in place of a count
of datagrams.
"""

from dataclasses import dataclass
from math import inf
from typing import Generic, TypeVar

from ferryd.protocol.wire.frames import ACK_SPAN, Ack
from ferryd.scheduler.queueing.access_class import BACKGROUND

from .rtt import RttEstimator

REORDER_THRESHOLD = 3
"""A datagram counts as lost when an ACK arrives for one that was sent this many datagrams later, at
the same or a lower priority. TCP's fast retransmit uses the same threshold."""
REORDER_MARGIN = 1.25
"""On a link that reorders, a datagram is given this many times the longest that any has taken."""
REORDER_DECAY = 0.99
"""The factor by which each reordered datagram shortens that longest time, which a lost ACK may
have inflated."""
REORDER_MEMORY_ROUND_TRIPS = 64
"""A link is taken to reorder until it has not done so for this many of its longest round trips, or
for CONTENDED_SECONDS if that is more."""
OVERTAKEN_TIMEOUT_SECONDS = 0.5
"""The shortest wait before resending a datagram that only datagrams of higher priority have
overtaken. The resend goes one priority higher. The wait is long, since the datagram is probably
still queued, and a copy would waste airtime."""
OVERTAKEN_TIMEOUT_ROUND_TRIPS = 16
"""On a slow link, an overtaken datagram is given this many round trips, if that is longer than
OVERTAKEN_TIMEOUT_SECONDS."""
CONTENDED_SECONDS = 10.0
"""After a higher priority has overtaken a datagram, the channel is assumed for this long to reorder
by priority. Probes and the estimate of queueing delay then allow for that."""

F = TypeVar("F")


@dataclass(slots=True, eq=False)
class SentDatagram(Generic[F]):
    """A datagram in flight. A probe has no frames."""

    at: float
    size: int
    frames: list[F]
    priority: int


class LossDetector(Generic[F]):
    def __init__(self, rtt: RttEstimator) -> None:
        self.sent: dict[int, SentDatagram[F]] = {}  # in flight, by counter, oldest first
        self.contended_until = -inf
        # How much later than usual a datagram may be acknowledged, or 0 if the link keeps order.
        self.reorder_seconds = 0.0
        self._reorders_until = -inf
        self._rtt = rtt
        self.crowd_seconds = 0.0  # how long the other nodes' data may keep the channel
        self._longest_wait = 0.0  # of those given up too soon, among more than two nodes
        self._cut_before = -1  # a break has cut off the datagrams before this counter
        self._highest_acked = -1
        self._newest_acked = [-1] * (BACKGROUND + 1)  # the last counter acknowledged, by priority
        # The datagrams that were given up within the last ACK_SPAN, by counter: when each was sent,
        # and whether one of its own priority had overtaken it.
        self._given_up: dict[int, tuple[float, bool]] = {}

    @property
    def is_cut(self) -> bool:
        return self._cut_before >= 0

    def cut(self, counter: int) -> None:
        """Take whatever was sent before this counter for lost, if the next ACK leaves it out."""
        self._cut_before = counter

    @property
    def overtaken_timeout(self) -> float:
        usual = max(OVERTAKEN_TIMEOUT_SECONDS, OVERTAKEN_TIMEOUT_ROUND_TRIPS * self._rtt.smoothed)
        return max(usual, self.crowd_seconds, self._longest_wait)

    def oldest_if_queued(self) -> SentDatagram[F] | None:
        """The oldest datagram in flight, if only higher priorities have overtaken it. It is then
        probably still queued."""
        counter, oldest = next(iter(self.sent.items()))
        is_queued = self._highest_acked > counter > max(self._newest_acked[oldest.priority :])
        return oldest if is_queued else None

    def acknowledge(
        self, now: float, ack: Ack
    ) -> tuple[list[SentDatagram[F]], list[SentDatagram[F]]]:
        """Remove and return the datagrams that this ACK shows to have arrived, and to be lost."""
        if self._given_up:
            self._review_given_up(now, ack)
        if self.reorder_seconds and now >= self._reorders_until:
            self.reorder_seconds = 0.0
        if now >= self.contended_until:
            self._longest_wait = 0.0
        acked: list[SentDatagram[F]] = []
        acked_counters, unacked, newest = [], [], self._newest_acked
        for counter, sent in self.sent.items():
            behind = ack.highest - counter
            if behind < 0 and counter >= self._cut_before:
                break
            if not (0 <= behind < ACK_SPAN and not ack.missing >> behind & 1):
                unacked.append(counter)
                continue
            acked.append(sent)
            acked_counters.append(counter)
            if counter >= self._highest_acked:
                newest[sent.priority] = counter
            elif counter < newest[sent.priority]:
                self._note_reordered(now, sent.at)
            else:
                newest[sent.priority], self.contended_until = (
                    counter,
                    now + CONTENDED_SECONDS + self._longest_wait,
                )
        self._highest_acked = max(ack.highest, self._highest_acked)
        for counter in acked_counters:
            del self.sent[counter]
        lost = [self._give_up(each) for each in unacked if self._is_lost(now, each)]
        self._cut_before = -1
        return acked, lost

    def _is_lost(self, now: float, counter: int) -> bool:
        """Does a datagram that an ACK left out count as lost? It does once enough later datagrams
        have overtaken it, or it has waited too long."""
        if counter < self._cut_before:
            return True
        sent = self.sent[counter]
        overtaken_by = max(self._newest_acked[sent.priority :]) - counter
        late = now - sent.at - REORDER_MARGIN * (self._rtt.smoothed + self.reorder_seconds)
        if overtaken_by >= REORDER_THRESHOLD and not self.reorder_seconds:
            return True
        return late > (0.001 if overtaken_by > 0 else self.overtaken_timeout)

    def _give_up(self, counter: int) -> SentDatagram[F]:
        sent = self.sent.pop(counter)
        if counter >= self._cut_before:
            self._given_up[counter] = sent.at, self._newest_acked[sent.priority] > counter
        return sent

    def _review_given_up(self, now: float, ack: Ack) -> None:
        """Learn from the datagrams that were given up too soon."""
        for counter, (sent_at, is_reordered) in list(self._given_up.items()):
            behind = ack.highest - counter
            if behind >= ACK_SPAN:
                del self._given_up[counter]
            elif behind >= 0 and not ack.missing >> behind & 1:
                del self._given_up[counter]
                if is_reordered:
                    self._note_reordered(now, sent_at)
                elif self.crowd_seconds:
                    self._longest_wait = max(self._longest_wait, now - sent_at)
                    self.contended_until = now + CONTENDED_SECONDS + self._longest_wait

    def _note_reordered(self, now: float, sent_at: float) -> None:
        late = now - sent_at - self._rtt.smoothed
        self.reorder_seconds = max(REORDER_DECAY * self.reorder_seconds, late, 1e-6)
        longest = self._rtt.smoothed + self.reorder_seconds
        self._reorders_until = now + max(CONTENDED_SECONDS, REORDER_MEMORY_ROUND_TRIPS * longest)
