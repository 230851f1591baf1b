"""Arithmetic modulo the prime 8191.

A double holds any sum of a hundred million products exactly, so matrix products go through BLAS and
are reduced modulo the prime only once, at the end.
"""

from math import nextafter
from typing import TypeAlias

import numpy
from numpy.typing import NDArray

PRIME = 8191
"""The size of the field, 2**13 - 1. A symbol therefore carries 13 bits, and only one 13-bit value
lies outside the field."""

Symbols: TypeAlias = NDArray[numpy.uint16]
"""Elements of the field: whole numbers from 0 to 8190."""
Sums: TypeAlias = NDArray[numpy.float64]
"""Whole numbers from 0 to 2**38, not yet reduced modulo the prime."""

_SCALE = nextafter((PRIME + 1) / PRIME, 2)
"""The factor 8192/8191, with which `reduced` avoids a division. It is rounded up, so that a
multiple of the prime never lands just below a whole number."""
_SLAB_ROWS = 32
"""How many packets `product` multiplies at a time: as doubles, this many fit the CPU's cache."""

# Allocating and freeing this array raises glibc's heap trim threshold, which is twice the largest
# mmapped block freed so far: see M_MMAP_THRESHOLD in mallopt(3). Otherwise each coding block's
# arrays would go back to the kernel and be faulted in again, which takes longer than the
# arithmetic. The array is never touched, so it uses no memory.
numpy.empty(2_000_000, numpy.uint8)


def product(factors: Symbols, rows: Symbols) -> Sums:
    """Return the matrix product, not yet reduced modulo the prime."""
    doubles = factors.astype(float)
    sums: Sums = doubles[:, :_SLAB_ROWS] @ rows[:_SLAB_ROWS].astype(float)
    for start in range(_SLAB_ROWS, len(rows), _SLAB_ROWS):
        slab = slice(start, start + _SLAB_ROWS)
        sums += doubles[:, slab] @ rows[slab].astype(float)
    return sums


def reduced(sums: Sums) -> Symbols:
    """Return `sums` modulo the prime, overwriting `sums`.

    This is far faster than `%`: scaling turns 8191q + r into 8192q + r plus a fraction, and r is
    then the low 13 bits.
    """
    sums *= _SCALE
    symbols = sums.astype(numpy.int64).astype(numpy.uint16)
    symbols &= PRIME
    return symbols
