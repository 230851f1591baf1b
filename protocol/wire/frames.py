"""The frames inside a session's datagrams: messages, ACKs, flow control and probes."""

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
    WHOLE = 1  # a complete message
    PIECE = 2  # a fragment of a message that is too long for one datagram
    ACK = 3
    REPORTS = 4  # queue lengths and flow-control credit, by destination
    PING = 5  # requests an ACK at once
    GOODBYE = 6  # the sender is ending the link
    WEIGHTS = 7  # the fairness weight of the sender's packets, by destination
    CLAIM = 8  # the best bids (marginal utilities), which decide priority on a shared channel


class MessageType(IntEnum):
    """What a message holds: its *topic*.

    Messages are resent until acknowledged, and may arrive in any order.
    """

    PACKET = 1  # an IP packet
    SUMMARY = 2  # the versions of all entries in the sender's link-state database
    ENTRY = 3  # a link-state advertisement
    REOPEN = 4  # queue reports that grant flow-control credit again, after it had run out
    PARCEL = 5  # a chunk of a file, or a control message about one, for custody transfer
    CUSTODY = 6  # which parcels the sender has accepted or refused custody of
    SHADOW = 7  # a dummy packet of the `two-scale` and `source-routed` routing modes
    ROUTED = 8  # a packet whose source has chosen its gateways
    LEVELS = 9  # the sender's inter-site queue lengths, when a data mule meets a gateway
    OFFER = 10  # a data mule's pick-up prices and thresholds, for its visit to a gateway
    WAYBILL = 11  # a gateway's report of its queues, in answer to an OFFER
    TRAIN = 12  # a TSO/GSO super-packet; an empty one says that the sender accepts super-packets
    CARGO = 13  # a parcel in its envelope, which gives its class and more
    CARGO_CUSTODY = 14  # as CUSTODY, in answer to CARGO, with credit for each lane (queue)
    SURVEY = 15  # a probe of the link's rate, its result, or the lowest class that the link carries
    HOLDINGS = 16  # which of the authority's certificates and revocations the sender has
    RECORDS = 17  # some of those


PACKET_TYPE = MessageType.PACKET
"""An alias for use on every packet, since an enum member is slow to look up."""
_WHOLE_TYPE = FrameType.WHOLE  # avoids a slow enum look-up for each message
_PIECE_TYPE = FrameType.PIECE  # avoids a slow enum look-up for each fragment
_ACK_TYPE = FrameType.ACK  # avoids a slow enum look-up for each ACK
_REPORTS_TYPE = FrameType.REPORTS  # avoids a slow enum look-up for each frame of queue reports

_FRAME_HEADER = Struct("!BH")  # frame type, length of what follows
_WHOLE = Struct("!BHIB")  # frame header, message number, message type
_PIECE = Struct("!BHIBHH")
"""Frame header, message number, message type, this fragment's position, number of fragments."""
_ACK = Struct("!BHIBII")
"""An ACK's fields: frame header, highest datagram counter received, that counter minus the counter
of the datagram being timed, the timed datagram's arrival time, and the ACK delay. A bitmap of
missing datagrams follows."""
_REPORT = Struct(f"!{ID_BYTES}sHHH")  # destination, queue length, credit, delay in ms
_NODE_VALUE = Struct(f"!{ID_BYTES}sf")  # node id, value
_CLAIM = Struct("!BHff")
"""Frame header, the sender's best bid (marginal utility) for the channel, and the best bid of its
other neighbours."""
MAX_FLOAT = 1e30
"""The cap on a float before it is encoded, well within single precision (3.4e38)."""

ACK_SPAN = 256
"""How many datagram counters an ACK's bitmap covers, back from the highest. The bitmap then takes
up to 32 bytes, and an offset within it fits one byte."""
MAX_REPORTS = 12
"""The most queue reports in one frame. That many fit the smallest datagram beside a full ACK."""
MAX_COUNT = 0xFFFF
"""The cap on each number in a queue report, whose fields have 16 bits."""
CLOCK_WRAP = 1 << 32
"""The modulus of the 32-bit microsecond times in ACKs. Only their differences mean anything."""


@dataclass(slots=True)
class Message:
    """A received message, or a fragment (piece) of one."""

    number: int
    topic: int  # a MessageType, or a later release's value
    body: bytes
    position: int = 0  # the index of this piece in its message
    pieces: int = 1  # how many pieces the whole message has
    span: int = 1  # how many consecutive pieces `body` holds, from `position` on


@dataclass(slots=True)
class Ack:
    """A selective acknowledgement of datagrams, by their counters, with timing for one of them."""

    highest: int
    missing: int  # bit n: the counter `highest - n` has not arrived
    timed: int  # the counter of the newest datagram that needed an ACK
    arrival_micros: int  # when the timed datagram arrived, on the receiver's clock
    delay_micros: int  # the time from the timed datagram's arrival until this ACK was sent


class QueueReport(NamedTuple):
    """The state of the sender's queue for one destination."""

    destination: NodeId
    backlog: int  # the queue's length
    room: int  # flow-control credit: how many packets the neighbour may have unacknowledged
    delay_millis: int  # smoothed delay from the reporting node to the destination


class Weight(NamedTuple):
    """The fairness weight that the sender passes on with its packets for one destination. Later
    hops use it to bid for the channel."""

    destination: NodeId
    weight: float


class Claim(NamedTuple):
    """The best bids (marginal utilities) for a shared channel that the sender knows of."""

    own: float  # the sender's own best bid
    heard: float  # the best bid of the sender's other neighbours


class Ping(NamedTuple):
    """Requests an ACK at once."""


class Goodbye(NamedTuple):
    """The sender is shutting down, or giving up this link."""


Frame: TypeAlias = Message | Ack | QueueReport | Weight | Claim | Ping | Goodbye

PING = _FRAME_HEADER.pack(FrameType.PING, 0)  # the encoded frame, which has no fields
GOODBYE = _FRAME_HEADER.pack(FrameType.GOODBYE, 0)  # the encoded frame, which has no fields


def encode_message(number: int, topic: int, body: bytes, limit: int) -> list[bytes]:
    """Encode a message as one frame, or as pieces if that frame would exceed `limit` bytes."""
    if _WHOLE.size + len(body) <= limit:
        length = _WHOLE.size - _FRAME_HEADER.size + len(body)
        return [_WHOLE.pack(_WHOLE_TYPE, length, number, topic) + body]
    step = limit - _PIECE.size
    parts = [body[start : start + step] for start in range(0, len(body), step)]
    pack, fixed, count = _PIECE.pack, _PIECE.size - _FRAME_HEADER.size, len(parts)
    return [
        pack(_PIECE_TYPE, fixed + len(part), number, topic, position, count) + part
        for position, part in enumerate(parts)
    ]


def encode_ack(ack: Ack) -> bytes:
    missing = ack.missing & (1 << ACK_SPAN) - 1
    bitmap = missing.to_bytes((missing.bit_length() + 7) // 8, "little")
    fields = _ACK.pack(
        _ACK_TYPE,
        _ACK.size - _FRAME_HEADER.size + len(bitmap),
        ack.highest,
        min(ack.highest - ack.timed, ACK_SPAN - 1),
        ack.arrival_micros % CLOCK_WRAP,
        min(ack.delay_micros, CLOCK_WRAP - 1),
    )
    return fields + bitmap


def ack_bytes(missing: int, reports: int) -> int:
    """An upper bound on the size of an ACK frame and its reports."""
    bitmap = ACK_SPAN // 8 if missing else 0
    return _ACK.size + bitmap + _FRAME_HEADER.size + _REPORT.size * min(reports, MAX_REPORTS)


def reports_within(space: int) -> int:
    """How many reports fit in one frame of at most `space` bytes."""
    return min(max(space - _FRAME_HEADER.size, 0) // _REPORT.size, MAX_REPORTS)


def encode_report(report: QueueReport) -> bytes:
    if max(report[1:]) > MAX_COUNT:
        return _REPORT.pack(report.destination, *[min(count, MAX_COUNT) for count in report[1:]])
    return _REPORT.pack(*report)


def encode_reports(reports: list[QueueReport]) -> bytes:
    rows = b"".join(map(encode_report, reports))
    return _FRAME_HEADER.pack(_REPORTS_TYPE, len(rows)) + rows


def decode_reports(rows: bytes) -> list[QueueReport]:
    if len(rows) % _REPORT.size:
        raise RejectedError
    return list(map(QueueReport._make, _REPORT.iter_unpack(rows)))


def encode_node_values(values: Mapping[NodeId, float]) -> bytes:
    return b"".join(_NODE_VALUE.pack(node, min(n, MAX_FLOAT)) for node, n in values.items())


def decode_node_values(rows: bytes) -> dict[NodeId, float]:
    if len(rows) % _NODE_VALUE.size:
        raise RejectedError
    return {node: checked_float(value) for node, value in _NODE_VALUE.iter_unpack(rows)}


def checked_float(value: float) -> float:
    """Return a received float. Raises RejectedError if it is negative, infinite or NaN."""
    if not 0 <= value < inf:
        raise RejectedError
    return value


def encode_weights(weights: Mapping[NodeId, float]) -> bytes:
    rows = encode_node_values(weights)
    return _FRAME_HEADER.pack(FrameType.WEIGHTS, len(rows)) + rows


def encode_claim(claim: Claim) -> bytes:
    bids = (min(bid, MAX_FLOAT) for bid in claim)
    return _CLAIM.pack(FrameType.CLAIM, _CLAIM.size - _FRAME_HEADER.size, *bids)


def decode(data: bytes) -> list[Frame]:
    """Parse all the frames of one datagram, skipping those of unknown types."""
    frames: list[Frame] = []
    start, size = 0, len(data)
    try:
        while start < size:
            kind, length = _FRAME_HEADER.unpack_from(data, start)
            end = start + _FRAME_HEADER.size + length
            if end > size:
                raise RejectedError
            frame = data[start:end]
            if kind == _WHOLE_TYPE:
                _, _, number, topic = _WHOLE.unpack_from(frame)
                frames.append(Message(number, topic, frame[_WHOLE.size :]))
            elif kind == _PIECE_TYPE:
                _, _, number, topic, position, pieces = _PIECE.unpack_from(frame)
                if position >= pieces:
                    raise RejectedError
                frames.append(Message(number, topic, frame[_PIECE.size :], position, pieces))
            elif kind == _ACK_TYPE:
                _, _, highest, back, arrival, delay = _ACK.unpack_from(frame)
                missing = int.from_bytes(frame[_ACK.size : _ACK.size + ACK_SPAN // 8], "little")
                frames.append(Ack(highest, missing, highest - back, arrival, delay))
            elif kind == _REPORTS_TYPE:
                frames += decode_reports(frame[_FRAME_HEADER.size :])
            else:
                frames += _decode_infrequent(kind, frame)
            start = end
    except struct_error:
        raise RejectedError from None
    return frames


def _decode_infrequent(kind: int, frame: bytes) -> list[Frame]:
    match kind:
        case FrameType.WEIGHTS:
            return list(map(Weight._make, decode_node_values(frame[_FRAME_HEADER.size :]).items()))
        case FrameType.CLAIM:
            return [Claim._make(map(checked_float, _CLAIM.unpack_from(frame)[2:]))]
        case FrameType.PING:
            return [Ping()]
        case FrameType.GOODBYE:
            return [Goodbye()]
    return []
