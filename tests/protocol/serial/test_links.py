"""Links on a serial line: what they cost, and what they survive."""

import pytest

from ferryd.protocol.common.events import LinkEnded, NoLinkReason, OnlyNoise, WrongKey
from ferryd.scheduler.queueing.cargo_class import CargoClass
from support.sim.crowds import all_reach_each_other
from support.sim.network import World, events, has_receipts, inbox, neighbours, status
from support.tiers import further


def pair(world, turnaround=0.02, **line):
    hut, base = world.node("hut"), world.node("base")
    return hut, base, world.serial(hut, base, turnaround=turnaround, **line)


def deliver(world, sender, receiver, size, timeout=600, name="file"):
    """Send a file that does not compress. Returns the seconds until its receipt."""
    content = world.random.randbytes(size)
    sender.send_files(receiver.settings.name, {name: content})
    seconds = world.run_until(lambda: has_receipts(sender), timeout, step=timeout / 1000)
    assert inbox(receiver)[f"{sender.settings.name}/{name}"] == content
    return seconds


def line_status(host, line):
    return host.node.interface_status(host.clock, line.name)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("size", "limit"), [(100, 1400), (20_000, 23_500)])
def test_a_first_file_costs_little_more_than_itself(seed, size, limit):
    world = World(seed)
    hut, base, line = pair(world)
    deliver(world, hut, base, size)
    world.run(60)
    assert line.medium.bytes < limit
    assert world.drops() <= {"duplicate"}


def test_an_idle_line_is_nearly_silent_and_still_notices_a_dead_neighbour(world):
    hut, base, line = pair(world)
    world.run(30)
    before = line.medium.bytes
    world.run(3600)
    assert 0 < line.medium.bytes - before < 1000
    assert neighbours(hut) == {"base"}
    base.crash()
    world.run(1800)
    assert neighbours(hut) == set()


@pytest.mark.parametrize("seed", [0, *further(1, 2, 3)])
@pytest.mark.parametrize(
    "line",
    [
        {"garbled": 1 / 2000, "lost": 1 / 4000},
        {"garbled": 1 / 300},
        {"turnaround": 0.8},
        {"turnaround": None},
        {"rate": 37.5},
        {"rate": 150, "told": {"rate": None}},
        {"framing": "kiss", "garbled": 1 / 2000},
        {"framing": "kiss", "rate": 150, "preamble": 0.3, "told": {"rate": None}},
        {"delay": 300},
    ],
    ids=str,
)
def test_files_cross_both_ways_on_any_line(seed, line):
    world = World(seed)
    hut, base, _ = pair(world, **line)
    base.send_files("hut", {"orders": (orders := world.random.randbytes(3000))})
    deliver(world, hut, base, 18_000, timeout=10_000)
    world.run_until(lambda: has_receipts(base), timeout=5000, step=10)
    assert inbox(hut) == {"base/orders": orders}


def test_frames_shrink_on_a_noisy_line_and_grow_on_a_clean_one():
    sizes = {}
    for garbled in 0, 1 / 1000:
        world = World()
        hut, base, line = pair(world, garbled=garbled)
        deliver(world, hut, base, 30_000)
        sizes[garbled] = line_status(hut, line)["frame_bytes"]
        assert bool(line_status(base, line)["garbled_frames"]) == bool(garbled)
    assert sizes[0] == 1000
    assert 130 < sizes[1 / 1000] < 300


def test_the_longest_names_fit_the_smallest_frames(world):
    one, other = world.node("a" * 63), world.node("b" * 63)
    line = world.serial(one, other, framing="kiss", turnaround=0.02)
    deliver(world, one, other, 2000)
    assert line.medium.drops.keys() <= {"collision"}


def test_packets_and_the_directory_cross_to_a_node_beyond_the_line(world):
    hut, base, _ = pair(world)
    world.wire(base, town := world.node("town"))
    world.run(20)
    there = world.flow(hut, town, size=1200).send_steadily(0.25, seconds=40)
    back = world.flow(town, hut, size=80).send_steadily(1, seconds=40)
    world.run(50)
    assert there.each_arrived_once()
    assert back.each_arrived_once()


def test_an_alarm_overtakes_files_in_both_directions(world):
    hut, base, _ = pair(world)
    hut.send_files("base", {"up": world.random.randbytes(200_000)})
    base.send_files("hut", {"down": world.random.randbytes(200_000)})
    world.run(60)
    hut.send_files("base", {"alarm": b"flood"}, cargo_class=CargoClass.URGENT)
    world.run_until(lambda: "hut/alarm" in inbox(base), timeout=10)
    assert "hut/up" not in inbox(base)


@pytest.mark.parametrize("framing", ["stream", "kiss"])
def test_a_link_forms_again_when_a_modem_is_swapped_for_a_slower_one(world, framing):
    hut, base, line = pair(world, baud=115200, framing=framing)
    deliver(world, hut, base, 1000)
    line.medium._turnaround = 0.3
    hut.crash()
    hut.start()
    deliver(world, hut, base, 1000, timeout=1800, name="again")


def test_a_file_goes_on_after_an_unplugging_and_after_a_restart(world):
    hut, base, line = pair(world)
    world.at(25, lambda: base.set_down(line.name))
    world.at(200, lambda: base.set_up(line.name))
    world.at(230, lambda: (hut.crash(), hut.start()))
    deliver(world, hut, base, 80_000, timeout=1000)
    assert len(events(base, LinkEnded)) == 2
    assert line.medium.bytes < 1.6 * 80_000


@pytest.mark.parametrize("line", [{}, {"framing": "kiss", "rate": 600, "preamble": 0.05}], ids=str)
def test_no_hour_exceeds_the_duty_cycle_and_an_alarm_still_passes(world, line):
    hut, base, line = pair(world, duty_cycle=0.01, **line)
    hut.send_files("base", {"photo": (photo := world.random.randbytes(70_000))})
    world.run(600)
    assert 2000 < line_status(hut, line)["waits_for_airtime"] <= 3600
    for number in range(5):  # small files overtake, but leave the reserve alone
        hut.send_files("base", {f"note{number}": world.random.randbytes(1000)})
    world.run(60)
    hut.send_files("base", {"alarm": b"flood"}, cargo_class=CargoClass.URGENT)
    world.run_until(lambda: "hut/alarm" in inbox(base), timeout=10)
    world.run_until(lambda: has_receipts(hut), timeout=10 * 3600, step=60)
    assert inbox(base)["hut/photo"] == photo
    assert 18 < max(map(line.medium.busiest_hour, line.medium.endpoints)) <= 36
    assert events(hut, LinkEnded) == []


@pytest.mark.parametrize("rate", [150, 680])
def test_the_duty_cycle_roughly_follows_air_that_is_far_slower_than_the_port(world, rate):
    told = {"rate": None, "preamble_seconds": 0}
    modem = {"baud": 115200, "framing": "kiss", "rate": rate, "preamble": 0.02}
    hut, base, line = pair(world, duty_cycle=0.01, told=told, **modem)
    deliver(world, hut, base, 100 * rate, timeout=10 * 3600)
    assert 15 < max(map(line.medium.busiest_hour, line.medium.endpoints)) < 2 * 36


def test_a_file_crosses_a_line_that_never_lasts_for_a_whole_chunk(world):
    hut, base, line = pair(world)
    for at in range(12, 300, 14):
        world.at(at, lambda: hut.set_down(line.name))
        world.at(at + 2, lambda: hut.set_up(line.name))
    assert deliver(world, hut, base, 30_000) < 150


def test_a_neighbour_that_is_out_of_airtime_keeps_its_link(world):
    hut, base, line = pair(world, duty_cycle=0.01)
    deliver(world, hut, base, 20_000)
    hut.node._airtime[line.name].spend(hut.clock, 36)
    base.send_files("hut", {"orders": b"come home"})
    world.run(1800)
    assert 1000 < line_status(base, line)["waits_for_neighbour"] < 2000
    world.run_until(lambda: has_receipts(base), timeout=3600, step=60)
    assert events(base, LinkEnded) == []


def test_a_dead_neighbour_is_given_up_although_it_was_busy(world):
    hut, base, _ = pair(world, duty_cycle=0.01)
    deliver(world, hut, base, 20_000)
    hut.crash()
    base.send_files("hut", {"orders": b"come home"})
    assert 3000 < world.run_until(lambda: events(base, LinkEnded), timeout=5000, step=60) < 4000


@pytest.mark.parametrize(("count", "framing"), [(3, "kiss"), (5, "stream")])
def test_several_nodes_share_one_line(world, count, framing):
    hosts = [world.node(f"n{number}") for number in range(count)]
    line = world.serial(*hosts, framing=framing, turnaround=0.02)
    world.run_until(lambda: {len(neighbours(host)) for host in hosts} == {count - 1}, step=5)
    world.run_until(lambda: all_reach_each_other(hosts), step=5)
    before = line.medium.bytes
    for number, host in enumerate(hosts):
        host.send_files(f"n{(number + 1) % count}", {"log": world.random.randbytes(8000)})
    world.run_until(lambda: all(map(has_receipts, hosts)), step=5)
    assert line.medium.bytes - before < 2 * count * 8000


def test_a_mobile_carries_a_file_between_two_serial_contacts(world):
    west, east, bus = world.gateway("west", "w"), world.gateway("east", "e"), world.mobile("bus")
    lines = [world.serial(stop, bus, turnaround=0.02) for stop in (west, east)]
    west.send_files("east", {"log": (log := world.random.randbytes(30_000))})
    for visit in range(16):
        for number, line in enumerate(lines):
            line.in_range = number == visit % 2
        world.run(40)
        for line in lines:
            line.in_range = False
        world.run(200)
    assert inbox(east) == {"west/log": log}
    assert has_receipts(west)


def test_noise_and_the_wrong_key_are_told_apart(world):
    hut, _, line = pair(world)
    hut.node.bytes_received(hut.clock, line.name, world.random.randbytes(2000))
    world.run(0.01)
    assert events(hut, OnlyNoise) == [OnlyNoise(line.name)]
    assert hut.node.trouble(hut.clock, line.name) is NoLinkReason.GARBLED

    one, other = world.node("one"), world.node("other", key=bytes(32))
    line = world.serial(one, other, turnaround=0.02)
    world.run(60)
    assert events(one, WrongKey)
    assert events(one, OnlyNoise) == []
    assert one.node.trouble(one.clock, line.name) is NoLinkReason.WRONG_KEY
    assert status(one)["neighbours"] == []
