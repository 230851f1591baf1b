"""The Haggle project's traces of Bluetooth sightings: `OBSERVER SEEN FIRST LAST NTH GAP`."""

import re

from .plan import MIN_SECONDS, Contact, Plan, PlanError, is_number, node, number, rows

NAME = "Haggle"
SIGN = re.compile(r'^[ \t"]*(?:\d[\d.eE+]*(?:[ \t,;"]+|$)){4}', re.MULTILINE)


def read(text: str) -> Plan:
    """A sighting takes an answer, so it is two-way. One by a single scan has no length."""
    plan, sightings, is_heading = Plan(NAME), [], True
    for place, words in rows(_spaced(text)):
        is_heading = is_heading and not words[0][0].isdigit() and sum(map(is_number, words)) < 3
        if is_heading:
            plan.skip(place, "in the heading")
            continue
        if len(words) not in (4, 6):
            raise PlanError(f"{place} must have the form `OBSERVER SEEN FIRST LAST NTH GAP`")
        first, last = (number(place, "a time", word) for word in words[2:4])
        end = last + MIN_SECONDS if last == first else last
        sighting = Contact(first, end, node(place, words[0]), node(place, words[1]))
        if plan.admits(place, sighting):
            sightings.append(sighting)
    plan.add_meetings(sightings)
    return plan


def _spaced(text: str) -> str:
    """A spreadsheet saves it with commas; or, where those are decimal marks, with semicolons."""
    has_commas = re.search(r'^(?:"?\d[^\s,;]*, *){3}', text, re.MULTILINE)
    return text.translate(str.maketrans('",' if has_commas else '";', "  "))
