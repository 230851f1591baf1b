"""What the runners of all kinds of flow have in common, and the runner of UDP flows."""

import socket
from abc import ABC, abstractmethod
from contextlib import ExitStack, closing
from statistics import fmean

from ferryd.daemon.common.errors import FerryError
from ferryd.daemon.common.units import format_count, format_duration
from ferryd.daemon.net.sockets import enlarge_buffers
from ferryd.testbed.results.record import FlowRecord, Record
from ferryd.testbed.scenario.model import Flow, Node

from . import traffic
from .lab import TOLERATED_LAG_SECONDS, Lab
from .processes import Helper


class FlowRun(ABC):
    """It tells how it goes only if it has a count: an endless flow would never stop telling."""

    def __init__(self, lab: Lab, record: Record, flow: Flow) -> None:
        self.flow = flow
        self.measured: FlowRecord = record.flows[flow.name]
        self._lab = lab
        self._narrate = record.narrate
        self._has_started = False
        self._untold: list[float] = []

    @property
    def is_complete(self) -> bool:
        return self.measured.delivered >= self.flow.count

    def tick(self) -> None:
        if not self._has_started and self._lab.seconds >= self.flow.start:
            self._has_started = self._start()

    def arrived(self, seconds: float, number: int, delay: float) -> None:
        if self.measured.arrived(seconds, number, delay):
            self._untold.append(delay)

    def poll(self) -> None:
        delays, self._untold = self._untold, []
        if delays and isinstance(self.flow.count, int):
            node, what = self._arrival(len(delays))
            count = f"({self.measured.delivered:,} of {self.flow.count:,})"
            self._tell(node, f"{what} after {format_duration(fmean(delays))} {count}")

    def close(self) -> None:  # noqa: B027
        """Stop sending, and take the last figures."""

    @abstractmethod
    def _start(self) -> bool:
        """Returns False to be asked again."""

    @abstractmethod
    def _arrival(self, count: int) -> tuple[Node, str]: ...

    def _tell(self, node: Node, text: str) -> None:
        self._narrate(self._lab.seconds, node.name, f"{self.flow.name}: {text}")


class UdpRun(FlowRun):
    def _start(self) -> bool:
        flow, what = self.flow, "UDP datagrams"
        if isinstance(flow.count, int):
            what = format_count(flow.count, "UDP datagram")
        host = flow.destination.address(ipv6=flow.ipv6)
        self._tell(flow.source, f"sending {what} to {flow.destination.name} ({host})")
        return True

    def _arrival(self, count: int) -> tuple[Node, str]:
        return self.flow.destination, f"{format_count(count, 'datagram')} delivered"


class Traffic:
    """The one process that does the work of all UDP flows."""

    def __init__(self, lab: Lab, record: Record, runs: list[UdpRun], stack: ExitStack) -> None:
        self._lab = lab
        self._record = record
        self._runs = {run.flow.name: run for run in runs}
        with ExitStack() as ours:
            orders = [
                traffic.Order(
                    flow,
                    ours.enter_context(self._socket(flow, flow.source)).fileno(),
                    ours.enter_context(self._socket(flow, flow.destination)).fileno(),
                    lab.daemons.control_socket(flow.source),
                )
                for flow in (run.flow for run in runs)
            ]
            descriptors = [each for order in orders for each in (order.sender, order.receiver)]
            home = lab.namespaces[orders[0].flow.source]
            self._helper = stack.enter_context(closing(Helper(traffic.__name__, home, descriptors)))
        self._helper.tell((orders, lab.scenario.seed, lab.speed))
        self._helper.answer()

    def start(self) -> None:
        self._helper.tell(self._lab.began)

    def collect(self) -> None:
        for report in self._helper.news():
            self._take(report)

    def stop(self) -> None:
        self._helper.tell(traffic.STOP)
        while not self._take(self._helper.answer()).is_last:
            pass

    def _take(self, report: traffic.Report) -> traffic.Report:
        for name, sent in report.sent.items():
            self._runs[name].measured.sent = sent
        for name, seconds, number, delay in report.arrivals:
            self._runs[name].arrived(seconds, number, delay)
        if report.worst_lag > TOLERATED_LAG_SECONDS:
            self._record.warn(
                self._lab.seconds,
                "the senders could not keep up with their rates; lower them, or use --sim",
            )
        return report

    def _socket(self, flow: Flow, node: Node) -> socket.socket:
        namespace = self._lab.namespaces[node]
        if flow.ipv6 and not namespace.has_ipv6():
            raise FerryError(f"flow {flow.name} needs IPv6, which is off on this machine")
        with namespace.entered():
            udp = socket.socket(socket.AF_INET6 if flow.ipv6 else socket.AF_INET, socket.SOCK_DGRAM)
        enlarge_buffers(udp)
        udp.bind(("", flow.port))
        return udp
