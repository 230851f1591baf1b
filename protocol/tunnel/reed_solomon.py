"""The erasure code of `fixed-fec`: reedsolo's RS(255, 128), applied across packets, byte by byte.

The reedsolo library works on one byte at a time, so this module takes its tables and generator
matrix, and applies them with numpy. A *repair* is a parity packet, and its *seed* is its row in
that matrix. A shorter block, or fewer repairs, leaves out columns or rows of the matrix. A block of
k packets can still be decoded from any k of its packets and repairs.
"""

from functools import cache
from typing import TypeAlias

import numpy
import reedsolo
from numpy.typing import NDArray

from ferryd.gf import Repair

MAX_PACKETS = 128
"""The most packets in one block: the k of RS(255, 128)."""
MAX_REPAIRS = 127
"""The most repairs of one block: the 255 - 128 parity symbols of the code."""
_LENGTH_BYTES = 2
"""The size of the length prefix that is coded with each packet, so that padding can be removed."""

_Bytes: TypeAlias = NDArray[numpy.uint8]


@cache
def _tables() -> tuple[_Bytes, _Bytes]:
    """Return GF(256)'s multiplication table, and the generator matrix, indexed [repair, packet]."""
    codec = reedsolo.RSCodec(MAX_REPAIRS)
    logs, powers = numpy.array(codec.gf_log, int), numpy.array(codec.gf_exp, numpy.uint8)
    products = powers[logs[:, None] + logs]
    products[0] = products[:, 0] = 0
    # Packets fill the codeword from its end, so a short block just has leading zeros, which change
    # no parity.
    parities = [codec.encode(b"\1" + bytes(place))[-MAX_REPAIRS:] for place in range(MAX_PACKETS)]
    return products, numpy.array(parities, numpy.uint8).T


def _rows(packets: list[bytes], width: int) -> _Bytes:
    """Return a matrix with one row per packet: length prefix, packet, then zeros up to `width`."""
    padded = [(len(each).to_bytes(_LENGTH_BYTES) + each).ljust(width, b"\0") for each in packets]
    return numpy.frombuffer(b"".join(padded), numpy.uint8).reshape(len(packets), width)


def _combined(factors: _Bytes, rows: _Bytes) -> _Bytes:
    """Return the linear combination of the rows with these coefficients, in GF(256)."""
    total: _Bytes = numpy.bitwise_xor.reduce(_tables()[0][factors[:, None], rows])
    return total


def repairs(first: int, packets: list[bytes], number: int) -> list[Repair]:
    """Return `number` repairs for a block of packets whose first segment number is `first`."""
    count, rows = len(packets), _rows(packets, _LENGTH_BYTES + max(map(len, packets)))
    return [
        Repair(first, count, seed, _combined(factors[:count], rows).tobytes())
        for seed, factors in enumerate(_tables()[1][:number])
    ]


class Decoder:
    """Like `ferryd.gf.Decoder`, but decodes a block all at once, from only that block's repairs."""

    def __init__(self) -> None:
        self._packets: dict[int, bytes] = {}
        self._repairs: dict[range, dict[int, bytes]] = {}  # by block's range, then by seed

    def __contains__(self, number: int) -> bool:
        return number in self._packets

    @property
    def covered(self) -> frozenset[int]:
        blocks = self._repairs.items()
        return frozenset(n for block, held in blocks for n in self._missing(block)[: len(held)])

    def add_packet(self, number: int, packet: bytes) -> dict[int, bytes]:
        self._packets[number] = packet
        return self._decode() if self._repairs else {}

    def add_repair(self, repair: Repair) -> dict[int, bytes]:
        if repair.count > MAX_PACKETS or repair.seed >= MAX_REPAIRS:
            raise ValueError("the code has no such repair")
        block = range(repair.first, repair.first + repair.count)
        self._repairs.setdefault(block, {})[repair.seed] = repair.data
        if len(self._repairs) > MAX_PACKETS:
            del self._repairs[next(iter(self._repairs))]
        return self._decode()

    def forget(self, before: int) -> None:
        self._packets = {number: each for number, each in self._packets.items() if number >= before}

    def _missing(self, block: range) -> list[int]:
        return [number for number in block if number not in self._packets]

    def _decode(self) -> dict[int, bytes]:
        recovered: dict[int, bytes] = {}
        for block, held in list(self._repairs.items()):
            if len(missing := self._missing(block)) <= len(held):
                del self._repairs[block]
                solved = self._solve(block, missing, held) if missing else {}
                self._packets.update(solved)
                recovered |= solved
        return recovered

    def _solve(self, block: range, missing: list[int], held: dict[int, bytes]) -> dict[int, bytes]:
        """Recover the missing packets by Gauss-Jordan elimination.

        Every square submatrix of the generator is invertible, so no rows need swapping.
        """
        products, generator = _tables()
        known = [number for number in block if number in self._packets]
        equations = []
        for seed, data in list(held.items())[: len(missing)]:
            rows = _rows([self._packets[number] for number in known], len(data))
            factors = generator[seed][[number - block.start for number in known + missing]]
            total = numpy.frombuffer(data, numpy.uint8) ^ _combined(factors[: len(known)], rows)
            equations.append(numpy.concatenate([factors[len(known) :], total]))
        matrix = numpy.array(equations)
        for at in range(len(missing)):
            row = products[(products[matrix[at, at]] == 1).argmax(), matrix[at]]
            matrix ^= products[matrix[:, at, None], row]
            matrix[at] = row
        solved = [row[len(missing) :].tobytes() for row in matrix]
        return {
            number: data[_LENGTH_BYTES : _LENGTH_BYTES + int.from_bytes(data[:_LENGTH_BYTES])]
            for number, data in zip(missing, solved, strict=True)
        }
