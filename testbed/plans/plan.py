"""What all the formats come down to: one-way contacts, and a note of what was left out."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from math import inf, isfinite
from typing import Any, NamedTuple

from ferryd.daemon.common.units import format_count

MAX_CONTACTS = 1_000_000
MIN_SECONDS = 1.0
"""The length of a contact whose file gives it none, though it took place."""

_WHOLE_NUMBER = re.compile(r"(\d+)(\.0*)?", re.ASCII)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)


class Contact(NamedTuple):
    start: float
    end: float  # infinite if the file never ends it
    source: str
    destination: str
    bytes_per_second: float | None = None
    delay: float | None = None


class PlanError(Exception):
    """An entry that may be meant as a contact, but cannot be read."""


@dataclass(slots=True)
class Plan:
    format: str
    contacts: list[Contact] = field(default_factory=list)
    last_time: float = 0.0  # that the file mentions
    _skipped: Counter[str] = field(default_factory=Counter)
    _first_skipped: dict[str, str] = field(default_factory=dict)

    def skip(self, place: str, why: str) -> None:
        self._skipped[why] += 1
        self._first_skipped.setdefault(why, place)

    def admits(self, place: str, contact: Contact) -> bool:
        """Skips an entry that describes no contact."""
        if contact.source == contact.destination:
            self.skip(place, "from a node to itself")
        elif contact.end <= max(contact.start, 0):
            self.skip(place, "ending no later than the start")
        else:
            return True
        return False

    def add(self, contact: Contact) -> None:
        if len(self.contacts) >= MAX_CONTACTS:
            raise PlanError(f"it has more than {MAX_CONTACTS:,} contacts; cut it shorter")
        self.contacts.append(contact)
        end = contact.start if contact.end == inf else contact.end
        self.last_time = max(self.last_time, end)

    def add_meetings(self, meetings: Iterable[Contact]) -> None:
        """Two-way contacts. Those of one pair that overlap are one meeting, told twice."""
        spans: defaultdict[tuple[str, ...], list[list[float]]] = defaultdict(list)
        for meeting in sorted(meetings):
            earlier = spans[tuple(sorted((meeting.source, meeting.destination)))]
            if earlier and meeting.start < earlier[-1][1]:
                earlier[-1][1] = max(earlier[-1][1], meeting.end)
            else:
                earlier.append([meeting.start, meeting.end])
        for (one, other), its_spans in spans.items():
            for start, end in its_spans:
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
        return max(self.last_time, start + MIN_SECONDS)


def rows(text: str) -> Iterator[tuple[str, list[str]]]:
    """The place and the words of each line that has any, before a `#`."""
    for count, line in enumerate(text.split("\n"), start=1):
        if words := line.partition("#")[0].split():
            yield f"line {count}", words


def is_number(word: str) -> bool:
    return bool(_NUMBER.fullmatch(word)) and isfinite(float(word))


def number(place: str, what: str, word: str) -> float:
    if not is_number(word):
        raise PlanError(f"{place}: {what} is '{word[:40]}', but must be a number, such as 1200.5")
    return float(word)


def node(place: str, word: str) -> str:
    """Of a format whose nodes are numbers, so that 07 and 7.0 are 7."""
    if not (whole := _WHOLE_NUMBER.fullmatch(word)):
        raise PlanError(f"{place}: a node is '{word[:40]}', but must be a whole number")
    return whole[1].lstrip("0") or "0"
