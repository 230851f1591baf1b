"""Revoking and replacing nodes, and moving a network from a shared key to credentials."""

from dataclasses import replace
from ipaddress import ip_network

import pytest

from ferryd.protocol.common.events import CredentialVoid, NodeRevoked, PeerRefused
from ferryd.protocol.security.record import Record
from ferryd.protocol.security.roster import Roster
from support.sim.crowds import crowd
from support.sim.identity import Authority, drops, tamper
from support.sim.mail import post, take
from support.sim.network import (
    MBIT,
    World,
    events,
    has_receipts,
    inbox,
    neighbours,
    problems,
    reload,
    states,
    status,
    transfers,
)
from support.sim.tunnels import path_profile, tunnel
from support.tiers import further


def not_heard(host):
    (revocation,) = status(host)["identity"]["revocations"]
    return revocation["not_heard_by"]


def test_a_revocation_shuts_the_node_out_from_the_first_contact_that_brings_it(certified):
    west, west_gw, bus, east_gw, east = certified.ferry()
    certified.wire(east, thief := certified.node("drone", "east"))
    for gateway in (east_gw, west_gw):
        certified.visit(bus, gateway)
    certified.authority.revoke("drone", at=west)
    certified.visit(bus, west_gw, stay=0.3)
    assert (not_heard(west), neighbours(thief)) == (["east", "east-gw"], {"east"})
    certified.visit(bus, east_gw, stay=0.3, travel=0)
    assert neighbours(east) == {"east-gw"}
    flow = certified.flow(thief, east).send(5)
    thief.send_files("east", {"lies": b"lies"})
    certified.run(30)
    assert (flow.numbers, inbox(east), neighbours(thief)) == ([], {}, set())
    assert problems(east) == [PeerRefused("drone", "revoked")]
    assert "drone" not in [node["name"] for node in status(east)["directory"]]
    for gateway in (east_gw, west_gw):
        certified.visit(bus, gateway)
    assert not_heard(west) == []


def test_a_revocation_ends_a_tunnel_and_survives_a_power_cut(certified):
    boat, hub, _ = tunnel(certified, path_profile(5, 40), path_profile(5, 90))
    certified.authority.revoke("boat", at=hub)
    certified.run(0.1)
    assert neighbours(hub) == set()
    hub.crash()
    hub.start()
    certified.run(30)
    assert (neighbours(hub), neighbours(boat)) == (set(), set())
    assert status(hub)["tunnels"][0]["trouble"] == "its credential is refused"
    assert events(hub, NodeRevoked) == [NodeRevoked("boat")]


def test_cargo_of_a_revoked_node_that_arrives_with_the_word_is_refused(certified):
    west, west_gw, bus, east_gw, _ = certified.ferry()
    west.send_files("east-gw", {"lies": bytes(100_000)})
    certified.visit(bus, west_gw)
    certified.authority.revoke("west", at=bus)
    certified.visit(bus, east_gw)
    assert (inbox(east_gw), drops(east_gw)["revoked"]) == ({}, 7)


def test_what_a_stolen_bus_had_aboard_goes_again_by_the_next(certified):
    west, west_gw, bus, east_gw, east = certified.ferry()
    truck = certified.mobile("truck")
    west.send_files("east", {"log": bytes(100_000)})
    certified.visit(bus, west_gw)
    certified.authority.revoke("bus", at=west)
    for gateway in (east_gw, west_gw, east_gw):
        certified.visit(truck, gateway)
    assert list(inbox(east)) == ["west/log"]


def test_a_node_that_hears_of_its_own_revocation_says_so(certified):
    (hut,) = certified.line(["hut"])
    certified.authority.revoke("hut", at=hut)
    assert problems(hut) == [CredentialVoid("hut", is_replaced=False)]


@pytest.mark.parametrize("is_revoked_first", [False, True])
def test_waiting_cargo_reaches_the_replacement_of_a_dead_node(certified, is_revoked_first):
    west, west_gw, bus, east_gw, east = certified.ferry()
    east.crash()
    files = {f"log{n}": certified.random.randbytes(50_000) for n in range(3)}
    for name, stops in zip(files, ([west_gw, east_gw], [west_gw], []), strict=True):
        west.send_files("east", {name: files[name]})
        post(west, east, "orders", name.encode())
        for gateway in stops:
            certified.visit(bus, gateway)
    if is_revoked_first:
        certified.authority.revoke("east", at=west)
        certified.run(2)
        listed = transfers(west)
        west.node.outlook.explain(west.clock, listed)
        assert all("is revoked" in each["reason"] for each in listed)
    certified.authority.replace(east)
    for gateway in (east_gw, west_gw) * 2:
        certified.visit(bus, gateway)
    assert inbox(east) == {f"west/{name}": content for name, content in files.items()}
    assert (take(east), has_receipts(west)) == ([name.encode() for name in files], True)
    assert not any(host.node.queued() for host in certified.hosts)


@pytest.mark.parametrize("count", [2, 8], ids=["a pair", "a crowd"])
def test_a_new_certificate_for_the_same_keys_spreads_by_a_reload(certified, count):
    (hut, *others), _ = crowd(certified, count, MBIT)
    certified.run(60)
    authority, old, subnet = certified.authority, hut.credential, ip_network("192.168.7.0/24")
    networks = [*old.certificate.networks, subnet]
    authority.sign(hut.settings.name, old.keys.public, networks)
    hut.credential = replace(old, roster=Roster(authority.records))
    reload(hut, subnets=(subnet,))
    hut.send_files(others[0].settings.name, {"log": b"data"})
    certified.run(30)
    assert has_receipts(hut)
    assert all(e.node._directory.get(old.certificate.id).node.subnets == (subnet,) for e in others)


def test_the_machine_that_was_replaced_gets_no_link_again(certified):
    base, old = certified.line(["base", "hut"])
    certified.wire(base, new := certified.node("hut"))
    certified.run(10)
    assert (neighbours(new), neighbours(old)) == ({"base"}, set())
    assert status(base)["identity"]["revocations"][0]["replaced"]


def test_records_with_one_serial_from_two_copies_of_the_authority_both_spread(certified):
    one, other, _, _ = map(certified.node, ("one", "other", "a", "b"))
    for host, name in ((one, "a"), (other, "b")):
        certified.authority.tell(host)
        host.node.learn([Record.issue(certified.authority.keys, 5, name, None).encoded])
    certified.wire(one, other)
    certified.run(1)
    assert [status(host)["identity"]["members"] for host in (one, other)] == [2, 2]


def test_records_cross_a_crowded_channel_once_and_not_from_each_node_to_each(certified):
    hosts, air = crowd(certified, 12, 2 * MBIT)
    certified.run(60)
    before = air.medium.bytes
    certified.authority.issue(certified.node("far").settings)
    certified.authority.revoke("far", at=hosts[0])
    certified.run(0.5)
    assert all(events(host, NodeRevoked) for host in hosts)
    certified.run(30)
    assert {status(host)["identity"]["records"] for host in hosts} == {15}
    assert air.medium.bytes - before < 12 * 11 * 3 * 200


@pytest.mark.parametrize("seed", [0, 1, *further(*range(2, 8))])
def test_a_network_moves_to_credentials_site_by_site_and_loses_no_file(seed):
    world = World(seed)
    _, west_gw, bus, east_gw, _ = hosts = world.ferry()
    rng, authority, sent = world.random, Authority(world.random), []
    world.tour(bus, (west_gw, east_gw), rounds=30)
    credentials = {host: authority.issue(host.settings) for host in hosts}
    for keys in ((authority.network_key, world.key), (authority.network_key,)):
        for host in rng.sample(hosts, len(hosts)):
            host.credential = credentials[host]
            reload(host, keys=keys)
            if rng.random() < 0.5:
                host.crash()
                host.start()
            for _ in range(3):
                sender, recipient = rng.sample(hosts, 2)
                name, content = f"file{len(sent)}", rng.randbytes(60_000)
                sender.send_files(recipient.settings.name, {name: content})
                sent.append((recipient, f"{sender.settings.name}/{name}", content))
            world.run(rng.uniform(1, 9))
        world.run(17)
    world.run_until(lambda: all(set(states(e)) <= {"delivered"} for e in hosts), timeout=100)
    for host in hosts:
        assert inbox(host) == {path: content for to, path, content in sent if to is host}
    world.run(17)
    assert {node["identity"] for node in status(bus)["directory"]} == {"credential"}


@pytest.mark.parametrize("order", [1, -1], ids=["older first", "newer first"])
@pytest.mark.parametrize("way", [1, -1], ids=["to the newer", "to the older"])
def test_two_certified_nodes_seal_across_a_relay_that_has_only_the_shared_key(world, order, way):
    older, relay, newer = world.line(["older", "relay", "newer"])
    authority = Authority(world.random)
    credentials = [(host, authority.issue(host.settings)) for host in (older, newer)]
    for host, credential in credentials[::order]:
        host.credential = credential
        reload(host, keys=(authority.network_key, world.key))
        world.run(3)
    sender, recipient = (older, newer)[::way]
    carried = []
    tamper(relay, lambda parcel: carried.append(parcel.data) or parcel)
    sender.send_files(recipient.settings.name, {"ward": b"measles" * 10})
    sender.send_files("relay", {"note": b"hello"})
    world.run_until(lambda: has_receipts(sender), timeout=5)
    assert carried
    assert not any(b"measles" in each or b"ward" in each for each in carried)
    identities = {node["name"]: node["identity"] for node in status(sender)["directory"]}
    assert identities == {"older": "both", "newer": "both", "relay": "shared_key"}
