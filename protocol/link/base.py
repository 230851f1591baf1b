"""A link as routing sees it, by radio or by tunnel: a reliable hop, and the room at its far end."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from itertools import islice
from math import inf
from typing import Protocol, TypeAlias

from ferryd.protocol.common.events import Parting, Tally
from ferryd.protocol.common.names import NodeId
from ferryd.protocol.security.handshake import Hello
from ferryd.protocol.wire import frames
from ferryd.protocol.wire.frames import Claim, Message, Report, Topic, Weight
from ferryd.protocol.wire.packet import Packet
from ferryd.scheduler.queueing.access_class import BEST_EFFORT, VIDEO
from ferryd.scheduler.queueing.link_share import Turns
from ferryd.scheduler.queueing.rate_meter import RateMeter
from ferryd.scheduler.routing.next_hop import CROWD, LEAST_ROOM, Credit

from .contention import Floor

MAX_CREDITS = 8192

NEWS_DELAY_SECONDS = 0.005
"""How long a weight or a claim waits for a datagram with space for it, before it goes alone."""
TRAIN_SECONDS = 0.004
"""The longest that one train may keep a link busy, and so hold up a packet of another flow."""
LEAST_TRAIN_BYTES_PER_SECOND = 3_000_000
"""A slower link leaves the processor time to spare, and single packets keep its delay lower."""
RECHECK_SECONDS = 50e-6
"""For each queue that has refused the neighbour, when they are a crowd: about a packet's time."""
_FAINTEST_WEIGHT = 1e-12

Reporter: TypeAlias = Callable[[float, "Link", NodeId], Report]


class Host(Protocol):
    """The node, as its radios and tunnels see it."""

    def link_began(self, now: float, link: "Link", renews: "Link | None") -> None: ...

    def link_ended(self, now: float, link: "Link", why: Parting) -> None: ...

    def message_received(self, now: float, link: "Link", message: Message) -> None: ...

    def report(self, now: float, link: "Link", destination: NodeId) -> Report: ...

    def backlogs(self) -> dict[NodeId, int]: ...


class Carrier(Protocol):
    """Keeps each message until the neighbour has it."""

    turns: Turns

    def submit(
        self,
        topic: Topic,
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
        carrier: Carrier,
        floor: Floor,
        *,
        is_contact: bool,
    ) -> None:
        self.peer = hello.peer
        self.neighbour = self.peer.id
        self.mode = hello.mode
        self.floor = floor
        self.weights: dict[NodeId, float] = {}  # behind its packets, by their destination
        self.interface = interface
        self.is_contact = is_contact
        self.tally = Tally(since=now)
        self.parting: Parting | None = None  # set once the link should end
        self.heard_at = now
        self.is_stirred = True  # it has something new to send
        self.is_dark = False  # it carries nothing for now, but may yet recover
        self.needed_queue_seconds = 0.0  # that a flow needs before it, to keep it full
        self.ack_seconds = 0.0  # between the TCP ACKs of one flow that are worth sending over it
        self.credits: dict[NodeId, Credit] = {}
        self.credited: dict[NodeId, None] = {}  # those that may have opened, until it is cleared
        self.usual_ration = inf  # of a new one
        self.has_room = carrier.has_room
        self.has_bulk_room = carrier.has_bulk_room
        self.is_sending_bulk = carrier.is_sending_bulk
        self.unacknowledged = carrier.unacknowledged
        self._carrier = carrier
        self._reports_owed: dict[NodeId, None] = {}
        self._refused: dict[NodeId, None] = {}  # destinations for which we have granted no room
        self._rechecked_at = now
        self._weights_owed: dict[NodeId, float] = {}
        self._claim_owed: Claim | None = None
        self._news_at = inf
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
    def tell_report(self, now: float, destination: NodeId) -> None:
        """Send an ACK with this report, whether or not there is anything to acknowledge."""

    # Sending

    def credit(self, destination: NodeId) -> Credit:
        credit = self.credits.get(destination)
        if credit is None:
            # A neighbour takes whatever is addressed to itself.
            room = frames.MAX_COUNT if destination == self.neighbour else LEAST_ROOM
            credit = self.credits[destination] = Credit(room=room, ration=self.usual_ration)
        return credit

    def send_packet(self, now: float, packet: Packet, priority: int) -> None:
        credit = self.credit(packet.stop or packet.destination)
        credit.unacked += packet.count
        credit.handed += packet.count
        credit.used_at = now
        self._carrier.submit(packet.topic, packet.encode(now), priority, packet)
        self.is_stirred = True

    def train_bytes(self, now: float) -> float:
        """The longest train to send. None go until the neighbour has said that it takes them."""
        self._offer_trains()
        rate = self._carried.per_second(now) if self._takes_trains else 0.0
        return TRAIN_SECONDS * rate if rate >= LEAST_TRAIN_BYTES_PER_SECOND else 0.0

    def _offer_trains(self) -> None:
        if not self._has_offered_trains:
            self._has_offered_trains = True
            self.send_message(Topic.TRAIN, b"")

    def send_message(self, topic: Topic, body: bytes) -> None:
        self._carrier.submit(topic, body, VIDEO if self.floor.rival else BEST_EFFORT)
        self.is_stirred = True

    def send_bulk(self, topic: Topic, body: bytes, priority: int) -> None:
        """A message that takes turns with the others by the datagram."""
        self._carrier.submit(topic, body, priority, is_bulk=True)
        self.is_stirred = True

    def share_turns(self, weight: float, *, for_files: bool = False) -> None:
        self._carrier.turns.weigh(weight, for_files=for_files)

    def tell_weight(self, now: float, destination: NodeId, weight: float) -> None:
        self._weights_owed[destination] = weight
        self._news_at, self.is_stirred = min(self._news_at, now + NEWS_DELAY_SECONDS), True

    def tell_claim(self, now: float, claim: Claim) -> None:
        self._claim_owed = claim
        self._news_at, self.is_stirred = min(self._news_at, now + NEWS_DELAY_SECONDS), True

    def owe_report(self, destination: NodeId) -> None:
        """Have the next ACK say how our queue for this destination stands."""
        self._reports_owed[destination] = None

    def _take_news(self, space: int) -> bytes:
        """The weights and the claim that we owe, if they fit."""
        told = dict(islice(self._weights_owed.items(), frames.MAX_REPORTS))
        news = frames.encode_weights(told) if told else b""
        news += frames.encode_claim(self._claim_owed) if self._claim_owed else b""
        if len(news) > space:
            return b""
        self._claim_owed = None
        for destination in told:
            del self._weights_owed[destination]
        self._news_at = self._news_at if self._weights_owed else inf
        return news

    def _take_reports(self, now: float, report: Reporter, most: int) -> list[Report]:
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
        if len(self._refused) > CROWD and now < due_at:
            return due_at
        self._rechecked_at = now
        for destination in list(self._refused):
            latest = report(now, self, destination)
            if latest.room >= LEAST_ROOM:
                del self._refused[destination]
                self.send_message(Topic.REOPEN, frames.encode_report(latest))
        return inf

    # Receiving

    def note_report(self, report: Report) -> None:
        if credit := self._reported_credit(report.destination):
            credit.backlog, credit.room = report.backlog, report.room
            credit.delay = report.delay_millis / 1000
            self.credited[report.destination] = None

    def note_trains(self) -> None:
        """The neighbour takes them, and wants to know if we do."""
        self._takes_trains = True
        self._offer_trains()

    def _note_weight(self, weight: Weight) -> None:
        if self._reported_credit(weight.destination):
            self.weights[weight.destination] = max(weight.weight, _FAINTEST_WEIGHT)

    def _note_handed_over(self, packets: Iterable[Packet]) -> None:
        for packet in packets:
            self.credits[queue := packet.stop or packet.destination].unacked -= packet.count
            self.credited[queue] = None
            self._carried.count += len(packet.payload)
            self.tally.sent_packets += packet.count
            self.tally.sent_bytes += len(packet.payload)

    def _reported_credit(self, destination: NodeId) -> Credit | None:
        if len(self.credits) >= MAX_CREDITS:
            return self.credits.get(destination)
        return self.credit(destination)
