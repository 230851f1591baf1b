"""Observers that need real daemons. Each returns its facts by the name of their pin file."""

import json
import re
from collections import defaultdict
from contextlib import closing
from http.client import HTTPConnection

from compat.facts import printed_json, shape
from compat.ferrying import Sites, arriving, ferry_json
from compat.offline import SAMPLES
from support.netns.daemons import TIMEOUT, Net, cable, run, wait_for

_MAPS = (
    "drops", "store.chunks", "trip.picked_up",
    "mobility.mobiles[].fares", "mobility.mobiles[].queues[].routes",
)  # fmt: skip
"""The JSON objects whose keys are data, such as node names, and not field names."""
_WORDS = ("role", "mode", "way", "queues[].kind")
"""The JSON fields that are enumerations, whose values are pinned too."""
_ROUTE = """[[route]]
name = "coast"
stops = ["west", "east", "mast"]
duration = "1h"
cost = 1
packets = 24  # so that some packets and some chunks stay behind
"""
_RELAY = '[[relay]]\nport = 7478\nto = "192.0.2.1:7477"\nrate = "1Mbit"'
_ENUMERATED_LABELS = ("reason", "direction", "kind")


def _metrics(box):
    box.run("ip", "link", "set", "lo", "up")
    with box.namespace.entered(), closing(HTTPConnection("127.0.0.1", 7479, TIMEOUT)) as server:
        server.request("GET", "/metrics")
        text = server.getresponse().read().decode()
    facts = {f"{name}: {kind}" for name, kind in re.findall(r"# TYPE (\w+) (\w+)", text)}
    for name, labels in re.findall(r"^(ferryd_\w+)(\S*)", text, re.MULTILINE):
        for label, value in re.findall(r'(\w+)="(.*?)"', labels):
            facts.add(f"{name}{{{label}}}")
            if label in _ENUMERATED_LABELS and name != "ferryd_problems":
                facts.add(f'{name}{{{label}="{value}"}}')
    return facts


def _busy_gateway(net):
    """Start a network in which the gateway west uses every feature that shows in its status."""
    west, east = (net.box(name, role="gateway", cluster=name) for name in ("west", "east"))
    barn, hub = (net.box(name, cluster="west") for name in ("barn", "hub"))
    drone = net.box("drone", role="mobile")
    drone.tables.append(_ROUTE)
    net.wire(barn, west, mbit=1)
    for gateway in (west, east):
        net.wire(drone, gateway, up=False)
    cable(west, "wwan0", "192.0.2.2/24", hub, "eth0", "192.0.2.1/24")
    west.tunnel(hub, {"remote": "192.0.2.1", "interface": "wwan0"})
    hub.tunnel(west)
    run("ferry", "keygen", net.folder / "old.key", commands=net.commands)
    west.settings |= {"old_key_file": "old.key", "log.format": "json"}
    west.settings["subnets"], hub.settings["subnets"] = ["192.168.10.0/24"], ["192.0.2.0/25"]
    west.sysctl("net.ipv4.ip_forward", 0)
    west.tables += ["[metrics]", _RELAY]
    net.start(connected=False)
    return west, east, barn, hub, drone


def documents(commands, _release, folder):
    """Observe the JSON of commands and of the log, and the metrics.

    Each state that fills a field is provoked and waited for, and lasts until it has been observed.
    """
    facts = defaultdict(set)

    def note(box, command, *arguments, words=()):
        document = ferry_json(box, command, *arguments)
        facts[command] |= shape(document, maps=_MAPS, words=words)
        return document

    def until(what, condition):
        """Poll the control socket for a state, which is cheap, then confirm it with `ferry`."""

        def is_met():
            return condition(west.status()) and condition(note(west, "status", words=_WORDS))

        wait_for(is_met, what)

    with closing(Net(folder, commands)) as net:
        west, east, barn, hub, drone = _busy_gateway(net)
        drone.set_link(east, "up")
        wait_for(lambda: drone.reaches(east), "the drone to learn of east")
        drone.set_link(east, "down")
        drone.set_link(west, "up")
        wait_for(lambda: all(map(west.reaches, net.boxes)), "west to learn of every node")
        drone.set_link(west, "down")
        until("a stay", lambda s: any(each["last_stay"] for each in s["neighbours"]))

        note(west, "send", net.file("small", 1000), "--to", "hub", "--wait", words=["state"])
        note(west, "send", net.file("stray", 1000), "--to", "nobody", words=["state"])
        west.send(east, net.file("survey", 100_000))
        barn.send(west, net.file("endless", 30_000_000))
        (west.state / "outbox/misplaced").write_text("for nobody")
        until("a file that cannot be sent", lambda s: s["outbox"]["problems"])
        wait_for(lambda: any(each["name"] for each in arriving(west)), "a part of the endless file")
        note(west, "transfers")

        west.run("ping", "-c1", "-W0.01", "-I", "ferry0", "224.0.0.1", check=False)
        until("a drop", lambda s: s["drops"])
        net.stream(west, east).send(100)
        wait_for(lambda: west.queued() > 100, "packets and chunks for east")
        drone.set_link(west, "up")
        until(
            "a booking", lambda s: s["mobility"] and len(s["mobility"]["mobiles"][0]["queues"]) > 1
        )
        until("a path's RTT", lambda s: s["tunnels"][0]["paths"][0]["rtt"])
        until("a link's RTT", lambda s: any(k["rtt"] for n in s["neighbours"] for k in n["links"]))
        until("a route refused", lambda s: any(each["trouble"] for each in s["subnets"]))
        facts["metrics"] = _metrics(west)
        wait_for(drone.queued, "a pick-up")
        note(drone, "route", words=["rule"])
        note(drone, "status")
        note(drone, "route", "--done", "coast")

        hub.daemon.terminate()
        drone.kill()
        until("a silent link", lambda s: any(each["trouble"] for each in s["interfaces"]))
        until("a path down", lambda s: s["tunnels"][0]["paths"][0]["trouble"])
        until("a tunnel down", lambda s: s["tunnels"][0]["trouble"])
        until("a node out of reach", lambda s: any(n["way"] == "none" for n in s["directory"]))
        for record in map(json.loads, west.log.splitlines()):
            if record.get("event") == "link_began":
                facts["log"] |= shape(record, words=["level", "event"])
    return facts


def tolls(commands, _release, folder):
    """Observe tolls (congestion prices), which need a bus overloaded for some round trips."""
    with closing(Net(folder, commands)) as net:
        sites = Sites(net, mbit=1)
        net.start(connected=False)
        sites.introduce()
        stream, paid = net.stream(sites.west, sites.east), []

        def pays():
            stream.send(30)
            paid.extend(sites.west.status()["tolls"])
            return paid

        sites.shuttle(pays, "a toll")
    return {"status-tolls": shape(paid, path="tolls")}


def emulated_run(commands, _release, _folder):
    """Observe a lab run in namespaces, the only kind whose summary describes the emulator."""
    summary = printed_json(commands, "lab", "run", SAMPLES / "lossy.toml")
    return {
        "lab-run-netns": shape({k: summary[k] for k in ("backend", "emulator")}, words=["backend"])
    }
