"""A scenario as real daemons and links must have it, where its time runs faster than the clock."""

from dataclasses import replace

from ferryd.protocol.common.settings import Settings
from ferryd.testbed.channel.parameters import Air, Condition
from ferryd.testbed.scenario.model import Charter, Link, Scenario

MIN_STAY_SECONDS = 0.25
MAX_STAY_SHARE = 0.8
"""A handshake takes no less time for the hurry. So a mobile that chooses its routes stays for the
first at least, on the real clock, unless that is more than the second of the time for a stop."""
_MIN_SETTING_SECONDS = 0.1


def settings(usual: Settings, speed: float) -> Settings:
    def sooner(seconds: float) -> float:
        return max(seconds / speed, _MIN_SETTING_SECONDS)

    return replace(
        usual,
        lifetime_seconds=sooner(usual.lifetime_seconds),
        tuning=replace(usual.tuning, period_seconds=sooner(usual.tuning.period_seconds)),
        itinerary=usual.itinerary and usual.itinerary.time_scaled(speed),
    )


def cabled(scenario: Scenario) -> Scenario:
    return replace(scenario, links=tuple(_link(link, scenario.speed) for link in scenario.links))


def condition(link: Link, usual: Condition, speed: float) -> tuple[Link, Condition]:
    return _link(link, speed), replace(usual, airs=tuple(_air(air, speed) for air in usual.airs))


def lingering(charter: Charter, speed: float) -> Charter:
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
