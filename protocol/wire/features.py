"""The end of a link's hello, in which a node says what it can do and what it knows of the channel.

Release 0.1 sends none of it. A *crowd* is a channel with so many nodes that they gossip by
broadcast.
"""

from math import floor, log2
from typing import NamedTuple

from .codec import Reader
from .rtt_echo import ECHO_BYTES, RttEcho

MAX_FEATURE_BYTES = 2 + ECHO_BYTES  # the flags, the rate and an echo
_HEARS_GOSSIP = 1  # flag: the sender reads the gossip in beacons
_IN_CROWD = 2  # flag: the sender's channel is crowded, and its rate follows
_HAS_ECHO = 4  # flag: an RTT echo follows the rate's byte
_STEPS_PER_DOUBLING = 8  # the resolution of the rate's one byte: steps of 9%, up to 32 Gbit/s


class Features(NamedTuple):
    hears_gossip: bool = False
    is_in_crowd: bool = False
    rate: float = 0.0  # in a crowd: the bytes a second that the sender has measured, or 0
    echo: RttEcho | None = None

    def encode(self) -> bytes:
        flags = _HEARS_GOSSIP * self.hears_gossip | _IN_CROWD * self.is_in_crowd
        step = min(floor(_STEPS_PER_DOUBLING * log2(max(self.rate, 1.0))), 255)
        if self.echo:
            return bytes([flags | _HAS_ECHO, step]) + self.echo.encode()
        return bytes([flags, step] if self.is_in_crowd else [flags])

    @classmethod
    def decode(cls, data: bytes) -> "Features":
        """A missing byte counts as 0."""
        reader = Reader(data.ljust(MAX_FEATURE_BYTES, b"\0"))
        flags, step = reader.take(2)
        is_in_crowd = bool(flags & _IN_CROWD)
        rate = 2.0 ** (step / _STEPS_PER_DOUBLING) if step and is_in_crowd else 0.0
        echo = RttEcho.read(reader) if flags & _HAS_ECHO else None
        return cls(bool(flags & _HEARS_GOSSIP), is_in_crowd, rate, echo)
