"""The sending half of a reliable hop: a window, selective resends, and knowing when to give up.

ACKs name datagrams, and a resend travels in a new one, so every ACK times exactly one
transmission. A message keeps its number, by which the receiver knows it again.

Bulk messages are long, so they are staged apart, and the two stages take turns by the datagram.

A datagram of a higher priority may overtake others on the air, so it proves nothing about them.
"""

from collections import deque
from dataclasses import dataclass, field
from math import inf

from ferryd.protocol.security.session import OVERHEAD_BYTES
from ferryd.protocol.wire import frames
from ferryd.protocol.wire.codec import MIN_DATAGRAM_BYTES
from ferryd.protocol.wire.frames import Ack, MessageType
from ferryd.protocol.wire.packet import Packet
from ferryd.scheduler.queueing.access_class import BACKGROUND, BEST_EFFORT, VOICE
from ferryd.scheduler.queueing.link_share import LinkShare

from .arq_receiver import ACK_EVERY
from .congestion_window import DelayWindow
from .rtt import QueueDelayEstimator, RttEstimator

REORDERING = 3
"""A datagram is lost once this many later ones have overtaken it."""
STARVED_SECONDS = 0.5
STARVED_ROUND_TRIPS = 16
"""One that only higher priorities have overtaken is sent again, a class higher, after the longer of
these. On a slow channel it is most likely still waiting, and a copy would only waste air."""
CONTENDED_SECONDS = 10.0
"""After a datagram has come late, the medium is taken for this long to heed priorities."""
PROMPT_PROBES = 6
SLOWEST_PROBE_SECONDS = 0.1
"""On a fading link a few lost probes mean nothing. Later ones back off to this, or to the timeout
if that is longer."""
MAX_RESPITE_SECONDS = 4.0
RESPITE_DECAY = 0.75
"""A datagram that only higher priorities have overtaken is waiting for air, which probes would take
from it. So they pause for about twice its wait, and for less after each further ACK."""
GIVE_UP_SECONDS = 1.2
GIVE_UP_PROBES = 12
"""A neighbour that acknowledges nothing for both of these is gone. The first outlasts one lost
ARP or neighbour solicitation, which the kernel repeats after a second. The second suits a slow
link, and keeps a pause of our own from being blamed on the neighbour."""
TOO_LARGE_LOSSES = 20
"""A frame that is lost this often while ACKs keep coming is too large for the link. At 50% loss
that happens by chance to one in a million."""
MIN_LINE_UP = 64
"""Frames. Only on a fast link does the window open by so many at once."""


@dataclass(slots=True, eq=False)
class _Message:
    topic: MessageType
    body: bytes
    packet: Packet | None
    is_bulk: bool
    priority: int
    unacked_frames: int = 0


@dataclass(slots=True, eq=False)
class _Frame:
    data: bytes
    number: int  # of its message
    priority: int
    losses: int = 0


@dataclass(slots=True, eq=False)
class _Sent:
    at: float
    size: int
    frames: list[_Frame]
    priority: int


@dataclass(slots=True, eq=False)
class _SendQueue:
    """Frames that wait for the window."""

    frames: deque[_Frame] = field(default_factory=deque)
    size: int = 0


class ArqSender:
    def __init__(self, datagram_bytes: int, first_rtt: float) -> None:
        self.datagram_bytes = datagram_bytes
        self.rtt = RttEstimator(first_rtt)
        self._window = DelayWindow()
        self._queue_delay = QueueDelayEstimator()
        self.queue_seconds = 0.0  # that datagrams have lately waited for the link
        self.next_number = 0
        self._messages: dict[int, _Message] = {}  # not yet acknowledged in full
        self._interactive = _SendQueue()
        self._bulk = _SendQueue()
        self.link_share = LinkShare()
        self.priority = BEST_EFFORT  # of the datagram last made
        self._highest_acked = -1
        self._contended_until = -inf
        self._newest_acked = [-1] * (BACKGROUND + 1)  # counters, by priority
        self._sent: dict[int, _Sent] = {}  # by counter, oldest first
        self._in_flight = 0
        self._unanswered_since = inf
        self._probes = 0
        self._is_probe_ahead = False
        self._respite = 0.0
        self.probe_at = inf  # while nothing waits for an ACK

    def has_room(self) -> bool:
        return self._in_flight + self._interactive.size < self._window.size

    def has_bulk_room(self) -> bool:
        """One bulk message may always wait, or a full window of packets would shut files out.
        Beside packets it must not run out between two ACKs either, or they would get its turns."""
        bulk, reserve = (
            self._bulk.size,
            ACK_EVERY * self.datagram_bytes * self.link_share.is_contended,
        )
        return (
            bulk <= reserve or self._in_flight + self._interactive.size + bulk < self._window.size
        )

    def is_sending_bulk(self) -> bool:
        return any(message.is_bulk for message in self._messages.values())

    def is_ready(self) -> bool:
        """Is there a datagram to send, and the window for it?"""
        return self._interactive.size + self._bulk.size > 0 and self._in_flight < self._window.size

    def submit(
        self,
        topic: MessageType,
        body: bytes,
        priority: int = BEST_EFFORT,
        packet: Packet | None = None,
        is_bulk: bool = False,
    ) -> None:
        number = self.next_number
        self.next_number += 1
        parts = frames.encode_message(number, topic, body, self.datagram_bytes - OVERHEAD_BYTES)
        self._messages[number] = _Message(topic, body, packet, is_bulk, priority, len(parts))
        stage = self._bulk if is_bulk else self._interactive
        stage.frames += [_Frame(part, number, priority) for part in parts]
        stage.size += sum(map(len, parts))

    def line_up(self) -> None:
        """When many chunks are about to leave, put their short last pieces behind the rest. Then
        datagrams of one size follow each other, which the kernel takes in one call."""
        if len(staged := self._bulk.frames) >= MIN_LINE_UP:
            self._bulk.frames = deque(sorted(staged, key=lambda frame: -len(frame.data)))

    def next_datagram(self, now: float, counter: int) -> bytes:
        """The frames to send under this counter, when it is ready."""
        stage = self._interactive
        if self._bulk.size and (not stage.size or self.link_share.take_for_files()):
            stage = self._bulk
        staged = stage.frames
        chosen = [staged.popleft()]
        data, priority = chosen[0].data, chosen[0].priority
        # A frame that keeps being lost goes alone, or its company would be blamed for its size.
        if staged and chosen[0].losses < TOO_LARGE_LOSSES // 2:
            space = self.datagram_bytes - OVERHEAD_BYTES
            while staged and len(data) + len(staged[0].data) <= space:
                chosen.append(staged.popleft())
                data += chosen[-1].data
                priority = min(priority, chosen[-1].priority)
        stage.size -= len(data)
        self._record(now, counter, _Sent(now, len(data) + OVERHEAD_BYTES, chosen, priority))
        return data

    def probe(self, now: float, counter: int) -> bytes:
        """A ping, whose ACK shows what was lost. Unlike a blind resend it costs a slow link
        next to nothing. It must follow the frames in doubt, in their class. But where those may
        just be waiting for air, every other probe goes ahead, to show that the neighbour lives."""
        self._probes += 1
        priority = VOICE
        is_in_doubt = now < self._contended_until or self._probes > 2
        self._is_probe_ahead = is_in_doubt and not self._is_probe_ahead
        if not self._is_probe_ahead:
            priority = max((sent.priority for sent in self._sent.values()), default=VOICE)
        self._record(now, counter, _Sent(now, OVERHEAD_BYTES, [], priority))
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
            if now < self._contended_until:  # the timed one may have jumped the queue
                oldest = next(iter(self._sent.values()), timed)
                queue += max(timed.at - oldest.at, 0.0)
            self.queue_seconds = queue
            count = sum([sent.size for sent in acked])
            self._window.acknowledged(now, count, self._in_flight, queue, self.rtt.smoothed)
        for sent in reversed(lost):
            self._resend(sent, is_starved=now - sent.at > self.rtt.smoothed + self._patience())
        packets = self._settle(acked)
        if acked:
            self._note_answer(now)
        elif not self._sent:
            self.probe_at = inf
        return packets

    def unacknowledged(self) -> list[Packet]:
        return [message.packet for message in self._messages.values() if message.packet]

    def _note_answer(self, now: float) -> None:
        self._probes = 0
        self._respite *= RESPITE_DECAY
        if not self._messages:  # probes that are still out call for no further probes
            self._sent.clear()
            self._in_flight = 0
        elif self._sent:
            counter, oldest = next(iter(self._sent.items()))
            if self._highest_acked > counter > max(self._newest_acked[oldest.priority :]):
                respite = 2 * (now - oldest.at - SLOWEST_PROBE_SECONDS)  # less may be a fade
                self._respite = min(max(self._respite, respite), MAX_RESPITE_SECONDS)
        self._unanswered_since = now + self._respite if self._sent else inf
        self.probe_at = self._unanswered_since + self.rtt.timeout

    def _record(self, now: float, counter: int, sent: _Sent) -> None:
        if self.probe_at == inf:
            self._unanswered_since = min(self._unanswered_since, now)
            self.probe_at = now + self.rtt.first_probe
        self._sent[counter] = sent
        self._in_flight += sent.size
        self.priority = sent.priority

    def _judge(self, now: float, ack: Ack) -> tuple[list[_Sent], list[_Sent]]:
        """Remove and return the datagrams that this ACK shows to have arrived, and to be lost."""
        acked: list[_Sent] = []
        judged, doubtful = [], []
        for counter, sent in self._sent.items():
            behind = ack.highest - counter
            if behind < 0:
                break
            if behind < frames.ACK_SPAN and not ack.missing >> behind & 1:
                acked.append(sent)
                judged.append(counter)
                self._newest_acked[sent.priority] = counter
                if counter < self._highest_acked:
                    self._contended_until = now + CONTENDED_SECONDS
            else:
                doubtful.append(counter)
        self._highest_acked = max(ack.highest, self._highest_acked)
        for counter in judged:
            del self._sent[counter]
        return acked, [self._sent.pop(each) for each in doubtful if self._is_lost(now, each)]

    def _is_lost(self, now: float, counter: int) -> bool:
        sent = self._sent[counter]
        overtaken_by = max(self._newest_acked[sent.priority :]) - counter
        late = now - sent.at - 1.25 * self.rtt.smoothed
        return overtaken_by >= REORDERING or late > (
            0.001 if overtaken_by > 0 else self._patience()
        )

    def _patience(self) -> float:
        return max(STARVED_SECONDS, STARVED_ROUND_TRIPS * self.rtt.smoothed)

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

    def _resend(self, sent: _Sent, *, is_starved: bool) -> None:
        self._in_flight -= sent.size
        self._window.lost(sent.size)
        for frame in reversed(sent.frames):
            message = self._messages.get(frame.number)
            if message is None:
                continue  # it has been cut anew
            frame.losses += 1
            if is_starved:
                frame.priority = max(frame.priority - 1, VOICE)
            too_large = sent.size > self.datagram_bytes
            if frame.losses >= TOO_LARGE_LOSSES and sent.size > MIN_DATAGRAM_BYTES:
                smaller = max(sent.size * 3 // 4, MIN_DATAGRAM_BYTES)
                self.datagram_bytes = min(self.datagram_bytes, smaller)
                too_large = True
            if too_large and len(frame.data) + OVERHEAD_BYTES > self.datagram_bytes:
                del self._messages[frame.number]
                self.submit(
                    message.topic, message.body, message.priority, message.packet, message.is_bulk
                )
            else:
                stage = self._bulk if message.is_bulk else self._interactive
                stage.frames.appendleft(frame)
                stage.size += len(frame.data)
