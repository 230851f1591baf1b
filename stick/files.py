"""The files on a stick. Each is written once, and is of use only if it is whole.

A file has a clear header, and then a *label* and a *body*, both sealed under the network key. The
label says what the file is, and holds the body's hash under its author's signature. So the labels
alone show what a stick carries.
"""

import hmac
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from hashlib import sha256
from struct import Struct
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import ID_BYTES, NodeId, node_id
from ferryd.protocol.security.identity import KEY_FINGERPRINT_BYTES, key_fingerprint
from ferryd.protocol.security.keys import Purpose
from ferryd.protocol.security.noise import TAG_BYTES, nonce
from ferryd.protocol.security.trust import Trust
from ferryd.protocol.wire.codec import Reader, RejectedError, length_prefixed
from ferryd.protocol.wire.envelope import Envelope, class_of
from ferryd.protocol.wire.fragment import Fragment
from ferryd.protocol.wire.parcel import TRANSFER_BYTES, Parcel, ParcelKind, TransferId
from ferryd.protocol.wire.records import decode_records, encode_records
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.store.stick_commands import PAGE_ROWS, Rows

MAGIC = b"fyst"  # the first bytes of every file
VERSION = 1  # the format of the files
MAX_FILE_BYTES = 32_000_000
"""The largest file. It fits a full directory and all of an authority's records."""
MAX_PARCELS = PAGE_ROWS  # the most parcels in one crate, which bounds its label at 23 kB
SALT_BYTES = 16  # the random bytes from which one file's key derives
STORE_ID_BYTES = 8  # the length of the random id of a node's store

_HEADER = Struct(f"!4sB{KEY_FINGERPRINT_BYTES}s{SALT_BYTES}sHI")
"""The magic, the version, the network key's mark, the salt, and the sealed sizes of the label and
of the body."""
HEADER_BYTES = _HEADER.size
_FIELDS = Struct(f"!BI{ID_BYTES}s{STORE_ID_BYTES}sB32sH")
"""A label's kind, visit, the node that it is about, a store's id, the class, the body's SHA-256,
and the number of runs of rows."""
_ROWS = Struct(f"!{TRANSFER_BYTES}sQH")  # a transfer, the first row's id, the number of rows
_RECORDS_LENGTH = Struct("!I")  # in news, the size of the records that precede the entries
_MAX_ROW_ID = 1 << 62  # well within what SQLite can hold


class Kind(IntEnum):
    NEWS = 1  # a stop's copy of the authority's records and of the directory
    CRATE = 2  # chunks for one destination
    CONTROL = 3  # a crate of control parcels
    NOTE = 4  # tells a crate's loader which of its parcels the author has taken


class Header(NamedTuple):
    version: int
    key_mark: bytes
    salt: bytes
    label_end: int  # the offset of the body
    size: int  # of the whole file

    @classmethod
    def read(cls, data: bytes) -> "Header":
        """Raises RejectedError unless these are the first bytes of a stick's file."""
        magic, version, key_mark, salt, label_bytes, body_bytes = Reader(data).fields(_HEADER)
        size = HEADER_BYTES + label_bytes + body_bytes
        if magic != MAGIC or not version or (version == VERSION and size > MAX_FILE_BYTES):
            raise RejectedError(Drop.DAMAGED)
        return cls(version, key_mark, salt, HEADER_BYTES + label_bytes, size)


@dataclass(frozen=True, slots=True)
class Label:
    kind: int  # a `Kind`, or a later release's value
    author: str
    visit: int = 0  # counts the stops at which the stick has called
    about: NodeId = bytes(ID_BYTES)  # a crate's destination, or the loader that a note is for
    store_id: bytes = bytes(STORE_ID_BYTES)  # the loader's, under which `rows` hold
    cargo_class: CargoClass = CargoClass.NORMAL
    rows: tuple[Rows, ...] = ()  # where the loader keeps the parcels, in their order
    digest: bytes = bytes(32)  # of the body
    signature: bytes = b""  # empty if the author has no credential

    @property
    def author_id(self) -> NodeId:
        return node_id(self.author)

    @property
    def is_crate(self) -> bool:
        return self.kind in (Kind.CRATE, Kind.CONTROL)

    def places(self) -> Iterator[tuple[TransferId, int]]:
        """Each parcel's transfer and row id."""
        return ((run.transfer, row) for run in self.rows for row in range(run.start, run.stop))

    def signed_part(self) -> bytes:
        fields = (self.kind, self.visit, self.about, self.store_id, self.cargo_class, self.digest)
        runs = (_ROWS.pack(run.transfer, run.start, run.stop - run.start) for run in self.rows)
        author = length_prefixed(self.author.encode())
        return _FIELDS.pack(*fields, len(self.rows)) + b"".join(runs) + author

    @classmethod
    def decode(cls, data: bytes) -> "Label":
        reader = Reader(data)
        kind, visit, about, store_id, cargo_class, digest, count = reader.fields(_FIELDS)
        runs = [reader.fields(_ROWS) for _ in range(count)]
        if sum(n for _, _, n in runs) > MAX_PARCELS or any(r[1] > _MAX_ROW_ID for r in runs):
            raise RejectedError
        rows = tuple(Rows(transfer, start, start + n) for transfer, start, n in runs)
        fields = (visit, about, store_id, class_of(cargo_class), rows, digest)
        return cls(kind, reader.name(), *fields, reader.take(reader.byte()))


def as_runs(places: Iterable[tuple[TransferId, int]]) -> tuple[Rows, ...]:
    runs: list[Rows] = []
    for transfer, row in places:
        if runs and (runs[-1].transfer, runs[-1].stop) == (transfer, row):
            runs[-1] = runs[-1]._replace(stop=row + 1)
        else:
            runs.append(Rows(transfer, row, row + 1))
    return tuple(runs)


def _cipher(network_key: bytes, salt: bytes) -> ChaCha20Poly1305:
    return ChaCha20Poly1305(hmac.digest(network_key, b"ferryd stick" + salt, "sha256"))


def seal(network_key: bytes, trust: Trust, label: Label, body: bytes) -> tuple[Label, bytes]:
    """Return the finished label, and the file."""
    label, salt = replace(label, digest=sha256(body).digest()), trust.random(SALT_BYTES)
    label = replace(label, signature=trust.sign(Purpose.STICK, label.signed_part()))
    parts = (label.signed_part() + length_prefixed(label.signature), body)
    sizes = (len(part) + TAG_BYTES for part in parts)
    header = _HEADER.pack(MAGIC, VERSION, key_fingerprint(network_key), salt, *sizes)
    cipher = _cipher(network_key, salt)
    sealed = (cipher.encrypt(nonce(number), part, header) for number, part in enumerate(parts))
    return label, b"".join([header, *sealed])


def _open(network_key: bytes, data: bytes, number: int) -> bytes:
    header = Header.read(data)
    start, stop = ((HEADER_BYTES, header.label_end), (header.label_end, header.size))[number]
    try:
        sealed = memoryview(data)[start:stop]
        return _cipher(network_key, header.salt).decrypt(nonce(number), sealed, data[:HEADER_BYTES])
    except InvalidTag:
        raise RejectedError(Drop.DAMAGED) from None


def open_label(network_key: bytes, start: bytes) -> Label:
    """Read the label from a file's first bytes. Its signature is still to be checked."""
    return Label.decode(_open(network_key, start, 0))


def open_body(network_key: bytes, label: Label, data: bytes) -> bytes:
    body = _open(network_key, data, 1)
    if sha256(body).digest() != label.digest:
        raise RejectedError(Drop.BAD_SIGNATURE)
    return body


def encode_news(records: Iterable[bytes], entries: Iterable[bytes]) -> bytes:
    first = encode_records(records)
    return _RECORDS_LENGTH.pack(len(first)) + first + encode_records(entries)


def decode_news(body: bytes) -> tuple[list[bytes], list[bytes]]:
    """Returns the authority's records, and the directory's entries."""
    reader = Reader(body)
    records = decode_records(reader.take(*reader.fields(_RECORDS_LENGTH)))
    return records, decode_records(reader.rest())


def encode_crate(parcels: Iterable[Parcel]) -> bytes:
    """A parcel on a stick is a single copy, and has no waypoint."""
    return encode_records(
        each.envelope._replace(copies=1, waypoint=b"").encode() + each.data for each in parcels
    )


def decode_crate(label: Label, body: bytes) -> list[Parcel]:
    """Raises RejectedError unless the parcels are just those that the label describes."""
    parcels = []
    for item in decode_records(body):
        reader = Reader(item)
        envelope = Envelope.read(reader)._replace(copies=1, waypoint=b"")
        parcels.append(parcel := Parcel.decode(reader.rest(), envelope))
        if parcel.kind == ParcelKind.FRAGMENT:
            Fragment.of(parcel)
        found = (parcel.destination, envelope.cargo_class, parcel.is_control)
        if found != (label.about, label.cargo_class, label.kind == Kind.CONTROL):
            raise RejectedError
    if [each.transfer for each in parcels] != [transfer for transfer, _ in label.places()]:
        raise RejectedError
    return parcels
