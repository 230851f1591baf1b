"""Subnets behind a node, and conflicting addresses and names."""

from ipaddress import ip_interface, ip_network

from hypothesis import given
from hypothesis import strategies as st

from ferryd.protocol.common.events import AddressUnknown, AddressUsedTwice, NameUsedTwice
from ferryd.protocol.common.settings import Role
from ferryd.protocol.routing.directory import NodeDescription
from ferryd.protocol.wire.codec import Reader
from support.sim.network import ip, ip_packet, problems, reload


def behind(*networks):
    return {"subnets": tuple(map(ip_network, networks))}


def receivers(world, source, address, seconds=1):
    """Send one packet to an address, and return the names of the hosts that deliver it."""
    for host in world.hosts:
        host.delivered.clear()
    source.send(ip_packet(ip(source), address))
    world.run(seconds)
    return [host.settings.name for host in world.hosts if host.delivered]


@given(
    st.lists(st.tuples(st.ip_addresses(), st.integers(0, 32)), max_size=16),
    st.lists(st.binary(min_size=4, max_size=4), max_size=2).map(tuple),
)
def test_an_entry_carries_subnets_and_key_fingerprints_after_all_that_it_held_before(
    rows, fingerprints
):
    plain = ("a", Role.NODE, "west", (), (), {})
    subnets = tuple(ip_network(row, strict=False) for row in rows)
    node = NodeDescription(*plain, subnets=subnets, key_fingerprints=fingerprints)
    assert NodeDescription.read(Reader(node.encode() + b"later")) == node
    assert node.encode().startswith(NodeDescription(*plain).encode())


def test_the_longest_prefix_in_reach_wins_and_a_nodes_own_address_before_any(world):
    wide = world.node("wide", **behind("192.168.0.0/16", "10.77.0.0/24"))
    narrow = world.node("narrow", **behind("192.168.7.0/24"))
    source = world.node("source")
    world.chain(source, wide, narrow)
    world.run(3)
    assert receivers(world, source, "192.168.7.9") == ["narrow"]
    assert receivers(world, source, "192.168.8.9") == ["wide"]
    assert receivers(world, source, ip(narrow)) == ["narrow"]
    assert receivers(world, narrow, "192.168.7.9") == []  # or it would come straight back
    narrow.crash()
    world.run(30)
    assert receivers(world, source, "192.168.7.9") == ["wide"]


def test_packets_wait_for_a_subnet_until_the_mobile_brings_its_entry(world):
    west, west_gw, bus, east_gw, east = world.ferry()
    assert receivers(world, west, "192.168.7.9") == []
    assert problems(west) == [AddressUnknown("192.168.7.9")]
    reload(east, **behind("192.168.7.0/24"))
    for gateway in (east_gw, west_gw, east_gw):
        world.visit(bus, gateway)
    assert (len(east.delivered), problems(west)) == (1, [])


def test_packets_in_transit_follow_a_subnet_to_the_node_that_replaces_its_router(world):
    west, west_gw, bus, east_gw, east = world.ferry()
    reload(east, **behind("192.168.7.0/24"))
    for gateway in (east_gw, west_gw):
        world.visit(bus, gateway)
    east.crash()
    receivers(world, west, "192.168.7.9")
    world.wire(east_gw, spare := world.node("spare", "east", **behind("192.168.7.0/24")))
    for gateway in (west_gw, east_gw) * 3:
        world.visit(bus, gateway)
    assert len(spare.delivered) == 1


def test_an_address_used_twice_is_reported_by_all_until_one_goes(world):
    same = {"addresses": (ip_interface("10.77.9.9/16"),)}
    hosts = world.chain(world.node("a", **same), world.node("b"), world.node("c", **same))
    world.run(100)
    assert list(map(problems, hosts)) == [[AddressUsedTwice("10.77.9.9", ("a", "c"))]] * 3
    hosts[2].crash()
    world.run(60)
    assert problems(hosts[0]) == []


def test_a_name_used_twice_two_hops_away_is_reported_for_as_long_as_it_lasts(world):
    twin, _, other = world.line(["twin", "middle", "twin"])
    for _ in range(5):
        world.run(17)
        assert NameUsedTwice("twin") in problems(twin)
    other.crash()
    world.run(60)
    assert problems(twin) == []
