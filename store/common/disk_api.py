"""The file system interface that the store uses, and the layout of the node's state folder.

Nothing survives a power cut until it is synced: a file's bytes by `sync`, and its name by
`sync_folder`. Paths are relative to the state folder.
"""

import sqlite3
from collections.abc import Callable, Generator, Iterable
from typing import Protocol, TypeAlias

from ferryd.protocol.wire.manifest import Manifest
from ferryd.protocol.wire.parcel import Cause

STORE = "store"
"""The folder that is private to the daemon."""
DATABASE = "store/store.db"
"""The SQLite database."""
STAMP = "store/format"
"""A line of text with the format version and the commit count, to check the database against."""
LOGBOOK = "store/logbook"
"""The file in which a mobile (data mule) that chooses its own vehicle routes saves its state."""
OUTGOING = "store/outgoing"
"""The folder with the sender's copy of each outgoing file, kept until delivery is confirmed."""
INCOMING = "store/incoming"
"""The folder with the files that are arriving, until they move to the inbox."""
INBOX = "inbox"
"""The user's folder of delivered files, with a subfolder for each sender."""
SYNCED = "synced"
"""The user's folder of synced folders, with a subfolder for each sender."""
RETURNED = "returned"
"""The user's folder of files that the store gives back: cancelled, failed or unidentified."""

Extent: TypeAlias = tuple[int, bytes | memoryview]
"""An offset in a file, and the bytes to write there."""
NameChooser: TypeAlias = Callable[[Callable[[str], None]], str]
"""Chooses a free name for a file. It calls the given function with one path after another until a
call raises no FileExistsError, and returns that path."""


class StoreError(Exception):
    """The store cannot be used, and retrying will not help. The message gives the cause."""


class Disk(Protocol):
    """A state folder. The daemon uses `LinuxDisk`, and the simulator uses one in memory."""

    def connect(self) -> sqlite3.Connection:
        """Open the database. Only committed changes survive a crash."""

    def disconnect(self, database: sqlite3.Connection) -> None: ...

    def salvage(self, stamped_version: int) -> str:
        """Rebuild a damaged database from its readable rows. Returns a summary for the log."""

    def free_bytes(self, *, use_reserve: bool = False) -> int:
        """Return the free space, less a headroom that the store leaves unused. It can be negative.

        `use_reserve` lowers the headroom. That space is for the few chunks that a full node still
        accepts for each destination, so that a ring of full nodes cannot deadlock.
        """

    def fault(self) -> Cause | None:
        """Return why no file can be created even if bytes are free: read-only, or no inodes."""

    def renames_atomically(self, folder: str) -> bool:
        """Whether a crash during a rename in this folder always leaves the file intact, under
        exactly one of its two names."""

    def names(self, folder: str) -> list[str]: ...

    def size(self, path: str) -> int: ...

    def read(self, path: str, offset: int, count: int) -> bytes: ...

    def allocate(self, path: str, size: int) -> None:
        """Create a file, and reserve disk space for its whole size."""

    def write(self, path: str, extents: Iterable[Extent]) -> None:
        """Write each buffer at its offset. Creates the file if it does not exist."""

    def truncate(self, path: str, size: int) -> None: ...

    def sync(self, path: str) -> None: ...

    def sync_folder(self, folder: str) -> None: ...

    def rename(self, path: str, to: str) -> None:
        """Rename a file within one folder of the store, replacing any that has the new name."""

    def remove(self, path: str) -> None:
        """Remove a file. A missing file is not an error."""

    def make_folder(self, folder: str) -> None:
        """Create and sync a folder, unless it exists. Raises FileExistsError if anything else has
        the name, even a symbolic link to a folder."""

    def publish(
        self, path: str, folder: str, manifest: Manifest, name: NameChooser
    ) -> Generator[None, None, str]:
        """Move a file into a user's folder, overwriting nothing, and return its new path.

        The file gets the manifest's time and mode. If the folder is on another mount, the file is
        copied, and the generator yields after each step.
        """
