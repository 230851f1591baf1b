"""ION's contact plans: the commands of ionrc(5) that add, change and delete contacts and ranges."""

import re
from bisect import bisect_right
from collections import defaultdict
from datetime import UTC, datetime
from math import inf
from typing import TypeAlias

from .plan import Contact, Plan, PlanError, node, number, rows

NAME = "ION"
SIGN = re.compile(r"^[^\S\n]*a[^\S\n]+(contact|range)\b", re.IGNORECASE | re.MULTILINE)

_SHAPES = {
    "a contact": "START STOP FROM TO RATE [CONFIDENCE]",
    "c contact": "START FROM TO RATE [CONFIDENCE]",
    "d contact": "START FROM TO",
    "a range": "START STOP FROM TO SECONDS",
    "d range": "START FROM TO",
}

_Table: TypeAlias = defaultdict[tuple[str, str], list[Contact]]


def read(text: str) -> Plan:
    plan, clock = Plan(NAME), _Clock(text)
    contacts: _Table = defaultdict(list)
    ranges: _Table = defaultdict(list)
    for place, words in rows(text):
        command, values = " ".join(words[:2]).lower(), words[2:]
        if words[0] == "@" and len(words) > 1:
            clock.refer_to(place, words[1])
        if command not in _SHAPES:
            continue
        shape = _SHAPES[command]
        if not len(shape.split()) - shape.count("[") <= len(values) <= len(shape.split()):
            raise PlanError(f"{place} must have the form `{command} {shape}`")
        if command == "a contact":
            if contact := _contact(plan, clock, place, values):
                contacts[contact.source, contact.destination].append(contact)
        elif command == "a range":
            entry = _span(clock, place, values)._replace(delay=number(place, "range", values[4]))
            ranges[entry.source, entry.destination].append(entry)
        else:
            _revise(ranges if command == "d range" else contacts, clock, place, values)
    for its_ranges in ranges.values():
        its_ranges.sort(key=_start)
    for each in (contact for pair in contacts.values() for contact in pair):
        plan.add(each._replace(delay=_delay(ranges, each)))
    return plan


class _Clock:
    """Time zero is the earliest date at which anything starts, or else when the plan is loaded."""

    def __init__(self, text: str) -> None:
        dates = [
            _date(place, word)
            for place, words in rows(text)
            for word in _starting_times(words)
            if "/" in word
        ]
        self._zero = min(dates, default=None)
        self._reference = 0.0

    def refer_to(self, place: str, word: str) -> None:
        self._reference = 0.0 if word == "0" else self.seconds(place, word)

    def seconds(self, place: str, word: str) -> float:
        """With no date to measure from, a date can only mean a far future."""
        if "/" not in word:
            return self._reference + number(place, "a time", word)
        date = _date(place, word)
        return inf if self._zero is None else date - self._zero


def _starting_times(words: list[str]) -> list[str]:
    if words[0] == "@":
        return words[1:2]
    return words[2:3] if " ".join(words[:2]).lower() == "a contact" else []


def _date(place: str, word: str) -> float:
    try:
        return datetime.strptime(word, "%Y/%m/%d-%H:%M:%S").replace(tzinfo=UTC).timestamp()
    except ValueError:
        raise PlanError(
            f"{place}: a time is '{word[:40]}', but must be +SECONDS or yyyy/mm/dd-hh:mm:ss"
        ) from None


def _span(clock: _Clock, place: str, values: list[str]) -> Contact:
    start, end = (clock.seconds(place, word) for word in values[:2])
    return Contact(start, end, node(place, values[2]), node(place, values[3]))


def _contact(plan: Plan, clock: _Clock, place: str, values: list[str]) -> Contact | None:
    if values[0] == "-1":
        plan.skip(place, "registering a node")
    elif values[1] == "0":
        plan.skip(place, "hypothetical")
    elif plan.admits(place, contact := _span(clock, place, values)):
        rate = number(place, "the rate", values[4])
        if min([rate, *(number(place, "the confidence", word) for word in values[5:])]) > 0:
            return contact._replace(bytes_per_second=rate)
        plan.skip(place, "with no rate or confidence")
    return None


def _revise(table: _Table, clock: _Clock, place: str, values: list[str]) -> None:
    """Give the entries that start at a time a new rate; or, with none, delete them."""
    pair = node(place, values[1]), node(place, values[2])
    if values[0] in ("-1", "0"):  # a registration or a hypothetical contact, which we never kept
        return
    start = None if values[0] == "*" else clock.seconds(place, values[0])
    rate = number(place, "the rate", values[3]) if values[3:] else 0
    table[pair] = [
        each._replace(bytes_per_second=rate) if start in (None, each.start) else each
        for each in table[pair]
        if rate > 0 or start not in (None, each.start)
    ]


def _start(entry: Contact) -> float:
    return entry.start


def _delay(ranges: _Table, contact: Contact) -> float | None:
    """The first range during the contact. One from a lower node to a higher holds both ways."""
    one, other = contact.source, contact.destination
    is_implied = (len(other), other) < (len(one), one)
    for pair in [(one, other)] + [(other, one)] * is_implied:
        entries = ranges.get(pair, [])
        later = bisect_right(entries, contact.start, key=_start)
        for entry in entries[max(later - 1, 0) : later + 1]:
            if entry.start < contact.end and contact.start < entry.end:
                return max(entry.delay or 0.0, 0.0)
    return None
