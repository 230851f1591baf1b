"""Trains (TSO/GSO super-packets): TCP segments that travel under one set of headers."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet import IP, TCP, IPOption_NOP
from scapy.layers.inet6 import IPv6

from ferryd.protocol.common.drops import Drop
from ferryd.protocol.common.settings import Mode
from ferryd.protocol.forwarding.egress import Egress
from ferryd.protocol.link.base import Link
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.wire import train
from ferryd.protocol.wire.codec import RejectedError
from ferryd.protocol.wire.packet import MAX_SEQUENCE, Packet
from support.sim.batches import receive_in_batches
from support.sim.network import MBIT, World
from support.sim.trains import Trains, make_train
from support.sim.tunnels import path_profile, tunnel

V4 = IP(src="10.77.0.1", dst="10.77.0.2", id=0xFFFE, flags="DF")
NETWORKS = [V4, IP(src="10.77.0.1", dst="10.77.0.2", options=[IPOption_NOP()] * 4), IPv6()]
FAST = {"bytes_per_second": 200 * MBIT, "queue_bytes": 2_000_000}


def header(seq=2**32 - 100, flags="APFC"):
    return TCP(seq=seq % 2**32, ack=9, flags=flags, options=[("Timestamp", (1, 2))])


def stamped(segments, sequence=0):
    payload, shape = make_train(V4, header(), bytes(100 * segments), 100)
    packet = Packet(payload, 0.0, 9.0, b"there!", b"here!!", b"strm", sequence)
    packet.mark_as_train(shape)
    return packet


@given(
    st.sampled_from(NETWORKS),
    st.binary(min_size=1, max_size=200),
    st.integers(30, 99),
    st.booleans(),
)
def test_a_train_is_cut_into_the_packets_that_scapy_would_build(network, data, size, in_two_steps):
    whole, shape = make_train(network, header(), data, size)
    packets = train.split(whole, shape, 3 if in_two_steps else 1)
    if in_two_steps:
        packets = [
            single
            for part in packets
            for single in (train.split(part, shape, 1) if shape.count(part) > 1 else [part])
        ]
    assert len(packets) == shape.count(whole)
    for position, packet in enumerate(packets):
        flags = "A" + "C" * (position == 0) + "PF" * (position == len(packets) - 1)
        wanted = network / header(position * size - 100, flags) / data[position * size :][:size]
        if IP in wanted:
            wanted.id = (network.id + position) % 2**16
        assert packet == bytes(wanted)


@pytest.mark.parametrize("packet", [stamped(1), stamped(65), stamped(3, MAX_SEQUENCE - 1)])
def test_a_train_that_no_node_would_send_is_rejected(packet):
    with pytest.raises(RejectedError):
        Packet.decode_train(0.0, packet.encode(0.0))


def test_copies_that_were_cut_up_differently_deliver_each_segment_once():
    output = OutputBuffer()
    egress = Egress(output)
    for part in (*stamped(12).split(3)[::2], stamped(12), *stamped(12).split(4)):
        egress.accept(part)
    numbers = [n for p in output.take().packets for n in range(p.sequence, p.sequence + p.count)]
    assert sorted(numbers) == list(range(12))
    assert output.drops == {Drop.DUPLICATE: 18}


def test_trains_stay_whole_across_fast_hops_that_lose():
    world = World()
    west, _, east = world.line(["west", "relay", "east"], loss=0.01, **FAST)
    flow = Trains(world, west, east).send(40)
    world.run(1)
    assert flow.arrived() == flow.sent
    assert flow.longest >= 20


def test_a_relay_splits_trains_for_a_slow_link():
    world = World()
    west, relay, east = map(world.node, ["west", "relay", "east"])
    world.wire(west, relay, **FAST)
    world.wire(relay, east, bytes_per_second=2 * MBIT)
    world.run(5)
    assert Trains(world, west, relay).send(30).longest > 4  # so the first hop carries trains
    flow = Trains(world, west, east).send(1, segments=4)
    world.run(1)
    assert (flow.arrived(), flow.longest) == (flow.sent, 1)


def test_a_neighbour_that_has_not_offered_to_take_trains_gets_single_packets(monkeypatch):
    monkeypatch.setattr(Link, "note_trains", lambda _: None)  # as an earlier release skips it
    world = World()
    flow = Trains(world, *world.line(["west", "east"], **FAST)).send(15)
    world.run(1)
    assert (flow.arrived(), flow.longest) == (flow.sent, 1)


@pytest.mark.parametrize("mode", [mode for mode in Mode if mode is not Mode.CARRY])
def test_the_other_modes_split_trains(mode):
    world = World()
    west, east = world.chain(world.node("west", mode=mode), world.node("east", mode=mode), **FAST)
    world.run(5)
    flow = Trains(world, west, east).send(5)
    world.run(2)
    assert (flow.arrived(), flow.longest) == (flow.sent, 1)


@pytest.mark.parametrize("losses", [[0], [0.002], [0, 0.01]])
def test_a_tunnel_delivers_trains_in_order_from_batches_of_datagrams(losses):
    world = World()
    boat, hub = world.node("boat"), world.node("hub")
    tunnel(world, *(path_profile(200, 2, loss=loss) for loss in losses), ends=(boat, hub))
    lengths = receive_in_batches(world, hub)
    flow = Trains(world, boat, hub).send(40, spacing=0.01)
    world.run(1)
    assert flow.arrived() == flow.sent
    assert min(flow.longest, max(lengths)) > 5
    assert world.drops() <= {"spare_repair"}


def test_a_forged_or_replayed_datagram_spoils_no_other_in_its_batch():
    world = World()
    west, east = world.line(["west", "east"], **FAST)
    receive_in_batches(
        world, east, lambda batch: [batch[0][:-1] + bytes([batch[0][-1] ^ 1]), *batch, batch[0]]
    )
    flow = Trains(world, west, east).send(10)
    world.run(1)
    assert flow.arrived() == flow.sent
    assert east.node.drops[Drop.FORGED] == east.node.drops[Drop.REPLAYED] > 10


def test_no_segment_is_lost_or_doubled_when_a_next_hop_fails_with_trains_in_flight():
    world = World()
    source, upper, _, sink = world.diamond(**FAST)
    flow = Trains(world, source, sink).send(30)
    world.at(world.now + 0.001, setattr, world.wires[source, upper], "in_range", False)
    flow.send(20)
    world.run(4)
    assert flow.arrived(in_order=False) == flow.sent
    assert flow.longest > 1
