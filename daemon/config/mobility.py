"""Parses the tables [[route]] and [mobility], in a node file or a lab scenario.

A *mobile* is a data mule: a node on a vehicle. Its *itinerary* holds the vehicle routes that it can
travel and the rule for choosing among them. A route's *stops* are the gateways that it visits.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from ferryd.daemon.common.units import format_duration, parse_duration, parse_share
from ferryd.protocol.common.names import check_name
from ferryd.protocol.common.settings import Mode, Role, Settings
from ferryd.scheduler.mobility.itinerary import (
    MAX_ROUTES,
    MAX_STOPS,
    MAX_STOPS_PER_ROUTE,
    Itinerary,
    Route,
    Rule,
)
from ferryd.scheduler.mobility.logbook import Reason

from .toml_table import Parser, Table, between, number, one_of, one_or_more, text, whole_number

MOBILITY_KEYS = ("rule", "k", "kappa", "patience", "packets")
"""The keys allowed in [mobility]."""
ROUTE_KEYS = ("name", "stops", "duration", "cost", "pickup_cost", "duty", "packets")
"""The keys allowed in a [[route]]. `name` must stay first: node_file.py skips it by position."""

_REASON_TEXTS = {
    Reason.SCORE: "as it has the best score",
    Reason.DUTY: "as its patrol is due",
    Reason.OVERDUE: "as a call is due at ",
    Reason.TURN: "as it is its turn",
    Reason.STARTED: "as the vehicle has set out on it",
    Reason.REST: "as no route is worth its cost yet",
}
"""The wording of each reason for choosing a vehicle route, in the log and in `ferry route`."""
_cost = number(0, 1e9)
_packets = whole_number(1, 10**9)


def reason_text(reason: str, overdue: Sequence[str]) -> str:
    """Say why a vehicle route was chosen. `overdue` names any stops that are due a visit."""
    return _REASON_TEXTS[Reason(reason)] + ", ".join(overdue)


def _name(value: object) -> str:
    return check_name(text(value))


def read_own_itinerary(top: Table, settings: Settings) -> Itinerary | None:
    """Read a mobile's vehicle routes from its node file. Return None if the file has none."""
    tables = top.tables("route", ROUTE_KEYS, MAX_ROUTES)
    if not tables:
        top.forbid(["mobility"], "means nothing without a [[route]]")
        return None
    if settings.role is not Role.MOBILE:
        raise top.error("route", 'is for a node with role = "mobile"; stations learn the routes')
    stops = one_or_more(_name, MAX_STOPS_PER_ROUTE)
    return read_itinerary(top.table("mobility", MOBILITY_KEYS), tables, settings, stops)


def read_itinerary(
    mobility: Table, tables: list[Table], settings: Settings, stops: Parser[tuple[str, ...]]
) -> Itinerary:
    """Build an itinerary from [mobility] and the [[route]] `tables`. The argument `stops` is the
    parser for each route's list of stops."""
    packets, routes = mobility.get("packets", _packets, None), list[Route]()
    if settings.mode is not Mode.CARRY:
        raise tables[0].error("name", f'names a route, but those need mode = "{Mode.CARRY}"')
    for table in tables:
        route = _route(table, stops, packets)
        if settings.name.casefold() in route.stop_keys:
            raise table.error("stops", "has this node's own name; list the gateways that it meets")
        if any(other.name.casefold() == route.name.casefold() for other in routes):
            raise table.error("name", f"is {route.name}, like an earlier route's; choose another")
        routes.append(route)
        if round(duties := sum(each.duty for each in routes), 9) > 1:
            raise table.error("duty", f"brings the duties to {duties:.0%} of the time; lower some")
        if len({key for each in routes for key in each.stop_keys}) > MAX_STOPS:
            raise table.error("stops", f"brings the stops to more than {MAX_STOPS}")
    defaults = Itinerary(tuple(routes))
    itinerary = replace(
        defaults,
        rule=mobility.get("rule", one_of({str(rule): rule for rule in Rule}), defaults.rule),
        k=mobility.get("k", number(0, 1e18), None),
        kappa=mobility.get("kappa", number(0, 1e18), None),
        patience=mobility.get("patience", between(parse_duration, "10ms", "365 days"), None),
    )
    if itinerary.patience_seconds < 0.999 * defaults.round_seconds:
        minimum = format_duration(defaults.round_seconds)
        raise mobility.error(
            "patience", f"must be at least {minimum}, the time for every route once"
        )
    return itinerary


def _route(table: Table, stops: Parser[tuple[str, ...]], packets: int | None) -> Route:
    """Read one [[route]]. `packets` is the default limit on packets moved each way in one visit."""
    route_stops = table.require("stops", stops, '["west-gw", "east-gw"]')
    if len(route_stops) > MAX_STOPS_PER_ROUTE:
        raise table.error("stops", f"must have at most {MAX_STOPS_PER_ROUTE} entries")
    return Route(
        table.require("name", _name, '"coast"'),
        route_stops,
        table.require("duration", between(parse_duration, "10ms", "45 days"), '"20 min"'),
        table.get("cost", _cost, 0.0),
        table.get("pickup_cost", _pickup_costs(route_stops), ()),
        table.get("duty", parse_share, 0.0),
        table.get("packets", _packets, packets),
    )


def _pickup_costs(stops: tuple[str, ...]) -> Callable[[object], tuple[float, ...]]:
    """Return a parser for `pickup_cost`: one number for all stops, or a table by stop name."""

    def parse(value: object) -> tuple[float, ...]:
        if not isinstance(value, dict):
            return (_cost(value),) * len(stops)
        costs = {_name(stop).casefold(): _cost(cost) for stop, cost in value.items()}
        if unknown := costs.keys() - {stop.casefold() for stop in stops}:
            raise ValueError(f"must name only this route's stops, and {min(unknown)} is none")
        return tuple(costs.get(stop.casefold(), 0.0) for stop in stops)

    return parse


def itinerary_keys(itinerary: Itinerary) -> tuple[dict[str, object], list[dict[str, object]]]:
    """Return the values of [mobility] and of each [[route]]: the inverse of `read_itinerary`."""
    routes: list[dict[str, object]] = [
        {
            "name": route.name,
            "stops": route.stops,
            "duration": route.seconds,
            "cost": route.cost,
            "pickup_cost": dict(zip(route.stops, route.pickup_costs, strict=False)),
            "duty": route.duty,
            "packets": route.packets,
        }
        for route in itinerary.routes
    ]
    mobility = {"k": itinerary.k, "kappa": itinerary.kappa, "patience": itinerary.patience}
    return {"rule": str(itinerary.rule), **mobility}, routes
