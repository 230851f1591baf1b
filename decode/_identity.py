"""Layers for certificates, revocations, signatures and sealed chunks."""

# ruff: noqa: RUF012

from scapy.fields import ByteEnumField, ByteField, ConditionalField, ShortField, XIntField
from scapy.packet import Packet

from ferryd.protocol.security.cargo import CHECK_BYTES, SEALED
from ferryd.protocol.security.noise import DH_BYTES
from ferryd.protocol.wire.codec import SIGNATURE_BYTES

from ._fields import Layer, Nested, Octets, Rows, Text
from ._rows import Run, Subnet

PROOF_BYTES = 6 + SIGNATURE_BYTES  # the size of a `Proof`


def _is_certificate(record: Packet) -> bool:
    return bool(record.kind == 1)


class Record(Layer):
    """A certificate or a revocation, which a network's authority has signed."""

    name = "record"
    fields_desc = [
        ByteEnumField("kind", 1, {1: "certificate", 2: "revocation"}),
        ShortField("serial", 1),
        Text("node"),
        ConditionalField(Octets("signing_key", DH_BYTES), _is_certificate),
        ConditionalField(Octets("handshake_key", DH_BYTES), _is_certificate),
        ConditionalField(Octets("sealing_key", DH_BYTES), _is_certificate),
        ConditionalField(Rows("networks", Subnet), _is_certificate),
        Octets("signature", SIGNATURE_BYTES),
    ]


class RecordRow(Layer):
    """A row of `Records`."""

    name = "record-row"
    fields_desc = [Nested("record", Record, length_bytes=2)]


class Records(Layer):
    """Certificates and revocations that the receiver lacks (message type 17)."""

    name = "records"
    fields_desc = [Rows("rows", RecordRow, to_end=True)]


class Holdings(Layer):
    """The serial numbers of the records that the sender has (message type 16)."""

    name = "holdings"
    fields_desc = [XIntField("checksum", 0), Rows("runs", Run, to_end=True)]


class RecordPart(Layer):
    """The plaintext of an `Introduction`: a part of its sender's certificate."""

    name = "record-part"
    fields_desc = [Octets("data")]


class Proof(Layer):
    """The end of a signed `Entry`: the length of any `Record` before it, the serial number of its
    node's certificate, and that up to which the node has every record."""

    name = "proof"
    fields_desc = [
        ShortField("enclosed_bytes", 0),
        ShortField("certificate", 1),
        ShortField("heard", 1),
        Octets("signature", SIGNATURE_BYTES),
    ]


class Signature(Layer):
    """The end of a signed control parcel."""

    name = "signature"
    fields_desc = [Octets("signature", SIGNATURE_BYTES)]


class SealedChunk(Layer):
    """The body of a chunk that only its recipient can open. Its payload is the ciphertext."""

    name = "sealed-chunk"
    fields_desc = [ByteField("mark", SEALED), Octets("enc", DH_BYTES), ShortField("sequence", 0)]


class KeyedReceipt(Layer):
    """A signed receipt's body: a hash of the digest, under a key that only the two ends have."""

    name = "keyed-receipt"
    fields_desc = [Octets("check", CHECK_BYTES)]
