"""Arithmetic modulo the prime 8191.

A double holds any sum of a hundred million products exactly, so matrix products go through BLAS
and are reduced once.
"""

from math import nextafter
from typing import TypeAlias

import numpy
from numpy.typing import NDArray

PRIME = 8191

Symbols: TypeAlias = NDArray[numpy.uint16]
Sums: TypeAlias = NDArray[numpy.float64]
"""Whole numbers from 0 to 2**38, not yet reduced."""

_STRETCH = nextafter((PRIME + 1) / PRIME, 2)
"""Rounded up, so that no multiple of the prime falls just short of a whole number."""
_SLAB_ROWS = 32
"""So many packets fit the processor's cache as doubles."""

# glibc returns free heap to the kernel beyond twice the largest mapped block that has been freed:
# see M_MMAP_THRESHOLD in mallopt(3). So without this one, each block's arrays would be faulted in
# afresh, which takes longer than its arithmetic. It is never touched, and so costs no memory.
numpy.empty(2_000_000, numpy.uint8)


def product(factors: Symbols, rows: Symbols) -> Sums:
    doubles = factors.astype(float)
    sums: Sums = doubles[:, :_SLAB_ROWS] @ rows[:_SLAB_ROWS].astype(float)
    for start in range(_SLAB_ROWS, len(rows), _SLAB_ROWS):
        slab = slice(start, start + _SLAB_ROWS)
        sums += doubles[:, slab] @ rows[slab].astype(float)
    return sums


def reduced(sums: Sums) -> Symbols:
    """Uses up `sums`. Far faster than `%`: 8191q + r stretches to 8192q + r and a fraction."""
    sums *= _STRETCH
    symbols = sums.astype(numpy.int64).astype(numpy.uint16)
    symbols &= PRIME
    return symbols
