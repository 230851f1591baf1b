"""What travels for a file: its chunks, and the notes that its two ends exchange about it.

A parcel is the same bytes on the wire and on each relay's disk, under one checksum.
"""

from dataclasses import dataclass
from enum import IntEnum
from struct import Struct
from typing import NamedTuple, TypeAlias
from zlib import crc32

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import ID_BYTES, NodeId

from .codec import Reader, RejectedError, length_prefixed
from .ranges import Ranges

CHUNK_BYTES = 16384
"""Large enough that a row on disk and a custody message cost little beside it. Small enough to
cross 9,600 bit/s in a quarter of a minute, since a contact's last, unfinished chunk is wasted."""
CHUNK_PACKETS = 12
"""Where a contact is measured in packets, a chunk counts for the datagrams that it fills."""
DIGEST_BYTES = 32
MAX_FILE_BYTES = 10**12
MAX_PATH_BYTES = 3000
MAX_PARCEL_BYTES = 2 * CHUNK_BYTES
MAX_RANGES = 1024
"""In one note. Chunks beyond them are asked about once the earlier ones are settled."""

TransferId: TypeAlias = bytes
"""A consignment, which is random for each `ferry send`, and then the file's number in it."""
SEND_ID_BYTES = 8
TRANSFER_BYTES = SEND_ID_BYTES + 4

_CHECK = Struct("!I")
_HEADER = Struct(f"!B{ID_BYTES}s{ID_BYTES}s{TRANSFER_BYTES}sIQ")
_BODY_AT = _CHECK.size + _HEADER.size
_LENGTH = Struct("!H")
_MANIFEST = Struct("!32sqH")  # SHA-256, time of last change, length of the path
_MODE = Struct("!H")
_ANSWER = Struct("!BI")
_CAUSE = Struct("!II")
"""A cause, and zero. To a release that knows no causes it is a run with no chunks in it."""
ANY_MODE = 0o666
"""For a file whose sender does not tell its mode."""


class ParcelKind(IntEnum):
    """All but chunks are notes: they go first, and no quota holds them back."""

    CHUNK = 1
    QUERY = 2  # toward the receiver: which of these chunks does nobody have?
    ANSWER = 3
    RECEIPT = 4  # holds the file's digest
    CANCEL = 5
    PROCEED = 6  # toward the receiver: no earlier version of this file is still to come


class Verdict(IntEnum):
    NONE = 0
    NO_ROOM = 1
    INBOX_FAILS = 2
    CANCELLED = 3
    AWAITS_EARLIER = 4  # the file is whole, and the version before it is not yet in the inbox


class Cause(IntEnum):
    """What lies behind the verdicts NO_ROOM and INBOX_FAILS."""

    NONE = 0
    OTHER = 1
    NO_SPACE = 2
    NO_INODES = 3
    DISK_QUOTA = 4
    TOO_LARGE = 5
    TOO_MANY = 6
    READ_ONLY = 7
    NO_PERMISSION = 8
    IO_ERROR = 9
    CORRUPTED = 10
    DEAD_LINK = 11


def transfer_id(send_id: bytes, number: int) -> TransferId:
    return send_id + number.to_bytes(TRANSFER_BYTES - SEND_ID_BYTES)


def transfer_text(transfer: TransferId) -> str:
    return f"{transfer[:SEND_ID_BYTES].hex()}-{int.from_bytes(transfer[SEND_ID_BYTES:])}"


def parse_transfer(text: str) -> TransferId:
    send_id, _, number = text.partition("-")
    return transfer_id(bytes.fromhex(send_id), int(number))


def display_path(path: bytes) -> str:
    return path.decode(errors="backslashreplace")


def chunk_count(size: int) -> int:
    """An empty file has one too, for its manifest."""
    return max(-(-size // CHUNK_BYTES), 1)


def chunk_bytes(size: int, number: int) -> int:
    return min(size - number * CHUNK_BYTES, CHUNK_BYTES)


class Parcel(NamedTuple):
    kind: int
    destination: NodeId
    origin: NodeId
    transfer: TransferId
    number: int  # of a chunk in its file; of a query among those for the file
    file_bytes: int
    data: bytes  # all of the above, and the body

    @property
    def is_control(self) -> bool:
        return self.kind != ParcelKind.CHUNK

    @property
    def body(self) -> bytes:
        return self.data[_BODY_AT:]

    def view_body(self) -> memoryview:
        return memoryview(self.data)[_BODY_AT:]

    @classmethod
    def make(
        cls,
        kind: int,
        destination: NodeId,
        origin: NodeId,
        transfer: TransferId,
        number: int,
        file_bytes: int,
        body: bytes | memoryview = b"",
    ) -> "Parcel":
        fields = (kind, destination, origin, transfer, number, file_bytes)
        header = _HEADER.pack(*fields)
        return cls(*fields, b"".join([_CHECK.pack(crc32(body, crc32(header))), header, body]))

    @classmethod
    def decode(cls, data: bytes) -> "Parcel":
        if not _BODY_AT <= len(data) <= MAX_PARCEL_BYTES:
            raise RejectedError
        if _CHECK.unpack_from(data)[0] != crc32(memoryview(data)[_CHECK.size :]):
            raise RejectedError(Drop.DAMAGED)
        parcel = cls._make((*_HEADER.unpack_from(data, _CHECK.size), data))
        if parcel.file_bytes > MAX_FILE_BYTES:
            raise RejectedError
        return parcel

    def with_body(self, body: bytes) -> "Parcel":
        return Parcel.make(*self[:6], body)

    def reply(self, kind: ParcelKind, origin: NodeId, body: bytes) -> "Parcel":
        number = 0 if self.kind == ParcelKind.CHUNK else self.number
        return Parcel.make(kind, self.origin, origin, self.transfer, number, self.file_bytes, body)


@dataclass(frozen=True, slots=True)
class Manifest:
    """What a file is. It travels in front of the first chunk's data."""

    sender: str
    path: bytes  # as the sender wrote it: no more to be trusted than any other text
    digest: bytes
    modified_ns: int  # for the copy in the inbox; nothing is decided by it
    mode: int = ANY_MODE  # the original's permission bits
    follows: TransferId | None = None  # an earlier version of that path, which must appear first

    @property
    def name(self) -> str:
        return display_path(self.path)

    def subject(self) -> str:
        return f"{self.name} from {self.sender}"

    def encode(self) -> bytes:
        fields = _MANIFEST.pack(self.digest, self.modified_ns, len(self.path))
        fields += self.path + length_prefixed(self.sender.encode())
        if self.mode != ANY_MODE or self.follows:
            fields += _MODE.pack(self.mode) + length_prefixed(self.follows or b"")
        return _LENGTH.pack(len(fields)) + fields

    @classmethod
    def read(cls, outer: Reader) -> "Manifest":
        reader = Reader(outer.take(*outer.fields(_LENGTH)))
        digest, modified_ns, length = reader.fields(_MANIFEST)
        if length > MAX_PATH_BYTES:
            raise RejectedError
        path, sender = reader.take(length), reader.name()
        if not reader:
            return cls(sender, path, digest, modified_ns)
        (mode,), follows = reader.fields(_MODE), reader.take(reader.byte())
        if len(follows) not in (0, TRANSFER_BYTES):
            raise RejectedError
        return cls(sender, path, digest, modified_ns, mode, follows or None)


class QueryAnswer(NamedTuple):
    verdict: int = Verdict.NONE
    arrived: int = 0  # chunks that the receiver has; 0 also when a relay answers
    missing: Ranges = Ranges()
    cause: int = Cause.NONE

    def encode(self) -> bytes:
        cause = _CAUSE.pack(self.cause, 0) if self.cause else b""
        return _ANSWER.pack(self.verdict, self.arrived) + cause + self.missing.encode(MAX_RANGES)

    @classmethod
    def decode(cls, body: bytes) -> "QueryAnswer":
        reader = Reader(body)
        (verdict, arrived), runs = reader.fields(_ANSWER), reader.rest()
        missing = Ranges.decode(runs)
        cause, stop = _CAUSE.unpack_from(runs) if runs else (Cause.NONE, 0)
        return cls(verdict, arrived, missing, Cause.NONE if stop else cause)


def as_packets(file_bytes: int) -> float:
    return file_bytes * CHUNK_PACKETS / CHUNK_BYTES
