"""Compression across whole networks, in virtual time: when it is used, and what it must keep."""

import bz2
from dataclasses import replace
from itertools import count
from math import inf

import pytest

from ferryd.protocol.common.events import FileReceived
from ferryd.store.compression import blocks
from support import contents
from support.compression import compressed
from support.sim.field import HOUR, KB, MB, Field
from support.sim.network import (
    MBIT,
    World,
    events,
    file_bytes_sent,
    has_receipts,
    inbox,
    states,
    status,
    transfers,
)

LOG = contents.logger_csv(100 * KB)
NOISY_LOG = contents.noisy_csv(300 * KB)
QUICKLY, THOROUGHLY = (len(compressed(LOG, each)) for each in (blocks.FAST, blocks.THOROUGH))


@pytest.fixture(autouse=True)
def nodes_compress(monkeypatch):
    monkeypatch.setattr(World, "compresses", True)


def deliver(world, sender, most=600, step=0.25):
    return world.run_until(lambda: has_receipts(sender), most, step)


def travelled(host):
    return [each["bytes_travelling"] for each in transfers(host)]


def measured_pair(world, bytes_per_second):
    """Two nodes whose link has been measured by a file that does not compress."""
    a, b = world.line("ab", bytes_per_second=bytes_per_second)
    a.send_files("b", {"ballast": contents.noise(max(int(bytes_per_second / 2), 150 * KB))})
    deliver(world, a)
    world.run(2)
    return a, b


def test_a_file_that_is_sent_before_its_recipient_is_known_is_compressed_for_the_route(world):
    a, b = world.node("a"), world.node("b")
    a.send_files("b", {"log": LOG})
    world.run(10)
    assert (states(a), transfers(a)[0]["bytes_here"], travelled(a)) == (
        ["waiting"],
        100 * KB,
        [100 * KB],
    )
    world.chain(a, world.node("relay"), b, bytes_per_second=2 * MBIT)
    deliver(world, a)
    assert inbox(b) == {"a/log": LOG}
    assert file_bytes_sent(a) == travelled(a)[0] <= QUICKLY
    assert [each.size for each in events(b, FileReceived)] == [len(LOG)]
    world.run_until(lambda: not world.leftovers(), 60)
    assert not world.drops()


@pytest.mark.parametrize(
    ("rate", "expected"), [(4 * KB, THOROUGHLY), (500 * KB, QUICKLY), (40 * MB, len(LOG))]
)
def test_the_slower_the_link_the_harder_a_file_is_compressed(world, rate, expected):
    a, b = measured_pair(world, rate)
    a.send_files("b", {"log": LOG})
    deliver(world, a)
    assert (inbox(b)["a/log"], travelled(a)[1]) == (LOG, expected)
    assert THOROUGHLY < len(bz2.compress(LOG)) < QUICKLY


@pytest.mark.parametrize("make", [contents.logger_csv, contents.noisy_csv])
def test_a_log_crosses_a_new_serial_line_in_fewer_bytes_than_its_bzip2_file_has(world, make):
    a, b, log, written = world.node("a"), world.node("b"), make(100 * KB), []
    a.send_files("b", {"log": log})
    world.serial(a, b, baud=9600, tap=lambda _, write: written.append(len(write.data)))
    deliver(world, a)
    assert inbox(b) == {"a/log": log}
    assert sum(written) < len(bz2.compress(log))


def test_a_slow_link_further_along_the_route_counts_too(world):
    relay, b = measured_pair(world, 4 * KB)
    world.wire(near := world.node("near"), relay)
    world.run(10)
    near.send_files("b", {"log": LOG})
    deliver(world, near)
    assert (inbox(b)["near/log"], travelled(near)) == (LOG, [THOROUGHLY])


@pytest.mark.parametrize("content", [LOG[:100], contents.noise(20 * KB)], ids=["tiny", "random"])
def test_a_file_that_cannot_gain_takes_the_same_bytes_and_time_as_without_compression(content):
    def trace(compresses):
        world, sent = World(seed=5), []
        world.compresses = compresses
        a, b = measured_pair(world, 4 * KB)
        world.wires[a, b].tap = lambda _, datagram: sent.append((world.now, len(datagram.data)))
        a.send_files("b", {"file": content})
        deliver(world, a)
        assert travelled(a)[1] == len(content)
        return sent

    assert trace(True) == trace(False)


def test_a_node_that_is_told_not_to_compress_sends_files_as_they_are_but_takes_others(world):
    a, b = world.chain(world.node("a", compresses=False), world.node("b"), bytes_per_second=MBIT)
    a.send_files("b", {"log": LOG})
    b.send_files("a", {"log": LOG})
    world.run_until(lambda: has_receipts(a) and has_receipts(b))
    assert (travelled(a), travelled(b)[0] < len(LOG)) == ([len(LOG)], True)


def test_nothing_is_compressed_for_a_node_whose_entry_does_not_offer_it(world, monkeypatch):
    a, b = world.node("a"), world.node("b")
    describe = b.node._flooding._describe_self
    monkeypatch.setattr(
        b.node._flooding, "_describe_self", lambda now: replace(describe(now), decompresses=False)
    )
    world.wire(a, b, bytes_per_second=MBIT)
    world.run(5)
    a.send_files("b", {"log": LOG})
    deliver(world, a)
    assert travelled(a) == [len(LOG)]


def test_versions_arrive_in_order_whichever_of_them_are_compressed(world):
    a, b = measured_pair(world, 8 * KB)
    versions = [NOISY_LOG * 4, b"short", LOG, contents.noise(5000)]
    for content in versions:
        a.send_files("b", {"log": content})
    deliver(world, a)
    assert [inbox(b)[f"a/log{n}"] for n in ("", " (2)", " (3)", " (4)")] == versions


def test_sends_of_compressed_files_share_a_link_by_their_weights(world):
    a, _ = measured_pair(world, 200 * KB)
    for weight in (1, 3):
        a.send_files("b", {f"{weight}/{n}": NOISY_LOG for n in range(24)}, weight)
    world.run_until(lambda: states(a).count("delivered") > 24, step=0.1)
    done = [each["name"][0] for each in transfers(a) if each["state"] == "delivered"]
    assert done.count("1") == pytest.approx(6, abs=1)


def test_a_store_that_is_full_of_logs_compresses_them_all_in_the_little_room_that_is_left(world):
    a, b = world.node("a", quota_bytes=3 * MB), world.node("b")
    while a.send_files("b", {f"log{len(transfers(a))}": NOISY_LOG[: 100 * KB]}):
        pass
    world.wire(a, b, bytes_per_second=30 * KB)
    used = []
    world.run_until(lambda: used.append(status(a)["store"]["bytes"]) or has_receipts(a), step=0.1)
    assert len(travelled(a)) > 24
    assert (max(travelled(a)) < 40 * KB, max(used) <= 0.95 * 3 * MB) == (True, True)


def test_a_file_that_waits_for_a_route_keeps_its_store_idle(world):
    a, _ = world.line("ab")
    a.send_files("nobody", {"log": LOG})
    world.run(2)
    work, requests = a.store.work, []
    a.store.work = lambda *request: requests.append(request) or work(*request)
    world.run(30)
    assert len(requests) < 3


# Mobiles


def thin_ferry():
    """A mobile that takes 2 MB an hour between two sites, and has been measured."""
    field = Field(seed=1)
    west, east = field.sites("west", "east")
    bus = field.mobile("bus", quota_bytes=2 * MB)
    field.shuttle(bus, [west, east], HOUR, stay=10, bytes_per_second=MB)
    field.run(3.2 * HOUR)
    return field, west, bus, east


def test_a_file_is_compressed_thoroughly_while_it_waits_for_a_mobile_that_carries_little():
    field, west, _, east = thin_ferry()
    west.send_files("east", {"log": LOG})
    field.run(5)
    assert (states(west), travelled(west)) == (["waiting"], [THOROUGHLY])
    deliver(field, west, 3 * HOUR, step=60)
    assert inbox(east) == {"west/log": LOG}


def test_a_file_that_is_sent_during_a_fast_visit_is_compressed_quickly():
    field, west, _, _ = thin_ferry()
    field.run(0.8 * HOUR + 3)
    west.send_files("east", {"log": LOG})
    field.run(2)
    assert (states(west), travelled(west)) == (["underway"], [QUICKLY])


def test_only_the_compressed_chunks_that_a_mobile_has_lost_are_sent_again():
    field, west, bus, east = thin_ferry()
    west.send_files("east", {"log": NOISY_LOG})
    field.run(0.9 * HOUR)
    bus.wipe()
    field.switch_on(bus)
    deliver(field, west, 8 * HOUR, step=60)
    assert inbox(east) == {"west/log": NOISY_LOG}
    assert transfers(west)[0]["bytes_resent"] == travelled(west)[0] < len(NOISY_LOG) / 4


# Power cuts


@pytest.mark.parametrize("victim", [0, 1], ids=["sender", "receiver"])
def test_a_power_cut_at_any_step_delivers_the_file_once_and_still_compressed(victim):
    original = LOG * 10  # two blocks
    for steps in count():
        world = World(seed=steps)
        hosts = a, b = world.chain(world.node("a"), world.node("b"), bytes_per_second=MB)
        world.run(1)
        a.send_files("b", {"log": original})
        host = hosts[victim]
        host.disk.steps_left = steps
        world.run_until(lambda a=a, host=host: not host.node or not a.disk.files("store/outgoing"))
        if host.node:
            break
        host.disk.steps_left = inf
        host.start()
        deliver(world, a)
        world.run_until(lambda world=world: not world.leftovers(), 60)
        assert inbox(b) == {"a/log": original}
        assert travelled(a)[0] < len(original) / 4
    assert steps > 15
