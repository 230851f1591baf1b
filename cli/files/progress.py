"""How a transfer is getting on: in words, and as a bar where there is a terminal."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Protocol

from ferryd.cli.common.output import warn
from ferryd.daemon.common.errors import printable
from ferryd.daemon.common.units import format_size

_STATES = {"waiting": "waiting here", "underway": "on its way"}


def state_name(transfer: Mapping[str, Any]) -> str:
    return _STATES.get(transfer["state"], str(transfer["state"]))


def state_details(transfer: Mapping[str, Any]) -> str:
    said = []
    if transfer["state"] == "underway" and transfer["bytes"]:
        amounts = {"arrived": "bytes_arrived", "still here": "bytes_here", "resent": "bytes_resent"}
        said = [f"{format_size(transfer[k])} {a}" for a, k in amounts.items() if transfer.get(k)]
    return "; ".join(filter(None, [", ".join(said), transfer["reason"]]))


def state_text(transfer: Mapping[str, Any]) -> str:
    return ": ".join(filter(None, [state_name(transfer), state_details(transfer)]))


class Meter(Protocol):
    def __call__(self, done: int, total: int, text: str, *, news: str = "") -> None:
        """Without a terminal only the news is shown, and only when it changes."""


@contextmanager
def meter() -> Iterator[Meter]:
    if sys.stderr.isatty():
        with _bar() as bar:
            yield bar
        return
    last = ""

    def tell(done: int, total: int, text: str, *, news: str = "") -> None:
        nonlocal last
        if news and news != last:
            warn(last := news)

    yield tell


@contextmanager
def _bar() -> Iterator[Meter]:
    from rich.console import Console
    from rich.progress import BarColumn, DownloadColumn, Progress, TextColumn, TimeElapsedColumn

    words = TextColumn("{task.description}", markup=False)
    columns = (BarColumn(20), DownloadColumn(), TimeElapsedColumn(), words)
    with Progress(*columns, console=Console(stderr=True), transient=True) as progress:
        task = progress.add_task("", visible=False)

        def show(done: int, total: int, text: str, *, news: str = "") -> None:
            # A bar that is full stops its clock, though the receipt may be weeks away.
            progress.update(task, completed=min(done, total - 1), total=total)
            progress.update(task, description=printable(text), visible=True)

        yield show
