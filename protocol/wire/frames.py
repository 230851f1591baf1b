"""The frames inside a session's datagrams."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from math import inf
from struct import Struct
from struct import error as struct_error
from typing import NamedTuple, TypeAlias

from ferryd.protocol.common.names import ID_BYTES, NodeId

from .codec import RejectedError


class FrameType(IntEnum):
    WHOLE = 1  # a message
    PIECE = 2  # part of a message that no datagram can hold
    ACK = 3
    REPORTS = 4
    PING = 5
    GOODBYE = 6
    WEIGHTS = 7
    CLAIM = 8


class MessageType(IntEnum):
    """What a message holds. Messages are resent until acknowledged, and may arrive in any order."""

    PACKET = 1
    SUMMARY = 2
    ENTRY = 3
    REOPEN = 4
    PARCEL = 5
    CUSTODY = 6
    SHADOW = 7
    ROUTED = 8
    LEVELS = 9
    OFFER = 10
    WAYBILL = 11
    TRAIN = 12


# An enum's member is slow to look up, and these are needed for every packet.
PACKET_TYPE = MessageType.PACKET
_WHOLE_TYPE, _PIECE_TYPE = FrameType.WHOLE, FrameType.PIECE
_ACK_TYPE, _REPORTS_TYPE = FrameType.ACK, FrameType.REPORTS

_HEAD = Struct("!BH")  # type, length of what follows
_WHOLE = Struct("!BHIB")  # head, message number, topic
_PIECE = Struct("!BHIBHH")  # the same, then this piece's place and the number of pieces
_ACK = Struct("!BHIBII")  # head, highest counter, how far back the timed one is, arrival, delay
_REPORT = Struct(f"!{ID_BYTES}sHHH")
_NODE_VALUE = Struct(f"!{ID_BYTES}sf")
_CLAIM = Struct("!BHff")
MAX_FLOAT = 1e30

ACK_SPAN = 256
"""An ACK covers this many counters, back from the highest."""
MAX_REPORTS = 12
"""With a full ACK they fit the smallest datagram."""
MAX_COUNT = 0xFFFF
CLOCK_WRAP = 1 << 32
"""Times travel as microseconds modulo this. Only their differences mean anything."""


@dataclass(slots=True)
class Message:
    number: int
    topic: int
    body: bytes
    place: int = 0
    pieces: int = 1
    span: int = 1  # how many of them this is, from that place on


@dataclass(slots=True)
class Ack:
    highest: int
    missing: int  # bit n: the counter `highest - n` has not come
    timed: int  # the newest counter that called for an ACK
    arrival_micros: int  # when that one came, on the receiver's clock
    delay_micros: int  # how long ago that was


class QueueReport(NamedTuple):
    """The state of the sender's queue for one destination."""

    destination: NodeId
    backlog: int
    room: int
    delay_millis: int  # that its packets have lately taken from there on


class Weight(NamedTuple):
    """What the sender's packets for one destination have left to bid with."""

    destination: NodeId
    weight: float


class Claim(NamedTuple):
    """Bids for the air."""

    own: float
    heard: float  # the best of the sender's other neighbours


class Ping(NamedTuple):
    """Calls for an ACK at once."""


class Goodbye(NamedTuple):
    """The sender is shutting down."""


Frame: TypeAlias = Message | Ack | QueueReport | Weight | Claim | Ping | Goodbye

PING = _HEAD.pack(FrameType.PING, 0)
GOODBYE = _HEAD.pack(FrameType.GOODBYE, 0)


def encode_message(number: int, topic: int, body: bytes, limit: int) -> list[bytes]:
    """One frame, or as many as it takes for none to exceed `limit` bytes."""
    if _WHOLE.size + len(body) <= limit:
        length = _WHOLE.size - _HEAD.size + len(body)
        return [_WHOLE.pack(_WHOLE_TYPE, length, number, topic) + body]
    step = limit - _PIECE.size
    parts = [body[start : start + step] for start in range(0, len(body), step)]
    pack, fixed, count = _PIECE.pack, _PIECE.size - _HEAD.size, len(parts)
    return [
        pack(_PIECE_TYPE, fixed + len(part), number, topic, place, count) + part
        for place, part in enumerate(parts)
    ]


def encode_ack(ack: Ack) -> bytes:
    missing = ack.missing & (1 << ACK_SPAN) - 1
    bitmap = missing.to_bytes((missing.bit_length() + 7) // 8, "little")
    fields = _ACK.pack(
        _ACK_TYPE,
        _ACK.size - _HEAD.size + len(bitmap),
        ack.highest,
        min(ack.highest - ack.timed, ACK_SPAN - 1),
        ack.arrival_micros % CLOCK_WRAP,
        min(ack.delay_micros, CLOCK_WRAP - 1),
    )
    return fields + bitmap


def ack_bytes(missing: int, reports: int) -> int:
    """The most that an ACK takes, with its reports."""
    bitmap = ACK_SPAN // 8 if missing else 0
    return _ACK.size + bitmap + _HEAD.size + _REPORT.size * min(reports, MAX_REPORTS)


def reports_within(space: int) -> int:
    return min(max(space - _HEAD.size, 0) // _REPORT.size, MAX_REPORTS)


def encode_report(report: QueueReport) -> bytes:
    if max(report[1:]) > MAX_COUNT:
        return _REPORT.pack(report.destination, *[min(count, MAX_COUNT) for count in report[1:]])
    return _REPORT.pack(*report)


def encode_reports(reports: list[QueueReport]) -> bytes:
    rows = b"".join(map(encode_report, reports))
    return _HEAD.pack(_REPORTS_TYPE, len(rows)) + rows


def decode_reports(rows: bytes) -> list[QueueReport]:
    if len(rows) % _REPORT.size:
        raise RejectedError
    return list(map(QueueReport._make, _REPORT.iter_unpack(rows)))


def encode_node_values(figures: Mapping[NodeId, float]) -> bytes:
    return b"".join(_NODE_VALUE.pack(node, min(n, MAX_FLOAT)) for node, n in figures.items())


def decode_node_values(rows: bytes) -> dict[NodeId, float]:
    if len(rows) % _NODE_VALUE.size:
        raise RejectedError
    return {node: checked_float(figure) for node, figure in _NODE_VALUE.iter_unpack(rows)}


def checked_float(figure: float) -> float:
    if not 0 <= figure < inf:
        raise RejectedError
    return figure


def encode_weights(weights: Mapping[NodeId, float]) -> bytes:
    rows = encode_node_values(weights)
    return _HEAD.pack(FrameType.WEIGHTS, len(rows)) + rows


def encode_claim(claim: Claim) -> bytes:
    bids = (min(bid, MAX_FLOAT) for bid in claim)
    return _CLAIM.pack(FrameType.CLAIM, _CLAIM.size - _HEAD.size, *bids)


def decode(data: bytes) -> list[Frame]:
    """All the frames of one datagram, less those of types that we do not know."""
    frames: list[Frame] = []
    start, size = 0, len(data)
    try:
        while start < size:
            kind, length = _HEAD.unpack_from(data, start)
            end = start + _HEAD.size + length
            if end > size:
                raise RejectedError
            frame = data[start:end]
            if kind == _WHOLE_TYPE:
                _, _, number, topic = _WHOLE.unpack_from(frame)
                frames.append(Message(number, topic, frame[_WHOLE.size :]))
            elif kind == _PIECE_TYPE:
                _, _, number, topic, place, pieces = _PIECE.unpack_from(frame)
                if place >= pieces:
                    raise RejectedError
                frames.append(Message(number, topic, frame[_PIECE.size :], place, pieces))
            elif kind == _ACK_TYPE:
                _, _, highest, back, arrival, delay = _ACK.unpack_from(frame)
                missing = int.from_bytes(frame[_ACK.size : _ACK.size + ACK_SPAN // 8], "little")
                frames.append(Ack(highest, missing, highest - back, arrival, delay))
            elif kind == _REPORTS_TYPE:
                frames += decode_reports(frame[_HEAD.size :])
            else:
                frames += _decode_rare(kind, frame)
            start = end
    except struct_error:
        raise RejectedError from None
    return frames


def _decode_rare(kind: int, frame: bytes) -> list[Frame]:
    match kind:
        case FrameType.WEIGHTS:
            return list(map(Weight._make, decode_node_values(frame[_HEAD.size :]).items()))
        case FrameType.CLAIM:
            return [Claim._make(map(checked_float, _CLAIM.unpack_from(frame)[2:]))]
        case FrameType.PING:
            return [Ping()]
        case FrameType.GOODBYE:
            return [Goodbye()]
    return []
