"""A scenario's file: nodes, the links between them, the mobiles' tours, and flows.

docs/lab.md is its reference.
"""

from dataclasses import dataclass
from importlib import resources
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path
from typing import Any

from ferryd.daemon import config, tables
from ferryd.daemon.tables import Parser, Table, between, one_of, one_or_more, text, whole_number
from ferryd.daemon.units import parse_duration, parse_rate, parse_size
from ferryd.protocol.names import node_id
from ferryd.protocol.settings import Role, can_link

MAX_NODES = 250
MAX_LINKS = 1000
MAX_STOPS = 100
MAX_FLOWS = 100

_NETWORK = IPv4Address("10.77.0.0")
_NETWORK6 = IPv6Address("fd77::")
_span = between(parse_duration, "0s", "7 days")


@dataclass(frozen=True, slots=True)
class Node:
    name: str
    role: Role
    cluster: str
    number: int  # its place in the file, from 1

    def address(self, *, ipv6: bool = False) -> str:
        return str((_NETWORK6 if ipv6 else _NETWORK) + self.number)


@dataclass(frozen=True, slots=True)
class Link:
    ends: tuple[Node, ...]
    bytes_per_second: float | None


@dataclass(frozen=True, slots=True)
class Tour:
    """A mobile calls at each stop in turn, round and round."""

    mobile: Node
    stops: tuple[Node, ...]
    start: float
    stay: float
    travel: float
    bytes_per_second: float | None

    def stop_at(self, seconds: float) -> Node | None:
        """Where the mobile is, or None while it travels."""
        leg, since_arrival = divmod(seconds - self.start, self.stay + self.travel)
        is_there = leg >= 0 and since_arrival < self.stay
        return self.stops[int(leg) % len(self.stops)] if is_there else None


@dataclass(frozen=True, slots=True)
class Flow:
    name: str
    kind: str
    source: Node
    destination: Node
    ipv6: bool
    start: float
    count: int
    interval: float
    size: int


@dataclass(frozen=True, slots=True)
class Scenario:
    name: str
    description: str
    duration: float
    nodes: tuple[Node, ...]
    links: tuple[Link, ...]
    tours: tuple[Tour, ...]
    flows: tuple[Flow, ...]


def built_in() -> dict[str, Path]:
    folder = resources.files("ferryd.configs.scenarios")
    files = sorted(Path(str(file)) for file in folder.iterdir() if file.name.endswith(".toml"))
    return {file.stem: file for file in files}


def load(name_or_file: str) -> Scenario:
    known = built_in()
    file = known.get(name_or_file, Path(name_or_file))
    top = tables.load(
        file,
        ("description", "duration", "node", "link", "tour", "flow"),
        "nor is it a built-in scenario; " + tables.suggestion(name_or_file, known, "those are"),
    )
    nodes = _nodes(top)

    def node(value: object) -> Node:
        if found := nodes.get(node_id(config.name(value))):
            return found
        names = [each.name for each in nodes.values()]
        raise ValueError(f"must name a node; {tables.suggestion(text(value), names, 'those are')}")

    duration = top.get("duration", between(parse_duration, "1s", "7 days"), 60.0)
    return Scenario(
        name=file.stem,
        description=top.get("description", text, ""),
        duration=duration,
        nodes=tuple(nodes.values()),
        links=_links(top, node),
        tours=_tours(top, node),
        flows=_flows(top, node, duration),
    )


def _nodes(top: Table) -> dict[bytes, Node]:
    nodes: dict[bytes, Node] = {}
    for table in top.tables("node", ("name", "role", "cluster"), MAX_NODES):
        name = table.require("name", config.name, '"west-gw"')
        if node_id(name) in nodes:
            raise table.error("name", f"is {name}, like an earlier node's; choose another")
        nodes[node_id(name)] = Node(name, *config.role_and_cluster(table), len(nodes) + 1)
    if not nodes:
        raise top.error("node", "is missing; add a [[node]] for each")
    return nodes


def _links(top: Table, node: Parser[Node]) -> tuple[Link, ...]:
    links: dict[frozenset[Node], Link] = {}
    for table in top.tables("link", ("between", "rate"), MAX_LINKS):
        ends = table.require("between", one_or_more(node, 2), '["west", "west-gw"]')
        if len(set(ends)) != 2:
            raise table.error("between", "must name two different nodes")
        if not can_link(ends[0].role, ends[1].role):
            raise table.error("between", "joins a mobile to something other than a gateway")
        if frozenset(ends) in links:
            raise table.error("between", "repeats an earlier link; remove one")
        links[frozenset(ends)] = Link(ends, _rate(table))
    return tuple(links.values())


def _tours(top: Table, node: Parser[Node]) -> tuple[Tour, ...]:
    tours: dict[Node, Tour] = {}
    keys = ("mobile", "stops", "start", "stay", "travel", "rate")
    for table in top.tables("tour", keys, MAX_NODES):
        mobile = table.require("mobile", node, '"bus"')
        stops = table.require("stops", one_or_more(node, MAX_STOPS), '["west-gw", "east-gw"]')
        if mobile.role is not Role.MOBILE or mobile in tours:
            raise table.error("mobile", 'must name a node with role = "mobile" and no other tour')
        if not stops or any(stop.role is not Role.GATEWAY for stop in stops):
            raise table.error("stops", 'must name nodes with role = "gateway"')
        tours[mobile] = Tour(
            mobile,
            stops,
            start=table.get("start", _span, 0.0),
            stay=table.require("stay", between(parse_duration, "200ms", "7 days"), '"3s"'),
            travel=table.require("travel", _span, '"2s"'),
            bytes_per_second=_rate(table),
        )
    return tuple(tours.values())


def _flows(top: Table, node: Parser[Node], duration: float) -> tuple[Flow, ...]:
    flows: dict[str, Flow] = {}
    keys = ("name", "kind", "from", "to", "ip", "start", "count", "interval", "size")
    for table in top.tables("flow", keys, MAX_FLOWS):
        kind = table.get("kind", one_of({kind: kind for kind in ("udp", "ping", "file")}), "udp")
        is_file, count = kind == "file", whole_number(1, 65535)
        for key in ("ip", "interval"):
            if is_file and key in table:
                raise table.error(key, "means nothing for files; remove it")
        sizes = ("0B", "1GB") if is_file else ("16B", "65000B")
        interval = between(parse_duration, "10ms" if kind == "ping" else "0s", "10 min")
        flow = Flow(
            name=table.require("name", config.name, '"survey"'),
            kind=kind,
            source=table.require("from", node, '"west"'),
            destination=table.require("to", node, '"east"'),
            ipv6=table.get("ip", _is_ipv6, False),
            start=table.get("start", _span, 0.0),
            count=table.get("count", count, 1)
            if is_file
            else table.require("count", count, "1000"),
            interval=table.get("interval", interval, 1.0 if kind == "ping" else 0.0),
            size=table.get("size", between(parse_size, *sizes), 1000),
        )
        if flow.name in flows:
            raise table.error("name", f"is {flow.name}, like an earlier flow's; choose another")
        if flow.source == flow.destination:
            raise table.error("to", "must differ from 'from'")
        if flow.start >= duration:
            raise table.error("start", f"must be before the end of the run, at {duration:g} s")
        flows[flow.name] = flow
    return tuple(flows.values())


def _rate(table: Table) -> float | None:
    return table.get("rate", between(parse_rate, "1kbit", "10Gbit"), None)


def _is_ipv6(value: Any) -> bool:
    if value not in (4, 6):
        raise ValueError("must be 4 or 6")
    return bool(value == 6)
