"""The rates that maximise the sum of weight times log(rate), whatever the algorithm.

Traffic is a fluid, which may split over any ways and wait for any time. Each link or channel has
its share of time to give, and a contact counts by its average over the long run. Flows with a rate
of their own come first, and the elastic ones share the rest. Faults are left out.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from math import expm1, inf
from typing import Any, NamedTuple

from ferryd.protocol.settings import can_link

from .air.payload import frames_for, path_bytes_for, seconds_for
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
    measured_seconds: float
    measured_bytes: dict[str, float]

    def rate(self, flow: str) -> float | None:
        """The mean after the warm-up, or None if nothing limits it."""
        size, seconds = self.measured_bytes[flow], self.measured_seconds
        rate = size / seconds if seconds else size and inf
        return float(f"{rate:.5g}") if rate < inf else None

    def document(self) -> dict[str, Any]:
        return {
            "version": 1,
            "scenario": self.scenario.name,
            "flows": {f.name: {"bytes_per_second": self.rate(f.name)} for f in self.scenario.flows},
        }


def solve(scenario: Scenario) -> Optimum:
    """Like a run, it ends early once every flow has arrived whole."""
    hops = list(_hops(scenario, set(map(_packet_bytes, scenario.flows))))
    left = {flow: flow.count * flow.size if flow.size else 0.0 for flow in scenario.flows}
    measured = {flow.name: 0.0 for flow in scenario.flows}
    times = {time for flow in left for time in (flow.start, flow.stop)}
    times |= {scenario.warmup, scenario.duration}
    phases, now = [], 0.0
    while now < scenario.duration and any(left.values()):
        active = [flow for flow in left if left[flow] and flow.start <= now < flow.stop]
        rates = _rates(hops, active)
        needs = {f: left[f] / rates[f.name] for f in active if rates[f.name] and left[f] < inf}
        end = min([*(time for time in times if time > now), *(now + s for s in needs.values())])
        for flow in active if end > now else needs:
            is_done = now + needs.get(flow, inf) <= end
            size = left[flow] if is_done else rates[flow.name] * (end - now)
            if left[flow] < inf:
                left[flow] = max(left[flow] - size, 0.0)
            if now >= scenario.warmup:
                measured[flow.name] += size
        if end > now:
            phases.append(Phase(now, end, rates))
        now = end
    return Optimum(scenario, phases, max(now - scenario.warmup, 0.0), measured)


def _packet_bytes(flow: Flow) -> int:
    return _CHUNK_EQUIVALENT_BYTES if flow.kind is FlowKind.FILE else flow.header_bytes + flow.size


def _rates(hops: list[Hop], flows: list[Flow]) -> dict[str, float]:
    demands = []
    for flow in flows:
        most = flow.size / flow.interval if flow.interval else inf
        size, ends = _packet_bytes(flow), (flow.source.number, flow.destination.number)
        ways = (ends, ends[::-1]) if flow.kind is FlowKind.PING else (ends,)
        is_elastic = flow.kind is FlowKind.ELASTIC
        demands.append(Demand(ways, size, flow.weight, most / _payload(flow), is_elastic))
    rates = fair_rates(hops, demands)
    return {flow.name: rate * _payload(flow) for flow, rate in zip(flows, rates, strict=True)}


def _payload(flow: Flow) -> int:
    return _CHUNK_EQUIVALENT_BYTES if flow.kind is FlowKind.FILE else flow.size


def _hops(scenario: Scenario, sizes: set[int]) -> Iterator[Hop]:
    supplies: defaultdict[int, list[Supply]] = defaultdict(list)
    for schedule in scenario.schedules:
        if scenario.begins_in_time(schedule):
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
    airs = supply.airs or link.airs
    if any(air.mean_loss >= 1 for air in airs) or not supply.per_second:  # ACKs must pass too
        return 0.0
    air = airs[sender]
    if link.path:
        size_on_path = path_bytes_for(size, link.mtu, link.path.mode)
        return air.bytes_per_second * (1 - air.mean_loss) / size_on_path
    each = seconds_for(size, air, link.mtu, link.contention)
    by_time = supply.seconds / each if each else inf
    by_count = link.packets * (1 - air.mean_loss) / frames_for(size, link.mtu)[0]
    if supply.is_exponential and by_time < inf:
        return supply.per_second * by_time * -expm1(-by_count / by_time)
    return supply.per_second * min(by_time, by_count)
