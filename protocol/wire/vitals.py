"""A node's vitals: what it says of its own health, at the end of its link-state advertisement."""

from math import exp2, log2
from struct import Struct
from typing import NamedTuple

from .codec import Reader, length_prefixed

MAX_PROBLEMS = 4
"""The most kinds of problem that a node lists. Each takes about 14 bytes in every advertisement."""
_STEPS_PER_DOUBLING = 1024  # the resolution of a size's 16 bits: steps of 0.07%, up to 2**64
_FIELDS = Struct("!3BIHHB")  # the release, the time of day, two sizes, the number of problems


def size_of_step(step: int) -> int:
    return round(exp2(step / _STEPS_PER_DOUBLING)) - 1


class Vitals(NamedTuple):
    release: tuple[int, int, int]
    time_of_day: int  # by the node's own clock, in seconds since 1970
    disk_free: int  # bytes
    waiting_bytes: int  # the cargo that is queued on the node's disk for other nodes
    problems: tuple[str, ...] = ()  # their kinds, as the status names them

    def encode(self) -> bytes:
        sizes, problems = (self.disk_free, self.waiting_bytes), self.problems[:MAX_PROBLEMS]
        steps = (min(round(_STEPS_PER_DOUBLING * log2(size + 1)), 0xFFFF) for size in sizes)
        fields = _FIELDS.pack(*self.release, self.time_of_day % 2**32, *steps, len(problems))
        return fields + b"".join(length_prefixed(each.encode()) for each in problems)

    @classmethod
    def read(cls, reader: Reader) -> "Vitals":
        major, minor, patch, time_of_day, *steps, count = reader.fields(_FIELDS)
        disk_free, waiting_bytes = map(size_of_step, steps)
        problems = tuple(reader.name() for _ in range(count))[:MAX_PROBLEMS]
        return cls((major, minor, patch), time_of_day, disk_free, waiting_bytes, problems)
