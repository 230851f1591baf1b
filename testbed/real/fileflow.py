"""Runs a scenario's flow of files with `ferry send --wait`, and watches the receiver's inbox."""

import filecmp
import os
import signal
import subprocess
from typing import Any

from ferryd.daemon.common.errors import FerryError
from ferryd.daemon.common.units import format_count, format_duration, format_size
from ferryd.testbed.results.record import Record
from ferryd.testbed.scenario.model import Flow, Node

from . import labdir
from .flows import FlowRunner
from .lab import Lab
from .processes import python_module, reap

_BLOCK_BYTES = 1 << 20
"""Random bytes written at a time, so that a large file is never held in memory."""


class FileRunner(FlowRunner):
    """Runs a flow of files. A file counts as delivered when an identical copy is in the inbox. The
    flow is complete when the receipts (delivery confirmations) are back."""

    def __init__(self, lab: Lab, record: Record, flow: Flow) -> None:
        super().__init__(lab, record, flow)
        self._files = lab.folder / "files" / flow.name
        state = lab.daemons.state_folder(flow.destination)
        self._inbox = state / "inbox" / flow.source.name / flow.name
        self._output = lab.folder / f"flow-{flow.number}.txt"
        self._sender: subprocess.Popen[Any] | None = None
        self._seen: set[str] = set()  # names in the inbox that have been checked
        self._has_receipts = False
        self._make_files()

    @property
    def is_complete(self) -> bool:
        return self._has_receipts

    def poll(self) -> None:
        flow, status = self.flow, self._sender.poll() if self._sender else None
        self._scan_inbox()
        super().poll()
        if status is None:
            return
        self._sender, self._has_receipts = None, status == 0
        if self._has_receipts:
            took = format_duration(self._lab.seconds - flow.start)
            self._log(flow.source, f"delivery confirmed by receipt after {took}")
            return
        last_line = (self._output.read_text(errors="replace").splitlines() or ["no output"])[-1]
        if not self._lab.scenario.outages:
            raise FerryError(f"flow {flow.name} has failed: {last_line}")
        # In a scenario that kills nodes, a failed send is a result and not an error.
        self._log(flow.source, last_line.removeprefix("ferry: "))

    def close(self) -> None:
        if self._sender:
            self._sender.send_signal(signal.SIGINT)
            reap(self._sender)
        self._scan_inbox()

    def _make_files(self) -> None:
        try:
            self._files.mkdir(parents=True)
            for number in range(1, int(self.flow.count) + 1):
                with (self._files / str(number)).open("wb") as file:
                    for done in range(0, self.flow.size, _BLOCK_BYTES):
                        file.write(os.urandom(min(self.flow.size - done, _BLOCK_BYTES)))
        except OSError as error:
            raise FerryError(
                f"cannot make the files of flow {self.flow.name} ({error.strerror}); "
                "set FERRY_LAB_DIR to a folder with more room"
            ) from None

    def _start(self) -> bool:
        flow, lab = self.flow, self._lab
        if not lab.daemons.status(flow.source):
            return False
        command = [*python_module("ferryd.cli.main"), "send", str(self._files), "--wait"]
        command += ["-c", str(labdir.node_file(lab.folder, flow.source.name))]
        command += ["--weight", str(flow.weight)]
        with self._output.open("wb") as output:
            self._sender = lab.namespaces[flow.source].spawn(
                [*command, "--to", flow.destination.name], stdout=output, stderr=output
            )
        self.flow_record.set_sent(int(flow.count))
        what = f"{format_count(int(flow.count), 'file')} of {format_size(flow.size)}"
        self._log(flow.source, f"sending {what} to {flow.destination.name}")
        return True

    def _describe_arrivals(self, count: int) -> tuple[Node, str]:
        return self.flow.destination, f"{format_count(count, 'file')} in the inbox, intact,"

    def _scan_inbox(self) -> None:
        seconds = self._lab.seconds
        for path in self._inbox.glob("*"):
            if path.name not in self._seen:
                self._seen.add(path.name)
                original = self._files / path.name
                if not original.exists():  # a second copy, which the daemon gave a new name
                    self.flow_record.count_duplicate()
                elif filecmp.cmp(original, path, shallow=False):
                    self.arrived(seconds, int(path.name), seconds - self.flow.start)
