"""The manifest: the metadata of a file or a piece of mail, in front of its first chunk's data."""

from dataclasses import dataclass, replace
from struct import Struct

from .codec import Reader, RejectedError, length_prefixed
from .mail import MAIL_DIGEST_BYTES, check_topic
from .parcel import TRANSFER_BYTES, TransferId, display_path

MAX_PATH_BYTES = 3000
"""The longest path of a file. The value is a judgement, below Linux's limit of 4,096."""
ANY_MODE = 0o666
"""The permission bits assumed for a file whose manifest gives none: read and write for all."""
BLOCK_FORMAT = 1
"""The only format of compression so far: a series of independent blocks."""

_LENGTH = Struct("!H")  # the length prefix of a file's manifest
_FILE = Struct("!32sqH")  # SHA-256, time of last change, length of the path
_MODE = Struct("!H")  # the file's permission bits
_COMPRESSION = Struct("!BQ")  # the format in which a file is compressed, and its original size
_LIFETIME = Struct("!II")  # the lifetime of a piece of mail and its lead, in seconds
_POSTED_BYTES = 6  # the size of the time at which mail was posted, in milliseconds since 1970
_IS_MAIL = 0x80
"""The flag in the first byte of mail's manifest. Read as a file's length it exceeds any parcel, so
release 0.1 can never take mail for a file."""
_HAS_PREDECESSOR = 1  # flag: the transfer that this one follows comes next
_HAS_LIFETIME = 2  # flag: a lifetime and a lead come next
_IS_COMPRESSED = 4  # flag: a format and the original size come next
_HAS_MORE = 8  # flag: fields of a later release come last, after their length


@dataclass(frozen=True, slots=True)
class Manifest:
    sender: str
    path: bytes  # as the sender wrote it, and so untrusted; for mail, a valid topic
    digest: bytes  # the SHA-256 of the original; for mail, its first bytes
    modified_ns: int  # by the sender's clock: when the file last changed, or the mail was posted
    mode: int = ANY_MODE  # the original's permission bits
    # The transfer that must be delivered first: the file's last version, or the topic's last mail.
    follows: TransferId | None = None
    # The format in which the chunks hold the file, or 0 if it is not compressed. The digest is the
    # original's in any case, so a node that ignores these fields cannot verify the file.
    compression: int = 0
    original_bytes: int = 0  # the size of a compressed file's original, as its sender claims
    is_mail: bool = False
    lifetime: int = 0  # the seconds for which mail is of use, or 0 for no limit
    lead: int = 0  # how many seconds before this mail the one that it follows expires

    @property
    def name(self) -> str:
        return display_path(self.path)

    def subject(self) -> str:
        """How messages to the operator refer to the file."""
        return f"{'mail on ' * self.is_mail}{self.name} from {self.sender}"

    def is_digest_of(self, sha256: bytes) -> bool:
        return bool(self.digest) and sha256.startswith(self.digest)

    def encode(self) -> bytes:
        if self.is_mail:
            return self._encode_mail()
        fields = _FILE.pack(self.digest, self.modified_ns, len(self.path))
        fields += self.path + length_prefixed(self.sender.encode())
        if self.mode != ANY_MODE or self.follows or self.compression:
            fields += _MODE.pack(self.mode) + length_prefixed(self.follows or b"")
        if self.compression:
            fields += _COMPRESSION.pack(self.compression, self.original_bytes)
        return _LENGTH.pack(len(fields)) + fields

    def _encode_mail(self) -> bytes:
        flags = _IS_MAIL | _HAS_PREDECESSOR * bool(self.follows)
        flags |= _HAS_LIFETIME * bool(self.lifetime) | _IS_COMPRESSED * bool(self.compression)
        posted = max(self.modified_ns // 10**6, 0).to_bytes(_POSTED_BYTES)
        fields = bytes([flags]) + self.digest + posted + length_prefixed(self.path)
        fields += length_prefixed(self.sender.encode()) + (self.follows or b"")
        if self.lifetime:
            fields += _LIFETIME.pack(self.lifetime, self.lead)
        if self.compression:
            fields += _COMPRESSION.pack(self.compression, self.original_bytes)
        return fields

    @classmethod
    def read(cls, outer: Reader) -> "Manifest":
        if (first := outer.byte()) & _IS_MAIL:
            return cls._read_mail(first, outer)
        reader = Reader(outer.take(first << 8 | outer.byte()))
        digest, modified_ns, length = reader.fields(_FILE)
        if length > MAX_PATH_BYTES:
            raise RejectedError
        path, sender = reader.take(length), reader.name()
        if not reader:
            return cls(sender, path, digest, modified_ns)
        (mode,), follows = reader.fields(_MODE), reader.take(reader.byte())
        if len(follows) not in (0, TRANSFER_BYTES):
            raise RejectedError
        compression, size = reader.fields(_COMPRESSION) if reader else (0, 0)
        optional = (mode, follows or None, compression, size if compression else 0)
        return cls(sender, path, digest, modified_ns, *optional)

    @classmethod
    def _read_mail(cls, flags: int, reader: Reader) -> "Manifest":
        digest, posted = reader.take(MAIL_DIGEST_BYTES), int.from_bytes(reader.take(_POSTED_BYTES))
        try:
            topic = check_topic(reader.take(reader.byte()).decode()).encode()
        except ValueError:
            raise RejectedError from None
        manifest = cls(reader.name(), topic, digest, posted * 10**6, is_mail=True)
        follows = reader.take(TRANSFER_BYTES) if flags & _HAS_PREDECESSOR else None
        lifetime, lead = reader.fields(_LIFETIME) if flags & _HAS_LIFETIME else (0, 0)
        compression, size = reader.fields(_COMPRESSION) if flags & _IS_COMPRESSED else (0, 0)
        if flags & _HAS_MORE:
            reader.take(reader.byte())
        manifest = replace(manifest, follows=follows, lifetime=lifetime, lead=lifetime and lead)
        return replace(manifest, compression=compression, original_bytes=compression and size)
