"""`ferry decode` on captures and key logs as they come, and on bad ones."""

import gzip
import json
import struct
import subprocess
import sys

import pytest
from scapy.layers.dot11 import Dot11, RadioTap
from scapy.layers.inet import ICMP, IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import LLC, SNAP, CookedLinux, CookedLinuxV2, Dot1AD, Dot1Q, Ether
from scapy.utils import wrpcapng

from ferryd import decode as fy
from ferryd.protocol.wire.codec import DatagramKind
from ferryd.testbed.real.sniffer import Sniffer
from support.netns.daemons import BIN
from support.sim.captures import (
    RAW_IP,
    CapturingWorld,
    decode,
    document,
    in_udp,
    layers,
    write_pcap,
)

MAC = "02:00:00:00:00:01"  # given, or scapy would ask the network for it
ETHER = Ether(src=MAC, dst=MAC)
V4, V6 = IP(src="192.0.2.1", dst="192.0.2.2"), IPv6(src="fe80::1", dst="ff02::1")


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    world = CapturingWorld(tmp_path_factory.mktemp("captures"))
    world.line(["west", "east"])
    world.beacon = UDP(sport=7477, dport=7477) / world.datagrams[0]
    world.session = next(data for data in world.datagrams if data[0] == DatagramKind.SESSION)
    return world


def senders(world, file):
    return [each["from"] for each in document(file, *world.with_keys)["datagrams"]]


@pytest.mark.parametrize(
    ("link_type", "outer"),
    [
        (1, ETHER / V4),
        (1, ETHER / Dot1AD() / Dot1Q() / V6),
        (113, CookedLinux() / V6),
        (276, CookedLinuxV2() / V4),
        (RAW_IP, V6),
        (127, RadioTap() / Dot11(type=2) / LLC() / SNAP() / V6),
    ],
    ids=["ethernet", "vlan", "sll", "sll2", "raw", "monitor"],
)
def test_each_kind_of_link_is_read(world, tmp_path, link_type, outer):
    frames = [bytes(outer / world.beacon) + b"trailer", b"", b"x", outer / UDP() / b"\4dns"]
    assert senders(world, write_pcap(tmp_path / "pcap", frames, link_type)) == ["west"]


def test_what_an_icmp_error_quotes_and_unknown_links_are_skipped(world, tmp_path):
    assert not senders(
        world, write_pcap(tmp_path / "pcap", [V4 / ICMP(type=3) / V4 / world.beacon])
    )
    assert "link type 147" in decode(write_pcap(tmp_path / "pcap", [b"x"], 147)).err


@pytest.mark.parametrize(
    ("options", "time"),
    [({"endianness": ">"}, 0.0005), ({"nano": True}, 0.0), ({"gz": True}, 0.0005)],
    ids=str,
)
def test_each_form_of_pcap_is_read(world, tmp_path, options, time):
    (datagram,) = document(write_pcap(tmp_path / "f", [V4 / world.beacon], **options))["datagrams"]
    assert (datagram["kind"], datagram["time"]) == ("beacon", pytest.approx(time, abs=2e-6))


def pcapng(file, frame):
    frame.time = 1234.5
    wrpcapng(str(file), [frame])
    return file.read_bytes()


def test_each_section_of_a_pcapng_has_interfaces_of_its_own(world, tmp_path):
    file = tmp_path / "pcapng"
    file.write_bytes(
        b"".join(pcapng(file, o / world.beacon) for o in (ETHER / V4, CookedLinux() / V6))
    )
    output = [(each["time"], each["source"]["address"]) for each in document(file)["datagrams"]]
    assert output == [(1234.5, "192.0.2.1"), (1234.5, "fe80::1")]


def test_a_snap_length_leaves_the_header(world, tmp_path):
    file = write_pcap(tmp_path / "pcap", [in_udp(world.session)[:size] for size in (60, 30, 24)])
    whole, part = document(file, *world.with_keys)["datagrams"]
    assert (whole["sealed"], part["sealed"], whole["bytes"]) == ("cut", "cut", len(world.session))
    assert whole["header"]["index"] == world.session[1:5].hex()
    assert "tcpdump -s 0" in decode(file).err


@pytest.mark.parametrize("form", ["pcap", "pcapng", "gzip"])
def test_a_file_that_is_cut_anywhere_gives_what_it_has(world, tmp_path, form):
    file = write_pcap(tmp_path / "f", [V4 / world.beacon] * 2)
    data = file.read_bytes()
    if form != "pcap":
        data = (
            gzip.compress(data) if form == "gzip" else pcapng(file, ETHER / V4 / world.beacon) * 2
        )
    for cut in range(1, 9) if form == "gzip" else range(1, 90, 7):
        file.write_bytes(data[:-cut])
        result = decode(file)
        assert (result.status, "ends in the middle" in result.err) == (0, True)
        assert result.out.startswith("1 ")


def test_damage_is_named_and_the_json_is_still_whole(world, tmp_path):
    file = write_pcap(tmp_path / "pcap", [V4 / world.beacon])
    file.write_bytes(file.read_bytes() + struct.pack("IIII", 0, 0, 2**31, 2**31))
    result = decode(file, "--json")
    assert (result.status, len(json.loads(result.out)["datagrams"])) == (2, 1)
    assert "is damaged after frame 1" in result.err


def test_bad_input_names_the_file_and_prints_nothing(world, tmp_path):
    capture, empty, broken = world.capture(), tmp_path / "empty", tmp_path / "broken"
    empty.touch()
    broken.write_text("# keys\nSESSION 0011 zz\n")
    for arguments, cause in [
        ([tmp_path / "absent"], "absent: No such file"),
        ([tmp_path], "is a folder, but no stick"),
        ([empty], "empty is not a pcap"),
        ([world.key_file], "key is not a pcap"),
        ([capture, "--key", world.key_log], "key.log is not a network key"),
        ([capture, "--key-log", world.key_file], "key is not a key log"),
        ([capture, "--key-log", tmp_path / "absent"], "absent does not exist"),
        ([capture, "--key-log", broken], "broken: line 2: SESSION takes"),
    ]:
        result = decode(*arguments, "--json")
        assert (result.status, result.out, cause in result.err) == (2, "", True), result.err


def test_a_key_log_may_be_saved_anyhow_and_name_an_index_twice(world, tmp_path):
    clash = f"SESSION {world.session[1:5].hex()} {'00' * 32}"
    text = f"# ours\nLATER 00\n\n{clash}  # another session\n{world.key_log.read_text()}SESSION 12"
    (log := tmp_path / "log").write_text(text, encoding="utf-16", newline="\r\n")
    assert fy.Keys(logs=[log]).open(fy.Datagram(world.session)).frames


def test_a_live_capture_is_printed_as_it_comes_with_keys_that_are_logged_later(world, tmp_path):
    (log := tmp_path / "log").touch()
    data, record = world.capture([world.session] * 2).read_bytes(), 16 + len(in_udp(world.session))
    command = [BIN / "ferry", "decode", "-", "--key-log", log]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
    ) as ferry:
        ferry.stdin.write(data[:-record])
        assert b"sealed (not logged)" in ferry.stdout.readline()
        log.write_text(world.key_log.read_text())
        assert b"summary" in ferry.communicate(data[-record:])[0]
    assert ferry.returncode == 0


def python(code, *arguments):
    command = [sys.executable, "-c", code, *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def test_other_commands_load_no_scapy_and_without_it_decode_names_the_cure(world):
    code = "import sys; sys.modules['scapy'] = sys.modules['shtab'] = None\n"
    code += "from ferryd.cli.main import main; sys.exit(main())"
    result = python(code, "decode", world.capture())
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert "pip install '.[decode]'" in result.stderr


def test_decoding_opens_no_socket_to_the_network(world):
    code = """import socket, sys
def watch(event, details):
    if event == "socket.__new__" and details[1] != socket.AF_NETLINK or event == "subprocess.Popen":
        print("tried", event, details, file=sys.stderr)
sys.addaudithook(watch)
from ferryd.cli.main import main; sys.exit(main())"""
    result = python(code, "decode", world.capture(), "-v", *world.with_keys)
    assert (result.returncode, "tried" in result.stderr) == (0, False), result.stderr


def test_the_key_log_of_one_real_daemon_opens_both_directions(net, tmp_path):
    west, east = net.line(["west", "east"])
    west.settings["key_log"] = "keys.log"
    with west.namespace.entered():
        sniffer = Sniffer()
    net.stack.callback(sniffer.close)
    net.start()
    west.ping(east.ip, count=1)
    frames = [frame for name, _, frame in sniffer.read(10_000) if name == "to-east"]
    keys = ("--key", tmp_path / "network.key", "--key-log", tmp_path / "keys.log")
    output = document(write_pcap(tmp_path / "pcap", frames, 1), *keys)
    assert not any(each["sealed"] for each in output["datagrams"] if each["kind"] != "welcome")
    pings = {(d["from"], icmp["type"]) for d in output["datagrams"] for icmp in layers(d, "ICMP")}
    assert pings == {("west", "echo-request"), ("east", "echo-reply")}
