"""The manual's commands run, its examples load, and its tables leave nothing out."""

import re
import shlex
import shutil
from dataclasses import fields
from pathlib import Path
from typing import get_args

import pytest

from ferryd.cli import main as ferry
from ferryd.daemon import main as ferryd
from ferryd.daemon.config import node_file, toml_table
from ferryd.daemon.telemetry import metrics
from ferryd.daemon.telemetry.event_names import event_name
from ferryd.protocol.common import events
from support.netns.daemons import TIMEOUT, wait_for
from support.netns.machine import Machine
from support.scenarios import scenario_of

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MINIMAL_KEYS = {"name": '"a"', "key_file": '"k"', "role": '"mobile"', "address": '"10.77.0.1/16"'}
"""The keys of a minimal node file, which complete an example that lacks them."""


def page(name):
    return (ROOT / name).read_text()


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def section(name, heading):
    return page(name).split(f"\n## {heading}\n")[1].split("\n## ")[0]


def unmentioned(words, text):
    return {word for word in words if not re.search(rf"`\[*{word}\b", text)}


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_each_command_is_one_that_we_take_and_each_link_leads_somewhere(path):
    text = path.read_text()
    for line in "".join(blocks(text, "sh")).splitlines():
        for program, rest in re.findall(r"(?:^|sudo |\| |bin/)(ferryd?) ([^|&>]*)", line):
            module = ferry if program == "ferry" else ferryd
            module.make_parser().parse_args(shlex.split(rest, comments=True))
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = path.parent / target if target else path
        assert linked.exists(), target
        headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in {re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings}


def test_each_example_is_a_node_file_or_part_of_one_or_else_a_scenario():
    """scenarios.md and tutorial.md are left out, since they have tests of their own."""
    others = (path for path in PAGES if path.name not in ("scenarios.md", "tutorial.md"))
    examples = [text for path in others for text in blocks(path.read_text(), "toml")]
    assert len(examples) > 6
    for text in examples:
        if "[[node]]" in text:
            assert scenario_of(text).nodes
            continue
        head = text.split("\n[")[0] if not text.startswith("[") else ""
        rest = "".join(
            f"{k} = {v}\n" for k, v in MINIMAL_KEYS.items() if f"\n{k} " not in f"\n{head}"
        )
        assert node_file.parse(Path("example.toml"), rest + text).settings.name


def test_the_reference_names_every_key_of_a_node_file(monkeypatch):
    keys, original = set(), toml_table.Table.__init__

    def note(self, file, prefix, values, known, homes=None):
        keys.update(known)
        original(self, file, prefix, values, known, homes)

    monkeypatch.setattr(toml_table.Table, "__init__", note)
    every_table = """link = [{ interface = "a" }]\nweight = [{ to = "b", weight = 1 }]
    tunnel = [{ peer = "b", paths = [{ remote = "b" }] }]\nmetrics = {}
    relay = [{ port = 1, to = "192.0.2.1", rate = "1Mbit" }]
    route = [{ name = "r", stops = ["b"], duration = 60 }]\n"""
    node_file.parse(Path("a.toml"), every_table + "\n".join(map(" = ".join, MINIMAL_KEYS.items())))
    assert len(keys) > 55
    assert unmentioned(keys, page("docs/node-file.md") + page("docs/routing.md")) == set()


def test_the_manual_names_every_event_metric_and_problem():
    manual = page("docs/operating.md")
    for kind in get_args(events.Event):
        name = event_name(object.__new__(kind))
        row = re.search(rf"^\| (`\w+`, )*`{name}`.*", manual.split("### As JSON")[1], re.M)[0]
        assert (
            unmentioned({f.name for f in fields(kind)} - {"moved", "advice", "trip"}, row) == set()
        )
    assert unmentioned(metrics.HELP, section("docs/operating.md", "Metrics")) == set()
    kinds = [event_name(object.__new__(kind)) for kind in get_args(events.ProblemEvent)]
    kinds += re.findall(r'yield \(?\s*"(\w+)",', page("daemon/status.py"))
    assert len(kinds) > 18
    assert unmentioned(kinds, section("docs/troubleshooting.md", "Problems")) == set()


def test_the_examples_of_init_print_valid_files(capsys):
    (commands,) = blocks(section("docs/deploying.md", "The node's file"), "sh")
    for line in commands.splitlines():
        assert ferry.main(shlex.split(line)[1:]) == 0
        assert not list(node_file.parse(Path("a.toml"), capsys.readouterr().out).warnings())


@pytest.fixture
def machines(net):
    west, east = machines = [Machine(net.box(name), net.folder) for name in ("west", "east")]
    west.box.namespace.wire("eth0", east.box.namespace, "eth0")
    for each in machines:
        each.box.namespace.set_link("eth0", state="up")
    return machines


def reload_with(machine, key_lines):
    file = machine.root / "etc/ferryd/ferryd.toml"
    others = re.sub(r"(?m)^(\w*key_file|credential) .*\n", "", file.read_text())
    file.write_text(key_lines.replace("west", machine.box.name) + others)
    seen = machine.box.log.count("reloaded")
    machine.sh("systemctl reload ferryd")
    wait_for(lambda: machine.box.log.count("reloaded") > seen)


def test_the_readme_leads_to_a_delivered_file(machines):
    west, east = machines
    _, first, second, back = blocks(section("README.md", "Run it on two machines"), "sh")
    printed = west.sh(first)
    east.sh(second, typed=printed[printed.index("\n# ") :] + " \n\n")
    assert "Delivered to east" in west.sh(back.replace("ping -c 3", "ping -c 1"))
    assert (east.root / "var/lib/ferryd/inbox/west/README.md").read_text() == page("README.md")


def test_the_manual_leads_from_a_shared_key_to_a_new_one_and_on_to_credentials(machines):
    west, east = machines
    first, second = blocks(section("docs/deploying.md", "A shared key"), "sh")
    east.sh(second, typed=f" {west.sh(first).splitlines()[-1]} \n\n")

    def go_round_twice(both):
        for key_lines in (both, both.splitlines(keepends=True)[0]):
            for each in machines:
                reload_with(each, key_lines)
        assert len(east.status()["keys"]) == 1
        east.sh(f"ping -c 1 -w {TIMEOUT} 10.77.0.1")

    change = section("docs/deploying.md", "Changing the key")
    west.sh(*blocks(change, "sh"))
    shutil.copy(west.root / "etc/ferryd/new.key", east.root / "etc/ferryd")
    go_round_twice(*blocks(change, "toml"))

    west.sh(blocks(section("docs/credentials.md", "Setting up"), "sh")[0])
    for number, each in enumerate(machines, start=1):
        name, folder = each.box.name, each.root / "etc/ferryd"
        out = f"--out {folder}/{name}.cred"
        west.sh(f"ferry ca issue ~/ferry-ca {name} --address 10.77.0.{number}/16 {out}")
        (folder / "new.key").replace(folder / "network.key")
    go_round_twice(*blocks(section("docs/credentials.md", "Moving from a shared key"), "toml"))
    assert east.status()["identity"]["takes_shared_key"] is False
