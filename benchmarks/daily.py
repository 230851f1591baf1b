"""Benchmarks of synced folders, messages and the MQTT bridge, beside rsync and Syncthing.

Traffic is every byte that the first link's interface counts, in both directions, with all headers.
"""

import json
import os
import random
import re
import shutil
import subprocess
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from rig import NEW_LINE, network, route_by_kernel
from support import contents
from support.folders import append, snapshot, write
from support.netns.daemons import BIN, Box, Net, Shuttle, wait_for
from support.netns.daily import Mosquitto, Station, message_storm, start, sync_storm
from support.netns.ferried_files import peak_memory_bytes, peak_memory_of

MB = 1_000_000
"""Bytes in a decimal megabyte."""
SYNC_STORMS = 5
"""How many schedules `schedules` runs. Each takes about a minute."""
SETTLING_SECONDS = 1.0
"""How long the last acknowledgements are given, after a tool says that it has finished."""
_SYNCTHING = """<configuration version="37">
<folder id="logs" path="{folder}" rescanIntervalS="0" fsWatcherEnabled="false">{members}</folder>
{devices}<gui enabled="true"><address>127.0.0.1:8384</address><apikey>bench</apikey></gui>
<options><listenAddress>tcp://{ip}:22000</listenAddress><urAccepted>-1</urAccepted>
<globalAnnounceEnabled>false</globalAnnounceEnabled><relaysEnabled>false</relaysEnabled>
<localAnnounceEnabled>false</localAnnounceEnabled><natEnabled>false</natEnabled>
<crashReportingEnabled>false</crashReportingEnabled><autoUpgradeIntervalH>0</autoUpgradeIntervalH>
</options></configuration>"""
"""Syncthing's settings for two peers with fixed addresses, which look for nobody else."""


def _fresh_seed() -> int:
    return int.from_bytes(os.urandom(3))


def _traffic(box: Box, other: Box) -> int:
    (link,) = json.loads(box.run("ip", "-s", "-j", "link", "show", f"to-{other.name}").stdout)
    return int(link["stats64"]["rx"]["bytes"] + link["stats64"]["tx"]["bytes"])


def _changes(folder: Path, seed: int) -> Iterator[str]:
    """Fill a folder, and then make one change to it before each further step."""
    log, photo = folder / "wind.csv", folder / "photos/1.jpg"
    write(log, contents.noisy_csv(50 * MB, seed))
    write(photo, contents.noise(3 * MB, seed))
    yield "first"
    append(log, contents.noisy_csv(100_000, seed + 1))
    yield "100 kB appended to 50 MB"
    old, at = log.read_bytes(), random.Random(seed).randrange(20 * MB, 30 * MB)
    log.write_bytes(old[:at] + b"1936742400;0.00;0;0.00\n" + old[at:])
    yield "a line inserted"
    photo.rename(photo.with_name("june.jpg"))
    yield "a 3 MB photo renamed"
    yield "no change"


_Tool = tuple[Callable[[], None], Callable[[], int], Path]
"""A function that syncs the folder, one that counts the traffic so far, and the folder's copy."""


def _ferryd(net: Net, folder: Path) -> _Tool:
    west, west_gw, bus, east_gw, east = net.ferry()
    net.start(connected=False)
    shuttle = Shuttle(bus, [east_gw, west_gw])
    shuttle.until(lambda: west.reaches(east), "a route to east")

    def sync() -> None:
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = start(west, "sync", folder, "--to", "east", "--wait", **quiet)
        shuttle.until(lambda: process.poll() is not None, "the sync")

    return sync, lambda: _traffic(west, west_gw), east.state / "synced/west/logs"


def _rsync(net: Net, folder: Path) -> _Tool:
    route_by_kernel(path := net.line("ab"))
    (copy := net.folder / "copy").mkdir()
    (config := net.folder / "rsyncd.conf").write_text(
        f"[logs]\npath = {copy}\nread only = no\nuid = root\ngid = root\n"
    )
    path[1].spawn(
        "rsync", "--daemon", "--no-detach", f"--config={config}", stdin=subprocess.DEVNULL
    )
    wait_for(lambda: ":873" in path[1].run("ss", "-Hltn").stdout, "rsync")
    command = ("rsync", "-az", "--delete", f"{folder}/", f"rsync://{path[1].ip}/logs")
    return lambda: path[0].run(*command), lambda: _traffic(*path), copy


def _syncthing(net: Net, folder: Path) -> _Tool:
    route_by_kernel(path := net.line("ab"))
    homes = [net.folder / f"{box.name}.syncthing" for box in path]
    outputs = (
        b.run("syncthing", "generate", "--home", h) for b, h in zip(path, homes, strict=True)
    )
    ids = [re.findall(r"(?:\w{7}-){7}\w{7}", each.stdout + each.stderr)[0] for each in outputs]
    devices = "".join(
        f'<device id="{each}" compression="always"><address>tcp://{box.ip}:22000</address></device>'
        for each, box in zip(ids, path, strict=True)
    )
    members, copy = "".join(f'<device id="{each}"/>' for each in ids), net.folder / "copy"
    for box, home, own in zip(path, homes, (folder, copy), strict=True):
        (own / ".stfolder").mkdir(parents=True)
        fields = {"folder": own, "members": members, "devices": devices, "ip": box.ip}
        (home / "config.xml").write_text(_SYNCTHING.format(**fields))
        box.namespace.set_link("lo", state="up")
        serve = ("env", "STMONITORED=1", "syncthing", "serve", "--home", home, "--no-browser")
        box.spawn(*serve, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    script = "import urllib.request as r; r.urlopen(r.Request('http://127.0.0.1:8384/rest/db/scan',"
    scan = ("python3", "-c", script + " method='POST', headers={'X-API-Key': 'bench'}))")

    def sync() -> None:
        wait_for(lambda: not path[0].run(*scan, check=False).returncode, "a scan")
        wait_for(lambda: _sizes(copy) == _sizes(folder), "Syncthing", timeout=180)

    return sync, lambda: _traffic(*path), copy


def _sizes(folder: Path) -> dict[Path, int]:
    try:
        files = (each for each in folder.rglob("*") if ".stfolder" not in each.parts)
        return {each.relative_to(folder): each.stat().st_size for each in files if each.is_file()}
    except FileNotFoundError:  # a file has just been renamed
        return {}


def _costs(tool: Callable[[Net, Path], _Tool], seed: int) -> dict[str, int]:
    with network() as net:
        sync, traffic, copy = tool(net, folder := net.folder / "logs")
        costs = {}
        for step in _changes(folder, seed):
            before = traffic()
            sync()
            time.sleep(SETTLING_SECONDS)
            costs[step] = traffic() - before
            assert all(
                (copy / name).read_bytes() == (folder / name).read_bytes()
                for name in _sizes(folder)
            )
            assert _sizes(copy) == _sizes(folder)
        del costs["first"]
        return costs


def changes() -> str:
    """Traffic for one change to a synced folder: ferryd across the ferry, the others connected"""
    tools = {"ferryd": _ferryd, "rsync -az": _rsync}
    tools |= {"Syncthing": _syncthing} if shutil.which("syncthing") else {}
    seed = _fresh_seed()
    costs = {name: _costs(tool, seed) for name, tool in tools.items()}
    lines = [
        f"{step}: "
        + "; ".join(f"{name} {each[step] / 1000:,.1f} kB" for name, each in costs.items())
        + f"; ratio to rsync {ours / costs['rsync -az'][step]:.2f}"
        for step, ours in costs["ferryd"].items()
    ]
    return NEW_LINE.join(lines + ["Syncthing is not on the PATH"] * ("Syncthing" not in tools))


def _timed(box: Box, *command: object) -> tuple[float, int]:
    """The seconds that a command takes, and its peak memory in bytes."""
    began, process = time.monotonic(), box.spawn(*command, stdout=subprocess.DEVNULL)
    peak = 0
    while process.poll() is None:
        with suppress(OSError, TypeError):  # it has just ended
            peak = peak_memory_of(process.pid)
        time.sleep(0.01)
    assert process.returncode == 0
    return time.monotonic() - began, peak


def unchanged() -> str:
    """A sync of many small files that have not changed: time, peak memory and traffic"""
    lines = []
    for count in (10_000, 100_000):
        with network() as net:
            station, folder = Station(net), net.folder / "logs"
            for number in range(count):
                write(folder / f"{number // 500}/reading-{number}.csv", b"%d,4.2\n" % number * 20)
            hut, began = station.hut, time.monotonic()
            command = (BIN / "ferry", "sync", "-c", hut.file, folder, "--to", "base")
            first = _timed(hut, *command)
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            assert station.finish(hut.spawn(*command, "--wait", **quiet)) == 0
            in_step = time.monotonic() - began
            assert snapshot(station.base.state / "synced/hut/logs") == snapshot(folder)
            sent = sum(each["bytes"] for each in hut.client.transfers()["mail"])
            seconds, memory = _timed(hut, *command)
            sent = sum(each["bytes"] for each in hut.client.transfers()["mail"]) - sent
            hut.run("rsync", "-a", folder, net.folder / "copy")
            theirs, _ = _timed(hut, "rsync", "-a", folder, net.folder / "copy")
            lines.append(
                f"{count:,} files: {seconds:.2f} s, {memory / MB:.0f} MB, {sent} B sent; a local "
                f"rsync {theirs:.2f} s, ratio {seconds / theirs:.1f}. The first sync: "
                f"{first[0]:.0f} s and {first[1] / MB:.0f} MB, in step after {in_step:.0f} s; the "
                f"receiver's daemon peaked at {peak_memory_bytes(station.base) / MB:.0f} MB"
            )
    return NEW_LINE.join(lines)


def schedules() -> str:
    """Fresh schedules of edits to a synced folder, with kills, a wiped bus and a wiped receiver"""
    seeds, counts = [_fresh_seed() for _ in range(SYNC_STORMS)], Counter[str]()
    for seed in seeds:
        with network() as net:
            counts += sync_storm(Station(net), seed, steps=40)
    return (
        f"all equal after {counts['edits']} edits and {counts['kills']} kills; none of "
        f"{counts['reads']:,} reads saw a part of a file; seeds {seeds}"
    )


def posted() -> str:
    """10,000 messages across the ferry, while each daemon and the listener is killed ten times"""
    with network() as net:
        station, seed, began = Station(net), _fresh_seed(), time.monotonic()
        repeats = message_storm(station, seed, count=10_000, kills=10)
    return (
        f"all in order in {time.monotonic() - began:.0f} s; {repeats} printed again by the next "
        f"listener; seed {seed}"
    )


def bridged() -> str:
    """mosquitto_pub at the hut to mosquitto_sub at the base, by a bus with a round trip of 2 min"""
    with network() as net:
        station = Station(net)
        hut, base = Mosquitto(net, station.hut), Mosquitto(net, station.base)
        heard = base.subscribe("sensors/#", "%U %p")
        hut.bridge("--topic", "sensors/#", "--to", "base")
        base.bridge()
        station.bus.set_link(station.shuttle.stop or station.hut, "down")
        shuttle, sent_at = Shuttle(station.bus, [station.hut, station.base], 5, 55), []
        for number in range(125):
            sent_at.append(time.time())
            hut.publish("sensors/wind", number)
            shuttle.run(1)
        shuttle.until(lambda: len(heard()) >= len(sent_at), "the last", timeout=300)
        times, numbers = zip(*map(str.split, heard()), strict=True)
    assert list(map(int, numbers)) == list(range(len(sent_at)))
    delays = [float(at) - sent for at, sent in zip(times, sent_at, strict=True)]
    return f"all {len(delays)} in order, once each, after {min(delays):.0f} to {max(delays):.0f} s"


EVERY = (changes, unchanged, schedules, posted, bridged)
"""This module's benchmarks, in running order. Their docstrings are printed as headings."""
