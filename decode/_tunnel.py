"""Layers for the frames of a tunnel's path, and for the segments in them.

A *segment* is the numbered unit of data that a tunnel sends and protects with FEC. A datagram's
frames may end in one *payload*, such as a segment or an FEC repair packet.
"""

# ruff: noqa: RUF012

from typing import ClassVar

from scapy.fields import BitEnumField, BitField, ByteField, IntField, ShortField
from scapy.packet import Packet, bind_layers

from ferryd.protocol.security.session import INDEX_BYTES
from ferryd.protocol.tunnel.frames import AckKind, TunnelFrameType
from ferryd.protocol.wire.frames import MessageType

from ._fields import Layer, Malformed, Octets, Rows, Values, choice, spelling, split
from ._frames import Ack, Frame, LinkFrame, bind_messages, by_type, head


class Rank(Frame):
    """An ACK of a tunnel's segments: all those numbered below `floor` have arrived, and FEC has
    recovered segment `floor` + n for each n in `offsets`."""

    name = "rank"
    fields_desc = [
        *head(TunnelFrameType.RANK),
        IntField("floor", 0),
        Values(ShortField("offsets", 0), to_end=True),
    ]


class Block(Frame):
    """A frame that assigns the payload after it to two blocks: one window of packets on this path
    (`number`, `size`), and the segments that are FEC-coded together (`first`, `segments`). Every
    tunnel mode but `adaptive` sends it."""

    name = "block"
    fields_desc = [
        *head(TunnelFrameType.BLOCK),
        ShortField("number", 0),
        ShortField("size", 0),
        IntField("first", 0),
        ShortField("segments", 0),
    ]


class Verdict(Frame):
    """The receiver's reply to a payload sent with a `Block`, with the next expected segment. It is
    an ACK, a duplicate ACK, or a pseudo-ACK (the payload will help to decode that segment)."""

    name = "verdict"
    fields_desc = [
        *head(TunnelFrameType.VERDICT),
        choice("answer", AckKind.ACK, AckKind),
        IntField("expected", 0),
        ShortField("held", 0),
    ]


class Receipt(Frame):
    """An ACK for one window of packets on a path (see `Block`): how many of them have arrived."""

    name = "receipt"
    fields_desc = [
        *head(TunnelFrameType.RECEIPT),
        ShortField("block", 0),
        ShortField("received", 0),
    ]


class Echo(Frame):
    """A frame that carries a copy of another path's `Ack`. `index` is that path's session id."""

    name = "echo"
    fields_desc = [*head(TunnelFrameType.ECHO), Octets("index", INDEX_BYTES)]


class _InSegment(Layer):
    """The base of the messages and fragments in a segment. A `length` of None is computed."""

    head_bytes: ClassVar[int]
    fields_desc = [
        BitField("is_cut", 0, 1),
        BitEnumField("topic", 0, 7, {int(topic): spelling(topic) for topic in MessageType}),
        ShortField("number", 0),
        ShortField("follows", 0),
        ShortField("length", None),
    ]

    @classmethod
    def take(cls, data: bytes, parent: Packet) -> tuple[bytes, Packet]:
        kind = TunnelPiece if data[0] & 0x80 else TunnelWhole
        size = kind.head_bytes + int.from_bytes(data[5:7])
        if size > len(data):
            return b"", Malformed(load=data)
        rest, piece = split(data, size)
        return rest, kind.read(piece)

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        if self.length is None:
            pkt = pkt[:5] + (len(pkt) + len(pay) - self.head_bytes).to_bytes(2) + pkt[7:]
        return pkt + pay


class TunnelWhole(_InSegment):
    """One unfragmented message in a segment. The message is the next layer, and sets `topic` (the
    message type)."""

    name = "whole"
    head_bytes = 7


class TunnelPiece(_InSegment):
    """One of a message's `pieces` fragments, in a segment. `place` is its position, from 0."""

    name = "piece"
    head_bytes = 11
    fields_desc = [
        BitField("is_cut", 1, 1),
        *_InSegment.fields_desc[1:],
        ShortField("place", 0),
        ShortField("pieces", 1),
        Octets("data"),
    ]


class Source(Layer):
    """An FEC source packet: one numbered segment of messages and fragments."""

    name = "source"
    fields_desc = [
        ByteField("type", int(TunnelFrameType.SOURCE)),
        IntField("number", 0),
        Rows("segment", _InSegment, to_end=True),
    ]


class Repair(Layer):
    """An FEC repair packet, over the segments from `first` to `first` + `further`."""

    name = "repair"
    fields_desc = [
        ByteField("type", int(TunnelFrameType.REPAIR)),
        IntField("first", 0),
        BitField("further", 0, 10),  # the number of segments, minus one
        BitField("seed", 0, 14),
        Octets("data"),
    ]


class Part(Layer):
    """One fragment of a list of frames that is too long for this path's MTU."""

    name = "part"
    fields_desc = [
        ByteField("type", int(TunnelFrameType.PART)),
        ByteField("place", 0),
        ByteField("parts", 1),
        Octets("data"),
    ]


class PathPadding(Layer):
    """Zeros that fill a probe of the path's MTU."""

    name = "padding"
    fields_desc = [ByteField("type", int(TunnelFrameType.PADDING)), Octets("data")]


class Payload(Layer):
    """A payload (the last item of a `PathFrames`, with no length field) of an unknown type."""

    name = "payload"
    fields_desc = [ByteField("type", 255), Octets("data")]


class _PathFrame(LinkFrame):
    """A placeholder that parses each frame or payload of a path as the layer for its type."""

    known: ClassVar = LinkFrame.known | by_type(Rank, Block, Verdict, Receipt, Echo)
    payloads: ClassVar = by_type(Source, Repair, Part, PathPadding)

    @classmethod
    def take(cls, data: bytes, parent: Packet) -> tuple[bytes, Packet]:
        if data[0] < TunnelFrameType.SOURCE:
            return super().take(data, parent)
        return b"", cls.payloads.get(data[0], Payload).read(data)


class PathFrames(Layer):
    """The plaintext of a `Path` datagram: a list of frames, which may end in one payload."""

    name = "frames"
    fields_desc = [Rows("frames", _PathFrame, to_end=True)]


bind_layers(Echo, Ack)
bind_messages(TunnelWhole)
