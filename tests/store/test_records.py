"""A corrupt record or a faulty file affects at most that one file."""

import errno
import json
import random
import sqlite3
from contextlib import ExitStack, closing, suppress

import pytest

from ferryd.protocol.common.settings import Settings
from ferryd.protocol.store_api import StoreRequest
from ferryd.store import mail_commands
from ferryd.store.common import refusals
from ferryd.store.database import schema
from ferryd.store.saved_state import SavedState
from ferryd.store.store import Store
from support.stores import StoreNode, exchange, scatter, unpack, whole_file
from support.tiers import further

ODD_VALUES = {
    "INTEGER": [-1, 0, 1, 2, 3, 7, 10**6, 2**62],
    "REAL": [-1.0, 0.0, 1e9, 1e300, float("inf")],
    "TEXT": ["", "..", "a/../..", "\0", "failed", "delivered", "cancelled", "x" * 5000],
    "BLOB": [b"", b"\0", b"\xff" * 6, b"\xff" * 8, b"\xff" * 12, b"/../x", bytes(40_000)],
}
"""Extreme and malformed values to write into a column, by its SQL type."""


def garble(rng, path):
    """Set a random cell to an odd value that its constraints allow. Returns what was changed."""
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        while True:
            table = rng.choice(schema.TABLES[1:])
            _, column, kind, *_ = rng.choice(
                database.execute(f"PRAGMA table_info({table})").fetchall()
            )
            rows = database.execute(f"SELECT rowid FROM {table}").fetchall()
            value = rng.choice([None, *ODD_VALUES[kind]])
            with suppress(sqlite3.IntegrityError, IndexError):
                update = f"UPDATE {table} SET {column} = ? WHERE rowid = ?"
                database.execute(update, (value, *rng.choice(rows)))
                return table, column, ascii(value)[:40]


@pytest.mark.parametrize("first_seed", [0, *further(40, 80, 120)])
def test_no_value_in_a_record_stops_a_store_or_later_files(tmp_path, first_seed):
    for seed in range(first_seed, first_seed + 40):
        with ExitStack() as stack:
            names = ("west", "gateway", "east")
            line = [
                stack.enter_context(closing(StoreNode(tmp_path / f"{seed}/{n}", n))) for n in names
            ]
            garble_and_continue(random.Random(seed), *line)


def garble_and_continue(rng, west, gateway, east):
    line = (west, gateway, east)
    west.accept("east", {"done": b"1"})
    exchange(*line)
    scatter(*line)
    west.accept("east", {f"file{n}": rng.randbytes(40_000) for n in range(3)})
    if rng.random() < 0.5:
        west.forward(gateway, "east", limit=7)
        gateway.forward(east, "east", limit=2)
    victim = rng.choice([west, *line])
    victim.close()
    print(victim.name, garble(rng, victim.database))
    victim.open()
    west.accept("east", {"later": b"2"})
    exchange(*line, rounds=3)
    assert (west.states()["later"], east.inbox()["west/later"]) == ("delivered", b"2")
    check_listings(line)


def check_listings(line):
    for node in line:
        json.dumps(node.store.transfers(node.now), allow_nan=False, default=bytes.hex)


FORMAT_2_COLUMNS = {
    ("west", "outgoing"): ["class", "expected_at", "overdue_at"],
    ("west", "parcels"): ["own_bytes", "copies", "expires_at"],
    ("west", "stock"): ["cargo_bytes"],
    ("west", "departures"): ["transfer", "start", "stop", "late_at"],
    ("gateway", "parcels"): ["destination", "number", "copies", "expires_at"],
    ("gateway", "history"): ["at", "record", "checksum"],
    ("gateway", "handovers"): ["node", "at", "record", "checksum"],
    ("east", "incoming"): ["class"],
    ("east", "fragments"): ["transfer", "number", "checksum", "whole_bytes", "start", "data"],
}
"""The columns that format 2 has added or given a new meaning, by the node that has rows in them."""


@pytest.mark.parametrize(("victim", "table"), FORMAT_2_COLUMNS)
def test_no_value_in_a_column_of_format_2_stops_any_file(tmp_path, victim, table):
    for n, (column, value) in enumerate(odd_cells(table, FORMAT_2_COLUMNS[victim, table])):
        print(column, ascii(value)[:40])
        unpack("format-2", folder := tmp_path / str(n))
        with closing(sqlite3.connect(folder / victim / "store/store.db")) as database, database:
            database.execute(f"UPDATE OR IGNORE {table} SET {column} = ?", (value,))
        with ExitStack() as stack:
            names = ("west", "gateway", "east")
            line = [stack.enter_context(closing(StoreNode(folder / n, n))) for n in names]
            check_listings(line)
            for node in line:
                node.now += 3600  # so that departed chunks are late
                node.work(keep_seconds=1)
            for _ in range(10):
                if set(line[0].states().values()) != {"delivered"}:
                    exchange(*line)
            assert set(line[0].states().values()) == {"delivered"}


@pytest.mark.parametrize("table", ["mail", "arrivals", "listeners"])
def test_no_value_that_waits_for_a_listener_stops_what_arrives_later(tmp_path, table):
    def arrive(text):
        east.receive(whole_file(b"t", text, is_mail=True), whole_file(text, text))
        east.run_until_idle()

    for n, (column, value) in enumerate(odd_cells(table)):
        print(column, ascii(value)[:40])
        with closing(StoreNode(tmp_path / str(n), "east")) as east:
            arrive(b"first")
            mail_commands.take_arrival(east.store, east.now, "old", None, wants_next=True)
            east.close()
            with closing(sqlite3.connect(east.database)) as database, database:
                database.execute(f"UPDATE OR IGNORE {table} SET {column} = ?", (value,))
            east.open()
            arrive(b"later")
            check_listings([east])
            json.dumps(mail_commands.backlogs(east.store, east.now), allow_nan=False)
            bodies, paths, done = [], [], None
            while mail := mail_commands.take(east.store, east.now, [], "t").mail:
                bodies.append(mail[0].body)
                mail_commands.take(east.store, east.now, [mail[0].transfer], None)
            while each := mail_commands.take_arrival(
                east.store, east.now, "new", done, wants_next=True
            ):
                paths.append(each.path)
                done = each.id
            assert (b"later" in bodies, "inbox/west/later" in paths) == (True, True)


def odd_cells(table, columns=None):
    """Yield each column with each of the extreme values of its type."""
    with closing(sqlite3.connect(":memory:", isolation_level=None)) as database:
        schema.upgrade(database, 0)
        kinds = {row[1]: row[2] for row in database.execute(f"PRAGMA table_info({table})")}
    extremes = {
        "INTEGER": [-(2**63), 0, 2**63 - 1],
        "REAL": [-float("inf"), 1e300, float("inf")],
        "BLOB": [b"", b"\xff" * 12, bytes(40_000)],
        "TEXT": ["", "../..", "\0"],
    }
    columns = columns or [column for column in kinds if column != "id"]
    return ((column, value) for column in columns for value in extremes[kinds[column]])


def test_a_bug_in_the_store_is_reported_and_treated_like_a_failing_disk(stores, monkeypatch):
    east, faults = stores("east"), []
    east.store.close()
    monkeypatch.setattr(SavedState, "directory", lambda _: 1 / 0)
    east.store = Store(0, Settings("east"), east.disk, faults.append)
    assert "the store fails (division by zero)" in east.store.work(0, StoreRequest()).trouble
    assert {type(fault) for fault in faults} == {ZeroDivisionError}
    monkeypatch.undo()
    assert east.store.work(5, StoreRequest()).trouble is None


@pytest.mark.parametrize("fault", ["cannot be written", "comes back garbled"])
def test_a_file_that_the_receiver_keeps_losing_is_resent_less_and_less_often(
    stores, monkeypatch, fault
):
    line = west, _, east = [stores(name) for name in ("west", "gateway", "east")]
    west.accept("east", {"bad": b"readings", "good": b"2"})
    write = east.disk.write

    def faulty(path, extents):
        if not path.endswith("00000001"):
            return write(path, extents)
        if fault == "cannot be written":
            raise OSError(errno.EIO, "Input/output error")
        return write(path, [(0, b"READINGS")])

    monkeypatch.setattr(east.disk, "write", faulty)
    exchange(*line, rounds=30)
    cause = "input/output error" if fault == "cannot be written" else "keeps failing its digest"
    assert west.states() == {"bad": "underway", "good": "delivered"}
    assert cause in dict(west.run_until_idle().problems)["files_held"]
    assert cause in dict(east.run_until_idle().problems)["files_refused"]
    assert sum("it is discarded" in text for text in east.messages) <= 3

    monkeypatch.undo()
    east.now += 4 * refusals.FIRST_PAUSE_SECONDS
    exchange(*line, rounds=12)
    assert east.inbox()["west/bad"] == b"readings"
