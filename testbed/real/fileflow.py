"""Runs a scenario's flow of files with `ferry send --wait`, and watches the receiver's inbox."""

import filecmp
import os
import signal
import subprocess
from statistics import fmean
from typing import Any

from ferryd.daemon.errors import FerryError
from ferryd.daemon.units import format_count, format_duration, format_size

from ..scenario.read import Flow
from . import labdir
from .flows import News, summarise
from .lab import Lab, python_module, reap

_BLOCK_BYTES = 1 << 20


class FileRun:
    """A file counts as delivered when it is in the inbox, byte for byte. The flow is complete
    when the receipts are back."""

    def __init__(self, lab: Lab, flow: Flow) -> None:
        self.flow = flow
        self._lab = lab
        self._files = lab.folder / "files" / flow.name
        self._inbox = lab.state_folder(flow.destination) / "inbox" / flow.source.name / flow.name
        self._output = lab.folder / f"flow-{lab.scenario.flows.index(flow)}.txt"
        self._sender: subprocess.Popen[Any] | None = None
        self._started_at = 0.0
        self._delays: dict[str, float] = {}  # by the file's name
        self._duplicates: set[str] = set()
        self.is_complete = False

    def prepare(self) -> None:
        try:
            self._files.mkdir(parents=True)
            for number in range(1, self.flow.count + 1):
                with (self._files / str(number)).open("wb") as file:
                    for done in range(0, self.flow.size, _BLOCK_BYTES):
                        file.write(os.urandom(min(self.flow.size - done, _BLOCK_BYTES)))
        except OSError as error:
            raise FerryError(
                f"cannot make the files of flow {self.flow.name} ({error.strerror}); "
                "set FERRY_LAB_DIR to a folder with more room"
            ) from None

    def start_if_due(self) -> News | None:
        flow, lab = self.flow, self._lab
        if self._sender or lab.seconds < flow.start:
            return None
        command = [*python_module("ferryd.cli.main"), "send", str(self._files), "--wait"]
        command += ["-c", str(labdir.node_file(lab.folder, flow.source.name))]
        with self._output.open("wb") as output:
            self._sender = lab.namespaces[flow.source].spawn(
                [*command, "--to", flow.destination.name], stdout=output, stderr=output
            )
        self._started_at = lab.seconds
        what = f"{format_count(flow.count, 'file')} of {format_size(flow.size)}"
        return News(flow.source, f"sending {what} to {flow.destination.name}")

    def poll(self) -> list[News]:
        flow, news = self.flow, []
        status = self._sender.poll() if self._sender else None
        if status:
            said = self._output.read_text(errors="replace").splitlines() or ["no output"]
            raise FerryError(f"flow {flow.name} has failed: {said[-1]}")
        if delays := self._look_in_inbox():
            what = f"{format_count(len(delays), 'file')} in the inbox, intact,"
            count = f"({len(self._delays):,} of {flow.count:,})"
            took = format_duration(fmean(delays))
            news.append(News(flow.destination, f"{what} after {took} {count}"))
        if status == 0 and not self.is_complete:
            self.is_complete = True
            took = format_duration(self._lab.seconds - self._started_at)
            news.append(News(flow.source, f"delivery confirmed by receipt after {took}"))
        return news

    def close(self) -> None:
        if self._sender:
            self._sender.send_signal(signal.SIGINT)
            reap(self._sender)
            self._look_in_inbox()

    def result(self, seconds: float) -> dict[str, Any]:
        sent, delays = self.flow.count if self._sender else 0, list(self._delays.values())
        return summarise(self.flow, sent, len(self._duplicates), delays, seconds)

    def _look_in_inbox(self) -> list[float]:
        """The delays of what has newly arrived."""
        delay, arrived = self._lab.seconds - self._started_at, []
        for path in self._inbox.glob("*"):
            original = self._files / path.name
            if not original.exists():
                self._duplicates.add(path.name)
            elif path.name not in self._delays and filecmp.cmp(original, path, shallow=False):
                self._delays[path.name] = delay
                arrived.append(delay)
        return arrived
