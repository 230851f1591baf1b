"""The right-hand sides of the decoder's equations, and all of its arithmetic on packet data.

A *repair* is a linear combination of a *run* of consecutive packets. The right-hand sides are sums
of *totals*: rows of field elements (symbols), each a known combination of the missing packets.
"""

from itertools import groupby
from operator import itemgetter

import numpy

from ._field import PRIME, Symbols, product, reduced
from ._ring import Ring
from ._run import Run
from ._symbols import from_bytes, from_packets, symbols_in

_NO_ROWS: Symbols = numpy.zeros((0, 0), numpy.uint16)
"""An empty matrix of symbols, shared so that clearing the totals allocates nothing."""


class Totals:
    """The list of totals.

    A total is either a repair minus the packets of its run that were present when it arrived, or a
    packet that arrived late. Totals are computed only when needed, because computing many at once
    is far cheaper than one at a time.
    """

    def __init__(self) -> None:
        self._ring = Ring()
        self._rows = _NO_ROWS
        # Repairs whose totals are yet to be computed and appended to `_rows`, as (run, size,
        # coefficients, data).
        self._pending: list[tuple[Run, int, Symbols, bytes]] = []

    def __len__(self) -> int:
        return len(self._rows) + len(self._pending)

    def add_repair(self, run: Run, factors: Symbols, data: bytes) -> None:
        self._pending.append((run, len(data), factors, data))

    def add_packet(self, packet: bytes) -> None:
        self._rows = _stacked([*self._compute(), from_packets([packet])])

    def weighted(self, weights: Symbols) -> Symbols:
        """Return one weighted sum of all the totals for each row of weights."""
        self._rows = _stacked(self._compute())
        return reduced(product(weights, self._rows))

    def replace(self, weights: Symbols) -> None:
        """Replace the totals with their weighted sums, one for each row of weights."""
        self._rows = self.weighted(weights)

    def clear(self) -> None:
        self._rows = _NO_ROWS
        self._pending.clear()

    def _compute(self) -> list[Symbols]:
        """Compute the pending repairs' totals. Return all totals in order, as blocks of rows."""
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
    """Stack blocks of rows into one matrix, padding the narrower blocks with zeros."""
    if len(blocks) == 1:
        return blocks[0]
    shape = sum(map(len, blocks)), max(block.shape[1] for block in blocks)
    rows, start = numpy.zeros(shape, numpy.uint16), 0
    for block in blocks:
        rows[start : start + len(block), : block.shape[1]] = block
        start += len(block)
    return rows
