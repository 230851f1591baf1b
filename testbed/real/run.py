"""Runs a scenario from start to end in namespaces, and measures it."""

import shutil
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from typing import Any

from ferryd.protocol.settings import Role

from ..scenario.read import Flow, Scenario
from .fileflow import FileRun
from .flows import FlowRun, News
from .lab import Lab, running
from .labdir import LOG_LINE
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
                stack.enter_context(closing(_runner(lab, flow)))
                for flow in scenario.flows
                if _can_run(flow, narrate)
            ]
            for flow in flows:
                flow.prepare()
            lab.start_clock()
            sample_at = 0.0
            while lab.seconds < scenario.duration and not _all_arrived(flows):
                lab.tick()
                _narrate_log(lab, log, narrate)
                for flow in flows:
                    _tell(lab, flow.flow, [flow.start_if_due()], narrate)
                if lab.seconds >= sample_at:
                    sample_at = lab.seconds + SAMPLE_SECONDS
                    queues.sample()
                    for flow in flows:
                        _tell(lab, flow.flow, flow.poll(), narrate)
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


def _runner(lab: Lab, flow: Flow) -> FlowRun | FileRun:
    return FileRun(lab, flow) if flow.kind == "file" else FlowRun(lab, flow)


def _all_arrived(flows: list[FlowRun | FileRun]) -> bool:
    return bool(flows) and all(flow.is_complete for flow in flows)


def _can_run(flow: Flow, narrate: Narrator) -> bool:
    if flow.kind == "ping" and not shutil.which("ping"):
        narrate(0, "", f"skipping flow {flow.name}: install ping (on Debian, iputils-ping)")
        return False
    return True


def _tell(lab: Lab, flow: Flow, news: Iterable[News | None], narrate: Narrator) -> None:
    for node, text in filter(None, news):
        narrate(lab.seconds, node.name, f"{flow.name}: {text}")


def _narrate_log(lab: Lab, log: Tail, narrate: Narrator) -> None:
    """Warnings, and each contact as its mobile saw it."""
    mobiles = {node.name for node in lab.scenario.nodes if node.role is Role.MOBILE}
    for line in filter(None, map(LOG_LINE.fullmatch, log.lines())):
        is_contact = line["node"] in mobiles and line["text"].startswith("contact ")
        if is_contact or line["level"] != "INFO":
            narrate(lab.seconds, line["node"], line["text"])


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
