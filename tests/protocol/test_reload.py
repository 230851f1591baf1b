"""Tunnels and weights change under a running node, and no packet is lost."""

from dataclasses import replace

import pytest

from ferryd.protocol.common.events import LinkEnded
from ferryd.protocol.common.settings import FlowWeight, Mode, TunnelMode, TunnelSettings
from support.sim.network import MBIT, events, neighbours, reload, status
from support.sim.tunnels import add_paths, path_profile, path_to, paths, paths_up, tunnel


def reload_tunnel(host, **changes):
    reload(host, tunnels=(replace(host.settings.tunnels[0], **changes),))


def both_ways(world, one, other, seconds):
    return [world.flow(*ends).send_steadily(80, seconds) for ends in ((one, other), (other, one))]


def all_arrived(flows):
    return all(flow.each_arrived_once() for flow in flows)


def test_paths_come_and_go_while_the_link_stays(world):
    boat, hub, _ = tunnel(world, path_profile(10, 20), path_profile(10, 40))
    first, second = boat.settings.tunnels[0].paths
    third = path_to(hub, *add_paths(world, (boat, hub), [path_profile(10, 30)]))
    flows = both_ways(world, boat, hub, 8)
    for listed in [(first, second), (second,), (third, second), (third,)]:
        reload_tunnel(boat, paths=listed)
        world.run(2)
        assert {p["interface"] for p in paths(boat) if p["up"]} == {p.interface for p in listed}
    world.run(1)
    assert all_arrived(flows)
    assert not events(boat, LinkEnded) + events(hub, LinkEnded)


def test_the_only_path_is_replaced(world):
    boat, hub, _ = tunnel(world, path_profile(10, 20))
    flows = both_ways(world, boat, hub, 2)
    world.run(1)
    reload_tunnel(
        boat, paths=(path_to(hub, *add_paths(world, (boat, hub), [path_profile(10, 30)])),)
    )
    world.run(2)
    assert all_arrived(flows)
    assert paths_up(boat) == paths_up(hub) == [True]


@pytest.mark.parametrize("end", [0, 1], ids=["caller", "callee"])
def test_the_mode_changes(world, end):
    boat, hub, _ = tunnel(world, path_profile(10, 20, loss=0.05))
    flows = both_ways(world, boat, hub, 2)
    world.run(1)
    reload_tunnel(host := (boat, hub)[end], mode=TunnelMode.FIXED_FEC, redundancy=0.5)
    world.run(8)
    assert all_arrived(flows)
    assert status(host)["tunnels"][0]["mode"] == "fixed-fec"
    assert len(events(host, LinkEnded)) == 1


def test_a_tunnel_is_added_beside_a_link_and_removed_again(world):
    boat, hub = world.line(["boat", "hub"], bytes_per_second=MBIT / 2)
    path = path_to(hub, *add_paths(world, (boat, hub), [path_profile(10, 20)]))
    flows = both_ways(world, boat, hub, 2.2)  # more than the link alone can carry for long
    reload(boat, tunnels=(TunnelSettings("hub", paths=(path,)),))
    reload(hub, tunnels=(TunnelSettings("boat"),))
    world.run(2)
    assert paths(boat)[0]["sent_bytes"] > 20_000
    reload(hub, tunnels=())
    world.run(4)
    assert all_arrived(flows)
    assert (neighbours(hub), paths_up(boat), status(hub)["tunnels"]) == ({"boat"}, [False], [])


@pytest.mark.parametrize("mode", [Mode.CARRY, Mode.CLASSIC], ids=str)
def test_new_weights_hold_for_flows_that_are_under_way(world, mode):
    def weights(first, second):
        return (FlowWeight("b", 100 * first, port=1), FlowWeight("b", 100 * second, port=2))

    a, b = world.node("a", mode=mode, weights=weights(3, 1)), world.node("b", mode=mode)
    world.wire(a, b, bytes_per_second=1 * MBIT)
    world.run(2)
    flows, shares = [world.flow(a, b).send_steadily(150, 16) for _ in range(2)], []
    for _ in range(2):
        world.run(8)
        one, other = (flow.mbit(world.now - 3, world.now) for flow in flows)
        shares.append(one / (one + other))
        reload(a, weights=weights(1, 3))
    assert shares == pytest.approx([0.75, 0.25], abs=0.1)
