"""Reads the mobiles that choose their routes: [[route]] and [mobility]."""

from collections import defaultdict

from ferryd.daemon.common.units import format_duration
from ferryd.daemon.config.mobility import MOBILITY_KEYS, ROUTE_KEYS, read_itinerary
from ferryd.daemon.config.toml_table import Table
from ferryd.protocol.common.settings import Role
from ferryd.scheduler.mobility.itinerary import MAX_ROUTES, Route

from .conditions import AIR_KEYS
from .links import Wiring
from .model import Charter, Node
from .values import Roster, contact_span, span

MAX_TABLES = 1000
_MOBILITY_KEYS = (*MOBILITY_KEYS, "start", "stay", "silent", *AIR_KEYS, "back")
_ROUTE_KEYS = (*ROUTE_KEYS, "mobile", "stay")


def read_charters(top: Table, roster: Roster, wiring: Wiring) -> tuple[Charter, ...]:
    def stops(value: object) -> tuple[str, ...]:
        nodes = roster.nodes(value)
        if any(node.role is not Role.GATEWAY for node in nodes):
            raise ValueError('must name nodes with role = "gateway"')
        return tuple(node.name for node in nodes)

    mobility, charters = top.table("mobility", _MOBILITY_KEYS), []
    for mobile, tables in _tables_by_mobile(top, roster, wiring).items():
        itinerary = read_itinerary(mobility, tables, mobile.settings, stops)
        links = {
            key: wiring.call(mobility, mobile, roster.node(name), is_chartered=True)
            for key, name in itinerary.stops.items()
        }
        stays = {
            route.name: _stay(table if "stay" in table else mobility, route)
            for route, table in zip(itinerary.routes, tables, strict=True)
        }
        charters.append(Charter(mobile, itinerary, links, stays, mobility.get("start", span, 0.0)))
    if not charters:
        top.forbid(["mobility"], "means nothing without a [[route]]")
    return tuple(charters)


def _tables_by_mobile(top: Table, roster: Roster, wiring: Wiring) -> dict[Node, list[Table]]:
    free = [node for node in roster.all if node.role is Role.MOBILE and node not in wiring.touring]
    by_mobile = defaultdict(list)
    for table in top.tables("route", _ROUTE_KEYS, MAX_TABLES):
        is_plain = len(free) == 1 and "mobile" not in table
        mobiles = free if is_plain else table.require("mobile", roster.nodes, '"drone"')
        if not mobiles or not set(mobiles) <= set(free):
            raise table.error("mobile", 'must name nodes with role = "mobile" and no [[tour]]')
        for mobile in dict.fromkeys(mobiles):
            by_mobile[mobile].append(table)
            if len(by_mobile[mobile]) > MAX_ROUTES:
                raise table.error("name", f"gives {mobile.name} more than {MAX_ROUTES} routes")
    return by_mobile


def _stay(table: Table, route: Route) -> float:
    leg = route.seconds / max(len(route.stops), 1)
    if (stay := table.get("stay", contact_span, leg / 2)) > leg:
        most = format_duration(leg)
        raise table.error("stay", f"must be at most {most}, for the stops of {route.name} to fit")
    return stay
