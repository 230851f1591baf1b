"""Runs a scenario's flow of packets as real programs, and counts what they report."""

import os
import re
import signal
import subprocess
import time
from math import ceil
from statistics import fmean
from typing import Any, NamedTuple

from ferryd.daemon.errors import FerryError
from ferryd.daemon.units import format_count, format_duration

from ..scenario.read import Flow, Node
from .lab import START_SECONDS_PER_NODE, TICK_SECONDS, Lab, python_module, reap
from .tail import Tail

FIRST_PORT = 9000

_TRAFFIC = python_module("ferryd.testbed.real.traffic")
_ARRIVAL = re.compile(r"seq=(\d+) .*time=([\d.]+) ms")
_SENT = re.compile(r"(\d+) packets transmitted")


class News(NamedTuple):
    node: Node
    text: str


def summarise(
    flow: Flow, sent: int, duplicates: int, delays: list[float], seconds: float
) -> dict[str, Any]:
    return {
        "sent": sent,
        "delivered": len(delays),
        "duplicates": duplicates,
        "bytes_per_second": len(delays) * flow.size / seconds,
        "delay_mean": fmean(delays) if delays else None,
        "delay_p99": sorted(delays)[ceil(0.99 * len(delays)) - 1] if delays else None,
    }


class FlowRun:
    """A ping counts as delivered when its reply is back, and its delay is the round trip."""

    def __init__(self, lab: Lab, flow: Flow) -> None:
        self.flow = flow
        self.sent = 0  # known once the sender has ended
        self.duplicates = 0
        self.delays: dict[int, float] = {}  # by the packet's number
        self._lab = lab
        number = lab.scenario.flows.index(flow)
        self._host, self._port = flow.destination.address(ipv6=flow.ipv6), str(FIRST_PORT + number)
        self._output = lab.folder / f"flow-{number}.txt"
        self._output.touch()
        self._tail = Tail(self._output)
        self._said = ""  # the last line that was no report
        self._receiver = self._spawn(flow.destination, "receive") if flow.kind == "udp" else None
        self._sender: subprocess.Popen[Any] | None = None

    @property
    def is_complete(self) -> bool:
        return len(self.delays) >= self.flow.count

    def prepare(self) -> None:
        """Wait until the receiver listens."""
        deadline = time.monotonic() + START_SECONDS_PER_NODE * len(self._lab.scenario.flows) + 10
        while self._receiver and self._said != "listening":
            if self._receiver.poll() is not None or time.monotonic() > deadline:
                raise self._failure()
            time.sleep(TICK_SECONDS)
            self._read()

    def start_if_due(self) -> News | None:
        flow = self.flow
        if self._sender or self._lab.seconds < flow.start:
            return None
        self._sender = self._spawn(flow.source, "send")
        what = format_count(flow.count, "ping" if flow.kind == "ping" else "UDP datagram")
        return News(flow.source, f"sending {what} to {flow.destination.name} ({self._host})")

    def poll(self) -> list[News]:
        flow = self.flow
        # Ping exits with 1 if it has had no reply, which is a result and no failure.
        if self._sender and self._sender.poll() not in (None, 0, int(flow.kind == "ping")):
            raise self._failure()
        if not (delays := self._read()):
            return []
        node, what = flow.destination, f"{format_count(len(delays), 'datagram')} delivered"
        if flow.kind == "ping":
            node, what = flow.source, f"{format_count(len(delays), 'ping')} answered"
        count = f"({len(self.delays):,} of {flow.count:,})"
        return [News(node, f"{what} after {format_duration(fmean(delays))} {count}")]

    def close(self) -> None:
        for process in (self._sender, self._receiver):
            if process:
                process.send_signal(signal.SIGINT)
                reap(process)
        self._read()
        self._tail.close()

    def result(self, seconds: float) -> dict[str, Any]:
        return summarise(self.flow, self.sent, self.duplicates, list(self.delays.values()), seconds)

    def _spawn(self, node: Node, role: str) -> "subprocess.Popen[Any]":
        flow = self.flow
        count, interval, size = str(flow.count), f"{flow.interval:f}", str(flow.size)
        if flow.kind == "ping":
            patience = str(ceil(self._lab.scenario.duration))
            command = ["ping", "-n", "-c", count, "-i", interval, "-s", size, "-W", patience]
            command.append(self._host)
        else:
            command = [*_TRAFFIC, role, self._host, self._port]
            command += ["--count", count, "--interval", interval, "--size", size]
        with self._output.open("ab") as output:
            return self._lab.namespaces[node].spawn(
                command, stdout=output, stderr=output, env=os.environ | {"LC_ALL": "C"}
            )

    def _read(self) -> list[float]:
        arrived = []
        for line in self._tail.lines():
            if arrival := _ARRIVAL.search(line):
                number, delay = int(arrival[1]), float(arrival[2]) / 1000
                if number in self.delays:
                    self.duplicates += 1
                else:
                    self.delays[number] = delay
                    arrived.append(delay)
            elif sent := _SENT.match(line):
                self.sent = int(sent[1])
            elif line:
                self._said = line
        return arrived

    def _failure(self) -> FerryError:
        self._read()
        return FerryError(f"flow {self.flow.name} has failed: {self._said or 'no output'}")
