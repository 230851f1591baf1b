"""The common form of every contact plan: one-way contacts, and counts of the entries skipped.

A `location` is where an entry stands in its file, such as "line 4", for use in messages.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from math import inf, isfinite
from typing import Any, NamedTuple

from ferryd.daemon.common.units import format_count

MAX_CONTACTS = 1_000_000
"""The most one-way contacts in a plan, which bounds the memory and time that reading it takes."""
MIN_CONTACT_SECONDS = 1.0
"""The duration given to a contact that took place, but has no duration in its file."""

_WHOLE_NUMBER = re.compile(r"(\d+)(\.0*)?", re.ASCII)  # such as 7, 07 or 7.0
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
"""A decimal number. Unlike `float`, it refuses "nan", "inf", underscores and non-ASCII digits."""


class Contact(NamedTuple):
    start: float
    end: float  # infinite if the file never ends it
    source: str
    destination: str
    bytes_per_second: float | None = None
    delay: float | None = None


class PlanError(Exception):
    """Raised for a plan that cannot be read, as when a contact entry is malformed."""


@dataclass(slots=True)
class Plan:
    format: str
    contacts: list[Contact] = field(default_factory=list)
    last_time: float = 0.0  # the latest time that the file mentions
    _skipped: Counter[str] = field(default_factory=Counter)  # skipped entries, by reason
    # The location of the first skipped entry, by reason.
    _first_skipped: dict[str, str] = field(default_factory=dict)

    def skip(self, location: str, why: str) -> None:
        self._skipped[why] += 1
        self._first_skipped.setdefault(why, location)

    def accepts(self, location: str, contact: Contact) -> bool:
        """Return whether the entry is a real contact. If it is not, count it as skipped."""
        if contact.source == contact.destination:
            self.skip(location, "from a node to itself")
        elif contact.end <= max(contact.start, 0):
            self.skip(location, "ending no later than the start")
        else:
            return True
        return False

    def add(self, contact: Contact) -> None:
        if len(self.contacts) >= MAX_CONTACTS:
            raise PlanError(f"it has more than {MAX_CONTACTS:,} contacts; cut it shorter")
        self.contacts.append(contact)
        end = contact.start if contact.end == inf else contact.end
        self.extend_to(end)

    def extend_to(self, time: float) -> None:
        """Raise `last_time` to `time`, if that is later."""
        self.last_time = max(self.last_time, time)

    def add_meetings(self, meetings: Iterable[Contact]) -> None:
        """Add two-way contacts. Overlapping contacts of one pair are merged, since they are the
        same meeting, reported twice."""
        spans: defaultdict[tuple[str, ...], list[list[float]]] = defaultdict(list)
        for meeting in sorted(meetings):
            earlier = spans[tuple(sorted((meeting.source, meeting.destination)))]
            if earlier and meeting.start < earlier[-1][1]:
                earlier[-1][1] = max(earlier[-1][1], meeting.end)
            else:
                earlier.append([meeting.start, meeting.end])
        for (one, other), pair_spans in spans.items():
            for start, end in pair_spans:
                self.add(Contact(start, end, one, other))
                self.add(Contact(start, end, other, one))

    @property
    def warning(self) -> str | None:
        if not self._skipped:
            return None
        reasons = "; ".join(
            f"{count:,} {why} ({'' if count == 1 else 'first: '}{self._first_skipped[why]})"
            for why, count in self._skipped.items()
        )
        return f"skipped {format_count(self._skipped.total(), 'item')} with no contact: {reasons}"

    def document(self) -> dict[str, Any]:
        return {
            "version": 1,
            "format": self.format,
            "skipped": self._skipped.total(),
            "contacts": [
                {
                    "from": each.source,
                    "to": each.destination,
                    "start": each.start,
                    "end": each.end if each.end < inf else self._end_after(each.start),
                    "open_ended": each.end == inf,
                    "bytes_per_second": each.bytes_per_second,
                    "delay": each.delay,
                }
                for each in self.contacts
            ],
        }

    def _end_after(self, start: float) -> float:
        return max(self.last_time, start + MIN_CONTACT_SECONDS)


def rows(text: str) -> Iterator[tuple[str, list[str]]]:
    """Yield the location and the words of each non-empty line, without `#` comments."""
    for count, line in enumerate(text.split("\n"), start=1):
        if words := line.partition("#")[0].split():
            yield f"line {count}", words


def is_number(word: str) -> bool:
    return bool(_NUMBER.fullmatch(word)) and isfinite(float(word))


def number(location: str, what: str, word: str) -> float:
    if not is_number(word):
        raise PlanError(
            f"{location}: {what} is '{word[:40]}', but must be a number, such as 1200.5"
        )
    return float(word)


def node(location: str, word: str) -> str:
    """Normalise a numeric node name, so that 07 and 7.0 are both 7."""
    if not (whole := _WHOLE_NUMBER.fullmatch(word)):
        raise PlanError(f"{location}: a node is '{word[:40]}', but must be a whole number")
    return whole[1].lstrip("0") or "0"
