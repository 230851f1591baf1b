"""The rates that maximise the sum of weight times log(rate), whatever the algorithm.

Traffic is a fluid, which may split over any ways and wait for any time. Each link or channel has
its share of time to give, and a contact counts by its average over the long run. Flows with a rate
of their own come first, and the elastic ones share the rest. Faults are left out.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from math import expm1, inf
from typing import Any, NamedTuple

from ferryd.protocol.settings import can_link

from .air.payload import frames_for, seconds_for
from .fluid import Demand, Hop, fair_rates
from .scenario.model import Flow, FlowKind, Link, Scenario, Supply

_CHUNK_EQUIVALENT_BYTES = 16_000
"""A file's chunks cost a link about what packets of this size would."""


class Phase(NamedTuple):
    """A time in which the same flows are sending."""

    start: float
    end: float
    rates: dict[str, float]  # of payload; infinite if nothing limits it


@dataclass(frozen=True, slots=True)
class Optimum:
    scenario: Scenario
    phases: list[Phase]

    def rate(self, flow: str) -> float | None:
        """The mean after the warm-up, or None if nothing limits it."""
        warmup, end = self.scenario.warmup, self.phases[-1].end
        total = sum(
            phase.rates.get(flow, 0.0) * (phase.end - max(phase.start, warmup))
            for phase in self.phases
            if phase.end > warmup
        )
        return float(f"{total / (end - warmup):.5g}") if total < inf else None

    def document(self) -> dict[str, Any]:
        return {
            "version": 1,
            "scenario": self.scenario.name,
            "flows": {f.name: {"bytes_per_second": self.rate(f.name)} for f in self.scenario.flows},
        }


def solve(scenario: Scenario, end: float | None = None) -> Optimum:
    """`end` is when the run ended, if that was early."""
    end = end or scenario.duration
    offers = {flow: _offer(flow, end) for flow in scenario.flows if flow.start < end}
    times = {0.0, end} | {
        time for flow, (until, _) in offers.items() for time in (flow.start, until)
    }
    hops = list(_hops(scenario, {_packet_bytes(flow) for flow in offers}))
    phases = []
    for start, until in pairwise(sorted(times)):
        active = {f: most for f, (stop, most) in offers.items() if f.start <= start < stop}
        phases.append(Phase(start, until, _rates(hops, active)))
    return Optimum(scenario, phases)


def _offer(flow: Flow, end: float) -> tuple[float, float]:
    """Until when it sends, and at most how fast. What is there all at once has the whole run."""
    until = min(flow.stop, end)
    if flow.interval:
        return min(flow.start + flow.count * flow.interval, until), flow.size / flow.interval
    return until, flow.count * flow.size / (until - flow.start)


def _packet_bytes(flow: Flow) -> int:
    return _CHUNK_EQUIVALENT_BYTES if flow.kind is FlowKind.FILE else flow.header_bytes + flow.size


def _rates(hops: list[Hop], offers: Mapping[Flow, float]) -> dict[str, float]:
    demands = []
    for flow, most in offers.items():
        size, ends = _packet_bytes(flow), (flow.source.number, flow.destination.number)
        ways = (ends, ends[::-1]) if flow.kind is FlowKind.PING else (ends,)
        is_elastic = flow.kind is FlowKind.ELASTIC
        demands.append(Demand(ways, size, flow.weight, most / _payload(flow), is_elastic))
    rates = fair_rates(hops, demands)
    return {flow.name: rate * _payload(flow) for flow, rate in zip(offers, rates, strict=True)}


def _payload(flow: Flow) -> int:
    return _CHUNK_EQUIVALENT_BYTES if flow.kind is FlowKind.FILE else flow.size


def _hops(scenario: Scenario, sizes: set[int]) -> Iterator[Hop]:
    supplies: defaultdict[int, list[Supply]] = defaultdict(list)
    for schedule in scenario.schedules:
        for supply in schedule.supply(scenario.duration):
            supplies[supply.link].append(supply)
    for link in scenario.links:
        its = supplies[link.number] if link.is_scheduled else [Supply(link.number, 1.0, 1.0)]
        for sender, receiver in link.hops():
            capacities = {
                size: sum(_packets_per_second(link, sender, each, size) for each in its)
                for size in sizes
            }
            ends = link.ends[sender], link.ends[receiver]
            if can_link(ends[0].role, ends[1].role):
                resource = (link.number, 0 if link.contention else sender)
                yield Hop(ends[0].number, ends[1].number, resource, capacities)


def _packets_per_second(link: Link, sender: int, supply: Supply, size: int) -> float:
    air = (supply.airs or link.airs)[sender]
    if air.mean_loss >= 1 or not supply.per_second:
        return 0.0
    each = seconds_for(size, air, link.mtu, link.contention)
    by_time = supply.seconds / each if each else inf
    by_count = link.packets * (1 - air.mean_loss) / frames_for(size, link.mtu)[0]
    if supply.is_exponential and by_time < inf:
        return supply.per_second * by_time * -expm1(-by_count / by_time)
    return supply.per_second * min(by_time, by_count)
