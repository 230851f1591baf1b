"""Who is in the network: each node's own description of itself, in its newest known version."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import lru_cache
from ipaddress import ip_network
from math import inf
from struct import Struct
from typing import TypeAlias

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import ID_BYTES, NodeId, node_id
from ferryd.protocol.common.settings import MAX_ADDRESSES, MAX_SUBNETS, Role, Subnet
from ferryd.protocol.security.identity import KEY_FINGERPRINT_BYTES
from ferryd.protocol.wire.codec import Reader, RejectedError, length_prefixed, table
from ferryd.protocol.wire.frames import checked_float

MAX_ENTRIES = 4096
MAX_ENTRY_BYTES = 4096
MAX_LISTED = 255
"""Of neighbours, and of contacts, in one entry."""
MAX_METRICS = 64

MAX_CACHED = 512
"""Descriptions that are kept ready: a flood brings each from every neighbour."""

REISSUE_SECONDS = 7 * 86400.0
FORGET_SECONDS = 90 * 86400.0
"""A node that has not reissued its entry for this long has been retired."""
SAVE_METRICS_SECONDS = 3600.0
"""An entry that differs only in its figures is worth a write to the disk no more often."""

_AGE = Struct("!I")  # seconds
_VERSION = Struct("!I4s")
_LINK = Struct(f"{ID_BYTES}s")
_CONTACT = Struct(f"{ID_BYTES}sB")
_METRIC = Struct(f"!B{ID_BYTES}sf")
_KEY_FINGERPRINT = Struct(f"{KEY_FINGERPRINT_BYTES}s")
_KEEPS_FILES = 1
_IS_DISK_DEGRADED = 2
_CHOOSES_ROUTES = 4

Version = tuple[int, bytes]
"""A count of issues, then part of the issuer's boot, which breaks a tie across a restart."""


class Metric(IntEnum):
    """What a node says of its queue for another, where no ACK could bring the news."""

    WEIGHT = 1  # of its own flows together
    TOLL = 2
    WAIT = 3  # seconds, beyond the usual
    LEVEL = 4  # packets in a long queue


Metrics: TypeAlias = Mapping[tuple[int, NodeId], float]


@dataclass(frozen=True, slots=True)
class NodeDescription:
    name: str
    role: Role
    cluster: str
    addresses: tuple[bytes, ...]  # packed
    links: tuple[NodeId, ...]  # neighbours in the cluster, now
    contacts: dict[NodeId, int]  # the mobiles or gateways that it meets, with their wait classes
    keeps_files: bool = False
    is_disk_degraded: bool = False  # its disk is full or failing
    metrics: Metrics = field(default_factory=dict)
    chooses_routes: bool = False  # then its contacts are the stops on those
    subnets: tuple[Subnet, ...] = ()
    key_fingerprints: tuple[bytes, ...] = ()  # while it holds two keys

    def encode(self) -> bytes:
        flags = _KEEPS_FILES * self.keeps_files | _IS_DISK_DEGRADED * self.is_disk_degraded
        return b"".join(
            [
                bytes([self.role]),
                length_prefixed(self.name.encode()),
                length_prefixed(self.cluster.encode()),
                bytes([len(self.addresses)]),
                *map(length_prefixed, self.addresses),
                table(_LINK, [(link,) for link in self.links]),
                table(_CONTACT, list(self.contacts.items())),
                bytes([flags | _CHOOSES_ROUTES * self.chooses_routes]),
                table(_METRIC, [(*key, metric) for key, metric in self.metrics.items()]),
                self._encode_extras() if self.subnets or self.key_fingerprints else b"",
            ]
        )

    def fitted(self) -> "NodeDescription":
        """Less the neighbours for which an entry has no space, where all its lists are long."""
        excess = _AGE.size + _VERSION.size + len(self.encode()) - MAX_ENTRY_BYTES
        return replace(self, links=self.links[: -excess // _LINK.size]) if excess > 0 else self

    def _encode_extras(self) -> bytes:
        rows = [
            bytes([s.prefixlen]) + length_prefixed(s.network_address.packed) for s in self.subnets
        ]
        marks = table(_KEY_FINGERPRINT, [(mark,) for mark in self.key_fingerprints])
        return bytes([len(rows)]) + b"".join(rows) + marks

    @classmethod
    def read(cls, reader: Reader) -> "NodeDescription":
        role, name, cluster = reader.role(), reader.name(), reader.name(optional=True)
        addresses = tuple(reader.take(reader.byte()) for _ in range(reader.byte()))
        if len(addresses) > MAX_ADDRESSES or any(len(a) not in (4, 16) for a in addresses):
            raise RejectedError
        links = tuple(link for (link,) in reader.table(_LINK))
        contacts = dict(reader.table(_CONTACT))
        flags = reader.byte() if reader else 0
        rows = reader.table(_METRIC) if reader else []
        metrics = {(kind, node): checked_float(metric) for kind, node, metric in rows}
        subnets, key_fingerprints = _read_extras(reader)
        return cls(
            name,
            role,
            cluster,
            addresses,
            links,
            contacts,
            keeps_files=bool(flags & _KEEPS_FILES),
            is_disk_degraded=bool(flags & _IS_DISK_DEGRADED),
            metrics=metrics,
            chooses_routes=bool(flags & _CHOOSES_ROUTES),
            subnets=subnets,
            key_fingerprints=key_fingerprints,
        )


def _read_extras(reader: Reader) -> tuple[tuple[Subnet, ...], tuple[bytes, ...]]:
    """Earlier releases take the entry whatever stands here, and all must see the same nodes."""
    try:
        rows = [(reader.byte(), reader.take(reader.byte())) for _ in range(reader.byte())]
        subnets = tuple(ip_network((address, prefix)) for prefix, address in rows[:MAX_SUBNETS])
        return subnets, tuple(mark for (mark,) in reader.table(_KEY_FINGERPRINT))
    except (RejectedError, ValueError):
        return (), ()


@lru_cache(MAX_CACHED)
def _description(encoded: bytes) -> NodeDescription:
    return NodeDescription.read(Reader(encoded))


@dataclass(frozen=True, slots=True)
class Entry:
    node: NodeDescription
    version: Version
    issued_at: float  # on our clock
    encoded: bytes  # the description as its issuer wrote it, with any fields that we do not know
    id: NodeId = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "id", node_id(self.node.name))

    def encode(self, now: float) -> bytes:
        age = min(int(now - self.issued_at), int(FORGET_SECONDS))
        return _AGE.pack(age) + _VERSION.pack(*self.version) + self.encoded

    @classmethod
    def decode(cls, now: float, body: bytes) -> "Entry":
        if len(body) > MAX_ENTRY_BYTES:
            raise RejectedError
        reader = Reader(body)
        (age,) = reader.fields(_AGE)
        count, boot = reader.fields(_VERSION)
        encoded = reader.rest()
        return cls(_description(encoded), (count, boot), now - age, encoded)


class Directory:
    def __init__(self) -> None:
        self.revision = 0  # grows with every change but that of figures
        self.metrics_revision = 0
        self.changed: set[NodeId] = set()  # since the store was last told
        self._entries: dict[NodeId, Entry] = {}
        self._saved_at: dict[NodeId, float] = {}

    def __iter__(self) -> Iterator[Entry]:
        return iter(self._entries.values())

    def get(self, node: NodeId) -> Entry | None:
        return self._entries.get(node)

    def name_of(self, node: NodeId, otherwise: str | None = None) -> str:
        entry = self._entries.get(node)
        return entry.node.name if entry else otherwise or node.hex()

    def put(self, entry: Entry) -> None:
        if len(self._entries) >= MAX_ENTRIES and entry.id not in self._entries:
            raise RejectedError(Drop.TABLE_FULL)
        known = self._entries.get(entry.id)
        self._entries[entry.id] = entry
        if entry.node.metrics != (known.node.metrics if known else {}):
            self.metrics_revision += 1
            is_saved = entry.issued_at < self._saved_at.get(entry.id, -inf) + SAVE_METRICS_SECONDS
            if known and is_saved and replace(known.node, metrics=entry.node.metrics) == entry.node:
                return
        self._saved_at[entry.id] = entry.issued_at
        self.changed.add(entry.id)
        self.revision += 1

    def metric(self, issuer: NodeId, kind: Metric, about: NodeId, otherwise: float = 0.0) -> float:
        entry = self._entries.get(issuer)
        return entry.node.metrics.get((kind, about), otherwise) if entry else otherwise

    def take_changed(self) -> Iterator[tuple[NodeId, Entry | None]]:
        """Each node whose entry the store does not have yet; with None if it has been removed."""
        while self.changed:
            node = self.changed.pop()
            yield node, self._entries.get(node)

    def forget_retired(self, now: float) -> None:
        for entry in [entry for entry in self if now - entry.issued_at >= FORGET_SECONDS]:
            del self._entries[entry.id], self._saved_at[entry.id]
            self.changed.add(entry.id)
            self.revision += 1
