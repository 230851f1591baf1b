"""Loads and validates the node file, the daemon's TOML configuration. See docs/node-file.md."""

import argparse
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from ipaddress import IPv4Interface, IPv6Interface
from pathlib import Path

from ferryd.daemon.common.errors import BadInputError
from ferryd.daemon.common.textfile import read_text
from ferryd.daemon.common.units import parse_size
from ferryd.protocol.common.address import Address
from ferryd.protocol.common.names import check_name, node_id
from ferryd.protocol.common.settings import Role, Settings
from ferryd.protocol.security.trust import Credential
from ferryd.protocol.wire.codec import DEFAULT_PORT

from . import credential_file, keyfile, own_credential, toml_table
from .addresses import host_addresses, subnets
from .links import SERIAL_KEYS, LinkConfig, read_links
from .mobility import MOBILITY_KEYS, ROUTE_KEYS, read_own_itinerary
from .routing import ROUTING_KEYS, read_routing, read_weights
from .telemetry import LOG_KEYS, LogConfig, read_log, read_metrics
from .toml_table import (
    Table,
    between,
    boolean,
    interface_name,
    one_of,
    one_or_more,
    text,
    whole_number,
)
from .tunnels import RelayConfig, read_relays, read_tunnels

KEY_LOG_WARNING = "can read this node's traffic; remove 'key_log' soon"
"""The end of the warning that session keys are being logged. The lab (network emulator) turns key
logging on itself, so it filters out the log lines that end in this text."""

DEFAULT_FILE = "/etc/ferryd/ferryd.toml"
"""The node file that is used if neither -c nor $FERRYD_CONFIG names one."""
DEFAULT_STATE_DIR = Path("/var/lib/ferryd")
"""The default folder for the node's database and its files in transit, received and to be sent. It
is the systemd service's StateDirectory."""
DEFAULT_CONTROL = Path("/run/ferryd/control.sock")
"""The default path of the control socket, in the systemd service's RuntimeDirectory."""
DEFAULT_MTU = 1380
"""The TUN device's MTU in bytes: a full packet crosses a link of MTU 1500 in one datagram."""
DEFAULT_MARK = 0xF0
"""The netfilter mark of datagrams of priority 0; priorities 1 to 3 get 0xF1 to 0xF3. Any value
that the host's firewall and routing rules do not already use would do."""
MAX_ACCEPTED = 4096  # the most names in `accept_from`: a full directory

_TOP_LEVEL_KEYS = (
    "name", "key_file", "address", "role", "cluster", "state_dir", "control", "port", "device",
    "mtu", "mark", "link", "tunnel", "relay", "routing", "weight", "store", "route", "mobility",
    "old_key_file", "key_log", "subnets", "install_routes", "control_group", "log", "metrics",
    "offload", "credential", "accept_from",
)  # fmt: skip
"""The keys and table names allowed at the top level of the file."""
_PROPER_TABLES = (
    {"interface": "[[link]]", "quota": "[store]", "peer": "[[tunnel]]", "paths": "[[tunnel]]"}
    | dict.fromkeys(("compress", "mailbox", "old_versions"), "[store]")
    | {"carries": "[[link]] or [[tunnel]]"}
    | dict.fromkeys(("serial", "rate", *SERIAL_KEYS), "[[link]]")
    | dict.fromkeys(ROUTING_KEYS, "[routing]")
    | dict.fromkeys(LOG_KEYS, "[log]")
    | dict.fromkeys(ROUTE_KEYS[1:], "[[route]]")
    | dict.fromkeys(MOBILITY_KEYS, "[mobility]")
)
"""The table in which each key belongs. The error for a key misplaced at the top level names it."""

role = one_of({str(each): each for each in Role})


@dataclass(frozen=True, slots=True)
class Config:
    """A parsed node file. The protocol core sees only `settings`; the rest is for the daemon."""

    file: Path
    settings: Settings
    key_file: Path | None  # the shared key
    device: str | None  # the TUN device's name. None: the first free one of ferry0, ferry1, ...
    mtu: int  # the TUN device's MTU
    port: int  # the UDP port for links and tunnels
    control: Path  # the path of the Unix socket through which commands reach the daemon
    state_dir: Path
    requires_store: bool  # False: if file storage cannot be opened, run on and carry only packets
    links: tuple[LinkConfig, ...]  # the network interfaces; `settings` has the serial links
    mark: int = DEFAULT_MARK  # the netfilter mark for priority 0, the highest. 0: set no marks
    relays: tuple[RelayConfig, ...] = ()
    old_key_file: Path | None = None
    credential: Path | None = None
    key_log: Path | None = None
    installs_routes: bool = True  # add kernel routes to the subnets behind other nodes
    # The Unix group that may use the control socket. None: the group `ferryd`, if it exists.
    control_group: str | None = None
    log: LogConfig = LogConfig()  # noqa: RUF009 - LogConfig is frozen, so it is safe to share
    metrics: Address | None = None  # where to serve Prometheus metrics
    offloads: bool = True  # use TSO, GSO and GRO

    @property
    def addresses(self) -> tuple[IPv4Interface | IPv6Interface, ...]:
        return self.settings.addresses

    @property
    def uses_udp(self) -> bool:
        return bool(self.links or self.settings.tunnels or self.relays)

    @property
    def is_serial_only(self) -> bool:
        """Whether the daemon starts without its UDP port, so that several can share a host."""
        return bool(self.settings.serial_links) and not self.uses_udp

    @property
    def key_files(self) -> dict[str, Path]:
        """The files of shared keys, by the name of the setting that gives each."""
        given = {"key_file": self.key_file, "old_key_file": self.old_key_file}
        return {setting: path for setting, path in given.items() if path}

    def read_keys(self) -> tuple[tuple[bytes, ...], Credential | None]:
        """Read the network keys, newest first, and any credential, whose key is then the first."""
        credential = self._read_credential(self.credential) if self.credential else None
        keys = [credential.network_key] if credential else []
        for setting, path in self.key_files.items():
            try:
                keys.append(keyfile.read_key(path))
            except BadInputError as error:
                raise BadInputError(f"{self.file}: '{setting}': {error}") from None
        if len(set(keys)) < len(keys):
            raise BadInputError(
                f"{self.file}: 'old_key_file' holds the same key as 'key_file'; let 'key_file' "
                "name the new key"
            )
        return tuple(keys), credential

    def _read_credential(self, path: Path) -> Credential:
        try:
            credential = credential_file.read_credential(path)
        except BadInputError as error:
            raise BadInputError(f"{self.file}: 'credential': {error}") from None
        if why := own_credential.why_unfit(credential.certificate, self.settings):
            raise BadInputError(f"{self.file}: {why}")
        return credential

    def warnings(self) -> Iterator[str]:
        """Yield a warning for each setting that is valid but probably a mistake."""
        if not (self.uses_udp or self.settings.serial_links):
            yield f"{self.file} has no [[link]] or [[tunnel]], so only sticks reach this node"
        for address in self.addresses:
            if address.network.num_addresses == 1:
                yield (
                    f"the prefix of {address} covers no other node, so programs will have no "
                    "route to any"
                )
        if self.credential and self.key_files:
            yield (
                "whoever has the shared key is still trusted; remove its line once `ferry status` "
                "shows that every node has a credential"
            )
        secrets = filter(None, (self.credential, *self.key_files.values()))
        for path in filter(keyfile.is_exposed, secrets):
            yield f"every user can read {path}; `chmod 600` it"
        if self.key_log:
            yield f"whoever gets {self.key_log} {KEY_LOG_WARNING}"


def add_file_option(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "-c",
        "--config",
        metavar="FILE",
        type=Path,
        default=Path(os.environ.get("FERRYD_CONFIG") or DEFAULT_FILE),
        help=f"the node's file (default: $FERRYD_CONFIG, then {DEFAULT_FILE})",
    )


def load(file: Path) -> Config:
    """Read a node file but not its key file, so that `ferry status` needs no access to the key."""
    remedy = "name the node's file with -c FILE or $FERRYD_CONFIG"
    remedy += ", or write one with `ferry init`"
    return parse(file, read_text(file, remedy))


def parse(file: Path, source: str) -> Config:
    top = Table(file, "", toml_table.parse(file, source), _TOP_LEVEL_KEYS, _PROPER_TABLES)

    def path(value: object) -> Path:
        return file.absolute().parent / text(value)

    addresses = top.get("address", host_addresses, ())
    device = top.get("device", interface_name, None)
    links, settings = read_links(top, file.absolute().parent, _settings(top, addresses))
    if any(link.interface == device for link in links):
        raise top.error("device", "is also a [[link]], but must name a new device; remove the line")
    port = top.get("port", whole_number(1, 65535), DEFAULT_PORT)
    if "credential" not in top:
        top.require("key_file", path, '"network.key" or else credential = "west.cred"')
    elif "key_file" in top:
        top.forbid(
            ["old_key_file"],
            "beside both 'credential' and 'key_file'; finish one change of key first",
        )
    return Config(
        file=file,
        settings=settings,
        key_file=top.get("key_file", path, None),
        credential=top.get("credential", path, None),
        device=device,
        mtu=top.get("mtu", whole_number(1280, 9000), DEFAULT_MTU),
        port=port,
        control=top.get("control", path, DEFAULT_CONTROL),
        state_dir=top.get("state_dir", path, DEFAULT_STATE_DIR),
        requires_store="state_dir" in top or "store" in top,
        links=links,
        mark=top.get("mark", whole_number(0, 2**32 - 4), DEFAULT_MARK),
        relays=read_relays(top, port, addresses),
        old_key_file=top.get("old_key_file", path, None),
        key_log=top.get("key_log", path, None),
        installs_routes=top.get("install_routes", boolean, True),
        control_group=top.get("control_group", text, None),
        log=read_log(top),
        metrics=read_metrics(top),
        offloads=top.get("offload", boolean, True),
    )


def control_despite_mistakes(file: Path) -> Path:
    """Return the control socket's path from a node file that may be invalid, by parsing only its
    `control` line."""
    line = re.search(r"(?im)^[ \t]*control[ \t]*(=.*)", read_text(file, "name the node's own file"))
    if not line:
        return DEFAULT_CONTROL
    table = Table(file, "", toml_table.parse(file, f"control {line[1]}"), ["control"])
    return file.absolute().parent / table.require("control", text, "")


def name(value: object) -> str:
    """Parse the name of a node or a cluster."""
    return check_name(text(value))


def check_recipient(name: str, own_name: str) -> str:
    """Return the validated name of a file's recipient, which must not be this node."""
    try:
        checked = check_name(name)
    except ValueError as error:
        problem = f"'{name[:80]}' is no node's name: a name {error}"
        raise BadInputError(problem if name else "the recipient's name is empty") from None
    if node_id(checked) == node_id(own_name):
        raise BadInputError(f"{checked} is this node's own name; name another node")
    return checked


def role_and_cluster(table: Table) -> tuple[Role, str]:
    node_role = table.get("role", role, Role.NODE)
    if node_role is not Role.MOBILE:
        return node_role, table.get("cluster", name, "default")
    if "cluster" in table:
        raise table.error("cluster", "is set, but a mobile belongs to no cluster; remove the line")
    return node_role, ""


def _settings(top: Table, addresses: tuple[IPv4Interface | IPv6Interface, ...]) -> Settings:
    own_name = top.require("name", name, '"west-gw"')
    defaults = Settings(own_name, *role_and_cluster(top), addresses=addresses)
    weights, tunnels = read_weights(top, own_name), read_tunnels(top, own_name, addresses)
    own_subnets = top.get("subnets", subnets, ())
    if own_subnets and not addresses:
        raise top.error("subnets", "needs an 'address' too, or their packets have no way in")
    settings = replace(
        with_routing_and_store(top, defaults), weights=weights, tunnels=tunnels, subnets=own_subnets
    )
    accept_from = top.get("accept_from", one_or_more(name, MAX_ACCEPTED), None)
    return replace(settings, itinerary=read_own_itinerary(top, settings), accept_from=accept_from)


def with_routing_and_store(top: Table, defaults: Settings) -> Settings:
    """Return `defaults` with the values in the [routing] and [store] tables of `top` applied."""
    quota = between(parse_size, "100kB", "1000TB")
    store = top.table("store", ("quota", "compress", "mailbox", "old_versions"))
    return replace(
        read_routing(top, defaults),
        quota_bytes=store.get("quota", quota, defaults.quota_bytes),
        mailbox_bytes=store.get("mailbox", quota, defaults.mailbox_bytes),
        old_versions_bytes=store.get("old_versions", parse_size, defaults.old_versions_bytes),
        compresses=store.get("compress", boolean, defaults.compresses),
    )
