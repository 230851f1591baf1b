"""Measures an idle daemon's memory and CPU use, and the start-up times of `ferryd` and `ferry`."""

import os
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

from rig import NEW_LINE, network
from support.netns.daemons import BIN, Box, Net, cable
from support.netns.wireguard import wireguard_go, wireguard_go_version

SETTLING_SECONDS = 8
"""The wait before measuring, in which the beacon interval backs off to its idle value."""
IDLE_SECONDS = 8
"""How long idle CPU use is measured: long enough to include a few beacons, 3 s apart."""
STARTS = 5
"""How many times each daemon's start is timed. The median is reported."""
COMMANDS = 15
"""How many times `ferry status` is timed. The median is reported."""


def nodes_of_each_kind(net: Net) -> dict[str, Box]:
    """Build one node of each kind, by its label. They form several small, separate networks."""
    watched, relay, _ = net.line("abc")
    bus, gateway = net.contact()
    lone, boat, hub = net.box("lone"), net.box("boat"), net.box("hub")
    net.wire(lone, net.machine("nobody"))
    cable(boat, "uplink", "192.0.2.2/24", hub, "uplink", "192.0.2.1/24")
    boat.tunnel(hub, {"remote": "192.0.2.1:7477"})
    hub.tunnel(boat)
    for box in (watched, hub):
        box.tables.append("[metrics]")
    return {
        "with two neighbours": relay,
        "alone": lone,
        "a gateway": gateway,
        "a mobile": bus,
        "with metrics": watched,
        "with a tunnel": boat,
        "with a tunnel and metrics": hub,
    }


def busy_seconds(pid: int) -> float:
    threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def size(pid: int) -> str:
    fields = dict(re.findall(r"(\w+):\s+(\d+)", Path(f"/proc/{pid}/status").read_text()))
    return f"{int(fields['VmRSS']) * 1024 / 1e6:.1f} MB, threads: {fields['Threads']}"


def idle() -> str:
    """What a daemon with no traffic uses"""
    with network() as net:
        nodes = nodes_of_each_kind(net)
        net.start(connected=False)
        elsewhere = net.machine("elsewhere")
        wireguard = elsewhere.spawn(
            wireguard_go(), "-f", f"wg{os.getpid()}", stderr=subprocess.DEVNULL
        )
        net.stack.callback(wireguard.wait)
        net.stack.callback(wireguard.terminate)  # so that it removes its socket
        python = elsewhere.spawn(sys.executable, "-c", "import time; time.sleep(999)")
        pids = {kind: box.daemon.pid for kind, box in nodes.items()}
        pids[f"wireguard-go {wireguard_go_version()} with no peer"] = wireguard.pid
        pids["bare Python"] = python.pid
        time.sleep(SETTLING_SECONDS)
        assert all(bool(box.neighbours()) == (kind != "alone") for kind, box in nodes.items())
        before = {kind: busy_seconds(pid) for kind, pid in pids.items()}
        time.sleep(IDLE_SECONDS)
        shares = {kind: (busy_seconds(pids[kind]) - before[kind]) / IDLE_SECONDS for kind in pids}
        return NEW_LINE.join(
            f"{kind}: {size(pids[kind])}, {share:.2%} of a core" for kind, share in shares.items()
        )


def beside_python(work: Callable[[], float], runs: int) -> str:
    """Compare the median of the seconds that `work` returns with a bare Python's start-up time."""
    pairs = [(work(), seconds_to_run(sys.executable, "-c", "pass")) for _ in range(runs)]
    ours, bare = map(statistics.median, zip(*pairs, strict=True))
    return f"{ours * 1000:.0f} ms; bare Python {bare * 1000:.0f} ms; ratio {ours / bare:.1f}"


def seconds_to_run(*command: object) -> float:
    began = time.monotonic()
    subprocess.run(list(map(str, command)), stdout=subprocess.DEVNULL, check=True)
    return time.monotonic() - began


def seconds_until_ready(box: Box) -> float:
    began = time.monotonic()
    box.start()
    box.wait_until_ready()
    seconds = time.monotonic() - began
    assert box.run("ip", "link", "show", box.status()["device"], "up").stdout
    box.daemon.terminate()
    box.daemon.wait()
    return seconds


def ready() -> str:
    """From exec until the device is up and the control socket answers; the median"""
    with network() as net:
        return NEW_LINE.join(
            f"{kind}: {beside_python(lambda box=box: seconds_until_ready(box), STARTS)}"
            for kind, box in nodes_of_each_kind(net).items()
        )


def status() -> str:
    """`ferry status`, from exec to exit; the median"""
    with network() as net:
        _, relay, _ = net.line("abc")
        net.start()
        command = [BIN / "ferry", "status", "-c", relay.file]
        text = beside_python(lambda: seconds_to_run(*command), COMMANDS)
        json = beside_python(lambda: seconds_to_run(*command, "--json"), COMMANDS)
    return f"text: {text}{NEW_LINE}--json: {json}"


EVERY = (idle, ready, status)
"""This module's benchmarks, in running order. Their docstrings are printed as headings."""
