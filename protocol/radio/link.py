"""A link over UDP on a local interface, radio or Ethernet: a session with a neighbour, and its ARQ.

A *queue report* gives the length of one destination's queue, and the flow-control credit granted
for it.
"""

from math import inf

from ferryd.protocol.common.address import Address
from ferryd.protocol.common.events import CloseReason, SmallerFrames
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.common.settings import Mode
from ferryd.protocol.link.arq_receiver import AckScheduler, Reassembler
from ferryd.protocol.link.arq_sender import ArqSender
from ferryd.protocol.link.base import FILE_DATA_SHARE, Reporter
from ferryd.protocol.link.budget import ControlBudget
from ferryd.protocol.link.contention import ChannelContention, contend_as_equals
from ferryd.protocol.link.idle import IdleLink
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.security.handshake import Established
from ferryd.protocol.security.session import LAST_NUMBER, OVERHEAD_BYTES
from ferryd.protocol.wire import frames
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.frames import (
    Ack,
    Claim,
    Frame,
    Goodbye,
    Message,
    MessageType,
    Ping,
    QueueReport,
    Weight,
)
from ferryd.protocol.wire.packet import HEADER_BYTES, Packet
from ferryd.scheduler.queueing.access_class import BEST_EFFORT, VIDEO, VOICE

from .session_link import DISTANT_SECONDS, SessionLink


class RadioLink(SessionLink):
    def __init__(
        self,
        now: float,
        established: Established,
        interface: str,
        address: Address,
        datagram_bytes: int,
        output: OutputBuffer,
        contention: ChannelContention,
        budget: ControlBudget,
        *,
        is_contact: bool,
    ) -> None:
        hello = established.hello
        sender = ArqSender(min(datagram_bytes, hello.datagram_bytes), now - established.started_at)
        super().__init__(
            now, established, interface, address, sender, contention, budget, is_contact=is_contact
        )
        self._output = output
        self._sender = sender
        self._acks = AckScheduler()
        self._reassembler = Reassembler(output)
        self._next_ping_at = -inf
        if budget.given_rate:
            sender.expect_rate(budget.given_rate)

    @property
    def rtt(self) -> float:
        return self._sender.rtt.smoothed

    @property
    def min_rtt(self) -> float:
        """The lowest RTT so far, or 0 before the first sample. The handshake counts, since on a
        short contact every later round trip may wait behind data."""
        return min(self._sender.rtt.lowest, self._sender.first_rtt)

    @property
    def handshake_rate(self) -> float:
        return self.budget.handshake_bytes / max(self._sender.first_rtt, 1e-6)

    @property
    def known_rate(self) -> float:
        """Round trips show only a lower bound. That is taken for the rate if no terrestrial or
        geostationary path is so long, and the link is poor for either reason. It is also taken in
        a crowd, which cannot afford a probe for every link."""
        budget, is_poor = self.budget, self.is_distant and not self.is_contact
        is_enough = is_poor or (self.is_in_crowd and not self.is_visit)
        return FILE_DATA_SHARE * (budget.given_rate or is_enough * budget.measured_rate)

    @property
    def delivery_rate(self) -> float:
        return self._sender.delivery.bytes_per_second

    @property
    def queue_seconds(self) -> float:
        return self._sender.queue_seconds

    @property
    def datagram_bytes(self) -> int:
        return self._sender.datagram_bytes

    def idle(self) -> IdleLink | None:
        if min(self._sender.probe_at, self._acks.ack_at) < inf or self._sender.is_ready():
            return None
        return IdleLink(self.secrets, self._sender.next_number)

    # Sending

    def confirm(self, now: float) -> None:
        self._acks.ack_now(now)

    def resume(self, now: float) -> None:
        """Go on now that the carrier is back. Both ends send an ACK at once, which shows the other
        what the break has cut off."""
        self._sender.resume(now, self.session.sent)
        self._acks.ack_now(now)
        super().resume(now)

    def expect_rate(self, bytes_per_second: float) -> None:
        if bytes_per_second:
            self._sender.expect_rate(bytes_per_second)

    def unacknowledged_messages(self, topic: MessageType) -> list[bytes]:
        return self._sender.unacknowledged_messages(topic)

    def can_bypass(self, packet: Packet) -> bool:
        return not packet.shape and self._sender.can_bypass(HEADER_BYTES + len(packet.payload))

    def send_urgent_packet(self, now: float, packet: Packet, priority: int) -> None:
        if self.can_bypass(packet):
            self.credit(packet.destination).spend(now, 1, 1)
            self._sender.submit_bypassing(packet.topic, packet.encode(now), packet)
            self.needs_flush = True
        else:
            self.send_packet(now, packet, priority)

    def send_claim(self, now: float, claim: Claim) -> None:
        super().send_claim(now, claim)
        self._contends_as_equal = self.mode is Mode.CARRY and contend_as_equals(
            claim.own, self.contention.best_other_bid, self.min_rtt
        )

    def send_report(self, now: float, destination: NodeId) -> None:
        self.schedule_report(destination)
        self._acks.ack_now(now)
        self.needs_flush = True

    def flush(self, now: float, report: Reporter) -> None:
        """Send whatever is due."""
        reopen_at = self._send_window_updates(now, report) if self._zero_credit else inf
        sender, acks, session = self._sender, self._acks, self.session
        sender.stretch_window(now)
        is_held = now < sender.pacer.busy_until
        if not is_held or (sender.is_ready() and not sender.has_little_to_send()):
            self._send_due(now, report)
        due_at = sender.pacer.busy_until
        if due_at <= now:
            due_at = min(acks.ack_at, self._update_at)
        if now >= (probe_at := self._probe_at(now)):
            if sender.has_given_up(now):
                self.close_reason = CloseReason.SILENT
            else:
                self._transmit(sender.probe(now, session.sent), sender.priority)
                sender.expect_crowd(self.budget.queueing_seconds)
                self._next_ping_at = now + self.budget.probe_spacing
            probe_at = self._probe_at(now)
        if session.sent >= LAST_NUMBER or sender.next_number >= LAST_NUMBER:
            self.close_reason = CloseReason.KEYS_SPENT
        self.due_at = min(probe_at, due_at, reopen_at)
        # Keep polling while any queue grants the neighbour no credit, since it may soon drain.
        self.needs_flush = bool(self._zero_credit)

    def _send_due(self, now: float, report: Reporter) -> None:
        sender, acks = self._sender, self._acks
        if sender.is_ready():
            sender.sort_bulk_frames()
        while sender.is_ready():
            data = sender.next_datagram(now, self.session.sent)
            if (acks.ack_at < inf or self._update_at < inf) and self._can_carry_ack(
                sender.priority
            ):
                data = self._piggyback(now, data, report)
            self._transmit(data, sender.priority)
        while now >= acks.ack_at or now >= self._update_at:
            self._transmit(self._piggyback(now, b"", report), VOICE)

    def say_goodbye(self, now: float) -> None:
        self._transmit(frames.GOODBYE, VOICE)

    def _transmit(self, data: bytes, priority: int) -> None:
        # In a crowd, the empty datagram that ends a handshake goes as the rest of it did.
        avoids_arp = self.is_distant or (self.began_in_crowd and not (data or self.session.sent))
        datagram = self.session.seal(data)
        self._output.send(self.interface, self.address, datagram, priority, avoids_arp)

    def _probe_at(self, now: float) -> float:
        """When to ping: once an ACK is overdue or, on an idle link, after too long a silence."""
        sender = self._sender
        if sender.probe_at < inf:
            return max(sender.probe_at, self._next_ping_at)
        return self._silence_ends_at(now) + sender.rtt.timeout + sender.pacer.datagram_seconds

    def _can_carry_ack(self, priority: int) -> bool:
        """Will a datagram of this priority leave soon enough for an ACK to go with it?"""
        return priority <= (VIDEO if self.contention.best_other_bid else BEST_EFFORT)

    def _piggyback(self, now: float, data: bytes, report: Reporter) -> bytes:
        """Prepend pending control frames to `data`, if they fit in the datagram: the ACK with its
        queue reports, the fairness weights, and our bid for priority on the channel."""
        space = self._sender.datagram_bytes - OVERHEAD_BYTES
        if self._acks.ack_at < inf:
            ack_bytes = frames.ack_bytes(self.session.received.missing, len(self._pending_reports))
            if len(data) + ack_bytes <= space:
                data = self._ack(now, report) + data
        if self._update_at < inf:
            data = self._take_updates(space - len(data)) + data
        return data

    def _ack(self, now: float, report: Reporter) -> bytes:
        """Encode an ACK frame, and the pending queue reports."""
        received = self._acks.ack(now, self.session.received)
        ack = frames.encode_ack(received) if received else b""
        if not self._pending_reports:
            return ack
        return ack + frames.encode_reports(self._take_reports(now, report, frames.MAX_REPORTS))

    # Receiving

    def receive(self, now: float, sender: Address, batch: list[bytes]) -> list[Message]:
        """Decrypt and handle this session's datagrams. Returns the new, complete messages."""
        session, received, messages = self.session, self.session.received, []
        for datagram in batch:
            try:
                counter, data = session.open(datagram)
                decoded = frames.decode(data)
            except RejectedError as rejected:
                self._output.drop(rejected.reason)
                continue
            self.heard_at, self.needs_flush = now, True
            if is_newest := counter == received.highest:
                self.address = sender
            # The ACK is urgent if this is the newest datagram, and the previous one is missing.
            to_ack, urgent = 0, is_newest and received.missing & 0b10 > 0
            for frame in decoded:
                if isinstance(frame, Message):
                    to_ack += 1
                    if whole := self._reassembler.accept(frame):
                        messages.append(whole)
                elif isinstance(frame, Ping):
                    to_ack, urgent = to_ack + 1, True
                else:
                    self._on_control_frame(now, frame, is_newest=is_newest)
            if to_ack:
                queue = self._sender.standing_queue_seconds()
                self._acks.schedule_ack(now, counter, to_ack, urgent=urgent, queue_seconds=queue)
        return messages

    def _on_control_frame(self, now: float, frame: Frame, *, is_newest: bool) -> None:
        """Handle a frame other than a message or a ping. Queue reports and channel bids (claims)
        are ignored unless they come in the newest datagram, since older ones are stale."""
        if isinstance(frame, Ack):
            self._acknowledge(now, frame)
        elif isinstance(frame, QueueReport) and is_newest:
            self.note_report(frame)
        elif isinstance(frame, Claim) and is_newest:
            self.used_at = now if frame.own else self.used_at
            self.contention.hear(now, self, frame)
        elif isinstance(frame, Weight):
            self._note_weight(frame)
        elif isinstance(frame, Goodbye):
            self.close_reason = CloseReason.SAID_GOODBYE

    def _acknowledge(self, now: float, ack: Ack) -> None:
        datagram_bytes = self._sender.datagram_bytes
        self._note_acknowledged(self._sender.acknowledge(now, ack))
        size, seconds = self._sender.last_flight
        if seconds:
            # What was acknowledged has crossed the channel in that time, and so has this ACK.
            overhead = 2 * self.budget.header_bytes + OVERHEAD_BYTES
            self.budget.note_rate((size + overhead) / seconds)
            self.is_distant = self.is_distant and seconds > DISTANT_SECONDS
        if self._sender.datagram_bytes != datagram_bytes:
            self._output.emit(SmallerFrames(self.peer.name, self.interface, self.datagram_bytes))
