"""Links on one serial port: frames what is sent and read, and gives each link its turns."""

from collections.abc import Collection, Sequence
from math import inf
from typing import Any, NamedTuple

from ferryd.protocol.common.address import Address
from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.randomness import RandomBytes, fraction
from ferryd.protocol.common.settings import MIN_FRAME_BYTES, Framing, SerialSettings
from ferryd.protocol.link.base import Reporter
from ferryd.protocol.link.budget import HANDSHAKE_BYTES, ControlBudget
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.radio.interface import RadioInterface
from ferryd.protocol.radio.provider import Attempt, LinkProvider
from ferryd.protocol.security.handshake import Established
from ferryd.protocol.wire import serial
from ferryd.protocol.wire.codec import DatagramKind, RejectedError
from ferryd.protocol.wire.serial import Deframer, Frame, Turn

from .duty_cycle import ACK_SHARE, HOUR, AirtimeLedger
from .line import Line
from .link import SerialLink
from .turns import FIRST_GUARD_SECONDS, Turns

LINE = Address("another node", 0)
"""The sender of whatever is heard. A line has no addresses: a frame names its session."""
KEEPALIVE_SECONDS = 600.0
"""The shortest interval between the beacons of a node that has its links. A node that starts
announces itself, and a link in use misses its ACKs at once, so these only confirm an idle link."""
MAX_WAITING_DATAGRAMS = 8
"""The most beacons and handshake datagrams that wait for the line. Further ones are dropped."""
CONTENTION_SLOTS = 2
"""About how many slots go by, idle or in collisions, for each turn on a line that many share."""
NOISE_BYTES = 100
"""This many bytes without a good frame are reported. It is two beacons, so that one that is
garbled by chance, or cut short by our start, is not."""


class _Waiting(NamedTuple):
    """A beacon or a handshake datagram that waits for the line."""

    datagram: bytes
    is_unicast: bool
    ready_at: float
    introduction: Sequence[bytes]  # datagrams that go before it, in the same turn


class SerialProvider(LinkProvider[SerialLink]):
    min_beacon_seconds = 2.0  # a handshake at 9,600 bit/s is done before the next beacon
    max_prompt_nodes = 2  # answers to one beacon would collide
    min_datagram_bytes = MIN_FRAME_BYTES - serial.overhead_bytes(Framing.KISS)

    def __init__(
        self,
        now: float,
        settings: SerialSettings,
        given_rate: float,
        ledger: AirtimeLedger,
        random: RandomBytes,
        output: OutputBuffer,
    ) -> None:
        self._line = line = Line(settings, given_rate, ledger)
        budget = ControlBudget(
            now,
            self._turn_overhead_bytes(nodes=1),
            line.rate,
            duty_cycle=settings.duty_cycle,
            min_beacon_seconds=KEEPALIVE_SECONDS,
            latency=FIRST_GUARD_SECONDS,
        )
        super().__init__(settings.device, line.datagram_bytes, budget)
        self._turns = Turns(
            now,
            line.unheard_seconds,
            line.slot_seconds,
            budget,
            random,
            is_full_duplex=settings.is_full_duplex,
        )
        self._random = random
        self._output = output
        self._deframer = Deframer(settings.framing)
        self._waiting: list[_Waiting] = []
        self._heard_flags = Turn(0)  # of the frame that is being handled
        self._links: Collection[SerialLink] = ()
        self._holder: SerialLink | None = None  # the link whose turn is under way
        self._last_holder: SerialLink | None = None
        self._next_frame_at = now  # within a turn
        self._received_bytes = self._frames = self._garbled_frames = 0
        self._noise_bytes = 0  # since the last good frame

    def _turn_overhead_bytes(self, nodes: int) -> int:
        """What a turn costs the line beside its datagram, as that many bytes. Each datagram of
        control traffic is a turn of its own."""
        line = self._line
        seconds = line.seconds(0) + FIRST_GUARD_SECONDS + line.delay(HANDSHAKE_BYTES // 2)
        seconds += CONTENTION_SLOTS * line.slot_seconds * (nodes > 2)
        return line.framing_bytes + round(seconds * line.rate)

    @property
    def is_idle(self) -> bool:
        return not self._waiting

    def send(self, now: float, to: Address | None, datagram: bytes, attempt: Attempt) -> None:
        if to and self.budget.nodes <= 2:
            self._waiting.clear()  # they were for the same node, and this is later
        if attempt.is_repeat:
            is_answer = datagram[0] == DatagramKind.WELCOME or self.budget.nodes <= 2
            self._turns.note_handshake_repeated(is_answer=is_answer)
        # Nodes that are switched on together would otherwise beacon in step.
        delay = 0.0 if to else 2 * fraction(self._random) * self._turns.pause
        position = 0 if datagram[0] == DatagramKind.WELCOME else len(self._waiting)
        waiting = _Waiting(datagram, to is not None, now + delay, attempt.introduction)
        self._waiting.insert(position, waiting)
        if len(self._waiting) > MAX_WAITING_DATAGRAMS:
            self._waiting.pop()
            self._output.drop(Drop.SEND_FAILED)

    def make_link(
        self, now: float, established: Established, address: Address, *, is_contact: bool
    ) -> SerialLink:
        # What waits was meant to bring about this link, unless there are other nodes to find.
        if self.budget.nodes <= 2:
            self._waiting.clear()
        seconds = now - established.started_at
        if Turn.AGAIN in self._heard_flags:  # the time includes the initiator's wait for an ACK
            seconds = min(seconds, self.budget.handshake_rtt)
        parts = (self._line, self._turns, self.budget, self._random, self._output)
        return SerialLink(now, established, address, *parts, seconds, is_contact=is_contact)

    # Sending

    def flush(self, now: float, links: Collection[SerialLink], report: Reporter) -> float:
        self._links = links
        self.budget.note_overhead(self._turn_overhead_bytes(self.budget.nodes))
        if self._holder not in links:
            self._holder = None
        self._turns.note_stretch(min((link.times.worst_stretch for link in links), default=1.0))
        if links and self._line.allowance < inf and not self._line.is_rate_given:
            self._line.stretch = min(link.times.stretch for link in links)
        timers_at = min((link.review(now, report) for link in links), default=inf)
        if any(link.close_reason for link in links):
            return now
        if self._holder is None:
            at, link = self._next_turn(now)
            if link and at <= now and link.ack_at > now:
                at = self._turns.contend(now)
            if at > now:
                return min(at, timers_at)
            if link is None:
                datagram, is_unicast, _, introduction = self._waiting.pop(0)
                for each in introduction:
                    self._write(now, Frame(Turn.MORE, each), None)
                self._write(now, Frame(Turn(Turn.ASKS * is_unicast), datagram), None)
                return now
            self._turns.begin(now)
            link.begin_turn(now, is_only_answer=now < self._turns.start_at(is_answer=False))
            self._holder = self._last_holder = link
        elif now < self._next_frame_at:
            return min(self._next_frame_at, timers_at)
        datagram, has_more, is_poll = self._holder.next_frame(now, report)
        self._write(
            now, Frame(Turn(Turn.MORE * has_more | Turn.ASKS * is_poll), datagram), self._holder
        )
        self._holder = self._holder if has_more else None
        return now  # the node must top up the link before the next frame

    def _next_turn(self, now: float) -> tuple[float, SerialLink | None]:
        """When the next turn starts, and whose it is: a link's, or else the first datagram's that
        waits. An ACK goes first, and the links take the other turns in rotation."""
        turns, line, links = self._turns, self._line, list(self._links)
        if self._last_holder in links:
            first = links.index(self._last_holder) + 1
            links = links[first:] + links[:first]
        answer_at, clear_at = turns.start_at(is_answer=True), turns.start_at(is_answer=False)
        legal_at = {link: line.allowed_at(now, link.answer_bytes, ACK_SHARE) for link in links}
        choices: list[tuple[float, SerialLink | None]] = [
            (max(link.ack_at, answer_at, legal_at[link]), link) for link in links
        ]
        if self._waiting:
            datagram, is_unicast, ready_at, introduction = self._waiting[0]
            is_welcome = datagram[0] == DatagramKind.WELCOME
            at = answer_at if is_welcome else clear_at
            size = sum(len(each) + line.framing_bytes for each in (*introduction, datagram))
            legal = line.allowed_at(now, size, ACK_SHARE)
            if is_unicast or not any(link.awaits_answer for link in links):
                choices.append((max(at, ready_at, legal), None))
        choices += [
            (max(link.wants_turn_at(now), clear_at, legal_at[link]), link) for link in links
        ]
        return min(choices, key=lambda choice: max(choice[0], now), default=(inf, None))

    def _write(self, now: float, frame: Frame, link: SerialLink | None) -> None:
        """Write a frame. The next of its turn follows once this one has begun to leave."""
        frame = frame._replace(
            flags=Turn(frame.flags | Turn.AGAIN * bool(link and link.is_unanswered))
        )
        self._next_frame_at = max(self._turns.sending_until, now)
        seconds = self._line.write(now, frame, self._output)
        seconds = link.times.pace(seconds) if link else seconds
        self._turns.sent(now, seconds, self._line.delay(len(frame.datagram)), frame.flags)

    # Receiving

    def receive(self, now: float, data: bytes, interface: RadioInterface[SerialLink]) -> None:
        """Pass the datagrams in what has been read to the interface."""
        self._received_bytes += len(data)
        self._noise_bytes += len(data)
        frames = self._deframer.feed(data)
        for frame in frames:
            self._turns.heard_bytes(now)
            if frame is None:
                self._garbled_frames += 1
                self._output.drop(Drop.GARBLED)
                continue
            self._frames, self._noise_bytes = self._frames + 1, 0
            self._line.note_heard(now, len(frame.datagram) + self._line.framing_bytes)
            self._heard_flags = frame.flags
            try:
                self._deliver(now, frame, interface)
            except RejectedError as rejected:
                self._output.drop(rejected.reason)
            else:
                if frame.is_session:
                    self._turns.judge_guard(has_failed=Turn.AGAIN in frame.flags)
            self._turns.heard_frame(now, frame.flags)
        if self._deframer.is_in_frame:
            self._turns.heard_bytes(now)
        is_long = self._noise_bytes > NOISE_BYTES + self._line.datagram_bytes
        is_noise = is_long or (None in frames and self._noise_bytes > NOISE_BYTES)
        if is_noise and not interface.links:
            interface.diagnosis.note_garbled(now)

    def _deliver(self, now: float, frame: Frame, interface: RadioInterface[SerialLink]) -> None:
        if not frame.is_session:
            interface.receive(now, LINE, frame.datagram)
            return
        indexes = [i for i in interface.session_indexes() if serial.is_for(frame.datagram, i)]
        if not indexes:
            raise RejectedError(Drop.NO_SESSION)
        for index in indexes:
            link = interface.links_by_index.get(index)
            highest = link.session.received.highest if link else -1
            interface.receive(now, LINE, serial.lengthen(frame.datagram, index, highest))

    def status(self, now: float) -> dict[str, Any]:
        line, links = self._line, self._links
        allowed = [at for link in links if (at := link.data_allowed_at(now)) < inf]
        allowed += [
            line.allowed_at(now, len(each.datagram), ACK_SHARE) for each in self._waiting[:1]
        ]
        wait = min(max(allowed, default=now) - now, HOUR)
        answer_wait = max((link.awaits_airtime_until(now) for link in links), default=now) - now
        datagram_bytes = min((link.datagram_bytes for link in links), default=line.datagram_bytes)
        stretch = min((link.times.stretch for link in links), default=1.0)
        return super().status(now) | {
            "bytes_per_second": round(line.rate / stretch),
            "sent_bytes": line.sent_bytes,
            "received_bytes": self._received_bytes,
            "frames": self._frames,
            "garbled_frames": self._garbled_frames,
            "frame_bytes": datagram_bytes + serial.overhead_bytes(line.settings.framing),
            "airtime": round(line.ledger.spent(now), 3),
            "airtime_limit": line.allowance if line.allowance < inf else None,
            "waits_for_airtime": round(wait, 3) or None,
            "waits_for_neighbour": round(answer_wait, 3) or None,
        }
