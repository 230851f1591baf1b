"""The base class and the UDP class of flow runners, which each start and measure one flow."""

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
from .processes import HelperProcess


class FlowRunner(ABC):
    """Starts one flow, records its arrivals, and logs its progress.

    Arrivals are logged only for a flow with a count, since an endless flow would flood the output.
    """

    def __init__(self, lab: Lab, record: Record, flow: Flow) -> None:
        self.flow = flow
        self.flow_record: FlowRecord = record.flows[flow.name]
        self._lab = lab
        self._narrate = record.narrate
        self._has_started = False
        self._unlogged_delays: list[float] = []  # one for each arrival since the last poll

    @property
    def is_complete(self) -> bool:
        return self.flow_record.delivered >= self.flow.count

    def tick(self) -> None:
        """Start the flow, if it is due and has not started."""
        if not self._has_started and self._lab.seconds >= self.flow.start:
            self._has_started = self._start()

    def arrived(self, seconds: float, number: int, delay: float) -> None:
        if self.flow_record.arrived(seconds, number, delay):
            self._unlogged_delays.append(delay)

    def poll(self) -> None:
        """Log the arrivals since the last call, as one line."""
        delays, self._unlogged_delays = self._unlogged_delays, []
        if delays and isinstance(self.flow.count, int):
            node, what = self._describe_arrivals(len(delays))
            count = f"({self.flow_record.delivered:,} of {self.flow.count:,})"
            self._log(node, f"{what} after {format_duration(fmean(delays))} {count}")

    def close(self) -> None:  # noqa: B027
        """Stop sending, and record the last arrivals."""

    @abstractmethod
    def _start(self) -> bool:
        """Start sending. Returns False if the source is not ready; `tick` then tries again."""

    @abstractmethod
    def _describe_arrivals(self, count: int) -> tuple[Node, str]:
        """Return the node under which to log `count` new arrivals, and the text to log."""

    def _log(self, node: Node, text: str) -> None:
        self._narrate(self._lab.seconds, node.name, f"{self.flow.name}: {text}")


class UdpRunner(FlowRunner):
    """Records and logs a UDP flow. `TrafficProcess` sends and receives its datagrams."""

    def _start(self) -> bool:
        flow, what = self.flow, "UDP datagrams"
        if isinstance(flow.count, int):
            what = format_count(flow.count, "UDP datagram")
        host = flow.destination.address(ipv6=flow.ipv6)
        self._log(flow.source, f"sending {what} to {flow.destination.name} ({host})")
        return True

    def _describe_arrivals(self, count: int) -> tuple[Node, str]:
        return self.flow.destination, f"{format_count(count, 'datagram')} delivered"


class TrafficProcess:
    """The lab's handle on the one child process that sends and receives all UDP flows."""

    def __init__(
        self, lab: Lab, record: Record, runners: list[UdpRunner], stack: ExitStack
    ) -> None:
        self._lab = lab
        self._record = record
        self._runners = {runner.flow.name: runner for runner in runners}
        with ExitStack() as sockets:
            setups = [
                traffic.FlowSetup(
                    flow,
                    sockets.enter_context(self._socket(flow, flow.source)).fileno(),
                    sockets.enter_context(self._socket(flow, flow.destination)).fileno(),
                    lab.daemons.control_socket(flow.source),
                )
                for flow in (runner.flow for runner in runners)
            ]
            descriptors = [each for setup in setups for each in (setup.sender, setup.receiver)]
            namespace = lab.namespaces[setups[0].flow.source]
            self._helper = stack.enter_context(
                closing(HelperProcess(traffic.__name__, namespace, descriptors))
            )
        self._helper.send((setups, lab.scenario.seed, lab.speed))
        self._helper.receive()  # wait until the traffic process is ready

    def start(self) -> None:
        self._helper.send(self._lab.time_zero)

    def collect(self) -> None:
        """Record the reports that have come from the traffic process, without blocking."""
        for report in self._helper.poll_messages():
            self._record_report(report)

    def stop(self) -> None:
        """Stop the senders, and record the traffic process's reports until its final one."""
        self._helper.send(traffic.STOP)
        while not self._record_report(self._helper.receive()).is_last:
            pass

    def _record_report(self, report: traffic.TrafficReport) -> traffic.TrafficReport:
        for name, sent in report.sent.items():
            self._runners[name].flow_record.set_sent(sent)
        for name, seconds, number, delay in report.arrivals:
            self._runners[name].arrived(seconds, number, delay)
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
