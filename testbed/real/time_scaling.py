"""Converts a scenario's times and rates to real time, for a lab that runs faster than real time.

`speed` is the speed-up, from the scenario's `namespaces.speed`. A mobile is a data mule. On a trip
along one of its vehicle routes, it visits each of the route's stops (gateways).
"""

from dataclasses import replace

from ferryd.protocol.common.settings import Settings
from ferryd.testbed.channel.parameters import LinkCondition, LinkProfile
from ferryd.testbed.scenario.model import Link, RouteChooser, Scenario

MIN_STAY_SECONDS = 0.25
"""Shortest visit, in real time, of a mobile that chooses its routes. Handshakes are not sped up, so
a much shorter visit could end before any data moves."""
MAX_STAY_SHARE = 0.8
"""A visit is lengthened to at most this share of the trip's time per stop, so that a gap remains
between visits."""
_MIN_SETTING_SECONDS = 0.1
"""Floor on the settings `routing.lifetime` and `routing.period` after scaling, in real seconds. The
daemon accepts nothing shorter."""
_MAX_RATE = 12.5e9
"""Ceiling on a link's `rate` after scaling, in bytes a second. The daemon accepts no more."""


def settings(unscaled: Settings, speed: float) -> Settings:
    """A node's settings, with the packet lifetime, the interval between routing decisions and the
    vehicle routes' durations divided by `speed`, and its links' rates multiplied by it."""

    def scaled(seconds: float) -> float:
        return max(seconds / speed, _MIN_SETTING_SECONDS)

    return replace(
        unscaled,
        lifetime_seconds=scaled(unscaled.lifetime_seconds),
        tuning=replace(unscaled.tuning, period_seconds=scaled(unscaled.tuning.period_seconds)),
        rates=tuple((name, min(rate * speed, _MAX_RATE)) for name, rate in unscaled.rates),
        itinerary=unscaled.itinerary and unscaled.itinerary.time_scaled(speed),
    )


def scaled_scenario(scenario: Scenario) -> Scenario:
    """The scenario with its links' rates and delays converted to real time."""
    return replace(scenario, links=tuple(_link(link, scenario.speed) for link in scenario.links))


def condition(link: Link, unscaled: LinkCondition, speed: float) -> tuple[Link, LinkCondition]:
    """A link and its current state, with their rates and delays converted to real time."""
    return _link(link, speed), replace(
        unscaled, profiles=tuple(_air(profile, speed) for profile in unscaled.profiles)
    )


def with_minimum_stays(chooser: RouteChooser, speed: float) -> RouteChooser:
    """Return `chooser` with each short visit lengthened to `MIN_STAY_SECONDS` of real time, as far
    as `MAX_STAY_SHARE` allows."""
    stays = {
        route.name: max(
            chooser.stays[route.name],
            min(MIN_STAY_SECONDS * speed, MAX_STAY_SHARE * route.seconds / len(route.stops)),
        )
        for route in chooser.itinerary.routes
        if route.stops
    }
    return replace(chooser, stays=stays)


def _link(link: Link, speed: float) -> Link:
    contention = link.contention and replace(link.contention, slot=link.contention.slot / speed)
    return replace(
        link,
        profiles=tuple(_air(profile, speed) for profile in link.profiles),
        contention=contention,
        turnaround=link.turnaround and link.turnaround / speed,
    )


def _air(profile: LinkProfile, speed: float) -> LinkProfile:
    fading = profile.fading and replace(
        profile.fading,
        min_hold=profile.fading.min_hold / speed,
        max_hold=profile.fading.max_hold / speed,
    )
    return replace(
        profile,
        bytes_per_second=profile.bytes_per_second * speed,
        delay=profile.delay / speed,
        jitter=profile.jitter / speed,
        fading=fading,
    )
