"""Between bytes and symbols.

A packet is its length in two bytes and then its bytes, cut into 13-bit numbers, lowest bits first.
Of those numbers 8191 is not in the field. So all are XORed with the least mask under which none is
8191, and the mask goes in front. Zeros follow, so that packets of any lengths can be added.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy
from numpy.typing import NDArray

from ._field import PRIME

MAX_PACKET_BYTES = 13_000
"""It has fewer symbols than there are masks, so one mask is always left."""

Symbols: TypeAlias = NDArray[numpy.uint16]

_BITS = 13
_LENGTH_BYTES = 2
# Eight symbols fill 13 bytes. Each four are moved as one word of 64 bits.
_GROUP = 8
_HALF = numpy.uint64((1 << 26) - 1)
_EVEN = numpy.uint64(PRIME | PRIME << 32)


def symbol_count(packet_bytes: int) -> int:
    return 1 + _ceiling(8 * (_LENGTH_BYTES + packet_bytes), _BITS)


def repair_bytes(packet_bytes: int) -> int:
    """The size of a repair's data, when the longest packet of its run has this size."""
    return _ceiling(_BITS * symbol_count(packet_bytes), 8)


def from_packets(packets: Sequence[bytes]) -> Symbols:
    """A row for each, as wide as the longest needs."""
    width = symbol_count(max(map(len, packets)))
    groups = _ceiling(width - 1, _GROUP)
    padded = [
        (len(packet).to_bytes(_LENGTH_BYTES) + packet).ljust(groups * _BITS, b"\0")
        for packet in packets
    ]
    rows = numpy.zeros((len(packets), width), numpy.uint16)
    rows[:, 1:] = _spread(b"".join(padded)).reshape(len(packets), -1)[:, : width - 1]
    for place in numpy.flatnonzero(rows.max(axis=1) == PRIME).tolist():
        row = rows[place, : symbol_count(len(packets[place]))]
        is_ruled_out = numpy.zeros(PRIME + 1, bool)
        is_ruled_out[row ^ PRIME] = True
        row ^= numpy.uint16(is_ruled_out.argmin())
    return rows


def to_packet(row: Symbols) -> bytes:
    (data,) = to_bytes((row[1:] ^ row[0])[numpy.newaxis])
    length = int.from_bytes(data[:_LENGTH_BYTES])
    if symbol_count(length) > len(row) or row[symbol_count(length) :].any():
        raise ValueError("a repair does not belong with these packets")
    return data[_LENGTH_BYTES : _LENGTH_BYTES + length]


def from_bytes(data: bytes) -> Symbols:
    """The reverse of `to_bytes`."""
    padded = data.ljust(_ceiling(len(data), _BITS) * _BITS, b"\0")
    return _spread(padded)[: 8 * len(data) // _BITS]


def to_bytes(rows: Symbols) -> list[bytes]:
    """Each row's symbols, with no gaps between them."""
    count, width = rows.shape
    padded = numpy.zeros((count, _ceiling(width, _GROUP) * _GROUP), "<u2")
    padded[:, :width] = rows
    words = padded.view("<u8").reshape(-1, 2)
    words = words & _EVEN | (words >> 16 & _EVEN) << 13
    words = (words & _HALF | words >> 32 << 26).astype("<u8", copy=False)
    words[:, 0] |= words[:, 1] << 52
    words[:, 1] >>= 12
    data = words.view(numpy.uint8)[:, :_BITS].tobytes()
    size = _ceiling(_BITS * width, 8)
    return [data[start : start + size] for start in range(0, len(data), len(data) // count)]


def _spread(data: bytes) -> Symbols:
    """Whole groups of bytes to their symbols."""
    # The second word starts in the middle of the seventh byte, and runs one byte past the group.
    words = numpy.ndarray((len(data) // _BITS, 2), "<u8", data + b"\0", 0, (_BITS, 6)).copy()
    words[:, 1] >>= 4
    words = words & _HALF | (words >> 26 & _HALF) << 32
    words = words & _EVEN | (words >> 13 & _EVEN) << 16
    symbols: Symbols = words.astype("<u8", copy=False).view("<u2").ravel()
    return symbols


def _ceiling(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)
