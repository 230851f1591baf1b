"""`carry` with so many blocked queues that it parks them on its waitlist."""

import pytest

from ferryd.protocol.common.settings import FlowWeight
from ferryd.protocol.forwarding.modes.carry import Carry
from ferryd.scheduler.routing.next_hop import MANY_QUEUES
from support.sim.crowd import Crowd
from support.sim.network import MBIT, World, queued

COUNT = 3 * MANY_QUEUES


def crowded(count=COUNT, **settings):
    world = World()
    source, relay, edge = world.node("source", **settings), world.node("relay"), world.node("edge")
    world.wire(source, relay, bytes_per_second=20 * MBIT)
    world.wire(relay, edge, bytes_per_second=10 * MBIT)
    crowd = Crowd(edge, count)
    world.run(5)
    return world, source, relay, crowd


def send(source, crowd, each):
    for packet in crowd.packets(source) * each:
        source.send(packet)


def test_a_crowd_of_queues_keeps_the_slowest_link_full_until_all_is_through():
    world, source, _, crowd = crowded()
    send(source, crowd, 15)
    seconds = world.run_until(lambda: crowd.arrived.total() == 15 * COUNT, most=5, step=0.01)
    assert set(crowd.arrived.values()) == {15}
    assert 15 * COUNT * 1000 / seconds > 0.8 * 10 * MBIT
    assert not world.drops()


def test_queues_that_get_no_room_hold_up_no_others_and_go_on_when_they_do():
    world, source, relay, crowd = crowded()
    crowd.refuses = set(range(2 * MANY_QUEUES))
    send(source, crowd, 20)
    world.run(2)
    assert {crowd.arrived[index] for index in range(2 * MANY_QUEUES, COUNT)} == {20}
    assert queued(source)
    assert queued(relay)
    crowd.refuses.clear()
    world.run(3)
    assert set(crowd.arrived.values()) == {20}


def test_weights_count_in_a_crowd():
    world = World()
    source = world.node("source", weights=(FlowWeight("far-7", 4.0),))
    edge = world.node("edge")
    world.wire(source, edge, bytes_per_second=10 * MBIT)
    crowd = Crowd(edge, COUNT)
    world.run(5)
    send(source, crowd, 80)
    world.run(1.2)
    favoured = crowd.arrived.pop(7)
    assert favoured / (crowd.arrived.total() / (COUNT - 1)) == pytest.approx(4, rel=0.3)


def test_the_candidates_tried_for_each_packet_do_not_grow_with_the_destinations(monkeypatch):
    calls, original = [], Carry._best_candidate
    monkeypatch.setattr(
        Carry, "_best_candidate", lambda *given: calls.append(1) or original(*given)
    )
    costs = []
    for count in (10, 300):
        world, source, _, crowd = crowded(count)
        calls.clear()
        send(source, crowd, 1800 // count)
        world.run(1)
        costs.append(len(calls) / crowd.arrived.total())
    assert costs[1] < 2 * costs[0]
