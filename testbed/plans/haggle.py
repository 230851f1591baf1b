"""The Haggle project's traces of Bluetooth sightings: `OBSERVER SEEN FIRST LAST NTH GAP`."""

import re

from .plan import LEAST_SECONDS, Contact, Plan, PlanError, is_number, node, number, rows

NAME = "Haggle"
SIGN = re.compile(
    r"^[^\S\n]*\d+(?:[^\S\n]+\d+(?:\.\d*)?){3}(?:(?:[^\S\n]+-?\d+(?:\.\d*)?){2})?[^\S\n]*(?:#|$)",
    re.MULTILINE,
)


def read(text: str) -> Plan:
    """A sighting takes an answer, so it is two-way. One by a single scan has no length."""
    plan, sightings, is_heading = Plan(NAME), [], True
    for place, words in rows(text):
        is_heading = is_heading and not is_number(words[0])
        if is_heading:
            plan.skip(place, "in the heading")
            continue
        if len(words) not in (4, 6):
            raise PlanError(f"{place} must have the form `OBSERVER SEEN FIRST LAST NTH GAP`")
        first, last = (number(place, "a time", word) for word in words[2:4])
        end = last + LEAST_SECONDS if last == first else last
        sighting = Contact(first, end, node(place, words[0]), node(place, words[1]))
        if plan.admits(place, sighting):
            sightings.append(sighting)
    plan.add_meetings(sightings)
    return plan
