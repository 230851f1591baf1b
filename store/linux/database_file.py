"""Opens the database file, and rebuilds one that is damaged from the rows that can be read."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from ferryd.store.database import schema

from . import posix

SINGLE_STEP_ROWS = 2000
"""After an unreadable row, this many row ids are tried one by one, and then in growing strides.
Single steps miss no readable row, and strides get past a large damaged region quickly."""
_MAX_ROW_ID = 1 << 48
"""The search for readable rows ends at this row id, which is far beyond any real one."""
_ROWS_PER_COMMIT = 256
"""Rows copied in one transaction: about 4 MB of chunks. It bounds the write-ahead log, and the rows
that are rolled back if the disk fills."""
_FILE_VERSIONS = slice(18, 20)
"""The bytes of SQLite's header that are both 2 in a database with a write-ahead log."""
_PAGE_COUNT = slice(28, 32)
"""The bytes of SQLite's header that count the pages. If they are 0, the file's size counts."""
_READ_ERRORS = (sqlite3.DatabaseError, UnicodeError, MemoryError)
"""The exceptions that the sqlite3 module can raise when it reads a corrupt database."""


def connect(path: Path) -> sqlite3.Connection:
    database = sqlite3.connect(path, isolation_level=None, check_same_thread=False, timeout=0)
    try:
        database.execute("PRAGMA locking_mode = EXCLUSIVE")  # so WAL mode needs no shared memory
        if not path.stat().st_size:
            database.execute(f"PRAGMA page_size = {schema.PAGE_BYTES}")
            database.execute("PRAGMA auto_vacuum = INCREMENTAL")
        database.executescript(
            """
            PRAGMA journal_mode = WAL;
            PRAGMA synchronous = FULL;
            PRAGMA secure_delete = OFF;
            PRAGMA temp_store = MEMORY;
            PRAGMA cell_size_check = ON;
            """
        )
    except BaseException:
        database.close()
        raise
    return database


def rebuild(path: Path, stamped_version: int) -> str:
    """Replace the database by a new one with its readable rows. Returns a summary for the log.

    The new database has the format of the old, for which `stamped_version` stands in if the schema
    is lost. The damaged file is kept beside the new one, and replaces any that an earlier rebuild
    kept.
    """
    draft, kept = path.with_suffix(".draft"), path.with_suffix(".damaged")
    for stale in (draft, _wal_path(draft), kept, _wal_path(kept)):
        stale.unlink(missing_ok=True)
    version = stamped_version or schema.VERSION
    with suppress(*_READ_ERRORS), closing(_open_leniently(path)) as old:
        version = schema.version_of(old) or version
    with closing(connect(draft)) as new:
        schema.upgrade(new, 0, version)
    counts = dict.fromkeys(schema.TABLES, 0)
    with (
        suppress(*_READ_ERRORS),
        closing(_open_damaged(path, draft)) as old,
        closing(connect(draft)) as new,
    ):
        for table in _tables(new):
            counts[table] = _copy(old, new, table)
    _rename(draft, path.with_suffix(".rebuilt"))
    finish(path)
    return (
        f"saved {counts['outgoing']:,} records of files sent, "
        f"{counts['incoming'] + counts['settled']:,} of files received and "
        f"{counts['parcels']:,} queued chunks and notes; the damaged file is kept as {kept}"
    )


def finish(path: Path) -> None:
    """Move a rebuilt database into place, if there is one. After a crash, this resumes the move."""
    rebuilt, kept = path.with_suffix(".rebuilt"), path.with_suffix(".damaged")
    if rebuilt.exists():
        for old, new in ((_wal_path(path), _wal_path(kept)), (path, kept)):
            with suppress(FileNotFoundError):
                _rename(old, new)
        _rename(rebuilt, path)


def _rename(path: Path, to: Path) -> None:
    path.rename(to)
    with (
        posix.opened_folder(to.parent) as folder,
        posix.opened(to.name, os.O_RDONLY, folder) as file,
    ):
        posix.sync_rename(file, folder, folder)


def _wal_path(path: Path) -> Path:
    return path.with_name(f"{path.name}-wal")


def _open_damaged(path: Path, empty: Path) -> sqlite3.Connection:
    """Open a damaged database for reading. `empty` is a new database with the same schema."""
    try:
        return _open_leniently(path)
    except _READ_ERRORS:
        pass
    with closing(sqlite3.connect(empty)) as new:
        first_page = _first_page(new)
    with path.open("r+b") as file:
        file.write(first_page)
    return _open_leniently(path, has_whole_schema=False)


def _first_page(empty: sqlite3.Connection) -> bytes:
    """A first page for a database whose header or schema is lost, with just enough of the schema to
    read the rows. That works because each table's root page has the same number in every store.

    The whole schema would need further pages, and in the damaged file any of those may hold rows.
    """
    roots = dict(empty.execute("SELECT name, rootpage FROM sqlite_schema"))
    (version,) = empty.execute("PRAGMA user_version").fetchone()
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as bare:
        bare.execute(f"PRAGMA page_size = {schema.PAGE_BYTES}")
        bare.execute(f"PRAGMA user_version = {version}")
        for table in (tables := _tables(empty)):
            described = empty.execute(f"PRAGMA table_info({table})")
            # A row that is older than one of its columns takes that column's default.
            columns = (
                f"{name} {kind} DEFAULT {default or 'NULL'}" + " PRIMARY KEY" * is_key
                for _, name, kind, _, default, is_key in described
            )
            bare.execute(f"CREATE TABLE {table} ({', '.join(columns)})")
        bare.execute("PRAGMA writable_schema = ON")
        update = "UPDATE sqlite_schema SET rootpage = ? WHERE name = ?"
        bare.executemany(update, [(roots[table], table) for table in tables])
        page = bytearray(bare.serialize()[: schema.PAGE_BYTES])
    page[_FILE_VERSIONS], page[_PAGE_COUNT] = b"\2\2", bytes(4)
    return bytes(page)


def _open_leniently(path: Path, *, has_whole_schema: bool = True) -> sqlite3.Connection:
    database = sqlite3.connect(path, isolation_level=None)
    try:
        database.execute("PRAGMA writable_schema = ON")  # also lets SQLite read a truncated file
        database.execute("PRAGMA locking_mode = EXCLUSIVE")
        if has_whole_schema and not schema.version_of(database):
            raise sqlite3.DatabaseError
        for table in _tables(database):
            database.execute(f"EXPLAIN SELECT * FROM {table}")
    except BaseException:
        database.close()
        raise
    return database


def _tables(database: sqlite3.Connection) -> list[str]:
    """Those of the tables to copy that exist in the database's format."""
    names = schema.tables_of(database)
    return [table for table in schema.TABLES if table in names]


def _copy(old: sqlite3.Connection, new: sqlite3.Connection, table: str) -> int:
    """Copy a table's readable rows. Returns how many the new table has."""
    columns = [name for _, name, *_ in new.execute(f"PRAGMA table_info({table})")]
    insert = f"INSERT INTO {table} VALUES ({', '.join('?' * len(columns))})"
    # If the disk fills, keep the rows that are committed. Senders resend the missing data.
    with suppress(sqlite3.OperationalError):
        new.execute("BEGIN")
        for count, row in enumerate(_readable_rows(old, table, columns), start=1):
            with suppress(sqlite3.IntegrityError):  # skip a corrupt row
                new.execute(insert, row)
            if not count % _ROWS_PER_COMMIT:
                new.commit()
                new.execute("BEGIN")
        new.commit()
    new.rollback()
    return int(new.execute(f"SELECT count(*) FROM {table}").fetchone()[0])


def _readable_rows(
    database: sqlite3.Connection, table: str, columns: list[str]
) -> Iterator[list[object]]:
    select = f"SELECT rowid, {', '.join(columns)} FROM {table} WHERE rowid > ? LIMIT 1"
    after, failures = 0, 0
    while after < _MAX_ROW_ID:
        try:
            found = database.execute(select, (after,)).fetchone()
        except _READ_ERRORS:
            failures += 1
            after += 1 + max(failures - SINGLE_STEP_ROWS, 0) ** 4
            continue
        if found is None:
            return
        after, failures = max(found[0], after + 1), 0
        yield found[1:]
