"""The sending half of a serial link's ARQ: four streams, and which frame carried what.

A line keeps frames in order, so a frame is lost as soon as an ACK covers a later one.
"""

from enum import IntEnum
from typing import NamedTuple

from ferryd.protocol.wire.frames import MessageType
from ferryd.protocol.wire.packet import Packet
from ferryd.protocol.wire.serial import ACK_SPAN, PIECE_HEADER_BYTES, Piece
from ferryd.scheduler.queueing.access_class import BEST_EFFORT
from ferryd.scheduler.queueing.link_share import LinkShare

from .estimates import FrameSizer
from .streams import Ends, OutgoingStream

MAX_UNACKED_FRAMES = ACK_SPAN * 3 // 4
"""The most frames of data that await an ACK. The rest of an ACK's span is for polls and ACKs."""
WAITING_FRAMES = 2
"""A stream takes another message while it holds less than this many frames. The sender can then
tell whether a frame will be followed by another."""


class Stream(IntEnum):
    CONTROL = 0  # directory entries, custody signals and the like
    EXPRESS = 1  # urgent parcels and packets
    PACKETS = 2
    BULK = 3  # other parcels


class _SentFrame(NamedTuple):
    size: int
    pieces: tuple[Piece, ...]


class StreamSender:
    def __init__(self, frame_bytes: int, ends: Ends) -> None:
        self.link_share = LinkShare()
        self.sizer = FrameSizer()
        self.submitted = 0  # messages so far
        self._frame_bytes = frame_bytes
        self._streams = [OutgoingStream(ends) for _ in Stream]
        self._sent: dict[int, _SentFrame] = {}  # by counter, oldest first

    # What a link's users call

    def submit(
        self,
        topic: MessageType,
        body: bytes,
        priority: int = BEST_EFFORT,
        packet: Packet | None = None,
        is_bulk: bool = False,
    ) -> None:
        stream = Stream.BULK if is_bulk else Stream.PACKETS if packet else Stream.CONTROL
        self._streams[stream].submit(topic, body, packet)
        self.submitted += 1

    def submit_express(
        self, topic: MessageType, body: bytes, priority: int, packet: Packet | None = None
    ) -> None:
        self._streams[Stream.EXPRESS].submit(topic, body, packet)
        self.submitted += 1

    def has_room(self) -> bool:
        return self._has_room(Stream.PACKETS) and self._has_room(Stream.CONTROL)

    def has_control_room(self) -> bool:
        return self._has_room(Stream.CONTROL)

    def has_bulk_room(self) -> bool:
        return self._has_room(Stream.BULK)

    def has_express_room(self) -> bool:
        return self._has_room(Stream.EXPRESS)

    def _has_room(self, stream: Stream) -> bool:
        return self._streams[stream].unsent_bytes < WAITING_FRAMES * self._frame_bytes

    def is_sending_bulk(self) -> bool:
        express = self._streams[Stream.EXPRESS].messages
        return bool(self._streams[Stream.BULK].messages) or any(not m.packet for m in express)

    def unacknowledged(self) -> list[Packet]:
        return [m.packet for each in self._streams for m in each.messages if m.packet]

    def unacknowledged_messages(self, topic: MessageType) -> list[bytes]:
        return [m.body for each in self._streams for m in each.messages if m.topic is topic]

    # Frames

    @property
    def awaits_ack(self) -> bool:
        return bool(self._sent)

    def is_ready(self, last: Stream, ahead: int = 0) -> bool:
        """Could a frame be sent of the streams up to `last`, after `ahead` other frames?"""
        return len(self._sent) + ahead < MAX_UNACKED_FRAMES and any(
            each.is_ready for each in self._streams[: last + 1]
        )

    def take_pieces(self, space: int, last: Stream) -> tuple[Piece, ...]:
        """Fill a frame from the streams up to `last`. Packets and files take turns to go first."""
        order = list(Stream)[: last + 1]
        are_both_ready = all(self._streams[s].is_ready for s in (Stream.PACKETS, Stream.BULK))
        if last is Stream.BULK and are_both_ready and self.link_share.take_for_files():
            order[-2:] = Stream.BULK, Stream.PACKETS
        pieces = []
        for number in order if len(self._sent) < MAX_UNACKED_FRAMES else ():
            while (stream := self._streams[number]).is_ready and space > PIECE_HEADER_BYTES:
                pieces.append(Piece(number, *stream.take(space - PIECE_HEADER_BYTES)))
                space -= PIECE_HEADER_BYTES + len(pieces[-1].data)
        return tuple(pieces)

    def note_sent(self, counter: int, size: int, pieces: tuple[Piece, ...]) -> None:
        if pieces:
            self._sent[counter] = _SentFrame(size, pieces)

    def acknowledge(self, highest: int, missing: int) -> list[Packet]:
        """Handle an ACK. Returns the packets that the neighbour has now received in full."""
        packets = []
        for counter in [each for each in self._sent if each <= highest]:
            size, pieces = self._sent.pop(counter)
            is_lost = highest - counter >= ACK_SPAN or bool(missing >> highest - counter & 1)
            self.sizer.note_frame(size, is_lost=is_lost)
            for number, start, data in pieces:
                if is_lost:
                    self._streams[number].lost(start, start + len(data))
                else:
                    done = self._streams[number].acknowledge(start, start + len(data))
                    packets += [message.packet for message in done if message.packet]
        return packets
