"""A session with one neighbour on one interface: a reliable hop, and the room at its far end."""

from collections.abc import Callable
from itertools import islice
from math import inf
from typing import TypeAlias

from ferryd.scheduler.bidding import USUAL_WEIGHT
from ferryd.scheduler.carry import LEAST_ROOM, Credit
from ferryd.scheduler.priority import BEST_EFFORT, VIDEO, VOICE

from . import frames
from .beacon import Beacon
from .events import Parting, SmallerFrames, Tally
from .floor import Floor
from .frames import Ack, Claim, Goodbye, Message, Ping, Report, Topic, Weight
from .handshake import Agreement
from .hop_receiver import HopReceiver
from .hop_sender import HopSender
from .names import NodeId
from .outbox import Address, Outbox
from .packet import Packet
from .session import LAST_NUMBER, OVERHEAD_BYTES

MAX_CREDITS = 8192

MISSED_BEACONS = 2.2
CONTACT_SILENCE_SECONDS = 0.5
"""After either, a silent neighbour is probed. Only unanswered probes end a link."""

NEWS_DELAY_SECONDS = 0.005
"""How long a weight or a claim waits for a datagram with space for it, before it goes alone."""
LEAST_TURNS = 1 / 32
"""Whatever their weights, packets and files each get this share of a link that both want."""
_FAINTEST_WEIGHT = 1e-12

Reporter: TypeAlias = Callable[[float, "Link", NodeId], Report]


class Link:
    def __init__(
        self,
        now: float,
        agreement: Agreement,
        interface: str,
        address: Address,
        datagram_bytes: int,
        outbox: Outbox,
        floor: Floor,
        *,
        is_contact: bool,
    ) -> None:
        self.peer = agreement.hello.peer
        self.neighbour = self.peer.id
        self.mode = agreement.hello.mode
        self.floor = floor
        self.weights: dict[NodeId, float] = {}  # behind its packets, by their destination
        self.session = agreement.session
        self.interface = interface
        self.address = address
        self.is_contact = is_contact
        self.tally = Tally(since=now)
        self.parting: Parting | None = None  # set once the link should end
        self.heard_at = now
        self.beacon_serial = agreement.hello.serial  # anything up to here is older than the link
        self.due_at = now  # before this, `flush` has nothing to do unless the link is stirred
        self.is_stirred = True
        self._outbox = outbox
        self._sender = HopSender(
            min(datagram_bytes, agreement.hello.datagram_bytes), now - agreement.asked_at
        )
        self.has_room = self._sender.has_room
        self._receiver = HopReceiver(outbox)
        self._silence_allowed = CONTACT_SILENCE_SECONDS + self._sender.rtt.timeout
        self.credits: dict[NodeId, Credit] = {}
        self._reports_owed: dict[NodeId, None] = {}
        self._refused: dict[NodeId, None] = {}  # destinations for which we have granted no room
        self._weights_owed: dict[NodeId, float] = {}
        self._claim_owed: Claim | None = None
        self._news_at = inf
        self._shares = {False: USUAL_WEIGHT, True: USUAL_WEIGHT}  # of packets, and of files

    @property
    def rtt(self) -> float:
        return self._sender.rtt.smoothed

    @property
    def queue_seconds(self) -> float:
        return self._sender.queue_seconds

    @property
    def datagram_bytes(self) -> int:
        return self._sender.datagram_bytes

    # Sending

    def credit(self, destination: NodeId) -> Credit:
        credit = self.credits.get(destination)
        if credit is None:
            # A neighbour takes whatever is addressed to itself.
            credit = Credit(room=frames.MAX_COUNT if destination == self.neighbour else LEAST_ROOM)
            self.credits[destination] = credit
        return credit

    def send_packet(self, now: float, packet: Packet, priority: int) -> None:
        credit = self.credit(packet.stop or packet.destination)
        credit.unacked += 1
        credit.used_at = now
        self._sender.submit(packet.topic, packet.encode(now), priority, packet)
        self.is_stirred = True

    def send_message(self, topic: Topic, body: bytes) -> None:
        self._sender.submit(topic, body, VIDEO if self.floor.rival else BEST_EFFORT)
        self.is_stirred = True

    def has_bulk_room(self) -> bool:
        return self._sender.has_bulk_room()

    def is_sending_bulk(self) -> bool:
        return self._sender.is_sending_bulk()

    def send_bulk(self, topic: Topic, body: bytes, priority: int) -> None:
        """A message that takes turns with the others by the datagram."""
        self._sender.submit(topic, body, priority, is_bulk=True)
        self.is_stirred = True

    def share_turns(self, weight: float, *, for_files: bool = False) -> None:
        self._shares[for_files] = weight or USUAL_WEIGHT
        if not for_files:
            self._sender.has_rivals = weight > 0
        share = self._shares[True] / sum(self._shares.values())
        self._sender.bulk_share = min(max(share, LEAST_TURNS), 1 - LEAST_TURNS)

    def tell_weight(self, now: float, destination: NodeId, weight: float) -> None:
        self._weights_owed[destination] = weight
        self._news_at, self.is_stirred = min(self._news_at, now + NEWS_DELAY_SECONDS), True

    def tell_claim(self, now: float, claim: Claim) -> None:
        self._claim_owed = claim
        self._news_at, self.is_stirred = min(self._news_at, now + NEWS_DELAY_SECONDS), True

    def tell_report(self, now: float, destination: NodeId) -> None:
        """Send an ACK with this report, whether or not there is anything to acknowledge."""
        self.owe_report(destination)
        self._receiver.ack_at, self.is_stirred = now, True

    def flush(self, now: float, report: Reporter) -> None:
        """Send whatever is due."""
        if self._refused:
            self._reopen(now, report)
        sender, receiver, session = self._sender, self._receiver, self.session
        while sender.is_ready():
            data = sender.next_datagram(now, session.sent)
            if (receiver.ack_at < inf or self._news_at < inf) and self._is_prompt(sender.priority):
                data = self._with_company(now, data, report)
            self._transmit(data, sender.priority)
        while now >= receiver.ack_at or now >= self._news_at:
            self._transmit(self._with_company(now, b"", report), VOICE)
        if now >= (probe_at := self._probe_at()):
            if sender.has_given_up(now):
                self.parting = Parting.SILENT
            else:
                self._transmit(sender.probe(now, session.sent), sender.priority)
            probe_at = self._probe_at()
        if session.sent >= LAST_NUMBER or sender.next_number >= LAST_NUMBER:
            self.parting = Parting.KEYS_SPENT
        self.due_at = min(probe_at, receiver.ack_at, self._news_at)
        self.is_stirred = bool(self._refused)  # room may open at any time

    def say_goodbye(self) -> None:
        self._transmit(frames.GOODBYE, VOICE)

    def unacknowledged(self) -> list[Packet]:
        return self._sender.unacknowledged()

    def _transmit(self, data: bytes, priority: int) -> None:
        self._outbox.send(self.interface, self.address, self.session.seal(data), priority)

    def _probe_at(self) -> float:
        probe_at = self._sender.probe_at
        return probe_at if probe_at < inf else self.heard_at + self._silence_allowed

    def _is_prompt(self, priority: int) -> bool:
        """Will a datagram of this priority leave soon enough for an ACK to go with it?"""
        return priority <= (VIDEO if self.floor.rival else BEST_EFFORT)

    def _with_company(self, now: float, data: bytes, report: Reporter) -> bytes:
        """Add whatever we owe the neighbour, as far as there is space."""
        space = self._sender.datagram_bytes - OVERHEAD_BYTES
        if self._receiver.ack_at < inf:
            ack_bytes = frames.ack_bytes(self.session.received.missing, len(self._reports_owed))
            if len(data) + ack_bytes <= space:
                data = self._ack(now, report) + data
        if self._news_at < inf:
            told = dict(islice(self._weights_owed.items(), frames.MAX_REPORTS))
            news = frames.encode_weights(told) if told else b""
            news += frames.encode_claim(self._claim_owed) if self._claim_owed else b""
            if len(data) + len(news) <= space:
                data, self._claim_owed = news + data, None
                for destination in told:
                    del self._weights_owed[destination]
                self._news_at = self._news_at if self._weights_owed else inf
        return data

    def _ack(self, now: float, report: Reporter) -> bytes:
        received = self._receiver.ack(now, self.session.received)
        ack = frames.encode_ack(received) if received else b""
        if not self._reports_owed:
            return ack
        reports = []
        for destination in list(self._reports_owed)[: frames.MAX_REPORTS]:
            del self._reports_owed[destination]
            reports.append(latest := report(now, self, destination))
            if not latest.room:
                self._refused[destination] = None
        return ack + frames.encode_reports(reports)

    def _reopen(self, now: float, report: Reporter) -> None:
        """A neighbour with no room sends nothing, and so draws no ACK: tell it reliably."""
        for destination in list(self._refused):
            latest = report(now, self, destination)
            if latest.room >= LEAST_ROOM:
                del self._refused[destination]
                self.send_message(Topic.REOPEN, frames.encode_report(latest))

    # Receiving

    def receive(self, now: float, sender: Address, counter: int, data: bytes) -> list[Message]:
        """Take the frames of an authentic datagram. Returns its new, whole messages."""
        self.heard_at, self.is_stirred = now, True
        is_newest = counter == self.session.received.highest
        if is_newest:
            self.address = sender
        messages = []
        to_ack = 0
        urgent = is_newest and bool(self.session.received.missing & 0b10)  # shows a loss
        for frame in frames.decode(data):
            if isinstance(frame, Message):
                to_ack += 1
                if whole := self._receiver.accept(frame):
                    messages.append(whole)
            elif isinstance(frame, Ack):
                self._acknowledge(now, frame)
            elif isinstance(frame, Report):
                if is_newest:
                    self.note_report(frame)
            elif isinstance(frame, Claim):
                if is_newest:
                    self.floor.hear(now, self, frame)
            elif isinstance(frame, Weight):
                if self._reported_credit(frame.destination):
                    self.weights[frame.destination] = max(frame.weight, _FAINTEST_WEIGHT)
            elif isinstance(frame, Ping):
                to_ack += 1
                urgent = True
            elif isinstance(frame, Goodbye):
                self.parting = Parting.SAID_GOODBYE
        if to_ack:
            self._receiver.owe_ack(now, counter, to_ack, urgent=urgent)
        return messages

    def note_report(self, report: Report) -> None:
        if credit := self._reported_credit(report.destination):
            credit.backlog, credit.room = report.backlog, report.room
            credit.delay = report.delay_millis / 1000

    def note_beacon(self, now: float, beacon: Beacon) -> None:
        self.heard_at, self.is_stirred = now, True
        self.beacon_serial = beacon.serial
        silence = MISSED_BEACONS * beacon.interval
        if self.is_contact:
            silence = CONTACT_SILENCE_SECONDS
        self._silence_allowed = silence + self._sender.rtt.timeout
        for known in self.credits.values():
            known.backlog = 0
        for destination, backlog in beacon.backlogs.items():
            if credit := self._reported_credit(destination):
                credit.backlog = backlog

    def owe_report(self, destination: NodeId) -> None:
        """Have the next ACK say how our queue for this destination stands."""
        self._reports_owed[destination] = None

    def _reported_credit(self, destination: NodeId) -> Credit | None:
        if len(self.credits) >= MAX_CREDITS:
            return self.credits.get(destination)
        return self.credit(destination)

    def _acknowledge(self, now: float, ack: Ack) -> None:
        size = self._sender.datagram_bytes
        for packet in self._sender.acknowledge(now, ack):
            self.credits[packet.stop or packet.destination].unacked -= 1
            self.tally.sent_packets += 1
            self.tally.sent_bytes += len(packet.payload)
        if self._sender.datagram_bytes != size:
            self._outbox.tell(SmallerFrames(self.peer.name, self.interface, self.datagram_bytes))
