"""A link as routing sees it, by radio or by tunnel: a reliable hop, and the room at its far end."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from itertools import islice
from math import inf
from typing import Protocol, TypeAlias

from ferryd.protocol.common.events import CloseReason, LinkStats
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.security.handshake import Hello
from ferryd.protocol.wire import frames
from ferryd.protocol.wire.frames import Claim, Message, MessageType, QueueReport, Weight
from ferryd.protocol.wire.packet import Packet
from ferryd.scheduler.queueing.access_class import BEST_EFFORT, VIDEO
from ferryd.scheduler.queueing.link_share import LinkShare
from ferryd.scheduler.queueing.rate_meter import RateMeter
from ferryd.scheduler.queueing.source import Neighbour
from ferryd.scheduler.routing.credit import MIN_ROOM, Credit
from ferryd.scheduler.routing.next_hop import MANY_QUEUES

from .contention import ChannelContention

MAX_CREDITS = 8192

UPDATE_DELAY_SECONDS = 0.005
"""How long a weight or a claim waits for a datagram with space for it, before it goes alone."""
TRAIN_SECONDS = 0.004
"""The longest that one train may keep a link busy, and so hold up a packet of another flow."""
MIN_TRAIN_BYTES_PER_SECOND = 3_000_000
"""A slower link leaves the processor time to spare, and single packets keep its delay lower."""
RECHECK_SECONDS = 50e-6
"""For each queue that has refused the neighbour, when they are a crowd: about a packet's time."""
_FAINTEST_WEIGHT = 1e-12

Reporter: TypeAlias = Callable[[float, "Link", NodeId], QueueReport]


class LinkListener(Protocol):
    """The node, as its radios and tunnels see it."""

    def link_began(self, now: float, link: "Link", replaces: "Link | None") -> None: ...

    def link_ended(self, now: float, link: "Link", why: CloseReason) -> None: ...

    def message_received(self, now: float, link: "Link", message: Message) -> None: ...

    def report(self, now: float, link: "Link", destination: NodeId) -> QueueReport: ...

    def backlogs(self) -> dict[NodeId, int]: ...


class ReliableSender(Protocol):
    """Keeps each message until the neighbour has it."""

    link_share: LinkShare

    def submit(
        self,
        topic: MessageType,
        body: bytes,
        priority: int = BEST_EFFORT,
        packet: Packet | None = None,
        is_bulk: bool = False,
    ) -> None: ...

    def has_room(self) -> bool:
        """Would another message leave at once?"""

    def has_bulk_room(self) -> bool: ...

    def is_sending_bulk(self) -> bool: ...

    def unacknowledged(self) -> list[Packet]: ...


class Link(ABC):
    def __init__(
        self,
        now: float,
        hello: Hello,
        interface: str,
        sender: ReliableSender,
        contention: ChannelContention,
        *,
        is_contact: bool,
    ) -> None:
        self.peer = hello.peer
        self.neighbour = self.peer.id
        self.source = Neighbour(self.neighbour)  # of the packets that it brings
        self.mode = hello.mode
        self.contention = contention
        self.weights: dict[NodeId, float] = {}  # behind its packets, by their destination
        self.interface = interface
        self.is_contact = is_contact
        self.stats = LinkStats(since=now)
        self.close_reason: CloseReason | None = None  # set once the link should end
        self.heard_at = now
        self.needs_flush = True  # it has something new to send
        self.is_stalled = False  # it carries nothing for now, but may yet recover
        self.needed_queue_seconds = 0.0  # that a flow needs before it, to keep it full
        self.ack_seconds = 0.0  # between the TCP ACKs of one flow that are worth sending over it
        self.credits: dict[NodeId, Credit] = {}
        self._credited: dict[NodeId, None] = {}
        self.default_visit_limit = inf  # of a new one
        self.has_room = sender.has_room
        self.has_bulk_room = sender.has_bulk_room
        self.is_sending_bulk = sender.is_sending_bulk
        self.unacknowledged = sender.unacknowledged
        self._reliable_sender = sender
        self._reports_owed: dict[NodeId, None] = {}
        self._refused: dict[NodeId, None] = {}  # destinations for which we have granted no room
        self._rechecked_at = now
        self._weights_owed: dict[NodeId, float] = {}
        self._claim_owed: Claim | None = None
        self._update_at = inf
        self._carried = RateMeter(now)  # bytes of packets
        self._takes_trains = self._has_offered_trains = False

    @property
    @abstractmethod
    def host(self) -> str:
        """The neighbour's IP address."""

    @property
    @abstractmethod
    def rtt(self) -> float: ...

    @property
    @abstractmethod
    def queue_seconds(self) -> float:
        """That datagrams have lately waited on their way."""

    @abstractmethod
    def send_report(self, now: float, destination: NodeId) -> None:
        """Send an ACK with this report, whether or not there is anything to acknowledge."""

    # Statistics

    def continue_from(self, earlier: "Link") -> None:
        """Go on counting where the link that this one replaces, after a rekey, left off."""
        self.stats = earlier.stats

    def count_received(self, packet: Packet) -> None:
        self.stats.received_packets += packet.count
        self.stats.received_bytes += len(packet.payload)

    def count_file_bytes(self, *, sent: int = 0, received: int = 0) -> None:
        self.stats.sent_file_bytes += sent
        self.stats.received_file_bytes += received

    # Sending

    def credit(self, destination: NodeId) -> Credit:
        credit = self.credits.get(destination)
        if credit is None:
            # A neighbour takes whatever is addressed to itself.
            room = frames.MAX_COUNT if destination == self.neighbour else MIN_ROOM
            credit = self.credits[destination] = Credit(
                room=room, visit_limit=self.default_visit_limit
            )
        return credit

    def take_credited(self) -> Iterable[NodeId]:
        """The destinations whose credit may have opened since this was last asked."""
        credited, self._credited = self._credited, {}
        return credited

    def set_visit_limits(self, packets: float) -> None:
        """Give every destination, known or not, the visit limit 0 or `inf`."""
        self.default_visit_limit = packets
        for credit in self.credits.values():
            credit.allow(packets)

    def send_packet(self, now: float, packet: Packet, priority: int) -> None:
        credit = self.credit(packet.next_gateway or packet.destination)
        credit.spend(now, packet.count, packet.count)
        self._reliable_sender.submit(packet.topic, packet.encode(now), priority, packet)
        self.needs_flush = True

    def train_bytes(self, now: float) -> float:
        """The longest train to send. None go until the neighbour has said that it takes them."""
        self._offer_trains()
        rate = self._carried.per_second(now) if self._takes_trains else 0.0
        return TRAIN_SECONDS * rate if rate >= MIN_TRAIN_BYTES_PER_SECOND else 0.0

    def _offer_trains(self) -> None:
        if not self._has_offered_trains:
            self._has_offered_trains = True
            self.send_message(MessageType.TRAIN, b"")

    def send_message(self, topic: MessageType, body: bytes) -> None:
        self._reliable_sender.submit(
            topic, body, VIDEO if self.contention.best_other_bid else BEST_EFFORT
        )
        self.needs_flush = True

    def send_bulk(self, topic: MessageType, body: bytes, priority: int) -> None:
        """A message that takes turns with the others by the datagram."""
        self._reliable_sender.submit(topic, body, priority, is_bulk=True)
        self.needs_flush = True

    def set_share_weight(self, weight: float, *, for_files: bool = False) -> None:
        self._reliable_sender.link_share.weigh(weight, for_files=for_files)

    def send_weight(self, now: float, destination: NodeId, weight: float) -> None:
        self._weights_owed[destination] = weight
        self._update_at, self.needs_flush = min(self._update_at, now + UPDATE_DELAY_SECONDS), True

    def send_claim(self, now: float, claim: Claim) -> None:
        self._claim_owed = claim
        self._update_at, self.needs_flush = min(self._update_at, now + UPDATE_DELAY_SECONDS), True

    def owe_report(self, destination: NodeId) -> None:
        """Have the next ACK say how our queue for this destination stands."""
        self._reports_owed[destination] = None

    def _take_updates(self, space: int) -> bytes:
        """The weights and the claim that we owe, if they fit."""
        told = dict(islice(self._weights_owed.items(), frames.MAX_REPORTS))
        news = frames.encode_weights(told) if told else b""
        news += frames.encode_claim(self._claim_owed) if self._claim_owed else b""
        if len(news) > space:
            return b""
        self._claim_owed = None
        for destination in told:
            del self._weights_owed[destination]
        self._update_at = self._update_at if self._weights_owed else inf
        return news

    def _take_reports(self, now: float, report: Reporter, most: int) -> list[QueueReport]:
        reports = []
        for destination in list(islice(self._reports_owed, most)):
            del self._reports_owed[destination]
            reports.append(latest := report(now, self, destination))
            if not latest.room:
                self._refused[destination] = None
        return reports

    def _reopen(self, now: float, report: Reporter) -> float:
        """A neighbour with no room sends nothing, and so draws no ACK: tell it reliably.

        Returns when to be called again, if that has been put off.
        """
        due_at = self._rechecked_at + RECHECK_SECONDS * len(self._refused)
        if len(self._refused) > MANY_QUEUES and now < due_at:
            return due_at
        self._rechecked_at = now
        for destination in list(self._refused):
            latest = report(now, self, destination)
            if latest.room >= MIN_ROOM:
                del self._refused[destination]
                self.send_message(MessageType.REOPEN, frames.encode_report(latest))
        return inf

    # Receiving

    def note_report(self, report: QueueReport) -> None:
        if credit := self._reported_credit(report.destination):
            credit.note_report(report.backlog, report.room, report.delay_millis / 1000)
            self._credited[report.destination] = None

    def note_trains(self) -> None:
        """The neighbour takes them, and wants to know if we do."""
        self._takes_trains = True
        self._offer_trains()

    def _note_weight(self, weight: Weight) -> None:
        if self._reported_credit(weight.destination):
            self.weights[weight.destination] = max(weight.weight, _FAINTEST_WEIGHT)

    def _note_handed_over(self, packets: Iterable[Packet]) -> None:
        for packet in packets:
            self.credits[queue := packet.next_gateway or packet.destination].release(packet.count)
            self._credited[queue] = None
            self._carried.add(len(packet.payload))
            self.stats.sent_packets += packet.count
            self.stats.sent_bytes += len(packet.payload)

    def _reported_credit(self, destination: NodeId) -> Credit | None:
        if len(self.credits) >= MAX_CREDITS:
            return self.credits.get(destination)
        return self.credit(destination)
