"""A link on a serial port: a session with one neighbour, whose ARQ works turn by turn.

A *turn* is a burst of frames. If it holds data, its last frame is a *poll*, which the neighbour
answers with an ACK of the whole turn, and with any data of its own. The line thus changes direction
as seldom as it can, and an idle link sends nothing.
"""

from math import inf
from typing import NamedTuple

from ferryd.protocol.common.address import Address
from ferryd.protocol.common.events import CloseReason
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.common.randomness import RandomBytes, fraction
from ferryd.protocol.link.base import FILE_DATA_SHARE, Reporter
from ferryd.protocol.link.budget import HANDSHAKE_BYTES, ControlBudget
from ferryd.protocol.link.contention import ChannelContention
from ferryd.protocol.link.idle import IdleLink
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.radio.session_link import SessionLink
from ferryd.protocol.security.handshake import Established
from ferryd.protocol.security.session import LAST_NUMBER, OVERHEAD_BYTES
from ferryd.protocol.wire import frames, serial
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.frames import Claim, Message, MessageType, QueueReport, Weight
from ferryd.protocol.wire.packet import Packet
from ferryd.protocol.wire.serial import COUNTER_WRAP, Payload, SerialAck

from .duty_cycle import DATA_SHARE, HOUR, URGENT_SHARE
from .estimates import TurnTimes
from .line import Line
from .sender import MAX_UNACKED_FRAMES, Stream, StreamSender
from .streams import IncomingStream
from .turns import Turns

TURN_SECONDS = 4.0
"""The longest turn, and so about the longest that an alarm waits for the neighbour's files."""
TURN_LATENCIES = 8
"""A turn may last this many times the latency of an answer, if that is longer than TURN_SECONDS.
Changing direction then takes about a ninth of the line."""
FIRST_TURN_FRAMES = 2
"""The frames in a link's first turn. Each answered turn may be twice as long as the last, so that a
modem's buffer is not overrun before its rate has been measured."""
GIVE_UP_POLLS = 8
"""How many polls in a row must go unanswered before a neighbour is gone. Where a fifth of frames
are lost, that happens by chance to one turn in 3,500."""
PROMPT_POLLS = 2
"""After this many unanswered polls, a neighbour that may have spent its duty cycle is given time.
It sends the ACK that it owes once it can, and a new link would cost both more airtime."""
POLL_BACKOFF = 1.3
"""The factor by which the wait grows with each unanswered poll."""
_SEALING_BYTES = OVERHEAD_BYTES - serial.SAVED_HEADER_BYTES  # a datagram's short header and tag
_ACK_BYTES = 3 + serial.ACK_SPAN // 8  # the flags, the longest ACK, and the length of the updates
_UPDATE_BYTES = 60  # the most bytes of queue reports in one frame, and the most of weights


class Outgoing(NamedTuple):
    """One frame of a link's turn."""

    datagram: bytes  # with its short header
    has_more: bool
    is_poll: bool


class _Poll(NamedTuple):
    """A turn that awaits its answer."""

    first: int  # the counter of its first frame
    counter: int  # of its last frame
    began_at: float
    nominal: float  # the seconds that its bytes should take
    overdue_at: float


class SerialLink(SessionLink):
    def __init__(
        self,
        now: float,
        established: Established,
        address: Address,
        line: Line,
        turns: Turns,
        budget: ControlBudget,
        random: RandomBytes,
        output: OutputBuffer,
        handshake_seconds: float,
        *,
        is_contact: bool,
    ) -> None:
        self._datagram_limit = min(line.max_data_datagram_bytes, established.hello.datagram_bytes)
        us, them = established.own_id, established.hello.peer.id
        self._sender = sender = StreamSender(self._datagram_limit, (us, them))
        device, contention = line.settings.device, ChannelContention()
        super().__init__(
            now, established, device, address, sender, contention, budget, is_contact=is_contact
        )
        self.has_control_room = sender.has_control_room
        nominal = 2 * line.seconds(HANDSHAKE_BYTES // 2)
        self.times = TurnTimes(nominal, handshake_seconds, is_rate_given=line.is_rate_given)
        self.ack_at = inf  # when an ACK is due, or inf while none is owed
        self._line = line
        self._turns = turns
        self._random = random
        self._output = output
        self._streams = [IncomingStream((them, us)) for _ in Stream]
        self._poll: _Poll | None = None
        self._unanswered = 0  # polls in a row
        self._must_poll = False  # even with nothing to send
        self._turn_frames = FIRST_TURN_FRAMES  # the most in the next turn
        # The turn under way: when it began, its nominal seconds so far, and its frames to come.
        self._began_at, self._nominal, self._frames_left = now, 0.0, 0
        self._lowest = Stream.BULK  # the last stream that the turn may carry
        self._first = 0  # the counter of that turn's first frame

    @property
    def rtt(self) -> float:
        return self.times.latency.smoothed + self._frame_seconds

    @property
    def queue_seconds(self) -> float:
        return 0.0

    @property
    def is_rationed(self) -> bool:
        return self._line.allowance < inf

    @property
    def measures_own_rate(self) -> bool:
        """Custody signals are far apart here, and miss the waits for a duty cycle."""
        return True

    @property
    def known_rate(self) -> float:
        return FILE_DATA_SHARE * min(self._line.lasting_rate, self._line.rate / self.times.stretch)

    @property
    def reply_seconds(self) -> float:
        """The neighbour may have to wait long for a turn, or for its duty cycle."""
        return super().reply_seconds + HOUR

    @property
    def datagram_bytes(self) -> int:
        """The size of a full datagram at present."""
        return min(self._datagram_limit, self._sender.sizer.frame_bytes)

    @property
    def _frame_bytes(self) -> int:
        return self.datagram_bytes + self._line.framing_bytes

    @property
    def _frame_seconds(self) -> float:
        return self._line.seconds(self._frame_bytes) * self.times.stretch

    def idle(self) -> IdleLink | None:
        is_busy = self._poll or self.ack_at < inf or self._sender.is_ready(Stream.BULK)
        is_busy = is_busy or self._sender.awaits_ack or self._must_poll
        return None if is_busy else IdleLink(self.secrets, self._sender.submitted)

    # What the node sends

    def confirm(self, now: float) -> None:
        self.ack_at = now

    def say_goodbye(self, now: float) -> None:
        """Write a last frame out of turn, if the duty cycle allows. Nothing depends on it."""
        datagram = serial.shorten(self.session.seal(Payload(is_goodbye=True).encode()))
        self._line.write(now, serial.Frame(serial.Turn(0), datagram), self._output)

    def send_report(self, now: float, destination: NodeId) -> None:
        self.schedule_report(destination)
        self.ack_at = min(self.ack_at, now + self.budget.quickest_ping_seconds)

    def send_claim(self, now: float, claim: Claim) -> None:
        """A line has no priorities to bid for."""

    def can_bypass(self, packet: Packet) -> bool:
        return not packet.shape and self._sender.has_express_room()

    def send_urgent_packet(self, now: float, packet: Packet, priority: int) -> None:
        if self.can_bypass(packet):
            self.credit(packet.destination).spend(now, 1, 1)
            self._sender.submit_express(packet.topic, packet.encode(now), priority, packet)
        else:
            self.send_packet(now, packet, priority)

    def train_bytes(self, now: float) -> float:
        return 0.0

    def unacknowledged_messages(self, topic: MessageType) -> list[bytes]:
        return self._sender.unacknowledged_messages(topic)

    # Turns

    @property
    def awaits_answer(self) -> bool:
        return self._poll is not None

    @property
    def is_unanswered(self) -> bool:
        return self._unanswered > 0

    def awaits_airtime_until(self, now: float) -> float:
        """Until when the link waits for a neighbour that may have spent its duty cycle."""
        is_patient = self._poll and self._unanswered >= PROMPT_POLLS
        return self._line.others_may_send_at(now) if is_patient else now

    @property
    def answer_bytes(self) -> int:
        """A bound on the next frame if it holds no data, for the duty cycle."""
        updates = bool(self._pending_reports or self._pending_weights) * 2 * self._update_space
        return self._line.framing_bytes + _SEALING_BYTES + _ACK_BYTES + updates

    @property
    def _update_space(self) -> int:
        return min(_UPDATE_BYTES, self.datagram_bytes // 4)

    def review(self, now: float, report: Reporter) -> float:
        """Run the link's timers. Returns when the next one is due."""
        reopen_at = self._send_window_updates(now, report) if self._zero_credit else inf
        # An answer that is still arriving is not overdue.
        overdue_at = max(self._poll.overdue_at, self._turns.busy_until) if self._poll else inf
        if now >= overdue_at:
            self._turns.note_unanswered(now)
            self._poll, self._must_poll = None, True
            self._unanswered += 1
            self._turn_frames = FIRST_TURN_FRAMES
        if self._unanswered >= GIVE_UP_POLLS:
            self.close_reason = CloseReason.SILENT
        elif self.session.sent >= LAST_NUMBER:
            self.close_reason = CloseReason.KEYS_SPENT
        if self._poll:
            return min(overdue_at, reopen_at)
        silence_at = self._silence_ends_at(now) + self.rtt
        self._must_poll |= now >= silence_at
        return reopen_at if self._must_poll else min(silence_at, reopen_at)

    def wants_turn_at(self, now: float) -> float:
        """When the link will have something to send unasked, as far as the duty cycle goes."""
        if self._poll:
            return inf
        return now if self._must_poll or self._sender.awaits_ack else self.data_allowed_at(now)

    def data_allowed_at(self, now: float) -> float:
        """When the duty cycle lets some waiting data go, or inf if none waits."""
        for last, share in (Stream.EXPRESS, URGENT_SHARE), (Stream.BULK, DATA_SHARE):
            if self._sender.is_ready(last):
                return self._line.allowed_at(now, self._frame_bytes, share)
        return inf

    def begin_turn(self, now: float, *, is_only_answer: bool) -> None:
        """A turn that follows an unanswered one is a bare poll, since its data may have arrived.
        A mere answer, on a line that others wait for, is one frame of control messages."""
        seconds = max(TURN_SECONDS, TURN_LATENCIES * self.times.latency.smoothed)
        frames_left = min(self._turn_frames, max(int(seconds / self._frame_seconds), 1))
        frames_left, self._lowest = (
            (1, Stream.CONTROL) if is_only_answer else (frames_left, Stream.BULK)
        )
        has_data = not (self._poll or self._unanswered)
        self._began_at, self._nominal, self._frames_left = now, 0.0, frames_left * has_data
        self._first = self.session.sent

    def next_frame(self, now: float, report: Reporter) -> Outgoing:
        sender, counter = self._sender, self.session.sent
        payload = self._control_payload(now, report)
        pieces: tuple[serial.Piece, ...] = ()
        if self._frames_left and (last := self._last_stream(now, 1)) is not None:
            space = self.datagram_bytes - _SEALING_BYTES - len(payload.encode())
            pieces = sender.take_pieces(space, last)
            self._frames_left -= 1
        last = self._last_stream(now, 2) if pieces and self._frames_left else None
        has_more = last is not None and sender.is_ready(last, ahead=1)
        needs_ack = bool(pieces) or (not self._poll and (sender.awaits_ack or self._must_poll))
        payload = payload._replace(pieces=pieces, is_poll=needs_ack and not has_more)
        datagram = serial.shorten(self.session.seal(payload.encode()))
        sender.note_sent(counter, len(datagram), pieces)
        self._nominal += self._line.seconds(len(datagram) + self._line.framing_bytes)
        if payload.is_poll:
            self._await_answer(now, counter)
        return Outgoing(datagram, has_more, payload.is_poll)

    def _last_stream(self, now: float, frames_ahead: int) -> Stream | None:
        """The lowest stream for which the duty cycle allows this many more frames."""
        size = frames_ahead * self._frame_bytes
        if self._line.allowed_at(now, size, DATA_SHARE) <= now:
            return self._lowest
        is_allowed = self._line.allowed_at(now, size, URGENT_SHARE) <= now
        return min(self._lowest, Stream.EXPRESS) if is_allowed else None

    def _control_payload(self, now: float, report: Reporter) -> Payload:
        """The ACK that is owed, if any, with the queue reports and weights that wait."""
        if self.ack_at == inf and not self._pending_weights:
            return Payload()
        self.ack_at, received, updates = inf, self.session.received, b""
        space = self._update_space
        if self._pending_reports:
            reports = self._take_reports(now, report, frames.reports_within(space))
            updates = frames.encode_reports(reports)
            self.ack_at = now if self._pending_reports else inf
        updates += self._take_updates(space)
        ack = SerialAck(received.highest, received.missing) if received.highest >= 0 else None
        return Payload(ack, updates)

    def _await_answer(self, now: float, counter: int) -> None:
        """The answer may have to wait out a garbled poll. The wait is partly random, so that two
        nodes whose turns have collided do not collide again."""
        timeout = self.times.timeout(self._nominal) + self._line.delay(self._frame_bytes)
        overdue_at = max(self._began_at + timeout, self._turns.sending_until)
        slack = (2 + 2 * fraction(self._random)) * self._turns.pause
        overdue_at += slack * POLL_BACKOFF**self._unanswered
        if self._unanswered >= PROMPT_POLLS:
            overdue_at = max(overdue_at, self._line.others_may_send_at(now))
        self._poll = _Poll(self._first, counter, self._began_at, self._nominal, overdue_at)
        self._must_poll = False

    # Receiving

    def receive(self, now: float, sender: Address, batch: list[bytes]) -> list[Message]:
        messages = []
        for datagram in batch:
            try:
                payload = Payload.decode(self.session.open(datagram)[1])
                updates = frames.decode(payload.updates)
            except RejectedError as rejected:
                self._output.drop(rejected.reason)
                continue
            self.heard_at = now
            if payload.ack:
                self._acknowledge(now, payload.ack, len(datagram))
            for update in updates:
                if isinstance(update, QueueReport):
                    self.note_report(update)
                elif isinstance(update, Weight):
                    self._note_weight(update)
            if payload.is_poll:
                self.ack_at = now
            elif payload.pieces:  # in case the poll is lost
                self.ack_at = now + self._turns.pause + self._frame_seconds
            if payload.is_goodbye:
                self.close_reason = CloseReason.SAID_GOODBYE
            messages += self._take_pieces(payload.pieces)
        return messages

    def _take_pieces(self, pieces: tuple[serial.Piece, ...]) -> list[Message]:
        try:
            return [m for n, offset, data in pieces for m in self._streams[n].accept(offset, data)]
        except RejectedError as rejected:
            self._output.drop(rejected.reason)
            self.close_reason = CloseReason.MISBEHAVED
            return []

    def _acknowledge(self, now: float, ack: SerialAck, size: int) -> None:
        last = self.session.sent - 1
        highest = last - (last - ack.highest) % COUNTER_WRAP
        self._note_acknowledged(self._sender.acknowledge(highest, ack.missing))
        self._unanswered, self._must_poll, poll = 0, False, self._poll
        if poll and highest >= poll.first:
            self._turns.judge_guard(has_failed=bool(ack.missing >> highest - poll.first & 1))
        if poll and highest >= poll.counter:
            nominal = poll.nominal + self._line.seconds(size)
            self._turns.note_answered()
            self.times.sample(nominal, now - poll.began_at)
            self._turn_frames = min(2 * self._turn_frames, MAX_UNACKED_FRAMES)
            self._poll = None
        elif poll and now >= poll.began_at + poll.nominal + self.times.latency.lowest:
            self._poll = None  # the turn's end was lost; the next poll will show how much
