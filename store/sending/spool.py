"""The spool: the sender's copy of each outgoing file, kept until the receiver confirms delivery.

A copy holds the file's bytes and then a label with all that is needed to send it. So outgoing files
survive even the loss of the whole database. A file that travels compressed also has a compressed
copy, which is only a cache: without it, the file goes as it is.
"""

import hashlib
from contextlib import suppress
from dataclasses import dataclass, replace
from struct import Struct
from zlib import crc32

from ferryd.protocol.wire.codec import Reader, RejectedError, length_prefixed
from ferryd.protocol.wire.envelope import class_of
from ferryd.protocol.wire.parcel import (
    ANY_MODE,
    BLOCK_FORMAT,
    CHUNK_BYTES,
    TRANSFER_BYTES,
    Manifest,
    TransferId,
)
from ferryd.protocol.wire.ranges import Ranges
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.store.common.disk_api import OUTGOING, Disk
from ferryd.store.common.reader import RetryingReader

DRAFT_SUFFIX = ".draft"
"""The suffix on a copy's file name until its database record is committed."""
COMPRESSED_SUFFIX = ".compressed"
"""The suffix on the file name of a compressed copy."""
OVERHEAD_BYTES = 4096
"""The bytes that each copy counts against the store's quota on top of the file's size. They cover
its label and its last, partly used disk block."""

_FIELDS = Struct(f"!{TRANSFER_BYTES}sQ")  # the start of a label: transfer id, file size
_TRAILER = Struct("!II")  # the end of a label: its length and CRC-32
_MAX_LABEL_BYTES = 8192
"""Bytes read from the end of a copy to get its label. A label with the longest path fits easily."""


@dataclass(frozen=True, slots=True)
class Label:
    """The metadata at the end of a copy, from which its database record can be rebuilt."""

    transfer: TransferId
    size: int
    recipient: str
    fingerprint: bytes  # identifies the original in the outbox; empty if it did not come from there
    manifest: Manifest
    cargo_class: CargoClass = CargoClass.NORMAL  # the labels of format 1 end before it

    def encode(self) -> bytes:
        fields = _FIELDS.pack(self.transfer, self.size) + length_prefixed(self.recipient.encode())
        fields += (
            length_prefixed(self.fingerprint) + self.manifest.encode() + bytes([self.cargo_class])
        )
        return fields + _TRAILER.pack(len(fields), crc32(fields))


def path_of(transfer: TransferId) -> str:
    return f"{OUTGOING}/{transfer.hex()}"


def compressed_path_of(transfer: TransferId) -> str:
    return path_of(transfer) + COMPRESSED_SUFFIX


def as_compressed(label: Label, compressed_size: int) -> Label:
    """Describe a file's compressed copy, which has no label of its own."""
    manifest = replace(label.manifest, compression=BLOCK_FORMAT, original_bytes=label.size)
    return replace(label, size=compressed_size, manifest=manifest)


def read_label(files: RetryingReader, transfer: TransferId) -> Label | None:
    """Read a copy's label. Returns None if the copy is missing or the label is damaged."""
    try:
        size = files.size(path_of(transfer))
        tail = files.read(path_of(transfer), max(size - _MAX_LABEL_BYTES, 0), _MAX_LABEL_BYTES)
        length, checksum = Reader(tail[-_TRAILER.size :]).fields(_TRAILER)
        fields = tail[: -_TRAILER.size][-length:]
        reader = Reader(fields)
        labelled_transfer, file_bytes = reader.fields(_FIELDS)
        label = Label(
            labelled_transfer,
            file_bytes,
            reader.name(),
            reader.take(reader.byte()),
            Manifest.read(reader),
            class_of(reader.byte()) if reader else CargoClass.NORMAL,
        )
    except (FileNotFoundError, RejectedError):
        return None
    is_intact = crc32(fields) == checksum and size == file_bytes + length + _TRAILER.size
    return label if is_intact and labelled_transfer == transfer else None


def read_chunks(
    files: RetryingReader, label: Label, numbers: Ranges
) -> dict[int, memoryview] | None:
    """Return the payload of each numbered chunk, or None if the copy is too short. The payload of
    chunk 0 begins with the manifest (the file's metadata)."""
    bodies = {}
    path = (compressed_path_of if label.manifest.compression else path_of)(label.transfer)
    for first, stop in numbers.runs:
        count = max(min(stop * CHUNK_BYTES, label.size) - first * CHUNK_BYTES, 0)
        try:
            data = memoryview(files.read(path, first * CHUNK_BYTES, count))
        except FileNotFoundError:
            return None
        if len(data) < count:
            return None
        for index, number in enumerate(range(first, stop)):
            bodies[number] = data[index * CHUNK_BYTES : (index + 1) * CHUNK_BYTES]
    if 0 in bodies:
        bodies[0] = memoryview(label.manifest.encode() + bodies[0])
    return bodies


class Draft:
    """A copy that is being written. It shares no state with the store, so any thread may use it."""

    def __init__(self, disk: Disk, transfer: TransferId) -> None:
        self.transfer = transfer
        self.size = 0
        self._disk = disk
        self._path = path_of(transfer) + DRAFT_SUFFIX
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
        cargo_class: CargoClass = CargoClass.NORMAL,
    ) -> Label:
        """Append the label, and return it for `Store.accept`."""
        manifest = Manifest(sender, path, self.digest, modified_ns, mode)
        label = Label(self.transfer, self.size, recipient, fingerprint, manifest, cargo_class)
        self._disk.write(self._path, [(self.size, label.encode())])
        return label

    def sync(self) -> None:
        self._disk.sync(self._path)

    def discard(self) -> None:
        with suppress(OSError):  # the daemon removes leftover drafts when it starts
            self._disk.remove(self._path)
