"""An entry: what the source says of one file or folder, and the replica must come to match."""

import os
from hashlib import blake2s
from struct import Struct
from typing import NamedTuple

MAX_ENTRIES = 1_000_000
"""The most files and folders in one synced folder. It keeps the sum of their marks within 63
bits."""
MARK_BITS = 42
"""The length of a mark. Two different folders have the same sum once in 4 * 10**12 times."""
SHORT_HASH_BYTES = 6
"""How much of a path's hash, or of a digest, a report holds. A collision costs a needless resend,
or one more round trip."""
WORK_FOLDER = b".ferryd-staging"
"""The name of the staging folder inside a replica that is on another mount than the store."""
_ATTRIBUTES = Struct("!?Hq")  # whether it is a folder, its permission bits, its time


class Entry(NamedTuple):
    path: bytes  # below the synced folder
    is_folder: bool = False
    mode: int = 0  # a file's permission bits
    modified_ns: int = 0
    size: int = 0
    digest: bytes = b""  # a file's SHA-256

    @property
    def mark(self) -> int:
        """A hash of the entry. The sum of all marks tells whether two indexes agree."""
        attributes = _ATTRIBUTES.pack(self.is_folder, self.mode, self.modified_ns)
        digest = blake2s(attributes + self.digest + self.path, digest_size=8).digest()
        return int.from_bytes(digest) >> 64 - MARK_BITS


def path_hash(path: bytes) -> bytes:
    return blake2s(path, digest_size=SHORT_HASH_BYTES).digest()


def is_safe(path: bytes) -> bool:
    """Whether a path stays below the folder in which it starts."""
    return b"\0" not in path and not {b"", b".", b".."} & set(path.split(b"/"))


def signature(status: os.stat_result) -> bytes:
    """Changes whenever a file does. It leaves out the inode, which on FAT changes at each mount."""
    return b"%x %x %x" % (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
