"""Files across whole networks, in virtual time."""

import pytest

from ferryd.protocol.common.events import ChunksLost, FileReceived, StoreNews
from ferryd.protocol.common.names import node_id
from ferryd.protocol.wire.envelope import PLAIN
from ferryd.protocol.wire.parcel import CHUNK_BYTES
from support.sim.network import (
    MBIT,
    events,
    file_bytes_sent,
    has_receipts,
    inbox,
    leftovers,
    queued,
    states,
    status,
    transfers,
)

MB = 1_000_000  # bytes
DAY = 86400.0  # seconds


def deliver(world, sender, most=600):
    """Run until the sender has all its receipts. Returns the seconds that it took."""
    return world.run_until(lambda: has_receipts(sender), most)


def obstacle(host, recipient):
    return host.node.outlook.obstacle(host.clock, PLAIN.lane(node_id(recipient)))


def stores_become_empty(world):
    """Run until no store holds anything of the transfers. The test fails if that takes 60 s."""
    world.run_until(lambda: not world.leftovers(), 60)
    return True


# Within a cluster


@pytest.mark.parametrize("size", [0, 1, CHUNK_BYTES - 1, CHUNK_BYTES, CHUNK_BYTES + 1, MB])
def test_a_file_of_any_size_crosses_a_relay_and_leaves_nothing_behind(world, size):
    a, _, c = world.line("abc")
    content = world.random.randbytes(size)
    a.send_files("c", {"data": content})
    assert deliver(world, a) < 1
    assert inbox(c) == {"a/data": content}
    assert stores_become_empty(world)
    assert not world.drops()


def test_a_file_uses_both_routes_of_a_diamond_and_the_relays_hold_little(world):
    source, upper, lower, _sink = world.diamond(bytes_per_second=10 * MBIT)
    source.send_files("sink", {"data": bytes(8 * MB)})
    world.run(2)
    assert 0 < queued(upper) + queued(lower) < 50
    assert 2 + deliver(world, source) < 8 * MB / (16 * MBIT)
    assert file_bytes_sent(source) == 8 * MB


def test_chunks_wait_at_the_source_and_not_before_a_slow_hop(world):
    a, b, c = (world.node(name) for name in "abc")
    world.wire(a, b)
    world.wire(b, c, bytes_per_second=MBIT)
    a.send_files("c", {"data": bytes(3 * MB)})
    world.run(10)
    assert 0 < queued(b) < 12
    assert deliver(world, a) < 18
    assert not events(a, ChunksLost)


@pytest.mark.parametrize("mbit", [0.25, 2, 20])
def test_a_ping_does_not_wait_behind_a_file(world, mbit):
    a, b = world.line("ab", bytes_per_second=mbit * MBIT)
    a.send_files("b", {"data": bytes(int(6 * mbit * MBIT))})
    world.run(1)
    pings = world.flow(a, b, size=100).send_steadily(20, 3)
    world.run(4)
    assert states(a) == ["underway"]
    assert pings.each_arrived_once()
    assert max(pings.delays) < max(0.04, 0.7 * CHUNK_BYTES / (mbit * MBIT))


def test_a_flood_of_packets_and_a_file_share_a_link(world):
    a, b = world.line("ab", bytes_per_second=8 * MBIT)
    flood = world.flow(a, b, size=1380).send_steadily(1500, 6)
    a.send_files("b", {"data": bytes(10 * MB)})
    world.run(6)
    assert file_bytes_sent(a) / 6 > 3 * MBIT
    assert flood.mbit(world.now - 5, world.now) > 3


def test_a_small_file_does_not_wait_for_a_large_one_but_one_send_keeps_its_order(world):
    a, b = world.line("ab", bytes_per_second=2 * MBIT)
    a.send_files("b", {"first": bytes(MB), "second": bytes(MB)})
    world.run(1)
    a.send_files("b", {"urgent": b"ice ahead"})
    deliver(world, a)
    names = [event.path for event in events(b, FileReceived)]
    assert names == ["inbox/a/urgent", "inbox/a/first", "inbox/a/second"]


def test_a_very_slow_link_carries_a_file_without_sending_any_of_it_twice(world):
    a, _, _c = world.line("abc", bytes_per_second=1200, delay=0.5)
    world.run(60)
    a.send_files("c", {"data": bytes(100_000)})
    assert deliver(world, a) < 2 * 100_000 / 1200
    assert file_bytes_sent(a) == 100_000


def test_a_slow_disk_does_not_slow_a_link(world):
    a, b = world.line("ab", bytes_per_second=40 * MBIT)
    a.commit_seconds = b.commit_seconds = 0.1
    a.send_files("b", {"data": bytes(20 * MB)})
    assert deliver(world, a) < 20 * MB / (40 * MBIT) * 1.5


# Names


def test_a_name_not_yet_heard_of_waits_and_holds_up_nobody(world):
    a, b = world.line("ab")
    a.send_files("Later", {"first": b"1"})
    a.send_files("b", {"second": b"2"})
    world.run(30)
    assert states(a) == ["waiting", "delivered"]
    assert status(a)["queues"] == [{"destination": "Later", "packets": 1, "bytes": 101}]
    assert "has been heard of" in obstacle(a, "later")

    later = world.node("later")
    world.wire(b, later)
    deliver(world, a)
    assert inbox(later) == {"a/first": b"1"}


def test_files_go_round_a_node_that_keeps_none_while_packets_go_through_it(world):
    a, old, z = world.chain(world.node("a"), world.node("old", has_store=False), world.node("z"))
    a.send_files("z", {"data": b"x"})
    a.send_files("old", {"data": b"x"})
    flow = world.flow(a, z).send(5)
    world.run(20)
    assert flow.each_arrived_once()
    assert states(a) == ["waiting", "waiting"]
    assert "takes no files" in obstacle(a, "old")

    world.chain(a, world.node("b"), world.node("c"), z)
    world.run(10)
    assert states(a) == ["delivered", "waiting"]
    assert not old.node.drops


def test_the_same_file_sent_again_after_a_restart_is_a_new_one_and_is_kept_beside(world):
    a, b = world.line("ab")
    for _ in range(2):
        a.send_files("b", {"log.csv": b"same"})
        deliver(world, a)
        a.wipe()
        a.start()
    assert inbox(b) == {"a/log.csv": b"same", "a/log (2).csv": b"same"}


# By mobile


def test_a_files_state_shows_where_it_is(world):
    west, west_gw, bus, east_gw, east = world.ferry()
    west_gw.crash()
    world.run(5)
    west.send_files("east", {"data": bytes(MB)})
    world.run(5)
    assert (states(west), transfers(west)[0]["bytes_here"]) == (["waiting"], MB)
    west_gw.start()
    world.run(5)
    assert (states(west), transfers(west)[0]["bytes_here"]) == (["underway"], 0)
    assert obstacle(west_gw, "east") == "until a mobile calls"
    world.visit(bus, west_gw)
    world.visit(bus, east_gw)
    assert inbox(east)
    assert states(west) == ["underway"]
    assert west.disk.files("store/outgoing")
    world.visit(bus, west_gw)
    assert states(west) == ["delivered"]
    assert not west.disk.files("store/outgoing")


@pytest.mark.parametrize("link_events", [True, False])
def test_contacts_cut_short_resume_where_they_stopped(world, link_events):
    west, west_gw, bus, east_gw, east = world.ferry()
    for gateway in (west_gw, east_gw):
        world.wires[bus, gateway].bytes_per_second = 8 * MBIT
    content = world.random.randbytes(5 * MB)
    west.send_files("east", {"data": content})
    world.tour(bus, [west_gw, east_gw], 20, stay=1.0, travel=3.0, link_events=link_events)
    assert deliver(world, west) < 9 * 8
    assert inbox(east) == {"west/data": content}
    assert not events(west, ChunksLost)
    assert east.node.drops["duplicate"] * CHUNK_BYTES < 0.06 * len(content)


@pytest.mark.long
def test_a_short_contact_with_thousands_of_files_runs_full_and_the_rest_go_next_time(world):
    west, west_gw, bus, east_gw, east = world.ferry()
    world.wires[bus, west_gw].bytes_per_second = 8 * MBIT
    west.send_files("east", {f"{n}": bytes(1000) for n in range(2000)})
    world.run(10)
    world.visit(bus, west_gw, stay=1.0)
    assert 700 < queued(bus) < 1000
    world.tour(bus, [east_gw, west_gw], 5)
    deliver(world, west)
    assert len(inbox(east)) == 2000
    assert not events(west, ChunksLost)


def test_queries_about_many_small_files_take_little_of_a_slow_link(world):
    (west, west_gw), (_, east_gw) = world.cluster("west"), world.cluster("east")
    bus = world.mobile("bus")
    for gateway in (east_gw, west_gw) * 2:
        world.visit(bus, gateway, travel=100)
    world.wires[west, west_gw].bytes_per_second = 12_000
    west.send_files("east", {f"{n}": bytes(1000) for n in range(1000)})
    assert world.run_until(lambda: not queued(west), step=1) < 1.5 * MB / 12_000


def test_a_mobile_that_is_switched_off_on_every_trip_still_joins_the_clusters(world):
    (west, west_gw), (_, east_gw) = world.cluster("west"), world.cluster("east")
    bus = world.mobile("bus")
    west.send_files("east", {"data": b"readings"})
    for gateway in (west_gw, east_gw, west_gw, east_gw, west_gw):
        world.visit(bus, gateway)
        bus.crash()
        bus.start()
    assert has_receipts(west)


def test_a_power_cut_everywhere_costs_no_trip(world):
    west, west_gw, bus, east_gw, _ = world.ferry()
    for host in world.hosts:
        host.crash()
        host.start()
    west.send_files("east", {"data": b"readings"})
    for gateway in (west_gw, east_gw, west_gw):
        world.visit(bus, gateway)
    assert has_receipts(west)


@pytest.mark.parametrize("travel", [2.0, 600.0])
def test_a_lost_load_is_found_out_in_a_few_round_trips_and_only_it_is_sent_again(world, travel):
    (west, west_gw), (east, east_gw) = world.cluster("west"), world.cluster("east")
    bus = world.mobile("bus", quota_bytes=500_000)
    round_trip = 2 * (2 + travel)
    world.tour(bus, [west_gw, east_gw], 30, travel=travel)
    world.run(2 * round_trip - 1)
    content = world.random.randbytes(3 * MB)
    west.send_files("east", {"data": content})
    world.run(round_trip + 4)
    lost = queued(bus) * CHUNK_BYTES
    bus.wipe()
    bus.start()

    assert world.run_until(lambda: events(west, ChunksLost), 4.2 * round_trip) > round_trip / 2
    assert queued(west_gw) * CHUNK_BYTES > lost, "it did not wait for the rest to cross first"
    deliver(world, west, 10 * round_trip)
    assert inbox(east) == {"west/data": content}
    assert 0 < lost == file_bytes_sent(west) - len(content)


def test_whole_files_lost_with_a_mobile_come_by_its_replacement(world):
    west, west_gw, bus, east_gw, east = world.ferry()
    west.send_files("east", {f"{n}": bytes(100) for n in range(20)})
    world.visit(bus, west_gw)
    bus.crash()
    world.run(300)
    world.tour(world.mobile("boat"), [west_gw, east_gw], 20)
    assert deliver(world, west) < 7 * 8
    assert len(inbox(east)) == 20


def test_a_lost_receipt_is_given_again_and_the_file_is_not(world):
    west, west_gw, bus, east_gw, east = world.ferry()
    west.send_files("east", {"data": bytes(MB)})
    world.visit(bus, west_gw)
    world.visit(bus, east_gw)
    bus.wipe()
    bus.start()
    world.tour(bus, [west_gw, east_gw], 5)
    deliver(world, west)
    assert list(inbox(east)) == ["west/data"]
    assert file_bytes_sent(west) == MB


def test_a_mobile_that_is_merely_very_late_causes_no_resending(world):
    west, west_gw, bus, east_gw, _ = world.ferry()
    west.send_files("east", {"data": bytes(MB)})
    world.visit(bus, west_gw, travel=1000)
    world.tour(bus, [east_gw, west_gw], 5)
    deliver(world, west)
    assert file_bytes_sent(west) == MB


def test_two_mobiles_share_a_file_and_neither_load_is_taken_for_lost(world):
    west, west_gw, bus, east_gw, _ = world.ferry(quota_bytes=400_000)
    boat = world.mobile("boat", quota_bytes=400_000)
    world.tour(bus, [west_gw, east_gw], 30)
    world.tour(boat, [east_gw, west_gw], 30, travel=3.0)
    world.run(25)
    west.send_files("east", {"data": bytes(5 * MB)})
    deliver(world, west)
    assert min(file_bytes_sent(bus), file_bytes_sent(boat)) > MB
    assert file_bytes_sent(west) == 5 * MB


def test_a_file_whose_mobile_changes_its_route_goes_back_and_takes_another(world):
    west, west_gw, bus, east_gw, east = world.ferry()
    west.send_files("east", {"data": bytes(MB)})
    world.tour(bus, [west_gw], 100)
    world.tour(world.mobile("boat"), [west_gw, east_gw], 50, start=30)
    deliver(world, west)
    assert list(inbox(east)) == ["west/data"]
    assert stores_become_empty(world)


def test_a_file_waits_at_the_far_gateway_for_a_node_that_is_off(world):
    west, west_gw, bus, east_gw, east = world.ferry()
    east.crash()
    world.tour(bus, [east_gw, west_gw], 30)
    world.run(20)
    west.send_files("east", {"data": bytes(MB)})
    world.run(100)
    assert queued(east_gw) * CHUNK_BYTES >= MB
    east.start()
    deliver(world, west)
    assert file_bytes_sent(west) == MB


def test_a_file_arrives_though_acks_are_lost_for_a_while(world):
    a, b = world.line("ab", bytes_per_second=8 * MBIT)
    a.send_files("b", {"data": bytes(2 * MB)})
    world.run(0.5)
    receive_datagram, a.receive_datagram = a.receive_datagram, lambda *_: None
    world.run(5)
    a.receive_datagram = receive_datagram
    deliver(world, a)
    assert list(inbox(b)) == ["a/data"]


# Full stores


def test_a_small_quota_is_kept_and_takes_more_trips(world):
    west, west_gw, bus, east_gw, _ = world.ferry(quota_bytes=300_000)
    west.send_files("east", {"data": bytes(3 * MB)})
    world.tour(bus, [west_gw, east_gw], 20)
    used = []
    world.run_until(lambda: used.append(status(bus)["store"]["bytes"]) or has_receipts(west))
    assert 240_000 < max(used) <= 300_000
    assert file_bytes_sent(west) == 3 * MB


def test_a_full_gateway_pushes_back_to_the_source(world):
    west, west_gw = world.chain(
        world.node("west", "west"), world.gateway("west-gw", "west", quota_bytes=500_000)
    )
    (_, east_gw), bus = world.cluster("east"), world.mobile("bus")
    for gateway in (east_gw, west_gw):
        world.visit(bus, gateway)
    west.send_files("east", {"data": bytes(3 * MB)})
    world.run(20)
    assert transfers(west)[0]["bytes_here"] > 2.5 * MB
    assert obstacle(west, "east") == "the way ahead is full"
    world.tour(bus, [west_gw, east_gw], 2)
    deliver(world, west)


def test_stores_that_are_all_full_of_chunks_for_each_other_do_not_deadlock(world):
    small = {"quota_bytes": 100_000}
    west, east = world.node("west", "west"), world.node("east", "east")
    gateways = [world.gateway(f"{side}-gw", side, **small) for side in ("west", "east")]
    world.wire(west, gateways[0])
    world.wire(east, gateways[1])
    for gateway in gateways:  # all the quota for normal files goes to names that never answer
        for number, size in enumerate((80_000, 4_000)):
            assert gateway.send_files(f"nobody{number}", {"data": bytes(size)})
    west.send_files("east", {"data": bytes(MB)})
    east.send_files("west", {"data": bytes(MB)})
    world.tour(world.mobile("bus", **small), gateways, 30)
    world.run_until(lambda: has_receipts(west) and has_receipts(east))


def test_other_files_and_receipts_pass_stores_that_are_full_of_chunks_for_a_dead_node(world):
    west, west_gw, bus, east_gw, east = world.ferry(quota_bytes=300_000)
    dead = world.node("dead", "east")
    world.wire(dead, east_gw)
    world.tour(bus, [east_gw, west_gw], 40)
    world.run(8)
    dead.crash()
    east_gw.disk.capacity_bytes = east_gw.disk.used_bytes() + 2 * MB
    west.send_files("dead", {"data": bytes(5 * MB)})
    world.run(120)
    assert status(bus)["store"]["bytes"] > 240_000
    west.send_files("east", {"there": bytes(50_000)})
    east.send_files("west", {"back": b"3"})
    world.run(60)
    assert states(west) + states(east) == ["underway", "delivered", "delivered"]


def test_a_relay_with_a_full_disk_says_so_and_passes_a_file_in_the_space_that_it_has(world):
    a, b, _c = world.line("abc")
    b.disk.capacity_bytes = 0
    before = b.disk.used_bytes()
    a.send_files("c", {"data": bytes(MB)})
    deliver(world, a)
    assert "disk is full" in status(b)["store"]["trouble"]
    assert b.disk.used_bytes() == before
    b.disk.capacity_bytes = float("inf")
    world.run(2)
    assert [event.is_bad for event in events(b, StoreNews)] == [True, False]


def test_disks_that_are_all_full_of_chunks_for_each_other_do_not_deadlock(world):
    west, west_gw, bus, east_gw, east = world.ferry()
    sides = {west: [east], east: [west]}
    for sender, gateway in ((west, east_gw), (east, west_gw)) * 2:
        sides[sender].append(world.node(f"node{len(world.hosts)}", gateway.settings.cluster))
        world.wire(sides[sender][-1], gateway)
    for host in (west_gw, bus, east_gw):
        host.disk.capacity_bytes = host.disk.used_bytes() + MB
    for gateway in (west_gw, east_gw, west_gw):
        world.visit(bus, gateway)
    for sender, receivers in sides.items():
        for receiver in receivers:
            sender.send_files(receiver.settings.name, {"data": bytes(MB)})
    world.tour(bus, [east_gw, west_gw], 30, start=5)
    world.run_until(lambda: has_receipts(west) and has_receipts(east), 240)


def test_a_file_goes_round_a_relay_whose_disk_fails_to_its_last_chunk(world):
    a, b, z = world.line("abz")
    world.chain(a, world.node("c"), world.node("d"), z)
    world.run(5)
    b.disk.is_failing = True
    a.send_files("z", {"data": bytes(MB)})
    assert deliver(world, a) < 10


def test_a_file_goes_by_a_rarer_mobile_while_the_usual_gateways_disk_fails(world):
    west, west_gw, bus, east_gw, _ = world.ferry()
    spare = world.gateway("spare-gw", "west")
    world.wire(west, spare)
    world.tour(bus, [west_gw, east_gw], 50)
    world.tour(world.mobile("boat"), [spare, east_gw], 20, travel=10)
    world.run(60)
    west_gw.disk.is_failing = True
    west.send_files("east", {"data": bytes(MB)})
    assert deliver(world, west) < 60


def test_a_credit_report_counts_though_one_for_another_destination_overtook_it(world):
    a, b, c = world.line("abc", jitter=0.05, loss=0.2)
    world.wire(b, world.node("d"), bytes_per_second=MBIT)
    world.wires[b, c].bytes_per_second = MBIT
    for _ in range(5):
        for name in "cd":
            a.send_files(name, {"data": bytes(400_000)})
        deliver(world, a, 120)


def test_queries_about_files_that_are_stuck_leave_a_slow_link_to_others(world):
    a, b = world.line("ab")
    b.disk.write("inbox", [(0, b"in the way")])
    a.send_files("b", {f"{n}": b"x" for n in range(400)})
    world.run(10)
    world.wires[a, b].bytes_per_second = 2400
    world.run(30)
    a.send_files("b", {"new": bytes(1000)})
    world.run_until(lambda: not queued(a), 20)


def test_a_receipt_passes_a_relay_whose_disk_has_stopped_working(world):
    west, west_gw, bus, east_gw, _ = world.ferry()
    west.send_files("east", {"data": b"readings"})
    world.visit(bus, west_gw)
    world.visit(bus, east_gw)
    west_gw.disk.is_failing = True
    world.visit(bus, west_gw)
    assert has_receipts(west)
    assert "Input/output error" in status(west_gw)["store"]["trouble"]


def test_a_disk_that_fails_for_a_while_loses_nothing(world):
    a, b, c = world.line("abc", bytes_per_second=8 * MBIT)
    content = world.random.randbytes(3 * MB)
    a.send_files("c", {"data": content})
    for host in (a, b, c):
        world.run(0.5)
        host.disk.is_failing = True
        world.run(5)
        host.disk.is_failing = False
    deliver(world, a)
    assert inbox(c) == {"a/data": content}
    assert stores_become_empty(world)


def test_a_file_too_large_for_the_receiver_waits_at_its_sender_and_lets_others_by(world):
    a, _, c = world.line("abc", bytes_per_second=8 * MBIT)
    c.disk.capacity_bytes = c.disk.used_bytes() + MB
    a.send_files("c", {"large": bytes(3 * MB), "small": b"x"})
    world.run(30)
    assert states(a) == ["underway", "delivered"]
    assert "no room" in transfers(a)[0]["reason"]
    assert file_bytes_sent(a) < 0.5 * MB
    c.disk.capacity_bytes = float("inf")
    deliver(world, a)
    assert len(inbox(c)["a/large"]) == 3 * MB
    assert not events(a, ChunksLost)


# Cancellation, damage and expiry


def test_cancelling_clears_a_file_from_every_store_on_its_route(world):
    west, west_gw, bus, east_gw, east = world.ferry(quota_bytes=300_000)
    (transfer,) = west.send_files("east", {"data": bytes(2 * MB)})
    for gateway in (west_gw, east_gw, west_gw):
        world.visit(bus, gateway)
    assert world.leftovers().keys() == {"west", "west-gw", "bus", "east"}
    west.cancel(transfer)
    world.tour(bus, [east_gw, west_gw], 5)
    assert stores_become_empty(world)
    assert states(west) == ["cancelled"]
    assert not inbox(east)


def test_a_cancellation_that_comes_too_late_is_not_shown_as_one(world):
    west, west_gw, bus, east_gw, _ = world.ferry()
    (transfer,) = west.send_files("east", {"data": b"readings"})
    world.visit(bus, west_gw)
    west.cancel(transfer)
    world.tour(bus, [east_gw, west_gw], 5)
    assert stores_become_empty(world)
    assert states(west) == ["delivered"]


def test_a_cancelled_file_that_never_left_causes_no_traffic(world):
    a = world.node("a")
    (transfer,) = a.send_files("typo", {"data": b"readings"})
    a.cancel(transfer)
    world.run(1)
    assert not leftovers(a)
    world.run(10)
    assert a.node.deadline == float("inf")


def test_a_corrupted_copy_is_never_delivered_and_its_sender_says_so(world):
    a, b = world.line("ab")
    a.send_files("b", {"data": bytes(MB)})
    (name,) = a.disk.names("store/outgoing")
    a.disk.write(f"store/outgoing/{name}", [(500_000, b"rot")])
    world.run(40)
    assert not inbox(b)
    assert (states(a), "damaged" in transfers(a)[0]["reason"]) == (["failed"], True)
    assert len(a.disk.files("returned")["b/data.damaged"]) == MB
    assert stores_become_empty(world)


def test_what_a_vanished_sender_left_behind_is_dropped_after_ninety_days(world):
    west, west_gw, bus, east_gw, east = world.ferry(quota_bytes=300_000)
    west.send_files("east", {"data": bytes(MB)})
    for gateway in (west_gw, east_gw):
        world.visit(bus, gateway)
    for host in world.hosts:
        for interface in list(host.up_interfaces):
            host.set_down(interface)
    world.run(89 * DAY)
    assert {"west-gw", "east"} <= world.leftovers().keys()
    world.run(3 * DAY)
    assert world.leftovers().keys() == {"west"}
    assert "abandoned" in west_gw.node.drops.keys() & east.node.drops.keys()
