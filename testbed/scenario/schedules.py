"""Schedules of contacts, the periods in which an intermittent link is up.

A schedule is the tour of a mobile (data mule) round its stops, a link's alternating up and down
times, or a list from a contact plan file.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from random import Random

from .model import ContactWindow, MeanContacts


@dataclass(frozen=True, slots=True)
class Tour:
    """A mobile's visits to its stops, in an order that a Markov chain gives."""

    mobile: str
    links: tuple[int, ...]  # the number of the link to each stop
    start: float
    stay: float  # seconds at each stop
    travel: float  # seconds between stops
    # `moves[i][j]` is the probability that stop j follows stop i.
    moves: tuple[tuple[float, ...], ...]

    def windows(self, seed: int) -> Iterator[ContactWindow]:
        rng, stop, left = Random(f"{seed} tour {self.mobile}"), 0, self.start
        for leg in count():
            arrival = max(self.start + leg * (self.stay + self.travel), left)
            left = arrival + self.stay
            yield ContactWindow(arrival, left, self.links[stop])
            (stop,) = rng.choices(range(len(self.links)), self.moves[stop])

    def mean_contacts(self, duration: float) -> Iterator[MeanContacts]:
        import numpy

        # The lazy chain, which stays put half of the time, has the same stationary distribution,
        # and its powers converge even if the tour is periodic.
        chain = (numpy.array(self.moves) + numpy.identity(len(self.links))) / 2
        shares = numpy.linalg.matrix_power(chain, 1 << 24)[0]
        for link, share in zip(self.links, shares / shares.sum(), strict=True):
            yield MeanContacts(link, float(share) / (self.stay + self.travel), self.stay)


@dataclass(frozen=True, slots=True)
class OnOffSchedule:
    """A link that is up and down by turns. `up` and `down` are fixed durations or, with
    `is_markov`, the means of exponential ones."""

    link: int
    start: float
    up: float
    down: float
    is_markov: bool

    def windows(self, seed: int) -> Iterator[ContactWindow]:
        rng, start = Random(f"{seed} rhythm {self.link}"), self.start
        while True:
            up, down = (
                rng.expovariate(1 / mean) if self.is_markov else mean
                for mean in (self.up, self.down)
            )
            yield ContactWindow(start, start + up, self.link)
            start = start + up + down

    def mean_contacts(self, duration: float) -> Iterator[MeanContacts]:
        yield MeanContacts(self.link, 1 / (self.up + self.down), self.up, self.is_markov)


@dataclass(frozen=True, slots=True)
class ListedSchedule:
    """The contacts that a plan lists for one link."""

    listed: tuple[ContactWindow, ...]

    def windows(self, seed: int) -> Iterator[ContactWindow]:
        return iter(self.listed)

    def mean_contacts(self, duration: float) -> Iterator[MeanContacts]:
        for start, end, link, profiles in self.listed:
            if start < duration:
                yield MeanContacts(
                    link, 1 / duration, min(end, duration) - start, profiles=profiles
                )
