"""Layers for the frames of a session on a link."""

# ruff: noqa: RUF012

from typing import Any, ClassVar

from scapy.fields import ByteField, IEEEFloatField, IntField, ShortField
from scapy.packet import Packet, bind_layers

from ferryd.protocol.wire.frames import FrameType, MessageType

from ._fields import Layer, Malformed, Octets, Rows, choice, split
from ._messages import MESSAGES
from ._rows import Figure, Report

HEAD_BYTES = 3


def head(frame_type: int) -> list[Any]:
    return [ByteField("type", int(frame_type)), ShortField("length", None)]


def by_type(*frames: type[Layer]) -> dict[int, type[Layer]]:
    return {frame().type: frame for frame in frames}


def bind_messages(carrier: type[Layer]) -> None:
    for topic, message in MESSAGES.items():
        bind_layers(carrier, message, topic=int(topic))


class Frame(Layer):
    """One of a type that we do not know, and the base of the others. A `length` of None is
    worked out."""

    name = "frame"
    fields_desc = head(0)

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        if self.length is None:
            pkt = pkt[:1] + (len(pkt) + len(pay) - HEAD_BYTES).to_bytes(2) + pkt[HEAD_BYTES:]
        return pkt + pay


class Whole(Frame):
    """The message is its payload, and sets its topic."""

    name = "whole"
    fields_desc = [*head(FrameType.WHOLE), IntField("number", 0), choice("topic", 0, MessageType)]


class Piece(Frame):
    name = "piece"
    fields_desc = [
        *head(FrameType.PIECE),
        IntField("number", 0),
        choice("topic", 0, MessageType),
        ShortField("place", 0),
        ShortField("pieces", 1),
        Octets("data"),
    ]


class Ack(Frame):
    name = "ack"
    fields_desc = [
        *head(FrameType.ACK),
        IntField("highest", 0),
        ByteField("timed_back", 0),
        IntField("arrival_us", 0),
        IntField("delay_us", 0),
        Octets("bitmap"),
    ]

    def derived(self) -> dict[str, object]:
        bits = int.from_bytes(self.bitmap, "little")
        backs = reversed(range(min(bits.bit_length(), self.highest + 1)))
        return {"missing": [self.highest - back for back in backs if bits >> back & 1]}


class Reports(Frame):
    name = "reports"
    fields_desc = [*head(FrameType.REPORTS), Rows("rows", Report, to_end=True)]


class Ping(Frame):
    name = "ping"
    fields_desc = head(FrameType.PING)


class Goodbye(Frame):
    name = "goodbye"
    fields_desc = head(FrameType.GOODBYE)


class Weights(Frame):
    name = "weights"
    fields_desc = [*head(FrameType.WEIGHTS), Rows("rows", Figure, to_end=True)]


class Claim(Frame):
    name = "claim"
    fields_desc = [*head(FrameType.CLAIM), IEEEFloatField("own", 0), IEEEFloatField("heard", 0)]


class LinkFrame(Layer):
    """Stands for whichever frame comes next."""

    known: ClassVar = by_type(Whole, Piece, Ack, Reports, Ping, Goodbye, Weights, Claim)

    @classmethod
    def take(cls, data: bytes, parent: Packet) -> tuple[bytes, Packet]:
        size = HEAD_BYTES + int.from_bytes(data[1:HEAD_BYTES])
        if size > len(data):
            return b"", Malformed(load=data)
        rest, frame = split(data, size)
        return rest, cls.known.get(data[0], Frame).read(frame)


class Frames(Layer):
    """What a `Session` seals."""

    name = "frames"
    fields_desc = [Rows("frames", LinkFrame, to_end=True)]


bind_messages(Whole)
