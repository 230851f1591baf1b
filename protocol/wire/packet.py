"""An IP packet on its way through the network, or a train of them."""

from dataclasses import dataclass, field
from math import ceil
from struct import Struct

from ferryd.protocol.common.names import ID_BYTES, NodeId

from . import train
from .codec import RejectedError
from .frames import PACKET_TYPE, MessageType
from .train import TrainShape

# Destination, origin, stream, sequence, follows, hops, lifetime left in milliseconds.
_HEADER = Struct(f"!{ID_BYTES}s{ID_BYTES}s4sIHHI")
HEADER_BYTES = _HEADER.size
_MAX_BYTES = HEADER_BYTES + 0xFFFF
STREAM_BYTES = 4
_SHAPE = Struct("!HH")

MAX_SEQUENCE = (1 << 32) - 1
MAX_FOLLOWS = 0xFFFF
MAX_LIFETIME_SECONDS = 45 * 86400
_MAX_MILLIS = 1000 * MAX_LIFETIME_SECONDS
MAX_HOPS = 4096
"""Generous, because a loop while the directory settles should cost time and not packets."""

BOOKKEEPING_BYTES = 400
"""What CPython spends on a queued packet beside its payload, rounded up."""


@dataclass(slots=True, eq=False)
class Packet:
    payload: bytes
    queued_at: float
    expires: float
    destination: NodeId = b""
    origin: NodeId = b""
    # The rest is filled in when the packet leaves its origin.
    stream: bytes = b""  # random for each boot of the origin and each destination
    sequence: int = 0
    follows: int = 0  # how far back in the stream the previous packet of its flow is; 0 for none
    hops: int = 0
    topic: MessageType = PACKET_TYPE  # or else it is a train, a shadow, or routed by its source
    # If so routed: the gateway that it is on its way to, and that of its destination's cluster.
    next_gateway: NodeId = b""
    last_gateway: NodeId = b""
    shape: TrainShape | None = None  # of a train
    count: int = 1  # the packets that it stands for, which have consecutive sequence numbers
    size: int = field(init=False)

    def __post_init__(self) -> None:
        self.size = len(self.payload) + BOOKKEEPING_BYTES

    def encode(self, now: float) -> bytes:
        """The lifetime travels as time left, so that no two clocks need agree."""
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

    def split(self, most: int) -> list["Packet"]:
        """Trains of nearly equal length, none of more than `most` packets."""
        if not self.shape:
            return [self]
        each = ceil(self.count / ceil(self.count / most))
        parts = []
        for place, payload in enumerate(train.split(self.payload, self.shape, each)):
            part = Packet(payload, self.queued_at, self.expires, self.destination, self.origin)
            if self.stream:
                part.stream, part.sequence = self.stream, self.sequence + place * each
                part.follows, part.hops = 1 if place else self.follows, self.hops
            if (count := min(each, self.count - place * each)) > 1:
                part.topic, part.shape, part.count = MessageType.TRAIN, self.shape, count
            parts.append(part)
        return parts

    def mark_as_train(self, shape: TrainShape) -> None:
        """Take the payload for a train. Raises RejectedError if it is none."""
        self.topic, self.shape, self.count = MessageType.TRAIN, shape, shape.count(self.payload)

    def set_gateways(self, next_gateway: NodeId = b"", last_gateway: NodeId = b"") -> None:
        """With no gateways, it is a plain packet again."""
        self.topic = MessageType.ROUTED if next_gateway else PACKET_TYPE
        self.next_gateway, self.last_gateway = next_gateway, last_gateway

    @classmethod
    def decode(cls, now: float, body: bytes) -> "Packet":
        if not HEADER_BYTES < len(body) <= _MAX_BYTES:
            raise RejectedError
        destination, origin, stream, sequence, follows, hops, left = _HEADER.unpack_from(body)
        expires = now + (left / 1000 if left < _MAX_MILLIS else MAX_LIFETIME_SECONDS)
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
