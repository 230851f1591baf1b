"""What a scenario may say, but can hardly mean: each would give an empty result unexplained."""

from collections.abc import Iterator

from ferryd.daemon.common.units import format_count, format_duration
from ferryd.protocol.security.handshake import HALF_OPEN_SECONDS

from .model import FlowKind, Scenario
from .schedules import Listed

BEACON_BITS_PER_SECOND = 5000
"""What a mobile's beacons take, and twice what a busy node's do."""


def doubts(scenario: Scenario) -> Iterator[str]:
    plans = (each for each in scenario.schedules if isinstance(each, Listed))
    airs = [(link.name, link.airs) for link in scenario.links]
    airs += [(scenario.links[w.link].name, w.airs) for p in plans for w in p.listed if w.airs]
    far = (name for name, ways in airs if ways[0].delay + ways[1].delay >= HALF_OPEN_SECONDS)
    if name := next(far, None):
        yield (
            f"link {name} has a round trip of {HALF_OPEN_SECONDS:g} s or more, which is too long "
            "for ferryd's handshake; lower its 'delay'"
        )
    least = BEACON_BITS_PER_SECOND / 8
    slow = (name for name, ways in airs if any(air.bytes_per_second < least for air in ways))
    if name := next(slow, None):
        yield (
            f"link {name} is slower than {BEACON_BITS_PER_SECOND / 1000:g} kbit/s, so beacons "
            "alone may fill it; raise its 'rate'"
        )
    if scenario.schedules and not any(map(scenario.begins_in_time, scenario.schedules)):
        first = min(next(each.windows(scenario.seed)).start for each in scenario.schedules)
        yield (
            f"the first contact is at {format_duration(first)}, when 'duration' is over; "
            "change that, or 'start', or a plan's 'skip'"
        )
    for charter in scenario.charters:
        patience = charter.itinerary.patience_seconds
        brief = (f for f in scenario.flows if f.source.settings.lifetime_seconds < patience)
        if flow := next((flow for flow in brief if flow.kind is not FlowKind.FILE), None):
            yield (
                f"packets of {flow.name} may expire, since {charter.mobile.name} may leave them "
                f"for {format_duration(patience)}; raise 'routing.lifetime'"
            )
    starts = [outage.start for outage in scenario.outages] + [cut.start for cut in scenario.cuts]
    if late := sum(start >= scenario.duration for start in starts):
        yield f"'duration' is over before {format_count(late, 'fault')}"
