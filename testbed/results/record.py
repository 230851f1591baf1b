"""Everything that a run measures, recorded in the same way for simulated and real daemons."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from ferryd.protocol.common.replay import SeenSet
from ferryd.testbed import trips
from ferryd.testbed.bound.files import FileBounds
from ferryd.testbed.history import History
from ferryd.testbed.optimum.solve import Optimum, solve
from ferryd.testbed.scenario.model import Flow, Link, Scenario

from .files import FileLog
from .series import Delays, Series

SAMPLE_SECONDS = 0.25
"""Interval between samples of the nodes' queues. Sampling faster would catch shorter peaks, but
each sample costs a real daemon a status request."""
MAX_CONTACTS = 200_000
"""Most contacts (periods in which a link is up) that are recorded, to bound a long run's memory.
Later contacts still take place."""

_MEASURED_COUNTERS = ("frames", "bytes", "airtime")
"""The counters of a link that are also given for the time after the warm-up."""

Narrator = Callable[[float, str, str], None]
"""A callback that shows an event to the user. It takes the scenario's time, the name of a node or
link (or ""), and the text."""


class FlowRecord:
    """One flow's counters and delays. The unit is a datagram, a ping or a file, depending on the
    flow's kind."""

    def __init__(self, flow: Flow, warmup: float) -> None:
        self.flow = flow
        self.sent = self.delivered = self.duplicates = 0
        self.delays = Delays()  # histogram of the delays of arrivals after the warm-up
        self.series = Series()  # the number of arrivals, and their delays, in each time step
        self.files = FileLog(flow)
        self._warmup = warmup
        self._seen = SeenSet()

    def set_sent(self, total: int) -> None:
        self.sent = total

    def count_duplicate(self) -> None:
        """Count a duplicate that the caller detected, and that has no sequence number."""
        self.duplicates += 1

    def arrived(self, seconds: float, number: int, delay: float) -> bool:
        """Record the arrival of a sequence number. Returns False if it is a duplicate."""
        if not self._seen.add(number):
            self.duplicates += 1
            return False
        self.delivered += 1
        self.series.add(seconds, delay)
        if seconds >= self._warmup:
            self.delays.add(delay)
        return True

    def summary(self, measured_seconds: float) -> dict[str, Any]:
        return {
            "sent": self.sent,
            "delivered": self.delivered,
            "duplicates": self.duplicates,
            "bytes_per_second": self.delays.count * self.flow.size / measured_seconds,
            "delay_mean": self.delays.mean,
            "delay_p99": self.delays.percentile(99),
            **self.files.summary(),
        }


class NodeRecord:
    """One node's queue lengths and drops."""

    def __init__(self, warmup: float) -> None:
        self.series = Series()  # queue length over time
        self.drops: Counter[str] = Counter()  # by reason, summed over the node's restarts
        self._warmup = warmup
        self._sampled_at = 0.0
        self._packet_seconds = 0.0  # integral of the queue length since the warm-up
        self._max_packets = 0

    def sample(self, seconds: float, packets: int) -> None:
        """Record a queue length, which is taken to have held since the previous sample."""
        since, self._sampled_at = self._sampled_at, max(seconds, self._sampled_at)
        if packets:
            self.series.add_interval(since, seconds, packets)
            if seconds > self._warmup:
                self._packet_seconds += packets * (seconds - max(since, self._warmup))
                self._max_packets = max(self._max_packets, packets)

    def node_stopped(self, status: Mapping[str, Any], *, is_killed: bool) -> None:
        """Add the drops from a node's last status before it stops.

        A killed node cannot count the packets that it loses from memory, so they are counted here.
        """
        self.drops.update(status["drops"])
        if is_killed:
            on_disk = sum(status["store"]["chunks"].values())
            self.drops["killed"] += sum(queue["packets"] for queue in status["queues"]) - on_disk

    def summary(self, measured_seconds: float) -> dict[str, Any]:
        return {
            "queue_mean": self._packet_seconds / measured_seconds,
            "queue_max": self._max_packets,
            "drops": {str(reason): count for reason, count in sorted(self.drops.items()) if count},
        }


class UpInterval(NamedTuple):
    """An interval during which a link was up."""

    link: Link
    start: float
    end: float


class FaultEvent(NamedTuple):
    """The start or end of an injected fault, as a row of faults.csv."""

    seconds: float
    subject: str  # the name of a node or link
    what: str  # such as "killed", "started" or "cut"


@dataclass(slots=True)
class Checkpoint:
    """The state of a simulated network at one time."""

    links: dict[str, dict[str, Any]] = field(default_factory=dict)  # counters, by link name
    # For each running node, the names of the nodes to which it has a route.
    reached: dict[str, set[str]] = field(default_factory=dict)


class Record:
    """The measurements, events and warnings of one run."""

    def __init__(self, scenario: Scenario, backend: str, narrate: Narrator) -> None:
        self.scenario = scenario
        self.backend = backend  # "sim" or "netns"
        self.narrate = narrate
        self.seconds = 0.0  # the run's length in scenario time, once it has finished
        self.flows = {flow.name: FlowRecord(flow, scenario.warmup) for flow in scenario.flows}
        self.nodes = {node.name: NodeRecord(scenario.warmup) for node in scenario.nodes}
        self.trip_logs = [
            trips.TripLog(chooser, scenario.warmup) for chooser in scenario.route_choosers
        ]
        self.links: dict[str, dict[str, Any]] = {}  # frames, bytes and drops, by link name
        self._links_at_warmup: dict[str, dict[str, Any]] = {}
        self.emulator: dict[str, Any] | None = None  # the emulator's statistics, if one ran
        # The caller may add empty checkpoints, by their times, which a simulation then fills in.
        self.checkpoints: dict[float, Checkpoint] = {}
        self.contacts: list[UpInterval] = []
        self.faults: list[FaultEvent] = []
        self.history = History()
        self.warnings = list(scenario.warnings)
        cut = [scenario.links[cut.link] for cut in scenario.cuts]
        self._up_since = {link: 0.0 for link in cut if not link.is_scheduled}

    def skip_flow(self, name: str) -> None:
        """Leave a flow that cannot be run out of the results."""
        del self.flows[name]

    def end_warmup(self, link_counters: dict[str, dict[str, Any]]) -> None:
        self._links_at_warmup = link_counters

    def set_link_counters(self, counters: dict[str, dict[str, Any]]) -> None:
        """Take each link's totals, and add how much of them came after the warm-up."""
        self.links = {}
        for name, totals in counters.items():
            before = self._links_at_warmup.get(name, {})
            measured = {key: totals[key] - before.get(key, 0) for key in _MEASURED_COUNTERS}
            self.links[name] = totals | {"after_warmup": measured}

    def set_emulator_stats(self, stats: dict[str, Any]) -> None:
        self.emulator = stats

    def link_changed(self, seconds: float, link: Link, *, is_up: bool) -> None:
        if is_up:
            self._up_since[link] = seconds
        elif len(self.contacts) < MAX_CONTACTS:
            self.contacts.append(UpInterval(link, self._up_since.pop(link), seconds))
        else:
            del self._up_since[link]
            self.warn(seconds, f"only the first {MAX_CONTACTS:,} contacts are listed")

    def fault(self, seconds: float, subject: str, what: str) -> None:
        self.faults.append(FaultEvent(seconds, subject, what))
        self.narrate(seconds, subject, f"fault: {what}")

    def warn(self, seconds: float, text: str) -> None:
        """Record and show a warning, unless the same text was already given."""
        if text not in self.warnings:
            self.warnings.append(text)
            self.narrate(seconds, "", f"warning: {text}")

    def finish(self, seconds: float) -> None:
        """End the run at `seconds`, and close the records of vehicle trips still under way and of
        links still up."""
        self.seconds = seconds
        for each in self.trip_logs:
            each.finish(seconds)
        for link, since in list(self._up_since.items()):
            if since < seconds:
                self.link_changed(seconds, link, is_up=False)
        self.contacts.sort(key=lambda span: (span.start, span.link.number))

    @cached_property
    def optimum(self) -> Optimum:
        """The best rates and costs that any algorithm could reach in the scenario. Needs scipy."""
        return solve(self.scenario)

    @cached_property
    def bounds(self) -> FileBounds:
        """The earliest times at which the files could have arrived in this run. Needs scipy."""
        return FileBounds(self.scenario, self.history, self.seconds)

    def summary(self) -> dict[str, Any]:
        """The run's measurements. With the `bounds` added, it is what `--json` prints."""
        scenario = self.scenario
        measured = self.seconds - scenario.warmup
        return {
            "version": 1,
            "scenario": scenario.name,
            "backend": self.backend,
            "seed": scenario.seed,
            "warmup_seconds": scenario.warmup,
            "measured_seconds": measured,
            "flows": {name: flow.summary(measured) for name, flow in self.flows.items()},
            "nodes": {name: node.summary(measured) for name, node in self.nodes.items()},
            **({"mobility": trips.summary(self.trip_logs)} if self.trip_logs else {}),
            "links": {link.name: self.links[link.name] for link in scenario.links},
            "emulator": self.emulator,
            "warnings": self.warnings,
        }
