"""A repair's run, as the decoder finds it."""

from collections.abc import Mapping

import numpy

from ._symbols import repair_bytes


class Run:
    """What was here at one moment. Packets that come later, or are forgotten, do not change it."""

    def __init__(self, first: int, count: int, here: Mapping[int, bytes]) -> None:
        self.first = first
        self.missing = [number for number in range(first, first + count) if number not in here]
        if self.missing:
            self.gaps = numpy.array([number - first for number in self.missing])
            # An empty packet's symbols are zeros, so it leaves a sum as it is.
            self.packets = [here.get(number, b"") for number in range(first, first + count)]
            self.least_repair_bytes = repair_bytes(max(map(len, self.packets)))
