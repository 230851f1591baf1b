"""What a path loses by chance, as opposed to overflow, and how much repair that calls for."""

from collections import deque
from math import ceil, log

MEMORY_DATAGRAMS = 2000
BATCH_DATAGRAMS = 64
BATCHES = 15
CLEAN = 0.004
"""A path that loses less needs no repair. A new one must show that, over a hundred datagrams."""
_PRESUMED_DATAGRAMS, _PRESUMED_LOST = 10, 0.45
LATE_SHARE = 0.0005
"""Of guarded segments, that may be left to wait for a round trip."""
MAX_GUARDS = 3
MAX_STEADY = 0.5


class LossEstimator:
    def __init__(self) -> None:
        self.mean = _PRESUMED_LOST / _PRESUMED_DATAGRAMS
        # Two batches in three lose more than this. Fades are too sudden to be repaired ahead.
        self.steady = 0.0
        self._weight = _PRESUMED_DATAGRAMS
        self._has_lost = False
        self._batches: deque[float] = deque(maxlen=BATCHES)
        self._count = self._lost = 0

    @property
    def is_lossy(self) -> bool:
        """On evidence, and not by presumption."""
        return self._has_lost and self.mean >= CLEAN

    def add(self, count: int, lost: int) -> None:
        self._has_lost |= lost > 0
        self._weight = min(self._weight, MEMORY_DATAGRAMS) + count
        self.mean += (lost - count * self.mean) / self._weight
        self._count += count
        self._lost += lost
        if self._count >= BATCH_DATAGRAMS:
            self._batches.append(self._lost / self._count)
            self._count = self._lost = 0
            self.steady = min(sorted(self._batches)[len(self._batches) // 3], MAX_STEADY)
            self.mean = max(self.mean, self.steady / 2)

    def tail_repairs(self) -> int:
        """How many repairs should follow a segment that is not to be late."""
        if self.mean < CLEAN:
            return 0
        return min(ceil(log(LATE_SHARE) / log(min(self.mean, MAX_STEADY))) - 1, MAX_GUARDS)
