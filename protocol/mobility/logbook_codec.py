"""The file format of the logbook, which is the state that a mobile saves across restarts.

The file is a line with the version and CRC, then a line of JSON.
"""

import json
import re
from dataclasses import fields
from typing import Any
from zlib import crc32

from ferryd.scheduler.mobility.logbook import (
    Advice,
    Logbook,
    Reason,
    Score,
    StationQueue,
    Stop,
    VisitTotals,
)

VERSION = 1
"""The format version that is written. A logbook with a higher version is refused."""
_HEADER = re.compile(rb"ferryd logbook (\d{1,9}), crc ([0-9a-f]{8})\n")
"""Matches the first line, and captures the version and the CRC-32 of the rest of the file."""


def encode(book: Logbook) -> bytes:
    values = _values(book)
    values["stops"] = {
        key: _values(stop)
        | {"queues": {commodity.hex(): q for commodity, q in stop.queues.items()}}
        for key, stop in book.stops.items()
    }
    if advice := book.advice:
        pickups = {
            key: [commodity.hex() for commodity in commodities]
            for key, commodities in advice.pickups.items()
        }
        values["advice"] = _values(advice) | {"pickups": pickups}
    body = json.dumps(values).encode() + b"\n"
    return f"ferryd logbook {VERSION}, crc {crc32(body):08x}\n".encode() + body


def decode(encoded: bytes) -> Logbook:
    """Parse a logbook, or raise ValueError.

    The error's text, such as "is damaged", completes a sentence that begins "the logbook".
    """
    header = _HEADER.match(encoded)
    if header and int(header[1]) > VERSION:
        raise ValueError("is of a later release")
    if not header or int(header[2], 16) != crc32(body := encoded[header.end() :]):
        raise ValueError("is damaged")
    try:
        values = json.loads(body)
        values["stops"] = {key: _stop(stop) for key, stop in values["stops"].items()}
        values["visits"] = {key: VisitTotals(*visit) for key, visit in values["visits"].items()}
        values["advice"] = values["advice"] and _advice(values["advice"])
        return Logbook(**values)
    except (ValueError, LookupError, TypeError, AttributeError):
        raise ValueError("is damaged") from None


def _values(record: Logbook | Stop | Advice) -> dict[str, Any]:
    return {each.name: getattr(record, each.name) for each in fields(record)}


def _stop(values: dict[str, Any]) -> Stop:
    values["queues"] = {
        bytes.fromhex(commodity): StationQueue(packets, lengths, (earlier, later))
        for commodity, (packets, lengths, (earlier, later)) in values["queues"].items()
    }
    return Stop(**values)


def _advice(values: dict[str, Any]) -> Advice:
    values["reason"] = Reason(values["reason"])
    values["scores"] = {route: Score(*terms) for route, terms in values["scores"].items()}
    values["pickups"] = {
        key: [*map(bytes.fromhex, commodities)] for key, commodities in values["pickups"].items()
    }
    return Advice(**values)
