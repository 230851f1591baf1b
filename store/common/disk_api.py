"""The few things that the store asks of a disk, and where it puts what.

Nothing is safe from a power cut until it is synced: a file's bytes by `sync`, and its name by
`sync_folder`. Paths are relative to the node's state folder.
"""

import sqlite3
from collections.abc import Callable, Generator, Iterable
from typing import Protocol, TypeAlias

from ferryd.protocol.wire.parcel import Cause, Manifest

STORE = "store"
DATABASE = "store/store.db"
STAMP = "store/format"
LOGBOOK = "store/logbook"
OUTGOING = "store/outgoing"
INCOMING = "store/incoming"
INBOX = "inbox"
RETURNED = "returned"

Piece: TypeAlias = tuple[int, bytes | memoryview]
"""An offset, and what belongs there."""
Namer: TypeAlias = Callable[[Callable[[str], None]], str]
"""Offers paths to a function until that raises no FileExistsError, and returns the one it took."""


class StoreError(Exception):
    """This store cannot be used, and waiting will not help. The text names the cause."""


class Disk(Protocol):
    def connect(self) -> sqlite3.Connection:
        """The database, in which only what is committed lasts."""

    def disconnect(self, database: sqlite3.Connection) -> None: ...

    def salvage(self) -> str:
        """Replace a damaged database by what can be read of it. Returns an account of that."""

    def free_bytes(self, *, in_need: bool = False) -> int:
        """What we may still fill. Negative if the disk is fuller than we would leave it.

        In need, which is to keep a few chunks moving, we would leave it fuller.
        """

    def fault(self) -> Cause | None:
        """Why the store's disk takes no new file, other than for lack of bytes."""

    def renames_atomically(self, folder: str) -> bool:
        """Does a file that is renamed there have just one name, and its bytes, after any crash?"""

    def names(self, folder: str) -> list[str]: ...

    def size(self, path: str) -> int: ...

    def read(self, path: str, offset: int, count: int) -> bytes: ...

    def allocate(self, path: str, size: int) -> None:
        """Create a file, with the space for all of it."""

    def write(self, path: str, pieces: Iterable[Piece]) -> None:
        """The file is created if need be."""

    def truncate(self, path: str, size: int) -> None: ...

    def sync(self, path: str) -> None: ...

    def sync_folder(self, folder: str) -> None: ...

    def rename(self, path: str, to: str) -> None:
        """Within one folder of the store."""

    def remove(self, path: str) -> None:
        """If it exists."""

    def make_folder(self, folder: str) -> None:
        """Durably, if it is not there. FileExistsError if anything else is, even a link to one."""

    def publish(
        self, path: str, folder: str, manifest: Manifest, name: Namer
    ) -> Generator[None, None, str]:
        """Move a file into a user's folder, with the manifest's time and mode, replacing nothing.

        To another mount it is copied, with a pause after each step. Returns its new path.
        """
