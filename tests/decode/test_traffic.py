"""What each kind of key decrypts in the traffic of simulated nodes."""

import hashlib
import json
import random
import re
from collections import Counter
from pathlib import Path

import pytest

from ferryd import decode as fy
from ferryd.daemon.config.keyfile import write_new_key
from ferryd.daemon.net.gso import batches as split_into_batches
from ferryd.decode import _reassembly
from ferryd.protocol.common.events import LinkEnded
from ferryd.protocol.common.names import node_id
from ferryd.protocol.common.settings import TunnelMode
from ferryd.protocol.output import Datagram
from ferryd.protocol.security.noise import Initiator, Responder
from ferryd.protocol.wire.codec import DatagramKind
from support.sim.captures import CapturingWorld, decode, document, layers
from support.sim.crowds import crowd
from support.sim.network import MBIT, events, has_receipts, ip_packet, neighbours, transfers
from support.sim.trains import Trains
from support.sim.tunnels import path_profile, tunnel

SURVEY = random.Random(1).randbytes(20_000)
BY_NETWORK_KEY = {"beacon", "greeting", "call"}
BY_KEY_LOG = {"welcome", "session", "answer", "path"}


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    """A packet and a file go by radio from deck to boat, and on by two paths to hub."""
    world = CapturingWorld(tmp_path_factory.mktemp("traffic"))
    deck, boat, hub = map(world.node, ["deck", "boat", "hub"])
    world.wire(deck, boat)
    tunnel(world, path_profile(1, 20), path_profile(1, 20), ends=(boat, hub), settle=1)
    world.flow(deck, hub, size=200).send()
    deck.send_files("hub", {"survey.bin": SURVEY})
    world.run_until(lambda: has_receipts(deck))
    return world


def kinds(datagrams, *, opened):
    return {each["kind"] for each in datagrams if (each["sealed"] is None) == opened}


def test_with_no_key_only_the_headers_show(world):
    output = document(world.capture())
    with_shared_key = {kind.name.lower() for kind in DatagramKind if kind <= DatagramKind.PATH}
    assert kinds(output["datagrams"], opened=False) == with_shared_key
    assert output["summary"]["opened"] == 0
    shown = {field for each in output["datagrams"] for field in each["header"]}
    assert shown == {"magic", "version", "boot", "serial", "ephemeral", "index", "counter"}
    assert not re.search("deck|boat|hub", json.dumps(output))


def test_the_network_key_opens_beacons_greetings_and_calls_and_nothing_else(world):
    output = document(world.capture(), "--key", world.key_file)
    assert kinds(output["datagrams"], opened=True) == BY_NETWORK_KEY
    assert kinds(output["datagrams"], opened=False) == BY_KEY_LOG
    assert {each["node"] for each in layers(output, "beacon-body")} == {"deck", "boat"}
    (call, *_) = (each["content"] for each in output["datagrams"] if each["kind"] == "call")
    assert (call["node"], call["to"]) == ("boat", node_id("hub").hex())
    assert not re.search(r"survey|10\.77", json.dumps(output))


def test_the_key_of_a_session_does_not_follow_from_the_network_key_and_the_greeting():
    """Two welcomes to one greeting differ only in the responder's ephemeral key."""
    key, secrets = bytes(32), [bytes([n]) * 32 for n in (1, 2, 3)]
    greeting = Initiator(key, b"", secrets[0], b"hello").message
    one, other = (Responder(key, b"", greeting).finish(each, b"hello")[1] for each in secrets[1:])
    assert set(one) & set(other) == {key}


def test_a_key_log_opens_the_rest_and_nothing_else(world):
    datagrams = document(world.capture(), "--key-log", world.key_log)["datagrams"]
    assert kinds(datagrams, opened=True) == BY_KEY_LOG
    assert kinds(datagrams, opened=False) == BY_NETWORK_KEY


def test_with_both_every_datagram_opens_down_to_packets_and_files(world):
    output = document(world.capture(), *world.with_keys)
    assert (output["summary"]["opened"], output["summary"]["incomplete"]) == (
        len(world.datagrams),
        0,
    )
    assert not {"malformed", "frame", "payload"} & {each["layer"] for each in layers(output)}
    for kind, ends in (("session", ("deck", "boat")), ("path", ("boat", "hub"))):
        hop = [d for d in output["datagrams"] if (d["kind"], d["from"], d["to"]) == (kind, *ends)]
        packet = next(layers(hop, "packet"))
        assert (packet["origin"], packet["destination"]) == ("deck", "hub")
        assert packet["payload"]["dst"] == "10.77.0.3"
        first, second = sorted(
            (each for each in layers(hop, "parcel") if each["kind"] == "chunk"),
            key=lambda chunk: chunk["number"],
        )
        manifest = first["payload"]
        assert first["transfer"] == transfers(world.hosts[0])[0]["id"]
        assert manifest["path"] == "survey.bin"
        assert manifest["sha256"] == hashlib.sha256(SURVEY).hexdigest()
        assert bytes.fromhex(manifest["payload"]["data"] + second["payload"]["data"]) == SURVEY
    assert len({each["header"]["index"] for each in hop if list(layers(each, "piece"))}) == 2
    tickets = {each["ticket"] for each in layers(output, "parcel")}
    assert {ticket for each in layers(output, "custody") for ticket in each["kept"]} == tickets
    versions = {(each["node"], each["issue"], each["boot"]) for each in layers(output, "entry")}
    summed = {(each["issue"], each["boot"]) for each in layers(output, "version")}
    assert summed & {version[1:] for version in versions}


def test_each_datagram_is_built_again_from_its_fields(world):
    keys = fy.Keys(world.key_file, logs=[world.key_log])
    for data in world.datagrams:
        datagram = fy.Datagram(data)
        content = keys.open(datagram)
        assert not (content.getlayer(fy.RttEcho) or content).payload
        sealed = keys.seal(datagram, content)
        if isinstance(datagram, fy.Greeting | fy.Call):  # with a new ephemeral key
            assert (len(sealed), keys.open(sealed)) == (len(data), content)
        else:
            assert bytes(sealed) == data


def test_the_text_has_a_line_for_each_datagram_and_a_summary_with_the_cure(world):
    result = decode(world.capture(), "--key", world.key_file)
    count = Counter(data[0] for data in world.datagrams)
    sealed = sum(count[DatagramKind[kind.upper()]] for kind in BY_KEY_LOG)
    assert len(result.out.splitlines()) == len(world.datagrams)
    assert result.out.count("sealed (no key log)") == sealed
    assert re.search(f"{sealed} no key log: .*`key_log`.*--key-log FILE", result.err)

    out = decode(world.capture(), *world.with_keys, "-v").out
    assert "packet deck > hub seq 0 (10.77.0.1:" in out
    assert re.search(
        r'completes chunk 0 of \w+-\d deck > hub ticket \d+ manifest "survey.bin"', out
    )
    assert re.search(r"\n +entry .* node=hub cluster=default addresses=\[10.77.0.3\]", out)


def test_each_reason_for_staying_sealed_is_distinguished(world, tmp_path):
    write_new_key(other := tmp_path / "other.key")
    beacon, session = (next(d for d in world.datagrams if d[0] == kind) for kind in (1, 4))
    cases = [
        (beacon, "other_key"),
        (session[:-1] + bytes([session[-1] ^ 1]), "damaged"),
        (b"\4else" + session[5:], "not_logged"),
        (session[:20], "too_short"),
        (beacon[:10], "too_short"),
        (b"\1fy\2" + beacon[4:], "other_version"),
        (b"\x63fy\1" + beacon[4:], "other_version"),
    ]
    arguments = (world.capture(data for data, _ in cases), "--key-log", world.key_log)
    output = document(*arguments, "--key", other)
    assert [each["sealed"] for each in output["datagrams"]] == [reason for _, reason in cases]
    assert len(decode(*arguments, "--key", other, "-v").err.splitlines()) == 1 + 5
    assert document(*arguments, "--key", other, "--key", world.key_file)["summary"]["opened"] == 1


def test_another_port_is_known_by_a_beacon_by_the_key_log_or_by_the_option(world):
    def found(datagrams, *options):
        return document(world.capture(datagrams, port=9000), *options)["summary"]["datagrams"]

    sessions = [data for data in world.datagrams if data[0] == DatagramKind.SESSION][:5]
    assert (found(sessions), found([world.datagrams[0], *sessions])) == (0, 6)
    assert found(sessions, "--port", 9000) == found(sessions, "--key-log", world.key_log) == 5


def test_pieces_are_joined_once_in_any_order_and_not_at_all_if_one_is_missing(world):
    def chunks(datagrams):
        output = document(world.capture(datagrams), *world.with_keys)
        joined = [each for each in layers(output, "parcel") if each["kind"] == "chunk"]
        return sorted(each["number"] for each in joined), output["summary"]["incomplete"]

    full = [data for data in world.datagrams if data[0] == DatagramKind.SESSION and len(data) > 500]
    assert chunks(full[::-1] * 2) == ([0, 1], 0)
    assert chunks(full[1:]) == ([1], 1)


def test_trains_are_read_from_batches_that_a_capture_shows_as_one_datagram(tmp_path):
    world = CapturingWorld(tmp_path)
    west, east = world.line(["west", "east"], bytes_per_second=1e8)
    Trains(world, west, east).send(10, segments=20, spacing=0.002)
    sent = [Datagram("", west.address, data) for data in world.datagrams]
    frames = [b"".join(each.data for each in batch) for batch in split_into_batches(sent)]
    assert len(frames) < len(world.datagrams) - 20
    output = decode(world.capture(frames), *world.with_keys)
    assert f"{len(world.datagrams)} opened, 0 sealed" in output.err
    assert "takes-trains" in output.out
    assert re.search(r"train west > east seq \d+ in segments of 1300 B \(10.77.0.1", output.out)


def test_a_full_reassembly_buffer_evicts_the_oldest_message(monkeypatch):
    monkeypatch.setattr(_reassembly, "MAX_REASSEMBLY_BYTES", 10_000)
    reassembler = _reassembly.Reassembler()
    for name in range(20):
        reassembler.add(name, 0, 2, bytes(1000))
    assert (reassembler.add(19, 1, 2, b"!"), reassembler.add(0, 1, 2, b"!")) == (
        bytes(1000) + b"!",
        None,
    )


def test_frames_that_a_narrow_path_carries_in_parts_are_joined(tmp_path):
    world = CapturingWorld(tmp_path)
    airs = path_profile(5, 20), path_profile(5, 20, carries_bytes=600)
    boat, hub, _ = tunnel(world, *airs, mode=TunnelMode.AIMD, redundancy=1)
    world.flow(boat, hub).send(12)
    world.run(1)
    output = document(world.capture(), *world.with_keys)
    seen = {each["layer"] for each in layers(output)}
    assert {"part", "block", "verdict", "receipt", "repair"} <= seen
    assert "malformed" not in seen
    assert list(layers([each["joined"] for each in output["datagrams"]], "block"))
    assert {each["sequence"] for each in layers(output, "packet")} == set(range(12))


def test_a_node_acts_on_crafted_datagrams(tmp_path):
    world = CapturingWorld(tmp_path)
    west, east = world.line(["west", "east"])
    keys = fy.Keys(world.key_file, logs=[world.key_log])
    sent = [fy.Datagram(data) for data in world.datagrams]
    hellos = [keys.open(each) for each in sent if isinstance(each, fy.Greeting | fy.Welcome)]
    (index,) = (hello.index for hello in hellos if hello.node == "east")
    packet = ip_packet("10.77.0.1", "10.77.0.2")

    message = fy.Whole(number=500) / fy.Carried(destination="east", origin="west") / packet
    for counter, frame in enumerate([message, fy.Goodbye()], 500):
        datagram = keys.seal(fy.Session(index=index, counter=counter), fy.Frames(frames=[frame]))
        assert neighbours(east) == {"west"}
        east.receive_datagram("wire0", west.address, bytes(datagram))
        world.run(0.001)
    assert [data for _, data in east.delivered] == [packet]
    assert len(events(east, LinkEnded)) == 1


def test_text_from_the_network_stays_text(world):
    body = fy.BeaconBody(node=b"\x1b[2J\n{x}\xff")
    capture = world.capture([bytes(fy.Keys(world.key_file).seal(fy.Beacon(), body))])
    out = decode(capture, "--key", world.key_file, "-v").out
    assert (out.count(r"\x1b[2J\n{x}\xff"), len(out.splitlines())) == (2, 3)


def test_the_manuals_examples_run(world, monkeypatch, capsys):
    monkeypatch.chdir(world.folder)
    for name, file in {"network.key": world.key_file, "keys.log": world.key_log}.items():
        Path(name).symlink_to(file)
    Path("link.pcap").symlink_to(world.capture())
    manual = (Path(__file__).parents[2] / "docs/decode.md").read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", manual, re.DOTALL)), {})
    assert "10.77.0.3" in capsys.readouterr().out
    output = document("crafted.pcap", *world.with_keys)["datagrams"]
    assert [(each["from"], each["sealed"]) for each in output] == [("probe", None), (None, None)]
    assert {name for name in fy.__all__ if f"`{name}" not in manual} == set()


def test_a_mobiles_beacon_says_that_it_meets_mobiles_and_a_gateways_ends_before_that(tmp_path):
    world = CapturingWorld(tmp_path)
    world.visit(world.mobile("bus"), world.gateway("gw", "site"), stay=0.5, travel=0)
    output = document(world.capture(), *world.with_keys)
    flags = {each["node"]: each.get("flags") for each in layers(output, "beacon-body")}
    assert flags == {"bus": ["meets-mobiles"], "gw": None}
    assert {each["kind"] for each in layers(output, "survey")} >= {"first-probe", "rate"}
    assert "malformed" not in {each["layer"] for each in layers(output)}


def test_a_greeting_and_a_prompting_beacon_show_their_echoes(tmp_path):
    world = CapturingWorld(tmp_path)
    world.line("ab")
    output = document(world.capture(), *world.with_keys)
    for carrier in ("beacon-body", "hello"):
        ends = [each["payload"] for each in layers(output, carrier) if each.get("payload")]
        assert {(end["layer"], end["held_ms"]) for end in ends} == {("rtt-echo", 0)}
    assert "; echo of 1 after 0 ms" in decode(world.capture(), *world.with_keys).out


def test_a_crowds_beacons_show_their_gossip(tmp_path):
    world = CapturingWorld(tmp_path)
    crowd(world, 7, MBIT)
    world.run(3)
    output = document(world.capture(), *world.with_keys)
    gossiped = {row["entry"]["node"] for row in layers(output, "gossip-entry")}
    assert gossiped == {f"n{number}" for number in range(7)}
    assert ["hears-gossip", "in-crowd"] in [each["features"] for each in layers(output, "hello")]
    assert "malformed" not in {each["layer"] for each in layers(output)}
    assert "; entry n3 issue" in decode(world.capture(), *world.with_keys).out
