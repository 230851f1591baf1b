"""A parsed scenario: the nodes, links, flows and faults of one experiment.

A contact is a period in which an intermittent link is up. A mobile is a data mule. It either
follows a timetable (a tour) or chooses a vehicle route for each trip, and visits the stops
(gateways) on the way. The optimum is the best that any algorithm could do in the scenario.
"""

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
    SerialSettings,
    Settings,
    TunnelMode,
    TunnelSettings,
    can_link,
)
from ferryd.protocol.wire.codec import DEFAULT_PORT
from ferryd.scheduler.mobility.itinerary import Itinerary, Route
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.testbed.channel.event_queue import EventQueue
from ferryd.testbed.channel.half_duplex import HalfDuplexMedium
from ferryd.testbed.channel.medium import Medium
from ferryd.testbed.channel.parameters import Contention, LinkCondition, LinkProfile, SerialLine
from ferryd.testbed.channel.priority import RoutedMedium
from ferryd.testbed.channel.serial_medium import SerialMedium
from ferryd.testbed.channel.shared_medium import SharedMedium

FIRST_PORT = 9000
"""The UDP port of the first flow. Each later flow has the next one, so a port identifies a flow."""

_NETWORK = IPv4Address("10.77.0.0")
"""Node N has this IPv4 address plus N, from the private range of RFC 1918."""
_NETWORK6 = IPv6Address("fd77::")
"""Node N has this IPv6 address plus N, from the unique local range."""
_PATH_NETWORKS = IPv4Address("100.64.0.0")
"""Tunnel paths get a /30 each from 100.64.0.0/10 (RFC 6598), which does not overlap the nodes' own
addresses."""
_MAX_INTERFACE_BYTES = 15
"""Linux's limit on an interface name: IFNAMSIZ, less the final NUL."""


@dataclass(frozen=True, slots=True)
class Node:
    number: int  # the node's position in the scenario file, from 1
    # `Scenario.settings_of` adds the addresses, tunnels, vehicle routes and flow weights.
    settings: Settings = field(hash=False)
    start: float = 0.0  # when the node is first switched on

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
class PathOptions:
    """The settings of a link that is a path of a tunnel. The link's first node starts the
    handshake."""

    mode: TunnelMode
    redundancy: float
    is_metered: bool
    has_router: bool  # whether each end queues data ahead of FEC repair packets


@dataclass(frozen=True, slots=True)
class Link:
    """A point-to-point link, or a channel that any number of nodes share."""

    number: int
    name: str
    ends: tuple[Node, ...] = field(hash=False)
    # Each end's outgoing rate and impairments, in the order of `ends`.
    profiles: tuple[LinkProfile, ...] = field(hash=False)
    mtu: int = 1500
    contention: Contention | None = None  # set on a channel that carries IP
    # The (sender, receiver) pairs that cannot hear each other, as indices into `ends`.
    out_of_range: frozenset[tuple[int, int]] = frozenset()
    is_scheduled: bool = False  # whether the link is up only during contacts
    is_silent: bool = False  # whether the interfaces keep their carrier between contacts
    packets: float = inf  # the most data frames that each end may send in one contact
    is_emulated: bool = False  # whether the link needs our emulator, not just the kernel's shaper
    path: PathOptions | None = None
    carries: CargoClass = CargoClass.BULK  # the lowest class of cargo that may use the link
    is_channel: bool = False
    turnaround: float | None = None  # in seconds; set on a half-duplex link or serial channel
    serial: SerialLine | None = None
    rate_hint: float | None = None  # the bytes a second that the nodes' settings give for it

    @property
    def is_shared(self) -> bool:
        """Whether all ends take their turns on the same air."""
        return bool(self.contention) or self.turnaround is not None

    @property
    def names(self) -> list[str]:
        return [node.name for node in self.ends]

    def path_address(self, node: Node) -> str:
        """Return the node's address on this tunnel path, which has a /30 of its own."""
        return str(_PATH_NETWORKS + 4 * self.number + 1 + self.ends.index(node))

    def interface(self, node: Node) -> str:
        """Return the name of the node's interface on this link."""
        if self.path:
            return f"path{self.number + 1}"
        if self.is_channel:
            prefix, name, number = "on", self.name, self.number
        else:
            peer = self.ends[1 - self.ends.index(node)]
            prefix, name, number = "to", peer.name, peer.number
        fits = name.isascii() and len(f"{prefix}-{name}") <= _MAX_INTERFACE_BYTES
        return f"{prefix}-{name}" if fits else f"{prefix}+{number}"

    def serial_settings(self, node: Node) -> SerialSettings | None:
        """Return what a node is told of its port, or None if the link is not serial."""
        if not self.serial:
            return None
        return SerialSettings(
            self.interface(node),
            self.serial.baud,
            self.serial.framing,
            self.serial.frame_bytes,
            self.serial.duty_cycle,
            self.serial.preamble,
            is_full_duplex=self.turnaround is None,
        )

    def hardware_address(self, node: Node) -> bytes:
        return b"\x02\x00" + self.number.to_bytes(2) + node.number.to_bytes(2)

    def hops(self) -> Iterator[tuple[int, int]]:
        """Yield the indices of each sender and receiver that are in range of each other."""
        return (
            pair for pair in permutations(range(len(self.ends)), 2) if pair not in self.out_of_range
        )

    def may_link(self, one: int, other: int) -> bool:
        """Whether the roles of these two ends let them exchange data."""
        return can_link(self.ends[one].role, self.ends[other].role)

    def first_condition(self) -> LinkCondition:
        is_open = not self.is_scheduled
        return LinkCondition(self.profiles, is_open or self.is_silent, is_open, self.out_of_range)

    def medium(self, event_queue: EventQueue, seed: int) -> Medium:
        """Create the channel model for this link, with no endpoints yet."""
        link_seed = f"{seed} air {self.name}"  # changing this text changes every seeded result
        if self.contention:
            return SharedMedium(event_queue, link_seed, self.contention)
        if self.serial:
            return SerialMedium(event_queue, link_seed, self.serial, self.turnaround)
        if self.turnaround is not None:
            return HalfDuplexMedium(event_queue, link_seed, self.turnaround)
        return (RoutedMedium if self.path and self.path.has_router else Medium)(
            event_queue, link_seed
        )


class ContactWindow(NamedTuple):
    """The time span of one contact."""

    start: float
    end: float
    link: int  # the link's number
    # Each end's rate and impairments during this contact, or None to keep the link's.
    profiles: tuple[LinkProfile, ...] | None = None
    resumes: bool = False  # whether this is the same contact as the last, after its link flickered


class MeanContacts(NamedTuple):
    """The long-run frequency and duration of one kind of contact on a link, from which the optimum
    is computed."""

    link: int
    per_second: float  # contacts a second
    seconds: float  # the mean duration
    is_exponential: bool = False  # whether durations are exponentially distributed, or else fixed
    profiles: tuple[LinkProfile, ...] | None = None


class Schedule(Protocol):
    """A source of contacts: a tour, a link's up and down times, a walk, or a contact plan."""

    def windows(self, seed: int) -> Iterator[ContactWindow]:
        """Yield the contacts, in order and without overlap. There may be none, or no end."""

    def mean_contacts(self, duration: float, seed: int = 1) -> Iterator[MeanContacts]:
        """Yield each link's mean contact frequency and length, in a run of `duration` seconds."""


@dataclass(frozen=True, slots=True)
class RouteChooser:
    """A mobile that chooses its routes, with the links and times of its visits."""

    mobile: Node
    itinerary: Itinerary
    links: Mapping[str, int] = field(hash=False)  # link numbers, by case-folded stop name
    stays: Mapping[str, float] = field(hash=False)  # seconds at each stop, by route name
    start: float  # when the first trip begins

    def label(self, route: Route, mobiles: int) -> str:
        """Return the route's name for use in results, prefixed with the mobile's name if there are
        several mobiles."""
        return f"{self.mobile.name}/{route.name}" if mobiles > 1 else route.name

    def windows(self, route: Route, start: float) -> Iterator[ContactWindow]:
        """Yield the contacts of one trip. The trip's time is split equally among the stops, and
        each visit falls in the middle of its stop's interval."""
        for index, stop in enumerate(route.stop_keys):
            middle = start + route.seconds * (index + 0.5) / len(route.stop_keys)
            half = self.stays[route.name] / 2
            yield ContactWindow(middle - half, middle + half, self.links[stop])


class FlowKind(StrEnum):
    UDP = "udp"
    ELASTIC = "elastic"
    PING = "ping"
    FILE = "file"


@dataclass(frozen=True, slots=True)
class Flow:
    number: int  # the flow's position in the scenario file, from 0
    name: str
    kind: FlowKind
    source: Node
    destination: Node
    size: int  # bytes in each payload or file
    start: float = 0.0
    stop: float = inf
    count: float = inf
    interval: float = 0.0  # seconds between packets or files; 0 if not paced
    is_poisson: bool = False
    weight: float = 1.0
    is_weighted: bool = False  # whether the fairness `weight` goes into the source node's settings
    ipv6: bool = False
    priority: CargoClass = CargoClass.NORMAL

    @property
    def port(self) -> int:
        """The flow's UDP port, which is the same at both ends."""
        return FIRST_PORT + self.number

    @property
    def header_bytes(self) -> int:
        return 48 if self.ipv6 else 28

    def file_times(self) -> list[float]:
        """Return the time at which each file is handed to the sender. Packets have none."""
        count = int(self.count) if self.kind is FlowKind.FILE else 0
        return [self.start + index * self.interval for index in range(count)]

    def departures(self, seed: int) -> Iterator[float]:
        """Yield the time at which each packet is sent. Elastic flows do not use this, since they
        send as fast as the network allows."""
        rng, sent, time = Random(f"{seed} flow {self.name}"), 0, self.start
        while sent < self.count and time < self.stop:
            yield time
            sent += 1
            if self.is_poisson:
                time += rng.expovariate(1 / self.interval)
            else:
                time = self.start + sent * self.interval


@dataclass(frozen=True, slots=True)
class Outage:
    """A fault that kills a node at `start`, and starts it again at `end`."""

    start: float
    end: float
    node: Node
    wipes: bool  # whether the node also loses everything on its disk


@dataclass(frozen=True, slots=True)
class Cut:
    """A fault in which a link carries no frames from `start` to `end`."""

    start: float
    end: float
    link: int
    is_silent: bool  # whether the interfaces keep their carrier during the cut
    # If set, only these two nodes of a shared channel are separated (indices into `Link.ends`).
    pair: tuple[int, int] | None


@dataclass(frozen=True, slots=True)
class Scenario:
    name: str
    description: str
    duration: float
    warmup: float
    seed: int
    nodes: tuple[Node, ...]
    links: tuple[Link, ...]  # indexed by `Link.number`
    schedules: tuple[Schedule, ...]
    flows: tuple[Flow, ...]
    outages: tuple[Outage, ...]
    cuts: tuple[Cut, ...]
    warnings: tuple[str, ...]
    source: str = field(compare=False)  # the text of the scenario file
    changes: tuple[str, ...]  # the KEY=VALUE overrides given with `--set`
    route_choosers: tuple[RouteChooser, ...] = ()
    speed: float = 1.0  # the speed-up over real time when real daemons run the scenario
    skips_idle: bool = True  # whether the simulator pauses the keep-alives of quiet links

    def links_of(self, node: Node) -> list[Link]:
        return [link for link in self.links if node in link.ends]

    def settings_of(self, node: Node) -> Settings:
        """Return a node's settings, completed with its addresses, tunnels, vehicle routes and
        flows' fairness weights. A ping flow has no port, so its weight is set for its destination,
        and not for one port."""
        weights = {
            (flow.destination.name, None if flow.kind is FlowKind.PING else flow.port): flow.weight
            for flow in self.flows
            if flow.source == node and flow.is_weighted and flow.kind is not FlowKind.FILE
        }
        links = self.links_of(node)
        return replace(
            node.settings,
            addresses=tuple(map(ip_interface, node.interface_addresses())),
            weights=tuple(FlowWeight(to, weight, port) for (to, port), weight in weights.items()),
            tunnels=self._tunnels_of(node),
            carries=tuple(
                (link.interface(node), link.carries)
                for link in links
                if link.carries is not CargoClass.BULK and not link.path
            ),
            rates=tuple((k.interface(node), k.rate_hint) for k in links if k.rate_hint),
            serial_links=tuple(filter(None, (link.serial_settings(node) for link in links))),
            itinerary=next(
                (each.itinerary for each in self.route_choosers if each.mobile == node), None
            ),
        )

    def _tunnels_of(self, node: Node) -> tuple[TunnelSettings, ...]:
        tunnels: dict[Node, TunnelSettings] = {}
        for link in self.links_of(node):
            if options := link.path:
                peer = link.ends[1 - link.ends.index(node)]
                tunnel = tunnels.get(
                    peer,
                    TunnelSettings(peer.name, options.mode, (), options.redundancy, link.carries),
                )
                remote, interface = link.path_address(peer), link.interface(node)
                path = PathSettings(remote, DEFAULT_PORT, interface, options.is_metered)
                initiated = (path,) if node == link.ends[0] else ()
                tunnels[peer] = replace(tunnel, paths=tunnel.paths + initiated)
        return tuple(tunnels.values())

    def first_contact(self, schedule: Schedule) -> float:
        """Return when the schedule's first contact starts; infinite if it has none."""
        return next((window.start for window in schedule.windows(self.seed)), inf)

    def begins_in_time(self, schedule: Schedule) -> bool:
        """Whether the schedule's first contact starts before the run ends."""
        return self.first_contact(schedule) < self.duration

    @property
    def is_finite(self) -> bool:
        """Whether every flow has a count, so that the run may end when all are delivered."""
        return all(flow.count < inf for flow in self.flows)
