"""The spool: the sender's copy of each outgoing file, kept until the receiver confirms delivery.

A copy holds the file's bytes and then a label with all that is needed to send it. So outgoing files
survive even the loss of the whole database. A file that travels compressed also has a compressed
copy, which is only a cache: without it, the file goes as it is. A file for several
recipients has one *shared* copy of its bytes, and for each recipient a file with only a label.
"""

import hashlib
from contextlib import suppress
from dataclasses import dataclass, replace
from struct import Struct
from zlib import crc32

from ferryd.protocol.wire.codec import Reader, RejectedError, length_prefixed
from ferryd.protocol.wire.envelope import class_of
from ferryd.protocol.wire.mail import MAIL_DIGEST_BYTES, UPDATE_PREFIX
from ferryd.protocol.wire.manifest import ANY_MODE, BLOCK_FORMAT, Manifest
from ferryd.protocol.wire.parcel import CHUNK_BYTES, TRANSFER_BYTES, TransferId
from ferryd.protocol.wire.ranges import Ranges
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.store.common.disk_api import OUTGOING, Disk
from ferryd.store.common.reader import RetryingReader

DRAFT_SUFFIX = ".draft"
"""The suffix on a copy's file name until its database record is committed."""
COMPRESSED_SUFFIX = ".compressed"
"""The suffix on the file name of a compressed copy."""
SHARED_SUFFIX = ".shared"
"""The suffix on the file name of a shared copy."""
SHARE_KEY_BYTES = 16
"""The length of the key that names a shared copy. Its first half names the `ferry send`."""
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
    fingerprint: bytes  # identifies the original in the outbox, or a post by its key; else empty
    manifest: Manifest
    cargo_class: CargoClass = CargoClass.NORMAL  # the labels of format 1 end before it
    shared: bytes = b""  # the key of the shared copy that holds the bytes, if one does

    @property
    def content_path(self) -> str:
        return shared_path_of(self.shared) if self.shared else path_of(self.transfer)

    @property
    def stream(self) -> bytes | None:
        manifest = self.manifest
        is_mail = manifest.is_mail
        return stream_of(manifest.path, self.cargo_class, manifest.lifetime) if is_mail else None

    def encode(self) -> bytes:
        fields = _FIELDS.pack(self.transfer, self.size) + length_prefixed(self.recipient.encode())
        fields += (
            length_prefixed(self.fingerprint) + self.manifest.encode() + bytes([self.cargo_class])
        )
        fields += length_prefixed(self.shared) if self.shared else b""
        return fields + _TRAILER.pack(len(fields), crc32(fields))


def stream_of(topic: bytes, cargo_class: CargoClass, lifetime: int) -> bytes:
    """Name the sequence of mail for one recipient that must stay in order.

    Each class has its own, so that an alarm waits for nothing slower. So has each lifetime, so that
    its mail expires in order. The updates of a synced folder keep their order whatever their class.
    """
    rank = 0 if topic.startswith(UPDATE_PREFIX.encode()) else cargo_class
    return b"\0" + bytes([rank]) + lifetime.to_bytes(4) + topic  # no path has a zero byte


def path_of(transfer: TransferId) -> str:
    return f"{OUTGOING}/{transfer.hex()}"


def compressed_path_of(transfer: TransferId) -> str:
    return path_of(transfer) + COMPRESSED_SUFFIX


def shared_path_of(key: bytes) -> str:
    return f"{OUTGOING}/{key.hex()}{SHARED_SUFFIX}"


def shared_draft_of(transfer: TransferId) -> str:
    """The name of a shared copy until the record of its first transfer is committed."""
    return path_of(transfer) + SHARED_SUFFIX + DRAFT_SUFFIX


def read_draft(disk: Disk, label: Label, offset: int, count: int) -> bytes:
    """Read from a file that is being accepted."""
    if not label.shared:
        return disk.read(label.content_path + DRAFT_SUFFIX, offset, count)
    try:
        return disk.read(shared_draft_of(label.transfer), offset, count)
    except FileNotFoundError:
        return disk.read(label.content_path, offset, count)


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
            reader.take(reader.byte()) if reader else b"",
        )
    except (FileNotFoundError, RejectedError):
        return None
    own_bytes = 0 if label.shared else file_bytes
    is_intact = crc32(fields) == checksum and size == own_bytes + length + _TRAILER.size
    return label if is_intact and labelled_transfer == transfer else None


def read_chunks(
    files: RetryingReader, label: Label, numbers: Ranges
) -> dict[int, memoryview] | None:
    """Return the payload of each numbered chunk, or None if the copy is too short. The payload of
    chunk 0 begins with the manifest (the file's metadata)."""
    bodies = {}
    path = compressed_path_of(label.transfer) if label.manifest.compression else label.content_path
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

    def __init__(self, disk: Disk, transfer: TransferId, shared: bytes = b"") -> None:
        """With `shared`, the copy is to be shared under that key."""
        self.transfer = transfer
        self.size = 0
        self._disk = disk
        self._shared = shared
        self._label_path = path_of(transfer) + DRAFT_SUFFIX
        self._path = shared_draft_of(transfer) if shared else self._label_path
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
        return self._label(recipient, fingerprint, manifest, cargo_class)

    def finish_mail(
        self, recipient: str, manifest: Manifest, fingerprint: bytes, cargo_class: CargoClass
    ) -> Label:
        """Like `finish`, for mail. The manifest's digest is filled in here."""
        manifest = replace(manifest, digest=self.digest[:MAIL_DIGEST_BYTES], is_mail=True)
        return self._label(recipient, fingerprint, manifest, cargo_class)

    def _label(
        self, recipient: str, fingerprint: bytes, manifest: Manifest, cargo_class: CargoClass
    ) -> Label:
        fields = (recipient, fingerprint, manifest, cargo_class, self._shared)
        label = Label(self.transfer, self.size, *fields)
        if self._shared and not self.size:
            self._disk.allocate(self._path, 0)
        self._disk.write(self._label_path, [(0 if self._shared else self.size, label.encode())])
        return label

    def sync(self) -> None:
        for path in dict.fromkeys((self._path, self._label_path)):
            self._disk.sync(path)

    def discard(self) -> None:
        for path in dict.fromkeys((self._path, self._label_path)):
            with suppress(OSError):  # the daemon removes leftover drafts when it starts
                self._disk.remove(path)
