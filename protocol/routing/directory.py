"""The directory, which is ferryd's link-state database.

It holds the newest known entry (link-state advertisement) of each node.

A *cluster* is a connected site. A *mobile* is a data mule, which carries data between clusters and
meets each at a *gateway*. An entry's *contacts* are the mobiles that a gateway meets, or the
gateways that a mobile meets. Each has a *wait class*: log2 of the expected wait for it, in seconds.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import lru_cache
from ipaddress import ip_network
from math import inf
from struct import Struct
from typing import NamedTuple, TypeAlias
from zlib import crc32

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import ID_BYTES, NodeId, node_id
from ferryd.protocol.common.settings import MAX_ADDRESSES, MAX_SUBNETS, Role, Subnet
from ferryd.protocol.security.identity import KEY_FINGERPRINT_BYTES
from ferryd.protocol.wire.codec import (
    SIGNATURE_BYTES,
    Reader,
    RejectedError,
    length_prefixed,
    table,
)
from ferryd.protocol.wire.frames import checked_float
from ferryd.protocol.wire.gossip import DIGEST_WRAP, Digest
from ferryd.protocol.wire.vitals import Vitals
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.scheduler.routing.contact_history import FORGET_ROUNDS

from .measures import Measures

MAX_ENTRIES = 4096
"""The most nodes in the directory, which bounds its memory and the cost of computing routes. Other
tables that are keyed by node use the same limit."""
MAX_ENTRY_BYTES = 4096
"""The largest encoded entry. With MAX_ENTRIES, it bounds the encoded directory to 16 MiB."""
MAX_LISTED = 255
"""The most neighbours in one entry, and the most contacts. Each list has a one-byte count."""
MAX_METRICS = 64
"""The most routing metrics that one node advertises. At 11 bytes each, they leave most of an entry
for its neighbours and contacts."""

MAX_CACHED_DESCRIPTIONS = 512
"""How many decoded node descriptions (the bodies of entries) are cached. Flooding delivers the same
entry from every neighbour, and the cache saves decoding each copy."""

REISSUES_PER_AGE = 4
"""How often a node reissues an unchanged entry within the age at which it would be forgotten. The
entry survives three missed refreshes, and short contacts are not spent on them."""
FORGET_SECONDS = 90 * 86400.0
"""The age at which an entry's node is assumed to be retired. Where mobiles come seldom, the age is
FORGET_ROUNDS of their rounds, if that is longer."""
SAVE_METRICS_SECONDS = 3600.0
"""The minimum interval between disk writes of an entry in which only the routing metrics have
changed. Metrics change too often for each change to be worth a write."""

_AGE = Struct("!I")  # an entry's age in seconds
_MAX_AGE_SECONDS = (1 << 32) - 1  # the most that an age's 32 bits hold
_VERSION = Struct("!I4s")  # sequence number, and the first bytes of the issuer's instance id
_LINK = Struct(f"{ID_BYTES}s")  # a neighbour's id
_CONTACT = Struct(f"{ID_BYTES}sB")  # a contact's id and wait class
_METRIC = Struct(f"!B{ID_BYTES}sf")  # kind, destination, value
_KEY_FINGERPRINT = Struct(f"{KEY_FINGERPRINT_BYTES}s")  # the fingerprint of one network key
_KEEPS_FILES = 1  # flag: the node has a disk store for files
_IS_DISK_DEGRADED = 2  # flag: the node's disk is full or failing
_CHOOSES_ROUTES = 4  # flag: the node is a mobile that chooses its own vehicle routes
_DECOMPRESSES = 8  # flag: the node takes compressed files
_IS_SIGNED = 16  # flag: the entry ends in a `Proof` and a signature
_PROOF = Struct("!HHH")  # the length of the enclosure before it, and a `Proof`'s serial numbers

Version = tuple[int, bytes]
"""An entry's sequence number, and then the first bytes of its issuer's boot (instance id), which
break ties across a restart. The greater version wins."""


class Metric(IntEnum):
    """The kinds of routing metric that a node advertises for a destination. They are flooded
    because they must reach other clusters, which data piggybacked on a link's ACKs cannot do."""

    WEIGHT = 1  # the total fairness weight of the node's own flows
    TOLL = 2  # the congestion price of the node's queue for the destination
    WAIT = 3  # the queueing delay in seconds, beyond the usual wait for a mobile
    # The number of packets in the node's queue of traffic between clusters, in the mode
    # `source-routed`.
    LEVEL = 4
    # The bytes of files that wait at the node for the destination: urgent, normal and bulk ones.
    URGENT_BACKLOG = 5
    NORMAL_BACKLOG = 6
    BULK_BACKLOG = 7
    # An operator has said that the "destination", a mobile, is gone for good. The value is a
    # sequence number beyond that mobile's last entry; an entry past it shows that it is back.
    RETIRED = 8
    FULL = 9  # the gateway's queue is at its limit, of this many packets: sources should wait
    STICK = 10  # a stick that calls at this node also calls at the "destination"


BACKLOG_METRICS = {Metric.URGENT_BACKLOG + each: each for each in CargoClass}
"""The class of cargo that each kind of backlog metric counts."""


Metrics: TypeAlias = Mapping[tuple[int, NodeId], float]
"""Routing metrics by their kind and destination."""


class Proof(NamedTuple):
    """What a node with a credential adds to the end of its entry."""

    certificate: int  # the serial number of the record under which the entry is signed
    heard: int  # the node has every record up to this serial number
    # That certificate, while the node has a shared key too. Relays that have only such a key pass
    # on entries, but no records.
    enclosure: bytes = b""

    def encode(self) -> bytes:
        return self.enclosure + _PROOF.pack(len(self.enclosure), self.certificate, self.heard)

    @classmethod
    def split(cls, data: bytes) -> tuple[bytes, "Proof"]:
        """Return what precedes the proof in the rest of a signed entry, and the proof."""
        end = -_PROOF.size - SIGNATURE_BYTES
        length, certificate, heard = Reader(data[end:]).fields(_PROOF)
        if length - end > len(data):
            raise RejectedError
        return data[: end - length], cls(certificate, heard, data[end - length : end])


@dataclass(frozen=True, slots=True)
class NodeDescription:
    """What a node advertises about itself: the body of its entry."""

    name: str
    role: Role
    cluster: str
    addresses: tuple[bytes, ...]  # packed IPv4 or IPv6 addresses
    links: tuple[NodeId, ...]  # the node's current neighbours in its cluster
    # The mobiles or gateways that the node meets, each with log2 of its expected wait in seconds.
    contacts: dict[NodeId, int]
    keeps_files: bool = False  # the node has a disk store for files
    is_disk_degraded: bool = False  # the node's disk is full or failing
    metrics: Metrics = field(default_factory=dict)
    # Whether the node is a mobile that chooses its vehicle routes. If so, `contacts` lists the
    # stops on those routes.
    chooses_routes: bool = False
    subnets: tuple[Subnet, ...] = ()
    key_fingerprints: tuple[bytes, ...] = ()  # empty unless the node holds two network keys
    # None on a node of release 0.1, which measures nothing and takes no envelopes.
    measures: Measures | None = None
    decompresses: bool = False  # the node takes compressed files
    vitals: Vitals | None = None  # only beside `measures`
    proof: Proof | None = None  # None on a node without a credential

    def encode(self) -> bytes:
        """With a proof, a signature must follow."""
        flags = _KEEPS_FILES * self.keeps_files | _IS_DISK_DEGRADED * self.is_disk_degraded
        flags |= _DECOMPRESSES * self.decompresses | _IS_SIGNED * bool(self.proof)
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
                self._encode_extras(),
                self.proof.encode() if self.proof else b"",
            ]
        )

    def has_same_shape(self, other: "NodeDescription") -> bool:
        """Do the two differ only in what is measured, and not in what can be reached?"""
        alike = replace(
            self,
            metrics=other.metrics,
            measures=other.measures,
            contacts=other.contacts,
            vitals=other.vitals,
        )
        return (
            self.contacts.keys() == other.contacts.keys()
            and _graph_metrics(self) == _graph_metrics(other)
            and _barred_by(self) == _barred_by(other)
            and alike == other
        )

    def is_heartbeat_after(self, other: "NodeDescription") -> bool:
        """Do the two differ in their vitals, and in nothing else?"""
        return self.vitals != other.vitals and replace(self, vitals=other.vitals) == other

    def fitted(self) -> "NodeDescription":
        """This description, cut down to fit in an entry. The measurements of links and contacts go
        first, then the enclosed certificate, and then as many neighbours as it takes."""
        excess = _AGE.size + _VERSION.size + len(self.encode()) - MAX_ENTRY_BYTES
        excess += SIGNATURE_BYTES * bool(self.proof)
        if excess > 0 and self.measures and (self.measures.links or self.measures.contacts):
            return replace(self, measures=Measures(self.measures.quota)).fitted()
        if excess > 0 and self.proof and self.proof.enclosure:
            return replace(self, proof=self.proof._replace(enclosure=b"")).fitted()
        return replace(self, links=self.links[: -excess // _LINK.size]) if excess > 0 else self

    def _encode_extras(self) -> bytes:
        if not (self.subnets or self.key_fingerprints or self.measures):
            return b""
        measures = self.measures.encode(self.links, self.contacts) if self.measures else b""
        measures += self.vitals.encode() if measures and self.vitals else b""
        rows = [
            bytes([s.prefixlen]) + length_prefixed(s.network_address.packed) for s in self.subnets
        ]
        fingerprints = table(
            _KEY_FINGERPRINT, [(fingerprint,) for fingerprint in self.key_fingerprints]
        )
        return bytes([len(rows)]) + b"".join(rows) + fingerprints + measures

    @classmethod
    def read(cls, reader: Reader) -> "NodeDescription":
        role, name, cluster = reader.role(), reader.name(), reader.name(optional=True)
        addresses = tuple(reader.take(reader.byte()) for _ in range(reader.byte()))
        if len(addresses) > MAX_ADDRESSES or any(len(a) not in (4, 16) for a in addresses):
            raise RejectedError
        links = tuple(link for (link,) in reader.table(_LINK))
        contacts = dict(reader.table(_CONTACT))
        flags, proof = reader.byte() if reader else 0, None
        if flags & _IS_SIGNED:
            rest, proof = Proof.split(reader.rest())
            reader = Reader(rest)
        rows = reader.table(_METRIC) if reader else []
        metrics = {(kind, node): checked_float(metric) for kind, node, metric in rows}
        subnets, key_fingerprints = _read_extras(reader)
        measures = _read_measures(reader, links, contacts)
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
            measures=measures,
            vitals=_read_vitals(reader) if measures else None,
            decompresses=bool(flags & _DECOMPRESSES),
            proof=proof,
        )


def _read_extras(reader: Reader) -> tuple[tuple[Subnet, ...], tuple[bytes, ...]]:
    """Read the subnets and key fingerprints, or return none if they are absent or malformed.

    Earlier releases accept an entry whatever these bytes hold. Rejecting it here would give nodes
    different views of the network.
    """
    try:
        rows = [(reader.byte(), reader.take(reader.byte())) for _ in range(reader.byte())]
        subnets = tuple(ip_network((address, prefix)) for prefix, address in rows[:MAX_SUBNETS])
        return subnets, tuple(fingerprint for (fingerprint,) in reader.table(_KEY_FINGERPRINT))
    except (RejectedError, ValueError):
        return (), ()


def _read_measures(
    reader: Reader, links: Iterable[NodeId], contacts: Iterable[NodeId]
) -> Measures | None:
    """Read the measurements, or return None if they are absent or malformed, as for the extras."""
    try:
        return Measures.read(reader, links, contacts)
    except RejectedError:
        return None


def _read_vitals(reader: Reader) -> Vitals | None:
    try:
        return Vitals.read(reader)
    except RejectedError:
        return None


@lru_cache(MAX_CACHED_DESCRIPTIONS)
def _decode_description(encoded: bytes) -> NodeDescription:
    return NodeDescription.read(Reader(encoded))


@dataclass(frozen=True, slots=True)
class Entry:
    """A link-state advertisement: one version of a node's description."""

    node: NodeDescription
    version: Version
    # When the entry was issued, on our own clock. On the wire, an entry carries its age instead.
    issued_at: float
    encoded: bytes  # the description as issued, so that unknown fields are flooded intact
    id: NodeId = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "id", node_id(self.node.name))

    @property
    def signature(self) -> bytes:
        return self.encoded[-SIGNATURE_BYTES:] if self.node.proof else b""

    @property
    def signed_part(self) -> bytes:
        """All but the age, which every holder changes."""
        return _VERSION.pack(*self.version) + self.encoded[: -len(self.signature) or None]

    @classmethod
    def issue(
        cls, now: float, node: NodeDescription, version: Version, sign: Callable[[bytes], bytes]
    ) -> "Entry":
        encoded = node.encode()
        return cls(node, version, now, encoded + sign(_VERSION.pack(*version) + encoded))

    def encode(self, now: float) -> bytes:
        age = min(int(now - self.issued_at), _MAX_AGE_SECONDS)
        return _AGE.pack(age) + _VERSION.pack(*self.version) + self.encoded

    @classmethod
    def decode(cls, now: float, body: bytes) -> "Entry":
        if len(body) > MAX_ENTRY_BYTES:
            raise RejectedError
        reader = Reader(body)
        (age,) = reader.fields(_AGE)
        count, boot = reader.fields(_VERSION)
        encoded = reader.rest()
        return cls(_decode_description(encoded), (count, boot), now - age, encoded)


def _graph_metrics(node: NodeDescription) -> Metrics:
    """The metrics that change the network's graph: retired mobiles, and the stops of sticks."""
    kinds = (Metric.RETIRED, Metric.STICK)
    return {key: value for key, value in node.metrics.items() if key[0] in kinds}


def _barred_by(node: NodeDescription) -> dict[NodeId, CargoClass]:
    """The lowest class that each of a node's links carries."""
    return {n: each.carries for n, each in node.measures.links.items()} if node.measures else {}


class Directory:
    """The link-state database: each node's newest entry."""

    def __init__(self) -> None:
        # Goes up when an entry is added, replaced or removed. If only an entry's routing metrics
        # have changed, it goes up at most once in SAVE_METRICS_SECONDS for that entry. A change in
        # vitals alone does not count.
        self.revision = 0
        self.metrics_revision = 0  # goes up whenever any entry's routing metrics change
        self.changed: set[NodeId] = set()  # nodes whose entries are due to be saved or deleted
        self.digest = Digest()  # equal on two nodes if their directories are
        self._entries: dict[NodeId, Entry] = {}
        self._max_age, self._max_age_revision = FORGET_SECONDS, 0  # a cache for `max_age`
        self._saved_at: dict[NodeId, float] = {}  # the issue time of each node's last saved entry

    def __iter__(self) -> Iterator[Entry]:
        return iter(self._entries.values())

    def get(self, node: NodeId) -> Entry | None:
        return self._entries.get(node)

    def name_of(self, node: NodeId, otherwise: str | None = None) -> str:
        entry = self._entries.get(node)
        return entry.node.name if entry else otherwise or node.hex()

    def put(self, entry: Entry) -> None:
        """Install an entry. Raises RejectedError for a new node if the directory is full."""
        if len(self._entries) >= MAX_ENTRIES and entry.id not in self._entries:
            raise RejectedError(Drop.TABLE_FULL)
        known = self._entries.get(entry.id)
        self._entries[entry.id] = entry
        self._count(entry, 1)
        if known:
            self._count(known, -1)
        if entry.node.metrics != (known.node.metrics if known else {}):
            self.metrics_revision += 1
            is_saved = entry.issued_at < self._saved_at.get(entry.id, -inf) + SAVE_METRICS_SECONDS
            is_saved &= _graph_metrics(entry.node) == (_graph_metrics(known.node) if known else {})
            if known and is_saved and replace(known.node, metrics=entry.node.metrics) == entry.node:
                return
        self._saved_at[entry.id] = entry.issued_at
        self.changed.add(entry.id)
        self.revision += not (known and entry.node.is_heartbeat_after(known.node))

    def _count(self, entry: Entry, sign: int) -> None:
        """Add an entry to the digest, or take it out."""
        checksum = crc32(entry.id + _VERSION.pack(*entry.version))
        self.digest = Digest(
            (self.digest.total + sign * entry.version[0]) % DIGEST_WRAP,
            (self.digest.checksum + sign * checksum) % DIGEST_WRAP,
        )

    def metric(self, issuer: NodeId, kind: Metric, about: NodeId, otherwise: float = 0.0) -> float:
        entry = self._entries.get(issuer)
        return entry.node.metrics.get((kind, about), otherwise) if entry else otherwise

    def take_changed(self) -> Iterator[tuple[NodeId, Entry | None]]:
        """Yield and clear the changes not yet saved to disk. A removed entry is given as None."""
        while self.changed:
            node = self.changed.pop()
            yield node, self._entries.get(node)

    def max_age(self) -> float:
        """The seconds after which an entry is forgotten, and cargo is taken to be abandoned."""
        if self._max_age_revision != self.revision:
            measures = (entry.node.measures for entry in self if entry.node.measures)
            gaps = (forecast.gap for each in measures for forecast in each.contacts.values())
            self._max_age = max(FORGET_SECONDS, FORGET_ROUNDS * max(gaps, default=0.0))
            self._max_age_revision = self.revision
        return self._max_age

    def forget_retired(self, now: float) -> None:
        """Remove the entries that have reached the maximum age."""
        max_age = self.max_age()
        for entry in [entry for entry in self if now - entry.issued_at >= max_age]:
            self.remove(entry)

    def remove(self, entry: Entry) -> None:
        del self._entries[entry.id], self._saved_at[entry.id]
        self._count(entry, -1)
        self.changed.add(entry.id)
        self.revision += 1
        self.metrics_revision += bool(entry.node.metrics)
