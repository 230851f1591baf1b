"""A node's file. docs/node-file.md is its reference."""

import argparse
import os
from dataclasses import dataclass, replace
from ipaddress import IPv4Interface, IPv6Interface, ip_interface
from pathlib import Path

from ferryd.protocol.names import check_name, node_id
from ferryd.protocol.settings import MAX_ADDRESSES, Role, Settings
from ferryd.protocol.wire import DEFAULT_PORT, MIN_LINK_MTU

from . import keyfile, tables
from .errors import BadInputError
from .mobility import MOBILITY_KEYS, ROUTE_KEYS, read_own_itinerary
from .routing import ROUTING_KEYS, read_routing, read_weights
from .tables import Table, between, interface_name, one_of, one_or_more, text, whole_number
from .tunnels import RelayConfig, read_relays, read_tunnels
from .units import parse_size

DEFAULT_FILE = "/etc/ferryd/ferryd.toml"
DEFAULT_STATE_DIR = Path("/var/lib/ferryd")
DEFAULT_MTU = 1380
"""A packet of this size crosses a link of MTU 1500 in one datagram."""
MAX_INTERFACES = 32
DEFAULT_MARK = 0xF0

_KEYS = (
    "name", "key_file", "address", "role", "cluster", "state_dir", "control", "port", "device",
    "mtu", "mark", "link", "tunnel", "relay", "routing", "weight", "store", "route", "mobility",
)  # fmt: skip
_LINK_KEYS = ("interface", "mtu")
_HOMES = {"interface": "[[link]]", "quota": "[store]", "peer": "[[tunnel]]", "paths": "[[tunnel]]"}
_HOMES |= dict.fromkeys(ROUTING_KEYS, "[routing]")
_HOMES |= dict.fromkeys(ROUTE_KEYS[1:], "[[route]]") | dict.fromkeys(MOBILITY_KEYS, "[mobility]")

role = one_of({str(each): each for each in Role})


@dataclass(frozen=True, slots=True)
class LinkConfig:
    interface: str
    mtu: int | None = None  # a limit below the interface's own


@dataclass(frozen=True, slots=True)
class Config:
    file: Path
    settings: Settings
    key_file: Path
    device: str | None  # None: the first free one of ferry0, ferry1, ...
    mtu: int
    port: int
    control: Path
    state_dir: Path
    requires_store: bool  # or else it carries packets alone, if the default folder is not to be had
    links: tuple[LinkConfig, ...]
    mark: int = DEFAULT_MARK  # of the highest priority; the others follow. 0: none
    relays: tuple[RelayConfig, ...] = ()

    @property
    def addresses(self) -> tuple[IPv4Interface | IPv6Interface, ...]:
        return self.settings.addresses

    def read_key(self) -> bytes:
        try:
            return keyfile.read_key(self.key_file)
        except BadInputError as error:
            raise BadInputError(f"{self.file}: 'key_file': {error}") from None


def add_file_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-c",
        "--config",
        metavar="FILE",
        type=Path,
        default=Path(os.environ.get("FERRYD_CONFIG") or DEFAULT_FILE),
        help=f"the node's file (default: $FERRYD_CONFIG, then {DEFAULT_FILE})",
    )


def load(file: Path) -> Config:
    """Reads the node's file alone, so that `ferry status` needs no access to the key."""
    cure = "name the node's file with -c FILE or $FERRYD_CONFIG"
    top = tables.load(file, _KEYS, cure, homes=_HOMES)

    def path(value: object) -> Path:
        return file.absolute().parent / text(value)

    addresses = top.get("address", host_addresses, ())
    device, links = top.get("device", interface_name, None), _links(top)
    if any(link.interface == device for link in links):
        raise top.error("device", "is also a [[link]], but must name a new device; remove the line")
    port = top.get("port", whole_number(1, 65535), DEFAULT_PORT)
    return Config(
        file=file,
        settings=_settings(top, addresses),
        key_file=top.require("key_file", path, '"network.key"'),
        device=device,
        mtu=top.get("mtu", whole_number(1280, 9000), DEFAULT_MTU),
        port=port,
        control=top.get("control", path, Path("/run/ferryd/control.sock")),
        state_dir=top.get("state_dir", path, DEFAULT_STATE_DIR),
        requires_store="state_dir" in top or "store" in top,
        links=links,
        mark=top.get("mark", whole_number(0, 2**32 - 4), DEFAULT_MARK),
        relays=read_relays(top, port, addresses),
    )


def name(value: object) -> str:
    return check_name(text(value))


def check_recipient(name: str, own_name: str) -> str:
    try:
        checked = check_name(name)
    except ValueError as error:
        problem = f"'{name[:80]}' is no node's name: a name {error}"
        raise BadInputError(problem if name else "the recipient's name is empty") from None
    if node_id(checked) == node_id(own_name):
        raise BadInputError(f"{checked} is this node's own name; name another node")
    return checked


def host_addresses(value: object) -> tuple[IPv4Interface | IPv6Interface, ...]:
    addresses = one_or_more(_host_address, MAX_ADDRESSES)(value)
    if len({address.ip for address in addresses}) < len(addresses):
        raise ValueError("must not hold an address twice")
    return addresses


def role_and_cluster(table: Table) -> tuple[Role, str]:
    its_role = table.get("role", role, Role.NODE)
    if its_role is not Role.MOBILE:
        return its_role, table.get("cluster", name, "default")
    if "cluster" in table:
        raise table.error("cluster", "is set, but a mobile belongs to no cluster; remove the line")
    return its_role, ""


def _settings(top: Table, addresses: tuple[IPv4Interface | IPv6Interface, ...]) -> Settings:
    its_name = top.require("name", name, '"west-gw"')
    usual = Settings(its_name, *role_and_cluster(top), addresses=addresses)
    weights, tunnels = read_weights(top, its_name), read_tunnels(top, its_name, addresses)
    settings = replace(tuned(top, usual), weights=weights, tunnels=tunnels)
    return replace(settings, itinerary=read_own_itinerary(top, settings))


def tuned(top: Table, usual: Settings) -> Settings:
    """With whatever a table's [routing] and [store] say."""
    quota = between(parse_size, "100kB", "1000TB")
    quota_bytes = top.table("store", ("quota",)).get("quota", quota, usual.quota_bytes)
    return replace(read_routing(top, usual), quota_bytes=quota_bytes)


def _links(top: Table) -> tuple[LinkConfig, ...]:
    links: dict[str, LinkConfig] = {}
    for table in top.tables("link", _LINK_KEYS, MAX_INTERFACES):
        interface = table.require("interface", interface_name, '"wlan0"')
        if interface in links:
            raise table.error("interface", f"names {interface} a second time; remove one")
        mtu = table.get("mtu", whole_number(MIN_LINK_MTU, 65535), None)
        links[interface] = LinkConfig(interface, mtu)
    return tuple(links.values())


def _host_address(value: object) -> IPv4Interface | IPv6Interface:
    written = text(value)
    try:
        address = ip_interface(written)
    except ValueError:
        raise ValueError('must be an IP address with a prefix, such as "10.77.0.2/16"') from None
    ip, network = address.ip, address.network
    needs_scope = "%" in written or (ip.version == 6 and ip.is_link_local)
    if ip.is_multicast or ip.is_loopback or ip.is_unspecified or needs_scope:
        raise ValueError("must be an ordinary unicast address")
    if "/" not in written or not network.prefixlen:
        example = f"{ip}/{16 if ip.version == 4 else 64}"
        raise ValueError(f'must end in the prefix that all nodes share, such as "{example}"')
    edges = (network.network_address, network.broadcast_address)
    if ip.version == 4 and network.prefixlen < 31 and ip in edges:
        raise ValueError(f'must be a host\'s address, such as "{network[1]}/{network.prefixlen}"')
    return address
