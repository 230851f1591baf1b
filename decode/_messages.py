"""Layers for messages, which links and tunnels carry alike.

A *topic* is a message type. A *mobile* is a data mule, which carries traffic between the *gateways*
of separate sites.
"""

# ruff: noqa: RUF012

from scapy.fields import ByteField, FieldLenField, FlagsField, IEEEFloatField, IntField, ShortField
from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6
from scapy.packet import Packet, Raw

from ferryd.protocol.common.settings import Role
from ferryd.protocol.wire.frames import MessageType
from ferryd.protocol.wire.packet import STREAM_BYTES

from ._cargo import Cargo, CargoCustody
from ._fields import Address, Id, Layer, Malformed, Octets, Rows, Text, Values, choice
from ._identity import PROOF_BYTES, Holdings, Proof, Record, Records
from ._measures import Measures, Survey
from ._parcels import Custody, Parcel
from ._rows import Bar, Contact, EntryFigure, Fare, Figure, Report, Sighting, Subnet, Version


class Carried(Layer):
    """A packet message (topic 1): ferryd's forwarding header, with the IP packet as its payload."""

    name = "packet"
    fields_desc = [
        Id("destination"),
        Id("origin"),
        Octets("stream", STREAM_BYTES),
        IntField("sequence", 0),
        ShortField("follows", 0),
        ShortField("hops", 1),
        IntField("lifetime_ms", 10_000),
    ]

    def guess_payload_class(self, payload: bytes) -> type[Packet]:
        versions: dict[int, type[Packet]] = {4: IP, 6: IPv6}
        return versions.get(int.from_bytes(payload[:1]) >> 4, Raw)


class Shadow(Carried):
    """A shadow packet of the `two-scale` and `source-routed` modes: a dummy that holds zeros."""

    name = "shadow"


class Routed(Carried):
    """A source-routed packet, with the next gateway (`stop`) and the last gateway on its route."""

    name = "routed"
    fields_desc = [Id("stop"), Id("last_gateway"), *Carried.fields_desc]


class Train(Carried):
    """A TSO/GSO super-packet: TCP segments under one set of headers. Its TCP checksum covers only
    the pseudo-header."""

    name = "train"
    fields_desc = [ShortField("tcp_at", 20), ShortField("segment_bytes", 0), *Carried.fields_desc]

    @classmethod
    def read(cls, data: bytes) -> Packet:
        return super().read(data) if data else TakesTrains()


class TakesTrains(Layer):
    """A `Train` message with no body, by which a node says that it accepts TSO/GSO
    super-packets."""

    name = "takes-trains"


class Summary(Layer):
    """A summary of the sender's directory (link-state database): the version of each entry."""

    name = "summary"
    fields_desc = [Rows("rows", Version, to_end=True)]


class Entry(Layer):
    """A directory entry: one node's link-state advertisement. Its payload is `Measures`, unless
    the node runs release 0.1. A signed entry ends in a `Proof`."""

    name = "entry"
    fields_desc = [
        IntField("age_seconds", 0),
        IntField("issue", 0),
        Octets("boot", 4),
        choice("role", Role.NODE, Role),
        Text("node"),
        Text("cluster"),
        Values(Address("addresses")),
        Values(Id("neighbours")),
        Rows("contacts", Contact),
        FlagsField(
            "flags", 0, 8, ["keeps-files", "cramped", "chooses-routes", "decompresses", "signed"]
        ),
        Rows("figures", EntryFigure),
        Rows("subnets", Subnet, absent=True),
        Values(Octets("key_marks", 4), absent=True),
    ]
    optional = ("flags", "figures", "subnets", "key_marks")

    def do_dissect_payload(self, s: bytes) -> None:
        is_signed = self.flags and self.flags.signed and len(s) >= PROOF_BYTES
        s, proof = (s[:-PROOF_BYTES], s[-PROOF_BYTES:]) if is_signed else (s, b"")
        end = max(len(s) - int.from_bytes(proof[:2]), 0)
        s, enclosure = s[:end], s[end:]
        if s:  # a node ignores an end that it cannot read as measures
            measures = Measures.read(s)
            self.add_payload(Raw(s) if isinstance(measures, Malformed) else measures)
        if enclosure:
            self.add_payload(Record.read(enclosure))
        if proof:
            self.add_payload(Proof.read(proof))

    def self_build(self) -> bytes:
        if not isinstance(self.payload, Measures):
            return super().self_build()
        whole = self.copy()  # the lists that an entry may leave out must come before its measures
        whole.subnets, whole.key_marks = self.subnets or [], self.key_marks or []
        return Layer.self_build(whole)


class Reopen(Layer):
    """A credit update: queue reports for destinations whose flow-control credit had run out, and is
    available again."""

    name = "reopen"
    fields_desc = [Rows("rows", Report, to_end=True)]


class Levels(Layer):
    """The lengths of the sender's inter-site queues, in the `two-scale` and `source-routed` routing
    modes."""

    name = "levels"
    fields_desc = [Rows("rows", Figure, to_end=True)]


class Offer(Layer):
    """A mobile's terms for a visit to a gateway: the pick-up cost on each of its vehicle routes,
    and the queue lengths above which it picks traffic up."""

    name = "offer"
    fields_desc = [
        IntField("serial", 0),
        FlagsField("flags", 0, 8, ["published"]),
        FieldLenField("routes", None, count_of="fares", fmt="B"),
        ByteField("under_way", 0),
        IEEEFloatField("most_packets", 0),
        IEEEFloatField("grace_seconds", 0),
        IEEEFloatField("patience_seconds", 0),
        Rows("fares", Fare, lambda offer: offer.routes),
        Rows("bars", Bar),
    ]
    optional = ("bars",)


class Waybill(Layer):
    """A gateway's report of its queues, in reply to a mobile's `Offer`."""

    name = "waybill"
    fields_desc = [
        IntField("offer", 0),
        IntField("serial", 0),
        IEEEFloatField("untaken", 0),
        FlagsField("flags", 0, 8, ["has-strays"]),
        ByteField("routes", 0),
        Rows("rows", Sighting),
    ]


MESSAGES: dict[int, type[Layer]] = {
    MessageType.PACKET: Carried,
    MessageType.SUMMARY: Summary,
    MessageType.ENTRY: Entry,
    MessageType.REOPEN: Reopen,
    MessageType.PARCEL: Parcel,
    MessageType.CUSTODY: Custody,
    MessageType.SHADOW: Shadow,
    MessageType.ROUTED: Routed,
    MessageType.LEVELS: Levels,
    MessageType.OFFER: Offer,
    MessageType.WAYBILL: Waybill,
    MessageType.TRAIN: Train,
    MessageType.CARGO: Cargo,
    MessageType.CARGO_CUSTODY: CargoCustody,
    MessageType.SURVEY: Survey,
    MessageType.HOLDINGS: Holdings,
    MessageType.RECORDS: Records,
}
"""The layer for each message type (a frame's `topic`)."""
