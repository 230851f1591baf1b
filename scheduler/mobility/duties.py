"""Deficit counters that give each vehicle route its duty: a minimum share of the mobile's time.

A route's *deficit* is the travel time that it is owed. `published` is the route-choice rule that
follows the algorithm of Ryu's dissertation (Rule.PUBLISHED).
"""

from math import inf

from .itinerary import Itinerary, Route, Rule
from .logbook import Logbook


class Duties:
    """Keeps each route's deficit up to date in the logbook (the mobile's saved state)."""

    def __init__(self, itinerary: Itinerary, logbook: Logbook) -> None:
        self._itinerary = itinerary
        self._logbook = logbook
        self._is_published = itinerary.rule is Rule.PUBLISHED

    def deficit(self, now: float, route: Route) -> float:
        """Return the seconds that a route is owed.

        The deficit grows with the clock, except under `published`, where it changes only after a
        trip.
        """
        return self._deficit_after(
            route, 0.0 if self._is_published else now - self._logbook.accrued_at
        )

    def due_at(self, route: Route) -> float:
        """Return when a route becomes due, which is when it is owed about half a trip.

        With that threshold, the route's deficit swings equally far above and below zero.
        """
        if not route.duty:
            return inf
        shortfall = route.seconds * (1 - route.duty) / 2 - self._deficit_after(route, 0.0)
        return self._logbook.accrued_at + shortfall / route.duty

    def credit(self, now: float, travelled: Route, seconds: float) -> None:
        """Update all deficits after a trip on `travelled` that took `seconds`.

        Under `published`, the trip always counts as the route's configured duration. Under other
        rules, a longer trip counts as the time that it took, up to twice the configured duration.
        """
        served = elapsed = travelled.seconds
        if not self._is_published:
            served = min(max(seconds, served), 2 * served)
            elapsed = max(now - self._logbook.accrued_at, served)
        self._logbook.deficits = {
            route.name: self._deficit_after(route, elapsed, served * (route is travelled))
            for route in self._itinerary.routes
            if route.duty
        }
        self._logbook.accrued_at = now

    def _deficit_after(self, route: Route, elapsed: float, served: float = 0.0) -> float:
        """Return a route's deficit after `elapsed` more seconds, `served` of them on that route.

        Except under `published`, the deficit may fall to minus one trip, and has an upper cap.
        Without the cap, after a long halt, data would wait behind days of trips made only to repay
        deficits.
        """
        owed = self._logbook.deficits.get(route.name, 0.0) * bool(route.duty) + elapsed * route.duty
        if self._is_published:
            return max(owed - served, 0.0)
        max_deficit = route.seconds + route.duty * self._itinerary.patience_seconds
        return max(min(owed, max_deficit) - served, -route.seconds)
