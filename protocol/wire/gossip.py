"""The gossip at the end of a beacon, by which a crowd keeps its directories alike."""

from struct import Struct
from typing import NamedTuple

from .codec import Reader

_DIGEST = Struct("!II")  # the two fields of a Digest
_LENGTH = Struct("!H")  # the length of one entry
DIGEST_WRAP = 1 << 32  # the modulus of both fields of a Digest
GOSSIP_BYTES = _DIGEST.size + 1  # the size of gossip without entries
ENTRY_OVERHEAD_BYTES = _LENGTH.size  # what each entry takes beside its own bytes


class Digest(NamedTuple):
    """A fingerprint of a directory (link-state database)."""

    total: int = 0  # the sum of the entries' sequence numbers
    checksum: int = 0  # the sum of a checksum of each entry's id and version

    def is_ahead_of(self, other: "Digest") -> bool:
        """Must this directory hold an entry that the other lacks, or has in an older version?"""
        return self != other and (self.total - other.total) % DIGEST_WRAP < DIGEST_WRAP // 2


class Gossip(NamedTuple):
    digest: Digest  # of the sender's directory
    entries: tuple[bytes, ...] = ()  # each as in an ENTRY message

    def encode(self) -> bytes:
        entries = b"".join(_LENGTH.pack(len(entry)) + entry for entry in self.entries)
        return _DIGEST.pack(*self.digest) + bytes([len(self.entries)]) + entries

    @classmethod
    def read(cls, reader: Reader) -> "Gossip":
        digest = Digest(*reader.fields(_DIGEST))
        return cls(
            digest, tuple(reader.take(*reader.fields(_LENGTH)) for _ in range(reader.byte()))
        )
