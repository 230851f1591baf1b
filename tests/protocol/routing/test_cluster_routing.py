"""Routing within a cluster, in virtual time."""

from ipaddress import ip_address

import pytest

from ferryd.protocol.common.events import AddressUsedTwice, NameUsedTwice
from support.sim.network import (
    MBIT,
    TCP,
    Channel,
    events,
    ip,
    ip_packet,
    packets_received,
    queued,
    status,
)


def grid(world, side, **properties):
    rows = [[world.node(f"n{r}{c}") for c in range(side)] for r in range(side)]
    for line in (*rows, *zip(*rows, strict=True)):
        world.chain(*line, **properties)
    world.run(3)
    return rows


def test_an_idle_route_adds_no_delay_to_that_of_its_links(world):
    first, *_, last = world.line("abcd", delay=0.001)
    flow = world.flow(first, last).send_steadily(20, seconds=2)
    world.run(3)
    assert flow.delays == pytest.approx([0.003] * 40, abs=1e-4)


def test_light_traffic_takes_a_shortest_route(world):
    rows = grid(world, 4, bytes_per_second=MBIT)
    flow = world.flow(rows[1][0], rows[1][3]).send_steadily(30, seconds=5)
    world.run(6)
    assert flow.each_arrived_once()
    assert sum(map(packets_received, world.hosts)) == 3 * 150


def test_nothing_strays_into_a_dead_end_however_long_the_queue(world):
    first, middle, last = world.line("abc", bytes_per_second=2 * MBIT)
    _, *spur = world.chain(middle, world.node("x"), world.node("y"))
    world.run(1)
    flow = world.flow(first, last).send(1000)
    world.run(8)
    assert flow.each_arrived_once()
    assert sum(map(packets_received, spur)) == 0


def test_two_routes_carry_their_sum_and_the_flow_stays_in_order(world):
    source, _, sink = world.line("abc", bytes_per_second=5 * MBIT)
    world.chain(source, world.node("d"), sink, bytes_per_second=5 * MBIT, delay=0.01)
    world.run(1)
    flow, start = world.flow(source, sink, size=1380).send(3000), world.now
    world.run(6)
    assert flow.mbit(start + 1, start + 3) > 8.7
    assert flow.numbers == list(range(3000))


def test_the_load_follows_the_capacity_beyond_the_first_hop(world):
    source, upper, lower, sink = world.diamond()
    world.wires[upper, sink].bytes_per_second = 6 * MBIT
    world.wires[lower, sink].bytes_per_second = 2 * MBIT
    flow, start = world.flow(source, sink, size=1380).send(3000), world.now
    world.run(4)
    assert flow.mbit(start + 1, start + 4) > 7


@pytest.mark.parametrize("relays", ["", "x"])
def test_a_very_slow_route_does_not_hold_up_a_fast_one(world, relays):
    source, _, sink = world.line("abc", bytes_per_second=10 * MBIT)
    *_, last, _ = world.chain(source, *map(world.node, relays), sink)
    world.wires[last, sink].bytes_per_second = 0.1 * MBIT
    world.run(1)
    flow = world.flow(source, sink).send_steadily(600, seconds=8)
    world.run(9)
    assert flow.each_arrived_once()
    assert max(flow.delays[1200:]) < 0.02


def test_a_longer_route_is_added_when_the_short_one_is_full(world):
    source, sink = world.line("ab", bytes_per_second=2 * MBIT)
    world.chain(source, world.node("x"), world.node("y"), sink, bytes_per_second=2 * MBIT)
    world.run(1)
    flow, start = world.flow(source, sink).send(2000), world.now
    world.run(6)
    assert flow.mbit(start + 1, start + 3) > 3.3
    assert flow.each_arrived_once()


def test_no_detour_is_taken_over_the_same_full_channel(world):
    source, bystander, sink = map(world.node, "abc")
    world.join(Channel(name="air", bytes_per_second=2 * MBIT), source, bystander, sink)
    world.run(1)
    flow = world.flow(source, sink).send(500)
    world.run(4)
    assert flow.each_arrived_once()
    assert packets_received(bystander) == 0


@pytest.mark.parametrize("hop", [0, 1])
def test_a_route_that_goes_silent_under_load_costs_a_moment_and_no_packet(world, hop):
    source, upper, _, sink = world.diamond(bytes_per_second=5 * MBIT)
    flow = world.flow(source, sink).send(3000)
    world.run(1)
    world.wires[upper, (source, sink)[hop]].in_range = False
    cut_at = world.now
    world.run(8)
    assert flow.mbit(cut_at + 0.5, cut_at + 2) > 4
    assert flow.each_arrived_once()


def test_a_flood_builds_no_long_queue_and_does_not_delay_other_flows(world):
    first, middle, last = world.line("abc")
    world.wires[middle, last].bytes_per_second = MBIT
    flood, start = world.flow(first, last).send_steadily(1200, seconds=6), world.now
    probe = world.flow(first, last, size=60).send_steadily(10, seconds=6)
    world.run(7)
    assert max(flood.delays) < 1.2
    assert max(flood.delays[-300:]) < 0.3
    assert flood.mbit(start + 1, start + 6) > 0.85
    assert probe.each_arrived_once()
    assert max(probe.delays) < 0.15
    assert first.node.drops["overload"] == len(flood.sent_at) - len(flood.numbers)


def test_a_burst_is_delivered_whole_even_if_it_takes_seconds(world):
    first, _, last = world.line("abc", bytes_per_second=2 * MBIT)
    flow = world.flow(first, last).send_steadily(10000, seconds=0.1)
    world.run(6)
    assert flow.each_arrived_once()


def test_sources_behind_one_bottleneck_share_it(world):
    one, relay, sink = world.line("abc")
    other, _ = world.chain(world.node("d"), relay)
    world.wires[relay, sink].bytes_per_second = 4 * MBIT
    early = world.flow(one, sink).send(3000)
    world.run(1)
    late, start = world.flow(other, sink).send(3000), world.now
    world.run(3)
    assert min(flow.mbit(start + 1, start + 3) for flow in (early, late)) > 1.6


@pytest.mark.parametrize("ecn", [0, 2])
def test_tcp_learns_of_a_standing_queue_by_a_mark_or_else_a_drop(world, ecn):
    one, other = world.line("ab", bytes_per_second=2 * MBIT)
    flow = world.flow(one, other, protocol=TCP, ecn=ecn).send(400)
    world.run(3)
    marked = sum(packet[1] == 3 for _, packet in flow.arrivals)
    dropped = one.node.drops["congestion"]
    assert (bool(marked), bool(dropped)) == (bool(ecn), not ecn)
    assert len(flow.numbers) + dropped == 400


def test_an_unreachable_destination_holds_up_no_other_and_its_packets_expire(world):
    source, relay, dead = world.line("abc")
    _, alive = world.chain(relay, world.node("d"))
    world.run(1)
    dead.crash()
    world.flow(source, dead).send(500)
    flow = world.flow(source, alive).send_steadily(50, seconds=5)
    world.run(12)
    assert flow.each_arrived_once()
    assert max(flow.delays) < 0.01
    assert source.node.drops["expired"] + relay.node.drops["expired"] == 500
    assert queued(source) == queued(relay) == 0


def test_packets_ride_out_a_short_fade(world):
    first, middle, last = world.line("abc")
    world.wires[middle, last].in_range = False
    flow = world.flow(first, last).send_steadily(20, seconds=5)
    world.run(5)
    world.wires[middle, last].in_range = True
    world.run(0.5)
    assert flow.each_arrived_once()


def test_what_cannot_be_routed_is_counted(world):
    host = world.node("a", lifetime_seconds=5)
    for packet in (b"", b"no packet" * 2, ip_packet(ip(host), "224.0.0.1")):
        host.send(packet)
    host.send(ip_packet(ip(host), "10.77.9.9"))
    assert status(host)["queues"] == [{"destination": "10.77.9.9", "packets": 1}]
    world.run(7)
    assert status(host)["drops"] == {"not_ip": 2, "not_unicast": 1, "unknown_address": 1}
    assert status(host)["queues"] == []


def test_a_scan_and_a_flood_of_unknown_addresses_do_not_push_out_real_data(world):
    one, other = world.node("a", memory_bytes=2_000_000), world.node("b")
    flow = world.flow(one, other).send(50)
    for number in range(3000):
        one.send(ip_packet(ip(one), ip_address("10.78.0.0") + number, size=60))
    for _ in range(3000):
        one.send(ip_packet(ip(one), "10.78.11.0"))
    assert queued(one) + one.node.drops["unknown_address"] == 6050
    assert queued(one) < 2000
    world.wire(one, other)
    world.run(1)
    assert flow.each_arrived_once()


def test_a_renamed_node_is_reached_at_its_old_address(world):
    source, old = world.line("ab")
    old.crash()
    world.run(10)
    new = world.node("c", addresses=old.settings.addresses)
    flow = world.flow(source, new).send(3)
    world.run(1)
    world.wire(source, new)
    world.run(1)
    flow.send()
    world.run(1)
    assert flow.each_arrived_once()


def test_an_address_used_twice_is_reported(world):
    one = world.node("a")
    world.wire(one, world.node("b", addresses=one.settings.addresses))
    world.run(1)
    assert events(one, AddressUsedTwice) == [AddressUsedTwice("10.77.0.1", ("a", "b"))]


def test_a_name_used_twice_is_reported_and_causes_no_storm(world):
    first, middle, _, last = world.line(["twin", "b", "c", "Twin"])
    frames = []
    world.wires[first, middle].tap = lambda *frame: frames.append(frame)
    world.run(60)
    assert events(first, NameUsedTwice)
    assert events(last, NameUsedTwice)
    assert len(frames) < 200


def test_restarts_are_not_taken_for_a_name_used_twice(world):
    hosts = world.line("abc")
    for host in hosts * 3:
        host.crash()
        host.start()
        world.run(0.3)
    assert not any(events(host, NameUsedTwice) for host in hosts)


def test_a_retired_node_is_forgotten_and_a_living_one_is_not(world):
    one, other, retired = world.line("abc")
    retired.crash()
    for _ in range(20):  # meet once in five days
        world.meet(one, other, False)
        other.set_down(world.wires[other, retired].name)
        world.run(5 * 86400)
        world.meet(one, other, True)
        world.run(2)
    assert [node["name"] for node in status(one)["directory"]] == ["a", "b"]
