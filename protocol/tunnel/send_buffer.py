"""A tunnel's messages, packed into numbered segments and kept until the far end has them."""

from collections import OrderedDict, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

from ferryd.protocol.wire import ip
from ferryd.protocol.wire.frames import MessageType
from ferryd.protocol.wire.packet import Packet

from . import frames
from .frames import NUMBER_WRAP, Rank

MAX_SEGMENTS = 8192
"""From the oldest that the far end lacks to the newest. The far end accepts no more."""
MAX_MESSAGES = NUMBER_WRAP // 4
"""Likewise, so that their short numbers cannot be mistaken."""
MAX_FLOW_ENDS = 4096
"""Packets that are remembered in case another follows them. The oldest makes way."""


@dataclass(slots=True, eq=False)
class _Message:
    number: int
    packet: Packet | None
    is_bulk: bool
    missing_pieces: int
    is_pressing: bool


@dataclass(slots=True, eq=False)
class Segment:
    number: int
    data: bytes
    messages: list[_Message]
    is_pressing: bool  # a round trip's delay would matter; not so for files, nor for TCP's ACKs
    has_arrived: bool = False
    losses: int = 0


@dataclass(slots=True, eq=False)
class SendQueue:
    """Pieces that wait for a path."""

    pieces: deque[tuple[bytes, _Message]] = field(default_factory=deque)
    size: int = 0


class SendBuffer:
    def __init__(self, handed_over: Callable[[list[Packet]], object]) -> None:
        self.interactive, self.bulk = SendQueue(), SendQueue()
        self.segments: dict[int, Segment] = {}  # all from `floor` to before `end`
        self.floor = self.end = 0
        self.segment_bytes = 0
        self._handed_over = handed_over
        self._messages: OrderedDict[int, _Message] = OrderedDict()  # that have not arrived whole
        self.next_number = 0
        self._flow_ends: OrderedDict[tuple[bytes, int], int] = OrderedDict()  # message numbers

    def is_full(self) -> bool:
        oldest = next(iter(self._messages), self.next_number)
        return self.next_number - oldest >= MAX_MESSAGES or not self.spare_segments

    @property
    def spare_segments(self) -> int:
        """That may yet be cut."""
        return max(MAX_SEGMENTS - (self.end - self.floor), 0)

    def submit(
        self, topic: MessageType, body: bytes, packet: Packet | None, *, is_bulk: bool
    ) -> None:
        number = self.next_number
        self.next_number += 1
        follows = self._follows(number, packet) if packet else 0
        pieces = frames.encode_pieces(number, follows, topic, body, self.segment_bytes)
        is_pressing = not ip.is_pure_ack(packet.payload) if packet else not is_bulk
        message = self._messages[number] = _Message(
            number, packet, is_bulk, len(pieces), is_pressing
        )
        stage = self.bulk if is_bulk else self.interactive
        stage.pieces += [(piece, message) for piece in pieces]
        stage.size += sum(map(len, pieces))

    def cut(self, stage: SendQueue, limit: int) -> Segment:
        """The next piece, and as many more as fit within the limit."""
        data, message = stage.pieces.popleft()
        messages, is_pressing = [message], message.is_pressing
        while stage.pieces and len(data) + len(stage.pieces[0][0]) <= limit:
            piece, message = stage.pieces.popleft()
            data += piece
            messages.append(message)
            is_pressing |= message.is_pressing
        stage.size -= len(data)
        segment = self.segments[self.end] = Segment(self.end, data, messages, is_pressing)
        self.end += 1
        return segment

    def arrived(self, segments: Iterable[Segment]) -> None:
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
        """The packet before it in its flow may have gone another way, and then none is awaited."""
        ends, stream = self._flow_ends, packet.origin + packet.stream
        before = ends.pop((stream, packet.sequence - packet.follows), number)
        ends[stream, packet.sequence + packet.count - 1] = number
        if len(ends) > MAX_FLOW_ENDS:
            ends.popitem(last=False)
        return number - before if number - before < MAX_MESSAGES else 0
