"""`ferry top`: a live view of the node's state. On a terminal it survives a daemon restart."""

import os
import select
import signal
import sys
import termios
import time
import tty
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from rich.console import Console
from rich.live import Live
from rich.text import Text

from ferryd.cli.common.client import Daemon
from ferryd.cli.common.render import plain_console
from ferryd.daemon import control_client
from ferryd.daemon.common.errors import FerryError, printable

from .panels import Sample, screen

_HINT = "q quits; `ferry status` shows what is cut off here"
"""The line that is shown under the title while the daemon answers."""
MAX_TRANSFERS = 50
"""The most unfinished transfers to request for one screen: about what a tall terminal can show."""
STORE_TIMEOUT_SECONDS = 1.0
"""How long to wait for the list of file transfers. If the daemon's on-disk store takes longer, the
list is left out so that the rest of the screen stays live."""


def watch(node: Daemon, interval: float, count: int | None) -> None:
    """Show the node's state every `interval` seconds: full-screen on a terminal, or as successive
    plain-text screens without a terminal or with a `count`."""
    console, first = plain_console(), _sample(node)
    if console.is_terminal and not console.is_dumb_terminal and count is None:
        # Treat SIGTERM like Ctrl-C, so that the terminal is restored on exit.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with suppress(KeyboardInterrupt):
            _watch_full_screen(console, node, first, interval)
        return
    before = first
    for number in range(count or sys.maxsize):
        time.sleep(interval)  # sleep even before the first screen: a rate needs two samples
        latest = _sample(node)
        console.print(*["\n"] * bool(number), screen(latest, before), soft_wrap=False)
        before = latest


def _watch_full_screen(console: Console, node: Daemon, latest: Sample, interval: float) -> None:
    before, note = latest, _HINT
    with _cbreak_input() as keys, Live(console=console, screen=True, auto_refresh=False) as live:
        while True:
            live.update(screen(latest, before, console.size, Text(note)), refresh=True)
            if _wait_for_quit(keys, interval):
                return
            try:
                before, latest, note = latest, _sample(node), _HINT
            except FerryError as error:
                age = time.monotonic() - latest.at
                note = printable(f"As it was {age:.0f} s ago: {error}")


def _sample(node: Daemon) -> Sample:
    status, at, listing = control_client.ask(node.control, "status"), time.monotonic(), None
    with suppress(FerryError):
        listing = control_client.ask(
            node.control, "transfers", STORE_TIMEOUT_SECONDS, open=MAX_TRANSFERS
        )
    return Sample(at, status, listing)


@contextmanager
def _cbreak_input() -> Iterator[list[int]]:
    """Make the terminal deliver each key without waiting for Enter. Yield the descriptors to watch
    for keys: standard input if it is a terminal, otherwise none."""
    if not os.isatty(0):
        yield []
        return
    before = termios.tcgetattr(0)
    try:
        tty.setcbreak(0)
        yield [0]
    finally:
        with suppress(termios.error):  # raised if the terminal has hung up
            termios.tcsetattr(0, termios.TCSAFLUSH, before)


def _wait_for_quit(keys: list[int], seconds: float) -> bool:
    """Wait up to `seconds`, and return whether the user pressed q or closed the input."""
    end = time.monotonic() + seconds
    while select.select(keys, [], [], max(end - time.monotonic(), 0))[0]:
        typed = os.read(0, 64)
        if not typed or b"q" in typed.lower():
            return True
    return False
