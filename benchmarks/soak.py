"""A soak test: real daemons run through repeated faults, to expose leaks and lost files."""

import os
import random
import statistics
import time
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from ferryd.daemon.common.errors import FerryError
from rig import NEW_LINE, network
from support.load import resident_bytes
from support.netns.daemons import TIMEOUT, Box, Net, Shuttle, cable

MINUTES = float(os.environ.get("SOAK_MINUTES", "20"))
"""The length of the run. A longer one exposes slower leaks."""
MB = 1_000_000
"""Bytes in a decimal megabyte."""
MAX_GROWTH_BYTES = 1 * MB
"""How much a daemon's memory may grow from the third quarter of the run to the last before it
counts as a leak. The first half is ignored, because caches fill then."""
FILE_BYTES = (0, 100, 5_000, 16_384, 50_000, 300_000)
"""The file sizes to draw from: empty, part of a chunk, exactly one chunk, and several chunks."""


class Soak:
    """The network under test, the faults that are injected into it, and the final checks.

    west ──────── west-gw ~ bus ~ east-gw ── east ══ boat
       └── relay ──┘                           a tunnel of two paths
    """

    def __init__(self, net: Net) -> None:
        self.net = net
        west, west_gw, bus, east_gw, east = net.ferry(mbit=20)
        relay, boat = net.box("relay", cluster="west"), net.box("boat", cluster="east")
        net.wire(west, relay)
        net.wire(relay, west_gw)
        for path in (1, 2):
            cable(
                boat, f"wan{path}", f"100.64.{path}.2/24", east, f"wan{path}", f"100.64.{path}.1/24"
            )
        boat.tunnel(east, {"remote": "100.64.1.1"}, {"remote": "100.64.2.1"})
        east.tunnel(boat)
        net.start(connected=False)
        self.shuttle = Shuttle(bus, [west_gw, east_gw], stay=2.0, travel=1.0)
        self.shuttle.until(lambda: west.reaches(boat) and boat.reaches(west), "routes")

        # Only the daemons that are never restarted can be checked for leaks.
        self.long_running, self.restarted = [west, west_gw, bus, east], [relay, east_gw, boat]
        self.ends = [west, relay, east, boat]
        self.streams = [net.stream(*ends) for ends in ((west, east), (east, west), (west, west_gw))]
        self.by_tunnel = east.udp(boat.ip), (boat.ip, 9)  # ICMP errors return through the tunnel
        self.switches: list[Callable[[bool], None]] = [
            lambda is_up: west.set_link(west_gw, "up" if is_up else "down"),
            lambda is_up: net.lose([west, relay], 0 if is_up else 100),
            lambda is_up: net.lose([east_gw, east], 0 if is_up else 30),
            lambda is_up: boat.namespace.set_link("wan1", state="up" if is_up else "down"),
            lambda is_up: east.namespace.set_link("wan2", state="up" if is_up else "down"),
        ]
        self.broken: set[Callable[[bool], None]] = set()
        self.expected: dict[Box, dict[str, Path]] = {box: {} for box in net.boxes}
        self.memory: dict[Box, list[int]] = {box: [] for box in self.long_running}
        self.descriptors: dict[Box, list[int]] = {box: [] for box in self.long_running}
        self.counts = Counter[str]()
        self.faults: list[str] = []
        self._rng = random.Random(1)

    def run(self, seconds: float) -> None:
        periods = {
            self._send_packets: 0.2,
            self._sample: 1,
            self._flap: 1.5,
            partial(self._send_file, self._by_outbox): 2,
            self._reload: 3,
            partial(self._send_file, self._by_command): 15,
            self._restart: 20,
        }
        began = time.monotonic()
        due = dict.fromkeys(periods, began)
        while (now := time.monotonic()) < began + seconds:
            for action in (action for action, at in due.items() if now >= at):
                due[action] = now + periods[action] * self._rng.uniform(0.5, 1.5)
                action()
            self.shuttle.run(0)

    def settle(self) -> None:
        for switch in self.broken:
            switch(True)

        def is_tidy() -> bool:
            time.sleep(0.5)
            return not any(
                box.stored_bytes() or any(path.is_file() for path in box.state.glob("outbox/*/*"))
                for box in self.net.boxes
            )

        try:
            self.shuttle.until(is_tidy, "the outboxes and stores to empty")
        except AssertionError as error:
            self.faults.append(str(error))

    # Periodic actions

    def _send_packets(self) -> None:
        size, (udp, boat) = self._rng.randint(4, 2000), self.by_tunnel
        udp.sendto(bytes(size), boat)
        for stream in self.streams:
            stream.send(1, size)

    def _sample(self) -> None:
        for box in self.long_running:
            self.memory[box].append(resident_bytes(box))
            self.descriptors[box].append(len(list(Path(f"/proc/{box.daemon.pid}/fd").iterdir())))

    def _flap(self) -> None:
        switch = self._rng.choice(self.switches)
        switch(switch in self.broken)
        self.broken ^= {switch}
        self.counts["link changes"] += 1

    def _send_file(self, submit: Callable[[Box, Box, Path], None]) -> None:
        source, sink = self._rng.sample(self.ends, 2)
        self.counts["files"] += 1
        file = self.net.file(str(self.counts["files"]), self._rng.choice(FILE_BYTES))
        self.expected[sink][f"{source.name}/{file.name}"] = file
        submit(source, sink, file)

    def _by_outbox(self, source: Box, sink: Box, file: Path) -> None:
        folder = source.state / "outbox" / sink.name
        folder.mkdir(exist_ok=True)
        (folder / ".new").write_bytes(file.read_bytes())
        (folder / ".new").rename(folder / file.name)

    def _by_command(self, source: Box, sink: Box, file: Path) -> None:
        source.send(sink, file)

    def _reload(self) -> None:
        box = self._rng.choice(self.net.boxes)
        box.weights = {end.name: self._rng.randint(1, 9) for end in self.ends if end is not box}
        if "refused" in (outcome := box.reload()):
            self.faults.append(f"{box.name}: {outcome.strip()}")
        box.status()
        self.counts["reloads"] += 1

    def _restart(self) -> None:
        box = self._rng.choice(self.restarted)
        if self._rng.random() < 0.5:
            box.daemon.terminate()
            if code := box.daemon.wait(TIMEOUT):
                self.faults.append(f"{box.name} ended with {code} on SIGTERM")
        box.restart()
        self.counts["restarts"] += 1

    # Final checks

    def judge(self) -> Iterator[str]:
        """Yield the lines of the report, and add each failed check to `faults`."""
        yield ", ".join(f"{count:,} {what}" for what, count in sorted(self.counts.items()))
        for box, files in self.expected.items():
            inbox = box.inbox()
            for name in sorted(files.keys() | inbox.keys()):
                if name not in files or inbox.get(name) != files[name].read_bytes():
                    self.faults.append(f"{name} at {box.name} is missing, damaged or one too many")
            if "Traceback" in box.log:
                self.faults.append(f"{box.name}: {box.log[box.log.index('Traceback') :][:2000]}")
        sent = sum(stream.sent for stream in self.streams)
        arrived = sum(len(set(stream.numbers)) for stream in self.streams)
        twice = sum(len(stream.numbers) for stream in self.streams) - arrived
        yield f"{arrived:,} of {sent:,} packets arrived, {twice} twice"
        if twice or arrived < sent / 2:
            self.faults.append("packets arrived twice, or most were lost")
        for box in self.long_running:
            memory = [statistics.median(each) for each in _quarters(self.memory[box])]
            descriptors = [min(each) for each in _quarters(self.descriptors[box])]
            yield (
                f"{box.name}, by quarters: {', '.join(f'{each / MB:.1f}' for each in memory)} MB; "
                f"{', '.join(map(str, descriptors))} descriptors"
            )
            if memory[3] > memory[2] + MAX_GROWTH_BYTES:
                self.faults.append(f"the memory of {box.name} grows")
            if descriptors[3] > descriptors[1]:
                self.faults.append(f"the descriptors of {box.name} grow")


def _quarters(samples: list[int]) -> list[list[int]]:
    return [samples[len(samples) * n // 4 : len(samples) * (n + 1) // 4] for n in range(4)]


def soak() -> str:
    """Seven daemons with flapping links, a mobile, a tunnel, reloads and restarts"""
    with network() as net:
        trial = Soak(net)
        trial.run(60 * MINUTES)
        trial.settle()
        report = NEW_LINE.join(trial.judge())
    if trial.faults:
        print(report)
        raise FerryError(f"the soak failed: {'; '.join(trial.faults)}")
    return f"{report}{NEW_LINE}{MINUTES:g} minutes: nothing grew; each file arrived once, intact"
