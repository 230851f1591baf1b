"""A repair, and the coefficients that its seed stands for."""

from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import shake_128
from struct import Struct

import numpy

from ._field import PRIME, Symbols

MAX_RUN = 1024
"""The most packets that one repair combines."""

_SEED = Struct("!QQ")
_LEAST, _CHOICES = numpy.array(1, numpy.uint16), numpy.array(PRIME - 1, numpy.uint16)


@dataclass(frozen=True, slots=True)
class Repair:
    """A combination of the `count` packets from number `first` on."""

    first: int
    count: int
    seed: int
    data: bytes


def check_run(first: int, count: int, seeds: Sequence[int]) -> None:
    if not 1 <= count <= MAX_RUN:
        raise ValueError(f"a repair combines from 1 to {MAX_RUN} packets, not {count}")
    for number in (first, *seeds):
        if not 0 <= number < 2**64:
            raise ValueError("a packet's number and a seed must be from 0 to 2**64 - 1")


def coefficients(first: int, count: int, seeds: Sequence[int]) -> Symbols:
    """A row for each seed. None is zero, so any one repair makes up for any one loss.

    They come from SHAKE-128, and so are the same with every version of numpy.
    """
    stream = b"".join([shake_128(_SEED.pack(first, seed)).digest(2 * count) for seed in seeds])
    factors: Symbols = numpy.ndarray((len(seeds), count), "<u2", stream) % _CHOICES + _LEAST
    return factors
