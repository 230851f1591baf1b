"""Prints tables as plain lines, for long lists whose ids must not wrap, and words their cells."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

from ferryd.daemon.common.errors import printable

_REACH_NAMES = {
    "here": "this node",
    "connected": "connected",
    "ferried": "by mobile",
    "none": "no way",
}
"""The text for the Reach column, which says how a known node is reached, by the value of `way` in
the status JSON."""


def print_rows(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    if not rows:
        return
    rows = [[printable(cell) for cell in row] for row in (headings, *rows)]
    widths = [max(len(row[column]) for row in rows) for column in range(len(headings) - 1)]
    for *cells, last in rows:
        print("  ".join([*map(str.ljust, cells, widths), last]).rstrip())


def format_time(seconds: float | None) -> str:
    """A time of day in this host's zone, with its date unless that is today's."""
    if not seconds:
        return ""
    try:
        then = time.localtime(seconds)
    except (OverflowError, OSError, ValueError):
        return "?"
    return time.strftime("%H:%M:%S" if then[:3] == time.localtime()[:3] else "%Y-%m-%d %H:%M", then)


def reach(node: Mapping[str, Any]) -> str:
    if node.get("retired"):
        return "retired"
    if node.get("by_stick"):
        return "by stick"
    return "urgent only" if node.get("urgent_only") else _REACH_NAMES[node["way"]]
