"""The database record of an incoming file. It has a checksum, because SQLite's pages have none."""

from dataclasses import dataclass, field, replace
from struct import Struct
from zlib import crc32

from ferryd.protocol.common.names import ID_BYTES, NodeId
from ferryd.protocol.wire.codec import Reader, RejectedError
from ferryd.protocol.wire.manifest import Manifest
from ferryd.protocol.wire.parcel import Parcel, TransferId, chunk_bytes, chunk_count
from ferryd.protocol.wire.ranges import Ranges
from ferryd.store.common.disk_api import INCOMING

_FIELDS = Struct(f"!{ID_BYTES}sQ?")  # origin, size, whether a manifest follows
ORIGINAL_SUFFIX = ".original"
"""The suffix on the name of the file into which a compressed file is decompressed."""


def path_of(transfer: TransferId) -> str:
    return f"{INCOMING}/{transfer.hex()}"


def original_path_of(transfer: TransferId) -> str:
    return path_of(transfer) + ORIGINAL_SUFFIX


@dataclass(slots=True)
class PartialFile:
    """An incoming file, from when its space is allocated until it is in the inbox."""

    transfer: TransferId
    origin: NodeId
    size: int  # of the form in which the file travels
    manifest: Manifest | None = None  # the file's name, digest and other metadata, from chunk 0
    received: Ranges = field(default_factory=Ranges)  # the numbers of the chunks on disk

    @property
    def is_complete(self) -> bool:
        return len(self.received) == chunk_count(self.size)

    @property
    def is_compressed(self) -> bool:
        """False until chunk 0 has said otherwise."""
        return bool(self.manifest and self.manifest.compression)

    @property
    def original_bytes(self) -> int:
        return self.manifest.original_bytes if self.manifest and self.is_compressed else self.size

    @property
    def original_path(self) -> str:
        """The file that is to move into the inbox."""
        return (original_path_of if self.is_compressed else path_of)(self.transfer)

    def unpack(self, chunk: Parcel) -> memoryview:
        """Return the file data in a chunk. From chunk 0, also keep the manifest (the file's
        metadata). Raises RejectedError if the chunk's number or length does not fit the file."""
        manifest, data = None, chunk.view_body()
        if chunk.number == 0:
            manifest = Manifest.read(reader := Reader(chunk.body))
            data = memoryview(reader.rest())
        if chunk.number >= chunk_count(self.size) or len(data) != chunk_bytes(
            self.size, chunk.number
        ):
            raise RejectedError
        self.manifest = self.manifest or manifest
        return data

    def mark_received(self, chunks: Ranges) -> None:
        self.received |= chunks

    def clear_predecessor(self) -> None:
        """Let the file be delivered without waiting for an earlier file of the same name."""
        if self.manifest:
            self.manifest = replace(self.manifest, follows=None)

    def encode(self) -> bytes:
        record = _FIELDS.pack(self.origin, self.size, bool(self.manifest))
        record += (self.manifest.encode() if self.manifest else b"") + self.received.encode()
        return crc32(self.transfer + record).to_bytes(4) + record

    @classmethod
    def decode(cls, transfer: TransferId, record: bytes) -> "PartialFile | None":
        """Decode a record. Returns None if it is damaged."""
        if crc32(transfer + record[4:]).to_bytes(4) != record[:4]:
            return None
        reader = Reader(record[4:])
        try:
            origin, size, has_manifest = reader.fields(_FIELDS)
            manifest = Manifest.read(reader) if has_manifest else None
            file = cls(transfer, origin, size, manifest, Ranges.decode(reader.rest()))
        except RejectedError:
            return None
        return file if manifest or not file.is_complete else None
