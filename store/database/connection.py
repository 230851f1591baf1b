"""The database's life: its version, its transactions, its clock, and the space that it takes.

Beside it lies a stamp, a line of text that repeats the version and the count of commits. That shows
what the database itself cannot: that it has been emptied, or has lost the end of its log.
"""

import re
import sqlite3
from contextlib import suppress

from ferryd.store.common.disk_api import STAMP, STORE, Disk, StoreError

from . import schema

RESERVE_BYTES = 256 * 1024
"""Kept free inside the database and its log. On a disk that others have filled, this is the room
in which notes are written and chunks deleted."""
MAX_LOG_BYTES = 4_000_000
VACUUM_PAGES = 1024

_STAMP = re.compile(rb"ferryd store (\d+), commit (\d+)\n")


class DamageError(Exception):
    pass


class Database:
    def __init__(self, disk: Disk, quota_bytes: int, *, is_rebuilt: bool = False) -> None:
        """Raises DamageError, or an error of SQLite's, if it needs salvage."""
        self._disk = disk
        stamped_version, stamped_commits = self._read_stamp()
        _check_version(stamped_version)
        self.sql = disk.connect()
        try:
            self._prepare(quota_bytes, is_new=not stamped_version or is_rebuilt)
            meta = self.sql.execute("SELECT clock, commits FROM meta").fetchone()
            if not meta:
                raise DamageError("its clock is missing")
        except BaseException:
            self.close()
            raise
        self.clock: float = meta[0]
        self._commits = max(meta[1], stamped_commits)
        self.lost_commits = self._commits - meta[1]
        self._changes = -1
        self._pages = 0

    def close(self) -> None:
        self._disk.disconnect(self.sql)

    def begin(self, clock: float) -> None:
        self.clock = clock
        self.sql.execute("BEGIN")

    def commit(self) -> None:
        """Costs no write unless something has changed."""
        if self.sql.total_changes == self._changes:
            self.sql.commit()
            return
        self.sql.execute("UPDATE meta SET clock = ?, commits = ?", (self.clock, self._commits + 1))
        self.sql.commit()
        is_first, self._changes = self._changes < 0, self.sql.total_changes
        self._commits += 1
        # New pages take their place in the file at once: later the disk may be too full for that,
        # and then the log could never be used again.
        pages = self.sql.execute("PRAGMA page_count").fetchone()[0]
        if pages > self._pages:
            self.empty_log()
        self._pages = pages
        with suppress(OSError):  # it only serves to notice damage, so it may lag
            stamp = f"ferryd store {schema.VERSION}, commit {self._commits:020}\n".encode()
            self._disk.write(STAMP, [(0, stamp)])
            if is_first:
                self._disk.truncate(STAMP, len(stamp))
                self._disk.sync(STAMP)
                self._disk.sync_folder(STORE)

    def spare_bytes(self, *, in_need: bool = False) -> int:
        """Free inside the file, beyond the reserve; or in need, beyond half of it."""
        free: int = self.sql.execute("PRAGMA freelist_count").fetchone()[0] * schema.PAGE_BYTES
        return max(free - RESERVE_BYTES // (1 + in_need), 0)

    def shrink(self) -> bool:
        """Give some free space back to the disk. Returns whether there is more to give."""
        pages = self.spare_bytes() // schema.PAGE_BYTES
        if pages:
            step = min(pages, self._log_pages, VACUUM_PAGES)
            self.sql.executescript(f"PRAGMA incremental_vacuum({step})")
            self.empty_log()
        return 0 < self.spare_bytes() // schema.PAGE_BYTES < pages

    def empty_log(self) -> None:
        """Have the next commit use the log from its start, and so need no new space."""
        with suppress(sqlite3.OperationalError):  # if the disk is full, the next commit will say so
            self.sql.execute("PRAGMA wal_checkpoint(RESTART)").fetchall()

    def is_sound(self) -> bool:
        """Reads all of it. The quick check would not compare the indexes with their tables."""
        try:
            return bool(self.sql.execute("PRAGMA integrity_check(1)").fetchall() == [("ok",)])
        except (sqlite3.DatabaseError, UnicodeError):
            return False

    def _read_stamp(self) -> tuple[int, int]:
        try:
            found = _STAMP.match(self._disk.read(STAMP, 0, 100))
        except OSError:  # it only serves to notice damage
            return 0, 0
        return (int(found[1]), int(found[2])) if found else (0, 0)

    def _prepare(self, quota_bytes: int, *, is_new: bool) -> None:
        sql = self.sql
        (version,) = sql.execute("PRAGMA user_version").fetchone()
        if not is_new and version != schema.VERSION:
            raise DamageError("its version is garbled" if version else "it is missing or empty")
        _check_version(version)
        if not version:
            schema.create(sql)
        if not schema.is_intact(sql):
            raise DamageError("its schema is garbled")
        # The other tables may be huge. They are checked as they are read.
        for table in ("meta", "directory", "outgoing", "incoming", "stock"):
            if sql.execute(f"PRAGMA integrity_check({table})").fetchall() != [("ok",)]:
                raise DamageError(f"its table '{table}' is inconsistent")
        log_bytes = min(max(quota_bytes // 16, 2 * RESERVE_BYTES), MAX_LOG_BYTES)
        self._log_pages = log_bytes // 2 // schema.PAGE_BYTES
        sql.execute(f"PRAGMA wal_autocheckpoint = {self._log_pages}")
        sql.execute(f"PRAGMA journal_size_limit = {log_bytes}")
        sql.execute("PRAGMA recursive_triggers = ON")  # or REPLACE would not update `stock`
        if is_new:
            sql.execute("INSERT INTO meta SELECT 0, 0, NULL WHERE NOT EXISTS (SELECT * FROM meta)")
        try:
            sql.execute("UPDATE meta SET reserve = zeroblob(?)", (RESERVE_BYTES,))
            sql.execute("UPDATE meta SET reserve = NULL")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_FULL:
                raise


def _check_version(version: int) -> None:
    if version > schema.VERSION:
        raise StoreError(
            f"it has format {version}, and this ferryd reads up to {schema.VERSION}; upgrade ferryd"
        )
