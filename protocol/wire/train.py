"""Trains: TSO/GSO super-packets, which hold consecutive TCP segments under one set of headers.

Linux passes them through the TUN device in both directions. Routing a train costs no more than
routing one packet, so a node segments it only where it must. Until then its TCP checksum is
partial: the field holds only the sum of the pseudo-header, as with checksum offload.
"""

from struct import Struct
from typing import NamedTuple

from .codec import RejectedError

MAX_SEGMENTS = 64
"""The most segments in a train that is sent to a neighbour. The wire format fixes this limit."""
CHECKSUM_AT = 16
"""The offset of the checksum in the TCP header."""

_MAX_BYTES = 0xFFFF  # the largest IP packet
_UINT16 = Struct("!H")  # a length, IP id or checksum
_UINT32 = Struct("!I")  # a TCP sequence number
_FIN = 0x01  # TCP flag, kept only in the last segment
_PSH = 0x08  # TCP flag, kept only in the last segment
_CWR = 0x80  # TCP flag, kept only in the first segment


class TrainShape(NamedTuple):
    """What is needed to split a train into its segments."""

    tcp_at: int  # the offset of the TCP header
    segment_bytes: int  # the TCP data in each segment but the last (the GSO size)

    def data_at(self, train: bytes) -> int:
        """The offset of the TCP data."""
        return self.tcp_at + (train[self.tcp_at + 12] >> 4) * 4

    def count(self, train: bytes) -> int:
        """Count the train's segments. Raises RejectedError if it does not have this shape."""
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
    """Split a train into parts of up to `segments` segments each.

    A part with a single segment is an ordinary IP packet, with a complete checksum.
    """
    tcp_at, data_at, step = shape.tcp_at, shape.data_at(train), segments * shape.segment_bytes
    (sequence,) = _UINT32.unpack_from(train, tcp_at + 4)
    (pseudo_sum,) = _UINT16.unpack_from(train, tcp_at + CHECKSUM_AT)
    parts = []
    for start in range(data_at, len(train), step):
        part = bytearray(train[:data_at] + train[start : start + step])
        _update_ip_header(part, tcp_at, position=(start - data_at) // shape.segment_bytes)
        _UINT32.pack_into(part, tcp_at + 4, (sequence + start - data_at) % (1 << 32))
        if start > data_at:
            part[tcp_at + 13] &= ~_CWR
        if start + step < len(train):
            part[tcp_at + 13] &= ~(_FIN | _PSH)
        _UINT16.pack_into(
            part, tcp_at + CHECKSUM_AT, (pseudo_sum - len(train) + len(part)) % 0xFFFF
        )
        if len(part) - data_at <= shape.segment_bytes:
            finish_checksum(part, tcp_at, CHECKSUM_AT)
        parts.append(bytes(part))
    return parts


def finish_checksum(packet: bytearray, start: int, offset: int) -> None:
    """Complete a partial checksum: sum from `start` on, into the field at `start + offset`."""
    packet[start + offset : start + offset + 2] = _checksum(packet[start:])


def _update_ip_header(part: bytearray, tcp_at: int, position: int) -> None:
    """Set the length and, in IPv4, the id and checksum, for a part that starts at segment number
    `position` of the train."""
    if part[0] >> 4 == 6:
        _UINT16.pack_into(part, 4, len(part) - 40)
        return
    _UINT16.pack_into(part, 2, len(part))
    _UINT16.pack_into(part, 4, (_UINT16.unpack_from(part, 4)[0] + position) & 0xFFFF)
    part[10:12] = b"\0\0"
    part[10:12] = _checksum(part[:tcp_at])


def _checksum(data: bytearray) -> bytes:
    """The Internet checksum (RFC 1071). As 2**16 is 1 modulo 0xFFFF, one division sums it all."""
    return (0xFFFF - int.from_bytes(data, "little") % 0xFFFF).to_bytes(2, "little")
