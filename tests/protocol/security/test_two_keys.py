"""Changing the network's key, at sites that are never up together."""

import pytest

from ferryd.protocol.common.events import CallRefused, LinkEnded, NoLinkReason, WrongKey
from ferryd.protocol.security.identity import key_fingerprint
from support.sim.network import events, has_receipts, neighbours, problems, reload, status
from support.sim.tunnels import path_profile, paths_up, tunnel

NEW = bytes(range(32))


def test_a_node_with_both_keys_links_the_old_key_to_the_new_with_no_problem_reported(world):
    old, both, new = world.node("old"), world.node("both"), world.node("new", key=NEW)
    reload(both, keys=(NEW, world.key))
    world.chain(old, both, new)
    world.run(70)
    flow = world.flow(old, new).send(20)
    world.run(1)
    assert flow.each_arrived_once()
    assert [events(host, WrongKey) for host in world.hosts] == [[], [], []]
    assert "other_key" in world.drops()


def test_a_node_whose_role_cannot_link_with_a_two_key_node_does_not_blame_the_key(world):
    for key in (NEW, world.key):
        node, bus = world.node("node", key=key), world.mobile("bus")
        reload(bus, keys=(NEW, world.key))
        channel = world.wire(node, bus)
        world.run(10)
        assert node.node.trouble(node.clock, channel.name) is NoLinkReason.ROLES
        assert not events(node, WrongKey)


def test_the_key_is_changed_one_node_at_a_time_and_nothing_is_lost(world):
    west, west_gw, bus, east_gw, east = hosts = world.ferry()
    world.tour(bus, (west_gw, east_gw), rounds=9)
    flows = [world.flow(west, to).send_steadily(20, 50) for to in (west_gw, east)]
    west.send_files("east", {"log": bytes(200_000)})
    for host in hosts[:-1]:
        reload(host, keys=(NEW, world.key))
        world.run(4.5)
    world.run(8)
    marks = [key_fingerprint(key).hex() for key in (NEW, world.key)]
    assert [n["name"] for n in status(west)["directory"] if n["keys"] != marks] == ["east"]
    reload(east, keys=(NEW, world.key))
    for host in reversed(hosts):
        world.run(3.3)
        reload(host, keys=(NEW,))
    world.run(30)
    assert [flow.each_arrived_once() for flow in flows] == [True, True]
    assert has_receipts(west)
    assert not any(events(host, WrongKey) for host in hosts)


def test_a_key_that_is_given_up_lets_nobody_in_even_by_a_running_session(world):
    ours, stolen = world.line(["ours", "stolen"])
    reload(ours, keys=(NEW, world.key))
    world.run(1)
    assert not events(ours, LinkEnded)
    reload(ours, keys=(NEW,))
    flow = world.flow(stolen, ours).send(5)
    world.run(5)
    assert (flow.numbers, neighbours(ours), neighbours(stolen)) == ([], set(), set())
    assert [type(each) for each in problems(ours)] == [WrongKey]
    reload(stolen, keys=(NEW,))
    world.run(15)
    assert (neighbours(ours), problems(ours)) == ({"stolen"}, [])


@pytest.mark.parametrize("first", [0, 1], ids=["initiator", "responder"])
def test_a_tunnel_outlasts_the_change_whichever_end_begins(world, first):
    boat, hub, _ = tunnel(world, path_profile(10, 20), path_profile(10, 600))
    flows = [world.flow(*ends).send_steadily(20, 20) for ends in ((boat, hub), (hub, boat))]
    for keys in ((NEW, world.key), (NEW,)):
        for host in (boat, hub)[:: -1 if first else 1]:
            reload(host, keys=keys)
            world.run(5)
    world.run(2)
    assert [flow.each_arrived_once() for flow in flows] == [True, True]
    assert paths_up(boat) == [True, True]
    assert not events(hub, CallRefused)


def test_an_initiator_with_both_keys_finds_the_one_that_its_peer_has(world):
    boat, hub, _ = tunnel(world, path_profile(10, 20))
    boat.keys = (NEW, world.key)
    boat.start()
    world.run(3)
    assert paths_up(boat) == [True]
    reload(boat, keys=(NEW,))
    world.run(3)
    assert not neighbours(boat) | neighbours(hub)
