"""Sets of chunk numbers, stored as ranges, so that a whole file costs no more than one chunk."""

from collections.abc import Iterable, Iterator
from struct import Struct

from .codec import RejectedError

_RUN = Struct("!II")  # a range's first number, and one past its last


class Ranges:
    """An immutable set of integers. `runs` holds sorted half-open ranges that never touch."""

    __slots__ = ("runs",)

    def __init__(self, runs: Iterable[tuple[int, int]] = ()) -> None:
        merged: list[tuple[int, int]] = []
        for start, stop in sorted(runs):
            if merged and start <= merged[-1][1]:
                merged[-1] = (merged[-1][0], max(stop, merged[-1][1]))
            elif start < stop:
                merged.append((start, stop))
        self.runs = tuple(merged)

    @classmethod
    def below(cls, stop: int) -> "Ranges":
        return cls([(0, stop)])

    @classmethod
    def of(cls, numbers: Iterable[int]) -> "Ranges":
        return cls((number, number + 1) for number in numbers)

    def __repr__(self) -> str:
        return f"Ranges({list(self.runs)})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Ranges) and self.runs == other.runs

    def __len__(self) -> int:
        return sum(stop - start for start, stop in self.runs)

    def __iter__(self) -> Iterator[int]:
        return (number for run in self.runs for number in range(*run))

    def __or__(self, other: "Ranges") -> "Ranges":
        return Ranges(self.runs + other.runs)

    def __and__(self, other: "Ranges") -> "Ranges":
        return self - (self - other)

    def __sub__(self, other: "Ranges") -> "Ranges":
        remaining, cuts, at = [], other.runs, 0
        for start, stop in self.runs:
            while at < len(cuts) and cuts[at][0] < stop:
                remaining.append((start, cuts[at][0]))
                start = max(start, cuts[at][1])
                if start > stop:
                    break  # the subtracted range may overlap our next range too
                at += 1
            remaining.append((start, stop))
        return Ranges(remaining)

    def encode(self, max_runs: int | None = None) -> bytes:
        return b"".join(_RUN.pack(*run) for run in self.runs[:max_runs])

    @classmethod
    def decode(cls, data: bytes) -> "Ranges":
        if len(data) % _RUN.size:
            raise RejectedError
        return cls(_RUN.iter_unpack(data))
