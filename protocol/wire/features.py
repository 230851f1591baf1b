"""The end of a link's hello, in which a node says what it can do and what it knows of the channel.

Release 0.1 sends none of it. A *crowd* is a channel with so many nodes that they gossip by
broadcast.
"""

from math import floor, log2
from typing import NamedTuple

_HEARS_GOSSIP = 1  # flag: the sender reads the gossip in beacons
_IN_CROWD = 2  # flag: the sender's channel is crowded, and its rate follows
_STEPS_PER_DOUBLING = 8  # the resolution of the rate's one byte: steps of 9%, up to 32 Gbit/s


class Features(NamedTuple):
    hears_gossip: bool = False
    is_in_crowd: bool = False
    rate: float = 0.0  # in a crowd: the bytes a second that the sender has measured, or 0

    def encode(self) -> bytes:
        flags = bytes([_HEARS_GOSSIP * self.hears_gossip | _IN_CROWD * self.is_in_crowd])
        step = min(floor(_STEPS_PER_DOUBLING * log2(max(self.rate, 1.0))), 255)
        return flags + bytes([step]) if self.is_in_crowd else flags

    @classmethod
    def decode(cls, data: bytes) -> "Features":
        flags, step = data[:2].ljust(2, b"\0")
        is_in_crowd = bool(flags & _IN_CROWD)
        rate = 2.0 ** (step / _STEPS_PER_DOUBLING) if step and is_in_crowd else 0.0
        return cls(bool(flags & _HEARS_GOSSIP), is_in_crowd, rate)
