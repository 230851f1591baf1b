"""Opens the SQLite database in which one end of a synced folder keeps its index.

An index can be made again from the files, at the price of some traffic. So a damaged one is
deleted.
"""

import sqlite3
from pathlib import Path

SOURCES = "sync"
"""The folder, in the state folder, in which each user has a folder for the sources' indexes."""
VERSION = 1
"""The format of both kinds of index, kept in SQLite's `user_version`."""


class NewerIndexError(Exception):
    """A later release has written the index."""


def connect(path: Path, schema: str) -> sqlite3.Connection:
    """Open an index, or create it with this schema. Transactions must be begun explicitly."""
    database = sqlite3.connect(path, isolation_level=None)
    try:
        database.execute("PRAGMA synchronous = FULL")
        database.execute("PRAGMA journal_mode = PERSIST")  # FAT cannot remove a file in one step
        if not (version := database.execute("PRAGMA user_version").fetchone()[0]):
            database.executescript(f"BEGIN; {schema} PRAGMA user_version = {VERSION}; COMMIT;")
        elif version > VERSION:
            raise NewerIndexError(f"{path} was written by a later release; upgrade ferryd")
    except BaseException:
        database.close()
        raise
    return database


def discard(path: Path) -> None:
    for each in (path, path.with_name(f"{path.name}-journal")):
        each.unlink(missing_ok=True)
