"""Estimates a path's random loss rate, excluding buffer overflows, and the FEC that it needs.

A *fade* is a brief spell of heavy loss, and the *steady* loss rate leaves fades out. *Proactive
repairs* are FEC packets sent at the steady loss rate. *Tail repairs* are extra FEC packets that
follow the latest segments.
"""

from collections import deque
from math import ceil, log

MEMORY_DATAGRAMS = 2000
"""Datagrams over which the mean loss rate is averaged. They hold eight losses at `CLEAN_LOSS_RATE`,
enough to tell a clean path from a lossy one; more would follow a change more slowly."""
BATCH_DATAGRAMS = 64
"""Datagrams in one sample of the steady loss rate. Smaller samples would mostly hold no loss, and
larger ones would mix fades with the time between them."""
BATCHES = 15
"""Samples from which the steady loss rate is taken: about 1,000 datagrams, so that one fade spoils
only a few of the samples."""
CLEAN_LOSS_RATE = 0.004
"""A path with a lower loss rate gets no FEC: such rare losses are left to retransmission."""
_PRIOR_DATAGRAMS = 10
"""The weight, in datagrams, of the loss rate assumed for a new path. Samples soon outweigh it."""
_PRIOR_LOSSES = 0.45
"""Datagrams assumed lost among `_PRIOR_DATAGRAMS`, a rate of 4.5%. A new path therefore gets FEC
until it has delivered about 100 datagrams without loss."""
RESIDUAL_LOSS_RATE = 0.0005
"""The share of segments that may be lost along with all their tail repairs, and so wait for a
retransmission. A lower share costs more repairs: this one takes two at 5% loss."""
MAX_TAIL_REPAIRS = 3
"""The most tail repairs for one segment, which bounds their cost on a very lossy path."""
MAX_FEC_LOSS_RATE = 0.5
"""The highest loss rate that FEC is sized for: it takes one proactive repair for each segment."""


class LossEstimator:
    def __init__(self) -> None:
        self.mean = _PRIOR_LOSSES / _PRIOR_DATAGRAMS  # the loss rate, including fades
        # The loss rate that two thirds of the recent batches of datagrams reach or exceed. It
        # leaves out fades, which are too sudden for proactive repair.
        self.steady = 0.0
        self._weight = _PRIOR_DATAGRAMS  # how many datagrams `mean` is averaged over
        self._has_lost = False
        self._batches: deque[float] = deque(maxlen=BATCHES)  # each recent batch's loss rate
        self._count = self._lost = 0  # the current batch's datagrams: all, and those lost

    @property
    def is_lossy(self) -> bool:
        """Whether real losses, and not just the rate assumed for a new path, call for FEC."""
        return self._has_lost and self.mean >= CLEAN_LOSS_RATE

    def add(self, count: int, lost: int) -> None:
        """Record the outcome of `count` datagrams, of which `lost` were lost."""
        self._has_lost |= lost > 0
        self._weight = min(self._weight, MEMORY_DATAGRAMS) + count
        self.mean += (lost - count * self.mean) / self._weight
        self._count += count
        self._lost += lost
        if self._count >= BATCH_DATAGRAMS:
            self._batches.append(self._lost / self._count)
            self._count = self._lost = 0
            self.steady = min(sorted(self._batches)[len(self._batches) // 3], MAX_FEC_LOSS_RATE)
            self.mean = max(self.mean, self.steady / 2)

    def tail_repairs(self) -> int:
        """Return how many tail repairs should follow a delay-sensitive segment."""
        if self.mean < CLEAN_LOSS_RATE:
            return 0
        return min(
            ceil(log(RESIDUAL_LOSS_RATE) / log(min(self.mean, MAX_FEC_LOSS_RATE))) - 1,
            MAX_TAIL_REPAIRS,
        )
