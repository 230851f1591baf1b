"""Compressed files between real stores: damage, lack of space, restarts, and senders that lie."""

import errno
import sys

import pytest

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.names import node_id
from ferryd.protocol.store_api import Arrival, ReadAhead
from ferryd.protocol.wire.parcel import ParcelKind, QueryAnswer, Verdict
from ferryd.protocol.wire.ranges import Ranges
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.store.compression import blocks
from ferryd.store.linux.disk import LinuxDisk
from ferryd.store.sending.spool import OVERHEAD_BYTES
from support import contents
from support.compression import BRISK, SLOW, chunks_of, compressed
from support.stores import CORRUPTIONS, exchange, overwrite

LOG = contents.noisy_csv(300_000)
"""A file that is four chunks or more in either form."""
EAST, WEST = node_id("east"), node_id("west")


@pytest.fixture
def line(stores):
    west, gateway, east = map(stores, ("west", "gateway", "east"))
    west.route = SLOW
    return west, gateway, east


def prepare(west, files, **options):
    """Accept files, and let the store compress what it will. Returns their ids."""
    ids = west.accept("east", files, **options)
    west.work()
    west.run_until_idle()
    return ids


def listed(node):
    return {each["name"]: each for each in node.store.transfers(node.now)["transfers"]}


def is_compressed(node, name="log"):
    return listed(node)[name]["bytes_travelling"] < listed(node)[name]["bytes"]


def files_in_store(node):
    return sorted(node.folder.glob("store/*/*"))


def compressed_copy(node):
    (path,) = node.folder.glob("store/outgoing/*.compressed")
    return path


def lease(node, count=1000, lane=EAST):
    return node.work(returned=[lane], wanted={lane: ReadAhead(count, count)}).leases


def restart(node):
    node.close()
    node.open()


def check_delivered(line, rounds=6):
    west, _, east = line
    exchange(*line, rounds=rounds)
    assert (east.inbox(), west.states()) == ({"west/log": LOG}, {"log": "delivered"})
    assert [files_in_store(node) for node in line] == [[], [], []]
    assert west.work().used_bytes == 0


def limit_disk(monkeypatch, node, room):
    """Give a node's disk this many bytes for incoming files. Returns a function to change that."""
    limit = [room]

    def free_bytes(**_):
        return limit[0] - sum(path.stat().st_size for path in files_in_store(node))

    monkeypatch.setattr(node.disk, "free_bytes", free_bytes)
    return lambda room: limit.__setitem__(0, room)


# The sender


def test_progress_is_in_bytes_of_the_original_at_both_ends(line):
    west, _, east = line
    (transfer,) = prepare(west, {"log": LOG})
    travelling = compressed_copy(west).stat().st_size
    assert west.work().used_bytes == len(LOG) + travelling + OVERHEAD_BYTES
    assert listed(west)["log"]["bytes_here"] == len(LOG)
    first, *rest = lease(west)
    east.receive(first.parcel)
    west.work(handed_on=[first.row])
    (arriving,) = east.store.transfers(east.now)["incoming"]
    for each in (arriving, listed(west)["log"], west.store.totals(west.now, transfer)):
        assert (each["bytes"], each["bytes_travelling"]) == (len(LOG), travelling)
    assert arriving["bytes_arrived"] == pytest.approx(len(LOG) * 16384 / travelling, abs=1)
    assert listed(west)["log"]["bytes_here"] == pytest.approx(
        len(LOG) * len(rest) * 16384 / travelling, abs=1
    )
    check_delivered(line)


def test_chunks_that_are_sent_again_after_a_restart_are_the_same_on_any_route(line):
    west, _, _ = line
    (transfer,) = prepare(west, {"log": LOG})
    first = lease(west)
    west.work(handed_on=[each.row for each in first])
    restart(west)
    west.route = BRISK
    assert west.store.resend(west.now, transfer)["bytes_resent"] == first[0].parcel.file_bytes
    assert [each.parcel for each in lease(west)] == [each.parcel for each in first]
    assert west.work().used_bytes == len(LOG) + first[0].parcel.file_bytes + OVERHEAD_BYTES


def test_a_send_keeps_its_order_through_compression_and_a_restart(line):
    west, _, _ = line
    files = {"photo": contents.noise(50_000), "log": LOG, "tiny": b"1", "last": LOG[:90_000]}
    west.accept("east", files)
    restart(west)
    west.work()
    west.run_until_idle()
    order = [(each.parcel.transfer, each.parcel.number) for each in lease(west)]
    assert order == sorted(order)
    assert [is_compressed(west, name) for name in files] == [False, True, False, True]


@pytest.mark.parametrize("cargo_class", [CargoClass.NORMAL, CargoClass.URGENT])
def test_a_small_file_does_not_wait_while_a_large_one_is_compressed(line, cargo_class):
    west, _, _ = line
    west.accept("east", {"season": LOG * 15})
    for _ in range(5):
        west.work()
    west.accept("east", {"log": LOG[:20_000]}, cargo_class=cargo_class)
    requests = 0
    while not is_compressed(west):
        requests += bool(west.work())
    assert not is_compressed(west, "season")
    assert requests < (5 if cargo_class is CargoClass.URGENT else 80)


def test_the_files_of_more_sends_and_recipients_than_can_be_worked_on_are_all_compressed(line):
    west, _, _ = line
    west.route, names = BRISK, [f"node{n}" for n in range(40)]
    for name in names:
        west.accept(name, {name: LOG[:40_000]})
    west.work()
    west.run_until_idle()
    assert all(is_compressed(west, name) for name in names)


@pytest.mark.parametrize("requests", [3, 1000], ids=["during", "after"])
def test_a_file_that_is_cancelled_around_its_compression_is_returned_as_it_was(line, requests):
    west, _, _ = line
    west.route, original = BRISK, LOG * 60
    (transfer,) = west.accept("east", {"log": original})
    while requests and not is_compressed(west):
        requests -= bool(west.work())
    assert (compressed_copy(west).exists(), is_compressed(west)) == (True, bool(requests))
    west.store.cancel(west.now, transfer, keep=True)
    result = west.run_until_idle()
    assert (result.used_bytes, result.queue_stats, files_in_store(west)) == (0, {}, [])
    assert (west.folder / "returned/east/log").read_bytes() == original


def test_a_file_goes_as_it_is_if_the_quota_has_no_room_for_a_compressed_copy(line):
    west, _, _ = line
    west.quota_bytes = 340_000
    restart(west)
    prepare(west, {"log": LOG})
    assert west.work().used_bytes == len(LOG) + OVERHEAD_BYTES
    check_delivered(line)
    assert not is_compressed(west)


def test_a_file_goes_as_it_is_if_its_compressed_copy_cannot_be_written(line, monkeypatch):
    west, write = line[0], LinuxDisk.write

    def refuse(disk, path, extents):
        write(disk, path, extents)
        if path.endswith(".compressed"):
            raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(LinuxDisk, "write", refuse)
    prepare(west, {"log": LOG})
    assert (len(files_in_store(west)), west.work().trouble) == (1, None)
    check_delivered(line)


def test_a_file_whose_sample_misleads_goes_as_it_is(line):
    west, _, east = line
    original = bytearray(contents.noise(30_000))
    original[15_000:15_600] = bytes(600)
    prepare(west, {"log": bytes(original)})
    exchange(*line)
    assert (east.inbox(), is_compressed(west)) == ({"west/log": original}, False)


@pytest.mark.parametrize("how", ["deleted", "cut in half", "header"])
def test_a_file_whose_compressed_copy_is_damaged_half_way_arrives_as_it_is(line, how):
    west, _, east = line
    prepare(west, {"log": LOG})
    second = lease(west)[1]
    east.receive(second.parcel)
    west.work(handed_on=[second.row])
    CORRUPTIONS[how](compressed_copy(west))
    check_delivered(line)
    assert len([each for each in west.messages if "to east uncompressed" in each]) == 1


def test_a_damaged_original_fails_its_transfer_and_delivers_nothing(line):
    west, _, east = line
    west.accept("east", {"log": LOG})
    overwrite(*files_in_store(west), 1000, b"7;7;7")
    exchange(*line, rounds=8)
    assert (west.states(), east.inbox(), files_in_store(west)) == ({"log": "failed"}, {}, [])


@pytest.mark.parametrize("how", ["deleted", "header", "early pages"])
@pytest.mark.parametrize("stage", ["deferred", "under way"])
def test_a_file_survives_damage_to_its_senders_database(line, how, stage):
    west, _, east = line
    west.accept("east", {"log": LOG})
    if stage == "under way":
        west.work()
        west.run_until_idle()
        east.receive(lease(west)[0].parcel)
    west.close()
    CORRUPTIONS[how](west.database)
    west.open()
    check_delivered(line)


def test_a_file_that_has_not_left_goes_as_it_is_once_its_recipient_is_downgraded(line):
    west, _, _ = line
    prepare(west, {"log": LOG})
    west.work(cannot_decompress=frozenset([EAST]))
    assert {each.parcel.file_bytes for each in lease(west)} == {len(LOG)}
    check_delivered(line)


# The receiver


def verdicts(east):
    answers = (each.parcel for each in lease(east, lane=WEST))
    return [QueryAnswer.decode(p.body).verdict for p in answers if p.kind == ParcelKind.ANSWER]


def query_about(chunk):
    return chunk._replace(kind=ParcelKind.QUERY, number=1).with_body(Ranges.of([0]).encode())


LIES = {
    "more than it declares": (compressed(bytes(3_000_000), blocks.FAST), {}),
    "less than it declares": (compressed(LOG[:-1], blocks.FAST), {}),
    "other content": (compressed(LOG[::-1], blocks.FAST), {}),
    "bytes after its end": (compressed(LOG, blocks.FAST) + b"\0", {}),
    "noise": (contents.noise(40_000), {}),
    "a terabyte in a few bytes": (compressed(LOG[:999]), {"original_bytes": 10**12}),
    "a later format": (compressed(LOG, blocks.FAST), {"compression": 2}),
}
"""Compressed forms of LOG that are not, with any further claims of their manifests."""


@pytest.mark.parametrize("lie", LIES)
def test_a_bad_compressed_file_is_counted_and_asked_for_uncompressed_but_never_again(stores, lie):
    east, (data, claims) = stores("east"), LIES[lie]
    chunks = chunks_of(data, LOG, **claims)
    east.receive(*chunks)
    assert (east.inbox(), files_in_store(east)) == ({}, [])
    assert set(east.drops) == {Drop.BAD_COMPRESSION}
    assert verdicts(east) == [Verdict.SEND_UNCOMPRESSED]
    east.receive(*chunks, query_about(chunks[0]))
    assert (verdicts(east), files_in_store(east)) == ([Verdict.SEND_UNCOMPRESSED], [])
    (message,) = east.messages
    assert "cannot decompress log.csv from west" in message


def test_a_receiver_whose_python_lacks_the_library_gets_the_file_as_it_is(line, monkeypatch):
    prepare(line[0], {"log": LOG})
    monkeypatch.setitem(sys.modules, "bz2", None)
    check_delivered(line)
    assert "a library is missing" in line[2].messages[0]


def test_the_declared_size_is_reserved_with_the_first_chunk(stores):
    east = stores("east")
    east.receive(chunks_of(data := compressed(LOG), LOG)[0])
    restart(east)
    assert [path.stat().st_size for path in files_in_store(east)] == [len(data), len(LOG)]


def test_a_file_whose_original_does_not_fit_waits_at_its_sender_until_it_does(line, monkeypatch):
    west, gateway, east = line
    set_room = limit_disk(monkeypatch, east, 250_000)
    prepare(west, {"log": LOG})
    exchange(*line, rounds=8)
    assert listed(west)["log"]["reason"] == "the receiver's disk has no room for it"
    assert (files_in_store(east), west.chunks(), gateway.chunks()) == ([], 0, 0)
    assert east.drops == {Drop.NO_ROOM: 4}  # the chunks came only once
    assert len([each for each in east.messages if "log from west" in each]) == 1
    set_room(10_000_000)
    check_delivered(line)
    assert is_compressed(west)


def test_a_file_that_fits_only_without_its_compressed_form_arrives_as_it_is(line, monkeypatch):
    west, _, east = line
    limit_disk(monkeypatch, east, 320_000)
    prepare(west, {"log": LOG})
    check_delivered(line, rounds=8)
    assert "no room for both forms" in west.messages[-1]


def test_late_compressed_chunks_do_not_spoil_a_file_that_is_now_sent_as_it_is(line):
    west, _, east = line
    prepare(west, {"log": LOG})
    stale = [each.parcel for each in lease(west)]
    compressed_copy(west).unlink()
    lease(west)
    fresh = [each.parcel for each in lease(west)]
    for parcels in ([stale[0]], [fresh[5], stale[1]], stale, fresh[:5] + fresh[6:]):
        east.receive(*parcels)
    assert east.inbox() == {"west/log": LOG}


def test_a_small_file_is_delivered_while_a_huge_one_is_decompressed_in_bounded_steps(stores):
    east, huge = stores("east"), bytes(60 * blocks.BLOCK_BYTES)
    for name, original in ((b"huge", huge), (b"small", LOG)):
        chunks = chunks_of(compressed(original, blocks.FAST), original, name)
        east.work(arrivals=[Arrival(WEST, chunk) for chunk in chunks])
    for _ in range(3):
        east.work()
    assert list(east.inbox()) == ["west/small"]
    restart(east)
    east.run_until_idle()
    assert east.inbox()["west/huge"] == huge
