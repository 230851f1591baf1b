"""Real daemons of each release work in one network with those of the working copy."""

import pytest

from compat.ferrying import ROLES, SMALL_QUOTA, SPREAD_BYTES, Sites, arriving, damage, states
from support.netns.daemons import cable, contents, lan, wait_for
from support.netns.paths import Paths, path
from support.netns.versions import start_as, today
from support.tiers import further


def in_order(release, first):
    """Return the released and the new version, beginning with the one that `first` names."""
    return (release, today()) if first == "released" else (today(), release)


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("odd_one", ["released", *further("new")])
def test_files_and_datagrams_cross_by_bus_when_one_role_has_another_version(
    net, release, odd_one, role
):
    sites, (odd, others) = Sites(net), in_order(release, odd_one)
    west, east, bus = sites.west, sites.east, sites.bus
    start_as(net, others, dict.fromkeys(sites.playing(role), odd), connected=False)
    sites.introduce()
    for name, size in (("empty", 0), ("Tromsø/notes", 100), ("readings", 600_000)):
        net.file(f"season/{name}", size)
    west.send(east, net.folder / "files/season")
    stream = net.stream(west, east)
    stream.send(40)
    stream.send(10, size=5000)
    sites.visit(sites.west_gw, lambda: bus.stored_bytes() >= 600_000, "the files to be aboard")
    assert (east.inbox(), stream.numbers) == ({}, [])

    sites.shuttle(lambda: len(stream.numbers) >= 50 and west.has_receipts(), "the receipts")
    sent = contents(net.folder / "files")
    assert east.inbox() == {f"west/{name}": content for name, content in sent.items()}
    assert stream.each_arrived_once()
    for box in net.boxes:
        assert damage(box) == []
        assert not box.status()["drops"].keys() & {"malformed", "other_version", "wrong_key"}


@pytest.mark.parametrize("sender", ["new", *further("released")])
def test_a_cancellation_empties_each_holder_though_the_versions_alternate(net, release, sender):
    sites, (one, other) = Sites(net, SMALL_QUOTA), in_order(release, sender)
    west, east = sites.west, sites.east
    start_as(net, one, dict.fromkeys(sites.playing("gateway"), other), connected=False)
    sites.introduce()
    transfer = sites.spread_out(net.file("mistake", SPREAD_BYTES))
    assert west.ferry("cancel", transfer["id"]).returncode == 0

    west.set_link(sites.west_gw, "up")
    wait_for(lambda: not sites.west_gw.status()["store"]["chunks"], "the gateway to drop its part")
    sites.visit(sites.west_gw, lambda: not sites.bus.status()["store"]["chunks"], "an empty bus")
    sites.join()
    wait_for(lambda: not arriving(east), "the receiver to drop its part")
    wait_for(lambda: not any(box.stored_bytes() for box in net.boxes), "empty stores")
    assert (states(west), east.inbox()) == ({"mistake": "cancelled"}, {})


def lan_behind(net, router, number):
    """Add a LAN that `router` advertises as a subnet, and return a machine on it."""
    lan, machine = f"192.168.{number}", net.machine(f"machine{number}")
    cable(router, "lan", f"{lan}.1/24", machine, "eth0", f"{lan}.2/24")
    machine.run("ip", "route", "add", "default", "via", f"{lan}.1")
    router.sysctl("net.ipv4.ip_forward", 1)
    router.settings["subnets"] = [f"{lan}.0/24", f"fd{number}::/64"]
    return machine


def test_subnets_are_announced_and_withdrawn_across_versions(net, release):
    old, new = net.line(["old", "new"])
    machine, _ = lan_behind(net, old, 10), lan_behind(net, new, 20)
    start_as(net, today(), {old: release})

    def routed(box):
        shown = [box.run("ip", ip, "route", "show", "dev", "ferry0").stdout for ip in ("-4", "-6")]
        return {line.split()[0] for line in "".join(shown).splitlines() if "kernel" not in line}

    wait_for(lambda: routed(old) == {"192.168.20.0/24", "fd20::/64"}, "routes at the release")
    wait_for(lambda: routed(new) == {"192.168.10.0/24", "fd10::/64"}, "routes at the new version")
    assert len(machine.ping("192.168.20.2")) == 3
    for box in (old, new):
        del box.settings["subnets"][0]
        box.reload()
    wait_for(lambda: (routed(old), routed(new)) == ({"fd20::/64"}, {"fd10::/64"}), "withdrawals")


def test_tcp_and_ipv6_cross_a_link_between_versions_both_ways(net, release):
    old, new = net.line(["old", "new"])
    start_as(net, today(), {old: release})
    for one, other in ((old, new), (new, old)):
        assert len(one.ping(other.ip6)) == 3
        assert one.iperf(other, "-n", "5M")()["end"]["sum_received"]["bytes"] > 0


@pytest.mark.parametrize("caller", ["released", "new"])
@pytest.mark.parametrize("mode", ["adaptive", *further("aimd", "fixed-fec", "reno")])
def test_a_tunnel_between_versions_carries_pings_and_files_over_lossy_paths(
    net, release, mode, caller
):
    paths = Paths(net, path(20, 10, 'loss = "5%"'), path(20, 20, 'loss = "5%"'), mode=mode)
    boat, hub = paths.boat, paths.hub
    calling, called = in_order(release, caller)
    start_as(net, called, {boat: calling})
    wait_for(lambda: boat.paths_up() == hub.paths_up() == [True, True], "both paths")
    out, back = net.file("out", 400_000), net.file("back", 400_000)
    boat.send(hub, out)
    hub.send(boat, back)
    assert len(boat.ping(hub.ip)) == 3
    wait_for(lambda: boat.has_receipts() and hub.has_receipts(), "the receipts")
    assert hub.inbox() == {"boat/out": out.read_bytes()}
    assert boat.inbox() == {"hub/back": back.read_bytes()}
    for box in (boat, hub):
        assert sum(each["repair_bytes"] + each["resent_bytes"] for each in box.paths()) > 0
        assert "malformed" not in box.status()["drops"]


@pytest.mark.parametrize("mobile", ["released", *further("new")])
def test_a_mobile_that_chooses_its_routes_serves_stations_of_another_version(net, release, mobile):
    sites, (of_mobile, of_others) = Sites(net), in_order(release, mobile)
    west, east, bus = sites.west, sites.east, sites.bus
    bus.tables.append('[[route]]\nname = "coast"\nstops = ["west-gw", "east-gw"]\nduration = "2s"')
    start_as(net, of_others, {bus: of_mobile}, connected=False)
    sites.introduce()
    file = net.file("survey", 100_000)
    west.send(east, file)
    sites.shuttle(west.has_receipts, "the receipt")
    assert east.inbox() == {"west/survey": file.read_bytes()}
    (known,) = sites.west_gw.status()["mobility"]["mobiles"]
    assert (known["name"], list(known["fares"])) == ("bus", ["coast"])


def test_released_nodes_take_part_in_a_crowd_that_gossips_by_broadcast(net, release):
    boxes = [net.box(name) for name in "abcdefg"]
    lan(net, *((box, "eth0") for box in boxes))
    old, new = boxes[:2], boxes[2:]
    start_as(net, today(), dict.fromkeys(old, release))
    wait_for(lambda: all(len(box.neighbours()) == len(boxes) - 1 for box in boxes), "all links")
    new[0].settings["subnets"] = ["192.168.7.0/24"]
    new[0].reload()
    old[0].settings["subnets"] = ["192.168.8.0/24"]
    old[0].reload()
    wait_for(lambda: all(len(box.status()["subnets"]) == 2 for box in boxes), "both subnets")
    old[1].send(new[1], net.file("up", 50_000))
    new[2].send(old[0], net.file("down", 50_000))
    wait_for(lambda: old[1].has_receipts() and new[2].has_receipts(), "the receipts")
    for box in boxes:
        assert not box.status()["drops"].keys() & {"malformed", "other_version", "wrong_key"}
