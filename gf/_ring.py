"""Linear combinations of runs of consecutive packets, with the packets' symbols (field elements)
cached in a ring buffer."""

from itertools import compress
from operator import is_not

import numpy

from ._field import Sums, Symbols, product
from ._symbols import from_packets


class Ring:
    """A ring buffer of packets' symbols, large enough for the longest run so far.

    A packet is converted to symbols only when a combination first needs it, so a packet that no
    repair covers is never converted.
    """

    def __init__(self) -> None:
        self._rows: Symbols = numpy.zeros((0, 0), numpy.uint16)
        self._packets: list[bytes] = []  # the packet cached in each row; b"" for a row of zeros

    def combine(self, first: int, run: list[bytes], factors: Symbols, width: int) -> Sums:
        """Return one linear combination of the run's packets for each row of coefficients. No
        packet may have more than `width` symbols."""
        length, widest = self._rows.shape
        if len(run) > length or width > widest:
            length = max(length, 1 << (len(run) - 1).bit_length())
            self._rows = numpy.zeros((length, max(width, widest)), numpy.uint16)
            self._packets = [b""] * length
        start = first % length
        before_end = length - start
        sums = product(factors[:, :before_end], self._load(start, run[:before_end])[:, :width])
        if len(run) > before_end:
            sums += product(factors[:, before_end:], self._load(0, run[before_end:])[:, :width])
        return sums

    def _load(self, start: int, packets: list[bytes]) -> Symbols:
        """Return the packets' rows, from row `start` on, converting only packets not yet cached."""
        span = slice(start, start + len(packets))
        rows, is_new = self._rows[span], list(map(is_not, packets, self._packets[span]))
        if True in is_new:
            symbols = from_packets(list(compress(packets, is_new)))
            indexes = numpy.frombuffer(bytes(is_new), bool) if False in is_new else slice(None)
            rows[indexes, : symbols.shape[1]] = symbols
            if symbols.shape[1] < rows.shape[1]:
                rows[indexes, symbols.shape[1] :] = 0
            self._packets[span] = packets
        return rows
