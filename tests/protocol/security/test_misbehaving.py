"""A member with a genuine credential, and a daemon that does what it likes."""

from dataclasses import replace
from hashlib import sha256
from ipaddress import ip_interface, ip_network

import pytest

from ferryd.protocol.common.events import PeerRefused
from ferryd.protocol.common.names import node_id
from ferryd.protocol.routing.directory import Entry, Metric
from ferryd.protocol.security.cargo import CargoSeals, _signed_part
from ferryd.protocol.security.keys import PrivateKeys, Purpose
from ferryd.protocol.security.record import Record
from ferryd.protocol.wire.frames import MessageType
from ferryd.protocol.wire.manifest import Manifest
from ferryd.protocol.wire.packet import Packet
from ferryd.protocol.wire.parcel import Parcel, ParcelKind, QueryAnswer, Verdict, parse_transfer
from ferryd.protocol.wire.records import encode_records
from support.sim.identity import drops, inject, link_to, tamper
from support.sim.network import (
    has_receipts,
    inbox,
    ip,
    ip_packet,
    neighbours,
    problems,
    reload,
    states,
    status,
    transfers,
)
from support.sim.tunnels import add_paths, add_tunnel, path_profile, path_to

CONTENT = bytes(range(256)) * 200
HUT, ROGUE, BASE = map(node_id, ("hut", "rogue", "base"))


@pytest.fixture
def line(certified):
    return certified.line(["hut", "rogue", "base"])


def swallowed(world, hut, rogue):
    """Have the rogue take a file from the hut, and lose it. Returns its id, and the cure."""
    reform = tamper(rogue, lambda parcel: parcel if parcel.origin == ROGUE else None)
    (sent,) = hut.send_files("base", {"log": CONTENT})
    world.run(0.5)
    return parse_transfer(sent), reform


def signed_by(host, parcel):
    return parcel.with_signature(host.node.trust.sign(Purpose.PARCEL, _signed_part(parcel)))


def has_copy(host):
    return any(CONTENT in each for each in host.disk.files("store/outgoing").values())


def flipped(data, at):
    return data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]


ALTERATIONS = {
    "content": lambda chunk: chunk.with_body(flipped(chunk.body, 100)),
    "key": lambda chunk: chunk.with_body(flipped(chunk.body, 5)),
    "cut": lambda chunk: chunk.with_body(chunk.body[:20]),
    "place": lambda chunk: chunk._replace(number=chunk.number ^ 1).with_body(chunk.body),
    "size": lambda chunk: chunk._replace(file_bytes=10**11).with_body(chunk.body),
    "origin": lambda chunk: chunk._replace(origin=ROGUE).with_body(chunk.body),
    "unsealed": lambda chunk: chunk.with_body(bytes(chunk.data_bytes)),
}


@pytest.mark.parametrize("how", ALTERATIONS)
def test_altered_cargo_is_refused_and_counted_and_the_true_file_arrives_later(certified, line, how):
    hut, rogue, base = line
    reform = tamper(rogue, lambda each: each if each.is_control else ALTERATIONS[how](each))
    hut.send_files("base", {"log": CONTENT})
    certified.run(0.5)
    assert (drops(base)["bad_seal"], base.disk.files("store/incoming")) == (4, {})
    certified.run(30)
    assert (inbox(base), states(hut), has_copy(hut)) == ({}, ["underway"], True)
    reform()
    certified.run_until(lambda: has_receipts(hut), timeout=60)
    assert inbox(base) == {"hut/log": CONTENT}


@pytest.mark.parametrize(
    ("kind", "body"),
    [
        (ParcelKind.RECEIPT, sha256(CONTENT).digest()),
        (ParcelKind.RECEIPT, bytes(8)),
        (ParcelKind.ANSWER, QueryAnswer(Verdict.CANCELLED).encode()),
        (ParcelKind.ANSWER, QueryAnswer(Verdict.NO_ROOM).encode()),
    ],
    ids=["receipt", "wrong receipt", "cancelled", "no room"],
)
def test_the_sender_keeps_its_copy_whatever_a_relay_says(certified, line, kind, body):
    hut, rogue, base = line
    transfer, reform = swallowed(certified, hut, rogue)
    for origin in (BASE, ROGUE):
        forgery = Parcel.make(kind, HUT, origin, transfer, 0, len(CONTENT), body)
        for parcel in (forgery, signed_by(rogue, forgery)):
            inject(rogue, hut, parcel)
    certified.run(0.3)
    assert (drops(hut)["bad_signature"], drops(hut)["borrowed_name"]) == (2, 2)
    assert (states(hut), transfers(hut)[0]["reason"], has_copy(hut)) == (["underway"], None, True)
    reform()
    certified.run_until(lambda: has_receipts(hut), timeout=60)
    assert inbox(base) == {"hut/log": CONTENT}


def test_the_receipt_of_one_file_does_not_pass_for_that_of_another(certified, line):
    hut, rogue, _ = line
    seen = []
    reform = tamper(rogue, lambda parcel: seen.append(parcel) or parcel)
    hut.send_files("base", {"earlier": CONTENT})
    certified.run(0.5)
    reform()
    transfer, _ = swallowed(certified, hut, rogue)
    receipt = next(each for each in seen if each.kind == ParcelKind.RECEIPT)
    inject(rogue, hut, receipt._replace(transfer=transfer).with_body(receipt.body))
    certified.run(0.3)
    assert (states(hut), drops(hut)["bad_signature"]) == (["delivered", "underway"], 1)


def test_a_forged_cancellation_stops_nothing_at_the_recipient(certified, line):
    hut, rogue, base = line
    transfer, reform = swallowed(certified, hut, rogue)
    cancel = Parcel.make(ParcelKind.CANCEL, BASE, HUT, transfer, 1, len(CONTENT))
    for parcel in (cancel, signed_by(rogue, cancel)):
        inject(rogue, base, parcel)
    reform()
    certified.run_until(lambda: has_receipts(hut), timeout=60)
    assert (inbox(base), drops(base)["bad_signature"]) == ({"hut/log": CONTENT}, 2)


def test_an_honest_relay_drops_no_cargo_on_a_third_nodes_word(certified):
    west, west_gw, bus, east_gw, east = certified.ferry()
    certified.wire(west_gw, rogue := certified.node("rogue", "west"))
    (sent,) = west.send_files("east", {"log": CONTENT})
    certified.run(2)
    for kind, origin, to in (
        (ParcelKind.RECEIPT, "east", "west"),
        (ParcelKind.RECEIPT, "rogue", "west"),
        (ParcelKind.CANCEL, "west", "east"),
        (ParcelKind.CANCEL, "rogue", "east"),
    ):
        header = (node_id(to), node_id(origin), parse_transfer(sent), 0, len(CONTENT))
        inject(rogue, west_gw, signed_by(rogue, Parcel.make(kind, *header, bytes(8))))
    certified.run(0.3)
    assert (drops(west_gw)["bad_signature"], drops(west_gw)["borrowed_name"]) == (2, 2)
    for gateway in (west_gw, east_gw):
        certified.visit(bus, gateway)
    assert inbox(east) == {"west/log": CONTENT}


def own_file(rogue, transfer, sender):
    body = Manifest(sender, b"log", sha256(b"lies").digest(), 0).encode() + b"lies"
    empty = Parcel.make(ParcelKind.CHUNK, BASE, ROGUE, transfer, 0, 4)
    return CargoSeals(rogue.node.trust).seal(empty, body)


def test_a_file_cannot_be_put_in_another_senders_folder(certified, line):
    _, rogue, base = line
    for number, sender in enumerate(["hut", "rogue"]):
        inject(rogue, base, own_file(rogue, number.to_bytes(12), sender))
    certified.run(0.5)
    assert (inbox(base), drops(base)["borrowed_name"]) == ({"rogue/log": b"lies"}, 1)


def test_a_relay_that_uses_a_files_id_for_its_own_earns_the_sender_no_receipt(certified, line):
    hut, rogue, base = line
    transfer, reform = swallowed(certified, hut, rogue)
    inject(rogue, base, own_file(rogue, transfer, "rogue"))
    certified.run(0.1)
    reform()
    certified.run(30)
    assert (states(hut), has_copy(hut)) == (["underway"], True)
    assert "another node has used its id" in transfers(hut)[0]["reason"]


@pytest.mark.parametrize("medium", ["cable", "tunnel"])
@pytest.mark.parametrize("name", ["hut", "shed"])  # one initiates a link's handshake, one responds
def test_a_borrowed_name_gets_no_link(certified, medium, name):
    certified.node(name), certified.node("rogue")
    base, rogue = certified.node("base"), certified.hosts[1]
    rogue.settings = replace(rogue.settings, name=name)
    rogue.start()
    if medium == "cable":
        certified.wire(rogue, base)
    else:
        (path,) = add_paths(certified, (rogue, base), [path_profile(5, 40)])
        add_tunnel(rogue, base, path_to(base, path))
        add_tunnel(base, name)
    certified.run(30)
    assert (neighbours(base), set(drops(base)) - {"no_session"}) == (set(), {"borrowed_name"})
    assert problems(base) == [PeerRefused(name, "borrowed_name")]


def test_a_static_key_that_is_only_copied_gets_no_link(certified):
    hut, rogue, base = map(certified.node, ("hut", "rogue", "base"))
    rogue.settings, rogue.credential = hut.settings, rogue.credential
    stolen_public_key = hut.credential.keys.handshake.public_key()

    class Borrowed:
        public_key = staticmethod(lambda: stolen_public_key)
        exchange = staticmethod(rogue.credential.keys.handshake.exchange)

    rogue.credential.keys.handshake = Borrowed()
    rogue.start()
    certified.wire(rogue, base)
    certified.run(10)
    assert (neighbours(base), "forged" in drops(base)) == (set(), True)


@pytest.mark.parametrize("claim", ["address", "subnet"])
def test_a_borrowed_address_or_subnet_attracts_nothing(certified, line, claim):
    hut, rogue, base = line
    if claim == "subnet":
        reload(rogue, subnets=(ip_network("192.168.1.0/24"),))
    else:
        reload(rogue, addresses=(ip_interface((ip(hut), 16)),))
    certified.run(2)
    listed = {node["name"]: node["addresses"] for node in status(base)["directory"]}
    assert (listed["rogue"], base.node.health.subnets()) == (["10.77.0.2"], [])
    assert drops(base)["borrowed_address"]
    assert problems(base) == [PeerRefused("rogue", "borrowed_address")]


def test_a_node_cannot_send_packets_as_another(certified, line):
    hut, rogue, base = line
    for number, (origin, source) in enumerate([(ROGUE, hut), (HUT, hut), (ROGUE, rogue)]):
        payload = ip_packet(ip(source), ip(base), number)
        packet = Packet(payload, 0, rogue.clock + 9, BASE, origin, b"flow", number)
        rogue._wake_node()
        link_to(rogue, base).send_message(MessageType.PACKET, packet.encode(rogue.clock))
    certified.run(0.5)
    assert [packet for _, packet in base.delivered] == [ip_packet(ip(rogue), ip(base), 2)]
    assert (drops(base)["borrowed_address"], drops(base)["borrowed_name"]) == (1, 1)


def send_entry(world, rogue, base, entry):
    before = drops(base)
    rogue._wake_node()
    link_to(rogue, base).send_message(MessageType.ENTRY, entry.encode(rogue.clock))
    world.run(0.2)
    return {reason for reason, count in drops(base).items() if count != before.get(reason)}


def test_an_old_or_forged_entry_is_refused_and_counted(certified, line):
    hut, rogue, base = line
    old = rogue.node._directory.get(HUT)
    certified.wire(hut, certified.node("shed"))
    certified.run(3)
    newest, sign = base.node._directory.get(HUT), rogue.node.trust.sign
    later = (newest.version[0] + 9, b"boot")
    for entry, reason in (
        (old, "old_entry"),
        (replace(old, version=later), "bad_signature"),
        (Entry.issue(0, replace(old.node, proof=None), later, lambda _: b""), "bad_signature"),
        (Entry.issue(0, old.node, later, lambda data: sign(Purpose.ENTRY, data)), "bad_signature"),
    ):
        assert send_entry(certified, rogue, base, replace(entry, issued_at=rogue.clock)) == {reason}
    assert base.node._directory.get(HUT) == newest


def test_an_entry_from_before_a_replacement_does_not_come_back(certified, line):
    hut, rogue, base = line
    reload(hut, subnets=())
    old = rogue.node._directory.get(HUT)
    sign = hut.node.trust.sign
    old = Entry.issue(rogue.clock, old.node, (10**9, b"boot"), lambda d: sign(Purpose.ENTRY, d))
    certified.authority.replace(hut)
    certified.run(5)
    assert send_entry(certified, rogue, base, old) == {"old_entry"}
    assert base.node._directory.get(HUT).version[0] < 100


def test_a_member_cannot_sign_records(certified, line):
    _, rogue, base = line
    keys = rogue.credential.keys
    for record in (
        Record.issue(keys, 9, "hut", None),
        Record.issue(keys, 9, "hut", PrivateKeys(bytes(32)).public),
    ):
        rogue._wake_node()
        link_to(rogue, base).send_message(MessageType.RECORDS, encode_records([record.encoded]))
    certified.run(0.2)
    assert (drops(base)["bad_signature"], status(base)["identity"]["records"]) == (2, 3)


def test_a_member_cannot_use_up_a_mobiles_sequence_numbers(certified):
    _, west_gw, bus, _, _ = certified.ferry()
    west_gw.node._survey.metrics = lambda: {(Metric.RETIRED, node_id("bus")): 2.0**32}
    reload(west_gw)
    certified.visit(bus, west_gw)
    assert bus.node._directory.metric(node_id("west-gw"), Metric.RETIRED, node_id("bus"))
    assert bus.node._directory.get(node_id("bus")).version[0] < 100
