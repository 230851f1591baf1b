"""The sending half of a link's ARQ: a window, selective resends, probes and failure detection.

ACKs name datagrams, and a resend travels in a new one, so every ACK times exactly one transmission.
A message keeps its number, by which the receiver detects a duplicate. A datagram's sequence number
is called its *counter*. A *frame* is a message, or a fragment of one, as encoded in a datagram.

Bulk messages (parcels, which carry files) are long, so they have a send queue of their own. The two
queues take turns, one datagram at a time. A small express message has a third queue, which waits
neither for those two nor for the window.

Priorities are Wi-Fi access categories, and 0 is the highest.
"""

from collections import deque
from dataclasses import dataclass, field
from math import inf

from ferryd.protocol.security.session import OVERHEAD_BYTES
from ferryd.protocol.wire import frames
from ferryd.protocol.wire.codec import MIN_DATAGRAM_BYTES
from ferryd.protocol.wire.frames import Ack, MessageType
from ferryd.protocol.wire.packet import Packet
from ferryd.scheduler.queueing.access_class import BEST_EFFORT, VOICE
from ferryd.scheduler.queueing.link_share import LinkShare

from .arq_receiver import ACK_EVERY
from .congestion_window import DelayWindow
from .delivery_rate import DeliveryRate
from .loss_detection import LossDetector, SentDatagram
from .pacer import Pacer
from .rtt import ACK_DELAY_SECONDS, QueueDelayEstimator, RttEstimator

PROBES_BEFORE_BACKOFF = 6
"""How many unanswered probes are sent at intervals of one retransmission timeout, before the
interval grows. On a fading link, a few lost probes mean nothing."""
MAX_PROBE_INTERVAL_SECONDS = 0.1
"""The interval that unanswered probes back off to, unless the retransmission timeout is longer. At
this interval, GIVE_UP_PROBES probes fit in GIVE_UP_SECONDS."""
MAX_PROBE_PAUSE_SECONDS = 4.0
"""The longest pause in probing while a datagram waits behind higher priorities. Probes would
compete with that datagram for airtime, so they pause for about twice as long as it has waited. A
longer pause would hide a dead link for longer."""
PROBE_PAUSE_DECAY = 0.75
"""The factor by which each ACK shortens the pause in probing, so that it ends soon after the
contention does."""
GIVE_UP_SECONDS = 1.2
"""A neighbour is gone once it has acknowledged nothing for this long, and GIVE_UP_PROBES probes
have gone unanswered. This time outlasts one lost ARP request or neighbour solicitation, which the
kernel repeats after a second."""
GIVE_UP_PROBES = 12
"""How many probes must go unanswered before a neighbour is gone. Counting probes gives a slow link
more time, and keeps a stall of our own from being blamed on the neighbour."""
JITTER_SHARE_OF_REORDERING = 1 / 4
"""The share of the longest reordering that is discounted from the queueing delay. That delay is the
least of three samples, which on average lies a quarter of the way up an even spread."""
TOO_LARGE_LOSSES = 20
"""A frame that is lost this many times while ACKs keep coming is taken to be too large for the
link. At 50% loss, that happens by chance to one frame in a million."""
MIN_FRAMES_TO_SORT = 64
"""Waiting bulk frames are sorted by size, for UDP GSO, only if there are at least this many. Only
on a fast link does the window open by so many at once."""
BYPASS_BYTES = 600
"""The most bytes of express messages that may be unacknowledged outside the window. That is an
alarm with its receipt, or two packets of speech. It is under half a datagram, so a flood of such
messages leaves most of the channel to the others."""


@dataclass(slots=True, eq=False)
class _Message:
    """A message that is not yet fully acknowledged."""

    topic: MessageType
    body: bytes
    # The packet that the message carries, if any. It goes back to its queue if the link ends.
    packet: Packet | None
    is_bulk: bool
    priority: int
    unacked_frames: int = 0
    bypass_bytes: int = 0  # what the message takes of BYPASS_BYTES


@dataclass(slots=True, eq=False)
class _Frame:
    data: bytes
    number: int  # the number of the message that this frame belongs to
    priority: int
    losses: int = 0


_SentDatagram = SentDatagram[_Frame]


@dataclass(slots=True, eq=False)
class _SendQueue:
    """Frames that wait for the window."""

    frames: deque[_Frame] = field(default_factory=deque)
    size: int = 0  # bytes


class ArqSender:
    def __init__(self, datagram_bytes: int, first_rtt: float) -> None:
        self.datagram_bytes = datagram_bytes
        self.rtt = RttEstimator(first_rtt)
        self._window = DelayWindow(first_rtt)
        self._queue_delay = QueueDelayEstimator()
        self.delivery = DeliveryRate()
        self.pacer = Pacer(first_rtt)
        self.first_rtt = first_rtt  # the handshake's round trip
        self._stretch = 0.0  # bytes that may be in flight beyond the window
        self.queue_seconds = 0.0  # the latest estimate of the link's queueing delay
        # The bytes that the last ACK covered, and the seconds that they took; or zeros.
        self.last_flight = (0, 0.0)
        self.next_number = 0  # the number of the next message
        self._messages: dict[int, _Message] = {}  # unacknowledged messages, by number
        self._interactive = _SendQueue()  # packets and control messages
        self._bulk = _SendQueue()
        self._express_frames = 0  # how many frames at the head of `_bulk` have overtaken the rest
        self._bypass = _SendQueue()  # small express messages
        self._bypass_bytes = 0  # the bodies of such messages that are not yet acknowledged
        self.link_share = LinkShare()
        self.priority = BEST_EFFORT  # the priority of the datagram that was last built
        self._losses: LossDetector[_Frame] = LossDetector(self.rtt)
        self._sent = self._losses.sent
        self._in_flight = 0  # bytes
        self._unanswered_since = inf
        self._probes = 0  # probes sent since the last ACK
        self._is_probe_urgent = False  # the last probe had top priority, to overtake queued data
        self._probe_pause = 0.0  # seconds
        self.probe_at = inf  # inf while nothing awaits an ACK

    def expect_rate(self, bytes_per_second: float) -> None:
        if not self.rtt.lowest:
            self._window.start_at(bytes_per_second)
        self.pacer.expect_rate(bytes_per_second, self.datagram_bytes)

    def expect_crowd(self, seconds: float) -> None:
        """Allow for the time that a datagram may wait behind other nodes' data."""
        self._losses.crowd_seconds = seconds

    def has_room(self) -> bool:
        return self._in_flight + self._interactive.size < self._window.size

    def has_bulk_room(self) -> bool:
        """May another bulk message be submitted?

        An empty bulk queue always accepts one, or a window full of packets would shut files out.
        While packets compete for the link, the bulk queue may also hold enough to last from one ACK
        to the next. Otherwise it would run dry, and packets would take its turns.
        """
        bulk = self._bulk.size
        reserve = ACK_EVERY * self.datagram_bytes * self.link_share.is_contended
        return (
            bulk <= reserve or self._in_flight + self._interactive.size + bulk < self._window.size
        )

    def standing_queue_seconds(self) -> float:
        """How long a datagram sent now would wait behind those of ours that are in flight."""
        return min(self.queue_seconds, self.rtt.smoothed) if self._messages else 0.0

    def is_sending_bulk(self) -> bool:
        return any(message.is_bulk for message in self._messages.values())

    def is_ready(self) -> bool:
        """Is there a datagram to send, and the window for it?"""
        if self._bypass.size:
            return True
        return self._interactive.size + self._bulk.size > 0 and self._in_flight < self._limit

    def stretch_window(self, now: float) -> None:
        """Let one more datagram out if a slow link would otherwise fall idle."""
        spare = 0 if self._losses.is_cut else self.pacer.spare_bytes(now, self.queue_seconds)
        self._stretch = min(max(self._in_flight + 1 - self._window.size, 0), spare) if spare else 0

    @property
    def _limit(self) -> float:
        return self._window.size + self._stretch

    def has_little_to_send(self) -> bool:
        """Is all that could go now less than one datagram, of packets and control messages?"""
        has_bulk = self._bulk.size and self._in_flight + self._interactive.size < self._limit
        return not (self._bypass.size or has_bulk or self._interactive.size >= self.datagram_bytes)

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
        send_queue = self._bulk if is_bulk else self._interactive
        send_queue.frames += [_Frame(part, number, priority) for part in parts]
        send_queue.size += sum(map(len, parts))

    def submit_express(self, topic: MessageType, body: bytes, priority: int) -> None:
        """Submit a bulk message that goes ahead of the other bulk messages, except express ones."""
        if self.can_bypass(len(body)) and not self._express_frames:
            self.submit_bypassing(topic, body)
            return
        waiting, before = self._bulk.frames, len(self._bulk.frames)
        self.submit(topic, body, priority, is_bulk=True)
        added = [waiting.pop() for _ in range(len(waiting) - before)]
        for frame in added:
            waiting.insert(self._express_frames, frame)
        self._express_frames += len(added)

    def can_bypass(self, size: int) -> bool:
        """May a message with a body of this size go at once, even if the window is full?"""
        return self._bypass_bytes + size <= BYPASS_BYTES

    def submit_bypassing(
        self, topic: MessageType, body: bytes, packet: Packet | None = None
    ) -> None:
        """Submit a message for which `can_bypass` holds. It takes the highest priority, to overtake
        the datagrams that already wait for the channel, ours and the neighbour's."""
        number = self.next_number
        self.next_number += 1
        parts = frames.encode_message(number, topic, body, self.datagram_bytes - OVERHEAD_BYTES)
        is_bulk = packet is None
        self._messages[number] = _Message(
            topic, body, packet, is_bulk, VOICE, len(parts), len(body)
        )
        self._bypass_bytes += len(body)
        self._bypass.frames += [_Frame(part, number, VOICE) for part in parts]
        self._bypass.size += sum(map(len, parts))

    def has_express_room(self) -> bool:
        return not self._express_frames or self.has_bulk_room()

    def sort_bulk_frames(self) -> None:
        """If many bulk frames are waiting, move each message's short last fragment behind the
        full-sized fragments.

        Datagrams of equal size then follow each other, and the kernel takes them in one call (UDP
        GSO).
        """
        if len(waiting := self._bulk.frames) >= MIN_FRAMES_TO_SORT and not self._express_frames:
            self._bulk.frames = deque(sorted(waiting, key=lambda frame: -len(frame.data)))

    def next_datagram(self, now: float, counter: int) -> bytes:
        """Take the frames to send under this counter. Call it only while `is_ready()`."""
        send_queue = self._interactive
        if self._bypass.size:
            send_queue = self._bypass
        elif self._bulk.size and (not send_queue.size or self.link_share.take_for_files()):
            send_queue = self._bulk
        waiting = send_queue.frames
        chosen = [waiting.popleft()]
        data, priority = chosen[0].data, chosen[0].priority
        # A frame that keeps being lost goes alone, to test whether its own size is the cause.
        if waiting and chosen[0].losses < TOO_LARGE_LOSSES // 2:
            space = self.datagram_bytes - OVERHEAD_BYTES
            while waiting and len(data) + len(waiting[0].data) <= space:
                chosen.append(waiting.popleft())
                data += chosen[-1].data
                priority = min(priority, chosen[-1].priority)
        send_queue.size -= len(data)
        if self._express_frames and send_queue is self._bulk:
            self._express_frames = max(self._express_frames - len(chosen), 0)
        self._record(now, counter, SentDatagram(now, len(data) + OVERHEAD_BYTES, chosen, priority))
        return data

    def probe(self, now: float, counter: int) -> bytes:
        """Return a ping, whose ACK will show what was lost. It costs far less than a blind resend.

        The ping takes the lowest priority of the datagrams in flight, so that it arrives after
        them. But while they may merely be waiting for airtime, every second probe takes the highest
        priority, to show that the neighbour is alive.
        """
        self._probes += 1
        priority = VOICE
        may_be_queued = now < self._losses.contended_until or self._probes > 2
        self._is_probe_urgent = may_be_queued and not self._is_probe_urgent
        if not self._is_probe_urgent:
            priority = max((sent.priority for sent in self._sent.values()), default=VOICE)
        self._record(now, counter, SentDatagram(now, OVERHEAD_BYTES, [], priority))
        self.probe_at = now + min(
            self.rtt.timeout * 1.5 ** min(max(self._probes - PROBES_BEFORE_BACKOFF, 0), 16),
            max(self.rtt.timeout, MAX_PROBE_INTERVAL_SECONDS),
        )
        return frames.PING

    def has_given_up(self, now: float) -> bool:
        return self._probes >= GIVE_UP_PROBES and now - self._unanswered_since >= GIVE_UP_SECONDS

    def acknowledge(self, now: float, ack: Ack) -> list[Packet]:
        """Handle an ACK. Returns the packets that the neighbour has now received in full."""
        losses = self._losses
        timed, was_cut = self._sent.get(ack.timed), losses.is_cut
        acked, lost = losses.acknowledge(now, ack)
        self.last_flight = (0, 0.0)
        is_timed = timed is not None and timed in acked
        # Where datagrams are reordered, most ACKs time none of those that they newly cover.
        if acked and not was_cut and (is_timed or losses.reorder_seconds):
            acked_bytes = sum([sent.size for sent in acked])
            if timed and is_timed:
                self._measure(now, ack, timed, acked_bytes - OVERHEAD_BYTES * len(acked))
            self.last_flight = acked_bytes, now - acked[0].at
            self._window.acknowledged(
                now, acked_bytes, self._in_flight, self.queue_seconds, self.rtt.smoothed
            )
        for sent in reversed(lost):
            has_waited = now - sent.at > self.rtt.smoothed + losses.overtaken_timeout
            self._resend(sent, raise_priority=has_waited and not was_cut)
        packets = self._finish_acked(acked)
        self.pacer.correct(now, self._in_flight)
        if acked or was_cut:
            self._restart_probe_timer(now)
        elif not self._sent:
            self.probe_at = inf
        return packets

    def _measure(self, now: float, ack: Ack, timed: _SentDatagram, useful_bytes: int) -> None:
        """Sample the round trip, the queueing delay and the rate."""
        self.rtt.sample(max(now - timed.at - ack.delay_micros / 1e6, 0.0))
        queue = self._queue_delay.sample(timed.at, ack.arrival_micros)
        if jitter := self._losses.reorder_seconds:
            # A queue keeps order, so the delay that reorders is none.
            queue = max(queue - JITTER_SHARE_OF_REORDERING * jitter, 0.0)
        elif now < self._losses.contended_until:
            # The datagram that this ACK times may have overtaken older ones, so add their wait.
            oldest = next(iter(self._sent.values()), timed)
            queue += max(timed.at - oldest.at, 0.0)
        self.queue_seconds = queue
        if timed.frames:
            self.delivery.sample(now, timed.at, ack.arrival_micros, useful_bytes)

    def resume(self, now: float, counter: int) -> None:
        """Go on after a break in the carrier. Whatever the next ACK leaves out is lost."""
        self._probes, self._unanswered_since, self.probe_at = 0, inf, inf
        self.pacer.correct(now, 0)
        if self._sent:
            self._losses.cut(counter)
            self._unanswered_since = now
            self.probe_at = now + min(self.rtt.lowest or inf, self.first_rtt) + ACK_DELAY_SECONDS

    def unacknowledged(self) -> list[Packet]:
        return [message.packet for message in self._messages.values() if message.packet]

    def unacknowledged_messages(self, topic: MessageType) -> list[bytes]:
        return [message.body for message in self._messages.values() if message.topic is topic]

    def _restart_probe_timer(self, now: float) -> None:
        self._probes = 0
        self._probe_pause *= PROBE_PAUSE_DECAY
        if not self._messages:  # only probes are in flight, and they need no further probes
            self._sent.clear()
            self._in_flight = 0
        elif self._sent and (oldest := self._losses.oldest_if_queued()):
            # Pause the probes. A datagram sent only recently adds no pause, since fading may
            # explain its delay.
            pause = 2 * (now - oldest.at - MAX_PROBE_INTERVAL_SECONDS)
            self._probe_pause = min(max(self._probe_pause, pause), MAX_PROBE_PAUSE_SECONDS)
        self._unanswered_since = now + self._probe_pause if self._sent else inf
        self.probe_at = max(
            self._unanswered_since + self.rtt.timeout, self.pacer.earliest_ping(now)
        )

    def _record(self, now: float, counter: int, sent: _SentDatagram) -> None:
        if self.probe_at == inf:
            self._unanswered_since = min(self._unanswered_since, now)
            self.probe_at = now + self.rtt.first_probe
        self._sent[counter] = sent
        self._in_flight += sent.size
        self.priority = sent.priority
        self.pacer.sent(now, sent.size)
        if sent.frames and not self._probes:
            self.probe_at = max(self.probe_at, self.pacer.earliest_ping(now))

    def _finish_acked(self, acked: list[_SentDatagram]) -> list[Packet]:
        """Count these datagrams' frames as delivered. Returns the packets that they complete."""
        packets = []
        for sent in acked:
            self._in_flight -= sent.size
            for frame in sent.frames:
                if message := self._messages.get(frame.number):
                    message.unacked_frames -= 1
                    if not message.unacked_frames:
                        del self._messages[frame.number]
                        self._bypass_bytes -= message.bypass_bytes
                        if message.packet:
                            packets.append(message.packet)
        return packets

    def _resend(self, sent: _SentDatagram, *, raise_priority: bool) -> None:
        """Requeue a lost datagram's frames, and lower the maximum datagram size if one frame keeps
        being lost."""
        self._in_flight -= sent.size
        self._window.lost(sent.size)
        for frame in reversed(sent.frames):
            message = self._messages.get(frame.number)
            if message is None:
                continue  # the frame's message was fragmented again, under a new number
            frame.losses += 1
            if raise_priority:
                frame.priority = max(frame.priority - 1, VOICE)
            too_large = sent.size > self.datagram_bytes
            if frame.losses >= TOO_LARGE_LOSSES and sent.size > MIN_DATAGRAM_BYTES:
                smaller = max(sent.size * 3 // 4, MIN_DATAGRAM_BYTES)
                self.datagram_bytes = min(self.datagram_bytes, smaller)
                too_large = True
            if too_large and len(frame.data) + OVERHEAD_BYTES > self.datagram_bytes:
                del self._messages[frame.number]
                self._bypass_bytes -= message.bypass_bytes
                self.submit(
                    message.topic, message.body, message.priority, message.packet, message.is_bulk
                )
            elif message.bypass_bytes:
                self._bypass.frames.appendleft(frame)
                self._bypass.size += len(frame.data)
            else:
                send_queue = self._bulk if message.is_bulk else self._interactive
                send_queue.frames.appendleft(frame)
                send_queue.size += len(frame.data)
                self._express_frames += message.is_bulk and self._express_frames > 0
