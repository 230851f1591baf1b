"""Runs a scenario from start to end in namespaces, and measures it."""

import shutil
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing
from statistics import fmean
from typing import Any

from ferryd.daemon.units import format_count, format_duration
from ferryd.protocol.settings import Role

from .flows import FlowRun
from .lab import Lab, running
from .labdir import LOG_LINE
from .scenario import Flow, Scenario
from .tail import Tail

SAMPLE_SECONDS = 0.25
"""How often queues are sampled and deliveries told."""

Narrator = Callable[[float, str, str], None]
"""Is told the time, a node's name or nothing, and what happened."""


def run(scenario: Scenario, narrate: Narrator) -> dict[str, Any]:
    """Returns the summary. The run ends early once every flow has arrived whole."""
    with running(scenario) as lab, closing(Tail(lab.log)) as log:
        queues = _Queues(lab)
        with ExitStack() as stack:
            flows = [
                stack.enter_context(closing(FlowRun(lab, flow)))
                for flow in scenario.flows
                if _can_run(flow, narrate)
            ]
            for flow in flows:
                flow.wait_until_listening()
            lab.start_clock()
            sample_at = 0.0
            while lab.seconds < scenario.duration and not _all_arrived(flows):
                lab.tick()
                _narrate_log(lab, log, narrate)
                _start_flows(lab, flows, narrate)
                if lab.seconds >= sample_at:
                    sample_at = lab.seconds + SAMPLE_SECONDS
                    queues.sample()
                    _narrate_arrivals(lab, flows, narrate)
            seconds = lab.seconds
        return {
            "version": 1,
            "scenario": scenario.name,
            "backend": "netns",
            "seed": None,
            "measured_seconds": seconds,
            "flows": {flow.flow.name: flow.result(seconds) for flow in flows},
            "nodes": queues.result(),
        }


def _all_arrived(flows: list[FlowRun]) -> bool:
    return bool(flows) and all(flow.is_complete for flow in flows)


def _can_run(flow: Flow, narrate: Narrator) -> bool:
    if flow.kind == "ping" and not shutil.which("ping"):
        narrate(0, "", f"skipping flow {flow.name}: install ping (on Debian, iputils-ping)")
        return False
    return True


def _start_flows(lab: Lab, flows: list[FlowRun], narrate: Narrator) -> None:
    for flow in (each.flow for each in flows if each.start_if_due()):
        what = format_count(flow.count, "ping" if flow.kind == "ping" else "UDP datagram")
        to = f"{flow.destination.name} ({flow.destination.address(ipv6=flow.ipv6)})"
        narrate(lab.seconds, flow.source.name, f"{flow.name}: sending {what} to {to}")


def _narrate_log(lab: Lab, log: Tail, narrate: Narrator) -> None:
    """Warnings, and each contact as its mobile saw it."""
    mobiles = {node.name for node in lab.scenario.nodes if node.role is Role.MOBILE}
    for line in filter(None, map(LOG_LINE.fullmatch, log.lines())):
        is_contact = line["node"] in mobiles and line["text"].startswith("contact ")
        if is_contact or line["level"] != "INFO":
            narrate(lab.seconds, line["node"], line["text"])


def _narrate_arrivals(lab: Lab, flows: list[FlowRun], narrate: Narrator) -> None:
    for running_flow in flows:
        if delays := running_flow.poll():
            flow = running_flow.flow
            node, what = flow.destination, f"{format_count(len(delays), 'datagram')} delivered"
            if flow.kind == "ping":
                node, what = flow.source, f"{format_count(len(delays), 'ping')} answered"
            narrate(
                lab.seconds,
                node.name,
                f"{flow.name}: {what} after {format_duration(fmean(delays))} "
                f"({len(running_flow.delays):,} of {flow.count:,})",
            )


class _Queues:
    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._samples = 0
        self._sum: Counter[str] = Counter()
        self._most: Counter[str] = Counter()

    def sample(self) -> None:
        self._samples += 1
        for node in self._lab.scenario.nodes:
            packets = sum(queue["packets"] for queue in self._lab.status(node)["queues"])
            self._sum[node.name] += packets
            self._most[node.name] = max(self._most[node.name], packets)

    def result(self) -> dict[str, Any]:
        return {
            node.name: {
                "queue_mean": self._sum[node.name] / max(self._samples, 1),
                "queue_max": self._most[node.name],
                "drops": self._lab.status(node)["drops"],
            }
            for node in self._lab.scenario.nodes
        }
