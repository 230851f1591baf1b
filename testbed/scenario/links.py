"""Reads what joins the nodes: [[link]], [[channel]], [[tour]] and [[tunnel]]."""

from dataclasses import replace
from itertools import pairwise, permutations
from math import inf
from typing import Any

from ferryd.daemon.common.units import parse_share
from ferryd.daemon.config import node_file
from ferryd.daemon.config.toml_table import (
    Table,
    boolean,
    one_of,
    one_or_more,
    plain_key,
    whole_number,
)
from ferryd.protocol.common.settings import Role, can_link
from ferryd.testbed.channel.parameters import Air

from .conditions import (
    AIR_KEYS,
    CONTENTION_KEYS,
    read_air,
    read_both_ways,
    read_contention,
    read_mtu,
)
from .model import Link, Node, Schedule
from .schedules import Rhythm, Tour
from .tunnels import TUNNEL_KEYS, read_paths
from .values import MAX_NODES, Roster, chances, contact_span, span

MAX_LINKS = 5000
MAX_STOPS = 100

CONTACT_KEYS = ("packets", "silent")
_RHYTHM_KEYS = ("up", "down", "start", "timing")
_LINK_KEYS = ("name", "between", "along", *AIR_KEYS, "back", *_RHYTHM_KEYS, *CONTACT_KEYS)
_CHANNEL_KEYS = ("name", "nodes", "hears", *AIR_KEYS, *CONTENTION_KEYS)
_TOUR_KEYS = (
    "mobile", "stops", "start", "stay", "travel", "moves", *AIR_KEYS, "back", *CONTACT_KEYS,
)  # fmt: skip
_STEPS = {"on": 1, "stay": 0, "back": -1}


class Wiring:
    def __init__(self, top: Table, roster: Roster) -> None:
        self.links: list[Link] = []
        self.schedules: list[Schedule] = []
        self.touring: set[Node] = set()
        self._top = top
        self._roster = roster
        self._by_ends: dict[frozenset[Node], int] = {}
        self._by_name: dict[str, int] = {}
        for table in top.tables("link", _LINK_KEYS, MAX_LINKS):
            self._read_links(table)
        for table in top.tables("channel", _CHANNEL_KEYS, MAX_NODES):
            self._read_channel(table)
        for table in top.tables("tour", _TOUR_KEYS, MAX_NODES):
            self._read_tour(table)
        for table in top.tables("tunnel", TUNNEL_KEYS, MAX_NODES):
            self._read_tunnel(table)

    def between(self, one: Node, other: Node) -> Link | None:
        number = self._by_ends.get(frozenset((one, other)))
        return None if number is None else self.links[number]

    def named(self, name: str) -> Link | None:
        number = self._by_name.get(name.casefold())
        return None if number is None else self.links[number]

    def emulate(self, link: Link) -> None:
        self.links[link.number] = replace(self.links[link.number], is_emulated=True)

    def join(self, table: Table, one: Node, other: Node, name: str | None = None) -> Link:
        mtu = read_mtu(table)
        name, airs = name or f"{one.name}~{other.name}", read_both_ways(table, mtu)
        is_plain = all(air.is_plain for air in airs)
        self._by_ends[frozenset((one, other))] = number = len(self.links)
        return self._add(
            table, Link(number, name, (one, other), airs, mtu, is_emulated=not is_plain)
        )

    def call(self, table: Table, mobile: Node, stop: Node, *, is_chartered: bool = False) -> int:
        """The number of the link for a mobile's calls at a stop."""
        link = self.between(mobile, stop) or self.join(table, mobile, stop)
        if link.is_scheduled:
            where, key = (self._top, "route") if is_chartered else (table, "stops")
            raise where.error(key, f"has {stop.name}, whose [[link]] has 'up' and 'down'")
        self.schedule(table, link, is_chartered=is_chartered)
        return link.number

    def schedule(self, table: Table, link: Link, *, is_chartered: bool = False) -> None:
        """Have a link be up during its contacts only, on this table's terms. A mobile that chooses
        its routes keeps to their `packets` by itself."""
        packets = inf if is_chartered else table.get("packets", whole_number(1, 10**9), inf)
        is_silent = table.get("silent", boolean, False)
        self.links[link.number] = replace(
            link,
            is_scheduled=True,
            is_silent=is_silent,
            packets=packets,
            is_emulated=link.is_emulated or is_silent or packets < inf,
        )

    def _add(self, table: Table, link: Link) -> Link:
        if self._by_name.setdefault(link.name.casefold(), link.number) != link.number:
            raise table.error("name", f"is {link.name}, like another link's or channel's")
        if link.number >= MAX_LINKS:
            raise self._top.error("link", f"and the rest come to more than {MAX_LINKS:,} links")
        self.links.append(link)
        return link

    def _read_links(self, table: Table) -> None:
        key = "along" if "along" in table else "between"
        nodes = table.require(key, self._roster.nodes, '["west", "west-gw"]')
        name = table.get("name", node_file.name, None)
        if key == "along":
            table.forbid(["between"], "is given beside 'along'")
        elif len(nodes) > 2:
            raise table.error(key, "must name two different nodes; for a row, write 'along'")
        if len(nodes) < 2 or any(one == other for one, other in pairwise(nodes)):
            raise table.error(key, "must name two different nodes" + " or more" * (key == "along"))
        for count, (one, other) in enumerate(pairwise(nodes), start=1):
            if not can_link(one.role, other.role):
                raise table.error(key, "joins a mobile to something other than a gateway")
            if self.between(one, other):
                raise table.error(key, f"repeats the link of {one.name} and {other.name}")
            its_name = f"{name}-{count}" if name and len(nodes) > 2 else name
            self._read_rhythm(table, self.join(table, one, other, its_name))

    def _read_rhythm(self, table: Table, link: Link) -> None:
        if "up" not in table and "down" not in table:
            table.forbid((*_RHYTHM_KEYS, *CONTACT_KEYS), "means nothing without 'up' and 'down'")
            return
        self.schedule(table, link)
        rhythm = Rhythm(
            link.number,
            start=table.get("start", span, 0.0),
            up=table.require("up", contact_span, '"10s"'),
            down=table.require("down", contact_span, '"50s"'),
            is_markov=table.get("timing", one_of({"periodic": False, "markov": True}), False),
        )
        self.schedules.append(rhythm)

    def _read_tunnel(self, table: Table) -> None:
        paths = list(read_paths(table, self._roster, len(self.links)))
        if any(link.path and set(link.ends) == set(paths[0].ends) for link in self.links):
            raise table.error("between", "repeats a tunnel; list all its paths in one")
        for path in paths:
            self._add(table, path)

    def _read_channel(self, table: Table) -> None:
        name = table.require("name", node_file.name, '"air"')
        nodes = table.require("nodes", self._roster.nodes, '["a", "b", "c"]')
        if len(nodes) < 2 or len(set(nodes)) < len(nodes):
            raise table.error("nodes", "must name two nodes or more, each once")
        mtu, contention = read_mtu(table), read_contention(table)
        air = read_air(table, mtu, Air(), contention)
        if air.bytes_per_second == inf:
            raise table.error("rate", 'is missing; add a line such as rate = "6Mbit"')
        groups = table.get("hears", lambda value: self._groups(value, nodes), [range(len(nodes))])
        heard = {pair for group in groups for pair in permutations(group, 2)}
        deaf = frozenset(permutations(range(len(nodes)), 2)) - heard
        airs = (air,) * len(nodes)
        self._add(
            table, Link(len(self.links), name, nodes, airs, mtu, contention, deaf, is_emulated=True)
        )

    def _groups(self, value: object, nodes: tuple[Node, ...]) -> list[Any]:
        """The places of those who hear each other."""
        if isinstance(value, str):
            places = range(len(nodes))
            choices: dict[str, list[Any]] = {"all": [places], "line": list(pairwise(places))}
            return one_of(choices)(value)
        groups = one_or_more(self._roster.nodes, MAX_LINKS)(value)
        if any(len(set(group)) < 2 or not set(group) <= set(nodes) for group in groups):
            raise ValueError('must list groups of the channel\'s nodes: [["a", "b"], ...]')
        return [set(map(nodes.index, group)) for group in groups]

    def _read_tour(self, table: Table) -> None:
        mobile = table.require("mobile", self._roster.node, '"bus"')
        stops = table.require("stops", self._roster.nodes, '["west-gw", "east-gw"]')
        if mobile.role is not Role.MOBILE or mobile in self.touring:
            raise table.error("mobile", 'must name a node with role = "mobile" and no other tour')
        if not stops or any(stop.role is not Role.GATEWAY for stop in stops):
            raise table.error("stops", 'must name nodes with role = "gateway"')
        if len(stops) > MAX_STOPS:
            raise table.error("stops", f"must have at most {MAX_STOPS} entries")
        self.touring.add(mobile)
        links = {stop: self.call(table, mobile, stop) for stop in dict.fromkeys(stops)}
        in_turn = _moves({"on": 1}, len(stops))
        tour = Tour(
            mobile.name,
            tuple(links[stop] for stop in stops),
            start=table.get("start", span, 0.0),
            stay=table.require("stay", contact_span, '"3s"'),
            travel=table.require("travel", span, '"2s"'),
            moves=table.get("moves", lambda value: _moves(value, len(stops)), in_turn),
        )
        self.schedules.append(tour)


def _moves(value: object, stops: int) -> tuple[tuple[float, ...], ...]:
    if isinstance(value, list):
        rows = one_or_more(chances, MAX_STOPS)(value)
        if len(rows) != stops or any(len(row) != stops for row in rows):
            raise ValueError(f"must have {stops} rows of {stops} chances, one for each stop")
        return rows
    if isinstance(value, dict) and set(map(plain_key, value)) <= _STEPS.keys():
        steps = [_STEPS[plain_key(key)] for key in value]
        shares = chances(list(map(parse_share, value.values())))
    elif isinstance(value, str) and value.strip().lower() == "random":
        steps = list(range(1, stops)) or [0]
        shares = (1 / len(steps),) * len(steps)
    else:
        raise ValueError(
            'must be "random", { on = 0.8, stay = 0.1, back = 0.1 }, or rows of chances'
        )
    moves = [[0.0] * stops for _ in range(stops)]
    for here, row in enumerate(moves):
        for step, share in zip(steps, shares, strict=True):
            row[(here + step) % stops] += share
    return tuple(map(tuple, moves))
