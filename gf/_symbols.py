"""Converts between bytes and symbols, the elements of GF(8191).

A packet is prefixed with its two-byte length and cut into 13-bit values, lowest bits first. The
value 8191 is not in the field, so all values are XORed with the smallest mask that leaves none
equal to 8191, and the mask becomes the first symbol. Rows are padded with zeros, so that packets of
different lengths can be added.
"""

from collections.abc import Sequence
from struct import Struct

import numpy
from numpy.typing import NDArray

from ._field import PRIME, Symbols

MAX_PACKET_BYTES = 13_000
"""The size of the largest packet. Such a packet has fewer symbols than there are XOR masks, and
each symbol rules out one mask, so a usable mask always exists."""

_SYMBOL_BITS = 13
"""The bits in a symbol, and therefore also the bytes in a group of eight symbols."""
_LENGTH_BYTES = 2
"""The size of the length that is put in front of a packet."""
_GROUP_SYMBOLS = 8
"""The symbols in a group: eight are the fewest that fill a whole number of bytes."""
_LOWER_PAIR = numpy.uint64((1 << 26) - 1)
"""The bit mask of the lower two of four symbols that are packed in a 64-bit word."""
_EVEN_SYMBOLS = numpy.uint64(PRIME | PRIME << 32)
"""The bit mask of the lower symbol in each 32-bit half of a word."""
_STEPS = [
    (numpy.uint64(6), _LOWER_PAIR, _LOWER_PAIR << numpy.uint64(32)),
    (numpy.uint64(3), _EVEN_SYMBOLS, _EVEN_SYMBOLS << numpy.uint64(16)),
]
"""The two steps that spread four packed symbols over the 16-bit lanes of a 64-bit word.

Step 1 moves the pairs 32 bits apart, and step 2 moves the symbols of a pair 16 bits apart. A step
is (shift, mask of the bits that stay, mask of the moved bits). Packing reverses the steps.
"""
_FIRST_MASK = numpy.uint16(1)
"""The XOR mask to try when 0 will not do. It nearly always works, and saves a search."""


def symbol_count(packet_bytes: int) -> int:
    """Return how many symbols a packet of this size becomes, including its mask and length."""
    return 1 + (8 * (_LENGTH_BYTES + packet_bytes) + _SYMBOL_BITS - 1) // _SYMBOL_BITS


def repair_bytes(packet_bytes: int) -> int:
    """Return the size of a repair's data, when the longest packet that it combines has this
    size."""
    return _ceiling(_SYMBOL_BITS * symbol_count(packet_bytes), 8)


def symbols_in(size: int) -> int:
    """Return how many whole symbols are packed in `size` bytes."""
    return 8 * size // _SYMBOL_BITS


def too_long(packet: bytes) -> ValueError:
    return ValueError(f"a packet has at most {MAX_PACKET_BYTES} bytes, not {len(packet)}")


def from_packets(packets: Sequence[bytes]) -> Symbols:
    """Return a row of symbols for each packet, padded to the width of the longest."""
    lengths = list(map(len, packets))
    width = symbol_count(max(lengths))
    # Eight zero symbols go in front of each packet. The last of them will hold the XOR mask.
    padded = Struct(
        f"!{_SYMBOL_BITS}xH{_ceiling(width - 1, _GROUP_SYMBOLS) * _SYMBOL_BITS - _LENGTH_BYTES}s"
    )
    rows = _unpack(list(map(padded.pack, lengths, packets)))[
        :, _GROUP_SYMBOLS - 1 : _GROUP_SYMBOLS - 1 + width
    ]
    if len(masked := (rows.max(axis=1) == PRIME).nonzero()[0]):
        rules_out_one = (rows[masked] == PRIME ^ 1).any(axis=1)  # rarely, a mask of 1 fails too
        for index, must_search in zip(masked.tolist(), rules_out_one.tolist(), strict=True):
            row = rows[index, : symbol_count(lengths[index])]
            row ^= _smallest_mask(row) if must_search else _FIRST_MASK
    return rows


def _smallest_mask(row: Symbols) -> int:
    is_ruled_out = numpy.zeros(PRIME + 1, bool)
    is_ruled_out[row ^ PRIME] = True
    return int(is_ruled_out.argmin())


def to_packets(rows: Symbols) -> list[bytes]:
    """The reverse of `from_packets`. Raise ValueError if a row's length or padding is wrong."""
    packets, widest = [], rows.shape[1]
    for index, data in enumerate(to_bytes(rows[:, 1:] ^ rows[:, :1])):
        length = int.from_bytes(data[:_LENGTH_BYTES])
        width = symbol_count(length)
        if width > widest or (width < widest and numpy.count_nonzero(rows[index, width:])):
            raise ValueError("a repair does not belong with these packets")
        packets.append(data[_LENGTH_BYTES : _LENGTH_BYTES + length])
    return packets


def from_bytes(strings: Sequence[bytes]) -> Symbols:
    """The reverse of `to_bytes`, for strings of one length."""
    size = _ceiling(len(strings[0]), _SYMBOL_BITS) * _SYMBOL_BITS
    return _unpack([each.ljust(size, b"\0") for each in strings])[:, : symbols_in(len(strings[0]))]


def to_bytes(rows: Symbols) -> list[bytes]:
    """Pack each row's symbols into bytes, 13 bits each."""
    count, width = rows.shape
    groups = _ceiling(width, _GROUP_SYMBOLS)
    padded = numpy.zeros((count, groups * _GROUP_SYMBOLS), "<u2")
    padded[:, :width] = rows
    words = padded.view("<u8").ravel()
    for distance, lower_bits, upper_bits in reversed(_STEPS):
        upper = words & upper_bits
        upper >>= distance
        words &= lower_bits
        words |= upper
    # A group (eight symbols, 13 bytes) is written as two overlapping words: bytes 5 to 12 first,
    # and then bytes 0 to 7.
    first, second = words[0::2], words[1::2]
    packed = bytearray(count * groups * _SYMBOL_BITS)
    _words(packed, 5)[:] = second << 12
    _words(packed, 0)[:] = second << 52 | first
    data, size = bytes(packed), _ceiling(_SYMBOL_BITS * width, 8)
    return [data[start : start + size] for start in range(0, len(data), groups * _SYMBOL_BITS)]


def _unpack(strings: list[bytes]) -> Symbols:
    """Unpack each string into a row of symbols. All must hold the same whole number of 13-byte
    groups."""
    data = b"".join(strings)
    words = numpy.empty(len(data) // _SYMBOL_BITS * 2, "<u8")
    words[0::2] = _words(data, 0).copy()  # copying first makes this five times faster
    words[1::2] = _words(data, 5) >> 12
    for distance, lower_bits, upper_bits in _STEPS:
        upper = words << distance
        upper &= upper_bits
        words &= lower_bits
        words |= upper
    return words.view("<u2").reshape(len(strings), -1)


def _words(data: bytes | bytearray, offset: int) -> NDArray[numpy.uint64]:
    """A view of the eight bytes at this offset in each 13-byte group."""
    return numpy.ndarray(len(data) // _SYMBOL_BITS, "<u8", data, offset, (_SYMBOL_BITS,))


def _ceiling(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)
