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
"""The size of a frame's header: one byte of type, and two of length."""


def head(frame_type: int) -> list[Any]:
    """Return the header fields of a frame of this type."""
    return [ByteField("type", int(frame_type)), ShortField("length", None)]


def by_type(*frames: type[Layer]) -> dict[int, type[Layer]]:
    return {frame().type: frame for frame in frames}


def bind_messages(carrier: type[Layer]) -> None:
    """Make the `topic` (message type) of `carrier` select the layer of its payload."""
    for topic, message in MESSAGES.items():
        bind_layers(carrier, message, topic=int(topic))


class Frame(Layer):
    """The base of all frames, and the layer for an unknown type. A `length` of None is computed."""

    name = "frame"
    fields_desc = head(0)

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        if self.length is None:
            pkt = pkt[:1] + (len(pkt) + len(pay) - HEAD_BYTES).to_bytes(2) + pkt[HEAD_BYTES:]
        return pkt + pay


class Whole(Frame):
    """A frame with one unfragmented message as its payload. The payload's layer sets `topic`, the
    message type."""

    name = "whole"
    fields_desc = [*head(FrameType.WHOLE), IntField("number", 0), choice("topic", 0, MessageType)]


class Piece(Frame):
    """A frame with one of a message's `pieces` fragments. `place` is its position, from 0."""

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
    """A selective ACK of datagrams. Bit n of `bitmap` says that `highest` - n is missing."""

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
    """A frame of queue reports: the backlog, credit and onward delay for each destination."""

    name = "reports"
    fields_desc = [*head(FrameType.REPORTS), Rows("rows", Report, to_end=True)]


class Ping(Frame):
    """A frame that requests an immediate ACK."""

    name = "ping"
    fields_desc = head(FrameType.PING)


class Goodbye(Frame):
    """A frame that closes the link: the sender is stopping, or giving the link up."""

    name = "goodbye"
    fields_desc = head(FrameType.GOODBYE)


class Weights(Frame):
    """A frame that gives, for each destination, the fairness weight that the sender passes on.
    Later hops use it to bid for the channel."""

    name = "weights"
    fields_desc = [*head(FrameType.WEIGHTS), Rows("rows", Figure, to_end=True)]


class Claim(Frame):
    """A frame with the sender's best bid (marginal utility) for the channel, and the best bid that
    it hears from its other neighbours."""

    name = "claim"
    fields_desc = [*head(FrameType.CLAIM), IEEEFloatField("own", 0), IEEEFloatField("heard", 0)]


class LinkFrame(Layer):
    """A placeholder in a list of frames, which parses each frame as the layer for its type."""

    known: ClassVar = by_type(Whole, Piece, Ack, Reports, Ping, Goodbye, Weights, Claim)

    @classmethod
    def take(cls, data: bytes, parent: Packet) -> tuple[bytes, Packet]:
        size = HEAD_BYTES + int.from_bytes(data[1:HEAD_BYTES])
        if size > len(data):
            return b"", Malformed(load=data)
        rest, frame = split(data, size)
        return rest, cls.known.get(data[0], Frame).read(frame)


class Frames(Layer):
    """The plaintext of a `Session` datagram: a list of frames."""

    name = "frames"
    fields_desc = [Rows("frames", LinkFrame, to_end=True)]


bind_messages(Whole)
