"""`ferry decode` on the traffic of nodes with credentials, and on sticks."""

import pytest

from ferryd import decode as fy
from ferryd.daemon.config.credential_file import Contents
from support.sim.captures import CapturingWorld, decode, document, layers
from support.sim.identity import CertifiedWorld
from support.sim.network import has_receipts
from support.sim.sticks import Stick
from support.sim.tunnels import path_profile, tunnel


class CertifiedCapture(CapturingWorld):
    make_host = CertifiedWorld.make_host

    def __init__(self, folder):
        super().__init__(folder)
        self.authority = CertifiedWorld(seed=1).authority
        self.key_file.write_bytes(
            Contents(bytes(32), network=self.authority.network_key).encode("")
        )


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    world = CertifiedCapture(tmp_path_factory.mktemp("identity"))
    west, relay, east = map(world.node, ("west", "relay", "east"))
    tunnel(world, path_profile(10, 10), ends=(east, relay), settle=0)
    world.wire(west, relay)
    world.run(3)
    west.send_files("east", {"ward-records": b"measles" * 5000})
    world.run_until(lambda: has_receipts(west))
    world.node("gone")
    world.authority.revoke("gone", at=west)
    world.run(1)
    return world


def test_every_datagram_opens_and_shows_its_certificates_and_signatures_but_no_cargo(world):
    found = document(world.capture(), *world.with_keys)
    assert found["summary"]["sealed"] == {}
    assert {"introduction", "path_introduction"} <= found["summary"]["kinds"].keys()
    names = {each["layer"] for each in layers(found)}
    assert {"holdings", "proof", "sealed-chunk", "keyed-receipt", "signature"} <= names
    assert not names & {"malformed", "manifest"}
    records = {(each["kind"], each["node"]) for each in layers(found, "record")}
    assert {("certificate", "east"), ("revocation", "gone")} <= records
    text = decode(world.capture(), *world.with_keys).out
    assert "signed-receipt" in text
    assert "revocation 5 of gone" in text


def test_each_layer_builds_the_bytes_that_it_was_read_from(world):
    keys = fy.Keys(world.key_file, logs=[world.key_log])
    for datagram in map(fy.Datagram, world.datagrams):
        if isinstance(datagram, fy.Session | fy.Introduction):
            assert bytes(keys.seal(datagram, keys.open(datagram))) == bytes(datagram)


def test_a_stick_is_listed_file_by_file(world, tmp_path):
    hut = world.node("hut")
    hut.send_files("west", {"log": bytes(40_000)})
    (stick := Stick(world)).walk(hut)
    (tmp_path / "ferryd").mkdir()
    for name, data in (stick.files | {"0000000A.FRY": b"torn"}).items():
        (tmp_path / "ferryd" / name).write_bytes(data)
    torn, news, crate = document(tmp_path, "--key", world.key_file)["files"]
    assert (torn["sealed"], news["kind"], crate["to"]) == ("damaged", "news", "west")
    assert [each["number"] for each in layers(crate, "parcel")] == [0, 1, 2]
    assert {each["sealed"] for each in document(tmp_path)["files"]} == {"damaged", "no_key"}


def test_an_entry_shows_the_certificate_that_it_encloses(tmp_path):
    world = CapturingWorld(tmp_path)
    west, _ = world.line(["west", "east"])
    CertifiedWorld(seed=1).authority.install(west, world.key)
    world.run(3)
    found = document(world.capture(), *world.with_keys)
    assert {each["node"] for each in layers(found, "record")} == {"west"}
    assert {each["certificate"] for each in layers(found, "proof")} == {1}
    assert not list(layers(found, "malformed"))
