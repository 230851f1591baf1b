"""What travels on a tunnel's paths, beside the frames that every session has.

A datagram's frames may end in one *payload*, which has a type but no length.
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


_SOURCE_TYPE, _REPAIR_TYPE, _RANK_TYPE = (
    TunnelFrameType.SOURCE,
    TunnelFrameType.REPAIR,
    TunnelFrameType.RANK,
)

_HEAD = Struct("!BH")
_RANK = Struct("!BHI")
_OFFSET = Struct("!H")
_BLOCK = Struct("!BHHHIH")
_VERDICT = Struct("!BHBIH")
_RECEIPT = Struct("!BHHH")
_SOURCE = Struct("!BI")
_REPAIR = Struct("!BI3s")  # type, first, the count less one in 10 bits and the seed in 14
_PART = Struct("!BBB")
_PIECE = Struct("!BHHH")  # topic, message number, follows, length
_PLACE = Struct("!HH")  # after that, if the topic has this bit:
_IS_CUT = 0x80
_CUT_PIECE = Struct("!BHHHHH")  # the two together

SEEDS = 1 << 14
NUMBER_WRAP = 1 << 16
"""Of the numbers of messages, and of a path's blocks."""
MAX_RECOVERED = 16
BLOCK_BYTES = _BLOCK.size
SOURCE_BYTES = _SOURCE.size


@dataclass(slots=True)
class SourceSegment:
    """A segment: the unit that is coded. It holds pieces of messages."""

    number: int
    data: bytes


class Part(NamedTuple):
    """Of frames that are too long for a path. The parts have consecutive counters."""

    place: int
    parts: int
    data: bytes


class Rank(NamedTuple):
    """What the receiver has, beyond what the paths' ACKs show."""

    floor: int  # it has all segments before this
    recovered: list[int]  # later ones that repairs have recovered


class Echo(NamedTuple):
    """Another path's ACK. One that shows a loss also goes by a second path, to come sooner."""

    session: bytes  # that path's index, as the reader knows it
    ack: frames.Ack


class Block(NamedTuple):
    """Goes with each payload in the modes that have windows of blocks."""

    number: int  # of the path's block
    size: int
    first: int  # segment of the coding block
    length: int


class AckKind(IntEnum):
    ACK = 0  # the next expected segment has come, or been decoded
    PSEUDO = 1  # something has come that helps to decode it
    DUPLICATE = 2  # something of a later block has come


class BlockAck(NamedTuple):
    """What the receiver made of a payload that came with a `Block`."""

    answer: int
    expected: int
    innovative: int  # segments and repairs that it holds for the rest of that one's block


class PathBlockAck(NamedTuple):
    """A path's own ACK: how many payloads of one of its blocks have come."""

    block: int
    received: int


Frame: TypeAlias = (
    frames.Frame | SourceSegment | Repair | Part | Rank | Echo | Block | BlockAck | PathBlockAck
)
PAYLOADS = (SourceSegment, Repair)


def segment_bytes(datagram_bytes: int) -> int:
    """The longest segment whose repairs fit in such a datagram."""
    size = space = datagram_bytes - OVERHEAD_BYTES - _REPAIR.size
    while repair_bytes(size) > space:
        size -= 1
    return size


def unwrapped(number: int, near: int) -> int:
    return near + (number - near + NUMBER_WRAP // 2) % NUMBER_WRAP - NUMBER_WRAP // 2


def encode_source(number: int, data: bytes) -> bytes:
    return _SOURCE.pack(_SOURCE_TYPE, number) + data


def encode_repair(repair: Repair) -> bytes:
    run = ((repair.count - 1) * SEEDS + repair.seed).to_bytes(3)
    return _REPAIR.pack(_REPAIR_TYPE, repair.first, run) + repair.data


def encode_parts(data: bytes, limit: int) -> list[bytes]:
    parts = _cut(data, limit - _PART.size)
    return [
        _PART.pack(TunnelFrameType.PART, at, len(parts)) + part for at, part in enumerate(parts)
    ]


def encode_padding(size: int) -> bytes:
    return bytes([TunnelFrameType.PADDING]).ljust(size, b"\0")


def encode_rank(rank: Rank) -> bytes:
    offsets = b"".join([_OFFSET.pack(number - rank.floor) for number in rank.recovered])
    return _RANK.pack(_RANK_TYPE, _RANK.size - _HEAD.size + len(offsets), rank.floor) + offsets


def encode_echo(index: bytes, ack: bytes) -> bytes:
    return _HEAD.pack(TunnelFrameType.ECHO, len(index) + len(ack)) + index + ack


def encode_block(block: Block) -> bytes:
    return _encode(_BLOCK, TunnelFrameType.BLOCK, (block.number % NUMBER_WRAP, *block[1:]))


def encode_block_ack(verdict: BlockAck) -> bytes:
    return _encode(_VERDICT, TunnelFrameType.VERDICT, verdict)


def encode_path_block_ack(receipt: PathBlockAck) -> bytes:
    return _encode(_RECEIPT, TunnelFrameType.RECEIPT, receipt)


def encode_pieces(number: int, follows: int, topic: int, body: bytes, limit: int) -> list[bytes]:
    """One, or as many as it takes for none to exceed `limit` bytes."""
    number %= NUMBER_WRAP
    if _PIECE.size + len(body) <= limit:
        return [_PIECE.pack(topic, number, follows, len(body)) + body]
    parts = _cut(body, limit - _CUT_PIECE.size)
    pack, cut, count = _CUT_PIECE.pack, topic | _IS_CUT, len(parts)
    return [
        pack(cut, number, follows, len(part), at, count) + part for at, part in enumerate(parts)
    ]


def decode(data: bytes) -> list[Frame]:
    """All the frames of one datagram, less those of types that we do not know."""
    decoded: list[Frame] = []
    start = 0
    try:
        if data and data[0] == _SOURCE_TYPE:  # as most are
            return [SourceSegment(_SOURCE.unpack_from(data)[1], data[SOURCE_BYTES:])]
        while start < len(data) and data[start] < _SOURCE_TYPE:
            end = start + _HEAD.size + _HEAD.unpack_from(data, start)[1]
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
    """Each with how many messages back the previous one of its flow is, or 0. Their numbers are
    modulo NUMBER_WRAP. Those of one message and one length that come in a row are made one."""
    end, pack = 0, _CUT_PIECE.pack
    try:
        while end < len(segments):
            topic, number, follows, length = _PIECE.unpack_from(segments, end)
            start, place, pieces = end + _PIECE.size, 0, 1
            if topic & _IS_CUT:
                place, pieces = _PLACE.unpack_from(segments, start)
                start += _PLACE.size
            parts, step = [segments[start : (end := start + length)]], _CUT_PIECE.size + length
            for later in range(place + 1, pieces):
                if not segments.startswith(
                    pack(topic, number, follows, length, later, pieces), end
                ):
                    break
                end += step
                parts.append(segments[end - length : end])
            if end > len(segments) or place >= pieces:
                raise RejectedError
            body, topic = b"".join(parts), topic & ~_IS_CUT
            yield frames.Message(number, topic, body, place, pieces, len(parts)), follows
    except struct_error:
        raise RejectedError from None


def _cut(data: bytes, step: int) -> list[bytes]:
    return [data[start : start + step] for start in range(0, len(data), step)]


def _encode(layout: Struct, kind: TunnelFrameType, fields: Iterable[int]) -> bytes:
    return layout.pack(kind, layout.size - _HEAD.size, *fields)


def _decode_frame(frame: bytes) -> Iterable[Frame]:
    if frame[0] < _RANK_TYPE:
        return frames.decode(frame)
    if frame[0] == _RANK_TYPE:
        floor: int = _RANK.unpack_from(frame)[2]
        return [Rank(floor, [floor + n for (n,) in _OFFSET.iter_unpack(frame[_RANK.size :])])]
    match frame[0]:
        case TunnelFrameType.ECHO:
            start = _HEAD.size + INDEX_BYTES
            inner = frames.decode(frame[start:])
            return [Echo(frame[_HEAD.size : start], a) for a in inner if isinstance(a, frames.Ack)]
        case TunnelFrameType.BLOCK:
            return [Block._make(_BLOCK.unpack_from(frame)[2:])]
        case TunnelFrameType.VERDICT:
            return [BlockAck._make(_VERDICT.unpack_from(frame)[2:])]
        case TunnelFrameType.RECEIPT:
            return [PathBlockAck._make(_RECEIPT.unpack_from(frame)[2:])]
    return []


def _decode_payload(data: bytes, start: int) -> list[Frame]:
    kind = data[start]
    if kind == _SOURCE_TYPE:
        return [SourceSegment(_SOURCE.unpack_from(data, start)[1], data[start + _SOURCE.size :])]
    if kind == _REPAIR_TYPE:
        _, first, run = _REPAIR.unpack_from(data, start)
        more, seed = divmod(int.from_bytes(run), SEEDS)
        return [Repair(first, more + 1, seed, data[start + _REPAIR.size :])]
    if kind == TunnelFrameType.PART:
        _, place, parts = _PART.unpack_from(data, start)
        if place >= parts:
            raise RejectedError
        return [Part(place, parts, data[start + _PART.size :])]
    return []
