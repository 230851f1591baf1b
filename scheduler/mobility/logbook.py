"""All that a mobile remembers from trip to trip. Its times are on a clock that stops with it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from .pickups import Commodity, Sighting

MIN_YIELD = 1e-9


class StationQueue(NamedTuple):
    """At a station."""

    packets: float
    lengths: dict[str, float]  # for each of our routes that call there
    growths: tuple[float, float] = (0.0, 0.0)  # a second, between our last three calls

    @property
    def growth(self) -> float:
        """The lesser, so that one burst is not taken for a stream."""
        return max(min(self.growths), 0.0)


class VisitTotals(NamedTuple):
    """What has been moved at a stop, and what was left although it should have been."""

    up: float = 0.0
    down: float = 0.0
    left_ashore: float = 0.0
    left_aboard: float = 0.0

    def then(self, later: "VisitTotals") -> "VisitTotals":
        return later._replace(up=self.up + later.up, down=self.down + later.down)


@dataclass(slots=True)
class Stop:
    queues: dict[Commodity, StationQueue] = field(default_factory=dict)
    seen_at: float | None = None  # when it last told us of those
    tried_at: float | None = None  # when we last called, even if in vain
    idle_trips: int = 0  # the latest that have moved nothing there
    has_strays: bool = False  # cargo for which it knew no way
    # The share of what we hope for that a call there moves. Each trip in vain halves it.
    loading: float = 1.0
    unloading: float = 1.0

    def see(
        self, now: float, sightings: Mapping[Commodity, Sighting], *, is_new_visit: bool
    ) -> None:
        """How fast a queue grows is measured between calls, and so net of other mobiles' work."""
        queues = {}
        for commodity, (packets, lengths, taken) in sightings.items():
            before = self.queues.get(commodity, StationQueue(0.0, {}))
            growths = before.growths
            if is_new_visit and self.seen_at is not None and now > self.seen_at:
                growths = growths[1], (packets + taken - before.packets) / (now - self.seen_at)
            queues[commodity] = StationQueue(packets, lengths, growths)
        self.queues, self.seen_at = queues, now

    def judge(self, visit: VisitTotals | None, hoped: float) -> None:
        """Take in how a trip went here. Good news counts in full, and bad news by half."""
        self.idle_trips = 0 if visit and (visit.up or visit.down) else self.idle_trips + 1
        loading = _share(visit.up, visit.left_ashore, hoped) if visit else 0.0
        unloading = _share(visit.down, visit.left_aboard, hoped) if visit else 0.0
        self.loading = max(loading, (self.loading + loading) / 2, MIN_YIELD)
        self.unloading = max(unloading, (self.unloading + unloading) / 2, MIN_YIELD)


def _share(moved: float, left: float, hoped: float) -> float:
    return min(moved / min(moved + left, hoped), 1.0) if left else 1.0


class Score(NamedTuple):
    """The terms of one route's score, for each minute of it."""

    pickups: float = 0.0
    dropoffs: float = 0.0
    cost: float = 0.0
    duty: float = 0.0

    @property
    def total(self) -> float:
        return self.pickups + self.dropoffs - self.cost + self.duty


class Reason(StrEnum):
    SCORE = "score"
    DUTY = "duty"
    OVERDUE = "overdue"
    TURN = "turn"
    STARTED = "started"
    REST = "rest"


@dataclass(slots=True)
class Advice:
    route: str | None  # None: none is worth its cost for now
    reason: Reason
    given_at: float
    scores: dict[str, Score]
    overdue: list[str] = field(default_factory=list)  # the stops for whose sake it is taken
    pickups: dict[str, list[Commodity]] = field(default_factory=dict)  # by stop, if settled already


@dataclass(slots=True)
class Logbook:
    clock: float = 0.0
    deficits: dict[str, float] = field(default_factory=dict)  # seconds that each route is owed
    accrued_at: float = 0.0
    stops: dict[str, Stop] = field(default_factory=dict)
    loads: list[float] = field(default_factory=list)  # of the latest calls that moved any
    last_route: str | None = None
    shunned: dict[str, float] = field(default_factory=dict)  # abandoned routes, and until when
    trips: int = 0  # finished
    abandoned: int = 0
    spent: float = 0.0
    # Of the trip under way
    advice: Advice | None = None
    visits: dict[str, VisitTotals] = field(default_factory=dict)  # by stop
