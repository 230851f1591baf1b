"""The logbook: the state that a mobile keeps from trip to trip, and saves across restarts.

A mobile (data mule) travels vehicle *routes*, whose *stops* are gateways, also called stations. A
*commodity* is the packets, or the files, for one destination. A stop's *yield* is the share of the
expected packets that a visit there really moves.

Times are on the logbook's own clock, which stops while the mobile is switched off. The field names
of Logbook, Stop and Advice are JSON keys in the saved file, and those of Score are JSON output.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from .pickups import Commodity, Sighting

MIN_YIELD = 1e-9
"""The floor of a stop's pick-up and drop-off yields, so that repeated halving never reaches 0."""


class StationQueue(NamedTuple):
    """One commodity's queue at a station, as last reported to the mobile."""

    packets: float
    lengths: dict[str, float]  # the packets queued for each route that visits the station, by name
    # The growth in packets a second over each of the last two gaps between visits, earlier first.
    growths: tuple[float, float] = (0.0, 0.0)

    @property
    def growth(self) -> float:
        """The lower of the last two growth rates, so that a burst is not taken for steady load."""
        return max(min(self.growths), 0.0)


class VisitTotals(NamedTuple):
    """The packets moved at a stop, and those that should have been moved but were left."""

    picked_up: float = 0.0
    dropped_off: float = 0.0
    left_at_station: float = 0.0
    left_aboard: float = 0.0

    def then(self, later: "VisitTotals") -> "VisitTotals":
        """Combine with a later visit: add up what was moved, and keep what the later one left."""
        return later._replace(
            picked_up=self.picked_up + later.picked_up,
            dropped_off=self.dropped_off + later.dropped_off,
        )


@dataclass(slots=True)
class Stop:
    """What the mobile knows about one station."""

    queues: dict[Commodity, StationQueue] = field(default_factory=dict)
    seen_at: float | None = None  # when the station last reported its queues
    # When the mobile last visited the stop, or missed it on a trip. None makes a visit due now.
    tried_at: float | None = None
    idle_trips: int = 0  # consecutive trips that moved nothing here
    has_strays: bool = False  # the station reported data for which it knew no next hop
    loading: float = 1.0  # the pick-up yield: packets picked up, as a share of those expected
    unloading: float = 1.0  # the drop-off yield: packets dropped off, as a share of those expected

    def note_attempt(self, now: float) -> None:
        """Record that the mobile visited this stop, or made a trip that missed it."""
        self.tried_at = now

    def revisit_if_unroutable(self) -> None:
        """Make a visit due at once if the station reported data for which it knew no next hop."""
        if self.has_strays:
            self.tried_at = None

    def note_queues(
        self,
        now: float,
        sightings: Mapping[Commodity, Sighting],
        *,
        is_new_visit: bool,
        has_unroutable: bool,
    ) -> None:
        """Record the station's report of its queues.

        A queue's growth is measured from one visit to the next, so whatever other mobiles picked up
        in between lowers it.
        """
        self.has_strays = has_unroutable
        queues = {}
        for commodity, (packets, lengths, taken) in sightings.items():
            before = self.queues.get(commodity, StationQueue(0.0, {}))
            growths = before.growths
            if is_new_visit and self.seen_at is not None and now > self.seen_at:
                growths = growths[1], (packets + taken - before.packets) / (now - self.seen_at)
            queues[commodity] = StationQueue(packets, lengths, growths)
        self.queues, self.seen_at = queues, now

    def note_trip(self, visit: VisitTotals | None, expected: float) -> None:
        """Update the yields after a trip that could move `expected` packets here in each direction.

        `visit` is None if the trip missed this stop. A yield rises at once to a better result, but
        falls only half-way to a worse one, so each failed trip halves it.
        """
        has_moved = visit and (visit.picked_up or visit.dropped_off)
        self.idle_trips = 0 if has_moved else self.idle_trips + 1
        loading = _yield(visit.picked_up, visit.left_at_station, expected) if visit else 0.0
        unloading = _yield(visit.dropped_off, visit.left_aboard, expected) if visit else 0.0
        self.loading = max(loading, (self.loading + loading) / 2, MIN_YIELD)
        self.unloading = max(unloading, (self.unloading + unloading) / 2, MIN_YIELD)


def _yield(moved: float, left: float, expected: float) -> float:
    """Return the packets moved as a share of those that could have been, or 1 if none were left."""
    return min(moved / min(moved + left, expected), 1.0) if left else 1.0


class Score(NamedTuple):
    """The terms of one route's back-pressure score, each per minute of the trip."""

    # The packets to pick up, each weighted by the station's queue length minus the mobile's.
    pickups: float = 0.0
    dropoffs: float = 0.0  # packets to drop off, each weighted by the mobile's queue length
    cost: float = 0.0  # the route's cost, times the setting `k` that weighs cost against backlog
    # A bonus for a route that has had less than its minimum share of time: the minutes that it is
    # owed, times the setting `kappa`. It is 0 unless the route-choice rule is `published`.
    duty: float = 0.0

    @property
    def total(self) -> float:
        return self.pickups + self.dropoffs - self.cost + self.duty


class Reason(StrEnum):
    """Why the vehicle was advised to take a route, or to rest (take none)."""

    SCORE = "score"  # the route has the best score
    DUTY = "duty"  # the route has had less than its minimum share of the mobile's time
    OVERDUE = "overdue"  # the route reaches a stop whose visit is due
    TURN = "turn"  # the rule `alternate` takes the routes in turn, and this one is next
    STARTED = "started"  # the vehicle reported that it set out on this route
    REST = "rest"  # no route is worth its cost


@dataclass(slots=True)
class Advice:
    """The route that the vehicle should take next, and why."""

    route: str | None  # None advises a rest
    reason: Reason
    given_at: float
    scores: dict[str, Score]  # every route's score at the time of the choice
    # The stops that were overdue for a visit, if the route was chosen to reach them.
    overdue: list[str] = field(default_factory=list)
    # The commodities to pick up, by stop. It is empty unless the route-choice rule is `published`,
    # the only rule that decides pick-ups before the trip.
    pickups: dict[str, list[Commodity]] = field(default_factory=dict)


@dataclass(slots=True)
class Logbook:
    """A mobile's saved state. RouteSelector and Duties fill it in."""

    clock: float = 0.0  # the time on the logbook's clock, as of the last update
    # For each route, the seconds of travel that it is owed to reach its minimum share of time.
    deficits: dict[str, float] = field(default_factory=dict)
    accrued_at: float = 0.0  # when `deficits` was last brought up to date
    stops: dict[str, Stop] = field(default_factory=dict)  # by case-folded name
    # The packets moved by each recent non-empty visit, in the visit's busier direction.
    loads: list[float] = field(default_factory=list)
    last_route: str | None = None  # the route of the last trip, finished or abandoned
    # The routes to avoid because a trip on them was abandoned, each with the time when that ends.
    shunned: dict[str, float] = field(default_factory=dict)
    trips: int = 0  # the number of finished trips
    abandoned: int = 0  # the number of abandoned trips
    spent: float = 0.0  # the total cost of all trips
    advice: Advice | None = None  # the route (or rest) chosen for this trip, and why
    visits: dict[str, VisitTotals] = field(default_factory=dict)  # this trip's totals, by stop
