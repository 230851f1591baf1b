"""Tracks the datagrams in flight on one path, and detects losses from its ACKs.

A datagram's *counter* is its sequence number on the path. Much as in RACK (RFC 8985), a datagram is
lost once another has arrived that was sent at least a *reordering window* later. The window starts
at zero, and grows when a supposedly lost datagram turns up.
"""

from collections import deque
from dataclasses import dataclass
from itertools import takewhile

from ferryd.protocol.wire.frames import ACK_SPAN, Ack

from .send_buffer import Segment

MAX_RECENT_LOSSES = 256
"""How many lost datagrams are remembered in case they were only reordered. An ACK's bitmap spans no
more datagrams than this."""
REORDER_DECAY_SECONDS = 30.0
"""The reordering window halves after this long with no reordering. A shorter time would cause more
spurious retransmissions; a longer one would delay loss detection after reordering has stopped."""
_IN_ORDER_WINDOW_SECONDS = 0.0005
"""A path counts as keeping order while its reordering window is at most this. Reordering raises the
window to at least 1 ms (or one RTT, if less), so a window this small has halved since the last
reordering."""


@dataclass(slots=True, eq=False)
class Transmission:
    """One sending of a data segment, or of an FEC repair packet that covers a range of segments."""

    first: int  # the number of the first segment that is carried or covered
    length: int = 1  # how many segments are carried or covered
    segment: Segment | None = None  # None for a coded repair
    is_repair: bool = False  # an FEC repair or a redundant copy, sent before any loss is known
    path: object = None  # the path that was used, which a retransmission avoids
    recovers: Segment | None = None  # a lost segment that relies on this repair
    unacked_parts: int = 0  # datagrams of this transmission not yet acknowledged; 0 means arrived
    is_lost: bool = False


@dataclass(slots=True, eq=False)
class SentDatagram:
    """The record of one datagram, kept until it is acknowledged or lost."""

    sent_at: float
    size: int
    transmission: Transmission | None = None
    in_flight: int = 0  # bytes in flight on the path just after this datagram was sent
    is_mtu_probe: bool = False
    is_outage_loss: bool = False  # lost in a path outage, so left out of the path's loss rate


class SentDatagrams:
    """One path's unacknowledged datagrams, and its reordering window."""

    def __init__(self) -> None:
        self.unacked: dict[int, SentDatagram] = {}  # by counter, oldest first
        self.in_flight = 0  # bytes
        self._reorder_window = 0.0  # in seconds
        self._reordered_at = 0.0
        # The counter and sending time of each datagram lately declared lost.
        self._recent_losses: deque[tuple[int, float]] = deque(maxlen=MAX_RECENT_LOSSES)
        self._newest_arrival_sent_at = 0.0

    def add(self, counter: int, sent: SentDatagram) -> None:
        self.unacked[counter] = sent
        self.in_flight = sent.in_flight = self.in_flight + sent.size

    def remove(self, counters: list[int]) -> list[SentDatagram]:
        removed = list(map(self.unacked.pop, counters))
        self.in_flight -= sum([sent.size for sent in removed])
        return removed

    def apply_ack(
        self, now: float, ack: Ack, rtt: float
    ) -> tuple[list[SentDatagram], list[SentDatagram]]:
        """Remove and return the datagrams that the ACK shows to have arrived, and those lost."""
        arrived: list[int] = []
        gaps: list[int] = []
        highest, missing, oldest = ack.highest, ack.missing, ack.highest - ACK_SPAN
        for counter in self.unacked:
            if counter > highest:
                break
            is_acked = counter > oldest and not (missing and missing >> highest - counter & 1)
            (arrived if is_acked else gaps).append(counter)
        if arrived:
            newest = self.unacked[arrived[-1]].sent_at
            self._newest_arrival_sent_at = max(newest, self._newest_arrival_sent_at)
        if self._recent_losses or self._reorder_window:
            self._adapt_reorder_window(now, ack, rtt)
        overdue = self._newest_arrival_sent_at - self._reorder_window
        lost = [counter for counter in gaps if self.unacked[counter].sent_at <= overdue]
        self._recent_losses += [(counter, self.unacked[counter].sent_at) for counter in lost]
        return self.remove(arrived), self.remove(lost)

    def skipped_by(self, ack: Ack) -> list[SentDatagram]:
        """Return the datagrams that the ACK shows as gaps, without removing them.

        Return an empty list on a path that reorders, where a gap need not be a loss.
        """
        if self._reorder_window > _IN_ORDER_WINDOW_SECONDS:
            return []
        earlier = takewhile(lambda counter: counter < ack.highest, self.unacked)
        return [self.unacked[counter] for counter in earlier if not _is_acked(ack, counter)]

    def _adapt_reorder_window(self, now: float, ack: Ack, rtt: float) -> None:
        """Widen the reordering window if a supposedly lost datagram arrived, or let it decay."""
        recent_losses = self._recent_losses
        while recent_losses and (
            ack.highest - recent_losses[0][0] >= ACK_SPAN or recent_losses[0][1] < now - 3 * rtt
        ):
            recent_losses.popleft()
        for counter, sent_at in [each for each in recent_losses if _is_acked(ack, each[0])]:
            recent_losses.remove((counter, sent_at))
            overtaken_by = self._newest_arrival_sent_at - sent_at
            self._reorder_window = min(max(self._reorder_window, 1.25 * overtaken_by, 0.001), rtt)
            self._reordered_at = now
        if now > self._reordered_at + REORDER_DECAY_SECONDS:
            self._reorder_window, self._reordered_at = self._reorder_window / 2, now


def _is_acked(ack: Ack, counter: int) -> bool:
    behind = ack.highest - counter
    return 0 <= behind < ACK_SPAN and not ack.missing >> behind & 1
