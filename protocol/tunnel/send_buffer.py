"""A tunnel's send buffer: packs messages into numbered segments, kept until acknowledged.

A message is cut into *pieces* (fragments) that each fit in a segment.
"""

from collections import OrderedDict, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from ferryd.protocol.wire import ip
from ferryd.protocol.wire.frames import MessageType
from ferryd.protocol.wire.packet import Packet

from . import frames
from .frames import NUMBER_WRAP, Rank

MAX_SEGMENTS = 8192
"""The widest span of segment numbers, from the oldest that the peer lacks to the newest. The peer
rejects segments beyond that span. The limit bounds the data held at about 12 MB, which is more than
one path's largest cwnd."""
MAX_MESSAGES = NUMBER_WRAP // 4
"""The widest span of unacknowledged messages. A quarter of the number space keeps their 16-bit
numbers unambiguous."""
MAX_PREDECESSORS = 4096
"""How many packets' message numbers are remembered, so that the next packet of the same flow can
name its predecessor. Evicting the oldest bounds memory, and at worst lets the evicted packet's
successor overtake it."""


@dataclass(slots=True, eq=False)
class _Message:
    """A message that the peer does not yet have in full."""

    number: int
    packet: Packet | None
    is_bulk: bool
    missing_pieces: int  # pieces not yet acknowledged
    is_delay_sensitive: bool


@dataclass(slots=True, eq=False)
class Segment:
    """The unit that FEC works on: one datagram's worth of pieces of messages."""

    number: int
    data: bytes
    messages: list[_Message]
    is_delay_sensitive: bool  # an extra RTT would do harm; false for files and pure TCP ACKs
    has_arrived: bool = False
    losses: int = 0  # how many times the segment has been lost


@dataclass(slots=True, eq=False)
class SendQueue:
    """Encoded pieces of messages that are not yet in a segment."""

    pieces: deque[tuple[bytes, _Message]] = field(default_factory=deque)
    size: int = 0  # bytes


class SendBuffer:
    """Holds each message until the peer has it, then passes any packet in it to `handed_over`."""

    def __init__(self, handed_over: Callable[[list[Packet]], object]) -> None:
        self.interactive, self.bulk = SendQueue(), SendQueue()  # `bulk` is for file data
        self.segments: dict[int, Segment] = {}  # by number, from `floor` to before `end`
        # `floor` is the first segment that the peer lacks, and `end` the next segment to be made.
        self.floor = self.end = 0
        self.segment_bytes = 0  # the longest that a new segment may be
        self._handed_over = handed_over
        self._messages: OrderedDict[int, _Message] = OrderedDict()  # unacknowledged, by number
        self.next_number = 0  # the number that the next message will get
        # The message number of each recent packet, by the packet's stream (one origin's packets to
        # one destination) and its last sequence number in that stream.
        self._predecessors: OrderedDict[tuple[bytes, int], int] = OrderedDict()

    def is_full(self) -> bool:
        oldest = next(iter(self._messages), self.next_number)
        return self.next_number - oldest >= MAX_MESSAGES or not self.spare_segments

    @property
    def spare_segments(self) -> int:
        """How many more segments may be made before `MAX_SEGMENTS` are held."""
        return max(MAX_SEGMENTS - (self.end - self.floor), 0)

    def set_segment_bytes(self, size: int) -> None:
        """Change the size limit of new segments. Pieces that are already queued keep their size."""
        self.segment_bytes = size

    def submit(
        self, topic: MessageType, body: bytes, packet: Packet | None, *, is_bulk: bool
    ) -> None:
        """Number a message, and queue it in pieces that each fit a segment."""
        number = self.next_number
        self.next_number += 1
        follows = self._follows(number, packet) if packet else 0
        pieces = frames.encode_pieces(number, follows, topic, body, self.segment_bytes)
        is_delay_sensitive = not ip.is_pure_ack(packet.payload) if packet else not is_bulk
        message = self._messages[number] = _Message(
            number, packet, is_bulk, len(pieces), is_delay_sensitive
        )
        queue = self.bulk if is_bulk else self.interactive
        queue.pieces += [(piece, message) for piece in pieces]
        queue.size += sum(map(len, pieces))

    def make_segment(self, queue: SendQueue, limit: int) -> Segment:
        """Make a segment from the queue's first piece, and as many more as fit in `limit` bytes."""
        data, message = queue.pieces.popleft()
        messages, is_delay_sensitive = [message], message.is_delay_sensitive
        while queue.pieces and len(data) + len(queue.pieces[0][0]) <= limit:
            piece, message = queue.pieces.popleft()
            data += piece
            messages.append(message)
            is_delay_sensitive |= message.is_delay_sensitive
        queue.size -= len(data)
        segment = self.segments[self.end] = Segment(self.end, data, messages, is_delay_sensitive)
        self.end += 1
        return segment

    def arrived(self, segments: Iterable[Segment]) -> None:
        """Mark segments as acknowledged, and finish each message whose pieces have all arrived."""
        for segment in segments:
            if segment.has_arrived:
                continue
            segment.has_arrived = True
            for message in segment.messages:
                message.missing_pieces -= 1
                if not message.missing_pieces:
                    del self._messages[message.number]
                    if message.packet:
                        self._handed_over([message.packet])

    def note_rank(self, rank: Rank) -> None:
        """Apply the peer's cumulative ACK: free the segments before `rank.floor`.

        Later segments that the peer has recovered by FEC are marked as arrived.
        """
        floor = min(rank.floor, self.end)
        self.arrived(map(self.segments.pop, range(self.floor, floor)))
        self.floor = max(floor, self.floor)
        if rank.recovered:
            self.arrived(filter(None, map(self.segments.get, rank.recovered)))

    def is_sending_bulk(self) -> bool:
        return any(message.is_bulk for message in self._messages.values())

    def unacknowledged(self) -> list[Packet]:
        return [message.packet for message in self._messages.values() if message.packet]

    def _follows(self, number: int, packet: Packet) -> int:
        """Return how many messages back the previous packet of this flow is.

        Return 0 if the previous packet is unknown, as when it took another route. The peer then
        delivers this packet without waiting.
        """
        predecessors, stream = self._predecessors, packet.origin + packet.stream
        before = predecessors.pop((stream, packet.sequence - packet.follows), number)
        predecessors[stream, packet.sequence + packet.count - 1] = number
        if len(predecessors) > MAX_PREDECESSORS:
            predecessors.popitem(last=False)
        return number - before if number - before < MAX_MESSAGES else 0
