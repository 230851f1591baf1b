"""Routing between clusters, in virtual time. A visit and the trip after it take 4 s."""

import random
from itertools import permutations

import pytest

from ferryd.protocol.common.events import AddressUsedTwice, LinkEnded
from support.sim.network import MBIT, World, events, packets_received, queued
from support.tiers import further


@pytest.fixture
def ferry(world):
    return *world.cluster("west"), world.mobile("bus"), *reversed(world.cluster("east"))


@pytest.mark.parametrize("count", [1, 1000])
@pytest.mark.parametrize("link_events", [True, False])
def test_what_was_sent_before_the_mobile_ever_came_arrives(world, ferry, count, link_events):
    west, west_gw, bus, east_gw, east = ferry
    flow = world.flow(west, east).send(count)
    world.tour(bus, [west_gw, east_gw], rounds=2, start=5, link_events=link_events)
    world.run(21)
    assert flow.numbers == list(range(count))
    assert packets_received(bus) == count


def test_a_contact_reports_what_it_moved(world, ferry):
    west, west_gw, bus, east_gw, east = ferry
    world.visit(bus, east_gw)
    world.flow(west, east, size=500).send(30)
    world.visit(bus, west_gw)
    (ended,) = events(west_gw, LinkEnded)
    assert (ended.peer, ended.is_contact, round(ended.seconds, 1)) == ("bus", True, 2.0)
    assert (ended.moved.sent_packets, ended.moved.sent_bytes) == (30, 15000)
    assert events(bus, LinkEnded)[-1].moved.received_bytes == 15000


def test_packets_wait_an_hour_in_all_wherever_they_wait(world, ferry):
    west, west_gw, bus, east_gw, east = ferry
    world.visit(bus, east_gw)
    world.visit(bus, west_gw)
    too_old = world.flow(west, east).send(10)
    world.run(120)
    in_time = world.flow(west, east).send(10)
    world.run(1800)
    world.visit(bus, west_gw, travel=1740)
    world.visit(bus, east_gw)
    assert in_time.each_arrived_once()
    assert too_old.numbers == []
    assert bus.node.drops["expired"] == 10


def test_clusters_need_no_names(world):
    west, west_gw = world.chain(world.node("west"), world.gateway("west-gw", "default"))
    east, east_gw = world.chain(world.node("east"), world.gateway("east-gw", "default"))
    flow = world.flow(west, east).send_steadily(1, seconds=100)
    world.tour(world.mobile("bus"), [west_gw, east_gw], rounds=4, travel=30)
    world.run(260)
    assert flow.each_arrived_once()


def test_a_short_contact_runs_full_and_the_rest_goes_next_time(world, ferry):
    west, west_gw, bus, east_gw, east = ferry
    properties = {"bytes_per_second": 5 * MBIT}
    world.visit(bus, east_gw, **properties)
    world.visit(bus, west_gw, **properties)
    flow = world.flow(west, east, size=1380).send(2000)
    world.run(2)
    world.visit(bus, west_gw)
    assert queued(bus) * 1380 > 0.88 * 2 * 5 * MBIT
    world.tour(bus, [east_gw, west_gw], rounds=3)
    world.run(24)
    assert flow.each_arrived_once()


def test_a_mobile_unloads_at_full_speed_and_local_traffic_does_not_wait(world, ferry):
    west, west_gw, bus, east_gw, east = ferry
    world.wires[east_gw, east].bytes_per_second = MBIT
    local, _ = world.chain(world.node("local", "east"), east_gw)
    ferried = world.flow(west, east).send(2000)
    for gateway in (east_gw, west_gw, east_gw):
        world.visit(bus, gateway)
    assert queued(bus) == 0
    assert queued(east_gw) > 1000
    probe = world.flow(local, east, size=60).send_steadily(10, seconds=5)
    world.run(20)
    assert probe.each_arrived_once()
    assert max(probe.delays) < 0.1
    assert ferried.each_arrived_once()


def test_a_cluster_can_be_only_a_waypoint(world):
    (west, west_gw), (east, east_gw) = world.cluster("west"), world.cluster("east")
    pier, town, airstrip = world.chain(
        world.gateway("pier", "mid"), world.node("town", "mid"), world.gateway("airstrip", "mid")
    )
    world.tour(world.mobile("boat"), [west_gw, pier], rounds=8)
    world.tour(world.mobile("drone"), [airstrip, east_gw], rounds=8, start=1)
    there, back = world.flow(west, east).send(300), world.flow(east, west).send(1)
    world.run(48)
    assert there.each_arrived_once()
    assert back.each_arrived_once()
    assert packets_received(town) == 301


def test_a_mobile_carries_cargo_past_stops_that_it_is_not_for(world):
    (a, a_gw), (_, b_gw), (c, c_gw) = map(world.cluster, "abc")
    world.tour(world.mobile("bus"), [a_gw, b_gw, c_gw], rounds=4)
    flow = world.flow(a, c).send_steadily(10, seconds=20)
    world.run(48)
    assert flow.each_arrived_once()
    assert packets_received(b_gw) == 0


def test_a_mobile_that_leads_nowhere_is_given_nothing(world, ferry):
    west, west_gw, bus, east_gw, east = ferry
    _, north_gw = world.cluster("north")
    boat = world.mobile("boat")
    world.tour(boat, [west_gw, north_gw], rounds=20, stay=1, travel=1)
    world.tour(bus, [east_gw, west_gw], rounds=3, travel=10)
    flow = world.flow(west, east).send_steadily(5, seconds=30)
    world.run(72)
    assert flow.each_arrived_once()
    assert packets_received(boat) == 0


def test_traffic_takes_whichever_of_two_like_mobiles_comes_first(world, ferry):
    west, west_gw, bus, east_gw, east = ferry
    world.tour(bus, [west_gw, east_gw], rounds=8, stay=1, travel=4)
    world.tour(world.mobile("van"), [east_gw, west_gw], rounds=8, stay=1, travel=4)
    world.run(30)
    flow = world.flow(west, east).send_steadily(10, seconds=30)
    world.run(50)
    assert flow.each_arrived_once()
    assert max(flow.delays) < 9.1


def test_traffic_is_not_given_to_a_far_slower_mobile(world, ferry):
    west, west_gw, bus, east_gw, east = ferry
    barge = world.mobile("barge")
    world.tour(bus, [west_gw, east_gw], rounds=90)
    world.tour(barge, [west_gw, east_gw], rounds=3, travel=100)
    flow = world.flow(west, east).send_steadily(1, seconds=600)
    world.run(620)
    assert flow.each_arrived_once()
    assert max(flow.delays[50:]) < 13


def test_traffic_leaves_a_gateway_whose_mobile_has_stopped_coming(world, ferry):
    west, west_gw, bus, east_gw, east = ferry
    *_, pier = world.chain(west, world.node("path", "west"), world.gateway("pier", "west"))
    world.tour(bus, [west_gw, east_gw], rounds=4)
    world.tour(world.mobile("boat"), [pier, east_gw], rounds=12)
    world.run(32)
    flow = world.flow(west, east).send(200)
    world.run(1)
    assert queued(west_gw) > 150
    world.run(32)
    assert flow.each_arrived_once()


def test_traffic_goes_back_through_its_gateway_when_its_mobile_no_longer_gets_through(world, ferry):
    west, west_gw, bus, east_gw, east = ferry
    world.tour(bus, [west_gw, east_gw], rounds=4)
    world.run(32)
    flow = world.flow(west, east).send(200)
    world.visit(bus, west_gw)
    assert queued(bus) == 200
    world.tour(bus, [west_gw], rounds=20)
    world.tour(world.mobile("boat"), [east_gw, west_gw], rounds=10)
    world.run(60)
    assert flow.each_arrived_once()


@pytest.mark.parametrize("which", [1, 2, 3])
def test_the_route_survives_the_restart_of_a_gateway_or_the_mobile(world, ferry, which):
    west, west_gw, bus, east_gw, east = ferry
    world.tour(bus, [west_gw, east_gw], rounds=4)
    world.run(15)
    ferry[which].crash()
    ferry[which].start()
    flow = world.flow(west, east).send(20)
    world.run(7)
    assert flow.each_arrived_once()


def test_full_nodes_push_back_to_the_source_in_both_directions_and_lose_nothing(world):
    small = {"memory_bytes": 1_000_000}
    west, west_gw = world.chain(world.node("west", "w"), world.gateway("west-gw", "w", **small))
    east, east_gw = world.chain(world.node("east", "e"), world.gateway("east-gw", "e", **small))
    bus = world.mobile("bus", **small)
    flows = [world.flow(west, east).send(2000), world.flow(east, west).send(2000)]
    world.tour(bus, [west_gw, east_gw], rounds=8)
    for _ in range(64):
        world.run(1)
        assert max(map(queued, (west_gw, bus, east_gw))) < 750
    assert all(flow.each_arrived_once() for flow in flows)


def test_a_full_source_counts_what_it_drops_and_keeps_room_for_other_flows(world):
    west = world.gateway("west", "w", memory_bytes=1_000_000)
    east, bus = world.gateway("east", "e"), world.mobile("bus")
    world.visit(bus, east)
    world.visit(bus, west)
    flood, polite = world.flow(west, east).send(3000), world.flow(west, east).send(10)
    world.visit(bus, west)
    world.visit(bus, east)
    assert polite.each_arrived_once()
    assert 500 < len(flood.numbers) == 3000 - west.node.drops["queue_full"]


def random_network(seed):
    """Lossy clusters with two gateways each, joined in a tree by mobiles, with one to spare."""
    world, rng = World(seed), random.Random(seed)
    clusters = []
    for name in "abcd":
        hosts = [world.gateway(f"{name}-gw{n}", name) for n in range(2)]
        hosts += [world.node(f"{name}{n}", name) for n in range(rng.randint(1, 3))]
        order = rng.sample(hosts, len(hosts))
        pairs = {(host, rng.choice(order[:n])) for n, host in enumerate(order) if n}
        pairs |= {(order[-1], order[0])}
        for one, other in sorted(pairs, key=lambda pair: [host.address for host in pair]):
            world.wire(one, other, loss=rng.choice([0, 0.1]), bytes_per_second=5 * MBIT)
        clusters.append(hosts)
    routes = [[clusters[n], rng.choice(clusters[:n])] for n in range(1, 4)]
    for number, route in enumerate([*routes, rng.sample(clusters, 3)]):
        world.tour(
            world.mobile(f"m{number}"),
            [rng.choice(cluster[:2]) for cluster in route],
            rounds=40,
            stay=rng.uniform(1, 2),
            travel=rng.uniform(2, 8),
            link_events=rng.random() < 0.5,
            loss=0.1,
        )
    pairs = rng.sample(list(permutations([cluster[-1] for cluster in clusters], 2)), 6)
    flows = [world.flow(*pair).send(rng.choice([1, 100])).send_steadily(2, 60) for pair in pairs]
    return world, flows


@pytest.mark.parametrize("seed", [0, 1, *further(2, 3, 4, 5)])
def test_a_finite_load_crosses_any_mix_of_gateways_and_mobiles(seed):
    world, flows = random_network(seed)
    world.run(200)
    assert all(flow.each_arrived_once() for flow in flows)
    assert not any(map(queued, world.hosts))
    assert sum(map(packets_received, world.hosts)) < 15 * sum(len(f.sent_at) for f in flows)


@pytest.mark.parametrize("relays", [0, 1])
def test_a_node_that_wakes_only_between_visits_gets_its_packets(world, relays):
    (west, west_gw), bus = world.cluster("west"), world.mobile("bus")
    east_gw = world.gateway("east-gw", "east")
    _, *sleepers = world.chain(east_gw, *(world.node(f"e{n}", "east") for n in range(relays + 1)))
    world.run(1)
    for sleeper in sleepers:
        sleeper.crash()
    world.run(15)
    flow = world.flow(west, sleepers[-1]).send(100)
    for gateway in (east_gw, west_gw) * 3:
        world.visit(bus, gateway)
    assert queued(east_gw) == packets_received(bus) == 100
    for sleeper in sleepers:
        sleeper.start()
    world.run(2)
    assert flow.each_arrived_once()


@pytest.mark.parametrize("visits_before", [0, 1, 2])
def test_traffic_follows_an_address_to_the_node_that_has_taken_it_over(world, ferry, visits_before):
    west, west_gw, bus, east_gw, east = ferry
    stops = [west_gw, east_gw] * 3
    world.visit(bus, east_gw)
    world.visit(bus, west_gw)
    east.crash()
    flow = world.flow(west, east).send(100)
    for gateway in stops[:visits_before]:
        world.visit(bus, gateway)
    spare = world.node("spare", "east", addresses=east.settings.addresses)
    east.delivered = spare.delivered  # the flow reads its arrivals from this list
    world.wire(east_gw, spare)
    for gateway in stops[visits_before:]:
        world.visit(bus, gateway)
    assert flow.each_arrived_once()
    assert not events(spare, AddressUsedTwice)
