"""What happens when each counter on the wire runs out. Each test starts just before that."""

import pytest

from ferryd.protocol.common.events import (
    CloseReason,
    LinkBegan,
    LinkEnded,
    RoutesLearnt,
    VersionsSpent,
)
from ferryd.protocol.common.settings import TunnelMode
from ferryd.protocol.routing.directory import Entry
from ferryd.protocol.security import session
from ferryd.protocol.security.session import LAST_NUMBER
from ferryd.protocol.tunnel import link as tunnel_link
from ferryd.protocol.tunnel.frames import NUMBER_WRAP, SEEDS
from ferryd.protocol.wire.frames import CLOCK_WRAP, MessageType
from ferryd.protocol.wire.packet import MAX_SEQUENCE
from ferryd.scheduler.mobility.itinerary import Itinerary
from support.sim.flights import route
from support.sim.network import events, link_of, problems
from support.sim.tunnels import path_profile, tunnel

LAST_IN_FOUR_BYTES = (1 << 32) - 1  # the highest value of a 32-bit counter


def close_reasons(host):
    return [event.why for event in events(host, LinkEnded)]


def all_arrive_in_order(world, source, sink, seconds=2):
    flow = world.flow(source, sink).send_steadily(200, 1)
    world.run(seconds)
    return flow.numbers == list(range(200))


@pytest.mark.parametrize(("part", "counter"), [("session", "sent"), ("_sender", "next_number")])
def test_a_radio_link_ends_and_begins_anew_at_its_last_number(world, monkeypatch, part, counter):
    one, other = world.line("ab")
    monkeypatch.setattr(getattr(link_of(one), part), counter, LAST_NUMBER - 5)
    assert all_arrive_in_order(world, one, other, seconds=3)
    assert close_reasons(one) == [CloseReason.KEYS_SPENT]


@pytest.mark.parametrize("start", [session.REKEY_DATAGRAMS - 5, LAST_NUMBER - 5])
def test_a_path_gets_new_keys_and_no_counter_is_used_twice(world, start):
    boat, hub, (channel,) = tunnel(world, path_profile(10, 10), settle=1)
    headers, old = [], link_of(hub).paths[0].session
    channel.tap = lambda _, datagram: headers.append(datagram.data[:9])
    old.sent = start
    assert all_arrive_in_order(world, hub, boat, seconds=4)
    assert link_of(hub).paths[0].session is not old
    sealed = [header for header in headers if header[0] == 7]
    assert len(set(sealed)) == len(sealed)


def test_a_tunnels_link_ends_and_begins_anew_at_its_last_segment(world, monkeypatch):
    monkeypatch.setattr(tunnel_link, "LAST_NUMBER", 150)
    boat, hub, _ = tunnel(world, path_profile(10, 10), settle=1)
    flow = world.flow(boat, hub, size=3000).send_steadily(60, 1)
    world.run(3)
    assert close_reasons(boat) == [CloseReason.KEYS_SPENT]
    assert flow.each_arrived_once()


def test_a_tunnels_link_ends_at_its_last_message_since_a_segment_may_hold_many_tickets(world):
    boat, hub, _ = tunnel(world, path_profile(10, 10), settle=1)
    link_of(boat)._send_buffer.next_number = link_of(hub)._receive_buffer._newest_message = (
        LAST_NUMBER - 5
    )
    assert all_arrive_in_order(world, boat, hub, seconds=3)
    assert close_reasons(boat) == [CloseReason.KEYS_SPENT]


@pytest.mark.parametrize(("mode", "redundancy"), [(TunnelMode.ADAPTIVE, 0), (TunnelMode.AIMD, 1)])
def test_a_tunnels_short_numbers_wrap_under_loss(world, monkeypatch, mode, redundancy):
    boat, hub, _ = tunnel(world, path_profile(10, 10, loss=0.05), mode=mode, redundancy=redundancy)
    ours, theirs = link_of(boat), link_of(hub)
    monkeypatch.setattr(ours._send_buffer, "next_number", NUMBER_WRAP - 50)
    monkeypatch.setattr(theirs._receive_buffer, "_newest_message", NUMBER_WRAP - 50)
    if mode is TunnelMode.ADAPTIVE:
        coder, windows = ours._sender._fec, []
    else:
        coder, windows = ours._sender, list(ours._sender._windows.values())
        assert windows
    monkeypatch.setattr(coder, "_seed", SEEDS - 2)
    for window in windows:
        window._block, window._sizes = NUMBER_WRAP - 5, {}
        theirs._block_feedback._pending[theirs.paths[0]].newest_block = window._block
    assert all_arrive_in_order(world, boat, hub, seconds=4)
    assert all(each._block > NUMBER_WRAP and len(each._sizes) < 4 for each in windows)
    assert not close_reasons(boat)


@pytest.mark.parametrize("by_tunnel", [False, True])
def test_the_clock_in_acks_wraps_and_is_not_taken_for_a_queue(world, by_tunnel):
    one, other = world.node("a"), world.node("b")
    if by_tunnel:
        tunnel(world, path_profile(10, 10), ends=(one, other), settle=0)
    else:
        world.wire(one, other)
    other._clock_offset += -(other.clock + 2.5) % (CLOCK_WRAP / 1e6)
    world.run(2)
    flow, queues = world.flow(one, other).send_steadily(200, 1), []
    for _ in range(100):
        world.run(0.011)
        queues.append(link_of(one).queue_seconds)
    assert flow.each_arrived_once()
    assert max(queues) < 0.01


def test_a_stream_is_replaced_at_its_last_sequence_number(world):
    one, other = world.line("ab")
    world.flow(one, other).send()
    world.run(1)
    (queue,) = one.node._packets._policy.queues()
    queue.ingress._sequence, stream = MAX_SEQUENCE - 100, queue.ingress._stream
    assert all_arrive_in_order(world, one, other)
    assert queue.ingress._stream != stream
    assert not world.drops()


def test_the_serial_of_beacons_outgrows_four_bytes(world):
    one, other = world.node("a"), world.node("b")
    one.node._identity.last_serial = other.node._identity.last_serial = LAST_IN_FOUR_BYTES - 1
    world.wire(one, other)
    world.run(5)
    assert all_arrive_in_order(world, one, other)
    assert len(events(one, LinkBegan)) == 1


def test_the_serial_of_offers_begins_again(world):
    bus = world.mobile("bus", itinerary=Itinerary((route("r", "a b"),)))
    station = world.gateway("a", "a")
    bus.node.mobile_agent._serial = LAST_IN_FOUR_BYTES
    world.meet(bus, station, True)
    world.run(1)
    assert events(station, RoutesLearnt)


def test_a_node_whose_entry_has_no_version_left_says_so_and_issues_no_storm(world):
    one, other = world.line("ab")
    own = one.node._flooding._own_entry
    last = Entry(own.node, (LAST_IN_FOUR_BYTES, b"\xff" * 4), other.clock, own.encoded)
    link_of(other).send_message(MessageType.ENTRY, last.encode(other.clock))
    world.run(5)
    revision = one.node._directory.revision
    world.run(30)
    assert one.node._directory.revision == revision
    assert problems(one) == events(one, VersionsSpent) == [VersionsSpent("a")]
    assert all_arrive_in_order(world, one, other)
