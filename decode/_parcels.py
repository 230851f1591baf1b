"""Layers for what travels for a file."""

# ruff: noqa: RUF012

from zlib import crc32

from scapy.fields import FieldLenField, IntField, LongField, ShortField, SignedLongField, XIntField
from scapy.packet import Packet, bind_layers

from ferryd.protocol.wire.parcel import DIGEST_BYTES, Cause, ParcelKind, Verdict, transfer_text
from ferryd.protocol.wire.send_id import weight_of

from ._fields import Id, Layer, Octets, Rows, Text, Transfer, Values, choice, split
from ._rows import Report, Run

_FOLLOWS_AT = 3  # after the mode and a length


class Parcel(Layer):
    """Topic 5: a ticket, and the parcel. A `crc` of None is worked out."""

    name = "parcel"
    fields_desc = [
        IntField("ticket", 0),
        XIntField("crc", None),
        choice("kind", ParcelKind.CHUNK, ParcelKind),
        Id("destination"),
        Id("origin"),
        Transfer("transfer"),
        IntField("number", 0),
        LongField("file_bytes", 0),
    ]

    def guess_payload_class(self, payload: bytes) -> type[Packet]:
        if self.kind == ParcelKind.CHUNK and self.number == 0:
            return Manifest
        return super().guess_payload_class(payload)

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        if self.crc is None:
            pkt = pkt[:4] + crc32(pkt[8:] + pay).to_bytes(4) + pkt[8:]
        return pkt + pay

    def derived(self) -> dict[str, object]:
        is_intact = self.crc == crc32(bytes(self)[8:])
        return {"is_intact": is_intact, "weight": float(f"{weight_of(self.transfer):.3g}")}


class Manifest(Layer):
    """In chunk 0. The file's first bytes are its payload. A `length` of None is worked out."""

    name = "manifest"
    fields_desc = [
        ShortField("length", None),
        Octets("sha256", DIGEST_BYTES),
        SignedLongField("modified_ns", 0),
        Text("path", length_bytes=2),
        Text("sender"),
        Octets("more"),  # the mode and the earlier version, and then any later release's fields
    ]

    def derived(self) -> dict[str, object]:
        more = self.more
        if len(more) < _FOLLOWS_AT:
            return {}
        follows = more[_FOLLOWS_AT:][: more[_FOLLOWS_AT - 1]]
        mode = f"{int.from_bytes(more[:2]):04o}"
        return {"mode": mode, "follows": transfer_text(follows) if follows else None}

    def do_dissect(self, s: bytes) -> bytes:
        content, own = split(s, 2 + int.from_bytes(s[:2]))
        super().do_dissect(own)
        return content

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        if self.length is None:
            pkt = (len(pkt) - 2).to_bytes(2) + pkt[2:]
        return pkt + pay


class FileQuery(Layer):
    name = "file-query"
    fields_desc = [Rows("runs", Run, to_end=True)]


class FileAnswer(Layer):
    name = "file-answer"
    fields_desc = [
        choice("verdict", Verdict.NONE, Verdict),
        IntField("arrived", 0),
        Rows("runs", Run, to_end=True),
    ]

    def derived(self) -> dict[str, object]:
        """A first run that stops at 0 is none, and gives the verdict's cause."""
        if not self.runs or self.runs[0].stop:
            return {}
        names = {cause.value: cause.name.lower().replace("_", "-") for cause in Cause}
        return {"cause": names.get(self.runs[0].start, self.runs[0].start)}


class FileReceipt(Layer):
    name = "file-receipt"
    fields_desc = [Octets("sha256", DIGEST_BYTES)]


class Custody(Layer):
    """Topic 6."""

    name = "custody"
    fields_desc = [
        IntField("serial", 0),
        FieldLenField("kept_count", None, count_of="kept"),
        FieldLenField("refused_count", None, count_of="refused"),
        Values(IntField("kept", 0), lambda custody: custody.kept_count),
        Values(IntField("refused", 0), lambda custody: custody.refused_count),
        Rows("rows", Report, to_end=True),
    ]


bind_layers(Parcel, FileQuery, kind=int(ParcelKind.QUERY))
bind_layers(Parcel, FileAnswer, kind=int(ParcelKind.ANSWER))
bind_layers(Parcel, FileReceipt, kind=int(ParcelKind.RECEIPT))
