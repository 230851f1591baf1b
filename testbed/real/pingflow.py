"""Runs a scenario's flow of pings with the system's own ping."""

import os
import re
import signal
import subprocess
from math import ceil
from typing import Any

from ferryd.daemon.common.errors import FerryError
from ferryd.daemon.common.units import format_count
from ferryd.testbed.results.record import Record
from ferryd.testbed.scenario.model import Flow, Node

from .flows import FlowRun
from .lab import Lab
from .processes import reap
from .tail import Tail

_REPLY = re.compile(r"seq=(\d+) .*time=([\d.]+) ms")
_SENT = re.compile(r"(\d+) packets transmitted")


class PingRun(FlowRun):
    """A ping counts as delivered when its reply is back, and its delay is the round trip."""

    def __init__(self, lab: Lab, record: Record, flow: Flow) -> None:
        super().__init__(lab, record, flow)
        self._output = lab.folder / f"flow-{flow.number}.txt"
        self._output.touch()
        self._tail = Tail(self._output)
        self._said = "no output"  # the last line that was no report
        self._ping: subprocess.Popen[Any] | None = None

    def poll(self) -> None:
        status = self._ping.poll() if self._ping else None
        self._read()
        if status not in (None, 0, 1):  # 1 for no reply, which is a result and no failure
            raise FerryError(f"flow {self.flow.name} has failed: {self._said}")
        super().poll()

    def close(self) -> None:
        if self._ping:
            self._ping.send_signal(signal.SIGINT)
            reap(self._ping)
        self._read()
        self._tail.close()

    def _start(self) -> bool:
        flow, lab = self.flow, self._lab
        if not lab.daemons.status(flow.source):
            return False
        host, patience = flow.destination.address(ipv6=flow.ipv6), ceil(lab.scenario.duration)
        interval = flow.interval / lab.speed
        options = f"-n -c {flow.count} -i {interval:f} -s {flow.size} -W {patience}"
        with self._output.open("ab") as output:
            self._ping = lab.namespaces[flow.source].spawn(
                ["ping", *options.split(), host],
                stdout=output,
                stderr=output,
                env=os.environ | {"LC_ALL": "C"},
            )
        what = format_count(int(flow.count), "ping")
        self._tell(flow.source, f"sending {what} to {flow.destination.name} ({host})")
        return True

    def _arrival(self, count: int) -> tuple[Node, str]:
        return self.flow.source, f"{format_count(count, 'ping')} answered"

    def _read(self) -> None:
        for line in self._tail.lines():
            if reply := _REPLY.search(line):
                self.arrived(
                    self._lab.seconds, int(reply[1]), float(reply[2]) / 1000 * self._lab.speed
                )
            elif sent := _SENT.match(line):
                self.measured.sent = int(sent[1])
            elif line:
                self._said = line
