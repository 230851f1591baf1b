"""The base class of radio and tunnel links: a reliable hop with credit-based flow control.

Besides messages, neighbours exchange three kinds of update. A *queue report* gives the length of
one destination's queue, and the credit granted for it. A *weight* sets the share that traffic gets
under proportional fairness. A *claim* is a node's bid for priority on a shared channel.

A *train* is a TSO super-packet: consecutive TCP segments under one set of headers.
"""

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
from ferryd.protocol.wire.gossip import Gossip
from ferryd.protocol.wire.packet import Packet
from ferryd.scheduler.queueing.access_class import BEST_EFFORT, VIDEO
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.scheduler.queueing.link_share import LinkShare
from ferryd.scheduler.queueing.rate_meter import RateMeter
from ferryd.scheduler.queueing.source import Neighbour
from ferryd.scheduler.routing.credit import MIN_ROOM, Credit
from ferryd.scheduler.routing.next_hop import MANY_QUEUES

from .budget import ControlBudget
from .contention import ChannelContention, equal_priority

MAX_CREDITS = 8192
"""The most destinations for which one neighbour's reports are kept, which bounds the memory that a
neighbour can make us use. It is twice the most nodes that the link-state database holds."""

UPDATE_DELAY_SECONDS = 0.005
"""How long a fairness weight or a channel claim waits to be piggybacked on another datagram before
it is sent alone. Waiting saves airtime, and delays the neighbour's reaction."""
TRAIN_SECONDS = 0.004
"""The longest that one train (TSO super-packet) may occupy a link, and so delay a packet of another
flow. Longer trains would save more processor time."""
MIN_TRAIN_BYTES_PER_SECOND = 3_000_000
"""The lowest throughput (24 Mbit/s) at which trains are sent. On a slower link the processor keeps
up with single packets, which give lower delay."""
REOPEN_CHECK_SECONDS_PER_QUEUE = 50e-6
"""Queues that granted a neighbour no credit are polled for free space. When there are very many,
the polling interval is this many seconds for each such queue. That is about the time to forward one
packet, so the checks cannot crowd out forwarding."""
FILE_DATA_SHARE = 0.8
"""The share of a link's raw rate that is left for file data after headers and ACKs."""
REPLY_ROUND_TRIPS = 8
"""The round trips that a message is allowed on a link that works: enough for two resends."""
_MIN_REPORTED_WEIGHT = 1e-12
"""The floor for a weight that a neighbour reports. It only has to be above zero, because weights
are used as divisors."""

Reporter: TypeAlias = Callable[[float, "Link", NodeId], QueueReport]
"""Returns the queue report to send on a link, given the time, the link and the destination."""


class LinkListener(Protocol):
    """The callbacks by which radio interfaces and tunnels reach the rest of the node."""

    def link_began(self, now: float, link: "Link", replaces: "Link | None") -> None: ...

    def link_ended(self, now: float, link: "Link", why: CloseReason) -> None: ...

    def message_received(self, now: float, link: "Link", message: Message) -> None: ...

    def report(self, now: float, link: "Link", destination: NodeId) -> QueueReport: ...

    def backlogs(self) -> dict[NodeId, int]: ...

    def gossip_at(self, interface: str) -> float:
        """When a beacon should be sent on this interface for the sake of its gossip, or inf."""

    def take_gossip(self, now: float, interface: str, space: int, used: int) -> Gossip | None:
        """The gossip for a beacon that has `space` bytes left for it, and takes `used` without."""

    def gossip_received(self, now: float, link: "Link", gossip: Gossip) -> None: ...


class ReliableSender(Protocol):
    """A link's sending side, which keeps each message until the neighbour acknowledges it."""

    link_share: LinkShare

    def submit(
        self,
        topic: MessageType,
        body: bytes,
        priority: int = BEST_EFFORT,
        packet: Packet | None = None,
        is_bulk: bool = False,
    ) -> None: ...

    def submit_express(self, topic: MessageType, body: bytes, priority: int) -> None:
        """Submit a bulk message that goes ahead of the other bulk messages."""

    def has_express_room(self) -> bool: ...

    def has_room(self) -> bool:
        """Whether another message would be sent at once, without queueing."""

    def has_bulk_room(self) -> bool:
        """Whether another bulk message (a parcel of a file transfer) can be submitted."""

    def is_sending_bulk(self) -> bool:
        """Whether any bulk message is still being sent."""

    def unacknowledged(self) -> list[Packet]: ...


class Link(ABC):
    """A link to one neighbour, as routing and forwarding see it.

    It holds each destination's flow-control credit and fairness weight. Subclasses carry the
    messages.
    """

    budget: ControlBudget | None = None  # for control traffic; a tunnel shares no channel
    began_in_crowd = False  # at either end
    is_visit = False  # a contact between a mobile and a gateway, found by beacons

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
        self.static_key = hello.static_key  # proves the neighbour's name; empty with a shared key
        # The key under which packets from this link get their own sub-queue in a destination's
        # queue.
        self.source = Neighbour(self.neighbour)
        self.mode = hello.mode
        self.contention = contention
        # The fairness weight that the neighbour reports for its packets, by destination.
        self.weights: dict[NodeId, float] = {}
        self.interface = interface
        self.is_contact = is_contact  # the link joins a data mule (mobile) and a gateway
        self.carries = CargoClass.BULK  # the lowest class of cargo that both ends allow on it
        self.stats = LinkStats(since=now)
        self.close_reason: CloseReason | None = None  # set once the link should end
        self.heard_at = now
        self.used_at = -inf  # when the link last carried a packet or a parcel
        self.interrupted_at: float | None = None  # when the carrier was lost, while it is awaited
        self._contends_as_equal = False  # see `contention.contend_as_equals`
        self.needs_flush = True  # the link has something new to send
        self.is_stalled = False  # the link carries nothing at present, but may recover
        # The queueing delay that a flow needs to keep the link full.
        self.needed_queue_seconds = 0.0
        # Each flow's TCP ACKs are thinned to one in this many seconds; 0 means no thinning.
        self.tcp_ack_spacing_seconds = 0.0
        self.credits: dict[NodeId, Credit] = {}
        # Destinations for which we may have gained credit to send, as an ordered set.
        self._credited: dict[NodeId, None] = {}
        # The cap on packets sent in one visit of a data mule, for destinations with no Credit yet.
        self.default_visit_limit = inf
        self.has_room = self.has_control_room = sender.has_room
        self.has_bulk_room = sender.has_bulk_room
        self.has_express_room = sender.has_express_room
        self.is_sending_bulk = sender.is_sending_bulk
        self.unacknowledged = sender.unacknowledged
        self._reliable_sender = sender
        self._pending_reports: dict[NodeId, None] = {}  # destinations to report in the next ACK
        self._zero_credit: dict[NodeId, None] = {}  # destinations for which we granted no credit
        self._reopen_checked_at = now
        self._pending_weights: dict[NodeId, float] = {}
        self._pending_claim: Claim | None = None
        # The deadline for sending `_pending_weights` and `_pending_claim`. If no other datagram has
        # carried them by then, they get one of their own.
        self._update_at = inf
        self._throughput = RateMeter(now)  # bytes of acknowledged packets
        self._takes_trains = self._has_offered_trains = False

    @property
    @abstractmethod
    def host(self) -> str:
        """The neighbour's IP address, or nothing on a serial link."""

    @property
    @abstractmethod
    def rtt(self) -> float: ...

    @property
    @abstractmethod
    def queue_seconds(self) -> float:
        """The recent queueing delay of this link's datagrams."""

    @abstractmethod
    def send_report(self, now: float, destination: NodeId) -> None:
        """Send an ACK with this destination's queue report, even with nothing to acknowledge."""

    @property
    def is_in_crowd(self) -> bool:
        """Whether the neighbour gets our gossip by broadcast, with the rest of a crowd."""
        return False

    def note_crowd(self) -> None:
        """Record that the neighbour gossips by broadcast."""
        self.began_in_crowd = True

    @property
    def reply_seconds(self) -> float:
        """How long a message from the neighbour may take to arrive, with its resends."""
        return REPLY_ROUND_TRIPS * self.rtt

    # Statistics

    def continue_from(self, earlier: "Link") -> None:
        """Take over the statistics of the link that this one replaces after a rekey."""
        self.stats = earlier.stats

    def count_received(self, packet: Packet) -> None:
        self.stats.received_packets += packet.count
        self.stats.received_bytes += len(packet.payload)

    def note_used(self, now: float) -> None:
        self.used_at = now

    def count_file_bytes(self, *, sent: int = 0, received: int = 0) -> None:
        self.stats.sent_file_bytes += sent
        self.stats.received_file_bytes += received

    # Sending

    def credit(self, destination: NodeId) -> Credit:
        credit = self.credits.get(destination)
        if credit is None:
            # Packets addressed to the neighbour itself are not queued there, so need no limit.
            room = frames.MAX_COUNT if destination == self.neighbour else MIN_ROOM
            credit = self.credits[destination] = Credit(
                room=room, visit_limit=self.default_visit_limit
            )
        return credit

    def take_credited(self) -> Iterable[NodeId]:
        """Return the destinations for which we may have gained credit since the last call."""
        credited, self._credited = self._credited, {}
        return credited

    def set_visit_limits(self, packets: float) -> None:
        """Set every destination's visit limit: how many more packets it may send in this contact
        with a data mule. `packets` is 0 or `inf`, and also applies to destinations first used
        later."""
        self.default_visit_limit = packets
        for credit in self.credits.values():
            credit.allow(packets)

    def send_packet(self, now: float, packet: Packet, priority: int) -> None:
        credit = self.credit(packet.next_gateway or packet.destination)
        credit.spend(now, packet.count, packet.count)
        self.used_at = now
        if self._contends_as_equal:
            priority = equal_priority(len(packet.payload))
        self._reliable_sender.submit(packet.topic, packet.encode(now), priority, packet)
        self.needs_flush = True

    def can_bypass(self, packet: Packet) -> bool:
        """Whether `send_urgent_packet` would send this packet at once, even with no room."""
        return False

    def send_urgent_packet(self, now: float, packet: Packet, priority: int) -> None:
        """Like `send_packet`, but overtake what waits for the link, if `can_bypass` holds."""
        self.send_packet(now, packet, priority)

    def train_bytes(self, now: float) -> float:
        """The size of the longest train to send, or 0 for none. The first call offers trains to the
        neighbour, and none are sent until it accepts."""
        self._offer_trains()
        rate = self._throughput.per_second(now) if self._takes_trains else 0.0
        return TRAIN_SECONDS * rate if rate >= MIN_TRAIN_BYTES_PER_SECOND else 0.0

    def _offer_trains(self) -> None:
        if not self._has_offered_trains:
            self._has_offered_trains = True
            self.send_message(MessageType.TRAIN, b"")

    def send_message(self, topic: MessageType, body: bytes) -> None:
        """Send a control message reliably, at a higher priority if the channel is contended."""
        self._reliable_sender.submit(
            topic, body, VIDEO if self.contention.best_other_bid else BEST_EFFORT
        )
        self.needs_flush = True

    def send_bulk(self, topic: MessageType, body: bytes, priority: int) -> None:
        """Send a long message, whose datagrams are interleaved with those of other messages."""
        if self._contends_as_equal:
            priority = equal_priority(len(body))
        self._reliable_sender.submit(topic, body, priority, is_bulk=True)
        self.needs_flush = True

    def send_express(self, topic: MessageType, body: bytes, priority: int) -> None:
        """Like `send_bulk`, but overtake the bulk messages that still wait for the window."""
        self._reliable_sender.submit_express(topic, body, priority)
        self.needs_flush = True

    def unacknowledged_messages(self, topic: MessageType) -> list[bytes]:
        """The bodies of the messages of one topic that may not have arrived. Only a link that can
        be a contact keeps track."""
        return []

    @property
    def handshake_rate(self) -> float:
        """The bytes a second that the handshake's time shows, or 0. On a slow radio that is about
        the link's rate, and elsewhere far less."""
        return 0.0

    @property
    def is_rationed(self) -> bool:
        """Whether express messages draw on a reserve of airtime, which is for urgent cargo."""
        return False

    @property
    def measures_own_rate(self) -> bool:
        """Whether `known_rate` stays better than what custody signals show."""
        return False

    @property
    def known_rate(self) -> float:
        """The bytes of files a second that the link should carry, as far as can be told before it
        has carried any, or 0."""
        return 0.0

    @property
    def delivery_rate(self) -> float:
        """The bytes of messages a second that have arrived while the link was busy, or 0."""
        return 0.0

    def expect_rate(self, bytes_per_second: float) -> None:  # noqa: B027
        """Give a new link the rate that earlier ones to this neighbour had, or 0 if unknown."""

    def restrict(self, carries: CargoClass) -> None:
        self.carries = carries

    def set_share_weight(self, weight: float, *, for_files: bool = False) -> None:
        """Set the weight of packet traffic, or of file traffic. The two kinds share this link in
        proportion to their weights."""
        self._reliable_sender.link_share.set_weight(weight, for_files=for_files)

    def send_weight(self, now: float, destination: NodeId, weight: float) -> None:
        self._pending_weights[destination] = weight
        self._update_at, self.needs_flush = min(self._update_at, now + UPDATE_DELAY_SECONDS), True

    def send_claim(self, now: float, claim: Claim) -> None:
        self._pending_claim = claim
        self._update_at, self.needs_flush = min(self._update_at, now + UPDATE_DELAY_SECONDS), True

    def schedule_report(self, destination: NodeId) -> None:
        """Include this destination's queue report in the next ACK."""
        self._pending_reports[destination] = None

    def _take_updates(self, space: int) -> bytes:
        """Encode and clear the pending fairness weights and channel claim. If they exceed `space`
        bytes, they stay pending and the result is empty."""
        weights = dict(islice(self._pending_weights.items(), frames.MAX_REPORTS))
        encoded = frames.encode_weights(weights) if weights else b""
        encoded += frames.encode_claim(self._pending_claim) if self._pending_claim else b""
        if len(encoded) > space:
            return b""
        self._pending_claim = None
        for destination in weights:
            del self._pending_weights[destination]
        self._update_at = self._update_at if self._pending_weights else inf
        return encoded

    def _take_reports(self, now: float, report: Reporter, limit: int) -> list[QueueReport]:
        """Build up to `limit` of the pending queue reports, which then stop being pending. Remember
        the destinations that are granted no credit."""
        reports = []
        for destination in list(islice(self._pending_reports, limit)):
            del self._pending_reports[destination]
            reports.append(latest := report(now, self, destination))
            if not latest.room:
                self._zero_credit[destination] = None
        return reports

    def _send_window_updates(self, now: float, report: Reporter) -> float:
        """Send a window update for each queue that granted no credit and now has some.

        A neighbour without credit sends nothing, and so gets no ACK that could carry the report.
        The update is therefore a reliable message. Returns when to call again if the check was put
        off, and otherwise `inf`.
        """
        due_at = self._reopen_checked_at + REOPEN_CHECK_SECONDS_PER_QUEUE * len(self._zero_credit)
        if len(self._zero_credit) > MANY_QUEUES and now < due_at:
            return due_at
        self._reopen_checked_at = now
        for destination in list(self._zero_credit):
            latest = report(now, self, destination)
            if latest.room >= MIN_ROOM:
                del self._zero_credit[destination]
                self.send_message(MessageType.REOPEN, frames.encode_report(latest))
        return inf

    # Receiving

    def note_report(self, report: QueueReport) -> None:
        if credit := self._reported_credit(report.destination):
            credit.note_report(report.backlog, report.room, report.delay_millis / 1000)
            self._credited[report.destination] = None

    def note_trains(self) -> None:
        """Note that the neighbour accepts trains (TSO super-packets), and reply that we do too."""
        self._takes_trains = True
        self._offer_trains()

    def _note_weight(self, weight: Weight) -> None:
        if self._reported_credit(weight.destination):
            self.weights[weight.destination] = max(weight.weight, _MIN_REPORTED_WEIGHT)

    def _note_acknowledged(self, packets: Iterable[Packet]) -> None:
        """Release the credit of packets that the neighbour has acknowledged, and count them."""
        for packet in packets:
            self.credits[queue := packet.next_gateway or packet.destination].release(packet.count)
            self._credited[queue] = None
            self._throughput.add(len(packet.payload))
            self.stats.sent_packets += packet.count
            self.stats.sent_bytes += len(packet.payload)

    def _reported_credit(self, destination: NodeId) -> Credit | None:
        """The Credit for a destination that the neighbour names, or None if the table is full."""
        if len(self.credits) >= MAX_CREDITS:
            return self.credits.get(destination)
        return self.credit(destination)
