"""The database connection: version check, transactions, the store's clock, and free space.

A stamp file beside the database repeats the format version and the commit count. It reveals damage
that SQLite cannot see: an emptied database, or a write-ahead log that has lost its end. Such
damage, or any other corruption, may need a salvage: a rebuild from the rows that can still be read.
"""

import re
import sqlite3
from contextlib import suppress

from ferryd.store.common.disk_api import STAMP, STORE, Disk, StoreError

from . import schema

RESERVE_BYTES = 256 * 1024
"""Space kept free inside the database file and its write-ahead log. When other programs fill the
disk, it still lets the store queue control messages and delete file chunks."""
MAX_LOG_BYTES = 4_000_000
"""The upper limit on the size to which the write-ahead log is truncated. A store with a small disk
quota uses a lower size. A larger log needs fewer checkpoints, but takes space beyond the quota."""
VACUUM_PAGES = 1024
"""The most pages (4 MiB) that one `shrink` frees, so that it does not delay requests for long."""

_CHECKED_TABLES = (
    "meta",
    "directory",
    "outgoing",
    "incoming",
    "stock",
    "listeners",
    "arrivals",
    "records",
)
"""The tables that are checked at the start. `parcels`, `settled` and `mail` may be huge, so they
are only checked as they are read."""
_STAMP_LINE = re.compile(rb"ferryd store (\d+), commit (\d+)\n")
"""Matches the stamp file. The groups are the format version and the commit count."""


class DamageError(Exception):
    """The database is corrupt, and must be salvaged. The message says what is wrong with it."""


class Database:
    def __init__(self, disk: Disk, quota_bytes: int, *, is_rebuilt: bool = False) -> None:
        """Open the database. Raises DamageError or an SQLite error if it needs a salvage."""
        self._disk = disk
        stamped_version, stamped_commits = read_stamp(disk)
        _check_version(stamped_version)
        self.sql = disk.connect()
        try:
            self._prepare(quota_bytes, stamped_commits, is_new=not stamped_version or is_rebuilt)
            meta = self.sql.execute("SELECT clock, commits FROM meta").fetchone()
            if not meta:
                raise DamageError("its clock is missing")
        except BaseException:
            self.close()
            raise
        self.clock: float = meta[0]  # the store's total running time, in seconds
        self._commits = max(meta[1], stamped_commits)
        self.lost_commits = self._commits - meta[1]
        self._committed_changes: int | None = None  # `total_changes` at the last commit, if any
        self._pages = 0  # the database's size in pages at the last commit

    def close(self) -> None:
        self._disk.disconnect(self.sql)

    def begin(self, clock: float) -> None:
        self.clock = clock
        self.sql.execute("BEGIN")

    def commit(self) -> None:
        """Commit, and update the stamp file. If nothing has changed, nothing is written."""
        if self.sql.total_changes == self._committed_changes:
            self.sql.commit()
            return
        self.sql.execute("UPDATE meta SET clock = ?, commits = ?", (self.clock, self._commits + 1))
        self.sql.commit()
        is_first, self._committed_changes = self._committed_changes is None, self.sql.total_changes
        self._commits += 1
        # If the database has grown, extend its file at once. Later the disk may be too full for
        # the checkpoint, and then the write-ahead log could never be reused.
        pages = self.sql.execute("PRAGMA page_count").fetchone()[0]
        if pages > self._pages:
            self.checkpoint()
        self._pages = pages
        with suppress(OSError):  # the stamp only detects damage, so it may lag behind
            self._write_stamp(self._commits, syncs=is_first)

    def _write_stamp(self, commits: int, *, syncs: bool) -> None:
        stamp = f"ferryd store {schema.VERSION}, commit {commits:020}\n".encode()
        self._disk.write(STAMP, [(0, stamp)])
        if syncs:
            self._disk.truncate(STAMP, len(stamp))
            self._disk.sync(STAMP)
            self._disk.sync_folder(STORE)

    def spare_bytes(self, *, use_reserve: bool = False) -> int:
        """Return the free space inside the database file, less RESERVE_BYTES.

        With `use_reserve`, only half of RESERVE_BYTES is subtracted.
        """
        free: int = self.sql.execute("PRAGMA freelist_count").fetchone()[0] * schema.PAGE_BYTES
        return max(free - RESERVE_BYTES // (1 + use_reserve), 0)

    def shrink(self) -> bool:
        """Give some free pages back to the file system. Returns whether more can be freed."""
        pages = self.spare_bytes() // schema.PAGE_BYTES
        if pages:
            step = min(pages, self._log_pages, VACUUM_PAGES)
            self.sql.executescript(f"PRAGMA incremental_vacuum({step})")
            self.checkpoint()
        return 0 < self.spare_bytes() // schema.PAGE_BYTES < pages

    def checkpoint(self) -> None:
        """Empty the write-ahead log, so that the next commit reuses it and needs no new space."""
        with suppress(sqlite3.OperationalError):  # the next commit will report a full disk
            self.sql.execute("PRAGMA wal_checkpoint(RESTART)").fetchall()

    def passes_integrity_check(self) -> bool:
        """Run SQLite's full integrity check, which reads the whole database. The faster
        `quick_check` would not compare the indexes with their tables."""
        try:
            return bool(self.sql.execute("PRAGMA integrity_check(1)").fetchall() == [("ok",)])
        except (sqlite3.DatabaseError, UnicodeError):
            return False

    def _prepare(self, quota_bytes: int, commits: int, *, is_new: bool) -> None:
        """Create, check or upgrade the schema, size the write-ahead log, and set aside
        RESERVE_BYTES of free pages in the database."""
        sql = self.sql
        (version,) = sql.execute("PRAGMA user_version").fetchone()
        if not is_new and not 0 < version <= schema.VERSION:
            raise DamageError("its version is garbled" if version else "it is missing or empty")
        _check_version(version)
        if not version:
            schema.upgrade(sql, 0)
        elif schema.version_of(sql) != version:
            raise DamageError("its schema is garbled")
        for table in filter(schema.tables_of(sql).__contains__, _CHECKED_TABLES):
            if sql.execute(f"PRAGMA integrity_check({table})").fetchall() != [("ok",)]:
                raise DamageError(f"its table '{table}' is inconsistent")
        if 0 < version < schema.VERSION:
            # The stamp goes first. An earlier release refuses a store whose stamp is newer, but
            # would take a newer database under its own stamp for a damaged one.
            self._write_stamp(commits, syncs=True)
            schema.upgrade(sql, version)
        log_bytes = min(max(quota_bytes // 16, 2 * RESERVE_BYTES), MAX_LOG_BYTES)
        self._log_pages = log_bytes // 2 // schema.PAGE_BYTES
        sql.execute(f"PRAGMA wal_autocheckpoint = {self._log_pages}")
        sql.execute(f"PRAGMA journal_size_limit = {log_bytes}")
        # Without this, a row that REPLACE deletes would stay in the queue totals (table `stock`).
        sql.execute("PRAGMA recursive_triggers = ON")
        if is_new:
            sql.execute("INSERT INTO meta SELECT 0, 0, NULL WHERE NOT EXISTS (SELECT * FROM meta)")
        try:
            sql.execute("UPDATE meta SET reserve = zeroblob(?)", (RESERVE_BYTES,))
            sql.execute("UPDATE meta SET reserve = NULL")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_FULL:
                raise


def read_stamp(disk: Disk) -> tuple[int, int]:
    """Return the stamp's format version and commit count, or zeros if it is unreadable."""
    try:
        found = _STAMP_LINE.match(disk.read(STAMP, 0, 100))
    except OSError:  # the stamp only detects damage, so the store can open without it
        return 0, 0
    return (int(found[1]), int(found[2])) if found else (0, 0)


def _check_version(version: int) -> None:
    if version > schema.VERSION:
        raise StoreError(
            f"it has format {version}, and this ferryd reads up to {schema.VERSION}; upgrade ferryd"
        )
