"""Benchmarks of the lab: its channels' accuracy, its back ends' agreement, and its speed."""

import json
import subprocess
import tempfile
import time
from contextlib import closing
from pathlib import Path
from statistics import median

from ferryd.testbed.channel.parameters import CLASSES, Contention
from rig import NEW_LINE
from support.netns.daemons import BIN
from support.netns.probes import (
    TOS,
    ModelProbe,
    RealProbe,
    rate_of,
    reference_edca_shares,
    shares_of,
)
from support.scenarios import ABC, scenario_of


def _run(scenario: str, *options: str) -> tuple[dict, float]:
    """Run `ferry lab run`. Return its summary, and the seconds that the whole command took."""
    began, command = time.monotonic(), [BIN / "ferry", "lab", "run", scenario, "--json", *options]
    summary = json.loads(subprocess.check_output(command, stderr=subprocess.DEVNULL))
    return summary, time.monotonic() - began


def _simulate(text: str) -> tuple[dict, float]:
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "bench.toml")).write_text(text)
        return _run(str(file), "--sim")


def _in_both(text: str, measure) -> str:
    """Apply one measurement to the simulator's channel model and to the real-time emulator."""
    results = []
    for kind in (ModelProbe, RealProbe):
        with closing(kind(scenario_of(text))) as probe:
            results.append(measure(probe))
    return "model {}, emulator {}".format(*results)


def _rate(probe) -> str:
    for _ in range(3000):
        probe.send(0, 1)
    return f"{rate_of(probe.arrivals(1, 3000)) * 8 / 1e6:.3f}"


def _paced(probe, count: int) -> list:
    for _ in range(count):
        probe.send(0, 1, 100)
        probe.wait(0.001)
    return probe.arrivals(1, count)


def _delay(probe) -> str:
    return f"{median(each.delay for each in _paced(probe, 1000)) * 1000:.2f}"


def _loss(probe) -> str:
    for _ in range(10):  # in batches that fit the socket's buffer
        _paced(probe, 1000)
    return f"{1 - len(probe.arrivals(1, 10_000)) / 10_000:.1%}"


def air() -> str:
    """What bare datagrams find, against what was set"""

    def link(keys: str) -> str:
        return f'{ABC}link = [{{ between = ["a", "b"], {keys} }}]'

    fading = 'fading = { loss = ["5%", "15%"], hold = ["10ms", "20ms"] }'
    lines = [
        "10 Mbit/s: " + _in_both(link('rate = "10Mbit", delay = "1ms", queue = "4MB"'), _rate),
        "40 ms: " + _in_both(link('delay = "40ms"'), _delay),
        "20% loss: " + _in_both(link('loss = "20%"'), _loss),
        "fading between 5% and 15%: " + _in_both(link(fading), _loss),
    ]
    keys = 'name = "air", nodes = ["a", "b", "c"], rate = "2Mbit", queue = "9MB"'
    for high in range(3):
        book = reference_edca_shares(Contention().classes[high : high + 2])[0]
        shares = _in_both(
            f"{ABC}channel = [{{ {keys} }}]",
            lambda probe, h=high: f"{shares_of(probe, TOS[h : h + 2], 4000)[0]:.1%}",
        )
        lines.append(
            f"{CLASSES[high]} against {CLASSES[high + 1]}, {book:.1%} by the book: {shares}"
        )
    return NEW_LINE.join(lines)


def agree() -> str:
    """The total rate on `line`, simulated and with real daemons"""
    summaries = [_run("line", *options)[0] for options in (["--sim"], [])]
    simulated, real = (sum(f["bytes_per_second"] for f in s["flows"].values()) for s in summaries)
    emulator = summaries[1]["emulator"]
    return (
        f"{simulated / 1000:.1f} and {real / 1000:.1f} kB/s, ratio {simulated / real:.3f}; "
        f"{emulator['late_frames']:,} of {emulator['frames']:,} frames were late"
    )


def pace() -> str:
    """All of `ferry-line` in virtual time, against real time"""
    summary, seconds = _run("ferry-line", "--sim")
    simulated = summary["warmup_seconds"] + summary["measured_seconds"]
    frames = sum(link["frames"] for link in summary["links"].values())
    return (
        f"{simulated:.0f} s in {seconds:.0f} s, ratio {simulated / seconds:.1f}; "
        f"{frames / seconds:,.0f} frames a second"
    )


def _districts(nodes: int, duration: str) -> str:
    """Return a scenario with a district for every ten nodes: two lines of nodes, and a bus that
    visits both and also the next district."""
    text, count = f'duration = "{duration}"\n', nodes // 10
    for n in range(count):
        for side, far, row in (("w", "e", 4), ("e", "w", 3)):
            text += f"""
            [[node]]
            name = "{side}{n}-{{1..{row}}}"
            cluster = "{side}{n}"
            [[node]]
            name = "{side}{n}"
            cluster = "{side}{n}"
            role = "gateway"
            [[link]]
            along = ["{side}{n}-{{1..{row}}}", "{side}{n}"]
            rate = "2Mbit"
            [[flow]]
            name = "{side}{n}"
            from = "{side}{n}-1"
            to = "{far}{n}-1"
            interval = "1 min"
            size = 200
            """
        text += f"""
        [[node]]
        name = "bus{n}"
        role = "mobile"
        [[tour]]
        mobile = "bus{n}"
        stops = ["w{n}", "e{n}", "w{(n + 1) % count}"]
        start = {7 * n}
        stay = "30s"
        travel = "10 min"
        rate = "10Mbit"
        """
    return text


def day() -> str:
    """A day of 30 nodes in virtual time, with six flows of a packet a minute"""
    summary, seconds = _simulate(_districts(30, "1 day"))
    delivered = sum(flow["delivered"] for flow in summary["flows"].values())
    return f"{seconds:.1f} s, ratio {86400 / seconds:,.0f}; {delivered:,} packets delivered"


def _row(nodes: int) -> str:
    return f"""duration = "10 min"
    node = [{{ name = "n{{1..{nodes}}}" }}]
    link = [{{ along = "n{{1..{nodes}}}", rate = "2Mbit" }}]
    flow = [{{ name = "through", from = "n1", to = "n{nodes}", interval = "1s" }}]"""


def scale() -> str:
    """The simulator's time for 20, 50, 100 and 200 nodes"""
    lines = []
    for name, text in (
        ("3 h of districts", lambda n: _districts(n, "3h")),
        ("10 min of a row", _row),
    ):
        times = [_simulate(text(nodes))[1] for nodes in (20, 50, 100, 200)]
        results = ", ".join(f"{seconds:.1f}" for seconds in times)
        lines.append(f"{name}: {results} s, ratio {times[-1] / times[0]:.1f}")
    return NEW_LINE.join(lines)


EVERY = (air, agree, pace, day, scale)
"""This module's benchmarks, in running order. Their docstrings are printed as headings."""
