"""When contacts take place: on a mobile's tour, in a link's own rhythm, or as a file lists them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from random import Random

from .model import Supply, Window


@dataclass(frozen=True, slots=True)
class Tour:
    mobile: str
    links: tuple[int, ...]  # to each stop
    start: float
    stay: float
    travel: float
    moves: tuple[tuple[float, ...], ...]  # from each stop, the chance that each is the next

    def windows(self, seed: int) -> Iterator[Window]:
        chance, stop, left = Random(f"{seed} tour {self.mobile}"), 0, self.start
        for leg in count():
            arrival = max(self.start + leg * (self.stay + self.travel), left)
            left = arrival + self.stay
            yield Window(arrival, left, self.links[stop])
            (stop,) = chance.choices(range(len(self.links)), self.moves[stop])

    def supply(self, duration: float) -> Iterator[Supply]:
        import numpy

        # Staying put half of the time keeps the shares of the visits, and lets a round tour settle.
        chain = (numpy.array(self.moves) + numpy.identity(len(self.links))) / 2
        shares = numpy.linalg.matrix_power(chain, 1 << 24)[0]
        for link, share in zip(self.links, shares / shares.sum(), strict=True):
            yield Supply(link, float(share) / (self.stay + self.travel), self.stay)


@dataclass(frozen=True, slots=True)
class Rhythm:
    """Up and down by turns: for just these times or, as a Markov chain, for them on average."""

    link: int
    start: float
    up: float
    down: float
    is_markov: bool

    def windows(self, seed: int) -> Iterator[Window]:
        chance, start = Random(f"{seed} rhythm {self.link}"), self.start
        while True:
            up, down = (
                chance.expovariate(1 / mean) if self.is_markov else mean
                for mean in (self.up, self.down)
            )
            yield Window(start, start + up, self.link)
            start = start + up + down

    def supply(self, duration: float) -> Iterator[Supply]:
        yield Supply(self.link, 1 / (self.up + self.down), self.up, self.is_markov)


@dataclass(frozen=True, slots=True)
class Listed:
    listed: tuple[Window, ...]

    def windows(self, seed: int) -> Iterator[Window]:
        return iter(self.listed)

    def supply(self, duration: float) -> Iterator[Supply]:
        for start, end, link, airs in self.listed:
            if start < duration:
                yield Supply(link, 1 / duration, min(end, duration) - start, airs=airs)
