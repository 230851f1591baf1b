"""The reliable byte streams of a serial link, each of which holds a sequence of messages.

A frame carries any run of a stream's bytes, called a *piece*. So small messages share a frame, a
long one costs no header for each part, and what is lost can be sent again in smaller frames.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

from ferryd.protocol.common.names import NodeId
from ferryd.protocol.wire import packing
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.frames import Message, MessageType
from ferryd.protocol.wire.packet import Packet
from ferryd.protocol.wire.ranges import Ranges
from ferryd.protocol.wire.serial import MESSAGE_HEADER, OFFSET_WRAP, TOPIC_SHIFT

WINDOW_BYTES = OFFSET_WRAP // 2
"""How far a stream may be sent beyond its first unacknowledged byte. Offsets are then unambiguous
though they wrap."""
MAX_MESSAGE_BYTES = 70_000
"""The longest message that is accepted. The largest IP packet fits, with its header."""
MAX_EARLY_PIECES = 1024
"""The most pieces of one stream that are kept while an earlier one is missing. A window of the
smallest frames needs half as many."""

Ends: TypeAlias = tuple[NodeId, NodeId]
"""The ids of a stream's sender and receiver."""


class Submitted(NamedTuple):
    topic: MessageType
    body: bytes
    packet: Packet | None  # the packet that the message carries, if any
    stop: int  # the offset just past the message


class OutgoingStream:
    def __init__(self, ends: Ends) -> None:
        self._ends = ends
        self.messages: deque[Submitted] = deque()  # those not yet acknowledged in full
        self._buffer = bytearray()  # the stream from `_acked` on
        self._acked = 0  # every byte before this offset has arrived
        self._arrived = Ranges()  # what has arrived beyond that
        self._sent = 0  # the offset of the first byte that has never been sent
        self._lost = Ranges()

    @property
    def unsent_bytes(self) -> int:
        return self._acked + len(self._buffer) - self._sent

    @property
    def is_ready(self) -> bool:
        return bool(self._lost.runs) or (
            self.unsent_bytes > 0 and self._sent < self._acked + WINDOW_BYTES
        )

    def submit(self, topic: MessageType, body: bytes, packet: Packet | None) -> None:
        sent_topic, sent = packing.pack(topic, body, *self._ends)
        self._buffer += MESSAGE_HEADER.pack(sent_topic << TOPIC_SHIFT | len(sent)) + sent
        self.messages.append(Submitted(topic, body, packet, self._acked + len(self._buffer)))

    def take(self, space: int) -> tuple[int, bytes]:
        """The offset and bytes of the next piece, lost bytes first. Call it while `is_ready`."""
        if self._lost.runs:
            start, stop = self._lost.runs[0]
            stop = min(stop, start + space)
            self._lost -= Ranges([(start, stop)])
        else:
            start = self._sent
            end = self._acked + min(len(self._buffer), WINDOW_BYTES)
            stop = self._sent = min(start + space, end)
        return start, bytes(self._buffer[start - self._acked : stop - self._acked])

    def lost(self, start: int, stop: int) -> None:
        self._lost |= Ranges([(start, stop)])

    def acknowledge(self, start: int, stop: int) -> Iterator[Submitted]:
        """Record that a piece has arrived. Yields the messages that the neighbour now has."""
        self._arrived |= Ranges([(start, stop)])
        first, end = self._arrived.runs[0]
        if first == self._acked:
            del self._buffer[: end - first]
            self._acked, self._arrived = end, Ranges(self._arrived.runs[1:])
        while self.messages and self.messages[0].stop <= self._acked:
            yield self.messages.popleft()


class IncomingStream:
    def __init__(self, ends: Ends) -> None:
        self._ends = ends
        self._next = 0  # the offset of the first byte that has not arrived
        self._early: dict[int, bytes] = {}  # pieces beyond it, by offset
        self._buffer = bytearray()  # what has arrived in order of the next message

    def accept(self, offset: int, data: bytes) -> list[Message]:
        """Take a piece, and return the messages that it completes. Raises RejectedError if the
        stream cannot go on."""
        start = self._next + (offset - self._next + WINDOW_BYTES) % OFFSET_WRAP - WINDOW_BYTES
        if len(data) > len(self._early.get(start, b"")):
            self._early[start] = data
        for start in sorted(self._early):
            if start > self._next:
                break
            new = self._early.pop(start)[self._next - start :]
            self._buffer += new
            self._next += len(new)
        if len(self._early) > MAX_EARLY_PIECES:
            raise RejectedError
        return list(self._take_messages())

    def _take_messages(self) -> Iterator[Message]:
        while len(self._buffer) >= MESSAGE_HEADER.size:
            topic, length = divmod(MESSAGE_HEADER.unpack_from(self._buffer)[0], 1 << TOPIC_SHIFT)
            if length > MAX_MESSAGE_BYTES:
                raise RejectedError
            if len(self._buffer) < (stop := MESSAGE_HEADER.size + length):
                return
            body = bytes(self._buffer[MESSAGE_HEADER.size : stop])
            yield Message(0, *packing.unpack(topic, body, *self._ends))
            del self._buffer[:stop]
