"""Sticks that are carried between simulated nodes."""

import pytest

from ferryd.protocol.wire.parcel import CHUNK_BYTES
from ferryd.scheduler.queueing.cargo_class import CargoClass
from ferryd.stick import files, loading
from ferryd.stick.files import Header, Kind
from support.sim.identity import Authority, CertifiedWorld, drops
from support.sim.mail import post, take
from support.sim.network import (
    World,
    has_receipts,
    inbox,
    leftovers,
    reload,
    states,
    status,
    transfers,
)
from support.sim.sticks import Stick
from support.tiers import further

SECRET = b"patient 4711 has measles. "


@pytest.fixture(autouse=True)
def small_crates(monkeypatch):
    monkeypatch.setattr(loading, "CRATE_BYTES", 100_000)


@pytest.fixture(params=[World, CertifiedWorld], ids=["shared key", "credentials"])
def world(request):
    return request.param(seed=1)


def sites(world, *names, **settings):
    """Add nodes that have never met. Each knows those before it, if they have credentials."""
    return [world.node(name, name, **settings) for name in names]


def send(world, sender, to, size, name="data", **options):
    content = world.random.randbytes(size)
    sender.send_files(to.settings.name, {name: content}, **options)
    return {f"{sender.settings.name}/{name}": content}


def reasons(host):
    listed = transfers(host)
    host.node.outlook.explain(host.clock, listed)
    return [each["reason"] for each in listed]


def labels(stick, key):
    return {name: files.open_label(key, data) for name, data in stick.files.items()}


def test_one_walk_delivers_between_strangers_and_the_walk_back_brings_the_receipt(world):
    base, hut = sites(world, "base", "hut")
    hut.send_files("base", {"clinic-records": SECRET * 10_000, "empty": b""})
    post(hut, base, "ward-alarms", SECRET)
    stick = Stick(world)
    stick.walk(hut)
    carried = b"".join(stick.files.values())
    assert not any(each in carried for each in (SECRET, b"clinic-rec", b"ward-alarms", b"base"))
    assert "a stick has taken a copy" in reasons(hut)[0]
    assert any(hut.node.outlook.obstacles(hut.clock)) == (not hut.credential)  # a mistyped name?
    assert stick.walk(base)["arrived"] == 3
    assert inbox(base) == {"hut/clinic-records": SECRET * 10_000, "hut/empty": b""}
    assert take(base) == [SECRET]
    assert (stick.walk(hut)["receipts"], has_receipts(hut)) == (3, True)
    stick.walk(base)
    assert world.leftovers() == {}
    assert {each.kind for each in labels(stick, hut.keys[0]).values()} == {Kind.NEWS}


def test_not_even_the_senders_or_a_relays_credential_opens_the_cargo(certified):
    base, hut = sites(certified, "base", "hut")
    hut.send_files("base", {"clinic-records": SECRET * 1000})
    (stick := Stick(certified)).walk(hut)
    key = base.keys[0]
    opened = b"".join(
        files.open_body(key, e, stick.files[n]) for n, e in labels(stick, key).items()
    )
    assert len(opened) > len(SECRET) * 1000
    assert SECRET not in opened
    assert b"clinic-records" not in opened


def test_cargo_for_a_newer_node_waits_until_a_stick_brings_its_certificate(certified):
    base, hut = sites(certified, "base", "hut")
    sent, stick = send(certified, base, hut, 50_000), Stick(certified)
    assert stick.walk(base)["cargo"][0]["left_behind"] == "no_key"
    stick.walk(hut, base, hut)
    assert inbox(hut) == sent


def test_calling_twice_at_one_node_adds_only_what_is_new(world):
    base, hut = sites(world, "base", "hut")
    sent, stick = send(world, hut, base, 300_000), Stick(world)
    stick.walk(hut)
    sent |= send(world, hut, base, 1000, "later")
    assert stick.walk(hut)["cargo"][0]["loaded_bytes"] == 1000
    assert [stick.walk(base)["unloaded_bytes"] for _ in range(2)] == [301_000, 0]
    stick.walk(hut)
    assert (inbox(base), has_receipts(hut)) == (sent, True)


@pytest.mark.parametrize("legs", [1, 2], ids=["outward", "homeward"])
def test_the_next_stick_makes_up_for_one_that_is_lost(world, legs):
    base, hut = sites(world, "base", "hut")
    sent = send(world, hut, base, 300_000)
    Stick(world).walk(*[hut, base][:legs])
    Stick(world).walk(hut, base, hut)
    assert (inbox(base), has_receipts(hut)) == (sent, True)


def test_copies_of_a_stick_deliver_nothing_twice(world):
    base, hut = sites(world, "base", "hut")
    sent, stick = send(world, hut, base, 300_000), Stick(world)
    post(hut, base, "alarms", b"fire")
    stick.walk(hut)
    copies = [stick.copy() for _ in range(3)]
    for each in (stick, *copies):
        assert each.walk(base)["arrived"] == (2 if each is stick else 0)
        each.walk(hut)
        base.crash()
        base.start()
    assert (inbox(base), take(base), has_receipts(hut)) == (sent, [b"fire"], True)


def test_a_full_stick_takes_the_highest_class_and_the_rest_on_later_walks(world):
    base, hut = sites(world, "base", "hut")
    sent, stick = {}, Stick(world, size=330_000)
    for each, size in zip(reversed(CargoClass), (700_000, 200_000, 70_000), strict=True):
        sent |= send(world, hut, base, size, str(each), cargo_class=each)
        report = stick.walk(hut)
    assert report["cargo"][0]["left_behind"] == "stick_full"
    stick.walk(base)
    assert sorted(inbox(base)) == ["hut/normal", "hut/urgent"]
    stick.walk(*[hut, base] * 3, hut)
    assert (inbox(base), has_receipts(hut)) == (sent, True)


def test_several_sticks_at_once_carry_different_parts_of_a_large_file(world):
    base, hut = sites(world, "base", "hut")
    sent, sticks = send(world, hut, base, 800_000), [Stick(world, size=330_000) for _ in range(3)]
    for host in (hut, base):
        for stick in sticks:
            stick.walk(host)
    assert inbox(base) == sent


def test_cargo_for_a_node_that_the_stick_never_meets_makes_way(world):
    far, base, hut = sites(world, "far", "base", "hut")
    stick = Stick(world, size=330_000)
    send(world, hut, far, 600_000)
    stick.walk(hut)
    stick.walk(base)
    sent = send(world, base, hut, 200_000)
    stick.walk(base, hut)
    assert (inbox(hut), states(hut)) == (sent, ["underway"])


def test_a_stick_with_no_room_at_all_changes_nothing(world):
    base, hut = sites(world, "base", "hut")
    send(world, hut, base, 1000)
    assert not Stick(world, size=100).walk(hut)["has_news"]
    assert states(hut) == ["waiting"]


@pytest.mark.parametrize("seed", [0, *further(*range(1, 6))])
def test_a_stick_that_is_pulled_out_at_any_moment_costs_no_file_and_duplicates_none(world, seed):
    world = type(world)(seed)
    hosts, rng, stick = sites(world, "base", "hut"), world.random, Stick(world, size=600_000)
    stick.walk(*hosts, hosts[0])
    sent, pulls = {host: {} for host in hosts}, 0
    while pulls < 50:
        here, there = rng.sample(hosts, 2)
        sent[there] |= send(world, here, there, rng.randrange(150_000), f"{world.now}")
        stick.steps_left = rng.randrange(len(stick.files) + 30)
        pulls += stick.walk(here) is None
    stick.walk(*hosts * 12)
    assert {host: inbox(host) for host in hosts} == sent
    assert all(map(has_receipts, hosts))


def test_damaged_files_are_counted_and_their_cargo_comes_again(world):
    base, hut = sites(world, "base", "hut")
    sent, stick = send(world, hut, base, 300_000), Stick(world)
    stick.walk(hut)
    one, two = sorted(stick.files, key=lambda name: -len(stick.files[name]))[:2]
    stick.files |= {one: stick.files[one][:-9] + bytes(9), two: b"", "0000000A.FRY": bytes(99)}
    assert stick.walk(base)["refused_files"] == {"damaged": 3}
    assert (inbox(base), drops(base)["damaged"]) == ({}, 3)
    stick.walk(hut, base)
    assert inbox(base) == sent


def test_the_files_of_another_network_and_of_a_later_release_are_left_alone(world):
    other = World(seed=2)
    stranger, _ = sites(other, "hut", "base")
    stranger.send_files("base", {"theirs": SECRET})
    (stick := Stick(other)).walk(stranger)
    later = {"0000000A.FRY": files.MAGIC + b"\x02" + bytes(files.HEADER_BYTES)}
    stick = Stick(world, files=(before := stick.files | later))
    report = stick.walk(*sites(world, "base"))
    assert (report["foreign_files"], report["later_files"], report["stops"]) == (2, 1, [])
    assert before.items() <= stick.files.items()


def test_a_name_that_nobody_has_is_still_reported_after_a_round_trip():
    world = World(seed=1)
    base, hut = sites(world, "base", "hut")
    hut.send_files("bsae", {"data": b"typo"})
    Stick(world).walk(hut, base, hut)
    assert reasons(hut) == [
        "a stick has taken a copy, but no node of that name has been heard of yet"
    ]
    assert [node["name"] for node in status(hut)["directory"] if node["by_stick"]] == ["base"]


def test_a_stick_that_cannot_be_written_is_still_unloaded(world):
    base, hut = sites(world, "base", "hut")
    sent, stick = send(world, hut, base, 300_000), Stick(world)
    stick.walk(hut)
    stick.is_read_only = True
    assert (stick.walk(base), inbox(base)) == (None, sent)


def test_a_cancelled_file_leaves_the_stick_and_the_recipients_disk(world):
    base, hut = sites(world, "base", "hut")
    send(world, hut, base, 600_000)
    stick = Stick(world, size=330_000)
    stick.walk(hut, base, hut)
    hut.cancel(transfers(hut)[0]["id"])
    stick.walk(hut, base, hut, base, hut)
    assert (inbox(base), world.leftovers()) == ({}, {})


def test_what_a_recipient_loses_with_its_store_is_sent_again(world):
    base, hut = sites(world, "base", "hut")
    sent, stick = send(world, hut, base, 500_000), Stick(world, size=330_000)
    stick.walk(hut, base, hut)
    base.wipe()
    base.start()
    stick.walk(*[base, hut] * 5)
    assert (inbox(base), has_receipts(hut)) == (sent, True)


def test_a_sender_that_has_lost_its_store_leaves_its_cargo_on_the_stick(world):
    base, hut = sites(world, "base", "hut")
    sent, stick = send(world, hut, base, 300_000), Stick(world)
    stick.walk(hut)
    hut.wipe()
    hut.start()
    stick.walk(hut, base)
    assert inbox(base) == sent


def test_nodes_behind_the_stops_send_and_receive_by_stick(world):
    (west, west_gw), (east, east_gw) = world.cluster("west"), world.cluster("east")
    world.run(3)
    stick = Stick(world)
    stick.walk(east_gw, west_gw)
    sent = send(world, west, east, 300_000)
    world.run(2)
    assert reasons(west) == ["they have left, and their receipt must come by stick"]
    stick.walk(west_gw, east_gw)
    assert inbox(east) == sent
    stick.walk(west_gw)
    assert has_receipts(west)
    west_gw.crash()
    west_gw.start()
    sent |= send(world, west, east, 1000, "after a restart")
    world.run(5)
    stick.walk(west_gw, east_gw)
    assert inbox(east) == sent


def test_a_relay_takes_what_its_quota_allows_and_the_rest_later(world):
    east, gateway = world.chain(world.node("east"), world.node("gw", quota_bytes=150_000))
    (hut,) = sites(world, "hut")
    world.run(3)
    sent, stick = send(world, hut, east, 400_000), Stick(world)
    stick.walk(hut)
    east.crash()
    world.run(10)
    assert stick.walk(gateway)["no_room_bytes"] > 250_000
    assert status(gateway)["store"]["bytes"] <= 150_000
    east.start()
    world.run(5)
    assert stick.walk(gateway)["unloaded_bytes"] <= 400_000 - 6 * CHUNK_BYTES
    stick.walk(gateway, gateway)
    assert inbox(east) == sent


def test_cargo_takes_a_bus_and_two_sticks_in_turn(world):
    west, west_gw, bus, east_gw, east = world.ferry()
    hut, camp = sites(world, "hut", "camp")
    near, far = Stick(world), Stick(world)
    world.tour(bus, (west_gw, east_gw), rounds=30)
    sent = send(world, west, camp, 200_000)
    for _ in range(6):
        near.walk(east, hut)
        far.walk(hut, camp, hut)
        world.run(16)
    assert (inbox(camp), has_receipts(west), east.node.queued()) == (sent, True, 0)


def test_cargo_stays_aboard_past_a_stop_that_has_only_a_thin_radio_to_its_recipient(world):
    base, mast, hut = sites(world, "base", "mast", "hut")
    world.serial(base, mast)
    world.run(30)
    stick = Stick(world)
    stick.walk(base, hut)
    sent = send(world, hut, base, 300_000)
    assert stick.walk(hut, mast)["unloaded_bytes"] == 0
    stick.walk(base)
    assert inbox(base) == sent


def test_a_stick_overtakes_a_thin_radio_whose_queue_the_receipt_then_clears(world):
    base, hut = sites(world, "base", "hut")
    world.serial(base, hut)
    sent = send(world, hut, base, 2_000_000)
    world.run(30)
    Stick(world).walk(hut, base)
    assert inbox(base) == sent
    world.run_until(lambda: has_receipts(hut) and not leftovers(hut), timeout=60)


def test_a_stick_carries_a_revocation_and_nothing_of_the_revoked_node(certified):
    base, hut, thief = sites(certified, "base", "hut", "thief")
    stick = Stick(certified)
    certified.authority.revoke("thief", at=base)
    stick.walk(base)
    honest = dict(stick.files)
    thief.send_files("hut", {"lies": b"lies"})
    (forged := Stick(certified)).walk(thief)
    stick.files = honest | forged.files
    assert stick.walk(hut)["refused_files"] == {"revoked": 2}
    stick.walk(base)
    assert (inbox(hut), status(base)["identity"]["revocations"][0]["not_heard_by"]) == ({}, [])


def test_a_member_cannot_change_anothers_crate_or_sign_for_its_arrival(certified):
    base, rogue, hut = sites(certified, "base", "rogue", "hut")
    sent, stick = send(certified, hut, base, 50_000), Stick(certified)
    stick.walk(hut)
    key, trust = rogue.keys[0], rogue.node.trust
    name, crate = next((n, e) for n, e in labels(stick, key).items() if e.is_crate)
    note = files.Label(Kind.NOTE, "base", 1, crate.author_id, crate.store_id, rows=crate.rows)
    stick.files["0000000A.FRY"] = files.seal(key, trust, note, b"")[1]
    stick.files[name] = files.seal(key, trust, crate, b"other cargo")[1]
    assert stick.walk(hut)["refused_files"] == {"bad_signature": 2}
    stick.walk(base)
    assert inbox(base) == sent


def test_waiting_cargo_reaches_a_replacement_by_stick(certified):
    hut, base = sites(certified, "hut", "base")
    sent, stick = send(certified, base, hut, 300_000), Stick(certified)
    stick.walk(base)
    certified.authority.replace(hut)
    stick.walk(hut, base, hut, base)
    assert (inbox(hut), has_receipts(base)) == (sent, True)


@pytest.mark.parametrize("new", ["key", "credentials"])
def test_a_stick_keeps_working_while_its_stops_change_keys_one_at_a_time(new):
    world = World(seed=1)
    hosts, stick = sites(world, "base", "hut"), Stick(world)
    authority, sent = Authority(world.random), {host: {} for host in hosts}
    credentials = {host: authority.issue(host.settings) for host in hosts}
    for keys in ((authority.network_key, world.key), (authority.network_key,)):
        for here, there in (hosts, hosts[::-1]):
            here.credential = credentials[here] if new == "credentials" else None
            reload(here, keys=keys)
            for sender, to in ((here, there), (there, here)):
                sent[to] |= send(world, sender, to, 50_000, f"{world.now}")
            stick.walk(here, there, here)
            assert {host: inbox(host) for host in hosts} == sent
    assert len({Header.read(data).key_mark for data in stick.files.values()}) <= 2
