"""The FEC encoder: stores source packets, and computes repairs from them.

A *repair* is a linear combination of a *run* of consecutive packets.
"""

from collections.abc import Iterable

from ._field import reduced
from ._repair import Repair, check_run, coefficients
from ._ring import Ring
from ._symbols import MAX_PACKET_BYTES, symbol_count, to_bytes, too_long


class Encoder:
    """Makes repairs from the packets that are added, which it stores until `forget` is called."""

    # A tunnel calls `add` and `forget` for every datagram, so for speed these methods call no other
    # Python function.

    def __init__(self, packets: Iterable[bytes] = ()) -> None:
        self._packets: dict[int, bytes] = {}
        self._start = self._end = 0  # the packets numbered in range(_start, _end) are stored
        self._ring = Ring()
        for packet in packets:
            self.add(packet)

    def add(self, packet: bytes) -> int:
        """Store a packet, and return its number. Numbers start at 0."""
        if len(packet) > MAX_PACKET_BYTES:
            raise too_long(packet)
        number = self._end
        self._packets[number] = packet if type(packet) is bytes else bytes(packet)
        self._end = number + 1
        return number

    def repairs(
        self, seeds: Iterable[int], first: int | None = None, count: int | None = None
    ) -> list[Repair]:
        """Return a repair for each seed, over `count` packets from `first` on (by default, all).

        Repairs of the same run need different seeds. Making many at once is cheaper than making
        them one at a time.
        """
        start, seeds = self._start, list(seeds)
        first = start if first is None else first
        count = self._end - first if count is None else count
        check_run(first, count, seeds)
        if first < start or first + count > self._end:
            raise ValueError(
                f"packets {first} to {first + count - 1} are not all here: "
                f"the encoder holds {self._end - start} from number {start} on"
            )
        if not seeds:
            return []
        factors = coefficients(first, count, seeds)
        run = list(map(self._packets.__getitem__, range(first, first + count)))
        width = symbol_count(max(map(len, run)))
        rows = to_bytes(reduced(self._ring.combine(first, run, factors, width)))
        return [Repair(first, count, seed, row) for seed, row in zip(seeds, rows, strict=True)]

    def forget(self, before: int) -> None:
        """Discard the packets numbered below `before`."""
        while self._start < before and self._packets:
            del self._packets[self._start]
            self._start += 1
