"""Starts, queries and stops a real daemon for each of a scenario's nodes."""

import shutil
import subprocess
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from ferryd.daemon import control_client
from ferryd.daemon.common.errors import FerryError
from ferryd.daemon.config import keyfile
from ferryd.daemon.telemetry.log import LOG_LINE
from ferryd.testbed.node_file_writer import KEY_FILE, KEY_LOG, node_file
from ferryd.testbed.scenario.model import Node, Scenario

from . import labdir, time_scaling
from .netns import Namespace
from .processes import STOP_TIMEOUT_SECONDS, python_module, reap

START_SECONDS_PER_NODE = 5.0
"""Start-up timeout per daemon. The daemons share the cores as they start, so the times add up."""
_POLL_SECONDS = 0.02
"""Interval between status requests to a starting daemon. A longer one delays the lab's start."""


class Daemons:
    def __init__(
        self, scenario: Scenario, namespaces: Mapping[Node, Namespace], folder: Path
    ) -> None:
        self.processes: dict[Node, subprocess.Popen[Any]] = {}  # killed nodes are removed
        self._scenario = scenario
        self._namespaces = namespaces
        self._folder = folder
        self._starting: set[Node] = set()  # nodes whose new daemon has yet to answer a request

    def state_folder(self, node: Node) -> Path:
        return self._folder / f"{node.number}.state"

    def control_socket(self, node: Node) -> Path:
        return self._folder / f"{node.number}.sock"

    def start_all(self, *, logs_keys: bool) -> None:
        """Write the network key and each node's configuration file, start every daemon that is not
        to start late, and wait until those answer."""
        keyfile.write_new_key(self._folder / KEY_FILE)
        for node in self._namespaces:
            file = labdir.node_file(self._folder, node.name)
            file.write_text(self._node_file(node, logs_keys=logs_keys), encoding="utf-8")
            if not node.start:
                self.start(node)
        deadline = time.monotonic() + START_SECONDS_PER_NODE * (len(self.processes) + 2)
        for node in self.processes:
            while not self.status(node):
                if time.monotonic() > deadline:
                    raise FerryError(f"the daemon of {node.name} did not start in time")
                time.sleep(_POLL_SECONDS)

    def start(self, node: Node) -> None:
        file = labdir.node_file(self._folder, node.name)
        command = [*python_module("ferryd.daemon.main"), "-c", str(file)]
        with (self._folder / labdir.LOG).open("ab") as log:
            self.processes[node] = self._namespaces[node].spawn(command, stdout=log, stderr=log)
        self._starting.add(node)

    def kill(self, node: Node, *, wipes: bool) -> None:
        """Send SIGKILL to a node's daemon, if it runs. With `wipes`, delete its state too."""
        if process := self.processes.pop(node, None):
            process.kill()
            process.wait()
        if wipes:
            with suppress(FileNotFoundError):
                shutil.rmtree(self.state_folder(node))

    def status(self, node: Node) -> control_client.Document | None:
        return self.ask(node, "status")

    def ask(self, node: Node, command: str, **arguments: Any) -> control_client.Document | None:
        """Send a command to a node's daemon. Returns None while the daemon is killed or starting.

        Any other failure raises FerryError. If a daemon has died, the error says which.
        """
        if node not in self.processes:
            return None
        try:
            answer = control_client.ask(self.control_socket(node), command, **arguments)
        except FerryError:
            if node in self._starting:
                self._raise_if_any_died()
                return None
            # A dying daemon's socket closes before its exit status is available.
            with suppress(subprocess.TimeoutExpired):
                self.processes[node].wait(STOP_TIMEOUT_SECONDS)
            self._raise_if_any_died()
            raise
        self._starting.discard(node)
        return answer

    def close(self) -> None:
        for process in self.processes.values():
            process.terminate()
        for process in self.processes.values():
            reap(process)
        self.processes.clear()

    def _raise_if_any_died(self) -> None:
        """Raise FerryError if a daemon has exited. The reason given is the last line in the log
        file that is not a log record, such as the end of a traceback."""
        for node, process in self.processes.items():
            if process.poll() is not None:
                lines = (self._folder / labdir.LOG).read_text(errors="replace").splitlines()
                output_lines = [line for line in lines if not LOG_LINE.fullmatch(line)]
                why = output_lines[-1] if output_lines else f"exit status {process.returncode}"
                raise FerryError(f"the daemon of {node.name} has stopped: {why}")

    def _node_file(self, node: Node, *, logs_keys: bool) -> str:
        settings = time_scaling.settings(self._scenario.settings_of(node), self._scenario.speed)
        return node_file(
            settings,
            [link.interface(node) for link in self._scenario.links_of(node) if not link.path],
            ports={
                each.device: labdir.serial_port(self._folder, node.number, each.device).name
                for each in settings.serial_links
            },
            has_ipv6=self._namespaces[node].has_ipv6(),
            control=self.control_socket(node).name,
            key_log=KEY_LOG if logs_keys else None,
            state_dir=self.state_folder(node).name,
        )
