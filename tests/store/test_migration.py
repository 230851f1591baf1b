"""A store of format 1 becomes one of the present format, whatever befalls it on the way."""

import random
import resource
import shutil
import sqlite3
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from ferryd.protocol.common.names import node_id
from ferryd.protocol.store_api import ROW_BYTES
from ferryd.protocol.wire.parcel import CHUNK_BYTES, Parcel, ParcelKind
from ferryd.store.database import schema
from ferryd.store.linux.disk import LinuxDisk
from support.netns.daemons import contents
from support.releases import commands_of
from support.stores import CORRUPTIONS, StoreNode, exchange, overwrite, unpack

NAMES = ("west", "gateway", "east")
FILES = {
    "delivered": b"1",
    "unconfirmed": b"3",
    "spread/out": b"0123456789" * 10000,
    "waiting": b"",
}
"""The files that the stores of format 1 deliver in the end."""
PAGE = schema.PAGE_BYTES
WAL_HEADER, WAL_FRAME = 32, 24 + PAGE  # the sizes of the parts of SQLite's write-ahead log


@pytest.fixture
def old(tmp_path):
    """A folder with the three stores of format 1, which nothing has opened yet."""
    unpack("format-1", tmp_path)
    return tmp_path


def load(folder, count):
    """Give a relay's store of format 1 this many more chunks, for a node called "far"."""
    ends = node_id("far"), node_id("west")
    with closing(sqlite3.connect(folder / "store/store.db")) as database, database:
        for n in range(count):
            header = (*ends, bytes(12), n + 1, 10**11)
            data = Parcel.make(ParcelKind.CHUNK, *header, bytes([n % 251]) * CHUNK_BYTES).data
            row = (bytes(12), n + 1, *ends, n + 1, len(data) + ROW_BYTES, data)
            database.execute("INSERT INTO parcels VALUES (NULL, ?, 1, ?, ?, ?, ?, 0, ?, ?)", row)


def format_of(node):
    return node.store._runner.database.sql.execute("PRAGMA user_version").fetchone()[0]


def holdings(node):
    entries = node.work().entries
    return node.chunks(), node.states(), len(entries), node.store.transfers(0)["incoming"]


def finish(west, gateway, east):
    exchange(west, gateway, east, rounds=5)
    assert east.inbox().items() >= {f"west/{name}": data for name, data in FILES.items()}.items()
    assert {west.states()[name] for name in ("spread/out", "waiting")} == {"delivered"}


# Power cuts


def record_migration(folder, monkeypatch):
    """Migrate a store. Returns its files before, at each SQL statement, and after the commit."""
    before, during, synced = contents(folder / "store"), [], []
    upgrade, sync = schema.upgrade, LinuxDisk.sync

    def watched(database, version, *rest):
        if version != 1:
            return upgrade(database, version, *rest)
        assert synced == ["store/format"], "the stamp must be on disk before the database changes"
        database.set_trace_callback(lambda _: during.append(contents(folder / "store")))
        upgrade(database, version, *rest)
        database.set_trace_callback(None)
        during.append(contents(folder / "store"))
        database.execute("PRAGMA wal_checkpoint(FULL)").fetchall()
        return during.append(contents(folder / "store"))

    with monkeypatch.context() as patch:
        patch.setattr(schema, "upgrade", watched)
        patch.setattr(LinuxDisk, "sync", lambda disk, path: [sync(disk, path), synced.append(path)])
        StoreNode(folder, folder.name).close()
    return before, *during


def after_power_cuts(before, *during):
    """Yield each state in which a power cut can leave the store's files."""
    *statements, committed, checkpointed = during
    yield before | {"format": b""}
    yield from (state for n, state in enumerate(statements) if state not in statements[:n])
    log, rng = committed["store.db-wal"], random.Random(0)
    for end in range(WAL_HEADER, len(log) + 1, WAL_FRAME // 2):  # the log is cut short
        yield committed | {"store.db-wal": log[:end]}
    for at in range(WAL_HEADER, len(log), WAL_FRAME):  # or one of its frames has not been written
        yield committed | {"store.db-wal": log[:at] + bytes(WAL_FRAME) + log[at + WAL_FRAME :]}
    versions = committed["store.db"], checkpointed["store.db"]
    for _ in range(10):  # any of the log's pages may have reached the database
        pages = (rng.choice(versions)[at : at + PAGE] for at in range(0, len(versions[1]), PAGE))
        yield committed | {"store.db": b"".join(page.ljust(PAGE, b"\0") for page in pages)}
    yield checkpointed


@pytest.mark.parametrize("name", NAMES)
def test_a_power_cut_at_any_point_of_the_migration_loses_nothing(old, monkeypatch, name):
    shutil.copytree(old / name, old / "undisturbed")
    with closing(StoreNode(old / "undisturbed", name)) as node:
        expected = holdings(node)
    states = list(after_power_cuts(*record_migration(old / name, monkeypatch)))
    assert len(states) > 40
    for state in states:
        shutil.rmtree(old / name / "store")
        for path, data in state.items():
            (file := old / name / "store" / path).parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(data)
        with closing(StoreNode(old / name, name)) as node:
            assert (holdings(node), format_of(node), node.messages) == (
                expected,
                schema.VERSION,
                [],
            )
            assert node.store._runner.database.passes_integrity_check()


# Full disks


@contextmanager
def files_stop_growing_at(size):
    """Make writes beyond this offset fail, in any file. Python ignores the signal."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("room", [100, 10_000, 40_000])
def test_a_migration_that_cannot_be_written_is_tried_again_without_a_restart(old, stores, room):
    with files_stop_growing_at(room):
        line = [stores(name) for name in NAMES]
        results = [node.work() for node in line]
    assert all(each.has_failed and "senders are held back" in each.trouble for each in results)
    for node in line:
        node.now += 2
    finish(*line)
    assert [format_of(node) for node in line] == [schema.VERSION] * 3
    assert not list(old.rglob("*.damaged"))


# Damage


@pytest.mark.parametrize("victim", NAMES)
@pytest.mark.parametrize("how", CORRUPTIONS)
def test_a_damaged_database_of_format_1_is_salvaged_and_then_migrated(old, stores, victim, how):
    CORRUPTIONS[how](old / victim / "store/store.db")
    line = {name: stores(name) for name in NAMES}
    finish(*line.values())
    assert "the database is damaged" in line[victim].messages[0]
    assert format_of(line[victim]) == schema.VERSION


STAMPS = {"1": "ferryd store 1, commit 0\n", "2": "ferryd store 2, commit 0\n", "none": ""}
"""What store/format may hold beside a database of format 1. A power cut can leave it ahead."""


@pytest.mark.parametrize("stamp", STAMPS)
@pytest.mark.parametrize("how", ["header", "first page"])
def test_a_lost_header_of_format_1_loses_nothing_whatever_the_stamp_says(old, stores, how, stamp):
    load(old / "gateway", 300)
    for name in NAMES:
        CORRUPTIONS[how](old / name / "store/store.db")
        (old / name / "store/format").write_text(STAMPS[stamp])
    line = west, gateway, _ = [stores(name) for name in NAMES]
    assert len(gateway.work().entries) == 1
    assert (west.chunks(), gateway.chunks(), len(west.states())) == (4, 302, 5)
    finish(*line)


@pytest.mark.parametrize("how", ["header", "first page"])
def test_a_lost_header_of_a_migrated_database_loses_nothing(old, stores, how):
    load(old / "gateway", 300)
    line = west, gateway, _ = [stores(name) for name in NAMES]
    gateway.work(history=b"visits")
    for node in line:
        node.close()
        CORRUPTIONS[how](node.database)
        node.open()
    assert gateway.work().history[0] == b"visits"
    assert (west.chunks(), gateway.chunks(), len(west.states())) == (4, 302, 5)
    finish(*line)


def roots(path):
    with closing(sqlite3.connect(path)) as database:
        return dict(database.execute("SELECT name, rootpage FROM sqlite_schema WHERE rootpage"))


def test_each_table_has_the_same_root_page_in_a_migrated_database_as_in_a_new_one(old, stores):
    load(old / "gateway", 300)
    migrated, new = stores("gateway"), stores("new")
    migrated.close()
    new.close()
    assert roots(migrated.database) == roots(new.database)


def test_a_lost_root_page_of_a_migrated_database_stops_no_file(tmp_path, stores):
    (new := stores("new")).close()
    for table, root in roots(new.database).items():
        unpack("format-1", tmp_path / table)
        line = [stores(name, tmp_path / table) for name in NAMES]
        for node in line:
            node.close()
            overwrite(node.database, (root - 1) * PAGE, b"\x55" * PAGE)
            node.open()
        finish(*line)


# Size


def bytes_moved():
    """The bytes that this process has read and written so far."""
    counters = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    return int(counters["rchar"]), int(counters["wchar"])


def test_a_migration_neither_reads_nor_rewrites_the_chunks(old, stores):
    load(old / "gateway", 2000)
    before = bytes_moved()
    gateway = stores("gateway")
    read, written = (now - then for now, then in zip(bytes_moved(), before, strict=True))
    assert max(read, written) < 2000 * CHUNK_BYTES / 20
    stats = gateway.work().queue_stats[node_id("far")]
    assert stats.chunks.total() == 2000
    assert stats.cargo_bytes == pytest.approx(2000 * CHUNK_BYTES, rel=0.01)


# The way back


@pytest.mark.parametrize("stamp", ["kept", "lost"])
def test_the_released_daemon_refuses_a_migrated_store_and_leaves_it_as_it_is(net, stamp):
    box = net.box("west")
    unpack("format-1", net.folder)
    (net.folder / "west").rename(box.state)
    net.start()
    box.daemon.terminate()
    box.daemon.wait()
    if stamp == "lost":
        (box.state / "store/format").unlink()
    before = contents(box.state)

    box.commands = commands_of("0.1.0")
    box.start()
    assert box.daemon.wait(40)
    assert f"it has format {schema.VERSION}, and this ferryd reads up to 1" in box.log
    assert contents(box.state) == before
