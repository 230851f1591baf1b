"""Turns a scenario's links into the hops of a linear programme, with their long-run capacities.

A *hop* is a directed edge between two nodes. A *route* is a tour on which a mobile (data mule)
visits gateways, and a *channel* is a link whose nodes all contend for the same airtime.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from math import expm1, inf
from typing import NamedTuple

from ferryd.scheduler.mobility.itinerary import Route
from ferryd.testbed.channel.payload import frames_for, path_bytes_for, seconds_for
from ferryd.testbed.scenario.model import Link, MeanContacts, RouteChooser, Scenario

from .linear_programme import Demand, Hop, RouteOption


class _Resource(NamedTuple):
    """Airtime that hops share: one direction of a link, or a whole channel."""

    link: int
    sender: int  # the sender's index among the link's ends; always 0 on a channel
    route: str = ""  # the vehicle route's name if a route-choosing mobile uses the link, else empty


def route_option(chooser: RouteChooser, route: Route) -> RouteOption:
    return RouteOption(chooser.mobile.name, route.name, route.duty, route.cost / route.seconds)


def route_options(scenario: Scenario) -> list[RouteOption]:
    return [
        route_option(each, route)
        for each in scenario.route_choosers
        for route in each.itinerary.routes
    ]


def hops(scenario: Scenario, sizes: set[int]) -> list[Hop]:
    """Return every hop of the scenario, with its capacity for each packet size in `sizes`."""
    visit_hops = (
        hop
        for chooser in scenario.route_choosers
        for route in chooser.itinerary.routes
        for hop in _visit_hops(scenario, chooser, route, sizes)
    )
    return [*_fixed_hops(scenario, sizes), *visit_hops]


def visit_packets(scenario: Scenario, chooser: RouteChooser, route: Route) -> int | None:
    """Return the capacity of the route's most limited visit, or None if no visit is limited.

    The capacity is in packets of the largest size that any flow sends.
    """
    size = max((flow.header_bytes + flow.size for flow in scenario.flows), default=1000)
    visits = (
        MeanContacts(chooser.links[stop], 1.0, chooser.stays[route.name])
        for stop in route.stop_keys
    )
    links = scenario.links
    moved = [_packets_per_second(links[c.link], end, c, size) for c in visits for end in (0, 1)]
    fewest = min([route.packets or inf, *moved])
    return max(round(fewest), 1) if fewest < inf else None


def describe(scenario: Scenario, limit: Hashable) -> str:
    """Name a bottleneck for the user: an unreachable destination, a vehicle route's minimum share
    of time (its duty), a link, or a mobile's time."""
    match limit:
        case Demand(node_pairs=[(start, end), *_]):
            source, destination = scenario.nodes[start - 1], scenario.nodes[end - 1]
            return f"the lack of any way from {source.name} to {destination.name}"
        case RouteOption(mobile, route):
            return f"the duty of {mobile} on {route}"
        case _Resource(number, index, route):
            link = scenario.links[number]
            if _is_limited_by_duty_cycle(link):
                return f"the duty cycle of {link.ends[index].name} on {link.name}"
            if link.is_shared:
                return f"the {'channel' if link.is_channel else 'link'} {link.name}"
            sender, receiver = link.ends[index], link.ends[1 - index]
            if not route:
                return f"the link {link.name}, from {sender.name}"
            if any(chooser.mobile == receiver for chooser in scenario.route_choosers):
                return f"the pick-ups of {receiver.name} at {sender.name}"
            return f"the drop-offs of {sender.name} at {receiver.name}"
    return f"the time of {limit}"


def _fixed_hops(scenario: Scenario, sizes: set[int]) -> Iterator[Hop]:
    """Yield the hops whose capacity does not depend on any mobile's choice of route."""
    contacts_by_link: defaultdict[int, list[MeanContacts]] = defaultdict(list)
    for schedule in scenario.schedules:
        if scenario.begins_in_time(schedule):
            for mean in schedule.mean_contacts(scenario.duration, scenario.seed):
                contacts_by_link[mean.link].append(mean)
    for link in scenario.links:
        contacts = (
            contacts_by_link[link.number]
            if link.is_scheduled
            else [MeanContacts(link.number, 1.0, 1.0)]
        )
        for sender, receiver in link.hops():
            capacities = {
                size: sum(_packets_per_second(link, sender, each, size) for each in contacts)
                for size in sizes
            }
            ends = link.ends[sender], link.ends[receiver]
            if link.may_link(sender, receiver):
                is_shared = link.is_shared and not _is_limited_by_duty_cycle(link)
                resource = _Resource(link.number, 0 if is_shared else sender)
                yield Hop(ends[0].number, ends[1].number, resource, capacities)


def _visit_hops(
    scenario: Scenario, chooser: RouteChooser, route: Route, sizes: set[int]
) -> Iterator[Hop]:
    """Yield the hops of a route's visits, with the capacity that they would have if the mobile
    spent all of its time on that route."""
    for stop, visits in Counter(route.stop_keys).items():
        link = scenario.links[chooser.links[stop]]
        mean = MeanContacts(link.number, visits / route.seconds, chooser.stays[route.name])
        # A packet that needs several frames counts as that many packets, both against a visit's
        # packet limit and in pick-up costs.
        counts = {size: max(frames_for(size, 1500)[0], 1) for size in sizes}
        for sender, receiver in link.hops():
            capacities = {
                size: min(
                    _packets_per_second(link, sender, mean, size),
                    mean.per_second * (route.packets or inf) / count,
                )
                for size, count in counts.items()
            }
            cost = route.pickup_cost(stop) * (link.ends[receiver] == chooser.mobile)
            yield Hop(
                link.ends[sender].number,
                link.ends[receiver].number,
                _Resource(link.number, sender, route.name),
                capacities,
                route_option(chooser, route),
                {size: cost * count for size, count in counts.items()},
            )


def _is_limited_by_duty_cycle(link: Link) -> bool:
    """Whether each end of a serial line runs out of airtime before the line itself is full."""
    senders = len(link.ends) if link.is_shared else 1
    return bool(link.serial and link.serial.duty_cycle * senders < 1)


def _packets_per_second(link: Link, sender: int, mean: MeanContacts, size: int) -> float:
    """Return the long-run rate of `size`-byte packets from `sender` over the contacts `mean`."""
    profiles = mean.profiles or link.profiles
    if any(profile.mean_loss >= 1 for profile in profiles) or not mean.per_second:
        # Total loss stops the data even if it is only in the reverse direction, which ACKs need.
        return 0.0
    profile = profiles[sender]
    if link.path:
        size_on_path = path_bytes_for(size, link.mtu, link.path.mode)
        return profile.bytes_per_second * (1 - profile.mean_loss) / size_on_path
    if link.serial:  # frame headers and ACKs are left out, so that no run can do better
        share = link.serial.duty_cycle if _is_limited_by_duty_cycle(link) else 1.0
        rate = share * profile.bytes_per_second * (1 - profile.mean_loss)
        return mean.per_second * mean.seconds * rate / size
    airtime = seconds_for(size, profile, link.mtu, link.contention)
    by_time = mean.seconds / airtime if airtime else inf
    by_count = link.packets * (1 - profile.mean_loss) / frames_for(size, link.mtu)[0]
    if mean.is_exponential and by_time < inf:
        # The mean of min(X, by_count), where X is exponential with the mean by_time.
        return mean.per_second * by_time * -expm1(-by_count / by_time)
    return mean.per_second * min(by_time, by_count)
