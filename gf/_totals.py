"""The right sides of the equations: all of a decoder's arithmetic on whole packets."""

from itertools import groupby
from operator import itemgetter

import numpy

from ._field import PRIME, Symbols, product, reduced
from ._ring import Ring
from ._run import Run
from ._symbols import from_bytes, from_packets, symbols_in

_NO_ROWS: Symbols = numpy.zeros((0, 0), numpy.uint16)


class Totals:
    """Each is a repair less the packets of its run that were here when it came, or a late packet.

    They are worked out only when needed, since many at once cost far less than one at a time.
    """

    def __init__(self) -> None:
        self._ring = Ring()
        self._rows = _NO_ROWS
        self._pending: list[tuple[Run, int, Symbols, bytes]] = []  # these follow the rows

    def __len__(self) -> int:
        return len(self._rows) + len(self._pending)

    def add_repair(self, run: Run, factors: Symbols, data: bytes) -> None:
        self._pending.append((run, len(data), factors, data))

    def add_packet(self, packet: bytes) -> None:
        self._rows = _stacked([*self._work_out(), from_packets([packet])])

    def weighted(self, weights: Symbols) -> Symbols:
        """A sum of them all for each row of weights."""
        self._rows = _stacked(self._work_out())
        return reduced(product(weights, self._rows))

    def replace(self, weights: Symbols) -> None:
        """With their weighted sums."""
        self._rows = self.weighted(weights)

    def clear(self) -> None:
        self._rows = _NO_ROWS
        self._pending.clear()

    def _work_out(self) -> list[Symbols]:
        blocks = [self._rows] if len(self._rows) else []
        for (run, size), alike in groupby(self._pending, itemgetter(0, 1)):
            _, _, factors, data = zip(*alike, strict=True)
            negated = PRIME - numpy.concatenate(factors)
            sums = self._ring.combine(run.first, run.packets, negated, symbols_in(size))
            sums += from_bytes(data)
            blocks.append(reduced(sums))
        self._pending.clear()
        return blocks


def _stacked(blocks: list[Symbols]) -> Symbols:
    """Zeros follow the narrower ones."""
    if len(blocks) == 1:
        return blocks[0]
    shape = sum(map(len, blocks)), max(block.shape[1] for block in blocks)
    rows, start = numpy.zeros(shape, numpy.uint16), 0
    for block in blocks:
        rows[start : start + len(block), : block.shape[1]] = block
        start += len(block)
    return rows
