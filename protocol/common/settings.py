"""A node's settings, as the protocol core takes them. docs/node-file.md describes each.

A *cluster* is a connected site. A *mobile* (data mule) carries traffic between the clusters'
*gateways*, and its meeting with one is a *contact*. *The dissertation* is Jung Ho Ryu's "Congestion
Control and Routing over Challenged Networks".
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum, StrEnum
from ipaddress import IPv4Interface, IPv4Network, IPv6Interface, IPv6Network, ip_network
from typing import TypeAlias

from ferryd.scheduler.mobility.itinerary import Itinerary
from ferryd.scheduler.queueing.bidding import DEFAULT_WEIGHT
from ferryd.scheduler.queueing.cargo_class import CargoClass

from .names import node_id

KEY_BYTES = 32
"""The length of a network key. Noise requires a pre-shared key of this length."""
MAX_ADDRESSES = 16
"""The most addresses of one node. Each takes space in the node's link-state advertisement, which
every node holds."""
MAX_SUBNETS = 16
"""The most subnets behind one node. Each takes space in the node's link-state advertisement, and a
kernel route on the other nodes."""
MAX_TUNNELS = 64
"""The most tunnels of one node. The value is a judgement, which bounds memory and timers."""
MAX_PATHS = 16
"""The most paths of a tunnel that one end may initiate. The value is a judgement: each path has a
session and probes of its own."""

MIN_FRAME_BYTES = 200
"""The smallest limit on a serial link's frames. It fits a handshake with the longest name."""
MAX_FRAME_BYTES = 1500
"""The largest frame on a serial link. Longer ones would save under 2% in headers."""

Subnet: TypeAlias = IPv4Network | IPv6Network
_NEVER_ROUTED = ("0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/3")
"""The IPv4 ranges that no subnet may overlap: this network, loopback, link-local, and multicast
with the reserved range above it."""
_NEVER_ROUTED6 = ("::/127", "fe80::/10", "ff00::/8")
"""The IPv6 ranges that no subnet may overlap: unspecified and loopback, link-local, multicast."""


def is_routable(subnet: Subnet) -> bool:
    """May a node announce this subnet?

    A default route is refused, because it would capture the tunnels' own datagrams.
    """
    special = _NEVER_ROUTED if subnet.version == 4 else _NEVER_ROUTED6
    return not any(subnet.overlaps(ip_network(each)) for each in special)


class Role(IntEnum):
    NODE = 0  # links with other nodes and with gateways
    GATEWAY = 1  # a node that also meets mobiles
    MOBILE = 2  # a data mule, which carries traffic between gateways

    def __str__(self) -> str:
        return self.name.lower()


def can_link(one: Role, other: Role) -> bool:
    """May nodes of these roles have a link? A mobile links only with gateways and mobiles."""
    return {one, other} != {Role.NODE, Role.MOBILE}


def is_contact(one: Role, other: Role) -> bool:
    """Is a link between these roles a contact, in the sense of delay-tolerant networking?"""
    return Role.MOBILE in (one, other) and can_link(one, other)


def is_visit(one: Role, other: Role) -> bool:
    """Is a link between these roles a contact of a mobile with a gateway?"""
    return {one, other} == {Role.GATEWAY, Role.MOBILE}


class Mode(IntEnum):
    """How packets are routed. All but CARRY are the dissertation's modes: see docs/routing.md."""

    CARRY = 0  # back-pressure along shortest paths
    CLASSIC = 1  # plain back-pressure, by the difference between queue lengths
    TWO_SCALE = 2  # back-pressure on two time scales: within clusters, and between them
    SOURCE_ROUTED = 3  # two time scales, and the source chooses each packet's gateways

    def __str__(self) -> str:
        return self.name.lower().replace("_", "-")


@dataclass(frozen=True, slots=True)
class Tuning:
    """Parameters of the dissertation's routing modes, with the symbols that it uses for them. The
    default mode, `carry`, uses none of them."""

    # beta: the congestion price that each packet in the source's queue adds, for rate control.
    queue_price: float = 0.19
    time_scale: int = 6000  # T: the packets that a link sends between two contacts
    period_seconds: float = 10.0  # T, the time between two contacts, in seconds
    contact_packets: int = 6000  # R: the most packets that each side hands over at a contact
    # eta: how many packets move at once from an inter-cluster (long) queue to an in-cluster (short)
    # queue.
    release_packets: int = 3
    shadows: int = 0  # one in this many packets for another cluster is a dummy; 0 for none
    loop_prevention: bool = True


@dataclass(frozen=True, slots=True)
class FlowWeight:
    """The fairness weight of each flow to a node, or to one port on that node."""

    to: str  # the destination node's name
    weight: float
    port: int | None = None


class TunnelMode(IntEnum):
    """The congestion control and FEC with which one end of a tunnel sends: see docs/tunnels.md."""

    ADAPTIVE = 0
    AIMD = 1
    FIXED_FEC = 2
    RENO = 3

    def __str__(self) -> str:
        return self.name.lower().replace("_", "-")


@dataclass(frozen=True, slots=True)
class PathSettings:
    """The remote address of one path of a tunnel, and how to reach it."""

    host: str
    port: int
    interface: str = ""  # empty to let the host's routes choose
    is_metered: bool = False


@dataclass(frozen=True, slots=True)
class TunnelSettings:
    peer: str
    mode: TunnelMode = TunnelMode.ADAPTIVE
    paths: tuple[PathSettings, ...] = ()  # the paths on which this end initiates the handshake
    # FEC repair packets per source packet, in the modes with a fixed code rate.
    redundancy: float = 0.0
    carries: CargoClass = CargoClass.BULK  # the lowest class of cargo that may use the tunnel


class Framing(StrEnum):
    """How frames are written to a serial port."""

    STREAM = "stream"  # a cable or a transparent radio, which passes bytes as they come
    KISS = "kiss"  # a TNC or a LoRa modem, which sends each frame as one packet


@dataclass(frozen=True, slots=True)
class SerialSettings:
    """A link on a serial port. Elsewhere in the settings, `device` names it as an interface."""

    device: str
    baud: int
    framing: Framing = Framing.STREAM
    frame_bytes: int | None = None  # the largest frame; None for the framing's default
    duty_cycle: float = 1.0  # the share of any hour for which the radio may transmit
    preamble_seconds: float = 0.0  # the airtime that the modem adds to each frame
    is_full_duplex: bool = False

    def airtime_warning(self, rates: Iterable[tuple[str, float]]) -> str | None:
        """Why the duty cycle may not hold, given the rates of all links."""
        if self.framing is not Framing.KISS or self.duty_cycle >= 1 or self.device in dict(rates):
            return None
        return (
            f"{self.device} has no 'rate', so its 'duty_cycle' rests on an estimate and may be "
            "exceeded; give the rate of the air"
        )


@dataclass(frozen=True, slots=True)
class Settings:
    name: str
    role: Role = Role.NODE
    cluster: str = "default"  # empty on a mobile
    # The node's own addresses; the host routes their prefixes to the TUN device.
    addresses: tuple[IPv4Interface | IPv6Interface, ...] = ()
    subnets: tuple[Subnet, ...] = ()  # the subnets of the machines behind this node
    lifetime_seconds: float = 3600.0  # for packets to another cluster
    local_lifetime_seconds: float = 10.0  # for packets within this cluster
    memory_bytes: int = 64_000_000  # for queued packets
    quota_bytes: int = 2_000_000_000  # the store's disk quota
    mailbox_bytes: int = 200_000_000  # for messages that wait here for a listener
    old_versions_bytes: int = 1_000_000_000  # for synced files that their sender has replaced
    has_store: bool = True
    compresses: bool = True  # whether the node compresses the files that it sends, where that pays
    mode: Mode = Mode.CARRY
    tuning: Tuning = Tuning()
    weights: tuple[FlowWeight, ...] = ()
    tunnels: tuple[TunnelSettings, ...] = ()
    itinerary: Itinerary | None = None  # set on a mobile that chooses its vehicle routes
    # The lowest class of cargo that may use each interface. One that is left out carries all.
    carries: tuple[tuple[str, CargoClass], ...] = ()
    # The bytes a second that the operator has given for an interface. Others are measured.
    rates: tuple[tuple[str, float], ...] = ()
    serial_links: tuple[SerialSettings, ...] = ()
    # The names of the nodes that may send this one cargo and packets. None for every node.
    accept_from: tuple[str, ...] | None = None

    def weight_of_files(self, to: str) -> float:
        """Return the fairness weight of files sent to the node named `to`. The first of `weights`
        that names this node and no port applies."""
        named = (each for each in self.weights if node_id(each.to) == node_id(to))
        return next((each.weight for each in named if each.port is None), DEFAULT_WEIGHT)
