"""Trains: consecutive segments of one TCP flow, as a single long packet with one set of headers.

Linux hands them over so, and takes them back so. Routing a train costs no more than routing one
packet, so a node cuts it up only where it must. While it is whole, its TCP checksum is unfinished:
the field holds the sum of the pseudo-header alone, as for a network card that does the rest.
"""

from struct import Struct
from typing import NamedTuple

from .codec import RejectedError

MAX_SEGMENTS = 64
"""In a train that travels."""
CHECKSUM_AT = 16
"""In the TCP header."""

_MAX_BYTES = 0xFFFF
_SHORT, _LONG = Struct("!H"), Struct("!I")
_FIN, _PSH, _CWR = 0x01, 0x08, 0x80


class TrainShape(NamedTuple):
    """How a train comes apart."""

    tcp_at: int
    segment_bytes: int  # of data, in each but the last

    def data_at(self, train: bytes) -> int:
        return self.tcp_at + (train[self.tcp_at + 12] >> 4) * 4

    def count(self, train: bytes) -> int:
        """Its segments. Raises RejectedError if it is not of this shape."""
        if not (self.segment_bytes and self.tcp_at + 20 < len(train) <= _MAX_BYTES):
            raise RejectedError
        if train[0] >> 4 == 4:
            has_header = self.tcp_at == (train[0] & 0xF) * 4 >= 20
        else:
            has_header = train[0] >> 4 == 6 and self.tcp_at >= 40
        data_at = self.data_at(train)
        if not (has_header and self.tcp_at + 20 <= data_at < len(train)):
            raise RejectedError
        return -((data_at - len(train)) // self.segment_bytes)


def split(train: bytes, shape: TrainShape, segments: int) -> list[bytes]:
    """Shorter trains, of so many segments. One of a single segment is a finished IP packet."""
    tcp_at, data_at, step = shape.tcp_at, shape.data_at(train), segments * shape.segment_bytes
    (sequence,) = _LONG.unpack_from(train, tcp_at + 4)
    (pseudo_sum,) = _SHORT.unpack_from(train, tcp_at + CHECKSUM_AT)
    parts = []
    for start in range(data_at, len(train), step):
        part = bytearray(train[:data_at] + train[start : start + step])
        _fit_ip_header(part, tcp_at, place=(start - data_at) // shape.segment_bytes)
        _LONG.pack_into(part, tcp_at + 4, (sequence + start - data_at) % (1 << 32))
        if start > data_at:
            part[tcp_at + 13] &= ~_CWR
        if start + step < len(train):
            part[tcp_at + 13] &= ~(_FIN | _PSH)
        _SHORT.pack_into(part, tcp_at + CHECKSUM_AT, (pseudo_sum - len(train) + len(part)) % 0xFFFF)
        if len(part) - data_at <= shape.segment_bytes:
            finish_checksum(part, tcp_at, CHECKSUM_AT)
        parts.append(bytes(part))
    return parts


def finish_checksum(packet: bytearray, start: int, offset: int) -> None:
    """Sum from `start` to the end, into the field at `offset` from there."""
    packet[start + offset : start + offset + 2] = _checksum(packet[start:])


def _fit_ip_header(part: bytearray, tcp_at: int, place: int) -> None:
    if part[0] >> 4 == 6:
        _SHORT.pack_into(part, 4, len(part) - 40)
        return
    _SHORT.pack_into(part, 2, len(part))
    _SHORT.pack_into(part, 4, (_SHORT.unpack_from(part, 4)[0] + place) & 0xFFFF)
    part[10:12] = b"\0\0"
    part[10:12] = _checksum(part[:tcp_at])


def _checksum(data: bytearray) -> bytes:
    """RFC 1071. As 2**16 is 1 modulo 0xFFFF, one division sums all the words."""
    return (0xFFFF - int.from_bytes(data, "little") % 0xFFFF).to_bytes(2, "little")
