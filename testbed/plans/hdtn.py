"""Reads HDTN's contact plans, which are JSON."""

import json
import re
from math import inf

from .plan import Contact, Plan, PlanError, node, number

NAME = "HDTN"
"""The format's name, in messages and JSON."""
SIGNATURE = re.compile(r'\A\s*[{\[]|"contacts"\s*:')
"""Recognises the format by an opening brace or bracket, or by a "contacts" key."""

_BYTES_PER_MBIT = 1e6 / 8
"""Converts the `rate` key, which is in Mbit/s, to bytes a second."""


def read(text: str) -> Plan:
    try:
        document = json.loads(text, parse_int=str, parse_float=str, parse_constant=str)
    except (ValueError, RecursionError) as error:
        raise PlanError(f"not valid JSON: {error}") from None
    entries = _fields("the file", document).get("contacts")
    if not isinstance(entries, list):
        raise PlanError("it is JSON, but has no list 'contacts', as an HDTN plan would")
    plan = Plan(NAME)
    for count, entry in enumerate(entries, start=1):
        location = f"contact {count}"
        contact = _contact(location, _fields(location, entry))
        if plan.accepts(location, contact):
            plan.add(contact)
    return plan


def _fields(location: str, value: object) -> dict[str, object]:
    """Return a JSON object's non-null fields, with their keys in lower case."""
    if not isinstance(value, dict):
        raise PlanError(f"{location} must be a JSON object, in {{braces}}")
    return {key.strip().lower(): each for key, each in value.items() if each is not None}


def _contact(location: str, fields: dict[str, object]) -> Contact:
    """Parse one entry. Numbers may be in quotes, as they are in some real plans."""

    def word(key: str) -> str:
        if key.lower() not in fields:
            raise PlanError(f"{location} has no '{key}'")
        return str(fields[key.lower()]).strip()

    def amount(key: str) -> float | None:
        if key.lower() not in fields:
            return None
        if (value := number(location, f"'{key}'", word(key))) < 0:
            raise PlanError(f"{location}: '{key}' must not be negative")
        return value

    bits = amount("rateBitsPerSec")
    rate = (amount("rate") or 0) * _BYTES_PER_MBIT if bits is None else bits / 8
    if rate == inf:
        raise PlanError(f"{location}: 'rate' is too large; write 0 for no limit")
    return Contact(
        number(location, "'startTime'", word("startTime")),
        number(location, "'endTime'", word("endTime")),
        node(location, word("source")),
        node(location, word("dest")),
        bytes_per_second=rate or None,
        delay=amount("owlt"),
    )
