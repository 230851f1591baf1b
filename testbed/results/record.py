"""Everything that a run measures. Both back ends fill it in the same way."""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

from ferryd.protocol.common.replay import SeenSet
from ferryd.testbed import trips
from ferryd.testbed.optimum.solve import Optimum, solve
from ferryd.testbed.scenario.model import Flow, Link, Scenario

from .series import Delays, Series

SAMPLE_SECONDS = 0.25
"""How often queues are sampled."""
MAX_CONTACTS = 200_000
"""That are listed. Later ones still take place."""

Narrator = Callable[[float, str, str], None]
"""Is told the time, a node's or link's name or nothing, and what happened."""


class FlowRecord:
    def __init__(self, flow: Flow, warmup: float) -> None:
        self.flow = flow
        self.sent = self.delivered = self.duplicates = 0
        self.delays = Delays()  # of what arrived after the warm-up
        self.series = Series()  # of delays, each with a weight of 1
        self._warmup = warmup
        self._seen = SeenSet()

    def arrived(self, seconds: float, number: int, delay: float) -> bool:
        """Returns whether it is new."""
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
        }


class NodeRecord:
    def __init__(self, warmup: float) -> None:
        self.series = Series()
        self.drops: Counter[str] = Counter()  # over all of its boots
        self._warmup = warmup
        self._sampled_at = 0.0
        self._area = 0.0
        self._longest = 0

    def sample(self, seconds: float, packets: int) -> None:
        """It stands for the time since the last sample."""
        since, self._sampled_at = self._sampled_at, max(seconds, self._sampled_at)
        if packets:
            self.series.hold(since, seconds, packets)
            if seconds > self._warmup:
                self._area += packets * (seconds - max(since, self._warmup))
                self._longest = max(self._longest, packets)

    def boot_ends(self, status: Mapping[str, Any], *, is_killed: bool) -> None:
        """Take a node's last status. One that is killed cannot count what it loses, so we do."""
        self.drops.update(status["drops"])
        if is_killed:
            on_disk = sum(status["store"]["chunks"].values())
            self.drops["killed"] += sum(queue["packets"] for queue in status["queues"]) - on_disk

    def summary(self, measured_seconds: float) -> dict[str, Any]:
        return {
            "queue_mean": self._area / measured_seconds,
            "queue_max": self._longest,
            "drops": {str(reason): count for reason, count in sorted(self.drops.items()) if count},
        }


class Span(NamedTuple):
    """A time for which a link was up."""

    link: Link
    start: float
    end: float


class Happening(NamedTuple):
    seconds: float
    subject: str
    what: str


class Record:
    def __init__(self, scenario: Scenario, backend: str, narrate: Narrator) -> None:
        self.scenario = scenario
        self.backend = backend
        self.narrate = narrate
        self.seconds = 0.0  # that the run took
        self.flows = {flow.name: FlowRecord(flow, scenario.warmup) for flow in scenario.flows}
        self.nodes = {node.name: NodeRecord(scenario.warmup) for node in scenario.nodes}
        self.voyages = [trips.TripLog(charter, scenario.warmup) for charter in scenario.charters]
        self.links: dict[str, dict[str, Any]] = {}
        self.emulator: dict[str, Any] | None = None
        self.contacts: list[Span] = []
        self.faults: list[Happening] = []
        self.warnings = list(scenario.warnings)
        cut = [scenario.links[cut.link] for cut in scenario.cuts]
        self._up_since = {link: 0.0 for link in cut if not link.is_scheduled}

    def link_changed(self, seconds: float, link: Link, *, is_up: bool) -> None:
        if is_up:
            self._up_since[link] = seconds
        elif len(self.contacts) < MAX_CONTACTS:
            self.contacts.append(Span(link, self._up_since.pop(link), seconds))
        else:
            del self._up_since[link]
            self.warn(seconds, f"only the first {MAX_CONTACTS:,} contacts are listed")

    def fault(self, seconds: float, subject: str, what: str) -> None:
        self.faults.append(Happening(seconds, subject, what))
        self.narrate(seconds, subject, f"fault: {what}")

    def warn(self, seconds: float, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            self.narrate(seconds, "", f"warning: {text}")

    def finish(self, seconds: float) -> None:
        self.seconds = seconds
        for each in self.voyages:
            each.finish(seconds)
        for link, since in list(self._up_since.items()):
            if since < seconds:
                self.link_changed(seconds, link, is_up=False)
        self.contacts.sort(key=lambda span: (span.start, span.link.number))

    @cached_property
    def optimum(self) -> Optimum:
        """It needs scipy."""
        return solve(self.scenario)

    def summary(self) -> dict[str, Any]:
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
            **({"mobility": trips.summary(self.voyages)} if self.voyages else {}),
            "links": {link.name: self.links[link.name] for link in scenario.links},
            "emulator": self.emulator,
            "warnings": self.warnings,
        }
