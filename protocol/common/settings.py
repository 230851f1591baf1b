"""What a node is told about itself."""

from dataclasses import dataclass
from enum import IntEnum
from ipaddress import IPv4Interface, IPv4Network, IPv6Interface, IPv6Network, ip_network
from typing import TypeAlias

from ferryd.scheduler.mobility.itinerary import Itinerary
from ferryd.scheduler.queueing.bidding import DEFAULT_WEIGHT

from .names import node_id

KEY_BYTES = 32
MAX_ADDRESSES = 16
MAX_SUBNETS = 16
MAX_TUNNELS = 64
MAX_PATHS = 16
"""That one end of a tunnel calls on."""

Subnet: TypeAlias = IPv4Network | IPv6Network
_NEVER_ROUTED = ("0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/3")
_NEVER_ROUTED6 = ("::/127", "fe80::/10", "ff00::/8")


def is_routable(subnet: Subnet) -> bool:
    """Which no default route is: it would draw in the tunnels' own datagrams."""
    special = _NEVER_ROUTED if subnet.version == 4 else _NEVER_ROUTED6
    return not any(subnet.overlaps(ip_network(each)) for each in special)


class Role(IntEnum):
    NODE = 0
    GATEWAY = 1
    MOBILE = 2

    def __str__(self) -> str:
        return self.name.lower()


def can_link(one: Role, other: Role) -> bool:
    """A mobile deals with gateways only."""
    return Role.MOBILE not in (one, other) or Role.GATEWAY in (one, other)


def is_contact(one: Role, other: Role) -> bool:
    return {one, other} == {Role.GATEWAY, Role.MOBILE}


class Mode(IntEnum):
    """How packets are routed."""

    CARRY = 0
    CLASSIC = 1
    TWO_SCALE = 2
    SOURCE_ROUTED = 3

    def __str__(self) -> str:
        return self.name.lower().replace("_", "-")


@dataclass(frozen=True, slots=True)
class Tuning:
    """For the dissertation's modes, with the letters that it uses. `carry` takes none of it."""

    queue_price: float = 0.19  # beta: of one packet in the source's queue
    time_scale: int = 6000  # T: the packets that a link sends between two contacts
    period_seconds: float = 10.0  # T again, as a time
    contact_packets: int = 6000  # R: the most that each side hands over at a contact
    release_packets: int = 3  # eta: moved at once from a long queue to a short one
    shadows: int = 0  # one in so many packets for another cluster is a dummy
    loop_prevention: bool = True


@dataclass(frozen=True, slots=True)
class FlowWeight:
    """The weight of each flow to a node, or to one port there."""

    to: str
    weight: float
    port: int | None = None


class TunnelMode(IntEnum):
    """How a tunnel's end sends."""

    ADAPTIVE = 0
    AIMD = 1
    FIXED_FEC = 2
    RENO = 3

    def __str__(self) -> str:
        return self.name.lower().replace("_", "-")


@dataclass(frozen=True, slots=True)
class PathSettings:
    host: str
    port: int
    interface: str = ""
    is_metered: bool = False


@dataclass(frozen=True, slots=True)
class TunnelSettings:
    peer: str
    mode: TunnelMode = TunnelMode.ADAPTIVE
    paths: tuple[PathSettings, ...] = ()  # that this end calls on
    redundancy: float = 0.0  # repairs for each packet, in the modes with a fixed rate


@dataclass(frozen=True, slots=True)
class Settings:
    name: str
    role: Role = Role.NODE
    cluster: str = "default"  # empty on a mobile
    addresses: tuple[IPv4Interface | IPv6Interface, ...] = ()  # the host routes their prefixes here
    subnets: tuple[Subnet, ...] = ()  # of the machines behind this one
    lifetime_seconds: float = 3600.0
    local_lifetime_seconds: float = 10.0
    memory_bytes: int = 64_000_000
    quota_bytes: int = 2_000_000_000
    has_store: bool = True
    mode: Mode = Mode.CARRY
    tuning: Tuning = Tuning()
    weights: tuple[FlowWeight, ...] = ()
    tunnels: tuple[TunnelSettings, ...] = ()
    itinerary: Itinerary | None = None  # of a mobile that chooses its routes

    def weight_of_files(self, to: str) -> float:
        named = (each for each in self.weights if node_id(each.to) == node_id(to))
        return next((each.weight for each in named if each.port is None), DEFAULT_WEIGHT)
