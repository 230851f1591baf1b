"""Arithmetic modulo the prime 8191, on doubles.

A double holds any sum of a hundred million products exactly, so matrix products go through BLAS
and are reduced once.
"""

from typing import TypeAlias

import numpy
from numpy.typing import NDArray

PRIME = 8191

Matrix: TypeAlias = NDArray[numpy.float64]


def reduced(values: Matrix) -> Matrix:
    """Several times faster than `%`. The half keeps each quotient clear of a whole number, by far
    more than the rounding error for values below 2**38."""
    quotients = values + 0.5
    quotients *= 1 / PRIME
    numpy.floor(quotients, out=quotients)
    quotients *= -PRIME
    quotients += values
    return quotients


def inverse(value: float) -> int:
    return pow(int(value), -1, PRIME)
