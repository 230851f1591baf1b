"""Real daemons on an emulated serial line, beside Reticulum's `rncp` on the same line.

Each figure comes from a fresh pair of programs, and counts the bytes that both write to their ports
from their start. The module is not called `serial`, which would hide pyserial.
"""

import argparse
import multiprocessing
import os
import random
import re
import shutil
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from datetime import datetime, timedelta
from itertools import pairwise
from pathlib import Path

from ferryd.daemon.common.errors import FerryError
from rig import NEW_LINE, network
from support.netns.daemons import BIN, Box, Net, wait_for
from support.ptys import PtyLine, join

BAUD = 9600
"""The speed of every line, in bits a second."""
LINES = {
    "radio": {},
    "garbled": {"garbled": 1 / 2000},
    "kiss": {"framing": "kiss", "frame_bytes": 200},
    "cable": {"turnaround": None},
}
"""The settings of each line, by name. All but the cable are half duplex."""
TARGET_BYTES = {"first": 1400, "random": 23_500, "csv": 14_700, "alarm": 400, "idle": 2000}
"""The most bytes that each load should take on a clean line; for `idle`, in an hour."""
ALARMS = 9
"""How many messages the load `alarm` measures."""
SETTLING_SECONDS = 120
"""How long idle nodes run before they are watched."""
LINGER_SECONDS = 3
"""Bytes still count for this long after the sender knows of the delivery, for the last ACKs."""
PATIENCE_SECONDS = 300
"""A file that takes more seconds has failed. Uncompressed, the largest needs 104 of them."""
RNCP_TRIES = 3
"""rncp gives up if one of its first packets is lost, so it is run up to this many times."""
AT_A_TIME = 4
"""The trials that run at once. They mostly wait for their lines."""

options = argparse.Namespace()
"""The command line's options, which run.py fills in."""


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("serial").add_argument
    add("--lines", nargs="+", choices=LINES, default=list(LINES))
    add("--loads", nargs="+", choices=TARGET_BYTES, default=list(TARGET_BYTES))
    add("--idle-minutes", type=float, default=30, help="how long to watch (default: 30)")


def _logger_csv(size: int) -> bytes:
    """A weather station's readings, one a minute, which drift. They are so noisy that rncp needs
    about the target for them."""
    rng, at, text = random.Random(0), datetime(2030, 1, 1), "time,celsius,humidity,hPa,volts\n"
    celsius, humidity, pressure = 8.0, 70.0, 1005.0
    while len(text) < size:
        at += timedelta(minutes=1)
        celsius, pressure = celsius + rng.gauss(0, 0.2), pressure + rng.gauss(0, 0.03)
        humidity = min(humidity + rng.gauss(0, 1), 100)
        text += f"{at.isoformat()},{celsius:.2f},{humidity:.1f},{pressure:.1f},12.6\n"
    return text[:size].encode()


def _file(net: Net, load: str) -> Path:
    path = net.file(f"{load}.dat", 100 if load == "first" else 20_000)
    if load == "csv":
        path.write_bytes(_logger_csv(100_000))
    return path


def _comes_true(condition: Callable[[], object]) -> bool:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.2)
    return True


def _ferryd(net: Net, hut: Box, base: Box, _line: PtyLine, file: Path | None) -> bool:
    """Start both daemons, and send the file if there is one. Returns whether that worked."""
    net.start(connected=False)
    if not file:
        return _comes_true(lambda: hut.reaches(base) and base.reaches(hut))
    hut.send(base, file)
    return _comes_true(hut.has_receipts) and list(base.inbox().values()) == [file.read_bytes()]


def _alarm(net: Net, hut: Box, base: Box, line: PtyLine) -> str:
    """The bytes that each of several urgent messages takes on a line that is already linked."""
    if not _ferryd(net, hut, base, line, None):
        return "no link"
    costs = []
    for _ in range(1 + ALARMS):
        before = None
        while before != line.medium.bytes:  # until the line is quiet
            before = line.medium.bytes
            time.sleep(LINGER_SECONDS)
        costs.append(before)
        sent = hut.client.post("base", "alarms", os.urandom(100), priority="urgent")
        assert hut.client.wait(sent, PATIENCE_SECONDS)
    each = [after - before for before, after in pairwise(costs)]
    return f"{statistics.median(each):.0f} B ({min(each)} to {max(each)})"


def _rncp(net: Net, hut: Box, base: Box, line: PtyLine, file: Path | None) -> bool:
    """The same for Reticulum. Without a file, both ends listen."""
    kind = "KISSInterface" if line.settings.framing == "kiss" else "SerialInterface"

    def command(box: Box) -> list[object]:
        (folder := net.folder / f"{box.name}.rns").mkdir(exist_ok=True)
        (folder / "config").write_text(
            "[reticulum]\nshare_instance = No\nenable_transport = No\n[interfaces]\n[[line]]\n"
            f"type = {kind}\nenabled = Yes\nspeed = {BAUD}\n"
            f"port = {net.folder / box.ports[0]['serial']}\n"
        )
        return ["env", f"HOME={folder}", "PYTHONUNBUFFERED=1", _rncp_path(), "--config", folder]

    (inbox := net.folder / "inbox").mkdir()
    for box in (base,) if file else (base, hut):
        with box.log_file.open("w") as log:
            box.spawn(*command(box), "-v", "--listen", "--no-auth", "--save", inbox, stdout=log)
    address = wait_for(lambda: re.search(r"listening on <(\w+)>", base.log), "rncp")[1]
    if not file:
        return True
    for _ in range(RNCP_TRIES):
        sender = hut.spawn(*command(hut), "--silent", file, address, stdout=subprocess.DEVNULL)
        if not _comes_true(lambda sender=sender: sender.poll() is not None):
            break
        if sender.returncode == 0:
            return file.read_bytes() in [each.read_bytes() for each in inbox.iterdir()]
    return False


def _rncp_path() -> str:
    if path := shutil.which("rncp", path=BIN) or shutil.which("rncp"):
        return path
    raise FerryError("rncp is not installed; run `make bench`, or `pip install rns`")


def _trial(start: Callable[..., bool], line_name: str, load: str, idle_seconds: float) -> str:
    with network() as net:
        hut, base = net.box("hut"), net.box("base")
        for box in (hut, base):
            del box.settings["address"]  # as rncp has none
        line, began = join(net, [hut, base], BAUD, **LINES[line_name]), time.monotonic()
        if load == "alarm":
            return _alarm(net, hut, base, line) if start is _ferryd else "has no messages"
        if not start(net, hut, base, line, None if load == "idle" else _file(net, load)):
            return f"failed after {line.medium.bytes:,} B"
        if load == "idle":
            time.sleep(SETTLING_SECONDS)
            settled = line.medium.bytes
            time.sleep(idle_seconds)
            return f"{(line.medium.bytes - settled) * 3600 / idle_seconds:,.0f} B an hour"
        seconds = time.monotonic() - began
        time.sleep(LINGER_SECONDS)
        return f"{line.medium.bytes:,} B in {seconds:.0f} s"


def _rows() -> Iterator[str]:
    cases = [(line, load) for line in options.lines for load in options.loads]
    # Nothing garbles an idle line often enough to matter, and a cable is idle in the same way.
    cases = [(n, load) for n, load in cases if load != "idle" or n == options.lines[0]]
    context = multiprocessing.get_context("fork")
    with ProcessPoolExecutor(AT_A_TIME, context) as pool:
        trials = {
            (*case, start): pool.submit(_trial, start, *case, 60 * options.idle_minutes)
            for case in sorted(cases, key=lambda case: case[1] != "idle")  # the longest first
            for start in (_ferryd, _rncp)
        }
        yield f"{'line':8} {'load':7} {'target':>8}  {'ferryd':24} rncp"
        for line, load in cases:
            ours, theirs = (trials[line, load, start].result() for start in (_ferryd, _rncp))
            target = f"{TARGET_BYTES[load]:,} B" if line in ("radio", "cable") else ""
            yield f"{line:8} {load:7} {target:>8}  {ours:24} {theirs}"


def serial() -> str:
    """Bytes both ways at 9,600 baud: a first 100 B, 20 kB of noise, 100 kB of CSV, an alarm,
    idling"""
    _rncp_path()
    return NEW_LINE.join(_rows())
