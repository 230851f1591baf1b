"""Measurements over time and over values, each in bounded memory however long the run."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from math import ceil, log10

FIRST_STEP_SECONDS = 0.5
MAX_STEPS = 1200
"""Past this many, steps are merged in pairs."""

_BINS_PER_DECADE = 2000
_MIN_SECONDS = 1e-9


def step_for(seconds: float) -> float:
    step = FIRST_STEP_SECONDS
    while seconds > step * MAX_STEPS:
        step *= 2
    return step


class Series:
    """For each step of time: how much was weighed, the weighted sum, and the greatest value."""

    def __init__(self) -> None:
        self.step = FIRST_STEP_SECONDS
        self.weights: list[float] = []
        self.sums: list[float] = []
        self.peaks: list[float] = []

    def add(self, seconds: float, value: float, weight: float = 1.0) -> None:
        if (place := int(seconds / self.step)) >= len(self.weights):
            self.extend_to(seconds + 1e-9)
            place = int(seconds / self.step)
        self.weights[place] += weight
        self.sums[place] += weight * value
        if value > self.peaks[place]:
            self.peaks[place] = value

    def hold(self, start: float, end: float, value: float) -> None:
        """A value that stood for a time, which is its weight."""
        while start < end:
            until = min((start // self.step + 1) * self.step, end)
            self.add(start, value, until - start)
            start = until

    def extend_to(self, seconds: float) -> None:
        while self.step < step_for(seconds):
            self.step *= 2
            self.weights = _merged(self.weights, sum)
            self.sums = _merged(self.sums, sum)
            self.peaks = _merged(self.peaks, max)
        for column in (self.weights, self.sums, self.peaks):
            column += [0.0] * (ceil(seconds / self.step) - len(column))

    def rows(self, end: float) -> Iterator[tuple[float, float, float, float, float]]:
        """Each step's start and length, and its three figures."""
        self.extend_to(end)
        for place in range(ceil(end / self.step)):
            start = place * self.step
            length = min(self.step, end - start)
            yield start, length, self.weights[place], self.sums[place], self.peaks[place]


def _merged(column: list[float], merge: Callable[[list[float]], float]) -> list[float]:
    return [merge(column[place : place + 2]) for place in range(0, len(column), 2)]


class Delays:
    """The mean is exact, and a percentile at most 0.12% too high."""

    def __init__(self) -> None:
        self.count = 0
        self._sum = 0.0
        self._longest = 0.0
        self._bins: defaultdict[int, int] = defaultdict(int)

    def add(self, seconds: float) -> None:
        self.count += 1
        self._sum += seconds
        if seconds > self._longest:
            self._longest = seconds
        self._bins[ceil(log10(seconds + _MIN_SECONDS) * _BINS_PER_DECADE)] += 1

    @property
    def mean(self) -> float | None:
        return self._sum / self.count if self.count else None

    def percentile(self, percent: float) -> float | None:
        return next((delay for delay, share in self.curve() if share >= percent / 100), None)

    def curve(self) -> Iterator[tuple[float, float]]:
        """Delays, each with the share that took no longer."""
        so_far = 0
        for number, count in sorted(self._bins.items()):
            so_far += count
            yield min(10 ** (number / _BINS_PER_DECADE), self._longest), so_far / self.count
