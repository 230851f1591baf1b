"""The datagrams that are on one path, and what its ACKs say of them."""

from collections import deque
from dataclasses import dataclass
from itertools import takewhile

from ferryd.protocol.wire.frames import ACK_SPAN, Ack

from .send_buffer import Segment

MAX_DOUBTED = 256
"""Datagrams that we have called lost, and remember in case they were only late."""
ORDERLY_SECONDS = 30.0
"""The allowance for reordering halves whenever none has been late for this long."""
_ORDERLY_REORDERING_SECONDS = 0.0005


@dataclass(slots=True, eq=False)
class Transmission:
    """A payload on its way: a segment, or a repair of a run of them."""

    first: int
    length: int = 1
    segment: Segment | None = None  # if it is that segment itself
    is_repair: bool = False  # it is sent in case of a loss, not because of one
    path: object = None  # that it went by
    stands_in_for: Segment | None = None  # a lost one, which need not be sent again if this arrives
    parts: int = 0  # datagrams of it that have not arrived
    is_lost: bool = False


@dataclass(slots=True, eq=False)
class SentDatagram:
    at: float
    size: int
    transmission: Transmission | None = None
    ahead: int = 0  # bytes in flight once it had left
    is_trial: bool = False  # of its size
    is_written_off: bool = False  # the path went dark, so its loss says nothing of the usual rate


class SentDatagrams:
    def __init__(self) -> None:
        self.out: dict[int, SentDatagram] = {}  # by counter, oldest first
        self.in_flight = 0
        self._reordering = 0.0  # seconds by which a datagram may be overtaken, and still come
        self._reordered_at = 0.0
        self._doubted: deque[tuple[int, float]] = deque(maxlen=MAX_DOUBTED)  # counter, sent at
        self._newest_arrival_sent_at = 0.0

    def add(self, counter: int, sent: SentDatagram) -> None:
        self.out[counter] = sent
        self.in_flight = sent.ahead = self.in_flight + sent.size

    def remove(self, counters: list[int]) -> list[SentDatagram]:
        removed = list(map(self.out.pop, counters))
        self.in_flight -= sum([sent.size for sent in removed])
        return removed

    def judge(
        self, now: float, ack: Ack, rtt: float
    ) -> tuple[list[SentDatagram], list[SentDatagram]]:
        """Remove and return those that have arrived, and those that are lost."""
        arrived: list[int] = []
        gaps: list[int] = []
        highest, missing, oldest = ack.highest, ack.missing, ack.highest - ACK_SPAN
        for counter in self.out:
            if counter > highest:
                break
            has_come = counter > oldest and not (missing and missing >> highest - counter & 1)
            (arrived if has_come else gaps).append(counter)
        if arrived:
            newest = self.out[arrived[-1]].at
            self._newest_arrival_sent_at = max(newest, self._newest_arrival_sent_at)
        if self._doubted or self._reordering:
            self._learn_of_reordering(now, ack, rtt)
        overdue = self._newest_arrival_sent_at - self._reordering
        lost = [counter for counter in gaps if self.out[counter].at <= overdue]
        self._doubted += [(counter, self.out[counter].at) for counter in lost]
        return self.remove(arrived), self.remove(lost)

    def missed(self, ack: Ack) -> list[SentDatagram]:
        """Those that are lost, where the path keeps its order. They stay here until judged."""
        if self._reordering > _ORDERLY_REORDERING_SECONDS:
            return []
        told = takewhile(lambda counter: counter < ack.highest, self.out)
        return [self.out[counter] for counter in told if not _has_come(ack, counter)]

    def _learn_of_reordering(self, now: float, ack: Ack, rtt: float) -> None:
        doubted = self._doubted
        while doubted and (
            ack.highest - doubted[0][0] >= ACK_SPAN or doubted[0][1] < now - 3 * rtt
        ):
            doubted.popleft()
        for counter, sent_at in [each for each in doubted if _has_come(ack, each[0])]:
            doubted.remove((counter, sent_at))
            overtaken_by = self._newest_arrival_sent_at - sent_at
            self._reordering = min(max(self._reordering, 1.25 * overtaken_by, 0.001), rtt)
            self._reordered_at = now
        if now > self._reordered_at + ORDERLY_SECONDS:
            self._reordering, self._reordered_at = self._reordering / 2, now


def _has_come(ack: Ack, counter: int) -> bool:
    behind = ack.highest - counter
    return 0 <= behind < ACK_SPAN and not ack.missing >> behind & 1
