"""The parts of the Vagrant testbed that need no virtual machine. `make vm-demo` tests the rest."""

import hashlib
import json
import os
import subprocess
import sys
import tarfile
from contextlib import closing
from io import FileIO
from pathlib import Path

import pytest

from ferryd.daemon.common.errors import BadInputError, FerryError
from ferryd.daemon.config import node_file
from ferryd.testbed.real.netns import Namespace
from ferryd.testbed.scenario.read import load
from ferryd.testbed.vms import layout
from ferryd.testbed.vms.file_transfer import send_and_verify
from ferryd.testbed.vms.guest import Guest
from ferryd.testbed.vms.machine import Machine
from ferryd.testbed.vms.main import main
from support.scenarios import ABC, scenario_of

PROJECT = Path(__file__).parents[3] / "vagrant"
LINK = '[[link]]\nbetween = ["a", "b"]\n'
IFF_UP = 1  # linux/if.h


@pytest.fixture(autouse=True)
def default_scenario(monkeypatch):
    monkeypatch.delenv("FERRY_SCENARIO", raising=False)


def test_the_plan_has_a_machine_for_each_node_and_a_network_for_each_link(tmp_path):
    printed = subprocess.check_output([sys.executable, PROJECT / "testbed", "plan", tmp_path])

    networks, addresses = {}, []
    for machine in json.loads(printed):
        for adapter in machine["adapters"]:
            networks.setdefault(adapter["network"], []).append(machine["name"])
            addresses.append(adapter["mac"])
    assert sorted(networks.values()) == [
        ["bus", "east-gw"], ["east-gw", "east"], ["west", "west-gw"], ["west-gw", "bus"],
    ]  # fmt: skip
    assert len(set(addresses)) == 8

    bus = node_file.load(tmp_path / "bus.toml")
    assert [link.interface for link in bus.links] == ["to-west-gw", "to-east-gw"]
    assert (str(bus.settings.role), bus.state_dir) == ("mobile", node_file.DEFAULT_STATE_DIR)
    with tarfile.open(tmp_path / "source.tar") as source:
        assert {"pyproject.toml", "systemd/ferryd.service"} <= set(source.getnames())


def test_the_key_outlasts_a_new_plan(tmp_path):
    layout.write_kit(load("demo"), PROJECT.parent, tmp_path)
    key = (tmp_path / "network.key").read_bytes()
    layout.write_kit(load("demo"), PROJECT.parent, tmp_path)

    assert (tmp_path / "network.key").read_bytes() == key


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (ABC + LINK + "loss = 0.1", "needs the emulator"),
        (ABC + LINK + "up = 1\ndown = 1\nsilent = true", "needs the emulator"),
        (ABC + LINK + "mtu = 9000", "MTU above 1500"),
        (ABC + '[[channel]]\nname = "air"\nnodes = ["a", "b"]\nrate = "6Mbit"', "shared channel"),
        (ABC + '[[tunnel]]\nbetween = ["a", "b"]\npaths = [{}]', "path of a tunnel"),
        (ABC + LINK + '[[fault]]\nat = 1\nkill = "a"', "a fault kills a"),
        ('node = [{ name = "a_1" }]', "'a_1' is no host name"),
        (
            'node = [{ name = "n{0..8}" }]\n'
            + "".join(f'[[link]]\nbetween = ["n0", "n{n}"]\n' for n in range(1, 9)),
            "n0 has 8 links",
        ),
    ],
    ids=["loss", "silent", "mtu", "channel", "tunnel", "kill", "name", "adapters"],
)
def test_what_machines_cannot_do_is_refused(text, reason):
    with pytest.raises(BadInputError, match=reason):
        layout.check(scenario_of(text))


@pytest.mark.parametrize(
    ("scenario", "arguments", "reason"),
    [
        ("demo", ["--to", "eats"], "no node 'eats'"),
        ("demo", ["--from", "east"], "east would send to itself"),
        ("demo", ["missing"], "cannot read missing"),
        ("demo", [os.devnull], "not an ordinary file"),
        ("trials/pair.toml", [], "give --from NODE"),
        ("missing.toml", [], "does not exist"),
    ],
)
def test_a_bad_send_is_refused_before_any_machine_is_asked(
    scenario, arguments, reason, monkeypatch, capsys
):
    monkeypatch.setenv("FERRY_SCENARIO", scenario)

    assert main(PROJECT, ["send", *arguments]) == 2
    assert reason in capsys.readouterr().err


class FakeGuest(Machine):
    """A fake guest. `answers` maps a word in a command to that command's exit status and output."""

    def __init__(self, name, answers):
        super().__init__(name, Path())
        object.__setattr__(self, "answers", {"mktemp": (0, "/sent"), "cat": (0, "")} | answers)

    def attempt(self, script, *_, **__):
        (answer,) = (answer for word, answer in self.answers.items() if word in script)
        return subprocess.CompletedProcess(script, *answer, stderr="")


@pytest.mark.parametrize(
    ("status", "state", "arrived", "reason"),
    [
        (0, "delivered", b"other", "has SHA-256"),
        (0, "cancelled", b"sent", "as cancelled, not as delivered"),
        (124, "waiting", b"sent", "no receipt has come"),
    ],
)
def test_a_send_needs_both_the_receipt_and_the_digest(status, state, arrived, reason, tmp_path):
    (tmp_path / "file").write_bytes(b"sent")
    west = FakeGuest(
        "west", {"ferry send": (status, json.dumps({"transfers": [{"state": state}]}))}
    )
    east = FakeGuest("east", {"sha256sum": (0, hashlib.sha256(arrived).hexdigest())})

    with FileIO(tmp_path / "file") as file, pytest.raises(FerryError, match=reason):
        send_and_verify(file, "file", west, east, [], 1)


@pytest.fixture
def machine(namespaces):
    with closing(Namespace()) as namespace:
        yield namespace


def boot(machine, scenario, name):
    (node,) = (each for each in scenario.nodes if each.name == name)
    for link in scenario.links_of(node):
        machine.wire(f"eth{link.number}", machine, f"far{link.number}")
        machine.set_link(f"eth{link.number}", address=link.hardware_address(node).hex(":"))
    return Guest(scenario, node, machine)


def up_at(seconds, guest, machine):
    guest.event_queue.advance(seconds)
    with machine.netlink() as netlink:
        return {each.get("ifname") for each in netlink.get_links() if each["flags"] & IFF_UP} - {
            "lo"
        }


def test_the_mobile_sets_its_own_interfaces_by_the_timetable(machine):
    bus = boot(machine, load("demo"), "bus")

    assert [up_at(seconds, bus, machine) for seconds in (1, 3, 5, 7, 9, 11)] == [
        set(), {"to-west-gw"}, set(), {"to-east-gw"}, set(), {"to-west-gw"},
    ]  # fmt: skip


def test_a_gateway_keeps_its_interfaces_up_and_at_their_rates(machine):
    gateway = boot(machine, load("demo", ["tour.1.rate=2Mbit"]), "west-gw")

    for seconds in (1, 3, 5):
        assert up_at(seconds, gateway, machine) == {"to-west", "to-bus"}
    with machine.netlink() as netlink:
        (shaper,) = (each for each in netlink.get_qdiscs() if each.get("kind") == "tbf")
        assert [shaper["index"]] == netlink.link_lookup(ifname="to-bus")
    assert shaper.get("options").get("TCA_TBF_PARMS")["rate"] == 250_000


def test_a_machine_from_another_scenario_says_so(machine):
    scenario = load("demo")
    with pytest.raises(FerryError, match=r"no adapter has .* `vagrant destroy`"):
        Guest(scenario, scenario.nodes[0], machine)
