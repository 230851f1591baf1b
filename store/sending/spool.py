"""Our own copy of each file that we send, kept until its receipt.

A copy is the file's bytes and then a label, which says all that is needed to send it. So the files
outlive even a database that is lost whole.
"""

import hashlib
from contextlib import suppress
from dataclasses import dataclass
from struct import Struct
from zlib import crc32

from ferryd.protocol.wire.codec import Reader, RejectedError, length_prefixed
from ferryd.protocol.wire.parcel import ANY_MODE, CHUNK_BYTES, TRANSFER_BYTES, Manifest, TransferId
from ferryd.protocol.wire.ranges import Ranges
from ferryd.store.common.disk_api import OUTGOING, Disk
from ferryd.store.common.reader import RetryingReader

DRAFT = ".draft"
"""Ends the name of a copy until its record is committed."""
OVERHEAD_BYTES = 4096
"""What a copy counts against the quota beside its size: its label, and the rest of a block."""

_FIELDS = Struct(f"!{TRANSFER_BYTES}sQ")
_END = Struct("!II")  # the label's length and checksum
_MAX_LABEL = 8192


@dataclass(frozen=True, slots=True)
class Label:
    transfer: TransferId
    size: int
    recipient: str
    fingerprint: bytes  # of the file in the outbox that it was made from, if it was
    manifest: Manifest

    def encode(self) -> bytes:
        fields = _FIELDS.pack(self.transfer, self.size) + length_prefixed(self.recipient.encode())
        fields += length_prefixed(self.fingerprint) + self.manifest.encode()
        return fields + _END.pack(len(fields), crc32(fields))


def path_of(transfer: TransferId) -> str:
    return f"{OUTGOING}/{transfer.hex()}"


def read_label(disk: RetryingReader, transfer: TransferId) -> Label | None:
    """None if the copy is missing or its label damaged."""
    try:
        size = disk.size(path_of(transfer))
        tail = disk.read(path_of(transfer), max(size - _MAX_LABEL, 0), _MAX_LABEL)
        length, checksum = Reader(tail[-_END.size :]).fields(_END)
        fields = tail[: -_END.size][-length:]
        reader = Reader(fields)
        named, file_bytes = reader.fields(_FIELDS)
        label = Label(
            named, file_bytes, reader.name(), reader.take(reader.byte()), Manifest.read(reader)
        )
    except (FileNotFoundError, RejectedError):
        return None
    is_whole = crc32(fields) == checksum and size == file_bytes + length + _END.size
    return label if is_whole and named == transfer else None


def read_chunks(
    disk: RetryingReader, label: Label, numbers: Ranges
) -> dict[int, memoryview] | None:
    """The bodies of those parcels. None if the copy is too short."""
    bodies = {}
    for first, stop in numbers.runs:
        count = max(min(stop * CHUNK_BYTES, label.size) - first * CHUNK_BYTES, 0)
        data = memoryview(disk.read(path_of(label.transfer), first * CHUNK_BYTES, count))
        if len(data) < count:
            return None
        for place, number in enumerate(range(first, stop)):
            bodies[number] = data[place * CHUNK_BYTES : (place + 1) * CHUNK_BYTES]
    if 0 in bodies:
        bodies[0] = memoryview(label.manifest.encode() + bodies[0])
    return bodies


class Draft:
    """A copy in the making. It touches nothing else in the store, so any thread may write it."""

    def __init__(self, disk: Disk, transfer: TransferId) -> None:
        self.transfer = transfer
        self.size = 0
        self._disk = disk
        self._path = path_of(transfer) + DRAFT
        self._hash = hashlib.sha256()

    @property
    def digest(self) -> bytes:
        return self._hash.digest()

    def add(self, data: bytes) -> None:
        self._disk.write(self._path, [(self.size, data)])
        self._hash.update(data)
        self.size += len(data)

    def finish(
        self,
        sender: str,
        recipient: str,
        path: bytes,
        modified_ns: int,
        fingerprint: bytes = b"",
        mode: int = ANY_MODE,
    ) -> Label:
        manifest = Manifest(sender, path, self.digest, modified_ns, mode)
        label = Label(self.transfer, self.size, recipient, fingerprint, manifest)
        self._disk.write(self._path, [(self.size, label.encode())])
        return label

    def sync(self) -> None:
        self._disk.sync(self._path)

    def discard(self) -> None:
        with suppress(OSError):  # the next start tries again
            self._disk.remove(self._path)
