"""What credentials cost, as ratios to a shared key in the same run, and the speed of a stick."""

import filecmp
import os
import shutil
import time
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from statistics import median

from rig import NEW_LINE, network, tcp_mbit
from support.netns.daemons import Box, Net
from support.netns.ferried_files import peak_memory_bytes
from support.ptys import join

ROUNDS = 5
"""How often each pair of trials runs. The machine's speed drifts, so they take turns."""
LARGE_BYTES = 500_000_000  # the file that `sealing` sends
SMALL_FILES = 3000  # how many files of 4 kB it sends
STICK_BYTES = 1_000_000_000  # the file that `stick` carries
QUIET_SECONDS = 2.0  # a serial line that is silent for this long has finished with a message
MESSAGES = 5  # how many are measured on each line


def _start(net: Net, *, is_certified: bool) -> None:
    for box in net.boxes if is_certified else ():
        box.certify()
    net.start()


def _seconds(action: Callable[[], object]) -> float:
    os.sync()
    began = time.monotonic()
    action()
    return time.monotonic() - began


def _files_per_second(count: int, size: int, net: Net, sender: Box, recipient: Box) -> float:
    for number in range(count):
        folder = net.file(f"data/{number}", size).parent
    send = partial(sender.ferry, "send", folder, "--to", recipient.name, "--wait")
    return count / _seconds(lambda: send().check_returncode())


def _ratio(names: str, speed: Callable[[Net, Box, Box], float]) -> str:
    ratios = []
    for number in range(ROUNDS):
        speeds = {}
        for is_certified in (number % 2 == 0, number % 2 == 1):
            with network() as net:
                boxes = net.line(names)
                _start(net, is_certified=is_certified)
                speeds[is_certified] = speed(net, boxes[0], boxes[-1])
        ratios.append(speeds[True] / speeds[False])
    return f"{median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})"


def sealing() -> str:
    """Speed with credentials, over that with a shared key; files by all of `ferry send --wait`"""
    large, small = (partial(_files_per_second, *e) for e in ((1, LARGE_BYTES), (SMALL_FILES, 4000)))
    trials = {
        "500 MB, one hop": ("ab", large),
        "3,000 files of 4 kB, one hop": ("ab", small),
        "3,000 files of 4 kB, two hops": ("abc", small),
        "TCP, one hop": ("ab", lambda _, one, other: tcp_mbit("cubic", one, other)),
    }
    return NEW_LINE.join(f"{name}: {_ratio(*trial)}" for name, trial in trials.items())


def _message_bytes(line_keys: dict[str, object], *, is_certified: bool, is_relayed: bool) -> float:
    with network() as net:
        hut, base = net.box("hut"), net.box("base")
        line = join(net, [hut, base], 9600, **line_keys)
        if is_relayed:
            net.wire(base, base := net.box("office"))
        _start(net, is_certified=is_certified)
        counts = []
        for _ in range(2 + MESSAGES):
            before = None
            while before != line.medium.bytes:
                before = line.medium.bytes
                time.sleep(QUIET_SECONDS)
            counts.append(before)
            assert hut.client.wait(
                hut.client.post(base.name, "alarms", os.urandom(100), priority="urgent"), 300
            )
        return median(after - before for before, after in pairwise(counts[1:]))


def sealed_alarm() -> str:
    """Bytes on a serial line for a message of 100 B and its receipt: shared key, then
    credentials"""
    lines = {"radio": {}, "KISS, 200 B frames": {"framing": "kiss", "frame_bytes": 200}}
    rows = []
    for name, keys in lines.items():
        for is_relayed in (False, True):
            plain, sealed = (
                _message_bytes(keys, is_certified=each, is_relayed=is_relayed)
                for each in (False, True)
            )
            whom = "one hop beyond the line" if is_relayed else "the line's other end"
            rows.append(f"{name}, to {whom}: {plain:.0f}, {sealed:.0f} (+{sealed - plain:.0f})")
    return NEW_LINE.join(rows)


def stick() -> str:
    """1 GB by a stick that is a folder on the same disk, with credentials, beside a synced copy"""
    with network() as net:
        base, hut = net.box("base"), net.box("hut")
        for box in (base, hut):
            box.certify()
        net.start(connected=False)
        (folder := net.folder / "stick").mkdir()
        hut.send(base, file := net.file("season", STICK_BYTES))
        copying = _seconds(lambda: (shutil.copy(file, net.folder / "copy"), os.sync()))
        walks = [_seconds(partial(box.stick, folder)) for box in (hut, base, hut)]
        assert hut.has_receipts()
        assert filecmp.cmp(file, base.state / "inbox/hut/season", shallow=False)
        memory = max(map(peak_memory_bytes, (base, hut)))
    steps = zip(("loading", "unloading", "the receipt"), walks, strict=True)
    times = "; ".join(f"{name} {each:.1f} s, {each / copying:.1f} of cp" for name, each in steps)
    return f"{times}; a daemon's peak memory {memory / 1e6:.0f} MB"


EVERY = (sealing, sealed_alarm, stick)
"""This module's benchmarks, in running order. Their docstrings are printed as headings."""
