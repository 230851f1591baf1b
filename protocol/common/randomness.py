"""The random source that is passed into the protocol code, so that a seed can reproduce a
simulation."""

from collections.abc import Callable
from typing import TypeAlias

RandomBytes: TypeAlias = Callable[[int], bytes]
"""A function that takes a count and returns that many random bytes. The daemon passes
`os.urandom`."""


def fraction(random: RandomBytes) -> float:
    """A random number from 0 up to 1, fine enough to spread timers."""
    return int.from_bytes(random(2)) / (1 << 16)
