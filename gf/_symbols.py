"""Between bytes and symbols.

A packet is its length in two bytes and then its bytes, cut into 13-bit numbers, lowest bits first.
Of those numbers 8191 is not in the field. So all are XORed with the least mask under which none is
8191, and the mask goes in front. Zeros follow, so that packets of any lengths can be added.
"""

from collections.abc import Sequence
from struct import Struct

import numpy
from numpy.typing import NDArray

from ._field import PRIME, Symbols

MAX_PACKET_BYTES = 13_000
"""It has fewer symbols than there are masks, so one mask is always left."""

_BITS = 13
_LENGTH_BYTES = 2
# Eight symbols fill 13 bytes. Each four are moved as one word of 64 bits: first in halves of 26
# bits, to or from places 32 bits apart, and then singly, to or from places 16 bits apart.
_GROUP = 8
_HALF = numpy.uint64((1 << 26) - 1)
_EVEN = numpy.uint64(PRIME | PRIME << 32)
_STEPS = [
    (numpy.uint64(6), _HALF, _HALF << numpy.uint64(32)),
    (numpy.uint64(3), _EVEN, _EVEN << numpy.uint64(16)),
]
"""How far the upper part moves; the bits of the lower part; those of the upper, once apart."""
_ONE = numpy.uint16(1)


def symbol_count(packet_bytes: int) -> int:
    return 1 + (8 * (_LENGTH_BYTES + packet_bytes) + _BITS - 1) // _BITS


def repair_bytes(packet_bytes: int) -> int:
    """The size of a repair's data, when the longest packet of its run has this size."""
    return _ceiling(_BITS * symbol_count(packet_bytes), 8)


def symbols_in(size: int) -> int:
    return 8 * size // _BITS


def too_long(packet: bytes) -> ValueError:
    return ValueError(f"a packet has at most {MAX_PACKET_BYTES} bytes, not {len(packet)}")


def from_packets(packets: Sequence[bytes]) -> Symbols:
    """A row for each, as wide as the longest needs."""
    lengths = list(map(len, packets))
    width = symbol_count(max(lengths))
    # A group of zeros goes in front. Its last symbol is the mask's place.
    padded = Struct(f"!{_BITS}xH{_ceiling(width - 1, _GROUP) * _BITS - _LENGTH_BYTES}s")
    rows = _spread(list(map(padded.pack, lengths, packets)))[:, _GROUP - 1 : _GROUP - 1 + width]
    if len(masked := (rows.max(axis=1) == PRIME).nonzero()[0]):
        rules_out_one = (rows[masked] == PRIME ^ 1).any(axis=1)  # which is seldom
        for place, must_search in zip(masked.tolist(), rules_out_one.tolist(), strict=True):
            row = rows[place, : symbol_count(lengths[place])]
            row ^= _least_mask(row) if must_search else _ONE
    return rows


def _least_mask(row: Symbols) -> int:
    is_ruled_out = numpy.zeros(PRIME + 1, bool)
    is_ruled_out[row ^ PRIME] = True
    return int(is_ruled_out.argmin())


def to_packets(rows: Symbols) -> list[bytes]:
    packets, widest = [], rows.shape[1]
    for place, data in enumerate(to_bytes(rows[:, 1:] ^ rows[:, :1])):
        length = int.from_bytes(data[:_LENGTH_BYTES])
        width = symbol_count(length)
        if width > widest or (width < widest and numpy.count_nonzero(rows[place, width:])):
            raise ValueError("a repair does not belong with these packets")
        packets.append(data[_LENGTH_BYTES : _LENGTH_BYTES + length])
    return packets


def from_bytes(strings: Sequence[bytes]) -> Symbols:
    """The reverse of `to_bytes`, for strings of one length."""
    size = _ceiling(len(strings[0]), _BITS) * _BITS
    return _spread([each.ljust(size, b"\0") for each in strings])[:, : symbols_in(len(strings[0]))]


def to_bytes(rows: Symbols) -> list[bytes]:
    """Each row's symbols, with no gaps between them."""
    count, width = rows.shape
    groups = _ceiling(width, _GROUP)
    padded = numpy.zeros((count, groups * _GROUP), "<u2")
    padded[:, :width] = rows
    words = padded.view("<u8").ravel()
    for distance, lower_bits, upper_bits in reversed(_STEPS):
        upper = words & upper_bits
        upper >>= distance
        words &= lower_bits
        words |= upper
    # The last five bytes of a group go first, as part of a word that the first eight overwrite.
    first, second = words[0::2], words[1::2]
    packed = bytearray(count * groups * _BITS)
    _words(packed, 5)[:] = second << 12
    _words(packed, 0)[:] = second << 52 | first
    data, size = bytes(packed), _ceiling(_BITS * width, 8)
    return [data[start : start + size] for start in range(0, len(data), groups * _BITS)]


def _spread(strings: list[bytes]) -> Symbols:
    """A row of symbols for each string. They are equally long, and in whole groups."""
    data = b"".join(strings)
    words = numpy.empty(len(data) // _BITS * 2, "<u8")
    words[0::2] = _words(data, 0).copy()  # five times faster than without the copy
    words[1::2] = _words(data, 5) >> 12
    for distance, lower_bits, upper_bits in _STEPS:
        upper = words << distance
        upper &= upper_bits
        words &= lower_bits
        words |= upper
    return words.view("<u2").reshape(len(strings), -1)


def _words(data: bytes | bytearray, offset: int) -> NDArray[numpy.uint64]:
    """A view of the eight bytes at this offset in each group."""
    return numpy.ndarray(len(data) // _BITS, "<u8", data, offset, (_BITS,))


def _ceiling(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)
