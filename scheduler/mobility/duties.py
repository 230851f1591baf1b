"""Deficit counters that give each vehicle route its duty: a minimum share of the mobile's time."""

from math import inf

from .itinerary import Itinerary, Route, Rule
from .logbook import Logbook


class Duties:
    """Keeps the logbook's deficits: the patrol time that each route is owed."""

    def __init__(self, itinerary: Itinerary, logbook: Logbook) -> None:
        self._itinerary = itinerary
        self._logbook = logbook
        self._is_published = itinerary.rule is Rule.PUBLISHED

    def deficit(self, now: float, route: Route) -> float:
        """Return the seconds that a route is owed. Under `published`, only trips add to them."""
        return self._deficit_after(
            route, 0.0 if self._is_published else now - self._logbook.accrued_at
        )

    def due_at(self, route: Route) -> float:
        """Return when a route becomes due, which is when it is owed about half a trip.

        Its deficit then swings equally far above and below zero.
        """
        if not route.duty:
            return inf
        shortfall = route.seconds * (1 - route.duty) / 2 - self._deficit_after(route, 0.0)
        return self._logbook.accrued_at + shortfall / route.duty

    def credit(self, now: float, travelled: Route, seconds: float) -> None:
        """Update all deficits after a trip on `travelled` that took `seconds`.

        Under `published`, a trip counts as its route's duration. Otherwise an overrun counts too,
        up to twice that duration in all.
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
        """Return a route's deficit after `elapsed` more seconds, of which it got `served`.

        Except under `published`, a route may get one trip ahead, and its deficit is capped. Without
        the cap, cargo would wait behind days of patrols after a long halt.
        """
        owed = self._logbook.deficits.get(route.name, 0.0) * bool(route.duty) + elapsed * route.duty
        if self._is_published:
            return max(owed - served, 0.0)
        max_deficit = route.seconds + route.duty * self._itinerary.patience_seconds
        return max(min(owed, max_deficit) - served, -route.seconds)
