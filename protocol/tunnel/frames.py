"""Encodes and decodes the frames that only tunnels use. docs/protocol.md gives the layouts.

A datagram's frames may end in one *payload*, which has a type but no length. Messages are cut into
*pieces*, which are packed into numbered *segments*. A *repair* is an FEC packet that can replace a
lost segment. The receiver's *floor* is the first segment that it lacks, and a *rank* frame is the
cumulative ACK that reports the floor.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from struct import Struct
from struct import error as struct_error
from typing import NamedTuple, TypeAlias

from ferryd.gf import Repair, repair_bytes
from ferryd.protocol.security.session import INDEX_BYTES, OVERHEAD_BYTES
from ferryd.protocol.wire import frames
from ferryd.protocol.wire.codec import RejectedError


class TunnelFrameType(IntEnum):
    """The first byte of a frame. VERDICT carries a `BlockAck`, and RECEIPT a `PathBlockAck`."""

    RANK = 32
    BLOCK = 33
    VERDICT = 34
    RECEIPT = 35
    ECHO = 36
    # Payloads
    SOURCE = 128
    REPAIR = 129
    PART = 130
    PADDING = 131


# Looking up an enum member is slow, so the types in most datagrams have aliases.
_SOURCE_TYPE = TunnelFrameType.SOURCE  # a segment; also the lowest type of a payload
_REPAIR_TYPE = TunnelFrameType.REPAIR  # an FEC repair packet
_RANK_TYPE = TunnelFrameType.RANK  # goes with each ACK; also the lowest type that only tunnels use

_HEADER = Struct("!BH")  # frame type, length of the rest of the frame
_RANK = Struct("!BHI")  # frame type, length, floor
_OFFSET = Struct("!H")  # a recovered segment's distance from the floor
_BLOCK = Struct("!BHHHIH")  # frame type, length, the fields of `Block`
_BLOCK_ACK = Struct("!BHBIH")  # frame type, length, the fields of `BlockAck`
_PATH_BLOCK_ACK = Struct("!BHHH")  # frame type, length, the fields of `PathBlockAck`
_SOURCE = Struct("!BI")  # frame type, segment number
_REPAIR = Struct("!BI3s")  # frame type, first segment, count - 1 (10 bits), seed (14 bits)
_PART = Struct("!BBB")  # frame type, position, number of parts
_PIECE = Struct("!BHHH")
"""The header of a piece: message type, message number, how many messages back the same flow's
previous message is, and length."""
_POSITION = Struct("!HH")  # a piece's position in its message, and the message's piece count
_IS_FRAGMENT = 0x80
"""This bit is set in the message type of a piece that is only a fragment of its message."""
_FRAGMENT = Struct("!BHHHHH")  # a fragment's whole header: `_PIECE`, then `_POSITION`

SEEDS = 1 << 14
"""The number of distinct seeds for a repair's coefficients: a seed has 14 bits on the wire."""
NUMBER_WRAP = 1 << 16
"""The modulus of message numbers and path block numbers, which have 16 bits on the wire."""
MAX_RECOVERED = 16
"""The most recovered segments that one rank frame lists. The frame goes with every ACK, so it must
stay small. Segments that are left out are acknowledged later, when the floor passes them."""
BLOCK_BYTES = _BLOCK.size
"""The size of an encoded `Block` frame."""
SOURCE_BYTES = _SOURCE.size
"""The size of the header before a source segment."""


@dataclass(slots=True)
class SourceSegment:
    """A segment as received. Segments are the unit of FEC, and hold pieces of messages."""

    number: int
    data: bytes


class Part(NamedTuple):
    """A fragment of frames that exceed a path's MTU. The parts go in consecutive datagrams."""

    place: int  # its position among the parts, from 0
    parts: int
    data: bytes


class Rank(NamedTuple):
    """The receiver's cumulative ACK of segments. Unlike a path's ACK, it includes FEC recovery."""

    floor: int  # the receiver has all segments before this
    recovered: list[int]  # later segments that repairs have recovered


class Echo(NamedTuple):
    """A copy of another path's ACK. An ACK that shows a loss takes two paths, to arrive sooner."""

    session: bytes  # the other path's session index, at the end that receives the echo
    ack: frames.Ack


class Block(NamedTuple):
    """Names the two blocks that a payload belongs to. Every mode but `adaptive` sends this frame.

    A *path block* is one window of packets on one path. A *coding block* is the segments that FEC
    codes together.
    """

    number: int  # the number of the path block: see `PathWindow`
    size: int  # packets in the path block
    first: int  # the first segment of the coding block
    length: int  # segments in the coding block


class AckKind(IntEnum):
    """The kind of a `BlockAck`: how a payload helped with the first segment the receiver lacks."""

    ACK = 0  # the expected segment has arrived, or been decoded
    PSEUDO = 1  # a payload has arrived that will help to decode the expected segment
    DUPLICATE = 2  # a segment of a later coding block has arrived instead


class BlockAck(NamedTuple):
    """The reply to a payload that came with a `Block`. It drives the tunnel's congestion window."""

    kind: int  # an `AckKind`
    expected: int  # the first segment that the receiver lacks
    # How many segments and useful repairs the receiver holds for the coding block, from `expected`
    # on.
    innovative: int


class PathBlockAck(NamedTuple):
    """Counts the arrived payloads of one path block (see `Block`). It drives that path's window."""

    block: int
    received: int


Frame: TypeAlias = (
    frames.Frame | SourceSegment | Repair | Part | Rank | Echo | Block | BlockAck | PathBlockAck
)
PAYLOADS = (SourceSegment, Repair)
"""The frames that carry data for the receive buffer."""


def segment_bytes(datagram_bytes: int) -> int:
    """Return the size of the longest segment whose repairs fit in a datagram of this size."""
    size = space = datagram_bytes - OVERHEAD_BYTES - _REPAIR.size
    while repair_bytes(size) > space:
        size -= 1
    return size


def unwrapped(number: int, near: int) -> int:
    """Return the full number that is closest to `near` and equals `number` modulo `NUMBER_WRAP`."""
    return near + (number - near + NUMBER_WRAP // 2) % NUMBER_WRAP - NUMBER_WRAP // 2


def encode_source(number: int, data: bytes) -> bytes:
    return _SOURCE.pack(_SOURCE_TYPE, number) + data


def encode_repair(repair: Repair) -> bytes:
    count_and_seed = ((repair.count - 1) * SEEDS + repair.seed).to_bytes(3)
    return _REPAIR.pack(_REPAIR_TYPE, repair.first, count_and_seed) + repair.data


def encode_parts(data: bytes, limit: int) -> list[bytes]:
    """Fragment encoded frames into parts of at most `limit` bytes each."""
    parts = _split(data, limit - _PART.size)
    return [
        _PART.pack(TunnelFrameType.PART, at, len(parts)) + part for at, part in enumerate(parts)
    ]


def encode_padding(size: int) -> bytes:
    return bytes([TunnelFrameType.PADDING]).ljust(size, b"\0")


def encode_rank(rank: Rank) -> bytes:
    offsets = b"".join([_OFFSET.pack(number - rank.floor) for number in rank.recovered])
    return _RANK.pack(_RANK_TYPE, _RANK.size - _HEADER.size + len(offsets), rank.floor) + offsets


def encode_echo(index: bytes, ack: bytes) -> bytes:
    return _HEADER.pack(TunnelFrameType.ECHO, len(index) + len(ack)) + index + ack


def encode_block(block: Block) -> bytes:
    return _encode(_BLOCK, TunnelFrameType.BLOCK, (block.number % NUMBER_WRAP, *block[1:]))


def encode_block_ack(ack: BlockAck) -> bytes:
    return _encode(_BLOCK_ACK, TunnelFrameType.VERDICT, ack)


def encode_path_block_ack(ack: PathBlockAck) -> bytes:
    return _encode(_PATH_BLOCK_ACK, TunnelFrameType.RECEIPT, ack)


def encode_pieces(number: int, follows: int, topic: int, body: bytes, limit: int) -> list[bytes]:
    """Encode a message as one piece, or as many as it takes for none to exceed `limit` bytes."""
    number %= NUMBER_WRAP
    if _PIECE.size + len(body) <= limit:
        return [_PIECE.pack(topic, number, follows, len(body)) + body]
    parts = _split(body, limit - _FRAGMENT.size)
    pack, flagged_topic, count = _FRAGMENT.pack, topic | _IS_FRAGMENT, len(parts)
    return [
        pack(flagged_topic, number, follows, len(part), at, count) + part
        for at, part in enumerate(parts)
    ]


def decode(data: bytes) -> list[Frame]:
    """Return the frames of one datagram, skipping any of an unknown type."""
    decoded: list[Frame] = []
    start = 0
    try:
        if data and data[0] == _SOURCE_TYPE:  # fast path: most datagrams hold only a segment
            return [SourceSegment(_SOURCE.unpack_from(data)[1], data[SOURCE_BYTES:])]
        while start < len(data) and data[start] < _SOURCE_TYPE:
            end = start + _HEADER.size + _HEADER.unpack_from(data, start)[1]
            if end > len(data):
                raise RejectedError
            decoded += _decode_frame(data[start:end])
            start = end
        if start < len(data):
            decoded += _decode_payload(data, start)
    except struct_error:
        raise RejectedError from None
    return decoded


def decode_pieces(segments: bytes) -> Iterator[tuple[frames.Message, int]]:
    """Yield each piece in the segments, with how many messages back its flow's previous one is.

    That distance is 0 if no previous message is known. Message numbers are modulo `NUMBER_WRAP`.
    Consecutive pieces of one message that have the same length are merged.
    """
    end, pack = 0, _FRAGMENT.pack
    try:
        while end < len(segments):
            topic, number, follows, length = _PIECE.unpack_from(segments, end)
            start, place, pieces = end + _PIECE.size, 0, 1
            if topic & _IS_FRAGMENT:
                place, pieces = _POSITION.unpack_from(segments, start)
                start += _POSITION.size
            parts, step = [segments[start : (end := start + length)]], _FRAGMENT.size + length
            for later in range(place + 1, pieces):
                if not segments.startswith(
                    pack(topic, number, follows, length, later, pieces), end
                ):
                    break
                end += step
                parts.append(segments[end - length : end])
            if end > len(segments) or place >= pieces:
                raise RejectedError
            body, topic = b"".join(parts), topic & ~_IS_FRAGMENT
            yield frames.Message(number, topic, body, place, pieces, len(parts)), follows
    except struct_error:
        raise RejectedError from None


def _split(data: bytes, step: int) -> list[bytes]:
    return [data[start : start + step] for start in range(0, len(data), step)]


def _encode(layout: Struct, kind: TunnelFrameType, fields: Iterable[int]) -> bytes:
    return layout.pack(kind, layout.size - _HEADER.size, *fields)


def _decode_frame(frame: bytes) -> Iterable[Frame]:
    if frame[0] < _RANK_TYPE:
        return frames.decode(frame)
    if frame[0] == _RANK_TYPE:
        floor: int = _RANK.unpack_from(frame)[2]
        return [Rank(floor, [floor + n for (n,) in _OFFSET.iter_unpack(frame[_RANK.size :])])]
    match frame[0]:
        case TunnelFrameType.ECHO:
            start = _HEADER.size + INDEX_BYTES
            inner = frames.decode(frame[start:])
            return [
                Echo(frame[_HEADER.size : start], a) for a in inner if isinstance(a, frames.Ack)
            ]
        case TunnelFrameType.BLOCK:
            return [Block._make(_BLOCK.unpack_from(frame)[2:])]
        case TunnelFrameType.VERDICT:
            return [BlockAck._make(_BLOCK_ACK.unpack_from(frame)[2:])]
        case TunnelFrameType.RECEIPT:
            return [PathBlockAck._make(_PATH_BLOCK_ACK.unpack_from(frame)[2:])]
    return []


def _decode_payload(data: bytes, start: int) -> list[Frame]:
    kind = data[start]
    if kind == _SOURCE_TYPE:
        return [SourceSegment(_SOURCE.unpack_from(data, start)[1], data[start + _SOURCE.size :])]
    if kind == _REPAIR_TYPE:
        _, first, count_and_seed = _REPAIR.unpack_from(data, start)
        count_less_one, seed = divmod(int.from_bytes(count_and_seed), SEEDS)
        return [Repair(first, count_less_one + 1, seed, data[start + _REPAIR.size :])]
    if kind == TunnelFrameType.PART:
        _, place, parts = _PART.unpack_from(data, start)
        if place >= parts:
            raise RejectedError
        return [Part(place, parts, data[start + _PART.size :])]
    return []
