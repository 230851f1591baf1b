"""Layers for parcels (a file's chunks, and the control parcels about it) and custody transfer."""

# ruff: noqa: RUF012

from struct import Struct
from zlib import crc32

from scapy.fields import (
    ByteEnumField,
    ByteField,
    ConditionalField,
    FieldLenField,
    FlagsField,
    IntField,
    LongField,
    NBytesField,
    ShortField,
    SignedLongField,
    XIntField,
)
from scapy.packet import Packet, bind_bottom_up, bind_layers, bind_top_down

from ferryd.protocol.security.cargo import SEALED
from ferryd.protocol.wire.codec import SIGNATURE_BYTES
from ferryd.protocol.wire.mail import MAIL_DIGEST_BYTES
from ferryd.protocol.wire.parcel import (
    DIGEST_BYTES,
    SIGNED,
    SIGNED_KINDS,
    Cause,
    ParcelKind,
    Verdict,
    chunk_bytes,
    transfer_text,
)
from ferryd.protocol.wire.send_id import weight_of

from ._fields import Id, Layer, Octets, Rows, Text, Transfer, Values, choice, spelling, split
from ._identity import KeyedReceipt, SealedChunk, Signature
from ._rows import Report, Run

TICKET_BYTES = 4  # the id for custody transfer, with which a parcel's message begins
_FOLLOWS_AT = 3
"""The offset, in `Manifest.more`, of the transfer id of the file's previous version. Two bytes of
permission bits and one of length come first."""
_COMPRESSION = Struct("!BQ")  # after that id: the format of compression, and the original size
_IS_MAIL = 0x80  # the flag by which the first byte of a manifest says that it is mail's
KIND_NAMES = {int(kind): spelling(kind) for kind in ParcelKind}
"""The printed name of each kind of parcel."""
KIND_NAMES |= {kind: f"signed-{KIND_NAMES[kind - SIGNED]}" for kind in SIGNED_KINDS}


class Parcel(Layer):
    """A parcel (message type 5), much like a DTN bundle: a chunk of a file, or a control message
    about one. `ticket` identifies it for custody transfer. A `crc` of None is computed."""

    name = "parcel"
    fields_desc = [
        IntField("ticket", 0),
        XIntField("crc", None),
        ByteEnumField("kind", int(ParcelKind.CHUNK), KIND_NAMES),
        Id("destination"),
        Id("origin"),
        Transfer("transfer"),
        IntField("number", 0),
        LongField("file_bytes", 0),
    ]

    def do_dissect_payload(self, s: bytes) -> None:
        if self.kind not in SIGNED_KINDS or len(s) < SIGNATURE_BYTES:
            super().do_dissect_payload(s)
            return
        if body := s[:-SIGNATURE_BYTES]:
            super().do_dissect_payload(body)
        self.add_payload(Signature.read(s[-SIGNATURE_BYTES:]))

    def guess_payload_class(self, payload: bytes) -> type[Packet]:
        is_plain = len(payload) == chunk_bytes(self.file_bytes, self.number)
        if self.kind == ParcelKind.CHUNK and payload[:1] == bytes([SEALED]) and not is_plain:
            return SealedChunk
        if self.kind == ParcelKind.CHUNK and self.number == 0:
            return MailManifest if payload[:1] >= bytes([_IS_MAIL]) else Manifest
        if self.kind == ParcelKind.RECEIPT and len(payload) == MAIL_DIGEST_BYTES:
            return MailReceipt
        return super().guess_payload_class(payload)

    @staticmethod
    def crc_at(message: bytes) -> int:
        """The offset of the checksum, which covers all that follows it."""
        return TICKET_BYTES

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        if self.crc is None:
            at = self.crc_at(pkt)
            pkt = pkt[:at] + crc32(pkt[at + 4 :] + pay).to_bytes(4) + pkt[at + 4 :]
        return pkt + pay

    def derived(self) -> dict[str, object]:
        message = bytes(self)
        is_intact = self.crc == crc32(message[self.crc_at(message) + 4 :])
        return {"is_intact": is_intact, "weight": float(f"{weight_of(self.transfer):.3g}")}


class Manifest(Layer):
    """A file's metadata, in chunk 0. Its payload is the file's first bytes. `length` counts the
    metadata bytes after it. If it is None, encoding fills it in."""

    name = "manifest"
    fields_desc = [
        ShortField("length", None),
        Octets("sha256", DIGEST_BYTES),
        SignedLongField("modified_ns", 0),
        Text("path", length_bytes=2),
        Text("sender"),
        Octets("more"),  # permission bits, the id of the file's previous version, compression
    ]

    def derived(self) -> dict[str, object]:
        more = self.more
        if len(more) < _FOLLOWS_AT:
            return {}
        follows = more[_FOLLOWS_AT:][: more[_FOLLOWS_AT - 1]]
        mode = f"{int.from_bytes(more[:2]):04o}"
        derived: dict[str, object] = {"mode": mode}
        derived["follows"] = transfer_text(follows) if follows else None
        if len(rest := more[_FOLLOWS_AT + len(follows) :]) >= _COMPRESSION.size and rest[0]:
            derived["compression"], derived["original_bytes"] = _COMPRESSION.unpack_from(rest)
        return derived

    def do_dissect(self, s: bytes) -> bytes:
        content, own = split(s, 2 + int.from_bytes(s[:2]))
        super().do_dissect(own)
        return content

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        if self.length is None:
            pkt = (len(pkt) - 2).to_bytes(2) + pkt[2:]
        return pkt + pay


class MailManifest(Layer):
    """The metadata of a message, or of a synced folder's update, in chunk 0. Its payload is the
    first bytes of the content. Each field after `sender` is there only with its flag."""

    name = "mail"
    fields_desc = [
        FlagsField(
            "flags", _IS_MAIL, 8, {1: "follows", 2: "lifetime", 4: "compressed", _IS_MAIL: "mail"}
        ),
        Octets("digest", MAIL_DIGEST_BYTES),
        NBytesField("posted_ms", 0, 6),
        Text("topic"),
        Text("sender"),
        ConditionalField(Transfer("follows"), lambda layer: bool(layer.flags & 1)),
        ConditionalField(IntField("lifetime_seconds", 0), lambda layer: bool(layer.flags & 2)),
        ConditionalField(IntField("lead_seconds", 0), lambda layer: bool(layer.flags & 2)),
        ConditionalField(ByteField("compression", 1), lambda layer: bool(layer.flags & 4)),
        ConditionalField(LongField("original_bytes", 0), lambda layer: bool(layer.flags & 4)),
    ]


class Fragment(Layer):
    """A part of a chunk's body, which is its payload. `checksum` and `whole_bytes` describe the
    whole body, and `start` is the part's offset in it."""

    name = "fragment"
    fields_desc = [XIntField("checksum", 0), ShortField("whole_bytes", 0), ShortField("start", 0)]


class FileQuery(Layer):
    """A sender's query about lost chunks: the ranges of chunks not yet found at any node on the
    query's route."""

    name = "file-query"
    fields_desc = [Rows("runs", Run, to_end=True)]


class FileAnswer(Layer):
    """An answer to a file's sender: the ranges of chunks that are missing, and any reason
    (`verdict`) why the recipient has not delivered the file."""

    name = "file-answer"
    fields_desc = [
        choice("verdict", Verdict.NONE, Verdict),
        IntField("arrived", 0),
        Rows("runs", Run, to_end=True),
    ]

    def derived(self) -> dict[str, object]:
        """Return the error behind a failed delivery. Its code is encoded as a first range whose
        `stop` is 0."""
        if not self.runs or self.runs[0].stop:
            return {}
        names = {cause.value: cause.name.lower().replace("_", "-") for cause in Cause}
        return {"cause": names.get(self.runs[0].start, self.runs[0].start)}


class FileReceipt(Layer):
    """The end-to-end delivery confirmation of a file, with the file's SHA-256."""

    name = "file-receipt"
    fields_desc = [Octets("sha256", DIGEST_BYTES)]


class MailReceipt(Layer):
    """The end-to-end delivery confirmation of mail, with the start of its SHA-256."""

    name = "mail-receipt"
    fields_desc = [Octets("digest", MAIL_DIGEST_BYTES)]


class Custody(Layer):
    """A custody signal (message type 6): the ids (tickets) of the parcels accepted and refused, and
    queue reports."""

    name = "custody"
    fields_desc = [
        IntField("serial", 0),
        FieldLenField("kept_count", None, count_of="kept"),
        FieldLenField("refused_count", None, count_of="refused"),
        Values(IntField("kept", 0), lambda custody: custody.kept_count),
        Values(IntField("refused", 0), lambda custody: custody.refused_count),
        Rows("rows", Report, to_end=True),
    ]


bind_layers(Parcel, KeyedReceipt, kind=SIGNED + ParcelKind.RECEIPT)
bind_bottom_up(Parcel, FileQuery, kind=SIGNED + ParcelKind.QUERY)
bind_bottom_up(Parcel, FileAnswer, kind=SIGNED + ParcelKind.ANSWER)
bind_layers(Parcel, FileQuery, kind=int(ParcelKind.QUERY))
bind_layers(Parcel, FileAnswer, kind=int(ParcelKind.ANSWER))
bind_layers(Parcel, FileReceipt, kind=int(ParcelKind.RECEIPT))
bind_layers(Parcel, Fragment, kind=int(ParcelKind.FRAGMENT))
bind_top_down(Parcel, MailReceipt, kind=ParcelKind.RECEIPT)
