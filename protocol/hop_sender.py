"""The sending half of a reliable hop: a window, selective resends, and knowing when to give up.

ACKs name datagrams, and a resend travels in a new one, so every ACK times exactly one
transmission. A message keeps its number, by which the receiver knows it again.

Bulk messages are long, so they are staged apart, and the two stages take turns by the datagram.
"""

from collections import deque
from dataclasses import dataclass, field
from math import inf

from . import frames
from .frames import Ack, Topic
from .packet import Packet
from .session import OVERHEAD_BYTES
from .window import QueueDelay, RoundTrip, Window
from .wire import MIN_DATAGRAM_BYTES

REORDERING = 3
"""A datagram is lost once this many later ones have overtaken it."""
PROMPT_PROBES = 6
SLOWEST_PROBE_SECONDS = 0.1
"""On a fading link a few lost probes mean nothing. Later ones back off to this, or to the timeout
if that is longer."""
GIVE_UP_SECONDS = 1.2
GIVE_UP_PROBES = 12
"""A neighbour that acknowledges nothing for both of these is gone. The first outlasts one lost
ARP or neighbour solicitation, which the kernel repeats after a second. The second suits a slow
link, and keeps a pause of our own from being blamed on the neighbour."""
TOO_LARGE_LOSSES = 20
"""A frame that is lost this often while ACKs keep coming is too large for the link. At 50% loss
that happens by chance to one in a million."""


@dataclass(slots=True, eq=False)
class _Message:
    topic: Topic
    body: bytes
    packet: Packet | None
    is_bulk: bool
    unacked_frames: int = 0


@dataclass(slots=True, eq=False)
class _Frame:
    data: bytes
    number: int  # of its message
    losses: int = 0


@dataclass(slots=True, eq=False)
class _Sent:
    at: float
    size: int
    frames: list[_Frame]


@dataclass(slots=True, eq=False)
class _Stage:
    """Frames that wait for the window."""

    frames: deque[_Frame] = field(default_factory=deque)
    size: int = 0


class HopSender:
    def __init__(self, datagram_bytes: int, first_rtt: float) -> None:
        self.datagram_bytes = datagram_bytes
        self.rtt = RoundTrip(first_rtt)
        self._window = Window()
        self._queue_delay = QueueDelay()
        self.next_number = 0
        self._messages: dict[int, _Message] = {}  # not yet acknowledged in full
        self._prompt = _Stage()
        self._bulk = _Stage()
        self._is_bulks_turn = False
        self._sent: dict[int, _Sent] = {}  # by counter, oldest first
        self._in_flight = 0
        self._unanswered_since = inf
        self._probes = 0
        self.probe_at = inf  # while nothing waits for an ACK

    def has_room(self) -> bool:
        """Would another message leave at once?"""
        return self._in_flight + self._prompt.size < self._window.size

    def has_bulk_room(self) -> bool:
        """One bulk message may always wait, or a full window of packets would shut files out."""
        bulk = self._bulk.size
        return not bulk or self._in_flight + self._prompt.size + bulk < self._window.size

    def is_sending_bulk(self) -> bool:
        return any(message.is_bulk for message in self._messages.values())

    def is_ready(self) -> bool:
        """Is there a datagram to send, and the window for it?"""
        return self._prompt.size + self._bulk.size > 0 and self._in_flight < self._window.size

    def submit(
        self, topic: Topic, body: bytes, packet: Packet | None = None, *, is_bulk: bool = False
    ) -> None:
        number = self.next_number
        self.next_number += 1
        parts = frames.encode_message(number, topic, body, self.datagram_bytes - OVERHEAD_BYTES)
        self._messages[number] = _Message(topic, body, packet, is_bulk, len(parts))
        stage = self._bulk if is_bulk else self._prompt
        for part in parts:
            stage.frames.append(_Frame(part, number))
            stage.size += len(part)

    def next_datagram(self, now: float, counter: int) -> bytes:
        """The frames to send under this counter, when it is ready."""
        stage = self._prompt
        if self._bulk.size and (self._is_bulks_turn or not stage.size):
            stage = self._bulk
        staged = stage.frames
        self._is_bulks_turn = stage is self._prompt
        chosen = [staged.popleft()]
        data = chosen[0].data
        # A frame that keeps being lost goes alone, or its company would be blamed for its size.
        if staged and chosen[0].losses < TOO_LARGE_LOSSES // 2:
            space = self.datagram_bytes - OVERHEAD_BYTES
            while staged and len(data) + len(staged[0].data) <= space:
                chosen.append(staged.popleft())
                data += chosen[-1].data
        stage.size -= len(data)
        self._record(now, counter, _Sent(now, len(data) + OVERHEAD_BYTES, chosen))
        return data

    def probe(self, now: float, counter: int) -> bytes:
        """A ping, whose ACK shows what was lost. Unlike a blind resend it costs a slow link
        next to nothing."""
        self._probes += 1
        self._record(now, counter, _Sent(now, OVERHEAD_BYTES, []))
        self.probe_at = now + min(
            self.rtt.timeout * 1.5 ** min(max(self._probes - PROMPT_PROBES, 0), 16),
            max(self.rtt.timeout, SLOWEST_PROBE_SECONDS),
        )
        return frames.PING

    def has_given_up(self, now: float) -> bool:
        return self._probes >= GIVE_UP_PROBES and now - self._unanswered_since >= GIVE_UP_SECONDS

    def acknowledge(self, now: float, ack: Ack) -> list[Packet]:
        """Act on an ACK. Returns the packets that are now the neighbour's."""
        timed = self._sent.get(ack.timed)
        acked, lost = self._judge(now, ack)
        if timed is not None and timed in acked:
            self.rtt.sample(max(now - timed.at - ack.delay_micros / 1e6, 0.0))
            queue = self._queue_delay.sample(timed.at, ack.arrival_micros)
            count = sum([sent.size for sent in acked])
            self._window.acknowledged(now, count, self._in_flight, queue, self.rtt.smoothed)
        for sent in reversed(lost):
            self._resend(sent)
        if acked:
            self._probes = 0
            self._unanswered_since = now if self._sent else inf
            self.probe_at = self._unanswered_since + self.rtt.timeout
        elif not self._sent:
            self.probe_at = inf
        return self._settle(acked)

    def unacknowledged(self) -> list[Packet]:
        return [message.packet for message in self._messages.values() if message.packet]

    def _record(self, now: float, counter: int, sent: _Sent) -> None:
        if self.probe_at == inf:
            self._unanswered_since = min(self._unanswered_since, now)
            self.probe_at = now + self.rtt.first_probe
        self._sent[counter] = sent
        self._in_flight += sent.size

    def _judge(self, now: float, ack: Ack) -> tuple[list[_Sent], list[_Sent]]:
        """Remove and return the datagrams that this ACK shows to have arrived, and to be lost."""
        acked: list[_Sent] = []
        lost: list[_Sent] = []
        judged = []
        overdue = now - 1.25 * self.rtt.smoothed - 0.001
        for counter, sent in self._sent.items():
            behind = ack.highest - counter
            if behind < 0:
                break
            if behind < frames.ACK_SPAN and not ack.missing >> behind & 1:
                acked.append(sent)
            elif behind >= REORDERING or sent.at < overdue:
                lost.append(sent)
            else:
                continue
            judged.append(counter)
        for counter in judged:
            del self._sent[counter]
        return acked, lost

    def _settle(self, acked: list[_Sent]) -> list[Packet]:
        packets = []
        for sent in acked:
            self._in_flight -= sent.size
            for frame in sent.frames:
                if message := self._messages.get(frame.number):
                    message.unacked_frames -= 1
                    if not message.unacked_frames:
                        del self._messages[frame.number]
                        if message.packet:
                            packets.append(message.packet)
        return packets

    def _resend(self, sent: _Sent) -> None:
        self._in_flight -= sent.size
        self._window.lost(sent.size)
        for frame in reversed(sent.frames):
            message = self._messages.get(frame.number)
            if message is None:
                continue  # it has been cut anew
            frame.losses += 1
            too_large = sent.size > self.datagram_bytes
            if frame.losses >= TOO_LARGE_LOSSES and sent.size > MIN_DATAGRAM_BYTES:
                smaller = max(sent.size * 3 // 4, MIN_DATAGRAM_BYTES)
                self.datagram_bytes = min(self.datagram_bytes, smaller)
                too_large = True
            if too_large and len(frame.data) + OVERHEAD_BYTES > self.datagram_bytes:
                del self._messages[frame.number]
                self.submit(message.topic, message.body, message.packet, is_bulk=message.is_bulk)
            else:
                stage = self._bulk if message.is_bulk else self._prompt
                stage.frames.appendleft(frame)
                stage.size += len(frame.data)
