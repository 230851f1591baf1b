"""Runs a scenario once, saves its results as JSON, and reads them back."""

import hashlib
import json
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass, replace
from pathlib import Path
from shlex import quote
from time import monotonic
from typing import Any

import numpy

from ferryd.testbed.results.record import Record
from ferryd.testbed.run import run
from ferryd.testbed.scenario.read import load

KEPT = Path("build/reproduce")
"""The folder for the runs' saved results, which `--resume` reuses."""


@dataclass(frozen=True)
class Trial:
    """One run: a scenario, with changes in the syntax of `ferry lab run --set`."""

    scenario: str
    changes: tuple[str, ...] = ()
    is_real: bool = False

    def but(self, *changes: str) -> "Trial":
        """Return a copy with these further changes."""
        return replace(self, changes=self.changes + changes)

    def __str__(self) -> str:
        words = ["ferry lab run", self.scenario, *(f"--set {quote(each)}" for each in self.changes)]
        return " ".join(words if self.is_real else [*words, "--sim"])

    @property
    def file(self) -> Path:
        """Where the results are saved. The name is a hash of the command and the scenario's
        source."""
        words = f"{self}\n{load(self.scenario).source}"
        return KEPT / f"{hashlib.sha256(words.encode()).hexdigest()[:16]}.json"


class Outcome:
    """The saved results of a finished trial. Rates are in kB/s, and delays in seconds.

    `rates`, `delays`, `queue` and `backlog` return time series: the mean over each period of `step`
    seconds, by the time at which the period ends.
    """

    def __init__(self, trial: Trial) -> None:
        self._kept = kept = json.loads(trial.file.read_text())
        self.flows: dict[str, dict[str, Any]] = kept["flows"]
        self.nodes: dict[str, dict[str, Any]] = kept["nodes"]
        self.seconds: float = kept["seconds"]
        self.mobility: dict[str, Any] = kept.get("mobility", {})
        self.least: dict[str, Any] = kept.get("least", {})  # `mobility` at the optimum
        # The boundaries of the time steps, and each vehicle route's share of time in each step.
        self.shares: list[Any] = kept.get("shares", [])

    def rate(self, flow: str) -> float:
        return self.flows[flow]["bytes_per_second"] / 1000

    def optimum(self, flow: str) -> float:
        return self._kept["optimum"][flow] / 1000

    def delay(self, *flows: str) -> float:
        """Return the mean delay of these flows' packets, or by default of all packets."""
        chosen = [self.flows[name] for name in flows or self.flows]
        total = sum((each["delay_mean"] or 0) * each["bytes_per_second"] for each in chosen)
        return total / sum(each["bytes_per_second"] for each in chosen)

    def delay_shares(self, *flows: str) -> dict[float, float]:
        """Return the CDF of delay over these flows' packets, or by default over all packets."""
        curves = [numpy.array(self._kept["delay_shares"][name]) for name in flows or self.flows]
        ends = min(curve[0, 0] for curve in curves), max(curve[-1, 0] for curve in curves)
        delays = numpy.geomspace(*ends, 200)
        shares = [numpy.interp(delays, *curve.T, left=0) for curve in curves]
        rates = list(map(self.rate, flows or self.flows))
        return dict(zip(delays, numpy.average(shares, axis=0, weights=rates), strict=True))

    def rates(self, flow: str, step: float) -> dict[float, float]:
        size = self._kept["sizes"][flow] / 1000
        sums = _summed(self._kept["arrivals"][flow], step)
        return {end: count * size / length for end, (length, count, _) in sums.items()}

    def delays(self, flow: str, step: float) -> dict[float, float]:
        sums = _summed(self._kept["arrivals"][flow], step)
        return {end: total / count for end, (_, count, total) in sums.items() if count}

    def queue(self, node: str, step: float) -> dict[float, float]:
        sums = _summed(self._kept["queues"][node], step)
        return {end: total / length for end, (length, _, total) in sums.items()}

    def backlog(self, step: float) -> dict[float, float]:
        queues = [self.queue(node, step) for node in self.nodes]
        return {end: sum(queue[end] for queue in queues) for end in queues[0]}


def _summed(rows: list[list[float]], step: float) -> dict[float, list[float]]:
    sums: dict[float, list[float]] = {}
    for start, *values in rows:
        end = (start // step + 1) * step
        sums[end] = [a + b for a, b in zip(sums.get(end, [0, 0, 0]), values, strict=True)]
    return sums


def run_all(trials: list[Trial], jobs: int) -> None:
    """Run the trials and save their results. Simulations run `jobs` at a time. Real daemons come
    last, one run at a time, so that they have the machine to themselves."""
    KEPT.mkdir(parents=True, exist_ok=True)
    for is_real, workers in ((False, jobs), (True, 1)):
        with ProcessPoolExecutor(workers, max_tasks_per_child=1) as pool:
            runs = {
                pool.submit(_run_trial, each): each for each in trials if each.is_real == is_real
            }
            try:
                for done in as_completed(runs):
                    print(f"{done.result():5.0f} s  {runs[done]}", flush=True)
            finally:
                pool.shutdown(cancel_futures=True)


def _run_trial(trial: Trial) -> float:
    began, file = monotonic(), trial.file
    scenario = load(trial.scenario, trial.changes, is_for_namespaces=trial.is_real)
    record = Record(scenario, "netns" if trial.is_real else "sim", lambda *_: None)
    run(record)
    flows, end = record.flows, record.seconds
    kept = record.summary() | {
        "seconds": end,
        "optimum": {name: record.optimum.rate(name) for name in flows},
        "sizes": {name: each.flow.size for name, each in flows.items()},
        "delay_shares": {name: list(each.delays.curve()) for name, each in flows.items()},
        "arrivals": {n: [row[:4] for row in each.series.rows(end)] for n, each in flows.items()},
        "queues": {
            name: [row[:4] for row in each.series.rows(end)] for name, each in record.nodes.items()
        },
    }
    if record.trip_logs:
        kept["least"] = record.optimum.mobility
        kept["shares"] = record.trip_logs[0].shares_over_time(end)
    file.with_suffix(".part").write_text(json.dumps(kept))
    file.with_suffix(".part").replace(file)
    return monotonic() - began
