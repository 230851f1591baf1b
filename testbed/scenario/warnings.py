"""Warns of scenarios that are valid but probably mistaken, and would give puzzling results."""

from collections.abc import Iterator
from math import inf

from ferryd.daemon.common.units import format_count, format_duration
from ferryd.protocol.security.handshake import MAX_ROUND_TRIP_SECONDS

from .model import FlowKind, Scenario
from .schedules import ListedSchedule

MIN_UNAIDED_BITS_PER_SECOND = 1200
"""A slower link draws a warning unless its nodes are told its rate. It is the slowest that ferryd
is made to find out by itself."""


def find_warnings(scenario: Scenario) -> Iterator[str]:
    plans = (each for each in scenario.schedules if isinstance(each, ListedSchedule))
    profiles = [(link, link.profiles) for link in scenario.links]
    profiles += [
        (scenario.links[w.link], w.profiles) for p in plans for w in p.listed if w.profiles
    ]
    far = (
        link.name
        for link, directions in profiles
        if directions[0].delay + directions[1].delay >= MAX_ROUND_TRIP_SECONDS
    )
    if name := next(far, None):
        yield (
            f"link {name} has a round trip of {format_duration(MAX_ROUND_TRIP_SECONDS)} or more, "
            "which is too long for ferryd's handshake; lower its 'delay'"
        )
    slow = (
        link.name
        for link, directions in profiles
        if not (link.serial or link.rate_hint)
        and any(each.bytes_per_second * 8 < MIN_UNAIDED_BITS_PER_SECOND for each in directions)
    )
    if name := next(slow, None):
        yield (
            f"link {name} is slower than {MIN_UNAIDED_BITS_PER_SECOND:,} bit/s, so beacons alone "
            "may fill it; raise its 'rate', or set 'rate_hint' on its [[link]]"
        )
    if scenario.schedules and not any(map(scenario.begins_in_time, scenario.schedules)):
        first = min(map(scenario.first_contact, scenario.schedules))
        yield (
            "no contact ever takes place; raise 'duration' or a walk's 'range', or lower 'miss'"
            if first == inf
            else f"the first contact is at {format_duration(first)}, when 'duration' is over; "
            "change that, or 'start', or a plan's 'skip'"
        )
    for chooser in scenario.route_choosers:
        patience = chooser.itinerary.patience_seconds
        short_lived = (f for f in scenario.flows if f.source.settings.lifetime_seconds < patience)
        if flow := next((flow for flow in short_lived if flow.kind is not FlowKind.FILE), None):
            yield (
                f"packets of {flow.name} may expire, since {chooser.mobile.name} may leave them "
                f"for {format_duration(patience)}; raise 'routing.lifetime'"
            )
    starts = [outage.start for outage in scenario.outages] + [cut.start for cut in scenario.cuts]
    if late := sum(start >= scenario.duration for start in starts):
        yield f"'duration' is over before {format_count(late, 'fault')}"
    if late := sum(flow.start >= scenario.duration for flow in scenario.flows):
        yield f"'duration' is over before {format_count(late, 'flow')}"
