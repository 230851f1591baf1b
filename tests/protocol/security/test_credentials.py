"""Nodes with credentials: how they link, what they hide, and whom they accept."""

from hashlib import sha256
from ipaddress import ip_network

import pytest

from ferryd.protocol.wire.codec import DatagramKind
from ferryd.scheduler.queueing.cargo_class import CargoClass
from support.sim.identity import CertifiedWorld, drops, on_disk
from support.sim.mail import post, take, totals
from support.sim.network import (
    World,
    has_receipts,
    inbox,
    ip,
    ip_packet,
    neighbours,
    number_of,
    problems,
    reload,
    states,
    transfers,
)
from support.sim.tunnels import path_profile, paths_up, tunnel

SECRET = b"patient 4711 has measles. "
MANY_SUBNETS = tuple(ip_network(f"fd00:{n}::/32") for n in range(1, 17))


def reasons(host):
    listed = transfers(host)
    host.node.outlook.explain(host.clock, listed)
    return [each["reason"] for each in listed]


def test_a_relay_holds_neither_content_nor_names_nor_digests(certified):
    west, west_gw, bus, east_gw, east = certified.ferry()
    content = SECRET * 4000
    west.send_files("east", {"clinic-records.csv": content})
    post(west, east, "ward-alarms", SECRET)
    certified.visit(bus, west_gw)
    aboard = on_disk(bus)
    certified.visit(bus, east_gw)
    aboard += on_disk(bus) + on_disk(east_gw)
    assert len(aboard) > len(content)
    for secret in (SECRET, b"clinic-records", b"ward-alarms", sha256(content).digest()[:8]):
        assert secret in on_disk(west) + on_disk(east)
        assert secret not in aboard
    certified.visit(bus, west_gw)
    assert (inbox(east), take(east)) == ({"west/clinic-records.csv": content}, [SECRET])
    assert has_receipts(west)
    assert set(certified.drops()) <= {"old_entry"}


@pytest.mark.parametrize("names", ["ab", "ba"])
@pytest.mark.parametrize("medium", ["cable", "narrow", "serial", "tunnel"])
def test_a_node_that_is_newer_than_its_neighbour_introduces_itself(certified, names, medium):
    old, new = certified.node(names[0]), certified.node(names[1], subnets=MANY_SUBNETS)
    if medium == "serial":
        certified.serial(old, new, framing="kiss")
    elif medium == "tunnel":
        ends = (old, new) if names == "ab" else (new, old)
        tunnel(certified, path_profile(5, 40, mtu=296), ends=ends)
    else:
        certified.wire(old, new, mtu=296 if medium == "narrow" else 1500)
    certified.run(15 if medium == "serial" else 1)
    old.send_files(names[1], {"hello": b"there"})
    certified.run(5)
    assert has_receipts(old)
    assert "unknown_key" not in certified.drops()


def test_an_introduction_is_repeated_only_to_a_node_that_has_lost_its_store(certified):
    old, new = certified.line(["old", "new"])
    kinds = []
    certified.wires[old, new].tap = lambda _, sent: kinds.append(sent.data[0])
    for loses_store in (False, True):
        (old.wipe if loses_store else old.crash)()
        old.start()
        certified.run(5)
        assert neighbours(old) == {"new"}
        assert (DatagramKind.INTRODUCTION in kinds) == loses_store


def test_a_node_of_another_authority_does_not_link(certified):
    ours, other = certified.node("ours"), certified.node("other")
    CertifiedWorld(seed=2).authority.install(other)
    certified.wire(ours, other)
    certified.run(5)
    assert (neighbours(ours), set(drops(ours))) == (set(), {"wrong_key"})


@pytest.mark.parametrize("cargo_class", [CargoClass.URGENT, CargoClass.NORMAL])
def test_cargo_for_a_key_that_is_not_yet_known_waits_and_says_so(certified, cargo_class):
    _, west_gw, bus, east_gw, _ = certified.ferry()
    west_gw.send_files("hut", {"orders": SECRET}, cargo_class=cargo_class)
    certified.visit(bus, west_gw)
    assert "key is not yet known" in reasons(west_gw)[0]
    assert not bus.node.queued()
    certified.wire(east_gw, hut := certified.node("hut", "east"))
    for gateway in (east_gw, west_gw) * 2:
        certified.visit(bus, gateway)
    assert (inbox(hut), states(west_gw)) == ({"west-gw/orders": SECRET}, ["delivered"])


def test_cargo_that_a_bus_brings_together_with_its_senders_certificate_is_not_lost(certified):
    _, west_gw, bus, east_gw, _ = certified.ferry()
    certified.wire(west_gw, hut := certified.node("hut", "west"))
    certified.run(2)
    hut.send_files("east-gw", {"log": bytes(100_000)})
    certified.visit(bus, west_gw)
    certified.visit(bus, east_gw)
    assert list(inbox(east_gw)) == ["hut/log"]


def test_sealed_chunks_cross_contacts_that_are_too_short_for_a_whole_one(certified):
    west, east = (certified.gateway(name, name) for name in ("west", "east"))
    bus, content = certified.mobile("bus"), certified.random.randbytes(40_000)
    west.send_files("east", {"photo": content})
    certified.tour(bus, (west, east), rounds=40, stay=4, travel=20, bytes_per_second=3000)
    certified.run_until(lambda: has_receipts(west), timeout=1900, step=24)
    assert inbox(east) == {"west/photo": content}


def test_a_file_that_was_accepted_before_a_renaming_goes_under_the_new_name(certified):
    base, hut = certified.node("base"), certified.node("hut")
    hut.send_files("base", {"log": SECRET})
    hut.crash()
    hut.settings = certified.node("cabin").settings
    hut.credential = certified.hosts.pop().credential
    hut.start()
    certified.wire(base, hut)
    certified.run(5)
    assert inbox(base) == {"cabin/log": SECRET}


@pytest.mark.parametrize("make_world", [World, CertifiedWorld])
def test_accept_from_keeps_the_boats_of_one_hub_apart(make_world):
    world = make_world(seed=1)
    hub = world.node("hub")
    one, two = (world.node(name, accept_from=("HUB",)) for name in ("one", "two"))
    for boat in (one, two):
        tunnel(world, path_profile(5, 40), ends=(boat, hub))
    world.run(5)
    assert paths_up(one) == paths_up(two) == [True]
    flows = [world.flow(sender, two).send(3) for sender in (hub, one)]
    for sender in (hub, one):
        sender.send_files("two", {"note": SECRET})
    post(one, two, "chat", SECRET)
    two.send_files("hub", {"catch": SECRET})
    world.run(20)
    assert [flow.numbers for flow in flows] == [[0, 1, 2], []]
    assert (list(inbox(two)), take(two), has_receipts(two)) == (["hub/note"], [], True)
    assert "'accept_from' leaves out its sender" in reasons(one)[0]
    assert drops(two)["not_accepted"] >= 5
    reload(two, accept_from=None)
    world.run_until(lambda: has_receipts(one), timeout=60)
    assert sorted(inbox(two)) == ["hub/note", "one/note"]


def test_a_node_may_send_from_the_subnets_in_its_certificate_and_no_others(certified):
    lan = (ip_network("192.168.7.0/24"),)
    router, base = certified.chain(certified.node("router", subnets=lan), certified.node("base"))
    certified.run(3)
    for number, source in enumerate(["192.168.7.9", "192.168.8.9"]):
        router.send(ip_packet(source, ip(base), number))
    certified.run(1)
    assert [number_of(packet) for _, packet in base.delivered] == [0]
    assert drops(router)["borrowed_address"] == 1
    assert problems(base) == []


@pytest.mark.parametrize("line", [{}, {"framing": "kiss"}, {"turnaround": None}], ids=str)
@pytest.mark.parametrize("size", [10, 100, 1000])
def test_sealing_adds_under_120_bytes_to_a_message_on_a_serial_line(line, size):
    costs = []
    for world in (World(seed=1), CertifiedWorld(seed=1)):
        hut, base = world.node("hut"), world.node("base")
        medium = world.serial(hut, base, **line).medium
        world.run(200)
        before, body = medium.bytes, world.random.randbytes(size)
        (sent,) = post(hut, base, "alarms", body, cargo_class=CargoClass.URGENT)
        world.run(60)
        assert (take(base), totals(hut, sent)["states"]) == ([body], {"delivered": 1})
        costs.append(medium.bytes - before)
    assert 0 < costs[1] - costs[0] < 120
