"""Machines without ferryd, behind real daemons."""

from support.netns.daemons import cable, wait_for


def site(net, router, number):
    """Returns a machine on the router's LAN."""
    lan, machine = f"192.168.{number}", net.machine(f"machine{number}")
    cable(router, "lan", f"{lan}.1/24", machine, "eth0", f"{lan}.2/24")
    router.run("ip", "addr", "add", f"fd{number}::1/64", "dev", "lan", "nodad")
    machine.run("ip", "addr", "add", f"fd{number}::2/64", "dev", "eth0", "nodad")
    for gateway in (f"{lan}.1", f"fd{number}::1"):
        machine.run("ip", "route", "add", "default", "via", gateway)
    router.settings["subnets"] = [f"{lan}.0/24", f"fd{number}::/64"]
    return machine


def routed(box):
    routes = [box.run("ip", family, "route", "show", "dev", "ferry0") for family in ("-4", "-6")]
    lines = (line for each in routes for line in each.stdout.splitlines())
    return {line.split()[0] for line in lines if "kernel" not in line}


def test_machines_at_two_sites_reach_each_other_and_routes_follow_the_announcements(net):
    west, east = net.line(["west", "east"])
    logger, _ = site(net, west, 10), site(net, east, 20)
    net.start()
    assert "sysctl net.ipv" in west.problems()["forwarding_off"]
    for box in (west, east):
        box.sysctl("net.ipv4.ip_forward", 1)
        box.sysctl("net.ipv6.conf.all.forwarding", 1)
    assert west.problems() == {}
    wait_for(lambda: len(routed(west) | routed(east)) == 4)
    for address in ("192.168.20.2", "fd20::2", east.ip):
        assert len(logger.ping(address)) == 3
    assert "192.168.20.0/24  east" in west.ferry("status").stdout

    for state in ("down", "up"):  # the kernel deletes the routes of a device that goes down
        west.namespace.set_link("ferry0", state=state)
    wait_for(lambda: routed(west) == {"192.168.20.0/24", "fd20::/64"})
    east.settings["subnets"] = ["fd20::/64", "172.16.0.0/12"]
    east.reload()
    wait_for(lambda: routed(west) == {"172.16.0.0/12", "fd20::/64"})
    west.settings["install_routes"] = False
    west.reload()
    wait_for(lambda: routed(west) == set())


def test_no_announcement_takes_a_machines_own_network_or_its_tunnel_from_it(net):
    boat, hub, router = net.box("boat"), net.box("hub"), net.machine("router")
    cable(boat, "wwan0", "192.168.1.2/24", router, "lan", "192.168.1.1/24")
    cable(hub, "eth0", "192.0.2.1/24", router, "wan", "192.0.2.254/24")
    boat.run("ip", "route", "add", "default", "via", "192.168.1.1")
    hub.run("ip", "route", "add", "default", "via", "192.0.2.254")
    boat.tunnel(hub, {"remote": "192.0.2.1"})
    hub.tunnel(boat)
    hub.settings["subnets"] = ["192.0.2.0/24", "192.168.1.0/25", "192.168.0.0/16"]
    net.start()
    wait_for(lambda: routed(boat) == {"192.168.0.0/16"})
    wait_for(lambda: boat.status()["subnets"][0]["trouble"])
    assert [each["trouble"] for each in boat.status()["subnets"]] == [
        "it would draw in the tunnel to 192.0.2.1",
        "it lies within this machine's own network 192.168.1.0/24",
        None,
    ]
    assert len(boat.ping(hub.ip)) == 3
