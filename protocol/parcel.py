"""What travels for a file: its chunks, and the notes that its two ends exchange about it.

A parcel is the same bytes on the wire and on each relay's disk, under one checksum.
"""

from dataclasses import dataclass
from enum import IntEnum
from struct import Struct
from typing import NamedTuple, TypeAlias
from zlib import crc32

from .events import Drop
from .names import ID_BYTES, NodeId
from .ranges import Ranges
from .wire import Reader, RejectedError, counted

CHUNK_BYTES = 16384
"""Large enough that a row on disk and a custody message cost little beside it. Small enough to
cross 9,600 bit/s in a quarter of a minute, since a contact's last, unfinished chunk is wasted."""
CHUNK_PACKETS = 12
"""Where a contact is measured in packets, a chunk counts for the datagrams that it fills."""
MAX_FILE_BYTES = 10**12
MAX_PATH_BYTES = 3000
MAX_PARCEL_BYTES = 2 * CHUNK_BYTES
MAX_RUNS = 1024
"""In one note. Chunks beyond them are asked about once the earlier ones are settled."""

TransferId: TypeAlias = bytes
"""A consignment, which is random for each `ferry send`, and then the file's number in it."""
CONSIGNMENT_BYTES = 8
TRANSFER_BYTES = CONSIGNMENT_BYTES + 4

_CHECK = Struct("!I")
_HEADER = Struct(f"!B{ID_BYTES}s{ID_BYTES}s{TRANSFER_BYTES}sIQ")
_BODY_AT = _CHECK.size + _HEADER.size
_LENGTH = Struct("!H")
_MANIFEST = Struct("!32sqH")  # SHA-256, time of last change, length of the path
_ANSWER = Struct("!BI")


class Kind(IntEnum):
    """All but chunks are notes: they go first, and no quota holds them back."""

    CHUNK = 1
    QUERY = 2  # toward the receiver: which of these chunks does nobody have?
    ANSWER = 3
    RECEIPT = 4  # holds the file's digest
    CANCEL = 5


class Verdict(IntEnum):
    NONE = 0
    NO_ROOM = 1
    INBOX_FAILS = 2
    CANCELLED = 3


def transfer_id(consignment: bytes, number: int) -> TransferId:
    return consignment + number.to_bytes(TRANSFER_BYTES - CONSIGNMENT_BYTES)


def transfer_text(transfer: TransferId) -> str:
    return f"{transfer[:CONSIGNMENT_BYTES].hex()}-{int.from_bytes(transfer[CONSIGNMENT_BYTES:])}"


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
    def is_note(self) -> bool:
        return self.kind != Kind.CHUNK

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

    def reply(self, kind: Kind, origin: NodeId, body: bytes) -> "Parcel":
        number = 0 if self.kind == Kind.CHUNK else self.number
        return Parcel.make(kind, self.origin, origin, self.transfer, number, self.file_bytes, body)


@dataclass(frozen=True, slots=True)
class Manifest:
    """What a file is. It travels in front of the first chunk's data."""

    sender: str
    path: bytes  # as the sender wrote it: no more to be trusted than any other text
    digest: bytes
    modified_ns: int  # for the copy in the inbox; nothing is decided by it

    def encode(self) -> bytes:
        fields = _MANIFEST.pack(self.digest, self.modified_ns, len(self.path))
        fields += self.path + counted(self.sender.encode())
        return _LENGTH.pack(len(fields)) + fields

    @classmethod
    def read(cls, outer: Reader) -> "Manifest":
        reader = Reader(outer.take(*outer.fields(_LENGTH)))
        digest, modified_ns, length = reader.fields(_MANIFEST)
        if length > MAX_PATH_BYTES:
            raise RejectedError
        path = reader.take(length)
        return cls(reader.name(), path, digest, modified_ns)


class Answer(NamedTuple):
    verdict: int = Verdict.NONE
    arrived: int = 0  # chunks that the receiver has; 0 also when a relay answers
    missing: Ranges = Ranges()

    def encode(self) -> bytes:
        return _ANSWER.pack(self.verdict, self.arrived) + self.missing.encode(MAX_RUNS)

    @classmethod
    def decode(cls, body: bytes) -> "Answer":
        reader = Reader(body)
        verdict, arrived = reader.fields(_ANSWER)
        return cls(verdict, arrived, Ranges.decode(reader.rest()))


def as_packets(file_bytes: int) -> float:
    return file_bytes * CHUNK_PACKETS / CHUNK_BYTES
