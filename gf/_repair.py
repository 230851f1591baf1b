"""The FEC repair packet, and the derivation of its coefficients from its seed."""

from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import shake_128
from struct import Struct

import numpy

from ._field import PRIME, Symbols

MAX_RUN = 1024
"""The most packets that one repair combines. A tunnel's repair frame has 10 bits for the count."""

_HASH_INPUT = Struct("!QQ")  # the input to SHAKE-128: a repair's `first` and `seed`
_MIN_COEFFICIENT = numpy.array(1, numpy.uint16)
"""The smallest coefficient. A coefficient of zero would leave its packet out of the repair."""
_COEFFICIENT_VALUES = numpy.array(PRIME - 1, numpy.uint16)
"""How many values a coefficient can take: every element of the field but zero."""


@dataclass(frozen=True, slots=True)
class Repair:
    """An FEC repair packet: a linear combination of the `count` packets from number `first` on."""

    first: int
    count: int
    seed: int  # determines the coefficients, together with `first`
    data: bytes  # the combination's symbols, packed in 13 bits each


def check_run(first: int, count: int, seeds: Sequence[int]) -> None:
    if not 1 <= count <= MAX_RUN:
        raise ValueError(f"a repair combines from 1 to {MAX_RUN} packets, not {count}")
    for number in (first, *seeds):
        if not 0 <= number < 2**64:
            raise ValueError("a packet's number and a seed must be from 0 to 2**64 - 1")


def coefficients(first: int, count: int, seeds: Sequence[int]) -> Symbols:
    """Return a row of coefficients for each seed.

    No coefficient is zero, so any one repair recovers any single loss. They come from SHAKE-128,
    and so are the same with every version of numpy.
    """
    stream = b"".join(
        [shake_128(_HASH_INPUT.pack(first, seed)).digest(2 * count) for seed in seeds]
    )
    factors: Symbols = (
        numpy.ndarray((len(seeds), count), "<u2", stream) % _COEFFICIENT_VALUES + _MIN_COEFFICIENT
    )
    return factors
