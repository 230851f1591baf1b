"""A scenario, as both back ends and the optimum see it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from ipaddress import IPv4Address, IPv6Address, ip_interface
from itertools import permutations
from math import inf
from random import Random
from typing import NamedTuple, Protocol

from ferryd.protocol.common.settings import (
    FlowWeight,
    PathSettings,
    Role,
    Settings,
    TunnelMode,
    TunnelSettings,
)
from ferryd.protocol.wire.codec import DEFAULT_PORT
from ferryd.scheduler.mobility.itinerary import Itinerary, Route
from ferryd.testbed.channel.event_queue import EventQueue
from ferryd.testbed.channel.medium import Medium
from ferryd.testbed.channel.parameters import Air, Condition, Contention
from ferryd.testbed.channel.routed import RoutedMedium
from ferryd.testbed.channel.shared import SharedMedium

FIRST_PORT = 9000

_NETWORK = IPv4Address("10.77.0.0")
_NETWORK6 = IPv6Address("fd77::")
_PATH_NETWORKS = IPv4Address("100.64.0.0")
_MAX_INTERFACE_BYTES = 15


@dataclass(frozen=True, slots=True)
class Node:
    number: int  # its place in the file, from 1
    settings: Settings = field(hash=False)  # but for its addresses

    @property
    def name(self) -> str:
        return self.settings.name

    @property
    def role(self) -> Role:
        return self.settings.role

    @property
    def cluster(self) -> str:
        return self.settings.cluster

    def address(self, *, ipv6: bool = False) -> str:
        return str((_NETWORK6 if ipv6 else _NETWORK) + self.number)

    def interface_addresses(self) -> tuple[str, str]:
        return f"{self.address()}/16", f"{self.address(ipv6=True)}/64"


@dataclass(frozen=True, slots=True)
class PathTerms:
    """Of a link that is a path of the tunnel between its ends. The first end calls."""

    mode: TunnelMode
    redundancy: float
    is_metered: bool
    has_router: bool


@dataclass(frozen=True, slots=True)
class Link:
    """Joins two nodes; or, with contention, is a channel that any number share."""

    number: int
    name: str
    ends: tuple[Node, ...] = field(hash=False)
    airs: tuple[Air, ...] = field(hash=False)  # for what each end sends
    mtu: int = 1500
    contention: Contention | None = None
    deaf: frozenset[tuple[int, int]] = frozenset()  # places of a sender and a receiver
    is_scheduled: bool = False  # it is up during its contacts only
    is_silent: bool = False  # they begin and end with no link event
    packets: float = inf  # for each contact and end
    is_emulated: bool = False  # or else the kernel can do it all
    path: PathTerms | None = None

    def path_address(self, node: Node) -> str:
        """In a network of four addresses."""
        return str(_PATH_NETWORKS + 4 * self.number + 1 + self.ends.index(node))

    def interface(self, node: Node) -> str:
        if self.path:
            return f"path{self.number + 1}"
        if self.contention:
            prefix, name, number = "on", self.name, self.number
        else:
            peer = self.ends[1 - self.ends.index(node)]
            prefix, name, number = "to", peer.name, peer.number
        fits = name.isascii() and len(f"{prefix}-{name}") <= _MAX_INTERFACE_BYTES
        return f"{prefix}-{name}" if fits else f"{prefix}+{number}"

    def hardware_address(self, node: Node) -> bytes:
        return b"\x02\x00" + self.number.to_bytes(2) + node.number.to_bytes(2)

    def hops(self) -> Iterator[tuple[int, int]]:
        """The places of each sender and receiver."""
        return (pair for pair in permutations(range(len(self.ends)), 2) if pair not in self.deaf)

    def first_condition(self) -> Condition:
        is_open = not self.is_scheduled
        return Condition(self.airs, is_open or self.is_silent, is_open, self.deaf)

    def medium(self, event_queue: EventQueue, seed: int) -> Medium:
        its_seed = f"{seed} air {self.name}"
        if self.contention:
            return SharedMedium(event_queue, its_seed, self.contention)
        return (RoutedMedium if self.path and self.path.has_router else Medium)(
            event_queue, its_seed
        )


class Window(NamedTuple):
    """One contact."""

    start: float
    end: float
    link: int  # its number
    airs: tuple[Air, ...] | None = None  # if not the link's own


class Supply(NamedTuple):
    """Contacts of one kind, on average."""

    link: int
    per_second: float
    seconds: float
    is_exponential: bool = False  # or else each lasts just that long
    airs: tuple[Air, ...] | None = None


class Schedule(Protocol):
    def windows(self, seed: int) -> Iterator[Window]:
        """At least one; in order, none overlapping, and perhaps without end."""

    def supply(self, duration: float) -> Iterator[Supply]: ...


@dataclass(frozen=True, slots=True)
class Charter:
    """A mobile that chooses its routes."""

    mobile: Node
    itinerary: Itinerary
    links: Mapping[str, int] = field(hash=False)  # to each stop, by its key
    stays: Mapping[str, float] = field(hash=False)  # at each stop of a route, by its name
    start: float

    def label(self, route: Route, mobiles: int) -> str:
        return f"{self.mobile.name}/{route.name}" if mobiles > 1 else route.name

    def windows(self, route: Route, start: float) -> Iterator[Window]:
        """Each stop has an equal part of the trip, and is met in the middle of it."""
        for place, stop in enumerate(route.stop_keys):
            middle = start + route.seconds * (place + 0.5) / len(route.stop_keys)
            half = self.stays[route.name] / 2
            yield Window(middle - half, middle + half, self.links[stop])


class FlowKind(StrEnum):
    UDP = "udp"
    ELASTIC = "elastic"
    PING = "ping"
    FILE = "file"


@dataclass(frozen=True, slots=True)
class Flow:
    number: int  # from 0
    name: str
    kind: FlowKind
    source: Node
    destination: Node
    size: int
    start: float = 0.0
    stop: float = inf
    count: float = inf
    interval: float = 0.0
    is_poisson: bool = False
    weight: float = 1.0
    is_weighted: bool = False  # its source is told its weight
    ipv6: bool = False

    @property
    def port(self) -> int:
        """At both ends."""
        return FIRST_PORT + self.number

    @property
    def header_bytes(self) -> int:
        return 48 if self.ipv6 else 28

    def departures(self, seed: int) -> Iterator[float]:
        """When each packet is sent, unless the flow is elastic."""
        chance, sent, time = Random(f"{seed} flow {self.name}"), 0, self.start
        while sent < self.count and time < self.stop:
            yield time
            sent += 1
            if self.is_poisson:
                time += chance.expovariate(1 / self.interval)
            else:
                time = self.start + sent * self.interval


@dataclass(frozen=True, slots=True)
class Outage:
    """A node is killed at `start`, and started again at `end`."""

    start: float
    end: float
    node: Node
    wipes: bool


@dataclass(frozen=True, slots=True)
class Cut:
    start: float
    end: float
    link: int
    is_silent: bool
    places: tuple[int, int] | None  # on a channel, only these two lose each other


@dataclass(frozen=True, slots=True)
class Scenario:
    name: str
    description: str
    duration: float
    warmup: float
    seed: int
    nodes: tuple[Node, ...]
    links: tuple[Link, ...]  # by number
    schedules: tuple[Schedule, ...]
    flows: tuple[Flow, ...]
    outages: tuple[Outage, ...]
    cuts: tuple[Cut, ...]
    warnings: tuple[str, ...]
    source: str = field(compare=False)
    changes: tuple[str, ...]  # from `--set`
    charters: tuple[Charter, ...] = ()
    speed: float = 1.0  # of its time, in namespaces

    def links_of(self, node: Node) -> list[Link]:
        return [link for link in self.links if node in link.ends]

    def settings_of(self, node: Node) -> Settings:
        """With its addresses, tunnels and the weights of its flows. Pings have no port to go by."""
        weights = {
            (flow.destination.name, None if flow.kind is FlowKind.PING else flow.port): flow.weight
            for flow in self.flows
            if flow.source == node and flow.is_weighted and flow.kind is not FlowKind.FILE
        }
        return replace(
            node.settings,
            addresses=tuple(map(ip_interface, node.interface_addresses())),
            weights=tuple(FlowWeight(to, weight, port) for (to, port), weight in weights.items()),
            tunnels=self._tunnels_of(node),
            itinerary=next((each.itinerary for each in self.charters if each.mobile == node), None),
        )

    def _tunnels_of(self, node: Node) -> tuple[TunnelSettings, ...]:
        tunnels: dict[Node, TunnelSettings] = {}
        for link in self.links_of(node):
            if terms := link.path:
                peer = link.ends[1 - link.ends.index(node)]
                tunnel = tunnels.get(
                    peer, TunnelSettings(peer.name, terms.mode, (), terms.redundancy)
                )
                remote, interface = link.path_address(peer), link.interface(node)
                path = PathSettings(remote, DEFAULT_PORT, interface, terms.is_metered)
                calls_on = (path,) if node == link.ends[0] else ()
                tunnels[peer] = replace(tunnel, paths=tunnel.paths + calls_on)
        return tuple(tunnels.values())

    def begins_in_time(self, schedule: Schedule) -> bool:
        return next(schedule.windows(self.seed)).start < self.duration

    @property
    def is_finite(self) -> bool:
        """Each flow has a count, so the run may end when all have arrived."""
        return all(flow.count < inf for flow in self.flows)
