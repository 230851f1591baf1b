"""Tunnels between real daemons, over the kernel's own addresses, routes and NAT."""

import time

import pytest

from ferryd.daemon.config import keyfile
from support.netns.daemons import cable, wait_for
from support.netns.paths import FADING, Paths, path
from support.tiers import further

HUB = "192.0.2.1"  # the hub's public address


def ends(net, *paths, **mode):
    boat, hub = net.box("boat"), net.box("hub")
    boat.tunnel(hub, *paths, **mode)
    hub.tunnel(boat, **mode)
    return boat, hub


def over_a_router(net):
    boat, hub = ends(net, {"remote": f"{HUB}:7477"})
    router = net.machine("router")
    cable(boat, "wwan0", "192.168.1.2/24", router, "lan", "192.168.1.1/24")
    cable(hub, "eth0", f"{HUB}/24", router, "wan", "192.0.2.254/24")
    boat.run("ip", "route", "add", "default", "via", "192.168.1.1")
    return boat, hub, router


def carries_both_ways(net, one, other, size=1352):
    streams = net.stream(one, other), net.stream(other, one)
    for stream in streams:
        stream.send(20, size)
    return all(stream.each_arrived_once() for stream in streams)


@pytest.mark.parametrize("mode", ["adaptive", "fixed-fec", *further("aimd")])
def test_tcp_and_files_cross_bad_paths(net, mode):
    paths = Paths(net, path(10, 20, 'loss = "3%"'), path(10, 40, FADING), mode=mode)
    boat, hub = paths.boat, paths.hub
    net.start()
    file = net.file("log", 300_000)
    boat.send(hub, file)
    assert boat.iperf(hub, "-n", "300K")()["end"]["sum_received"]["bytes"] > 0
    wait_for(boat.has_receipts)
    assert hub.inbox() == {"boat/log": file.read_bytes()}
    wait_for(lambda: boat.paths_up() == hub.paths_up() == [True, True])
    wait_for(lambda: all(each["rtt"] for each in boat.paths()))  # null until the first ACK
    near, far = boat.paths()
    assert near["rtt"] >= 0.02
    assert far["rtt"] >= 0.04
    assert near["repair_bytes"] + far["repair_bytes"] > 0
    shown = boat.ferry("status").stdout
    assert f"hub ({mode})" in shown
    assert all(address in shown for address in paths.hub_ips)


def test_a_path_that_stalls_is_reported_and_used_again(net):
    paths = Paths(net, path(10, 10), path(10, 30))
    boat, hub = paths.boat, paths.hub
    net.start()
    stream = net.stream(boat, hub)
    for is_stalled in (False, True, False):
        paths.set_stalled(0, is_stalled=is_stalled)
        stream.send(50)
        wait_for(lambda is_stalled=is_stalled: boat.paths_up() == [not is_stalled, True])
    before = boat.paths()[0]["sent_bytes"]
    wait_for(lambda: stream.send(5) or boat.paths()[0]["sent_bytes"] > before + 50_000)
    stream.wait_for_all()
    assert len(set(stream.numbers)) == len(stream.numbers)
    assert f"path {paths.hub_ips[0]}:7477 has gone silent" in boat.log


def test_a_path_follows_a_nat_that_rebinds_and_an_address_that_changes(net):
    boat, hub, router = over_a_router(net)

    def translate_to(port):
        """Set up a stateless NAT, so that the old port stops working at once."""
        out = f"ip saddr set 192.0.2.254 udp sport set {port}"
        back = f"udp dport {port} ip daddr set 192.168.1.2 udp dport set 7477"
        chain = "chain c { type filter hook prerouting priority -300; "
        post = "chain d { type filter hook postrouting priority 0; "
        rules = f"{chain} iifname wan {back}; }}; {post} oifname wan ip protocol udp {out}; }};"
        router.run("nft", f"flush ruleset; table ip nat {{ {rules} }}")

    translate_to(40001)
    net.start()
    for port in (40001, 40002):
        translate_to(port)
        wait_for(lambda port=port: hub.paths()[0]["remote"] == f"192.0.2.254:{port}")
        assert carries_both_ways(net, boat, hub)

    router.run("nft", "flush ruleset")
    hub.run("ip", "route", "add", "default", "via", "192.0.2.254")
    boat.run("ip", "addr", "flush", "dev", "wwan0")
    boat.run("ip", "addr", "add", "192.168.1.77/24", "dev", "wwan0")
    boat.run("ip", "route", "add", "default", "via", "192.168.1.1")
    wait_for(lambda: hub.paths()[0]["remote"] == "192.168.1.77:7477")
    assert carries_both_ways(net, boat, hub)


def test_a_narrow_hop_that_sends_no_icmp_is_found(net):
    boat, hub, router = over_a_router(net)
    hub.run("ip", "route", "add", "default", "via", "192.0.2.254")
    hook = "type filter hook forward priority 0"
    router.run("nft", f"table ip t {{ chain c {{ {hook}; ip length > 1100 drop; }}; }}")
    net.start()
    assert carries_both_ways(net, boat, hub)
    wait_for(lambda: boat.paths()[0]["mtu"] == hub.paths()[0]["mtu"] == 1100)
    assert boat.fragments_made() == hub.fragments_made() == 0


def test_uplinks_on_one_subnet_bind_by_interface_and_may_appear_late(net):
    boat, hub = ends(net, *({"remote": HUB, "interface": f"wwan{n}"} for n in (0, 1)))
    hub.run("ip", "addr", "add", HUB, "dev", "lo")

    def plug_in(n):
        cable(boat, f"wwan{n}", f"192.168.8.10{n}/24", hub, f"cell{n}", "192.168.8.1/24")
        boat.run(
            "ip", "route", "add", "default", "via", "192.168.8.1", "dev", f"wwan{n}", "metric", n
        )

    plug_in(0)
    net.start()
    wait_for(lambda: boat.paths()[1]["trouble"] == "the interface is absent")
    assert "the interface is absent" in boat.ferry("status").stdout
    plug_in(1)
    wait_for(lambda: boat.paths_up() == [True, True])
    assert [each["remote"] for each in hub.paths()] == [f"192.168.8.10{n}:7477" for n in (0, 1)]
    boat.run("ip", "link", "del", "wwan0")
    assert carries_both_ways(net, boat, hub)
    plug_in(0)
    wait_for(lambda: boat.paths_up() == [True, True])


def test_paths_by_ipv6_and_by_name_outlast_a_restart(net):
    boat, hub = ends(net, {"remote": "[2001:db8::1]:7477"}, {"remote": "Hub.Example"})
    cable(boat, "six", "2001:db8::2/64", hub, "six", "2001:db8::1/64")
    cable(boat, "four", "192.0.2.2/24", hub, "four", f"{HUB}/24")
    (hosts := net.folder / "hosts").write_text(f"{HUB} hub.example\n")
    boat.wrapper = ["unshare", "-m", "sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"', hosts]
    net.start()
    for box in (hub, boat):
        box.restart()
        wait_for(lambda: boat.paths_up() == hub.paths_up() == [True, True])
        wait_for(lambda: boat.reaches(hub) and hub.reaches(boat))
        assert carries_both_ways(net, boat, hub)


def test_when_nothing_passes_each_end_names_the_cause(net):
    boat, hub = ends(net, {"remote": HUB}, {"remote": "198.51.100.1"})
    cable(boat, "eth0", "192.0.2.2/24", hub, "eth0", f"{HUB}/24")
    keyfile.write_new_key(net.folder / "other.key")
    boat.settings["key_file"] = "other.key"
    net.start(connected=False)
    wait_for(lambda: "another network key" in hub.log)
    assert hub.status()["drops"]["wrong_key"]
    assert "down: waiting for its call" in hub.ferry("status").stdout
    troubles = ["no answer", "no route, or the interface is down"]
    wait_for(lambda: [each["trouble"] for each in boat.paths()] == troubles)


def test_a_relay_gives_repairs_only_spare_capacity_and_drops_unauthenticated_senders(net):
    boat, hub = ends(net, {"remote": "192.168.1.1:7478"}, mode="aimd")
    mast = net.box("mast")
    mast.tables.append(f'[[relay]]\nport = 7478\nto = "{HUB}"\nrate = "1Mbit"')
    cable(boat, "eth0", "192.168.1.2/24", mast, "lan", "192.168.1.1/24")
    cable(hub, "eth0", f"{HUB}/24", mast, "air", "192.0.2.254/24")
    began = time.monotonic()
    net.start(connected=False)
    wait_for(lambda: boat.reaches(hub) and hub.reaches(boat))
    boat.udp(HUB).sendto(b"let me through", ("192.168.1.1", 7478))
    boat.send(hub, file := net.file("log", 200_000))
    wait_for(boat.has_receipts)
    assert hub.inbox() == {"boat/log": file.read_bytes()}
    status = mast.status()
    (relay,) = status["relays"]
    assert relay["flows"] == 1
    assert 200_000 < relay["onward_bytes"] < (time.monotonic() - began) * 125_000
    assert status["drops"]["spare_repair"] > status["drops"].get("relay_full", 0)
    assert status["drops"]["no_session"]
    assert f"{HUB}:7477" in mast.ferry("status").stdout
