"""Real daemons on hosts with bridges, several uplinks, and other programs that change things."""

import time

import pytest

from support.netns.daemons import cable, lan, wait_for
from support.releases import commands_of


def without_ipv6(box, *interfaces):
    for interface in interfaces:
        box.sysctl(f"net.ipv6.conf.{interface}.disable_ipv6", 1)


def addresses(box, interface):
    return box.run("ip", "-br", "addr", "show", interface).stdout.split()[2:]


def links(box):
    return [link["interface"] for each in box.status()["neighbours"] for link in each["links"]]


def is_steady(*boxes):
    """Do all links stay up for three seconds?"""
    before = [box.log.count(" lost on ") for box in boxes]
    time.sleep(3)
    return before == [box.log.count(" lost on ") for box in boxes]


@pytest.mark.parametrize("interface", ["to-b", "ppp0"])
def test_an_address_whose_peer_is_zero_stops_nothing(net, interface):
    a, b = net.line("ab")
    a.namespace.wire("ppp0", a.namespace, "modem")
    a.run("ip", "addr", "add", "10.64.64.64", "peer", "0.0.0.0", "dev", interface)
    b.settings["subnets"] = ["192.168.20.0/24"]
    net.start()
    wait_for(lambda: "route to 192.168.20.0/24 added" in a.log)
    assert len(a.ping(b.ip)) == 3


def test_an_interface_whose_name_is_no_utf8_stops_nothing(net):
    a, b = net.line("ab")
    b.settings["subnets"] = ["192.168.20.0/24"]
    odd = "caf\udce9"
    a.run("ip", "link", "add", odd, "up", "type", "bridge")
    a.run("ip", "addr", "add", "192.168.9.1/24", "dev", odd)
    net.start()
    wait_for(lambda: "route to 192.168.20.0/24 added" in a.log)


@pytest.mark.parametrize("ipv6", [True, False], ids=["IPv6", "IPv4 alone"])
@pytest.mark.parametrize("names", ["ab", "ba"])  # the node with the lower id initiates
def test_a_cable_and_wifi_on_one_lan_give_one_steady_link_and_stand_in_for_each_other(
    net, names, ipv6
):
    laptop, other = map(net.box, names)
    lan(net, *(ports := [(laptop, "eth0"), (laptop, "wlan0"), (other, "eth0")]))
    for number, (box, interface) in enumerate(ports * (not ipv6), start=1):
        without_ipv6(box, interface)
        box.run("ip", "addr", "add", f"192.168.1.{number}/24", "dev", interface)
    net.start()
    wait_for(lambda: is_steady(laptop, other) and len(links(laptop)) == 1, "one steady link")
    assert len(laptop.ping(other.ip)) == 3
    # If both interfaces begin a handshake at the start, status lists `heard_twice` for a while.
    wait_for(lambda: laptop.problems() == other.problems() == {}, "no problems")

    laptop.namespace.set_link(*links(laptop), state="down")
    other.run("ip", "neigh", "flush", "all")  # or ARP takes half a minute to notice
    assert len(other.ping(laptop.ip)) == 3


@pytest.mark.parametrize("released", [0, 1], ids=["with two interfaces", "with one"])
def test_that_link_is_steady_too_if_one_end_is_of_the_first_release(net, released):
    laptop, other = boxes = net.box("a"), net.box("b")
    boxes[released].commands = commands_of("0.1.0")
    lan(net, (laptop, "eth0"), (laptop, "wlan0"), (other, "eth0"))
    net.start()
    wait_for(lambda: is_steady(laptop, other), "steady links")
    assert len(laptop.ping(other.ip)) == 3
    wait_for(lambda: list(other.problems()) == ["heard_twice"] * (released == 0))


def test_two_nodes_of_one_name_are_named_by_a_third_whose_link_stays(net):
    hub, one, clone = net.box("hub"), net.box("hut"), net.box("clone")
    clone.settings["name"] = "hut"
    lan(net, (hub, "eth0"), (one, "eth0"), (clone, "eth0"))
    net.start(connected=False)
    wait_for(lambda: "name_used_twice" in hub.problems())
    wait_for(lambda: is_steady(hub), "a steady link")
    assert hub.neighbours() == {"hut"}


def test_two_callers_of_one_name_are_named_by_their_hub(net):
    hub, boat, clone = net.box("hub"), net.box("boat"), net.box("clone")
    clone.settings["name"] = "boat"
    for number, box in enumerate((boat, clone), start=1):
        cable(hub, f"eth{number}", f"192.168.{number}.1/24", box, "wwan0", f"192.168.{number}.2/24")
        box.tunnel(hub, {"remote": f"192.168.{number}.1"})
    hub.tunnel(boat)
    net.start(connected=False)
    wait_for(lambda: "name_used_twice" in hub.problems())


def test_a_port_of_a_bridge_links_whenever_it_joins_or_leaves_and_beside_another_port(net):
    a, b = net.line("ab")
    c = net.box("c")
    net.wire(a, c)
    a.run("ip", "link", "add", "name", "br0", "up", "type", "bridge")
    for port in a.interfaces:
        a.run("ip", "link", "set", port, "master", "br0")
    net.start()
    assert len(a.ping(b.ip)) == len(a.ping(c.ip)) == 3
    states = [(each["state"], each["master"]) for each in a.status()["interfaces"]]
    assert (states, a.problems()) == ([("up", "br0"), ("shared", "br0")], {})

    a.run("ip", "link", "set", "to-b", "nomaster")
    wait_for(lambda: [each["state"] for each in a.status()["interfaces"]] == ["up", "up"])
    assert len(a.ping(b.ip)) == len(a.ping(c.ip)) == 3


@pytest.mark.parametrize(
    ("harm", "logged"),
    [
        ("ip addr flush dev ferry0", "the address 10.77.0.1/16"),
        ("ip route flush dev ferry0; ip -6 route flush dev ferry0", "the route to 10.77.0.0/16"),
        ("ip route del 192.168.20.0/24", "the route to 192.168.20.0/24"),
        ("ip route replace 10.77.0.0/16 dev to-b", "the route to 10.77.0.0/16"),
        ("ip route flush table local dev ferry0", "the local route of 10.77.0.1"),
        ("ip -6 route del local fd77::1 table local", "the local route of fd77::1"),
        ("ip link set ferry0 down", "its state 'up'"),
        ("ip link set ferry0 down; ip link set ferry0 up", "the address fd77::1/64"),
        ("ip link set ferry0 mtu 1000", "its 'mtu' of 1380"),
        ("ip link delete ferry0", "it had been deleted"),
    ],
)
def test_what_another_program_does_to_the_device_is_undone_and_logged(net, harm, logged):
    a, b = net.line("ab")
    b.settings["subnets"] = ["192.168.20.0/24"]
    b.run("ip", "addr", "add", "192.168.20.1/24", "dev", "lo")
    net.start()
    a.sysctl("net.ipv6.conf.ferry0.keep_addr_on_down", 0)  # as under the systemd unit
    wait_for(lambda: "route to 192.168.20.0/24 added" in a.log)
    a.run("sh", "-ec", harm)
    wait_for(lambda: logged in a.log.partition("changed by another program")[2], "the log message")
    for address in (b.ip, b.ip6, "192.168.20.1"):
        wait_for(lambda to=address: not a.run("ping", "-c1", "-W1", to, check=False).returncode)


def test_an_address_that_cannot_be_put_back_is_a_problem_and_is_no_longer_listed(net):
    box = net.box("a")
    net.start()
    without_ipv6(box, "ferry0")
    wait_for(lambda: "is IPv6 turned off" in box.problems().get("device_trouble", ""))
    assert box.status()["addresses"] == ["10.77.0.1/16"]
    box.sysctl("net.ipv6.conf.ferry0.disable_ipv6", 0)
    wait_for(lambda: "fd77::1/64" in addresses(box, "ferry0") and not box.problems())


@pytest.mark.parametrize("prefix", ["10.77.0.0/16", "fd77::/64"])
def test_a_better_route_that_takes_the_prefix_is_named_and_no_repair_is_logged(net, prefix):
    a, _ = net.line("ab")
    a.settings["address"] += ["10.77.9.1/16", "fd77::9:1/64", "10.78.0.1/32", "fd78::1/128"]
    net.start()
    family = "-6" if ":" in prefix else "-4"
    a.run("ip", "route", "add", prefix, "dev", "to-b", "table", 52)
    a.run("ip", family, "rule", "add", "table", 52)
    wait_for(lambda: f"{prefix} leave by to-b" in a.problems().get("device_trouble", ""))
    a.run("ip", family, "rule", "del", "table", 52)
    wait_for(lambda: a.problems() == {})
    assert "changed by another program" not in a.log


def test_a_conflict_over_the_device_is_a_problem_and_the_log_stays_quiet(net):
    box = net.box("a")
    net.start()
    for _ in range(8):
        box.run("ip", "-4", "addr", "flush", "dev", "ferry0")
        wait_for(lambda: "10.77.0.1/16" in addresses(box, "ferry0"))
    assert "keeps changing ferry0" in box.problems()["device_trouble"]
    assert box.log.count("changed by another program") == 5


def test_without_ipv6_a_contact_begins_when_a_late_dhcp_lease_comes(net):
    """The gateway initiates, but routes 169.254.0.0/16 to its default router."""
    bus, gateway = net.box("a", role="mobile"), net.box("b", role="gateway")
    net.wire(bus, gateway)
    for box in (bus, gateway):
        without_ipv6(box, *box.interfaces)
    gateway.run("ip", "addr", "add", "192.168.4.1/24", "dev", "to-a")
    gateway.run("ip", "route", "add", "default", "via", "192.168.4.254")
    net.start(connected=False)
    wait_for(lambda: "no_answer" in gateway.problems())
    bus.run("ip", "addr", "add", "192.168.4.20/24", "dev", "to-b")
    wait_for(lambda: bus.neighbours() and gateway.neighbours())
    wait_for(lambda: addresses(bus, "to-b") == ["192.168.4.20/24"])


def test_an_added_link_local_address_stays_while_a_neighbour_depends_on_it(net):
    a, b = net.line("ab")
    for box in (a, b):
        without_ipv6(box, *box.interfaces)
    net.start()
    a.run("ip", "addr", "add", "192.168.4.20/24", "dev", "to-b")
    wait_for(lambda: "192.168.4.20/24" in addresses(a, "to-b"))
    assert is_steady(a, b)
    assert len(addresses(a, "to-b")) == 2
    b.daemon.terminate()
    wait_for(lambda: addresses(a, "to-b") == ["192.168.4.20/24"])


def test_neighbours_that_share_only_their_second_subnets_link(net):
    a, b = net.line("ab")
    for number, box in enumerate((a, b), start=1):
        without_ipv6(box, *box.interfaces)
        box.sysctl("net.ipv4.conf.all.rp_filter", 2)
        for cidr in (f"172.16.{number}.1/24", f"192.168.4.{number}/24"):
            box.run("ip", "addr", "add", cidr, "dev", *box.interfaces)
    net.start()
    assert len(a.ping(b.ip)) == 3


def two_uplinks(net, version):
    """A boat with a default route by its first uplink only. Returns the boat, and the second
    uplink's address and gateway."""
    boat, hub, carrier = net.box("boat"), net.box("hub"), net.machine("carrier")
    form = "192.168.{}.{}/24" if version == 4 else "fd00:{}::{}/64"
    for number, (box, name) in enumerate([(hub, "eth0"), (boat, "wwan0"), (boat, "wwan1")]):
        cable(box, name, form.format(number, 2), carrier, f"net{number}", form.format(number, 1))

    def host(*numbers):
        return form.format(*numbers).partition("/")[0]

    for box, number in ((hub, 0), (boat, 1)):
        box.run("ip", "route", "add", "default", "via", host(number, 1))
    boat.tunnel(hub, *({"remote": host(0, 2), "interface": name} for name in ("wwan0", "wwan1")))
    hub.tunnel(boat)
    return boat, host(2, 2), host(2, 1)


@pytest.mark.parametrize("version", [4, 6])
def test_an_uplink_that_is_routed_by_its_source_address_works_and_else_the_route_is_named(
    net, version
):
    boat, source, gateway = two_uplinks(net, version)
    net.start()
    wait_for(lambda: "no route leads there by wwan1" in str(boat.paths()[1]["trouble"]))
    boat.run("ip", "route", "add", "default", "via", gateway, "table", 101)
    boat.run("ip", f"-{version}", "rule", "add", "from", source, "table", 101)
    wait_for(lambda: boat.paths_up() == [True, True])


def test_an_uplink_whose_answers_rp_filter_drops_says_so(net):
    boat, _, gateway = two_uplinks(net, 4)
    boat.run("ip", "route", "add", "default", "via", gateway, "metric", 200)
    boat.sysctl("net.ipv4.conf.all.rp_filter", 1)
    net.start()
    cure = wait_for(lambda: str(boat.paths()[1]["trouble"]).partition("run `sysctl ")[2])
    boat.sysctl(*cure.rstrip("`").split("="))
    wait_for(lambda: boat.paths_up() == [True, True])


def test_two_boats_that_announce_one_subnet_are_named_by_all(net):
    one, hub, other = boxes = net.line(["one", "hub", "other"])
    one.settings["subnets"] = other.settings["subnets"] = ["192.168.1.0/24"]
    net.start()
    clash = "one and other both announce the subnet 192.168.1.0/24"
    for box in boxes:
        wait_for(lambda box=box: clash in box.problems().get("subnet_used_twice", ""))
    wait_for(lambda: clash in hub.log)
    other.settings["subnets"] = ["192.168.2.0/24"]
    other.reload()
    wait_for(lambda: hub.problems() == {})


def test_a_node_file_that_was_pasted_from_a_web_page_loads(net):
    box = net.box("a", **{"store.quota": "2\u00a0GB"})
    box.write_file()
    pasted = box.file.read_text().replace("\\u00a0", "\u00a0").replace(" = ", "\u00a0=\u202f")
    box.file.write_text(pasted.replace("\n", "\u200b\n\u00a0\u00a0"))
    assert box.run(net.commands / "ferryd", "-c", box.file, "--check").stdout.startswith("ok: ")
