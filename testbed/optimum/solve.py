"""The rates that maximise the sum of weight times log(rate), whatever the algorithm.

Traffic is a fluid, which may split over any ways and wait for any time. Each link or channel has
its share of time to give, and a contact counts by its average over the long run. Flows with a rate
of their own come first, and the elastic ones share the rest. Faults are left out. A mobile that
chooses its routes shares its time among them, and does so at the least cost.
"""

from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Any, NamedTuple

from ferryd.testbed.scenario.model import Flow, FlowKind, Scenario

from . import capacities, min_cost
from .fair_rates import fair_rates
from .linear_programme import Demand, Hop

_ROUNDING = 1e-4
_CHUNK_EQUIVALENT_BYTES = 16_000
"""A file's chunks cost a link about what packets of this size would."""


class Phase(NamedTuple):
    """A time in which the same flows are sending."""

    start: float
    end: float
    rates: dict[str, float]  # of payload; infinite if nothing limits it


class Overload(NamedTuple):
    start: float
    share: float  # of every flow with a rate of its own, that could be carried
    limits: list[str]


@dataclass(frozen=True)
class Optimum:
    scenario: Scenario
    phases: list[Phase]
    measured_seconds: float
    measured_bytes: dict[str, float]
    hops: list[Hop]

    def rate(self, flow: str) -> float | None:
        """The mean after the warm-up, or None if nothing limits it."""
        size, seconds = self.measured_bytes[flow], self.measured_seconds
        rate = size / seconds if seconds else size and inf
        return _rounded(rate) if rate < inf else None

    @cached_property
    def mobility(self) -> dict[str, Any]:
        """The least cost at which those rates can be had, as a mean after the warm-up."""
        scenario, passages = self.scenario, capacities.passages(self.scenario)
        phases = [phase for phase in self.phases if phase.end > scenario.warmup]
        phases = phases or [Phase(0.0, scenario.duration, {})]  # then there are only the duties
        cost, shares = 0.0, dict.fromkeys(passages, 0.0)
        for start, end, rates in phases:
            flows = [flow for flow in scenario.flows if flow.name in rates]
            packets = [rates[flow.name] / _payload(flow) for flow in flows]
            haul = min_cost.cheapest(self.hops, list(map(_demand, flows)), packets, passages)
            weight = (end - max(start, scenario.warmup)) / (phases[-1].end - scenario.warmup)
            cost += weight * haul.cost_per_second
            shares = {each: share + weight * haul.shares[each] for each, share in shares.items()}
        return {
            "cost_per_minute": _rounded(60 * cost),
            "route_share": {
                charter.label(route, len(scenario.charters)): round(
                    shares[capacities.passage(charter, route)], 5
                )
                for charter in scenario.charters
                for route in charter.itinerary.routes
            },
        }

    @cached_property
    def overload(self) -> Overload | None:
        """The first time that flows with a rate of their own ask for more than can be carried."""
        scenario = self.scenario
        for start, _, rates in self.phases:
            paced = [flow for flow in scenario.flows if flow.interval and flow.name in rates]
            if any(rates[f.name] < (1 - _ROUNDING) * f.size / f.interval for f in paced):
                demands, passages = list(map(_demand, paced)), capacities.passages(scenario)
                share, limits = min_cost.bottleneck(self.hops, demands, passages)
                named = dict.fromkeys(capacities.describe(scenario, limit) for limit in limits)
                if share < 1 - _ROUNDING:  # or else a burst has taken its turn
                    return Overload(start, _rounded(share), list(named))
        return None

    def document(self) -> dict[str, Any]:
        return {
            "version": 1,
            "scenario": self.scenario.name,
            "flows": {f.name: {"bytes_per_second": self.rate(f.name)} for f in self.scenario.flows},
            **({"mobility": self.mobility} if self.scenario.charters else {}),
            **({"overload": self.overload._asdict()} if self.overload else {}),
        }


def solve(scenario: Scenario) -> Optimum:
    """Like a run, it ends early once every flow has arrived whole."""
    hops = capacities.hops(scenario, set(map(_packet_bytes, scenario.flows)))
    passages = capacities.passages(scenario)
    left = {flow: flow.count * flow.size if flow.size else 0.0 for flow in scenario.flows}
    measured = {flow.name: 0.0 for flow in scenario.flows}
    times = {time for flow in left for time in (flow.start, flow.stop)}
    times |= {scenario.warmup, scenario.duration}
    phases, now = [], 0.0
    while now < scenario.duration and any(left.values()):
        active = [flow for flow in left if left[flow] and flow.start <= now < flow.stop]
        packets = fair_rates(hops, list(map(_demand, active)), passages)
        rates = {f.name: rate * _payload(f) for f, rate in zip(active, packets, strict=True)}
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
    return Optimum(scenario, phases, max(now - scenario.warmup, 0.0), measured, hops)


def _rounded(figure: float) -> float:
    return float(f"{figure:.5g}")


def _packet_bytes(flow: Flow) -> int:
    return _CHUNK_EQUIVALENT_BYTES if flow.kind is FlowKind.FILE else flow.header_bytes + flow.size


def _demand(flow: Flow) -> Demand:
    most = flow.size / flow.interval if flow.interval else inf
    size, ends = _packet_bytes(flow), (flow.source.number, flow.destination.number)
    ways = (ends, ends[::-1]) if flow.kind is FlowKind.PING else (ends,)
    return Demand(ways, size, flow.weight, most / _payload(flow), flow.kind is FlowKind.ELASTIC)


def _payload(flow: Flow) -> int:
    return _CHUNK_EQUIVALENT_BYTES if flow.kind is FlowKind.FILE else flow.size
