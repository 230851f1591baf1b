"""The deficit counters: how much time each route is owed."""

from math import inf

from .itinerary import Itinerary, Route, Rule
from .logbook import Logbook


class Duties:
    def __init__(self, itinerary: Itinerary, logbook: Logbook) -> None:
        self._itinerary = itinerary
        self._book = logbook
        self._is_published = itinerary.rule is Rule.PUBLISHED

    def deficit(self, now: float, route: Route) -> float:
        """In seconds. As published, only trips make time pass."""
        return self._after(route, 0.0 if self._is_published else now - self._book.accrued_at)

    def due_at(self, route: Route) -> float:
        """Half way to owing a whole trip, so that the share errs as little either way."""
        if not route.duty:
            return inf
        lacking = route.seconds * (1 - route.duty) / 2 - self._after(route, 0.0)
        return self._book.accrued_at + lacking / route.duty

    def credit(self, now: float, travelled: Route, seconds: float) -> None:
        """A trip that overruns counts in full up to twice its length. The rest was no patrol."""
        served = elapsed = travelled.seconds
        if not self._is_published:
            served = min(max(seconds, served), 2 * served)
            elapsed = max(now - self._book.accrued_at, served)
        self._book.deficits = {
            route.name: self._after(route, elapsed, served * (route is travelled))
            for route in self._itinerary.routes
            if route.duty
        }
        self._book.accrued_at = now

    def _after(self, route: Route, elapsed: float, served: float = 0.0) -> float:
        """One trip may be made in advance. And after a long halt the debt is cut, or the cargo
        would wait for days of patrols."""
        owed = self._book.deficits.get(route.name, 0.0) * bool(route.duty) + elapsed * route.duty
        if self._is_published:
            return max(owed - served, 0.0)
        most = route.seconds + route.duty * self._itinerary.patience_seconds
        return max(min(owed, most) - served, -route.seconds)
