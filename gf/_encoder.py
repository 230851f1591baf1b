"""The sending side."""

from collections.abc import Iterable

import numpy

from ._field import reduced
from ._repair import Repair, coefficients
from ._shelf import Shelf
from ._symbols import to_bytes


class Encoder:
    """Keeps the packets that it is given, until told to forget them, and makes repairs."""

    def __init__(self, packets: Iterable[bytes] = ()) -> None:
        self._shelf = Shelf()
        self._end = 0
        for packet in packets:
            self.add(packet)

    def add(self, packet: bytes) -> int:
        """Returns the packet's number. They count from 0."""
        self._shelf.put(self._end, packet)
        self._end += 1
        return self._end - 1

    def repairs(
        self, seeds: Iterable[int], first: int | None = None, count: int | None = None
    ) -> list[Repair]:
        """One for each seed, of `count` packets from number `first` on; by default, of all.

        Repairs of one run need different seeds. Many at once cost less than one at a time.
        """
        start, seeds = self._shelf.start, list(seeds)
        first = start if first is None else first
        count = self._end - first if count is None else count
        factors = coefficients(first, count, seeds)
        if first < start or first + count > self._end:
            raise ValueError(
                f"packets {first} to {first + count - 1} are not all here: "
                f"the encoder holds {self._end - start} from number {start} on"
            )
        if not seeds:
            return []
        rows = to_bytes(reduced(self._shelf.combine(first, factors)).astype(numpy.uint16))
        return [Repair(first, count, seed, row) for seed, row in zip(seeds, rows, strict=True)]

    def forget(self, before: int) -> None:
        """Let go of the packets with lower numbers."""
        self._shelf.forget(min(before, self._end))
