"""Reads the Haggle project's traces of Bluetooth sightings: `OBSERVER SEEN FIRST LAST NTH GAP`.

A sighting says that device OBSERVER saw device SEEN in its scans from time FIRST to time LAST.
"""

import re

from .plan import MIN_CONTACT_SECONDS, Contact, Plan, PlanError, is_number, node, number, rows

NAME = "Haggle"
"""The format's name, in messages and JSON."""
SIGNATURE = re.compile(r'^[ \t"]*(?:\d[\d.eE+]*(?:[ \t,;"]+|$)){4}', re.MULTILINE)
"""Recognises the format by a line that starts with four numbers."""


def read(text: str) -> Plan:
    """Read each sighting as a two-way contact, since the device that was seen had to answer. A
    sighting by a single scan has no duration, and is given `MIN_CONTACT_SECONDS`."""
    plan, sightings, is_heading = Plan(NAME), [], True
    for location, words in rows(_spaced(text)):
        is_heading = is_heading and not words[0][0].isdigit() and sum(map(is_number, words)) < 3
        if is_heading:
            plan.skip(location, "in the heading")
            continue
        if len(words) not in (4, 6):
            raise PlanError(f"{location} must have the form `OBSERVER SEEN FIRST LAST NTH GAP`")
        first, last = (number(location, "a time", word) for word in words[2:4])
        end = last + MIN_CONTACT_SECONDS if last == first else last
        sighting = Contact(first, end, node(location, words[0]), node(location, words[1]))
        if plan.accepts(location, sighting):
            sightings.append(sighting)
    plan.add_meetings(sightings)
    return plan


def _spaced(text: str) -> str:
    """Replace a spreadsheet's quotes and separators by spaces. The separator is a comma or, where
    commas are decimal marks, a semicolon."""
    has_commas = re.search(r'^(?:"?\d[^\s,;]*, *){3}', text, re.MULTILINE)
    return text.translate(str.maketrans('",' if has_commas else '";', "  "))
