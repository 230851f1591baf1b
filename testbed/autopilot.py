"""Flies a mobile wherever its daemon says, as a vehicle's autopilot would."""

from collections.abc import Callable

from ferryd.daemon.control_client import Document

from .channel.event_queue import EventQueue
from .scenario.model import Charter
from .trips import TripLog

RETRY_SHARE = 1 / 8
"""A daemon that is down is asked again after this share of the shortest route."""


class Autopilot:
    def __init__(
        self,
        charter: Charter,
        event_queue: EventQueue,
        ask: Callable[[Document], Document | None],
        set_contact: Callable[[int, bool], None],
        voyage: TripLog,
    ) -> None:
        """`ask` is `ferry route`, and gives None while the daemon is down."""
        self._charter = charter
        self._event_queue = event_queue
        self._ask = ask
        self._set_contact = set_contact
        self._voyage = voyage
        event_queue.at(charter.start, self._at_terminal, None)

    def _at_terminal(self, done: str | None) -> None:
        now, itinerary = self._event_queue.now, self._charter.itinerary
        advice = self._ask({"done": done})
        if advice is None:
            pause = RETRY_SHARE * min(route.seconds for route in itinerary.routes)
            self._event_queue.at(now + pause, self._at_terminal, done)
            return
        if trip := advice["trip"]:
            self._voyage.end_trip(trip["picked_up"])
        route = itinerary.route(advice["route"] or "")
        if route is None:
            self._event_queue.at(now + advice["seconds"], self._at_terminal, None)
            return
        self._voyage.begin_trip(now, route)
        for start, end, link, _ in self._charter.windows(route, now):
            self._event_queue.at(start, self._set_contact, link, True)
            self._event_queue.at(end, self._set_contact, link, False)
        self._event_queue.at(now + route.seconds, self._at_terminal, route.name)
