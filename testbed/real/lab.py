"""A scenario brought to life: a namespace and a real daemon for each node, joined by veth."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from ferryd.daemon import control, keyfile
from ferryd.daemon.errors import FerryError

from ..scenario.read import Node, Scenario
from . import labdir
from .netns import Namespace, check_machine

TICK_SECONDS = 0.02
START_SECONDS_PER_NODE = 5.0
STOP_SECONDS = 5.0
MAX_LOG_BYTES = 16_000_000
"""Past this the lab's log starts again."""


@contextmanager
def running(scenario: Scenario, *, standing: bool = False) -> Iterator["Lab"]:
    check_machine()
    with ExitStack() as stack:
        yield Lab(scenario, stack.enter_context(labdir.claim(standing=standing)), stack)


def python_module(module: str) -> list[str]:
    """The command that runs one of our modules, whatever the current folder holds."""
    return [sys.executable, "-P", "-m", module]


def _interface_to(node: Node) -> str:
    name = f"to-{node.name}"
    return name if len(name.encode()) <= 15 and name.isascii() else f"to+{node.number}"


class Lab:
    def __init__(self, scenario: Scenario, folder: Path, stack: ExitStack) -> None:
        self.scenario = scenario
        self.folder = folder
        self.log = folder / labdir.LOG
        self.namespaces = {n: stack.enter_context(closing(Namespace())) for n in scenario.nodes}
        self._peers: dict[Node, list[Node]] = {node: [] for node in scenario.nodes}
        self._daemons: dict[Node, subprocess.Popen[Any]] = {}
        self._stops: dict[Node, Node | None] = {}
        self._wire()
        stack.callback(self._stop_daemons)
        self._start_daemons()
        self.start_clock()

    def start_clock(self) -> None:
        """Make this the scenario's time zero."""
        self._began = time.monotonic()

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._began

    def tick(self) -> None:
        """Let a moment pass, and move the mobiles."""
        time.sleep(TICK_SECONDS)
        for tour in self.scenario.tours:
            was, now = self._stops.get(tour.mobile), tour.stop_at(self.seconds)
            for stop, state in ((was, "down"), (now, "up")):
                if stop and was != now:
                    self.namespaces[tour.mobile].set_link(_interface_to(stop), state=state)
            self._stops[tour.mobile] = now
        if self.log.stat().st_size > MAX_LOG_BYTES:
            os.truncate(self.log, 0)

    def state_folder(self, node: Node) -> Path:
        return self.folder / f"{node.number}.state"

    def status(self, node: Node) -> control.Document:
        try:
            return self._ask(node)
        except FerryError:
            # A dying daemon's socket closes before its exit status can be had.
            with suppress(subprocess.TimeoutExpired):
                self._daemons[node].wait(STOP_SECONDS)
            self._check_daemons()
            raise

    def _check_daemons(self) -> None:
        for node, daemon in self._daemons.items():
            if daemon.poll() is not None:
                lines = self.log.read_text(errors="replace").splitlines()
                said = [line for line in lines if not labdir.LOG_LINE.fullmatch(line)]
                why = said[-1] if said else f"exit status {daemon.returncode}"
                raise FerryError(f"the daemon of {node.name} has stopped: {why}")

    def _wire(self) -> None:
        for link in self.scenario.links:
            one, other = link.ends
            self._join(one, other, link.bytes_per_second)
            self.namespaces[one].set_link(_interface_to(other), state="up")
        for tour in self.scenario.tours:
            for stop in tour.stops:
                if stop not in self._peers[tour.mobile]:
                    self._join(tour.mobile, stop, tour.bytes_per_second)

    def _join(self, one: Node, other: Node, bytes_per_second: float | None) -> None:
        """Leaves the end at `one` down."""
        self.namespaces[one].wire(_interface_to(other), self.namespaces[other], _interface_to(one))
        for here, there in ((one, other), (other, one)):
            self._peers[here].append(there)
            if bytes_per_second:
                self.namespaces[here].shape(_interface_to(there), bytes_per_second)
        self.namespaces[other].set_link(_interface_to(one), state="up")

    def _node_file(self, node: Node) -> str:
        addresses = [f"{node.address()}/16"]
        with self.namespaces[node].entered(), suppress(FileNotFoundError):
            if Path("/proc/sys/net/ipv6/conf/default/disable_ipv6").read_text().strip() == "0":
                addresses.append(f"{node.address(ipv6=True)}/64")
        settings = {
            "name": node.name,
            "role": str(node.role),
            "cluster": node.cluster,
            "address": addresses,
            "key_file": "network.key",
            "control": f"{node.number}.sock",
            "state_dir": self.state_folder(node).name,
        }
        lines = [f"{k} = {json.dumps(v, ensure_ascii=False)}" for k, v in settings.items() if v]
        lines += [f'\n[[link]]\ninterface = "{_interface_to(peer)}"' for peer in self._peers[node]]
        return "\n".join(lines) + "\n"

    def _start_daemons(self) -> None:
        keyfile.write_new_key(self.folder / "network.key")
        with self.log.open("ab") as log:
            for node, namespace in self.namespaces.items():
                file = labdir.node_file(self.folder, node.name)
                file.write_text(self._node_file(node), encoding="utf-8")
                command = [*python_module("ferryd.daemon.main"), "-c", str(file)]
                self._daemons[node] = namespace.spawn(command, stdout=log, stderr=log)
        deadline = time.monotonic() + START_SECONDS_PER_NODE * (len(self._daemons) + 2)
        for node in self._daemons:
            while not self._is_ready(node):
                self._check_daemons()
                if time.monotonic() > deadline:
                    raise FerryError(f"the daemon of {node.name} did not start in time")
                time.sleep(TICK_SECONDS)

    def _ask(self, node: Node) -> control.Document:
        return control.ask(self.folder / f"{node.number}.sock", "status")

    def _is_ready(self, node: Node) -> bool:
        try:
            self._ask(node)
        except FerryError:
            return False
        return True

    def _stop_daemons(self) -> None:
        for daemon in self._daemons.values():
            daemon.terminate()
        for daemon in self._daemons.values():
            reap(daemon)


def reap(process: "subprocess.Popen[Any]") -> None:
    """Wait for a process that has been told to stop, and kill it if it does not."""
    try:
        process.wait(STOP_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()
