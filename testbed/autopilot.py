"""Flies a mobile wherever its daemon says, as a vehicle's autopilot would."""

from collections.abc import Callable

from ferryd.daemon.control_client import Document

from .channel.event_queue import Agenda
from .scenario.model import Charter
from .trips import Voyage

RETRY_SHARE = 1 / 8
"""A daemon that is down is asked again after this share of the shortest route."""


class Pilot:
    def __init__(
        self,
        charter: Charter,
        agenda: Agenda,
        ask: Callable[[Document], Document | None],
        set_contact: Callable[[int, bool], None],
        voyage: Voyage,
    ) -> None:
        """`ask` is `ferry route`, and gives None while the daemon is down."""
        self._charter = charter
        self._agenda = agenda
        self._ask = ask
        self._set_contact = set_contact
        self._voyage = voyage
        agenda.at(charter.start, self._at_terminal, None)

    def _at_terminal(self, done: str | None) -> None:
        now, itinerary = self._agenda.now, self._charter.itinerary
        advice = self._ask({"done": done})
        if advice is None:
            pause = RETRY_SHARE * min(route.seconds for route in itinerary.routes)
            self._agenda.at(now + pause, self._at_terminal, done)
            return
        if trip := advice["trip"]:
            self._voyage.end_trip(trip["picked_up"])
        route = itinerary.route(advice["route"] or "")
        if route is None:
            self._agenda.at(now + advice["seconds"], self._at_terminal, None)
            return
        self._voyage.begin_trip(now, route)
        for start, end, link, _ in self._charter.windows(route, now):
            self._agenda.at(start, self._set_contact, link, True)
            self._agenda.at(end, self._set_contact, link, False)
        self._agenda.at(now + route.seconds, self._at_terminal, route.name)
