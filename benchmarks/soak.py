"""A long run of real daemons through every kind of mishap, to show leaks and lost files."""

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
MB = 1_000_000
GROWTH_BYTES = 1 * MB
"""From the third quarter of the run to the last. Caches fill in the first half."""
FILE_BYTES = (0, 100, 5_000, 16_384, 50_000, 300_000)


class Soak:
    """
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

        self.lasting, self.mortal = [west, west_gw, bus, east], [relay, east_gw, boat]
        self.ends = [west, relay, east, boat]
        self.streams = [net.stream(*ends) for ends in ((west, east), (east, west), (west, west_gw))]
        self.by_tunnel = east.udp(boat.ip), (boat.ip, 9)  # whose refusals come back by it
        self.switches: list[Callable[[bool], None]] = [
            lambda is_up: west.set_link(west_gw, "up" if is_up else "down"),
            lambda is_up: net.lose([west, relay], 0 if is_up else 100),
            lambda is_up: net.lose([east_gw, east], 0 if is_up else 30),
            lambda is_up: boat.namespace.set_link("wan1", state="up" if is_up else "down"),
            lambda is_up: east.namespace.set_link("wan2", state="up" if is_up else "down"),
        ]
        self.broken: set[Callable[[bool], None]] = set()
        self.expected: dict[Box, dict[str, Path]] = {box: {} for box in net.boxes}
        self.memory: dict[Box, list[int]] = {box: [] for box in self.lasting}
        self.descriptors: dict[Box, list[int]] = {box: [] for box in self.lasting}
        self.tally = Counter[str]()
        self.faults: list[str] = []
        self._chance = random.Random(1)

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
            for chore in (chore for chore, at in due.items() if now >= at):
                due[chore] = now + periods[chore] * self._chance.uniform(0.5, 1.5)
                chore()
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

    # Chores

    def _send_packets(self) -> None:
        size, (udp, boat) = self._chance.randint(4, 2000), self.by_tunnel
        udp.sendto(bytes(size), boat)
        for stream in self.streams:
            stream.send(1, size)

    def _sample(self) -> None:
        for box in self.lasting:
            self.memory[box].append(resident_bytes(box))
            self.descriptors[box].append(len(list(Path(f"/proc/{box.daemon.pid}/fd").iterdir())))

    def _flap(self) -> None:
        switch = self._chance.choice(self.switches)
        switch(switch in self.broken)
        self.broken ^= {switch}
        self.tally["link changes"] += 1

    def _send_file(self, hand_in: Callable[[Box, Box, Path], None]) -> None:
        source, sink = self._chance.sample(self.ends, 2)
        self.tally["files"] += 1
        file = self.net.file(str(self.tally["files"]), self._chance.choice(FILE_BYTES))
        self.expected[sink][f"{source.name}/{file.name}"] = file
        hand_in(source, sink, file)

    def _by_outbox(self, source: Box, sink: Box, file: Path) -> None:
        folder = source.state / "outbox" / sink.name
        folder.mkdir(exist_ok=True)
        (folder / ".new").write_bytes(file.read_bytes())
        (folder / ".new").rename(folder / file.name)

    def _by_command(self, source: Box, sink: Box, file: Path) -> None:
        source.send(sink, file)

    def _reload(self) -> None:
        box = self._chance.choice(self.net.boxes)
        box.weights = {end.name: self._chance.randint(1, 9) for end in self.ends if end is not box}
        if "refused" in (outcome := box.reload()):
            self.faults.append(f"{box.name}: {outcome.strip()}")
        box.status()
        self.tally["reloads"] += 1

    def _restart(self) -> None:
        box = self._chance.choice(self.mortal)
        if self._chance.random() < 0.5:
            box.daemon.terminate()
            if code := box.daemon.wait(TIMEOUT):
                self.faults.append(f"{box.name} ended with {code} on SIGTERM")
        box.restart()
        self.tally["restarts"] += 1

    # Verdicts

    def judge(self) -> Iterator[str]:
        """Yields the figures, and adds to the faults."""
        yield ", ".join(f"{count:,} {what}" for what, count in sorted(self.tally.items()))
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
        for box in self.lasting:
            memory = [statistics.median(each) for each in _quarters(self.memory[box])]
            descriptors = [min(each) for each in _quarters(self.descriptors[box])]
            yield (
                f"{box.name}, by quarters: {', '.join(f'{each / MB:.1f}' for each in memory)} MB; "
                f"{', '.join(map(str, descriptors))} descriptors"
            )
            if memory[3] > memory[2] + GROWTH_BYTES:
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
        figures = NEW_LINE.join(trial.judge())
    if trial.faults:
        print(figures)
        raise FerryError(f"the soak failed: {'; '.join(trial.faults)}")
    return f"{figures}{NEW_LINE}{MINUTES:g} minutes: nothing grew; each file arrived once, intact"
