"""`carry` with so many blocked queues that it parks them on its waitlist."""

import pytest

from ferryd.protocol.common.settings import FlowWeight
from ferryd.protocol.forwarding.modes.carry import Carry
from ferryd.scheduler.routing.next_hop import MANY_QUEUES
from support.sim.fake_destinations import FakeDestinations
from support.sim.network import MBIT, World, queued

COUNT = 3 * MANY_QUEUES


def crowded(count=COUNT, **settings):
    world = World()
    source, relay, edge = world.node("source", **settings), world.node("relay"), world.node("edge")
    world.wire(source, relay, bytes_per_second=20 * MBIT)
    world.wire(relay, edge, bytes_per_second=10 * MBIT)
    fakes = FakeDestinations(edge, count)
    world.run(5)
    return world, source, relay, fakes


def send(source, fakes, each):
    for packet in fakes.packets(source) * each:
        source.send(packet)


def test_a_crowd_of_queues_keeps_the_slowest_link_full_until_all_is_through():
    world, source, _, fakes = crowded()
    send(source, fakes, 15)
    seconds = world.run_until(lambda: fakes.arrived.total() == 15 * COUNT, timeout=5, step=0.01)
    assert set(fakes.arrived.values()) == {15}
    assert 15 * COUNT * 1000 / seconds > 0.8 * 10 * MBIT
    assert not world.drops()


def test_queues_that_get_no_room_hold_up_no_others_and_go_on_when_they_do():
    world, source, relay, fakes = crowded()
    fakes.refuses = set(range(2 * MANY_QUEUES))
    send(source, fakes, 20)
    world.run(2)
    assert {fakes.arrived[index] for index in range(2 * MANY_QUEUES, COUNT)} == {20}
    assert queued(source)
    assert queued(relay)
    fakes.refuses.clear()
    world.run(3)
    assert set(fakes.arrived.values()) == {20}


def test_weights_count_in_a_crowd():
    world = World()
    source = world.node("source", weights=(FlowWeight("far-7", 4.0),))
    edge = world.node("edge")
    world.wire(source, edge, bytes_per_second=10 * MBIT)
    fakes = FakeDestinations(edge, COUNT)
    world.run(5)
    send(source, fakes, 80)
    world.run(1.2)
    favoured = fakes.arrived.pop(7)
    assert favoured / (fakes.arrived.total() / (COUNT - 1)) == pytest.approx(4, rel=0.3)


def test_the_candidates_tried_for_each_packet_do_not_grow_with_the_destinations(monkeypatch):
    calls, original = [], Carry._best_candidate
    monkeypatch.setattr(
        Carry, "_best_candidate", lambda *given: calls.append(1) or original(*given)
    )
    costs = []
    for count in (10, 300):
        world, source, _, fakes = crowded(count)
        calls.clear()
        send(source, fakes, 1800 // count)
        world.run(1)
        costs.append(len(calls) / fakes.arrived.total())
    assert costs[1] < 2 * costs[0]
