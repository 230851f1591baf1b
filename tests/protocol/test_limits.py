"""What a node does beyond each documented limit that no other test reaches."""

from ipaddress import ip_address, ip_interface, ip_network
from math import inf

import pytest

from ferryd.protocol.common.names import MAX_NAME_BYTES, node_id
from ferryd.protocol.common.settings import Role
from ferryd.protocol.forwarding import ack_filter, egress
from ferryd.protocol.forwarding.modes import policy
from ferryd.protocol.forwarding.modes.tolls import Tolls
from ferryd.protocol.forwarding.unresolved import MAX_ADDRESSES
from ferryd.protocol.link import arq_receiver, heard_table
from ferryd.protocol.link import neighbours as neighbour_table
from ferryd.protocol.link.congestion_window import DelayWindow
from ferryd.protocol.output import OutputBuffer
from ferryd.protocol.radio import interface as radio
from ferryd.protocol.routing import directory
from ferryd.protocol.routing.directory import Directory, Entry, Metric, NodeDescription
from ferryd.protocol.security import handshake
from ferryd.protocol.tunnel import send_buffer
from ferryd.protocol.tunnel.frames import encode_parts
from ferryd.protocol.tunnel.path import MAX_INCOMPLETE_PAYLOADS
from ferryd.protocol.wire.codec import MIN_LINK_MTU
from ferryd.protocol.wire.frames import Message, MessageType
from ferryd.protocol.wire.packet import MAX_HOPS, Packet
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.scheduler.routing.contact_history import MAX_PEERS
from support.sim.network import TCP, Channel, ip, ip_packet, link_of, neighbours, status
from support.sim.tunnels import path_profile, tunnel

MEMORY_BYTES = 1_000_000  # bytes of queue memory, few enough for a test to fill quickly


def held_bytes(host):
    memory = host.node._packets._buffers
    return memory.queued_bytes + memory.unresolved.waiting.size


def inject_packet(host, to, payload=b"x" * 1000, **fields):
    """Send a packet straight onto the host's link, like a neighbour that ignores flow control."""
    packet = Packet(payload, host.clock, host.clock + 60, node_id(to), node_id("origin"), **fields)
    link_of(host).send_message(MessageType.PACKET, packet.encode(host.clock))


def test_large_packets_cannot_overfill_the_memory_by_evicting_another_flows_small_ones(world):
    one, other = world.chain(world.node("a", memory_bytes=MEMORY_BYTES), world.node("b"))
    world.run(1)
    world.flow(one, other, size=28).send(2000)
    world.flow(one, other, size=9000).send(1000)
    assert 0.75 * MEMORY_BYTES < held_bytes(one) <= 0.8 * MEMORY_BYTES
    assert one.node.queued() + one.node.drops["queue_full"] == 3000


def test_a_neighbour_that_ignores_its_credit_gets_a_further_quarter_of_the_memory(world):
    one, other = world.chain(world.node("a"), world.node("b", memory_bytes=MEMORY_BYTES))
    world.run(1)
    for _ in range(200):
        inject_packet(one, "far", bytes(9000))
    world.run(1)
    assert 1.25 * MEMORY_BYTES < held_bytes(other) < 1.26 * MEMORY_BYTES
    assert other.node.queued() + other.node.drops["queue_full"] == 200


def test_unknown_addresses_get_half_the_memory_and_only_so_many_queues(world):
    scanner, flooder = world.node("a"), world.node("b", memory_bytes=MEMORY_BYTES)
    for number in range(MAX_ADDRESSES + 5):
        scanner.send(ip_packet(ip(scanner), ip_address("10.78.0.0") + number))
        flooder.send(ip_packet(ip(flooder), "10.78.0.1"))
    assert (scanner.node.queued(), scanner.node.drops) == (MAX_ADDRESSES, {"unknown_address": 5})
    assert 0.49 * MEMORY_BYTES < held_bytes(flooder) <= 0.5 * MEMORY_BYTES


@pytest.mark.parametrize(
    ("packet", "reason"),
    [({"hops": MAX_HOPS - 1}, "hop_limit"), ({"payload": bytes(65536)}, "malformed")],
)
def test_a_packet_that_has_gone_too_far_or_is_too_long_is_not_relayed(world, packet, reason):
    one, other, last = world.line("abc")
    inject_packet(one, "c", **packet)
    inject_packet(one, "c", bytes(65535), hops=MAX_HOPS - 2, sequence=1)
    world.run(1)
    assert (other.node.drops, len(last.delivered)) == ({reason: 1}, 1)


def test_a_relayed_packet_that_is_no_ip_packet_can_enter_a_tunnel(world):
    one, boat = world.chain(world.node("a"), world.node("boat"))
    _, hub, _ = tunnel(world, path_profile(10, 10), ends=(boat, world.node("hub")), settle=1)
    inject_packet(one, "hub", b"\x45")
    world.run(1)
    assert [packet for _, packet in hub.delivered] == [b"\x45"]


def test_a_links_window_stops_at_two_megabytes():
    window = DelayWindow()
    for now in range(100):
        window.acknowledged(now, int(window.size), int(window.size), queue_delay=0, rtt=1)
    assert window.size == pytest.approx(2e6, rel=0.05)


@pytest.mark.parametrize(
    ("size", "most"), [(1, arq_receiver.MAX_PIECES), (1000, arq_receiver.MAX_PIECE_BYTES // 1000)]
)
def test_the_oldest_fragments_are_evicted(size, most):
    output = OutputBuffer()
    reassembler = arq_receiver.Reassembler(output)
    for number in range(most + 3):
        reassembler.accept(Message(number, MessageType.PACKET, bytes(size), 0, 2))
    assert output.drops == {"table_full": 3}
    assert reassembler.accept(Message(3, MessageType.PACKET, b"", 1, 2))
    assert not reassembler.accept(Message(2, MessageType.PACKET, b"", 1, 2))


def test_the_quietest_sender_is_no_longer_checked_for_duplicates():
    output = OutputBuffer()
    last_node = egress.Egress(output)
    for origin in (*range(egress.MAX_STREAMS), 0, egress.MAX_STREAMS, 0, 1):
        last_node.accept(Packet(b"x", 0, inf, origin=origin.to_bytes(6)))
    assert output.drops == {"duplicate": 2}


def test_a_full_directory_takes_no_new_node_and_the_known_nodes_carry_on(world):
    one, other = world.line("ab")
    for number in range(directory.MAX_ENTRIES):
        node = NodeDescription(f"n{number}", Role.NODE, "far", (), (), {})
        link_of(one).send_message(
            MessageType.ENTRY, Entry(node, (1, b"boot"), 0, node.encode()).encode(0)
        )
    world.run(1)
    flow = world.flow(other, one).send(5)
    world.run(1)
    assert len(status(other)["directory"]) == directory.MAX_ENTRIES
    assert other.node.drops == {"table_full": 2}
    assert flow.each_arrived_once()


def test_the_metric_that_has_been_unchanged_longest_is_withdrawn():
    tolls, nodes = Tolls(b"", Directory(), is_gateway=True), range(directory.MAX_METRICS + 1)
    for node in nodes:
        tolls._advertise(Metric.TOLL, node, 1.0)
    assert [node for _, node in tolls.metrics] == list(nodes[1:])


def test_the_entry_of_a_node_at_every_limit_is_one_that_others_accept(world):
    class Neighbour:
        is_contact, measures_own_rate, known_rate = False, False, 0.0

        def __init__(self, number):
            self.neighbour = number.to_bytes(6)
            self.interface, self.carries = "air", CargoClass.BULK

    flooding = world.gateway(
        "n" * MAX_NAME_BYTES,
        "c" * MAX_NAME_BYTES,
        addresses=tuple(ip_interface(f"fd77::{n + 1}/64") for n in range(16)),
        subnets=tuple(ip_network(f"fd78:{n}::/64") for n in range(16)),
    ).node._flooding
    flooding._survey._links = [Neighbour(number) for number in range(300)]
    flooding.advertise_metrics(
        {(Metric.TOLL, n.to_bytes(6)): 1.0 for n in range(directory.MAX_METRICS)}
    )
    for number in range(MAX_PEERS):
        flooding._survey.history.arrived(0, number.to_bytes(6))
    decoded = Entry.decode(0, flooding._issue(0, flooding._describe_self(0)).encode(0)).node
    assert len(decoded.contacts) == MAX_PEERS
    assert len(decoded.links) > 200


@pytest.mark.parametrize(("mtu", "most"), [(MIN_LINK_MTU, 30), (1500, radio.MAX_LINKS)])
def test_an_interface_takes_only_so_many_neighbours(world, mtu, most):
    gateway = world.gateway("g" * MAX_NAME_BYTES, "g")
    mobiles = [world.mobile(f"m{number}", has_store=False) for number in range(most + 2)]
    world.join(Channel(name="air", mtu=mtu), gateway, *mobiles)
    for mobile in mobiles:  # out of each other's range, which saves the test much time
        mobile.transmit = lambda datagram, by=mobile: world.at(
            world.now + 0.001, gateway.receive_datagram, "air", by.address, datagram.data
        )
    world.run_until(lambda: len(neighbours(gateway)) == most, timeout=5, step=0.05)
    world.run(0.3)
    assert len(neighbours(gateway)) == most
    assert gateway.node.drops["table_full"]


def test_status_forgets_the_neighbour_that_has_been_absent_longest(world, monkeypatch):
    monkeypatch.setattr(neighbour_table, "MAX_ABSENT", 2)
    gateway = world.gateway("gw", "g")
    for name in "abc":
        world.visit(world.mobile(name), gateway, stay=0.3, travel=0.1)
    assert [each["name"] for each in status(gateway)["neighbours"]] == ["b", "c"]


def test_the_oldest_heard_node_and_a_handshake_in_the_middle_are_evicted(world):
    table = heard_table.HeardTable()
    first, second, *_ = [table.heard(n) for n in range(heard_table.MAX_HEARD + 1)]
    assert table.heard(1) is second
    assert table.heard(0) is not first

    handshakes = handshake.Handshakes(world.node("a").node._identity, 1400)
    indexes = []
    for _ in range(handshake.MAX_HALF_OPEN + 1):
        handshakes.initiate(0, node_id("b"), bytes(12), world.key)
        indexes.append(list(handshakes)[-1])
    assert (
        list(handshakes)
        == indexes[: handshake.KEPT_HALF_OPEN] + indexes[handshake.KEPT_HALF_OPEN + 1 :]
    )


def test_the_oldest_parts_on_a_path_are_evicted(world):
    boat, hub, _ = tunnel(world, path_profile(10, 10), settle=1)
    for _ in range(MAX_INCOMPLETE_PAYLOADS + 3):
        link_of(boat).paths[0].send_unacked(encode_parts(bytes(20), limit=15)[0])
    flow = world.flow(boat, hub).send()
    world.run(1)
    assert hub.node.drops == {"incomplete": 3}
    assert flow.each_arrived_once()


def test_a_tunnel_whose_far_end_falls_behind_leaves_packets_queued(world, monkeypatch):
    monkeypatch.setattr(send_buffer, "MAX_SEGMENTS", 4)
    boat, hub, _ = tunnel(world, path_profile(10, 100), settle=1)
    flow = world.flow(boat, hub).send(30)
    world.run(0.09)
    assert len(flow.numbers) == 4
    world.run_until(flow.each_arrived_once, timeout=2)


def test_the_acks_of_further_flows_pass_as_they_come():
    passed = []
    acks = ack_filter.AckFilter(OutputBuffer(), lambda _, packet: passed.append(packet))
    for number in (1, 2):
        for port in range(ack_filter.MAX_FLOWS + 3):
            head = ip_packet("10.77.0.1", "10.77.0.2", size=28, port=port, protocol=TCP)
            acks.add(0, head + number.to_bytes(4) + b"\x50\x10" + bytes(6), spacing=1)
    assert len(passed) == ack_filter.MAX_FLOWS + 2 * 3


def test_packets_for_one_destination_too_many_are_counted(world, monkeypatch):
    monkeypatch.setattr(policy, "MAX_ENTRIES", 2)
    one, other = world.line("ab")
    for name in "xyz":
        inject_packet(one, name)
    world.run(1)
    assert (other.node.queued(), other.node.drops) == (2, {"table_full": 1})
