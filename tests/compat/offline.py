"""Observers that need no daemon. Each returns its facts by the name of their pin file."""

import json
import re

from compat.facts import HERE, printed_json, probe, shape
from support.netns.daemons import run
from support.releases import commands_of

SAMPLES = HERE / "samples"
_LAB_MAPS = (
    "flows", "nodes", "nodes.*.drops", "links", "links.*.drops", "mobility.route_share",
    "mobility.pickups_per_minute", "mobility.pickups_per_minute.*",
)  # fmt: skip
"""The JSON objects whose keys are data, such as flow names, and not field names."""


def python_api(commands, _release, _folder):
    return {"python": set(probe(commands, "python_api").stdout.splitlines())}


def events(commands, _release, _folder):
    facts = set()
    for record in map(json.loads, probe(commands, "events").stderr.splitlines()):
        words = ("why", "role", "theirs", "ours")
        facts |= shape(record["data"], words=words, path=record["event"])
    return {"events": facts}


def _scenario_names(commands):
    listed = run("ferry", "lab", "list", commands=commands).stdout
    return set(re.findall(r"^\S+", listed, re.MULTILINE))


def lab(commands, _release, _folder):
    def described(*arguments):
        document = printed_json(commands, "lab", *arguments)
        return shape(document, maps=_LAB_MAPS, words=("backend", "format"))

    scenario = SAMPLES / "voyage.toml"
    overloaded = ("--set", "flow.readings.rate=100Mbit")
    return {
        "scenario-names": _scenario_names(commands),
        "lab-run": described("run", scenario, "--sim"),
        "lab-optimum": described("optimum", scenario, *overloaded),
        "lab-contacts": set().union(*(described("contacts", p) for p in SAMPLES.glob("plan.*"))),
    }


def built_in_flows(commands, _release, _folder):
    """Observe the built-in scenarios' flow names, which `--set` and the results refer to."""
    briefly = ("--sim", "--set", "duration=10s", "--set", "warmup=0")
    return {
        "scenario-flows": {
            f"{name}: {flow}"
            for name in _scenario_names(commands)
            for flow in printed_json(commands, "lab", "run", name, *briefly)["flows"]
        }
    }


def _write_results(commands, folder):
    options = ["--sim", "--pcap", "--out", folder]
    printed_json(commands, "lab", "run", SAMPLES / "voyage.toml", *options)


def lab_results(commands, _release, folder):
    _write_results(commands, folder)
    facts = {str(path.relative_to(folder)) for path in folder.rglob("*")}
    for table in folder.glob("*.csv"):
        columns = table.read_text().splitlines()[0].split(",")
        facts |= {f"{table.name}: {column}" for column in columns}
    facts |= shape(json.loads((folder / "run.json").read_text()), path="run.json")
    return {"lab-results": facts}


def _take_layers(value, facts):
    """Move each layer's fields into `facts`, under its name at any depth. Returns what is left."""
    if isinstance(value, list):
        return [_take_layers(each, facts) for each in value]
    if not isinstance(value, dict):
        return value
    rest = {key: _take_layers(each, facts) for key, each in value.items()}
    if "layer" not in rest:
        return rest
    name = rest.pop("layer")
    if name.islower():  # scapy's own layers, such as IP, are not part of our interface
        facts |= shape(rest, path=f"layer {name}")
    return {"layer": name}


def decode(commands, release, folder):
    """Observe `ferry decode` on the release's own capture, so a wire change removes no layer."""
    _write_results(commands_of(release), folder)
    pcaps, facts = folder / "pcaps", set()
    keys = ["--key", pcaps / "network.key", "--key-log", pcaps / "keys.log"]
    for options in (keys, []):
        document = printed_json(commands, "decode", pcaps / "west.pcap", *options)
        document = _take_layers(document, facts)
        facts |= shape(document, words=("kind", "sealed"))
    return {"decode": facts}
