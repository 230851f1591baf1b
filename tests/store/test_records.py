"""One bad record or file costs that file at most."""

import errno
import random
import sqlite3
from contextlib import ExitStack, closing, suppress

import pytest

from ferryd.protocol.common.settings import Settings
from ferryd.protocol.store_api import StoreRequest
from ferryd.store.common import refusals
from ferryd.store.database import schema
from ferryd.store.request_handler import RequestHandler
from ferryd.store.store import Store
from support.stores import Site, exchange
from support.tiers import further

NONSENSE = {
    "INTEGER": [-1, 0, 1, 2, 3, 7, 10**6, 2**62],
    "REAL": [-1.0, 0.0, 1e9, 1e300, float("inf")],
    "TEXT": ["", "..", "a/../..", "\0", "failed", "delivered", "cancelled", "x" * 5000],
    "BLOB": [b"", b"\0", b"\xff" * 6, b"\xff" * 8, b"\xff" * 12, b"/../x", bytes(40_000)],
}


def garble(chance, path):
    """Give one cell a value that its table allows. Returns which."""
    with closing(sqlite3.connect(path, isolation_level=None)) as database:
        while True:
            table = chance.choice(schema.TABLES[1:])
            _, column, kind, *_ = chance.choice(
                database.execute(f"PRAGMA table_info({table})").fetchall()
            )
            rows = database.execute(f"SELECT rowid FROM {table}").fetchall()
            value = chance.choice([None, *NONSENSE[kind]])
            with suppress(sqlite3.IntegrityError, IndexError):
                update = f"UPDATE {table} SET {column} = ? WHERE rowid = ?"
                database.execute(update, (value, *chance.choice(rows)))
                return table, column, ascii(value)[:40]


@pytest.mark.parametrize("first_seed", [0, *further(40, 80, 120)])
def test_no_value_in_a_record_stops_a_store_or_later_files(tmp_path, first_seed):
    for seed in range(first_seed, first_seed + 40):
        with ExitStack() as stack:
            names = ("west", "gateway", "east")
            line = [stack.enter_context(closing(Site(tmp_path / f"{seed}/{n}", n))) for n in names]
            garble_and_go_on(random.Random(seed), *line)


def garble_and_go_on(chance, west, gateway, east):
    line = (west, gateway, east)
    west.accept("east", {"done": b"1"})
    exchange(*line)
    west.accept("east", {f"file{n}": chance.randbytes(40_000) for n in range(3)})
    west.hand(gateway, "east", most=7)
    gateway.hand(east, "east", most=2)
    victim = chance.choice([west, *line])
    victim.close()
    print(victim.name, garble(chance, victim.database))
    victim.open()
    west.accept("east", {"later": b"2"})
    exchange(*line, rounds=3)
    assert (west.states()["later"], east.inbox()["west/later"]) == ("delivered", b"2")
    east.store.transfers(east.now)


def test_a_fault_of_ferryds_own_is_told_and_treated_like_a_failing_disk(sites, monkeypatch):
    east, faults = sites("east"), []
    east.store.close()
    monkeypatch.setattr(RequestHandler, "load_directory", lambda _: 1 / 0)
    east.store = Store(0, Settings("east"), east.disk, faults.append)
    assert "the store fails (division by zero)" in east.store.work(0, StoreRequest()).trouble
    assert {type(fault) for fault in faults} == {ZeroDivisionError}
    monkeypatch.undo()
    assert east.store.work(5, StoreRequest()).trouble is None


@pytest.mark.parametrize("fault", ["cannot be written", "comes back garbled"])
def test_a_file_that_the_receiver_keeps_losing_is_sent_ever_more_seldom(sites, monkeypatch, fault):
    line = west, _, east = [sites(name) for name in ("west", "gateway", "east")]
    west.accept("east", {"bad": b"readings", "good": b"2"})
    write = east.disk.write

    def faulty(path, pieces):
        if not path.endswith("00000001"):
            return write(path, pieces)
        if fault == "cannot be written":
            raise OSError(errno.EIO, "Input/output error")
        return write(path, [(0, b"READINGS")])

    monkeypatch.setattr(east.disk, "write", faulty)
    exchange(*line, rounds=30)
    cause = "input/output error" if fault == "cannot be written" else "keeps failing its digest"
    assert west.states() == {"bad": "underway", "good": "delivered"}
    assert cause in dict(west.rest().problems)["files_held"]
    assert cause in dict(east.rest().problems)["files_refused"]
    assert sum("it is discarded" in text for text in east.news) <= 3

    monkeypatch.undo()
    east.now += 4 * refusals.FIRST_PAUSE_SECONDS
    exchange(*line, rounds=12)
    assert east.inbox()["west/bad"] == b"readings"
