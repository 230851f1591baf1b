"""Carries files between two clusters of real daemons, with kills and a wiped mobile on the way."""

import random
import re
import time
from pathlib import Path

from ferryd.daemon.common.errors import FerryError

from .daemons import Shuttle, contents


class FerryNetwork:
    """Two running clusters, and a mobile that shuttles between them to carry files to the east."""

    def __init__(self, net, mbit=None, quota=None):
        self.net = net
        self.west, self.west_gw, self.bus, self.east_gw, self.east = net.ferry(mbit)
        if quota:
            self.bus.settings["store.quota"] = quota
        net.start(connected=False)
        self.shuttle = Shuttle(self.bus, [self.east_gw, self.west_gw])
        self.shuttle.until(lambda: self.west.reaches(self.east), "a route to east")
        self.began = time.monotonic()

    @property
    def round_trips(self):
        """The mobile's round trips since the files were sent, or since it was wiped."""
        return (time.monotonic() - self.began) / self.shuttle.round_trip

    def send(self, path):
        self.west.send(self.east, path)
        self.began = time.monotonic()

    def kill_each(self, times, seed):
        """Kill and restart each daemon `times` times, in random order and at random moments.

        Returns how many of the kills came before the sender's first receipt.
        """
        rng, early = random.Random(seed), 0
        for _ in range(times):
            for box in rng.sample(self.net.boxes, len(self.net.boxes)):
                self.shuttle.run(rng.uniform(0.1, 1.0))
                box.kill()
                early += "receipt from" not in self.west.log
                box.start()
        for box in self.net.boxes:
            box.wait_until_ready()
        return early

    def wipe_the_loaded_bus(self):
        """Delete the mobile's state while it carries a load. Returns the bytes that it held."""
        self.shuttle.until(lambda: not self.shuttle.stop and self.bus.stored_bytes(), "a load")
        aboard = self.bus.stored_bytes()
        self.bus.kill()
        self.bus.run("rm", "-r", self.bus.state)
        self.bus.start()
        self.began = time.monotonic()
        return aboard

    def finish(self, each_moment=lambda: None):
        """Wait for the receipts, and check that the inbox has each file once, and nothing else."""
        asked_at = 0.0

        def has_receipts():
            nonlocal asked_at
            each_moment()
            if time.monotonic() < asked_at + 0.25:
                return False
            asked_at = time.monotonic()
            try:
                return self.west.has_receipts()
            except FerryError:
                return False

        self.shuttle.until(has_receipts, "the receipts")
        sent = contents(self.net.folder / "files")
        assert self.east.inbox() == {f"west/{name}": content for name, content in sent.items()}

    def wait_for_empty_stores(self):
        self.shuttle.until(
            lambda: not any(box.stored_bytes() for box in self.net.boxes), "empty stores"
        )


def disk_bytes(folder):
    return sum(path.stat().st_blocks * 512 for path in folder.rglob("*") if path.is_file())


def peak_memory_bytes(box):
    return peak_memory_of(box.daemon.pid)


def peak_memory_of(pid):
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.search(r"VmHWM:\s+(\d+) kB", status)[1]) * 1024
