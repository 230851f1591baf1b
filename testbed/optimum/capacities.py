"""What a scenario's links can carry in the long run, as the hops of a linear programme."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from math import expm1, inf
from typing import NamedTuple

from ferryd.protocol.common.settings import can_link
from ferryd.scheduler.mobility.itinerary import Route
from ferryd.testbed.channel.payload import frames_for, path_bytes_for, seconds_for
from ferryd.testbed.scenario.model import Charter, Link, Scenario, Supply

from .linear_programme import Demand, Hop, Passage


class _Resource(NamedTuple):
    link: int
    sender: int  # its place; 0 for any on a channel
    route: str = ""


def passage(charter: Charter, route: Route) -> Passage:
    return Passage(charter.mobile.name, route.name, route.duty, route.cost / route.seconds)


def passages(scenario: Scenario) -> list[Passage]:
    return [passage(each, route) for each in scenario.charters for route in each.itinerary.routes]


def hops(scenario: Scenario, sizes: set[int]) -> list[Hop]:
    chosen = (
        hop
        for charter in scenario.charters
        for route in charter.itinerary.routes
        for hop in _calls(scenario, charter, route, sizes)
    )
    return [*_given(scenario, sizes), *chosen]


def call_packets(scenario: Scenario, charter: Charter, route: Route) -> int | None:
    """What the poorest of a route's calls moves, of the flows' largest packets."""
    size = max((flow.header_bytes + flow.size for flow in scenario.flows), default=1000)
    calls = (
        Supply(charter.links[stop], 1.0, charter.stays[route.name]) for stop in route.stop_keys
    )
    links = scenario.links
    moved = [_packets_per_second(links[c.link], end, c, size) for c in calls for end in (0, 1)]
    least = min([route.packets or inf, *moved])
    return max(round(least), 1) if least < inf else None


def describe(scenario: Scenario, limit: Hashable) -> str:
    """Anything that can hold a load back."""
    match limit:
        case Demand(ways=[(start, goal), *_]):
            source, destination = scenario.nodes[start - 1], scenario.nodes[goal - 1]
            return f"the lack of any way from {source.name} to {destination.name}"
        case Passage(mobile, route):
            return f"the duty of {mobile} on {route}"
        case _Resource(number, place, route):
            link = scenario.links[number]
            if link.contention:
                return f"the channel {link.name}"
            sender, receiver = link.ends[place], link.ends[1 - place]
            if not route:
                return f"the link {link.name}, from {sender.name}"
            if any(charter.mobile == receiver for charter in scenario.charters):
                return f"the pick-ups of {receiver.name} at {sender.name}"
            return f"the drop-offs of {sender.name} at {receiver.name}"
    return f"the time of {limit}"


def _given(scenario: Scenario, sizes: set[int]) -> Iterator[Hop]:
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
                resource = _Resource(link.number, 0 if link.contention else sender)
                yield Hop(ends[0].number, ends[1].number, resource, capacities)


def _calls(scenario: Scenario, charter: Charter, route: Route, sizes: set[int]) -> Iterator[Hop]:
    """As they would be if the mobile gave all of its time to the route."""
    for stop, calls in Counter(route.stop_keys).items():
        link = scenario.links[charter.links[stop]]
        supply = Supply(link.number, calls / route.seconds, charter.stays[route.name])
        counts = {size: max(frames_for(size, 1500)[0], 1) for size in sizes}  # as so many packets
        for sender, receiver in link.hops():
            capacities = {
                size: min(
                    _packets_per_second(link, sender, supply, size),
                    supply.per_second * (route.packets or inf) / count,
                )
                for size, count in counts.items()
            }
            cost = route.pickup_cost(stop) * (link.ends[receiver] == charter.mobile)
            yield Hop(
                link.ends[sender].number,
                link.ends[receiver].number,
                _Resource(link.number, sender, route.name),
                capacities,
                passage(charter, route),
                {size: cost * count for size, count in counts.items()},
            )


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
