"""Runs a scenario from start to end in namespaces."""

import shutil
from collections.abc import Callable
from contextlib import ExitStack, closing

from ferryd.daemon.config.keyfile import read_key
from ferryd.testbed.nodefile import KEY_FILE, KEY_LOG
from ferryd.testbed.results.log_sink import Journal
from ferryd.testbed.results.record import SAMPLE_SECONDS, Record
from ferryd.testbed.scenario.model import FlowKind, Node

from .fileflow import FileRun
from .flows import FlowRun, Traffic, UdpRun
from .lab import Lab, running
from .pingflow import PingRun
from .sniffer import Sniffer
from .tail import Tail

CAPTURE_BATCH = 2048
"""For each node and tick."""

_RUNNERS: dict[FlowKind, type[FlowRun]] = {
    FlowKind.UDP: UdpRun,
    FlowKind.ELASTIC: UdpRun,
    FlowKind.PING: PingRun,
    FlowKind.FILE: FileRun,
}


def run(record: Record, journal: Journal, progress: Callable[[float], object]) -> None:
    scenario = record.scenario
    with running(record, logs_keys=journal.captures) as lab, ExitStack() as stack:
        watch = _Watch(lab, record, journal, stack)
        with ExitStack() as sending:
            flows = [sending.enter_context(closing(each)) for each in _runners(lab, record)]
            udp = [flow for flow in flows if isinstance(flow, UdpRun)]
            traffic = Traffic(lab, record, udp, sending) if udp else None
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
                watch.listen()
                if lab.seconds >= sample_at:
                    watch.sample()
                    for flow in flows:
                        flow.poll()
                    sample_at = (lab.seconds // step + 1) * step
                    progress(lab.seconds)
            if traffic:
                traffic.stop()
            seconds = lab.seconds
            for flow in flows:
                flow.poll()
        watch.finish(seconds)


def _runners(lab: Lab, record: Record) -> list[FlowRun]:
    runners = []
    for flow in lab.scenario.flows:
        if flow.kind is FlowKind.PING and not shutil.which("ping"):
            record.warn(0, f"skipping flow {flow.name}: install ping (on Debian, iputils-ping)")
            del record.flows[flow.name]
        else:
            runners.append(_RUNNERS[flow.kind](lab, record, flow))
    return runners


def _is_complete(lab: Lab, flows: list[FlowRun]) -> bool:
    return bool(flows) and lab.seconds > lab.scenario.warmup and all(f.is_complete for f in flows)


class _Watch:
    """Follows the nodes' logs, frames and queues."""

    def __init__(self, lab: Lab, record: Record, journal: Journal, stack: ExitStack) -> None:
        self._lab = lab
        self._record = record
        self._journal = journal
        self._log = stack.enter_context(closing(Tail(lab.log)))
        self._sniffers: dict[Node, tuple[Sniffer, set[str]]] = {}
        for node, namespace in lab.namespaces.items() if journal.captures else ():
            interfaces = {link.interface(node) for link in lab.scenario.links_of(node)}
            with namespace.entered():
                self._sniffers[node] = stack.enter_context(closing(Sniffer())), interfaces

    def listen(self) -> None:
        seconds = self._lab.seconds
        for line in self._log.lines():
            self._journal.line(seconds, line)
        for node, (sniffer, interfaces) in self._sniffers.items():
            for interface, stamp, frame in sniffer.read(CAPTURE_BATCH):
                if interface in interfaces:
                    self._journal.frame(seconds, node, stamp, frame)
            if sniffer.missed():
                self._record.warn(seconds, f"the capture of {node.name} could not keep up")

    def sample(self, last_at: float | None = None) -> None:
        for node in self._lab.scenario.nodes:
            status, measured = self._lab.daemons.status(node), self._record.nodes[node.name]
            packets = sum(queue["packets"] for queue in status["queues"]) if status else 0
            measured.sample(last_at or self._lab.seconds, packets)
            if not last_at:
                self._lab.catch_up()  # many nodes take a while to ask
            elif status:
                measured.boot_ends(status, is_killed=False)

    def finish(self, seconds: float) -> None:
        self.sample(seconds)
        self._lab.check_strain()
        self._record.links = self._lab.cabling.tallies()
        self._record.finish(seconds)
        self._journal.hush()
        self._lab.daemons.close()
        self.listen()
        if self._journal.captures:
            self._journal.network_key(read_key(self._lab.folder / KEY_FILE))
            self._journal.key_log(seconds, (self._lab.folder / KEY_LOG).read_text())
