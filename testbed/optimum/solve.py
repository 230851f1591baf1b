"""Computes a scenario's optimum: the rates that maximise the sum of weight times log(rate).

Traffic is a fluid, which may split over any routes and wait for any time. All senders on a channel
or on one direction of a link share its time, and an intermittent link counts at its long-run
average capacity. Inelastic flows are served first, and the elastic ones share the rest. Faults are
left out. A mobile (data mule) that chooses its vehicle routes divides its time among them at the
minimum cost.
"""

from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Any, NamedTuple

from ferryd.testbed.scenario.model import Flow, FlowKind, Scenario

from . import capacities, min_cost
from .fair_rates import fair_rates
from .linear_programme import Demand, Hop

_OVERLOAD_TOLERANCE = 1e-4
"""A flow that falls short of its rate by less than this share is not overloaded: the shortfall is
taken for the solver's rounding."""
_CHUNK_EQUIVALENT_BYTES = 16_000
"""A file is modelled as packets of this many bytes. They load a link about as much as the file's
real 16 KiB chunks do."""


class Phase(NamedTuple):
    """A period in which the set of sending flows does not change."""

    start: float
    end: float
    rates: dict[str, float]  # payload bytes a second, by flow; infinite if unlimited


class Overload(NamedTuple):
    """A period in which the fixed-rate flows offer more than the network can carry."""

    start: float
    share: float  # the share of every fixed-rate flow that could be carried
    limits: list[str]  # the bottlenecks, in words


@dataclass(frozen=True)
class Optimum:
    scenario: Scenario
    phases: list[Phase]
    measured_seconds: float
    measured_bytes: dict[str, float]
    hops: list[Hop]

    def rate(self, flow: str) -> float | None:
        """Return a flow's mean payload bytes a second after the warm-up, or None if unlimited."""
        size, seconds = self.measured_bytes[flow], self.measured_seconds
        rate = size / seconds if seconds else size and inf
        return _rounded(rate) if rate < inf else None

    @cached_property
    def mobility(self) -> dict[str, Any]:
        """The mobiles' minimum cost of carrying the optimal rates, and the share of time that each
        vehicle route then gets. Both are averaged over the time after the warm-up."""
        scenario, route_options = self.scenario, capacities.route_options(self.scenario)
        phases = [phase for phase in self.phases if phase.end > scenario.warmup]
        # With no flows, the only cost is that of giving each route its minimum share of time.
        phases = phases or [Phase(0.0, scenario.duration, {})]
        cost, shares = 0.0, dict.fromkeys(route_options, 0.0)
        for start, end, rates in phases:
            flows = [flow for flow in scenario.flows if flow.name in rates]
            packets = [rates[flow.name] / _payload(flow) for flow in flows]
            solution = min_cost.cheapest(
                self.hops, list(map(_demand, flows)), packets, route_options
            )
            weight = (end - max(start, scenario.warmup)) / (phases[-1].end - scenario.warmup)
            cost += weight * solution.cost_per_second
            shares = {
                each: share + weight * solution.shares[each] for each, share in shares.items()
            }
        return {
            "cost_per_minute": _rounded(60 * cost),
            "route_share": {
                chooser.label(route, len(scenario.route_choosers)): round(
                    shares[capacities.route_option(chooser, route)], 5
                )
                for chooser in scenario.route_choosers
                for route in chooser.itinerary.routes
            },
        }

    @cached_property
    def overload(self) -> Overload | None:
        """The first phase in which the fixed-rate flows offer more than can be carried, if any."""
        scenario = self.scenario
        for start, _, rates in self.phases:
            paced = [flow for flow in scenario.flows if flow.interval and flow.name in rates]
            if any(rates[f.name] < (1 - _OVERLOAD_TOLERANCE) * f.size / f.interval for f in paced):
                demands, route_options = (
                    list(map(_demand, paced)),
                    capacities.route_options(scenario),
                )
                share, limits = min_cost.bottleneck(self.hops, demands, route_options)
                named = dict.fromkeys(capacities.describe(scenario, limit) for limit in limits)
                # If the fixed-rate flows fit by themselves, they fell short only because they
                # shared the network with an unpaced burst, and that is not an overload.
                if share < 1 - _OVERLOAD_TOLERANCE:
                    return Overload(start, _rounded(share), list(named))
        return None

    def document(self) -> dict[str, Any]:
        return {
            "version": 1,
            "scenario": self.scenario.name,
            "flows": {f.name: {"bytes_per_second": self.rate(f.name)} for f in self.scenario.flows},
            **({"mobility": self.mobility} if self.scenario.route_choosers else {}),
            **({"overload": self.overload._asdict()} if self.overload else {}),
        }


def solve(scenario: Scenario) -> Optimum:
    """Solve each phase (a period with a fixed set of flows) in turn. As in a real run, time ends
    early once every flow is delivered in full."""
    hops = capacities.hops(scenario, set(map(_packet_bytes, scenario.flows)))
    route_options = capacities.route_options(scenario)
    left = {flow: flow.count * flow.size if flow.size else 0.0 for flow in scenario.flows}
    measured = {flow.name: 0.0 for flow in scenario.flows}
    times = {time for flow in left for time in (flow.start, flow.stop)}
    times |= {scenario.warmup, scenario.duration}
    phases, now = [], 0.0
    while now < scenario.duration and any(left.values()):
        active = [flow for flow in left if left[flow] and flow.start <= now < flow.stop]
        packets = fair_rates(hops, list(map(_demand, active)), route_options)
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


def _rounded(value: float) -> float:
    """Round to five significant digits."""
    return float(f"{value:.5g}")


def _packet_bytes(flow: Flow) -> int:
    return _CHUNK_EQUIVALENT_BYTES if flow.kind is FlowKind.FILE else flow.header_bytes + flow.size


def _demand(flow: Flow) -> Demand:
    max_rate = flow.size / flow.interval if flow.interval else inf
    size, ends = _packet_bytes(flow), (flow.source.number, flow.destination.number)
    node_pairs = (ends, ends[::-1]) if flow.kind is FlowKind.PING else (ends,)
    return Demand(
        node_pairs, size, flow.weight, max_rate / _payload(flow), flow.kind is FlowKind.ELASTIC
    )


def _payload(flow: Flow) -> int:
    return _CHUNK_EQUIVALENT_BYTES if flow.kind is FlowKind.FILE else flow.size
