"""The database schema. Its times are on the store's clock, which stops while the daemon is down."""

import sqlite3
from contextlib import closing
from functools import cache

VERSION = 5
"""The store's format number, kept in SQLite's `user_version` and in the file store/format."""
PAGE_BYTES = 4096
"""The database's page size. It is SQLite's default, and the block size of most file systems."""

TABLES = (
    *("meta", "records", "directory", "outgoing", "incoming", "mail", "settled", "history"),
    *("parcels", "fragments", "departures", "handovers", "listeners", "arrivals"),
)
"""The tables that are copied when a damaged database is rebuilt, most important first in case the
disk fills. `stock`, the totals for each queue, is left out because triggers derive it from
`parcels`. So is `store_id`, since a rebuild may lose the latest row ids."""

_SELECT_SCHEMA = "SELECT name, sql FROM sqlite_schema ORDER BY name"  # the text of the whole schema
_FORMAT_1 = """
CREATE TABLE meta (
    clock REAL NOT NULL CHECK (clock BETWEEN 0 AND 1e10),
    commits INTEGER NOT NULL CHECK (commits BETWEEN 0 AND 1e15),
    reserve BLOB
) STRICT;

CREATE TABLE directory (
    node BLOB NOT NULL UNIQUE, at REAL NOT NULL, entry BLOB NOT NULL, checksum INTEGER NOT NULL
) STRICT;

CREATE TABLE outgoing (
    id INTEGER PRIMARY KEY,
    transfer BLOB NOT NULL UNIQUE CHECK (length(transfer) = 12),
    destination BLOB NOT NULL,
    recipient TEXT NOT NULL,
    path BLOB NOT NULL,
    size INTEGER NOT NULL CHECK (size BETWEEN 0 AND 1e12),
    fingerprint BLOB UNIQUE,
    state TEXT NOT NULL DEFAULT 'waiting'
        CHECK (state IN ('waiting', 'underway', 'delivered', 'cancelled', 'failed')),
    reason TEXT,
    arrived INTEGER NOT NULL DEFAULT 0,
    resent INTEGER NOT NULL DEFAULT 0,
    asked INTEGER NOT NULL DEFAULT 0 CHECK (asked BETWEEN 0 AND 4e9),
    answered INTEGER NOT NULL DEFAULT 0 CHECK (answered <= asked),
    suspects BLOB NOT NULL DEFAULT x'' CHECK (length(suspects) % 8 = 0),
    sent_at REAL,
    ask_at REAL
) STRICT;
CREATE INDEX asking ON outgoing (destination, ask_at) WHERE ask_at IS NOT NULL;

CREATE TABLE incoming (
    transfer BLOB NOT NULL UNIQUE,
    stage INTEGER NOT NULL CHECK (stage BETWEEN 0 AND 3),
    heard_at REAL NOT NULL,
    record BLOB NOT NULL
) STRICT;
CREATE INDEX stages ON incoming (stage);

CREATE TABLE settled (transfer BLOB NOT NULL UNIQUE, digest BLOB) STRICT;

CREATE TABLE parcels (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    transfer BLOB NOT NULL,
    kind INTEGER NOT NULL,
    number INTEGER NOT NULL,
    destination BLOB NOT NULL,
    source BLOB NOT NULL,
    rank INTEGER NOT NULL,
    at REAL NOT NULL,
    size INTEGER NOT NULL,
    data BLOB,
    UNIQUE (transfer, kind, number)
) STRICT;
CREATE INDEX queues ON parcels (destination, rank);

CREATE TABLE stock (
    destination BLOB,
    source BLOB,
    is_note INTEGER,
    count INTEGER NOT NULL,
    size INTEGER NOT NULL,
    PRIMARY KEY (destination, source, is_note)
) STRICT, WITHOUT ROWID;
CREATE TRIGGER stock_in AFTER INSERT ON parcels BEGIN
    INSERT INTO stock VALUES (new.destination, new.source, new.rank = 0, 1, new.size)
    ON CONFLICT DO UPDATE SET count = count + 1, size = size + new.size;
END;
CREATE TRIGGER stock_out AFTER DELETE ON parcels BEGIN
    UPDATE stock SET count = count - 1, size = size - old.size
    WHERE (destination, source, is_note) = (old.destination, old.source, old.rank = 0);
END;
"""
"""The SQL that creates format 1. Do not edit it, not even its white space: see `version_of`."""


_FORMAT_2 = """
ALTER TABLE outgoing ADD COLUMN class INTEGER NOT NULL DEFAULT 1;
ALTER TABLE outgoing ADD COLUMN expected_at REAL;
ALTER TABLE outgoing ADD COLUMN overdue_at REAL;
CREATE INDEX overdue ON outgoing (destination, overdue_at) WHERE overdue_at IS NOT NULL;
ALTER TABLE incoming ADD COLUMN class INTEGER NOT NULL DEFAULT 1;
ALTER TABLE parcels ADD COLUMN own_bytes INTEGER NOT NULL DEFAULT 16384;
ALTER TABLE parcels ADD COLUMN copies INTEGER NOT NULL DEFAULT 1;
ALTER TABLE parcels ADD COLUMN expires_at REAL;
ALTER TABLE stock ADD COLUMN cargo_bytes INTEGER NOT NULL DEFAULT 0;
UPDATE stock SET cargo_bytes = iif(size, size - 600 * count, 16384 * count);
DROP TRIGGER stock_in;
CREATE TRIGGER stock_in AFTER INSERT ON parcels BEGIN
    INSERT INTO stock VALUES (new.destination, new.source, new.rank = 0, 1, new.size,
        iif(new.size, new.size - 600, new.own_bytes))
    ON CONFLICT DO UPDATE SET count = count + 1, size = size + new.size,
        cargo_bytes = cargo_bytes + excluded.cargo_bytes;
END;
DROP TRIGGER stock_out;
CREATE TRIGGER stock_out AFTER DELETE ON parcels BEGIN
    UPDATE stock SET count = count - 1, size = size - old.size,
        cargo_bytes = cargo_bytes - iif(old.size, old.size - 600, old.own_bytes)
    WHERE (destination, source, is_note) = (old.destination, old.source, old.rank = 0);
END;
CREATE TABLE history (at REAL NOT NULL, record BLOB NOT NULL, checksum INTEGER NOT NULL) STRICT;
CREATE TABLE fragments (
    transfer BLOB NOT NULL,
    number INTEGER NOT NULL,
    checksum INTEGER NOT NULL,
    whole_bytes INTEGER NOT NULL,
    start INTEGER NOT NULL,
    data BLOB NOT NULL
) STRICT;
CREATE INDEX chunks ON fragments (transfer, number);
CREATE TABLE departures (
    transfer BLOB NOT NULL,
    start INTEGER NOT NULL CHECK (start >= 0),
    stop INTEGER NOT NULL CHECK (stop BETWEEN start AND 4e9),
    late_at REAL NOT NULL
) STRICT;
CREATE INDEX departed ON departures (transfer);
CREATE TABLE handovers (
    node BLOB NOT NULL UNIQUE, at REAL NOT NULL, record BLOB NOT NULL, checksum INTEGER NOT NULL
) STRICT;
"""
"""The SQL that turns format 1 into format 2. It rewrites no chunk, so it needs little time and
space. From format 2 on, the column `destination` of `parcels` and `stock` holds a lane, which for
normal files is still the destination's id."""
_FORMAT_3 = """
ALTER TABLE outgoing ADD COLUMN compressed_size INTEGER CHECK (compressed_size BETWEEN 1 AND size);
ALTER TABLE outgoing ADD COLUMN sampled_ratio REAL;
ALTER TABLE outgoing ADD COLUMN deferred_turn REAL;
CREATE INDEX deferred ON outgoing (destination, class, deferred_turn) WHERE deferred_turn NOTNULL;
"""
"""The SQL that turns format 2 into format 3, in which files may be compressed."""
_FORMAT_4 = """
ALTER TABLE outgoing ADD COLUMN stream BLOB;
ALTER TABLE outgoing ADD COLUMN expires_at REAL;
ALTER TABLE outgoing ADD COLUMN shared BLOB;
ALTER TABLE outgoing ADD COLUMN accepted_time REAL;
ALTER TABLE outgoing ADD COLUMN ended_time REAL;
CREATE INDEX expiring ON outgoing (expires_at)
    WHERE expires_at NOTNULL AND state IN ('waiting', 'underway');
CREATE INDEX sharing ON outgoing (shared) WHERE shared NOTNULL;
ALTER TABLE incoming ADD COLUMN expires_at REAL;
ALTER TABLE directory ADD COLUMN saved_time REAL;
CREATE TABLE mail (
    id INTEGER PRIMARY KEY,
    transfer BLOB NOT NULL UNIQUE,
    topic TEXT NOT NULL,
    sender TEXT NOT NULL,
    class INTEGER NOT NULL,
    size INTEGER NOT NULL,
    posted_time REAL NOT NULL,
    arrived_time REAL NOT NULL,
    expires_at REAL,
    attempts INTEGER NOT NULL,
    file TEXT,
    checksum INTEGER NOT NULL,
    body BLOB NOT NULL
) STRICT;
CREATE INDEX topics ON mail (topic, id, size);
CREATE INDEX perishable ON mail (expires_at) WHERE expires_at NOTNULL;
CREATE INDEX updates ON mail (file) WHERE file NOTNULL;
CREATE TABLE arrivals (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    transfer BLOB NOT NULL,
    sender TEXT NOT NULL,
    path BLOB NOT NULL,
    size INTEGER NOT NULL,
    arrived_time REAL NOT NULL
) STRICT;
CREATE TABLE listeners (
    name TEXT NOT NULL UNIQUE, position INTEGER NOT NULL, attempts INTEGER NOT NULL
) STRICT;
"""
"""The SQL that turns format 3 into format 4, which has mail, shared copies and a record of
arrivals. A column whose name ends in `_time` holds the time of day. That is only ever shown to
people."""
_FORMAT_5 = """
CREATE TABLE records (record BLOB NOT NULL UNIQUE) STRICT;
CREATE TABLE store_id (id BLOB NOT NULL CHECK (length(id) = 8)) STRICT;
ALTER TABLE settled ADD COLUMN origin BLOB;
"""
"""The SQL that turns format 4 into format 5, which has the authority's records, the sender of each
settled transfer, and an id by which a stick's files name this store."""
_STEPS = (_FORMAT_1, _FORMAT_2, _FORMAT_3, _FORMAT_4, _FORMAT_5)
"""The SQL that makes each format from the one before. A new format adds a step; a released step
never changes."""


def upgrade(database: sqlite3.Connection, version: int, to: int = VERSION) -> None:
    """Bring a database from one format to a later one. An empty database has format 0.

    Each step is one transaction that also sets `user_version`. So after a power cut the database
    has some format whole, and the next start goes on from there.
    """
    for number in range(version + 1, to + 1):
        database.set_authorizer(_skip_table_scans)
        try:
            database.executescript(
                f"BEGIN; {_STEPS[number - 1]} PRAGMA user_version = {number}; COMMIT;"
            )
        except sqlite3.Error:
            database.rollback()
            raise
        finally:
            database.set_authorizer(None)


def _skip_table_scans(action: int, name: str | None, *_: str | None) -> int:
    """Keep ADD COLUMN from checking every row of a STRICT table, as newer versions of SQLite do.

    That would read all the chunks once for each new column, only to test its default's type.
    """
    is_scan = action == sqlite3.SQLITE_PRAGMA and name == "quick_check"
    return sqlite3.SQLITE_IGNORE if is_scan else sqlite3.SQLITE_OK


def version_of(database: sqlite3.Connection) -> int | None:
    """The format whose schema the database has, to the letter, or None if it has none of them.

    SQLite itself notices only damage that makes the schema unparsable.
    """
    found = database.execute(_SELECT_SCHEMA).fetchall()
    return next((n for n in range(VERSION, 0, -1) if found == _schema_of(n)), None)


def tables_of(database: sqlite3.Connection) -> set[str]:
    return {name for (name,) in database.execute("SELECT name FROM sqlite_schema")}


@cache
def _schema_of(version: int) -> list[tuple[str, str]]:
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as reference:
        upgrade(reference, 0, version)
        return reference.execute(_SELECT_SCHEMA).fetchall()


def is_damage(error: Exception) -> bool:
    """Whether an error shows a corrupt database, as opposed to a full or failing disk."""
    code = getattr(error, "sqlite_errorcode", None)
    if code is None:  # Python could not decode a value, or the schema
        return isinstance(error, sqlite3.OperationalError | UnicodeError)
    damage = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CONSTRAINT)
    return code & 0xFF in damage or (code == sqlite3.SQLITE_ERROR and "format" in str(error))
