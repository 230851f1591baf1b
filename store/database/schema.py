"""The database schema. Its times are on the store's clock, which stops while the daemon is down."""

import sqlite3
from contextlib import closing

VERSION = 1
"""The store's format number, kept in SQLite's `user_version` and in the file store/format."""
PAGE_BYTES = 4096
"""The database's page size. It is SQLite's default, and the block size of most file systems."""

TABLES = ("meta", "directory", "outgoing", "incoming", "settled", "parcels")
"""The tables that are copied when a damaged database is rebuilt, most important first in case the
disk fills. `stock`, the totals for each queue, is left out because triggers derive it from
`parcels`."""

_SCHEMA = """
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
"""The SQL that creates format 1. Do not edit it, not even its white space: see `is_intact`."""


def create(database: sqlite3.Connection) -> None:
    database.executescript(f"BEGIN; {_SCHEMA} PRAGMA user_version = {VERSION}; COMMIT;")


def is_intact(database: sqlite3.Connection) -> bool:
    """Whether the database's schema has exactly the expected text.

    SQLite itself notices only damage that makes the schema unparsable. Because of this comparison,
    changing even a space in `_SCHEMA` needs a new format version.
    """
    select = "SELECT name, sql FROM sqlite_schema ORDER BY name"
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as reference:
        create(reference)
        return database.execute(select).fetchall() == reference.execute(select).fetchall()


def is_damage(error: Exception) -> bool:
    """Whether an error shows a corrupt database, as opposed to a full or failing disk."""
    code = getattr(error, "sqlite_errorcode", None)
    if code is None:  # Python could not decode a value, or the schema
        return isinstance(error, sqlite3.OperationalError | UnicodeError)
    damage = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CONSTRAINT)
    return code & 0xFF in damage or (code == sqlite3.SQLITE_ERROR and "format" in str(error))
