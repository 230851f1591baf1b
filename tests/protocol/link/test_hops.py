"""Finding neighbours, and moving packets over one hop, in virtual time."""

from math import inf
from statistics import mean

import pytest

from ferryd.protocol.common.events import (
    CloseReason,
    LinkBegan,
    LinkEnded,
    NoLinkReason,
    RolesDoNotLink,
    SmallerFrames,
)
from ferryd.protocol.radio import link as radio_link
from ferryd.protocol.security import session
from ferryd.protocol.wire.codec import IP_AND_UDP_BYTES, MIN_LINK_MTU, DatagramKind
from support.sim.network import MBIT, Channel, World, events, neighbours, queued, status


def test_a_node_with_no_link_and_nothing_to_do_sets_no_timer(world):
    one, other = world.line("ab")
    one.set_down(world.wires[one, other].name)
    world.run(1)
    assert one.node.deadline == inf


@pytest.mark.parametrize("names", ["ab", "ba"])
def test_a_link_that_comes_up_carries_data_at_once(world, names):
    one, other = map(world.node, names)
    channel = world.wire(one, other, up=False)
    other.set_up(channel.name)
    flow = world.flow(one, other).send()
    world.run(30)
    one.set_up(channel.name)
    world.run(0.02)
    assert flow.each_arrived_once()


@pytest.mark.parametrize("seed", range(5))
def test_contacts_begin_and_end_with_no_link_event(seed):
    world = World(seed)
    (west, gateway), bus = world.cluster("west"), world.mobile("bus")
    world.visit(bus, gateway, travel=60 + seed / 7, link_events=False)
    assert [event.why for event in events(bus, LinkEnded)] == [CloseReason.SILENT]
    assert neighbours(gateway) == {"west"}

    flow = world.flow(west, bus).send()
    world.visit(bus, gateway, stay=0.25, travel=2.5, link_events=False)
    assert flow.each_arrived_once()
    assert neighbours(bus) == set()


@pytest.mark.parametrize("seed", range(3))
def test_hops_that_lose_duplicate_and_reorder_deliver_everything_once_and_in_order(seed):
    world = World(seed)
    first, *_, last = world.line("abcd", loss=0.2, duplication=0.1, jitter=0.003)
    flow = world.flow(first, last).send(1000)
    world.run(10)
    assert flow.numbers == list(range(1000))


def test_only_what_was_lost_is_sent_again(world):
    one, other = world.line("ab", loss=0.2, delay=0.02)
    sizes = []
    world.wires[one, other].tap = lambda _, datagram: sizes.append(len(datagram.data))
    flow = world.flow(one, other).send(1000)
    world.run(10)
    assert flow.each_arrived_once()
    assert sum(size > 1000 for size in sizes) < 1.1 * 1000 / 0.8


def test_lost_acks_leave_nothing_stuck_and_deliver_nothing_twice(world):
    source, _, _, sink = world.diamond()

    def drop_incoming(seconds):
        receive_datagram, source.receive_datagram = source.receive_datagram, lambda *_: None
        world.run(seconds)
        source.receive_datagram = receive_datagram

    flow = world.flow(source, sink).send_steadily(100, seconds=6)
    world.run(1)
    drop_incoming(3)
    world.run(8)
    assert flow.each_arrived_once()
    assert sink.node.drops["duplicate"] > 0
    assert not any(map(queued, world.hosts))


@pytest.mark.parametrize(
    ("mbit", "conditions"),
    [
        (0.25, {}),
        (5, {"delay": 0.1}),
        (5, {"delay": 0.05, "loss": 0.05}),
        (5, {"queue_bytes": 5000}),
    ],
)
def test_the_window_fills_a_link(world, mbit, conditions):
    one, other = world.line("ab", bytes_per_second=mbit * MBIT, **conditions)
    flow, start = world.flow(one, other, size=1380).send(round(800 * mbit)), world.now
    world.run(8)
    assert flow.mbit(start + 4, start + 8) > 0.8 * mbit * (1 - conditions.get("loss", 0))


def test_traffic_both_ways_fills_both_ways(world):
    one, other = world.line("ab", bytes_per_second=5 * MBIT)
    there = world.flow(one, other).send(4000)
    world.run(1)
    back, start = world.flow(other, one).send(3000), world.now
    world.run(4)
    assert min(flow.mbit(start + 1, start + 4) for flow in (there, back)) > 3.3


def test_almost_nothing_waits_below_the_scheduler(world):
    one, other = world.line("ab", bytes_per_second=5 * MBIT, queue_bytes=10**7)
    world.flow(one, other).send(4000)
    probe = world.flow(one, other, size=60).send_steadily(10, seconds=5)
    world.run(6)
    assert probe.each_arrived_once()
    assert max(probe.delays[5:]) < 0.025


def test_the_queue_below_the_scheduler_does_not_creep_up_under_endless_load(world):
    hosts = world.node("a", local_lifetime_seconds=300), world.node("b")
    one, other = world.chain(*hosts, bytes_per_second=MBIT, delay=0.05, queue_bytes=10**7)
    world.flow(one, other, size=1380).send(13000)
    probe = world.flow(one, other, size=60).send_steadily(1, seconds=150)
    world.run(151)
    assert mean(probe.delays[100:]) < 0.1  # the link's own delay, a packet, and the target


def test_a_link_of_9600_bits_a_second_with_long_delay_holds(world):
    one, other = world.line("ab", bytes_per_second=1200, delay=1.0)
    world.run(20)
    flow = world.flow(one, other, size=500).send_steadily(1, seconds=30)
    world.run(45)
    assert flow.each_arrived_once()
    assert not events(one, LinkEnded)


def test_a_packet_of_the_default_mtu_takes_one_datagram(world):
    one, other = world.line("ab")
    sizes = []
    world.wires[one, other].tap = lambda host, d: host is one and sizes.append(len(d.data))
    flow = world.flow(one, other, size=1380).send()
    world.run(0.0006)
    assert flow.each_arrived_once()
    assert [1380 < size <= 1500 - IP_AND_UDP_BYTES for size in sizes] == [True]


@pytest.mark.parametrize("mtu", [MIN_LINK_MTU, 576, 1280])
def test_large_packets_cross_a_small_lossy_link_whole(world, mtu):
    one, other = world.line(["a" * 63, "b" * 63], mtu=mtu, loss=0.1)
    flow = world.flow(one, other, size=9000).send(30)
    world.run(9)
    assert flow.each_arrived_once()
    assert {len(packet) for _, packet in flow.arrivals} == {9000}


def test_a_link_that_carries_less_than_its_mtu_is_detected(world):
    one, other = world.line("ab", carries_bytes=1000)
    flow = world.flow(one, other, size=1380).send(100)
    world.run(5)
    assert flow.each_arrived_once()
    assert 500 < events(one, SmallerFrames)[-1].datagram_bytes <= 1000 - IP_AND_UDP_BYTES


@pytest.mark.parametrize("which", [0, 1, 2])
def test_a_restarted_node_is_accepted_at_once_and_its_data_is_no_duplicate(world, which):
    hosts = world.line("abc")
    flow = world.flow(hosts[0], hosts[2]).send(50)
    world.run(20)
    hosts[which].crash()
    hosts[which].start()
    world.run(0.1)
    flow.send(50)
    world.run(0.1)
    assert flow.each_arrived_once()


def test_a_link_that_works_one_way_only_is_given_up_at_both_ends(world):
    one, other = world.line("ab")
    one.receive_datagram = lambda *_: None
    world.run(12)
    assert neighbours(one) == neighbours(other) == set()


def test_a_neighbour_that_shuts_down_says_so(world):
    one, other = world.line("ab")
    for datagram in other.node.shut_down(other.clock).datagrams:
        other.transmit(datagram)
    world.run(0.01)
    assert [event.why for event in events(one, LinkEnded)] == [CloseReason.SAID_GOODBYE]
    assert [(each["name"], each["up"]) for each in status(one)["neighbours"]] == [("b", False)]


def test_two_links_to_one_neighbour_are_both_used(world):
    one, other = world.line("ab", bytes_per_second=2 * MBIT)
    world.wire(one, other, bytes_per_second=2 * MBIT)
    flow, start = world.flow(one, other).send(2000), world.now
    world.run(3)
    assert flow.mbit(start + 1, start + 3) > 3.4
    assert len(status(one)["neighbours"]) == 1


def test_beacons_slow_down_while_nothing_changes_except_a_mobiles(world):
    (node, gateway), bus = world.cluster("west"), world.mobile("bus")
    world.meet(bus, gateway, True)
    world.run(30)
    senders = []
    for channel in world.wires.values():
        channel.tap = lambda host, d: d.data[0] == DatagramKind.BEACON and senders.append(host)
    world.run(60)
    assert 10 < senders.count(node) < 30
    assert senders.count(bus) >= 300


def test_after_a_long_idle_time_beacons_are_rare_yet_traffic_finds_a_dead_link_at_once(world):
    source, upper, _, sink = world.diamond()
    world.run(3600)
    beacons = []
    world.wires[source, upper].tap = lambda host, _: host is source and beacons.append(host)
    world.run(600)
    assert 10 <= len(beacons) <= 14
    world.wires[source, upper].in_range = False
    flow = world.flow(source, sink).send(100)
    world.run(2)
    assert flow.each_arrived_once()


def test_after_a_long_idle_time_a_newcomer_links_at_once_and_a_wrong_key_stays_diagnosed(world):
    one, other, newcomer = map(world.node, "abc")
    wrong_key_node = world.node("d", key=bytes(32))
    world.join(Channel(name="air"), one, other, newcomer, wrong_key_node)
    for absent in (newcomer, wrong_key_node):
        absent.set_down("air")
    world.run(3600)
    newcomer.set_up("air")
    world.run(0.1)
    assert neighbours(newcomer) == {"a", "b"}
    world.run(3600)
    wrong_key_node.set_up("air")
    for _ in range(40):
        world.run(5)
        assert wrong_key_node.node.trouble(wrong_key_node.clock, "air") is NoLinkReason.WRONG_KEY


def test_an_idle_lossy_link_stays_up(world):
    one, _ = world.line("ab", loss=0.2)
    world.run(3600)
    assert len(events(one, LinkBegan)) == 1


def test_a_mobile_links_with_gateways_only_and_says_so(world):
    node, gateway, bus = world.node("n"), world.gateway("gw", "default"), world.mobile("bus")
    world.join(Channel(name="air"), node, gateway, bus)
    world.run(600)
    assert neighbours(bus) == neighbours(node) == {"gw"}
    assert [event.peer for event in events(bus, RolesDoNotLink)] == ["n"]


def test_sessions_are_rekeyed_under_load_without_loss_or_any_event(world, monkeypatch):
    monkeypatch.setattr(session, "REKEY_DATAGRAMS", 200)
    one, other = world.line("ab", delay=0.01)
    kinds = []
    world.wires[one, other].tap = lambda _, datagram: kinds.append(datagram.data[0])
    flow = world.flow(other, one).send_steadily(200, seconds=15)
    world.run(16)
    assert kinds.count(DatagramKind.WELCOME) >= 3
    assert flow.each_arrived_once()
    assert [type(event) for _, event in one.events + other.events] == [LinkBegan] * 2


def test_a_link_ends_before_its_counter_could_wrap(world, monkeypatch):
    monkeypatch.setattr(radio_link, "LAST_NUMBER", 300)
    one, other = world.line("ab")
    flow = world.flow(one, other).send(1000)
    world.run(5)
    assert CloseReason.KEYS_SPENT in {event.why for event in events(one, LinkEnded)}
    assert flow.each_arrived_once()
