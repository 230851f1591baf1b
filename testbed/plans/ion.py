"""Reads ION's contact plans: the ionrc(5) commands that add, change or delete contacts and ranges.

A range is the one-way light time between two nodes, which becomes the link's delay.
"""

import re
from bisect import bisect_right
from collections import defaultdict
from datetime import UTC, datetime
from math import inf
from typing import TypeAlias

from .plan import Contact, Plan, PlanError, node, number, rows

NAME = "ION"
"""The format's name, in messages and JSON."""
SIGNATURE = re.compile(r"^[^\S\n]*a[^\S\n]+(contact|range)\b", re.IGNORECASE | re.MULTILINE)
"""Recognises the format by a line that starts with `a contact` or `a range`."""

_SYNTAX = {
    "a contact": "START STOP FROM TO RATE [CONFIDENCE]",
    "c contact": "START FROM TO RATE [CONFIDENCE]",
    "d contact": "START FROM TO",
    "a range": "START STOP FROM TO SECONDS",
    "d range": "START FROM TO",
}
"""The arguments of each command that is read, with optional ones in brackets. Commands that are not
listed, other than `@`, are ignored."""

_Table: TypeAlias = defaultdict[tuple[str, str], list[Contact]]
"""Contacts or ranges, by source and destination."""


def read(text: str) -> Plan:
    plan, clock = Plan(NAME), _Clock(text)
    contacts: _Table = defaultdict(list)
    ranges: _Table = defaultdict(list)
    for location, words in rows(text):
        command, values = " ".join(words[:2]).lower(), words[2:]
        if words[0] == "@" and len(words) > 1:
            clock.set_reference(location, words[1])
        if command not in _SYNTAX:
            continue
        syntax = _SYNTAX[command]
        if not len(syntax.split()) - syntax.count("[") <= len(values) <= len(syntax.split()):
            raise PlanError(f"{location} must have the form `{command} {syntax}`")
        if command == "a contact":
            if contact := _contact(plan, clock, location, values):
                contacts[contact.source, contact.destination].append(contact)
        elif command == "a range":
            entry = _span(clock, location, values)._replace(
                delay=number(location, "range", values[4])
            )
            ranges[entry.source, entry.destination].append(entry)
        else:
            _revise(ranges if command == "d range" else contacts, clock, location, values)
    for pair_ranges in ranges.values():
        pair_ranges.sort(key=_start)
    for each in (contact for pair in contacts.values() for contact in pair):
        plan.add(each._replace(delay=_delay(ranges, each)))
    return plan


class _Clock:
    """Converts ION's times to seconds from time zero. Time zero is the earliest date given in an
    `@` command or as a contact's start. If there is none, it is the moment when the plan is
    loaded."""

    def __init__(self, text: str) -> None:
        dates = [
            _date(location, word)
            for location, words in rows(text)
            for word in _starting_times(words)
            if "/" in word
        ]
        self._zero = min(dates, default=None)
        self._reference = 0.0

    def set_reference(self, location: str, word: str) -> None:
        """Apply an `@` command, which sets the time from which relative times count."""
        self._reference = 0.0 if word == "0" else self.seconds(location, word)

    def seconds(self, location: str, word: str) -> float:
        """Convert a relative time or a date to seconds. A date becomes infinity if the plan gives
        no date for time zero."""
        if "/" not in word:
            return self._reference + number(location, "a time", word)
        date = _date(location, word)
        return inf if self._zero is None else date - self._zero


def _starting_times(words: list[str]) -> list[str]:
    if words[0] == "@":
        return words[1:2]
    return words[2:3] if " ".join(words[:2]).lower() == "a contact" else []


def _date(location: str, word: str) -> float:
    try:
        return datetime.strptime(word, "%Y/%m/%d-%H:%M:%S").replace(tzinfo=UTC).timestamp()
    except ValueError:
        raise PlanError(
            f"{location}: a time is '{word[:40]}', but must be +SECONDS or yyyy/mm/dd-hh:mm:ss"
        ) from None


def _span(clock: _Clock, location: str, values: list[str]) -> Contact:
    start, end = (clock.seconds(location, word) for word in values[:2])
    return Contact(start, end, node(location, values[2]), node(location, values[3]))


def _contact(plan: Plan, clock: _Clock, location: str, values: list[str]) -> Contact | None:
    """Parse an `a contact` command. Returns None, and counts a skip, if it gives no contact."""
    if values[0] == "-1":
        plan.skip(location, "registering a node")
    elif values[1] == "0":
        plan.skip(location, "hypothetical")
    elif plan.accepts(location, contact := _span(clock, location, values)):
        rate = number(location, "the rate", values[4])
        if min([rate, *(number(location, "the confidence", word) for word in values[5:])]) > 0:
            return contact._replace(bytes_per_second=rate)
        plan.skip(location, "with no rate or confidence")
    return None


def _revise(table: _Table, clock: _Clock, location: str, values: list[str]) -> None:
    """Apply a `c` (change) or `d` (delete) command to the entries that start at the given time. A
    positive rate replaces their rate; otherwise they are deleted."""
    pair = node(location, values[1]), node(location, values[2])
    if values[0] in ("-1", "0"):  # -1 marks a registration, 0 a hypothetical contact: not stored
        return
    start = None if values[0] == "*" else clock.seconds(location, values[0])
    rate = number(location, "the rate", values[3]) if values[3:] else 0
    table[pair] = [
        each._replace(bytes_per_second=rate) if start in (None, each.start) else each
        for each in table[pair]
        if rate > 0 or start not in (None, each.start)
    ]


def _start(entry: Contact) -> float:
    return entry.start


def _delay(ranges: _Table, contact: Contact) -> float | None:
    """Return the delay of the first range that overlaps the contact. A range from a lower node
    number to a higher one also applies in the reverse direction."""
    one, other = contact.source, contact.destination
    is_implied = (len(other), other) < (len(one), one)
    for pair in [(one, other)] + [(other, one)] * is_implied:
        entries = ranges.get(pair, [])
        later = bisect_right(entries, contact.start, key=_start)
        for entry in entries[max(later - 1, 0) : later + 1]:
            if entry.start < contact.end and contact.start < entry.end:
                return max(entry.delay or 0.0, 0.0)
    return None
