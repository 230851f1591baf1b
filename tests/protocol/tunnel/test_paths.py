"""Paths that come, go and misbehave, and tunnels as links for routing, in virtual time."""

import pytest

from ferryd.protocol.common.events import (
    CallRefusal,
    CallRefused,
    CallsUnanswered,
    LinkBegan,
    LinkEnded,
    PathIsNarrow,
)
from ferryd.protocol.common.settings import TunnelMode
from ferryd.protocol.tunnel import receive_buffer
from ferryd.protocol.tunnel.path import Path
from ferryd.protocol.wire.codec import DatagramKind
from support.sim.network import World, events, has_receipts, inbox, neighbours, queued, status
from support.sim.tunnels import (
    FADING,
    add_paths,
    add_tunnel,
    path_profile,
    path_to,
    paths,
    paths_up,
    tunnel,
)

MODES = [
    {"mode": TunnelMode.ADAPTIVE},
    {"mode": TunnelMode.AIMD, "redundancy": 1},
    {"mode": TunnelMode.FIXED_FEC, "redundancy": 0.3},
]
"""Settings for each tunnel mode that uses FEC."""
each_mode = pytest.mark.parametrize("mode", MODES, ids=lambda mode: str(mode["mode"]))


def long_lived_ends(world):
    """Return two nodes whose packets have a lifetime longer than any outage in these tests."""
    return [world.node(name, local_lifetime_seconds=100) for name in ("boat", "hub")]


def both_ways(world, boat, hub, per_second=20, seconds=5, **packet):
    ends = (boat, hub), (hub, boat)
    return [world.flow(*each, **packet).send_steadily(per_second, seconds) for each in ends]


def arrived_in_order(flows):
    """Return whether every packet of each flow arrived exactly once, and in order."""
    return all(flow.each_arrived_once() and flow.numbers == sorted(flow.numbers) for flow in flows)


# Packet sizes and path MTU


@each_mode
def test_packets_of_every_size_arrive_whole_over_lossy_paths(world, mode):
    boat, hub, _ = tunnel(
        world, path_profile(5, 30, loss=0.1), path_profile(5, 70, fading=FADING), **mode
    )
    sizes = [28, 29, 576, *range(1370, 1440, 3), 1500, 9000]
    flows = [world.flow(boat, hub, size=size).send_steadily(2, 4) for size in sizes]
    world.run(12)
    assert arrived_in_order(flows)
    assert [{len(packet) for _, packet in flow.arrivals} for flow in flows] == [{s} for s in sizes]


@pytest.mark.parametrize("mtu", [400, 576, 1280, 1499])
@pytest.mark.parametrize("key", ["mtu", "carries_bytes"])
def test_the_path_mtu_is_found_whether_large_datagrams_are_refused_or_vanish(world, key, mtu):
    boat, hub, _ = tunnel(world, path_profile(5, 40, **{key: mtu}), settle=0.5)
    flows = both_ways(world, boat, hub, size=1380)
    world.run(8)
    assert arrived_in_order(flows)
    assert paths(boat)[0]["mtu"] == paths(hub)[0]["mtu"] == mtu
    assert [event.mtu for event in events(boat, PathIsNarrow)] == [mtu]


def test_an_mtu_black_hole_loses_nothing_and_the_mtu_is_searched_again(world):
    boat, hub, (channel,) = tunnel(world, path_profile(5, 40))
    flows = both_ways(world, boat, hub, 50, 8, size=1380)
    world.run(2)
    channel.carries_bytes = 1000
    world.run(8)
    assert all(flow.each_arrived_once() for flow in flows)
    assert paths(boat)[0]["mtu"] == 1000
    channel.carries_bytes = 1500
    world.run_until(lambda: paths(boat)[0]["mtu"] == 1500, 40)


def test_paths_with_different_mtus_are_used_together(world):
    boat, hub, _ = tunnel(world, path_profile(1, 40), path_profile(1, 40, carries_bytes=600))
    flow = world.flow(boat, hub, size=1380).send_steadily(130, 5)
    world.run(6)
    assert arrived_in_order([flow])
    assert [path["mtu"] for path in paths(boat)] == [1500, 600]


# Outages and restarts


@each_mode
@pytest.mark.parametrize("seconds", [0.5, 2, 20])
def test_an_outage_of_all_paths_loses_and_repeats_nothing(world, mode, seconds):
    boat, hub, channels = tunnel(
        world, path_profile(5, 40), path_profile(5, 90), ends=long_lived_ends(world), **mode
    )
    flows = both_ways(world, boat, hub, 10, 3 + seconds)
    for in_range, pause in ((True, 1), (False, seconds), (True, 8)):
        for channel in channels:
            channel.in_range = in_range
        world.run(pause)
    assert all(flow.each_arrived_once() for flow in flows)
    assert paths_up(boat) == paths_up(hub) == [True, True]


@each_mode
@pytest.mark.parametrize("seconds", [1, 10])
def test_lost_acks_leave_nothing_stuck_and_nothing_doubled(world, mode, seconds):
    boat, hub, _ = tunnel(world, path_profile(5, 40), ends=long_lived_ends(world), **mode)
    flow = world.flow(boat, hub).send_steadily(20, 3 + seconds)
    world.run(1)
    hub.transmit = lambda _datagram: None
    world.run(seconds)
    del hub.transmit
    world.run(10)
    assert flow.each_arrived_once()
    assert not queued(boat)


@each_mode
@pytest.mark.parametrize("which", [0, 1])
def test_an_end_that_restarts_with_another_clock_is_accepted_at_once(world, mode, which):
    boat, hub, _ = tunnel(world, path_profile(5, 40), path_profile(5, 90), **mode)
    both_ways(world, boat, hub, seconds=1)
    world.run(2)
    (boat, hub)[which].crash()
    (boat, hub)[which].start()
    world.run(3.5 if which else 0.5)
    flows = both_ways(world, boat, hub, seconds=1)
    world.run(1.5)
    assert arrived_in_order(flows)
    assert paths_up(boat) == paths_up(hub) == [True, True]


def test_repairs_that_arrive_but_are_of_no_use_stall_nothing(world, monkeypatch):
    monkeypatch.setattr(receive_buffer, "MAX_HELD_REPAIRS", 0)
    boat, hub, _ = tunnel(world, path_profile(5, 40, loss=0.1), is_metered=True)
    flows = [world.flow(boat, hub).send_steadily(100, 3)]
    world.run(40)
    assert "table_full" in world.drops()
    assert flows[0].each_arrived_once()


def test_a_path_that_was_dead_from_the_start_joins_when_it_can(world):
    boat, hub, (_, late) = tunnel(
        world, path_profile(5, 40), path_profile(5, 40, in_range=False), settle=60
    )
    assert paths_up(boat) == [True, False]
    assert len(events(boat, CallsUnanswered)) == 1
    late.in_range = True
    assert world.run_until(lambda: paths_up(boat) == paths_up(hub) == [True, True]) < 1.5
    assert len(events(boat, LinkBegan)) == 1


def test_both_ends_may_list_the_same_paths(world):
    boat, hub = world.node("boat"), world.node("hub")
    channels = add_paths(world, (boat, hub), [path_profile(5, 40), path_profile(5, 90, loss=0.2)])
    for here, there in ((boat, hub), (hub, boat)):
        add_tunnel(here, there, *(path_to(there, channel) for channel in channels))
    flows = both_ways(world, boat, hub)
    world.run(10)
    assert arrived_in_order(flows)
    assert paths_up(boat) == paths_up(hub) == [True, True]


def test_the_ends_may_send_in_different_modes(world):
    boat, hub = world.node("boat"), world.node("hub")
    (channel,) = add_paths(world, (boat, hub), [path_profile(5, 40, loss=0.1)])
    add_tunnel(boat, hub, path_to(hub, channel), **MODES[2])
    add_tunnel(hub, boat)
    flows = both_ways(world, boat, hub)
    world.run(12)
    assert all(flow.each_arrived_once() for flow in flows)


@pytest.mark.parametrize(("is_metered", "max_bytes_per_second"), [(False, 250), (True, 25)])
def test_an_idle_tunnel_stays_up_through_new_keys_for_few_bytes(
    world, is_metered, max_bytes_per_second
):
    boat, hub, _ = tunnel(world, path_profile(1, 100, loss=0.02), is_metered=is_metered)
    world.run(4000)
    (path,) = paths(boat)
    assert (path["sent_bytes"] + path["received_bytes"]) / 4000 < max_bytes_per_second
    assert not events(boat, LinkEnded) + events(hub, LinkEnded)


@pytest.mark.parametrize("seed", range(6))
def test_each_packet_arrives_once_under_random_path_faults(seed):
    world = World(seed)
    rng = world.random
    path_specs = [
        path_profile(rng.choice([1, 5]), rng.uniform(5, 300), jitter=0.005) for _ in range(3)
    ]
    boat, hub, channels = tunnel(world, *path_specs, ends=long_lived_ends(world), **MODES[seed % 3])
    flows, content = [], rng.randbytes(200_000)
    boat.send_files("hub", {"data": content})
    for _ in range(30):
        channel = rng.choice(channels)
        channel.in_range, channel.loss = rng.random() < 0.6, rng.choice([0, 0.05, 0.4])
        channel.carries_bytes, channel.duplication = rng.choice([600, 1500]), rng.random() / 10
        flows += both_ways(world, boat, hub, 4, 0.5, size=rng.randrange(28, 1500))
        world.run(1)
    for channel in channels:
        channel.in_range, channel.loss = True, 0
    world.run(30)
    assert inbox(hub) == {"boat/data": content}
    assert all(flow.each_arrived_once() for flow in flows)


# When nothing passes


@pytest.mark.parametrize(
    ("hub_name", "its_peer", "has_our_key", "why"),
    [
        ("hub", "boat", False, CallRefusal.WRONG_KEY),
        ("hub", "ship", True, CallRefusal.UNEXPECTED),
        ("port", "boat", True, CallRefusal.MISDIALLED),
    ],
)
def test_a_refused_call_is_explained_once_and_never_answered(
    world, hub_name, its_peer, has_our_key, why
):
    boat, hub = world.node("boat"), world.node(hub_name, key=None if has_our_key else bytes(32))
    senders = set()
    (channel,) = add_paths(
        world, (boat, hub), [path_profile(5, 40, tap=lambda h, _: senders.add(h))]
    )
    add_tunnel(boat, "hub", path_to(hub, channel))
    add_tunnel(hub, its_peer)
    world.run(15)
    assert [event.why for event in events(hub, CallRefused)] == [why]
    assert senders == {boat}
    assert events(boat, CallsUnanswered)
    assert status(boat)["tunnels"][0]["trouble"] == "no path answers"


def test_replayed_datagrams_disturb_nothing(world):
    heard = []
    tap = lambda host, datagram: heard.append((host, datagram))  # noqa: E731
    boat, hub, (channel,) = tunnel(world, path_profile(5, 40, tap=tap))
    flows = both_ways(world, boat, hub, seconds=2)
    world.run(1)
    channel.tap = None
    assert DatagramKind.CALL in {datagram.data[0] for _, datagram in heard}
    for host, datagram in heard:
        host.transmit(datagram)
    world.run(5)
    assert arrived_in_order(flows)
    assert "replayed" in world.drops()
    assert len(events(hub, LinkBegan)) == 1


@each_mode
def test_junk_under_the_right_key_crashes_nothing(world, mode, monkeypatch):
    """The junk is authenticated, as if from a faulty peer, so it reaches the frame decoder."""
    boat, hub, _ = tunnel(
        world, path_profile(5, 20, loss=0.1), path_profile(5, 40, carries_bytes=700), **mode
    )
    rng, transmit = world.random, Path._transmit

    def garble(self, data, priority):
        junk = bytearray(data)
        if junk and rng.random() < 0.2:
            junk[rng.randrange(min(len(junk), 40))] = rng.choice([0, 1, rng.randrange(256)])
            del junk[rng.choice([len(junk), rng.randrange(len(junk))]) :]
        transmit(self, bytes(junk), priority)

    monkeypatch.setattr(Path, "_transmit", garble)
    both_ways(world, boat, hub, 100, 10)
    world.run(12)
    assert "malformed" in world.drops()


# As a link


@each_mode
def test_files_and_packets_cross_a_tunnel_in_the_midst_of_a_cluster(world, mode):
    sensor, boat, hub, server = map(world.node, ["sensor", "boat", "hub", "server"])
    world.wire(sensor, boat)
    world.wire(hub, server)
    tunnel(
        world,
        path_profile(4, 40, loss=0.02),
        path_profile(4, 90, fading=FADING),
        ends=(boat, hub),
        **mode,
    )
    content = world.random.randbytes(500_000)
    sensor.send_files("server", {"data": content})
    flows = both_ways(world, sensor, server, 10, 3)
    world.run_until(lambda: has_receipts(sensor), 30)
    world.run(5)
    assert inbox(server) == {"sensor/data": content}
    assert all(flow.each_arrived_once() for flow in flows)


def test_a_tunnel_joins_two_clusters(world):
    (west, west_gw), (east, east_gw) = world.cluster("west"), world.cluster("east")
    tunnel(world, path_profile(5, 100, loss=0.05), ends=(west_gw, east_gw), settle=6)
    flows = both_ways(world, west, east)
    west.send_files("east", {"data": b"field data"})
    world.run(7)
    assert arrived_in_order(flows)
    assert max(flows[0].delays) < 0.5
    assert has_receipts(west)


def test_routing_goes_round_a_tunnel_that_has_died(world):
    boat, _, hub = world.line(["boat", "buoy", "hub"])
    _, _, (channel,) = tunnel(world, path_profile(5, 10), ends=(boat, hub), settle=6)
    assert neighbours(boat) == {"buoy", "hub"}
    flow = world.flow(boat, hub).send_steadily(20, 8)
    world.run(1)
    channel.in_range = False
    world.run(9)
    assert neighbours(boat) == {"buoy"}
    assert flow.each_arrived_once()


def test_a_hub_serves_several_boats(world):
    hub, *boats = map(world.node, ["hub", "one", "two"])
    for boat in boats:
        tunnel(world, path_profile(5, 60, loss=0.05), ends=(boat, hub), settle=6)
    flows = both_ways(world, *boats)
    world.run(7)
    assert arrived_in_order(flows)
