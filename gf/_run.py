"""The decoder's snapshot of the run of consecutive packets that an FEC repair packet covers."""

from collections.abc import Mapping

import numpy

from ._symbols import repair_bytes


class Run:
    """Which packets of a run were present at one moment. Later changes do not affect it."""

    def __init__(self, first: int, count: int, present: Mapping[int, bytes]) -> None:
        self.first = first
        self.missing = [number for number in range(first, first + count) if number not in present]
        if self.missing:
            self.missing_offsets = numpy.array(
                [number - first for number in self.missing]
            )  # each missing packet's offset from `first`
            # A missing packet is entered as b"", whose symbols are zeros and add nothing to a sum.
            self.packets = [present.get(number, b"") for number in range(first, first + count)]
            self.min_repair_bytes = repair_bytes(max(map(len, self.packets)))
