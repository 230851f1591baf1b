"""Opens the database file, and rebuilds one that is damaged from the rows that can be read."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from ferryd.store.database import schema

from . import posix

SINGLE_STEPS = 2000
"""Past an unreadable row we try this many of the next one by one, and then in growing strides."""
_LAST_ROW = 1 << 48
_ROWS_PER_COMMIT = 256
_UNREADABLE = (sqlite3.DatabaseError, UnicodeError, MemoryError)


def connect(path: Path) -> sqlite3.Connection:
    database = sqlite3.connect(path, isolation_level=None, check_same_thread=False, timeout=0)
    try:
        database.execute("PRAGMA locking_mode = EXCLUSIVE")  # so the log needs no shared memory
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


def rebuild(path: Path) -> str:
    """The damaged file is kept beside the new one, in place of any earlier such."""
    draft, kept = path.with_suffix(".draft"), path.with_suffix(".damaged")
    for stale in (draft, _log(draft), kept, _log(kept)):
        stale.unlink(missing_ok=True)
    with closing(connect(draft)) as new:
        schema.create(new)
    counts = dict.fromkeys(schema.TABLES, 0)
    with (
        suppress(*_UNREADABLE),
        closing(_open_damaged(path, draft)) as old,
        closing(connect(draft)) as new,
    ):
        for table in schema.TABLES:
            counts[table] = _copy(old, new, table)
    _rename(draft, path.with_suffix(".rebuilt"))
    finish(path)
    return (
        f"saved {counts['outgoing']:,} records of files sent, "
        f"{counts['incoming'] + counts['settled']:,} of files received and "
        f"{counts['parcels']:,} queued chunks and notes; the damaged file is kept as {kept}"
    )


def finish(path: Path) -> None:
    """Put a rebuilt database in place, even if a crash came between the steps."""
    rebuilt, kept = path.with_suffix(".rebuilt"), path.with_suffix(".damaged")
    if rebuilt.exists():
        for old, new in ((_log(path), _log(kept)), (path, kept)):
            with suppress(FileNotFoundError):
                _rename(old, new)
        _rename(rebuilt, path)


def _rename(path: Path, to: Path) -> None:
    path.rename(to)
    folder = posix.open_folder(to.parent)
    try:
        with posix.opened(to.name, os.O_RDONLY, folder) as file:
            posix.pin_rename(file, folder, folder)
    finally:
        os.close(folder)


def _log(path: Path) -> Path:
    return path.with_name(f"{path.name}-wal")


def _open_damaged(path: Path, empty: Path) -> sqlite3.Connection:
    try:
        return _open_leniently(path)
    except _UNREADABLE:
        pass
    # The header or the schema is lost. Those of an empty store will do, since each table's root
    # is always on the same page.
    model = empty.read_bytes()
    with closing(sqlite3.connect(empty)) as new:
        roots = {root for (root,) in new.execute("SELECT rootpage FROM sqlite_schema")}
    with path.open("r+b") as file:
        for start in range(0, len(model), schema.PAGE_BYTES):
            if start // schema.PAGE_BYTES + 1 not in roots:
                file.seek(start)
                file.write(model[start : start + schema.PAGE_BYTES])
        file.seek(28)  # the count of pages; with 0, SQLite goes by the size of the file
        file.write(bytes(4))
    return _open_leniently(path)


def _open_leniently(path: Path) -> sqlite3.Connection:
    database = sqlite3.connect(path, isolation_level=None)
    try:
        database.execute("PRAGMA writable_schema = ON")  # which also lets a truncated file be read
        database.execute("PRAGMA locking_mode = EXCLUSIVE")
        if not schema.is_intact(database):
            raise sqlite3.DatabaseError
        for table in schema.TABLES:
            database.execute(f"EXPLAIN SELECT * FROM {table}")
    except BaseException:
        database.close()
        raise
    return database


def _copy(old: sqlite3.Connection, new: sqlite3.Connection, table: str) -> int:
    columns = [name for _, name, *_ in new.execute(f"PRAGMA table_info({table})")]
    insert = f"INSERT INTO {table} VALUES ({', '.join('?' * len(columns))})"
    with suppress(sqlite3.OperationalError):  # the disk is full: senders have what is left out
        new.execute("BEGIN")
        for count, row in enumerate(_readable_rows(old, table, columns), start=1):
            with suppress(sqlite3.IntegrityError):  # it is garbage
                new.execute(insert, row)
            if not count % _ROWS_PER_COMMIT:
                new.executescript("COMMIT; BEGIN")
        new.commit()
    new.rollback()
    return int(new.execute(f"SELECT count(*) FROM {table}").fetchone()[0])


def _readable_rows(
    database: sqlite3.Connection, table: str, columns: list[str]
) -> Iterator[list[object]]:
    select = f"SELECT rowid, {', '.join(columns)} FROM {table} WHERE rowid > ? LIMIT 1"
    after, failures = 0, 0
    while after < _LAST_ROW:
        try:
            found = database.execute(select, (after,)).fetchone()
        except _UNREADABLE:
            failures += 1
            after += 1 + max(failures - SINGLE_STEPS, 0) ** 4
            continue
        if found is None:
            return
        after, failures = max(found[0], after + 1), 0
        yield found[1:]
