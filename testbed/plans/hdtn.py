"""HDTN's contact plans, in JSON."""

import json
import re
from math import inf

from .plan import Contact, Plan, PlanError, node, number

NAME = "HDTN"
SIGN = re.compile(r'\A\s*[{\[]|"contacts"\s*:')

_BYTES_PER_MBIT = 1e6 / 8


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
        place = f"contact {count}"
        contact = _contact(place, _fields(place, entry))
        if plan.admits(place, contact):
            plan.add(contact)
    return plan


def _fields(place: str, value: object) -> dict[str, object]:
    if not isinstance(value, dict):
        raise PlanError(f"{place} must be a JSON object, in {{braces}}")
    return {key.strip().lower(): each for key, each in value.items() if each is not None}


def _contact(place: str, fields: dict[str, object]) -> Contact:
    """Real plans have numbers in quotes, too."""

    def word(key: str) -> str:
        if key.lower() not in fields:
            raise PlanError(f"{place} has no '{key}'")
        return str(fields[key.lower()]).strip()

    def amount(key: str) -> float | None:
        if key.lower() not in fields:
            return None
        if (value := number(place, f"'{key}'", word(key))) < 0:
            raise PlanError(f"{place}: '{key}' must not be negative")
        return value

    bits = amount("rateBitsPerSec")
    rate = (amount("rate") or 0) * _BYTES_PER_MBIT if bits is None else bits / 8
    if rate == inf:
        raise PlanError(f"{place}: 'rate' is too large; write 0 for no limit")
    return Contact(
        number(place, "'startTime'", word("startTime")),
        number(place, "'endTime'", word("endTime")),
        node(place, word("source")),
        node(place, word("dest")),
        bytes_per_second=rate or None,
        delay=amount("owlt"),
    )
