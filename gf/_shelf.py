"""Numbered packets, and sums of them."""

import numpy

from ._field import Matrix
from ._symbols import MAX_PACKET_BYTES, from_packets, symbol_count

_EMPTY = -1


class Shelf:
    """A packet is turned into symbols only when a sum first needs it, so a packet that no repair
    touches costs nothing. The symbols stay in a ring that is as long as the longest run so far."""

    def __init__(self) -> None:
        self.packets: dict[int, bytes] = {}
        self.start = 0  # those before it are forgotten
        self._ring: Matrix = numpy.zeros((1, 1))
        self._in_ring = [_EMPTY]  # the number of the packet in each row

    def put(self, number: int, packet: bytes) -> None:
        if len(packet) > MAX_PACKET_BYTES:
            raise ValueError(f"a packet has at most {MAX_PACKET_BYTES} bytes, not {len(packet)}")
        self.packets[number] = bytes(packet)

    def forget(self, before: int) -> None:
        packets = self.packets
        if before - self.start > len(packets):
            self.packets = {number: each for number, each in packets.items() if number >= before}
        else:
            for number in range(self.start, before):
                packets.pop(number, None)
        self.start = max(self.start, before)

    def combine(self, first: int, factors: Matrix) -> Matrix:
        """For each row of factors, the unreduced sum over those of the run that are here."""
        count, packets = factors.shape[1], self.packets
        here = [number for number in range(first, first + count) if number in packets]
        width = symbol_count(max([len(packets[number]) for number in here], default=0))
        self._load(here, count, width)
        if len(here) < count:
            is_here = numpy.zeros(count)
            is_here[[number - first for number in here]] = 1
            factors = factors * is_here
        ring, start = self._ring[:, :width], first % len(self._ring)
        before_end = min(count, len(ring) - start)
        sums = factors[:, :before_end] @ ring[start : start + before_end]
        if before_end < count:
            sums += factors[:, before_end:] @ ring[: count - before_end]
        return sums

    def _load(self, numbers: list[int], count: int, width: int) -> None:
        length, widest = self._ring.shape
        if count > length or width > widest:
            length = max(length, 1 << (count - 1).bit_length())
            self._ring, self._in_ring = numpy.zeros((length, max(width, widest))), [_EMPTY] * length
        in_ring = self._in_ring
        if new := [number for number in numbers if in_ring[number % length] != number]:
            rows = from_packets([self.packets[number] for number in new])
            places = [number % length for number in new]
            self._ring[places, : rows.shape[1]] = rows
            self._ring[places, rows.shape[1] :] = 0
            for number in new:
                in_ring[number % length] = number
