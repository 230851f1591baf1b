"""Reads the `TIME CONN A B up` and `down` lines of the ONE simulator's event files."""

import re
from math import inf
from typing import NamedTuple

from .plan import Contact, Plan, PlanError, is_number, number, rows

NAME = "ONE"
"""The format's name, in messages and JSON."""
SIGNATURE = re.compile(r"^[^\S\n]*[^#\s]+[^\S\n]+conn[^\S\n]", re.IGNORECASE | re.MULTILINE)
"""Recognises the format by a line whose second word is CONN."""


class _Event(NamedTuple):
    time: float
    location: str
    link: tuple[str, ...]  # the two node names, sorted, then the interface name if one is given
    is_up: bool


def read(text: str) -> Plan:
    plan, events = Plan(NAME), []
    for location, words in rows(text):
        if is_number(words[0]):
            plan.extend_to(float(words[0]))
        if words[1:] and words[1].upper() == "CONN":
            events.append(_event(location, words))
    meetings = []
    opened: dict[tuple[str, ...], _Event] = {}
    for event in sorted(events, key=lambda event: event.time):
        if event.is_up == (event.link in opened):
            plan.skip(event.location, f"already {'up' if event.is_up else 'down'}")
        elif event.is_up:
            opened[event.link] = event
        else:
            meetings.append((opened.pop(event.link), event.time))
    meetings += [(event, inf) for event in opened.values()]
    plan.add_meetings(
        contact
        for up, end in meetings
        if plan.accepts(up.location, contact := Contact(up.time, end, up.link[0], up.link[1]))
    )
    return plan


def _event(location: str, words: list[str]) -> _Event:
    if len(words) not in (5, 6) or words[4].lower() not in ("up", "down"):
        raise PlanError(f"{location} must have the form `TIME CONN A B up`, or `down`")
    link = (*sorted(words[2:4]), *words[5:])
    return _Event(number(location, "the time", words[0]), location, link, words[4].lower() == "up")
