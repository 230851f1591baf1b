"""Converts a scenario's times and rates to real time, for a lab that runs at `namespaces.speed`."""

from dataclasses import replace

from ferryd.protocol.common.settings import Settings
from ferryd.testbed.channel.parameters import Air, Condition
from ferryd.testbed.scenario.model import Charter, Link, Scenario

MIN_STAY_SECONDS = 0.25
"""Shortest visit, in real time, of a mobile that chooses its routes. Handshakes are not sped up, so
a much shorter visit could end before any data moves."""
MAX_STAY_SHARE = 0.8
"""A visit is lengthened to at most this share of its stop's part of the trip, so that a gap remains
between visits."""
_MIN_SETTING_SECONDS = 0.1
"""Floor on a scaled lifetime or period, in real time. A node file accepts nothing shorter."""


def settings(unscaled: Settings, speed: float) -> Settings:
    """A node's settings, with its lifetime, period and vehicle routes shortened by `speed`."""

    def scaled(seconds: float) -> float:
        return max(seconds / speed, _MIN_SETTING_SECONDS)

    return replace(
        unscaled,
        lifetime_seconds=scaled(unscaled.lifetime_seconds),
        tuning=replace(unscaled.tuning, period_seconds=scaled(unscaled.tuning.period_seconds)),
        itinerary=unscaled.itinerary and unscaled.itinerary.time_scaled(speed),
    )


def scaled_scenario(scenario: Scenario) -> Scenario:
    """The scenario with its links' rates and delays converted to real time."""
    return replace(scenario, links=tuple(_link(link, scenario.speed) for link in scenario.links))


def condition(link: Link, unscaled: Condition, speed: float) -> tuple[Link, Condition]:
    """A link and its condition, with their rates and delays converted to real time."""
    return _link(link, speed), replace(
        unscaled, airs=tuple(_air(air, speed) for air in unscaled.airs)
    )


def with_minimum_stays(charter: Charter, speed: float) -> Charter:
    """A mobile's plan, with each visit lengthened towards `MIN_STAY_SECONDS` of real time."""
    stays = {
        route.name: max(
            charter.stays[route.name],
            min(MIN_STAY_SECONDS * speed, MAX_STAY_SHARE * route.seconds / len(route.stops)),
        )
        for route in charter.itinerary.routes
        if route.stops
    }
    return replace(charter, stays=stays)


def _link(link: Link, speed: float) -> Link:
    contention = link.contention and replace(link.contention, slot=link.contention.slot / speed)
    return replace(link, airs=tuple(_air(air, speed) for air in link.airs), contention=contention)


def _air(air: Air, speed: float) -> Air:
    fading = air.fading and replace(
        air.fading, least_hold=air.fading.least_hold / speed, most_hold=air.fading.most_hold / speed
    )
    return replace(
        air,
        bytes_per_second=air.bytes_per_second * speed,
        delay=air.delay / speed,
        jitter=air.jitter / speed,
        fading=fading,
    )
