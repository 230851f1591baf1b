"""Parcels: a file's chunks, and the control parcels that its sender and receiver exchange.

A parcel is much like a DTN bundle, though this is not the Bundle Protocol. It is the same bytes on
the wire and on each relay's disk, under one checksum.
"""

from enum import IntEnum
from struct import Struct
from typing import NamedTuple, TypeAlias
from zlib import crc32

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import ID_BYTES, NodeId

from .codec import SIGNATURE_BYTES, Reader, RejectedError
from .envelope import PLAIN, Envelope, Lane
from .ranges import Ranges

CHUNK_BYTES = 16384
"""The file data in one chunk. A chunk is large enough that its database row and custody
acknowledgement add little overhead. It is small enough to cross a 9,600 bit/s link in 15 s. A chunk
that is unfinished when a link ends is wasted, so for short contacts it is split into fragments."""
CHUNK_PACKETS = 12
"""How many packets a chunk counts as where a contact's capacity is measured in packets. A chunk
fills this many datagrams at an MTU of 1,500."""
DIGEST_BYTES = 32  # SHA-256
MAX_FILE_BYTES = 10**12
"""The largest file, 1 TB. The value is a judgement, well within the 32-bit chunk numbers."""
MAX_PARCEL_BYTES = 2 * CHUNK_BYTES
"""The largest parcel that is accepted. It leaves space for a header and a manifest (the file's
metadata) beside a full chunk."""
MAX_RANGES = 1024
"""The most chunk ranges in one query about lost chunks, or in its answer: 8 KiB of ranges. Later
chunks are asked about once the earlier ones are accounted for."""

TransferId: TypeAlias = bytes
"""Identifies one file: the send id, which is random for each `ferry send`, and then the file's
number in that send."""
SEND_ID_BYTES = 8
"""The length of a send id, which identifies one `ferry send`. Ids are drawn at random with no
coordination, so they must be long enough not to collide."""
TRANSFER_BYTES = SEND_ID_BYTES + 4  # a send id and a 32-bit file number

_CRC = Struct("!I")  # CRC-32 of the rest of the parcel
_HEADER = Struct(f"!B{ID_BYTES}s{ID_BYTES}s{TRANSFER_BYTES}sIQ")
"""A parcel's header: kind, destination id, origin id, transfer id, chunk index or query serial
number, and the file's size."""
_BODY_AT = _CRC.size + _HEADER.size  # the offset of a parcel's body
FRAGMENT_HEADER = Struct("!IHH")
"""The start of a fragment's body: CRC-32 of the whole chunk's body, that body's length, and the
fragment's offset in it."""
_ANSWER = Struct("!BI")  # a `Verdict`, and the number of chunks that have arrived
_CAUSE = Struct("!II")
"""A `Cause` code and then zero, placed before an answer's chunk ranges. A release that does not
know about causes reads this as an empty range, and skips it."""


class ParcelKind(IntEnum):
    """All kinds but CHUNK and FRAGMENT are control parcels, which are sent before chunks and are
    exempt from the disk quota."""

    CHUNK = 1  # a part of the file
    QUERY = 2  # toward the receiver: asks which of the listed chunks no node on the route holds
    ANSWER = 3  # toward the sender: the missing chunks, and any reason for not delivering
    RECEIPT = 4  # toward the sender: confirms delivery, and holds the file's digest
    CANCEL = 5  # toward the receiver: the sender has withdrawn the file
    PROCEED = 6  # toward the receiver: no earlier version of this file is still to come
    FRAGMENT = 7  # a part of a chunk; it travels only in an envelope


_CARGO_KINDS = frozenset({int(ParcelKind.CHUNK), int(ParcelKind.FRAGMENT)})
"""The kinds of parcel that hold data."""
SIGNED = 0x40
"""Added to the kind of a control parcel that ends in its origin's signature. A release that knows
no signatures relays such a parcel unread."""
SIGNED_KINDS = frozenset(kind + SIGNED for kind in ParcelKind if kind not in _CARGO_KINDS)
"""The kinds, as they are encoded, that have a signature."""


class Verdict(IntEnum):
    """The receiver's reason, in an answer, for not having delivered a file."""

    NONE = 0
    NO_ROOM = 1  # the receiver has no space for the file
    INBOX_FAILS = 2  # the file cannot be published in the inbox
    CANCELLED = 3
    AWAITS_EARLIER = 4  # the file is complete, but its previous version is not yet in the inbox
    LOST = (
        5  # from a relay: it handed the missing chunks to a node that has lost them, or is overdue
    )
    SEND_UNCOMPRESSED = 6  # the receiver cannot use the file's compressed form
    MAILBOX_FULL = 7  # the mail is complete, but its topic has no room until a listener takes some


class Cause(IntEnum):
    """The error behind a verdict of NO_ROOM or INBOX_FAILS."""

    NONE = 0
    OTHER = 1
    NO_SPACE = 2
    NO_INODES = 3
    DISK_QUOTA = 4  # the disk quota of the daemon's user is used up
    TOO_LARGE = 5  # the file exceeds the file system's or the daemon's limit on file size
    TOO_MANY = 6  # too many files are arriving at once
    READ_ONLY = 7
    NO_PERMISSION = 8
    IO_ERROR = 9
    CORRUPTED = 10  # the file keeps failing its digest
    DEAD_LINK = 11  # a dangling symbolic link is in the way
    NOT_ACCEPTED = 12  # the receiver's `accept_from` leaves out the sender
    ID_TAKEN = 13  # another node has used the transfer's id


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
    """How many chunks a file has. An empty file has one, to carry its manifest."""
    return max(-(-size // CHUNK_BYTES), 1)


def chunk_bytes(size: int, number: int) -> int:
    """The bytes of file data in chunk `number` of a file of `size` bytes."""
    return min(size - number * CHUNK_BYTES, CHUNK_BYTES)


class Parcel(NamedTuple):
    kind: int  # a ParcelKind, or a later release's value
    destination: NodeId
    origin: NodeId
    transfer: TransferId
    number: int  # a chunk's index in its file, or a query's serial number for the file
    file_bytes: int  # the size of the whole file, as it travels
    data: bytes  # the encoded parcel: checksum, the fields above, the body and any signature
    envelope: Envelope = PLAIN  # travels beside `data`, and may change at each hop

    @property
    def is_control(self) -> bool:
        return self.kind not in _CARGO_KINDS

    @property
    def data_bytes(self) -> int:
        """The bytes of a file in the parcel. In a fragment, any part of a manifest counts too."""
        if self.kind == ParcelKind.CHUNK:
            return max(chunk_bytes(self.file_bytes, self.number), 0)
        return 0 if self.is_control else max(len(self.data) - _BODY_AT - FRAGMENT_HEADER.size, 0)

    @property
    def lane(self) -> Lane:
        return self.envelope.lane(self.destination)

    @property
    def header(self) -> bytes:
        """The encoded fields, which a seal or a signature covers."""
        return _HEADER.pack(*self[:6])

    @property
    def signature(self) -> bytes:
        return self.data[-SIGNATURE_BYTES:] if self.data[_CRC.size] in SIGNED_KINDS else b""

    @property
    def body(self) -> bytes:
        return self.data[_BODY_AT : len(self.data) - len(self.signature)]

    def view_body(self) -> memoryview:
        """The body of a chunk, without copying it."""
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
        envelope: Envelope = PLAIN,
    ) -> "Parcel":
        fields = (kind, destination, origin, transfer, number, file_bytes)
        header = _HEADER.pack(*fields)
        data = b"".join([_CRC.pack(crc32(body, crc32(header))), header, body])
        return cls(*fields, data, envelope)

    @classmethod
    def decode(cls, data: bytes, envelope: Envelope = PLAIN) -> "Parcel":
        if not _BODY_AT <= len(data) <= MAX_PARCEL_BYTES:
            raise RejectedError
        if _CRC.unpack_from(data)[0] != crc32(memoryview(data)[_CRC.size :]):
            raise RejectedError(Drop.DAMAGED)
        parcel = cls._make((*_HEADER.unpack_from(data, _CRC.size), data, envelope))
        if parcel.kind in SIGNED_KINDS:
            if len(data) < _BODY_AT + SIGNATURE_BYTES:
                raise RejectedError
            parcel = parcel._replace(kind=parcel.kind - SIGNED)
        if parcel.file_bytes > MAX_FILE_BYTES or (
            parcel.number > MAX_FILE_BYTES // CHUNK_BYTES and not parcel.is_control
        ):
            raise RejectedError
        return parcel

    def with_body(self, body: bytes | memoryview) -> "Parcel":
        """Keeps any signature, which still holds only for a query."""
        changed = Parcel.make(*self[:6], body, self.envelope)
        return changed.with_signature(signature) if (signature := self.signature) else changed

    def without_signature(self) -> "Parcel":
        return Parcel.make(*self[:6], self.body, self.envelope)

    def opened(self, body: bytes) -> "Parcel":
        """This chunk with its plain body, for its destination's own use: the checksum is stale."""
        return self._replace(data=self.data[:_BODY_AT] + body)

    def with_signature(self, signature: bytes) -> "Parcel":
        signed = Parcel.make(self.kind + SIGNED, *self[1:6], self.body + signature, self.envelope)
        return signed._replace(kind=self.kind)

    def reply(self, kind: ParcelKind, origin: NodeId, body: bytes) -> "Parcel":
        """Make a control parcel about the same file, addressed to this parcel's origin. It has
        the same class."""
        number = self.number if self.is_control else 0
        header = (self.origin, origin, self.transfer, number, self.file_bytes)
        return Parcel.make(kind, *header, body, Envelope(self.envelope.cargo_class))


class QueryAnswer(NamedTuple):
    """The body of an ANSWER parcel."""

    verdict: int = Verdict.NONE
    arrived: int = 0  # how many chunks the receiver has; 0 if a relay answers in its place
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
    """Convert bytes of file data to the number of packets that they count as."""
    return file_bytes * CHUNK_PACKETS / CHUNK_BYTES
