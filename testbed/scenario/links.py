"""Reads a scenario's topology: [[link]], [[channel]], [[tour]] and [[tunnel]].

A contact is a period in which an intermittent link is up. A mobile is a data mule, and a tour is
its timetable of visits to gateways, which are its stops. A [[plan]] takes contacts from a file.
"""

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
from ferryd.testbed.channel.parameters import LinkProfile

from .irregular import IRREGULAR_KEYS, read_irregular, read_noise, read_until
from .line_keys import LINE_KEYS, with_line_keys
from .link_keys import (
    CONTENTION_KEYS,
    PROFILE_KEYS,
    read_both_directions,
    read_carries,
    read_contention,
    read_mtu,
    read_profile,
)
from .model import Link, Node, Schedule
from .schedules import OnOffSchedule, Tour
from .tunnels import TUNNEL_KEYS, read_paths
from .values import MAX_NODES, NodeIndex, contact_duration, probabilities, time_span

MAX_LINKS = 5000
"""The most links in a scenario, with those of tours, plans and tunnels. It bounds the set-up work:
a full mesh of `MAX_NODES` nodes would have over 31,000."""
MAX_STOPS = 100
"""The most stops on a tour. The matrix of probabilities of moving between stops grows with the
square of this number."""

CONTACT_KEYS = ("packets", "silent")
"""The keys that apply to each contact of a link, a tour or a plan."""
_ON_OFF_KEYS = ("up", "down", "start", "timing", *IRREGULAR_KEYS)
"""The keys of a [[link]] that goes up and down by turns."""
_LINK_KEYS = (
    "name", "between", "along", "carries", *PROFILE_KEYS, "back", *_ON_OFF_KEYS, *CONTACT_KEYS,
    *LINE_KEYS,
)  # fmt: skip
"""The keys of a [[link]]."""
_CHANNEL_KEYS = ("name", "nodes", "hears", "carries", *PROFILE_KEYS, *CONTENTION_KEYS, *LINE_KEYS)
"""The keys of a [[channel]]."""
_TOUR_KEYS = (
    "mobile", "stops", "start", "stay", "travel", "moves", "carries",
    *PROFILE_KEYS, "back", *CONTACT_KEYS, *IRREGULAR_KEYS,
)  # fmt: skip
"""The keys of a [[tour]]."""
_STEPS = {"on": 1, "stay": 0, "back": -1}
"""For each key of a tour's `moves` table, how far the mobile moves along its list of stops."""


class TopologyBuilder:
    """Collects a scenario's links and contact schedules. The readers of [[plan]] and [[route]] add
    more after construction."""

    def __init__(self, top: Table, node_index: NodeIndex) -> None:
        self.links: list[Link] = []
        self.schedules: list[Schedule] = []
        self.touring: set[Node] = set()  # the mobiles that have a [[tour]] or a [[walk]]
        self._tour_ends: dict[Node, float] = {}  # when each mobile's latest tour ends
        self._tour_links: dict[tuple[Node, Node], int] = {}  # by mobile and stop
        self._top = top
        self._node_index = node_index
        self._by_ends: dict[frozenset[Node], int] = {}
        self._by_name: dict[str, int] = {}
        for table in top.tables("link", _LINK_KEYS, MAX_LINKS):
            self._read_links(table)
        self._declared_links = len(self.links)  # those that come from a [[link]] are first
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

    def add_schedule(self, schedule: Schedule) -> None:
        self.schedules.append(schedule)

    def emulate(self, link: Link) -> None:
        """Mark a link as needing the user-space emulator, and not just the kernel's shaper."""
        self.links[link.number] = replace(self.links[link.number], is_emulated=True)

    def add_link(self, table: Table, one: Node, other: Node, name: str | None = None) -> Link:
        """Add a point-to-point link, with the rate, delay and other settings in `table`."""
        mtu = read_mtu(table)
        name, profiles = name or f"{one.name}~{other.name}", read_both_directions(table, mtu)
        fits_kernel = all(profile.fits_kernel_shaper for profile in profiles)
        self._by_ends[frozenset((one, other))] = number = len(self.links)
        link = Link(number, name, (one, other), profiles, mtu, is_emulated=not fits_kernel)
        return self._add(table, with_line_keys(table, replace(link, carries=read_carries(table))))

    def visit_link(
        self, table: Table, mobile: Node, stop: Node, *, chooses_routes: bool = False
    ) -> int:
        """Return the number of the link for a mobile's visits to a stop, adding it if need be."""
        link = self.between(mobile, stop) or self.add_link(table, mobile, stop)
        if link.is_scheduled:
            where, key = (self._top, "route") if chooses_routes else (table, "stops")
            is_met = (stop, mobile) in self._tour_links
            why = f"own tour has {mobile.name}" if is_met else "[[link]] has 'up' and 'down'"
            raise where.error(key, f"has {stop.name}, whose {why}")
        self.make_intermittent(table, link, chooses_routes=chooses_routes)
        return link.number

    def make_intermittent(self, table: Table, link: Link, *, chooses_routes: bool = False) -> None:
        """Mark a link as up only during its contacts. Read `packets` (the limit per contact) and
        `silent` (keep the carrier between contacts) from `table`. If the mobile chooses its own
        routes, the daemons enforce the packet limit, so the link gets none."""
        packets = inf if chooses_routes else table.get("packets", whole_number(1, 10**9), inf)
        if link.serial and packets < inf:
            raise table.error(
                "packets", f"means nothing on {link.name}, which is serial; remove it"
            )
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
        nodes = table.require(key, self._node_index.parse_nodes, '["west", "west-gw"]')
        name = table.get("name", node_file.name, None)
        if key == "along":
            table.forbid(["between"], "is given beside 'along'")
        elif len(nodes) > 2:
            raise table.error(key, "must name two different nodes; for a row, write 'along'")
        if len(nodes) < 2 or any(one == other for one, other in pairwise(nodes)):
            raise table.error(key, "must name two different nodes" + " or more" * (key == "along"))
        for count, (one, other) in enumerate(pairwise(nodes), start=1):
            if not can_link(one.role, other.role):
                raise table.error(key, "joins a mobile to something other than a gateway or mobile")
            if self.between(one, other):
                raise table.error(key, f"repeats the link of {one.name} and {other.name}")
            link_name = f"{name}-{count}" if name and len(nodes) > 2 else name
            self._read_on_off(table, self.add_link(table, one, other, link_name))

    def _read_on_off(self, table: Table, link: Link) -> None:
        if "up" not in table and "down" not in table:
            table.forbid((*_ON_OFF_KEYS, *CONTACT_KEYS), "means nothing without 'up' and 'down'")
            return
        self.make_intermittent(table, link)
        on_off = OnOffSchedule(
            link.number,
            start=table.get("start", time_span, 0.0),
            up=table.require("up", contact_duration, '"10s"'),
            down=table.require("down", contact_duration, '"50s"'),
            is_markov=table.get("timing", one_of({"periodic": False, "markov": True}), False),
            noise=read_noise(table),
        )
        if on_off.is_markov:
            table.forbid(["noise"], 'means nothing beside timing = "markov"')
        self.add_schedule(read_irregular(table, on_off, link.name, on_off.start))

    def _read_tunnel(self, table: Table) -> None:
        paths = list(read_paths(table, self._node_index, len(self.links)))
        if any(link.path and set(link.ends) == set(paths[0].ends) for link in self.links):
            raise table.error("between", "repeats a tunnel; list all its paths in one")
        for path in paths:
            self._add(table, path)

    def _read_channel(self, table: Table) -> None:
        name = table.require("name", node_file.name, '"air"')
        nodes = table.require("nodes", self._node_index.parse_nodes, '["a", "b", "c"]')
        if len(nodes) < 2 or len(set(nodes)) < len(nodes):
            raise table.error("nodes", "must name two nodes or more, each once")
        mtu, contention = read_mtu(table), read_contention(table)
        profile = read_profile(table, mtu, LinkProfile(), contention)
        if profile.bytes_per_second == inf and "baud" not in table:
            raise table.error("rate", 'is missing; add a line such as rate = "6Mbit"')
        groups = table.get("hears", lambda value: self._groups(value, nodes), [range(len(nodes))])
        heard = {pair for group in groups for pair in permutations(group, 2)}
        out_of_range = frozenset(permutations(range(len(nodes)), 2)) - heard
        profiles = (profile,) * len(nodes)
        channel = Link(
            len(self.links),
            name,
            nodes,
            profiles,
            mtu,
            contention,
            out_of_range,
            is_emulated=True,
            carries=read_carries(table),
            is_channel=True,
        )
        self._add(table, with_line_keys(table, channel))

    def _groups(self, value: object, nodes: tuple[Node, ...]) -> list[Any]:
        """Parse a channel's `hears` key into groups of node indices. The nodes of a group all hear
        each other."""
        if isinstance(value, str):
            indices = range(len(nodes))
            choices: dict[str, list[Any]] = {"all": [indices], "line": list(pairwise(indices))}
            return one_of(choices)(value)
        groups = one_or_more(self._node_index.parse_nodes, MAX_LINKS)(value)
        if any(len(set(group)) < 2 or not set(group) <= set(nodes) for group in groups):
            raise ValueError('must list groups of the channel\'s nodes: [["a", "b"], ...]')
        return [set(map(nodes.index, group)) for group in groups]

    def _read_tour(self, table: Table) -> None:
        mobile = table.require("mobile", self._node_index.parse_node, '"bus"')
        stops = table.require("stops", self._node_index.parse_nodes, '["west-gw", "east-gw"]')
        if mobile.role is not Role.MOBILE:
            raise table.error("mobile", 'must name a node with role = "mobile"')
        if not stops or any(stop.role is Role.NODE or stop == mobile for stop in stops):
            raise table.error("stops", 'must name nodes with role = "gateway", or other mobiles')
        if len(stops) > MAX_STOPS:
            raise table.error("stops", f"must have at most {MAX_STOPS} entries")
        start, is_sequel = table.get("start", time_span, 0.0), mobile in self.touring
        if start < self._tour_ends.get(mobile, 0.0):
            raise table.error(
                "mobile",
                "is still on an earlier tour; end that with 'until', by this one's 'start'",
            )
        self.touring.add(mobile)
        self._tour_ends[mobile] = read_until(table, start)
        profiles = {stop: self._join_stop(table, mobile, stop) for stop in dict.fromkeys(stops)}
        in_turn = _moves({"on": 1}, len(stops))
        tour = Tour(
            mobile.name,
            tuple(self._tour_links[mobile, stop] for stop in stops),
            start=start,
            stay=table.require("stay", contact_duration, '"3s"'),
            travel=table.require("travel", time_span, '"2s"'),
            moves=table.get("moves", lambda value: _moves(value, len(stops)), in_turn),
            noise=read_noise(table),
            profiles=tuple(profiles[stop] for stop in stops),
        )
        name = f"{mobile.name} {start}"
        self.add_schedule(read_irregular(table, tour, name, start, is_sequel=is_sequel))

    def _join_stop(self, table: Table, mobile: Node, stop: Node) -> tuple[LinkProfile, ...] | None:
        """Give a tour its link at a stop. If an earlier tour of the mobile made that link, return
        the rates and impairments that it has on this one."""
        if (mobile, stop) not in self._tour_links:
            self._tour_links[mobile, stop] = self.visit_link(table, mobile, stop)
            return None
        link = self.links[self._tour_links[mobile, stop]]
        self.make_intermittent(table, link)
        again, is_declared = self.links[link.number], link.number < self._declared_links
        differences = {
            "packets": again.packets != link.packets,
            "silent": again.is_silent != link.is_silent,
            "mtu": not is_declared and read_mtu(table) != link.mtu,
            "carries": not is_declared and read_carries(table) != link.carries,
        }
        if key := next((key for key, differs in differences.items() if differs), None):
            raise table.error(key, f"must be as on the earlier tour that stops at {stop.name}")
        if is_declared:
            return None
        profiles = read_both_directions(table, link.mtu)
        if not all(profile.fits_kernel_shaper for profile in profiles):
            self.emulate(link)
        return profiles


def _moves(value: object, stops: int) -> tuple[tuple[float, ...], ...]:
    """Parse a tour's `moves` into the transition matrix of a Markov chain over its stops."""
    if isinstance(value, list):
        rows = one_or_more(probabilities, MAX_STOPS)(value)
        if len(rows) != stops or any(len(row) != stops for row in rows):
            raise ValueError(f"must have {stops} rows of {stops} chances, one for each stop")
        return rows
    if isinstance(value, dict) and set(map(plain_key, value)) <= _STEPS.keys():
        steps = [_STEPS[plain_key(key)] for key in value]
        shares = probabilities(list(map(parse_share, value.values())))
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
