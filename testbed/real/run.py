"""Runs a scenario from start to end in namespaces."""

import shutil
from collections.abc import Callable
from contextlib import ExitStack, closing

from ferryd.daemon.config.keyfile import read_key
from ferryd.daemon.control_client import Document
from ferryd.testbed.node_file_writer import KEY_FILE, KEY_LOG
from ferryd.testbed.results.log_sink import LogSink
from ferryd.testbed.results.record import SAMPLE_SECONDS, Record
from ferryd.testbed.scenario.model import FlowKind, Node

from .fileflow import FileRunner
from .flows import FlowRunner, TrafficProcess, UdpRunner
from .lab import Lab, running
from .pingflow import PingRunner
from .sniffer import Sniffer
from .tail import Tail

CAPTURE_BATCH_FRAMES = 2048
"""Most frames captured from one node in one pass of the lab's loop, so that heavy traffic cannot
stall the loop. At 50 passes a second, that allows about 100,000 frames a second."""

_RUNNERS: dict[FlowKind, type[FlowRunner]] = {
    FlowKind.UDP: UdpRunner,
    FlowKind.ELASTIC: UdpRunner,
    FlowKind.PING: PingRunner,
    FlowKind.FILE: FileRunner,
}
"""The class that runs each kind of flow."""


def run(record: Record, log_sink: LogSink, progress: Callable[[float], object]) -> None:
    scenario = record.scenario
    with running(record, logs_keys=log_sink.captures) as lab, ExitStack() as stack:
        monitor = _Monitor(lab, record, log_sink, stack)
        with ExitStack() as sending:
            flows = [sending.enter_context(closing(each)) for each in _runners(lab, record)]
            udp = [flow for flow in flows if isinstance(flow, UdpRunner)]
            traffic = TrafficProcess(lab, record, udp, sending) if udp else None
            lab.start_clock()
            if traffic:
                traffic.start()
            sample_at = step = SAMPLE_SECONDS * lab.speed
            while lab.seconds < scenario.duration and not _is_complete(lab, flows):
                lab.tick()
                for flow in flows:
                    flow.tick()
                if traffic:
                    traffic.collect()
                monitor.collect()
                if lab.seconds >= sample_at:
                    monitor.sample_queues()
                    for flow in flows:
                        flow.poll()
                    sample_at = (lab.seconds // step + 1) * step
                    progress(lab.seconds)
            if traffic:
                traffic.stop()
            seconds = lab.seconds
            for flow in flows:
                flow.poll()
        monitor.finish(seconds)


def _runners(lab: Lab, record: Record) -> list[FlowRunner]:
    runners = []
    for flow in lab.scenario.flows:
        if flow.kind is FlowKind.PING and not shutil.which("ping"):
            record.warn(0, f"skipping flow {flow.name}: install ping (on Debian, iputils-ping)")
            record.skip_flow(flow.name)
        else:
            runners.append(_RUNNERS[flow.kind](lab, record, flow))
    return runners


def _is_complete(lab: Lab, flows: list[FlowRunner]) -> bool:
    return bool(flows) and lab.seconds > lab.scenario.warmup and all(f.is_complete for f in flows)


def _queued_packets(status: Document | None) -> int:
    return sum(queue["packets"] for queue in status["queues"]) if status else 0


class _Monitor:
    """Collects the nodes' log lines, captured frames and queue lengths during a run."""

    def __init__(self, lab: Lab, record: Record, log_sink: LogSink, stack: ExitStack) -> None:
        self._lab = lab
        self._record = record
        self._log_sink = log_sink
        self._log = stack.enter_context(closing(Tail(lab.log)))
        # Each node's sniffer, and the names of the interfaces whose frames are kept.
        self._sniffers: dict[Node, tuple[Sniffer, set[str]]] = {}
        for node, namespace in lab.namespaces.items() if log_sink.captures else ():
            interfaces = {link.interface(node) for link in lab.scenario.links_of(node)}
            with namespace.entered():
                self._sniffers[node] = stack.enter_context(closing(Sniffer())), interfaces

    def collect(self) -> None:
        """Pass the new log lines and captured frames to the log sink."""
        seconds = self._lab.seconds
        for line in self._log.lines():
            self._log_sink.line(seconds, line)
        for node, (sniffer, interfaces) in self._sniffers.items():
            for interface, stamp, frame in sniffer.read(CAPTURE_BATCH_FRAMES):
                if interface in interfaces:
                    self._log_sink.frame(seconds, node, stamp, frame)
            if sniffer.missed():
                self._record.warn(seconds, f"the capture of {node.name} could not keep up")

    def sample_queues(self) -> None:
        for node in self._lab.scenario.nodes:
            status = self._lab.daemons.status(node)
            self._record.nodes[node.name].sample(self._lab.seconds, _queued_packets(status))
            self._lab.catch_up()  # asking many nodes is slow, and contacts must stay on time

    def finish(self, seconds: float) -> None:
        """Take the final measurements, stop the daemons, and save their last log lines and, for a
        capture, the keys that decrypt it."""
        for node in self._lab.scenario.nodes:
            status, node_record = self._lab.daemons.status(node), self._record.nodes[node.name]
            node_record.sample(seconds, _queued_packets(status))
            if status:
                node_record.node_stopped(status, is_killed=False)
        self._lab.check_emulator()
        self._record.set_link_counters(self._lab.link_counters())
        self._record.finish(seconds)
        self._log_sink.mute()
        self._lab.daemons.close()
        self.collect()
        if self._log_sink.captures:
            self._log_sink.network_key(read_key(self._lab.folder / KEY_FILE))
            self._log_sink.key_log(seconds, (self._lab.folder / KEY_LOG).read_text())
