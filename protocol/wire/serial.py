"""The formats of a serial link: its frames, and what a session's datagram holds there.

A frame is delimited and escaped as in SLIP (RFC 1055). KISS is the same, with a command byte in
front. A frame holds one datagram and a CRC. The CRC tells noise from a wrong key, and lets nodes
that cannot decrypt a frame trust its flags.
"""

from binascii import crc_hqx
from enum import IntFlag
from struct import Struct
from typing import NamedTuple

from ferryd.protocol.common.settings import MAX_FRAME_BYTES, Framing

from .codec import SESSION_KIND, Reader, RejectedError, length_prefixed

_END = b"\xc0"  # delimits frames
_ESCAPE = b"\xdb"  # begins the two bytes that stand for _END or for itself
_ESCAPED_END = _ESCAPE + b"\xdc"
_ESCAPED_ESCAPE = _ESCAPE + b"\xdd"
_KISS_DATA = b"\x00"  # the KISS command for a data frame, on the modem's first port
_KISS_COMMAND_MASK = 0x0F  # the other four bits name the modem's port
_CRC = Struct("!H")  # CRC-16/CCITT-FALSE of the rest of the frame
_CRC_START = 0xFFFF  # that CRC's initial value
_KIND_MASK = 0x1F  # the bits of a frame's first byte that hold the datagram's kind
_SESSION_HEADER = Struct("!B4sI")  # a session datagram's header: kind, index, counter
_SHORT_HEADER = Struct("!B2sB")  # what is sent of it: kind, the index's start, the counter's end
SAVED_HEADER_BYTES = _SESSION_HEADER.size - _SHORT_HEADER.size  # what the short header saves
MAX_ESCAPED_BYTES = 2 * MAX_FRAME_BYTES
"""The most bytes that are kept while a frame's end is awaited. More cannot be a frame."""

_PIECE = Struct("!HH")  # a piece's stream in 2 bits and length in 14, and its offset
_STREAM_SHIFT = 14  # the position of the stream's number in a piece's first field
PIECE_HEADER_BYTES = _PIECE.size
OFFSET_WRAP = 1 << 16  # the modulus of a piece's offset
COUNTER_WRAP = 1 << 8  # the modulus of a counter, in a header or an ACK
ACK_SPAN = 64
"""How many counters an ACK covers, back from the highest. Its bitmap then takes up to 8 bytes."""
_HAS_ACK = 0x80  # payload flag: a counter and a bitmap follow
_POLL = 0x40  # payload flag: the sender's turn is over, and it awaits an ACK
_GOODBYE = 0x20  # payload flag: the sender is ending the link
_HAS_UPDATES = 0x10  # payload flag: a length and link frames follow, such as queue reports
_BITMAP_MASK = 0x0F  # the bits of a payload's first byte that hold the bitmap's length
MESSAGE_HEADER = Struct("!I")  # in a stream: a message's topic in 8 bits, and its length in 24
TOPIC_SHIFT = 24  # the position of the topic in MESSAGE_HEADER


class Turn(IntFlag):
    """The flags in a frame's first byte, by which nodes take turns on a half-duplex line."""

    MORE = 0x80  # another frame follows at once
    ASKS = 0x40  # the frame's addressee is to answer at once
    AGAIN = 0x20  # the sender's last turn got no answer


class Frame(NamedTuple):
    flags: Turn
    datagram: bytes  # a session's datagram has its short header

    @property
    def is_session(self) -> bool:
        return self.datagram[0] == SESSION_KIND

    def encode(self, framing: Framing) -> bytes:
        body = bytes([self.datagram[0] | self.flags]) + self.datagram[1:]
        body += _CRC.pack(crc_hqx(body, _CRC_START))
        body = body.replace(_ESCAPE, _ESCAPED_ESCAPE).replace(_END, _ESCAPED_END)
        return _END + (_KISS_DATA if framing is Framing.KISS else b"") + body + _END


def overhead_bytes(framing: Framing) -> int:
    """What counts toward a frame's size beside its datagram: the CRC, and a KISS command."""
    return _CRC.size + (framing is Framing.KISS)


class Deframer:
    """Cuts a serial port's bytes into frames."""

    def __init__(self, framing: Framing) -> None:
        self._is_kiss = framing is Framing.KISS
        self._partial = b""

    @property
    def is_in_frame(self) -> bool:
        return bool(self._partial)

    def feed(self, data: bytes) -> list[Frame | None]:
        """Returns the frames that these bytes finish, with None for each that is garbled."""
        *whole, self._partial = (self._partial + data).split(_END)
        if len(self._partial) > MAX_ESCAPED_BYTES:
            whole.append(self._partial)
            self._partial = b""
        if self._is_kiss:
            # A modem sends frames of its own too, such as reports of signal strength.
            return [_decode(each[1:]) for each in whole if each and not _is_modem_talk(each)]
        return [_decode(each) for each in whole if each]


def _is_modem_talk(escaped: bytes) -> bool:
    """Is this a KISS frame other than data, and too short to be data with a garbled command?"""
    return bool(escaped[0] & _KISS_COMMAND_MASK) and len(escaped) < _SESSION_HEADER.size


def _decode(escaped: bytes) -> Frame | None:
    body = escaped.replace(_ESCAPED_END, _END).replace(_ESCAPED_ESCAPE, _ESCAPE)
    # The CRC of data that ends in its own CRC is 0.
    if not _SHORT_HEADER.size + _CRC.size <= len(body) <= MAX_FRAME_BYTES or crc_hqx(
        body, _CRC_START
    ):
        return None
    return Frame(Turn(body[0] & ~_KIND_MASK), bytes([body[0] & _KIND_MASK]) + body[1 : -_CRC.size])


def shorten(datagram: bytes) -> bytes:
    """Give a session's datagram its short header."""
    kind, index, counter = _SESSION_HEADER.unpack_from(datagram)
    return (
        _SHORT_HEADER.pack(kind, index, counter % COUNTER_WRAP) + datagram[_SESSION_HEADER.size :]
    )


def is_for(short: bytes, index: bytes) -> bool:
    """May a datagram with a short header belong to the session with this index?"""
    return index.startswith(_SHORT_HEADER.unpack_from(short)[1])


def lengthen(short: bytes, index: bytes, highest: int) -> bytes:
    """Restore a datagram's header. `highest` is the session's highest counter so far. A line keeps
    frames in order, so the counter is taken to be at or beyond that."""
    kind, _, low = _SHORT_HEADER.unpack_from(short)
    first = max(highest, 0)
    counter = first + (low - first) % COUNTER_WRAP
    return _SESSION_HEADER.pack(kind, index, counter % (1 << 32)) + short[_SHORT_HEADER.size :]


class Piece(NamedTuple):
    """Consecutive bytes of one of a link's four streams."""

    stream: int
    offset: int  # of the first byte, modulo OFFSET_WRAP on the wire
    data: bytes


class SerialAck(NamedTuple):
    highest: int  # the highest counter received, modulo COUNTER_WRAP on the wire
    missing: int  # bit n: the counter `highest - n` has not arrived


class Payload(NamedTuple):
    """What a session's datagram holds on a serial link."""

    ack: SerialAck | None = None
    updates: bytes = b""  # frames as on any link, for queue reports and weights
    pieces: tuple[Piece, ...] = ()
    is_poll: bool = False
    is_goodbye: bool = False

    def encode(self) -> bytes:
        flags, parts = _POLL * self.is_poll | _GOODBYE * self.is_goodbye, []
        if self.ack:
            missing = self.ack.missing % (1 << ACK_SPAN)
            bitmap = missing.to_bytes((missing.bit_length() + 7) // 8, "little")
            flags |= _HAS_ACK | len(bitmap)
            parts += [bytes([self.ack.highest % COUNTER_WRAP]), bitmap]
        if self.updates:
            flags |= _HAS_UPDATES
            parts.append(length_prefixed(self.updates))
        for stream, offset, data in self.pieces:
            parts += [_PIECE.pack(stream << _STREAM_SHIFT | len(data), offset % OFFSET_WRAP), data]
        return bytes([flags]) + b"".join(parts)

    @classmethod
    def decode(cls, data: bytes) -> "Payload":
        reader, ack, pieces = Reader(data), None, []
        flags = reader.byte()
        if flags & _HAS_ACK:
            highest = reader.byte()
            ack = SerialAck(highest, int.from_bytes(reader.take(flags & _BITMAP_MASK), "little"))
        updates = reader.take(reader.byte()) if flags & _HAS_UPDATES else b""
        while reader:
            first, offset = reader.fields(_PIECE)
            stream, length = divmod(first, 1 << _STREAM_SHIFT)
            if not length:
                raise RejectedError
            pieces.append(Piece(stream, offset, reader.take(length)))
        return cls(ack, updates, tuple(pieces), bool(flags & _POLL), bool(flags & _GOODBYE))
