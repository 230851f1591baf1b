"""The ONE simulator's event files: `TIME CONN A B up`, or `down`, among other events."""

import re
from math import inf
from typing import NamedTuple

from .plan import Contact, Plan, PlanError, is_number, number, rows

NAME = "ONE"
SIGN = re.compile(r"^[^\S\n]*[^#\s]+[^\S\n]+conn[^\S\n]", re.IGNORECASE | re.MULTILINE)


class _Event(NamedTuple):
    time: float
    place: str
    link: tuple[str, ...]  # both nodes, in order, and perhaps an interface
    is_up: bool


def read(text: str) -> Plan:
    plan, events = Plan(NAME), []
    for place, words in rows(text):
        if is_number(words[0]):
            plan.last_time = max(plan.last_time, float(words[0]))
        if words[1:] and words[1].upper() == "CONN":
            events.append(_event(place, words))
    meetings = []
    opened: dict[tuple[str, ...], _Event] = {}
    for event in sorted(events, key=lambda event: event.time):
        if event.is_up == (event.link in opened):
            plan.skip(event.place, f"already {'up' if event.is_up else 'down'}")
        elif event.is_up:
            opened[event.link] = event
        else:
            meetings.append((opened.pop(event.link), event.time))
    meetings += [(event, inf) for event in opened.values()]
    plan.add_meetings(
        contact
        for up, end in meetings
        if plan.admits(up.place, contact := Contact(up.time, end, up.link[0], up.link[1]))
    )
    return plan


def _event(place: str, words: list[str]) -> _Event:
    if len(words) not in (5, 6) or words[4].lower() not in ("up", "down"):
        raise PlanError(f"{place} must have the form `TIME CONN A B up`, or `down`")
    link = (*sorted(words[2:4]), *words[5:])
    return _Event(number(place, "the time", words[0]), place, link, words[4].lower() == "up")
