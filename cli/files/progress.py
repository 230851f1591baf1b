"""Shows a transfer's progress: as text, and on a terminal as a progress bar."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from math import inf
from typing import Any

from ferryd.cli.common.output import warn
from ferryd.client._upload import ProgressDisplay
from ferryd.daemon.common.errors import printable
from ferryd.daemon.common.units import format_size

_STATE_NAMES = {"waiting": "waiting here", "underway": "on its way"}
"""The text to print for a transfer's state, where that differs from the state's name in JSON."""
_UNITS = ((90, 1, "s"), (5400, 60, "min"), (172800, 3600, "h"), (inf, 86400, "days"))
"""The units of an expected arrival: up to how many seconds each is used, its length, its name."""


def state_name(transfer: Mapping[str, Any]) -> str:
    return _STATE_NAMES.get(transfer["state"], str(transfer["state"]))


def expected_text(transfer: Mapping[str, Any]) -> str:
    """When a transfer should arrive, rounded as befits an estimate; empty if that is unknown."""
    if transfer.get("overdue"):
        return "overdue"
    if (seconds := transfer.get("expected_seconds")) is None:
        return ""
    if seconds < 1:
        return "about now"
    length, unit = next((length, unit) for limit, length, unit in _UNITS if seconds < limit)
    return f"in {round(seconds / length):,} {unit}"


def state_details(transfer: Mapping[str, Any]) -> str:
    phrases = []
    if transfer["state"] == "underway" and transfer["bytes"]:
        amounts = {"arrived": "bytes_arrived", "still here": "bytes_here", "resent": "bytes_resent"}
        phrases = [f"{format_size(transfer[k])} {a}" for a, k in amounts.items() if transfer.get(k)]
        if (travelling := transfer.get("bytes_travelling", inf)) < transfer["bytes"]:
            phrases.insert(0, f"compressed to {format_size(travelling)}")
    return "; ".join(filter(None, [", ".join(phrases), transfer["reason"]]))


def state_text(transfer: Mapping[str, Any]) -> str:
    return ": ".join(filter(None, [state_name(transfer), state_details(transfer)]))


@contextmanager
def progress_display() -> Iterator[ProgressDisplay]:
    if sys.stderr.isatty():
        with _bar() as bar:
            yield bar
        return
    last = ""

    def print_notice(done: int, total: int, text: str, *, notice: str = "") -> None:
        nonlocal last
        if notice and notice != last:
            warn(last := notice)

    yield print_notice


@contextmanager
def _bar() -> Iterator[ProgressDisplay]:
    from rich.console import Console
    from rich.progress import BarColumn, DownloadColumn, Progress, TextColumn, TimeElapsedColumn

    caption = TextColumn("{task.description}", markup=False)
    columns = (BarColumn(20), DownloadColumn(), TimeElapsedColumn(), caption)
    with Progress(*columns, console=Console(stderr=True), transient=True) as progress:
        task = progress.add_task("", visible=False)

        def show(done: int, total: int, text: str, *, notice: str = "") -> None:
            # rich stops the elapsed-time counter once a bar is full, but confirmation of delivery
            # may still be weeks away. So the bar is kept one byte short.
            progress.update(task, completed=min(done, total - 1), total=total)
            progress.update(task, description=printable(text), visible=True)

        yield show
