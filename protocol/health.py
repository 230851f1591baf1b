"""Answers the operator's questions about the network, and lists the node's current problems."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from ipaddress import ip_address
from typing import Any

from .common.events import (
    AddressUnknown,
    AddressUsedTwice,
    FilesOverdue,
    MobileOverdue,
    OtherMode,
    OutsidePrefix,
    ProblemEvent,
    SubnetUsedTwice,
)
from .common.names import NodeId, node_id
from .common.settings import Settings, Subnet
from .custody.forwarder import ParcelForwarder
from .forwarding.forwarder import PacketForwarder
from .link.neighbours import NeighbourTable
from .output import OutputBuffer
from .routing.directory import Directory, NodeDescription, Version
from .routing.flooding import outside_prefix
from .routing.membership import Membership
from .routing.route_table import Reachability
from .routing.topology import retired_mobiles
from .wire.vitals import Vitals

FIRST_RELEASE = "0.1.0"
"""The only release whose entries have no measures."""
_REPORTED_ONCE = (
    AddressUnknown | AddressUsedTwice | FilesOverdue | MobileOverdue | OtherMode | OutsidePrefix
)
"""Problems that are reported only when they begin. The time of the last report cannot show whether
such a problem persists, so `Health.problems` checks the node's current state instead."""


def describe_vitals(vitals: Vitals | None) -> dict[str, Any]:
    if not vitals:
        return dict.fromkeys(("release", "reported_at", "disk_free", "waiting_bytes", "problems"))
    return {
        "release": ".".join(map(str, vitals.release)),
        "reported_at": vitals.time_of_day,
        "disk_free": vitals.disk_free,
        "waiting_bytes": vitals.waiting_bytes,
        "problems": list(vitals.problems),
    }


def _identity_of(node: NodeDescription) -> str:
    """What a node links with, as the status names it."""
    if not node.proof:
        return "shared_key"
    return "both" if node.key_fingerprints else "credential"


@dataclass(frozen=True, slots=True)
class Health:
    """A read-only view of a node's parts, for the status and diagnostics."""

    settings: Settings
    directory: Directory
    neighbours: NeighbourTable
    packets: PacketForwarder
    parcels: ParcelForwarder
    membership: Membership
    output: OutputBuffer

    def problems(self, now: float) -> Iterator[ProblemEvent]:
        """The problems whose cause still exists."""
        recent = [each for each in self.output.ongoing(now) if not isinstance(each, _REPORTED_ONCE)]
        yield from filter(None, [self.membership.void_credential()])
        yield from recent
        yield from (each for each in self.packets.barred() if each not in recent)
        yield from self._address_faults()
        yield from self.subnet_clashes()
        for link in self.neighbours.links():
            if link.mode is not self.settings.mode:
                yield OtherMode(link.peer.name, link.mode, self.settings.mode)
        yield from map(AddressUnknown, self.packets.unknown_addresses())
        yield from self.parcels.outlook.overdue(now)

    def file_problems(self) -> list[tuple[str, str]]:
        """The kind and text of each problem that holds up individual files."""
        return self.parcels.store_client.state.problems

    def subnets(self) -> list[tuple[Subnet, str]]:
        """Each advertised subnet, with the name of the node that advertises it."""
        return [(each, entry.node.name) for entry in self.directory for each in entry.node.subnets]

    def subnet_clashes(self) -> Iterator[SubnetUsedTwice]:
        """The subnets that more than one reachable node advertises."""
        advertisers: defaultdict[Subnet, list[str]] = defaultdict(list)
        for entry in self.directory:
            if entry.node.subnets and self.packets.reachability(entry.id) is not Reachability.NONE:
                for subnet in entry.node.subnets:
                    advertisers[subnet].append(entry.node.name)
        for subnet, names in advertisers.items():
            if len(names) > 1:
                yield SubnetUsedTwice(str(subnet), tuple(sorted(names)))

    def neighbours_on(self, interface: str) -> list[str]:
        """The IP addresses of the neighbours on an interface."""
        return [link.host for link in self.neighbours.links() if link.interface == interface]

    def known_nodes(self) -> list[dict[str, Any]]:
        """Describe each node in the directory (link-state database), for the status."""
        retired = retired_mobiles(self.directory)
        return [
            {
                "name": entry.node.name,
                "role": str(entry.node.role),
                "cluster": entry.node.cluster or None,
                "addresses": [str(ip_address(address)) for address in entry.node.addresses],
                "keys": [fingerprint.hex() for fingerprint in entry.node.key_fingerprints],
                "identity": _identity_of(entry.node),
                "way": str(self.packets.reachability(entry.id)),
                "urgent_only": self.packets.is_urgent_only(entry.id),
                "by_stick": self.parcels.outlook.goes_by_stick(entry.id),
                "retired": entry.id in retired,
                "keeps_files": entry.node.keeps_files,
            }
            for entry in sorted(self.directory, key=lambda entry: entry.node.name)
        ]

    def waiting_bytes(self) -> int:
        return self.parcels.queued_bytes().total()

    def nodes(
        self, now: float, least_ages: Mapping[tuple[NodeId, Version], float]
    ) -> list[dict[str, Any]]:
        """Like `known_nodes`, with each node's vitals and the age of its newest word. `least_ages`
        gives ages of entries that count the time for which this node was stopped."""
        rows = self.known_nodes()
        for row in rows:
            entry = self.directory.get(node := node_id(row["name"]))
            assert entry
            age = max(now - entry.issued_at, least_ages.get((node, entry.version), 0.0))
            age = min(age, now - self.neighbours.heard_at(node))
            row["last_heard"] = 0.0 if node == node_id(self.settings.name) else round(age, 3)
            row |= describe_vitals(entry.node.vitals)
            if not entry.node.measures:
                row["release"] = FIRST_RELEASE
        return rows

    def _address_faults(self) -> Iterator[AddressUsedTwice | OutsidePrefix]:
        """Find addresses that are used twice, or lie outside this node's prefixes.

        Unreachable nodes are ignored, because a replaced node's entry stays in the directory
        (link-state database) long afterwards.
        """
        advertisers: defaultdict[bytes, list[NodeId]] = defaultdict(list)
        for entry in self.directory:
            if self.packets.reachability(entry.id) is not Reachability.NONE:
                for address in entry.node.addresses:
                    advertisers[address].append(entry.id)
                if outside := outside_prefix(self.settings, entry.node):
                    yield outside
        for address, nodes in advertisers.items():
            if len(nodes) > 1:
                names = tuple(sorted(map(self.directory.name_of, nodes)))
                yield AddressUsedTwice(str(ip_address(address)), names)
