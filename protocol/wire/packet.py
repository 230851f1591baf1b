"""An IP packet, or a train (TSO/GSO super-packet), with the header that ferryd routes it by.

A *stream* is all the packets from one run of the origin's daemon to one destination. They are
numbered in sequence, and may belong to many flows.
"""

from dataclasses import dataclass, field
from math import ceil
from struct import Struct

from ferryd.protocol.common.names import ID_BYTES, NodeId

from . import train
from .codec import RejectedError
from .frames import PACKET_TYPE, MessageType
from .train import TrainShape

_HEADER = Struct(f"!{ID_BYTES}s{ID_BYTES}s4sIHHI")
"""The header's fields: destination id, origin id, stream id, sequence number, how many sequence
numbers back the same flow's previous packet is, hop count, and the lifetime left in
milliseconds."""
HEADER_BYTES = _HEADER.size  # what ferryd's packet header adds to an IP packet
_MAX_ENCODED_BYTES = HEADER_BYTES + 0xFFFF  # the header and the largest IP packet
STREAM_BYTES = 4  # the length of a stream id in the header
_SHAPE = Struct("!HH")  # a train's TCP header offset and segment size

MAX_SEQUENCE = (1 << 32) - 1  # the largest sequence number; the header's field has 32 bits
MAX_FOLLOWS = 0xFFFF
"""The largest distance back to a flow's previous packet, in sequence numbers. The header's field
has 16 bits."""
MAX_LIFETIME_SECONDS = 45 * 86400
"""The longest lifetime of a packet. The header's 32 bits of milliseconds hold 49 days."""
_MAX_LIFETIME_MILLIS = 1000 * MAX_LIFETIME_SECONDS  # the longest lifetime, in the header's unit
MAX_HOPS = 4096
"""The hop limit. It is generous, so that a loop while routing converges delays packets but does not
lose them."""

BOOKKEEPING_BYTES = 400
"""The memory that CPython spends on a queued packet beside its payload, rounded up."""


@dataclass(slots=True, eq=False)
class Packet:
    payload: bytes  # the IP packet
    queued_at: float  # when the packet reached this node
    expires: float  # when the packet's lifetime ends, on this node's clock
    destination: NodeId = b""
    origin: NodeId = b""
    # The fields below are filled in when the packet leaves its origin.
    # The stream's random id, new for each destination and each restart of the origin.
    stream: bytes = b""
    sequence: int = 0  # the packet's number in the stream, for duplicate detection and reordering
    # How many sequence numbers back the same flow's previous packet is, or 0 if there is none.
    follows: int = 0
    hops: int = 0
    topic: MessageType = PACKET_TYPE  # the message type: PACKET, TRAIN, SHADOW or ROUTED
    next_gateway: NodeId = b""  # if source-routed: the gateway that the packet is heading for
    last_gateway: NodeId = b""  # if source-routed: the gateway at the destination's site
    shape: TrainShape | None = None  # how to segment the payload, if it is a train
    count: int = 1  # a train's number of segments, or 1. Each segment takes one sequence number
    size: int = field(init=False)  # the bytes that count against the memory limit for packets

    def __post_init__(self) -> None:
        self.size = len(self.payload) + BOOKKEEPING_BYTES

    def encode(self, now: float) -> bytes:
        """Encode the message body. It holds the lifetime left, so clocks need not agree."""
        header = _HEADER.pack(
            self.destination,
            self.origin,
            self.stream,
            self.sequence,
            self.follows,
            self.hops + 1,
            int((self.expires - now) * 1000) if self.expires > now else 0,
        )
        if self.next_gateway:
            return self.next_gateway + self.last_gateway + header + self.payload
        if self.shape:
            return _SHAPE.pack(*self.shape) + header + self.payload
        return header + self.payload

    def split(self, max_packets: int) -> list["Packet"]:
        """Split a train into parts of nearly equal length, each of at most `max_packets`."""
        if not self.shape:
            return [self]
        per_part = ceil(self.count / ceil(self.count / max_packets))
        parts = []
        for position, payload in enumerate(train.split(self.payload, self.shape, per_part)):
            part = Packet(payload, self.queued_at, self.expires, self.destination, self.origin)
            if self.stream:
                part.stream, part.sequence = self.stream, self.sequence + position * per_part
                part.follows, part.hops = 1 if position else self.follows, self.hops
            if (count := min(per_part, self.count - position * per_part)) > 1:
                part.topic, part.shape, part.count = MessageType.TRAIN, self.shape, count
            parts.append(part)
        return parts

    def mark_as_train(self, shape: TrainShape) -> None:
        """Treat the payload as a train. Raises RejectedError if it does not have this shape."""
        self.topic, self.shape, self.count = MessageType.TRAIN, shape, shape.count(self.payload)

    def set_gateways(self, next_gateway: NodeId = b"", last_gateway: NodeId = b"") -> None:
        """Make the packet source-routed or, given no gateways, a plain packet again."""
        self.topic = MessageType.ROUTED if next_gateway else PACKET_TYPE
        self.next_gateway, self.last_gateway = next_gateway, last_gateway

    @classmethod
    def decode(cls, now: float, body: bytes) -> "Packet":
        if not HEADER_BYTES < len(body) <= _MAX_ENCODED_BYTES:
            raise RejectedError
        destination, origin, stream, sequence, follows, hops, millis_left = _HEADER.unpack_from(
            body
        )
        expires = now + (
            millis_left / 1000 if millis_left < _MAX_LIFETIME_MILLIS else MAX_LIFETIME_SECONDS
        )
        payload = body[HEADER_BYTES:]
        return cls(payload, now, expires, destination, origin, stream, sequence, follows, hops)

    @classmethod
    def decode_shadow(cls, now: float, body: bytes) -> "Packet":
        packet = cls.decode(now, body)
        packet.topic = MessageType.SHADOW
        return packet

    @classmethod
    def decode_train(cls, now: float, body: bytes) -> "Packet":
        packet = cls.decode(now, body[_SHAPE.size :])
        packet.mark_as_train(TrainShape(*_SHAPE.unpack_from(body)))
        if not 1 < packet.count <= min(train.MAX_SEGMENTS, MAX_SEQUENCE + 1 - packet.sequence):
            raise RejectedError
        return packet

    @classmethod
    def decode_routed(cls, now: float, body: bytes) -> "Packet":
        packet = cls.decode(now, body[2 * ID_BYTES :])
        packet.set_gateways(body[:ID_BYTES], body[ID_BYTES : 2 * ID_BYTES])
        return packet
